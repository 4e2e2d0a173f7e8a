"""Tells a process that hangs from one that is slow.

A process that is well answers a call at once, unless compiled code keeps Python's lock from its other threads.
So while it does not answer, the kernel is asked what its threads are doing.
"""

from __future__ import annotations

import glob
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fairmeter._errors import RunError

_BEAT = 0.25  # seconds
_IDLE, _BUSY, POLICY_TIMEOUT = 6.0, 60.0, 600.0  # seconds without an answer that make a hang, by what it is doing
_POLICY_THREAD = "policy"


@contextmanager
def running_policy() -> Iterator[None]:
    """Let whoever watches this process know that it may be silent for long. The thread's name says so."""
    _name_thread(_POLICY_THREAD)
    try:
        yield
    finally:
        _name_thread("fairmeter")


def _name_thread(name: str) -> None:
    with suppress(OSError):
        Path("/proc/thread-self/comm").write_text(name)


class Watchdog:
    """Keeps calling `ask`, which the process `pid` answers, and calls `hung` once if the answers stop.

    From half of the time that makes a hang, the process is `silent`. Beats are counted, not the clock, so that a
    pause of this process or of the whole machine is not held against the other.
    """

    def __init__(self, pid: int, ask: Callable[[], object], hung: Callable[[], None]) -> None:
        self._pid, self._ask, self._hung = pid, ask, hung
        self._missed = 0.0  # as a share of a hang
        self._answered, self._closed = threading.Event(), threading.Event()
        for loop in (self._keep_asking, self._keep_time):
            threading.Thread(target=loop, name="fairmeter-watch", daemon=True).start()

    @property
    def silent(self) -> bool:
        """Whether an answer is overdue."""
        return self._missed >= 0.5

    def close(self) -> None:
        """Stop watching."""
        self._closed.set()

    def _keep_asking(self) -> None:
        while not self._closed.wait(_BEAT):
            with suppress(RunError):
                self._ask()
                self._answered.set()

    def _keep_time(self) -> None:
        while not self._closed.wait(_BEAT):
            before = self._missed
            self._missed = 0.0 if self._answered.is_set() else before + _BEAT / _patience(self._pid)
            self._answered.clear()
            if before < 1 <= self._missed:
                self._hung()


def _patience(pid: int) -> float:
    patience = _IDLE
    for file in glob.glob(f"/proc/{pid}/task/*/stat"):
        with suppress(OSError):  # the thread has ended
            name, _, rest = Path(file).read_text(errors="replace").partition("(")[2].rpartition(") ")
            if name == _POLICY_THREAD and not rest.startswith(("T", "t")):  # which stand for stopped
                return POLICY_TIMEOUT
            if rest.startswith(("R", "D")):  # running, or waiting for a CPU or the disk
                patience = _BUSY
    return patience
