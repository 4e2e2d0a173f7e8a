"""Traffic control: the wrapper of `tc`.

The functions start a process for each call. `Tc` keeps one running, for callers that change or read qdiscs often.
Each works in the network namespace of process `pid`, or in ours if that is None.
"""

from __future__ import annotations

import functools
import json
import os
import re
import subprocess
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from fairmeter._errors import RunError
from fairmeter.system.programs import execute, in_netns, inherit_niceness, search_path, succeeds

# Commands sent at once. Their errors fit in the pipe, and the kernel's notifications in the smallest socket buffer.
_CHUNK = 64
_BARRIER = "filter show dev lo"  # prints one line, which shows that the commands before it have run
_MBPS_BY_PREFIX = {"": 1e-6, "K": 1e-3, "M": 1.0, "G": 1e3, "T": 1e6}
_NEXT_QDISC = re.compile(r',(?=\{"kind":)')
_COUNTER = re.compile(r'"(bytes|packets|drops|qlen)":(\d+)')

Qdisc = dict[str, Any]  # as `tc -json qdisc show` describes it


def batch(commands: Iterable[str], *, pid: int | None = None, keep_going: bool = False) -> str:
    """Run `tc` commands and return their output. A failure stops the batch, unless it is to `keep_going`."""
    options = ["-force"] if keep_going else []
    return execute("tc", *options, "-batch", "-", pid=pid, stdin="".join(f"{command}\n" for command in commands))


def egress_qdiscs(*, pid: int | None = None) -> dict[str, list[Qdisc]]:
    """Return each device's qdiscs for what it sends, root first. The kernel's defaults are left out."""
    by_device: dict[str, list[Qdisc]] = {}
    for qdisc in parse_qdiscs(execute("tc", "-json", "qdisc", "show", pid=pid)):
        if qdisc["handle"] != "0:" and qdisc["kind"] not in ("ingress", "clsact"):
            by_device.setdefault(qdisc["dev"], []).append(qdisc)
    return by_device


def parse_qdiscs(printed: str) -> list[Qdisc]:
    """Parse what `tc -json qdisc show` printed.

    Before version 7.1 it prints the options of some kinds, such as hfsc, as plain text in the midst of the JSON. Such
    a qdisc comes back with its counters and no options.
    """
    try:
        qdiscs: list[Qdisc] = json.loads(printed)
    except json.JSONDecodeError:
        entries = _NEXT_QDISC.split(printed.strip().removeprefix("[").removesuffix("]"))
        qdiscs = [_parse_qdisc(entry) for entry in entries]
    return qdiscs


def _parse_qdisc(entry: str) -> Qdisc:
    with suppress(json.JSONDecodeError):
        return dict(json.loads(entry))
    head, _, rest = entry.partition(',"options":')
    counters = {name: int(value) for name, value in _COUNTER.findall(rest)}
    try:
        return {**json.loads(head + "}"), "options": {}, **counters}
    except json.JSONDecodeError:
        raise RunError(f"tc printed a qdisc that cannot be read: {entry!r}") from None


def parse_rate(text: str) -> float:
    """Convert a rate as `tc` prints it, such as `4879Kbit`, to Mbit/s."""
    scaled = text.removesuffix("bit")
    number = scaled.rstrip("KMGT")
    return float(number) * _MBPS_BY_PREFIX[scaled[len(number) :]]


@functools.cache
def has_netem() -> bool:
    """Return whether the kernel has netem. It is tried in a network namespace that is made for the purpose."""
    return succeeds("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem")


class QueueCount(NamedTuple):
    """What a queue has sent, dropped and still holds."""

    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_packets: int = 0
    waiting_packets: int = 0


class Tc:
    """A running `tc` process. It caches devices by name, so it must be replaced if one is created anew."""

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
        """The id of the process, by which the kernel's notifications name it."""
        return self._process.pid

    def run(self, commands: Iterable[str], between: Callable[[], None] = lambda: None) -> None:
        """Run commands and wait for them. `between` is called after each chunk of them."""
        pending = list(commands)
        for start in range(0, len(pending), _CHUNK):
            self._request([*pending[start : start + _CHUNK], _BARRIER])
            between()

    def queues(self) -> dict[tuple[str, int], QueueCount]:
        """Return every qdisc's counters, by its device and the major number of its handle."""
        return {
            (queue["dev"], int(queue["handle"].rstrip(":"), 16)): QueueCount(
                queue["bytes"], queue["packets"], queue["drops"], queue["qlen"]
            )
            for queue in parse_qdiscs(self._request(["qdisc show"]))
        }

    def close(self) -> None:
        """End the process. What it set up stays."""
        with self._lock:
            self._process.communicate()

    def _request(self, commands: list[str]) -> str:
        """Send commands, of which only the last prints: one line of JSON, which is returned."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        messages = []
        with self._lock:
            if self._process.poll() is None:
                print(*commands, sep="\n", file=requests, flush=True)
                for line in iter(replies.readline, ""):
                    if not line.startswith("["):
                        messages.append(line.strip())
                        continue
                    # A batch has no exit status for each command, and warnings are no failure.
                    if any(message.startswith("Command failed") for message in messages):
                        break
                    return line
        raise RunError(f"tc failed: {' '.join(messages[:2]) or 'it has ended'}")
