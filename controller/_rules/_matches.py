"""The OpenFlow matches that select a flow's packets, and spread them over its subflows.

A match's priority is `SUBFLOW_PRIORITY` plus twice the bits that the flow fixes, so that a narrower flow wins. The odd
priorities in between are for the matches that take some of a flow's source ports to another subflow.
"""

from __future__ import annotations

import socket
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import product
from typing import NamedTuple

from fairmeter._allocation import Allocation
from fairmeter.controller._rules._fabric import Attachment, Fabric, Prefix, Selector, kbps, port_block, subflow_port
from fairmeter.controller._rules._tables import CACHE_SIZE, SUBFLOW_PRIORITY, Match

ETHER_TYPES = {4: 0x0800, 6: 0x86DD}  # by IP version
IP_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
ICMPV6 = 58
IPV6_FRAGMENT = 44  # the protocol that a switch sees in an IPv6 fragment that is not the first
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")  # a value and a mask
_EXACT_PORT = 0xFFFF  # a mask
_PROTOCOL_BITS = 1  # what a protocol counts for in a priority
_MAX_TRANSPORT_BITS = _PROTOCOL_BITS + 2 * 16

_MaskedPort = tuple[int, int]


class Fragments(NamedTuple):
    """Which IP fragments a flow takes. They do not show all that its selector asks for."""

    without_ports: bool = False
    without_protocol: bool = False  # the later fragments of IPv6


class FlowMatch(NamedTuple):
    """A match that leads into one of a flow's subflows."""

    priority: int
    match: Match
    subflow: int


class AddressMatch(NamedTuple):
    """One way to match a flow's two ends: prefixes, and fields of MAC addresses. `bits` counts for its priority."""

    src: Prefix
    dst: Prefix
    macs: Match
    bits: int


def fragment_owners(allocation: Allocation, selectors: Mapping[str, Selector]) -> dict[str, Fragments]:
    """Choose the flows that take fragments, and return them by name.

    Of the flows that a fragment could belong to, the slowest takes it. So fragments pass no faster than any of them.
    """
    narrowed_to_ports: dict[object, list[tuple[int, str]]] = defaultdict(list)
    narrowed_to_protocol: dict[object, list[tuple[int, str]]] = defaultdict(list)
    for flow, rate in zip(allocation.problem.flows, allocation.rates.tolist(), strict=True):
        selector = selectors.get(flow.name)
        if selector is None or not selector.protocol or not selector.fragments:
            continue
        ends = (flow.src, flow.dst, selector.src, selector.dst)
        candidate = (kbps(rate), flow.name)
        narrowed_to_protocol[ends].append(candidate)
        if selector.src_port or selector.dst_port:
            narrowed_to_ports[ends, selector.protocol].append(candidate)
    port_owners = {min(candidates)[1] for candidates in narrowed_to_ports.values()}
    protocol_owners = {min(candidates)[1] for candidates in narrowed_to_protocol.values()}
    return {name: Fragments(name in port_owners, name in protocol_owners) for name in port_owners | protocol_owners}


def protocol_number(protocol: str, version: int) -> int:
    """Return the number of a protocol under an IP version. `icmp` stands for ICMPv6 too."""
    return ICMPV6 if (protocol, version) == ("icmp", 6) else IP_PROTOCOLS[protocol]


def address_pairs(source: Attachment, target: Attachment, selector: Selector) -> list[tuple[Prefix, Prefix]]:
    """Return a flow's pairs of a source and a destination prefix, both IPv4 or both IPv6."""
    sources = [selector.src] if selector.src else source.addresses
    targets = [selector.dst] if selector.dst else target.addresses
    return [(src, dst) for src, dst in product(sources, targets) if src.version == dst.version]


def subtract_prefixes(prefix: Prefix, others: Sequence[Prefix]) -> list[Prefix]:
    """Return the fewest prefixes that hold what is in `prefix` and in none of the `others`."""
    overlapping = [other for other in others if other.version == prefix.version and other.overlaps(prefix)]
    if not overlapping:
        return [prefix]
    if any(other.prefixlen <= prefix.prefixlen for other in overlapping):
        return []
    return [piece for half in prefix.subnets() for piece in subtract_prefixes(half, overlapping)]


@lru_cache(maxsize=CACHE_SIZE)
def flow_matches(
    in_port: int, ends: tuple[AddressMatch, ...], selector: Selector, fragments: Fragments, subflows: tuple[int, ...]
) -> tuple[FlowMatch, ...]:
    """Return all the matches of a flow.

    Args:
        ends: its `address_matches`.
        subflows: the numbers of its subflows, in ascending order. The first takes all that no other does.
    """
    transport_bits = sum(port[1].bit_count() for port in (selector.src_port, selector.dst_port) if port)
    if selector.protocol:
        transport_bits += _PROTOCOL_BITS
    default = subflows[0]
    matches = []
    for src, dst, macs, address_bits in ends:
        version = src.version
        base_priority = SUBFLOW_PRIORITY + 2 * address_bits
        priority = base_priority + 2 * transport_bits
        origin = (("eth_type", ETHER_TYPES[version]), ("in_port", in_port))
        hosts = origin + macs + address_field("src", src) + address_field("dst", dst)
        transport = _transport_fields(selector.protocol, version, selector.src_port, selector.dst_port)
        matches.append(FlowMatch(priority, _join(hosts, transport), default))
        for protocol, src_port, subflow in _spread(selector, subflows):
            transport = _transport_fields(protocol, version, src_port, selector.dst_port)
            matches.append(FlowMatch(priority + 1, _join(hosts, transport), subflow))
        if fragments.without_ports:  # a switch reads a fragment's ports as 0
            transport = _transport_fields(selector.protocol, version, (0, _EXACT_PORT), (0, _EXACT_PORT))
            matches.append(FlowMatch(base_priority + 2 * _MAX_TRANSPORT_BITS, _join(hosts, transport), default))
        if fragments.without_protocol and version == 6:
            transport = (("ip_proto", IPV6_FRAGMENT),)
            matches.append(FlowMatch(base_priority + 2 * _PROTOCOL_BITS, _join(hosts, transport), default))
    return tuple(matches)


