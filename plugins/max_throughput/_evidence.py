"""The certificate that no larger total exists, and its checker, which uses no code of the solver."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Ints

_TOLERANCE = 1e-8  # for prices absolute; for rates, relative to the link or flow in question


@dataclass(frozen=True, eq=False)
class DualPrices(Evidence):
    """Each arc's dual price. A path's price is the sum along it: what a Mbit/s there costs the other flows.

    Feasible rates have the largest total exactly when there are prices such that only full arcs have one,
    a flow whose path costs less than 1 has its demand, and a flow whose path costs more has only its minimum.
    """

    prices: Floats

    def binding_arcs(self, allocation: Allocation) -> Ints:
        return np.flatnonzero(self.prices)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem, routing = allocation.problem, allocation.routing
        priced = np.flatnonzero(self.prices)
        gains = 1 - routing.incidence @ self.prices
        cheap = gains > _TOLERANCE
        bound = self.prices[priced] @ problem.network.capacities[priced]
        bound += gains[cheap] @ problem.demands[routing.owners[cheap]]
        bound += gains[~cheap] @ problem.minimums[routing.owners[~cheap]]
        return {
            "total_mbps": float(allocation.rates.sum()),
            "upper_bound_mbps": float(bound),
            "link_prices": {problem.network.arc_name(arc): float(self.prices[arc]) for arc in priced.tolist()},
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate = allocation.problem, allocation.rates[flow]
        if rate >= problem.demands[flow] * (1 - _TOLERANCE):
            return f"It gets its whole demand, {rate:g} Mbit/s."
        if not rate:
            gets = "It gets nothing"
        elif 0 < rate <= problem.minimums[flow] * (1 + _TOLERANCE):
            gets = f"It gets its minimum, {rate:g} Mbit/s"
        else:
            gets = f"It gets {rate:g} Mbit/s"
        fractions = allocation.routing.parts_of(allocation.routing.paths_of(flow)[0])
        priced = [arc for arc in fractions if self.prices[arc] > 0]
        links = " and ".join(map(problem.network.arc_name, priced))
        full = f"{links} is full" if len(priced) == 1 else f"{links} are full"
        price = sum(self.prices[arc] * fractions[arc] for arc in priced)
        if price > 1 + _TOLERANCE:
            return f"{gets}: {full}, and each Mbit/s for it would cost other flows at least {price:g} Mbit/s."
        return f"{gets}: {full}, so more for it would not raise the total."

    def check(self, allocation: Allocation) -> list[str]:
        """Judge each link and flow on its own scale: comparing totals would hide the small ones."""
        routing, fixed = allocation.routing, allocation.problem.routing
        if not (np.array_equal(routing.owners, fixed.owners) and np.array_equal(routing.arcs, fixed.arcs)):
            return ["every flow that has a route must take its fixed path"]
        prices = self.prices.tolist()
        is_complete = len(prices) == len(allocation.problem.network.capacities)
        if not is_complete or not all(0 <= price < math.inf for price in prices):
            return ["every link must have a price that is finite and not negative"]
        return _flow_faults(allocation, prices) + _link_faults(allocation, prices)


def _flow_faults(allocation: Allocation, prices: list[float]) -> list[str]:
    problem, routing = allocation.problem, allocation.routing
    capacities = problem.network.capacities.tolist()
    faults = []
    for path, (number, rate) in enumerate(zip(routing.owners, allocation.path_rates.tolist(), strict=True)):
        flow = problem.flows[number]
        fractions = routing.parts_of(path)
        demand = math.inf if flow.demand is None else flow.demand
        above_minimum = rate - problem.minimums[number]
        max_rate = min([demand, *(capacities[arc] for arc in fractions)])
        price = math.fsum(prices[arc] * fraction for arc, fraction in fractions.items())
        if not 0 <= rate <= demand * (1 + _TOLERANCE):
            faults.append(f"flow {flow.name}: its rate is not between zero and its demand")
        elif above_minimum < -_TOLERANCE * rate:
            faults.append(f"flow {flow.name}: it has less than its minimum")
        elif price < 1 - _TOLERANCE and rate < demand * (1 - _TOLERANCE):
            faults.append(f"flow {flow.name}: its path costs only {price:g}, yet it has less than its demand")
        elif price > 1 + _TOLERANCE and above_minimum > _TOLERANCE * max_rate:
            faults.append(f"flow {flow.name}: its path costs {price:g}, yet it has a rate")
    return faults


def _link_faults(allocation: Allocation, prices: list[float]) -> list[str]:
    network = allocation.problem.network
    carried: defaultdict[int, list[float]] = defaultdict(list)
    for path, rate in enumerate(allocation.path_rates.tolist()):
        for arc, fraction in allocation.routing.parts_of(path).items():
            carried[arc].append(rate * fraction)
    faults = []
    for arc, (capacity, price) in enumerate(zip(network.capacities.tolist(), prices, strict=True)):
        load = math.fsum(carried[arc])
        if load > capacity * (1 + _TOLERANCE):
            faults.append(f"{network.arc_name(arc)} is overloaded")
        elif price > 0 and load < capacity * (1 - _TOLERANCE):
            faults.append(f"{network.arc_name(arc)} has a price but is not full")
    return faults
