"""The command itself, on two tiny papers. Each real paper's experiments have tests of their own."""

import csv
import json
import re
import sys

import pytest
from click.testing import CliRunner

from fairmeter.cli import main
from fairmeter.reproduce import _study

PAPER = """
import random

from fairmeter.reproduce._verdicts import at_most, exact

def reproduce(study):
    study.progress("drawing")
    rng = random.Random(study.seed)
    points = [(x, rng.random()) for x in range(9 if study.full else 3)]
    study.table("points", ["x", "y"], points)
    study.figure("points").subplots().plot(*zip(*points))
    study.claim("range", "below 1", exact(max(y for _, y in points) < 1, "yes, all"))
    study.claim("count", "9", exact(len(points) == 9, str(len(points))))
"""
SEEDED = """
    judgement = at_most(5, list(study.seeds), "the seed").by_our_threshold("five")
    study.claim("luck", "a low seed", judgement)
"""


@pytest.fixture(autouse=True)
def tiny_papers(tmp_path_factory, tmp_path, monkeypatch):
    folder = tmp_path_factory.mktemp("papers")
    names = "first_paper", "second"
    for name in names:
        (folder / f"{name}.py").write_text(PAPER)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(_study, "PAPERS", {name.replace("_", "-"): name for name in names})
    monkeypatch.chdir(tmp_path)
    yield folder
    for name in names:
        sys.modules.pop(name, None)


def reproduce(*args):
    return CliRunner().invoke(main, ["reproduce", *args])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_claim_that_disagrees_is_shown_and_saved(tmp_path):
    result = reproduce("first-paper")
    assert result.exit_code == 0 and "first-paper: drawing" in result.stderr
    assert (
        re.search("count .* disagrees", result.stdout) and "1 of 2 claims agree; seed 0, reduced size" in result.stdout
    )
    (folder,) = (tmp_path / "results").iterdir()
    files = contents(folder)
    assert [row[:4] for row in csv.reader(files["claims.csv"].decode().splitlines())] == [
        ["subject", "paper", "verdict", "finding"],
        ["range", "below 1", "agrees", "yes, all"],
        ["count", "9", "disagrees", "3"],
    ]
    assert files["points.png"].startswith(b"\x89PNG") and files["points.pdf"].startswith(b"%PDF")
    assert {*json.loads(files["study.json"])["files"], "study.json"} == set(files)


def test_a_claim_that_holds_by_luck_is_not_decided(tmp_path, tiny_papers):
    (tiny_papers / "second.py").write_text(PAPER + SEEDED)
    result = reproduce("second", "--seed", "4", "--seeds", "3", "--out", "out")
    assert "(our threshold)" in result.stdout and "disagrees: 1; cannot be decided: 1" in result.stdout
    *_, row = csv.DictReader((tmp_path / "out/claims.csv").read_text().splitlines())
    assert row == {
        "subject": "luck",
        "paper": "a low seed",
        "verdict": "cannot be decided",
        "finding": "the seed: 4 to 6, median 5; holds on 2 of 3 seeds",
        "seeds": "3",
        "seeds_agreeing": "2",
        "least": "4.0",
        "median": "5.0",
        "most": "6.0",
        "threshold": "ours",
        "note": "The threshold is ours: five.",
    }
    assert json.loads((tmp_path / "out/study.json").read_text())["seeds"] == [4, 5, 6]


def test_all_gives_each_paper_a_folder_and_one_seed_gives_the_same_bytes(tmp_path):
    result = reproduce("all", "--full", "--seed", "7", "--out", "out")
    assert result.stdout.count("2 of 2 claims agree; seed 7, the paper's size") == 2
    first, second = contents(tmp_path / "out/first-paper"), contents(tmp_path / "out/second")
    record = json.loads(first.pop("study.json"))
    assert (record["paper"], record["full"], record["seed"]) == ("first-paper", True, 7)
    assert first.items() < second.items()


def test_results_are_replaced_only_by_force(tmp_path):
    reproduce("second", "--out", "out")
    before = contents(tmp_path / "out")
    refused = reproduce("second", "--out", "out", "--seed", "1")
    assert refused.exit_code == 2 and "--force" in refused.stderr and "drawing" not in refused.stderr
    assert contents(tmp_path / "out") == before
    assert reproduce("second", "--out", "out", "--seed", "1", "--force").exit_code == 0
    assert contents(tmp_path / "out")["points.csv"] != before["points.csv"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["secnd"], "did you mean second?"),
        (["second", "--seed", "-1"], "--seed"),
        (["second", "--seeds", "0"], "--seeds"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, args, message):
    result = reproduce(*args)
    assert result.exit_code == 2 and message in result.stderr
    assert not any(tmp_path.iterdir())
