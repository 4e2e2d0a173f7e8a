# Two TCP flows share a link 3 to 1. Compare `--policy maxmin` with `--policy maxmin+meter`.
topology:
  links:
    - {from: west, to: east, capacity: 20}
flows:
  - {name: large, src: west, dst: east, protocol: tcp, weight: 3}
  - {name: small, src: west, dst: east, protocol: tcp}
