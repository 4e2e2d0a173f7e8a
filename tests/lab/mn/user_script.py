"""A user's script with an untidy network. It prints what it saw as JSON, for test_attach.py."""

import json
import socket
from dataclasses import replace

from mininet.link import TCLink
from mininet.net import Mininet

from fairmeter import FairmeterError, Flow
from fairmeter.lab import attach
from fairmeter.lab.mn._network._network import read_network
from fairmeter.lab.mn._plugin._topos import TOPOS

seen = {"errors": {}, "rates": {}, "generated": {}}


def refused(mistake, action, *args, **named):
    try:
        action(*args, **named)
    except FairmeterError as error:
        seen["errors"][mistake] = str(error)


def note_rate(moment):
    seen["rates"][moment] = enforcer.allocation()["f"].rate


net = Mininet(link=TCLink, controller=None)
a, b, c = (net.addSwitch(name) for name in ("s1x1", "s1x2", "s0"))
direct = net.addLink(a, b, bw=4)
net.addLink(a, c, bw=6, max_queue_size=10)
net.addLink(b, c)
for name, switch in (("h1", a), ("h2", b), ("h3", a)):
    net.addLink(net.addHost(name), switch)
net.build()
refused("not started", attach, net)
net.start()
with socket.create_server(("127.0.0.1", 0)) as server:
    refused("port taken", attach, net, port=server.getsockname()[1])
seen["ids before"] = [int(switch.dpid, 16) for switch in net.switches]

with attach(net, flows=[Flow("f", "h1", "h2")]) as enforcer:
    seen["ids after"] = [int(switch.dpid, 16) for switch in net.switches]
    seen["lost pings"] = net.pingAll(timeout="2")
    seen["capacities"] = [link.capacity for link in enforcer.scenario.network.links]
    seen["warnings"] = enforcer.scenario.warnings

    refused("same traffic", enforcer.add_flow, Flow("g", "h1", "h2"))
    refused("switch as end", enforcer.add_flow, Flow("g", "h1", "s0"))
    refused("port alone", enforcer.add_flow, Flow("g", "h1", "h2"), port=80)
    refused("no limit", enforcer.add_flow, Flow("g", "h1", "h3"))
    refused("unknown flow", enforcer.remove_flow, "g")
    refused("bad option", enforcer.set_policy, "tokens", nonsense=1)
    refused("bad bw", direct.intf1.config, bw=-1)
    seen["after mistakes"] = {name: list(meters.rates.values()) for name, meters in enforcer.meters().items()}

    note_rate("first")
    net.configLinkStatus("s1x1", "s1x2", "down")
    note_rate("link down")
    net.configLinkStatus("h1", "s1x1", "down")
    note_rate("host down")
    net.configLinkStatus("h1", "s1x1", "up")
    net.configLinkStatus("s1x1", "s1x2", "up")
    note_rate("up again")
    direct.intf1.config(bw=2)
    note_rate("config")
    seen["shaping"] = b.cmd("tc class show dev", direct.intf2)

    net.delLink(direct)
    wire = net.addLink(a, b, bw=3)
    a.attach(wire.intf1)
    b.attach(wire.intf2)
    enforcer.refresh()
    note_rate("new link")

    c.attach(net.addLink("h1", c).intf2)
    enforcer.refresh()
    refused("no address", enforcer.add_flow, Flow("g", "h1-eth1", "h2"))
refused("closed", enforcer.allocation)
net.stop()

for source in ("three-users maxmin-multipath", "gma-example gma", "tokens-below-maxmin tokens", "token-ring maxmin"):
    name, policy = source.split()
    topo = TOPOS[name]()
    net = Mininet(topo, controller=None)
    network = read_network(net, None).wiring.network
    seen["generated"][source] = replace(topo.fairmeter_scenario, network=network).allocate(policy).rates.tolist()
    net.stop()
print(json.dumps(seen))
