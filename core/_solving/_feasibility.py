"""The check that every allocation passes before it is shown or reaches a switch."""

from __future__ import annotations

import numpy as np

from fairmeter._errors import AllocationError
from fairmeter._problems import TOLERANCE, Allocation, Routing


def check_feasible(allocation: Allocation) -> None:
    """Raise `AllocationError` unless the paths are real and the rates keep to every bound."""
    fault = _routing_fault(allocation.routing) or _rate_fault(allocation) or _promise_fault(allocation)
    if fault:
        raise AllocationError(f"policy {allocation.policy or '(unnamed)'} is not feasible: {fault}")


def _routing_fault(routing: Routing) -> str | None:
    problem, arcs = routing.problem, routing.arcs
    if routing is problem.routing:
        return None
    network = problem.network
    if np.any(np.diff(routing.owners, prepend=0, append=max(0, len(problem.flows) - 1)) < 0):
        return "its paths are not listed flow by flow"
    if np.any((arcs < 0) | (arcs >= network.switch_arcs)):
        return "a path has an arc that does not join two switches"
    owners, lengths = routing.owners, np.diff(routing.offsets)
    paths, (firsts, lasts) = np.arange(len(routing)), problem.terminals[:, owners]
    visited = np.insert(network.heads[arcs], routing.offsets[:-1], firsts)
    broken = visited != np.insert(network.tails[arcs], routing.offsets[1:], lasts)
    visitor = paths.repeat(lengths + 1)
    visits = np.sort(visitor * len(network.switches) + visited)
    on_dead_arcs = paths.repeat(lengths)[network.capacities[arcs] <= 0]
    pinned = np.array([flow.path is not None for flow in problem.flows], dtype=bool)[owners]
    culprits = {
        "a path of flow {0.name} does not lead from {0.src} to {0.dst}": visitor[broken],
        "a path of flow {0.name} visits a switch twice": visitor[1:][visits[1:] == visits[:-1]],
        "a path of flow {0.name} uses a link that is down or points the other way": on_dead_arcs,
    }
    for fault, faulty in culprits.items():
        for path in faulty[:1]:
            return fault.format(problem.flows[owners[path]])
    for path in paths[pinned].tolist():
        flow = problem.flows[owners[path]]
        if routing.nodes_of(path) != flow.path:
            return f"flow {flow.name} leaves its pinned path"
    return None


def _rate_fault(allocation: Allocation) -> str | None:
    problem, rates = allocation.problem, allocation.path_rates
    if rates.shape != (len(allocation.routing),):
        return f"it gives {rates.size} rates for {len(allocation.routing)} paths"
    for path in np.flatnonzero(~np.isfinite(rates) | (rates < 0)):
        return f"flow {problem.flows[allocation.routing.owners[path]].name} has the rate {rates[path]}"
    for flow in np.flatnonzero(allocation.rates > problem.demands * (1 + TOLERANCE)):
        return (
            f"flow {problem.flows[flow].name} gets {allocation.rates[flow]:g} Mbit/s, "
            f"more than its demand of {problem.demands[flow]:g}"
        )
    capacities = problem.network.capacities
    for arc in np.flatnonzero(allocation.loads > capacities * (1 + TOLERANCE)):
        return (
            f"{problem.network.arc_name(int(arc))} would carry {allocation.loads[arc]:g} Mbit/s, "
            f"more than its capacity of {capacities[arc]:g}"
        )
    return None


def _promise_fault(allocation: Allocation) -> str | None:
    problem = allocation.problem
    for flow in np.flatnonzero(allocation.rates < problem.minimums * (1 - TOLERANCE)):
        return (
            f"flow {problem.flows[flow].name} gets {allocation.rates[flow]:g} Mbit/s, "
            f"less than its minimum of {problem.minimums[flow]:g}"
        )
    for (name, group), total in zip(problem.used_groups.items(), problem.group_totals(allocation.rates), strict=True):
        if group.limit is not None and total > group.limit * (1 + TOLERANCE):
            return f"group {name} gets {total:g} Mbit/s, more than its limit of {group.limit:g}"
    return None
