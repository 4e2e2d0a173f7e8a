"""Traffic control: the wrapper of `tc`.

The functions start a process for each call. `Tc` keeps one running, for callers that change or read qdiscs often.
Each works in the network namespace of process `pid`, or in ours if that is None.
"""

from __future__ import annotations

import json
import os
import subprocess
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from fairmeter._errors import RunError
from fairmeter.system.programs import execute, in_netns, inherit_niceness, search_path

_AT_ONCE = 64  # commands: their complaints fit in the pipe, and the kernel's notices in the least of socket buffers


def batch(commands: Iterable[str], *, pid: int | None = None, keep_going: bool = False) -> str:
    """Run `tc` commands and return their output. A failure stops the batch, unless it is to `keep_going`."""
    options = ["-force"] if keep_going else []
    return execute("tc", *options, "-batch", "-", pid=pid, stdin="".join(f"{command}\n" for command in commands))


def list_qdiscs(*, pid: int | None = None) -> list[dict[str, Any]]:
    """Return every qdisc, as `tc -json qdisc show` describes it."""
    qdiscs: list[dict[str, Any]] = json.loads(execute("tc", "-json", "qdisc", "show", pid=pid))
    return qdiscs


class QueueCount(NamedTuple):
    """What a queue has sent, dropped and still holds."""

    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_packets: int = 0
    waiting_packets: int = 0


class Tc:
    """Traffic control in the network namespace of process `pid`, or in ours."""

    def __init__(self, pid: int | None = None) -> None:
        self._lock = threading.Lock()
        self._process = subprocess.Popen(
            in_netns(pid, ["tc", "-force", "-statistics", "-json", "-batch", "-"]),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={**os.environ, "PATH": search_path()},
            start_new_session=True,
        )
        inherit_niceness(self._process.pid)

    @property
    def pid(self) -> int:
        """The id of the process, by which the kernel's notices name it."""
        return self._process.pid

    def run(self, commands: Iterable[str], between: Callable[[], None] = lambda: None) -> None:
        """Run commands and wait for them. `between` is called after each few."""
        pending = list(commands)
        for start in range(0, len(pending), _AT_ONCE):
            self._converse([*pending[start : start + _AT_ONCE], "filter show dev lo"])
            between()

    def queues(self) -> dict[tuple[str, int], QueueCount]:
        """Every queue's counters, by interface and handle."""
        return {
            (queue["dev"], int(queue["handle"].rstrip(":"), 16)): QueueCount(
                queue["bytes"], queue["packets"], queue["drops"], queue["qlen"]
            )
            for queue in json.loads(self._converse(["qdisc show"]))
        }

    def close(self) -> None:
        """End the process. What it set up stays."""
        with self._lock:
            self._process.communicate()

    def _converse(self, commands: list[str]) -> str:
        """Send commands, of which only the last prints: one line of JSON, which is returned."""
        requests, replies = self._process.stdin, self._process.stdout
        complaints = []
        with self._lock:
            if requests and replies and self._process.poll() is None:
                print(*commands, sep="\n", file=requests, flush=True)
                for line in iter(replies.readline, ""):
                    if not line.startswith("["):
                        complaints.append(line.strip())
                    elif not any(text.startswith("Command failed") for text in complaints):
                        return line
                    else:
                        break
        raise RunError(f"tc failed: {' '.join(complaints[:2]) or 'it has ended'}")
