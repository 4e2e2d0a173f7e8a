"""`fairmeter compare` and `report` as a user meets them."""

import html
import json
import re
import shlex
import subprocess
import sys
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from fake_machine import use_machine
from pytest import approx
from sample_results import as_if_run, store, three_flows
from support import EXAMPLES, command

from fairmeter import AllocationError, PrerequisiteError, Result, RunError
from fairmeter._planned import planned_result
from fairmeter._result import stem_of, title_of
from fairmeter._summary import summarize
from fairmeter.cli import _compare, main
from fairmeter.lab import Experiment
from fairmeter.lab._machine._calibration import Machine
from fairmeter.topos import load_scenario

SCENARIO = EXAMPLES / "five-to-one.yaml"
TWO = "--policy", "gma", "--policy", "maxmin"


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def repeat_command(folder):
    found = re.search(r'<pre id="command">(.*)</pre>', (folder / "report.html").read_text(encoding="utf-8"))
    return shlex.split(html.unescape(found[1]))[1:]


def test_the_demo_differs_by_policy_and_without_traffic_needs_no_lab(tmp_path):
    arguments = "compare", EXAMPLES / "abilene-eastbound.yaml", "--no-traffic", "--out", tmp_path
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fairmeter.cli", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert done.stdout.splitlines()[-1] == f"report: {tmp_path}/report.html"
    totals = [summarize(Result.load(tmp_path / policy)).total_mbps for policy in _compare.DEFAULT_POLICIES]
    assert len({round(total, 1) for total in totals[:-1]}) == 5
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert imported & {"matplotlib", "mininet", "os_ken", "ryu"} == {"matplotlib"}


def test_default_policies_that_would_refuse_a_field_are_left_out(tmp_path):
    done = invoke("compare", EXAMPLES / "promises.yaml", "--no-traffic", "--out", tmp_path)
    assert done.exit_code == 0 and "tokens is left out, since it cannot honour `group`" in done.output
    assert sorted(path.parent.name for path in tmp_path.glob("*/result.json")) == ["maxmin", "maxmin-multipath"]


