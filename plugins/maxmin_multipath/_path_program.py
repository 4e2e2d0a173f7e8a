"""A routing for given rates: on short paths, on few, and where possible on none too thin to meter and measure."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csc_array

from fairmeter import AllocationError, Floats, Ints, offsets_of
from fairmeter.plugins._highs import TOLERANCE, ZOOM, bound_rows, failure, simplex
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Path, Split

_PRECISION = 1e-11  # of a solution, relative to each row's own size
_ROUNDING = 1e-14  # relative; what a refining pass allows for the rounding of a row's sum
_PASSES = 6


class NoOptimum(AllocationError):
    """The program is infeasible, or beyond floating-point precision."""


class RefinedProgram:
    """Minimise `costs` · `values`, with 0 ≤ `values` ≤ `upper` and `matrix` @ `values` ≤ `limits`.

    Change the arrays in place, then `solve`. HiGHS's tolerances are absolute, so a narrow row can be wrong
    beside a wide one. Further passes then solve for a correction in a finer unit (iterative refinement).
    """

    def __init__(self, limits: Floats, scale: float, pulse: Pulse) -> None:
        self.pulse = pulse
        self.limits = limits
        self.matrix = csc_array((len(limits), 0))
        self.costs, self.upper, self.values = (np.zeros(0) for _ in range(3))
        self.prices = np.zeros(len(limits))
        self._unit = 2.0 ** math.floor(math.log2(scale))
        self._stated, self._bounds = np.full(len(limits), np.inf), np.zeros((2, 0))  # as HiGHS has them
        self._solver = simplex()
        self._solver.setOptionValue("simplex_strategy", 0)  # primal after new columns, dual after new bounds
        nothing = np.zeros(0, dtype=np.int32)
        self._solver.addRows(len(limits), -self._stated, self._stated, 0, nothing, nothing, np.zeros(0))

    def add(self, rows: Sequence[Sequence[int]], entries: Floats, costs: Floats) -> range:
        """Add a column for each list of rows, with `entries` running through them all. Returns their numbers."""
        first, count = len(self.costs), len(rows)
        starts = offsets_of(np.fromiter(map(len, rows), np.intp, count)).astype(np.int32)
        indices = np.fromiter(chain.from_iterable(rows), np.int32)
        zeros, unbounded = np.zeros(count), np.full(count, np.inf)
        self._solver.addCols(count, costs, zeros, unbounded, len(indices), starts[:-1], indices, entries)
        old = self.matrix
        parts = (
            np.append(old.data, entries),
            np.append(old.indices, indices),
            np.append(old.indptr, old.nnz + starts[1:]),
        )
        self.matrix = csc_array(parts, shape=(len(self.limits), first + count))
        self.costs, self.upper = np.append(self.costs, costs), np.append(self.upper, unbounded)
        self.values, self._bounds = np.append(self.values, zeros), np.hstack([self._bounds, [zeros, unbounded]])
        return range(first, first + count)

    def solve(self) -> None:
        """Set `values` and the rows' dual `prices` to an optimum, as far as one pass of HiGHS can tell."""
        columns = np.arange(len(self.costs), dtype=np.int32)
        self._solver.changeColsCost(len(columns), columns, self.costs)
        self._correct(np.zeros(len(columns)), self.limits, self._unit)

    def refine(self) -> bool:
        """Make the solution precise in every row. Returns whether that changed anything."""
        unit = self._unit
        for passes in range(_PASSES):
            room, sizes = self.limits - self.matrix @ self.values, abs(self.matrix) @ self.values
            errors = np.where(self.prices > 0, np.abs(room), -room)
            if np.all(errors <= _PRECISION * sizes):
                return passes > 0
            unit /= ZOOM
            self._correct(self.values, room + _ROUNDING * sizes, unit)
        raise NoOptimum("the solution did not become precise")

    def _correct(self, origin: Floats, room: Floats, unit: float) -> None:
        solver = self._solver
        with np.errstate(over="ignore"):  # a bound too far away to state is no bound
            limits, bounds = room / unit, np.stack([-origin, self.upper - origin]) / unit
        columns = np.flatnonzero((bounds != self._bounds).any(axis=0)).astype(np.int32)
        solver.changeColsBounds(len(columns), columns, bounds[0, columns], bounds[1, columns])
        changed = np.flatnonzero(limits != self._stated)
        bound_rows(solver, changed, np.full(len(changed), -np.inf), limits[changed])
        self._stated, self._bounds = limits, bounds
        self.pulse.beat()
        if fault := failure(solver, self.pulse):
            raise NoOptimum(fault)
        solution = solver.getSolution()
        self.values = np.clip(origin + unit * np.array(solution.col_value), 0, self.upper)
        prices = -np.array(solution.row_dual)
        self.prices = np.where(prices > TOLERANCE, prices, 0.0)


