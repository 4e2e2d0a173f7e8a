"""An upgraded controller takes over what the first release left on the switches, while traffic goes on."""

import re
import time
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import wait_for

OFCTL = "ovs-ofctl -O OpenFlow13"
# For examples/controller/two-bridges.yaml.
METER = "meter=32768,kbps,burst,stats,band=type=drop,rate=9900,burst_size=9900"
FLOW = {
    "s1": "cookie=0xfa1eacecfe733e00,priority=1128,ip,in_port=1,nw_src=10.0.0.1,nw_dst=10.0.0.3,"
    "actions=meter:32768,set_field:fa:1e:d7:b1:e5:d3->eth_src,output:10",
    "s2": "cookie=0xfa1e6706d7b1e5d3,priority=2000,in_port=10,dl_src=fa:1e:d7:b1:e5:d3,actions=output:1",
}
TOWARDS = {"s1": (1, 2, 10), "s2": (10, 10, 1)}  # each host


def ages(net):
    """Seconds since the flow's two rules and its meter were last written."""
    cookies = (f"dump-flows {bridge} {rule.partition(',')[0]}/-1" for bridge, rule in FLOW.items())
    printed = "".join(net.run(f"{OFCTL} {ask}") for ask in (*cookies, "meter-stats s1"))
    return [float(age) for age in re.findall(r"duration[=:]([\d.]+)s", printed)]


@pytest.mark.lab
def test_no_packet_is_lost_and_the_flow_is_not_touched(tmp_path):
    (config := tmp_path / "net.yaml").write_text(CONFIG)
    with closing(Deployment()) as net:
        net.run(f"{OFCTL} add-meter s1 {METER}")
        for bridge, ports in TOWARDS.items():
            net.run(f"{OFCTL} add-flow {bridge} {FLOW[bridge]}")
            for host, port in enumerate(ports, 1):
                for match in (f"arp,arp_tpa=10.0.0.{host}", f"ip,nw_dst=10.0.0.{host}"):
                    net.run(f"{OFCTL} add-flow {bridge} cookie=0xfa1e{0:012},priority=132,{match},actions={port}")
        net.run(f"{OFCTL} add-flow s1 priority=99,actions=drop")  # the user's, for all that is left
        assert net.pings("h1", "10.0.0.3")
        # Out as the flow, and back as best effort.
        pinging = net.spawn(["ping", "-i", "0.005", "-w", "120", "10.0.0.3"], "h1")

        def answered():
            return [int(number) for number in re.findall(r"icmp_seq=(\d+) ", net.read(pinging))]

        started = time.monotonic()
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        assert not any("priority=132" in line for line in net.tables())
        since, so_far = time.monotonic() - started, len(answered())
        assert len(ages(net)) == 3 and min(ages(net)) > since
        wait_for(lambda: len(answered()) > so_far + 100)
        numbers = sorted(answered())
        assert numbers == list(range(1, len(numbers) + 1))
