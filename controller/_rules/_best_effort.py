"""Rules for best effort, the traffic that belongs to no flow.

Each bridge switches it as it would by itself, with `NORMAL`: it learns addresses, floods, and keeps VLANs apart. We
only block ports, so that the links in use form a spanning tree. Where it is safe, frames for a host whose MAC address
is known take a *shortcut*: a shortest path, whatever the tree.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from fairmeter._model import Network
from fairmeter.controller._rules._fabric import LOCAL, PROBE_MAC, Fabric
from fairmeter.controller._rules._matches import ETHER_TYPES, ICMPV6
from fairmeter.controller._rules._tables import (
    BEST_EFFORT,
    FORGERY_PRIORITY,
    LABEL_BITS,
    LABEL_PREFIX,
    LABEL_PRIORITY,
    NORMAL,
    OVERLAY,
    VLAN_TYPE,
    VLAN_TYPE_MASK,
    Rule,
    RuleKey,
    mac_text,
    overlaid,
)

_BRIDGING_PRIORITY = 100
_SHORTCUT_PRIORITY = 101
_NEIGHBOUR_PRIORITY = LABEL_PRIORITY - 2
_STRAY_LABEL_PRIORITY = LABEL_PRIORITY - 1
_PROBE_PRIORITY = LABEL_PRIORITY + 1
_CONTROLLER = 0xFFFFFFFD  # as an output
_NEIGHBOUR_DISCOVERY = (135, 136)  # types of ICMPv6
_ANY_LABEL = (("eth_src", (mac_text(LABEL_PREFIX << LABEL_BITS), mac_text(0xFFFF << LABEL_BITS))),)
_MIDDLE_BYTES = 16  # the shift to the third and fourth bytes of a MAC address
# To a port's filters, a frame with these addresses looks like one with a label and a VLAN tag.
_LIKE_TAGGED_LABEL = (
    ("eth_dst", (mac_text(LABEL_PREFIX << _MIDDLE_BYTES), mac_text(0xFFFF << _MIDDLE_BYTES))),
    ("eth_src", (mac_text(VLAN_TYPE << _MIDDLE_BYTES), mac_text(VLAN_TYPE_MASK << _MIDDLE_BYTES))),
)


def paths_to(network: Network, target: str, links: Iterable[int] | None = None) -> dict[str, tuple[int, ...]]:
    """Find the arcs of a shortest path from each switch to switch `target`, by breadth-first search.

    It uses the `links` with these numbers, by default all that are up, in either direction.
    """
    if links is None:
        links = [number for number, link in enumerate(network.links) if link.up]
    inbound = defaultdict(list)
    for number in links:
        link = network.links[number]
        inbound[link.dst].append((link.src, 2 * number))
        inbound[link.src].append((link.dst, 2 * number + 1))
    paths: dict[str, tuple[int, ...]] = {target: ()}
    frontier = deque([target])
    while frontier:
        switch = frontier.popleft()
        for neighbour, arc in inbound[switch]:
            if neighbour not in paths:
                paths[neighbour] = (arc, *paths[switch])
                frontier.append(neighbour)
    return paths


def spanning_tree(network: Network) -> list[int]:
    """Return the numbers of the links that carry broadcasts.

    It is Kruskal's algorithm, with the links of the intact network's shortest-path tree first. So a failure leaves
    the rest of that tree in place.
    """
    all_links = range(len(network.links))
    to_root = paths_to(network, network.switches[0], all_links)
    preferred = [arcs[0] // 2 for arcs in to_root.values() if arcs]
    parents = {switch: switch for switch in network.switches}

    def find(switch: str) -> str:
        while parents[switch] != switch:
            parents[switch] = parents[parents[switch]]
            switch = parents[switch]
        return switch

    tree = []
    for number in (*preferred, *all_links):
        link = network.links[number]
        if link.up and find(link.src) != find(link.dst):
            parents[find(link.src)] = find(link.dst)
            tree.append(number)
    return tree


def best_effort_rules(network: Network, fabric: Fabric) -> dict[Rule, int]:
    """Return each best-effort rule, with the stage at which it may be installed without making a loop."""
    if fabric.forwarding == "existing":
        return dict.fromkeys([*map(overlaid, _neighbour_rules(fabric)), *_probe_rules(fabric)], 0)
    # A label that is off its path was not written by us, and must not buy a flow's treatment.
    stages = {Rule(RuleKey(dpid, _STRAY_LABEL_PRIORITY, _ANY_LABEL), BEST_EFFORT): 0 for dpid in fabric.names}
    for rule in (*_neighbour_rules(fabric), *_probe_rules(fabric)):
        stages[rule] = 0
    for rule in _bridging_rules(network, fabric):
        stages[rule] = 0 if rule.output is None else 1  # block ports before opening others
    stages.update(_shortcut_rules(network, fabric))
    return stages


def forgery_rules(fabric: Fabric) -> Iterator[Rule]:
    """Yield rules that drop the best effort which would pass for a labelled packet in the ports' queues."""
    if fabric.forwarding != "existing":
        for dpid in fabric.names:
            yield Rule(RuleKey(dpid, FORGERY_PRIORITY, _LIKE_TAGGED_LABEL), BEST_EFFORT)


