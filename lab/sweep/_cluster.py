"""Hands jobs to the workers of a Dask scheduler.

Each job is sent to a chosen worker when that worker is free. Left to itself, Dask would fill every thread, and
jobs would queue for their turn on one machine while another stood idle.
"""

from __future__ import annotations

import inspect
import logging
import pickle
import platform
import re
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Client, get_worker
from distributed.versions import VersionMismatchWarning

from fairmeter._errors import InputError, PrerequisiteError, RunError
from fairmeter.lab._machine import choose_kernel
from fairmeter.lab.sweep._job import Job, Reply, perform, policies_of, software

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # the same in all containers on a machine, unlike its name


class WorkerInfo(NamedTuple):
    """Which machine a worker is on, what it has installed, and what keeps it from running experiments."""

    machine: str
    software: set[str]
    lack: str


def profile(policies: Sequence[str], kernel: str | None) -> WorkerInfo:
    """Describe this worker, for experiments on some `kernel` or, with None, for allocations alone."""
    lack = ""
    try:
        if kernel:
            choose_kernel(kernel)
    except PrerequisiteError as error:
        lack = str(error)
    return WorkerInfo(_BOOT_ID.read_text() if _BOOT_ID.exists() else platform.node(), software(policies), lack)


def work(job: bytes, per_machine: int) -> Reply:
    """Carry out a pickled job. Dask cannot stop a running task, so an experiment looks whether it is still wanted."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def check(_: bool) -> None:
        if task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise RunError("the sweep or its worker was stopped")

    return perform(pickle.loads(job), per_machine, check)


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


class WorkerPool:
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
        self._examinations: dict[str, Future[dict[str, WorkerInfo | Exception]]] = {}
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

    def _judge(self, worker: str, answer: WorkerInfo | Exception | None) -> None:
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


CONNECT_SECONDS = 10.0
WORKER_SECONDS = 120.0  # how long a sweep waits while it has no worker
ATTEMPTS = 3  # a job that this many workers died under is taken to be the cause
_CLOSE_SECONDS = 5.0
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
        stack.callback(lambda: wait([in_background(client.close)], _CLOSE_SECONDS))  # the scheduler may be paused
        yield client


class _Dispatcher:
    """A job whose worker is paused is handed out again, since the worker may never go on. It may also be merely
    slow, so it keeps its copy. The first reply counts.
    """

    def __init__(self, client: Any, jobs: Mapping[str, Job], per_machine: int, warn: Callable[[str], None]) -> None:
        self._client, self._jobs, self._per_machine, self._warn = client, jobs, per_machine, warn
        self._traffic = any(job.settings for job in jobs.values())
        policies = sorted({policy for job in jobs.values() for policy in policies_of(job.scenario)})
        kernel = next((job.kernel for job in jobs.values() if job.settings), None)
        self._roster = WorkerPool(client, policies, kernel, warn)
        self._waiting, self._unanswered = deque(jobs), set(jobs)
        self._running: dict[str, tuple[str, Future[Reply]]] = {}  # by worker
        self._losses: Counter[str] = Counter()
        self._looked = -_BEAT
        self._alone_since: float | None = None
        self._begun = False

    def run(self) -> Iterator[tuple[str, Reply]]:
        while self._unanswered:
            if time.monotonic() - self._looked >= _BEAT:
                self._look()
            done = list(self._collect())
            self._hand_out()  # first, so that no worker waits for our disk
            yield from done
            if self._running.keys() - self._roster.paused:
                wait([future for _, future in self._running.values()], _BEAT, FIRST_COMPLETED)
            elif self._unanswered:
                self._wait_for_workers()

    def _look(self) -> None:
        before = self._roster.paused
        self._roster.look()
        for worker in sorted(self._roster.paused - before):
            again = worker in self._running and self._again(self._running[worker][0], self._waiting.append)
            self._warn(f"worker {worker} is paused or does not answer{'; its cell will run elsewhere' * again}")
        if self._roster.machines.keys() - self._roster.paused:
            self._alone_since, self._begun = None, True
        self._looked = time.monotonic()

    def _again(self, key: str, enqueue: Callable[[str], None]) -> bool:
        """Put a job back in the queue, unless it is there, answered, or in better hands. Returns whether it waits."""
        active = (own for worker, (own, _) in self._running.items() if worker not in self._roster.paused)
        if key in self._unanswered and key not in active and key not in self._waiting:
            enqueue(key)
        return key in self._waiting

    def _collect(self) -> Iterator[tuple[str, Reply]]:
        for worker, (key, future) in list(self._running.items()):
            if key in self._unanswered and not future.done() and worker in self._roster.machines:
                continue
            del self._running[worker]
            lost = future.cancel()
            if key in self._unanswered and (reply := self._lose(worker, key) if lost else _reply(worker, future)):
                self._unanswered.remove(key)
                yield key, reply

    def _lose(self, worker: str, key: str) -> Reply | None:
        self._losses[key] += 1
        self._look()  # a lost scheduler cancels everything too
        if self._losses[key] >= ATTEMPTS:
            return Reply(error=f"{ATTEMPTS} workers were lost while running it")
        self._warn(f"lost worker {worker}{'; its cell will run again' * self._again(key, self._waiting.appendleft)}")
        return None

    def _hand_out(self) -> None:
        machines, paused = self._roster.machines, self._roster.paused
        busy = Counter(machines.get(worker) for worker in self._running if worker not in paused)
        for worker, machine in machines.items():
            full = self._traffic and busy[machine] >= self._per_machine
            if worker not in self._running and worker not in paused and not full and (key := self._next()):
                executor = self._client.get_executor(workers=[worker], pure=False)
                self._running[worker] = key, executor.submit(work, pickle.dumps(self._jobs[key]), self._per_machine)
                busy[machine] += 1

    def _next(self) -> str | None:
        while self._waiting:
            if (key := self._waiting.popleft()) in self._unanswered:
                return key
        return None

    def _wait_for_workers(self) -> None:
        roster = self._roster
        if not roster.examining:
            if roster.unfit and not (self._begun or roster.paused):
                raise PrerequisiteError(f"no worker can run this sweep: {next(iter(roster.unfit.values()))}")
            if self._alone_since is None:
                self._alone_since = time.monotonic()
                self._warn(f"the scheduler has no worker for this sweep; waiting up to {WORKER_SECONDS:g} s for one")
        if self._alone_since is not None and time.monotonic() - self._alone_since > WORKER_SECONDS:
            paused = f"; paused or not answering: {', '.join(sorted(roster.paused))}" * bool(roster.paused)
            raise RunError(f"the scheduler has had no worker for this sweep for {WORKER_SECONDS:g} s{paused}")
        time.sleep(_BEAT)


def _reply(worker: str, future: Future[Reply]) -> Reply:
    error = future.exception()
    return Reply(error=f"{worker}: {type(error).__name__}: {error}") if error else future.result()
