"""A third party's policy, in a file or installed, goes wherever one of ours does."""

import json
import os
import re
import shutil

import pytest
from click.testing import CliRunner
from support import EXAMPLES, command

from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

SCENARIO = "own/scenario.yaml"
SPLIT = "own/equal_split.py"
HEAD = "from fairmeter import *\nclass P(Allocator):\n"


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(EXAMPLES / "allocator", tmp_path / "own")


@pytest.fixture
def installed(own):
    """An environment in which the example package is installed, as pip would leave it."""
    info = own / "example_allocators-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: example-allocators\nVersion: 1.0\n")
    entries = re.findall(r'(?m)^([\w-]+) = "(\w+:\w+)"', (own / "pyproject.toml").read_text())
    (info / "entry_points.txt").write_text("\n".join(["[fairmeter.allocators]", *map(" = ".join, entries)]))
    return {**os.environ, "PYTHONPATH": str(own)}


def fairmeter(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def rates(*arguments):
    result = fairmeter("allocate", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return [flow["rate_mbps"] for flow in json.loads(result.stdout)["flows"]]


def append(path, text):
    path.write_text(path.read_text() + text)


def test_a_scenario_names_files_from_its_own_folder(own):
    append(own / "scenario.yaml", "events: [{at: 2, policy: slow_start.py}]\n")
    scenario = load_scenario(SCENARIO)
    assert scenario.allocate().rates.tolist() == [1, 3]
    assert scenario.at(2).allocate().rates.tolist() == [1, 7]
    assert scenario_from_dict(scenario.to_dict()) == scenario and not scenario.warnings


def test_options_follow_a_file_however_it_is_spelt(own):
    for name in (f"./{SPLIT}", f"{SPLIT}:EqualSplit", str(own / "../own/equal_split.py")):
        assert rates(SCENARIO, "--policy", name) == [1, 3]
        assert rates(SCENARIO, "--policy", name, "-o", "reserve=0.5") == [1, 2]


def test_one_of_several_classes_keeps_its_own_options(own):
    append(own / "equal_split.py", "class Other(EqualSplit): pass\n")
    assert "EqualSplit, Other" in fairmeter("allocate", SCENARIO).stderr
    (own / "scenario.yaml").write_text((own / "scenario.yaml").read_text().replace(".py", ".py:Other"))
    assert (rates(SCENARIO), rates(SCENARIO, "--policy", f"{SPLIT}:EqualSplit")) == ([1, 3], [1, 4])


def test_a_bad_option_is_reported_at_its_line(own):
    append(own / "scenario.yaml", "  slow_start.py:\n    first: -1\n")
    assert "scenario.yaml:12: options.slow_start.py.first: must be greater" in fairmeter("allocate", SCENARIO).stderr


@pytest.mark.parametrize(
    ("source", "status", "message"),
    [
        (None, 2, "p.py: no such file"),
        ("x = 1\ndef (", 2, "p.py:2: SyntaxError"),
        ("import sys\nsys.exit(0)", 2, "p.py:2: SystemExit"),
        ("", 2, "must define a subclass"),
        (f"{HEAD}  pass", 2, "P must define allocate"),
        (f"{HEAD}  n: int\n  def allocate(self, p): pass", 2, "p.py.n: it has no default"),
        (f"{HEAD}  def allocate(self, p): return 1 / 0", 1, "p.py:3)"),
        (f"{HEAD}  def allocate(self, p): return Allocation(p.routing, [1, 8])", 1, "more than its capacity"),
    ],
)
def test_a_broken_file_gets_a_message(tmp_path, source, status, message):
    if source is not None:
        (tmp_path / "p.py").write_text(source)
    for arguments in (["allocate", SCENARIO, "--policy"], ["policies", "--check"]):
        result = fairmeter(*arguments, "p.py")
        assert result.exit_code == status and (message in result.output or "--check" in arguments)


def test_policies_describes_and_checks_a_file(own):
    assert "reserve=0.0  (number, at least 0 and below 1)" in fairmeter("policies", SPLIT).stdout
    assert "ok    hosts" in fairmeter("policies", "--check", SPLIT, "-o", "reserve=0.1").stdout
    (own / "greedy.py").write_text((own / "equal_split.py").read_text().replace("(1 - self.reserve)", "2"))
    result = fairmeter("policies", "--check", "own/greedy.py", "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["passed"], report["faults"]["no flows"]) == (1, False, None)
    assert "more than its capacity" in report["faults"]["shared links"]
    assert fairmeter("policies", "--check").exit_code == 2


def test_compare_keeps_its_results_in_its_folder(own, tmp_path):
    names = [f"../{tmp_path.name}/{SPLIT}", f"{own}/slow_start.py:SlowStart"]
    chosen = ["--policy", names[0], "--policy", names[1], "-o", f"{names[0]}.reserve=0.5"]
    assert fairmeter("compare", SCENARIO, *chosen, "--no-traffic", "--out", "out").exit_code == 0
    results = [json.loads(path.read_text()) for path in tmp_path.glob("out/*/result.json")]
    assert {each["policy"]: each["flows"][1]["allocated_mbps"] for each in results} == {names[0]: 2, names[1]: 7}
    for name in ("equal_split.py", "slow_start.py"):  # a report must not need, or run, the code
        (own / name).unlink()
    assert fairmeter("report", "out").exit_code == 0


def test_an_installed_policy(installed):
    assert "Each link is split equally" in command("policies", env=installed).stdout
    assert command("policies", "--check", "equal-split", env=installed).returncode == 0
    output = command("allocate", SCENARIO, "--policy", "equal-split", "-o", "reserve=0.5", "--json", env=installed)
    assert [flow["rate_mbps"] for flow in json.loads(output.stdout)["flows"]] == [1, 2]


@pytest.mark.lab
def test_a_live_run_from_a_file_to_an_installed_policy(own, installed):
    append(own / "scenario.yaml", "  equal-split: {reserve: 0.5}\nevents: [{at: 4, policy: equal-split}]\n")
    arguments = ["--policy", "own/slow_start.py", "--live", "--duration", 7, "--resolution", 0.5, "--json"]
    done = command("run", SCENARIO, *arguments, env=installed)
    assert done.returncode == 0, done.stderr + done.stdout
    series = json.loads(done.stdout)["flows"][1]["series"]

    def mean(start, end):
        within = [rate for at, rate in series if start < at <= end]
        return sum(within) / len(within)

    assert mean(0, 0.6) < 4
    assert mean(2.4, 3.9) == pytest.approx(8 * 0.99 - 1, rel=0.05)
    assert mean(5, 6.9) == pytest.approx(2 * 0.99, rel=0.05)
