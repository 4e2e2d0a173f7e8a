"""Lower bounds on the congestion."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats
from fairmeter.plugins._highs import TOLERANCE, failure, simplex
from fairmeter.plugins._paths import total
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.reroute._agents import Agents, Splits

_REPAIRS = 12
_LEVELS = 0.5, 0.1, 0.01
_BARRIERS = 0.002  # the most of the bound that is given up to bar narrow arcs


def lower_bound(agents: Agents, costs: Floats, background: Floats) -> float:
    """A congestion that no routing beats: the least that the traffic can cost, over what all capacity costs."""
    least = agents.demands @ agents.offers(costs, np.arange(len(agents)))[0]
    worth = agents.capacities[agents.limited] @ costs[agents.limited]
    return float((least + (agents.access_loads + background) @ costs) / worth) if worth else 0.0


def variants(agents: Agents, costs: Floats) -> Iterator[Floats]:
    """The costs, then one equal cost on the arcs that matter most, which is exact if those are the tightest cut."""
    capacities = agents.capacities[agents.limited]
    worth = costs[agents.limited] * capacities
    cuts = (np.where(worth > level * worth.max(initial=0.0), 1.0, 0.0) for level in _LEVELS)
    for chosen in (costs[agents.limited], *cuts):
        # An idle, narrow arc would be a free short cut, though barring it adds next to nothing to the worth.
        barrier = np.minimum(_BARRIERS * (chosen @ capacities) / max(len(capacities), 1) / capacities, chosen.sum())
        variant = np.zeros(len(costs))
        variant[agents.limited] = np.maximum(chosen, barrier)
        yield variant


def repairs(agents: Agents, splits: Splits, costs: Floats, congestion: float) -> Iterator[Floats]:
    """Ever dearer costs on short cuts too narrow for the agents that they tempt, up to what those agents pay."""
    paid = total(splits.owners, splits.shares * splits.paths.sums(costs), len(agents))
    for _ in range(_REPAIRS):
        paths = agents.cheapest(costs)
        widths = agents.capacities[paths.arcs]
        narrowest, savings = paths.least(widths), paid - paths.sums(costs)
        tempted = (narrowest < agents.demands / (2 * congestion or 1.0)) & (savings > 0)
        if not tempted.any():
            return
        places = np.flatnonzero(tempted[paths.numbers] & (widths == narrowest[paths.numbers]))
        firsts = places[np.unique(paths.numbers[places], return_index=True)[1]]
        rises = np.zeros(len(costs))
        np.maximum.at(rises, paths.arcs[firsts], savings[tempted])
        yield (costs := costs + rises)


def best_bound(agents: Agents, candidates: Iterable[Floats], background: Floats) -> tuple[float, Floats]:
    """The highest of several costs' bounds, and those costs."""
    return max(((lower_bound(agents, costs, background), costs) for costs in candidates), key=lambda each: each[0])


_STEPS = 12  # of one call
_SHARP = 1e-4  # relative; a bound this close to the least congestion is good enough
_STEADY = 0.5  # the weight of the best costs so far in the next try, since a program's prices swing widely


class Mixtures:
    """The least congestion over mixtures of known routings, a mixture for each sink (Dantzig and Wolfe).

    The program's prices call for new routings, and in the end they are the costs of the highest bound.
    """

    def __init__(self, agents: Agents, congestion: float, pulse: Pulse) -> None:
        self._agents, self._unit, self._pulse = agents, congestion, pulse
        self._arcs = agents.limited[agents.limited < agents.problem.network.switch_arcs]
        self._widths = agents.capacities[self._arcs]
        self._sinks, arcs = int(agents.sink_of.max()) + 1, len(self._arcs)
        self._solver = simplex()
        self._solver.setOptionValue("simplex_strategy", 4)  # primal, since only columns are added
        lower = np.append(np.full(arcs, -np.inf), np.ones(self._sinks))
        upper, nothing = np.append(np.zeros(arcs), np.ones(self._sinks)), np.zeros(0, dtype=np.int32)
        self._solver.addRows(len(lower), lower, upper, 0, nothing, nothing, np.zeros(0))
        self._solver.addCol(1.0, 0.0, np.inf, arcs, np.arange(arcs, dtype=np.int32), -np.ones(arcs))

    def sharpened(self, splits: Splits, bound: float, costs: Floats, goal: float) -> tuple[float, Floats]:
        """A bound at least as high, and its costs. It gives up early on finding that no bound can reach `goal`."""
        agents, solver = self._agents, self._solver
        background = np.zeros(len(costs))
        self._add(splits)
        for _ in range(_STEPS):
            if failure(solver, self._pulse):
                break
            highest = solver.getObjectiveValue() * self._unit
            if highest < goal or bound >= highest * (1 - _SHARP):
                break
            prices, duals = np.zeros(len(costs)), -np.array(solver.getSolution().row_dual[: len(self._arcs)])
            prices[self._arcs] = np.where(duals > TOLERANCE, duals, 0.0) / self._widths
            worth = costs[agents.limited] @ agents.capacities[agents.limited]
            steadied = _STEADY * costs / (worth or 1.0) + (1 - _STEADY) * prices
            for tried in (prices, steadied):
                if (found := lower_bound(agents, tried, background)) > bound:
                    bound, costs = found, tried
            self._add(Splits(np.arange(len(agents)), agents.cheapest(steadied), np.ones(len(agents))))
        return bound, costs

    def _add(self, splits: Splits) -> None:
        """A column for each sink: what its agents load each arc with, as a share of the first congestion."""
        agents, places = self._agents, (self._agents.sink_of[splits.owners], np.arange(len(splits.owners)))
        rates = csr_array((splits.shares * agents.demands[splits.owners], places))
        loads = (rates @ splits.paths.matrix).toarray()[:, self._arcs] / (self._widths * self._unit)
        columns = csr_array(np.hstack([loads, np.eye(self._sinks)]))
        zeros, unbounded = np.zeros(self._sinks), np.full(self._sinks, np.inf)
        starts, rows = columns.indptr[:-1].astype(np.int32), columns.indices.astype(np.int32)
        self._solver.addCols(self._sinks, zeros, zeros, unbounded, columns.nnz, starts, rows, columns.data)