_REFINEMENTS = 20
_SAME = 1e-11  # relative; a flow this close to a rate has it
_NOISE = 1e-9  # a price this far below the highest is none


class PathProgram:
    """A row for each arc, which holds its load to its capacity, and one for each flow, which holds up its rate.

    There is a column for each path found so far, and the caller adds *draws*: columns that ask flows for more.
    `flows` are those that compete: they have a route, want something, and cross a link with a capacity.
    """

    looks_ahead = False

    def __init__(self, choices: AllowedPaths, pulse: Pulse) -> None:
        problem = choices.problem
        routing, capacities = problem.routing, problem.network.capacities
        limited = routing.owners[np.isfinite(routing.least(capacities))]
        self.choices, self.capacities = choices, capacities
        self.flows: Ints = limited[problem.demands[limited] > 0]
        scale = capacities[np.isfinite(capacities)].max(initial=0) or 1
        self.program = RefinedProgram(np.append(capacities, np.zeros(len(problem.flows))), scale, pulse)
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

    def separate(self, rates: Floats) -> Iterator[Sequence[Floats]]:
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


_THIN = 0.1  # Mbit/s. One of several paths is a sliver if it has less than this,
_THIN_SHARE = 0.01  # or less than this share of its flow
_DUST = 1e-7  # of both a path's flow and its narrowest link; the solver's rounding
_NEGLIGIBLE = 1e-6  # a difference that does not count
_PENALTY = 1000.0  # hops; what pushes traffic off a path, or draws it on
_NOVELTY = 10.0  # hops; added to paths that are not in use, so that a move disturbs little else
_DETOUR = 1.05  # how much more load than the least a routing may put on the network merely to save paths
_TRIALS = 300


def route(paths: PathProgram) -> dict[int, Split]:
    """Each competing flow's paths, for the rates that `paths` holds.

    The start is a vertex of least total load, which has no loops and at most one extra path for each full link.
    The fewest paths are NP-hard to find, so a local search follows. From the thinnest path of a split flow up, it
    tries to empty the path, and failing that, for a sliver, to give it the whole flow or to widen it.
    """
    if not len(paths.flows):
        return {}
    paths.count_hops(1)
    paths.solve()
    search = _Search(paths)
    tried: dict[tuple[int, Path], float] = {}
    for trial in range(_TRIALS):
        paths.program.pulse.beat(f"all rates are known; try {trial + 1} of at most {_TRIALS} for plainer paths")
        untried = [each for each in search.split_paths() if each[0] < tried.get(each[1:], math.inf) / 2]
        if not untried:
            break
        rate, flow, path = min(untried)
        tried[flow, path] = rate
        split = search.splits[flow]
        if rate * (1 + _NEGLIGIBLE) < (width := _least_width(split)):
            search.look_around(flow, path)
            if not (search.empty(flow, path) or search.widen(flow, path, sum(split.values()))):
                widest = min(width, sum(split.values()) / len(split))
                if not search.widen(flow, path, widest) and 2 * rate < widest:
                    search.widen(flow, path, math.sqrt(rate * widest))
        elif rate < max(split.values()):
            search.empty(flow, path)
    return search.splits