def _bridging_rules(network: Network, fabric: Fabric) -> Iterator[Rule]:
    """Yield a rule that opens or blocks each port, except those of links that are down.

    A bridge floods onto the links outside the tree too, and their far ends drop it.
    """
    tree = set(spanning_tree(network))
    is_open = {port: arc // 2 in tree for arc, port in enumerate(fabric.ports) if network.links[arc // 2].up}
    host_ports = [fabric.port_of(host) for host in fabric.attachments]
    local_ports = [(dpid, LOCAL) for dpid in fabric.names]
    for port in (*host_ports, *fabric.edges, *local_ports):
        is_open[port] = True
    for dpid, number in is_open:
        key = RuleKey(dpid, _BRIDGING_PRIORITY, (("in_port", number),))
        yield Rule(key, BEST_EFFORT, NORMAL if is_open[dpid, number] else None)


def _shortcut_rules(network: Network, fabric: Fabric) -> Iterator[tuple[Rule, int]]:
    """Yield the rules of the shortcuts, each with its distance from its host in hops."""
    trees: dict[str, dict[str, tuple[int, ...]]] = {}
    for name in fabric.shortcuts:
        host = fabric.attachments[name]
        if host.switch not in trees:
            trees[host.switch] = paths_to(network, host.switch)
        for switch, arcs in trees[host.switch].items():
            key = RuleKey(fabric.dpids[switch], _SHORTCUT_PRIORITY, (("eth_dst", host.mac),))
            output = fabric.ports[arcs[0]][1] if arcs else host.port
            yield Rule(key, BEST_EFFORT, output), len(arcs)


def _probe_rules(fabric: Fabric) -> Iterator[Rule]:
    """Yield the rules that send the controller the probes by which it checks the wiring, and their answers."""
    if not fabric.probed:
        return
    priority = _PROBE_PRIORITY + OVERLAY if fabric.forwarding == "existing" else _PROBE_PRIORITY
    for dpid in fabric.names:
        yield Rule(RuleKey(dpid, priority, (("eth_dst", PROBE_MAC),)), BEST_EFFORT, _CONTROLLER)


def _neighbour_rules(fabric: Fabric) -> Iterator[Rule]:
    """Yield rules that keep neighbour discovery out of the flows, or a full meter would cut the hosts off."""
    for host in fabric.attachments.values():
        if not any(prefix.version == 6 for prefix in host.addresses):
            continue
        for kind in _NEIGHBOUR_DISCOVERY:
            match = (("eth_type", ETHER_TYPES[6]), ("icmpv6_type", kind), ("in_port", host.port), ("ip_proto", ICMPV6))
            yield Rule(RuleKey(fabric.dpids[host.switch], _NEIGHBOUR_PRIORITY, match), BEST_EFFORT, NORMAL)
