topology:
  links:
    - {from: west, to: narrow, capacity: 2}
    - {from: west, to: middle, capacity: 5}
    - {from: west, to: wide, capacity: 11}
    - {from: narrow, to: east, capacity: 2}
    - {from: middle, to: east, capacity: 5}
    - {from: wide, to: east, capacity: 11}
flows:
  - {name: bulk, src: west, dst: east}
options:
  maxmin:
    splits:
      bulk:
        - {path: [west, narrow, east], share: 2}
        - {path: [west, middle, east], share: 5}
        - {path: [west, wide, east], share: 11}
  gma: {paths: 3}
