"""Refuses minimums that cannot fit, and cuts those that a failure has left no room for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairmeter._errors import InputError
from fairmeter._model import Ints, all_up, links_down
from fairmeter._problems import Allocation, Problem
from fairmeter._solving._ecmp import unsplit

_ROUNDING = 1e-9  # relative
_NAMED = 8  # flows in a message


def fit_default_paths(problem: Problem) -> bool:
    """Whether every minimum fits on its flow's default path."""
    routing = problem.routing
    floors = problem.minimums[routing.owners]
    if np.count_nonzero(floors) < np.count_nonzero(problem.minimums):
        return False
    return bool(np.all(routing.incidence.T @ floors <= problem.network.capacities * (1 + _ROUNDING)))


def require_room_in_groups(problem: Problem) -> None:
    """Refuse minimums that exceed their group's limit. No failure can be the cause of that."""
    totals = problem.group_totals(problem.minimums)
    for number, (name, group) in enumerate(problem.used_groups.items()):
        if group.limit is not None and totals[number] > group.limit * (1 + _ROUNDING):
            members = np.flatnonzero((problem.memberships == number) & (problem.minimums > 0))
            raise InputError(
                f"the minimums do not fit: group {name} has a limit of {group.limit:g} Mbit/s, "
                f"and {totals[number]:g} are promised to {_listed(problem, members)}"
            )


def fitted(problem: Problem, share: Callable[[Problem], Allocation], cut: bool) -> Problem:
    """The problem with the `cuts` that make its minimums fit. `share` is max-min fair on the policy's paths.

    Unless told to `cut`, it refuses minimums that would not fit with all links up either.
    """
    granted = share(_claims(problem))
    short = _short(granted)
    if not len(short):
        return problem
    if not cut:
        whole = granted
        if links_down(problem.network):
            whole = share(replace(granted.problem, network=all_up(problem.network)))
        if len(_short(whole)):
            raise InputError(f"the minimums do not fit: {_shortage(unsplit(whole))}")
    return replace(problem, cuts={granted.problem.flows[flow].name: float(granted.rates[flow]) for flow in short})


def _claims(problem: Problem) -> Problem:
    """The flows that have a minimum, each asking for it and weighted by it."""
    claims = [
        replace(flow, demand=floor, weight=floor, minimum=None, group=None)
        for flow, floor in zip(problem.flows, problem.minimums.tolist(), strict=True)
        if floor
    ]
    return replace(problem, flows=tuple(claims))


def _short(granted: Allocation) -> Ints:
    return np.flatnonzero(granted.rates < granted.problem.demands * (1 - _ROUNDING))


def _shortage(granted: Allocation) -> str:
    """The full links that hold back the first flow that is short, and the flows that claim them."""
    claims, routing, network = granted.problem, granted.routing, granted.problem.network
    short = int(_short(granted)[0])
    if not routing.paths_of(short):
        flow = claims.flows[short]
        return f"flow {flow.name} is promised {flow.demand:g} Mbit/s, and has no route from {flow.src} to {flow.dst}"
    crossing = routing.incidence.tocoo()
    flows, arcs = routing.owners[crossing.row], crossing.col
    asked = np.bincount(arcs, claims.demands[flows] * crossing.data, len(network.capacities))
    full = granted.loads >= network.capacities * (1 - 1e-6)
    narrowest = set()
    for path in routing.paths_of(short):
        own = arcs[(crossing.row == path) & full[arcs]]
        if len(own):
            narrowest.add(int(own[np.argmax(asked[own] / network.capacities[own])]))
    links = sorted(narrowest)
    rivals = np.unique(flows[np.isin(arcs, links)])
    scaled = (
        "" if network.scale == 1 else f" ({100 * network.scale:.4g}% of the capacity, after any headroom and scaling)"
    )
    promised = f"{claims.demands[rivals].sum():.9g} are promised to"
    if claims.ecmp:
        promised = f"ECMP puts {asked[links].sum():.9g} there of what is promised to"
    return (
        f"{' and '.join(map(network.arc_name, links))} can carry {network.capacities[links].sum():.9g} Mbit/s{scaled}, "
        f"and {promised} {_listed(claims, rivals)}"
    )


def _listed(problem: Problem, flows: Ints) -> str:
    """Flows with what they are promised, the largest first."""
    floors = problem.minimums if "minimum" in problem.uses else problem.demands
    largest = flows[np.argsort(-floors[flows], kind="stable")[:_NAMED]]
    names = ", ".join(f"{problem.flows[flow].name} ({floors[flow]:g})" for flow in largest)
    return names if len(flows) <= _NAMED else f"{names} and {len(flows) - _NAMED} more"
