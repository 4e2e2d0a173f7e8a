"""What a Dask worker does for a sweep."""

from __future__ import annotations

import pickle
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from distributed import get_worker

from fairmeter._errors import PrerequisiteError, RunError
from fairmeter.lab._machine import choose_kernel
from fairmeter.lab.sweep._job import Reply, perform, software

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # the same in all containers on a machine, unlike its name


class Profile(NamedTuple):
    """Which machine a worker is on, what it has installed, and what keeps it from running experiments."""

    machine: str
    software: set[str]
    lack: str


def profile(policies: Sequence[str], kernel: str | None) -> Profile:
    """Describe this worker, for experiments on some `kernel` or, with None, for allocations alone."""
    lack = ""
    try:
        if kernel:
            choose_kernel(kernel)
    except PrerequisiteError as error:
        lack = str(error)
    return Profile(_BOOT_ID.read_text() if _BOOT_ID.exists() else platform.node(), software(policies), lack)


def work(job: bytes, per_machine: int) -> Reply:
    """Carry out a pickled job. Dask cannot stop a running task, so an experiment looks whether it is still wanted."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def check(_: bool) -> None:
        if task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise RunError("the sweep or its worker was stopped")

    return perform(pickle.loads(job), per_machine, check)
