"""From a problem to the fillings that solve it: one for each priority, with groups' limits as further links."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins.maxmin._filling import LIMIT, fill

_WEIGHT_RANGE = 1e12  # within a group


def share(problem: Problem, flows: Ints, incidence: csr_array) -> tuple[Floats, Ints]:
    """The rates of `flows`, which are the rows of `incidence`, and for each an arc, `DEMAND` or `LIMIT`."""
    capacities, demands, weights = problem.network.capacities, problem.demands[flows], problem.weights[flows]
    if not problem.uses:
        return fill(incidence, capacities, demands, weights)
    # Only promises need these, and a small case would feel their import.
    from fairmeter.plugins.maxmin._rising import Claims, rise
    from fairmeter.plugins.maxmin._window import PRECISION

    _require_like_weights(problem)
    floors, groups, priorities = problem.minimums[flows], problem.memberships[flows], problem.priorities[flows]
    group_weights = np.array([group.weight for group in problem.used_groups.values()])
    limits = np.array([np.inf if group.limit is None else group.limit for group in problem.used_groups.values()])
    if np.isfinite(limits).any():
        incidence, capacities = _with_limits(incidence, groups, limits), np.concatenate([capacities, limits])

    rates, bottlenecks = floors.copy(), np.empty(len(flows), dtype=np.intp)
    spare = capacities - incidence.T @ floors
    order = np.argsort(-priorities, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(priorities[order])) + 1):
        rows = incidence[own]
        spare[spare < 4 * PRECISION * capacities] = 0
        if floors[own].any() or (groups[own] >= 0).any():
            claims = Claims(
                floors[own], demands[own], weights[own], *_tenants(groups[own], group_weights, weights[own])
            )
            rates[own], bottlenecks[own] = rise(rows, spare + rows.T @ floors[own], claims)
        else:
            rates[own], bottlenecks[own] = fill(rows, spare, demands[own], weights[own])
        spare -= rows.T @ (rates[own] - floors[own])
    bottlenecks[bottlenecks >= len(problem.network.capacities)] = LIMIT
    return rates, bottlenecks


def _with_limits(incidence: csr_array, groups: Ints, limits: Floats) -> csr_array:
    """With a column for each group, which its flows cross if it has a limit."""
    limited = np.flatnonzero(np.isfinite(np.append(limits, np.inf))[groups])
    crossing = csr_array((np.ones(len(limited)), (limited, groups[limited])), shape=(len(groups), len(limits)))
    return csr_array(hstack([incidence, crossing], format="csr"))


def _tenants(groups: Ints, group_weights: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """Each flow's group and each group's weight, where a flow with no group is a group by itself."""
    alone = np.flatnonzero(groups < 0)
    groups = groups.copy()
    groups[alone] = len(group_weights) + np.arange(len(alone))
    return groups, np.concatenate([group_weights, weights[alone]])


def _require_like_weights(problem: Problem) -> None:
    heaviest = np.zeros(len(problem.used_groups) + 1)
    np.maximum.at(heaviest, problem.memberships, problem.weights)
    heaviest[-1] = 0  # of the flows with no group
    for number in np.flatnonzero(problem.weights * _WEIGHT_RANGE < heaviest[problem.memberships]):
        flow = problem.flows[number]
        raise InputError(
            f"weights in group {flow.group} must be within {_WEIGHT_RANGE:g} times", subject=Subject("flow", flow.name)
        )
