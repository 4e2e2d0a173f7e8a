"""The rates of flows, groups and ports over one interval, in Mbit/s, and whether minimums were met."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._model import Flow
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._delivery import TOLERANCE, Bounds, Delivery, FlowDelivery
from fairmeter.controller._monitor._reading import Growth, PortRates, Reading, mbps
from fairmeter.controller._rules._fabric import FULL_FRAME, KBIT_PER_MBIT, Port
from fairmeter.controller._status import MeterCount, Status


class FlowRates(NamedTuple):
    """What reached a flow's meters, passed them, left its last switch, and was dropped anywhere on the way."""

    offered: float | None = None
    passed: float | None = None
    delivered: float | None = None
    dropped: float | None = None


class FlowTotals(NamedTuple):
    """A flow's counts, summed over the intervals in which each was measured."""

    offered_bytes: int = 0
    delivered_bytes: int = 0
    dropped_bytes: int = 0
    dropped_packets: int = 0


UNMEASURED = FlowRates()


@dataclass(frozen=True)
class RateSample:
    """The rates over the last `seconds`, of the flows and ports that were read at both ends of that time.

    Attributes:
        other: the part of what each port sent that belongs to no flow.
        minimums: whether each flow got its minimum, where the counters tell.
        totals: these never fall, even when a switch or the OpenFlow process restarts.
        to_count: the flows that need a counter at their last switch, for what they delivered to be known.
    """

    seconds: float | None = None
    flows: Mapping[str, FlowRates] = field(default_factory=dict)
    ports: Mapping[Port, PortRates] = field(default_factory=dict)
    other: Mapping[Port, float] = field(default_factory=dict)
    minimums: Mapping[str, bool] = field(default_factory=dict)
    totals: Mapping[str, FlowTotals] = field(default_factory=dict)
    to_count: Set[str] = frozenset()

    def minimum_met(self, name: str, status: Status | None) -> bool | None:
        """Tell whether a flow got its minimum, or None if that is not known. It did not if it is allocated less."""
        if status is None:
            return None
        return False if name in status.unmet else self.minimums.get(name)

    def sum_of(self, names: Iterable[str]) -> FlowRates:
        """Add up some flows' rates. A sum is None if any of its terms is."""
        members = [self.flows.get(name, UNMEASURED) for name in names]
        if self.seconds is None:
            return UNMEASURED
        columns = [[rates[column] for rates in members] for column in range(len(UNMEASURED))]
        return FlowRates(*(None if None in column else sum(filter(None, column), 0.0) for column in columns))


def next_sample(last: RateSample, intent: Intent | None, before: Reading | None, after: Reading | None) -> RateSample:
    """Compute the rates between two readings, either of which is None if it failed."""
    flows = intent.scenario.flows if intent else ()
    totals = {flow.name: last.totals[flow.name] for flow in flows if flow.name in last.totals}
    if before is None or after is None or after.counters.time <= before.counters.time:
        return RateSample(totals=totals)

    growth = Growth(before.counters, after.counters)
    fabric = after.intent.fabric
    capacities = {port: kbps / KBIT_PER_MBIT for port, kbps in fabric.limits(after.intent.scenario.network).items()}
    delivery = Delivery(before, after, growth, capacities)
    rates = {}
    minimums = {}
    for flow in after.intent.scenario.flows:
        if fabric.port_of(flow.src) not in growth.ports:
            continue
        count = growth.flows.get(flow.name)
        delivered = delivery.flows.get(flow.name)
        if delivered and not delivered.ports:  # it has no path, so its rules drop all of it, with no meter to count it
            rates[flow.name] = FlowRates(delivered=0.0)
        elif count and min(count) >= 0:
            rates[flow.name] = _flow_rates(count, delivered, growth.seconds)
            total = totals.get(flow.name, FlowTotals())
            totals[flow.name] = _add_interval(total, count, rates[flow.name], delivered, growth.seconds)
            if flow.minimum and delivered:
                room = _room(delivered, growth, capacities) if after.intent.enforce == "meter" else None
                met = _is_minimum_met(flow, count, delivered, room, growth.seconds)
                if met is not None:
                    minimums[flow.name] = met
    other = _other_rates(growth, delivery)
    return RateSample(growth.seconds, rates, growth.ports, other, minimums, totals, delivery.to_count)


def _flow_rates(count: MeterCount, delivery: FlowDelivery | None, seconds: float) -> FlowRates:
    offered, passed = mbps(count.offered_bytes, seconds), mbps(count.passed_bytes, seconds)
    delivered = delivery.rate.estimate() if delivery else None
    if delivery is None or delivered is None:
        return FlowRates(offered, passed)
    lost = max(0.0, passed - delivered) if delivery.lossy else 0.0  # or else the difference is waiting in a queue
    return FlowRates(offered, passed, delivered, offered - passed + lost)


def _add_interval(
    total: FlowTotals, count: MeterCount, rates: FlowRates, delivery: FlowDelivery | None, seconds: float
) -> FlowTotals:
    dropped = count.dropped_bytes if rates.dropped is None else round(rates.dropped * BYTES_PER_MBIT * seconds)
    return FlowTotals(
        offered_bytes=total.offered_bytes + count.offered_bytes,
        delivered_bytes=total.delivered_bytes + round((rates.delivered or 0.0) * BYTES_PER_MBIT * seconds),
        dropped_bytes=total.dropped_bytes + dropped,
        dropped_packets=total.dropped_packets + count.dropped_packets + (delivery.queue_drops if delivery else 0),
    )


def _room(delivery: FlowDelivery, growth: Growth, capacities: Mapping[Port, float]) -> float:
    """Return the least capacity that was idle at any port of a flow's paths."""
    idle = [capacities[port] - growth.ports[port].sent for port in delivery.ports if port in capacities]
    return min(idle, default=math.inf)


def _is_minimum_met(
    flow: Flow, count: MeterCount, delivery: FlowDelivery, room: float | None, seconds: float
) -> bool | None:
    """Tell whether a flow got its minimum, or all that it offered if that was less.

    `room` is given where no queue keeps the minimum free. There TCP that is crowded out offers little and may lose
    none of it, so the rest of the minimum must have been idle. A flow that sent nothing shows nothing, and gets None.
    """
    minimum = min(flow.minimum or 0.0, math.inf if flow.demand is None else flow.demand)
    delivered = delivery.rate.low
    if delivered > 0 and delivered + mbps(FULL_FRAME, seconds) >= minimum * (1 - TOLERANCE):  # frames count whole
        return True
    if room is not None and not count.offered_bytes:
        return None
    if count.offered_bytes and (count.dropped_bytes or delivery.lossy):
        return False
    return room is None or delivered + room >= minimum * (1 - TOLERANCE)


def _other_rates(growth: Growth, delivery: Delivery) -> dict[Port, float]:
    other = {}
    for port, rates in growth.ports.items():
        best_effort = growth.queues[port].best_effort if port in growth.queues else None
        if best_effort is not None:
            other[port] = best_effort
        elif port not in delivery.uncounted:
            carried = delivery.carried.get(port, Bounds()).estimate(scale=rates.sent)
            if carried is not None:
                other[port] = max(0.0, rates.sent - carried)
    return other
