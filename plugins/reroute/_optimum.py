"""Link costs for a sharp lower bound, from a small linear program. Like every bound, it only judges the agents."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats
from fairmeter.plugins._highs import TOLERANCE, failure, simplex
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._bound import lower_bound
from fairmeter.plugins.reroute._splits import Splits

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
