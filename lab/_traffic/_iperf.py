"""iperf3 as a traffic source: a client and a server process for each stream.

A sender tries to send more than its host's shaper lets it, and sleeps while its socket is full, which costs far less
than pacing itself. A silent stream's sender is stopped with SIGSTOP.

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
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from fairmeter._errors import RunError
from fairmeter.controller._qdiscs._shaping import bytes_in
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._machine_model import SLOW_TCP_MBPS, profile_of
from fairmeter.lab._settings import MAX_DURATION, ResolvedSettings
from fairmeter.lab._source._tcp import sender_state
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import (
    Interval,
    Overload,
    Stream,
    StreamEnds,
    StreamFailure,
    TcpReading,
    TrafficSource,
)
from fairmeter.system.ovs import duplicate_socket
from fairmeter.system.programs import execute, in_netns

# What iperf3 keeps up with, for each CPU. docs/benchmarks.md has the runs behind these.
_MAX_STREAMS_AT_ANY_RATE = 24
_MAX_STREAMS = 70  # if together they send at most `_MAX_PACKET_RATE`
_MAX_PACKET_RATE = 12_500  # a second
_MAX_TCP_STREAMS = 12  # each starts a process as the traffic begins
_OVERLOAD_STREAMS = 2 * _MAX_STREAMS  # beyond which a user who insists on iperf3 is warned

_START_TIMEOUT = 20  # seconds
_HANDSHAKES_AT_ONCE = 16  # few enough for a slow link's best-effort queue
_SOCKET_DESCRIPTORS = range(3, 16)  # among which a sender's data socket is

# A TCP receiver counts whole blocks, so they must be short.
_BLOCK_SECONDS, _MAX_BLOCK_SEGMENTS = 0.002, 64
# A UDP sender's socket buffer: seconds of its peak rate, within bounds in bytes.
_BUFFER_SECONDS, _MIN_BUFFER, _MAX_BUFFER = 0.25, 64 << 10, 2 << 20
_LINUX_DEFAULT_BUFFER = 212992
# A UDP sender's own pacing only has to stay ahead of the shaper: a multiple of the most that it may be allowed.
_BITRATE_FACTOR, _EXTRA_BITRATE = 3, 100_000  # the latter in bit/s
_MAX_UNFORESEEN_MBPS = 1000
_BURST_DATAGRAMS, _PACING_TIMER_MICROSECONDS = 16, 50_000

_BYTES_PER_KBIT = 125
_INTERVAL_LINE = re.compile(
    r"\[ *\d+\] +(?P<start>[\d.]+)-(?P<end>[\d.]+) +sec +[\d.]+ \w?Bytes +(?P<kbps>[\d.]+) Kbits/sec"
    r"(?: +[\d.]+ ms +(?P<lost>-?\d+)/ *(?P<total>-?\d+) \(\S+%\))? *$"
)


def parse_interval(line: str, datagram_bytes: int) -> Interval | None:
    """Parse a receiver's line, or return None if it is not an interval. UDP is counted exactly, in datagrams."""
    match = _INTERVAL_LINE.match(line)
    if not match:
        return None
    start, end = float(match["start"]), float(match["end"])
    if match["total"] is None:
        return Interval(start, end, float(match["kbps"]) * _BYTES_PER_KBIT * (end - start))
    return Interval(start, end, (int(match["total"]) - int(match["lost"])) * datagram_bytes)


class _Process:
    """One iperf3 process, in the network namespace of a host. `on_line` gets each line of output and its time."""

    def __init__(self, host_pid: int, command: list[object], on_line: Callable[[str, float], None] | None) -> None:
        # Both events are also set when it ends, so that nobody waits for them in vain.
        self.listening = threading.Event()
        self.connected = threading.Event()
        self.ended: float | None = None
        self.error = ""
        self._on_line = on_line
        self._partial_line = b""
        self.output, write_end = os.pipe()
        # iperf3's own --forceflush holds back the line that says that it has connected.
        self.popen = subprocess.Popen(
            in_netns(host_pid, ["stdbuf", "-oL", *command]),
            stdin=subprocess.DEVNULL,
            stdout=write_end,
            stderr=write_end,
            start_new_session=True,
        )
        os.close(write_end)

    def feed(self, data: bytes, now: float) -> None:
        """Parse some of its output. No data means that it has ended."""
        *lines, self._partial_line = (self._partial_line + data).split(b"\n")
        for raw_line in lines:
            line = raw_line.decode(errors="replace")
            if "Server listening" in line:
                self.listening.set()
            elif " connected to " in line:
                self.connected.set()
            elif line.startswith("iperf3: "):
                self.error = line.removeprefix("iperf3: ").removeprefix("error - ")
            elif self._on_line:
                self._on_line(line, now)
        if not data:
            self.ended = now
            self.listening.set()
            self.connected.set()


