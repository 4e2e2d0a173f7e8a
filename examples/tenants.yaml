# Two tenants share a link. Red opens three flows and blue two, one a call with a minimum, and a backup takes what
# is left. Red's flows send little of what they may, so with `--enforce lend` the others borrow the rest.
topology:
  links:
    - {from: office, to: centre, capacity: 20}
groups:
  red: {weight: 1}
  blue: {weight: 1, limit: 12}
flows:
  - {name: red-1, src: office, dst: centre, group: red, offer: 1}
  - {name: red-2, src: office, dst: centre, group: red, offer: 1}
  - {name: red-3, src: office, dst: centre, group: red, offer: 1}
  - {name: blue-call, src: office, dst: centre, group: blue, demand: 6, minimum: 6}
  - {name: blue-files, src: office, dst: centre, group: blue, protocol: tcp}
  - {name: backup, src: office, dst: centre, protocol: tcp, priority: -1}
