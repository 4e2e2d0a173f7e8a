"""The manual's way from a series of matrices and a policy file to a figure and a table, computed and measured."""

import csv
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import EXAMPLES, ROOT

from fairmeter.cli import main

MANUAL = (ROOT / "docs/sweeps.md").read_text("utf-8")
OWN_POLICY = "examples/allocator/equal_split.py"
FIGURES = {"total_mbps", "worst_mbps", "jain", "busiest_load", "satisfied", "demand_utilization", "rerouted"}


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(EXAMPLES)


def commands():
    [block] = re.findall(r"(?s)```sh\n(.*?)```", MANUAL)
    return block.replace("\\\n", " ").splitlines()


def run(command):
    done = CliRunner().invoke(main, shlex.split(command)[1:])
    assert done.exit_code == 0, done.output


def means(basis):
    rows = list(csv.DictReader(Path("results/day/summary.csv").read_text().splitlines()))
    assert {row["basis"] for row in rows} == {basis}
    return {(row["topology.capacity"], row["policy"], row["figure"]): float(row["mean"]) for row in rows if row["mean"]}


@pytest.mark.slow
def test_two_commands_make_the_figure_and_the_table():
    sweep, report = commands()
    run(sweep)
    run(report)
    figure, table = map(Path, re.findall(r"\\(?:includegraphics|input)\{(.*?)\}", MANUAL))
    assert figure.read_bytes().startswith(b"%PDF")
    # Of the 192 Mbit that the day demands, one path for each flow delivers 135 over links of 3 Mbit/s.
    assert means("allocated")["3", OWN_POLICY, "satisfied"] == pytest.approx(135 / 192)
    assert r"3 & Ours & 1 & 70.3\% &" in table.read_text()


@pytest.mark.slow
@pytest.mark.lab
@pytest.mark.needs_guest
def test_measured_and_computed_agree():
    sweep, _ = commands()
    one_cell = sweep.replace("3,6,9", "3").replace("--policy maxmin-multipath", "")  # whose links are the fullest
    run(one_cell)
    computed = means("allocated")
    run(one_cell.replace("--no-traffic", "--clock virtual"))
    measured = means("measured")
    assert {figure for *_, figure in computed} >= FIGURES
    assert {key: measured[key] for key in computed} == pytest.approx(computed, rel=0.02)
