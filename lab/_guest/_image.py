"""Makes the command that boots the guest kernel, and tells a process inside it about the host."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fairmeter.system.rpc import python_command

GUEST_TIMEOUT = 30  # seconds that the guest may take to boot, or to answer
HOST_FACTS_VARIABLE = "FAIRMETER_HOST"  # in the guest's environment
STALL_FILE = Path("/dev/fairmeter-stalls")  # every lab's mount namespace has the guest's /dev


def guest_command(
    writable: Iterable[str | Path] = (), parent: int | None = None, *, virtual: bool = False, seed: int = 0
) -> list[str]:
    """Return the command that runs its arguments in a new guest.

    They get its environment, terminal, signals and inherited sockets, and it exits with their status. They see this
    machine's files, and can write in the current folder, the temporary one and those that are `writable`. The guest
    ends with them, or with the process `parent`, which is this one by default. If its clock is `virtual`, `seed`
    decides its random numbers.
    """
    if parent is None:
        parent = os.getpid()
    folders = json.dumps(list(map(str, writable)))
    virtual_seed = json.dumps(seed if virtual else None)
    return [*python_command("fairmeter.lab._guest._relay"), str(parent), folders, virtual_seed]


@cache
def in_guest() -> bool:
    """Return whether this process runs in a guest that fairmeter booted."""
    return HOST_FACTS_VARIABLE in os.environ and "User Mode Linux" in Path("/proc/cpuinfo").read_text()


def host_facts() -> dict[str, Any]:
    """Return the real machine's `kernel` and `cpu`, from inside the guest too."""
    if in_guest():
        return dict(json.loads(os.environ[HOST_FACTS_VARIABLE]))
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {"kernel": os.uname().release, "cpu": model[1] if model else os.uname().machine}


def stalled_seconds() -> float:
    """Return how long the host has kept this guest from running since it booted. Outside a guest it is zero."""
    with suppress(OSError, ValueError):
        return float(STALL_FILE.read_text())
    return 0.0


def shell_status(returncode: int) -> int:
    """Convert a `subprocess` return code to the status that a shell reports: 128 + N after signal N."""
    return 128 - returncode if returncode < 0 else returncode


def wait_reaping(pid: int) -> int:
    """Wait for a child, reaping orphans meanwhile as a first process must, and return its `shell_status`."""
    while True:
        ended, status = os.wait()
        if ended == pid:
            return shell_status(os.waitstatus_to_exitcode(status))
