"""The intent: what the controller is told to enforce. It is plain data, and is compared by value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from fairmeter._arrays import Floats, Ints
from fairmeter._model import Network
from fairmeter._result import Enforce
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._fabric import Fabric, Port, Selector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DEFAULT_HEADROOM = 0.01
DEFAULT_ROUND_INTERVAL = 0.2  # seconds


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


class Question(NamedTuple):
    """All that a policy is asked with. The `scenario` lacks the headroom, and the links that have failed."""

    scenario: Scenario
    fabric: Fabric
    headroom: float
    is_live: bool
    tcp_flows: frozenset[str]  # whose ACKs need room

    def has_same_answer(self, other: Question) -> bool:
        """Tell whether two questions agree in all that an allocation depends on."""
        return (
            (self.scenario, self.is_live, self.tcp_flows) == (other.scenario, other.is_live, other.tcp_flows)
            and self.fabric.forwarding == other.fabric.forwarding
            and self.fabric.shortcuts == other.fabric.shortcuts
        )


class PackedAnswer(NamedTuple):
    """An allocation as plain data: the fields of its `Problem` that differ from the question's, and its own.

    Its evidence and state stay in the policy's process, under the `ticket`.
    """

    question: Question
    ticket: str
    network: Network
    cuts: Mapping[str, float]
    owners: Ints
    offsets: Ints
    arcs: Ints
    spread: csr_array | None
    path_rates: Floats
    warnings: tuple[str, ...]
    metered: bool
    iterates: bool


@dataclass(frozen=True)
class Intent:
    """All of a scenario's flows, to be enforced at once on the switches of `fabric`.

    Attributes:
        headroom: the share of each capacity that is left unallocated, for traffic that belongs to no flow.
        round_interval: the seconds between the rounds of an iterative policy, if it is to follow the traffic.
        shaping: how the ports emulate their links. With None they are shaped to the scenario's capacities if
            `enforce` needs queues, and are otherwise left unshaped.
        policy_timeout: the seconds that a call of the policy may take. With None, it runs in the engine's own
            process, and only the watchdog limits it.
        dry_run: what the policy has answered already, with every link up. It is not asked that again.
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
    dry_run: PackedAnswer | None = field(default=None, compare=False)
