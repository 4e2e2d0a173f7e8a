"""Finds the flows that match the same packets.

A switch prefers the match that fixes more bits. A person can foresee that order only if one match lies wholly
inside the other, so every other overlap is refused. So is a flow that narrower ones shadow completely.

A match is treated as ternary patterns, each a value and a mask over one long header: the IP version, both addresses,
the protocol and both ports. Patterns are grouped by mask, as in tuple space search, so the work grows with the
number of flows times the number of distinct masks.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

from fairmeter._errors import InputError
from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Fabric, Prefix, Selector, is_within
from fairmeter.controller._rules._matches import IP_PROTOCOLS, address_pairs, subtract_prefixes

_ADDRESS_BITS = 128
_PROTOCOL_BITS = 8
_PORT_BITS = 16
_HEADER_BITS = 1 + 2 * _ADDRESS_BITS + _PROTOCOL_BITS + 2 * _PORT_BITS

_Pattern = tuple[int, int]  # a value and a mask
_PatternTable = dict[int, dict[int, str]]  # the name of a flow, by mask and then by value


class MatchError(InputError):
    """The matches of the named `flows` cannot be enforced as they are given."""

    def __init__(self, cause: str, *flows: str) -> None:
        super().__init__(cause)
        self.flows = flows


def narrower_flows(flows: Sequence[Flow], selectors: Mapping[str, Selector], fabric: Fabric) -> dict[str, list[str]]:
    """Return, for each flow that has any, the narrower flows that take some of its packets.

    Raises `MatchError` for a match that does not fit its hosts, and for matches that clash.
    """
    # Only flows between the same two hosts can overlap.
    tables: dict[tuple[str, str], _PatternTable] = defaultdict(lambda: defaultdict(dict))
    address_patterns: dict[object, list[_Pattern]] = {}
    for flow in flows:
        selector = selectors[flow.name]
        addresses = (flow.src, flow.dst, selector.src, selector.dst)
        if addresses not in address_patterns:
            address_patterns[addresses] = _address_patterns(flow, selector, fabric)
        table = tables[flow.src, flow.dst]
        for pattern in address_patterns[addresses]:
            value, mask = _append_transport(pattern, selector)
            other = table[mask].setdefault(value, flow.name)
            if other != flow.name:
                raise MatchError(f"{flow.name} and {other} match the same packets; narrow one", flow.name, other)

    narrower = {}
    for table in tables.values():
        narrower.update(_find_nesting(table))
    return narrower


def _address_patterns(flow: Flow, selector: Selector, fabric: Fabric) -> list[_Pattern]:
    """Return a pattern over the IP version and the addresses for each pair of prefixes that a flow matches."""
    _check_within_host(flow, selector.src, flow.src, fabric)
    _check_within_host(flow, selector.dst, flow.dst, fabric)
    pairs = address_pairs(fabric.attachments[flow.src], fabric.attachments[flow.dst], selector)
    if not pairs:
        raise MatchError("one end has only IPv4 addresses, and the other only IPv6", flow.name)
    of_other_hosts = fabric.nested(flow.src, flow.dst)
    if not any(subtract_prefixes(dst, of_other_hosts) for _, dst in pairs):
        raise MatchError(f"all of {pairs[0][1]} belongs to other hosts than {flow.dst}", flow.name)

    patterns = []
    for src, dst in pairs:
        pattern = (int(src.version == 6), 1)
        pattern = _append(pattern, _prefix_pattern(src), _ADDRESS_BITS)
        patterns.append(_append(pattern, _prefix_pattern(dst), _ADDRESS_BITS))
    return patterns


def _check_within_host(flow: Flow, prefix: Prefix | None, host: str, fabric: Fabric) -> None:
    """Refuse a prefix that is not the host's. A flow's rules outrank forwarding, so it would divert others' packets."""
    addresses = fabric.attachments[host].addresses
    if not addresses:
        raise MatchError(f"{host} has no addresses, so no packet can be told to be this flow's", flow.name)
    if prefix and not any(is_within(prefix, address) for address in addresses):
        raise MatchError(f"{prefix} is not within {host}'s addresses, {', '.join(map(str, addresses))}", flow.name)


def _prefix_pattern(prefix: Prefix) -> _Pattern:
    """Return a prefix as a pattern. An IPv4 address is padded in front with fixed zeros."""
    return int(prefix.network_address), (1 << _ADDRESS_BITS) - prefix.num_addresses


def _append_transport(pattern: _Pattern, selector: Selector) -> _Pattern:
    protocol = (IP_PROTOCOLS[selector.protocol], 0xFF) if selector.protocol else None
    pattern = _append(pattern, protocol, _PROTOCOL_BITS)
    pattern = _append(pattern, selector.src_port, _PORT_BITS)
    return _append(pattern, selector.dst_port, _PORT_BITS)


def _append(pattern: _Pattern, field: _Pattern | None, width: int) -> _Pattern:
    """Extend a pattern by a field of `width` bits. None is a wildcard."""
    value, mask = pattern
    if field is None:
        return value << width, mask << width
    return (value << width) | field[0], (mask << width) | field[1]


def _find_nesting(table: _PatternTable) -> dict[str, list[str]]:
    """Return the narrower flows inside each flow of one table. Refuse partial overlaps and shadowed flows."""
    parents: dict[_Pattern, _Pattern] = {}  # the narrowest pattern that contains each
    narrower: dict[str, set[str]] = defaultdict(set)
    for wide_mask, narrow_mask in combinations(sorted(table, key=int.bit_count), 2):
        # Two patterns overlap if they agree on the bits that both fix.
        common_mask = wide_mask & narrow_mask
        wide_flows = {value & common_mask: name for value, name in table[wide_mask].items()}
        for value, name in table[narrow_mask].items():
            wider = wide_flows.get(value & common_mask)
            if wider is None:
                continue
            if common_mask != wide_mask:
                cause = f"{name} and {wider} share some packets, and neither match lies within the other"
                raise MatchError(f"{cause}; narrow one until it does, or until they share none", name, wider)
            parents[value, narrow_mask] = (value & wide_mask, wide_mask)
            narrower[wider].add(name)
    if not narrower:
        return {}

    nesting = {name: sorted(inner) for name, inner in narrower.items()}
    headers = _count_headers(table, parents)
    for name, inner in nesting.items():
        if headers[name] == 0:
            raise MatchError(f"no packet would reach {name}: all go to {', '.join(inner)}", name, *inner)
    return nesting


def _count_headers(table: _PatternTable, parents: Mapping[_Pattern, _Pattern]) -> Counter[str]:
    """Count the headers that reach each flow: those of its patterns, less those of the patterns just inside them."""
    headers: Counter[str] = Counter()
    for mask, names in table.items():
        size = 1 << (_HEADER_BITS - mask.bit_count())
        for value, name in names.items():
            headers[name] += size
            if (value, mask) in parents:
                parent_value, parent_mask = parents[value, mask]
                headers[table[parent_mask][parent_value]] -= size
    return headers
