"""The multicommodity flow program with a row for each flow, and the local search that tidies its paths.

The program is the paper's equations 1 to 3. It holds only the paths that its dual prices have called for (column
generation), and is solved again from its last basis. Each level of the filling costs a few runs of the simplex method
on a matrix with a row for each arc and each flow, which suits only small problems.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csc_array

from fairmeter import AllocationError, Floats, Ints, offsets_of
from fairmeter.plugins._highs import REFINEMENT_FACTOR, TOLERANCE, bound_rows, run_solver, simplex_solver
from fairmeter.plugins._paths import Path
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Split, Subflows

_PRECISION = 1e-11  # of a solution, relative to each row's own size
_ROUNDING = 1e-14  # relative; what a refining pass allows for the rounding of a row's sum
_PRICE_NOISE = 1e-9  # of the highest price; a lower one counts as none
_MAX_REFINING_PASSES = 6
_MAX_SOLVES = 20  # each is column generation to its end and then refinement, which may call for more columns

# A sliver is one of a flow's several paths that has less than either of these.
_SLIVER_RATE = 0.1  # Mbit/s
_SLIVER_FRACTION = 0.01  # of its flow

_NOISE_FRACTION = 1e-7  # a path with less of both its flow and its narrowest link carries only rounding
_NEGLIGIBLE = 1e-6  # a relative difference that the local search ignores
_PENALTY = 1000.0  # hops; what pushes traffic off a path, or draws it on
_KEEP_WIDE_REWARD = _PENALTY / 10  # hops; what keeps traffic on a path that has been widened
_UNUSED_PATH_COST = 10.0  # hops; so that a move disturbs little else
_MAX_LOAD_RATIO = 1.05  # to the least total load, for a routing that merely saves paths
_MAX_MOVES = 300
_MIN_MOVES = 10  # fewer are not worth setting up the program for
_TIDYING_WORK = 1_500_000  # moves times flows times arcs


class NoOptimum(AllocationError):
    """The program is infeasible, or beyond floating-point precision."""


class RefinedProgram:
    """Minimises `costs` · `values`, with 0 ≤ `values` ≤ `upper` and `matrix` @ `values` ≤ `limits`.

    Change the arrays in place, then `solve`. HiGHS's tolerances are absolute, so a narrow row can be wrong
    beside a wide one. `refine` then solves for corrections in finer units (iterative refinement).
    `scale` is the size of the widest row.
    """

    def __init__(self, limits: Floats, scale: float, progress: ProgressLogger) -> None:
        self.progress = progress
        self.limits = limits
        self.matrix = csc_array((len(limits), 0))
        self.costs = np.zeros(0)
        self.upper = np.zeros(0)
        self.values = np.zeros(0)
        self.prices = np.zeros(len(limits))
        self._unit = 2.0 ** math.floor(math.log2(scale))
        # The bounds as HiGHS has them, so that only changes are sent: the rows' upper ones, and the columns' both.
        self._row_bounds = np.full(len(limits), np.inf)
        self._column_bounds = np.zeros((2, 0))
        self._solver = simplex_solver()
        self._solver.setOptionValue("simplex_strategy", 0)  # primal after new columns, dual after new bounds
        empty = np.zeros(0, dtype=np.int32)
        self._solver.addRows(len(limits), -self._row_bounds, self._row_bounds, 0, empty, empty, np.zeros(0))

    def add_columns(self, rows: Sequence[Sequence[int]], entries: Floats, costs: Floats) -> range:
        """Add a column for each list of rows, with `entries` running through them all. Return the columns' numbers."""
        first, count = len(self.costs), len(rows)
        offsets = offsets_of(np.fromiter(map(len, rows), np.intp, count)).astype(np.int32)
        indices = np.fromiter(chain.from_iterable(rows), np.int32)
        lower, upper = np.zeros(count), np.full(count, np.inf)
        self._solver.addCols(count, costs, lower, upper, len(indices), offsets[:-1], indices, entries)
        arrays = (
            np.append(self.matrix.data, entries),
            np.append(self.matrix.indices, indices),
            np.append(self.matrix.indptr, self.matrix.nnz + offsets[1:]),
        )
        self.matrix = csc_array(arrays, shape=(len(self.limits), first + count))
        self.costs = np.append(self.costs, costs)
        self.upper = np.append(self.upper, upper)
        self.values = np.append(self.values, lower)
        self._column_bounds = np.hstack([self._column_bounds, [lower, upper]])
        return range(first, first + count)

    def solve(self) -> None:
        """Set `values` and the rows' dual `prices` to an optimum, as far as one pass of HiGHS can tell."""
        columns = np.arange(len(self.costs), dtype=np.int32)
        self._solver.changeColsCost(len(columns), columns, self.costs)
        self._solve_from(np.zeros(len(columns)), self.limits, self._unit)

    def refine(self) -> bool:
        """Make the solution precise in every row. Return whether that changed anything."""
        unit = self._unit
        for passes in range(_MAX_REFINING_PASSES):
            slack = self.limits - self.matrix @ self.values
            sizes = abs(self.matrix) @ self.values
            errors = np.where(self.prices > 0, np.abs(slack), -slack)
            if np.all(errors <= _PRECISION * sizes):
                return passes > 0
            unit /= REFINEMENT_FACTOR
            self._solve_from(self.values, slack + _ROUNDING * sizes, unit)
        raise NoOptimum("the solution did not become precise")

    def _solve_from(self, origin: Floats, slack: Floats, unit: float) -> None:
        """Solve for the step from the values `origin`, at which the rows have `slack`, in multiples of `unit`."""
        solver = self._solver
        with np.errstate(over="ignore"):  # a bound too far away to state is no bound
            row_bounds = slack / unit
            column_bounds = np.stack([-origin, self.upper - origin]) / unit
        columns = np.flatnonzero((column_bounds != self._column_bounds).any(axis=0)).astype(np.int32)
        solver.changeColsBounds(len(columns), columns, column_bounds[0, columns], column_bounds[1, columns])
        rows = np.flatnonzero(row_bounds != self._row_bounds)
        bound_rows(solver, rows, np.full(len(rows), -np.inf), row_bounds[rows])
        self._row_bounds, self._column_bounds = row_bounds, column_bounds

        self.progress.update()
        if fault := run_solver(solver, self.progress):
            raise NoOptimum(fault)
        solution = solver.getSolution()
        self.values = np.clip(origin + unit * np.array(solution.col_value), 0, self.upper)
        prices = -np.array(solution.row_dual)
        self.prices = np.where(prices > TOLERANCE, prices, 0.0)


