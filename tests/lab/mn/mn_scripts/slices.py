"""Two ways from h1 and h3 to h2. Static rules send port 7000 over the fast one, and all else over the slow one."""

from mininet.cli import CLI
from mininet.link import TCLink
from mininet.net import Mininet

net = Mininet(link=TCLink, controller=None, autoStaticArp=True)
h1, h2, h3 = (net.addHost(name) for name in ("h1", "h2", "h3"))
west, fast, slow, east = (net.addSwitch(name) for name in ("s1", "s2", "s3", "s4"))
for edge, host in (west, h1), (east, h2):  # ports: 1 host, 2 fast, 3 slow
    net.addLink(edge, host, bw=100)
    net.addLink(edge, fast, bw=10)
    net.addLink(edge, slow, bw=1)
net.addLink(west, h3, bw=100)
net.start()
for protocol in "udp", "tcp":
    west.dpctl("add-flow", f"priority=30,{protocol},tp_dst=7000,actions=output:2")
for edge, hosts in (west, {1: h1, 4: h3}), (east, {1: h2}):
    for port, host in hosts.items():
        edge.dpctl("add-flow", f"priority=40,ip,nw_dst={host.IP()},actions=output:{port}")
    edge.dpctl("add-flow", "priority=20,ip,actions=output:3")
for middle in fast, slow:
    middle.dpctl("add-flow", "in_port=1,actions=output:2")
    middle.dpctl("add-flow", "in_port=2,actions=output:1")
CLI(net)
net.stop()
