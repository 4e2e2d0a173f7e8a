"""Floors hold and idle capacity is lent, on real switches."""

import lending
import pytest
import user_traffic
from pytest import approx
from support import EXAMPLES, one_link, tolerance, valid_run

from fairmeter._summary import group_totals
from fairmeter.lab import Experiment, Settings
from fairmeter.topos import load_scenario

pytestmark = pytest.mark.lab


@pytest.mark.both_clocks
def test_the_example_keeps_floors_lends_the_rest_and_holds_a_groups_limit(clock):
    scenario = load_scenario(EXAMPLES / "tenants.yaml")
    result = valid_run(scenario, duration=5, clock=clock, enforce="lend", source="builtin")
    bound = tolerance(clock, real=0.02, virtual=0.005)
    assert all(flow.guarantee_met for flow in result.flows)
    assert [group.measured_mbps for group in group_totals(result)] == approx([3, 12], rel=bound)
    assert result["blue-call"].measured_mbps == approx(6, rel=bound)
    assert result["backup"].floor_mbps == 0
    assert result["backup"].borrowed_mbps == approx(19.6 - 15, rel=tolerance(clock, real=0.05, virtual=0.01))


def test_borrowed_floods_push_out_no_floor_further_on():
    result = valid_run(lending.crossing(5, capacity=4), duration=5, enforce="lend", source="builtin")
    assert all(flow.measured_mbps >= 0.98 * flow.floor_mbps > 0 for flow in result.flows)
    assert all(link.measured_mbps > 0.9 * 4 for link in result.links if link.allocated_mbps)
    assert sum(flow.borrowed_mbps for flow in result.flows) > 2


def test_a_tenant_gains_nothing_by_opening_more_flows():
    result = valid_run(lending.tenants(4, many=10), duration=5, enforce="lend", source="builtin")
    many, few = group_totals(result)
    assert many.measured_mbps < 1.05 * few.measured_mbps
    assert many.measured_mbps + few.measured_mbps > 0.95 * 12


def test_a_call_keeps_its_minimum_through_a_failure():
    result = valid_run(lending.call_through_a_failure(4, at=2.5), duration=6, enforce="lend", source="builtin")
    assert [phase["call"].measured_mbps for phase in result.phases] == approx([4, 4], rel=0.02)
    assert [len(phase["call"].paths[0].nodes) for phase in result.phases] == [2, 4]
    assert result.phases[0]["flood"].measured_mbps > 5.5


@pytest.mark.guest
@pytest.mark.parametrize(("way", "sender", "seconds"), [("mn", "udp", 0.2), ("standalone", "cubic", 2)])
def test_a_flow_that_wakes_on_a_full_link_has_its_floor_at_once(way, sender, seconds):
    woken, flood = user_traffic.measure(way, "lend", f"{sender},flood", seconds=3, late=1, step=0.1)
    assert sum(flood["shares"][3:8]) / 5 > 3.5  # it had borrowed the whole link
    assert user_traffic.time_to_floor(woken["shares"], 0.1) <= seconds


def test_a_floor_that_the_switches_do_not_deliver_is_not_valid():
    with Experiment(one_link({}, {}), Settings(duration=3, enforce="lend")) as experiment:
        experiment.start()
        rule = "priority=9999,udp,udp_src=16384,actions=drop"
        experiment.execute(None, "ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s2", rule)
        result = experiment.finish()
    assert not result.valid
    assert (result["f1"].guarantee_met, result["f1"].error) == (False, -1)
