"""Finds the foreign rules that shadow ours: those that outrank a flow's rule, and could match its packets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress

from fairmeter._errors import name_some
from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Fabric, Forwarding
from fairmeter.controller._rules._packet_words import ALL_BITS, field_bits
from fairmeter.controller._rules._tables import OVERLAY, SUBFLOW_PRIORITY, Match, Rule, RuleKey, Tables, flow_id

_Pattern = dict[str, tuple[int, int]]  # a value and a mask for each field
_MULTICAST_BIT = 1 << 40  # of a MAC address
_ZERO_AT_INGRESS = ("metadata", "ct_state", *(f"reg{number}" for number in range(8)))
# What holds for any packet of a flow as it enters a switch:
_ANY_FLOW_PACKET: _Pattern = {"eth_dst": (0, _MULTICAST_BIT), **dict.fromkeys(_ZERO_AT_INGRESS, (0, ALL_BITS))}


class ShadowingRules:
    """Those of some `foreign` rules whose priority is high enough to shadow a flow. `keys` holds them."""

    def __init__(self, foreign: Set[RuleKey] = frozenset(), forwarding: Forwarding = "fairmeter") -> None:
        min_priority = SUBFLOW_PRIORITY + OVERLAY if forwarding == "existing" else SUBFLOW_PRIORITY
        self.keys = {key for key in foreign if key.priority >= min_priority}
        self._by_switch: dict[int, list[tuple[RuleKey, _Pattern]]] = defaultdict(list)
        for key in self.keys:
            self._by_switch[key.dpid].append((key, _pattern(key.match)))
        self._fabric: Fabric | None = None
        self._cache: dict[Rule, list[RuleKey]] = {}  # what shadowed each of our rules on that fabric

    def warnings(self, tables: Tables, flows: Sequence[Flow], fabric: Fabric) -> tuple[str, ...]:
        """Describe each rule that takes packets of some `flows`, at any switch of their paths."""
        cached = self._cache if fabric == self._fabric else {}
        self._fabric = fabric
        self._cache = {}
        shadowed: dict[RuleKey, set[str]] = defaultdict(set)
        for flow in flows:
            for rule in tables.by_flow.get(flow_id(flow.name), ()):
                keys = cached[rule] if rule in cached else list(self._shadows_of(rule, flow, tables, fabric))
                self._cache[rule] = keys
                for key in keys:
                    shadowed[key].add(flow.name)
        lines = [
            f"switch {fabric.names.get(key.dpid)}: a foreign rule ({_format_rule(key)}) takes packets of "
            f"{name_some(sorted(names))}, so the allocation does not hold for them"
            for key, names in shadowed.items()
        ]
        return tuple(sorted(lines))

    def _shadows_of(self, rule: Rule, flow: Flow, tables: Tables, fabric: Fabric) -> Iterator[RuleKey]:
        """Yield the foreign rules that shadow a flow's ingress rule, or a rule of the label that it writes."""
        packets = dict(_ANY_FLOW_PACKET)
        for field, host in (("eth_src", flow.src), ("eth_dst", flow.dst)):
            if mac := fabric.attachments[host].mac:
                packets[field] = field_bits(mac)
        for hop in (rule, *tables.label_rules(rule.label)):
            packets |= _pattern(hop.key.match)
            for key, pattern in self._by_switch.get(hop.key.dpid, ()):
                if key.priority >= hop.key.priority and _overlap(pattern, packets):
                    yield key


def _pattern(match: Match) -> _Pattern:
    pattern = {}
    for name, field in match:
        with suppress(ValueError):  # a field that the framework does not know is taken to match anything
            pattern[name] = field_bits(field)
    return pattern


def _overlap(one: _Pattern, other: _Pattern) -> bool:
    """Tell whether some packet matches both patterns."""
    for name in one.keys() & other.keys():
        value, mask = one[name]
        other_value, other_mask = other[name]
        if (value ^ other_value) & mask & other_mask:
            return False
    return True


def _format_rule(key: RuleKey) -> str:
    """Write a rule's priority and match, much as `ovs-ofctl` does."""
    fields = [f"priority={key.priority}"]
    for name, field in key.match:
        if isinstance(field, tuple):
            fields.append(f"{name}={field[0]}/{field[1]}")
        elif name == "eth_type":
            fields.append(f"{name}={field:#06x}")
        else:
            fields.append(f"{name}={field}")
    return ",".join(fields)