class _OutputReader:
    """One thread that feeds many processes their output."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._closing = False
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def add(self, process: _Process) -> None:
        """Read a process's output from now on."""
        self._selector.register(process.output, selectors.EVENT_READ, process)

    def close(self) -> None:
        """Wait for the last output. All the processes must have ended."""
        self._closing = True
        self._thread.join()
        self._selector.close()

    def _read(self) -> None:
        while not self._closing or self._selector.get_map():
            for key, _ in self._selector.select(timeout=0.05):
                data = os.read(key.fd, 65536)
                key.data.feed(data, time.monotonic())
                if not data:
                    self._selector.unregister(key.fd)
                    os.close(key.fd)


class Iperf3Stream(Stream):
    """A pair of iperf3 processes. Creating it starts the receiver, which reports every `resolution` seconds."""

    tool = "iperf3"

    def __init__(self, plan: FlowPlan, subflow: int, ends: StreamEnds, resolution: float) -> None:
        super().__init__(plan, subflow, ends)
        self.receiver = _Process(ends.dst.pid, _receiver_command(ends, resolution), self._add_interval)
        self.sender: _Process | None = None
        self.paused = True
        self._descriptors = _SOCKET_DESCRIPTORS

    @property
    def paces_itself(self) -> bool:
        return False

    @property
    def has_sender(self) -> bool:
        return self.sender is not None

    @property
    def is_reporting(self) -> bool:
        return self.receiver.connected.is_set() and not self.receiver.ended

    @property
    def failure(self) -> StreamFailure | None:
        failures = []
        if self.receiver.ended:
            failures.append(StreamFailure(self.receiver.ended, "receiver", self.receiver.error))
        if self.sender and self.sender.ended:
            failures.append(StreamFailure(self.sender.ended, "sender", self.sender.error))
        return min(failures, default=None)

    def read_tcp_state(self) -> None:
        """Add a reading of the sender's socket, if the system lets us borrow that."""
        sender = self.sender
        if not sender or not sender.connected.is_set() or sender.ended:
            return
        for descriptor in self._descriptors:
            with suppress(OSError), duplicate_socket(sender.popen.pid, descriptor) as borrowed:
                if borrowed.getsockname()[1:2] == (self.source_port,):
                    self._descriptors = range(descriptor, descriptor + 1)
                    self.tcp_readings.append(TcpReading(time.monotonic(), *sender_state(borrowed)))
                    return

    def _add_interval(self, line: str, now: float) -> None:
        interval = parse_interval(line, self.plan.payload)
        if interval is None:
            return
        if self.intervals and interval.end <= self.intervals[-1].end:  # a dying receiver repeats its last interval
            return
        self.intervals.append(interval)
        self.clock_origin = min(self.clock_origin, now - interval.end)  # a line can be late, but never early


