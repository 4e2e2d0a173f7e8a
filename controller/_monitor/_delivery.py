"""Works out what each flow delivered, by following its subflows from their meters through every port on their paths.

No one counter holds that figure, so each step narrows an interval in which it must lie:

- A subflow's own queue counts exactly what it sent.
- A shared queue that dropped nothing passed all that came.
- A shared queue of ours that did drop counts what it sent of all its flows together.
- Someone else's queue mixes flows with best effort, so only the port's load limits what a flow got through it.
- Of a port on another machine only the load is known. It lost nothing if it had room, or if its switch sent
  all that it got.
- A counter at a subflow's last switch tells exactly what came that far. One is asked for once the rest does not do.

A wide interval, as of two flows that both lose packets in the queue to their host, gives no figure. Rates are Mbit/s.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fairmeter.controller._monitor._reading import Growth, QueueRates, Reading, mbps
from fairmeter.controller._rules._fabric import FULL_FRAME, Port
from fairmeter.controller._rules._tables import flow_id

TOLERANCE = 0.02  # of a rate: the widest interval whose middle is given as a figure
_FULL_LOAD = 0.9  # of a capacity
# Counters are not all read at one instant, so a port may seem to have sent so much less than its flows:
_SKEW_SHARE = 0.05
_SKEW_BYTES = 10 * FULL_FRAME
_SEGMENT_HEADERS = 0.05  # of a rate. Of a packet that is not segmented yet, a queue counts all headers, and a port one.


class Bounds(NamedTuple):
    """The least and the most that a rate can have been."""

    low: float = 0.0
    high: float = 0.0

    def plus(self, other: Bounds) -> Bounds:
        """Return the bounds of the sum of two rates."""
        return Bounds(self.low + other.low, self.high + other.high)

    def estimate(self, scale: float = 0.0) -> float | None:
        """Return the middle, or None if the width is more than `TOLERANCE` of the rate and of `scale`."""
        if self.high - self.low > TOLERANCE * max(self.high, scale):
            return None
        return (self.low + self.high) / 2


@dataclass
class FlowDelivery:
    """What left a flow's last switch for its host.

    Attributes:
        lossy: whether a port on its paths may have dropped some of it.
        queue_drops: the packets that its own queues dropped.
    """

    rate: Bounds
    ports: list[Port]
    lossy: bool = False
    queue_drops: int = 0


class _Path(NamedTuple):
    """A subflow: what its meter passed, and the ports by which it leaves, each with its own queue there, if any.

    `arrived` is what reached its last switch, if it has a counter there.
    """

    flow: str
    passed: float
    arrived: float | None
    exits: tuple[Port, ...]
    queues: list[QueueRates | None]


class Delivery:
    """What was delivered between two readings.

    Attributes:
        flows: by name. A flow is missing if it has no meter, or was not on the same paths and queues all the time.
        carried: the flows' part of what each port sent.
        uncounted: the ports that also carried flows which are missing.
        to_count: the flows that cross a link, and whose losses leave their bounds wide.
    """

    def __init__(self, before: Reading, after: Reading, growth: Growth, capacities: Mapping[Port, float]) -> None:
        self.flows: dict[str, FlowDelivery] = {}
        self.carried: dict[Port, Bounds] = defaultdict(Bounds)
        self.uncounted: set[Port] = set()
        self.to_count: set[str] = set()
        self._growth = growth
        self._fabric = after.intent.fabric
        self._capacities = capacities
        self._slack = mbps(_SKEW_BYTES, growth.seconds)
        self._paths: list[_Path] = []
        self._arriving: dict[Port, float] = defaultdict(float)  # the most that flows brought to each shared queue

        for flow in after.intent.scenario.flows:
            if not (_is_unchanged(flow.name, before, after) and self._add_flow(flow.name, flow.dst, before, after)):
                self._leave_out(flow.name, flow.dst, after)
        if before.status is not after.status:
            for flow in before.intent.scenario.flows:
                if flow.name not in self.flows and before.intent.fabric == self._fabric:
                    self._leave_out(flow.name, flow.dst, before)
        self._lossy_ports = self._find_lossy_ports()
        for path in self._paths:
            self._follow(path)
        self._check_against_loads(_SKEW_SHARE + (_SEGMENT_HEADERS if after.status.queues else 0.0))
        for path in self._paths:
            delivery = self.flows[path.flow]
            if delivery.lossy and len(path.exits) > 1 and delivery.rate.estimate() is None:
                self.to_count.add(path.flow)

    def _leave_out(self, name: str, dst: str, reading: Reading) -> None:
        for subflow in reading.status.subflows.get(name, ()):
            if _fits(subflow.path.arcs, self._fabric.ports):
                self.uncounted.update(self._fabric.exits(subflow.path.arcs, dst))

    def _add_flow(self, name: str, dst: str, earlier: Reading, reading: Reading) -> bool:
        """Record a flow's subflows. Returns False, and records nothing, if one of their counters is missing."""
        growth = self._growth
        numbers: dict[Port, list[int]] = defaultdict(list)  # of its queues, in the order of its subflows
        for port, number in reading.status.queues.get(name, ()):
            numbers[port].append(number)
        paths = []
        for subflow in reading.status.subflows[name]:
            count = growth.meters.get(subflow.meter) if subflow.meter else None
            if count is None or min(count) < 0 or not _fits(subflow.path.arcs, self._fabric.ports):
                return False
            exits = self._fabric.exits(subflow.path.arcs, dst)
            queues: list[QueueRates | None] = []
            for port in exits:
                if port not in growth.ports:
                    return False
                queue = None
                if numbers.get(port):
                    queue = growth.queues[port].own.get(numbers[port].pop(0)) if port in growth.queues else None
                    if queue is None:
                        return False
                queues.append(queue)
            arrived = self._arrived(flow_id(name) + subflow.number, earlier, reading)
            paths.append(_Path(name, mbps(count.passed_bytes, growth.seconds), arrived, exits, queues))

        self.flows[name] = FlowDelivery(Bounds(), [port for path in paths for port in path.exits])
        for path in paths:
            self._paths.append(path)
            rate = path.passed
            for port, queue in zip(path.exits, path.queues, strict=True):
                if port == path.exits[-1] and path.arrived is not None:
                    rate = path.arrived
                if queue is None:
                    self._arriving[port] += rate
                else:
                    rate = queue.sent
        return True

    def _arrived(self, cookie: int, before: Reading, after: Reading) -> float | None:
        """Return what the counter of the subflow with this cookie counted, if it had the same one all the time."""
        key = after.status.counters.get(cookie)
        if key is None or before.status.counters.get(cookie) != key:
            return None
        count = self._growth.meters.get(key)
        return None if count is None or min(count) < 0 else mbps(count.passed_bytes, self._growth.seconds)

    def _find_lossy_ports(self) -> set[Port]:
        """Return the ports whose shared queue dropped packets, or may have."""
        growth = self._growth
        unaccounted: dict[int, float] = defaultdict(float)  # what each switch got, and neither sent nor policed
        for (dpid, _), rates in growth.ports.items():
            unaccounted[dpid] += rates.received - rates.sent
        for (dpid, _), count in growth.meters.items():
            unaccounted[dpid] -= mbps(count.dropped_bytes, growth.seconds)

        def is_lossy(port: Port) -> bool:
            if port in growth.queues:
                return growth.queues[port].shared.drops > 0
            sent = growth.ports[port].sent
            is_full = port in self._capacities and sent >= _FULL_LOAD * self._capacities[port]
            return is_full and abs(unaccounted[port[0]]) > TOLERANCE * sent

        return set(filter(is_lossy, self._arriving))

    def _follow(self, path: _Path) -> None:
        flow = self.flows[path.flow]
        rate = Bounds(path.passed, path.passed)
        counted = path.passed  # at its meter, its latest own queue or its counter
        last_hop = len(path.exits) - 1
        for hop, (port, queue) in enumerate(zip(path.exits, path.queues, strict=True)):
            if hop == last_hop and path.arrived is not None:
                flow.lossy |= path.arrived < counted * (1 - TOLERANCE) - self._slack
                counted = path.arrived
            if queue is not None:
                counted = queue.sent
                rate = Bounds(counted, counted)
                flow.queue_drops += queue.drops
                flow.lossy |= bool(queue.drops or self._growth.queues[port].random_drops)
            elif port in self._lossy_ports:
                rate = self._after_loss(port, rate, counted)
                flow.lossy = True
            if hop < last_hop and path.arrived is not None and self._is_lossless(path, hop + 1, last_hop):
                rate = Bounds(path.arrived, path.arrived)
            self.carried[port] = self.carried[port].plus(rate)
        flow.rate = flow.rate.plus(rate)

    def _is_lossless(self, path: _Path, first_hop: int, end_hop: int) -> bool:
        """Tell whether a subflow lost nothing at the ports from `first_hop` up to, but not including, `end_hop`."""
        hops = zip(path.exits[first_hop:end_hop], path.queues[first_hop:end_hop], strict=True)
        return not any(queue.drops if queue else port in self._lossy_ports for port, queue in hops)

    def _after_loss(self, port: Port, rate: Bounds, counted: float) -> Bounds:
        """Bound what a subflow got through a shared queue that lost packets. `counted` is its part of `_arriving`."""
        queues = self._growth.queues.get(port)
        if queues and queues.best_effort is not None and port not in self.uncounted:
            return _part_of(queues.shared.sent, rate, others=self._arriving[port] - counted)
        return Bounds(0.0, min(rate.high, self._growth.ports[port].sent))

    def _check_against_loads(self, tolerance: float) -> None:
        """Give up the lower bounds at a port that sent less than they add up to: something lost packets uncounted."""
        growth = self._growth
        short = {
            port
            for port, rate in self.carried.items()
            if rate.low > growth.ports[port].sent * (1 + tolerance) + self._slack
        }
        if not short:
            return
        for flow in self.flows.values():
            if not short.isdisjoint(flow.ports):
                flow.rate = Bounds(0.0, flow.rate.high)
                flow.lossy = True
                self.uncounted.update(flow.ports)


def _part_of(total: float, rate: Bounds, others: float) -> Bounds:
    """Bound a flow's part of a `total` that left a queue, given what it and the `others` brought at most."""
    high = min(rate.high, total)
    return Bounds(min(max(0.0, total - others), high), high)


def _fits(arcs: Iterable[int], ports: tuple[Port, ...]) -> bool:
    """Tell whether a path's arcs exist. For a moment after the wiring changes, a status may be about the old one."""
    return all(arc < len(ports) for arc in arcs)


def _is_unchanged(name: str, before: Reading, after: Reading) -> bool:
    """Tell whether a flow was installed, and had the same paths, meters and queues, at both readings."""
    old, new = before.status, after.status
    if name not in new.subflows or name in new.pending:
        return False
    if old is new:
        return True
    if name not in old.subflows or old.queues.get(name) != new.queues.get(name):
        return False
    old_paths, new_paths = (
        [(subflow.path.arcs, subflow.meter) for subflow in status.subflows[name]] for status in (old, new)
    )
    return old_paths == new_paths
