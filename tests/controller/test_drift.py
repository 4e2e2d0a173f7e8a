"""On real switches, drift in rules, meters and queues is repaired, and foreign rules that shadow ours are named."""

import re
import subprocess
from contextlib import closing

import pytest
from deployment import CONFIG, Deployment
from support import FAIRMETER, wait_for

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


def snapshot(net):
    """Return the rules and meters, and the classes and filters of one port.

    A repaired meter gets its burst back in steps, any of which would undo the next tampering before it is seen.
    """
    queries = ("class show dev s1-s2", "filter show dev s1-s2 parent fa1e:", "filter show dev s1-s2")
    return net.tables(), [sorted(net.run(f"tc {query}").splitlines()) for query in queries]


@pytest.mark.both_kernels
def test_rules_meters_and_queues_return_and_a_foreign_rule_is_named(tmp_path):
    config = tmp_path / "net.yaml"
    config.write_text(CONFIG + "enforce: queue\n")
    with closing(Deployment()) as net:
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        expected = snapshot(net)
        for count, (command, finding) in enumerate(TAMPERING.items(), 1):
            net.run(command)
            wait_for(lambda count=count: net.log().count("repairing") >= count)
            assert re.search(f"{finding} by someone else; repairing it", net.log().splitlines()[-1]), command
            wait_for(lambda: net.ask("GET", "/health")[0] == 200 and snapshot(net) == expected)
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
        assert net.log().count("repairing") == len(TAMPERING)


@pytest.mark.lab
def test_the_prompt_repairs_drift_and_a_measurement_blames_a_foreign_rule(tmp_path):
    commands = [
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
    done = subprocess.run(command, input="\n".join([*commands, ""]), capture_output=True, text=True, cwd=tmp_path)
    output = " ".join((done.stdout + done.stderr).split())
    assert len(re.findall(r"s1: \d+ rules deleted by someone else; repairing it", output)) == 1
    assert "the queues of s1-eth2 changed by someone else" in output and output.count("repairing") == 2
    assert "pfifo_head_drop 100: parent fa1e:100" in output
    assert "1 received" in output
    assert output.count("a foreign rule (priority=65535,in_port=1) takes packets of flow") == 2
    assert "at 0.0 s: switch s1: a foreign rule" in output