class Iperf3Source(TrafficSource[Iperf3Stream]):
    """Sends with iperf3. UDP senders connect beforehand, and TCP senders start when they first have a rate."""

    def __init__(self, settings: ResolvedSettings, on_completion: Callable[[list[str]], None]) -> None:
        super().__init__(settings, on_completion)
        self._streams: list[Iperf3Stream] = []
        self._reader = _OutputReader()

    @staticmethod
    def can_keep_up(plans: Sequence[FlowPlan], machine: Machine, *, live: bool) -> bool:
        """Tell whether iperf3 would measure some flows well on a machine."""
        if not profile_of(machine).suits_iperf3 or senders_spin(plans, machine):
            return False
        tcp = [plan for plan in plans if plan.flow.protocol == "tcp"]
        if sum(plan.subflows for plan in tcp) > _MAX_TCP_STREAMS * machine.cpus:
            return False
        # iperf3 cannot read past a lost segment, which costs a slow flow over 1% of a window.
        if any(0 < plan.highest_allocation < SLOW_TCP_MBPS * plan.subflows for plan in tcp):
            return False
        streams = sum(plan.subflows for plan in plans) / machine.cpus
        if live:  # later rounds may bring as many paths again
            streams *= 2
        packet_rate = sum(plan.peak_packet_rate for plan in plans) / machine.cpus
        return streams <= _MAX_STREAMS_AT_ANY_RATE or (streams <= _MAX_STREAMS and packet_rate <= _MAX_PACKET_RATE)

    @staticmethod
    def overload(plans: Sequence[FlowPlan], machine: Machine) -> Overload | None:
        if senders_spin(plans, machine):
            return Overload("senders that take a CPU each, as iperf3's do from 3.16 to 3.17.1,", "try --source builtin")
        pairs = sum(plan.subflows for plan in plans if not plan.flow.size)
        if pairs > _OVERLOAD_STREAMS * machine.cpus:
            return Overload(f"{pairs} iperf3 pairs", "try fewer flows, or --source builtin")
        return None

    def open(self, plan: FlowPlan, subflow: int, ends: StreamEnds) -> Iperf3Stream:
        stream = Iperf3Stream(plan, subflow, ends, self._settings.resolution)
        self._reader.add(stream.receiver)
        self._streams.append(stream)
        return stream

    def connect(self, streams: Sequence[Iperf3Stream]) -> None:
        for stream in streams:
            _await_start(stream, stream.receiver, stream.receiver.listening)
        udp = [stream for stream in streams if stream.plan.flow.protocol == "udp"]
        for first in range(0, len(udp), _HANDSHAKES_AT_ONCE):
            senders = {stream: self._start_sender(stream) for stream in udp[first : first + _HANDSHAKES_AT_ONCE]}
            for stream, sender in senders.items():
                _await_start(stream, sender, sender.connected)
                sender.popen.send_signal(signal.SIGSTOP)

    def pause(self, streams: Sequence[Iperf3Stream]) -> None:
        for stream in streams:
            stream.paused = True
            if stream.sender:
                stream.sender.popen.send_signal(signal.SIGSTOP)

    def set_rates(self, rates: Mapping[Iperf3Stream, float]) -> None:
        for stream, rate in rates.items():
            if rate and stream.paused:
                stream.paused = False
                sender = stream.sender or self._start_sender(stream)
                sender.popen.send_signal(signal.SIGCONT)

    def poll(self) -> None:
        for stream in list(self._streams):
            if stream.plan.flow.protocol == "tcp":
                stream.read_tcp_state()

    def close(self) -> None:
        processes = [process for stream in self._streams for process in (stream.receiver, stream.sender) if process]
        for process in processes:
            process.popen.kill()
        for process in processes:
            process.popen.wait()
        self._reader.close()

    def _start_sender(self, stream: Iperf3Stream) -> _Process:
        sender = _Process(stream.ends.src.pid, _sender_command(stream), on_line=None)
        stream.sender = sender
        self._reader.add(sender)
        return sender


def senders_spin(plans: Sequence[FlowPlan], machine: Machine) -> bool:
    """Tell whether senders would take a whole CPU each. Some versions' UDP senders do."""
    return machine.iperf_spins and any(plan.flow.protocol == "udp" for plan in plans)


def _await_start(stream: Stream, process: _Process, started: threading.Event) -> None:
    if not started.wait(_START_TIMEOUT) or process.ended:
        cause = process.error or "no answer"
        raise RunError(f"flow {stream.plan.flow.name}: iperf3 could not start: {cause}")


def _receiver_command(ends: StreamEnds, resolution: float) -> list[object]:
    command: list[object] = ["iperf3", "--server", "--one-off", "--bind", ends.dst.address, "--port", ends.dst_port]
    command += ["--interval", resolution, "--format", "k"]
    if _has_option("--rcv-timeout"):  # it must wait for as long as the stream is silent
        command += ["--rcv-timeout", round(1000 * MAX_DURATION)]
    return command


def _sender_command(stream: Stream) -> list[object]:
    plan, ends = stream.plan, stream.ends
    command: list[object] = ["iperf3", "--client", ends.dst.address, "--port", ends.dst_port]
    command += ["--bind", ends.src.address, "--cport", stream.source_port, "--time", 0, "--interval", 0]
    if plan.flow.protocol == "tcp":
        segments = bytes_in(plan.peak / max(1, plan.subflows), _BLOCK_SECONDS) // plan.frame
        segments = min(max(segments, 1), _MAX_BLOCK_SEGMENTS)
        return [*command, "--congestion", plan.congestion, "--length", segments * plan.payload]
    buffer = max(bytes_in(plan.peak, _BUFFER_SECONDS), _MIN_BUFFER)
    buffer = min(buffer, _MAX_BUFFER, _system_buffer_limit())
    # A later demand or allocation may be higher than any that was foreseen.
    max_mbps = max(plan.peak, min(plan.limits.first_link, _MAX_UNFORESEEN_MBPS))
    bitrate = round(_BITRATE_FACTOR * 1e6 * max_mbps) + _EXTRA_BITRATE
    command += ["--udp", "--length", plan.payload, "--window", buffer]
    return [*command, "--bitrate", f"{bitrate}/{_BURST_DATAGRAMS}", "--pacing-timer", _PACING_TIMER_MICROSECONDS]


@cache
def _has_option(option: str) -> bool:
    return option in execute("iperf3", "--help")


@cache
def _system_buffer_limit() -> int:
    with suppress(OSError):  # old kernels hide these inside a namespace
        return min(int(Path(f"/proc/sys/net/core/{name}").read_text()) for name in ("rmem_max", "wmem_max"))
    return _LINUX_DEFAULT_BUFFER
