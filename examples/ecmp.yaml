# Three shortest paths lead from west to east. ECMP halves `bulk` at west, and halves one half again at north.
# `local` shares lower - east with it.
topology:
  capacity: 4
  links:
    - {from: west, to: north}
    - {from: west, to: south}
    - {from: north, to: upper}
    - {from: north, to: middle}
    - {from: south, to: lower}
    - {from: upper, to: east}
    - {from: middle, to: east}
    - {from: lower, to: east, capacity: 6}
routing: ecmp
flows:
  - {name: bulk, src: west, dst: east}
  - {name: local, src: lower, dst: east}
