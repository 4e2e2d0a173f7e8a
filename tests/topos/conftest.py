from itertools import pairwise
from pathlib import Path

import pytest

from fairmeter.topos import load_scenario, scenario_from_dict


@pytest.fixture
def links(tmp_path, monkeypatch):
    """Loads a text as a topology. The name may have choices after it."""
    monkeypatch.chdir(tmp_path)

    def load(text, name="x.csv"):
        if text is not None:
            Path(name.partition(",")[0]).write_bytes(text.encode() if isinstance(text, str) else text)
        return load_scenario(name)

    return load


@pytest.fixture
def flows(tmp_path, monkeypatch):
    """Loads a text as the flows on a line of `nodes`. Returns their demands by their ends, and the warnings."""
    monkeypatch.chdir(tmp_path)

    def load(text, name="x.csv", nodes="abc"):
        if text is not None:
            Path(name.partition(",")[0]).write_bytes(text.encode() if isinstance(text, str) else text)
        line = [{"from": a, "to": b, "capacity": 9} for a, b in pairwise(nodes)]
        scenario = scenario_from_dict({"topology": {"links": line}, "flows": name})
        return {flow.src + flow.dst: flow.demand for flow in scenario.flows}, "\n".join(scenario.warnings)

    return load
