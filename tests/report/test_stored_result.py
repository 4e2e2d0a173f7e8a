"""Real runs as older versions stored them. Never regenerate them: old results must stay readable.

result-1 is a run of examples/link-failure.yaml. Each comparison-COMMIT was written by the release at that commit.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest

from fairmeter import Result
from fairmeter.report import write_report
from fairmeter.report._comparison import Comparison, repeat_command
from fairmeter.report._result_table import result_table
from fairmeter.topos import scenario_from_dict

FORMAT_1 = Path(__file__).with_name("result-1")
STORED = json.loads((FORMAT_1 / "result.json").read_text(encoding="utf-8"))


def without_new_keys(stored, loaded):
    """Return `loaded` without the keys that have been added since."""
    if isinstance(stored, dict):
        return {key: without_new_keys(value, loaded[key]) for key, value in stored.items()}
    if isinstance(stored, list):
        return [without_new_keys(*pair) for pair in zip(stored, loaded, strict=True)]
    return loaded


def test_it_loads_with_nothing_lost():
    result = Result.load(FORMAT_1)
    assert [event.kind for event in result.events] == ["link_down", "link_up"]
    assert without_new_keys(STORED, json.loads(result.to_json())) == STORED


def test_it_ran_in_real_time():
    assert Result.load(FORMAT_1).environment["clock"] == "real"


def test_it_says_that_it_has_no_list_of_checks(tmp_path):
    result = Result.load(FORMAT_1)
    result.save(tmp_path)
    assert result.checks is None
    for text in (result_table(result).plain, write_report(tmp_path).read_text(encoding="utf-8")):
        assert "does not say which were made" in text


def test_its_scenario_still_loads():
    scenario = scenario_from_dict(STORED["scenario"])
    assert [flow.name for flow in scenario.flows] == [flow["name"] for flow in STORED["flows"]]
    assert [event.kind for event in scenario.events] == ["link_down", "link_up"]


def test_it_is_reported(tmp_path):
    shutil.copy(FORMAT_1 / "result.json", tmp_path)
    page = write_report(tmp_path, ["csv"]).read_text(encoding="utf-8")
    assert all(event["text"] in page for event in STORED["events"])
    rows = csv.DictReader((tmp_path / "export" / "flows.csv").read_text(encoding="utf-8").splitlines())
    measured = {flow["name"]: flow["measured_mbps"] for flow in STORED["flows"]}
    assert {row["flow"]: float(row["measured_mbps"]) for row in rows} == pytest.approx(measured)


def test_it_still_says_that_it_had_meters_alone(tmp_path):
    assert "enforce" not in STORED["settings"]
    assert [Result.load(FORMAT_1).settings[key] for key in ("enforce", "tcp")] == ["meter", "paced"]
    shutil.copy(FORMAT_1 / "result.json", tmp_path)
    page = write_report(tmp_path).read_text(encoding="utf-8")
    assert "--enforce meter" in page and "--tcp paced" in page and "--overdrive 1.5" in page


@pytest.mark.parametrize(
    ("commit", "label", "upgraded_settings", "options"),
    [
        ("cb497b4", "maxmin", {"tcp": "free", "enforce": "meter", "overdrive": 1.5}, ["--tcp free", "--enforce meter"]),
        ("5704493", "maxmin+lend", {"overdrive": None}, ["--policy maxmin+lend"]),
    ],
)
def test_a_comparison_that_a_release_wrote_opens_whole(tmp_path, commit, label, upgraded_settings, options):
    folder = shutil.copytree(Path(__file__).with_name(f"comparison-{commit}"), tmp_path / "comparison")
    [path] = folder.glob("*/result.json")
    stored = json.loads(path.read_text(encoding="utf-8"))
    stored["settings"] |= upgraded_settings
    comparison = Comparison.load(folder)
    [run] = comparison.runs
    assert (run.label, comparison.sound, comparison.warnings) == (label, True, ())
    assert without_new_keys(stored, json.loads(run.result.to_json())) == stored

    command = repeat_command(comparison)
    assert all(option in command for option in (*options, "--clock real")) and "meter-only" not in command
    total = sum(flow["measured_mbps"] for flow in stored["flows"])
    assert f"{total:.3f}" in write_report(folder).read_text(encoding="utf-8")
