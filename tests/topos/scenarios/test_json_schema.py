import json
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft7Validator

from fairmeter import InputError
from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

ROOT = Path(__file__).parents[3]
PUBLISHED = json.loads((ROOT / "docs/scenario.schema.json").read_text())
VALIDATOR = Draft7Validator(PUBLISHED)
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.yaml")) if "topology" in yaml.safe_load(path.read_text())]


def test_the_published_schema_is_current():
    printed = json.loads(CliRunner().invoke(main, ["schema"]).output)
    assert printed == PUBLISHED, "run: fairmeter schema > docs/scenario.schema.json"
    Draft7Validator.check_schema(PUBLISHED)


def test_every_key_is_described():
    for part in [PUBLISHED, *PUBLISHED["definitions"].values()]:
        assert [key for key, value in part.get("properties", {}).items() if "description" not in value] == []


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_are_valid_as_written_and_as_recorded(path):
    VALIDATOR.validate(yaml.safe_load(path.read_text()))
    VALIDATOR.validate(load_scenario(path).to_dict())


def document(link=None, flow=None, event=None):
    return {
        "$schema": "scenario.schema.json",
        "topology": {"links": [{"from": "a", "to": 7, **(link or {})}]},
        "flows": [{"name": "x", "src": "a", "dst": 7, **(flow or {})}],
        "events": [{"at": "2s", **event}] if event else [],
    }


@pytest.mark.parametrize(
    "given",
    [
        *(document(link={"capacity": rate}) for rate in (10, 2.5, "10", "10M", "10Mbps", "10 Mbit/s", "1e7 bit/s")),
        document(link={"delay": "2ms", "directed": True}, flow={"demand": 0, "weight": "1,5"}),
        document(event={"link_down": ["a", 7]}),
        document(event={"link": ["a", 7], "capacity": "5M"}),
        document(event={"capacity": ["a", 7, "5M"]}),
        document(event={"capacity": {"from": "a", "to": 7, "capacity": 5}}),
        document(event={"capacity": {"link": ["a", 7], "capacity": 5}}),
        document(event={"demand": {"x": None}}),
        document(event={"demand": ["x", "500k"]}),
        document(event={"demand": {"flow": "x", "demand": 1}}),
    ],
)
def test_the_schema_and_the_loader_both_accept(given):
    VALIDATOR.validate(given)
    assert scenario_from_dict(given).flows


@pytest.mark.parametrize(
    "given",
    [
        {},
        *(document(link={"capacity": rate}) for rate in (0, -1, "fast", "10 MB/s", "2ms", True)),
        document(link={"capcity": 1}),
        document(link={"delay": "10M"}),
        document(flow={"protocol": "ip"}),
        document(event={"link_down": ["a"]}),
        document(event={"capacity": ["a", 7]}),
    ],
)
def test_the_schema_and_the_loader_both_refuse(given):
    assert not VALIDATOR.is_valid(given)
    with pytest.raises(InputError):
        scenario_from_dict(given)
