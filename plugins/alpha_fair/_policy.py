"""The `alpha-fair` policy."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Allocator, Floats, InputError, Problem, Routing, offsets_of
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins.alpha_fair._check import blind_spot
from fairmeter.plugins.alpha_fair._evidence import Prices
from fairmeter.plugins.alpha_fair._market import Market
from fairmeter.plugins.alpha_fair._solving import solve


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
