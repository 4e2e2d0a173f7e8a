# Policies in files, named from this file's folder. Loading the scenario runs them.
topology:
  links:
    - {from: a, to: b, capacity: 8}
flows:
  - {name: small, src: a, dst: b, demand: 1}
  - {name: large, src: a, dst: b}
policy: equal_split.py
options:
  equal_split.py: {reserve: 0.25}
