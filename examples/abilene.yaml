# SNDlib's Abilene backbone: 12 switches, 15 links, and a flow for each of the 132 ordered pairs.
topology:
  source: sndlib/abilene
  capacity: 10
flows: all-pairs
policy: maxmin
