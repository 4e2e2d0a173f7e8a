"""A series of demands on the timeline, played without traffic, and the figures that cover it."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from fairmeter import DemandSeries, Event, Flow, InputError, Link, Network, Result, Scenario, predict_completions
from fairmeter._planned import planned_result
from fairmeter._summary import summarize
from fairmeter.topos import scenario_from_dict

TRIANGLE = Network([Link("a", "b", 10), Link("a", "c", 4), Link("c", "b", 4)])
FLOWS = [Flow("x", "a", "b"), Flow("y", "a", "b")]


def scenario_of(demands, *events, policy="maxmin"):
    return Scenario(TRIANGLE, FLOWS, policy, events=events, series=DemandSeries(2, ["x", "y"], demands))


def demands_at(scenario, seconds):
    return {flow.name: flow.demand for flow in scenario.at(seconds).flows}


def test_steps_and_events_share_one_timeline():
    scenario = scenario_of([[1, 0], [2, 3], [4, 5]], Event(2, flow="x", demand=7), Event(3, stop="y"))
    seen = [demands_at(scenario, seconds) for seconds in (0, 2, 3, 4, 99)]
    assert seen == [{"x": 1}, {"x": 7, "y": 3}, {"x": 7}, {"x": 4}, {"x": 4}]
    assert demands_at(scenario.scaled(0.5), 4) == {"x": 2}


def test_the_figures_weigh_every_phase_by_its_length(tmp_path):
    scenario = scenario_of([[2, 0], [0, 0], [8, 12]], Event(5, link_down=("a", "b")))
    planned_result(scenario).save(tmp_path)
    result = Result.load(tmp_path)
    assert scenario_from_dict(result.scenario) == scenario
    assert result.timeline.end == (2, 4, 5, 6)
    assert result.timeline.total_mbps == (2, 0, 10, 4)
    summary = summarize(result)
    assert summary.total_mbps == approx(18 / 6)
    assert summary.satisfied == approx(18 / 44)
    assert (summary.demand_utilization, summary.peak_demand_utilization) == approx(((2 * 0.2 + 2 + 5) / 6, 5))
    assert summary.rerouted == 1
    assert (summary.worst_flow, summary.worst_mbps) == ("x", approx(11 / 4))
    assert (summary.busiest_link, summary.busiest_load) == ("a → b", approx(14 / 6 / 10))


def test_a_new_split_reroutes_only_the_difference():
    result = planned_result(scenario_of([[8, 0], [14, 0]], policy="maxmin-multipath"))
    assert result.timeline.rerouted_mbps == (None, approx(8 * 4 / 14))
    assert summarize(planned_result(scenario_of([[8, 0], [14, 0]]))).rerouted == 0


def test_without_meters_only_the_utilisation_is_known():
    summary = summarize(planned_result(scenario_of([[5, 10]] * 2, policy="none")))
    assert (summary.total_mbps, summary.satisfied, summary.demand_utilization) == (None, None, 1.5)


def test_events_are_played_without_a_series_too():
    result = planned_result(Scenario(TRIANGLE, FLOWS, events=[Event(5, link_down=("a", "b"))]))
    assert summarize(result).total_mbps == approx((10 + 4) / 2)


def test_a_transfer_meets_the_steps():
    flows = [FLOWS[0], Flow("t", "a", "b", protocol="tcp", size=1448 * 10_000)]  # 121.12 Mbit on the wire
    scenario = Scenario(TRIANGLE, flows, series=DemandSeries(10, ["x"], [[4], [0]]))
    assert predict_completions(scenario)["t"] == approx(10 + 6.112)


@pytest.mark.parametrize(
    ("policy", "routing"),
    [("maxmin", "shortest"), ("maxmin", "ecmp"), ("gma", "shortest"), ("maxmin-multipath", "ksp,k=2")],
)
def test_each_step_gets_what_allocating_it_alone_gives(policy, routing):
    ring = Network([Link(src, dst, 10) for src, dst in ("ab", "bc", "cd", "da")])
    flows = [Flow(src + dst, src, dst, weight=1 + (src == "a")) for src, dst in permutations("abcd", 2)]
    rng = np.random.default_rng(1)
    demands = rng.uniform(1, 9, (5, 11))
    demands[1:][rng.random((4, 11)) < 0.3] = 0
    series = DemandSeries(1, [flow.name for flow in flows[1:]], demands)
    scenario = Scenario(ring, flows, policy, routing=routing, series=series, events=[Event(3, link_down=("a", "b"))])
    phases = planned_result(scenario).phases
    assert len(phases) == 5
    for phase in phases:
        alone = scenario.at(phase.start).allocate()
        expected = {share.flow.name: share.rate for share in alone.flows}
        assert {flow.name: flow.allocated_mbps for flow in phase.flows} == approx(expected)


@pytest.mark.parametrize("demands", [[[1]], [[1, -1]], [[1, np.nan]], [[1, 2], [3]], []])
def test_bad_demands_are_refused(demands):
    with pytest.raises(InputError, match="series: demands must"):
        scenario_of(demands)


def test_a_series_names_only_the_scenario_s_flows():
    with pytest.raises(InputError, match="no flow is called y"):
        planned_result(replace(scenario_of([[1, 2]]), flows=FLOWS[:1]))
