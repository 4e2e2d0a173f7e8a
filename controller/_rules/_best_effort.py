"""Rules for traffic that belongs to no flow.

Each bridge switches it as it would by itself, with `NORMAL`: it learns addresses, floods, and keeps VLANs apart. We
only decide which ports it listens to, so that the links in use form a spanning tree. Where it is safe, frames for a
host whose MAC address is known skip that and take a shortest path.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

from fairmeter._model import Network
from fairmeter.controller._rules._fabric import LOCAL, Fabric
from fairmeter.controller._rules._matches import ETHER_TYPES, ICMPV6
from fairmeter.controller._rules._tables import (
    BEST_EFFORT,
    LABEL_PREFIX,
    LABEL_PRIORITY,
    NORMAL,
    Rule,
    RuleKey,
    mac_text,
    overlaid,
)

_BRIDGING_PRIORITY, _SHORTCUT_PRIORITY = 100, 101
_NEIGHBOUR_DISCOVERY = (135, 136)  # types of ICMPv6


def paths_to(network: Network, target: str, links: Iterable[int] | None = None) -> dict[str, tuple[int, ...]]:
    """The arcs of a shortest way from each switch to one, over some `links` or all that are up, in either direction."""
    inbound = defaultdict(list)
    for number in (n for n, link in enumerate(network.links) if link.up) if links is None else links:
        link = network.links[number]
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


def spanning_tree(network: Network) -> list[int]:
    """The numbers of the links that carry broadcasts. A failure only adds to those that are still up."""
    everything = range(len(network.links))
    preferred = [arcs[0] // 2 for arcs in paths_to(network, network.switches[0], everything).values() if arcs]
    leaders = {switch: switch for switch in network.switches}

    def leader(switch: str) -> str:
        while leaders[switch] != switch:
            leaders[switch] = leaders[leaders[switch]]
            switch = leaders[switch]
        return switch

    tree = []
    for number in (*preferred, *everything):
        link = network.links[number]
        if link.up and (one := leader(link.src)) != (other := leader(link.dst)):
            leaders[one] = other
            tree.append(number)
    return tree


def best_effort_rules(network: Network, fabric: Fabric) -> dict[Rule, int]:
    """Each rule, with the stage at which it may be installed without making a loop."""
    if fabric.forwarding == "existing":
        return dict.fromkeys(map(overlaid, _neighbour_rules(fabric)), 0)
    # A label that is off its path was not written by us, and must not buy a flow's treatment.
    labelled = (("eth_src", (mac_text(LABEL_PREFIX << 32), mac_text(0xFFFF << 32))),)
    guards = [Rule(RuleKey(dpid, LABEL_PRIORITY - 1, labelled), BEST_EFFORT) for dpid in fabric.names]
    rules = dict.fromkeys([*guards, *_neighbour_rules(fabric)], 0)
    rules |= {rule: int(rule.output is not None) for rule in _bridging_rules(network, fabric)}  # close, then open
    trees: dict[str, dict[str, tuple[int, ...]]] = {}
    for name in fabric.shortcuts:
        host = fabric.attachments[name]
        if host.switch not in trees:
            trees[host.switch] = paths_to(network, host.switch)
        for switch, arcs in trees[host.switch].items():
            key = RuleKey(fabric.dpids[switch], _SHORTCUT_PRIORITY, (("eth_dst", host.mac),))
            rules[Rule(key, BEST_EFFORT, fabric.ports[arcs[0]][1] if arcs else host.port)] = len(arcs)
    return rules


def _bridging_rules(network: Network, fabric: Fabric) -> Iterator[Rule]:
    """A bridge floods onto links outside the tree too, and their far ends drop it. A link that is down has no rules."""
    tree = set(spanning_tree(network))
    ports = {port: arc // 2 in tree for arc, port in enumerate(fabric.ports) if network.links[arc // 2].up}
    edges = (*map(fabric.port_of, fabric.attachments), *fabric.edges, *((dpid, LOCAL) for dpid in fabric.names))
    for (dpid, port), is_open in (ports | dict.fromkeys(edges, True)).items():
        yield Rule(RuleKey(dpid, _BRIDGING_PRIORITY, (("in_port", port),)), BEST_EFFORT, NORMAL if is_open else None)


def _neighbour_rules(fabric: Fabric) -> Iterator[Rule]:
    """Like ARP, neighbour discovery is no flow's, or a full meter would cut the hosts off from each other."""
    for name, host in fabric.attachments.items():
        for kind in _NEIGHBOUR_DISCOVERY if any(prefix.version == 6 for prefix in host.addresses) else ():
            match = (("eth_type", ETHER_TYPES[6]), ("icmpv6_type", kind), ("in_port", host.port), ("ip_proto", ICMPV6))
            yield Rule(RuleKey(fabric.port_of(name)[0], LABEL_PRIORITY - 2, match), BEST_EFFORT, NORMAL)
