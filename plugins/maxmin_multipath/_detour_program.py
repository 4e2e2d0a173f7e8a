"""Routes very many flows, by column generation over a program that has a row for each link and not for each flow.

Each flow has a main path, which carries whatever its other paths do not. A column is a *detour*: it moves traffic from
a main path to another. So the basis has about the size of the network, whatever the number of flows. A round costs one
run of the dual simplex method, and up to two shortest-path searches towards each sink.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, vstack

from fairmeter import Floats, Ints, offsets_of
from fairmeter.plugins._highs import TOLERANCE, bound_rows, run_solver, simplex_solver
from fairmeter.plugins._paths import Path, Paths, sum_by_index
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins._search import ShortestPathTrees
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Split
from fairmeter.plugins.maxmin_multipath._cuts import CutSearch, TwoCore
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum

_Mask = NDArray[np.bool_]

_MAX_FLOWS_FOR_PATH_PROGRAM = 1000  # up to here, a row for each flow is quick enough, and gives tidier paths
_MAX_SWITCH_PAIRS_PER_FLOW = 1000  # with more, the search for cuts would take the time and the memory

_JITTER = 0.005  # of a hop's cost, since the simplex method stalls among equally short paths
_OPTIMALITY_GAP = 0.004  # by which the routing may cost more than the least; with the jitter, under 1%
_SLACKS = 1e-10, 1e-9, 1e-8, 1e-7  # of a capacity; fair rates fill links exactly, and rounding must not make them fail
_MAX_SCALED_CAPACITY = 1e4  # the widest link, in the program's unit

# Overflow costs a penalty, in hops. It starts low, since lower prices find paths sooner.
_FIRST_PENALTY = 30.0
_MAX_PENALTY = 1e6
_PENALTY_GROWTH = 4.0
_SLOW_PROGRESS = 0.9  # if a round leaves this fraction of the overflow, the penalty grows

_MAX_ROUNDS = 300
_MAX_ATTEMPTS = 4  # at one program; rounding can leave the solver stuck, and with other jitter it takes another way
_ITERATION_TIMEOUT = 3.0  # seconds; an iteration usually takes under a millisecond


class DetourProgram:
    """Each round solves for the candidate paths, and then adds the paths that are cheapest at the new prices.

    Rates and capacities are held in a unit of their own. Flows are numbered by their position among the active ones.
    """

    method = "detours"
    batches_levels = True

    @classmethod
    def if_suitable(cls, allowed: AllowedPaths, progress: ProgressLogger) -> DetourProgram | None:
        """Return this program, or None if one with a row for each flow would be quicker."""
        flows = len(allowed.active_flows)
        if flows <= _MAX_FLOWS_FOR_PATH_PROGRAM or not len(allowed.working_arcs):
            return None
        core = TwoCore(allowed)
        if len(core.switches) ** 2 > _MAX_SWITCH_PAIRS_PER_FLOW * flows:
            return None
        return cls(allowed, core, progress)

    def __init__(self, allowed: AllowedPaths, core: TwoCore, progress: ProgressLogger) -> None:
        network = allowed.problem.network
        self._allowed = allowed
        self._progress = progress
        self._cuts = CutSearch(allowed, core)
        working_capacities = network.capacities[allowed.working_arcs]
        self._unit = max(working_capacities.min(), working_capacities.max() / _MAX_SCALED_CAPACITY)
        self._capacities = network.capacities[: network.switch_arcs] / self._unit
        self._rates = np.zeros(len(allowed.active_flows))
        self._rng = np.random.default_rng(0)
        self._slacks = list(_SLACKS)  # the first is in use
        self._penalty = _FIRST_PENALTY
        self._mean_prices = np.zeros(network.switch_arcs)
        self._restart(_CandidatePaths.initial(allowed))

    def _restart(self, candidates: _CandidatePaths) -> None:
        """Draw new jitter, and set up the program with no basis."""
        self._costs = 1 + _JITTER * self._rng.random(len(self._capacities))
        self._lower_bound = 0.0  # on the cost of any routing of the rates
        self._master = _MasterProgram(candidates, self._costs)

    @property
    def _relaxed_capacities(self) -> Floats:
        return np.asarray(self._capacities * (1 + self._slacks[0]))

    def separate(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """Yield prices whose inequalities the rates may violate: cuts, which are cheap, and then the program's."""
        self._rates = rates[self._allowed.active_flows] / self._unit
        self._lower_bound = 0.0
        yield from self._cuts.overloaded(rates)
        while self._slacks:
            certificate = self._route_or_refute()
            if certificate is None:
                return
            yield [certificate]
            del self._slacks[0]  # the caller found no violation, so only rounding is in the way
        raise NoOptimum("the rates that the bottlenecks allow could not be routed")

    def splits(self) -> dict[int, Split]:
        """Return the paths of the flows that get anything, for the last rates, with nearly the least total load."""
        self._progress.update("all rates are known; shortening the paths")
        for _ in range(_MAX_ROUNDS):
            candidates = self._master.solution()
            improved = self._with_cheaper_paths(candidates)
            is_near_optimal = self._master.cost <= self._lower_bound * (1 + _OPTIMALITY_GAP)
            if improved is None or (is_near_optimal and not candidates.has_cycle(self._rates)):
                self._master.tighten(self._capacities)  # the slack would show as hair-thin paths
                return self._master.solution().splits(self._rates, np.flatnonzero(self._rates))
            self._master = _MasterProgram(improved, self._costs, self._master)
            if self._route_or_refute() is not None:
                break
        raise NoOptimum("the paths did not become short")

    def _route_or_refute(self) -> Floats | None:
        """Route the rates and return None, or return link prices at which they cost more than all the capacity.

        By Farkas's lemma, one of the two is always possible.
        """
        allowed, capacities = self._allowed, self._relaxed_capacities
        last_overflow = math.inf
        for _ in range(_MAX_ROUNDS):
            overflow = self._solve_master()
            if not overflow:
                return None
            switch_prices = self._master.overflow_prices()
            prices = np.zeros(len(allowed.problem.network.capacities))
            prices[: len(capacities)] = switch_prices
            traffic_cost = allowed.lengths(prices)[allowed.active_flows] @ self._rates
            if traffic_cost - switch_prices @ capacities >= overflow / 2:
                return np.asarray(prices / prices.max())

            improved = self._with_cheaper_paths(self._master.solution())
            if improved is not None:
                self._master = _MasterProgram(improved, self._costs, self._master)
            elif self._penalty == _MAX_PENALTY:
                return prices
            if improved is None or overflow > _SLOW_PROGRESS * last_overflow:
                self._penalty = min(_PENALTY_GROWTH * self._penalty, _MAX_PENALTY)
            last_overflow = overflow
        raise NoOptimum("the choice of paths did not settle")

    def _solve_master(self) -> float:
        """Solve for the candidate paths, and return the overflow that they leave."""
        for _ in range(_MAX_ATTEMPTS):
            self._progress.update()
            fault = self._master.solve(self._rates, self._relaxed_capacities, self._penalty, self._progress)
            if not fault:
                return self._master.overflow
            self._restart(self._master.candidates)
        raise NoOptimum(fault)

    def _with_cheaper_paths(self, candidates: _CandidatePaths) -> _CandidatePaths | None:
        """Add paths that would lower the cost, or return None if there are none. This also raises the lower bound.

        Prices swing from round to round, so paths that are cheap at their running mean are tried first.
        """
        latest_prices = self._master.prices
        self._mean_prices = (self._mean_prices + latest_prices) / 2
        latest_costs = self._costs + latest_prices
        to_beat = candidates.mains.sums(latest_costs) - 2 * TOLERANCE * self._penalty
        for prices in (self._mean_prices, latest_prices):
            min_costs, flows, paths = candidates.cheapest(self._costs + prices)
            bound = float(min_costs @ self._rates - prices @ self._relaxed_capacities)
            self._lower_bound = max(self._lower_bound, bound)
            gaining = np.flatnonzero((paths.sums(latest_costs) < to_beat[flows]) & (self._rates[flows] > 0))
            if len(gaining):
                return candidates.with_paths(flows[gaining], paths[gaining])
        return None


