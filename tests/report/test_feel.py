"""Delay, loss and completion in the summary, the tables and the page, from a stored run."""

import csv
import json
from pathlib import Path

import pytest
from pytest import approx
from sample_results import as_if_run, store, three_flows
from support import one_link

from fairmeter import Result
from fairmeter._planned import planned_result
from fairmeter._summary import summarize
from fairmeter.lab.sweep._grid import Cell, Point
from fairmeter.lab.sweep._job import Job
from fairmeter.lab.sweep._records import CellSummary, cell_record, mean_records
from fairmeter.report import write_report
from fairmeter.report._comparison import Comparison
from fairmeter.report._metrics import comparison_table
from fairmeter.report._result_table import result_table
from fairmeter.report._sweep_table import sweep_table

STORED = Path(__file__).with_name("result-transfers") / "result.json"  # a real run of four transfers and a call
PANELS = "What applications feel", "Delay under load", "Completion times and slowdown", "Predicted against measured"


@pytest.fixture
def result():
    return Result.load(STORED)


def rows(folder, name):
    return list(csv.DictReader((folder / "export" / name).read_text(encoding="utf-8").splitlines()))


def test_the_summary(result):
    summary = summarize(result)
    flows = json.loads(STORED.read_text())["flows"]
    times = [flow["completion_s"] for flow in flows[:4]]
    assert summary.transfers == 4
    assert summary.mean_completion_s == approx(sum(times) / 4)
    assert summary.p99_completion_s == max(times)
    assert summary.p99_delay_ms == max(flow["delay_ms"]["p99"] for flow in flows)
    wire = (2.5e6 + 6e5 + 5e5) * 1514 / 1448 + 1e6 * 1490 / 1448 + 0.1e6 / 8 * 6
    assert summary.total_mbps == approx(wire * 8e-6 / result.window[1], rel=0.01)


def test_an_unfinished_transfer_blanks_the_mean_and_is_marked(result, tmp_path):
    cut = result.flows[0].model_copy(update={"finished": False, "completion_s": None, "arrived_bytes": 2_000_000})
    result = result.model_copy(update={"flows": (cut, *result.flows[1:])})
    assert (summarize(result).unfinished, summarize(result).mean_completion_s) == (1, None)
    assert "UNFINISHED at 2 MB" in result_table(result).plain and "3 of 4 transfers ended" in result_table(result).plain
    assert "1 of 4 transfers did not end" in comparison_table(Comparison.load(store(tmp_path, result))).plain


def test_the_page_and_the_tables(result, tmp_path):
    page = write_report(store(tmp_path, result), ["csv"]).read_text(encoding="utf-8")
    assert all(title in page for title in PANELS)
    backup, *_, voice = rows(tmp_path, "flows.csv")
    assert float(backup["completion_s"]) == result["backup"].completion_s
    assert float(backup["slowdown"]) == approx(
        result["backup"].completion_s / (2.5e6 * 1514 / 1448 * 8 / 6e6), rel=1e-3
    )
    assert float(voice["delay_ms"]) == result["voice"].delay_ms.median
    assert voice["rtt_ms"] == voice["completion_s"] == ""
    assert float(rows(tmp_path, "summary.csv")[0]["mean_slowdown"]) == summarize(result).mean_slowdown
    delays = [
        float(row["delay_ms"]) for row in rows(tmp_path, "series.csv") if row["flow"] == "photo" and row["delay_ms"]
    ]
    assert delays == [delay for _, delay in result["photo"].delay_series]


def test_panels_without_data_are_left_out(tmp_path):
    page = write_report(store(tmp_path / "rates", as_if_run(three_flows()))).read_text(encoding="utf-8")
    assert not any(title in page for title in PANELS)
    planned = planned_result(one_link({"size": 10**6}))
    page = write_report(store(tmp_path / "planned", planned)).read_text(encoding="utf-8")
    assert [title in page for title in PANELS] == [True, False, True, False]


def test_many_transfers_are_summed_up(result, tmp_path):
    many = tuple(result["photo"].model_copy(update={"name": f"t{n}"}) for n in range(50))
    text = result_table(result.model_copy(update={"flows": (*many, result["voice"])})).plain
    assert "50 of 50 transfers ended" in text and "t49" not in text and "p95" in text and "voice" in text
    page = write_report(store(tmp_path, result.model_copy(update={"flows": many, "events": ()}))).read_text("utf-8")
    assert "transfers under way" in page and "the median flow" in page


def test_a_sweep_has_the_columns(result):
    cell, outcome = Cell(Point("net", "maxmin", ""), 0, 1, "key", Job(one_link({}), None, {})), CellSummary.of(result)
    means, record = list(mean_records([cell], {"key": outcome})), cell_record(cell, outcome)
    assert record["mean_completion_s"] == summarize(result).mean_completion_s
    assert {"median_delay_ms", "p99_slowdown"} <= {mean["figure"] for mean in means}
    assert f"{record['mean_completion_s']:.3f}" in sweep_table(means, [record]).plain