class PathProgram:
    """A row for each arc holds its load to its capacity, and a row for each flow holds its rate above a floor.

    There is a column for each path found so far, and *demand columns* ask flows for more than their floors.
    `flows` are those that compete: they have a route, want something, and cross a link with a capacity.
    """

    method = "paths"
    batches_levels = False

    def __init__(self, allowed: AllowedPaths, progress: ProgressLogger) -> None:
        problem = allowed.problem
        self.allowed = allowed
        self.capacities = problem.network.capacities
        limited = problem.routing.owners[np.isfinite(problem.routing.least(self.capacities))]
        self.flows: Ints = limited[problem.demands[limited] > 0]
        widest = self.capacities[np.isfinite(self.capacities)].max(initial=0)
        limits = np.append(self.capacities, np.zeros(len(problem.flows)))
        self.lp = RefinedProgram(limits, widest if widest > 0 else 1, progress)

        self._reached = np.zeros(len(problem.flows))  # the rates that are known to be routable
        self._floors = np.zeros(len(problem.flows))
        self._access_arcs = [[arc for arc in pair if arc >= 0] for pair in problem.access_arcs.T.tolist()]
        self.column_of: dict[tuple[int, Path], int] = {}
        self.subflow_of: dict[int, tuple[int, Path]] = {}
        self._path_columns = np.zeros(0, dtype=np.intp)
        self._path_hops = np.zeros(0)
        self._cost_per_hop = 0.0
        self._cost_per_path = 0.0
        self.add_new_paths((flow, path) for flow in self.flows.tolist() for path in allowed.first_paths(flow))

    @property
    def link_prices(self) -> Floats:
        """Each arc's dual price in the last solution."""
        return self.lp.prices[: len(self.capacities)]

    @property
    def flow_prices(self) -> Floats:
        """Each flow's dual price in the last solution: what its cheapest path costs."""
        return self.lp.prices[len(self.capacities) :]

    def add_new_paths(self, subflows: Iterable[tuple[int, Path]]) -> bool:
        """Add a column for each pair of a flow and a path that has none. Return whether there were any."""
        new = [subflow for subflow in dict.fromkeys(subflows) if subflow not in self.column_of]
        if new:
            self.column_of.update(zip(new, self.add_path_columns(new), strict=True))
        return bool(new)

    def add_path_columns(self, subflows: Sequence[tuple[int, Path]]) -> range:
        """Add a column for each pair of a flow and a path, even if it has one. Return the columns' numbers."""
        rows = [[*path, *self._access_arcs[flow], len(self.capacities) + flow] for flow, path in subflows]
        sizes = [len(column_rows) for column_rows in rows]
        entries = np.ones(sum(sizes))
        entries[np.cumsum(sizes) - 1] = -1  # in the flow's row
        hops = np.array([len(path) for _, path in subflows], dtype=np.float64)
        columns = self.lp.add_columns(rows, entries, self._cost_per_path + self._cost_per_hop * hops)
        self._path_columns = np.append(self._path_columns, columns)
        self._path_hops = np.append(self._path_hops, hops)
        self.subflow_of.update(zip(columns, subflows, strict=True))
        return columns

    def add_demand_column(self, flows: Ints, shares: Floats) -> int:
        """Add a column, each unit of which asks `flows` for their `shares` on top of their floors."""
        return self.lp.add_columns([(len(self.capacities) + flows).tolist()], shares, np.zeros(1))[0]

    def separate(self, rates: Floats, confirmed: Floats) -> Iterator[Sequence[Floats]]:
        """Raise the flows to `rates`, by weight, from what they last had. Yield the link prices wherever some stick.

        A flow with a dual price is stuck. One without may be stuck too, on a degenerate network, so nothing is
        concluded about it: the next program then fails to raise it, and prices another flow.
        """
        weights = self.allowed.problem.weights
        reached = self._reached = np.minimum(self._reached, rates)
        self.set_floors(np.minimum(self._floors, rates))
        rising = self.flows[reached[self.flows] < rates[self.flows] * (1 - _PRECISION)]
        while len(rising):
            shares = weights[rising] / weights[rising].max()
            column = self.add_demand_column(rising, shares)  # on top of the floors, so the last basis stays feasible
            self.lp.costs[column] = -shares.sum()  # so that prices are about 1
            self.solve()
            reached[rising] = np.minimum(reached[rising] + self.lp.values[column] * shares, rates[rising])
            self.lp.costs[column] = self.lp.upper[column] = 0
            # Rounding must not make the next program infeasible.
            self.set_floors(np.minimum(reached, self._feasible_rates()))

            # Flows that reach their rates leave room for the rest, so the prices of such a run prove nothing.
            is_done = reached[rising] >= rates[rising] * (1 - _PRECISION)
            if not is_done.any():
                noise = _PRICE_NOISE * self.flow_prices.max()
                is_done = self.flow_prices[rising] > noise
                if not is_done.any():
                    raise NoOptimum("no flow has a price")
                yield [np.where(self.link_prices > noise, self.link_prices, 0.0)]
                stuck = rising[is_done]
                reached[stuck] = rates[stuck]  # the caller found no violation, so they lack only rounding
            rising = rising[~is_done]

    def subflows(self, rates: Floats) -> Subflows:
        """Return each competing flow's paths for the last rates: short, few, and if possible none of them a sliver."""
        return self.tidy_subflows(_MAX_MOVES)

    def tidy_subflows(self, max_moves: int) -> Subflows:
        """Route the floors with the least total load, and then make so many moves of the local search."""
        splits = {}
        if len(self.flows):
            self.minimize_load(cost_per_path=1)
            self.solve()
            splits = _LocalSearch(self).run(max_moves)
        return Subflows.of(splits, self.allowed.problem.network.switch_arcs)

    def minimize_load(self, cost_per_path: float) -> None:
        """Make each Mbit/s on a path cost the path's hops plus `cost_per_path`, from now on."""
        self._cost_per_hop = 1.0
        self._cost_per_path = cost_per_path
        self.lp.costs[self._path_columns] = cost_per_path + self._path_hops

    def generate_columns(self) -> None:
        """Find the optimum over all paths, by adding any that is cheaper than its flow's price."""
        self.lp.solve()
        while self._add_cheaper_paths():
            self.lp.solve()

    def solve(self) -> None:
        """Find the optimum over all paths, precisely for every link and flow, however narrow."""
        for _ in range(_MAX_SOLVES):
            self.generate_columns()
            if not self.lp.refine() or not self._add_cheaper_paths():
                return
        raise NoOptimum("the choice of paths did not settle")

    def arc_costs(self) -> Floats:
        """Return what each arc adds to the cost of a path, at the last solution's prices."""
        costs = self.link_prices.copy()
        costs[: self.allowed.problem.network.switch_arcs] += self._cost_per_hop
        return costs

    def set_floors(self, floors: Floats) -> None:
        """Set the least rate of each flow."""
        self._floors = floors
        self.lp.limits[len(self.capacities) :] = -floors

    def _add_cheaper_paths(self) -> bool:
        costs, trace = self.allowed.cheapest(self.arc_costs())
        gains = self.flow_prices[self.flows] - costs[self.flows] - self._cost_per_path
        return self.add_new_paths((flow, trace(flow)) for flow in self.flows[gains > TOLERANCE].tolist())

    def _feasible_rates(self) -> Floats:
        """Return each flow's rate in the last solution, with every path cut back to what its links can really take."""
        arcs = len(self.capacities)
        matrix = self.lp.matrix[:, self._path_columns]
        path_rates = self.lp.values[self._path_columns]
        loads = np.asarray(matrix @ path_rates)[:arcs]
        overloads = np.ones(len(self.lp.limits))
        np.divide(loads, self.capacities, out=overloads[:arcs], where=loads > self.capacities)
        path_rates = path_rates / np.maximum.reduceat(overloads[matrix.indices], matrix.indptr[:-1])
        return -np.asarray(matrix @ path_rates, dtype=np.float64)[arcs:]


