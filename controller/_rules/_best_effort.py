"""Rules for traffic that belongs to no flow: a tree towards each host, for IPv4 and ARP. Nothing floods."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from ipaddress import IPv4Network

from fairmeter._network import Network
from fairmeter.controller._rules._fabric import Fabric
from fairmeter.controller._rules._tables import BEST_EFFORT, Rule, RuleKey

IPV4, ARP = 0x0800, 0x0806
_PRIORITY = 100  # plus the prefix length


@lru_cache(maxsize=65536)
def address_field(name: str, prefix: IPv4Network) -> tuple[tuple[str, object], ...]:
    """A prefix as a match field, in the form that a switch reports it back: none if it matches anything."""
    if prefix.prefixlen == 0:
        return ()
    address = str(prefix.network_address)
    return ((name, address if prefix.prefixlen == 32 else (address, str(prefix.netmask))),)


def paths_to(network: Network, target: str) -> dict[str, tuple[int, ...]]:
    """The arcs by which best effort goes from each switch to one. Directed links carry both ways."""
    inbound = defaultdict(list)
    for number, link in enumerate(network.links):
        if link.up:
            inbound[link.dst].append((link.src, 2 * number))
            inbound[link.src].append((link.dst, 2 * number + 1))
    paths: dict[str, tuple[int, ...]] = {target: ()}
    reached = [target]
    for switch in reached:  # grows as it is walked
        for neighbour, arc in inbound[switch]:
            if neighbour not in paths:
                paths[neighbour] = (arc, *paths[switch])
                reached.append(neighbour)
    return paths


def best_effort_rules(network: Network, fabric: Fabric) -> dict[Rule, int]:
    """Each rule, with its distance in hops from the host that it leads to."""
    rules = {}
    for host in fabric.attachments.values():
        paths = paths_to(network, host.switch).items()
        tree = [(switch, fabric.ports[arcs[0]][1] if arcs else host.port, len(arcs)) for switch, arcs in paths]
        for prefix in host.addresses:
            for match in (
                (("eth_type", IPV4), *address_field("ipv4_dst", prefix)),
                (*address_field("arp_tpa", prefix), ("eth_type", ARP)),
            ):
                for switch, port, depth in tree:
                    key = RuleKey(fabric.dpids[switch], _PRIORITY + prefix.prefixlen, match)
                    rules[Rule(key, BEST_EFFORT, port)] = depth
    return rules
