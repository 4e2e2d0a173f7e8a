"""Keeps track of a Dask scheduler's workers: which are fit for a sweep, and which are paused.

Dask's calls wait for ever on a process that is stopped, so each is made from a thread that can be left behind.
"""

from __future__ import annotations

import inspect
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

from fairmeter.lab.sweep._job import software
from fairmeter.lab.sweep._worker import Profile, profile

SILENT_SECONDS = 10.0  # without a heartbeat; Dask's come every 0.5 s, or 5 s with hundreds of workers
SCHEDULER_SECONDS = 30.0
_EXAMINATION = 0.25  # seconds that a look waits for new workers


def in_background(call: Callable[[], Any]) -> Future[Any]:
    """Make a call in a thread that, unlike an executor's, nothing waits for at exit."""
    future: Future[Any] = Future()

    def make() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=make, daemon=True).start()
    return future


class Roster:
    """The workers as of the last `look`.

    `machines` has the machine of each that is fit, and `unfit` the objection to each that is not. The `paused` are
    silent, or take no work for want of memory.
    """

    def __init__(self, client: Any, policies: Sequence[str], kernel: str | None, warn: Callable[[str], None]) -> None:
        self.machines: dict[str, str] = {}
        self.unfit: dict[str, str] = {}
        self.paused: set[str] = set()
        self._client, self._policies, self._warn = client, policies, warn
        self._examine = partial(client.run, profile, policies, kernel, on_error="return")
        self._examinations: dict[str, Future[dict[str, Profile | Exception]]] = {}
        self._heartbeats: dict[str, tuple[float, float]] = {}  # the last of each, on the scheduler's clock and ours

    @property
    def examining(self) -> bool:
        """Whether a worker that is not paused has yet to describe itself."""
        return bool(self._examinations.keys() - self.paused)

    def look(self) -> None:
        """Forget the workers that have gone, and examine the new ones. A lost scheduler is an `OSError`."""
        present, now = self._present(), time.monotonic()
        for table in (self.machines, self.unfit, self._examinations, self._heartbeats):
            for worker in table.keys() - present.keys():
                del table[worker]
        self.paused = set()
        for worker, state in present.items():
            if worker not in self._heartbeats or self._heartbeats[worker][0] != state["last_seen"]:
                self._heartbeats[worker] = state["last_seen"], now
            if state["status"] == "paused" or now - self._heartbeats[worker][1] > SILENT_SECONDS:
                self.paused.add(worker)
        new = present.keys() - self.machines.keys() - self.unfit.keys() - self._examinations.keys()
        for worker in new:
            self._examinations[worker] = in_background(partial(self._examine, workers=[worker]))
        wait([self._examinations[worker] for worker in new], _EXAMINATION)
        for worker in [worker for worker, future in self._examinations.items() if future.done()]:
            self._judge(worker, self._examinations.pop(worker).result().get(worker))

    def _present(self) -> dict[str, dict[str, Any]]:
        if self._client.status != "running":
            raise ConnectionError
        info = self._client.scheduler_info
        everyone = (
            {"n_workers": -1} if "n_workers" in inspect.signature(info).parameters else {}
        )  # later Dasks list a few
        answer = in_background(partial(info, **everyone))
        if wait([answer], SCHEDULER_SECONDS).not_done:
            raise TimeoutError
        return dict(answer.result().get("workers", {}))

    def _judge(self, worker: str, answer: Profile | Exception | None) -> None:
        if answer is None or isinstance(answer, OSError):  # it is just leaving; if not, it is asked again
            return
        if isinstance(answer, Exception):
            why = f"it cannot load this version of fairmeter ({type(answer).__name__}: {answer})"
        elif answer.software != (ours := software(self._policies)):
            theirs = ", ".join(sorted(answer.software - ours or answer.software))
            why = f"it has {theirs}, but the sweep needs {', '.join(sorted(ours - answer.software or ours))}"
        elif not (why := answer.lack):
            self.machines[worker] = answer.machine
            return
        self.unfit[worker] = why
        self._warn(f"worker {worker} is not used: {why}")
