"""Verifies bottlenecks (Theorems 1 and 2), with no code of the algorithm that found them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fairmeter import Allocation, Floats, Problem

if TYPE_CHECKING:
    from fairmeter.plugins.maxmin_multipath._choices import Confined
    from fairmeter.plugins.maxmin_multipath._levels import Bottleneck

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
    wanting = np.zeros(len(rates), dtype=bool)
    wanting[problem.routing.owners] = True
    wanting &= rates < problem.demands * (1 - TOLERANCE)
    unexplained = wanting.copy()
    for bottleneck in bottlenecks:
        unexplained[bottleneck.flows] = False
        for fault in _bottleneck_faults(allocation, bottleneck, confined, wanting):
            yield f"the bottleneck of flow {problem.flows[bottleneck.flows[0]].name}: {fault}"
    for flow in np.flatnonzero(rates > problem.demands * (1 + TOLERANCE)):
        yield f"flow {problem.flows[flow].name} has more than its demand"
    for flow in np.flatnonzero(unexplained):
        yield f"flow {problem.flows[flow].name} has neither its demand nor a bottleneck"


def _bottleneck_faults(
    allocation: Allocation, bottleneck: Bottleneck, confined: Confined, wanting: np.typing.NDArray[np.bool_]
) -> Iterator[str]:
    problem, rates = allocation.problem, allocation.rates
    network, own = problem.network, bottleneck.flows
    prices, coefficients = bottleneck.prices, bottleneck.coefficients
    if not all(np.all(np.isfinite(each) & (each >= 0)) for each in (prices, coefficients)):
        yield "its prices and coefficients must be finite and not negative"
        return
    edges, levels = np.flatnonzero(prices), rates / problem.weights
    lengths = _lengths(problem, prices, confined)
    separated = (lengths > 0) & np.isfinite(lengths) & (problem.demands > 0)
    for complaint, flows in {
        "has a path that costs less than its coefficient": coefficients > lengths * (1 + TOLERANCE),
        "has more for its weight, yet is cut off": separated & (levels > levels[own].min() * (1 + TOLERANCE)),
        "has less for its weight, yet is left out": wanting
        & (coefficients == 0)
        & (levels < levels[own].min() * (1 - TOLERANCE)),
    }.items():
        for flow in np.flatnonzero(flows)[:1]:
            yield f"flow {problem.flows[flow].name} {complaint}"
    if not np.all(coefficients[own] > 0):
        yield "it leaves out a flow that it is said to stop"
    # What is left of the bound must be no use to any one flow that it stops, however small beside the others.
    worths = prices[edges] * network.capacities[edges]
    spare = math.fsum([*worths, *(-coefficients * rates)])
    if not spare <= TOLERANCE * np.min(coefficients[own] * rates[own]):
        yield "its inequality is not tight"
    loads = allocation.routing.incidence.T @ (allocation.path_rates * separated[allocation.routing.owners])
    unfilled = worths - prices[edges] * loads[edges]
    for arc in edges[unfilled > TOLERANCE * worths + _ROUNDING * worths.sum()].tolist():
        yield f"{network.arc_name(arc)} is not filled by the flows that are cut off"


def _lengths(problem: Problem, prices: Floats, confined: Confined) -> Floats:
    """For each flow, the least sum of prices over the paths that it may take; infinite if there are none."""
    network, fixed = problem.network, problem.routing
    hops: dict[tuple[int, int], float] = {}
    for arc in np.flatnonzero(network.capacities[: network.switch_arcs]).tolist():
        ends = int(network.tails[arc]), int(network.heads[arc])
        hops[ends] = min(hops.get(ends, math.inf), prices[arc])
    tails, heads = np.array(list(hops), dtype=np.int32).reshape(-1, 2).T
    graph = csr_array((np.array(list(hops.values())), (tails, heads)), shape=(len(network.switches),) * 2)
    sources, rows = np.unique(problem.terminals[0], return_inverse=True)
    free = shortest_path(graph, "D", indices=sources)[rows, problem.terminals[1]]
    lengths = np.full(len(problem.flows), np.inf)
    for path, flow in enumerate(fixed.owners.tolist()):
        allowed = [fixed.arcs_of(path)] if problem.flows[flow].path is not None else confined.get(flow)
        lengths[flow] = min(prices[list(arcs)].sum() for arcs in allowed) if allowed else free[flow]
    return np.asarray(lengths + np.where(problem.access_arcs >= 0, prices[problem.access_arcs], 0).sum(axis=0))
