"""`forwarding: existing` over a plain bridge with VLANs, a reactive learning switch, and Faucet."""

import os
import re
import signal
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from deployment import Deployment
from support import FAIRMETER, wait_for

CONFIG = """
switches: [{name: s1, dpid: 1}, {name: s2, dpid: 2}, {name: s3, dpid: 3}]
links:
  - {from: s1, from_port: 12, to: s2, to_port: 11, capacity: 10}
  - {from: s1, from_port: 13, to: s3, to_port: 11, capacity: 0.4}
  - {from: s2, from_port: 13, to: s3, to_port: 12, capacity: 10}
hosts:
  - {name: a, switch: s2, port: 1, addresses: 10.0.0.1}
  - {name: b, switch: s3, port: 1, addresses: 10.0.0.2}
  - {name: c, switch: s3, port: 2, addresses: 10.0.0.3}
flows:
  - {name: f, src: a, dst: b, burst: 0.1}
headroom: 0
forwarding: existing
"""
# The flow's path and rate:
AROUND = (["s2", "s1", "s3"], 0.4)
DIRECT = (["s2", "s3"], 10)
FAUCET = Path(sys.prefix, "faucet", "bin")
FAUCET_CONFIG = """
vlans: {red: {vid: 10}, blue: {vid: 20}}
dps:
  s1:
    dp_id: 1
    stack: {priority: 1}
    interfaces: {12: {stack: {dp: s2, port: 11}}, 13: {stack: {dp: s3, port: 11}}}
  s2:
    dp_id: 2
    interfaces: {1: {native_vlan: red}, 11: {stack: {dp: s1, port: 12}}}
  s3:
    dp_id: 3
    interfaces: {1: {native_vlan: red}, 2: {native_vlan: blue}, 11: {stack: {dp: s1, port: 13}}}
"""


@contextmanager
def ring(settings=""):
    with closing(Deployment(example=False)) as net:
        for bridge in ("s1", "s2", "s3"):
            net.add_bridge(bridge, settings)
        for host, bridge, port, address in (("a", "s2", 1, 1), ("b", "s3", 1, 2), ("c", "s3", 2, 3)):
            net.add_host(host, bridge, port, f"10.0.0.{address}/24")
        net.add_link("s1", 12, "s2", 11)
        net.add_link("s1", 13, "s3", 11)
        yield net


def start(net, folder, more="", options=()):
    config = folder / "net.yaml"
    config.write_text(CONFIG + more)
    net.start(config, None, None, [FAIRMETER, "controller", *options])
    wait_for(lambda: net.ask("GET", "/health")[0] == 200)


def allocated(net):
    """Return the flow's path and rate, or None while there is a warning about its path."""
    (flow,) = net.ask("GET", "/allocation")[1]["flows"]
    if net.ask("GET", "/health")[1]["warnings"]:
        return None
    return flow["paths"][0]["nodes"], flow["rate_mbps"]


def is_policed(net):
    """Of 4 Mbit/s for a fifth of a second, 400 kbit/s and a burst pass about 15%; more if the sender is late."""
    return 0 < net.flood("a", "b", "10.0.0.2") < 50


def snapshot(net):
    settings = net.run("ovs-vsctl --columns=name,controller,fail_mode,protocols list bridge")
    return net.tables("s1 s2 s3"), settings, re.sub(r"refcnt \d+", "", net.run("tc qdisc show"))


@pytest.mark.both_kernels
def test_over_plain_bridges_with_vlans(tmp_path):
    with ring() as net:
        net.run("ovs-vsctl set port a tag=10 -- set port b tag=10 -- set port c tag=20")
        net.run("ovs-vsctl set port s1-s2 trunks=10 -- set port s2-s1 trunks=10")
        for bridge, port in (("s2", 13), ("s3", 12)):  # which breaks the loop
            net.run(f"ovs-ofctl add-flow {bridge} in_port={port},actions=drop")
        net.add_link("s2", 13, "s3", 12)
        before = snapshot(net)
        start(net, tmp_path, "enforce: queue\n")
        assert allocated(net) == AROUND
        assert net.pings("a", "10.0.0.2") and is_policed(net)
        assert not net.pings("a", "10.0.0.3", 1)
        for device, queue in (("s2-s1", 100), ("s1-s3", 10)):  # its own queue, and then that of the flows
            sent = re.search(rf"drop {queue}:.*\n Sent \d+ bytes (\d+)", net.run(f"tc -s qdisc show dev {device}"))
            assert int(sent[1]) > 5, device

        net.run("ip link set s1-s2 down")
        net.run("ovs-ofctl del-flows s2 in_port=13")
        net.run("ovs-ofctl del-flows s3 in_port=12")
        net.run("ovs-appctl fdb/flush")
        wait_for(lambda: allocated(net) == DIRECT)
        assert net.flood("a", "b", "10.0.0.2") == 100

        for bridge, port in (("s2", 13), ("s3", 12)):
            net.run(f"ovs-ofctl add-flow {bridge} in_port={port},actions=drop")
        net.run("ip link set s1-s2 up")
        assert net.stop(signal.SIGTERM) == 0
        assert snapshot(net) == before and "repairing" not in net.log()


