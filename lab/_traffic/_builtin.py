"""Runs the built-in source's process, and turns what it counts into each stream's reports."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping

from fairmeter._child import Child
from fairmeter._errors import RunError
from fairmeter._programs import favour
from fairmeter.controller._queues import bytes_in
from fairmeter.lab._settings import Chosen
from fairmeter.lab._source import End, Report
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import Interval, Reporter


class PumpedStream(Reporter):
    """A stream of the built-in source, at both its ends."""

    program = "built-in"

    def __init__(self, number: int, plan: FlowPlan) -> None:
        super().__init__()
        self.number, self.plan, self.arrived = number, plan, 0
        self.origin = time.monotonic()
        self.listening.set()
        self.connected.set()

    def hear(self, report: Report) -> None:
        """Take its part of a report. TCP's interval ends when its last segment came, which is exact for slow flows."""
        start = self.intervals[-1].end if self.intervals else 0.0
        end, payload = report.time - self.origin, report.arrived[self.number] - self.arrived
        if payload and (came := end - report.idle.get(self.number, 0.0)) > start:
            end = came
        self.intervals.append(Interval(start, max(start, end), payload))
        self.arrived += payload
        if self.number in report.senders:
            self.readings.append((report.time, *report.senders[self.number]))
        if self.number in report.faults and not self.ended:
            self.ended, self.last_words = report.time, report.faults[self.number]


class PumpClient:
    """The pump's methods, in terms of streams."""

    def __init__(self, settings: Chosen) -> None:
        self._child = Child("the traffic source", "fairmeter.lab._source._pump")
        favour(self._child.process.pid, -15)
        self._streams: list[PumpedStream] = []
        self._child.call("start", settings.resolution, settings.seed)
        self._follower = threading.Thread(target=self._follow, daemon=True)
        self._follower.start()

    def open(self, plan: FlowPlan, source: End, target: End) -> PumpedStream:
        """Open a silent stream."""
        buffer = min(max(bytes_in(plan.peak, 0.25), 131072), 8 << 20)
        if plan.flow.protocol == "udp":
            self._child.call("open_udp", source, target, plan.payload, buffer)
        else:
            self._child.call("open_tcp", source, target, plan.payload, buffer, plan.congestion)
        self._streams.append(PumpedStream(len(self._streams), plan))
        return self._streams[-1]

    def set_rates(self, rates: Mapping[PumpedStream, float]) -> None:
        """Change what some streams send, in Mbit/s."""
        if rates and self._follower.is_alive():
            datagrams = {stream.number: rate * 125_000 / stream.plan.frame for stream, rate in rates.items()}
            self._child.call("set_rates", datagrams)

    def close(self) -> None:
        """End the process."""
        self._child.close()
        self._follower.join()

    def _follow(self) -> None:
        try:
            while True:
                for report in self._child.call("reports"):
                    for stream in self._streams[: len(report.arrived)]:
                        stream.hear(report)
        except RunError as error:
            for stream in self._streams:
                stream.ended, stream.last_words = time.monotonic(), str(error)
