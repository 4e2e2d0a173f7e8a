"""Allocations hold on real switches."""

import re

import pytest
from pytest import approx
from support import EXAMPLES, measured, one_link, tolerance, valid_run

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings
from fairmeter.topos import load_scenario

pytestmark = pytest.mark.lab


@pytest.mark.both_clocks
def test_every_flow_on_a_ring_gets_its_allocation(clock):
    duration = 5
    bound = tolerance(clock, real=0.01, virtual=0.002)
    result = valid_run(load_scenario(EXAMPLES / "token-ring.yaml"), duration=duration, clock=clock, overdrive=1.5)
    assert [flow.allocated_mbps for flow in result.flows] == approx([0.99 * r for r in (3, 3, 3, 6, 3, 3)])
    for flow in result.flows:
        assert flow.measured_mbps == approx(flow.allocated_mbps, rel=bound)
        assert flow.offered_mbps == approx(1.5 * flow.allocated_mbps, rel=2 * bound)
        assert flow.meter.passed_mbps == approx(flow.measured_mbps, rel=bound)
        assert flow.goodput_mbps == approx(flow.measured_mbps * 1448 / 1490)
        assert [end for end, _ in flow.series] == [step / 2 for step in range(1, 2 * duration + 1)]
    assert result.headroom == 0.01
    assert result.environment["versions"]["openvswitch"][0].isdigit()


def test_meters_protect_flows_from_one_that_floods():
    flows = {"demand": 1.9, "offer": 1.9}, {"demand": 1.9, "offer": 1.9}, {"offer": 10.7}
    assert measured(valid_run(one_link(*flows))) == approx([1.9, 1.9, 2.14], rel=0.01)
    unmetered = valid_run(one_link(*flows, policy="none"))
    assert sum(measured(unmetered)) == approx(6, rel=0.01)  # the link really is shaped
    assert max(measured(unmetered)[:2]) < 1.5 < 3 < measured(unmetered)[2]
    assert unmetered.flows[0].allocated_mbps is None


def test_a_congested_link_does_not_disturb_others():
    network = Network([Link("hub", f"s{n}", 8) for n in range(4)])
    floods = [Flow(f"flood{n}", "hub", f"s{n}", offer=16) for n in range(3)]
    quiet = [Flow("back", "s0", "hub", offer=2), Flow("aside", "hub", "s3", offer=2)]
    assert measured(valid_run(Scenario(network, floods + quiet, "none"))) == approx([8, 8, 8, 2, 2], rel=0.01)


def test_zero_drops_and_slow_flows_get_small_datagrams():
    result = valid_run(one_link({"demand": 0, "offer": 1}, {"demand": 0.1}, {}), overdrive=1.5)
    assert result["f1"].offered_mbps == approx(1, rel=0.02)
    assert result["f1"].measured_mbps == 0
    assert result["f2"].frame_bytes < 200
    assert result["f2"].measured_mbps == approx(0.1, rel=0.01)


@pytest.mark.parametrize("congestion", ["cubic", "bbr"])
def test_paced_tcp_reaches_its_allocation_in_both_directions(congestion):
    tcp = {"protocol": "tcp"}
    scenario = one_link(tcp, {**tcp, "weight": 3}, {**tcp, "src": "b", "dst": "a"}, capacity=10)
    for flow in valid_run(scenario, duration=6, congestion=congestion, tcp="paced", enforce="meter").flows:
        assert -0.03 <= flow.error <= 0.01


@pytest.mark.parametrize("congestion", ["cubic", "bbr"])
def test_free_tcp_under_meters_alone_is_within_a_tenth(congestion):
    scenario = one_link({"protocol": "tcp"}, {"protocol": "tcp", "weight": 3}, capacity=10)
    # The meter's bucket holds a second, which may all be spent in the window. So that must be over ten.
    result = valid_run(scenario, duration=14, congestion=congestion, enforce="meter")
    assert (result.settings["enforce"], result.settings["tcp"]) == ("meter", "free")
    assert [flow.error for flow in result.flows] == approx([0, 0], abs=0.1)


def test_best_effort_traffic_is_carried_but_takes_no_allocation():
    with Experiment(one_link({}, {}), Settings(duration=4)) as experiment:
        target = experiment.address("b")
        experiment.start()
        assert " 0% packet loss" in experiment.execute("a", "ping", "-c", "3", "-i", "0.05", target)
        flood = f"timeout 3 ping -q -s 1400 -i 0.002 -l 500 {target} -w 2; true"
        assert int(re.search(r"(\d+) packets transmitted", experiment.execute("a", "sh", "-c", flood))[1]) > 500
        result = experiment.finish()
    assert result.valid, result.problems
    assert measured(result) == approx([2.97, 2.97], rel=0.01)


@pytest.mark.needs_guest
def test_delay_is_applied_on_any_host():
    scenario = Scenario(Network([Link("a", "b", 5, delay=0.02)]), [Flow("f", "a", "b", demand=1)])
    with Experiment(scenario, Settings(duration=1)) as experiment:
        report = experiment.execute("a", "ping", "-c", "1", experiment.address("b"))
    assert float(re.search(r"= ([\d.]+)/", report)[1]) >= 40
