"""A job: one run with everything that it needs, so that any machine can carry it out."""

from __future__ import annotations

import errno
import json
import os
import platform
import re
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from fairmeter._errors import FairmeterError
from fairmeter._planned import planned_result
from fairmeter._policy import is_policy_file, policy_entry_points
from fairmeter._result import Result
from fairmeter._scenario import Scenario
from fairmeter.lab._experiment import Experiment
from fairmeter.lab._parallel import parallel_limit
from fairmeter.lab._settings import Settings

_SLOT_PREFIX = "fairmeter-experiment-"
_SLOT_RETRY_SECONDS = 0.1
_PLANNING_LOCK = threading.Lock()  # planning loads and calls policies, which need not be safe in threads


@dataclass(frozen=True)
class Job:
    """A scenario to run."""

    scenario: Scenario
    settings: Settings | None  # None if only its allocation is wanted
    files: Mapping[str, bytes]  # the code of its local policies, by file name
    kernel: str = "auto"
    clock: str = "real"
    duration: float | None = None  # seconds of the timeline to play, if it has no `settings`


class Reply(NamedTuple):
    """The text of a job's `result.json`, or else why there is none."""

    result: str | None = None
    error: str | None = None


def policies_of(scenario: Scenario) -> list[str]:
    """Return the policy that a scenario starts with, and those that its events change to."""
    return list(dict.fromkeys([scenario.policy, *(event.policy for event in scenario.events if event.policy)]))


def policy_file(policy: str) -> str | None:
    """Return the file of a local policy, or None for an installed one."""
    if not is_policy_file(policy):
        return None
    stem, suffix, _ = policy.rpartition(".py")
    return stem + suffix


@cache
def provider(policy: str | None = None) -> str:
    """Return the name and version of the package that a policy comes from, or of fairmeter itself."""
    if policy is None or is_policy_file(policy):
        return f"fairmeter {version('fairmeter')}"
    entry = policy_entry_points().get(policy)
    return f"{entry.dist.name} {entry.dist.version}" if entry and entry.dist else f"no policy {policy}"


def software(policies: Iterable[str]) -> set[str]:
    """Return the names and versions that must be the same on every machine that runs these policies."""
    major, minor, _ = platform.python_version_tuple()
    return {f"Python {major}.{minor}", provider(), *map(provider, policies)}


class Hooks(NamedTuple):
    """How a job's caller follows it. The first two are called a few times a second, and may raise to end the job."""

    while_waiting: Callable[[], None]
    while_running: Callable[[float], None]  # gets the share of its wall time that is thought to have passed
    open_lab: Callable[[Experiment], AbstractContextManager[Experiment]] = lambda experiment: experiment


def machine_slots(clock: str, per_machine: int | None) -> int:
    """Return how many experiments this machine runs at once: by default one in real time, or else one for each core."""
    if per_machine:
        return per_machine
    return parallel_limit() if clock == "virtual" else 1


def run_job(job: Job, per_machine: int | None, hooks: Hooks) -> Reply:
    """Carry out a job. An experiment first waits for one of the `machine_slots`."""
    with TemporaryDirectory(prefix="fairmeter-") as folder:
        copies = {file: str(Path(folder, f"policy{number}.py")) for number, file in enumerate(job.files)}
        for file, copy in copies.items():
            Path(copy).write_bytes(job.files[file])
        local_job = replace(job, scenario=_with_policy_files(job.scenario, copies))
        try:
            result = _result(local_job, per_machine, hooks)
            result = result.model_copy(update={"environment": {**result.environment, "machine": platform.node()}})
            text = result.to_json()
        except (Exception, SystemExit) as error:  # whatever a policy does, the other cells go on
            cause = str(error) if isinstance(error, FairmeterError) else f"{type(error).__name__}: {error}"
            return Reply(error=_with_original_names(cause, copies, str))
        return Reply(result=_with_original_names(text, copies, _json_escaped))


def _result(job: Job, per_machine: int | None, hooks: Hooks) -> Result:
    if job.settings is None:
        return planned_result(job.scenario, job.duration)
    with experiment_slot(machine_slots(job.clock, per_machine), hooks.while_waiting, job.clock):
        with _PLANNING_LOCK:
            experiment = Experiment(job.scenario, job.settings, kernel=job.kernel, clock=job.clock)
        began = time.monotonic()

        def report(_now: float) -> None:
            passed = time.monotonic() - began
            hooks.while_running(passed / (passed + experiment.wall_seconds_left()))

        with hooks.open_lab(experiment):
            return experiment.finish(report)


def _with_policy_files(scenario: Scenario, copies: Mapping[str, str]) -> Scenario:
    """Make a scenario name the `copies` of its policy files, which are given by the originals' names."""
    if not copies:
        return scenario

    def relocated(policy: str) -> str:
        file = policy_file(policy)
        return copies[file] + policy.removeprefix(file) if file else policy

    events = [replace(event, policy=relocated(event.policy)) if event.policy else event for event in scenario.events]
    return replace(
        scenario,
        policy=relocated(scenario.policy),
        options={relocated(policy): options for policy, options in scenario.options.items()},
        events=tuple(events),
    )


def _with_original_names(text: str, copies: Mapping[str, str], escape: Callable[[str], str]) -> str:
    """Put the user's names of the policy files back into a text, in which names are written by `escape`."""
    for original, copy in copies.items():
        text = text.replace(escape(copy), escape(original))
    return text


def _json_escaped(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


@contextmanager
def experiment_slot(slots: int, while_waiting: Callable[[], None], clock: str = "real") -> Iterator[None]:
    """Hold one of the machine's first so many `slots`, so that the experiments of all sweeps do not disturb each other.

    A slot is a name in Linux's abstract socket namespace, on which nothing listens. Unlike a lock file it has
    no owner, so all users share it, and the kernel frees it when its holder dies. A second name says who holds it,
    since a holder that is stopped may never go on: each of those makes for one more slot.

    Each clock has slots of its own. Runs in virtual time would disturb one in real time, so that waits for those that
    have begun, and no more begin until it has ended.
    """

    def wait_until(condition: Callable[[], bool]) -> None:
        while not condition():
            while_waiting()
            time.sleep(_SLOT_RETRY_SECONDS)

    def take_slot() -> bool:
        if clock == "virtual" and _count_holders("real", stopped=False):
            return False
        numbers = range(slots + _count_holders(clock, stopped=True))
        return any(_try_bind(slot, f"{clock}-{number}") for number in numbers)

    with socket.socket(socket.AF_UNIX) as slot, socket.socket(socket.AF_UNIX) as holder:
        wait_until(take_slot)
        _try_bind(holder, f"{clock}-holder-{os.getpid()}-{holder.fileno()}")
        if clock == "real":
            wait_until(lambda: not _count_holders("virtual", stopped=False))
        yield


def _count_holders(clock: str, *, stopped: bool) -> int:
    """Count the slots of a clock that are held by processes that are `stopped`, or else by those that are not."""
    count = 0
    with suppress(OSError):
        sockets = Path("/proc/net/unix").read_text(errors="replace")
        for pid in re.findall(rf"@{_SLOT_PREFIX}{clock}-holder-(\d+)-", sockets):
            _, _, after_name = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(") ")
            if after_name.startswith("T") == stopped:
                count += 1
    return count


def _try_bind(unix_socket: socket.socket, name: str) -> bool:
    try:
        unix_socket.bind(f"\0{_SLOT_PREFIX}{name}")
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    return True
