"""The built-in traffic source: starts the generator process of `lab/_source`, and passes its reports to the streams."""

from __future__ import annotations

import math
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache

from fairmeter._errors import RunError
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._qdiscs._shaping import bytes_in
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._source._generator import GeneratorReport, SocketAddress, StreamSpec, Transfer
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import Interval, Stream, StreamEnds, StreamFailure, TcpReading, TrafficSource
from fairmeter.system.programs import renice
from fairmeter.system.rpc import Child

_NICENESS = -15  # a late tick of the generator makes every stream late
# A sender's socket buffer: seconds of its peak rate, within bounds in bytes.
_BUFFER_SECONDS, _MIN_BUFFER, _MAX_BUFFER = 0.25, 128 << 10, 512 << 20


class BuiltinStream(Stream):
    """A stream of the generator, which knows it by its `number`. If it is `shaped`, its host paces even UDP."""

    tool = "built-in"

    def __init__(self, plan: FlowPlan, subflow: int, ends: StreamEnds, number: int, *, shaped: bool) -> None:
        super().__init__(plan, subflow, ends)
        self.number = number
        self._shaped = shaped
        self.clock_origin = time.monotonic()
        self.first_rate_time = math.inf  # when the generator was first told to send it
        self._arrived_bytes = 0
        self._failure: StreamFailure | None = None

    @property
    def paces_itself(self) -> bool:
        return self.plan.flow.protocol == "udp" and not self._shaped

    @property
    def has_sender(self) -> bool:
        return True

    @property
    def is_reporting(self) -> bool:
        return not (self._failure or self.completed)

    @property
    def failure(self) -> StreamFailure | None:
        return self._failure

    def fail(self, when: float, message: str) -> None:
        """Record that it has ended early. One process holds both ends, so the receiver stands for them."""
        self._failure = StreamFailure(when, "receiver", message)

    def add_report(self, report: GeneratorReport) -> None:
        """Take this stream's part of a report."""
        start = self.intervals[-1].end if self.intervals else 0.0
        end = report.time - self.clock_origin
        first_rate = self.first_rate_time - self.clock_origin
        if self.plan.flow.size and start < first_rate < end:  # a transfer sent nothing before that
            self.intervals.append(Interval(start, first_rate, 0))
            start = first_rate

        payload = report.arrived_bytes[self.number] - self._arrived_bytes
        self._arrived_bytes += payload
        # TCP's interval ends when its last segment came, which is exact for slow flows.
        tcp = report.tcp_states.get(self.number)
        last_arrival = end - tcp.idle_seconds if tcp else end
        if payload and last_arrival > start:
            end = last_arrival
        self.intervals.append(Interval(start, max(start, end), payload))

        if tcp:
            self.tcp_readings.append(TcpReading(report.time, tcp.rtt, tcp.retransmits, tcp.host_limited_seconds))
        if self.number in report.errors and not (self._failure or report.completed_transfer):
            self.fail(report.time, report.errors[self.number])


class BuiltinSource(TrafficSource[BuiltinStream]):
    """Sends every stream from one process. It can tell when a transfer's last byte arrives."""

    def __init__(self, settings: ResolvedSettings, on_completion: Callable[[list[str]], None]) -> None:
        super().__init__(settings, on_completion)
        self._streams: list[BuiltinStream] = []  # by number
        self._streams_of: dict[str, list[BuiltinStream]] = defaultdict(list)  # by flow
        self._completion_times: dict[str, float] = {}
        self._generator = Child("the traffic source", "fairmeter.lab._source._generator")
        renice(self._generator.process.pid, _NICENESS)
        self._generator.call("start", settings.resolution, settings.seed, settings.virtual)
        self._reader = threading.Thread(target=self._read_reports, daemon=True)
        self._reader.start()

    def check(self, plan: FlowPlan) -> None:
        if plan.congestion and not _kernel_has_congestion_control(plan.congestion):
            cause = f"this kernel does not offer the congestion control {plan.congestion}"
            raise RunError(f"flow {plan.flow.name}: {cause}")

    def open(self, plan: FlowPlan, subflow: int, ends: StreamEnds) -> BuiltinStream:
        name = plan.flow.name
        stream = BuiltinStream(plan, subflow, ends, number=len(self._streams), shaped=self._settings.virtual)
        spec = StreamSpec(
            sender=SocketAddress(ends.src.pid, ends.src.address, stream.source_port),
            receiver=SocketAddress(ends.dst.pid, ends.dst.address, ends.dst_port),
            payload_bytes=plan.payload,
            buffer_bytes=min(max(bytes_in(plan.peak, _BUFFER_SECONDS), _MIN_BUFFER), _MAX_BUFFER),
            transfer=_transfer_of(plan),
            shares_port=plan.dst_port is not None,
        )
        if plan.flow.protocol == "udp":
            self._generator.call("open_udp", spec)
        else:
            self._generator.call("open_tcp", spec, plan.congestion)
        self._streams.append(stream)
        self._streams_of[name].append(stream)
        if name in self._completion_times:  # it completed while this subflow was being opened
            stream.completed = self._completion_times[name]
        return stream

    def set_rates(self, rates: Mapping[BuiltinStream, float]) -> None:
        if not self._reader.is_alive():  # the generator has died, and each stream says so
            return
        packet_rates = {}
        for stream, mbps in rates.items():
            is_starting = mbps > 0 and stream.first_rate_time == math.inf
            if is_starting:
                stream.first_rate_time = time.monotonic()
            if is_starting or stream.plan.flow.protocol == "udp":  # TCP only has to be started
                packet_rates[stream.number] = mbps * BYTES_PER_MBIT / stream.plan.frame
        if packet_rates:
            self._generator.call("set_rates", packet_rates)

    def close(self) -> None:
        self._generator.close()
        self._reader.join()

    def _read_reports(self) -> None:
        try:
            while True:
                reports: list[GeneratorReport] = self._generator.call("reports")
                for report in reports:
                    self._add_report(report)
                if names := [report.completed_transfer for report in reports if report.completed_transfer]:
                    self._on_completion(names)
        except RunError as error:
            for stream in self._streams:
                if not stream.completed:
                    stream.fail(time.monotonic(), str(error))

    def _add_report(self, report: GeneratorReport) -> None:
        for number in report.arrived_bytes:
            if number < len(self._streams):  # the newest may not be listed here yet
                self._streams[number].add_report(report)
        if report.completed_transfer:
            self._completion_times[report.completed_transfer] = report.time
            for stream in self._streams_of[report.completed_transfer]:
                stream.completed = report.time


def _transfer_of(plan: FlowPlan) -> Transfer | None:
    size = plan.flow.size
    if not size:
        return None
    if plan.flow.protocol == "udp":
        size += -size % plan.payload  # up to whole datagrams
    return Transfer(plan.flow.name, size)


@cache
def _kernel_has_congestion_control(name: str) -> bool:
    with socket.socket() as probe, suppress(OSError):
        probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        return True
    return False
