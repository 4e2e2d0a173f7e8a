"""A series on real switches: senders follow their demands, and the figures agree with those that are computed."""

from dataclasses import replace

import pytest
from pytest import approx

from fairmeter import DemandSeries, Event, Flow, InputError, Link, Network, Scenario
from fairmeter._planned import planned_result
from fairmeter._summary import summarize
from fairmeter.lab import Settings, run
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._planning import plan_run
from fairmeter.topos import scenario_from_dict

NETWORK = Network([Link("a", "b", 4, reverse_capacity=1), Link("a", "c", 2), Link("c", "b", 2)])
FLOWS = [Flow("x", "a", "b"), Flow("late", "a", "b"), Flow("back", "b", "a")]
DEMANDS = [[1, 0, 2], [5, 1, 0], [3, 0.5, 0.5]]
SCENARIO = Scenario(NETWORK, FLOWS, series=DemandSeries(3, [flow.name for flow in FLOWS], DEMANDS))


@pytest.mark.lab
@pytest.mark.needs_guest
@pytest.mark.virtual
def test_a_run_plays_the_series_as_it_is_computed():
    scenario = replace(SCENARIO, events=[Event(6, link_down=("a", "b"))])
    result = run(scenario, Settings(), clock="virtual")
    assert result.valid, result.problems
    assert scenario_from_dict(result.scenario) == scenario
    for phase, row in zip(result.phases, DEMANDS, strict=True):
        demands = {flow.name: demand for flow, demand in zip(FLOWS, row, strict=True) if demand}
        assert {flow.name: flow.offered_mbps for flow in phase.flows} == approx(demands, rel=0.01)
    assert result.phases[0]["back"].measured_mbps == approx(0.99, rel=0.01)
    measured, computed = summarize(result), summarize(planned_result(scenario))
    for figure in ("total_mbps", "worst_mbps", "jain", "busiest_load", "satisfied", "demand_utilization", "rerouted"):
        assert getattr(measured, figure) == approx(getattr(computed, figure), rel=0.02), figure


def test_a_run_takes_only_the_steps_that_it_has_time_for():
    year = replace(SCENARIO, series=DemandSeries(3, ["x"], [[1]] * 105_120))
    with pytest.raises(InputError, match="choose a shorter step"):
        plan_run(year, Settings(), Machine())
    plan = plan_run(year, Settings(duration=6), Machine())
    assert len(plan.scenario.series) < 10
    assert any("the run ends at 6 s" in warning for warning in plan.scenario.warnings)
