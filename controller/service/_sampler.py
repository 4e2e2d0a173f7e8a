"""Reads the switches' counters at intervals, and turns them into rates."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._errors import FairmeterError
from fairmeter.controller._rules import Port
from fairmeter.controller._status import MeterCount, Reading
from fairmeter.controller.service._desired import Desired
from fairmeter.controller.service._service import Service

_BYTES = 125_000  # in a second at 1 Mbit/s


class FlowRates(NamedTuple):
    """What reached a flow's meters, and how much of it they dropped, in Mbit/s."""

    offered: float
    dropped: float


@dataclass(frozen=True)
class Sample:
    """The rates over the last `seconds`, in Mbit/s, of the flows and ports that were read at both ends of them.

    `totals` add up all such intervals, so they never fall, whatever restarts.
    """

    seconds: float | None = None
    flows: Mapping[str, FlowRates] = field(default_factory=dict)
    loads: Mapping[Port, float] = field(default_factory=dict)
    totals: Mapping[str, MeterCount] = field(default_factory=dict)


def next_sample(last: Sample, before: Reading | None, after: Reading | None, desired: Desired) -> Sample:
    """The sample between two readings, of which either may have failed."""
    totals = {name: count for name, count in last.totals.items() if name in desired.flows}
    if before is None or after is None:
        return Sample(totals=totals)
    seconds, flows, loads = after.time - before.time, {}, {}
    for port in before.ports.keys() & after.ports.keys():
        old, new = before.ports[port], after.ports[port]
        if new.sent >= old.sent:
            loads[port] = (new.sent - old.sent) / _BYTES / (new.time - old.time)
    for name in before.meters.keys() & after.meters.keys() & desired.flows.keys():
        count = after.meters[name].minus(before.meters[name])
        if min(count) >= 0 and desired.config.fabric.port_of(desired.flows[name].src) in loads:
            flows[name] = FlowRates(count.offered_bytes / _BYTES / seconds, count.dropped_bytes / _BYTES / seconds)
            totals[name] = totals.get(name, MeterCount()).plus(count)
    return Sample(seconds, flows, loads, totals)


class Sampler:
    """Keeps `sample` fresh from a thread of its own, so that no number of clients adds work for the switches."""

    def __init__(self, service: Service) -> None:
        self.sample = Sample()
        self._service = service
        self._closed = threading.Event()
        threading.Thread(target=self._loop, name="fairmeter-sampler", daemon=True).start()

    def close(self) -> None:
        """Stop reading."""
        self._closed.set()

    def _loop(self) -> None:
        supervisor, before, generation = self._service.supervisor, None, -1
        while not self._closed.wait(self._service.desired.config.entry.interval):
            restarts, after = supervisor.restarts, self._read()
            comparable = generation == supervisor.restarts
            self.sample = next_sample(self.sample, before if comparable else None, after, self._service.desired)
            before, generation = after, restarts

    def _read(self) -> Reading | None:
        """Switches whose tables have not been read yet are left out: their meters' past would count as new."""
        status, dpids = self._service.supervisor.status, self._service.desired.config.fabric.dpids
        if status is None:
            return None
        try:
            reading = self._service.supervisor.engine.reading()
        except FairmeterError:
            return None
        known = {dpid for name, dpid in dpids.items() if name not in status.disconnected}
        return reading._replace(ports={port: count for port, count in reading.ports.items() if port[0] in known})
