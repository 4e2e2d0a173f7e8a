# Two congestion controls and a light voice call on one link. Compare maxmin with none: the policy decides not only
# who gets what, but how long the call's packets wait.
topology:
  links:
    - {from: s1, to: s2, capacity: 10, delay: 10ms}
flows:
  - {name: cubic, src: s1, dst: s2, protocol: tcp}
  - {name: bbr, src: s1, dst: s2, protocol: tcp, congestion: bbr}
  - {name: voice, src: s1, dst: s2, demand: 200k, offer: 100k}
