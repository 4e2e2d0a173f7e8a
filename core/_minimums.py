"""Refuses minimums that cannot fit, and cuts those that a failure has left no room for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation
from fairmeter._arrays import Ints
from fairmeter._decomposition import unsplit
from fairmeter._errors import InputError
from fairmeter._model import all_up, links_down
from fairmeter._problem import Problem

_ROUNDING = 1e-9  # relative
_MAX_NAMED_FLOWS = 8  # in a message


def minimums_fit_default_paths(problem: Problem) -> bool:
    """Return whether every minimum fits on its flow's default path."""
    routing = problem.routing
    routed_minimums = problem.minimums[routing.owners]
    if np.count_nonzero(routed_minimums) < np.count_nonzero(problem.minimums):
        return False
    loads = routing.incidence.T @ routed_minimums
    return bool(np.all(loads <= problem.network.capacities * (1 + _ROUNDING)))


def require_room_in_groups(problem: Problem) -> None:
    """Refuse minimums that exceed their group's limit. No failure can be the cause of that."""
    totals = problem.group_totals(problem.minimums)
    for number, (name, group) in enumerate(problem.used_groups.items()):
        if group.limit is not None and totals[number] > group.limit * (1 + _ROUNDING):
            members = np.flatnonzero((problem.memberships == number) & (problem.minimums > 0))
            raise InputError(
                f"the minimums do not fit: group {name} has a limit of {group.limit:g} Mbit/s, "
                f"and {totals[number]:g} are promised to {_list_minimums(problem, members)}"
            )


def cut_minimums(problem: Problem, share: Callable[[Problem], Allocation], *, always: bool) -> Problem:
    """Return the problem with the `cuts` that make its minimums fit.

    `share` allocates max-min fairly on the policy's paths. Minimums that would not fit with all links up either are
    refused, unless they are to be cut `always`.
    """
    granted = share(_minimums_as_demands(problem))
    short_flows = _short_flows(granted)
    if not len(short_flows):
        return problem
    if not always:
        intact = granted
        if links_down(problem.network):
            intact = share(replace(granted.problem, network=all_up(problem.network)))
        if len(_short_flows(intact)):
            raise InputError(f"the minimums do not fit: {_describe_shortage(unsplit(intact))}")
    cuts = {granted.problem.flows[flow].name: float(granted.rates[flow]) for flow in short_flows}
    return replace(problem, cuts=cuts)


def _minimums_as_demands(problem: Problem) -> Problem:
    """Keep the flows that have a minimum, each demanding it and weighted by it, so that cuts are proportional."""
    flows = [
        replace(flow, demand=minimum, weight=minimum, minimum=None, group=None)
        for flow, minimum in zip(problem.flows, problem.minimums.tolist(), strict=True)
        if minimum
    ]
    return replace(problem, flows=tuple(flows))


def _short_flows(granted: Allocation) -> Ints:
    return np.flatnonzero(granted.rates < granted.problem.demands * (1 - _ROUNDING))


def _describe_shortage(granted: Allocation) -> str:
    """Name the full links that hold back the first flow that is short, and the flows whose minimums cross them."""
    problem, routing = granted.problem, granted.routing
    network = problem.network
    short_flow = int(_short_flows(granted)[0])
    if not routing.paths_of(short_flow):
        flow = problem.flows[short_flow]
        return f"flow {flow.name} is promised {flow.demand:g} Mbit/s, and has no route from {flow.src} to {flow.dst}"

    crossings = routing.incidence.tocoo()
    flows = routing.owners[crossings.row]
    arcs = crossings.col
    promised = np.bincount(arcs, problem.demands[flows] * crossings.data, len(network.capacities))
    is_full = granted.loads >= network.capacities * (1 - TOLERANCE)
    most_oversubscribed = set()  # of each of the flow's paths
    for path in routing.paths_of(short_flow):
        full_arcs = arcs[(crossings.row == path) & is_full[arcs]]
        if len(full_arcs):
            oversubscription = promised[full_arcs] / network.capacities[full_arcs]
            most_oversubscribed.add(int(full_arcs[oversubscription.argmax()]))
    bottlenecks = sorted(most_oversubscribed)
    competing = np.unique(flows[np.isin(arcs, bottlenecks)])

    names = " and ".join(map(network.arc_name, bottlenecks))
    supply = f"{names} can carry {network.capacities[bottlenecks].sum():.9g} Mbit/s"
    if network.scale != 1:
        supply += f" ({100 * network.scale:.4g}% of the capacity, after any headroom and scaling)"
    if problem.ecmp:
        demand = f"ECMP puts {promised[bottlenecks].sum():.9g} there of what is promised"
    else:
        demand = f"{problem.demands[competing].sum():.9g} are promised"
    return f"{supply}, and {demand} to {_list_minimums(problem, competing)}"


def _list_minimums(problem: Problem, flows: Ints) -> str:
    """List flows with what they are promised, the largest first."""
    minimums = problem.minimums if "minimum" in problem.uses else problem.demands
    largest = flows[np.argsort(-minimums[flows], kind="stable")[:_MAX_NAMED_FLOWS]]
    names = ", ".join(f"{problem.flows[flow].name} ({minimums[flow]:g})" for flow in largest)
    if len(flows) > len(largest):
        return f"{names} and {len(flows) - len(largest)} more"
    return names
