"""iperf3: its command lines, its processes and what they print.

Receivers print text, not JSON. Text comes as it happens, so it can be placed in time, shown live, and kept
if the process dies.
"""

from __future__ import annotations

import os
import re
import selectors
import signal
import subprocess
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from fairmeter.controller._interface import subflow_port
from fairmeter.controller._queues import bytes_in
from fairmeter.lab._source import sender_state
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import Interval, Reporter
from fairmeter.system.ovs import borrow_socket
from fairmeter.system.programs import execute, in_netns

_INTERVAL = re.compile(
    r"\[ *\d+\] +(?P<start>[\d.]+)-(?P<end>[\d.]+) +sec +[\d.]+ \w?Bytes +(?P<kbps>[\d.]+) Kbits/sec"
    r"(?: +[\d.]+ ms +(?P<lost>-?\d+)/ *(?P<total>-?\d+) \(\S+%\))? *$"
)


def parse_interval(line: str, datagram: int) -> Interval | None:
    """Read a receiver's line, unless it is not an interval. UDP is counted exactly, in datagrams."""
    found = _INTERVAL.match(line)
    if not found:
        return None
    start, end = float(found["start"]), float(found["end"])
    if found["total"] is None:
        return Interval(start, end, float(found["kbps"]) * 125 * (end - start))
    return Interval(start, end, (int(found["total"]) - int(found["lost"])) * datagram)


@cache
def _has_option(option: str) -> bool:
    return option in execute("iperf3", "--help")


@cache
def _largest_buffer() -> int:
    with suppress(OSError):  # old kernels hide these inside a namespace
        return min(int(Path(f"/proc/sys/net/core/{name}").read_text()) for name in ("rmem_max", "wmem_max"))
    return 212992


def receiver_command(address: str, port: int, interval: float) -> list[object]:
    """The command of a stream's receiver, which waits for as long as the stream is silent."""
    patience = ["--rcv-timeout", 86_400_000] if _has_option("--rcv-timeout") else []
    listen = "--server", "--one-off", "--bind", address, "--port", port
    return ["iperf3", *listen, "--interval", interval, "--format", "k", *patience]


def sender_command(plan: FlowPlan, subflow: int, source: str, target: str, port: int) -> list[object]:
    """The command of a stream's sender. It tries to send more than its host's shaper lets it, and sleeps
    while the socket is full, which costs far less than pacing itself.
    """
    command = ["iperf3", "--client", target, "--port", port, "--bind", source]
    command += ["--cport", plan.first_source_port + subflow_port(subflow), "--time", 0, "--interval", 0]
    if plan.flow.protocol == "tcp":
        # The receiver counts whole blocks, so they must be short.
        segments = min(max(bytes_in(plan.peak / max(1, plan.subflows), 0.002) // plan.frame, 1), 64)
        return [*command, "--congestion", plan.congestion, "--length", segments * plan.payload]
    buffer = min(max(bytes_in(plan.peak, 0.25), 65536), _largest_buffer(), 2 << 20)
    most = max(plan.peak, min(plan.narrowest, 1000))  # a later allocation may be higher than any foreseen
    pace = "--bitrate", f"{round(3e6 * most) + 100_000}/16", "--pacing-timer", 50_000
    return [*command, "--udp", "--length", plan.payload, "--window", buffer, *pace]


class Process(Reporter):
    """One iperf3 process."""

    def __init__(self, pid: int, command: list[object], datagram: int) -> None:
        super().__init__()
        self._datagram, self._partial = datagram, b""
        self._descriptors = range(3, 16)  # among which its stream's socket is
        self.output, writing = os.pipe()
        # iperf3's own --forceflush holds back the line that says that it has connected.
        self._process = subprocess.Popen(
            in_netns(pid, ["stdbuf", "-oL", *command]),
            stdin=subprocess.DEVNULL,
            stdout=writing,
            stderr=writing,
            start_new_session=True,
        )
        os.close(writing)
        self.pid = self._process.pid

    def send(self, number: signal.Signals) -> None:
        self._process.send_signal(number)

    def read_socket(self, port: int) -> None:
        for descriptor in self._descriptors if self.connected.is_set() and not self.ended else ():
            with suppress(OSError), borrow_socket(self.pid, descriptor) as end:
                if end.getsockname()[1:2] == (port,):
                    self._descriptors = range(descriptor, descriptor + 1)
                    self.readings.append((time.monotonic(), *sender_state(end)))
                    return

    def reap(self) -> None:
        self._process.wait()

    def hear(self, data: bytes, now: float) -> None:
        """Take what it printed. Nothing means that it has ended."""
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in (raw.decode(errors="replace") for raw in lines):
            if interval := parse_interval(line, self._datagram):
                # A dying receiver repeats its last interval.
                if not self.intervals or interval.end > self.intervals[-1].end:
                    self.intervals.append(interval)
                    self.origin = min(self.origin, now - interval.end)  # a line is never early
            elif "Server listening" in line:
                self.listening.set()
            elif " connected to " in line:
                self.connected.set()
            elif line.startswith("iperf3: "):
                self.last_words = line.removeprefix("iperf3: ").removeprefix("error - ")
        if not data:
            self.ended = now
            self.listening.set()
            self.connected.set()


class Listener:
    """One thread that reads the output of many processes."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._closing = False
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def start(self, pid: int, command: list[object], datagram: int) -> Process:
        """Start an iperf3 in the network namespace of process `pid`."""
        process = Process(pid, command, datagram)
        self._selector.register(process.output, selectors.EVENT_READ, process)
        return process

    def close(self) -> None:
        """Wait for the last output, once all the processes have been ended."""
        self._closing = True
        self._thread.join()
        self._selector.close()

    def _read(self) -> None:
        while not self._closing or self._selector.get_map():
            for key, _ in self._selector.select(0.05):
                data = os.read(key.fd, 65536)
                key.data.hear(data, time.monotonic())
                if not data:
                    self._selector.unregister(key.fd)
                    os.close(key.fd)
