import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from fairmeter import AllocationError, PrerequisiteError, Scenario
from fairmeter.cli import main
from fairmeter.topos import load_scenario

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "three-users.yaml")
COMMAND = ["-m", "fairmeter.cli"]


def allocate(*args, **kwargs):
    return CliRunner().invoke(main, ["allocate", *args], **kwargs)


def python(*args):
    return subprocess.run([sys.executable, *args], capture_output=True, text=True, check=True)


def imported_by(*args):
    script = "import sys; from fairmeter.cli import main; main(standalone_mode=False); print(*sys.modules)"
    return {name.split(".")[0] for name in python("-c", script, *args).stdout.splitlines()[-1].split()}


def test_json_is_alone_on_standard_output():
    done = python(*COMMAND, "allocate", "sndlib/abilene", "--json")
    output = json.loads(done.stdout)
    assert (output["policy"], len(output["flows"]), len(output["links"])) == ("maxmin", 132, 30)
    assert done.stderr.startswith("warning: no capacity")


def test_imports_stay_light():
    modules = imported_by("allocate", EXAMPLE)
    assert "numpy" in modules and not modules & {"mininet", "os_ken", "ryu"}
    assert not imported_by("--help") & {"numpy", "rich", "pydantic", "yaml"}


def test_a_narrow_terminal_cuts_nothing(tmp_path):
    name = "[bold]:smile:" + "x" * 100
    file = tmp_path / "x.json"
    flows = [{"name": name, "src": "a", "dst": "b"}]
    file.write_text(
        json.dumps({"topology": {"links": [{"from": "a", "to": "b", "capacity": "120 bit/s"}]}, "flows": flows})
    )
    row = allocate(str(file), env={"COLUMNS": "20"}).stdout.splitlines()[1]
    assert row.split()[:7] == [name, "a", "b", "0.000120", "a", "→", "b"]


def test_an_option_replaces_only_its_own_key_of_the_scenario(tmp_path):
    file = tmp_path / "triangle.json"
    links = [{"from": src, "to": dst, "capacity": 10} for src, dst in ("ab", "bc", "ac")]
    scenario = {"topology": {"links": links}, "flows": [{"src": "a", "dst": "c"}], "options": {"gma": {"paths": 2}}}
    file.write_text(json.dumps(scenario))

    def paths(*options):
        return len(json.loads(allocate(str(file), "--policy", "gma", "--json", *options).stdout)["flows"][0]["paths"])

    assert [paths(), paths("-o", "threshold=1k"), paths("--option", "paths=1")] == [2, 2, 1]


def test_explain_gives_each_flow_a_reason():
    text, output = allocate(EXAMPLE, "--explain").stdout, json.loads(allocate(EXAMPLE, "--explain", "--json").stdout)
    assert output["check"] == {"holds": True, "faults": []} and "it holds" in text
    assert output["flows"] and all(f"{flow['name']}: {flow['explanation']}" in text for flow in output["flows"])


def test_explain_claims_no_check_where_there_is_none():
    assert "gives none to check" in allocate(EXAMPLE, "--explain", "--policy", "none").stdout
    assert json.loads(allocate(EXAMPLE, "--explain", "--policy", "none", "--json").stdout)["check"]["holds"] is None


def test_explain_exits_1_when_the_evidence_fails(monkeypatch):
    right = load_scenario(EXAMPLE).allocate()
    monkeypatch.setattr(Scenario, "allocate", lambda _: replace(right, path_rates=right.path_rates / 2))
    result = allocate(EXAMPLE, "--explain")
    assert result.exit_code == 1 and "DOES NOT HOLD" in result.stdout and "is not full" in result.stdout
    assert json.loads(allocate(EXAMPLE, "--explain", "--json").stdout)["check"]["holds"] is False


def test_none_shows_no_rates():
    output = allocate(EXAMPLE, "--policy", "none").stdout
    assert "not limited" in output and "Mbit/s" not in output


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["absent.yaml"], "absent.yaml: no such file"),
        ([EXAMPLE, "--policy", "maxmn"], "did you mean maxmin?"),
        ([EXAMPLE, "-o", "speed=1"], "options.maxmin.speed: unknown option"),
        ([EXAMPLE, "-o", "speed"], "KEY=VALUE"),
        ([EXAMPLE, "--policy", "gma", "-o", "paths=0"], "options.gma.paths: must be greater than or equal to 1"),
        ([EXAMPLE, "--policy", "tokens", "-o", "budget=equal"], "did you mean budgets?"),
    ],
)
def test_bad_input_exits_2(args, message):
    result = allocate(*args)
    assert result.exit_code == 2 and message in result.output


@pytest.mark.parametrize(("error", "status"), [(AllocationError, 1), (PrerequisiteError, 2), (KeyboardInterrupt, 130)])
def test_exit_statuses(monkeypatch, error, status):
    def fail(self):
        raise error("why")

    monkeypatch.setattr(Scenario, "allocate", fail)
    result = allocate(EXAMPLE)
    assert result.exit_code == status and isinstance(result.exception, SystemExit)


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_is_quiet(flags):
    command = [sys.executable, *COMMAND, "allocate", EXAMPLE, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_the_table_does_not_describe_every_hop_of_gma(monkeypatch):
    monkeypatch.setattr("fairmeter.plugins.gma._evidence.Guarantees.details", None)
    assert allocate(EXAMPLE, "--policy", "gma").exit_code == 0


@pytest.mark.parametrize(("terminal", "bold"), [("xterm", True), ("dumb", False)])
def test_headings_are_bold_where_that_shows(terminal, bold):
    heading = allocate(EXAMPLE, env={"FORCE_COLOR": "1", "TERM": terminal}).stdout.splitlines()[0]
    assert heading.startswith("\x1b[1mflow" if bold else "flow")
