"""Which packets a flow's rules take."""

from __future__ import annotations

import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from itertools import product
from typing import NamedTuple

from fairmeter._problems import Allocation
from fairmeter.controller._rules._fabric import Attachment, Prefix, Selector, port_block, subflow_port
from fairmeter.controller._rules._tables import CACHE_SIZE, SUBFLOW_PRIORITY, Match

ETHER_TYPES = {4: 0x0800, 6: 0x86DD}  # by IP version
IP_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
ICMPV6 = 58
_LATER_FRAGMENT = 44  # the protocol that a switch sees in an IPv6 fragment that is not the first
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_ALL_BITS = 33  # that a protocol and two ports fix


class Fragments(NamedTuple):
    """Whether a flow takes the fragments that show no `ports`, and those of IPv6 that show no `protocol` either."""

    ports: bool = False
    protocol: bool = False


def fragment_owners(
    allocation: Allocation, selectors: Mapping[str, Selector], among: Iterable[int] | None = None
) -> dict[str, Fragments]:
    """The flows that take fragments. Of those that a fragment could belong to, it is the one with the least rate, so
    that they pass no faster than any of them may. They are sought `among` the flows at some positions, or all.
    """
    ports: dict[object, tuple[float, str]] = {}
    protocols: dict[object, tuple[float, str]] = {}
    flows, rates = allocation.problem.flows, (allocation.rates * 1000).round().tolist()
    for number in range(len(flows)) if among is None else among:
        flow, rate = flows[number], rates[number]
        if (selector := selectors.get(flow.name)) and selector.protocol and selector.fragments:
            ends, own = (flow.src, flow.dst, selector.src, selector.dst), (rate, flow.name)
            if own < protocols.setdefault(ends, own):
                protocols[ends] = own
            if (selector.src_port or selector.dst_port) and own < ports.setdefault((ends, selector.protocol), own):
                ports[ends, selector.protocol] = own
    by_port, by_protocol = ({name for _, name in least.values()} for least in (ports, protocols))
    return {name: Fragments(name in by_port, name in by_protocol) for name in by_port | by_protocol}


def protocol_number(protocol: str, version: int) -> int:
    """Return the number of a protocol under an IP version. `icmp` stands for ICMPv6 too."""
    return ICMPV6 if (protocol, version) == ("icmp", 6) else IP_PROTOCOLS[protocol]


def address_pairs(source: Attachment, target: Attachment, selector: Selector) -> list[tuple[Prefix, Prefix]]:
    """A flow's pairs of a source and a destination prefix, both IPv4 or both IPv6."""
    sources = [selector.src] if selector.src else source.addresses
    targets = [selector.dst] if selector.dst else target.addresses
    return [(src, dst) for src, dst in product(sources, targets) if src.version == dst.version]


@lru_cache(maxsize=CACHE_SIZE)
def flow_matches(
    source: Attachment,
    target: Attachment,
    nested: tuple[Prefix, ...],
    selector: Selector,
    fragments: Fragments,
    subflows: tuple[int, ...],
) -> list[tuple[int, Match, int]]:
    """A flow's matches, each with its priority and subflow. `nested` are other hosts' prefixes within the target's."""
    fixed_bits = sum(port[1].bit_count() for port in (selector.src_port, selector.dst_port) if port)
    fixed_bits += bool(selector.protocol)
    matches = []
    for src, dst in address_pairs(source, target, selector):
        priority = SUBFLOW_PRIORITY + 2 * (src.prefixlen + dst.prefixlen)
        for destination in _destinations(dst, target.mac, nested):
            common = (("eth_type", ETHER_TYPES[src.version]), ("in_port", source.port), *_address("src", src))
            common += destination
            for extra, match, subflow in _spread(common, selector, subflows):
                matches.append((priority + 2 * fixed_bits + extra, match, subflow))
            if fragments.ports:  # a switch reads a fragment's ports as 0
                match = _narrow(common, selector.protocol, (0, 0xFFFF), (0, 0xFFFF))
                matches.append((priority + 2 * _ALL_BITS, match, subflows[0]))
            if fragments.protocol and src.version == 6:
                matches.append((priority + 2, tuple(sorted([*common, ("ip_proto", _LATER_FRAGMENT)])), subflows[0]))
    return matches


def _destinations(prefix: Prefix, mac: str | None, nested: Sequence[Prefix]) -> Iterator[Match]:
    """A wide prefix, such as a gateway's, takes what is sent to the host's MAC, or else what is for no other host."""
    if prefix.prefixlen == prefix.max_prefixlen:
        yield _address("dst", prefix)
    elif mac:
        yield (("eth_dst", mac), *_address("dst", prefix))
    else:
        pieces = without(prefix, nested)
        unicast = (("eth_dst", _UNICAST),) if pieces != [prefix] or not prefix.prefixlen else ()
        yield from ((*unicast, *_address("dst", piece)) for piece in pieces)


def without(prefix: Prefix, others: Sequence[Prefix]) -> list[Prefix]:
    """The fewest prefixes that hold what is in one prefix and in none of some others."""
    inside = [other for other in others if other.version == prefix.version and other.overlaps(prefix)]
    if not inside:
        return [prefix]
    if any(other.prefixlen <= prefix.prefixlen for other in inside):
        return []
    return [piece for half in prefix.subnets() for piece in without(half, inside)]


@lru_cache(maxsize=65536)
def _address(end: str, prefix: Prefix) -> Match:
    """A prefix as a match field, in the form that a switch reports it back: none if it matches anything."""
    if prefix.prefixlen == 0:
        return ()
    address, is_one = _text(prefix.network_address), prefix.prefixlen == prefix.max_prefixlen
    return ((f"ipv{prefix.version}_{end}", address if is_one else (address, _text(prefix.netmask))),)


def _text(address: IPv4Address | IPv6Address) -> str:
    return socket.inet_ntop(socket.AF_INET if address.version == 4 else socket.AF_INET6, address.packed)


def _spread(common: Match, selector: Selector, subflows: tuple[int, ...]) -> Iterator[tuple[int, Match, int]]:
    """Source-port bits spread connections over subflows. Each match comes with what it adds to the priority."""
    value, mask = selector.src_port or (0, 0)
    buckets = port_block(subflows[-1] + 1) // 2
    spread = subflow_port(buckets - 1)
    yield 0, _narrow(common, selector.protocol, selector.src_port, selector.dst_port), subflows[0]
    for bucket in range(buckets):
        subflow = bucket if bucket in subflows else subflows[bucket % len(subflows)]
        if subflow == subflows[0] or (subflow_port(bucket) ^ value) & mask & spread:
            continue
        for protocol in ("tcp", "udp"):
            if selector.protocol in (None, protocol):
                yield (
                    1,
                    _narrow(common, protocol, (value | subflow_port(bucket), mask | spread), selector.dst_port),
                    subflow,
                )


def _narrow(match: Match, protocol: str | None, src: tuple[int, int] | None, dst: tuple[int, int] | None) -> Match:
    fields = list(match)
    if protocol == "icmp" and ("eth_type", ETHER_TYPES[6]) in match:
        fields.append(("ip_proto", ICMPV6))
    elif protocol:
        fields.append(("ip_proto", IP_PROTOCOLS[protocol]))
    for end, port in (("src", src), ("dst", dst)):
        if port:
            fields.append((f"{protocol}_{end}", port[0] if port[1] == 0xFFFF else port))
    return tuple(sorted(fields))
