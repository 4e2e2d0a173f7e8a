"""Lower bounds on the congestion. They judge the agents' work and play no part in it.

By linear programming duality any link costs give a bound: the least that the traffic can cost, over what all capacity
costs. The functions here look for costs that give a high one. Each try takes one search for each destination.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats
from fairmeter.plugins._highs import TOLERANCE, run_solver, simplex_solver
from fairmeter.plugins._paths import sum_by_index
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.reroute._agents import Agents, Splits

_CUT_LEVELS = 0.5, 0.1, 0.01  # of the largest capacity × cost; the arcs above each are tried as a cut
_FLOOR_BUDGET = 0.002  # how much of the bound may be given up to put a cost on idle, narrow arcs
_MAX_SHORTCUT_STEPS = 12

_MAX_PROGRAM_STEPS = 12  # in one call
_PROGRAM_TOLERANCE = 1e-4  # relative; a bound this close to the least congestion is good enough
_PRICE_SMOOTHING = 0.5  # the weight of the best costs so far in the next try, since a program's prices swing widely
_PRIMAL_SIMPLEX = 4  # HiGHS's `simplex_strategy`; it suits a program to which only columns are added


class Bound(NamedTuple):
    """A congestion that no routing beats, and the arc costs that prove it."""

    value: float
    costs: Floats


def lower_bound(agents: Agents, costs: Floats, background: Floats) -> Bound:
    """Compute the bound that these costs prove, with `background` Mbit/s on each arc."""
    capacity_cost = agents.capacity_cost(costs)
    if not capacity_cost:
        return Bound(0.0, costs)
    path_costs, _ = agents.cheapest_costs(costs, np.arange(len(agents)))
    traffic_cost = agents.demands @ path_costs + (agents.access_loads + background) @ costs
    return Bound(float(traffic_cost / capacity_cost), costs)


def best_bound(agents: Agents, candidates: Iterable[Floats], background: Floats) -> Bound:
    """Return the highest bound that any of the candidate costs proves."""
    bounds = (lower_bound(agents, costs, background) for costs in candidates)
    return max(bounds, key=lambda bound: bound.value)


def cut_candidates(agents: Agents, costs: Floats) -> Iterator[Floats]:
    """Yield the costs, then equal costs on the arcs that matter most: exact if those are the tightest cut."""
    arcs = agents.limited_arcs
    capacities = agents.capacities[arcs]
    weights = costs[arcs] * capacities
    cuts = [np.where(weights > level * weights.max(initial=0.0), 1.0, 0.0) for level in _CUT_LEVELS]
    for base in (costs[arcs], *cuts):
        # An idle, narrow arc would be a free shortcut, though a cost on it adds next to nothing to that of capacity.
        budget_per_arc = _FLOOR_BUDGET * (base @ capacities) / max(len(arcs), 1)
        floors = np.minimum(budget_per_arc / capacities, base.sum())
        candidate = np.zeros(len(costs))
        candidate[arcs] = np.maximum(base, floors)
        yield candidate


def shortcut_candidates(agents: Agents, splits: Splits, costs: Floats, congestion: float) -> Iterator[Floats]:
    """Yield ever higher costs on shortcuts that are too narrow for the agents whose cheapest paths they are.

    Each rises by what its agents would save over the paths that they use.
    """
    if not congestion:
        return
    current_costs = sum_by_index(splits.owners, splits.shares * splits.paths.sums(costs), len(agents))
    for _ in range(_MAX_SHORTCUT_STEPS):
        paths = agents.cheapest_paths(costs)
        capacities = agents.capacities[paths.arcs]
        bottlenecks = paths.least(capacities)
        savings = current_costs - paths.sums(costs)
        is_shortcut = (bottlenecks < agents.demands / (2 * congestion)) & (savings > 0)
        if not is_shortcut.any():
            return
        hops = np.flatnonzero(is_shortcut[paths.numbers] & (capacities == bottlenecks[paths.numbers]))
        _, first_of_path = np.unique(paths.numbers[hops], return_index=True)
        rises = np.zeros(len(costs))
        np.maximum.at(rises, paths.arcs[hops[first_of_path]], savings[is_shortcut])
        costs = costs + rises
        yield costs


class MasterProgram:
    """The least congestion over mixtures of known routings, a mixture for each destination (Dantzig and Wolfe).

    The program's prices call for new routings, and in the end they are the costs of the highest bound. It has a row
    for each arc and each destination. Utilizations are in multiples of `congestion`, so that they are near 1.
    """

    def __init__(self, agents: Agents, congestion: float, progress: ProgressLogger) -> None:
        self._agents = agents
        self._unit = congestion
        self._progress = progress
        self._arcs = agents.limited_arcs[agents.limited_arcs < agents.problem.network.switch_arcs]
        self._capacities = agents.capacities[self._arcs]
        self._sink_count = int(agents.sink_numbers.max()) + 1

        arc_count = len(self._arcs)
        lower = np.append(np.full(arc_count, -np.inf), np.ones(self._sink_count))
        upper = np.append(np.zeros(arc_count), np.ones(self._sink_count))
        no_indices = np.zeros(0, dtype=np.int32)
        self._solver = simplex_solver()
        self._solver.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._solver.addRows(len(lower), lower, upper, 0, no_indices, no_indices, np.zeros(0))
        # The first column is the congestion, which is the objective.
        self._solver.addCol(1.0, 0.0, np.inf, arc_count, np.arange(arc_count, dtype=np.int32), -np.ones(arc_count))

    def improve(self, bound: Bound, splits: Splits, goal: float) -> Bound:
        """Return a bound that is at least as high. Give up early on finding that none can reach `goal`."""
        agents = self._agents
        no_background = np.zeros(len(bound.costs))
        self._add_routing(splits)
        for _ in range(_MAX_PROGRAM_STEPS):
            if run_solver(self._solver, self._progress):
                break
            achievable = self._solver.getObjectiveValue() * self._unit
            if achievable < goal or bound.value >= achievable * (1 - _PROGRAM_TOLERANCE):
                break
            prices = self._prices()
            smoothed = (1 - _PRICE_SMOOTHING) * prices
            if capacity_cost := agents.capacity_cost(bound.costs):
                smoothed += _PRICE_SMOOTHING * bound.costs / capacity_cost
            candidate = best_bound(agents, (prices, smoothed), no_background)
            if candidate.value > bound.value:
                bound = candidate
            self._add_routing(Splits(np.arange(len(agents)), agents.cheapest_paths(smoothed), np.ones(len(agents))))
        return bound

    def _prices(self) -> Floats:
        duals = -np.array(self._solver.getSolution().row_dual[: len(self._arcs)])
        prices = np.zeros(len(self._agents.capacities))
        prices[self._arcs] = np.where(duals > TOLERANCE, duals, 0.0) / self._capacities
        return prices

    def _add_routing(self, splits: Splits) -> None:
        """Add a column for each destination: the utilization that its agents put on each arc."""
        agents = self._agents
        count = self._sink_count
        rates = splits.shares * agents.demands[splits.owners]
        rates_by_sink = csr_array((rates, (agents.sink_numbers[splits.owners], np.arange(len(rates)))))
        loads = (rates_by_sink @ splits.paths.matrix).toarray()[:, self._arcs]
        columns = csr_array(np.hstack([loads / (self._capacities * self._unit), np.eye(count)]))
        starts = columns.indptr[:-1].astype(np.int32)
        rows = columns.indices.astype(np.int32)
        zeros = np.zeros(count)
        self._solver.addCols(count, zeros, zeros, np.full(count, np.inf), columns.nnz, starts, rows, columns.data)
