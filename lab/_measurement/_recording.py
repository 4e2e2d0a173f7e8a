"""The counters of a run as curves over time, which can be evaluated for any window."""

from __future__ import annotations

import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, is_dataclass
from itertools import pairwise

import numpy as np

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._status import MeterCount
from fairmeter.lab._traffic._flow_plans import StreamKey
from fairmeter.system.tc import QueueCount

Window = tuple[float, float]  # a start and an end, in seconds

_MAX_GAP = 2.0  # seconds between two readings, beyond which a curve is not known between them


def length(window: Window) -> float:
    """Return the seconds of a window."""
    return window[1] - window[0]


class Curve:
    """One value, read at known times and taken to change evenly between them. With no reading it is zero."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.values: list[float] = []

    def add(self, when: float, value: float) -> None:
        """Add a reading, which must be the latest."""
        self.values.append(value)
        self.times.append(when)

    def at(self, times: Iterable[float]) -> list[float]:
        """Interpolate the value at each of some times."""
        times = list(times)
        if not self.times or not times:
            return [0.0 for _ in times]
        first = max(0, bisect_left(self.times, min(times)) - 1)
        last = bisect_right(self.times, max(times)) + 1
        return list(map(float, np.interp(times, self.times[first:last], self.values[first:last])))

    def readings(self, window: Window) -> list[float]:
        """Return the values read in a window. If there are none, return the first after it, or else the last."""
        first, last = (bisect_right(self.times, edge) for edge in window)
        if first < last:
            return self.values[first:last]
        if last < len(self.values):
            return [self.values[last]]
        return self.values[-1:]

    def growth(self, window: Window) -> float:
        """Return how much a counter grew in a window."""
        first, last = self.at(window)
        return last - first

    def growth_uncertainty(self, window: Window) -> float:
        """Return how much more than its `growth` a counter that grows in bursts may have grown in a window."""
        before, after = (bisect_right(self.times, edge) for edge in window)
        start = self.times[before - 1] if before else window[0]
        end = self.times[after] if after < len(self.times) else window[1]
        return max(0.0, self.growth((start, end)) - self.growth(window))

    def total(self) -> float:
        """Return all that a counter has counted, from zero. Where it falls, it has been reset."""
        before_resets = sum(value for value, later in pairwise(self.values) if later < value)
        return sum(self.values[-1:]) + before_resets

    def mbps(self, window: Window) -> float:
        """Return the mean rate of a counter of bytes."""
        return self.growth(window) / BYTES_PER_MBIT / length(window)

    def covers(self, window: Window) -> bool:
        """Tell whether there are readings close to both sides of both edges of a window."""
        for edge in window:
            after = bisect_left(self.times, edge)
            if not 0 < after < len(self.times) or self.times[after] - self.times[after - 1] >= _MAX_GAP:
                return False
        return True


@dataclass(frozen=True)
class QueueCurves:
    """The counters of a qdisc over time."""

    sent_bytes: Curve = field(default_factory=Curve)
    sent_packets: Curve = field(default_factory=Curve)
    dropped_packets: Curve = field(default_factory=Curve)
    waiting_packets: Curve = field(default_factory=Curve)

    def add(self, when: float, count: QueueCount) -> None:
        """Add a reading."""
        self.sent_bytes.add(when, count.sent_bytes)
        self.sent_packets.add(when, count.sent_packets)
        self.dropped_packets.add(when, count.dropped_packets)
        self.waiting_packets.add(when, count.waiting_packets)

    def dropped_share(self, window: Window) -> float:
        """Return the share of the packets that came in a window and were dropped."""
        dropped = self.dropped_packets.growth(window)
        if dropped <= 0:
            return 0.0
        return dropped / (dropped + max(0.0, self.sent_packets.growth(window)))


@dataclass(frozen=True)
class MeterCurves:
    """The counters of a flow's meters over time."""

    offered_bytes: Curve = field(default_factory=Curve)
    dropped_bytes: Curve = field(default_factory=Curve)
    dropped_packets: Curve = field(default_factory=Curve)

    def add(self, when: float, count: MeterCount) -> None:
        """Add a reading."""
        self.offered_bytes.add(when, count.offered_bytes)
        self.dropped_bytes.add(when, count.dropped_bytes)
        self.dropped_packets.add(when, count.dropped_packets)

    def covers(self, window: Window) -> bool:
        """Tell whether the meters were read around both edges of a window."""
        return self.offered_bytes.covers(window)


@dataclass(frozen=True)
class PortCurves:
    """The counters of a switch port that the flows leave by."""

    flows: QueueCurves = field(default_factory=QueueCurves)  # all the flows' traffic, their own queues included
    shared_queue: QueueCurves = field(default_factory=QueueCurves)  # the link's queue, which they share
    random_loss: QueueCurves = field(default_factory=QueueCurves)  # netem's; never read if the link has no loss


@dataclass(frozen=True)
class DrainedCounts:
    """What each stream had sent when the senders were silenced at `time`, so that the network could drain."""

    time: float
    sent: dict[StreamKey, QueueCount]


@dataclass
class Recording:
    """The counters of one run. A flow, arc or host that was never read has empty curves."""

    origin: float = field(default_factory=time.monotonic)  # the start of traffic, on the monotonic clock

    # By flow:
    meters: defaultdict[str, MeterCurves] = field(default_factory=lambda: defaultdict(MeterCurves))
    flow_queue_drops: defaultdict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))  # in packets
    # By stream, from its host's shaper:
    senders: defaultdict[StreamKey, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    transfer_totals: dict[StreamKey, QueueCount] = field(default_factory=dict)  # once its transfer has completed
    drained: DrainedCounts | None = None
    # By stream, from its TCP sender: the seconds for which a window, a buffer or a late write held it back.
    host_limited: defaultdict[StreamKey, Curve] = field(default_factory=lambda: defaultdict(Curve))
    # By arc, by the host that a port faces, and by device:
    arc_ports: defaultdict[int, PortCurves] = field(default_factory=lambda: defaultdict(PortCurves))
    host_ports: defaultdict[str, PortCurves] = field(default_factory=lambda: defaultdict(PortCurves))
    best_effort_queues: defaultdict[str, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    # By host: the random loss on the way to its switch, and the datagrams that its receivers did not read in time.
    uplink_losses: defaultdict[str, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    receiver_drops: defaultdict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))
    # Of the machine:
    cpu_busy_ticks: Curve = field(default_factory=Curve)
    cpu_total_ticks: Curve = field(default_factory=Curve)
    switch_cpu_seconds: Curve = field(default_factory=Curve)  # of Open vSwitch's forwarding thread
    stalled_seconds: Curve = field(default_factory=Curve)  # for which a guest kernel stood still

    @property
    def ports(self) -> list[PortCurves]:
        """All the switch ports that flows leave by."""
        return [*self.arc_ports.values(), *self.host_ports.values()]

    def now(self) -> float:
        """Return the seconds since the start of traffic."""
        return time.monotonic() - self.origin

    def restart_clock(self) -> None:
        """Count time from now, so that what has been read so far lies before the start."""
        shift = self.now()
        self.origin += shift
        for curve in _curves_in(self):
            curve.times = [when - shift for when in curve.times]


def _curves_in(record: object) -> Iterator[Curve]:
    if isinstance(record, Curve):
        yield record
    elif isinstance(record, dict):
        for value in record.values():
            yield from _curves_in(value)
    elif is_dataclass(record):
        yield from _curves_in(vars(record))


def total_growth(curves: Iterable[Curve], window: Window) -> float:
    """Return how much some counters together grew in a window."""
    return sum(curve.growth(window) for curve in curves)
