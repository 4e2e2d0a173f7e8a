"""The check that every allocation passes before it is shown or reaches a switch."""

from __future__ import annotations

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation
from fairmeter._errors import AllocationError
from fairmeter._problem import Routing


def check_feasible(allocation: Allocation) -> None:
    """Raise `AllocationError` unless the paths are real and the rates keep to every bound."""
    fault = _routing_fault(allocation.routing) or _rate_fault(allocation) or _promise_fault(allocation)
    if fault:
        raise AllocationError(f"policy {allocation.policy or '(unnamed)'} is not feasible: {fault}")


def _routing_fault(routing: Routing) -> str | None:
    """Find a path that is not a simple path between its flow's ends, over live arcs, or that leaves its pin."""
    problem, arcs = routing.problem, routing.arcs
    if routing is problem.routing:
        return None
    network = problem.network
    if np.any(np.diff(routing.owners, prepend=0, append=max(0, len(problem.flows) - 1)) < 0):
        return "its paths are not listed flow by flow"
    if np.any((arcs < 0) | (arcs >= network.switch_arcs)):
        return "a path has an arc that does not join two switches"
    owners = routing.owners
    lengths = np.diff(routing.offsets)
    paths = np.arange(len(routing))
    first_switches, last_switches = problem.terminals[:, owners]

    # One entry for each switch of each path: as the path enters it, as it leaves it, and which path that is.
    entered = np.insert(network.heads[arcs], routing.offsets[:-1], first_switches)
    left = np.insert(network.tails[arcs], routing.offsets[1:], last_switches)
    path_of_visit = paths.repeat(lengths + 1)
    visits = np.sort(path_of_visit * len(network.switches) + entered)

    broken = path_of_visit[entered != left]
    if broken.size:
        flow = problem.flows[owners[broken[0]]]
        return f"a path of flow {flow.name} does not lead from {flow.src} to {flow.dst}"
    looping = path_of_visit[1:][visits[1:] == visits[:-1]]
    if looping.size:
        return f"a path of flow {problem.flows[owners[looping[0]]].name} visits a switch twice"
    blocked = paths.repeat(lengths)[network.capacities[arcs] <= 0]
    if blocked.size:
        flow = problem.flows[owners[blocked[0]]]
        return f"a path of flow {flow.name} uses a link that is down or points the other way"
    is_pinned = np.array([flow.path is not None for flow in problem.flows], dtype=bool)
    for path in paths[is_pinned[owners]].tolist():
        flow = problem.flows[owners[path]]
        if routing.nodes_of(path) != flow.path:
            return f"flow {flow.name} leaves its pinned path"
    if problem.allowed_paths is not None:
        allowed = problem.allowed_paths.arcs_by_flow()
        for flow, taken, among in zip(problem.flows, routing.arcs_by_flow(), allowed, strict=True):
            if flow.path is None and not set(taken) <= set(among):
                return f"flow {flow.name} takes a path other than its {problem.k} shortest, which `routing` allows"
    return None


def _rate_fault(allocation: Allocation) -> str | None:
    """Find a rate that is not a number, or that exceeds a demand or a capacity."""
    problem, rates = allocation.problem, allocation.path_rates
    if rates.shape != (len(allocation.routing),):
        return f"it gives {rates.size} rates for {len(allocation.routing)} paths"
    invalid = ~np.isfinite(rates) | (rates < 0)
    if invalid.any():
        path = invalid.argmax()
        return f"flow {problem.flows[allocation.routing.owners[path]].name} has the rate {rates[path]}"
    over_demand = allocation.rates > problem.demands * (1 + TOLERANCE)
    if over_demand.any():
        flow = over_demand.argmax()
        return (
            f"flow {problem.flows[flow].name} gets {allocation.rates[flow]:g} Mbit/s, "
            f"more than its demand of {problem.demands[flow]:g}"
        )
    capacities = problem.network.capacities
    overloaded = allocation.loads > capacities * (1 + TOLERANCE)
    if overloaded.any():
        arc = overloaded.argmax()
        return (
            f"{problem.network.arc_name(int(arc))} would carry {allocation.loads[arc]:g} Mbit/s, "
            f"more than its capacity of {capacities[arc]:g}"
        )
    return None


def _promise_fault(allocation: Allocation) -> str | None:
    """Find a flow below its minimum, or a group above its limit."""
    problem = allocation.problem
    below_minimum = allocation.rates < problem.minimums * (1 - TOLERANCE)
    if below_minimum.any():
        flow = below_minimum.argmax()
        return (
            f"flow {problem.flows[flow].name} gets {allocation.rates[flow]:g} Mbit/s, "
            f"less than its minimum of {problem.minimums[flow]:g}"
        )
    for (name, group), total in zip(problem.used_groups.items(), problem.group_totals(allocation.rates), strict=True):
        if group.limit is not None and total > group.limit * (1 + TOLERANCE):
            return f"group {name} gets {total:g} Mbit/s, more than its limit of {group.limit:g}"
    return None
