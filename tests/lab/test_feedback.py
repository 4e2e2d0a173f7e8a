"""Iterative policies that play against the switches' counters."""

from dataclasses import replace
from statistics import fmean

import downloads
import pytest
from pytest import approx
from support import EXAMPLES, measured, one_link, tolerance, triangle, valid_run, wait_for

from fairmeter import Event, Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings
from fairmeter.topos import load_scenario

pytestmark = pytest.mark.lab

TABLE_ONE = [[1, 2, 7 / 3, 7 / 3, 7 / 3], [2] * 5, [8 / 3, 2, 8 / 3, 8 / 3], [5, 2, 3], [8, 2], [10]]


@pytest.mark.virtual
def test_table_one_with_demands_hidden(tmp_path):
    """The policy is maxmin-adaptive, except that it fails if it is ever shown a demand in a live round."""
    (tmp_path / "blind.py").write_text(
        "from fairmeter.plugins.maxmin_adaptive import AdaptiveMaxMin\n"
        "class Blind(AdaptiveMaxMin):\n"
        "    def step(self, problem, previous, observed):\n"
        "        assert all(flow.demand is None and flow.offer is None for flow in problem.flows)\n"
        "        return super().step(problem, previous, observed)\n"
    )
    scenario, policy = load_scenario(EXAMPLES / "table-one.yaml"), str(tmp_path / "blind.py")
    scenario = replace(scenario, policy=policy, options={policy: scenario.options["maxmin-adaptive"]})
    # The paper shares all 10 Mbit/s. The default headroom would come out of one flow, as 2% of its 5 Mbit/s.
    result = valid_run(scenario, duration=None, clock="virtual", live=True, headroom=0.001)
    for phase, column in zip(result.phases, TABLE_ONE, strict=True):
        assert measured(phase) == approx(column, rel=0.02)


@pytest.mark.guest
@pytest.mark.parametrize(
    ("way", "enforce", "round_trip"), [("mn", "queue", 0), ("standalone", "queue", 40), ("attach", "meter", 0)]
)
def test_a_download_beside_idle_flows_takes_the_link_and_a_second_gets_half(way, enforce, round_trip):
    first, second = downloads.measure(way, [(0, ""), (3, "")], seconds=6, enforce=enforce, round_trip=round_trip)
    assert fmean(first[2:6]) > 9  # in its second and third seconds
    assert [fmean(first[-2:]), fmean(second[-2:])] == approx([4.9, 4.9], rel=0.05)


@pytest.mark.virtual
def test_in_a_run_tcp_with_a_hidden_demand_keeps_it_and_a_download_gets_the_rest():
    flows = Flow("download", "a", "b", protocol="tcp"), Flow("light", "a", "b", 2, protocol="tcp")
    scenario = Scenario(Network([Link("a", "b", 10, delay=0.01)]), flows, "maxmin-adaptive")
    result = valid_run(scenario, duration=6, clock="virtual", live=True)
    download, light = measured(result)
    assert light == approx(2, rel=0.02)
    assert download > 0.95 * 7.9


@pytest.mark.both_clocks
def test_tokens_reconverge_from_their_last_state(clock):
    network = Network([Link("a", "b", 6), Link("b", "c", 6)])
    flows = Flow("long", "a", "c"), Flow("left", "a", "b"), Flow("right", "b", "c", start=4)
    result = valid_run(Scenario(network, flows, "tokens"), duration=9, clock=clock, live=True, interval=0.1)
    bound = tolerance(clock, real=0.02, virtual=0.01)
    assert measured(result.phases[0]) == approx([2.97, 2.97], rel=bound)
    assert measured(result.phases[1]) == approx([1.98, 3.96, 3.96], rel=bound)
    assert result.details["rounds"] > 55  # more than there was time for since the flow joined


def test_reroute_moves_running_traffic_away_from_load_that_it_was_never_told_of():
    scenario = triangle({"demand": 3}, policy="reroute", capacity=10)

    def direct_share(result):
        paths = {path.nodes: path.measured_mbps for path in result["f1"].paths}
        assert sum(paths.values()) == approx(3, rel=0.03)
        return paths.get(("a", "b"), 0) / 3

    assert direct_share(valid_run(scenario, duration=8, live=True, interval=0.1)) > 0.4
    with Experiment(scenario, Settings(duration=10, live=True, interval=0.1)) as experiment:
        target = experiment.address("b")
        experiment.execute("b", "iperf3", "--server", "--daemon", "--one-off", "--port", "1999")
        wait_for(lambda: ":1999" in experiment.execute("b", "ss", "-ltn"))
        experiment.start()
        experiment.execute(
            "a", "iperf3", "--client", target, "--port", "1999", "--udp", "--bitrate", "6M", "--time", "10"
        )
        result = experiment.finish()
    assert result.valid, result.problems
    assert direct_share(result) < 0.1


@pytest.mark.virtual
def test_a_policy_that_does_not_iterate_still_follows_events():
    scenario = one_link({}, {"demand": 1}, events=[Event(2, flow="f2", demand=2)])
    result = valid_run(scenario, duration=8, clock="virtual", live=True)
    assert measured(result) == approx([3.94, 2], rel=0.005)
    assert result["f1"].offered_mbps == approx(6, rel=0.005)
