"""What the controller is told to enforce."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fairmeter._enforcement import Enforce
from fairmeter._scenarios import Scenario
from fairmeter.controller._rules import Fabric, Selector

DEFAULT_HEADROOM = 0.01


@dataclass(frozen=True)
class Shaped:
    """Says that a lab has shaped the ports. Its `turn` changes whenever it does so anew, which ends their queues.

    All queues together have `room` for so many packets. `round_trips` holds what each host's own link adds.
    `commands` shape a device that has become bare to a capacity, as the lab would.
    """

    turn: int
    room: int | None = None
    round_trips: Mapping[str, float] = field(default_factory=dict)
    commands: Callable[[str, float], list[str]] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Intent:
    """What the controller should enforce: the scenario's flows, all at once, on the switches of `fabric`.

    `headroom` is the share of each capacity that is left unallocated, for traffic that belongs to no flow.
    If `live`, an iterative policy plays a round every so many seconds. Unless the ports are `shaped`, the controller
    shapes them itself if it is to `enforce` with queues.
    """

    scenario: Scenario
    fabric: Fabric
    selectors: Mapping[str, Selector] = field(default_factory=dict)
    headroom: float = DEFAULT_HEADROOM
    live: float | None = None
    enforce: Enforce = "meter"
    shaped: Shaped | None = None
