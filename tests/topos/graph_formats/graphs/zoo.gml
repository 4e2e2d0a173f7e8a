Creator "a test"
graph [
  label "Untidy [2]"
  node [
    id 0
    label "Zürich"
    Longitude 8.5
    Latitude 47.4
  ]
  node [ id 1 label "Peer" ]
  node [ id 2 label "Peer" ]
  node [ id 3 label "R &amp; D" ]
  # The first two links are parallel, and the third repeats a key.
  edge [ source 0 target 1 LinkSpeedRaw 2500000000.0 LinkLabel "fast" ]
  edge [ source 0 target 1 LinkSpeed "155" LinkSpeedUnits "M" ]
  edge [ source 1 target 2 LinkLabel "Built 2007-2008" LinkLabel "10 GB/s - spare" ]
  edge [ source 2 target 3 LinkLabel "Dark fibre" ]
]
