"""Runs a sweep's jobs on the workers of a Dask scheduler.

Each job is sent to a chosen worker when that worker is free. Left to itself, Dask would fill every thread, and
experiments would wait for each other on one machine while another stood idle.

Dask's calls wait for ever on a process that is stopped, so each is made from a thread that can be left behind.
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
from fairmeter.lab._machine._kernels import choose_kernel
from fairmeter.lab.sweep._job import Hooks, Job, Reply, machine_slots, policies_of, run_job, software

# Timeouts, in seconds.
CONNECT_TIMEOUT = 10.0
SCHEDULER_TIMEOUT = 30.0  # for its list of workers
CLOSE_TIMEOUT = 5.0
NO_WORKER_TIMEOUT = 120.0
HEARTBEAT_TIMEOUT = 10.0  # Dask's come every 0.5 s, or 5 s with hundreds of workers
_PROBE_TIMEOUT = 0.25  # that one poll waits for new workers to describe themselves

MAX_ATTEMPTS = 3  # a job that this many workers died under is taken to be the cause
_POLL_INTERVAL = 0.5  # seconds
_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(?P<port>[0-9]{1,5})")
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # the same in all containers on a machine, unlike its name


# What a worker does.


class WorkerInfo(NamedTuple):
    """A worker's description of itself."""

    machine: str  # an id that the workers of one machine share
    software: set[str]
    missing_prerequisite: str  # empty if it can run the sweep's experiments
    slots: int  # the experiments that its machine runs at once


def describe_worker(policies: Sequence[str], kernel: str | None, clock: str, per_machine: int | None) -> WorkerInfo:
    """Describe this worker, for experiments on some `kernel` and `clock` or, with None, for allocations alone."""
    missing_prerequisite = ""
    if kernel:
        try:
            choose_kernel(kernel, clock=clock)
        except PrerequisiteError as error:
            missing_prerequisite = str(error)
    machine = _BOOT_ID.read_text() if _BOOT_ID.exists() else platform.node()
    return WorkerInfo(machine, software(policies), missing_prerequisite, machine_slots(clock, per_machine))


def run_on_worker(pickled_job: bytes, per_machine: int | None) -> Reply:
    """Carry out a job. Dask cannot stop a running task, so an experiment polls whether it is still wanted."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def raise_if_cancelled() -> None:
        if task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise RunError("the sweep or its worker was stopped")

    job = pickle.loads(pickled_job)
    return run_job(
        job, per_machine, Hooks(while_waiting=raise_if_cancelled, while_running=lambda _: raise_if_cancelled())
    )


# What the sweep does.


def run_jobs(
    address: str, jobs: Mapping[str, Job], per_machine: int | None, warn: Callable[[str], None]
) -> Iterator[tuple[str, Reply]]:
    """Yield each job's key and reply, as they come. Closing the iterator stops what is running."""
    with _connect(address) as client:
        try:
            yield from _Dispatcher(client, jobs, per_machine, warn).run()
        except (OSError, CancelledError) as error:
            raise RunError(f"lost the scheduler at {address}") from error


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 65536:
        raise InputError(f"scheduler: expected an address such as tcp://127.0.0.1:8786, not {address!r}")
    with ExitStack() as stack:
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL + 1)  # they log tracebacks for what is reported here in a line
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", VersionMismatchWarning)  # each worker is checked for what matters
        try:
            client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)  # type: ignore[no-untyped-call]
        except Exception as error:
            cause = "is `dask scheduler` running there?" if isinstance(error, OSError) else str(error)
            raise PrerequisiteError(f"cannot reach a scheduler at {address}: {cause}") from error
        stack.callback(lambda: wait([_in_background(client.close)], CLOSE_TIMEOUT))  # the scheduler may be stopped
        yield client


