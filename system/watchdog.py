"""A watchdog that tells a hung process from a slow one, and the deadline of a call of a policy.

A healthy process answers a heartbeat at once, unless compiled code holds the GIL. So while it does not answer, the
timeout depends on what /proc says that its threads are doing.
"""

from __future__ import annotations

import ctypes
import glob
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from fairmeter._errors import AllocationError, RunError, Subject

_T = TypeVar("_T")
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


class _Interrupt(BaseException):
    """Is raised in a policy that has run out of time. It passes `except Exception`."""


def call_with_deadline(name: str, call: Callable[[], _T], timeout: float | None, threads: ModuleType = threading) -> _T:
    """Return `call()`, which runs the policy `name`. Raises `AllocationError` if it takes over `timeout` seconds.

    The call runs in a thread, which is interrupted at the deadline. If it is in compiled code or waits for something,
    it ends only when that does, but nobody waits for it. With no `timeout`, the call is made directly.

    Args:
        threads: the module whose threads to use, where eventlet has patched `threading`.
    """
    if timeout is None:
        return call()
    results: list[_T] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            results.append(call())
        except BaseException as error:
            errors.append(error)

    worker = threads.Thread(target=copy_context().run, args=[work], name=threads.current_thread().name, daemon=True)
    worker.start()
    try:
        worker.join(timeout)
    finally:
        timed_out = not (results or errors)
        if timed_out:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(worker.ident), ctypes.py_object(_Interrupt))
    if timed_out:
        raise AllocationError(
            f"it did not finish within {timeout:g} s (policy_timeout)", subject=Subject("policy", name)
        )
    if errors:
        raise errors[0]
    return results[0]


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
