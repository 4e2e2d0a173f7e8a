"""Delay, jitter and loss of each flow's own packets, beside what tcpdump sees at the hosts."""

import json
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from support import command, one_link, valid_run

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings


def sampling_error(flow, share):
    """Return four standard deviations of a loss among the packets that a flow sent in its window."""
    packets = flow.offered_mbps * 125_000 * (flow.window[1] - flow.window[0]) / flow.frame_bytes
    return 4 * math.sqrt(share * (1 - share) / packets)


def tcpdump(experiment, host, other):
    """Return when each of 700 TCP segments from one host to another passed a host's interface, by IPv4 id."""
    words = "tcpdump", "-Z", "root", "-n", "-tt", "-v", "-s", "96", "-c", "700", f"tcp and dst {other} and greater 1000"
    return {
        number: float(when)
        for when, number in re.findall(r"(?m)^([\d.]+) IP .* id (\d+)", experiment.execute(host, *words))
    }


@pytest.mark.virtual
def test_idle_loaded_and_lossy_paths():
    links = Link("a", "b", 4, 0.013), Link("a", "c", 2, 0.013), Link("a", "d", 4, loss=0.02)
    flows = [
        Flow("idle", "a", "b", offer=0.1),
        Flow("loaded", "a", "c", protocol="tcp"),
        Flow("lossy", "a", "d", offer=3.5),
        Flow("metered", "d", "a", demand=0.5),
    ]
    settings = Settings(duration=9, source="builtin", overdrive=1.5)
    with Experiment(Scenario(Network(links), flows), settings, clock="virtual") as experiment:
        experiment.wait_until(1.5)
        with ThreadPoolExecutor() as pool:
            left, arrived = pool.map(lambda host: tcpdump(experiment, host, experiment.address("c")), "ac")
        result = experiment.finish()
    assert result.valid, result.problems
    idle, loaded, lossy, metered = result.flows
    assert idle.delay_ms.median == approx(13, abs=0.05)
    assert (idle.loss, idle.rtt_ms, idle.retransmits) == (0, None, None)

    seen = [1000 * (arrived[number] - left[number]) for number in left.keys() & arrived.keys()]
    print(f"idle {idle.delay_ms}; loaded {loaded.delay_ms}, by tcpdump {np.median(seen):.2f}; lossy {lossy.loss}")
    assert len(seen) > 200 and np.median(seen) > 25
    assert loaded.delay_ms.median == approx(np.median(seen), rel=0.02)
    assert loaded.rtt_ms == approx(loaded.delay_ms.median + 13 + 6, rel=0.2)  # an ACK waits for the next frame
    assert loaded.retransmits > 0 and loaded.loss_by.queue > 0 and loaded.loss == approx(loaded.loss_by.queue)

    assert lossy.loss_by.link == approx(lossy.loss)
    assert lossy.loss == approx(0.02, abs=sampling_error(lossy, 0.02))
    assert result.links[4].loss == approx(lossy.loss, abs=0.003) and result.links[0].loss is None
    assert metered.loss_by.meter == approx(1 / 3, abs=0.01)
    assert metered.loss_by.link == approx(0.02 * 2 / 3, abs=sampling_error(metered, 0.02))


@pytest.mark.virtual
def test_a_jittery_path():
    scenario = Scenario(Network([Link("a", "b", 4, 0.02, jitter=0.003)]), [Flow("jittery", "a", "b", offer=0.2)])
    (flow,) = valid_run(scenario, duration=20, clock="virtual", source="builtin").flows
    print(f"{flow.delay_ms}; jitter {flow.jitter_ms}")
    # Two delays that are uniform within 3 ms of the mean differ by 2 ms on average.
    assert (flow.delay_ms.median, flow.jitter_ms) == (approx(20, abs=0.5), approx(2, abs=0.3))
    jitters = [jitter for end, jitter in flow.jitter_series if end > flow.window[0]]
    assert flow.jitter_ms == approx(np.mean(jitters), rel=0.1)


@pytest.mark.guest
def test_measure_takes_the_loss_and_delay_of_a_hosts_link_in_their_direction(tmp_path):
    (tmp_path / "uneven.py").write_text(
        "from mininet.topo import Topo\n"
        "class Uneven(Topo):\n"
        "    def build(self):\n"
        "        self.addSwitch('s1')\n"
        "        self.addLink(self.addHost('h1'), 's1', bw=2, delay='9ms', params1={'loss': 10})\n"
        "        self.addLink(self.addHost('h2'), 's1', bw=3, delay='1ms')\n"
        "topos = {'uneven': Uneven}\n"
    )
    network = "--custom", tmp_path / "uneven.py", "--topo", "uneven", "--link", "tc"
    done = command(
        "mn", *network, "--controller", "fairmeter,enforce=meter", "--test", f"fairmeter,5,out={tmp_path}/out"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    out, back = json.loads((tmp_path / "out" / "result.json").read_text())["flows"]
    assert (out["loss_by"]["link"], back["loss_by"]["link"]) == (approx(0.1, abs=0.04), 0)
    assert [flow["delay_ms"]["median"] for flow in (out, back)] == approx([10, 10], abs=1)


@pytest.mark.lab
@pytest.mark.parametrize("source", ["iperf3", "builtin"])
def test_each_source_gives_every_figure_and_each_flow_its_congestion_control(source):
    tcp = {"protocol": "tcp"}
    scenario = one_link({"offer": 0.3, "demand": 0.5}, {"demand": 0.5}, tcp, tcp | {"congestion": "reno"})
    with Experiment(scenario, Settings(duration=5, resolution=0.2, source=source, overdrive=1.5)) as experiment:
        experiment.wait_until(1)
        sockets = experiment.execute("a", "ss", "-tiH", "state", "established", "sport < 32768")
        result = experiment.finish()
    assert result.valid, result.problems
    assert sorted(re.findall(r"\b(cubic|reno)\b", sockets)) == ["cubic", "reno"]
    assert [flow.congestion for flow in result.flows] == [None, None, "cubic", "reno"]
    within, overdriven, *senders = result.flows
    assert within.loss == 0 and within.delay_ms.median < 5
    assert overdriven.loss_by.meter + overdriven.loss_by.queue == approx(1 / 3, abs=0.02)
    for flow in senders:  # 8 frames at 2.44 Mbit/s take 40 ms
        assert 15 < flow.delay_ms.median <= flow.delay_ms.p99 and flow.delay_ms.median < 45
        assert flow.rtt_ms == approx(flow.delay_ms.median + 2.5, rel=0.25)  # an ACK may wait 5 ms for the next frame
        lost = flow.loss * flow.offered_mbps * 125_000 / 1514 * (flow.window[1] - flow.window[0])
        assert 0 < lost - 4 <= flow.retransmits <= 3 * lost  # TCP also resends some that were not lost
        assert len(flow.delay_series) == len(flow.rtt_series) == len(flow.series)


@pytest.mark.lab
def test_without_meters_the_loss_is_the_queues():
    flows = valid_run(one_link({"offer": 2}, {"offer": 2}, capacity=2, policy="none"), duration=3).flows
    assert np.mean([flow.loss for flow in flows]) == approx(0.5, abs=0.03)
    assert all(flow.loss_by.queue == approx(flow.loss) and flow.delay_ms.median > 30 for flow in flows)