@pytest.mark.parametrize(("runtime", "enforce"), [("os-ken", "meter"), ("ryu", "lend")])
@pytest.mark.lab
def test_over_a_reactive_learning_switch(tmp_path, runtime, enforce):
    blocked = tmp_path / "blocked"
    blocked.write_text("2:13 3:12")
    with ring("fail_mode=secure") as net:
        net.add_link("s2", 13, "s3", 12)
        net.spawn([sys.executable, Path(__file__).with_name("learning_switch.py"), 6633, blocked])
        net.point("s1 s2 s3", "tcp:127.0.0.1:6633")
        wait_for(lambda: sum("CONTROLLER" in line for line in net.tables("s1 s2 s3")) == 3)
        start(net, tmp_path, f"enforce: {enforce}\n", ["--runtime", runtime])
        assert "flow f: the path is unknown: s2 has no rule for it yet" in net.ask("GET", "/health")[1]["warnings"][0]

        wait_for(lambda: net.pings("a", "10.0.0.2", 1) and allocated(net) == AROUND)
        assert is_policed(net)
        blocked.write_text("1:12 2:11")
        net.run("ip neigh flush all", "a")
        wait_for(lambda: net.pings("a", "10.0.0.2", 1) and allocated(net) == DIRECT)

        stated = {"name": "g", "src": "a", "dst": "b", "path": AROUND[0], "match": {"protocol": "icmp"}}
        assert net.ask("POST", "/flows", stated)[1]["flow"]["rate_mbps"] == 0.4
        wait_for(lambda: net.pings("a", "10.0.0.2", 1) and "but the packets take s2 s3" in net.log())
        status, reply = net.ask("PUT", "/policy", {"name": "maxmin-multipath"})
        assert status == 422 and "maxmin-multipath chooses paths" in reply["error"]

        assert net.stop(signal.SIGTERM) == 0
        assert all("cookie=0x77" in line for line in net.tables("s1 s2 s3")) and net.pings("a", "10.0.0.2")


@pytest.mark.skipif(
    not (FAUCET / "faucet").exists() and not os.environ.get("CI"), reason="scripts/setup --dev installs Faucet"
)
@pytest.mark.lab
def test_over_faucet(tmp_path):
    (tmp_path / "faucet.yaml").write_text(FAUCET_CONFIG)
    environment = {
        "PATH": f"{FAUCET}:{os.environ['PATH']}",
        "FAUCET_CONFIG": str(tmp_path / "faucet.yaml"),
        "FAUCET_LOG": str(tmp_path / "faucet.log"),
        "FAUCET_EXCEPTION_LOG": str(tmp_path / "faucet.log"),
        "FAUCET_PROMETHEUS_ADDR": "127.0.0.1",
    }
    with ring("fail_mode=secure") as net:
        net.add_link("s2", 13, "s3", 12)  # of which Faucet knows nothing
        net.point("s1 s2 s3", "tcp:127.0.0.1:6633")
        start(net, tmp_path)
        listen = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", "6633"]
        net.spawn([FAUCET / "osken-manager", *listen, "faucet.faucet"], None, environment)

        wait_for(lambda: net.pings("a", "10.0.0.2", 1) and allocated(net) == AROUND, 90)
        assert "deleted by someone else; repairing it" in net.log()  # Faucet empties a switch that it takes over
        assert is_policed(net) and not net.pings("a", "10.0.0.3", 1)
        assert net.stop(signal.SIGTERM) == 0
        assert not any("0xfa1e" in line or "meter" in line for line in net.tables("s1 s2 s3"))
        assert net.flood("a", "b", "10.0.0.2") == 100


@pytest.mark.lab
def test_a_bridge_may_connect_by_itself_and_is_named_if_it_fails_open(tmp_path):
    with ring() as net:
        start(net, tmp_path, "enforce: meter\n")
        net.point("s2", "tcp:127.0.0.1:6653")  # a first controller, for which it empties its table
        wait_for(lambda: "s2.mgmt" not in net.run("ss -x") and any("meter:" in line for line in net.tables("s2")))

        net.point("s2", "tcp:127.0.0.1:6633")  # where nothing listens
        net.run("ovs-vsctl set controller s2 inactivity_probe=1000")
        (named,) = wait_for(lambda: net.ask("GET", "/health")[1]["foreign_rules"], 40)
        assert "switch s2 has lost its controller" in named
        assert net.flood("a", "b", "10.0.0.2") == 100
