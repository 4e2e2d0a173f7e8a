import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from fairmeter import AllocationError, PrerequisiteError, Scenario
from fairmeter.cli import main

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
