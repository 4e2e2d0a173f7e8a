"""A user's plain bridges, with limits of the user's own. It prints what it saw as JSON, for test_attach.py."""

import json
import re

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import OVSBridge

from fairmeter import Flow
from fairmeter.lab import attach


def state():
    asked = [
        "ovs-vsctl --columns=controller,fail_mode,protocols,other_config list bridge",
        "ovs-vsctl get port s2-eth2 qos; ovs-vsctl --columns=type,other_config list qos",
        *(f"ovs-ofctl -O OpenFlow14 {what}" for what in ("--no-stats dump-flows s1", "dump-meters s1")),
        "tc class show dev s1-eth2",
    ]
    return [re.sub(r"xid=\w+", "", s1.cmd(command)) for command in asked]


net = Mininet(switch=OVSBridge, link=TCLink, controller=None)
s1, s2 = (net.addSwitch(name, protocols="OpenFlow10,OpenFlow14") for name in ("s1", "s2"))
h1, h2 = net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1)
net.addLink(s1, s2, bw=8)
net.addLink(h2, s2)
net.start()
s2.cmd("ovs-vsctl set port s2-eth2 qos=@q -- --id=@q create qos type=linux-htb other-config:max-rate=4000000")
seen = {"before": state()}
with attach(net, flows=[Flow("f", "h1", "h2")], forwarding="existing") as enforcer:
    result = enforcer.measure(2)
    seen |= {"during": state(), "measured": result["f"].measured_mbps, "problems": result.problems}
    for number, host in enumerate((h1, h2), 1):
        host.cmd(f"ip address add fd00::{number}/64 dev {host.intf()} nodad")
    enforcer.refresh()
    before = enforcer.meters()["f"].passed_bytes
    h1.cmd("ping -c1 -W3 -s1000 fd00::2")
    seen["ipv6"] = enforcer.traffic_of("f"), enforcer.meters()["f"].passed_bytes - before
seen |= {"after": state(), "qos class": s1.cmd("tc class show dev s2-eth2"), "lost pings": net.pingAll(timeout="2")}
net.stop()
print(json.dumps(seen))
