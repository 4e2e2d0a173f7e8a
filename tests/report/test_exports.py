"""Figures and tables as files, and folders that are not what they should be."""

import csv
from xml.etree import ElementTree

import pytest
from sample_results import ODD_NAMES, as_if_run, oddly_named, store, three_flows

from fairmeter import InputError
from fairmeter._planned import planned_result
from fairmeter.report import write_report
from fairmeter.report._comparison import Comparison, folder_name
from fairmeter.report._csv import csv_text, tables
from fairmeter.report._metrics import RATE_METRICS
from fairmeter.report._run_charts import _rate_steps, _sum_series


def rows(text):
    return list(csv.DictReader(text.splitlines(keepends=True)))


def test_every_figure_exports_in_every_format(tmp_path):
    result = as_if_run(oddly_named(), "tokens", valid=False, problems=("too busy",))
    result.save(tmp_path)
    assert write_report(tmp_path, ["all"]) == tmp_path / "report.html"
    folder = tmp_path / "export"
    for name in (
        "summary",
        "rates",
        *(f"tokens-{n}" for n in ("topology", "enforcement", "throughput", "convergence")),
    ):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        pdf, svg = (folder / f"{name}.pdf").read_bytes(), (folder / f"{name}.svg").read_text(encoding="utf-8")
        assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf
        assert not ElementTree.fromstring(svg).findall(".//{*}a")
        assert "NOT VALID" in svg
    flows = rows((folder / "flows.csv").read_text(encoding="utf-8"))
    assert [row["flow"] for row in flows] == ["'=1+1" if name == "=1+1" else name for name in ODD_NAMES]
    assert [float(row["measured_mbps"]) for row in flows] == [flow.measured_mbps for flow in result.flows]
    assert {row["valid"] for row in flows} == {"False"}
    assert len(rows((folder / "series.csv").read_text(encoding="utf-8"))) == 20 * len(ODD_NAMES)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", " =1"])
def test_text_never_becomes_a_formula_and_numbers_stay_numbers(text):
    assert list(csv.reader([csv_text([[text, -0.5, None]])])) == [[f"'{text}", "-0.5", ""]]


def test_an_unreadable_result_does_not_lose_the_others(tmp_path):
    store(tmp_path, as_if_run(three_flows()), as_if_run(three_flows(), "gma"))
    (tmp_path / "gma/result.json").write_text("{")
    summary = rows(dict(tables(Comparison.load(tmp_path)))["summary.csv"])
    assert [(row["policy"], row["valid"]) for row in summary] == [("maxmin", "True"), ("gma", "False")]
    assert "not JSON" in summary[1]["problems"]
    (tmp_path / "maxmin/result.json").write_text("{}")
    with pytest.raises(InputError, match="not JSON"):
        Comparison.load(tmp_path)


def test_runs_under_different_conditions_are_flagged(tmp_path):
    store(tmp_path, as_if_run(three_flows(), "gma", scale=0.5), planned_result(three_flows()))
    assert Comparison.load(tmp_path).warnings == (
        "maxmin is not comparable with gma: they differ in scale, having traffic, duration",
    )


def test_an_invalid_run_never_leads(tmp_path):
    scenario = three_flows()
    store(tmp_path, as_if_run(scenario, "gma"), as_if_run(scenario, valid=False), as_if_run(scenario, "tokens"))
    assert RATE_METRICS[0].leaders(Comparison.load(tmp_path).runs) == ["tokens"]


def test_a_policy_name_cannot_lead_out_of_the_folder():
    assert [folder_name(name) for name in ("maxmin-multipath", "..", "/a/b")] == ["maxmin-multipath", "_.", "_a_b"]


def test_the_total_stops_where_a_receiver_did():
    assert _sum_series([((1, 2.0), (2, 2.0)), ((1, 3.0),)]) == [(1, 5.0)]


def test_a_long_series_is_thinned_to_the_same_volume():
    series = [(step / 2, float(step % 7)) for step in range(1, 2002)]
    times, rates = _rate_steps(series).T
    assert len(times) <= 480
    assert (times[1::2] - times[::2]) @ rates[::2] == pytest.approx(sum(rate for _, rate in series) / 2)
