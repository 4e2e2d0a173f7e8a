"""Hands jobs to the workers of a Dask scheduler.

Each job is sent to a chosen worker when that worker is free. Left to itself, Dask would fill every thread, and
jobs would queue for their turn on one machine while another stood idle.
"""

from __future__ import annotations

import logging
import pickle
import re
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client
from distributed.versions import VersionMismatchWarning

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter.lab.sweep._job import Job, Reply, policies_of, software
from fairmeter.lab.sweep._worker import Profile, profile, work

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 120.0  # how long a sweep waits while it has no worker
ATTEMPTS = 3  # a job that this many workers died under is taken to be the cause
_BEAT = 0.5  # seconds between looks at the list of workers


def replies(
    address: str, jobs: Mapping[str, Job], per_machine: int, warn: Callable[[str], None]
) -> Iterator[tuple[str, Reply]]:
    """Each job's key and reply, as they come. Closing the iterator stops what is running."""
    with _connected(address) as client:
        try:
            yield from _Dispatcher(client, jobs, per_machine, warn).run()
        except (OSError, CancelledError) as error:
            raise RunError(f"lost the scheduler at {address}") from error


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    found = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):([0-9]{1,5})", address)
    if not found or not 0 < int(found[1]) < 65536:
        raise InputError(f"scheduler: expected an address such as tcp://127.0.0.1:8786, not {address!r}")
    with ExitStack() as stack:
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)  # they log tracebacks for what is reported here in a line
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", VersionMismatchWarning)  # each worker is checked for what matters
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
        except Exception as error:
            cause = "is `dask scheduler` running there?" if isinstance(error, OSError) else str(error)
            raise PrerequisiteError(f"cannot reach a scheduler at {address}: {cause}") from error
        stack.callback(client.close)
        yield client


class _Dispatcher:
    def __init__(self, client: Any, jobs: Mapping[str, Job], per_machine: int, warn: Callable[[str], None]) -> None:
        self._client, self._jobs, self._per_machine, self._warn = client, jobs, per_machine, warn
        self._policies = sorted({policy for job in jobs.values() for policy in policies_of(job.scenario)})
        self._traffic = any(job.settings for job in jobs.values())
        self._waiting = deque(jobs)
        self._running: dict[str, tuple[str, Future[Reply]]] = {}  # by worker
        self._machines: dict[str, str] = {}  # of the workers that are fit for the jobs
        self._unfit: dict[str, str] = {}
        self._losses: Counter[str] = Counter()
        self._looked = -_BEAT
        self._alone_since: float | None = None
        self._begun = False

    def run(self) -> Iterator[tuple[str, Reply]]:
        while self._waiting or self._running:
            if time.monotonic() - self._looked >= _BEAT:
                self._look()
            done = list(self._collect())
            self._hand_out()  # first, so that no worker waits for our disk
            yield from done
            if self._running:
                wait([future for _, future in self._running.values()], _BEAT, FIRST_COMPLETED)
            elif self._waiting:
                self._wait_for_workers()

    def _look(self) -> None:
        """Forget the workers that have gone, and examine the new ones."""
        if self._client.status != "running":
            raise ConnectionError
        present = self._client.nthreads()
        self._machines = {worker: machine for worker, machine in self._machines.items() if worker in present}
        self._unfit = {worker: why for worker, why in self._unfit.items() if worker in present}
        if new := [worker for worker in present if worker not in self._machines and worker not in self._unfit]:
            answers = self._client.run(profile, self._policies, self._traffic, workers=new, on_error="return")
            for worker, answer in answers.items():
                if isinstance(answer, OSError):  # it is just leaving; if not, it is asked again
                    continue
                if why := self._objection(answer):
                    self._unfit[worker] = why
                    self._warn(f"worker {worker} is not used: {why}")
                else:
                    self._machines[worker] = answer.machine
        if self._machines:
            self._alone_since, self._begun = None, True
        self._looked = time.monotonic()

    def _objection(self, answer: Profile | Exception) -> str:
        if isinstance(answer, Exception):
            return f"it cannot load this version of fairmeter ({type(answer).__name__}: {answer})"
        if answer.software != (ours := software(self._policies)):
            theirs = ", ".join(sorted(answer.software - ours or answer.software))
            return f"it has {theirs}, but the sweep needs {', '.join(sorted(ours - answer.software or ours))}"
        return answer.lack

    def _collect(self) -> Iterator[tuple[str, Reply]]:
        for worker, (key, future) in list(self._running.items()):
            if not future.done() and worker in self._machines:
                continue
            del self._running[worker]
            if not future.cancel():
                error = future.exception()
                yield key, Reply(error=f"{worker}: {type(error).__name__}: {error}") if error else future.result()
                continue
            self._look()  # a lost scheduler cancels everything too
            self._losses[key] += 1
            if self._losses[key] < ATTEMPTS:
                self._warn(f"lost worker {worker}; its cell will run again")
                self._waiting.appendleft(key)
            else:
                yield key, Reply(error=f"{ATTEMPTS} workers were lost while running it")

    def _hand_out(self) -> None:
        busy = Counter(self._machines.get(worker) for worker in self._running)
        for worker, machine in self._machines.items():
            full = self._traffic and busy[machine] >= self._per_machine
            if self._waiting and worker not in self._running and not full:
                key = self._waiting.popleft()
                executor = self._client.get_executor(workers=[worker], pure=False)
                self._running[worker] = key, executor.submit(work, pickle.dumps(self._jobs[key]), self._per_machine)
                busy[machine] += 1

    def _wait_for_workers(self) -> None:
        if self._unfit and not self._begun:
            raise PrerequisiteError(f"no worker can run this sweep: {next(iter(self._unfit.values()))}")
        if self._alone_since is None:
            self._alone_since = time.monotonic()
            self._warn(f"the scheduler has no worker for this sweep; waiting up to {WORKER_SECONDS:g} s for one")
        if time.monotonic() - self._alone_since > WORKER_SECONDS:
            raise RunError(f"the scheduler has had no worker for this sweep for {WORKER_SECONDS:g} s")
        time.sleep(_BEAT)
