# The network that vagrant/network builds. After an edit: sudo systemctl reload fairmeter-controller
switches:
  - {name: west, dpid: "0000000000000001"}
  - {name: east, dpid: "0000000000000002"}
links:
  - {from: west, from_port: 10, to: east, to_port: 10, capacity: 10}
hosts:
  - {name: h1, switch: west, port: 1, addresses: [10.0.0.1]}
  - {name: h2, switch: west, port: 2, addresses: [10.0.0.2]}
  - {name: h3, switch: east, port: 1, addresses: [10.0.0.3]}
policy: maxmin
enforce: queue
state: /var/lib/fairmeter
