# Three transfers on one link. Each that ends leaves its share to the others.
topology:
  links:
    - {from: s1, to: s2, capacity: 12}
flows:
  - {name: backup, src: s1, dst: s2, protocol: tcp, size: 5MB}
  - {name: update, src: s1, dst: s2, protocol: tcp, size: 1.5MB, weight: 2}
  - {name: photo, src: s1, dst: s2, protocol: tcp, size: 1MB, start: 2.5}
