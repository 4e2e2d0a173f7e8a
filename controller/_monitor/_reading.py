"""One reading of all counters, and how fast they grew between two. Rates are Mbit/s."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._intent import Intent
from fairmeter.controller._qdiscs._model import SHARED_QUEUE
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE, LINK_QDISC, NETEM_QDISC, SUBFLOW_QDISC
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._tables import MeterKey
from fairmeter.controller._status import MeterCount, Status, TrafficSnapshot
from fairmeter.system.netlink import ROOT_QDISC, QdiscCount


class Reading(NamedTuple):
    """The counters, with what was enforced when they were read."""

    intent: Intent
    status: Status
    counters: TrafficSnapshot


class PortRates(NamedTuple):
    """What a port received and sent."""

    received: float
    sent: float


class QueueRates(NamedTuple):
    """The rate that a queue sent, and the number of packets that it dropped."""

    sent: float
    drops: int


class PortQueues(NamedTuple):
    """The queues of one port.

    Attributes:
        own: every qdisc, by the major number of its handle.
        shared: what the flows pass that have no queue of their own here. Its drops include those of netem.
        random_drops: the packets that our netem lost, which no queue saw.
        best_effort: the rate that belongs to no flow. None if the qdiscs are not ours, so that it is in `shared`.
    """

    own: Mapping[int, QueueRates]
    shared: QueueRates
    random_drops: int = 0
    best_effort: float | None = None


def mbps(byte_count: float, seconds: float) -> float:
    """Convert the bytes of so many seconds to Mbit/s."""
    return byte_count / BYTES_PER_MBIT / seconds


class Growth:
    """How the counters grew between two snapshots. One that fell, or is missing from either, is left out.

    Attributes:
        seconds: the time between the readings of the meters.
        flows: the counts of each flow's meters, by its name.
        meters: the counts of each meter.
        queues: those of the ports whose qdiscs could be read.
    """

    def __init__(self, before: TrafficSnapshot, after: TrafficSnapshot) -> None:
        self.seconds = after.time - before.time
        self.flows = {
            name: count.minus(before.flows[name]) for name, count in after.flows.items() if name in before.flows
        }
        self.meters: dict[MeterKey, MeterCount] = {
            key: count.minus(before.meters[key]) for key, count in after.meters.items() if key in before.meters
        }
        self.ports: dict[Port, PortRates] = {}
        for port in before.ports.keys() & after.ports.keys():
            old, new = before.ports[port], after.ports[port]
            if new.sent >= old.sent and new.received >= old.received:
                seconds = new.time - old.time
                self.ports[port] = PortRates(
                    mbps(new.received - old.received, seconds), mbps(new.sent - old.sent, seconds)
                )
        self.queues: dict[Port, PortQueues] = {}
        for port in before.qdiscs.keys() & after.qdiscs.keys():
            qdiscs = _qdisc_rates(before.qdiscs[port], after.qdiscs[port], after.qdisc_time - before.qdisc_time)
            if ROOT_QDISC in qdiscs:
                self.queues[port] = _port_queues(qdiscs)


def _qdisc_rates(
    before: Mapping[int, QdiscCount], after: Mapping[int, QdiscCount], seconds: float
) -> dict[int, QueueRates]:
    rates = {}
    for major in before.keys() & after.keys():
        old, new = before[major], after[major]
        if new.sent >= old.sent and new.drops >= old.drops:
            rates[major] = QueueRates(mbps(new.sent - old.sent, seconds), new.drops - old.drops)
    return rates


def _port_queues(qdiscs: Mapping[int, QueueRates]) -> PortQueues:
    if not qdiscs.keys() >= {LINK_QDISC, SUBFLOW_QDISC, SHARED_QUEUE, BEST_EFFORT_QUEUE}:
        return PortQueues({}, qdiscs[ROOT_QDISC])  # a root counts its children's drops too
    random_drops = 0
    if NETEM_QDISC in qdiscs:
        random_drops = max(0, qdiscs[NETEM_QDISC].drops - qdiscs[LINK_QDISC].drops)
    shared = qdiscs[SHARED_QUEUE]
    return PortQueues(
        qdiscs, shared._replace(drops=shared.drops + random_drops), random_drops, qdiscs[BEST_EFFORT_QUEUE].sent
    )
