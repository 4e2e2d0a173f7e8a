"""The intent: what the controller is told to enforce. It is plain data, and is compared by value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._result import Enforce
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._fabric import Fabric, Port, Selector

DEFAULT_HEADROOM = 0.01


class Impairment(NamedTuple):
    """What netem does to the packets that leave an interface. `delay` and `jitter` are seconds, `loss` is percent."""

    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0


@dataclass(frozen=True)
class PortShape:
    """The link behaviour that the qdiscs of one switch port emulate."""

    device: str
    capacity: float  # Mbit/s
    headroom: float  # the share of the capacity that is assured to best effort
    burst: int  # bytes that the link may send at once
    shared_limit: int  # packets in the queue shared by the flows that have none of their own here
    best_effort_limit: int  # packets
    impairment: Impairment | None = None  # None for a port without netem


@dataclass(frozen=True)
class Shaping:
    """The shape of every switch port, whose devices are in the controller's network namespace.

    Attributes:
        max_packets: how many packets all flows' queues may hold together, if the datapath sets a limit.
        round_trips: the seconds that each host's own link adds to a round trip, by the host's name.
        take_over: the devices on which a qdisc that someone else made may be replaced. Any other such qdisc stays.
        grace: seconds for which a port whose root qdisc was deleted is left alone, so that a user can add another.
    """

    ports: Mapping[Port, PortShape] = field(default_factory=dict)
    max_packets: int | None = None
    round_trips: Mapping[str, float] = field(default_factory=dict)
    take_over: frozenset[str] = frozenset()
    grace: float = 0.0


@dataclass(frozen=True)
class Intent:
    """All of a scenario's flows, to be enforced at once on the switches of `fabric`.

    Attributes:
        headroom: the share of each capacity that is left unallocated, for traffic that belongs to no flow.
        round_interval: the seconds between the rounds of an iterative policy, if it is to follow the traffic.
        shaping: how the ports emulate their links. With None they are shaped to the scenario's capacities if
            `enforce` needs queues, and are otherwise left unshaped.
        policy_timeout: the seconds that a call of the policy may take. With None, only the watchdog limits it.
        control_delay: the seconds that each reconcile is made to take, for virtual time, in which work takes none.
    """

    scenario: Scenario
    fabric: Fabric
    selectors: Mapping[str, Selector] = field(default_factory=dict)
    headroom: float = DEFAULT_HEADROOM
    round_interval: float | None = None
    enforce: Enforce = "meter"
    shaping: Shaping | None = None
    policy_timeout: float | None = None
    control_delay: float = 0.0
