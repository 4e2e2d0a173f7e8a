"""What others do to our rules, meters and queues is mended, and their rules that take our packets are named."""

import re
import subprocess
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import FAIRMETER, wait_for
from table_model import fabric_of

from fairmeter import Flow, Link, Network, allocate
from fairmeter.controller._rules import RuleKey, Selector, ShadowingRules, Tables, compile_tables

OFCTL = "ovs-ofctl -O OpenFlow13"
TAMPERING = {
    f"{OFCTL} del-flows s2": r"s2: \d+ rules deleted",
    f"{OFCTL} mod-flows s1 ip,in_port=1,nw_dst=10.0.0.3,actions=dec_ttl,output:10": r"s1: \d rules? altered",
    f"{OFCTL} mod-meter s1 meter=32768,kbps,burst,stats,band=type=drop,rate=99999,burst_size=9": "s1: 1 meter altered",
    f"{OFCTL} mod-meter s1 meter=32768,pktps,burst,stats,band=type=drop,rate=9900,burst_size=9900": "1 meter altered",
    f"{OFCTL} del-meters s1": r"s1: \d rules? deleted and \d meters? deleted",
    "tc class change dev s1-s2 classid fa1e:100 htb rate 1mbit": "s1: the queues of s1-s2 changed",
    "tc filter del dev s1-s2 parent fa1e:": "s1: the queues of s1-s2 changed",
    "tc qdisc del dev s1-s2 root": "s1: the queues of s1-s2 changed",
}


def everything(net):
    asks = ("class show dev s1-s2", "filter show dev s1-s2 parent fa1e:", "filter show dev s1-s2")
    # A meter's burst is small for a while after each change.
    tables = [re.sub(r"burst_size=\d+", "", line) for line in net.tables()]
    return tables, [sorted(net.run(f"tc {ask}").splitlines()) for ask in asks]


@pytest.mark.both_kernels
def test_rules_meters_and_queues_return_and_a_foreign_rule_is_named(tmp_path):
    (config := tmp_path / "net.yaml").write_text(CONFIG + "enforce: queue\n")
    with closing(Deployment()) as net:
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        right = everything(net)
        for count, (command, told) in enumerate(TAMPERING.items(), 1):
            net.run(command)
            wait_for(lambda count=count: net.log().count("mending") >= count)
            assert re.search(f"{told} by someone else; mending it", net.log().splitlines()[-1]), command
            wait_for(lambda: net.ask("GET", "/health")[0] == 200 and everything(net) == right)
        assert f"fairmeter_drifts_total {len(TAMPERING)}.0" in net.ask("GET", "/metrics")[1]

        net.run(f"{OFCTL} add-flow s1 priority=65535,dl_type=0x88cc,actions=learn(table=9,in_port),controller")
        net.run(f"{OFCTL} add-flow s2 priority=3000,tcp,tp_dst=22,actions=drop")
        (named,) = wait_for(lambda: net.ask("GET", "/health")[1]["foreign_rules"])
        assert (
            "s2: a foreign rule (priority=3000,eth_type=0x0800,ip_proto=6,tcp_dst=22) takes packets of flow backup"
            in named
        )
        assert named in net.log()
        net.run(f"{OFCTL} del-flows s2 tcp,tp_dst=22")
        wait_for(lambda: not net.ask("GET", "/health")[1]["foreign_rules"])
        assert net.log().count("mending") == len(TAMPERING)


@pytest.mark.lab
def test_the_prompt_mends_and_a_measurement_blames_a_foreign_rule(tmp_path):
    typed = [
        "flow add h1 h2 protocol=udp demand=2M",
        "dpctl del-flows",
        "allocation",
        "h1 ping -c1 -W5 h2",
        "sh tc qdisc del dev s1-eth2 root",
        "sh timeout 20 sh -c 'until tc qdisc show dev s1-eth2 | grep fa1e:100; do sleep 0.1; done'",
        "dpctl add-flow priority=65535,in_port=1,actions=output:2",
        "allocation",
        "measure 2",
    ]
    command = [FAIRMETER, "mn", "--link", "tc,bw=10"]
    done = subprocess.run(command, input="\n".join([*typed, ""]), capture_output=True, text=True, cwd=tmp_path)
    said = " ".join((done.stdout + done.stderr).split())
    assert len(re.findall(r"s1: \d+ rules deleted by someone else; mending it", said)) == 1
    assert "the queues of s1-eth2 changed by someone else" in said and said.count("mending") == 2
    assert "pfifo_head_drop 100: parent fa1e:100" in said
    assert "1 received" in said
    assert said.count("a foreign rule (priority=65535,in_port=1) takes packets of flow") == 2
    assert "at 0.0 s: switch s1: a foreign rule" in said


@pytest.mark.parametrize(
    ("switch", "priority", "match", "robbed"),
    [
        ("a", 5000, {}, "2 flows (dns, web)"),
        ("a", 999, {}, None),
        ("b", 1999, {}, None),
        ("b", 2000, {"ip_proto": 17}, "flow dns"),
        ("b", 5000, {"in_port": 1}, None),
        ("c", 5000, {"ipv4_dst": ("10.0.0.0", "255.0.0.0"), "tcp_dst": 80, "ip_proto": 6}, "flow web"),
        ("c", 5000, {"ipv4_dst": "10.0.0.1"}, None),
        ("a", 5000, {"eth_type": 0x88CC}, None),
        ("a", 5000, {"eth_dst": "01:80:c2:00:00:0e"}, None),
        ("a", 5000, {"field_77": "AAE=", "ip_proto": 6}, "flow web"),
    ],
)
def test_only_a_rule_that_outranks_and_overlaps_is_named(switch, priority, match, robbed):
    network = Network([Link("a", "b", 10), Link("b", "c", 10)])
    fabric, flows = fabric_of(network), [Flow("web", "a", "c"), Flow("dns", "a", "c")]
    selectors = {"web": Selector(protocol="tcp", dst_port=(80, 0xFFFF)), "dns": Selector(protocol="udp")}
    tables, _ = compile_tables(allocate(network, flows), fabric, selectors, Tables())
    lines = ShadowingRules({RuleKey(fabric.dpids[switch], priority, tuple(match.items()))}).warnings(tables, flows, fabric)
    assert [re.search("packets of (.*), so", line)[1] for line in lines] == [robbed] * bool(robbed)
