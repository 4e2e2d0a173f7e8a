"""Verifies bottlenecks (Theorems 1 and 2), with no code of the algorithm that found them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Allocation, Floats, Ints, Problem, Routing
from fairmeter.plugins._fill_times import fill_times

if TYPE_CHECKING:
    from fairmeter.plugins.maxmin_multipath._allowed_paths import Confined
    from fairmeter.plugins.maxmin_multipath._filling import Bottleneck

TOLERANCE = 1e-6  # relative to the flow or link in question
_ROUNDING = 1e-11  # of an inequality's bound; a narrow link in a wide cut cannot be filled more exactly


def faults(allocation: Allocation, bottlenecks: Sequence[Bottleneck], confined: Confined) -> Iterator[str]:
    """Everything that keeps the bottlenecks from proving the allocation max-min fair."""
    problem, rates = allocation.problem, allocation.rates
    network = problem.network
    if not np.all(np.isfinite(allocation.path_rates) & (allocation.path_rates >= 0)):
        yield "rates must be finite and not negative"
        return
    for arc in np.flatnonzero(allocation.loads > network.capacities * (1 + TOLERANCE)).tolist():
        yield f"{network.arc_name(arc)} is overloaded"
    for (name, group), total in zip(problem.used_groups.items(), problem.group_totals(rates), strict=True):
        if group.limit is not None and total > group.limit * (1 + TOLERANCE):
            yield f"group {name} has more than its limit"
    order, lengths = Order(allocation), _Lengths(problem, confined)
    unexplained = order.wanting & ~order.at_group_limit()
    for bottleneck in bottlenecks:
        unexplained[bottleneck.flows] = False
        for fault in _bottleneck_faults(allocation, bottleneck, order, lengths):
            yield f"the bottleneck of flow {problem.flows[bottleneck.flows[0]].name}: {fault}"
    for complaint, flows in {
        "has more than its demand": rates > problem.demands * (1 + TOLERANCE),
        "has less than its minimum": order.routed & (rates < problem.minimums * (1 - TOLERANCE)),
        "has neither its demand nor a bottleneck": unexplained,
    }.items():
        for flow in np.flatnonzero(flows):
            yield f"flow {problem.flows[flow].name} {complaint}"


class Order:
    """The order in which flows reached their rates: by priority, and then by `turns`, the rate for a weight of 1.

    Only a flow that has `risen` above its minimum has taken anything from the others.
    """

    def __init__(self, allocation: Allocation) -> None:
        self._problem = problem = allocation.problem
        self._rates = rates = allocation.rates
        self.routed = np.zeros(len(rates), dtype=bool)
        self.routed[problem.routing.owners] = True
        self.wanting = self.routed & (rates < problem.demands * (1 - TOLERANCE))
        self.risen = rates > problem.minimums * (1 + TOLERANCE)
        self.turns = np.array(fill_times(allocation)) if problem.used_groups else rates / problem.weights

    def after(self, flows: Ints) -> NDArray[np.bool_]:
        """Which flows were still rising after the first of these had stopped."""
        priorities = self._problem.priorities
        priority = priorities[flows].max()
        turn = self.turns[flows[priorities[flows] == priority]].min()
        later = (priorities < priority) | ((priorities == priority) & (self.turns > turn * (1 + TOLERANCE)))
        return np.asarray(self.risen & later)

    def at_group_limit(self) -> NDArray[np.bool_]:
        """Which flows are in a group that has reached its limit, and in which none rose after them."""
        problem, held = self._problem, np.zeros(len(self._rates), dtype=bool)
        levels, totals = self._rates / problem.weights, problem.group_totals(self._rates)
        order = np.argsort(problem.memberships, kind="stable")
        starts = np.searchsorted(problem.memberships[order], np.arange(len(totals) + 1))
        for number, group in enumerate(problem.used_groups.values()):
            if group.limit is not None and totals[number] >= group.limit * (1 - TOLERANCE):
                members = order[starts[number] : starts[number + 1]]
                priorities, risen = problem.priorities[members], self.risen[members]
                lowest = priorities[risen].min(initial=priorities.max())
                level = levels[members[risen & (priorities == lowest)]].max(initial=0)
                is_last = (priorities == lowest) & (levels[members] >= level * (1 - TOLERANCE))
                held[members] = (priorities < lowest) | is_last
        return held


def _bottleneck_faults(allocation: Allocation, bottleneck: Bottleneck, order: Order, least: _Lengths) -> Iterator[str]:
    problem, rates = allocation.problem, allocation.rates
    network, own = problem.network, bottleneck.flows
    prices, coefficients = bottleneck.prices, bottleneck.coefficients
    if not all(np.all(np.isfinite(each) & (each >= 0)) for each in (prices, coefficients)):
        yield "its prices and coefficients must be finite and not negative"
        return
    edges, lengths = np.flatnonzero(prices), least.at(prices)
    separated = (lengths > 0) & np.isfinite(lengths) & (problem.demands > 0)
    later, outranked = separated & order.after(own), problem.priorities < problem.priorities[own].max()
    complaints = {
        "has a path that costs less than its coefficient": coefficients > lengths * (1 + TOLERANCE),
        "has more for its weight, yet is cut off": later & ~outranked,
        "has a lower priority, yet takes from it": later & outranked,
    }
    if not problem.uses:  # Theorem 1 asks for this too, though fairness does not rest on it
        lower = order.turns < order.turns[own].min() * (1 - TOLERANCE)
        complaints["has less for its weight, yet is left out"] = order.wanting & (coefficients == 0) & lower
    for complaint, flows in complaints.items():
        for flow in np.flatnonzero(flows)[:1]:
            yield f"flow {problem.flows[flow].name} {complaint}"
    if not np.all(coefficients[own] > 0):
        yield "it leaves out a flow that it is said to stop"
    # What is left of the bound must be no use to any one flow that it stops, however small beside the others.
    # Minimums and priorities can leave a flow nothing, and then only rounding may be left.
    worths = prices[edges] * network.capacities[edges]
    spare = math.fsum([*worths.tolist(), *(-coefficients * rates).tolist()])
    rounding = 2 * _ROUNDING * worths.sum() if problem.uses else 0.0
    if not spare <= TOLERANCE * np.min(coefficients[own] * rates[own]) + rounding:
        yield "its inequality is not tight"
    loads = (allocation.path_rates * separated[allocation.routing.owners]) @ allocation.routing.incidence
    unfilled = worths - prices[edges] * loads[edges]
    for arc in edges[unfilled > TOLERANCE * worths + _ROUNDING * worths.sum()].tolist():
        yield f"{network.arc_name(arc)} is not filled by the flows that are cut off"


class _Lengths:
    """For each flow, the least sum of prices over the paths that it may take; infinite if there are none."""

    def __init__(self, problem: Problem, confined: Confined) -> None:
        self._problem = problem
        network, fixed = problem.network, problem.routing
        self._arcs = np.flatnonzero(network.capacities[: network.switch_arcs])
        size = len(network.switches)
        keys = network.tails[self._arcs] * size + network.heads[self._arcs]
        pairs, self._pair_of = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(pairs, np.arange(size + 1) * size).astype(np.int32)
        self._graph = csr_array((np.ones(len(pairs)), (pairs % size).astype(np.int32), starts), shape=(size, size))
        self._sources, self._rows = np.unique(problem.terminals[0], return_inverse=True)
        allowed = dict(confined)
        for number, flow in enumerate(problem.flows):
            if flow.path is not None:
                allowed[number] = [fixed.arcs_of(path) for path in fixed.paths_of(number)]
        self._bound = list(allowed)
        if allowed:
            self._allowed = Routing.from_paths(problem, (allowed.get(n, ()) for n in range(len(problem.flows))))

    def at(self, prices: Floats) -> Floats:
        problem = self._problem
        self._graph.data[:] = np.inf
        np.minimum.at(self._graph.data, self._pair_of, prices[self._arcs])
        lengths = dijkstra(self._graph, indices=self._sources)[self._rows, problem.terminals[1]]
        lengths += np.where(problem.access_arcs >= 0, prices[problem.access_arcs], 0).sum(axis=0)
        if self._bound:
            lengths[self._bound] = np.inf
            np.minimum.at(lengths, self._allowed.owners, self._allowed.incidence @ prices)
        return np.asarray(lengths)
