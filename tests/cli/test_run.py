"""`fairmeter run` and `doctor` as a user meets them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import zipfile
from contextlib import suppress

import pytest
from pytest import approx
from support import EXAMPLES, FAIRMETER, ROOT, command, descendants, is_running, read_or_nothing, wait_for

from fairmeter import Result

SCENARIO = EXAMPLES / "five-to-one.yaml"
TERMINAL = {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}


def start_run(folder, duration):
    arguments = [FAIRMETER, "run", SCENARIO, "--duration", str(duration), "--overdrive", "1.5", "--out", folder]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def interfaces():
    return sorted(os.listdir("/sys/class/net"))


@pytest.mark.lab
def test_two_runs_go_side_by_side(tmp_path):
    runs = {folder: start_run(folder, 4) for folder in (tmp_path / "one", tmp_path / "two")}
    for folder, process in runs.items():
        output, errors = process.communicate()
        assert process.returncode == 0, output + errors
        assert "allocated  measured" in output
        stored = json.loads((folder / "result.json").read_text())
        assert (stored["format"], stored["valid"], stored["problems"]) == (1, True, [])
        assert [flow["measured_mbps"] for flow in stored["flows"]] == approx([1, 2, 2.3, 2.3, 2.3], rel=0.01)
        assert Result.load(folder)["f2"].allocated_mbps == 2


@pytest.mark.lab
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_survives(tmp_path, ending):
    before = interfaces()
    process = start_run(tmp_path, 60)
    assert any("of 60 s" in line for line in process.stderr)
    started = descendants(process.pid)
    assert {"iperf3\n", "ovs-vswitchd\n"} <= {read_or_nothing(f"/proc/{pid}/comm") for pid in started}
    assert interfaces() == before
    for pid in [process.pid, *started] if ending == signal.SIGTERM else [process.pid]:  # as batch systems do
        with suppress(ProcessLookupError):
            os.kill(pid, ending)
    assert "Traceback" not in process.communicate(timeout=30)[1]
    wait_for(lambda: not any(map(is_running, started)))
    assert not os.path.exists("/run/fairmeter")
    if ending != signal.SIGKILL:
        kept = Result.load(tmp_path)
        assert (process.returncode, kept.partial) == (128 + ending, True)
        assert kept["f2"].measured_mbps == approx(2, rel=0.02)


@pytest.mark.lab
def test_a_closed_terminal_keeps_what_was_measured(tmp_path):
    ours, theirs = os.openpty()
    options = "--duration", "60", "--overdrive", "1.5", "--out", tmp_path
    arguments = ["setsid", "--ctty", FAIRMETER, "run", SCENARIO, *options]
    with subprocess.Popen(arguments, stdin=theirs, stdout=theirs, stderr=theirs, env=os.environ | TERMINAL) as process:
        os.close(theirs)
        shown = b""
        while b"3 of 60 s" not in shown:
            shown += os.read(ours, 4096)
        os.close(ours)
    assert process.returncode == 129
    assert Result.load(tmp_path)["f2"].measured_mbps == approx(2, rel=0.02)


@pytest.mark.lab
def test_a_result_is_not_overwritten_unasked(tmp_path):
    (tmp_path / "result.json").write_text("precious")
    refused = command("run", SCENARIO, "--out", tmp_path)
    assert refused.returncode == 2
    assert "--force" in refused.stderr
    assert (tmp_path / "result.json").read_text() == "precious"
    forced = command("run", SCENARIO, "--out", tmp_path, "--force", "--duration", 1, "--json")
    assert json.loads(forced.stdout) == json.loads((tmp_path / "result.json").read_text())


@pytest.mark.parametrize("option", [("--duration", "0"), ("--duration", "nan"), ("--headroom", "2")])
def test_bad_settings_are_refused(option):
    refused = command("run", SCENARIO, *option)
    assert refused.returncode == 2
    assert f"{option[0][2:]}: must be" in refused.stderr


@pytest.mark.lab
def test_doctor_names_what_is_missing(tmp_path):
    assert command("doctor").returncode == 0
    for arguments in (["doctor"], ["run", SCENARIO]):
        bare = command(*arguments, env={"PATH": str(tmp_path)}, cwd=tmp_path)
        assert bare.returncode == 2
        assert "sudo apt install iperf3" in bare.stdout + bare.stderr


@pytest.mark.lab
def test_a_wheel_runs_an_experiment_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    ignored = shutil.ignore_patterns(".*", "build", "results", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=ignored)
    build = ["wheel", "--quiet", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, source]
    subprocess.run([sys.executable, "-m", "pip", *build], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"fairmeter"}
    # -S keeps the editable install out, so that whatever the wheel lacks is missed.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    arguments = ["-S", "-m", "fairmeter.cli", "run", SCENARIO, "--duration", "3"]
    subprocess.run([sys.executable, *arguments], env={**os.environ, "PYTHONPATH": path}, cwd=site, check=True)
    assert Result.load(next(site.glob("results/*"))).valid
