# A minimum, a priority and two groups on one link.
topology:
  links: [{from: a, to: b, capacity: 20}]
groups:
  red: {weight: 2}
  blue: {limit: 3}
flows:
  - {name: alarm, src: a, dst: b, demand: 1, priority: 1}
  - {name: call, src: a, dst: b, minimum: 7}
  - {name: red1, src: a, dst: b, group: red}
  - {name: red2, src: a, dst: b, group: red, weight: 2}
  - {name: blue1, src: a, dst: b, group: blue}
  - {name: backup, src: a, dst: b, priority: -1}
