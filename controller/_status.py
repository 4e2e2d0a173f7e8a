"""What the controller reports: its status and the switches' counters."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import Port, QueueKey
from fairmeter.controller._rules._tables import MeterKey
from fairmeter.system.netlink import QdiscCount


@dataclass(frozen=True)
class Status:
    """The outcome of one reconcile. Times are on the monotonic clock, and rates in Mbit/s."""

    version: int = 0  # of the last intent that it has dealt with
    serial: int = 0  # the statuses that this engine has published, this one included
    triggered_at: float = 0.0  # when the event that caused it arrived
    time: float = 0.0  # when the switches confirmed
    changes: int = 0  # the messages by which this engine has changed rules and meters

    # What is enforced:
    policy: str = ""
    rates: Mapping[str, float | None] = field(default_factory=dict)  # by flow; all None if nothing is metered
    subflows: Mapping[str, tuple[Subflow, ...]] = field(default_factory=dict)
    queues: Mapping[str, tuple[QueueKey, ...]] = field(default_factory=dict)
    counters: Mapping[int, MeterKey] = field(default_factory=dict)  # at a subflow's last switch, by its cookie
    acks: Mapping[int, float] = field(default_factory=dict)  # what TCP's acknowledgements should add to each arc

    # What is wrong:
    errors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    foreign: tuple[str, ...] = ()  # the warnings that name a rule of someone else's
    path_warnings: tuple[str, ...] = ()  # those that name a flow which may not take its allocated path
    miswired: tuple[str, ...] = ()  # how the ports and cables differ from a fabric that is probed
    port_warnings: tuple[str, ...] = ()  # the warnings that name a port which may be blocked on purpose
    unknown_flows: int = 0  # that an earlier controller had left on the switches, and that were removed
    disconnected: tuple[str, ...] = ()  # the names of switches
    links_down: tuple[int, ...] = ()  # the numbers of links
    cut_off: frozenset[str] = frozenset()  # the hosts whose own link is down
    pending: tuple[str, ...] = ()  # the flows that could not be changed: they have their old rates, or none
    unmet: tuple[str, ...] = ()  # the flows that are allocated less than their minimum

    # What others have done to our rules, meters and queues:
    drift: tuple[str, ...] = ()  # the findings that are not repaired yet
    drifts: int = 0  # the count of all findings
    last_drifts: tuple[str, ...] = ()  # the latest few

    @property
    def findings(self) -> tuple[str, ...]:
        """The warnings that come from the switches."""
        return (*self.foreign, *self.path_warnings, *self.port_warnings)

    def drift_since(self, earlier: Status) -> tuple[str, ...]:
        """Return the findings of drift that an earlier status had not counted, as far as they are kept."""
        new = self.drifts - earlier.drifts
        return self.last_drifts[-new:] if new > 0 else ()


class MeterCount(NamedTuple):
    """What has reached a meter, and how much of that it dropped."""

    offered_bytes: int = 0
    dropped_bytes: int = 0
    dropped_packets: int = 0

    @property
    def passed_bytes(self) -> int:
        """What the meter let through."""
        return self.offered_bytes - self.dropped_bytes

    def minus(self, other: MeterCount) -> MeterCount:
        """Return the growth since an earlier count."""
        return MeterCount(*map(operator.sub, self, other))

    def plus(self, other: MeterCount) -> MeterCount:
        """Return the sum of two counts."""
        return MeterCount(*map(operator.add, self, other))


class PortCount(NamedTuple):
    """The bytes that a port had received and sent at a time."""

    time: float
    received: int
    sent: int


class TrafficSnapshot(NamedTuple):
    """Every counter that tells what the flows delivered. Times are on the monotonic clock.

    Attributes:
        time: when the meters were read.
        flows: the counters of each flow's meters, by its name.
        qdiscs: the counters of each port on this machine, as `read_qdiscs` gives them.
    """

    time: float
    flows: Mapping[str, MeterCount]
    meters: Mapping[MeterKey, MeterCount]
    ports: Mapping[Port, PortCount]
    qdisc_time: float
    qdiscs: Mapping[Port, Mapping[int, QdiscCount]]
