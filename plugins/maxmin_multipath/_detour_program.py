"""Routes very many flows, by column generation over a program that has a row for each link and not for each flow.

Each flow has a main path, which carries whatever its other paths do not. A column is a *detour*: it moves traffic from
a main path to another. So the basis has about the size of the network, whatever the number of flows. A round costs one
run of the dual simplex method, and up to two shortest-path searches towards each sink.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, vstack

from fairmeter import Floats, Ints, offsets_of
from fairmeter.plugins._highs import TOLERANCE, bound_rows, run_solver, simplex_solver
from fairmeter.plugins._paths import Paths, sum_by_index
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Subflows
from fairmeter.plugins.maxmin_multipath._candidates import CandidatePaths, largest
from fairmeter.plugins.maxmin_multipath._cuts import CutSearch
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum

_Mask = NDArray[np.bool_]

_MAX_NEW_PATHS_PER_ARC = 30  # in a round; those that save most
_MAX_WARM_NEW_PATHS = 0.3  # for each arc; with more, the last basis is a worse start than none
_OPTIMALITY_GAP = 0.009  # by which the routing may cost more than the least
_MIN_PROVEN = 0.7  # of the overflow; prices that prove this much of it unavoidable end the search for paths
_SLACKS = 1e-10, 1e-9, 1e-8, 1e-7  # of a capacity; fair rates fill links exactly, and rounding must not make them fail
_MAX_SCALED_CAPACITY = 1e4  # the widest link, in the program's unit

# Overflow costs a penalty, in hops. It starts low, since lower prices find paths sooner.
_FIRST_PENALTY = 300.0
_MAX_PENALTY = 1e6
_PENALTY_GROWTH = 4.0
_SLOW_PROGRESS = 0.9  # if a round leaves this fraction of the overflow, the penalty grows
_RETREAT_DISCOUNT = 0.1  # load that is taken back costs this much of as much overflow
_MIN_RETREAT_ENTRY = 1e-3  # of the largest

# Once runs of the simplex method take more iterations than this on average, rates rise by steps.
_MAX_ITERATIONS_PER_ARC = 1
_FIRST_STEP = 1e-3  # of the rising flows' rates
_STEP_GROWTH = 10.0

_MAX_ROUNDS = 300
_MAX_ATTEMPTS = 4  # at one program; rounding can leave the solver stuck, and with another seed it takes another way
_ITERATION_TIMEOUT = 3.0  # seconds; an iteration usually takes under a millisecond


class DetourProgram:
    """Each round solves for the candidate paths, and then adds the paths that are cheapest at the new prices.

    Rates and capacities are held in a unit of their own. Flows are numbered by their position among the active ones.
    """

    method = "detours"

    def __init__(self, allowed: AllowedPaths, progress: ProgressLogger) -> None:
        network = allowed.problem.network
        self._allowed = allowed
        self._progress = progress
        self._cuts = CutSearch(allowed)
        working_capacities = network.capacities[allowed.working_arcs]
        self._unit = max(working_capacities.min(), working_capacities.max() / _MAX_SCALED_CAPACITY)
        self._capacities = network.capacities[: network.switch_arcs] / self._unit
        self._rates = np.zeros(len(allowed.active_flows))
        self._rise = np.zeros(len(allowed.active_flows))  # from the confirmed rates to the trial's
        self._slacks = list(_SLACKS)  # the first is in use
        self._penalty = _FIRST_PENALTY
        self._mean_prices = np.zeros(network.switch_arcs)
        self._lower_bound = 0.0  # on the cost of any routing of the rates
        self._candidates = CandidatePaths(allowed)
        self._master = _MasterProgram(self._candidates, self._rise)
        self._iterations: list[int] = []  # of each run of the simplex method
        self._step = _FIRST_STEP
        self.batches_levels = True

    @property
    def _relaxed_capacities(self) -> Floats:
        return np.asarray(self._capacities * (1 + self._slacks[0]))

    def separate(self, rates: Floats, confirmed: Floats) -> Iterator[Sequence[Floats]]:
        """Yield prices whose inequalities the rates may violate: cuts, which are cheap, and then the program's.

        On a mesh, where nearly every link is full, a large change of the rates costs more iterations than there are
        arcs. The program then takes one level at a time, and goes towards it by growing steps.
        """
        yield from self._cuts.overloaded(rates)
        trial = rates[self._allowed.active_flows] / self._unit
        start = confirmed[self._allowed.active_flows] / self._unit
        rise = trial - start
        if not rise.any():
            return
        self._rise = rise
        if self.batches_levels:  # a high penalty slows the simplex method, and the new rates may not need it
            self._penalty = _FIRST_PENALTY
        if self._iterations:
            self._master.set_retreat(rise)
        else:
            self._candidates.balance(trial, self._capacities)
            self._master = _MasterProgram(self._candidates, rise)
        start_total = start[rise > 0].sum()
        while not self.batches_levels and 0 < self._step * start_total < rise.sum():
            certificate = self._route_or_refute(start + self._step * start_total / rise.sum() * rise)
            if certificate is not None:
                yield [certificate]
            self._step *= _STEP_GROWTH
        while self._slacks:
            certificate = self._route_or_refute(trial)
            if certificate is None:
                self._step = _FIRST_STEP
                return
            self.batches_levels = bool(np.mean(self._iterations) <= _MAX_ITERATIONS_PER_ARC * len(self._capacities))
            yield [certificate]
            del self._slacks[0]  # the caller found no violation, so only rounding is in the way
        raise NoOptimum("the rates that the bottlenecks allow could not be routed")

    def subflows(self, rates: Floats) -> Subflows:
        """Return paths for the flows that get anything of these confirmed rates, with nearly the least total load."""
        self._progress.update("all rates are known; shortening the paths")
        rates = rates[self._allowed.active_flows] / self._unit
        for _ in range(_MAX_ROUNDS):
            if self._route_or_refute(rates) is not None:
                break
            cheaper = self._cheaper_paths()
            is_near_optimal = self._master.cost <= self._lower_bound * (1 + _OPTIMALITY_GAP)
            if cheaper is None or (is_near_optimal and not self._has_cycle()):
                self._master.tighten(self._capacities)  # the slack would show as hair-thin paths
                subflows = self._candidates.subflows(rates, self._master.amounts()[0], np.flatnonzero(rates))
                return subflows._replace(amounts=subflows.amounts * self._unit)
            self._add_paths(*cheaper)
        raise NoOptimum("the paths did not become short")

    def _has_cycle(self) -> bool:
        """Say whether the paths of some free flow, taken together, form a directed cycle."""
        candidates = self._candidates
        amounts, _ = self._master.amounts()
        flows = np.unique(candidates.owners[(amounts > TOLERANCE) & candidates.is_free[candidates.owners]])
        on_main = self._rates - sum_by_index(candidates.owners, amounts, len(self._rates))
        is_split = (on_main[flows] > TOLERANCE) | (np.bincount(candidates.owners)[flows] > 1)
        splits = candidates.subflows(self._rates, amounts, flows[is_split]).splits()
        return any(map(self._allowed.has_cycle, splits.values()))

    def _route_or_refute(self, rates: Floats) -> Floats | None:
        """Route the rates and return None, or return link prices at which they cost more than all the capacity.

        By Farkas's lemma, one of the two is always possible.
        """
        allowed, capacities = self._allowed, self._relaxed_capacities
        if rates is not self._rates:
            self._rates, self._lower_bound = rates, 0.0
        last_overflow = math.inf
        for _ in range(_MAX_ROUNDS):
            overflow = self._solve_master()
            if not overflow:
                return None
            switch_prices = self._master.overflow_prices()
            prices = np.zeros(len(allowed.problem.network.capacities))
            prices[: len(capacities)] = switch_prices
            traffic_cost = allowed.lengths(prices)[allowed.active_flows] @ rates
            if traffic_cost - switch_prices @ capacities >= _MIN_PROVEN * overflow:
                return np.asarray(prices / prices.max())

            cheaper = self._cheaper_paths()
            if cheaper is not None:
                self._add_paths(*cheaper)
            elif self._penalty == _MAX_PENALTY:
                return prices
            if cheaper is None or overflow > _SLOW_PROGRESS * last_overflow:
                self._penalty = min(_PENALTY_GROWTH * self._penalty, _MAX_PENALTY)
            last_overflow = overflow
        raise NoOptimum("the choice of paths did not settle")

    def _solve_master(self) -> float:
        """Solve for the candidate paths, and return the overflow that they leave."""
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            self._progress.update()
            fault = self._master.solve(self._rates, self._relaxed_capacities, self._penalty, self._progress)
            if not fault:
                self._iterations.append(self._master.iterations)
                return self._master.overflow
            self._master = _MasterProgram(self._candidates, self._rise, seed=attempt)
        raise NoOptimum(fault)

    def _cheaper_paths(self) -> tuple[Ints, Paths] | None:
        """Return flows and paths that would lower the cost, or None if there are none. This raises the lower bound.

        Prices swing from round to round, so paths that are cheap at their running mean are tried first.
        """
        candidates, rates = self._candidates, self._rates
        latest_prices = self._master.prices
        self._mean_prices = (self._mean_prices + latest_prices) / 2
        latest_costs = 1 + latest_prices
        margin = 2 * TOLERANCE * self._penalty
        to_beat = candidates.least_costs(latest_costs) - margin
        for prices in (self._mean_prices, latest_prices):
            trees = candidates.search(1 + prices)
            known_costs = candidates.least_costs(1 + prices)
            min_costs = np.where(candidates.is_free, trees.costs, known_costs)
            bound = float(min_costs @ rates - prices @ self._relaxed_capacities)
            self._lower_bound = max(self._lower_bound, bound)
            flows = largest((known_costs - min_costs - margin) * rates, _MAX_NEW_PATHS_PER_ARC * len(prices))
            paths = candidates.trace(trees, flows)
            gaining = np.flatnonzero(paths.sums(latest_costs) < to_beat[flows])
            if len(gaining):
                return flows[gaining], paths[gaining]
        return None

    def _add_paths(self, flows: Ints, paths: Paths) -> None:
        """Set up the program anew with a path more for each of these flows."""
        previous = self._master
        amounts, in_basis = previous.amounts()
        in_basis = self._candidates.renew(self._rates, amounts, in_basis, 1 + previous.prices, flows, paths)
        self._master = _MasterProgram(self._candidates, self._rise)
        if len(flows) <= _MAX_WARM_NEW_PATHS * len(self._capacities):
            self._master.warm_start(previous, in_basis)


class _MasterProgram:
    """Carries given rates on the candidate paths with the least total load. An arc may overflow, at a penalty.

    A flow with one alternate needs only a bound on its column, and the dual simplex method flips thousands of such
    bounds in an iteration. Flows that make the same detour share a column.

    The *retreat* takes back a share of the rates' last `rise` from all arcs at once. Where many arcs would overflow it
    is cheaper, and the prices are then those of the inequality that the rising rates meet first.

    Columns: the detours, each arc's overflow, the retreat. Rows: each arc's load, each flow with several alternates.
    """

    def __init__(self, candidates: CandidatePaths, rise: Floats, seed: int = 0) -> None:
        self._candidates = candidates
        mains, alternates, owners = candidates.mains, candidates.alternates, candidates.owners
        self._arc_count = arcs = alternates.size
        alternate_counts = np.bincount(owners, minlength=len(mains))
        self._flows_with_rows = np.flatnonzero(alternate_counts > 1)
        has_row = alternate_counts[owners] > 1

        # Equal detours have equal keys, but a flow with a row of its own shares no column.
        keys = candidates.detour_keys + np.where(has_row, owners + 1, 0)
        _, distinct, self._column_of = np.unique(keys, return_index=True, return_inverse=True)
        self._detour_count = len(distinct)

        # These matrices have a row for each column of the program.
        load_changes = alternates[distinct].matrix - mains[owners[distinct]].matrix
        with_row = np.flatnonzero(has_row[distinct])
        rows = np.searchsorted(self._flows_with_rows, owners[distinct][with_row])
        flow_rows = len(self._flows_with_rows)
        flow_entries = csr_array((np.ones(len(rows)), (with_row, rows)), (self._detour_count, flow_rows))
        overflows = csr_array((-np.ones(arcs), np.arange(arcs), np.arange(arcs + 1)), (arcs, arcs + flow_rows))
        retreat = csr_array((1, arcs + flow_rows))
        self._overflow_weights = np.ones(arcs + 1)
        detours = hstack([load_changes, flow_entries], format="csr")
        columns = csr_array(vstack([detours, overflows, retreat], format="csr"))
        self._solver = _build_solver(columns, load_changes.sum(axis=1), seed)
        self.set_retreat(rise)

    def set_retreat(self, rise: Floats) -> None:
        """Make the retreat take back the loads of this `rise` of the rates."""
        loads = self._candidates.mains.loads(rise)
        entries = np.divide(
            loads, loads.max(), out=np.zeros(len(loads)), where=loads > _MIN_RETREAT_ENTRY * loads.max()
        )
        column = self._detour_count + self._arc_count
        for arc, entry in enumerate(entries.tolist()):
            self._solver.changeCoeff(arc, column, -entry)
        self._overflow_weights[-1] = max(1.0, _RETREAT_DISCOUNT * entries.sum())

    def warm_start(self, previous: _MasterProgram, in_basis: _Mask) -> None:
        """Take over as much of a basis as still fits, given the alternates that were in it. HiGHS repairs the rest."""
        old_columns, old_rows = previous._basis()
        detours = np.bincount(self._column_of[in_basis], minlength=self._detour_count) > 0
        columns = np.append(detours, old_columns[previous._detour_count :])
        rows = np.append(old_rows[: self._arc_count], np.ones(len(self._flows_with_rows), dtype=bool))
        status = highspy.HighsBasisStatus
        basic, at_lower, at_upper = status.kBasic, status.kLower, status.kUpper
        basis = highspy.HighsBasis()
        basis.col_status = [basic if is_basic else at_lower for is_basic in columns.tolist()]
        basis.row_status = [basic if is_basic else at_upper for is_basic in rows.tolist()]
        self._solver.setBasis(basis)

    def solve(self, rates: Floats, capacities: Floats, penalty: float, progress: ProgressLogger) -> str | None:
        """Find an optimum, and set its `cost`, its total `overflow` and the arcs' `prices`; or return why not."""
        solver = self._solver
        self._rates = rates
        self._set_bounds(capacities)
        overflow_columns = np.arange(len(self._overflow_weights), dtype=np.int32) + self._detour_count
        solver.changeColsCost(len(overflow_columns), overflow_columns, penalty * self._overflow_weights)
        solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE * penalty)
        if fault := run_solver(solver, progress, _ITERATION_TIMEOUT):
            return fault
        solution = solver.getSolution()
        self.iterations: int = solver.getInfo().simplex_iteration_count
        self._detour_values, overflows = np.split(np.array(solution.col_value), [self._detour_count])
        self.cost = float(self._main_loads.sum()) + solver.getObjectiveValue()
        self.overflow = float(self._overflow_weights @ np.where(overflows > TOLERANCE, overflows, 0.0))
        self.prices: Floats = np.maximum(-np.array(solution.row_dual)[: self._arc_count], 0)
        return None

    def tighten(self, capacities: Floats) -> None:
        """Take the last basis's solution for slightly smaller capacities, if that basis is feasible for them too."""
        self._set_bounds(capacities)
        self._solver.setOptionValue("simplex_iteration_limit", 0)
        self._solver.setOptionValue("primal_feasibility_tolerance", 10 * TOLERANCE)
        if not run_solver(self._solver):
            self._detour_values = np.array(self._solver.getSolution().col_value)[: self._detour_count]

    def overflow_prices(self) -> Floats:
        """Return the arcs' prices in the last basis, if overflow costs 1 and nothing else costs anything."""
        overflows = self._basic_variables() - self._detour_count
        costs = np.where(overflows >= 0, self._overflow_weights[np.maximum(overflows, 0)], 0.0)
        prices = -self._solver.getBasisTransposeSolve(costs)[1][: self._arc_count]  # type: ignore[attr-defined]
        return np.where(prices > TOLERANCE, prices, 0.0)

    def amounts(self) -> tuple[Floats, _Mask]:
        """Return what each alternate carries, and which of them are in the basis."""
        amounts, may_split = _distribute(self._detour_values, self._column_of, self._rates[self._candidates.owners])
        basic_columns, _ = self._basis()
        return amounts, may_split & basic_columns[self._column_of]

    def _set_bounds(self, capacities: Floats) -> None:
        rates, candidates = self._rates, self._candidates
        self._main_loads = candidates.mains.loads(rates)
        limits = np.append(capacities - self._main_loads, rates[self._flows_with_rows])
        bound_rows(self._solver, np.arange(len(limits)), np.full(len(limits), -np.inf), limits)
        max_detours = sum_by_index(self._column_of, rates[candidates.owners], self._detour_count)
        # If every column has both bounds, the dual simplex method can start from any basis.
        max_overflows = np.full(len(self._overflow_weights), 2 * rates.sum())
        upper = np.append(max_detours, max_overflows)
        self._solver.changeColsBounds(len(upper), np.arange(len(upper), dtype=np.int32), np.zeros(len(upper)), upper)

    def _basic_variables(self) -> Ints:
        """Return for each row of the last basis its column; or, counting down from -1, the row whose slack it is."""
        return np.asarray(self._solver.getBasicVariables()[1], dtype=np.intp)  # type: ignore[attr-defined]

    def _basis(self) -> tuple[_Mask, _Mask]:
        """Return which columns are in the last basis, and which rows."""
        variables = self._basic_variables()
        columns = np.zeros(self._solver.getNumCol(), dtype=bool)
        columns[variables[variables >= 0]] = True
        rows = np.zeros(len(variables), dtype=bool)
        rows[-1 - variables[variables < 0]] = True
        return columns, rows