def _in_background(call: Callable[[], Any]) -> Future[Any]:
    """Make a call in a thread that, unlike an executor's, nothing waits for at exit."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class _Heartbeat(NamedTuple):
    scheduler_time: float
    noticed: float  # on our monotonic clock


class _WorkerPool:
    """A scheduler's workers, by their addresses, as of the last `poll`."""

    def __init__(
        self, client: Any, policies: Sequence[str], describe: Callable[[], WorkerInfo], warn: Callable[[str], None]
    ) -> None:
        self.slots: dict[str, int] = {}  # of each machine
        self.machines: dict[str, str] = {}  # of each worker that can run the sweep
        self.rejected: dict[str, str] = {}  # the reason for each that cannot
        self.paused: set[str] = set()  # silent, or taking no work for want of memory
        self._client = client
        self._policies = policies
        self._warn = warn
        self._probe = partial(client.run, describe, on_error="return")
        self._probes: dict[str, Future[dict[str, WorkerInfo | Exception]]] = {}
        self._heartbeats: dict[str, _Heartbeat] = {}

    @property
    def is_probing(self) -> bool:
        """Whether a worker that is not paused has yet to describe itself."""
        return bool(self._probes.keys() - self.paused)

    def poll(self) -> None:
        """Forget the workers that have gone, and probe the new ones. Raise `OSError` if the scheduler is lost."""
        workers = self._list_workers()
        now = time.monotonic()
        for table in (self.machines, self.rejected, self._probes, self._heartbeats):
            for worker in table.keys() - workers.keys():
                del table[worker]

        self.paused = set()
        for worker, state in workers.items():
            heartbeat = self._heartbeats.get(worker)
            if heartbeat is None or heartbeat.scheduler_time != state["last_seen"]:
                heartbeat = self._heartbeats[worker] = _Heartbeat(state["last_seen"], now)
            if state["status"] == "paused" or now - heartbeat.noticed > HEARTBEAT_TIMEOUT:
                self.paused.add(worker)

        new_workers = workers.keys() - self.machines.keys() - self.rejected.keys() - self._probes.keys()
        for worker in new_workers:
            self._probes[worker] = _in_background(partial(self._probe, workers=[worker]))
        wait([self._probes[worker] for worker in new_workers], _PROBE_TIMEOUT)
        for worker, probe in list(self._probes.items()):
            if probe.done():
                del self._probes[worker]
                self._admit(worker, probe.result().get(worker))

    def _list_workers(self) -> dict[str, dict[str, Any]]:
        if self._client.status != "running":
            raise ConnectionError
        scheduler_info = self._client.scheduler_info
        if "n_workers" in inspect.signature(scheduler_info).parameters:  # newer Dasks list only a few by default
            scheduler_info = partial(scheduler_info, n_workers=-1)
        answer = _in_background(scheduler_info)
        if wait([answer], SCHEDULER_TIMEOUT).not_done:
            raise TimeoutError
        return dict(answer.result().get("workers", {}))

    def _admit(self, worker: str, answer: WorkerInfo | Exception | None) -> None:
        """Accept or reject a worker by its answer to the probe."""
        if answer is None or isinstance(answer, OSError):  # it is just leaving; if not, it is probed again
            return
        needed = software(self._policies)
        if isinstance(answer, Exception):
            reason = f"it cannot load this version of fairmeter ({type(answer).__name__}: {answer})"
        elif answer.software != needed:
            has = ", ".join(sorted(answer.software - needed or answer.software))
            lacks = ", ".join(sorted(needed - answer.software or needed))
            reason = f"it has {has}, but the sweep needs {lacks}"
        elif answer.missing_prerequisite:
            reason = answer.missing_prerequisite
        else:
            self.machines[worker] = answer.machine
            self.slots[answer.machine] = answer.slots
            return
        self.rejected[worker] = reason
        self._warn(f"worker {worker} is not used: {reason}")


