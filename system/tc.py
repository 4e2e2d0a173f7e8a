"""Traffic control: the wrapper of `tc`.

The functions start a process for each call. `Tc` keeps one running, for callers that change or read qdiscs often.
Each works in the network namespace of process `pid`, or in ours if that is None.
"""

from __future__ import annotations

import functools
import json
import os
import re
import selectors
import subprocess
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from fairmeter._errors import RunError
from fairmeter.system.programs import execute, in_netns, inherit_niceness, search_path, succeeds
from fairmeter.system.watchdog import hang_timeout

# Commands sent at once. They and their errors fit in a pipe, and the kernel's notifications in any socket buffer.
_CHUNK = 64
_BARRIER = "filter show dev lo"  # prints one line, which shows that the commands before it have run
_HANG_CHECK_INTERVAL = 1.0  # seconds without output after which the state of the process is looked at
_READ_SIZE = 1 << 16  # bytes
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
    """A running `tc` process. It caches devices by name, so it must be replaced if one is created anew.

    A process that has died or is stopped is replaced before the next request. One that hangs during a request is
    killed, and that request fails.
    """

    def __init__(self, pid: int | None = None) -> None:
        self._lock = threading.Lock()
        self._namespace = pid
        self._closed = False
        self._process = self._spawn()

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
            self._closed = True
            self._kill()

    def _spawn(self) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            in_netns(self._namespace, ["tc", "-force", "-statistics", "-json", "-batch", "-"]),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "PATH": search_path()},
            start_new_session=True,
        )
        inherit_niceness(process.pid)
        return process

    def _kill(self) -> None:
        self._process.kill()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(BrokenPipeError):
                pipe.close()
        self._process.wait()

    def _can_answer(self) -> bool:
        """Tell whether the process has neither ended nor been stopped."""
        if self._process.poll() is not None:
            return False
        try:
            return os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is None
        except ChildProcessError:  # it has just ended
            return False

    def _request(self, commands: list[str]) -> str:
        """Send commands, of which only the last prints: one line of JSON, which is returned."""
        with self._lock:
            if self._closed:
                raise RunError("tc failed: it has ended")
            if not self._can_answer():
                self._kill()
                self._process = self._spawn()
            assert self._process.stdin
            with suppress(BrokenPipeError):  # reading will tell why
                self._process.stdin.write("".join(f"{command}\n" for command in commands).encode())
                self._process.stdin.flush()
            lines = self._read_reply().splitlines()
        messages = [line.strip() for line in lines if not line.startswith("[")]
        # A batch has no exit status for each command, and warnings are no failure.
        if len(messages) == len(lines) or any(message.startswith("Command failed") for message in messages):
            raise RunError(f"tc failed: {' '.join(messages[:2]) or 'it has ended'}")
        return lines[-1]

    def _read_reply(self) -> str:
        """Read up to the end of a line of JSON, or until the process ends."""
        assert self._process.stdout
        received = bytearray()
        silent_for = 0.0
        with selectors.DefaultSelector() as selector:
            selector.register(self._process.stdout, selectors.EVENT_READ)
            while not _ends_with_json(received):
                if selector.select(_HANG_CHECK_INTERVAL):
                    chunk = os.read(self._process.stdout.fileno(), _READ_SIZE)
                    if not chunk:
                        break
                    received += chunk
                    continue
                silent_for += _HANG_CHECK_INTERVAL
                if silent_for >= hang_timeout(self.pid):
                    self._kill()
                    raise RunError(f"tc did not answer within {silent_for:g} s, and is replaced")
        return received.decode(errors="replace")


def _ends_with_json(output: bytearray) -> bool:
    """Tell whether the last line of some output is whole, and a JSON list."""
    last_line_start = output.rfind(b"\n", 0, -1) + 1
    return output.endswith(b"\n") and output.startswith(b"[", last_line_start)
