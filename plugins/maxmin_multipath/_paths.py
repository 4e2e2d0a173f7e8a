"""The multicommodity flow program (the paper's equations 1 to 3), with only the paths that turn out to matter."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._highs import TOLERANCE
from fairmeter.plugins.maxmin_multipath._choices import Choices, Path
from fairmeter.plugins.maxmin_multipath._program import NoOptimum, Program

_REFINEMENTS = 20


class PathProgram:
    """A row for each arc, which holds its load to its capacity, and one for each flow, which holds up its rate.

    There is a column for each path found so far, and the caller adds *draws*: columns that ask flows for more.
    `flows` are those that compete: they have a route, want something, and cross a link with a capacity.
    """

    def __init__(self, choices: Choices) -> None:
        problem = choices.problem
        routing, capacities = problem.routing, problem.network.capacities
        limited = routing.owners[np.isfinite(routing.least(capacities))]
        self.choices, self.capacities = choices, capacities
        self.flows: Ints = limited[problem.demands[limited] > 0]
        scale = capacities[np.isfinite(capacities)].max(initial=0) or 1
        self.program = Program(np.append(capacities, np.zeros(len(problem.flows))), scale)
        self.column_of: dict[tuple[int, Path], int] = {}
        self.path_at: dict[int, tuple[int, Path]] = {}
        self._columns, self._hops = np.zeros(0, dtype=np.intp), np.zeros(0)
        self._hop_cost = self._path_cost = 0.0
        self._access = [[arc for arc in pair if arc >= 0] for pair in problem.access_arcs.T.tolist()]
        self.offer(
            (flow, path) for flow in self.flows.tolist() for path in choices.confined.get(flow, [choices.default[flow]])
        )

    @property
    def link_prices(self) -> Floats:
        """Each arc's dual price in the last solution."""
        return self.program.prices[: len(self.capacities)]

    @property
    def flow_prices(self) -> Floats:
        """Each flow's dual price in the last solution: what its cheapest path costs."""
        return self.program.prices[len(self.capacities) :]

    def offer(self, paths: Iterable[tuple[int, Path]]) -> bool:
        """Add those of these flows' paths that are new. Returns whether there were any."""
        new = [each for each in dict.fromkeys(paths) if each not in self.column_of]
        if new:
            self.column_of.update(zip(new, self.add(new), strict=True))
        return bool(new)

    def add(self, paths: Sequence[tuple[int, Path]]) -> range:
        """Add a column for each of these flows' paths, even if it has one."""
        rows = [[*path, *self._access[flow], len(self.capacities) + flow] for flow, path in paths]
        entries = np.ones(sum(map(len, rows)))
        entries[np.cumsum([len(each) for each in rows]) - 1] = -1
        hops = np.array([len(path) for _, path in paths], dtype=np.float64)
        columns = self.program.add(rows, entries, self._path_cost + self._hop_cost * hops)
        self._columns, self._hops = np.append(self._columns, columns), np.append(self._hops, hops)
        self.path_at.update(zip(columns, paths, strict=True))
        return columns

    def draw(self, flows: Ints, shares: Floats) -> int:
        """Add a column, each unit of which asks `flows` for their `shares` on top of their floors."""
        return self.program.add([(len(self.capacities) + flows).tolist()], shares, np.zeros(1))[0]

    def hold(self, floors: Floats) -> None:
        """Require at least these rates."""
        self.program.limits[len(self.capacities) :] = -floors

    def count_hops(self, extra: float) -> None:
        """From now on, minimise the sum of each path's rate times its hops and `extra` more."""
        self._hop_cost, self._path_cost = 1.0, extra
        self.program.costs[self._columns] = extra + self._hops

    def approach(self) -> None:
        """Find the optimum over all paths, adding any that is cheaper than its flow's price (column generation)."""
        self.program.solve()
        while self._extend():
            self.program.solve()

    def solve(self) -> None:
        """As `approach`, but precise for every link and flow, however narrow."""
        for _ in range(_REFINEMENTS):
            self.approach()
            if not self.program.refine() or not self._extend():
                return
        raise NoOptimum("the choice of paths did not settle")

    def arc_costs(self) -> Floats:
        """What each arc adds to the cost of a path, at the last solution's prices."""
        costs = self.link_prices.copy()
        costs[: self.choices.problem.network.switch_arcs] += self._hop_cost
        return costs

    def _extend(self) -> bool:
        costs, trace = self.choices.cheapest(self.arc_costs())
        gains = self.flow_prices[self.flows] - costs[self.flows] - self._path_cost
        return self.offer((flow, trace(flow)) for flow in self.flows[gains > TOLERANCE].tolist())

    def carried(self) -> Floats:
        """Each flow's rate in the last solution, with every path cut back to what its links can really take."""
        program, columns = self.program, self._columns
        matrix, rates = program.matrix[:, columns], program.values[columns]
        loads, overload = np.asarray(matrix @ rates)[: len(self.capacities)], np.ones(len(program.limits))
        np.divide(loads, self.capacities, out=overload[: len(loads)], where=loads > self.capacities)
        rates = rates / np.maximum.reduceat(overload[matrix.indices], matrix.indptr[:-1])
        return -np.asarray(matrix @ rates, dtype=np.float64)[len(loads) :]
