"""The multicommodity flow program (the paper's equations 1 to 3), with only the paths that turn out to matter."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._highs import TOLERANCE
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._choices import Choices, Path
from fairmeter.plugins.maxmin_multipath._program import NoOptimum, Program

_REFINEMENTS = 20
_SAME = 1e-11  # relative; a flow this close to a rate has it
_NOISE = 1e-9  # a price this far below the highest is none


class PathProgram:
    """A row for each arc, which holds its load to its capacity, and one for each flow, which holds up its rate.

    There is a column for each path found so far, and the caller adds *draws*: columns that ask flows for more.
    `flows` are those that compete: they have a route, want something, and cross a link with a capacity.
    """

    looks_ahead = False

    def __init__(self, choices: Choices, pulse: Pulse) -> None:
        problem = choices.problem
        routing, capacities = problem.routing, problem.network.capacities
        limited = routing.owners[np.isfinite(routing.least(capacities))]
        self.choices, self.capacities = choices, capacities
        self.flows: Ints = limited[problem.demands[limited] > 0]
        scale = capacities[np.isfinite(capacities)].max(initial=0) or 1
        self.program = Program(np.append(capacities, np.zeros(len(problem.flows))), scale, pulse)
        self._reached, self._floors = np.zeros((2, len(problem.flows)))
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
        self._floors = floors
        self.program.limits[len(self.capacities) :] = -floors

    def obstacles(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """Raise the flows to `rates`, by weight, from what they last had. Yields the link prices wherever some stick.

        A flow with a dual price is stuck. One without may be stuck too, on a degenerate network, so nothing is
        concluded about it: the next program then fails to raise it, and prices another flow.
        """
        program, weights = self.program, self.choices.problem.weights
        reached = self._reached = np.minimum(self._reached, rates)
        self.hold(np.minimum(self._floors, rates))
        free = self.flows[reached[self.flows] < rates[self.flows] * (1 - _SAME)]
        while len(free):
            shares = weights[free] / weights[free].max()
            rise = self.draw(free, shares)  # on top of the floors, so that the last basis is still feasible
            program.costs[rise] = -shares.sum()  # so that prices are about 1
            self.solve()
            reached[free] = np.minimum(reached[free] + program.values[rise] * shares, rates[free])
            program.costs[rise] = program.upper[rise] = 0
            self.hold(np.minimum(reached, self.carried()))  # rounding must not make the next program infeasible
            # Flows that reach their rates leave room for the rest, so the prices of that round prove nothing.
            done = reached[free] >= rates[free] * (1 - _SAME)
            if not done.any():
                noise = _NOISE * self.flow_prices.max()
                if not (done := self.flow_prices[free] > noise).any():
                    raise NoOptimum("no flow has a price")
                yield [np.where(self.link_prices > noise, self.link_prices, 0.0)]
                reached[free[done]] = rates[free[done]]  # the caller goes on, so they lack only rounding
            free = free[~done]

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
