"""What others have done to the switches, in words: to our rules and meters, and with rules of their own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

from fairmeter._errors import name_some
from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Fabric, Forwarding
from fairmeter.controller._rules._packet_words import field_bits
from fairmeter.controller._rules._tables import LANE, OVERLAY, SUBFLOW_PRIORITY, Match, Rule, RuleKey, Tables, flow_id

_Pattern = dict[str, tuple[int, int]]  # a value and a mask for each field
_GROUP_BIT = 1 << 40  # of a MAC address
# What holds for any packet of a flow as it enters a switch.
_ARRIVING: _Pattern = {
    "eth_dst": (0, _GROUP_BIT),
    **dict.fromkeys(("metadata", "ct_state", *(f"reg{number}" for number in range(8))), (0, -1)),
}


def differences(noun: str, known: Mapping[Any, object], found: Mapping[Any, object]) -> Iterator[str]:
    """How some entries differ from what they were, such as `3 rules deleted`."""
    if known == found:
        return
    counts = {
        "deleted": len(known.keys() - found.keys()),
        "altered": sum(known.get(key, entry) != entry for key, entry in found.items()),
        "added": len(found.keys() - known.keys()),
    }
    for verb, count in counts.items():
        if count:
            yield f"{count} {noun}{'s' * (count > 1)} {verb}"


class ShadowingRules:
    """The foreign rules that may outrank ours."""

    def __init__(self, foreign: Set[RuleKey] = frozenset(), forwarding: Forwarding = "fairmeter") -> None:
        least = SUBFLOW_PRIORITY + OVERLAY * (forwarding == "existing")
        self.keys = {key for key in foreign if key.priority >= least}
        self._by_switch: dict[int, list[tuple[RuleKey, _Pattern]]] = defaultdict(list)
        for key in self.keys:
            self._by_switch[key.dpid].append((key, _pattern(key.match)))
        self._fabric: Fabric | None = None
        self._takers: dict[Rule, list[RuleKey]] = {}  # most rules outlast many updates

    def warnings(self, tables: Tables, flows: Sequence[Flow], fabric: Fabric) -> tuple[str, ...]:
        """A line for each that takes packets of some flows, at any switch of their paths."""
        known = self._takers if fabric == self._fabric else {}
        self._fabric, self._takers = fabric, {}
        by_id = {flow_id(flow.name): flow for flow in flows}
        robbed: dict[RuleKey, set[str]] = defaultdict(set)
        for rule in tables.rules.values():
            if rule.kind == LANE and (flow := by_id.get(rule.flow)):
                takers = known[rule] if rule in known else list(self._taking(rule, tables, flow, fabric))
                self._takers[rule] = takers
                for key in takers:
                    robbed[key].add(flow.name)
        lines = (
            f"switch {fabric.names.get(key.dpid)}: a foreign rule ({_show(key)}) takes packets of "
            f"{name_some(sorted(names))}, so the allocation does not hold for them"
            for key, names in robbed.items()
        )
        return tuple(sorted(lines))

    def _taking(self, rule: Rule, tables: Tables, flow: Flow, fabric: Fabric) -> Iterator[RuleKey]:
        macs = {"eth_src": fabric.attachments[flow.src].mac, "eth_dst": fabric.attachments[flow.dst].mac}
        packets = _ARRIVING | {name: field_bits(mac) for name, mac in macs.items() if mac}
        for hop in (rule, *tables.by_label.get(rule.label, ())):
            packets |= _pattern(hop.key.match)
            for key, pattern in self._by_switch.get(hop.key.dpid, ()):
                if key.priority >= hop.key.priority and _overlap(pattern, packets):
                    yield key


def _pattern(match: Match) -> _Pattern:
    pattern = {}
    for name, given in match:
        with suppress(ValueError):  # a field that the framework does not know
            pattern[name] = field_bits(given)
    return pattern


def _overlap(one: _Pattern, other: _Pattern) -> bool:
    return not any((one[name][0] ^ other[name][0]) & one[name][1] & other[name][1] for name in one.keys() & other)


def _show(key: RuleKey) -> str:
    """Much as `ovs-ofctl` would."""

    def text(name: str, given: object) -> str:
        if isinstance(given, tuple):
            return "/".join(map(str, given))
        return f"{given:#06x}" if name == "eth_type" else str(given)

    return ",".join([f"priority={key.priority}", *(f"{name}={text(name, given)}" for name, given in key.match)])
