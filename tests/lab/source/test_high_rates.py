"""In virtual time the built-in source fills any path, and a run in which TCP's own ends held it back is not valid."""

from itertools import permutations

import pytest
import topohub
from pytest import approx

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings, run

pytestmark = [pytest.mark.lab, pytest.mark.needs_guest, pytest.mark.virtual]


def two_flows(capacity, round_trip, protocol="tcp"):
    network = Network([Link("a", "b", capacity, delay=round_trip / 2)])
    return Scenario(network, [Flow("x", "a", "b", protocol=protocol, weight=3), Flow("y", "a", "b", protocol=protocol)])


@pytest.mark.parametrize(
    ("scenario", "duration", "tolerance"),
    [
        pytest.param(two_flows(1000, 0.03), 3, 0.01, id="tcp-1G"),
        pytest.param(two_flows(10_000, 0.002), 1, 0.01, id="tcp-10G"),
        pytest.param(two_flows(1000, 0.03, "udp"), 2, 0.005, id="udp-1G"),
    ],
)
def test_flows_get_their_allocation(scenario, duration, tolerance):
    result = run(scenario, Settings(duration=duration, overdrive=1.5), clock="virtual")
    assert result.valid, result.problems
    assert result.scale == 1
    assert sum(flow.allocated_mbps for flow in result.flows) > 0.97 * scenario.network.links[0].capacity
    for flow in result.flows:
        assert flow.measured_mbps == approx(flow.allocated_mbps, rel=tolerance)


def test_tcp_between_all_pairs_of_abilene():
    edges = topohub.get("sndlib/abilene")["edges"]
    links = [Link(f"n{edge['source']}", f"n{edge['target']}", 100, delay=edge["dist"] / 200_000) for edge in edges]
    flows = [Flow(f"f{src}-{dst}", f"n{src}", f"n{dst}", protocol="tcp") for src, dst in permutations(range(12), 2)]
    result = run(Scenario(Network(links), flows), Settings(duration=6), clock="virtual")  # with the full warm-up
    assert result.valid, result.problems
    assert max(abs(flow.error) for flow in result.flows) < 0.02


def test_tcp_that_its_receivers_window_limits_is_not_valid():
    with Experiment(two_flows(100, 0.1), Settings(duration=3), clock="virtual") as experiment:
        experiment.execute("b", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/tcp_window_scaling")  # 64 kB at most
        result = experiment.finish()
    assert max(flow.measured_mbps for flow in result.flows) < 6
    assert not result.valid
    assert "(x, y): TCP was held back by its own window or buffers" in " ".join(result.problems)
