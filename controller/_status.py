"""What the controller reports: its status and the switches' counters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter.controller._rules import Port, QueueKey, Subflow


@dataclass(frozen=True)
class Status:
    """The outcome of one pass of the controller.

    `version` is the last intent that it has dealt with. On the monotonic clock, `noticed` is when the cause of
    the pass came in and `time` when the switches confirmed. `rates` is None for every flow if nothing is metered.
    `disconnected` names the switches that are not connected, and `down` numbers the links that are down. `pending`
    names the flows that could not be changed: they have their old rates and subflows, or none. `passes` and
    `changes`, the messages that altered a table, count from the controller's start. `queues` holds each flow's
    queues, and `acks` what TCP's acknowledgements are expected to load each arc with.

    `drift` is what others have done to our rules, meters and queues that is not mended yet. `drifts` counts all such
    findings, of which `last_drifts` are the latest. Of the `warnings`, `foreign` name a rule of someone
    else's, and `path_warnings` a flow that may not take the path that it was allocated.
    """

    version: int = 0
    passes: int = 0
    noticed: float = 0.0
    time: float = 0.0
    policy: str = ""
    rates: Mapping[str, float | None] = field(default_factory=dict)
    subflows: Mapping[str, tuple[Subflow, ...]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    disconnected: tuple[str, ...] = ()
    down: tuple[int, ...] = ()
    cut_off: frozenset[str] = frozenset()  # the hosts whose own link is down
    pending: tuple[str, ...] = ()
    unmet: tuple[str, ...] = ()  # the flows that are allocated less than their minimum
    changes: int = 0
    queues: Mapping[str, tuple[QueueKey, ...]] = field(default_factory=dict)
    acks: Mapping[int, float] = field(default_factory=dict)
    drift: tuple[str, ...] = ()
    drifts: int = 0
    last_drifts: tuple[str, ...] = ()
    foreign: tuple[str, ...] = ()
    path_warnings: tuple[str, ...] = ()

    @property
    def findings(self) -> tuple[str, ...]:
        """The warnings that come from the switches."""
        return (*self.foreign, *self.path_warnings)

    def drift_since(self, earlier: Status) -> tuple[str, ...]:
        """The findings that an earlier status had not counted, as far as they are kept."""
        return self.last_drifts[earlier.drifts - self.drifts :] if self.drifts > earlier.drifts else ()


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
        """The growth since an earlier count."""
        return MeterCount(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    def plus(self, other: MeterCount) -> MeterCount:
        """The sum of two counts."""
        return MeterCount(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class PortCount(NamedTuple):
    """The bytes that a port had received and sent at a time."""

    time: float
    received: int
    sent: int


class Reading(NamedTuple):
    """The counters of all flows' meters, at `time` on the monotonic clock, and of all ports."""

    time: float
    meters: Mapping[str, MeterCount]
    ports: Mapping[Port, PortCount]
