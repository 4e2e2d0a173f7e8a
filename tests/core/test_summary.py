"""Summaries, and results without traffic."""

from dataclasses import replace

from pytest import approx
from support import one_link

from fairmeter import Link, Network, Result
from fairmeter._planned import planned_result
from fairmeter._result import PhaseResult
from fairmeter._summary import summarize

SCENARIO = one_link({"demand": 1}, {}, {}, capacity=7)


def measured_as(*rates, link=5.6, scenario=SCENARIO):
    planned = planned_result(scenario)
    flows = [flow.model_copy(update={"measured_mbps": rate}) for flow, rate in zip(planned.flows, rates, strict=True)]
    links = [
        each.model_copy(update={"measured_mbps": rate}) for each, rate in zip(planned.links, (0, link), strict=True)
    ]
    return planned.model_copy(update={"traffic": True, "flows": tuple(flows), "links": tuple(links)})


def test_a_planned_result_holds_the_allocation_and_no_measurement(tmp_path):
    result = planned_result(SCENARIO)
    assert [(flow.allocated_mbps, flow.measured_mbps) for flow in result.flows] == [(1, None), (3, None), (3, None)]
    assert "demand" in result["f1"].reason
    assert Result.load(result.save(tmp_path)) == result
    summary = summarize(result)
    assert (summary.basis, summary.total_mbps, summary.worst_flow, summary.worst_error) == ("allocated", 7, "f1", None)
    assert (summary.jain, summary.busiest_link, summary.busiest_load) == (approx(49 / 57), "a → b", 1)


def test_no_meters_and_no_traffic_give_no_figures():
    summary = summarize(planned_result(replace(SCENARIO, policy="none")))
    assert (summary.total_mbps, summary.jain, summary.busiest_load, summary.unmeasured) == (None, None, None, ())


def test_with_traffic_every_figure_is_measured():
    summary = summarize(measured_as(1.1, 0.6, 3))
    assert (summary.basis, summary.worst_flow, summary.busiest_link) == ("measured", "f2", "b → a")
    assert (summary.total_mbps, summary.busiest_load, summary.jain) == approx((4.7, 0.8, 4.7**2 / (3 * 10.57)))
    assert (summary.median_error, summary.worst_error) == approx((0.1, 0.8))


def test_an_unmeasured_flow_or_link_leaves_no_flattering_figure():
    summary = summarize(measured_as(1, None, 3, link=None))
    assert summary.unmeasured == ("f2",)
    assert {summary.total_mbps, summary.worst_mbps, summary.jain, summary.worst_error, summary.busiest_load} == {None}


def test_a_leak_through_no_allocation_is_an_error():
    scenario = one_link({"demand": 0}, {})
    assert summarize(measured_as(0, 6, scenario=scenario)).worst_error == 0
    assert summarize(measured_as(0.05, 6, scenario=scenario)).worst_error == 1


def test_starving_everyone_is_not_fair():
    assert summarize(measured_as(0, 0, 0)).jain is None


def test_flows_that_had_stopped_are_not_added_in():
    result = measured_as(1, 3, 3)
    last = PhaseResult(start=5, end=10, window=(6, 10), policy="maxmin", flows=result.flows[1:])
    summary = summarize(result.model_copy(update={"phases": (last,)}))
    assert (summary.flows, summary.total_mbps, summary.jain) == (2, 6, 1)


def test_an_error_in_an_earlier_phase_counts():
    phases = [
        PhaseResult(start=at, end=at + 5, window=(at + 1, at + 5), policy="maxmin", flows=measured_as(rate, 3, 3).flows)
        for at, rate in ((0, 0.5), (5, 1))
    ]
    summary = summarize(measured_as(1, 3, 3).model_copy(update={"phases": tuple(phases)}))
    assert (summary.total_mbps, summary.worst_error) == (7, 0.5)


def test_a_flow_that_was_due_after_the_end_does_not_count():
    result = measured_as(None, 3, 3)
    late = result.flows[0].model_copy(update={"allocated_mbps": 0.0})
    summary = summarize(result.model_copy(update={"flows": (late, *result.flows[1:])}))
    assert (summary.flows, summary.unmeasured, summary.worst_mbps) == (2, (), 3)


def test_parallel_links_are_told_apart():
    scenario = replace(SCENARIO, network=Network([Link("a", "b", 1), Link("a", "b", 9)]))
    assert summarize(planned_result(scenario)).busiest_link == "a → b #2"
