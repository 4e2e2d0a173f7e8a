"""One run with everything that it needs, so that any machine can carry it out."""

from __future__ import annotations

import errno
import json
import os
import platform
import re
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from fairmeter._errors import FairmeterError
from fairmeter._planned import planned_result
from fairmeter._policies import is_policy_file, policy_entry_points
from fairmeter._results import Result
from fairmeter._scenarios import Scenario
from fairmeter.lab._experiment import Experiment
from fairmeter.lab._settings import Settings


@contextmanager
def experiment_slot(places: int, waiting: Callable[[], None]) -> Iterator[None]:
    """Hold one of the machine's first `places` places, and call `waiting` now and then until one is free.

    A place is a name in Linux's abstract socket namespace, on which nothing listens. Unlike a lock file it has
    no owner, so all users share it, and the kernel frees it when its holder dies. A second name says who holds it,
    since a holder that is stopped may never go on: each of those makes for one more place.
    """
    with socket.socket(socket.AF_UNIX) as holder, socket.socket(socket.AF_UNIX) as signature:
        while not any(_take(holder, str(place)) for place in range(places + _stopped_holders())):
            waiting()
            time.sleep(0.1)
        _take(signature, f"holder-{os.getpid()}-{signature.fileno()}")
        yield


def _stopped_holders() -> int:
    stopped = 0
    with suppress(OSError):
        for pid in re.findall(rb"@fairmeter-experiment-holder-(\d+)-", Path("/proc/net/unix").read_bytes()):
            stopped += Path(f"/proc/{int(pid)}/stat").read_bytes().rpartition(b") ")[2].startswith(b"T")
    return stopped


def _take(holder: socket.socket, name: str) -> bool:
    try:
        holder.bind(f"\0fairmeter-experiment-{name}")
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    return True


@dataclass(frozen=True)
class Job:
    """A scenario, with no `settings` if only its allocation is wanted. `files` holds its local policies' code."""

    scenario: Scenario
    settings: Settings | None
    files: Mapping[str, bytes]
    kernel: str = "host"


class Reply(NamedTuple):
    """The text of a job's `result.json`, or else why there is none."""

    result: str | None = None
    error: str | None = None


def policies_of(scenario: Scenario) -> list[str]:
    """The policy that a scenario starts with, and those that its events change to."""
    return list(dict.fromkeys([scenario.policy, *(event.policy for event in scenario.events if event.policy)]))


def file_of(policy: str) -> str | None:
    """The file that a policy is in, unless it is an installed one."""
    return policy[: policy.rindex(".py") + 3] if is_policy_file(policy) else None


@cache
def provider(policy: str | None = None) -> str:
    """The name and version of the package that a policy comes from, or of fairmeter itself."""
    if policy is None or is_policy_file(policy):
        return f"fairmeter {version('fairmeter')}"
    entry = policy_entry_points().get(policy)
    return f"{entry.dist.name} {entry.dist.version}" if entry and entry.dist else f"no policy {policy}"


def software(policies: Iterable[str]) -> set[str]:
    """What must be the same on every machine that runs these policies."""
    return {f"Python {'.'.join(platform.python_version_tuple()[:2])}", provider(), *map(provider, policies)}


def perform(job: Job, per_machine: int, check: Callable[[bool], None]) -> Reply:
    """Carry out a job. An experiment waits until fewer than `per_machine` others are running on this machine.

    `check` is called a few times a second, with whether it is still waiting, and may raise to end it.
    """
    with _unpacked(job) as (scenario, originals):

        def restored(text: str, quote: Callable[[str], str]) -> str:
            for copy, original in originals.items():
                text = text.replace(quote(copy), quote(original))
            return text

        try:
            result = _result(replace(job, scenario=scenario), per_machine, check)
            result = result.model_copy(update={"environment": {**result.environment, "machine": platform.node()}})
            return Reply(restored(result.to_json(), lambda name: json.dumps(name, ensure_ascii=False)[1:-1]))
        except (Exception, SystemExit) as error:  # whatever a policy does, the other cells go on
            cause = str(error) if isinstance(error, FairmeterError) else f"{type(error).__name__}: {error}"
            return Reply(error=restored(cause, str))


def _result(job: Job, per_machine: int, check: Callable[[bool], None]) -> Result:
    if job.settings is None:
        return planned_result(job.scenario)
    with (
        experiment_slot(per_machine, lambda: check(True)),
        Experiment(job.scenario, job.settings, kernel=job.kernel) as experiment,
    ):
        return experiment.finish(lambda _: check(False))


@contextmanager
def _unpacked(job: Job) -> Iterator[tuple[Scenario, dict[str, str]]]:
    """The scenario with its policy files in a folder of this machine, and the user's name for each copy."""
    if not job.files:
        yield job.scenario, {}
        return
    with TemporaryDirectory(prefix="fairmeter-") as folder:
        copies = {file: str(Path(folder, f"policy{number}.py")) for number, file in enumerate(job.files)}
        for file, copy in copies.items():
            Path(copy).write_bytes(job.files[file])

        def moved(policy: str) -> str:
            return copies[file] + policy.removeprefix(file) if (file := file_of(policy)) else policy

        scenario = replace(
            job.scenario,
            policy=moved(job.scenario.policy),
            options={moved(policy): options for policy, options in job.scenario.options.items()},
            events=tuple(replace(each, policy=each.policy and moved(each.policy)) for each in job.scenario.events),
        )
        yield scenario, {copy: file for file, copy in copies.items()}
