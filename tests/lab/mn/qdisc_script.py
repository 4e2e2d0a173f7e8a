"""A user's script that sets qdiscs with `tc`, before and while it is attached. It prints what it saw as JSON."""

import json
import re
import time

from mininet.net import Mininet
from mininet.node import OVSBridge

from fairmeter import Flow
from fairmeter.lab import attach
from fairmeter.lab.mn._network._network import fingerprint

TBF = "root handle 7: tbf burst 16k latency 50ms rate"


def qdiscs(node, device):
    return re.sub(r"refcnt \d+", "", node.cmd(f"tc qdisc show dev {device}"))


def follow(moment):
    seen["acted"][moment] = enforcer.refresh(if_changed=True)
    seen["rates"][moment] = enforcer.allocation()["f"].rate


net = Mininet(switch=OVSBridge, controller=None, autoStaticArp=True)
s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
h1, h2 = net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1)
net.addLink(s1, s2)
net.addLink(h2, s2)
net.start()
s1.cmd(f"tc qdisc add dev s1-eth2 {TBF} 8mbit")
seen = {"acted": {}, "rates": {}}
with attach(net, flows=[Flow("f", "h1", "h2")], forwarding="existing") as enforcer:
    follow("first")
    before = fingerprint(net)
    h1.cmd("ping -c1 -W3", h2.IP())
    seen["traffic changes the fingerprint"] = fingerprint(net) != before

    s1.cmd(f"tc qdisc replace dev s1-eth2 {TBF} 6mbit")
    seen["port before"] = qdiscs(s1, "s1-eth2")
    time.sleep(4)  # long enough for the controller to have noticed
    seen["port unread"] = qdiscs(s1, "s1-eth2")
    follow("port")
    seen["port during"] = qdiscs(s1, "s1-eth2")

    seen["tc said"] = h1.cmd(f"tc qdisc add dev h1-eth0 {TBF} 4mbit")
    follow("host")
    seen["tc said"] += h1.cmd(f"tc qdisc change dev h1-eth0 {TBF} 3mbit")
    follow("host changed")
    seen["host before"] = qdiscs(h1, "h1-eth0")
    seen["measured"] = enforcer.measure(2)["f"].measured_mbps
    seen["host after"] = qdiscs(h1, "h1-eth0")
    follow("measured")
    h1.intf().config(bw=2)
    follow("config")
seen["port after"] = qdiscs(s1, "s1-eth2")
net.stop()
print(json.dumps(seen))
