"""The rules and meters on the switches, as plain values.

A flow has a *subflow* for each of its paths. The subflow's rules, at the ingress switch, apply a meter, write a
*label* of the path into the source MAC address, and forward. Later switches forward on the label and the input port. A
subflow with no label leaves its packets to the bridges, or to someone else's rules.

A rule's cookie says what it is for, so all that the controller needs can be read back from the switches:

    16 bits   2 bits        46 bits
    OWNER     BEST_EFFORT   0
    OWNER     LABEL         a hash of the path
    OWNER     SUBFLOW       a hash of the flow's name (38 bits), and the subflow's number (8 bits)
    OWNER     COUNTER       the same, for a rule that counts the subflow at its last switch

Switches keep cookies, labels and meter ids across an upgrade of the controller, so their values must not change.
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
Block = tuple[str, str]  # 256 labels, as a value and a mask

# Cookies:
OWNER = 0xFA1E << 48
OWNER_MASK = 0xFFFF << 48
PAYLOAD_BITS = 46
BEST_EFFORT = OWNER | 0 << PAYLOAD_BITS
LABEL = OWNER | 1 << PAYLOAD_BITS
SUBFLOW = OWNER | 2 << PAYLOAD_BITS
COUNTER = OWNER | 3 << PAYLOAD_BITS
_SUBFLOW_BITS = 8
MAX_SUBFLOWS = 1 << _SUBFLOW_BITS

LABEL_PREFIX = 0xFA1E  # the first two bytes of every label; shaping tells the flows' packets by it
LABEL_BITS = 32  # that follow the prefix
_BLOCK_MASK = "ff:ff:ff:ff:ff:00"  # the labels of one block differ only in their last byte
# The Ethernet types of a VLAN tag, 0x8100 and 0x88a8, as one value and mask. A label's middle two bytes never match it.
VLAN_TYPE = 0x8000
VLAN_TYPE_MASK = 0xF657
METER_IDS = range(32768, 65536)  # the ids that we own

# Priorities:
SUBFLOW_PRIORITY = 1000  # plus twice the bits that the flow's match fixes, so that a narrower flow wins
LABEL_PRIORITY = 2000
SPOOFING_PRIORITY = LABEL_PRIORITY - 3  # drops packets with the addresses of another host's flow that has no label
COUNTER_PRIORITY = LABEL_PRIORITY + 2  # plus the same as for the subflow's rule
FORGERY_PRIORITY = SUBFLOW_PRIORITY - 1  # drops best effort that a port's filters would take for a labelled packet
OVERLAY = 63000  # is added to a priority over someone else's forwarding

# This bit marks a packet that has been metered, and handed back to someone else's rules.
METERED_REGISTER = "reg7"
METERED_BIT = 1 << 31

# Outputs that are no port:
NORMAL = 0xFFFFFFFA  # the bridge's own switching
HAND_BACK = 0xFFFFFFF9  # set `METERED_BIT`, and look the packet up again
ALTERED = -1  # something that our rules never do

CACHE_SIZE = 1 << 16  # entries of each cache of compiled flows or paths; most outlast many updates


def digest(value: object, bits: int) -> int:
    """Hash a value's `repr` to so many bits, alike in every process."""
    hashed = blake2b(repr(value).encode(), digest_size=8).digest()
    return int.from_bytes(hashed, "big") >> (64 - bits)


def mac_text(value: int) -> str:
    """Write a MAC address as a match has it."""
    return value.to_bytes(6, "big").hex(":")


@lru_cache(maxsize=CACHE_SIZE)
def block_of(label: str) -> Block:
    """Return the value and the mask that match all labels in a label's block."""
    return label[:-2] + "00", _BLOCK_MASK


@lru_cache(maxsize=CACHE_SIZE)
def flow_id(name: str) -> int:
    """Return the cookie of a flow's subflow 0. Those of its other subflows follow it."""
    return SUBFLOW | digest(name, PAYLOAD_BITS - _SUBFLOW_BITS) << _SUBFLOW_BITS


