# Wu and Chien's Table I, for a sink of 10 Mbit/s. The controller is never told the demands.
#   fairmeter run examples/table-one.yaml --live
# The paper's rates:  from 0 s  1, 2, 2.33, 2.33, 2.33    from 8 s  2, 2, 2, 2, 2    from 16 s  2.67, 2, 2.67, 2.67
#                     from 24 s  5, 2, 3                  from 32 s  8, 2            from 40 s  10
topology:
  links:
    - {from: left, to: right, capacity: 100}
  hosts:
    - {name: a, switch: left, capacity: 10}
    - {name: b, switch: left, capacity: 10}
    - {name: c, switch: left, capacity: 10}
    - {name: d, switch: left, capacity: 10}
    - {name: e, switch: left, capacity: 10}
    - {name: sink, switch: right, capacity: 10}
flows:
  - {name: f1, src: a, dst: sink, demand: 1}
  - {name: f2, src: b, dst: sink, demand: 2, stop: 40}
  - {name: f3, src: c, dst: sink, demand: 3, stop: 32}
  - {name: f4, src: d, dst: sink, demand: 4, stop: 24}
  - {name: f5, src: e, dst: sink, demand: 5, stop: 16}
events:
  - {at: 8, flow: f1, demand: 10}
policy: maxmin-adaptive
options:
  maxmin-adaptive: {alpha: 0.4}
