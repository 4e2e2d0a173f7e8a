"""Our own forwarding on a ring of real bridges: it behaves like Ethernet, and no packet dodges its flow."""

import re
from contextlib import closing

import pytest
from deployment import Deployment
from support import wait_for

RING = """
switches: [{name: s1, dpid: 1}, {name: s2, dpid: 2}, {name: s3, dpid: 3}]
links:
  - {from: s1, from_port: 12, to: s2, to_port: 11, capacity: 10}
  - {from: s1, from_port: 13, to: s3, to_port: 11, capacity: 10}
  - {from: s2, from_port: 13, to: s3, to_port: 12, capacity: 10}
hosts:
  - {name: a, switch: s2, port: 1, addresses: [10.0.0.1, "fd00::1"], mac: "02:00:00:00:02:01"}
  - {name: b, switch: s3, port: 1, addresses: [10.0.0.2, "fd00::2"]}
  - {name: gateway, switch: s1, port: 1, addresses: 0.0.0.0/0}
  - {name: gateway-far, switch: s3, port: 3}
  - {name: far, switch: s1, port: 2, addresses: 10.0.1.2}
  - {name: new, switch: s2, port: 2}
  - {name: bridge, switch: s3, port: LOCAL, addresses: 10.0.0.9}
flows:
  - {name: slow, src: a, dst: b, demand: 400k, burst: 0.1, match: {protocol: udp, dst_port: 5201}}
  - {name: out, src: a, dst: gateway, demand: 400k, burst: 0.1}
interval: 0.25
enforce: queue
"""


@pytest.fixture
def ring(tmp_path):
    config = tmp_path / "ring.yaml"
    config.write_text(RING)
    with closing(Deployment(example=False)) as net:
        for bridge in ("s1", "s2", "s3"):
            net.add_bridge(bridge, "fail_mode=secure")
        for link in (("s1", 12, "s2", 11), ("s1", 13, "s3", 11), ("s2", 13, "s3", 12)):
            net.add_link(*link)
        net.add_host("a", "s2", 1, "10.0.0.1/24 fd00::1/64")
        net.add_host("b", "s3", 1, "10.0.0.2/24 fd00::2/64")
        net.add_host("gateway", "s1", 1, "10.0.0.254/24 192.0.2.1/32")
        net.add_host("gateway", "s3", 3, "10.0.1.254/24", "eth1")
        net.add_host("far", "s1", 2, "10.0.1.2/24")
        net.add_host("new", "s2", 2)
        net.run("sysctl -w net.ipv4.ip_forward=1 net.ipv4.conf.all.arp_ignore=1", "gateway")
        for host, gateway in (("a", "10.0.0.254"), ("b", "10.0.0.254"), ("far", "10.0.1.254")):
            net.run(f"ip route add default via {gateway}", host)
        for step in ("address add 10.0.0.9/24 dev s3", "link set s3 up"):
            net.run(f"ip {step}")
        net.start(config)
        net.point("s1 s2 s3", "tcp:127.0.0.1:6653")
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        yield net


def queued(net):
    """Count the packets that the flow's queue has sent from a's switch to b's."""
    qdiscs = net.run("tc -s qdisc show dev s2-s3")
    return int(re.search(r"qdisc pfifo_head_drop 100:.*\n Sent \d+ bytes (\d+)", qdiscs)[1])


def broadcasts(net, src, dst, port=9):
    return net.flood(src, dst, "255.255.255.255", port, 300, 5) == 5


def is_policed(arrived):
    """Of 4 Mbit/s for a fifth of a second, 400 kbit/s and a burst pass about 15%; more if the sender is late."""
    return 0 < arrived < 50


@pytest.mark.both_kernels
def test_it_behaves_like_ethernet_and_holds_the_flows(ring):
    net = ring
    assert broadcasts(net, "new", "far", 67)  # as DHCP does, once each despite the loop
    assert broadcasts(net, "far", "new", 68)
    for address in ("10.0.0.2", "fd00::2", "10.0.0.9", "10.0.1.2", "192.0.2.1"):
        assert net.pings("a", address), address

    for address in ("10.0.0.2", "fd00::2"):
        before = queued(net)
        arrived = net.flood("a", "b", address, 5201)
        assert is_policed(arrived), address
        assert queued(net) - before == arrived
        before = net.received("b")
        net.flood("a", "b", address, 5201, 2000, 50)
        assert net.received("b") - before < 50_000, address
    assert net.flood("a", "b", "10.0.0.2", 5202) == 100  # the gateway's flow leaves other hosts' packets alone
    assert is_policed(net.flood("a", "gateway", "192.0.2.1"))

    net.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1", "far")  # so that it speaks only when it is asked
    net.run("ovs-appctl fdb/flush")
    net.run("ip link set s1-s3 down")
    wait_for(lambda: re.search(r"12 +0 +02:00:00:00:01:02", net.run("ovs-appctl fdb/show s3")))
    wait_for(lambda: net.ask("GET", "/health")[1]["links_down"])
    assert net.pings("b", "10.0.0.254") and broadcasts(net, "b", "far")
    net.run("ip link set s1-s3 up")
    wait_for(lambda: not net.ask("GET", "/health")[1]["links_down"])
    assert net.pings("b", "10.0.0.254") and broadcasts(net, "b", "far")

    # The hosts know each other's addresses by now, so only the switches can keep them apart.
    net.run("ovs-vsctl set port a tag=10 -- set port b tag=20")
    wait_for(lambda: "flow slow: its ports are not all in one VLAN" in net.log())
    before = net.received("a"), net.received("b")
    net.send("a", "10.0.0.2", 5201)
    net.send("b", "10.0.0.1", 5201)
    assert (net.received("a"), net.received("b")) == before
    net.run("ovs-vsctl set port b tag=10")
    wait_for(lambda: len(net.ask("GET", "/health")[1]["warnings"]) == 1)
    assert net.pings("b", "10.0.0.1") and is_policed(net.flood("a", "b", "10.0.0.2", 5201))
    assert "repairing" not in net.log()
