"""Finds the flows that match the same packets.

A switch prefers the match that fixes more bits. That is an order a person can foresee only if one match lies
wholly inside the other, so every other overlap is refused, and so is a flow that narrower ones leave nothing.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Network
from itertools import combinations, product

from fairmeter._errors import InputError
from fairmeter._flow import Flow
from fairmeter.controller._rules import IP_PROTOCOLS, Fabric, Selector

_BITS = 104  # two addresses, the protocol and two ports
_Pattern = tuple[int, int]  # a value and a mask over those bits
_Selected = tuple[Flow, Selector]


class MatchError(InputError):
    """Some `flows` cannot be matched as they are stated."""

    def __init__(self, cause: str, *flows: str) -> None:
        super().__init__(cause)
        self.flows = flows


@dataclass(frozen=True)
class Matches:
    """The matches of flows that do not clash. Both fields are by source, since only flows from one host can."""

    names: Mapping[str, Mapping[int, Mapping[int, str]]] = field(default_factory=dict)  # then by mask and value
    orders: Mapping[str, Mapping[str, list[str]]] = field(default_factory=dict)

    @property
    def yields_to(self) -> dict[str, list[str]]:
        """For each flow that has any, the narrower flows that take some of its packets."""
        return {name: found for order in self.orders.values() for name, found in order.items()}

    def changed(self, removed: Sequence[_Selected], added: Sequence[_Selected], fabric: Fabric) -> Matches:
        """These matches without some flows, and with others."""
        by_source = {
            source: defaultdict(dict, {mask: dict(own) for mask, own in self.names.get(source, {}).items() if own})
            for source in dict.fromkeys(flow.src for flow, _ in (*removed, *added))
        }
        for flow, selector in removed:
            for value, mask in _patterns(flow, selector, fabric):
                del by_source[flow.src][mask][value]
        reaches = set()
        for flow, selector in added:
            if (reach := (flow.src, flow.dst, selector.src, selector.dst)) not in reaches:
                reaches.add(reach)
                _check_addresses(flow, selector, fabric)
            for value, mask in _patterns(flow, selector, fabric):
                if (other := by_source[flow.src][mask].setdefault(value, flow.name)) != flow.name:
                    raise MatchError(f"{flow.name} and {other} match the same packets; narrow one", flow.name, other)
        orders = {source: _order(by_mask) for source, by_mask in by_source.items()}
        return Matches({**self.names, **by_source}, {**self.orders, **orders})


def _check_addresses(flow: Flow, selector: Selector, fabric: Fabric) -> None:
    """A flow's rules outrank ordinary forwarding, so they must not match what belongs at another host."""
    for prefix, name in ((selector.src, flow.src), (selector.dst, flow.dst)):
        own = fabric.attachments[name].addresses
        if prefix and not any(map(prefix.subnet_of, own)):
            raise MatchError(f"{prefix} is not within {name}'s addresses, {', '.join(map(str, own))}", flow.name)
    for own_prefix in fabric.attachments[flow.dst].addresses:
        matched = selector.dst or own_prefix
        if own_prefix.prefixlen == 32 or not matched.subnet_of(own_prefix):
            continue
        for name, host in fabric.attachments.items():
            for prefix in host.addresses if name not in (flow.src, flow.dst) else ():
                if prefix.subnet_of(own_prefix) and prefix.overlaps(matched):
                    cause = f"it would take packets for {name} ({prefix}) to {flow.dst}; give a dst that leaves it out"
                    raise MatchError(cause, flow.name)


def _patterns(flow: Flow, selector: Selector, fabric: Fabric) -> Iterator[_Pattern]:
    def prefixes(stated: IPv4Network | None, host: str) -> list[_Pattern]:
        found = [stated] if stated else fabric.attachments[host].addresses
        return [(int(prefix.network_address), int(prefix.netmask)) for prefix in found]

    protocol = (IP_PROTOCOLS[selector.protocol], 0xFF) if selector.protocol else None
    for src, dst in product(prefixes(selector.src, flow.src), prefixes(selector.dst, flow.dst)):
        value = mask = 0
        for part, bits in ((src, 32), (dst, 32), (protocol, 8), (selector.src_port, 16), (selector.dst_port, 16)):
            own_value, own_mask = part or (0, 0)
            value, mask = value << bits | own_value, mask << bits | own_mask
        yield value, mask


def _order(by_mask: Mapping[int, Mapping[int, str]]) -> dict[str, list[str]]:
    """Patterns overlap if they agree on the bits that both fix, so each pair of masks needs one look-up table."""
    parents: dict[_Pattern, _Pattern] = {}  # the narrowest pattern around each
    narrower: dict[str, set[str]] = defaultdict(set)
    for wide, narrow in combinations(sorted(by_mask, key=int.bit_count), 2):
        common = wide & narrow
        known = {value & common: name for value, name in by_mask[wide].items()}
        for value, name in by_mask[narrow].items():
            if (other := known.get(value & common)) is None:
                continue
            if common != wide:
                cause = f"{name} and {other} share some packets, and neither match lies within the other"
                raise MatchError(f"{cause}; narrow one until it does, or until they share none", name, other)
            parents[value, narrow] = value & wide, wide
            narrower[other].add(name)
    if not narrower:
        return {}
    left: Counter[str] = Counter()  # how many headers reach each flow
    for mask, names in by_mask.items():
        for name in filter(narrower.__contains__, names.values()):
            left[name] += 1 << _BITS - mask.bit_count()
    for (_, mask), (value, wide) in parents.items():
        left[by_mask[wide][value]] -= 1 << _BITS - mask.bit_count()
    for name in narrower:
        if not left[name]:
            others = sorted(narrower[name])
            raise MatchError(f"no packet would reach {name}: all go to {', '.join(others)}", name, *others)
    return {name: sorted(others) for name, others in narrower.items()}
