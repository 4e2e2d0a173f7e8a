"""A real run of examples/link-failure.yaml, stored in format 1. Never regenerate it: old results must stay readable."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from fairmeter import Result
from fairmeter.report import write_report
from fairmeter.topos import scenario_from_dict

FORMAT_1 = Path(__file__).with_name("result-1")
STORED = json.loads((FORMAT_1 / "result.json").read_text(encoding="utf-8"))


def as_much_as(stored, loaded):
    """`loaded` without the keys that have been added since."""
    if isinstance(stored, dict):
        return {key: as_much_as(value, loaded[key]) for key, value in stored.items()}
    if isinstance(stored, list):
        return [as_much_as(*pair) for pair in zip(stored, loaded, strict=True)]
    return loaded


def test_it_loads_with_nothing_lost():
    result = Result.load(FORMAT_1)
    assert [event.kind for event in result.events] == ["link_down", "link_up"]
    assert as_much_as(STORED, json.loads(result.to_json())) == STORED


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
    assert "--enforce meter" in page and "--tcp paced" in page
