"""Finds the flows that match the same packets.

A switch prefers the match that fixes more bits. That is an order a person can foresee only if one match lies
wholly inside the other, so every other overlap is refused, and so is a flow that narrower ones leave nothing.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

from fairmeter._errors import InputError
from fairmeter._model import Flow
from fairmeter.controller._rules import IP_PROTOCOLS, Fabric, Prefix, Selector, address_pairs, is_within, without

_BITS = 297  # the IP version, two addresses, the protocol and two ports
_Pattern = tuple[int, int]  # a value and a mask over those bits
_Ends = tuple[str, str]


class MatchError(InputError):
    """Some `flows` cannot be matched as they are stated."""

    def __init__(self, cause: str, *flows: str) -> None:
        super().__init__(cause)
        self.flows = flows


def narrower_flows(flows: Sequence[Flow], selectors: Mapping[str, Selector], fabric: Fabric) -> dict[str, list[str]]:
    """Return, for each flow that has any, the narrower flows that take some of its packets."""
    by_ends: dict[_Ends, dict[int, dict[int, str]]] = defaultdict(lambda: defaultdict(dict))
    reaches = set()
    for flow in flows:
        selector = selectors[flow.name]
        if (reach := (flow.src, flow.dst, selector.src, selector.dst)) not in reaches:
            reaches.add(reach)
            _check_addresses(flow, selector, fabric)
        for value, mask in _patterns(flow, selector, fabric):
            if (other := by_ends[flow.src, flow.dst][mask].setdefault(value, flow.name)) != flow.name:
                raise MatchError(f"{flow.name} and {other} match the same packets; narrow one", flow.name, other)
    return {name: others for by_mask in by_ends.values() for name, others in _order(by_mask).items()}


def _check_addresses(flow: Flow, selector: Selector, fabric: Fabric) -> None:
    """A flow's rules outrank ordinary forwarding, so they must not match what belongs at another host."""
    for prefix, name in ((selector.src, flow.src), (selector.dst, flow.dst)):
        if not (own := fabric.attachments[name].addresses):
            raise MatchError(f"{name} has no addresses, so no packet can be told to be this flow's", flow.name)
        if prefix and not any(is_within(prefix, each) for each in own):
            raise MatchError(f"{prefix} is not within {name}'s addresses, {', '.join(map(str, own))}", flow.name)
    pairs = address_pairs(fabric.attachments[flow.src], fabric.attachments[flow.dst], selector)
    if not pairs:
        raise MatchError("one end has only IPv4 addresses, and the other only IPv6", flow.name)
    if not any(without(dst, fabric.nested(flow.src, flow.dst)) for _, dst in pairs):
        raise MatchError(f"all of {pairs[0][1]} belongs to other hosts than {flow.dst}", flow.name)


def _patterns(flow: Flow, selector: Selector, fabric: Fabric) -> Iterator[_Pattern]:
    protocol = (IP_PROTOCOLS[selector.protocol], 0xFF) if selector.protocol else None
    for pair in address_pairs(fabric.attachments[flow.src], fabric.attachments[flow.dst], selector):
        value, mask = int(pair[0].version == 6), 1
        src, dst = (_bits(prefix) for prefix in pair)
        for part, bits in ((src, 128), (dst, 128), (protocol, 8), (selector.src_port, 16), (selector.dst_port, 16)):
            own_value, own_mask = part or (0, 0)
            value, mask = value << bits | own_value, mask << bits | own_mask
        yield value, mask


def _bits(prefix: Prefix) -> _Pattern:
    """An IPv4 address counts as 96 bits that are fixed, and then its own."""
    return int(prefix.network_address), (1 << 128) - prefix.num_addresses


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
