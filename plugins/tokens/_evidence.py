"""The certificate of the token game's equilibrium, and its checker."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Ints
from fairmeter.plugins.tokens._progress import Progress

_ROUNDING = 1e-12  # relative
_WORTH_NAMING = 1e-3  # of a budget


@dataclass(frozen=True, eq=False)
class Placement(Evidence):
    """Each path's budget, and where it lies: path `paths[k]` has `tokens[k]` on arc `arcs[k]`, in order of path.

    The rates are tight (Definition 1) if no token is wasted, and at equilibrium (Definition 2) if also every
    flow has placed all its tokens or has its demand. The prices then prove that they maximise Σ budget × log rate.
    """

    budgets: Floats
    paths: Ints
    arcs: Ints
    tokens: Floats
    method: str
    tolerance: float
    progress: Progress

    @cached_property
    def _held(self) -> Floats:
        return np.bincount(self.arcs, self.tokens).astype(np.float64)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem = allocation.problem
        capacities = problem.network.capacities
        names = [problem.flows[owner].name for owner in allocation.routing.owners.tolist()]
        links = {arc: problem.network.arc_name(arc) for arc in np.unique(self.arcs).tolist()}
        placed: dict[str, dict[str, float]] = {name: {} for name in names}
        for path, arc, tokens in zip(self.paths.tolist(), self.arcs.tolist(), self.tokens.tolist(), strict=True):
            placed[names[path]][links[arc]] = tokens
        needed = allocation.path_rates[self.paths] * self._held[self.arcs] / capacities[self.arcs]
        wasted = np.bincount(self.paths, self.tokens - needed, len(names)) / self.budgets
        return {
            "method": self.method,
            "rounds": self.progress.rounds,
            "converged": self.progress.gap <= self.tolerance,
            "tight": bool(np.all(wasted <= self.tolerance)),
            "gap": self.progress.gap,
            "tolerance": self.tolerance,
            "convergence": {"label": "gap to equilibrium", "points": self.progress.points()},
            "budgets": dict(zip(names, self.budgets.tolist(), strict=True)),
            "prices": {name: float(self._held[arc] / capacities[arc]) for arc, name in links.items()},
            "tokens": placed,
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        network, rate = allocation.problem.network, allocation.rates[flow]
        if rate >= allocation.problem.demands[flow] * (1 - self.tolerance):
            return f"It gets its whole demand, {rate:g} Mbit/s."
        path = allocation.routing.paths_of(flow)[0]
        budget, own = self.budgets[path], slice(*np.searchsorted(self.paths, [path, path + 1]))
        if own.start == own.stop:
            return "It gets nothing: a link on its path has no capacity."
        stakes = [
            f"{tokens:.4g} of the {self._held[arc]:.4g} on {network.arc_name(arc)} ({network.capacities[arc]:g} Mbit/s)"
            for arc, tokens in zip(self.arcs[own].tolist(), self.tokens[own].tolist(), strict=True)
            if tokens >= _WORTH_NAMING * self.tokens[own].max()
        ]
        if self.progress.gap > self.tolerance:
            ending = f"It takes the least of its shares; after round {self.progress.rounds} the game has not settled."
        elif len(stakes) > 1:
            ending = "Each of these shares gives the same rate, so moving a token would only lower it."
        else:
            ending = "It has no tokens to spare for a larger share."
        return (
            f"It gets {rate:g} Mbit/s: links are shared in proportion to tokens, and with a budget of {budget:g} "
            f"it holds {' and '.join(stakes)}. {ending}"
        )

    def check(self, allocation: Allocation) -> list[str]:
        problem, routing = allocation.problem, allocation.routing
        network, capacities = problem.network, problem.network.capacities.tolist()
        if routing.owners.tolist() != problem.routing.owners.tolist() or len(self.budgets) != len(routing):
            return ["every flow that has a route must have one path and one budget"]
        if not all(0 <= tokens < math.inf for tokens in self.tokens.tolist()):
            return ["tokens must be finite and not negative"]
        rates = allocation.path_rates.tolist()
        routes = [
            {arc for arc in (*routing.arcs_of(path), *problem.access_arcs[:, owner].tolist()) if arc >= 0}
            for path, owner in enumerate(routing.owners)
        ]
        stakes: list[defaultdict[int, float]] = [defaultdict(float) for _ in routes]
        held: defaultdict[int, float] = defaultdict(float)
        loads: defaultdict[int, float] = defaultdict(float)
        for path, arc, tokens in zip(self.paths.tolist(), self.arcs.tolist(), self.tokens.tolist(), strict=True):
            stakes[path][arc] += tokens
            held[arc] += tokens
        for route, rate in zip(routes, rates, strict=True):
            for arc in route:
                loads[arc] += rate

        faults = [
            f"{network.arc_name(arc)} is overloaded"
            for arc, load in loads.items()
            if load > capacities[arc] * (1 + _ROUNDING)
        ]
        slack = self.tolerance + _ROUNDING
        for owner, route, rate, own, budget in zip(routing.owners, routes, rates, stakes, self.budgets, strict=True):
            flow = problem.flows[owner]
            demand = math.inf if flow.demand is None else flow.demand
            needed = {arc: rate * held[arc] / capacities[arc] for arc in route if held[arc] and capacities[arc]}
            placed, used = math.fsum(own.values()), math.fsum(needed.values())
            if not 0 <= rate <= demand:
                fault = "its rate is not between zero and its demand"
            elif not route.issuperset(own):
                fault = "it has tokens on a link that is not on its path"
            elif placed > budget * (1 + _ROUNDING):
                fault = "it has placed more tokens than it has"
            elif any(tokens > own[arc] * (1 + _ROUNDING) for arc, tokens in needed.items()):
                fault = "it gets more of a link than its tokens win"
            elif placed - used > budget * slack:
                fault = f"it wastes {(placed - used) / budget:.3g} of its budget, so the allocation is not tight"
            elif used < budget * (1 - slack) and rate < demand * (1 - slack) and all(capacities[a] for a in route):
                fault = "it has tokens left and less than its demand, so this is no equilibrium"
            else:
                continue
            faults.append(f"flow {flow.name}: {fault}")
        return faults