class RuleKey(NamedTuple):
    """What identifies a rule to a switch."""

    dpid: int
    priority: int
    match: Match

    @property
    def matches_whole_port(self) -> bool:
        """Whether it matches all that comes in at a port, and so opens or blocks the port for best effort."""
        return len(self.match) == 1 and self.match[0][0] == "in_port"


class Rule(NamedTuple):
    """A rule that applies `meter`, writes `label` and sends to port `output`. With no output it drops."""

    key: RuleKey
    cookie: int
    output: int | None = None
    label: str | None = None
    meter: int | None = None

    @property
    def kind(self) -> int:
        """`BEST_EFFORT`, `LABEL`, `SUBFLOW` or `COUNTER`."""
        return self.cookie >> PAYLOAD_BITS << PAYLOAD_BITS

    @property
    def flow(self) -> int:
        """For a subflow's rule, the `flow_id` of its flow."""
        return self.cookie >> _SUBFLOW_BITS << _SUBFLOW_BITS

    @property
    def meter_key(self) -> MeterKey | None:
        """The key of the meter that it applies."""
        return None if self.meter is None else (self.key.dpid, self.meter)


def overlaid(rule: Rule) -> Rule:
    """Adapt a rule to someone else's forwarding: it outranks their rules, and hands back what it passes."""
    dpid, priority, match = rule.key
    not_yet_metered = (METERED_REGISTER, (0, METERED_BIT))
    key = RuleKey(dpid, priority + OVERLAY, tuple(sorted([*match, not_yet_metered])))
    output = None if rule.output is None else HAND_BACK
    return Rule(key, rule.cookie, output, meter=rule.meter)


class Meter(NamedTuple):
    """A meter with one band that drops. `rate` is in kbit/s, and `burst` in kbit."""

    key: MeterKey
    rate: int
    burst: int


class MeterUse(NamedTuple):
    """The flow that a meter serves, and the smallest burst, in kbit, that passes its frames."""

    flow: str
    min_burst: int


@dataclass(frozen=True)
class Tables:
    """Our rules and meters on all switches.

    Compiled tables also have the stage at which each best-effort rule may be installed, and each meter's use.
    """

    rules: Mapping[RuleKey, Rule] = field(default_factory=dict)
    meters: Mapping[MeterKey, Meter] = field(default_factory=dict)
    stages: Mapping[RuleKey, int] = field(default_factory=dict, compare=False)
    uses: Mapping[MeterKey, MeterUse] = field(default_factory=dict, compare=False)

    @cached_property
    def by_flow(self) -> Mapping[int, list[Rule]]:
        """The subflows' rules, by `flow_id`."""
        flows = defaultdict(list)
        for rule in self.rules.values():
            if rule.kind == SUBFLOW:
                flows[rule.flow].append(rule)
        return dict(flows)

    @cached_property
    def by_label(self) -> Mapping[object, list[Rule]]:
        """The rules that forward on labels, by what they match: one label, or a `Block`."""
        labels = defaultdict(list)
        for rule in self.rules.values():
            if rule.kind == LABEL:
                labels[dict(rule.key.match).get("eth_src", "")].append(rule)
        return dict(labels)

    def label_rules(self, label: str | None) -> list[Rule]:
        """Return the rules that forward the packets with a label, whether they match it or its block."""
        if label is None:
            return []
        return self.by_label.get(label, []) + self.by_label.get(block_of(label), [])

    def ports_used(self, rules: Iterable[Rule]) -> dict[MeterKey, set[Port]]:
        """Map each meter of some subflows' rules to the ports by which its traffic leaves switches."""
        used: dict[MeterKey, set[Port]] = {}
        for rule in rules:
            meter = rule.meter_key
            if meter:
                ports = used.setdefault(meter, set())
                ports.add(_out_port(rule))
                if rule.label:
                    ports.update(self._label_ports.get(rule.label, ()), self._label_ports.get(block_of(rule.label), ()))
        return used

    @cached_property
    def _label_ports(self) -> Mapping[object, set[Port]]:
        return {label: set(map(_out_port, rules)) for label, rules in self.by_label.items()}


def _out_port(rule: Rule) -> Port:
    """Return the port to which a rule sends. For one that drops it is number 0, which no switch has."""
    return rule.key.dpid, 0 if rule.output is None else rule.output
