"""Summaries, tables and charts weigh a whole timeline, and results that cover less say so."""

import csv
import io
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx
from sample_results import as_if_run
from support import one_link, triangle

from fairmeter import DemandSeries, Event, Group, Host, Link, Network, Result
from fairmeter._phases import main_events, summarize_phases
from fairmeter._planned import planned_result
from fairmeter._result import EventResult
from fairmeter._summary import group_totals, summarize
from fairmeter.lab import Settings
from fairmeter.lab.sweep import Grid, Sweep
from fairmeter.report._comparison import Comparison, PolicyRun, repeat_command
from fairmeter.report._csv import tables
from fairmeter.report._metrics import comparison_table
from fairmeter.report._result_table import result_table
from fairmeter.report._sweep import SweepReport
from fairmeter.report._topology_chart import topology_chart

FAILURE = Event(2, link_down=("a", "b")), Event(6, link_up=("a", "b"))
FAILURE_FILE = """
topology: {links: [{from: a, to: b, capacity: 6}]}
flows: [{src: a, dst: b}]
events: [{at: 2, link_down: [a, b]}, {at: 6, link_up: [a, b]}]
"""
SECOND = {"protocol": "tcp", "size": 1_448_000}  # takes a second at 12.112 Mbit/s


def comparison_of(*results):
    return Comparison(Path(), tuple(PolicyRun(f"run{number}", result) for number, result in enumerate(results)), {})


def rows(comparison, name):
    return list(csv.DictReader(io.StringIO(dict(tables(comparison))[name])))


def test_a_flows_rate_is_its_mean_while_it_sends_and_the_total_is_over_the_run():
    result = planned_result(one_link({"stop": 10}, {"start": 6, "stop": 10}))
    summary = summarize(result)
    assert [(flow.mean_mbps, flow.sending_s) for flow in result.flows] == [(approx(4.8), 10), (3, 4)]
    assert (summary.total_mbps, summary.worst_flow, summary.covers) == (approx(6), "f2", "run")
    assert summary.jain == approx(7.8**2 / (2 * (4.8**2 + 9)))
    assert summarize_phases(result) == [(0, 6, 6, 6, 1), (6, 10, 6, 3, 1)]


def test_transfers_without_traffic_send_only_until_they_end():
    result = planned_result(one_link(SECOND, SECOND | {"start": 3}, capacity=12.112))
    assert [flow.mean_mbps for flow in result.flows] == approx([12.112, 12.112])
    assert (result.duration_s, summarize(result).total_mbps, summarize(result).busiest_load) == approx((4, 6.056, 0.5))


def test_a_transfer_that_is_cut_off_for_good_keeps_trying():
    result = planned_result(one_link(SECOND, events=[Event(1, link_down=("a", "b"))]))
    assert (summarize(result).total_mbps, summarize(result).unfinished) == (approx(0.6), 1)


def test_a_flow_counts_in_a_group_for_as_long_as_it_is_in_it():
    groups = {"red": Group(), "blue": Group()}
    scenario = one_link({"group": "red"}, groups=groups, events=[Event(4, flow="f1", group="blue")])
    totals = {group.name: group.allocated_mbps for group in group_totals(planned_result(scenario))}
    assert totals == approx({"red": 2.4, "blue": 3.6})


def test_a_hosts_link_is_loaded_against_its_mean_capacity():
    network = Network([Link("a", "b", 100)], hosts=[Host("h", "a", 10)])
    scenario = replace(one_link({"demand": 4}), network=network)
    scenario = replace(scenario, flows=[replace(scenario.flows[0], src="h")])
    summary = summarize(planned_result(replace(scenario, events=[Event(5, link=("h", "a"), capacity=6)])))
    assert (summary.busiest_link, summary.busiest_load) == ("h → a", approx(0.5))


def test_a_failed_link_is_shown_as_failed():
    result = planned_result(triangle({}, events=FAILURE))
    assert [link.down for link in result.links[:3]] == [((2, 6),), ((2, 6),), ()]
    figure = topology_chart(result)
    [crosses] = figure.axes[0].lines
    assert len(set(zip(*crosses.get_data(), strict=True))) == 1
    assert "down, 2.0 to 6.0 s" in [text.get_text() for text in figure.legends[0].get_texts()]
    assert [float(row["down_s"]) for row in rows(comparison_of(result), "links.csv")] == [4, 4, 0, 0, 0, 0]
    assert "link a - b is down from 2.0 to 6.0 s" in comparison_table(comparison_of(result)).plain


