"""The `alpha-fair` policy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Allocator, Evidence, Floats, InputError, Problem, Routing, offsets_of
from fairmeter.plugins._interior_point import Market
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins.alpha_fair._check import blind_spot, faults
from fairmeter.plugins.alpha_fair._solver import solve

_WORTH_NAMING = 1e-3  # of a path's price
_MOST_ORDERS = 250  # of ten; a price beyond may not fit a float


@dataclass(frozen=True, eq=False)
class Prices(Evidence):
    """Each arc's price. A path's is the sum along it, and a Mbit/s is worth weight × (rate / `unit`)^-α to a flow.

    Feasible rates are optimal exactly when only full arcs have a price, and each flow's worth equals its price, or is
    more and it has its demand, or is less and it has its minimum. With `any_path`, it must use only its cheapest paths.
    """

    prices: Floats
    unit: float
    alpha: float
    any_path: bool
    tolerance: float
    steps: int
    converged: bool

    def _shown(self) -> tuple[float, float]:
        """The unit of rate at which prices are shown, 1 Mbit/s where floats allow, and the factor that this takes."""
        orders = -self.alpha * math.log10(self.unit)
        extremes = np.log10(self.prices[self.prices > 0]) + orders
        return (1.0, 10**orders) if np.abs(extremes).max(initial=abs(orders)) < _MOST_ORDERS else (self.unit, 1.0)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        name, (unit, factor) = allocation.problem.network.arc_name, self._shown()
        return {
            "alpha": self.alpha,
            "paths": "any" if self.any_path else "fixed",
            "converged": self.converged,
            "steps": self.steps,
            "tolerance": self.tolerance,
            "unit_mbps": unit,
            "prices": {name(arc): self.prices.item(arc) * factor for arc in np.flatnonzero(self.prices).tolist()},
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate, paths = allocation.problem, allocation.rates[flow], allocation.routing.paths_of(flow)
        over = f" over {len(paths)} paths" if len(paths) > 1 else ""
        if rate >= problem.demands[flow] * (1 - self.tolerance):
            return f"It gets its whole demand, {rate:g} Mbit/s{over}."
        if not self.converged:
            return f"It gets {rate:g} Mbit/s{over} so far: after {self.steps} steps the prices have not settled."
        parts, capacities = allocation.routing.parts_of(paths[0]), problem.network.capacities
        costs = {arc: self.prices[arc] * part for arc, part in parts.items()}
        price, name = sum(costs.values()), problem.network.arc_name
        full = " and ".join(name(arc) for arc, cost in costs.items() if cost > _WORTH_NAMING * price)
        gets = f"It gets {rate:g} Mbit/s{over}" if rate else "It gets nothing"
        if rate <= problem.minimums[flow] * (1 + self.tolerance):
            gets = f"It gets its minimum, {rate:g} Mbit/s" if rate else gets
            fullest = max(parts, key=lambda arc: allocation.loads[arc] / capacities[arc])
            return f"{gets}: {full or name(fullest)} can carry no more, and other flows have the stronger claim there."
        path = "its cheapest path" if self.any_path and problem.flows[flow].path is None else "its path"
        return (
            f"{gets}: at that rate one more Mbit/s is worth {price * self._shown()[1]:.4g} to it, "
            f"which is the price of {path}, set by {full}."
        )

    def check(self, allocation: Allocation) -> list[str]:
        return faults(allocation, self.prices.tolist(), self.unit, self.alpha, self.any_path, self.tolerance)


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
        description="By what part a rate or a price may miss the conditions of optimality.",
    )

    def chooses_paths(self) -> bool:
        return self.paths == "any"

    def allocate(self, problem: Problem) -> Allocation:
        if self.chooses_paths() and "minimum" in problem.uses:
            raise InputError("policy alpha-fair cannot honour `minimum` with paths: any")
        market = Market(problem.routing, every_link=self.chooses_paths())
        rates, prices = market.uncontested, np.zeros(len(problem.network.capacities))
        unit, steps, converged = 1.0, 0, True
        if len(market.paths):
            answer, steps, converged = solve(market, self.alpha, self.tolerance / 2)
            market, unit = answer.market, answer.unit
            rates, prices[market.arcs] = market.uncontested, answer.prices
            rates[market.paths] = market.per_path(market.floors) + answer.rates
        routing, blind = market.routing, None
        warnings: list[str] = []
        if self.chooses_paths():
            routing, rates = _in_use(routing, rates)
            warnings += pin_warnings(Allocation(routing, rates), 1.0)
            blind = blind_spot(Allocation(routing, rates), prices.tolist())
        if blind or not converged:
            cause = "its prices lie too far apart for floats" if blind else f"it gave up after {steps} steps"
            limit = "maxmin-multipath" if self.chooses_paths() else "maxmin"
            warnings.append(
                f"alpha-fair did not converge: {cause}. The rates are feasible, but may be far from optimal; "
                f"bring alpha nearer to 1, or use its limit, {limit}"
            )
        evidence = Prices(
            prices, unit, self.alpha, self.chooses_paths(), self.tolerance, steps, converged and not blind
        )
        return Allocation(routing, rates, evidence, tuple(warnings))


def _in_use(routing: Routing, rates: Floats) -> tuple[Routing, Floats]:
    """The paths that have a rate. A flow with none keeps its default path."""
    is_first = np.diff(routing.owners, prepend=-1) > 0
    kept = (rates > 0) | (is_first & (np.bincount(routing.owners, rates)[routing.owners] == 0))
    lengths = np.diff(routing.offsets)
    arcs = routing.arcs[kept.repeat(lengths)]
    return Routing(routing.problem, routing.owners[kept], offsets_of(lengths[kept]), arcs), rates[kept]
