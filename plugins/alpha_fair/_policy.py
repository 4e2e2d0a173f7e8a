"""The `alpha-fair` policy, and the link prices that are its evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Allocator, Evidence, Floats, InputError, Ints, Problem, Routing, offsets_of
from fairmeter.plugins._interior_point import ReducedProblem
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins.alpha_fair._check import Certificate, find_faults, find_hidden_price
from fairmeter.plugins.alpha_fair._solver import Method, solve

_MIN_NAMED_PRICE = 1e-3  # of a path's price; explanations leave cheaper links out
_MAX_EXPONENT = 250  # decimal; a price beyond it may not fit a float


class AlphaFair(Allocator):
    """Alpha-fair, on fixed paths or any: from the largest total, through proportional, towards max-min fair."""

    honours = frozenset({"minimum", "ecmp"})

    alpha: float = Field(
        default=1.0,
        ge=0,
        le=100,
        description="0 is the largest weighted total, 1 proportionally fair, and more is fairer.",
    )
    paths: Literal["fixed", "any"] = Field(
        default="fixed", description="Keep to each flow's fixed path, or choose among all and split flows over them."
    )
    tolerance: float = Field(
        default=1e-6,
        ge=1e-9,
        le=1e-2,
        description="The relative error allowed in the conditions of optimality.",
    )

    def chooses_paths(self) -> bool:
        return self.paths == "any"

    def allocate(self, problem: Problem) -> Allocation:
        any_path = self.chooses_paths()
        if any_path and "minimum" in problem.uses:
            raise InputError("policy alpha-fair cannot honour `minimum` with paths: any")
        # Half the tolerance is left for the checker's own rounding.
        solution = solve(ReducedProblem(problem.routing, any_path=any_path), self.alpha, self.tolerance / 2)

        reduced = solution.point.reduced
        routing = reduced.routing
        rates = reduced.uncontested_rates.copy()
        rates[reduced.paths] = reduced.per_path(reduced.minimums) + solution.point.rates
        prices = np.zeros(len(problem.network.capacities))
        prices[reduced.arcs] = solution.point.prices

        warnings: list[str] = []
        failure = None if solution.converged else f"it gave up after {solution.steps} steps"
        if any_path:
            routing, rates = _drop_unused_paths(routing, rates)
            draft = Allocation(routing, rates)
            warnings += pin_warnings(draft, 1.0)
            if find_hidden_price(draft, prices.tolist()):
                failure = "its prices lie too far apart for floats"
        if failure:
            limit = "maxmin-multipath" if any_path else "maxmin"
            warnings.append(
                f"alpha-fair did not converge: {failure}. The rates are feasible, but may be far from optimal; "
                f"bring alpha nearer to 1, or use its limit, {limit}"
            )
        evidence = LinkPrices(
            prices=prices,
            unit=solution.point.unit,
            alpha=self.alpha,
            any_path=any_path,
            tolerance=self.tolerance,
            method=solution.method,
            steps=solution.steps,
            converged=failure is None,
        )
        return Allocation(routing, rates, evidence, tuple(warnings))


def _drop_unused_paths(routing: Routing, rates: Floats) -> tuple[Routing, Floats]:
    """Keep the paths that have a rate. A flow that gets nothing keeps its first path."""
    is_first = np.diff(routing.owners, prepend=-1) > 0
    flow_is_idle = np.bincount(routing.owners, rates)[routing.owners] == 0
    is_kept = (rates > 0) | (is_first & flow_is_idle)
    lengths = np.diff(routing.offsets)
    arcs = routing.arcs[is_kept.repeat(lengths)]
    return Routing(routing.problem, routing.owners[is_kept], offsets_of(lengths[is_kept]), arcs), rates[is_kept]


@dataclass(frozen=True, eq=False)
class LinkPrices(Evidence):
    """Each arc's price. A path's is the sum along it, and a flow's marginal utility is weight × (rate / `unit`)^-α.

    Feasible rates are optimal exactly when only full arcs have a price, and each flow's marginal utility equals its
    price, or is more and it has its demand, or is less and it has its minimum. With `any_path`, a flow must also use
    only its cheapest paths.
    """

    prices: Floats
    unit: float
    alpha: float
    any_path: bool
    tolerance: float
    method: Method
    steps: int
    converged: bool

    def binding_arcs(self, allocation: Allocation) -> Ints | None:
        return np.flatnonzero(self.prices) if self.converged else None

    def details(self, allocation: Allocation) -> dict[str, Any]:
        arc_name = allocation.problem.network.arc_name
        unit, factor = self._display_unit()
        priced = np.flatnonzero(self.prices).tolist()
        return {
            "alpha": self.alpha,
            "paths": "any" if self.any_path else "fixed",
            "method": self.method,
            "converged": self.converged,
            "steps": self.steps,
            "tolerance": self.tolerance,
            "unit_mbps": unit,
            "prices": {arc_name(arc): self.prices.item(arc) * factor for arc in priced},
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem = allocation.problem
        network = problem.network
        rate = allocation.rates[flow]
        paths = allocation.routing.paths_of(flow)
        amount = f"{rate:g} Mbit/s"
        if len(paths) > 1:
            amount += f" over {len(paths)} paths"
        if rate >= problem.demands[flow] * (1 - self.tolerance):
            return f"It gets its whole demand, {amount}."
        if not self.converged:
            return f"It gets {amount} so far: after {self.steps} steps the prices have not settled."

        fractions = allocation.routing.parts_of(paths[0])
        costs = {arc: self.prices[arc] * fraction for arc, fraction in fractions.items()}
        price = sum(costs.values())
        links = " and ".join(network.arc_name(arc) for arc, cost in costs.items() if cost > _MIN_NAMED_PRICE * price)
        if rate <= problem.minimums[flow] * (1 + self.tolerance):
            if not links:
                fullest = max(fractions, key=lambda arc: allocation.loads[arc] / network.capacities[arc])
                links = network.arc_name(fullest)
            amount = f"its minimum, {rate:g} Mbit/s" if rate else "nothing"
            return f"It gets {amount}: {links} can carry no more, and other flows have the stronger claim there."

        path = "its cheapest path" if self.any_path and problem.flows[flow].path is None else "its path"
        _, factor = self._display_unit()
        return (
            f"It gets {amount}: at that rate one more Mbit/s is worth {price * factor:.4g} to it, "
            f"which is the price of {path}, set by {links}."
        )

    def check(self, allocation: Allocation) -> list[str]:
        certificate = Certificate(
            prices=self.prices.tolist(),
            unit=self.unit,
            alpha=self.alpha,
            any_path=self.any_path,
            tolerance=self.tolerance,
        )
        return find_faults(allocation, certificate)

    def _display_unit(self) -> tuple[float, float]:
        """Return the unit of rate to show prices in, 1 Mbit/s where floats allow, and the factor that converts them."""
        shift = -self.alpha * math.log10(self.unit)
        exponents = np.log10(self.prices[self.prices > 0]) + shift
        if np.abs(exponents).max(initial=abs(shift)) < _MAX_EXPONENT:
            return 1.0, 10**shift
        return self.unit, 1.0
