"""Verifies the token game's equilibrium, from the rates and the tokens alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from fairmeter import Allocation, Flow

_ROUNDING = 1e-12  # relative
_FILLED = 2e-9  # of a capacity; what minimums may leave of a link, or exceed it by, and still just fill it


def faults(
    allocation: Allocation,
    rule: str,
    budgets: Sequence[float],
    placed: Sequence[tuple[int, int, float]],
    tolerance: float,
) -> list[str]:
    """What is wrong, given the rule for budgets, each path's budget, and each path, arc and its tokens there."""
    problem, routing = allocation.problem, allocation.routing
    network, capacities = problem.network, problem.network.capacities.tolist()
    owners, rates = routing.owners.tolist(), allocation.path_rates.tolist()
    if owners != problem.routing.owners.tolist() or len(budgets) != len(routing):
        return ["every flow that has a route must have one path and one budget"]
    if routing.arcs.tolist() != problem.routing.arcs.tolist():
        return ["every flow must take its fixed path"]
    if not all(0 <= tokens < math.inf for _, _, tokens in placed):
        return ["tokens must be finite and not negative"]
    floors = problem.minimums[routing.owners].tolist()
    routes = [routing.parts_of(path) for path in range(len(routing))]
    stakes: list[defaultdict[int, float]] = [defaultdict(float) for _ in routes]
    held: defaultdict[int, float] = defaultdict(float)
    for path, arc, tokens in placed:
        stakes[path][arc] += tokens
        held[arc] += tokens
    loads, reserved = _sums(routes, rates), _sums(routes, floors)
    filled = {arc for arc, load in reserved.items() if load >= capacities[arc] * (1 - _FILLED)}

    found = [
        f"{network.arc_name(arc)} is overloaded"
        for arc, load in loads.items()
        if load > capacities[arc] * (1 + (_FILLED if arc in filled else _ROUNDING))
    ]
    slack, any_floor = tolerance + _ROUNDING, any(floors)
    for owner, route, rate, floor, own, budget in zip(owners, routes, rates, floors, stakes, budgets, strict=True):
        flow = problem.flows[owner]
        demand = math.inf if flow.demand is None else flow.demand
        needed = {
            arc: rate * route[arc] * held[arc] / capacities[arc] for arc in route if held[arc] and capacities[arc]
        }
        spent, used = math.fsum(own.values()), math.fsum(needed.values())
        # Beside minimums a link is not divided by its tokens alone, so a flow's share fits them only as a whole.
        if any_floor:
            unearned = used - spent > slack * max(budget, used)
        else:
            unearned = any(tokens > own[arc] * (1 + _ROUNDING) for arc, tokens in needed.items())
        overspent = used > budget * (1 + slack) if any_floor else spent > budget * (1 + _ROUNDING)
        if not math.isclose(budget, _budget(flow, rule, route, capacities), rel_tol=_ROUNDING):
            fault = f"its budget of {budget:g} is not the one that `budgets: {rule}` gives it"
        elif not 0 <= rate <= demand:
            fault = "its rate is not between zero and its demand"
        elif rate < floor * (1 - _ROUNDING):
            fault = "it has less than its minimum"
        elif not route.keys() >= own.keys():
            fault = "it has tokens on a link that is not on its path"
        elif overspent and rate > floor * (1 + slack):
            fault = "it has placed more tokens than it has"
        elif unearned:
            fault = "it gets more of a link than its tokens win"
        elif spent - used > max(budget, used) * slack:
            fault = f"it wastes {(spent - used) / budget:.3g} of its budget, so the allocation is not tight"
        elif used < budget * (1 - slack) and rate < demand * (1 - slack) and filled.isdisjoint(route):
            fault = "it has tokens left and less than its demand, so this is no equilibrium"
        else:
            continue
        found.append(f"flow {flow.name}: {fault}")
    return found


def _sums(routes: Sequence[Mapping[int, float]], per_path: Sequence[float]) -> Mapping[int, float]:
    sums: defaultdict[int, float] = defaultdict(float)
    for route, value in zip(routes, per_path, strict=True):
        for arc, part in route.items():
            sums[arc] += value * part
    return sums


def _budget(flow: Flow, rule: str, route: Mapping[int, float], capacities: Sequence[float]) -> float:
    if rule == "path-length":
        return flow.weight * max(1, sum(part for arc, part in route.items() if capacities[arc] < math.inf))
    return flow.weight if rule == "weight" else 1.0
