"""Verifies the token game's equilibrium from the rates and the tokens alone. It shares no code with the solver."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fairmeter import Allocation, Flow

_ROUNDING = 1e-12  # relative
_FULL_TOLERANCE = 2e-9  # of a capacity; minimums this near it, on either side, fill the link exactly

Hops = Sequence[tuple[int, int, float]]  # a path, an arc, and the path's tokens on that arc


def find_faults(
    allocation: Allocation, hops: Hops, *, budgets: Sequence[float], budget_rule: str, tolerance: float
) -> list[str]:
    """List the ways in which the tokens on `hops` and the rates are not an equilibrium for the paths' `budgets`."""
    problem = allocation.problem
    routing = allocation.routing
    if routing.owners.tolist() != problem.routing.owners.tolist() or len(budgets) != len(routing):
        return ["every flow that has a route must have one path and one budget"]
    if routing.arcs.tolist() != problem.routing.arcs.tolist():
        return ["every flow must take its fixed path"]
    if not all(0 <= tokens < math.inf for _, _, tokens in hops):
        return ["tokens must be finite and not negative"]

    checker = _EquilibriumChecker(allocation, hops, budget_rule, tolerance)
    faults = list(checker.link_faults())
    for path, owner in enumerate(routing.owners.tolist()):
        if fault := checker.path_fault(path, budgets[path]):
            faults.append(f"flow {problem.flows[owner].name}: {fault}")
    return faults


class _EquilibriumChecker:
    """The paper's Definitions 1 and 2, in plain Python."""

    def __init__(self, allocation: Allocation, hops: Hops, budget_rule: str, tolerance: float) -> None:
        problem = allocation.problem
        routing = allocation.routing
        self._network = problem.network
        self._budget_rule = budget_rule
        self._tolerance = tolerance + _ROUNDING
        self._capacities: list[float] = problem.network.capacities.tolist()
        self._flows: list[Flow] = [problem.flows[owner] for owner in routing.owners.tolist()]
        self._rates = allocation.path_rates.tolist()
        self._minimums = problem.minimums[routing.owners].tolist()
        self._has_minimums = any(self._minimums)
        self._routes = [routing.parts_of(path) for path in range(len(routing))]

        self._path_tokens: list[defaultdict[int, float]] = [defaultdict(float) for _ in self._routes]
        self._arc_tokens: defaultdict[int, float] = defaultdict(float)
        for path, arc, tokens in hops:
            self._path_tokens[path][arc] += tokens
            self._arc_tokens[arc] += tokens
        reserved = self._loads(self._minimums)
        self._filled_by_minimums = {
            arc for arc, load in reserved.items() if load >= self._capacities[arc] * (1 - _FULL_TOLERANCE)
        }

    def link_faults(self) -> Iterator[str]:
        """Yield the links that are overloaded."""
        for arc, load in self._loads(self._rates).items():
            margin = _FULL_TOLERANCE if arc in self._filled_by_minimums else _ROUNDING
            if load > self._capacities[arc] * (1 + margin):
                yield f"{self._network.arc_name(arc)} is overloaded"

    def path_fault(self, path: int, budget: float) -> str | None:
        """Return the first condition that a flow's path fails, if any."""
        tolerance = self._tolerance
        route = self._routes[path]
        rate = self._rates[path]
        minimum = self._minimums[path]
        placed = self._path_tokens[path]
        demand = self._flows[path].demand
        if demand is None:
            demand = math.inf

        if not math.isclose(budget, self._expected_budget(path), rel_tol=_ROUNDING):
            return f"its budget of {budget:g} is not the one that `budgets: {self._budget_rule}` gives it"
        if not 0 <= rate <= demand:
            return "its rate is not between zero and its demand"
        if rate < minimum * (1 - _ROUNDING):
            return "it has less than its minimum"
        if not route.keys() >= placed.keys():
            return "it has tokens on a link that is not on its path"

        needed = {
            arc: rate * fraction * self._arc_tokens[arc] / self._capacities[arc]
            for arc, fraction in route.items()
            if self._arc_tokens[arc] and self._capacities[arc]
        }
        spent = math.fsum(placed.values())
        used = math.fsum(needed.values())
        if self._has_minimums:  # a link is then not divided by tokens alone, so a rate fits them only as a whole
            is_overspent = used > budget * (1 + tolerance)
            is_unearned = used - spent > tolerance * max(budget, used)
        else:
            is_overspent = spent > budget * (1 + _ROUNDING)
            is_unearned = any(tokens > placed[arc] * (1 + _ROUNDING) for arc, tokens in needed.items())

        if is_overspent and rate > minimum * (1 + tolerance):
            return "it has placed more tokens than it has"
        if is_unearned:
            return "it gets more of a link than its tokens win"
        if spent - used > max(budget, used) * tolerance:
            return f"it wastes {(spent - used) / budget:.3g} of its budget, so the allocation is not tight"
        can_rise = rate < demand * (1 - tolerance) and self._filled_by_minimums.isdisjoint(route)
        if can_rise and used < budget * (1 - tolerance):
            return "it has tokens left and less than its demand, so this is no equilibrium"
        return None

    def _loads(self, path_rates: Sequence[float]) -> dict[int, float]:
        loads: defaultdict[int, float] = defaultdict(float)
        for route, rate in zip(self._routes, path_rates, strict=True):
            for arc, fraction in route.items():
                loads[arc] += rate * fraction
        return loads

    def _expected_budget(self, path: int) -> float:
        if self._budget_rule == "equal":
            return 1.0
        weight = self._flows[path].weight
        if self._budget_rule == "weight":
            return weight
        length = sum(fraction for arc, fraction in self._routes[path].items() if self._capacities[arc] < math.inf)
        return weight * max(1, length)
