"""A controller takes over the rules and the meter that it finds on real switches, while traffic goes on."""

import re
import time
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import wait_for

OFCTL = "ovs-ofctl -O OpenFlow13"
# What every release installs for the flow of examples/controller/two-bridges.yaml:
METER = "meter=32768,kbps,burst,stats,band=type=drop,rate=9900,burst_size=9900"
FLOW_RULES = {
    "s1": "cookie=0xfa1eacecfe733e00,priority=1128,ip,in_port=1,nw_src=10.0.0.1,nw_dst=10.0.0.3,"
    "actions=meter:32768,set_field:fa:1e:d7:b1:e5:d3->eth_src,output:10",
    "s2": "cookie=0xfa1e6706d7b1e5d3,priority=2000,in_port=10,dl_src=fa:1e:d7:b1:e5:d3,actions=output:1",
}
STALE_RULE = "cookie=0xfa1e000000000000,priority=50,actions=normal"  # it carries best effort until the takeover


# And its qdiscs on each port under `enforce: queue`, then the flow's own queue:
OLD_TREE = """\
qdisc add dev {device} root handle 1: htb default 20 r2q 64030
class add dev {device} parent 1: classid 1:1 htb rate 10mbit
class add dev {device} parent 1:1 classid 1:10 htb rate 9900kbit ceil 10mbit
class add dev {device} parent 1:1 classid 1:20 htb rate 100kbit ceil 10mbit prio 1
qdisc add dev {device} parent 1:10 handle fa1e: htb default 10
class add dev {device} parent fa1e: classid fa1e:10 htb rate 10gbit
qdisc add dev {device} parent fa1e:10 handle 10: pfifo_head_drop limit 83
qdisc add dev {device} parent 1:20 handle 20: pfifo_head_drop limit 64
filter add dev {device} parent 1: protocol all prio 1 u32 match u16 0xfa1e 0xffff at -8 flowid 1:10
"""
OLD_QUEUE = """\
class add dev s1-s2 parent fa1e: classid fa1e:100 htb rate 9900kbit
qdisc add dev s1-s2 parent fa1e:100 handle 100: pfifo_head_drop limit 12
filter add dev s1-s2 parent fa1e: protocol all prio 1 handle 6cf: u32 divisor 1
filter add dev s1-s2 parent fa1e: protocol all prio 1 handle 800::6cf u32 ht 800: match u32 0 0 link 6cf:
filter add dev s1-s2 parent fa1e: protocol all prio 1 handle 6cf::1 u32 ht 6cf: match ip src 10.0.0.1 flowid fa1e:100
"""


def ages(net):
    """Return the seconds since the flow's meter, and its rule on each switch, were last written."""
    printed = net.run(f"{OFCTL} meter-stats s1")
    for bridge, rule in FLOW_RULES.items():
        cookie = rule.partition(",")[0]
        printed += net.run(f"{OFCTL} dump-flows {bridge} {cookie}/-1")
    return [float(age) for age in re.findall(r"duration[=:]([\d.]+)s", printed)]


@pytest.mark.lab
@pytest.mark.parametrize("enforce", ["meter", "queue"])
def test_no_packet_is_lost_and_the_flow_is_not_touched(tmp_path, enforce):
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG + f"enforce: {enforce}\n")
    with closing(Deployment()) as net:
        if enforce == "queue":
            trees = [OLD_TREE.format(device=device) for device in ("h1", "h2", "h3", "s1-s2", "s2-s1")]
            (tmp_path / "qdiscs").write_text("".join([*trees, OLD_QUEUE]))
            net.run(f"tc -batch {tmp_path}/qdiscs")
        net.run(f"{OFCTL} add-meter s1 {METER}")
        for bridge, rule in FLOW_RULES.items():
            net.run(f"{OFCTL} add-flow {bridge} {rule}")
            net.run(f"{OFCTL} add-flow {bridge} {STALE_RULE}")
        net.run(f"{OFCTL} add-flow s1 priority=49,actions=drop")  # the user's, for all that is left
        assert net.pings("h1", "10.0.0.3")
        # Out as the flow, and back as best effort.
        ping = net.spawn(["ping", "-i", "0.005", "-w", "120", "10.0.0.3"], "h1")

        def answered():
            return [int(number) for number in re.findall(r"icmp_seq=(\d+) ", net.read(ping))]

        started = time.monotonic()
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert not any("priority=50" in line for line in net.tables())
        elapsed = time.monotonic() - started
        answered_so_far = len(answered())
        wait_for(lambda: len(ages(net)) == 3)
        meter_age, ingress_age, label_age = ages(net)
        assert min(meter_age, ingress_age) > elapsed
        if enforce == "meter":
            assert label_age > elapsed
        else:  # a rule for the label's block has replaced it
            assert "dl_src=fa:1e:d7:b1:e5:00/ff:ff:ff:ff:ff:00 actions=output:1" in " ".join(net.tables("s2"))
        wait_for(lambda: len(answered()) > answered_so_far + 100)
        numbers = sorted(answered())
        assert numbers == list(range(1, len(numbers) + 1))
        if enforce == "queue":  # the flow has moved to a queue that its label picks
            wait_for(lambda: "drop 100:" not in net.run("tc qdisc show dev s1-s2"))
            assert re.search(r"drop 101:.*\n Sent [1-9]", net.run("tc -s qdisc show dev s1-s2"))
