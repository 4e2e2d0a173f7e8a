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
from fairmeter.lab._source import End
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
        self._streams.append(PumpedStream(len(self._streams), plan))
        self._child.call("open", source, target, plan.payload, min(max(bytes_in(plan.peak, 0.25), 131072), 8 << 20))
        return self._streams[-1]

    def set_rates(self, rates: Mapping[PumpedStream, float]) -> None:
        """Change what some streams send, in Mbit/s."""
        if rates and not self._streams[0].ended:
            datagrams = {stream.number: rate * 125_000 / stream.plan.frame for stream, rate in rates.items()}
            self._child.call("set_rates", datagrams)

    def close(self) -> None:
        """End the process."""
        self._child.close()
        self._follower.join()

    def _follow(self) -> None:
        try:
            while True:
                for when, counts in self._child.call("reports"):
                    for stream, count in zip(self._streams, counts, strict=False):
                        start = stream.intervals[-1].end if stream.intervals else 0.0
                        payload = (count - stream.arrived) * stream.plan.payload
                        stream.intervals.append(Interval(start, when - stream.origin, payload))
                        stream.arrived = count
        except RunError as error:
            for stream in self._streams:
                stream.ended, stream.last_words = time.monotonic(), str(error)
