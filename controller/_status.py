"""What the controller is told, and what it tells: plain values that cross between processes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._scenario import Scenario
from fairmeter.controller._compile import Lane
from fairmeter.controller._fabric import Fabric, Selector

DEFAULT_HEADROOM = 0.01


@dataclass(frozen=True)
class Intent:
    """What the controller should enforce: the scenario's flows, all at once, on the switches of `fabric`.

    `headroom` is the share of each capacity that is left unallocated, for traffic that belongs to no flow.
    """

    scenario: Scenario
    fabric: Fabric
    selectors: Mapping[str, Selector] = field(default_factory=dict)
    headroom: float = DEFAULT_HEADROOM


@dataclass(frozen=True)
class Status:
    """The outcome of one pass of the controller.

    `version` is the last intent that it has dealt with, and `time` when the switches confirmed, on the
    monotonic clock. `rates` is None for every flow if nothing is metered. `away` names the switches that are
    not connected, and `changes` counts the messages that altered a table.
    """

    version: int = 0
    time: float = 0.0
    policy: str = ""
    rates: Mapping[str, float | None] = field(default_factory=dict)
    lanes: Mapping[str, tuple[Lane, ...]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    away: tuple[str, ...] = ()
    changes: int = 0


class MeterCount(NamedTuple):
    """What has reached a meter, and how much of that it dropped."""

    offered_bytes: int = 0
    dropped_bytes: int = 0
    dropped_packets: int = 0

    def plus(self, other: MeterCount) -> MeterCount:
        """The sum of two counts."""
        return MeterCount(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))
