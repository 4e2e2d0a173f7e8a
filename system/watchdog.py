"""A watchdog that tells a hung process from a slow one.

A healthy process answers a heartbeat at once, unless compiled code holds the GIL. So while it does not answer, the
timeout depends on what /proc says that its threads are doing.
"""

from __future__ import annotations

import glob
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fairmeter._errors import RunError

_HEARTBEAT_INTERVAL = 0.25  # seconds
# Seconds without an answer that count as a hang:
_IDLE_TIMEOUT = 6.0  # while all threads sleep
_BUSY_TIMEOUT = 60.0  # while a thread computes or waits for the disk
POLICY_TIMEOUT = 600.0  # while a policy runs
_POLICY_THREAD = "policy"


@contextmanager
def running_policy() -> Iterator[None]:
    """Mark this thread, by its name, as running a policy, so that a watchdog allows it `POLICY_TIMEOUT`."""
    _name_thread(_POLICY_THREAD)
    try:
        yield
    finally:
        _name_thread("fairmeter")


def _name_thread(name: str) -> None:
    with suppress(OSError):
        Path("/proc/thread-self/comm").write_text(name)


class Watchdog:
    """Keeps calling `heartbeat`, which the process `pid` answers, and calls `on_hang` once if the answers stop.

    It counts missed heartbeats and not elapsed time, so that a pause of the whole machine is not taken for a hang.
    """

    def __init__(self, pid: int, heartbeat: Callable[[], object], on_hang: Callable[[], None]) -> None:
        self._pid = pid
        self._heartbeat = heartbeat
        self._on_hang = on_hang
        self._timeout_used = 0.0  # as a share
        self._answered = threading.Event()
        self._closed = threading.Event()
        for loop in (self._send_heartbeats, self._count_missed_heartbeats):
            threading.Thread(target=loop, name="fairmeter-watchdog", daemon=True).start()

    @property
    def silent(self) -> bool:
        """Whether half of the timeout has passed without an answer."""
        return self._timeout_used >= 0.5

    def close(self) -> None:
        """Stop watching."""
        self._closed.set()

    def _send_heartbeats(self) -> None:
        while not self._closed.wait(_HEARTBEAT_INTERVAL):
            with suppress(RunError):
                self._heartbeat()
                self._answered.set()

    def _count_missed_heartbeats(self) -> None:
        while not self._closed.wait(_HEARTBEAT_INTERVAL):
            used_before = self._timeout_used
            if self._answered.is_set():
                self._timeout_used = 0.0
            else:
                self._timeout_used += _HEARTBEAT_INTERVAL / hang_timeout(self._pid)
            self._answered.clear()
            if used_before < 1 <= self._timeout_used:
                self._on_hang()


def hang_timeout(pid: int) -> float:
    """Return the seconds without an answer that count as a hang, by the names and states of a process's threads."""
    timeout = _IDLE_TIMEOUT
    for file in glob.glob(f"/proc/{pid}/task/*/stat"):
        with suppress(OSError):  # the thread has ended
            after_pid = Path(file).read_text(errors="replace").partition("(")[2]
            name, _, fields = after_pid.rpartition(") ")
            state = fields[:1]
            if name == _POLICY_THREAD and state not in ("T", "t"):  # not stopped
                return POLICY_TIMEOUT
            if state in ("R", "D"):  # running, or waiting for a CPU or the disk
                timeout = _BUSY_TIMEOUT
    return timeout