def without_slivers(allowed: AllowedPaths, subflows: Subflows, rates: Floats, progress: ProgressLogger) -> Subflows:
    """Tidy another program's routing of the rates, if it has slivers. The larger the problem, the less is tried."""
    moves = min(_MAX_MOVES, _TIDYING_WORK // allowed.size)
    if moves < _MIN_MOVES:
        return subflows
    splits = subflows.splits()
    if not _sliver_score(splits):
        return subflows
    program = PathProgram(allowed, progress)
    program.add_new_paths((flow, path) for flow in program.flows.tolist() for path in splits.get(flow, ()))
    floors = np.zeros(len(rates))
    floors[program.flows] = rates[program.flows] * (1 - _ROUNDING)
    program.set_floors(floors)
    try:
        return program.tidy_subflows(moves)
    except NoOptimum:  # the rates fit only within the other program's tolerance
        return subflows


class _LocalSearch:
    """Changes the paths of a solved `PathProgram`, and never its rates, to have fewer paths and fewer slivers.

    The start is a vertex of least total load, which has no cycles and at most one extra path for each full link.
    The fewest paths are NP-hard to find. So from the thinnest path of a split flow up, the search tries to empty the
    path, and failing that, for a sliver, to give it the whole flow or to widen it.
    """

    def __init__(self, program: PathProgram) -> None:
        self._program = program
        self._lp = program.lp
        self._best = self._read_splits()
        self._max_load = _MAX_LOAD_RATIO * _total_load(self._best)
        self._reward_columns: dict[tuple[int, Path], int] = {}  # a widened path's second column, with a negative cost

    def run(self, max_moves: int) -> dict[int, Split]:
        """Return the best routing that so many moves find."""
        tried_at: dict[tuple[int, Path], float] = {}  # a path is tried again once its rate has halved
        for move in range(max_moves):
            self._lp.progress.update(f"all rates are known; try {move + 1} of at most {max_moves} for plainer paths")
            untried = [
                (rate, flow, path)
                for flow, split in self._best.items()
                if len(split) > 1
                for path, rate in split.items()
                if rate < tried_at.get((flow, path), math.inf) / 2
            ]
            if not untried:
                break
            rate, flow, path = min(untried)
            tried_at[flow, path] = rate
            if rate * (1 + _NEGLIGIBLE) < _min_width(self._best[flow]):
                self._fix_sliver(flow, path)
            elif rate < max(self._best[flow].values()):
                self._try_emptying(flow, path)
        return self._best

    def _fix_sliver(self, flow: int, path: Path) -> None:
        split = self._best[flow]
        rate, flow_rate = split[path], sum(split.values())
        self._add_bypasses(flow, path)
        if self._try_emptying(flow, path) or self._try_widening(flow, path, flow_rate):
            return
        target = min(_min_width(split), flow_rate / len(split))
        if not self._try_widening(flow, path, target) and 2 * rate < target:
            self._try_widening(flow, path, math.sqrt(rate * target))

    def _add_bypasses(self, flow: int, path: Path) -> None:
        """Add the cheapest way round each arc of a path, since pricing would only find the same path again."""
        program = self._program
        if flow in program.allowed.confined:
            return
        for arc in path:
            costs = program.arc_costs()
            costs[arc] += _PENALTY
            _, trace = program.allowed.cheapest(costs)
            program.add_new_paths([(flow, trace(flow))])

    def _try_emptying(self, flow: int, path: Path) -> bool:
        self._reset_costs()
        self._lp.costs[self._program.column_of[flow, path]] = _PENALTY
        if (flow, path) in self._reward_columns:
            self._lp.costs[self._reward_columns[flow, path]] = _PENALTY
        return self._solve_and_keep_if_better()

    def _try_widening(self, flow: int, path: Path, rate: float) -> bool:
        if (flow, path) not in self._reward_columns:
            self._reward_columns[flow, path] = self._program.add_path_columns([(flow, path)])[0]
        self._reset_costs()
        column = self._reward_columns[flow, path]
        self._lp.costs[column] = -_PENALTY
        self._lp.upper[column] = rate
        return self._solve_and_keep_if_better()

    def _reset_costs(self) -> None:
        """Set costs that favour the best routing so far."""
        self._program.minimize_load(cost_per_path=1 + _UNUSED_PATH_COST)
        in_use = [self._program.column_of[flow, path] for flow, split in self._best.items() for path in split]
        self._lp.costs[in_use] -= _UNUSED_PATH_COST
        for (flow, path), column in self._reward_columns.items():
            self._lp.upper[column] = min(self._best[flow].get(path, 0), _min_width(self._best[flow]))
            self._lp.costs[column] = -_KEEP_WIDE_REWARD

    def _solve_and_keep_if_better(self) -> bool:
        """Solve, and return whether the routing was kept. Only one that seems better is worth refining."""
        try:
            self._program.generate_columns()
            found = self._read_splits()
            if not self._is_better(found):
                return False
            if self._lp.refine():
                found = self._read_splits()
                if not self._is_better(found):
                    return False
        except NoOptimum:
            return False
        self._best = found
        return True

    def _is_better(self, found: dict[int, Split]) -> bool:
        before, after = _sliver_score(self._best), _sliver_score(found)
        if after > before * (1 + _NEGLIGIBLE):
            return False
        if after >= before * (1 - _NEGLIGIBLE):
            has_fewer_paths = sum(map(len, found.values())) < sum(map(len, self._best.values()))
            if not has_fewer_paths or _total_load(found) > self._max_load:
                return False
        return not any(self._program.allowed.has_cycle(split) for split in found.values() if len(split) > 1)

    def _read_splits(self) -> dict[int, Split]:
        """Return the last solution's paths, without those that carry only rounding."""
        splits: dict[int, Split] = {flow: {} for flow in self._program.flows.tolist()}
        used = np.flatnonzero(self._lp.values)
        for column, rate in zip(used.tolist(), self._lp.values[used].tolist(), strict=True):
            flow, path = self._program.subflow_of[column]
            splits[flow][path] = splits[flow].get(path, 0) + rate
        for split in splits.values():
            if len(split) <= 1:
                continue
            noise = _NOISE_FRACTION * sum(split.values())
            for path, rate in list(split.items()):
                if rate < noise and rate < _NOISE_FRACTION * self._program.capacities[list(path)].min():
                    del split[path]
        return splits


def _min_width(split: Split) -> float:
    """Return the rate below which a path of this flow is a sliver."""
    return max(_SLIVER_RATE, _SLIVER_FRACTION * sum(split.values()))


def _sliver_score(splits: dict[int, Split]) -> float:
    """Sum, over the slivers, the factor by which each is too thin."""
    ratios = [_min_width(split) / rate for split in splits.values() if len(split) > 1 for rate in split.values()]
    return sum(ratio for ratio in ratios if ratio > 1 + _NEGLIGIBLE)


def _total_load(splits: dict[int, Split]) -> float:
    return sum(rate * len(path) for split in splits.values() for path, rate in split.items())
