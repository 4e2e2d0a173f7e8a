"""The load that TCP's acknowledgements put on the links, and the capacity that is set aside for them."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import replace

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._arrays import Floats
from fairmeter._model import Network
from fairmeter._problem import Problem
from fairmeter.controller._rules._best_effort import paths_to, spanning_tree
from fairmeter.controller._rules._fabric import FULL_FRAME, Fabric, Port

# A slow flow acknowledges every segment, in 66 bytes, or 78 while it has a gap to report.
ACK_SHARE = 72 / FULL_FRAME
_MAX_RESERVED_SHARE = 0.5  # of a capacity, which a fast link's ACKs could otherwise take whole from a slow one


def ack_loads(allocation: Allocation, fabric: Fabric, tcp: Set[str]) -> Floats:
    """Return the most that the ACKs of the flows named in `tcp` put on each arc, in Mbit/s."""
    rates = {}
    if allocation.metered:
        pairs = zip(allocation.problem.flows, allocation.rates.tolist(), strict=True)
        rates = {flow.name: rate for flow, rate in pairs if flow.name in tcp}
    return _loads(allocation.problem, fabric, rates)


def lendable_capacities(problem: Problem, fabric: Fabric, ceilings: Mapping[str, float]) -> Floats:
    """Return what each arc may lend in all, keeping room for the ACKs of flows that borrow up to their `ceilings`."""
    unreserved = replace(problem.network, reserved=()).capacities
    limited = np.isfinite(unreserved)
    acks = np.minimum(_loads(problem, fabric, ceilings), unreserved * ACK_SHARE)
    lendable = problem.network.capacities.copy()
    lendable[limited] = unreserved[limited] - acks[limited]
    return np.minimum(lendable, problem.network.capacities)


def _loads(problem: Problem, fabric: Fabric, rates: Mapping[str, float]) -> Floats:
    """Return each arc's load of ACKs, for TCP flows at some `rates`.

    ACKs return as best effort. Someone else's forwarding is taken to send them back the way that the flow came.
    """
    network = problem.network
    loads = np.zeros(len(network.capacities))
    uplinks = {host.name: network.switch_arcs + 2 * number for number, host in enumerate(network.hosts)}
    shortcuts = set(fabric.shortcuts)
    tree_links = spanning_tree(network)
    return_paths: dict[str, dict[str, tuple[int, ...]]] = {}  # by a flow's source, then by the switch that they leave
    for name, rate in rates.items():
        number = problem.index[name]
        flow = problem.flows[number]
        if fabric.forwarding == "existing":
            routing = problem.routing
            arcs = [arc ^ 1 for path in routing.paths_of(number) for arc in routing.arcs_of(path)]
        else:
            if flow.src not in return_paths:
                links = None if flow.src in shortcuts else tree_links
                return_paths[flow.src] = paths_to(network, network.switch_of(flow.src), links)
            arcs = list(return_paths[flow.src].get(network.switch_of(flow.dst), ()))
        if flow.dst in uplinks:
            arcs.append(uplinks[flow.dst])
        if flow.src in uplinks:
            arcs.append(uplinks[flow.src] + 1)  # its downlink
        loads[arcs] += rate * ACK_SHARE
    return loads


def reserve_for_acks(network: Network, acks: Floats, headroom: float) -> Network:
    """Reserve what the `acks` need beyond half of the `headroom`, in a network whose capacities already lack that."""
    arcs = np.flatnonzero(np.isfinite(network.capacities) & (acks > 0))
    capacities = network.capacities[arcs]
    half_headroom = capacities * headroom / (1 - headroom) / 2
    excess = np.minimum(acks[arcs] - half_headroom, _MAX_RESERVED_SHARE * capacities)
    pairs = zip(arcs.tolist(), excess.tolist(), strict=True)
    return replace(network, reserved=tuple((arc, rate) for arc, rate in pairs if rate > 0))


def reserved_shares(allocation: Allocation, acks: Floats, fabric: Fabric, headroom: float) -> dict[Port, float]:
    """Return the share of each port's capacity that an allocation leaves to its `acks`, beyond the `headroom`."""
    unreserved = replace(allocation.problem.network, reserved=())
    reserves = dict(reserve_for_acks(unreserved, acks, headroom).reserved)
    shares = {}
    for port, arc in fabric.limited_arcs(unreserved).items():
        if arc not in reserves:
            continue
        capacity = float(unreserved.capacities[arc])
        room = max(0.0, capacity - float(allocation.loads[arc]))
        shares[port] = min(reserves[arc], room) / capacity * (1 - headroom)
    return shares


def reserve_both_ways(network: Network) -> Network:
    """Take what is reserved in either direction off the `capacity` of each link and host, which holds both ways."""
    reserved = [0.0] * (len(network.links) + len(network.hosts))
    for arc, rate in network.reserved:
        reserved[arc // 2] = max(reserved[arc // 2], rate)
    by_arc = dict(network.reserved)
    links = []
    for number, link in enumerate(network.links):
        forward, reverse = link.line_rates
        if link.reverse_capacity:  # it has a capacity for each direction, so each gives up only its own
            links.append(
                link.with_line_rates(forward - by_arc.get(2 * number, 0), reverse - by_arc.get(2 * number + 1, 0))
            )
        else:
            links.append(replace(link, capacity=forward - reserved[number]))
    hosts = [
        replace(host, capacity=host.capacity - reserved[number]) if host.capacity else host
        for number, host in enumerate(network.hosts, start=len(links))
    ]
    return replace(network, links=tuple(links), hosts=tuple(hosts), reserved=())
