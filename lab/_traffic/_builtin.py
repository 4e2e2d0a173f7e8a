"""Runs the built-in source's process, and turns what it counts into each stream's reports."""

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
from fairmeter.controller._queues import bytes_in
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._source import End, Report, Transfer
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import Interval, Reporter
from fairmeter.system.programs import renice
from fairmeter.system.rpc import Child


class BuiltinStream(Reporter):
    """A stream of the built-in source, at both its ends."""

    program = "built-in"

    def __init__(self, number: int, plan: FlowPlan) -> None:
        super().__init__()
        self.number, self.plan, self.arrived = number, plan, 0
        self.origin, self.opened = time.monotonic(), math.inf
        self.listening.set()
        self.connected.set()

    def hear(self, report: Report) -> None:
        """Take its part of a report. TCP's interval ends when its last segment came, which is exact for slow flows."""
        start = self.intervals[-1].end if self.intervals else 0.0
        if self.plan.flow.size and start < self.opened - self.origin < report.time - self.origin:
            self.intervals.append(Interval(start, start := self.opened - self.origin, 0))
        end, payload = report.time - self.origin, report.arrived[self.number] - self.arrived
        if payload and (came := end - report.idle.get(self.number, 0.0)) > start:
            end = came
        self.intervals.append(Interval(start, max(start, end), payload))
        self.arrived += payload
        if self.number in report.senders:
            self.readings.append((report.time, *report.senders[self.number]))
        if self.number in report.faults and not (self.ended or report.ended):
            self.ended, self.last_words = report.time, report.faults[self.number]


@cache
def offers_congestion(name: str) -> bool:
    """Whether this kernel lets us use a congestion control."""
    with socket.socket() as trial, suppress(OSError):
        trial.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        return True
    return False


class BuiltinSource:
    """The pump's methods, in terms of streams. `ended` is told the names of transfers as they end."""

    def __init__(self, settings: ResolvedSettings, ended: Callable[[list[str]], None]) -> None:
        self._ended = ended
        self._ends: dict[str, float] = {}  # when each transfer did
        self._subflows: dict[str, list[BuiltinStream]] = defaultdict(list)
        self._child = Child("the traffic source", "fairmeter.lab._source._generator")
        renice(self._child.process.pid, -15)
        self._streams: list[BuiltinStream] = []
        self._child.call("start", settings.resolution, settings.seed)
        self._follower = threading.Thread(target=self._follow, daemon=True)
        self._follower.start()

    def open(self, plan: FlowPlan, source: End, target: End) -> BuiltinStream:
        """Open a silent stream."""
        buffer = min(max(bytes_in(plan.peak, 0.25), 131072), 8 << 20)
        unit = plan.payload if plan.flow.protocol == "udp" else 1  # datagrams arrive whole
        transfer = Transfer(plan.flow.name, -(-plan.flow.size // unit) * unit) if plan.flow.size else None
        stream = BuiltinStream(len(self._streams), plan)
        if plan.flow.protocol == "udp":
            self._child.call("open_udp", source, target, plan.payload, buffer, transfer)
        else:
            self._child.call("open_tcp", source, target, plan.payload, buffer, plan.congestion, transfer)
        self._streams.append(stream)
        self._subflows[plan.flow.name].append(stream)
        if plan.flow.name in self._ends:  # while this subflow was being opened
            stream.completed = self._ends[plan.flow.name]
        return stream

    def set_rates(self, rates: Mapping[BuiltinStream, float]) -> None:
        """Change what some streams send, in Mbit/s."""
        if rates and self._follower.is_alive():
            for stream in (stream for stream, rate in rates.items() if rate):
                stream.opened = min(stream.opened, time.monotonic())
            datagrams = {stream.number: rate * 125_000 / stream.plan.frame for stream, rate in rates.items()}
            self._child.call("set_rates", datagrams)

    def close(self) -> None:
        """End the process."""
        self._child.close()
        self._follower.join()

    def _follow(self) -> None:
        try:
            while True:
                reports: list[Report] = self._child.call("reports")
                for report in reports:
                    for number in (number for number in report.arrived if number < len(self._streams)):
                        self._streams[number].hear(report)
                    if report.ended:
                        self._ends[report.ended] = report.time
                        for stream in self._subflows[report.ended]:
                            stream.completed = report.time
                if names := [report.ended for report in reports if report.ended]:
                    self._ended(names)
        except RunError as error:
            for stream in (stream for stream in self._streams if not stream.completed):
                stream.ended, stream.last_words = time.monotonic(), str(error)
