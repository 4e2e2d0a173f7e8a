import csv
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import pytest
from click.testing import CliRunner
from support import EXAMPLES
from sweep_support import POLICY

from fairmeter import Result
from fairmeter.cli import main
from fairmeter.cli._sweep import _values
from fairmeter.topos import load_scenario


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("moody.py").write_text(POLICY)


def sweep(*arguments):
    return CliRunner().invoke(main, ["sweep", "--no-traffic", "--out", "out", *map(str, arguments)])


def rows(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def stored():
    """Each result with its inode, which changes if it is written again."""
    return {(path, path.stat().st_ino) for path in Path("out").glob("cells/*/result.json")}


def test_the_mean_is_that_of_each_seed_allocated_alone():
    done = sweep("ba,7", "--seeds", 4, "--repeats", 3)
    assert done.exit_code == 0
    totals = [load_scenario(f"ba,7,seed={seed}").allocate().rates.sum() for seed in range(4)]
    total = rows("summary.csv")[0]
    assert (total["figure"], total["n"], total["basis"]) == ("total_mbps", "4", "allocated")
    assert float(total["mean"]) == pytest.approx(fmean(totals))
    assert f"{fmean(totals):.3f} ± " in done.stdout
    assert "--repeats has no effect" in done.stderr


def test_seeds_that_change_nothing_give_no_interval():
    done = sweep("ring,4", "--policy", "maxmin", "--policy", "maxmin-adaptive", "--seeds", 3)
    assert "no seed changes ring,4 under maxmin," in done.stderr
    assert {row["low"] for row in rows("summary.csv")} == {""}


def test_resuming_runs_only_what_is_new_changed_damaged_or_invalid():
    Path("net.yaml").write_text("topology: {source: 'ba,6'}")
    sweep("net.yaml", "--seeds", 3)
    first = stored()
    assert "3 are done already" in sweep("net.yaml", "--seeds", 4).stderr
    assert first < stored() and len(stored()) == 4

    (damaged, _), (invalid, _), *kept = stored()
    damaged.write_text("{")
    invalid.write_text(Result.load(invalid).model_copy(update={"valid": False}).to_json())
    done = sweep("net.yaml", "--seeds", 4)
    assert "2 are done already; 1 that were not valid will run again" in done.stderr
    assert done.exit_code == 0 and set(kept) < stored()
    assert Result.load(damaged).valid and Result.load(invalid).valid

    assert "done already" not in sweep("net.yaml", "--seeds", 4, "--force").stderr
    Path("net.yaml").write_text("topology: {source: 'ba,6,capacity=1'}")
    assert "done already" not in sweep("net.yaml", "--seeds", 4).stderr
    assert float(rows("summary.csv")[0]["mean"]) < 30


def test_editing_a_policy_file_runs_its_cells_again():
    arguments = "ring,3", "--policy", "moody.py", "--policy", "maxmin"
    assert sweep(*arguments).exit_code == 0
    Path("moody.py").write_text(POLICY.replace('"calm"', '"broken"'))
    assert "1 are done already" in sweep(*arguments).stderr
    assert [row["status"] for row in rows("cells.csv")] == ["failed", "valid"]


def test_a_failed_cell_is_reported_and_the_others_are_kept():
    done = sweep("ring,3", "--policy", "moody.py:Moody", "-o", "moody.py:Moody.mood=broken,calm")
    assert done.exit_code == 1
    assert "FAILED: policy moody.py:Moody failed: ZeroDivisionError: by request" in done.stdout
    result = Result.load(Path("out/cells", rows("cells.csv")[1]["cell"]))
    assert (result.policy, result.scenario["options"]) == ("moody.py:Moody", {"moody.py:Moody": {"mood": "calm"}})


def test_an_interrupted_sweep_shows_what_it_has_and_how_to_resume():
    done = sweep("ring,3", "--policy", "moody.py", "-o", "moody.py.mood=calm,interrupted,other")
    assert done.exit_code == 130
    assert "leave out 2 of 3 cells" in done.stdout and "repeat the command with --out out" in done.stderr
    assert [row["status"] for row in rows("cells.csv")] == ["valid", "pending", "pending"]


def test_option_values_are_split_at_commas_outside_json():
    given = ["a.b=1,2.5", "a.b=x, true", 'f.py.c={"k": [1, 2]},null']
    assert _values(given) == {"a": {"b": [1, 2.5, "x", True]}, "f.py": {"c": [{"k": [1, 2]}, None]}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "paths=2"], "expected POLICY.KEY=VALUE"),
        (["--scheduler", ""], "expected an address"),
        (["--scheduler", "127.0.0.1"], "expected an address"),
        (["missing.yaml"], "no such file"),
    ],
)
def test_bad_input_runs_nothing(arguments, message):
    done = sweep("ring,3", *arguments)
    assert done.exit_code == 2 and message in done.stderr
    assert not stored()


def test_a_summary_that_is_not_a_sweeps_is_kept():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    assert sweep("ring,3").exit_code == 2
    assert Path("out/summary.csv").read_text() == "mine"


def test_allocations_alone_need_neither_the_lab_nor_dask():
    arguments = ["sweep", str(EXAMPLES / "random-backbones.yaml"), "--no-traffic", "--seeds", "2"]
    script = (
        f"import sys; from fairmeter.cli import main; main({arguments}, standalone_mode=False); print(*sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not set(output.splitlines()[-1].split()) & {"mininet", "os_ken", "ryu", "distributed"}