def test_a_failure_is_not_buried_among_a_hundred_matrices():
    series = DemandSeries(1, ["f1"], [[1 + step % 3] for step in range(100)])
    result = planned_result(one_link({}, series=series, events=[Event(40.5, link_down=("a", "b"))]))
    steps = [EventResult(at=step, kind="step", text="the demands change") for step in range(1, 100)]
    result = result.model_copy(update={"events": (*steps, *result.events)})  # as a run lists them
    assert [event.kind for event in main_events(result)] == ["link_down"]
    assert [phase[:3] for phase in summarize_phases(result)] == [(40, 40.5, 2), (40.5, 41, 0)]


def as_version_0_1(result):
    """Make a run that has the figures of its last phase alone out of a result without traffic."""
    phases = []
    for phase in result.phases:
        flows = [flow.model_copy(update={"measured_mbps": flow.allocated_mbps}) for flow in phase.flows]
        phases.append(phase.model_copy(update={"flows": tuple(flows)}))
    old = {"traffic": True, "duration_s": None, "timeline": None, "phases": tuple(phases), "flows": phases[-1].flows}
    return result.model_copy(update=old)


def test_an_old_result_keeps_its_figures_and_says_what_they_cover():
    new = planned_result(one_link({}, events=FAILURE))
    comparison = comparison_of(new, as_version_0_1(new))
    assert [(float(row["total_mbps"]), row["covers"]) for row in rows(comparison, "summary.csv")] == [
        (approx(3.6), "run"),
        (6, "last phase"),
    ]
    assert "Under run1, the figures are those of the last steady phase alone" in comparison_table(comparison).plain


@pytest.mark.parametrize("release", ["5704493", "cb497b4"])
def test_a_stored_comparison_says_that_its_loads_are_the_flows(release):
    comparison = Comparison.load(Path(__file__).with_name(f"comparison-{release}"))
    assert "the flows' part alone" in comparison_table(comparison).plain


def test_an_old_result_with_transfers_says_that_its_total_is_a_mean():
    text = comparison_table(Comparison.load(Path(__file__).with_name("result-transfers"))).plain
    assert "The total is a mean over the run" in text and "last steady phase alone" not in text


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [("settings", "overdrive", None), ("settings", "duration", 99), ("environment", "source", "")],
)
def test_runs_with_other_senders_or_durations_are_not_comparable(tmp_path, part, key, value):
    old = Result.load(Path(__file__).with_name("result-transfers"))
    old.save(tmp_path / "a")
    old.model_copy(update={part: {**getattr(old, part), key: value}}).save(tmp_path / "b")
    assert Comparison.load(tmp_path).warnings == (f"b is not comparable with a: they differ in {key}",)


def test_a_live_run_shows_its_means_beside_its_steady_rates():
    result = as_if_run(one_link({}), duration_s=10.0, settings={"live": True}, window=None)
    means = {"window": (5.0, 10.0), "sending_s": 10.0, "mean_mbps": 4.321}
    text = result_table(result.model_copy(update={"flows": (result.flows[0].model_copy(update=means),)})).plain
    assert "steady from 5.0 to 10.0 s" in text and "got 4.321 Mbit/s on average over 10.0 s" in text


def test_a_stated_duration_is_played_without_traffic(tmp_path):
    assert summarize(planned_result(one_link({}, events=FAILURE), 8)).total_mbps == approx(3)
    transfer = one_link(SECOND, capacity=6.056)
    assert [planned_result(transfer, seconds).duration_s for seconds in (1, 8)] == approx([1, 2])
    assert "--duration 8" in repeat_command(comparison_of(planned_result(one_link({}, events=FAILURE), 8)))

    file = tmp_path / "failure.yaml"
    file.write_text(FAILURE_FILE)
    for duration, total in (8, 3), (None, 3.6):  # in one folder, so the second must not take the first's result
        sweep = Sweep(
            Grid([str(file)], ["maxmin"], settings=Settings(duration=duration), traffic=False), tmp_path / "s"
        )
        sweep.run()
        assert sweep.cells()[0]["total_mbps"] == approx(total)


def test_a_sweep_does_not_add_whole_runs_to_last_phases(tmp_path):
    file = tmp_path / "failure.yaml"
    file.write_text(FAILURE_FILE)
    grid, folder = Grid([str(file)], ["maxmin", "tokens"], traffic=False), tmp_path / "sweep"
    Sweep(grid, folder).run()
    first, second = (folder / "cells").iterdir()
    as_version_0_1(Result.load(first)).save(first, overwrite=True)
    assert SweepReport(folder).notes[0].startswith("in 1 of 2 cells, the figures are those of the last steady phase")
    assert sorted(cell["status"] for cell in Sweep(grid, folder).cells()) == ["pending", "valid"]

    as_version_0_1(Result.load(second)).save(second, overwrite=True)
    complete = Sweep(grid, folder)
    assert [(cell["total_mbps"], cell["covers"]) for cell in complete.cells()] == [(6, "last phase")] * 2
    shutil.rmtree(second)
    assert [cell["status"] for cell in Sweep(grid, folder).cells()] == ["pending"] * 2