class _Dispatcher:
    """Hands out jobs, by their keys, until each has a reply.

    A job whose worker is paused is handed out again, since the worker may never go on. It may also be merely
    slow, so it keeps its copy, and the first reply counts.
    """

    def __init__(
        self, client: Any, jobs: Mapping[str, Job], per_machine: int | None, warn: Callable[[str], None]
    ) -> None:
        self._client = client
        self._jobs = jobs
        self._per_machine = per_machine
        self._warn = warn
        policies = sorted({policy for job in jobs.values() for policy in policies_of(job.scenario)})
        kernel = next((job.kernel for job in jobs.values() if job.settings), None)
        self._has_traffic = kernel is not None
        clock = next((job.clock for job in jobs.values()), "real")
        self._pool = _WorkerPool(client, policies, partial(describe_worker, policies, kernel, clock, per_machine), warn)
        self._queue = deque(jobs)
        self._unanswered = set(jobs)
        self._running: dict[str, tuple[str, Future[Reply]]] = {}  # a job's key and future, by worker
        self._lost_workers: Counter[str] = Counter()  # by key
        self._next_poll = 0.0
        self._no_worker_since: float | None = None
        self._ever_had_worker = False

    def run(self) -> Iterator[tuple[str, Reply]]:
        """Yield each job's key and reply, as they come."""
        while self._unanswered:
            if time.monotonic() >= self._next_poll:
                self._poll_workers()
            replies = list(self._collect())
            self._dispatch()  # first, so that no worker waits for our disk
            yield from replies
            if self._running.keys() - self._pool.paused:
                wait([future for _, future in self._running.values()], _POLL_INTERVAL, FIRST_COMPLETED)
            elif self._unanswered:
                self._wait_for_workers()

    def _poll_workers(self) -> None:
        paused_before = self._pool.paused
        self._pool.poll()
        for worker in sorted(self._pool.paused - paused_before):
            message = f"worker {worker} is paused or does not answer"
            if worker in self._running:
                key, _ = self._running[worker]
                if self._requeue(key, self._queue.append):
                    message += "; its cell will run elsewhere"
            self._warn(message)
        if self._pool.machines.keys() - self._pool.paused:
            self._no_worker_since = None
            self._ever_had_worker = True
        self._next_poll = time.monotonic() + _POLL_INTERVAL

    def _requeue(self, key: str, enqueue: Callable[[str], None]) -> bool:
        """Queue a job again, unless it is queued, answered or running on a live worker. Return whether it is queued."""
        live_keys = {running for worker, (running, _) in self._running.items() if worker not in self._pool.paused}
        if key in self._unanswered and key not in live_keys and key not in self._queue:
            enqueue(key)
        return key in self._queue

    def _collect(self) -> Iterator[tuple[str, Reply]]:
        """Yield the new replies, and free the workers that are done, gone or running a job that has its reply."""
        for worker, (key, future) in list(self._running.items()):
            if key in self._unanswered and not future.done() and worker in self._pool.machines:
                continue
            del self._running[worker]
            was_unfinished = future.cancel()
            if key not in self._unanswered:
                continue
            reply = self._on_worker_lost(worker, key) if was_unfinished else _reply_of(worker, future)
            if reply:
                self._unanswered.remove(key)
                yield key, reply

    def _on_worker_lost(self, worker: str, key: str) -> Reply | None:
        """Queue its job again, or return the job's failure if it has had all its attempts."""
        self._lost_workers[key] += 1
        self._poll_workers()  # a lost scheduler cancels everything too
        if self._lost_workers[key] >= MAX_ATTEMPTS:
            return Reply(error=f"{MAX_ATTEMPTS} workers were lost while running it")
        message = f"lost worker {worker}"
        if self._requeue(key, self._queue.appendleft):
            message += "; its cell will run again"
        self._warn(message)
        return None

    def _dispatch(self) -> None:
        """Give a job to each free worker whose machine has room."""
        machines, paused = self._pool.machines, self._pool.paused
        jobs_on = Counter(machines.get(worker) for worker in self._running if worker not in paused)
        for worker, machine in machines.items():
            is_full = self._has_traffic and jobs_on[machine] >= self._pool.slots[machine]
            if worker in self._running or worker in paused or is_full:
                continue
            key = self._pop_job()
            if key is None:
                return
            executor = self._client.get_executor(workers=[worker], pure=False)
            future = executor.submit(run_on_worker, pickle.dumps(self._jobs[key]), self._per_machine)
            self._running[worker] = key, future
            jobs_on[machine] += 1

    def _pop_job(self) -> str | None:
        while self._queue:
            key = self._queue.popleft()
            if key in self._unanswered:
                return key
        return None

    def _wait_for_workers(self) -> None:
        """Sleep until the next poll, or raise if no worker is to be expected."""
        pool = self._pool
        if not pool.is_probing:
            if pool.rejected and not self._ever_had_worker and not pool.paused:
                raise PrerequisiteError(f"no worker can run this sweep: {next(iter(pool.rejected.values()))}")
            if self._no_worker_since is None:
                self._no_worker_since = time.monotonic()
                self._warn(f"the scheduler has no worker for this sweep; waiting up to {NO_WORKER_TIMEOUT:g} s for one")
        if self._no_worker_since is not None and time.monotonic() - self._no_worker_since > NO_WORKER_TIMEOUT:
            message = f"the scheduler has had no worker for this sweep for {NO_WORKER_TIMEOUT:g} s"
            if pool.paused:
                message += f"; paused or not answering: {', '.join(sorted(pool.paused))}"
            raise RunError(message)
        time.sleep(_POLL_INTERVAL)


def _reply_of(worker: str, future: Future[Reply]) -> Reply:
    error = future.exception()
    return Reply(error=f"{worker}: {type(error).__name__}: {error}") if error else future.result()
