"""Share a Mininet network of your own: `sudo "$(command -v fairmeter)" mn examples/attach.py`.

Where Open vSwitch runs already, `sudo python examples/attach.py` does the same on the machine's own switches.
"""

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.topo import LinearTopo

from fairmeter import Flow
from fairmeter.lab import attach

net = Mininet(LinearTopo(3, lopts={"bw": 9}), link=TCLink, controller=None)
net.start()
try:
    with attach(net, "maxmin") as enforcer:
        enforcer.add_flow(Flow("video", "h1", "h3", weight=2))
        enforcer.add_flow(Flow("backup", "h2", "h3"))
        net.pingAll()
        result = enforcer.measure(3)
finally:
    net.stop()

for flow in result.flows:
    print(f"{flow.name}: allocated {flow.allocated_mbps:.2f}, measured {flow.measured_mbps:.2f} Mbit/s")
print("valid" if result.valid else f"not valid: {result.problems}")
