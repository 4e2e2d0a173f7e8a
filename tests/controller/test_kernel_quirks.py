"""The controller copes with faults of the kernel and its tools, which only a guest kernel can show."""

import re
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import wait_for

pytestmark = pytest.mark.guest
MANY = 1030  # meters, for which the kernel doubles its table


def test_an_hfsc_device_elsewhere_does_not_keep_the_flows_from_their_queues(tmp_path):
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG)
    with closing(Deployment()) as net:
        net.run("ip link add other type veth peer name other-peer")
        net.run("tc qdisc add dev other root handle 5: hfsc default 1")
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert "rate 9900Kbit" in net.run("tc class show dev s1-s2 classid fa1e:100")


def test_a_flow_is_metered_from_the_moment_that_its_write_is_answered(tmp_path):
    """What was sent before has left an entry in the datapath's cache, which outlasts the barrier."""
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG.partition("flows:")[0] + "enforce: meter\n")
    with closing(Deployment()) as net:
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert net.pings("h2", "10.0.0.3")
        net.send("h2", "10.0.0.3", 9, 100, 1)  # the port, the bytes and the count
        assert net.ask("POST", "/flows", {"name": "new", "src": "h2", "dst": "h3"})[0] == 201
        net.send("h2", "10.0.0.3", 9, 100, 100)
        assert re.findall(r"packet_in_count:(\d+)", net.run("ovs-ofctl -O OpenFlow13 meter-stats s1")) == ["100"]


def test_a_high_meter_can_be_changed_after_most_others_have_gone(tmp_path):
    """To modify it, the kernel takes it out, halves its table, and finds another meter in its new place."""
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG + "enforce: meter\n")
    flows = [
        {"name": f"f{port}", "src": "h2", "dst": "h3", "demand": "2k", "match": {"protocol": "udp", "dst_port": port}}
        for port in range(1, MANY + 1)
    ]
    with closing(Deployment()) as net:
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert net.ask("PATCH", "/flows", {"flows": flows})[0] == 200
        assert net.ask("PATCH", "/flows", {"remove": [flow["name"] for flow in flows[20:-1]]})[0] == 200
        status, reply = net.ask("PATCH", f"/flows/f{MANY}", {"demand": "400k"})
        assert status == 200, reply
        assert net.pings("h2", "10.0.0.3")
        assert 0 < net.flood("h2", "h3", "10.0.0.3", MANY) < 50  # of 100 at 4 Mbit/s
        assert net.ask("GET", "/health")[0] == 200 and "repairing" not in net.log()
