import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from fairmeter.cli import main

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "three-users.yaml")
PROMISES = Path(EXAMPLE).with_name("promises.yaml")


def polytope(*args):
    return CliRunner().invoke(main, ["polytope", *map(str, args)])


def test_the_table():
    lines = polytope(EXAMPLE).stdout.splitlines()
    assert lines[1:3] == ["f1 + f2 ≤ 12", "f1 + f2 + f3 ≤ 24"]
    assert lines[-1].split() == ["f3", "6.000", "12.000"]


def test_json_of_chosen_flows():
    document = json.loads(polytope(EXAMPLE, "--flow", "f2", "--flow", "f1", "--json").stdout)
    assert document["flows"] == ["f2", "f1"]
    assert document["inequalities"] == [{"coefficients": [1, 1], "bound_mbps": 12}]
    assert document["water_filling_mbps"] == [[0, 0], [6, 6]]


@pytest.mark.parametrize("chosen", [[], ["--flow", "f1", "--flow", "f3"]])
def test_a_picture_is_drawn_and_not_overwritten(tmp_path, chosen):
    picture = tmp_path / "shape.png"
    assert polytope(EXAMPLE, *chosen, "--out", picture).exit_code == 0
    assert np.mean(imread(picture)[..., :3].min(axis=2) < 0.93) > 0.1
    assert "already exists" in polytope(EXAMPLE, *chosen, "--out", picture).stderr


@pytest.mark.parametrize(
    ("args", "fault"),
    [
        (["sndlib/abilene"], "132 flows are too many"),
        ([EXAMPLE, "--flow", "f9"], "no flow is called 'f9'"),
        ([EXAMPLE, "--flow", "f1", "--out", "a.png"], "two or three flows, not 1"),
        ([EXAMPLE, "--out", "a.txt"], "must end in one of"),
        ([PROMISES], "flow alarm: a polytope's water-filling cannot honour `priority`"),
        ([PROMISES, "--flow", "call"], "cannot honour `minimum`"),
        ([PROMISES, "--flow", "red1"], "cannot honour `group`"),
    ],
)
def test_refusals(args, fault, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = polytope(*args)
    assert (result.exit_code, result.stdout) == (2, "") and fault in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_paper_is_reproduced(tmp_path):
    """Among its claims are Figure 1's three fixed routings."""
    arguments = ["reproduce", "maxmin-multipath", "--seeds", "1", "--out", str(tmp_path)]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    claims = list(csv.DictReader((tmp_path / "claims.csv").read_text(encoding="utf-8").splitlines()))
    assert [claim["finding"] for claim in claims[:3]] == ["0.5, 0.5, 1", "0.33333, 0.33333, 0.33333", "0.4, 0.4, 0.4"]
    assert {claim["verdict"] for claim in claims[:3]} == {"agrees"}
    assert all(claim["seeds_agreeing"] == claim["seeds"] for claim in claims)
    assert (
        all(claim["verdict"] == "agrees" for claim in claims if not claim["seeds"])
        and (tmp_path / "polytope.png").exists()
    )