def _distribute(values: Floats, column_of: Ints, rates: Floats) -> tuple[Floats, _Mask]:
    """Divide each column's value among the flows that share it. Return their amounts, and which flows may be split.

    Flows move whole, from the smallest up. Only a column's largest is split, and as near to its half as can be.
    """
    order = np.lexsort((rates, column_of))
    offsets = offsets_of(np.bincount(column_of, minlength=len(values)))
    largest = order[offsets[1:] - 1]
    is_largest = np.zeros(len(rates), dtype=bool)
    is_largest[largest] = True

    running = np.append(0, rates[order].cumsum())
    midpoints = np.empty(len(rates))  # the sum of the column's smaller flows, and half of this one
    midpoints[order] = running[1:] - running[offsets[column_of[order]]] - rates[order] / 2
    for_whole_flows = values - rates[largest] / 2
    amounts = np.where(~is_largest & (midpoints <= for_whole_flows[column_of]), rates, 0.0)
    amounts[largest] = np.clip(values - sum_by_index(column_of, amounts, len(values)), 0, rates[largest])
    return amounts, is_largest


def _build_solver(columns: csr_array, costs: Floats, seed: int) -> highspy.Highs:
    """Return a solver whose matrix has the rows of `columns` as its columns. The first of them have `costs`."""
    width, height = columns.shape
    solver = simplex_solver()
    solver.setOptionValue("simplex_scale_strategy", 0)  # no entry is far from 1 or -1
    solver.setOptionValue("simplex_dual_edge_weight_strategy", 2)  # steepest edge avoids nearly singular bases
    solver.setOptionValue("random_seed", seed)
    nothing = np.zeros(0, dtype=np.int32)
    solver.addRows(height, np.full(height, -np.inf), np.zeros(height), 0, nothing, nothing, np.zeros(0))
    costs, bounds = np.append(costs, np.zeros(width - len(costs))), np.zeros(width)
    starts, rows = columns.indptr[:-1].astype(np.int32), columns.indices.astype(np.int32)
    solver.addCols(width, costs, bounds, bounds, columns.nnz, starts, rows, columns.data)
    return solver
