"""Running outside programs, never through a shell, and setting their priority."""

from __future__ import annotations

import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fairmeter._errors import RunError, Subject

_ADMIN_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")  # not on an ordinary user's PATH


def search_path() -> str:
    """Return PATH with the folders added that hold `tc` and Open vSwitch's daemons."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), *_ADMIN_FOLDERS])


def in_netns(pid: int | None, command: Sequence[object]) -> list[str]:
    """Prefix a command so that it runs in the network namespace of process `pid`, or in ours if that is None."""
    words = [str(word) for word in command]
    if pid is None:
        return words
    return ["nsenter", f"--net=/proc/{pid}/ns/net", *words]


def execute(*command: object, pid: int | None = None, stdin: str = "", timeout: float = 60) -> str:
    """Run a command in the network namespace of process `pid`, and return its output.

    Raises `RunError` if it fails or takes over `timeout` seconds. The error's `subject` is the start of the command,
    and its `cause` is what the program printed.
    """
    subject = Subject(str(command[0]), " ".join(map(str, command[1:4])))
    try:
        process = subprocess.run(
            in_netns(pid, command),
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env={**os.environ, "PATH": search_path()},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(error, subject=Subject(subject.kind, "")) from error
    if process.returncode:
        output = " ".join((process.stderr or process.stdout).split())
        raise RunError(output or f"exit status {process.returncode}", subject=subject)
    return process.stdout


def renice(pid: int, niceness: int) -> None:
    """Set the niceness of a process, if we are allowed to.

    Its autogroup gets the same value, since Linux may schedule whole sessions before their processes.
    """
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, niceness)
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))


def inherit_niceness(pid: int) -> None:
    """Pass our raised priority on to a child in a new session, whose autogroup would start without it."""
    niceness = os.nice(0)
    if niceness < 0:
        renice(pid, niceness)


def succeeds(*command: object) -> bool:
    """Run a command and return whether it exited with 0."""
    try:
        execute(*command)
    except RunError:
        return False
    return True
