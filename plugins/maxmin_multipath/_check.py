"""Verifies bottlenecks (the paper's Theorems 1 and 2) by shortest paths, with no code of the solver."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Allocation, Floats, Ints, Problem, Routing
from fairmeter.plugins._fill_times import fill_times

TOLERANCE = 1e-6  # relative to the flow or link in question
_ROUNDING = 1e-11  # of an inequality's bound; a narrow link in a wide cut cannot be filled more exactly

Confined = Mapping[int, Sequence[tuple[int, ...]]]  # by flow number, the arcs of the only paths that it may take


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """The inequality `coefficients` · rates ≤ `prices` · capacities, which stops `flows` at `level` times their weight.

    It is the paper's βθ ≤ wu (Theorem 1), and the arcs that have a price are its separating edge set (equation 8).
    """

    level: float
    flows: Ints
    coefficients: Floats
    prices: Floats


def faults(allocation: Allocation, bottlenecks: Sequence[Bottleneck], confined: Confined) -> Iterator[str]:
    """Yield everything that keeps the bottlenecks from proving the allocation max-min fair."""
    problem, rates = allocation.problem, allocation.rates
    network = problem.network
    if not _is_finite_and_not_negative(allocation.path_rates):
        yield "rates must be finite and not negative"
        return
    for arc in np.flatnonzero(allocation.loads > network.capacities * (1 + TOLERANCE)).tolist():
        yield f"{network.arc_name(arc)} is overloaded"
    for (name, group), total in zip(problem.used_groups.items(), problem.group_totals(rates), strict=True):
        if group.limit is not None and total > group.limit * (1 + TOLERANCE):
            yield f"group {name} has more than its limit"

    order = _FillOrder(allocation)
    shortest_paths = _ShortestPaths(problem, confined)
    unexplained = order.below_demand & ~order.stopped_by_group_limit()
    for bottleneck in bottlenecks:
        unexplained[bottleneck.flows] = False
        for fault in _bottleneck_faults(allocation, bottleneck, order, shortest_paths):
            yield f"the bottleneck of flow {problem.flows[bottleneck.flows[0]].name}: {fault}"
    offenders = {
        "has more than its demand": rates > problem.demands * (1 + TOLERANCE),
        "has less than its minimum": order.routed & (rates < problem.minimums * (1 - TOLERANCE)),
        "has neither its demand nor a bottleneck": unexplained,
    }
    for fault, mask in offenders.items():
        for flow in np.flatnonzero(mask):
            yield f"flow {problem.flows[flow].name} {fault}"


def _is_finite_and_not_negative(values: Floats) -> bool:
    return bool(np.all(np.isfinite(values) & (values >= 0)))


def _bottleneck_faults(
    allocation: Allocation, bottleneck: Bottleneck, order: _FillOrder, shortest_paths: _ShortestPaths
) -> Iterator[str]:
    """Yield the faults of one bottleneck: its inequality must hold, be tight, and cut off no flow that rose later."""
    problem, stopped = allocation.problem, bottleneck.flows
    prices, coefficients = bottleneck.prices, bottleneck.coefficients
    if not (_is_finite_and_not_negative(prices) and _is_finite_and_not_negative(coefficients)):
        yield "its prices and coefficients must be finite and not negative"
        return
    lengths = shortest_paths.lengths(prices)
    is_cut_off = (lengths > 0) & np.isfinite(lengths) & (problem.demands > 0)
    rose_later = is_cut_off & order.rising_after(stopped)
    is_outranked = problem.priorities < problem.priorities[stopped].max()
    offenders = {
        "has a path that costs less than its coefficient": coefficients > lengths * (1 + TOLERANCE),
        "has more for its weight, yet is cut off": rose_later & ~is_outranked,
        "has a lower priority, yet takes from it": rose_later & is_outranked,
    }
    if not problem.uses:  # Theorem 1 asks for this too, though fairness does not rest on it
        is_lower = order.times < order.times[stopped].min() * (1 - TOLERANCE)
        offenders["has less for its weight, yet is left out"] = order.below_demand & (coefficients == 0) & is_lower
    for fault, mask in offenders.items():
        if mask.any():
            yield f"flow {problem.flows[int(mask.argmax())].name} {fault}"
    if not np.all(coefficients[stopped] > 0):
        yield "it leaves out a flow that it is said to stop"
    yield from _tightness_faults(allocation, bottleneck, is_cut_off)


def _tightness_faults(allocation: Allocation, bottleneck: Bottleneck, is_cut_off: NDArray[np.bool_]) -> Iterator[str]:
    network = allocation.problem.network
    edges = np.flatnonzero(bottleneck.prices)
    prices = bottleneck.prices[edges]
    edge_values = prices * network.capacities[edges]
    bound = edge_values.sum()
    terms = bottleneck.coefficients * allocation.rates

    # The slack must be of no use to any one flow that it stops, however small beside the others.
    # Minimums and priorities can leave a flow nothing, and then only rounding may be left.
    slack = math.fsum([*edge_values.tolist(), *(-terms).tolist()])
    rounding = 2 * _ROUNDING * bound if allocation.problem.uses else 0.0
    if not slack <= TOLERANCE * np.min(terms[bottleneck.flows]) + rounding:
        yield "its inequality is not tight"

    loads = (allocation.path_rates * is_cut_off[allocation.routing.owners]) @ allocation.routing.incidence
    unfilled = edge_values - prices * loads[edges]
    for arc in edges[unfilled > TOLERANCE * edge_values + _ROUNDING * bound].tolist():
        yield f"{network.arc_name(arc)} is not filled by the flows that are cut off"


class _FillOrder:
    """The order in which flows reached their rates: by priority, and then by their fill `times`.

    Only a flow that is above its minimum has taken anything from the others.
    """

    def __init__(self, allocation: Allocation) -> None:
        problem, rates = allocation.problem, allocation.rates
        self._problem = problem
        self._rates = rates
        self._above_minimum = rates > problem.minimums * (1 + TOLERANCE)
        self.routed = np.zeros(len(rates), dtype=bool)
        self.routed[problem.routing.owners] = True
        self.below_demand = self.routed & (rates < problem.demands * (1 - TOLERANCE))
        self.times = np.array(fill_times(allocation))

    def rising_after(self, flows: Ints) -> NDArray[np.bool_]:
        """Return which flows were still rising after the first of these had stopped."""
        priorities = self._problem.priorities
        priority = priorities[flows].max()
        time = self.times[flows[priorities[flows] == priority]].min()
        is_later = (priorities < priority) | ((priorities == priority) & (self.times > time * (1 + TOLERANCE)))
        return np.asarray(self._above_minimum & is_later)

    def stopped_by_group_limit(self) -> NDArray[np.bool_]:
        """Return which flows are in a group that has reached its limit, and in which none rose after them."""
        problem = self._problem
        levels = self._rates / problem.weights
        totals = problem.group_totals(self._rates)
        by_group = np.argsort(problem.memberships, kind="stable")
        offsets = np.searchsorted(problem.memberships[by_group], np.arange(len(totals) + 1))
        is_stopped = np.zeros(len(self._rates), dtype=bool)
        for number, group in enumerate(problem.used_groups.values()):
            if group.limit is None or totals[number] < group.limit * (1 - TOLERANCE):
                continue
            members = by_group[offsets[number] : offsets[number + 1]]
            priorities = problem.priorities[members]
            above_minimum = self._above_minimum[members]
            last_priority = priorities[above_minimum].min(initial=priorities.max())
            last_level = levels[members[above_minimum & (priorities == last_priority)]].max(initial=0)
            is_last = (priorities == last_priority) & (levels[members] >= last_level * (1 - TOLERANCE))
            is_stopped[members] = (priorities < last_priority) | is_last
        return is_stopped


class _ShortestPaths:
    """Prices each flow's cheapest path, among those that its pin, its confinement or `ksp` leaves it."""

    def __init__(self, problem: Problem, confined: Confined) -> None:
        self._problem = problem
        network, fixed = problem.network, problem.routing
        size = len(network.switches)
        self._arcs = np.flatnonzero(network.capacities[: network.switch_arcs])
        keys = network.tails[self._arcs] * size + network.heads[self._arcs]
        pairs, self._pair_of = np.unique(keys, return_inverse=True)
        offsets = np.searchsorted(pairs, np.arange(size + 1) * size).astype(np.int32)
        self._graph = csr_array((np.ones(len(pairs)), (pairs % size).astype(np.int32), offsets), shape=(size, size))
        self._sources, self._source_of = np.unique(problem.terminals[0], return_inverse=True)

        restricted: dict[int, Sequence[tuple[int, ...]]] = {}
        if problem.allowed_paths is not None:
            restricted.update(enumerate(problem.allowed_paths.arcs_by_flow()))
        restricted.update(confined)
        for number, flow in enumerate(problem.flows):
            if flow.path is not None:
                restricted[number] = [fixed.arcs_of(path) for path in fixed.paths_of(number)]
        self._restricted_flows = list(restricted)
        if restricted:
            by_flow = (restricted.get(number, ()) for number in range(len(problem.flows)))
            self._restricted_paths = Routing.from_paths(problem, by_flow)

    def lengths(self, prices: Floats) -> Floats:
        """Return each flow's least sum of prices along a path, access links included; infinite if it has no path."""
        problem = self._problem
        self._graph.data[:] = np.inf
        np.minimum.at(self._graph.data, self._pair_of, prices[self._arcs])
        lengths = dijkstra(self._graph, indices=self._sources)[self._source_of, problem.terminals[1]]
        lengths += np.where(problem.access_arcs >= 0, prices[problem.access_arcs], 0).sum(axis=0)
        if self._restricted_flows:
            lengths[self._restricted_flows] = np.inf
            np.minimum.at(lengths, self._restricted_paths.owners, self._restricted_paths.incidence @ prices)
        return np.asarray(lengths)
