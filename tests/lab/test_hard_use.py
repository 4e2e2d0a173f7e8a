"""No root, sudo, a full disk, Ctrl-C and odd networks, as a user meets them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from pytest import approx
from support import FAIRMETER, ROOT, descendants, is_running, one_link, read_or_nothing, wait_for

from fairmeter import FairmeterError, Result
from fairmeter._planned import planned_result
from fairmeter.cli import _compare, main
from fairmeter.lab import Settings, run

pytestmark = pytest.mark.lab
TWO_POLICIES = "--policy", "maxmin", "--policy", "tokens"
AWKWARD_NAMES = 'it\'s "x"', "$(touch ran);`touch ran`", "交换机/../שלום [/b] $\\frac{$"

# Arguments: a scratch folder, the mode of /dev/net/tun, folders to reach, `--` and a command.
# Each closed folder above those is covered by an open one that holds only the way down.
AS_NOBODY = """
import os, subprocess, sys
from pathlib import Path
cut = sys.argv.index("--")
scratch, mode, *needed = sys.argv[1:cut]
def mount(*words):
    subprocess.run(["mount", "--no-mtab", "--no-canonicalize", *words], check=True, close_fds=False)
os.umask(0)
mount("-t", "tmpfs", "tmpfs", scratch)
os.mknod(f"{scratch}/tun", 0o20000 | int(mode, 8), os.makedev(10, 200))
mount("--bind", f"{scratch}/tun", "/dev/net/tun")
handles = {Path(path): os.open(path, os.O_PATH) for path in sorted(needed)}
for path, handle in handles.items():
    os.set_inheritable(handle, True)
    if closed := [above for above in path.parents if above.exists() and not above.stat().st_mode & 1]:
        mount("-t", "tmpfs", "tmpfs", closed[-1])
    if not path.exists():
        path.mkdir(parents=True)
        mount("--bind", f"/proc/self/fd/{handle}", path)
