"""Rules that keep other hosts' packets out of the queues of flows that have no label.

The filters of such a flow repeat its match, but cannot see at which port a packet came in. So every other host's port
drops what has the flow's addresses.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Set
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from itertools import product
from typing import Any, NamedTuple, cast

from fairmeter.controller._rules._fabric import LOCAL, Fabric, Port, Prefix, is_within
from fairmeter.controller._rules._matches import ETHER_TYPES, AddressMatch, address_field
from fairmeter.controller._rules._tables import BEST_EFFORT, SPOOFING_PRIORITY, Match, Rule, RuleKey, overlaid

_UNSPECIFIED: tuple[Prefix, ...] = (IPv4Network("0.0.0.0"), IPv6Network("::"))  # no valid packet is sent to them
_TAG_TYPES = 0x8100, 0x88A8  # the Ethernet types of 802.1Q and 802.1ad
_Ports = tuple[tuple[Port, tuple[Prefix, ...]], ...]  # each with the addresses behind it


class _Source(NamedTuple):
    """A flow's source prefix, and the length of its host's prefix that holds it."""

    prefix: Prefix
    owned_length: int

    def is_own(self, addresses: Iterable[Prefix]) -> bool:
        """Tell whether a host with these addresses may send from it: the longest prefix wins."""
        return any(own.prefixlen >= self.owned_length and _holds(own, self.prefix) for own in addresses)


def spoofing_rules(fabric: Fabric, protected: Set[tuple[str, AddressMatch]]) -> list[Rule]:
    """Return the rules for the `protected` flows, each given as its source host and what its rules match."""
    if not protected:
        return []
    ports: dict[Port, tuple[Prefix, ...]] = dict.fromkeys(
        [*fabric.edges, *((dpid, LOCAL) for dpid in fabric.names)], ()
    )
    ports.update({fabric.port_of(name): host.addresses for name, host in fabric.attachments.items()})
    matches = frozenset((fabric.attachments[host].addresses, match) for host, match in protected)
    rules = [*_drop_rules(matches, tuple(ports.items())), *_unparsed_rules(fabric)]
    return list(map(overlaid, rules)) if fabric.forwarding == "existing" else rules


def _unparsed_rules(fabric: Fabric) -> Iterator[Rule]:
    """Yield rules that drop the packets whose addresses a filter can read and a switch cannot.

    A switch reads the addresses in a bad IP header as zero. Behind more VLAN tags than its `vlan-limit` it sees no IP.
    """
    matches: list[Match] = [(("eth_type", tag_type),) for tag_type in _TAG_TYPES]
    matches += [(("eth_type", ETHER_TYPES[zero.version]), *address_field("dst", zero)) for zero in _UNSPECIFIED]
    for dpid, match in product(fabric.names, matches):
        yield Rule(RuleKey(dpid, SPOOFING_PRIORITY, match), BEST_EFFORT)


@lru_cache(maxsize=1)
def _drop_rules(matches: frozenset[tuple[tuple[Prefix, ...], AddressMatch]], ports: _Ports) -> tuple[Rule, ...]:
    """Merge neighbouring prefixes, or all pairs of n hosts would take n³ rules."""
    destinations: dict[tuple[Match, _Source], set[Prefix]] = defaultdict(set)
    for addresses, match in matches:
        owned_length = max((own.prefixlen for own in addresses if _holds(own, match.src)), default=0)
        targets = destinations[match.macs, _Source(match.src, owned_length)]
        targets.add(match.dst)
        if match.src.num_addresses == 1:  # no host sends to itself, and with this more sources are alike
            targets.add(match.src)
    alike: dict[tuple[Match, frozenset[Prefix]], list[_Source]] = defaultdict(list)
    for (macs, source), targets in destinations.items():
        alike[macs, frozenset(targets)].append(source)

    rules = []
    for (macs, shared_targets), sources in alike.items():
        merged_targets = list(_merged(shared_targets))
        for (dpid, number), addresses in ports:
            forged = _merged(source.prefix for source in sources if not source.is_own(addresses))
            for src, dst in product(forged, merged_targets):
                fields = [("eth_type", ETHER_TYPES[src.version]), ("in_port", number), *macs]
                fields += [*address_field("src", src), *address_field("dst", dst)]
                rules.append(Rule(RuleKey(dpid, SPOOFING_PRIORITY, tuple(sorted(fields))), BEST_EFFORT))
    return tuple(rules)


def _merged(prefixes: Iterable[Prefix]) -> Iterator[Prefix]:
    """Yield the fewest prefixes that hold the same addresses as some of one IP version."""
    return collapse_addresses(cast(Any, prefixes))


def _holds(outer: Prefix, inner: Prefix) -> bool:
    return outer.version == inner.version and is_within(inner, outer)
