"""A result claims no figure that says nothing of the user's network or applications."""

import csv
from dataclasses import replace

import pytest
from support import one_link

from fairmeter import Link, Network
from fairmeter._planned import planned_result
from fairmeter._result import Delay, EventResult, PhaseResult
from fairmeter._summary import summarize
from fairmeter.lab import Settings, run
from fairmeter.lab._measurement._applicability import as_far_as_it_scales, scaling_problems, with_floods_labelled
from fairmeter.lab._measurement._history import Phase
from fairmeter.report import write_report

TCP = {"protocol": "tcp"}


def as_if_measured(scenario, rates, scale=1):
    """Return a result and its phases. The first flow has a delay of 1 ms and a loss of 10%, the second twice that."""
    planned = planned_result(scenario)
    flows = []
    for number, (flow, rate) in enumerate(zip(planned.flows, rates, strict=True), 1):
        figures = {"measured_mbps": rate, "delay_ms": Delay(median=number, p99=number), "loss": number / 10}
        series = {"series": ((1.0, rate),), "delay_series": ((1.0, number),), "loss_series": ((1.0, number / 10),)}
        flows.append(flow.model_copy(update={"window": (1, 5), **figures, **series}))
    phase = PhaseResult(start=0, end=5, window=(1, 5), policy=scenario.policy, flows=flows)
    event = EventResult(at=0, kind="start", text="f1 starts", settled_after=1)
    changes = {"flows": tuple(flows), "phases": (phase,), "events": (event,), "scale": scale, "traffic": True}
    return planned.model_copy(update=changes), [Phase(0.0, [], scenario)]


def over(link, scenario):
    return replace(scenario, network=Network([link]))


def test_floods_are_labelled_and_left_out_of_the_summary(tmp_path):
    scenario = one_link({"demand": 1}, {"offer": 1}, TCP, {})
    result = with_floods_labelled(*as_if_measured(scenario, [1, 1, 1, 1]), overdrive=None)
    assert [flow.flood for flow in result.flows] == [flow.flood for flow in result.phases[0].flows] == [0, 0, 0, 1]
    summary = summarize(result)
    assert (summary.median_delay_ms, summary.p99_delay_ms, summary.mean_loss) == pytest.approx((2, 3, 0.2))

    result.save(tmp_path)
    page = write_report(tmp_path, ["csv"]).read_text(encoding="utf-8")
    assert page.count("<td>udp flood</td>") == 1 and "summaries leave them out" in page
    for table in "flows", "phases", "series":
        rows = csv.DictReader((tmp_path / "export" / f"{table}.csv").read_text(encoding="utf-8").splitlines())
        assert [row["flow"] for row in rows if row["flood"] == "True"] == ["f4"]


def test_overdriven_senders_are_floods():
    result = with_floods_labelled(*as_if_measured(one_link({"demand": 1}, {"offer": 1}), [1, 1]), overdrive=1.5)
    assert [flow.flood for flow in result.flows] == [True, False]


def test_a_scaled_result_keeps_its_rates_and_udps_loss_alone():
    result = as_far_as_it_scales(as_if_measured(one_link({}, TCP), [3, 3], scale=0.1)[0])
    assert result.valid and "withheld" in result.notes[-1] and result.events[0].settled_after is None
    for udp, tcp in result.flows, result.phases[0].flows:
        assert (udp.measured_mbps, udp.loss, udp.delay_ms, udp.delay_series) == (3, 0.1, None, ())
        assert (tcp.measured_mbps, tcp.loss, tcp.delay_ms, tcp.loss_series) == (3, None, None, ())


@pytest.mark.parametrize(
    ("scenario", "rates", "problem"),
    [
        (one_link(TCP, TCP), [3, 2], "flow f2: TCP's own control"),
        (one_link(TCP, TCP, policy="none"), [3, 3], "(f1, f2): TCP's own control"),
        (one_link(TCP | {"demand": 2}, policy="none"), [2], None),
        (over(Link("b", "a", 6, loss=0.01), one_link(TCP)), [6], "over links with delay or loss"),
        (over(Link("a", "b", 6, delay=0.1), one_link(TCP)), [6], "over links with delay or loss"),
        (over(Link("a", "b", 6, delay=0.1, loss=0.01), one_link({})), [5.9], None),
        (one_link({"size": 10**6}), [6], "completion times do not scale"),
    ],
)
def test_rates_that_do_not_scale_are_not_valid(scenario, rates, problem):
    result, phases = as_if_measured(scenario, rates)
    problems = list(scaling_problems(result.flows, phases, ()))
    assert problem in problems[0] if problem else not problems
    assert as_far_as_it_scales(result) == result


def test_a_hosts_own_delay_counts():
    result, phases = as_if_measured(one_link(TCP), [6], scale=0.1)
    assert list(scaling_problems(result.flows, phases, {"b"}))


@pytest.mark.virtual
def test_scaled_tcp_on_a_lossy_gigabit_and_a_far_transfer_are_not_valid():
    scenario = over(Link("a", "b", 1000, delay=0.02, loss=0.01), one_link(TCP, TCP | {"size": 300_000, "start": 1}))
    result = run(scenario, Settings(duration=3, scale=0.1), clock="virtual")
    assert not result.valid
    assert [problem.split(":")[0] for problem in result.problems if "not scale" in problem] == [
        "transfer f2",
        "flow f1",
    ]
    assert all(flow.delay_ms is flow.rtt_ms is None for flow in result.flows)
