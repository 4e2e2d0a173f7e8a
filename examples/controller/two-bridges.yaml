# A configuration for `fairmeter controller`: h1 and h2 share one link to h3.
switches:
  - {name: s1, dpid: "0000000000000001"}
  - {name: s2, dpid: "0000000000000002"}
links:
  - {from: s1, from_port: 10, to: s2, to_port: 10, capacity: 10}
hosts:
  - {name: h1, switch: s1, port: 1, addresses: [10.0.0.1]}
  - {name: h2, switch: s1, port: 2, addresses: [10.0.0.2]}
  - {name: h3, switch: s2, port: 1, addresses: [10.0.0.3]}
flows:
  - {name: backup, src: h1, dst: h3}
policy: maxmin