os.chdir(needed[0])
os.execvp("setpriv", ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", *sys.argv[cut + 1 :]])
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The working folder, with a small scenario in it."""
    folder = tmp_path / "home"
    folder.mkdir()
    folder.chmod(0o777)
    monkeypatch.chdir(folder)
    write_scenario([("a", "b", 3)], [{"src": "a", "dst": "b"}, {"src": "a", "dst": "b", "weight": 2}])
    return folder


def write_scenario(links, flows, **more):
    links = [dict(zip(("from", "to", "capacity"), link, strict=True)) for link in links]
    Path("x.json").write_text(json.dumps({"topology": {"links": links, **more}, "flows": flows}))
    Path("x.json").chmod(0o644)


def as_nobody(*arguments, tun="666"):
    home = Path.cwd()
    (scratch := home.with_name("scratch")).mkdir(exist_ok=True)
    needed = [os.path.realpath(path) for path in (home, ROOT, sys.prefix, sys.base_prefix)]
    return subprocess.run(
        ["unshare", "--mount", sys.executable, "-c", AS_NOBODY, scratch, tun, *needed, "--", FAIRMETER, *arguments],
        env={"PATH": "/usr/bin:/bin", "HOME": "/nonexistent", "LANG": "C.UTF-8"},
        capture_output=True,
        text=True,
    )


def invoke(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def start(*arguments):
    return subprocess.Popen(
        [FAIRMETER, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def press_ctrl_c(process):
    started = descendants(process.pid)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    wait_for(lambda: not any(map(is_running, started)))
    return errors


@pytest.mark.parametrize("source", ["iperf3", "builtin"])
def test_an_odd_network_runs_without_root(home, source):
    """It has awkward names, an island, a link too fast for tc, an idle flow and one within a switch."""
    a, b, c = AWKWARD_NAMES
    flows = [
        {"name": a, "src": a, "dst": c},
        {"name": b, "src": "near", "dst": a, "demand": 1},
        {"name": c, "src": "x", "dst": "y", "demand": 0},
    ]
    write_scenario([(a, b, 1), (b, c, 1e9), ("x", "y", 1)], flows, hosts=[{"name": "near", "switch": a}])
    done = as_nobody("run", "x.json", "--duration", "2", "--source", source, "--overdrive", "1.5", "--out", "out")
    assert done.returncode == 0, done.stdout + done.stderr
    result = Result.load("out")
    assert [result[name].measured_mbps for name in AWKWARD_NAMES] == approx([0.99, 1, 0], rel=0.02)
    assert result.settings["source"] == source
    assert sorted(os.listdir()) == ["out", "x.json"]


def test_mininet_runs_without_root(home):
    done = as_nobody("mn", "--test", "pingall")
    assert (done.returncode, "0% dropped (2/2" in done.stderr) == (0, True), done.stderr


def test_a_closed_tun_device_is_named(home):
    done = as_nobody("doctor", tun="600")
    assert (done.returncode, "sudo chmod 666 /dev/net/tun" in done.stdout) == (2, True), done.stdout


def test_the_setting_that_forbids_user_namespaces_is_named():
    private = "unshare", "--map-user=1000", "--map-group=1000", "--keep-caps"  # the limit is this namespace's own
    script = 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$0" doctor'
    done = subprocess.run([*private, "sh", "-c", script, FAIRMETER], capture_output=True, text=True)
    assert (done.returncode, "sysctl user.max_user_namespaces=" in done.stdout) == (2, True), done.stdout


def test_a_closed_folder_is_refused_before_the_lab_is_built(home):
    Path("results").mkdir(mode=0o700)
    done = as_nobody("run", "x.json")
    assert done.returncode == 2
    assert done.stderr.startswith("error: cannot write results/") and "Permission denied" in done.stderr


def test_under_sudo_all_output_is_the_users(home, monkeypatch):
    monkeypatch.setenv("SUDO_UID", "4321")
    monkeypatch.setenv("SUDO_GID", "8765")
    monkeypatch.setattr("fairmeter.cli._run.run_with_progress", lambda scenario, _: planned_result(scenario))
    monkeypatch.setattr("fairmeter.cli._reproduce.run_paper", lambda _, study: study.tables.update(rates=[[1]]))
    for words in (
        "run x.json",
        "compare x.json --policy maxmin --no-traffic --out results/deep/down",
        "report results/deep/down --export csv",
        "sweep x.json --no-traffic",
        "reproduce gma",
    ):
        before = set(home.rglob("*"))
        assert invoke(*words.split()).exit_code == 0
        assert {(path.stat().st_uid, path.stat().st_gid) for path in set(home.rglob("*")) - before} == {(4321, 8765)}


def on_small_disk(*arguments):
    """Run a command in a folder with 100 kB of room, and then list what the folder holds."""
    script = 'mkdir -p disk && mount -t tmpfs -o size=100k tmpfs disk && cd disk && "$@"; echo $?; find . -mindepth 1'
    return subprocess.run(["unshare", "--mount", "sh", "-c", script, "sh", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("words", ["run ../x.json --duration 3600", "compare ../x.json --policy none"])
def test_too_little_room_is_found_before_the_lab_is_built(home, words):
    done = on_small_disk(FAIRMETER, *words.split())
    assert done.stdout == "2\n"
    error = done.stderr.splitlines()[-1]  # the machine may have been measured first
    assert error.startswith("error: cannot write") and "No space left" in error and "building" not in done.stderr


def test_a_disk_that_fills_later_gets_no_half_file(home):
    code = "import pathlib, fairmeter._files as files; files.write_file(pathlib.Path('result.json'), bytes(200_000))"
    done = on_small_disk(sys.executable, "-c", code)
    assert done.stdout == "1\n" and "InputError: cannot write result.json: No space left" in done.stderr


def test_ctrl_c_in_a_comparison_keeps_the_partial_run_and_starts_no_other(home, monkeypatch):
    monkeypatch.setenv("SUDO_UID", "4321")
    monkeypatch.setenv("SUDO_GID", "8765")
    process = start("compare", "x.json", *TWO_POLICIES, "--duration", "30", "--out", "out")
    assert any("traffic runs" in line for line in process.stderr)
    assert "building" not in press_ctrl_c(process)
    kept = Result.load("out/maxmin")
    assert kept.partial and [flow.measured_mbps for flow in kept.flows] == approx([0.99, 1.98], rel=0.05)
    assert sorted(os.listdir("out")) == ["comparison.json", "maxmin", "report.html"]
    assert "maxmin: INTERRUPTED" in Path("out/report.html").read_text(encoding="utf-8")
    assert {path.stat().st_uid for path in Path("out").rglob("*")} == {4321}


def test_ctrl_c_as_the_traffic_ends_loses_nothing_and_still_stops(home, monkeypatch):
    class Ending(SimpleNamespace):
        kernel_choice, clock = "", "real"
        __enter__ = __exit__ = start = wait_until = save_captures = lambda *_: None

        def stop(self):
            signal.raise_signal(signal.SIGINT)
            return planned_result(self.scenario)

    monkeypatch.setattr(
        _compare, "Experiment", lambda s, _, **__: Ending(scenario=s, scale=1, source="iperf3", duration=1, warnings=[])
    )
    monkeypatch.setattr(_compare, "publish", lambda *_: None)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert invoke("compare", "x.json", *TWO_POLICIES, "--out", "out").exit_code == 130
    finally:
        signal.signal(signal.SIGINT, usual)
    assert list(Path("out").glob("*/result.json")) == [Path("out/maxmin/result.json")]


def test_ctrl_c_while_the_lab_is_built_changes_nothing(home):
    Path("old").mkdir()
    Path("old/report.html").write_text("an earlier report")
    before = set(home.rglob("*"))
    process = start("compare", "x.json", "--policy", "maxmin", "--out", "old", "--force")
    wait_for(lambda: any(read_or_nothing(f"/proc/{pid}/comm") == "ovsdb-server\n" for pid in descendants(process.pid)))
    press_ctrl_c(process)
    assert set(home.rglob("*")) == before


def test_a_rate_that_no_meter_holds_is_refused_by_flow():
    """The small offer needs no scaling, so the allocation reaches the controller as it is."""
    with pytest.raises(FairmeterError, match=r"flow f1: 9.9e\+06 Mbit/s is more than a meter can hold"):
        run(one_link({"offer": 1}, capacity=1e7), Settings(duration=1, source="builtin"))