@dataclass(frozen=True, eq=False)
class _CandidatePaths:
    """Each flow's main path, and `alternates`, which belong to `owners` and carry `amounts`. The main one has the rest.

    A flow that is not `free` is confined, and has all its paths from the start. `in_basis` marks the alternates that
    were in the solver's last basis.
    """

    allowed: AllowedPaths
    free: _Mask
    mains: Paths
    alternates: Paths
    owners: Ints
    amounts: Floats
    in_basis: _Mask

    @classmethod
    def initial(cls, allowed: AllowedPaths) -> _CandidatePaths:
        """Put each flow on its default path, or on the first that it is confined to."""
        mains: list[Path] = []
        alternates: list[Path] = []
        owners: list[int] = []
        for position, flow in enumerate(allowed.active_flows.tolist()):
            main, *others = allowed.confined.get(flow, [allowed.default[flow]])
            mains.append(main)
            alternates += others
            owners += [position] * len(others)
        arcs = allowed.problem.network.switch_arcs
        return cls(
            allowed=allowed,
            free=~np.isin(allowed.active_flows, list(allowed.confined)),
            mains=Paths.of(mains, arcs),
            alternates=Paths.of(alternates, arcs),
            owners=np.array(owners, np.intp),
            amounts=np.zeros(len(owners)),
            in_basis=np.zeros(len(owners), dtype=bool),
        )

    def with_amounts(self, rates: Floats, amounts: Floats, in_basis: _Mask) -> _CandidatePaths:
        """Take new amounts for the alternates, and make each flow's fullest path its main one."""
        owners = self.owners
        on_main = rates - sum_by_index(owners, amounts, len(rates))
        by_amount = np.argsort(-amounts, kind="stable")
        fullest = by_amount[np.unique(owners[by_amount], return_index=True)[1]]
        promoted = fullest[amounts[fullest] > on_main[owners[fullest]]]
        flows = owners[promoted]

        # Swap those with their flows' main paths, by positions in `paths`.
        paths = Paths.joined([self.mains, self.alternates])
        mains = np.arange(len(rates))
        alternates = np.arange(len(owners)) + len(rates)
        mains[flows] = alternates[promoted]
        alternates[promoted] = flows
        amounts = amounts.copy()
        amounts[promoted] = on_main[flows]
        in_basis = in_basis.copy()
        in_basis[promoted] &= (np.bincount(owners)[flows] == 1) | (on_main[flows] > TOLERANCE)
        return replace(self, mains=paths[mains], alternates=paths[alternates], amounts=amounts, in_basis=in_basis)

    def cheapest(self, costs: Floats) -> tuple[Floats, Ints, Paths]:
        """Return each flow's least cost on any allowed path, the flows that lack that path, and those paths."""
        allowed = self.allowed
        min_costs = self.mains.sums(costs)
        np.minimum.at(min_costs, self.owners, self.alternates.sums(costs))
        sources, sinks = allowed.problem.terminals[:, allowed.active_flows]
        trees = ShortestPathTrees(allowed.problem.network, costs, allowed.working_arcs, sources, sinks)
        flows = np.flatnonzero(self.free & (trees.costs < min_costs * (1 - TOLERANCE)))
        min_costs[flows] = trees.costs[flows]
        paths = trees.paths(flows)
        return min_costs, flows, Paths(paths.offsets, paths.arcs, self.mains.size)

    def with_paths(self, flows: Ints, paths: Paths) -> _CandidatePaths:
        """Add a path for each of these flows. An idle alternate stays only if its flow would otherwise have none."""
        owners = self.owners
        is_needed = self.in_basis | (self.amounts > TOLERANCE) | ~self.free[owners]
        has_alternate = np.bincount(np.append(owners[is_needed], flows), minlength=len(self.mains)) > 0
        newest = len(owners) - 1 - np.unique(owners[::-1], return_index=True)[1]
        kept = np.union1d(np.flatnonzero(is_needed), newest[~has_alternate[owners[newest]]])
        return replace(
            self,
            alternates=Paths.joined([self.alternates[kept], paths]),
            owners=np.append(owners[kept], flows),
            amounts=np.append(self.amounts[kept], np.zeros(len(flows))),
            in_basis=np.append(self.in_basis[kept], np.zeros(len(flows), dtype=bool)),
        )

    def splits(self, rates: Floats, positions: Ints) -> dict[int, Split]:
        """Return the paths of the active flows at these positions, by the flows' numbers in the problem."""
        flows = self.allowed.active_flows
        on_main = rates - sum_by_index(self.owners, self.amounts, len(rates))
        mains = zip(flows[positions].tolist(), self.mains[positions].listed(), on_main[positions].tolist(), strict=True)
        splits = {flow: {path: rate} for flow, path, rate in mains}
        used = np.flatnonzero((self.amounts > TOLERANCE) & np.isin(self.owners, positions))
        owners = flows[self.owners[used]].tolist()
        for flow, path, rate in zip(owners, self.alternates[used].listed(), self.amounts[used].tolist(), strict=True):
            splits[flow][path] = splits[flow].get(path, 0.0) + rate
        return splits

    def has_cycle(self, rates: Floats) -> bool:
        """Say whether the paths of some free flow, taken together, form a directed cycle."""
        split_flows = np.unique(self.owners[(self.amounts > TOLERANCE) & self.free[self.owners]])
        return any(map(self.allowed.has_cycle, self.splits(rates, split_flows).values()))


