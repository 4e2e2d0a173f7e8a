"""What TCP's acknowledgements load the links with, and the capacity that is set aside for them."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import replace

import numpy as np

from fairmeter._model import Floats, Network
from fairmeter._problems import Allocation, Problem
from fairmeter.controller._rules._best_effort import paths_to, spanning_tree
from fairmeter.controller._rules._fabric import FULL_FRAME, Fabric

# A slow flow acknowledges every segment, in 66 bytes, or 78 while it has a gap to report.
_ACK_SHARE = 72 / FULL_FRAME
_MOST = 0.5  # of a capacity, which a fast link's ACKs could otherwise take whole from a slow one


def ack_loads(allocation: Allocation, fabric: Fabric, tcp: Set[str]) -> Floats:
    """The most that the ACKs of the flows named `tcp` put on each arc."""
    rates = zip(allocation.problem.flows, allocation.rates.tolist(), strict=True)
    return _loads(
        allocation.problem, fabric, {flow.name: rate for flow, rate in rates if flow.name in tcp and allocation.metered}
    )


def lendable(problem: Problem, fabric: Fabric, ceilings: Mapping[str, float]) -> Floats:
    """What each arc may lend in all, so that it keeps room for the ACKs of flows that borrow up to `ceilings`."""
    whole = replace(problem.network, reserved=()).capacities
    limited = np.isfinite(whole)
    lent = problem.network.capacities.copy()
    lent[limited] = whole[limited] - np.minimum(_loads(problem, fabric, ceilings), whole * _ACK_SHARE)[limited]
    return np.minimum(lent, problem.network.capacities)


def _loads(problem: Problem, fabric: Fabric, rates: Mapping[str, float]) -> Floats:
    """ACKs return as best effort. Someone else's forwarding is taken to send them back the way that the flow came."""
    network, loads = problem.network, np.zeros(len(problem.network.capacities))
    uplinks = {host.name: network.switch_arcs + 2 * number for number, host in enumerate(network.hosts)}
    trees: dict[str, dict[str, tuple[int, ...]]] = {}
    shortcuts, bridged = set(fabric.shortcuts), spanning_tree(network)
    for name, rate in rates.items():
        flow = problem.flows[problem.index[name]]
        if fabric.forwarding == "existing":
            paths = problem.routing.paths_of(problem.index[name])
            arcs = [arc ^ 1 for path in paths for arc in problem.routing.arcs_of(path)]
        else:
            if flow.src not in trees:
                links = None if flow.src in shortcuts else bridged
                trees[flow.src] = paths_to(network, network.switch_of(flow.src), links)
            arcs = list(trees[flow.src].get(network.switch_of(flow.dst), ()))
        arcs += [uplinks[end] + down for end, down in ((flow.dst, 0), (flow.src, 1)) if end in uplinks]
        loads[arcs] += rate * _ACK_SHARE
    return loads


def set_aside(network: Network, acks: Floats, headroom: float) -> Network:
    """A network that has lost its `headroom`, less what the ACKs need beyond half of that."""
    limited = np.flatnonzero(np.isfinite(network.capacities) & (acks > 0))
    capacities = network.capacities[limited]
    beyond = np.minimum(acks[limited] - capacities * headroom / (1 - headroom) / 2, _MOST * capacities)
    pairs = zip(limited.tolist(), beyond.tolist(), strict=True)
    return replace(network, reserved=tuple((arc, rate) for arc, rate in pairs if rate > 0))


def both_ways(network: Network) -> Network:
    """A network whose links' and hosts' own capacities allow for what is reserved, in whichever direction."""
    cuts = [0.0] * (len(network.links) + len(network.hosts))
    for arc, rate in network.reserved:
        cuts[arc // 2] = max(cuts[arc // 2], rate)
    links = [replace(link, capacity=link.capacity - cut) for link, cut in zip(network.links, cuts, strict=False)]
    hosts = [
        replace(host, capacity=host.capacity and host.capacity - cut)
        for host, cut in zip(network.hosts, cuts[len(links) :], strict=True)
    ]
    return replace(network, links=tuple(links), hosts=tuple(hosts), reserved=())
