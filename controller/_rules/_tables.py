"""The rules and meters on the switches, as plain values.

A flow has a *subflow* for each path: rules at its ingress switch that apply a meter, write the path's *label*
into the source MAC address and forward. Later switches forward on the label alone. A subflow with no
label leaves its packets to the bridges, or to someone else's rules. A rule's cookie says what it is for, so
everything that the controller needs can be read back from the switches.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import NamedTuple

from fairmeter.controller._rules._fabric import Port

Match = tuple[tuple[str, object], ...]  # OpenFlow fields, sorted by name, with values as Ryu writes them
MeterKey = tuple[int, int]  # a datapath id and a meter id

# A cookie is OWNER, a kind (2 bits) and 46 bits for that kind. A subflow's are its flow (38) and number (8).
OWNER = 0xFA1E << 48
OWNER_MASK = 0xFFFF << 48
BEST_EFFORT, LABEL, LANE = (OWNER | kind << 46 for kind in range(3))
MAX_SUBFLOWS = 256
LABEL_PREFIX = 0xFA1E  # the first two bytes of every label; link shaping tells flows' packets by it
METER_IDS = range(32768, 65536)  # the ids that we own
SUBFLOW_PRIORITY = 1000  # plus twice the bits that the flow's match fixes, so that a narrower flow wins
LABEL_PRIORITY = 2000
OVERLAY = 63000  # what a priority is raised by over someone else's forwarding
METERED_REGISTER = "reg7"
METERED_BIT = 1 << 31  # the bit that marks a packet which has been handed back to their rules
# Outputs that are no port:
NORMAL = 0xFFFFFFFA  # the bridge's own switching
HAND_BACK = 0xFFFFFFF9  # mark the packet, and look it up again
ALTERED = -1  # something that our rules never do
CACHE_SIZE = 1 << 16  # flows and paths whose rules are cached, since most outlast many updates


def digest(value: object, bits: int) -> int:
    """A hash that is the same in every process."""
    return int.from_bytes(blake2b(repr(value).encode(), digest_size=8).digest(), "big") >> (64 - bits)


def mac_text(value: int) -> str:
    """A MAC address as a match has it."""
    return value.to_bytes(6, "big").hex(":")


@lru_cache(maxsize=CACHE_SIZE)
def flow_id(name: str) -> int:
    """The cookie of a flow's first subflow. The others follow it."""
    return LANE | digest(name, 38) * MAX_SUBFLOWS


class RuleKey(NamedTuple):
    """What makes a rule the same rule to a switch."""

    dpid: int
    priority: int
    match: Match

    @property
    def is_of_a_port(self) -> bool:
        """Whether it matches all that comes in at a port, and so says whether the bridge listens there."""
        return len(self.match) == 1 and self.match[0][0] == "in_port"


class Rule(NamedTuple):
    """A rule: apply `meter`, write `label`, send to port `output`. With no output it drops."""

    key: RuleKey
    cookie: int
    output: int | None = None
    label: str | None = None
    meter: int | None = None

    @property
    def kind(self) -> int:
        """`BEST_EFFORT`, `LABEL` or `LANE`."""
        return self.cookie >> 46 << 46

    @property
    def flow(self) -> int:
        """For a subflow's rule, the `flow_id` of its flow."""
        return self.cookie - self.cookie % MAX_SUBFLOWS

    @property
    def meter_key(self) -> MeterKey | None:
        """The key of the meter that it applies."""
        return None if self.meter is None else (self.key.dpid, self.meter)


def overlaid(rule: Rule) -> Rule:
    """A rule as it stands over someone else's forwarding: above theirs, and handing back what it passes."""
    dpid, priority, match = rule.key
    unmarked = tuple(sorted([*match, (METERED_REGISTER, (0, METERED_BIT))]))
    return Rule(RuleKey(dpid, priority + OVERLAY, unmarked), rule.cookie, rule.output and HAND_BACK, None, rule.meter)


class Meter(NamedTuple):
    """A meter with one band that drops: `rate` in kbit/s and `burst` in kbit."""

    key: MeterKey
    rate: int
    burst: int


class MeterUse(NamedTuple):
    """The flow that a meter serves, and the least burst, in kbit, that passes its frames."""

    flow: str
    least_burst: int


@dataclass(frozen=True)
class Tables:
    """Our rules and meters on all switches.

    Wanted tables also hold each best-effort rule's stage, in `depths`, and the `uses` of meters.
    """

    rules: Mapping[RuleKey, Rule] = field(default_factory=dict)
    meters: Mapping[MeterKey, Meter] = field(default_factory=dict)
    depths: Mapping[RuleKey, int] = field(default_factory=dict, compare=False)
    uses: Mapping[MeterKey, MeterUse] = field(default_factory=dict, compare=False)

    @cached_property
    def by_flow(self) -> Mapping[int, list[Rule]]:
        """The subflows' rules, by `flow_id`."""
        flows = defaultdict(list)
        for rule in self.rules.values():
            if rule.kind == LANE:
                flows[rule.flow].append(rule)
        return dict(flows)

    @cached_property
    def by_label(self) -> Mapping[object, list[Rule]]:
        """The rules that forward on each label."""
        labels = defaultdict(list)
        for rule in self.rules.values():
            if rule.kind == LABEL:
                labels[dict(rule.key.match).get("eth_src", "")].append(rule)
        return dict(labels)

    def ports_used(self, rules: Iterable[Rule]) -> dict[MeterKey, set[Port]]:
        """For each meter among some subflows' rules, the ports by which its traffic leaves switches."""
        used: dict[MeterKey, set[Port]] = {}
        for rule in rules:
            if meter := rule.meter_key:
                hops = rule, *self.by_label.get(rule.label, ())
                used.setdefault(meter, set()).update([(hop.key.dpid, hop.output or 0) for hop in hops])
        return used
