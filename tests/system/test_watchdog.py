"""Telling a process that hangs from one that is slow."""

import signal
import threading
from contextlib import closing
from functools import partial

import pytest

from fairmeter.system import watchdog
from fairmeter.system.rpc import Child

WORK = {"deadlock": "ctypes.PyDLL(None).pause()", "computation": "sum(range(10**15))"}  # both keep Python's lock
SCRIPT = """
import ctypes, threading
from contextlib import nullcontext
from fairmeter.system.rpc import serve
from fairmeter.system.watchdog import running_policy

class Patient:
    def pulse(self):
        pass

    def begin(self, code, in_policy):
        def work():
            with running_policy() if in_policy else nullcontext():
                exec(code)
        threading.Timer(0.1, work).start()

def main():
    serve(Patient())
"""


@pytest.mark.parametrize(
    ("work", "in_policy", "stopped", "hangs"),
    [
        ("deadlock", False, False, True),
        ("deadlock", True, False, False),
        ("computation", False, False, False),
        ("computation", True, True, True),
    ],
)
@pytest.mark.slow
def test_silence_is_judged_by_what_the_process_does(tmp_path, monkeypatch, work, in_policy, stopped, hangs):
    (tmp_path / "patient.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(watchdog, "_HEARTBEAT_INTERVAL", 0.05)
    monkeypatch.setattr(watchdog, "_IDLE_TIMEOUT", 0.5)
    hung = threading.Event()
    with closing(Child("the patient", "patient")) as child:
        child.call("begin", WORK[work], in_policy)
        with closing(watchdog.Watchdog(child.pid, partial(child.call, "pulse"), hung.set)) as watch:
            if stopped:
                assert not hung.wait(1)
                child.process.send_signal(signal.SIGSTOP)
            assert hung.wait(20 if hangs else 1) == hangs == watch.silent
    assert child.process.returncode == -signal.SIGKILL  # closing did not wait for it
