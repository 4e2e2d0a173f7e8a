"""The counters of a run as curves over time, which can be evaluated for any window."""

from __future__ import annotations

import time
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, is_dataclass
from itertools import accumulate, groupby, pairwise
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._status import MeterCount
from fairmeter.lab._traffic._flow_plans import StreamKey
from fairmeter.system.tc import QueueCount

Window = tuple[float, float]  # a start and an end, in seconds

_MAX_GAP = 2.0  # seconds between two readings, beyond which a curve is not known between them


def _parse_stream_key(key: object) -> object:
    """Read a key as JSON has it: `name,subflow`."""
    return key.rsplit(",", 1) if isinstance(key, str) else key


_Stream = Annotated[StreamKey, BeforeValidator(_parse_stream_key)]


def length(window: Window) -> float:
    """Return the seconds of a window."""
    return window[1] - window[0]


def overlap(one: Window, other: Window) -> bool:
    """Tell whether two windows have some time in common."""
    return one[0] < other[1] and other[0] < one[1]


@dataclass
class Curve:
    """One value, read at known times and taken to change evenly between them. With no reading it is zero."""

    times: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.times) != len(self.values):
            raise ValueError("a curve needs as many values as times")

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

    def growth_from_zero(self, window: Window) -> float:
        """Return the `growth` of a counter that started at zero before its first reading, and again where it falls."""
        near = slice(max(0, bisect_right(self.times, window[0]) - 1), bisect_left(self.times, window[1]) + 1)
        steps = (later - value if later >= value else later for value, later in pairwise([0.0, *self.values[near]]))
        rising = Curve(self.times[near], list(accumulate(steps)))
        if self.times and window[0] < self.times[0] <= window[1]:
            return rising.at(window)[1]
        return rising.growth(window)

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

    def peak_rate(self, window: Window) -> float:
        """Return the most that a counter grew in a second, between two readings in or next to a window."""
        return max((growth / seconds for seconds, growth in self._steps(window) if seconds > 0), default=0.0)

    def was_reset(self, window: Window) -> bool:
        """Tell whether a counter fell in or next to a window."""
        return any(growth < 0 for _, growth in self._steps(window))

    def has_gap(self, window: Window) -> bool:
        """Tell whether two readings in or next to a window are too far apart to say what happened between them."""
        return any(seconds >= _MAX_GAP for seconds, _ in self._steps(window))

    def covers(self, window: Window) -> bool:
        """Tell whether there are readings from before a window until after it, with no gap."""
        return (
            bool(self.times) and self.times[0] <= window[0] and window[1] <= self.times[-1] and not self.has_gap(window)
        )

    def spans(self, *, growing: bool) -> Iterator[Window]:
        """Yield each longest time for which a counter kept `growing`, or else stood still."""
        steps = zip(pairwise(self.times), pairwise(self.values), strict=True)
        for grew, group in groupby(steps, key=lambda step: step[1][1] > step[1][0]):
            if grew == growing:
                windows = [window for window, _ in group]
                yield windows[0][0], windows[-1][1]

    def _steps(self, window: Window) -> Iterator[tuple[float, float]]:
        """Yield the seconds and the growth from each reading to the next, where they overlap a window."""
        first = max(bisect_right(self.times, window[0]), 1)
        last = min(bisect_left(self.times, window[1]), len(self.times) - 1)
        for number in range(first, last + 1):
            yield self.times[number] - self.times[number - 1], self.values[number] - self.values[number - 1]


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
    carried_bytes: Curve = field(default_factory=Curve)  # all that it sent, best effort included


@dataclass(frozen=True)
class DrainedCounts:
    """What each stream had sent when the senders were silenced at `time`, so that the network could drain."""

    time: float
    sent: dict[_Stream, QueueCount]


@dataclass
class Recording:
    """The counters of one run.

    While it is being made, a flow, arc or host that was never read has empty curves. A loaded one lacks their keys, so
    the verdict asks whether they are there. Every field needs a default, so that older recordings load.
    """

    origin: float = field(default_factory=time.monotonic)  # the start of traffic, on the monotonic clock

    # By flow:
    meters: dict[str, MeterCurves] = field(default_factory=lambda: defaultdict(MeterCurves))
    flow_queue_drops: dict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))  # in packets
    # By stream, from its host's shaper:
    senders: dict[_Stream, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    transfer_totals: dict[_Stream, QueueCount] = field(default_factory=dict)  # once its transfer has completed
    drained: DrainedCounts | None = None
    # By stream, from its TCP sender: the seconds for which a window, a buffer or a late write held it back.
    host_limited: dict[_Stream, Curve] = field(default_factory=lambda: defaultdict(Curve))
    # By arc, by the host that a port faces, and by device:
    arc_ports: dict[int, PortCurves] = field(default_factory=lambda: defaultdict(PortCurves))
    host_ports: dict[str, PortCurves] = field(default_factory=lambda: defaultdict(PortCurves))
    best_effort_queues: dict[str, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    # By host: the random loss on the way to its switch, and the datagrams that its receivers did not read in time.
    uplink_losses: dict[str, QueueCurves] = field(default_factory=lambda: defaultdict(QueueCurves))
    receiver_drops: dict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))
    uplink_bytes: dict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))  # all that a limited link sent
    host_delays: dict[str, float] = field(default_factory=dict)  # the seconds that its link adds, one way
    # Of the machine:
    polls: Curve = field(default_factory=Curve)  # the times that all counters were read
    cpu_busy_ticks: Curve = field(default_factory=Curve)
    cpu_total_ticks: Curve = field(default_factory=Curve)
    busiest_cpu_seconds: Curve = field(default_factory=Curve)  # of whichever CPU was busiest between two readings
    switch_cpu_seconds: Curve = field(default_factory=Curve)  # of Open vSwitch's forwarding thread
    stalled_seconds: Curve = field(default_factory=Curve)  # for which a guest kernel stood still

    @property
    def ports(self) -> list[PortCurves]:
        """All the switch ports that flows leave by."""
        return [*self.arc_ports.values(), *self.host_ports.values()]

    def cpu_busy(self, window: Window) -> float:
        """Return the share of all CPUs' time that was used in a window."""
        return self.cpu_busy_ticks.growth(window) / max(1.0, self.cpu_total_ticks.growth(window))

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


def sum_of(curves: Sequence[Curve]) -> Curve:
    """Return the sum of some curves, with a reading wherever one of them has one."""
    times = sorted({when for curve in curves for when in curve.times})
    return Curve(times, [sum(values) for values in zip(*(curve.at(times) for curve in curves), strict=True)])


def total_growth(curves: Iterable[Curve], window: Window) -> float:
    """Return how much some counters together grew in a window."""
    return sum(curve.growth(window) for curve in curves)
