# A made-up day in six matrices. The direct link fails in the afternoon.
topology:
  capacity: 6
  links:
    - {from: west, to: east}
    - {from: west, to: north}
    - {from: north, to: east}
    - {from: west, to: south}
    - {from: south, to: east}
flows: day.csv,step=3s
events:
  - {at: 12, link_down: [west, east]}
  - {at: 15, link_up: [west, east]}