def test_the_page_can_be_rebuilt_and_its_command_repeats_it(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    arguments = "compare", SCENARIO, "--policy", "gma", "-o", "gma.paths=2", "--no-traffic", "--out", first
    assert invoke(*arguments).exit_code == 0
    assert Result.load(first / "gma").scenario["options"] == {"gma": {"paths": 2}}
    again = invoke(*arguments)
    assert again.exit_code == 2 and "--force" in again.output
    page = (first / "report.html").read_bytes()
    (first / "report.html").unlink()
    assert invoke("report", first).exit_code == 0
    assert (first / "report.html").read_bytes() == page
    assert invoke(*repeat_command(first), "--out", second).exit_code == 0
    assert Result.load(second / "gma").scenario == Result.load(first / "gma").scenario


def test_a_failing_policy_loses_no_other_and_keeps_no_old_result(tmp_path, monkeypatch):
    def plan(scenario, _duration):
        if scenario.policy == "gma":
            raise AllocationError("[bold]it broke")
        return planned_result(scenario)

    store(tmp_path, as_if_run(three_flows(), "gma"), as_if_run(three_flows(), "tokens"))
    monkeypatch.setattr(_compare, "planned_result", plan)
    done = invoke("compare", SCENARIO, *TWO, "--no-traffic", "--out", tmp_path, "--force")
    assert done.exit_code == 1
    assert "gma FAILED: [bold]it broke" in done.output and "tokens/ is left out" in done.output
    assert Result.load(tmp_path / "maxmin").valid and not (tmp_path / "gma/result.json").exists()
    assert "it broke" in (tmp_path / "report.html").read_text(encoding="utf-8")


def fake_experiment(scale=1, source="iperf3"):
    return SimpleNamespace(scale=scale, source=source, clock="real", kernel_choice="", save_captures=str)


@pytest.mark.parametrize(("trouble", "status", "kept"), [(RunError("no switch"), 1, 2), (KeyboardInterrupt, 130, 1)])
def test_trouble_in_the_second_run_keeps_the_first(tmp_path, monkeypatch, trouble, status, kept):
    def run(scenario, *_):
        if scenario.policy == "maxmin":
            raise trouble
        return planned_result(scenario)

    monkeypatch.setattr(_compare, "Experiment", lambda *_, **__: fake_experiment())
    monkeypatch.setattr(_compare, "run_with_progress", run)
    assert invoke("compare", SCENARIO, *TWO, "--policy", "none", "--out", tmp_path).exit_code == status
    assert len(list(tmp_path.glob("*/result.json"))) == kept
    assert "maxmin: FAILED" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_all_policies_run_at_the_smallest_scale_that_any_needs(tmp_path, monkeypatch):
    def experiment(scenario, settings, **_):
        scale = settings.scale or {"gma": 1, "maxmin": 0.25}[scenario.policy]
        return fake_experiment(scale=scale)

    def run(scenario, experiment, label):
        return planned_result(scenario).model_copy(update={"scale": experiment.scale})

    monkeypatch.setattr(_compare, "Experiment", experiment)
    monkeypatch.setattr(_compare, "run_with_progress", run)
    assert "scaled by 0.25." in invoke("compare", SCENARIO, *TWO, "--out", tmp_path).output
    assert Result.load(tmp_path / "gma").scale == 0.25


def test_all_policies_are_measured_with_one_source(tmp_path, monkeypatch):
    def experiment(scenario, settings, **_):
        own_choice = {"gma": "iperf3", "maxmin": "builtin"}[scenario.policy]
        source = own_choice if settings.source == "auto" else settings.source
        return fake_experiment(source=source)

    sources = []

    def run(scenario, experiment, label):
        sources.append(experiment.source)
        return planned_result(scenario)

    monkeypatch.setattr(_compare, "Experiment", experiment)
    monkeypatch.setattr(_compare, "run_with_progress", run)
    assert invoke("compare", SCENARIO, *TWO, "--out", tmp_path).exit_code == 0
    assert sources == ["builtin", "builtin"]


def test_all_policies_take_virtual_time_if_one_needs_it(tmp_path, monkeypatch):
    path = tmp_path / "greedy.yaml"  # a second path makes more packets
    flow = "{src: a, dst: b, demand: 1, offer: 1}, {src: a, dst: c, protocol: tcp}"
    links = "{from: a, to: b, capacity: 5}, {from: a, to: c, capacity: 5}, {from: b, to: c, capacity: 5}"
    path.write_text(f"topology: {{links: [{links}]}}\nflows: [{flow}]")
    use_machine(monkeypatch, Machine(4500))
    plans = {}

    def run_side_by_side(scenario, experiments):
        plans.update({label: (run.clock, run.scale) for label, run in experiments.items()})
        yield from ((label, planned_result(scenario)) for label in experiments)

    monkeypatch.setattr(_compare, "run_side_by_side", run_side_by_side)
    assert Experiment(load_scenario(path)).clock == "real"
    done = invoke("compare", path, "--policy", "maxmin", "--policy", "maxmin-multipath", "--out", tmp_path / "out")
    assert plans == {"maxmin": ("virtual", 1), "maxmin-multipath": ("virtual", 1)}, done.output


def test_a_machine_that_cannot_run_is_told_of_no_traffic(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PrerequisiteError("needs root")

    monkeypatch.setattr(_compare, "Experiment", refuse)
    done = invoke("compare", SCENARIO, "--out", tmp_path)
    assert done.exit_code == 2 and "--no-traffic" in done.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["compare", SCENARIO, "--policy", "maxmim"], "did you mean maxmin?"),
        (["compare", SCENARIO, "-o", "paths=2"], "POLICY.KEY=VALUE"),
        (["compare", SCENARIO, *TWO, "-o", "tokens.method=newton"], "tokens is not being compared"),
        (["compare", SCENARIO, *TWO, "-o", "gma.paths=0"], "options.gma.paths"),
        (["compare", SCENARIO, "--export", "png,gif"], "cannot export as 'gif'"),
        (["report", "."], "no result.json"),
        (["report", "missing"], "no such folder"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    done = invoke(*arguments)
    assert done.exit_code == 2 and words in done.output
    assert not list(tmp_path.iterdir())


@pytest.mark.lab
def test_a_comparison_with_traffic(tmp_path):
    folder = tmp_path / "both"
    done = command("compare", SCENARIO, *TWO, "--duration", 3, "--out", folder, "--export", "csv")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "measured at the receivers" in done.stdout and "not comparable" not in done.stderr
    assert summarize(Result.load(folder / "maxmin")).total_mbps == approx(9.9, rel=0.01)
    assert json.loads((folder / "comparison.json").read_text()) == {
        "format": 1,
        "policies": {"gma": None, "maxmin": None},
    }
    assert "gma,True,f1" in (folder / "export/series.csv").read_text()
    assert invoke(*repeat_command(folder), "--no-traffic", "--out", tmp_path / "again").exit_code == 0
    assert invoke("report", folder / "maxmin").exit_code == 0
    assert repeat_command(folder / "maxmin")[:4] == ["run", str(SCENARIO), "--policy", "maxmin"]


@pytest.mark.lab
def test_one_policy_with_a_queue_and_without(tmp_path):
    policies = "--policy", "maxmin", "--policy", "maxmin+meter"
    command("compare", EXAMPLES / "tcp-weights.yaml", *policies, "--duration", 2, "--out", tmp_path)
    results = [Result.load(tmp_path / name) for name in ("maxmin", "maxmin_meter")]
    assert [(each.policy, each.settings["enforce"]) for each in results] == [("maxmin", "queue"), ("maxmin", "meter")]
    assert " ".join(policies) in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("source", "stem", "title"),
    [
        ("data/net.csv,unit=Gbit/s", "net,unit=Gbit/s", "net.csv,unit=Gbit/s"),
        ("data/day.txt, line=2,unit=0.1kbit/s", "day, line=2,unit=0.1kbit/s", "day.txt, line=2,unit=0.1kbit/s"),
        ("ring,6,capacity=2.5", "ring,6,capacity=2.5", "ring,6,capacity=2.5"),
        ("mine,3,1.5", "mine,3,1.5", "mine,3,1.5"),
        ("sndlib/abilene", "abilene", "abilene"),
        ("a,seed=1/net.v2.yaml", "net.v2", "net.v2.yaml"),
    ],
)
def test_a_short_name_is_that_of_the_file_whatever_follows_it(source, stem, title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a,seed=1").mkdir()
    (tmp_path / "a,seed=1/net.v2.yaml").touch()
    assert (stem_of(source), title_of(source)) == (stem, title)


@pytest.mark.parametrize("name", ["compare", "sweep"])
def test_the_results_folder_is_named_after_a_file_that_has_choices(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.csv").write_text("from,to,capacity\na,b,1\n")
    assert invoke(name, "net.csv,unit=Gbit/s", "--policy", "maxmin", "--no-traffic").exit_code == 0
    [folder] = tmp_path.glob("results/*")
    assert folder.name.endswith(f"-net-unit-Gbit-s-{name}")
    if name == "compare":
        assert "<title>net.csv,unit=Gbit/s" in (folder / "report.html").read_text(encoding="utf-8")
