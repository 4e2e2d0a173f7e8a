"""Events on real switches, from a timeline and from Python."""

from itertools import pairwise

import pytest
from pytest import approx
from support import measured, meter_ages, one_link, tolerance, triangle, valid_run

from fairmeter import Event, Flow, InputError, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings
from fairmeter.topos import scenario_from_dict

pytestmark = pytest.mark.lab


def test_a_timeline_gives_phases_series_and_settling_times():
    events = Event(6, link=("a", "b"), capacity=4), Event(6, flow="f1", demand=1), Event(20, policy="gma")
    scenario = one_link({}, {"start": 3}, {"stop": 3}, {"start": 3}, events=events)
    result = valid_run(scenario, duration=9, headroom=0, overdrive=1.5)
    assert [[flow.name for flow in phase.flows] for phase in result.phases] == [["f1", "f3"], *[["f1", "f2", "f4"]] * 2]
    for phase, rates in zip(result.phases, ([3, 3], [2, 2, 2], [1, 1.5, 1.5]), strict=True):
        assert measured(phase) == approx(rates, rel=0.02)
    assert result["f3"].measured_mbps == result.phases[0]["f3"].measured_mbps
    assert [event.at for event in result.events] == approx([3, 3, 3, 6, 6], abs=0.5)
    assert all(event.installed_after <= event.settled_after for event in result.events)
    assert [dict(result["f2"].allocated_series)[end] for end in (2.0, 5.0, 8.0)] == approx([0, 2, 1.5])
    assert not any(rate for end, rate in result["f2"].series if end < 2.8)
    assert any("before what is due from 20 s" in note for note in result.notes)


@pytest.mark.both_clocks
def test_a_failure_is_learnt_from_the_switches_and_a_cut_off_flow_resumes(clock):
    scenario = triangle({}, {"path": "ab", "protocol": "udp"})
    with Experiment(scenario, Settings(duration=8, resolution=0.1), clock=clock) as experiment:
        experiment.wait_until(2.5)
        experiment.link_down("a", "b")
        assert "state DOWN" in experiment.execute(None, "ip", "link", "show", "s1-eth1")
        experiment.wait_until(5.5)
        experiment.link_up("b", "a")
        result = experiment.finish()
    assert result.valid, result.problems
    _, failed, restored = result.phases
    bound = tolerance(clock, real=0.02, virtual=0.005)
    assert measured(failed) == approx([5.94, 0], rel=bound)
    assert failed["f1"].paths[0].nodes == tuple("acb")
    assert "a link on its pinned path is down" in failed["f2"].reason
    assert measured(restored) == approx([2.97, 2.97], rel=bound)
    assert result.events[0].outage is not None
    assert [event.kind for event in scenario_from_dict(result.scenario).events] == ["link_down", "link_up"]


def test_python_adds_a_flow_and_changes_the_policy():
    network = Network([Link("a", "b", 6), Link("b", "c", 6)])
    flows = Flow("long", "a", "c"), Flow("left", "a", "b")
    with Experiment(Scenario(network, flows), Settings(duration=6, headroom=0.01)) as experiment:
        with pytest.raises(InputError, match="two flows have that name"):
            experiment.add_flow(Flow("left", "b", "c"))
        with pytest.raises(InputError, match="no link joins a and c"):
            experiment.link_down("a", "c")
        experiment.add_flow(Flow("right", "b", "c", protocol="udp"))
        assert experiment.rates()["right"].allocated == approx(2.97)
        experiment.set_policy("tokens")
        result = experiment.finish()
    assert result.valid, result.problems
    assert measured(result) == approx([1.98, 3.96, 3.96], rel=0.02)


@pytest.mark.both_clocks
def test_a_flood_keeps_to_its_allocation_under_five_updates_a_second(clock):
    events = [Event(step / 5, flow="f1", demand=(2, 4, 3)[step % 3]) for step in range(1, 40)]
    result = valid_run(one_link({"demand": 3, "offer": 16}, events=events), duration=8, clock=clock)
    bound = tolerance(clock, real=0.02, virtual=0.015)
    flow = result["f1"]
    assert len(result.events) == 39
    assert flow.allocated_mbps == approx(3, rel=0.03)
    assert flow.measured_mbps == approx(flow.allocated_mbps, rel=bound)
    # Every update zeroed the switch's counters, and ours ran on.
    assert flow.meter.offered_mbps == approx(flow.offered_mbps, rel=bound)
    dropped_behind_the_meter = flow.loss_by.queue * flow.offered_mbps
    assert flow.meter.passed_mbps - dropped_behind_the_meter == approx(flow.measured_mbps, rel=bound)


def test_a_flow_within_its_allocation_loses_nothing_while_it_is_moved(tmp_path):
    (tmp_path / "around.py").write_text(
        "from fairmeter import Allocation, Allocator, Routing\n"
        "class Around(Allocator):\n"
        "    def allocate(self, problem):\n"
        "        return Allocation(Routing.from_paths(problem, [[[2, 4]]]), [4])\n"
    )
    events = [Event(step / 2, policy=str(tmp_path / "around.py") if step % 2 else "maxmin") for step in range(1, 8)]
    result = valid_run(triangle({"demand": 4, "offer": 3}, events=events), duration=5)
    assert result["f1"].paths[0].nodes == tuple("acb")
    assert result["f1"].measured_mbps == approx(3, rel=0.02)
    assert result["f1"].lost_packets == 0


def test_gma_changes_no_meter_on_another_path():
    network = Network([Link(*ends, 12) for ends in pairwise("abcd")])
    flows = Flow("stays", "a", "d"), Flow("also", "a", "c"), Flow("visitor", "b", "d", start=100)
    with Experiment(Scenario(network, flows, "gma"), Settings(duration=30)) as experiment:
        experiment.wait_until(1)
        before = meter_ages(experiment, "s1")
        experiment.start_flow("visitor")
        assert len(meter_ages(experiment, "s2")) == 1
        experiment.stop_flow("visitor")
        after = meter_ages(experiment, "s1")
        assert not meter_ages(experiment, "s2")
    assert len(before) == 2
    assert all(after[meter] > age for meter, age in before.items())
