"""Stopping a command that is deep in a policy."""

import signal
import subprocess
from pathlib import Path

import pytest
from deployment import CONFIG
from support import FAIRMETER, descendants, is_running, wait_for

POLICY = """
import ctypes, hashlib, multiprocessing, time
from fairmeter.plugins.maxmin import MaxMin

class Deaf(MaxMin):
    kind: str = "solver"

    def allocate(self, problem):
        if self.kind == "pool":
            with multiprocessing.get_context("fork").Pool(1) as pool:  # which ends with SIGTERM
                pool.apply_async(time.sleep, [60])
                time.sleep(0.3)
            time.sleep(2)
        elif self.kind != "quick":
            open("begun", "w").close()
        if self.kind == "solver":
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
        if self.kind == "locked":
            sum(range(10**15))
        while self.kind == "stubborn":
            try:
                time.sleep(60)
            except BaseException:
                pass
        if self.kind == "brief":
            time.sleep(2)
        return super().allocate(problem)
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deaf.py").write_text(POLICY)


def stopped(number, *arguments):
    """The exit status and the last words of a command that gets a signal within the policy."""
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(Path("begun").exists, 60)
            started = descendants(process.pid)
            process.send_signal(number)
            said = process.communicate(timeout=20)[1]
        finally:
            process.kill()
    wait_for(lambda: not any(map(is_running, started)))
    assert "Traceback" not in said
    return process.returncode, said


def allocate(kind):
    return FAIRMETER, "allocate", "ring,3", "--policy", "deaf.py", "-o", f"kind={kind}"


@pytest.mark.parametrize(
    ("kind", "number", "status"),
    [("solver", signal.SIGINT, 130), ("stubborn", signal.SIGHUP, 129), ("locked", signal.SIGINT, -signal.SIGKILL)],
)
def test_no_policy_outlasts_a_stop(kind, number, status):
    ended, said = stopped(number, *allocate(kind))
    assert (ended, said.count("interrupted")) == (status, 1)


def test_a_sweep_that_is_stopped_in_a_solver_writes_its_summary():
    choices = "--policy", "deaf.py", "-o", "deaf.py.kind=quick,solver"
    status, said = stopped(signal.SIGTERM, FAIRMETER, "sweep", "ring,3", "--no-traffic", "--out", "out", *choices)
    assert (status, said.count("to resume")) == (143, 1)
    cells = Path("out/cells.csv").read_text()
    assert ",valid," in cells and ",pending," in cells


def test_the_controller_is_stopped_while_it_starts():
    Path("net.yaml").write_text(CONFIG.replace("policy: maxmin", "policy: deaf.py"))
    assert stopped(signal.SIGINT, FAIRMETER, "controller", "--check", "net.yaml")[0] == 130


def test_nohup_is_respected():
    assert stopped(signal.SIGHUP, "nohup", *allocate("brief"))[0] == 0


def test_a_policy_may_signal_processes_of_its_own():
    assert subprocess.run(allocate("pool"), capture_output=True, timeout=60).returncode == 0