def address_matches(
    fabric: Fabric, src: str, dst: str, selector: Selector, *, is_filtered: bool = False
) -> tuple[AddressMatch, ...]:
    """Return the alternative ways to match the ends of a flow between two hosts.

    A flow `is_filtered` if ports' filters repeat its match. They cannot see where a packet came in, so a wide source
    must then be told from the hosts within it, as a wide destination always is.
    """
    source, target = fabric.attachments[src], fabric.attachments[dst]
    matches = []
    for src_prefix, dst_prefix in address_pairs(source, target, selector):
        sources: list[tuple[Match, Prefix]] = [((), src_prefix)]
        if is_filtered:
            sources = _source_fields(src_prefix, source.mac, fabric.nested(dst, src))
        targets = _destination_fields(dst_prefix, target.mac, fabric.nested(src, dst))
        bits = src_prefix.prefixlen + dst_prefix.prefixlen
        for (src_mac, src_piece), (dst_mac, dst_piece) in product(sources, targets):
            matches.append(AddressMatch(src_piece, dst_piece, dst_mac + src_mac, bits))
    return tuple(matches)


def _spread(selector: Selector, subflows: tuple[int, ...]) -> Iterator[tuple[str, _MaskedPort, int]]:
    """Yield the protocols and source ports that lead into each subflow but the first.

    Some bits of the source port number a bucket. A bucket leads into the subflow of its number, if there is one.
    """
    value, mask = selector.src_port or (0, 0)
    protocols = [protocol for protocol in ("tcp", "udp") if selector.protocol in (None, protocol)]
    buckets = port_block(subflows[-1] + 1) // 2
    bucket_mask = subflow_port(buckets - 1)
    for bucket in range(buckets):
        subflow = bucket if bucket in subflows else subflows[bucket % len(subflows)]
        outside_selector = (subflow_port(bucket) ^ value) & mask & bucket_mask
        if subflow == subflows[0] or outside_selector:
            continue
        for protocol in protocols:
            yield protocol, (value | subflow_port(bucket), mask | bucket_mask), subflow


def _source_fields(prefix: Prefix, mac: str | None, nested: Sequence[Prefix]) -> list[tuple[Match, Prefix]]:
    """Return the alternative MAC fields and prefixes that tell a source from the hosts whose prefixes are `nested`."""
    within = [other for other in nested if other.prefixlen > prefix.prefixlen]
    pieces = subtract_prefixes(prefix, within)
    if mac and pieces != [prefix]:
        return [((("eth_src", mac),), prefix)]
    return [((), piece) for piece in pieces]


def _destination_fields(prefix: Prefix, mac: str | None, nested: Sequence[Prefix]) -> list[tuple[Match, Prefix]]:
    """Return the alternative MAC fields and prefixes that match a destination.

    A wide prefix, such as a gateway's, takes what is sent to the host's MAC address. If that is unknown, it takes
    the unicast that is for no other host.
    """
    if prefix.prefixlen == prefix.max_prefixlen:
        return [((), prefix)]
    if mac:
        return [((("eth_dst", mac),), prefix)]
    pieces = subtract_prefixes(prefix, nested)
    if pieces == [prefix] and prefix.prefixlen:
        return [((), prefix)]
    return [((("eth_dst", _UNICAST),), piece) for piece in pieces]


@lru_cache(maxsize=CACHE_SIZE)
def address_field(end: str, prefix: Prefix) -> Match:
    """Return the field for a prefix at the `src` or `dst` end, as a switch reports it: none if it matches anything."""
    if prefix.prefixlen == 0:
        return ()
    name = f"ipv{prefix.version}_{end}"
    address = _address_text(prefix.network_address)
    if prefix.prefixlen == prefix.max_prefixlen:
        return ((name, address),)
    return ((name, (address, _address_text(prefix.netmask))),)


def _address_text(address: IPv4Address | IPv6Address) -> str:
    """Write an address as the framework does when it parses one."""
    return socket.inet_ntop(socket.AF_INET if address.version == 4 else socket.AF_INET6, address.packed)


def _transport_fields(protocol: str | None, version: int, src: _MaskedPort | None, dst: _MaskedPort | None) -> Match:
    if not protocol:
        return ()
    fields: list[tuple[str, object]] = [("ip_proto", protocol_number(protocol, version))]
    for end, port in (("src", src), ("dst", dst)):
        if port:
            value, mask = port
            fields.append((f"{protocol}_{end}", value if mask == _EXACT_PORT else port))
    return tuple(fields)


def _join(one: Match, other: Match) -> Match:
    return tuple(sorted(one + other))
