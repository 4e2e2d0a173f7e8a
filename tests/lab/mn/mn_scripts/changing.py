"""A script that does not import fairmeter, and changes its network as it goes. Each step prints `@` and its name."""

import os
import subprocess

from mininet.cli import CLI
from mininet.link import TCLink
from mininet.net import Mininet


def prompt(*lines):
    path = os.path.join(os.environ["TMPDIR"], "commands")
    with open(path, "w") as file:
        file.write("\n".join([*lines, ""]))
    CLI(net, script=path)


def show(step, *lines):
    print(f"\n@{step}", flush=True)
    prompt(*lines or ["allocation"])


def ping(step, host, address):
    net.waitConnected()  # where fairmeter reads the network again
    print(f"\n@{step}\n{host.cmd('ping -c1 -W3', address)}", flush=True)


net = Mininet(link=TCLink, autoStaticArp=True, waitConnected=True)
net.addController("c0")
s1, s2, h1, h2 = net.addSwitch("s1"), net.addSwitch("s2"), net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1, bw=100)
net.addLink(s1, s2, bw=8)
last = net.addLink(h2, s2, bw=2000)
net.start()
show("first")

s1.cmd("tc class change dev s1-eth2 parent 5:0 classid 5:1 htb rate 1mbit")  # Mininet's class, which is gone
print("@said", s1.cmd("tc qdisc replace dev s1-eth2 root handle 7: htb default 1"), end="")
print("@said", s1.cmd("tc class add dev s1-eth2 parent 7:0 classid 7:1 htb rate 6mbit"), end="")
show("htb")
print("@said", h1.cmd("tc qdisc del dev h1-eth0 root"), end="")
print("@said", h1.cmd("tc qdisc add dev h1-eth0 root tbf rate 4mbit burst 16k latency 50ms"), end="")
show("tbf")
print("@said", h1.cmd("tc qdisc replace dev h1-eth0 root tbf rate 5mbit burst 16k latency 50ms"), end="")
show("tbf changed")
print("@said", h1.cmd("tc qdisc del dev h1-eth0 root"), end="")
show("tbf deleted")
qos = "ovs-vsctl set port s2-eth2 qos=@q -- --id=@q create qos type=linux-htb other-config:max-rate=3000000"
subprocess.run(qos.split(), check=True)
show("qos", "measure 2")
s2.cmd("ovs-vsctl clear port s2-eth2 qos")
show("qos cleared")
s1.cmd("ovs-vsctl set interface s1-eth1 ingress_policing_rate=2000")
show("policed")
s1.cmd("ovs-vsctl set interface s1-eth1 ingress_policing_rate=0")

h1.cmd("ifconfig h1-eth0 hw ether 02:00:00:00:00:77")
ping("new mac", h2, "10.0.0.1")
h1.cmd("ifconfig h1-eth0 10.0.0.11")
ping("new address", h2, "10.0.0.11")

h3 = net.addHost("h3")
s1.attach(net.addLink(h3, s1, bw=5).intf2)
h3.setIP("10.0.0.3")
ping("new host", h3, "10.0.0.2")

s2.detach(last.intf2)
show("detached")
s2.attach(last.intf2)
show("attached again")
print("\n@iperf\n", net.iperf((h1, h2), seconds=1))
net.stop()