class _Search:
    def __init__(self, paths: PathProgram) -> None:
        self._paths, self._program = paths, paths.program
        self.splits = self._read()
        self._load_limit = _DETOUR * _load(self.splits)
        self._widened: dict[tuple[int, Path], int] = {}  # a path's second column, which is paid to carry its rate

    def split_paths(self) -> list[tuple[float, int, Path]]:
        return [(rate, flow, path) for flow, own in self.splits.items() if len(own) > 1 for path, rate in own.items()]

    def look_around(self, flow: int, path: Path) -> None:
        """Offer the cheapest way round each arc of a path, since pricing would only find the same path again."""
        paths = self._paths
        for arc in () if flow in paths.choices.confined else path:
            costs = paths.arc_costs()
            costs[arc] += _PENALTY
            paths.offer([(flow, paths.choices.cheapest(costs)[1](flow))])

    def empty(self, flow: int, path: Path) -> bool:
        self._set_costs()
        self._program.costs[[self._paths.column_of[flow, path], *self._second(flow, path)]] = _PENALTY
        return self._improves()

    def widen(self, flow: int, path: Path, rate: float) -> bool:
        if (flow, path) not in self._widened:
            self._widened[flow, path] = self._paths.add([(flow, path)])[0]
        self._set_costs()
        column = self._widened[flow, path]
        self._program.costs[column], self._program.upper[column] = -_PENALTY, rate
        return self._improves()

    def _second(self, flow: int, path: Path) -> list[int]:
        return [self._widened[flow, path]] if (flow, path) in self._widened else []

    def _set_costs(self) -> None:
        """Costs that favour the best routing so far."""
        paths, program = self._paths, self._program
        paths.count_hops(1 + _NOVELTY)
        program.costs[[paths.column_of[flow, path] for flow, own in self.splits.items() for path in own]] -= _NOVELTY
        for (flow, path), column in self._widened.items():
            program.upper[column] = min(self.splits[flow].get(path, 0), _least_width(self.splits[flow]))
            program.costs[column] = -_PENALTY / 10

    def _improves(self) -> bool:
        """Solve, and keep the routing if it is better. Only one that looks better is worth making precise."""
        try:
            self._paths.approach()
            if not self._is_better(found := self._read()):
                return False
            if self._program.refine() and not self._is_better(found := self._read()):
                return False
        except NoOptimum:
            return False
        self.splits = found
        return True

    def _is_better(self, found: dict[int, Split]) -> bool:
        before, after = _slivers(self.splits), _slivers(found)
        if after > before * (1 + _NEGLIGIBLE):
            return False
        fewer = sum(map(len, found.values())) < sum(map(len, self.splits.values()))
        if after >= before * (1 - _NEGLIGIBLE) and not (fewer and _load(found) <= self._load_limit):
            return False
        return not any(self._paths.choices.loops(split) for split in found.values() if len(split) > 1)

    def _read(self) -> dict[int, Split]:
        splits: dict[int, Split] = {flow: {} for flow in self._paths.flows.tolist()}
        values, capacities = self._program.values, self._paths.capacities
        used = np.flatnonzero(values)
        for column, rate in zip(used.tolist(), values[used].tolist(), strict=True):
            flow, path = self._paths.path_at[column]
            splits[flow][path] = splits[flow].get(path, 0) + rate
        for split in [split for split in splits.values() if len(split) > 1]:
            dust = _DUST * sum(split.values())
            for path in [path for path, rate in split.items() if rate < dust]:
                if split[path] < _DUST * capacities[list(path)].min():
                    del split[path]
        return splits


def _least_width(split: Split) -> float:
    return max(_THIN, _THIN_SHARE * sum(split.values()))


def _slivers(splits: dict[int, Split]) -> float:
    """How bad the slivers are: each counts for as many times as it is too thin."""
    ratios = [_least_width(split) / rate for split in splits.values() if len(split) > 1 for rate in split.values()]
    return sum(ratio for ratio in ratios if ratio > 1 + _NEGLIGIBLE)


def _load(splits: dict[int, Split]) -> float:
    return sum(rate * len(path) for split in splits.values() for path, rate in split.items())