class _MasterProgram:
    """Carries given rates on the candidate paths at the least sum of arcs' `costs`. An arc may overflow, at a penalty.

    A flow with one alternate needs only a bound on its column, and the dual simplex method flips thousands of such
    bounds in an iteration. Flows that make the same detour share a column.

    Columns: the detours, then each arc's overflow. Rows: each arc's load, then each flow with several alternates.
    """

    def __init__(self, candidates: _CandidatePaths, costs: Floats, previous: _MasterProgram | None = None) -> None:
        self.candidates = candidates
        mains, alternates, owners = candidates.mains, candidates.alternates, candidates.owners
        self._arc_count = arcs = len(costs)
        self._main_costs = mains.sums(costs)
        alternate_counts = np.bincount(owners, minlength=len(mains))
        self._flows_with_rows = np.flatnonzero(alternate_counts > 1)
        has_row = alternate_counts[owners] > 1

        # Equal detours have equal keys, but a flow with a row of its own shares no column.
        keys = _hashes(alternates) - _hashes(mains)[owners] + np.where(has_row, owners + 1, 0)
        _, distinct, self._column_of = np.unique(keys, return_index=True, return_inverse=True)
        self._detour_count = len(distinct)

        # These matrices have a row for each column of the program.
        load_changes = alternates[distinct].matrix - mains[owners[distinct]].matrix
        with_row = np.flatnonzero(has_row[distinct])
        rows = np.searchsorted(self._flows_with_rows, owners[distinct][with_row])
        flow_rows = len(self._flows_with_rows)
        flow_entries = csr_array((np.ones(len(rows)), (with_row, rows)), (self._detour_count, flow_rows))
        overflows = csr_array((-np.ones(arcs), np.arange(arcs), np.arange(arcs + 1)), (arcs, arcs + flow_rows))
        columns = csr_array(vstack([hstack([load_changes, flow_entries], format="csr"), overflows], format="csr"))
        self._solver = _build_solver(columns, load_changes @ costs)
        if previous:
            self._warm_start(previous)

    def _warm_start(self, previous: _MasterProgram) -> None:
        """Take over as much of a basis as still fits. HiGHS repairs the rest."""
        old_columns, old_rows = previous._basis()
        detours = np.bincount(self._column_of[self.candidates.in_basis], minlength=self._detour_count) > 0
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
        overflow_columns = np.arange(self._arc_count, dtype=np.int32) + self._detour_count
        solver.changeColsCost(self._arc_count, overflow_columns, np.full(self._arc_count, penalty))
        solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE * penalty)
        if fault := run_solver(solver, progress, _ITERATION_TIMEOUT):
            return fault
        solution = solver.getSolution()
        self._detour_values, overflows = np.split(np.array(solution.col_value), [self._detour_count])
        self.cost = float(self._main_costs @ rates) + solver.getObjectiveValue()
        self.overflow = float(overflows[overflows > TOLERANCE].sum())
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
        costs = (self._basic_variables() >= self._detour_count).astype(np.float64)
        prices = -self._solver.getBasisTransposeSolve(costs)[1][: self._arc_count]  # type: ignore[attr-defined]
        return np.where(prices > TOLERANCE, prices, 0.0)

    def solution(self) -> _CandidatePaths:
        """Return the candidates, with what each carries."""
        amounts, may_split = _distribute(self._detour_values, self._column_of, self._rates[self.candidates.owners])
        basic_columns, _ = self._basis()
        return self.candidates.with_amounts(self._rates, amounts, may_split & basic_columns[self._column_of])

    def _set_bounds(self, capacities: Floats) -> None:
        rates, candidates = self._rates, self.candidates
        limits = np.append(capacities - candidates.mains.loads(rates), rates[self._flows_with_rows])
        bound_rows(self._solver, np.arange(len(limits)), np.full(len(limits), -np.inf), limits)
        max_detours = sum_by_index(self._column_of, rates[candidates.owners], self._detour_count)
        # If every column has both bounds, the dual simplex method can start from any basis.
        max_overflows = np.full(self._arc_count, 2 * rates.sum())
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


def _hashes(paths: Paths) -> Ints:
    """Sum a random 64-bit number for each arc along each path. Only equal detours change that by the same amount."""
    arc_hashes = np.random.default_rng(0).integers(-(2**63), 2**63, paths.size)
    return np.diff(np.append(0, arc_hashes[paths.arcs].cumsum())[paths.offsets])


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


def _build_solver(columns: csr_array, costs: Floats) -> highspy.Highs:
    """Return a solver whose matrix has the rows of `columns` as its columns. The first of them have `costs`."""
    width, height = columns.shape
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = width, height
    program.col_cost_ = np.append(costs, np.zeros(width - len(costs)))
    program.col_lower_, program.col_upper_ = np.zeros(width), np.zeros(width)
    program.row_lower_, program.row_upper_ = np.full(height, -np.inf), np.zeros(height)
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    solver = simplex_solver()
    solver.setOptionValue("simplex_scale_strategy", 0)  # every entry is 1 or -1
    solver.setOptionValue("simplex_dual_edge_weight_strategy", 2)  # steepest edge avoids nearly singular bases
    solver.passModel(program)
    return solver
