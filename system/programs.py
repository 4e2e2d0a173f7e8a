"""Runs the system's tools, never through a shell."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import RunError

_ADMIN_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")  # not on an ordinary user's PATH


def search_path() -> str:
    """PATH, with the folders that hold `tc` and Open vSwitch's daemons."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), *_ADMIN_FOLDERS])


def in_netns(pid: int | None, command: Sequence[object]) -> list[str]:
    """A command as it must be run to be in the network namespace of process `pid`, or in ours."""
    return [*([] if pid is None else ["nsenter", f"--net=/proc/{pid}/ns/net"]), *map(str, command)]


def execute(*command: object, pid: int | None = None, stdin: str = "", timeout: float = 60) -> str:
    """Run a command and return its output. Failure is a `RunError` that quotes it."""
    try:
        done = subprocess.run(
            in_netns(pid, command),
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env={**os.environ, "PATH": search_path()},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"{command[0]}: {error}") from error
    if done.returncode:
        complaint = " ".join((done.stderr or done.stdout).split()) or f"exit status {done.returncode}"
        raise RunError(f"{' '.join(map(str, command[:4]))}: {complaint}")
    return done.stdout


def renice(pid: int, niceness: int) -> None:
    """Put a process of ours ahead of other work, if we may. Linux may weigh whole sessions first, so its own too."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, niceness)
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))


def inherit_niceness(pid: int) -> None:
    """Extend a favour that this process has to a session of ours, which would otherwise begin without it."""
    if (niceness := os.nice(0)) < 0:
        renice(pid, niceness)


def succeeds(*command: object) -> bool:
    """Whether a command runs and exits with 0."""
    try:
        execute(*command)
    except RunError:
        return False
    return True
