"""A switch's refusal is reported against the flow that caused it."""

import pytest
from support import one_link

from fairmeter import RunError
from fairmeter.lab import Experiment

pytestmark = pytest.mark.lab


def test_a_refused_meter_names_its_flow(monkeypatch, tmp_path):
    """The controller is made to use meter ids beyond those that the switch has."""
    (tmp_path / "sitecustomize.py").write_text(
        "import fairmeter.controller._compile as compile\ncompile.METER_IDS = range(0xFFFF0001, 0xFFFF0010)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(RunError, match=r"flow f1: switch a did not add a meter: OFPMMFC_INVALID_METER"):
        Experiment(one_link({})).__enter__()
