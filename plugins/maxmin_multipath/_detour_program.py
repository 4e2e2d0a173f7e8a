"""Routes very many flows, by column generation over a program that has a row for each link and not for each flow."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, vstack

from fairmeter import Floats, Ints, offsets_of
from fairmeter.plugins._highs import TOLERANCE, bound_rows, failure, simplex
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins._search import Trees
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Split
from fairmeter.plugins.maxmin_multipath._cuts import CutSearch, TwoCore
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class _CandidatePaths:
    """Each claimant's main path, and `others`, which belong to `owners` and carry `amounts`. The main one has the rest.

    A claimant is known by its place among them. Those that are not `free` have all their paths from the start.
    `in_basis` marks the others that were in the solver's last basis.
    """

    choices: AllowedPaths
    free: Flags
    mains: Paths
    others: Paths
    owners: Ints
    amounts: Floats
    in_basis: Flags

    @classmethod
    def first(cls, choices: AllowedPaths) -> _CandidatePaths:
        """Each flow on its default path, or on the first that it is confined to."""
        flows, confined, arcs = choices.active_flows.tolist(), choices.confined, choices.problem.network.switch_arcs
        mains = Paths.of([confined[flow][0] if flow in confined else choices.default[flow] for flow in flows], arcs)
        rest = [(place, path) for place, flow in enumerate(flows) if flow in confined for path in confined[flow][1:]]
        others, owners = Paths.of([path for _, path in rest], arcs), np.array([place for place, _ in rest], np.intp)
        free = ~np.isin(choices.active_flows, list(confined))
        return cls(choices, free, mains, others, owners, np.zeros(len(rest)), np.zeros(len(rest), dtype=bool))

    def carrying(self, rates: Floats, amounts: Floats, in_basis: Flags) -> _CandidatePaths:
        """With new amounts, and with each flow's fullest path as its main one."""
        owners, amounts, in_basis = self.owners, amounts.copy(), in_basis.copy()
        rest = rates - total(owners, amounts, len(rates))
        order = np.argsort(-amounts, kind="stable")
        fullest = order[np.unique(owners[order], return_index=True)[1]]
        risen = fullest[amounts[fullest] > rest[owners[fullest]]]
        flows = owners[risen]
        mains, others = np.arange(len(rates)), np.arange(len(owners)) + len(rates)
        mains[flows], others[risen], amounts[risen] = others[risen], flows, rest[flows]
        in_basis[risen] &= (np.bincount(owners)[flows] == 1) | (rest[flows] > TOLERANCE)
        paths = Paths.joined([self.mains, self.others])
        return _CandidatePaths(self.choices, self.free, paths[mains], paths[others], owners, amounts, in_basis)

    def cheapest(self, costs: Floats) -> tuple[Floats, Ints, Paths]:
        """Each flow's least sum of `costs` on any path that it may take; those who lack that path; and the paths."""
        choices, least = self.choices, self.mains.sums(costs)
        np.minimum.at(least, self.owners, self.others.sums(costs))
        trees = Trees(
            choices.problem.network, costs, choices.usable, *choices.problem.terminals[:, choices.active_flows]
        )
        flows = np.flatnonzero(self.free & (trees.costs < least * (1 - TOLERANCE)))
        least[flows], paths = trees.costs[flows], trees.paths(flows)
        return least, flows, Paths(paths.offsets, paths.arcs, self.mains.size)

    def offered(self, flows: Ints, paths: Paths) -> _CandidatePaths:
        """With a new path for each of these flows. An idle path stays only if its flow would else have no other."""
        owners = self.owners
        needed = self.in_basis | (self.amounts > TOLERANCE) | ~self.free[owners]
        served = np.bincount(np.append(owners[needed], flows), minlength=len(self.mains)) > 0
        newest = len(owners) - 1 - np.unique(owners[::-1], return_index=True)[1]
        kept = np.union1d(np.flatnonzero(needed), newest[~served[owners[newest]]])
        return _CandidatePaths(
            self.choices,
            self.free,
            self.mains,
            Paths.joined([self.others[kept], paths]),
            np.append(owners[kept], flows),
            np.append(self.amounts[kept], np.zeros(len(flows))),
            np.append(self.in_basis[kept], np.zeros(len(flows), dtype=bool)),
        )

    def splits(self, rates: Floats, places: Ints) -> dict[int, Split]:
        """The paths of some active_flows, by the flows' own numbers."""
        flows, rest = self.choices.active_flows, rates - total(self.owners, self.amounts, len(rates))
        mains = zip(flows[places].tolist(), self.mains[places].listed(), rest[places].tolist(), strict=True)
        splits = {flow: {path: rate} for flow, path, rate in mains}
        used = np.flatnonzero((self.amounts > TOLERANCE) & np.isin(self.owners, places))
        owners, amounts = flows[self.owners[used]].tolist(), self.amounts[used].tolist()
        for flow, path, rate in zip(owners, self.others[used].listed(), amounts, strict=True):
            splits[flow][path] = splits[flow].get(path, 0.0) + rate
        return splits

    def loop(self, rates: Floats) -> bool:
        """Whether the paths of some free flow, taken together, go round in a circle."""
        split = np.unique(self.owners[(self.amounts > TOLERANCE) & self.free[self.owners]])
        return any(map(self.choices.loops, self.splits(rates, split).values()))


_PATIENCE = 3.0  # seconds for a step, which usually takes under a thousandth of one


class _MasterProgram:
    """The least sum of arcs' `costs` that carries given rates on the candidates. An arc may overflow, at a penalty.

    A flow with one other path needs only a bound on its column, and the dual simplex method flips thousands of such
    bounds in a step. Flows that make the same detour share a column.

    Columns: the detours, then each arc's overflow. Rows: each arc's load, then each flow with several other paths.
    """

    def __init__(self, candidates: _CandidatePaths, costs: Floats, before: _MasterProgram | None = None) -> None:
        self.candidates, self._arcs = candidates, len(costs)
        mains, others, owners = candidates.mains, candidates.others, candidates.owners
        counts = np.bincount(owners, minlength=len(mains))
        self._with_rows, has_row = np.flatnonzero(counts > 1), counts[owners] > 1
        marks = _marks(others) - _marks(mains)[owners] + np.where(has_row, owners + 1, 0)
        _, firsts, self._column_of = np.unique(marks, return_index=True, return_inverse=True)
        self._count, self._main_costs = len(firsts), mains.sums(costs)

        moves = others[firsts].matrix - mains[owners[firsts]].matrix
        rows = np.searchsorted(self._with_rows, owners[firsts][has_row[firsts]])
        places = np.flatnonzero(has_row[firsts]), rows
        own = csr_array((np.ones(len(rows)), places), (self._count, len(self._with_rows)))
        arcs = np.arange(self._arcs + 1)
        overflows = csr_array((-np.ones(self._arcs), arcs[:-1], arcs), (self._arcs, self._arcs + own.shape[1]))
        columns = csr_array(vstack([hstack([moves, own], format="csr"), overflows], format="csr"))
        self._solver = _solver(columns, moves @ costs)
        if before:
            self._start_from(before)

    def _start_from(self, before: _MasterProgram) -> None:
        """Take over as much of a basis as still fits. HiGHS mends the rest."""
        columns, rows = before._basis()
        detours = np.bincount(self._column_of[self.candidates.in_basis], minlength=self._count) > 0
        columns, rows = np.append(detours, columns[before._count :]), rows[: self._arcs]
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        basic, lower, upper = status.kBasic, status.kLower, status.kUpper
        basis.col_status = [basic if each else lower for each in columns.tolist()]
        basis.row_status = [basic if each else upper for each in rows.tolist()] + [basic] * len(self._with_rows)
        self._solver.setBasis(basis)

    def solve(self, rates: Floats, capacities: Floats, penalty: float, pulse: Pulse) -> str | None:
        """Find an optimum, with its `cost`, its `overflow` in all and the arcs' `prices`; or say why there is none."""
        solver, self._rates = self._solver, rates
        self._state(capacities)
        overflows = np.arange(self._arcs, dtype=np.int32) + self._count
        solver.changeColsCost(self._arcs, overflows, np.full(self._arcs, penalty))
        solver.setOptionValue("dual_feasibility_tolerance", TOLERANCE * penalty)
        if fault := failure(solver, pulse, _PATIENCE):
            return fault
        solution = solver.getSolution()
        self._values, excess = np.split(np.array(solution.col_value), [self._count])
        self.cost = float(self._main_costs @ rates) + solver.getObjectiveValue()
        self.overflow = float(excess[excess > TOLERANCE].sum())
        self.prices: Floats = np.maximum(-np.array(solution.row_dual)[: self._arcs], 0)
        return None

    def narrow(self, capacities: Floats) -> None:
        """Take the last basis's solution for capacities that are a hair less, if it holds for them too."""
        self._state(capacities)
        self._solver.setOptionValue("simplex_iteration_limit", 0)
        self._solver.setOptionValue("primal_feasibility_tolerance", 10 * TOLERANCE)
        if not failure(self._solver):
            self._values = np.array(self._solver.getSolution().col_value)[: self._count]

    def overflow_prices(self) -> Floats:
        """The arcs' prices in the last basis, if overflow costs 1 and nothing else costs anything."""
        costs = (self._basic_numbers() >= self._count).astype(np.float64)
        prices = -self._solver.getBasisTransposeSolve(costs)[1][: self._arcs]  # type: ignore[attr-defined]
        return np.where(prices > TOLERANCE, prices, 0.0)

    def solution(self) -> _CandidatePaths:
        """The candidates, with what each carries."""
        amounts, may_split = _dealt(self._values, self._column_of, self._rates[self.candidates.owners])
        return self.candidates.carrying(self._rates, amounts, may_split & self._basis()[0][self._column_of])

    def _state(self, capacities: Floats) -> None:
        rates, candidates = self._rates, self.candidates
        limits = np.append(capacities - candidates.mains.loads(rates), rates[self._with_rows])
        bound_rows(self._solver, np.arange(len(limits)), np.full(len(limits), -np.inf), limits)
        detours = total(self._column_of, rates[candidates.owners], self._count)
        upper = np.append(detours, np.full(self._arcs, 2 * rates.sum()))  # if all have bounds, any basis is a start
        self._solver.changeColsBounds(len(upper), np.arange(len(upper), dtype=np.int32), np.zeros(len(upper)), upper)

    def _basic_numbers(self) -> Ints:
        """For each row of the last basis, its column; or, counting down from -1, the row whose slack it is."""
        return np.asarray(self._solver.getBasicVariables()[1], dtype=np.intp)  # type: ignore[attr-defined]

    def _basis(self) -> tuple[Flags, Flags]:
        """Which columns are in the last basis, and which rows."""
        numbers = self._basic_numbers()
        columns, rows = np.zeros(self._solver.getNumCol(), dtype=bool), np.zeros(len(numbers), dtype=bool)
        columns[numbers[numbers >= 0]], rows[-1 - numbers[numbers < 0]] = True, True
        return columns, rows


def _marks(paths: Paths) -> Ints:
    """For each path, the sum of its arcs' random 64-bit numbers. Only equal detours change it by the same amount."""
    numbers = np.random.default_rng(0).integers(-(2**63), 2**63, paths.size)
    return np.diff(np.append(0, numbers[paths.arcs].cumsum())[paths.offsets])


def _dealt(values: Floats, columns: Ints, sizes: Floats) -> tuple[Floats, Flags]:
    """Deal each column's value among its flows, and mark the one that may be split: the largest, and near its half."""
    order = np.lexsort((sizes, columns))
    bounds = offsets_of(np.bincount(columns, minlength=len(values)))
    largest, sums = order[bounds[1:] - 1], np.append(0, sizes[order].cumsum())
    middles, is_largest = np.empty(len(sizes)), np.zeros(len(sizes), dtype=bool)
    middles[order], is_largest[largest] = sums[1:] - sums[bounds[columns[order]]] - sizes[order] / 2, True
    amounts = np.where(~is_largest & (middles <= (values - sizes[largest] / 2)[columns]), sizes, 0.0)
    amounts[largest] = np.clip(values - total(columns, amounts, len(values)), 0, sizes[largest])
    return amounts, is_largest


def _solver(columns: csr_array, costs: Floats) -> highspy.Highs:
    """A solver for a matrix that has these `columns`, the first of which have `costs`."""
    program, solver = highspy.HighsLp(), simplex()
    program.num_col_, program.num_row_ = width, height = columns.shape
    program.col_cost_ = np.append(costs, np.zeros(width - len(costs)))
    program.col_lower_, program.col_upper_ = np.zeros(width), np.zeros(width)
    program.row_lower_, program.row_upper_ = np.full(height, -np.inf), np.zeros(height)
    stated = program.a_matrix_
    stated.start_, stated.index_, stated.value_ = columns.indptr, columns.indices, columns.data
    solver.setOptionValue("simplex_scale_strategy", 0)  # every entry is 1 or -1
    solver.setOptionValue("simplex_dual_edge_weight_strategy", 2)  # steepest edge shuns nearly singular bases
    solver.passModel(program)
    return solver


_MAX_FLOWS_FOR_PATH_PROGRAM = (
    1000  # flows; with no more, a row for each is quick enough, and allows a search for plainer paths
)
_PAIRS = 1000  # of switches, for each flow; with more, the search for cuts would take the time and the memory
_JITTER = 0.005  # of a hop's cost, since the simplex method stalls among equally short paths
_GAP = 0.004  # by which the routing may cost more than the least; with the jitter, under 1%
_SLACKS = 1e-10, 1e-9, 1e-8, 1e-7  # of a capacity; fair rates fill links exactly, and rounding must not make them fail
_RANGE = 1e4  # the widest link in the program's unit, at most
_PENALTY, _DEAREST = 30.0, 1e6  # hops that overflow costs: at first, and at most. Lower prices find paths sooner
_SLOW, _RAISE = 0.9, 4.0  # if a round leaves this share of the overflow, the penalty grows by this factor
_STARTS = 4  # of the solver on one program; rounding can leave it stuck, and with other jitter it takes another way
_ROUNDS = 300


class DetourProgram:
    """Each round solves for the paths in hand, and then offers flows the paths that are cheapest at the new prices."""

    looks_ahead = True
    _program: _MasterProgram

    @classmethod
    def if_quicker(cls, choices: AllowedPaths, pulse: Pulse) -> DetourProgram | None:
        """This program, unless one with a row for each flow would be quicker."""
        if len(choices.active_flows) <= _MAX_FLOWS_FOR_PATH_PROGRAM or not len(choices.usable):
            return None
        mesh = TwoCore(choices)
        return cls(choices, mesh, pulse) if len(mesh.switches) ** 2 <= _PAIRS * len(choices.active_flows) else None

    def __init__(self, choices: AllowedPaths, mesh: TwoCore, pulse: Pulse) -> None:
        network = choices.problem.network
        self._choices, self._pulse, self._cuts = choices, pulse, CutSearch(choices, mesh)
        widths = network.capacities[choices.usable]
        self._unit = max(widths.min(), widths.max() / _RANGE)
        self._capacities = network.capacities[: network.switch_arcs] / self._unit
        self._chance, self._slacks, self._penalty = np.random.default_rng(0), list(_SLACKS), _PENALTY
        self._rates, self._lately = np.zeros(len(choices.active_flows)), np.zeros(network.switch_arcs)
        self._least = 0.0  # that any routing of these rates costs, as far as is known
        self._start(_CandidatePaths.first(choices))

    def separate(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """The cheap ones first: cuts, and then the program's own proof."""
        self._rates, self._least = rates[self._choices.active_flows] / self._unit, 0.0
        yield from self._cuts.overloaded(rates)
        while self._slacks:
            if (proof := self._proof()) is None:
                return
            yield [proof]
            del self._slacks[0]  # the caller goes on, so only rounding is in the way
        raise NoOptimum("the rates that the bottlenecks allow could not be routed")

    def splits(self) -> dict[int, Split]:
        """The paths of the flows that get anything, for the last rates, with nearly the least total load."""
        self._pulse.beat("all rates are known; shortening the paths")
        for _ in range(_ROUNDS):
            candidates = self._program.solution()
            better = self._better(candidates)
            if not better or (self._program.cost <= self._least * (1 + _GAP) and not candidates.loop(self._rates)):
                self._program.narrow(self._capacities)  # the slack would show as hair-thin paths
                return self._program.solution().splits(self._rates, np.flatnonzero(self._rates))
            self._program = _MasterProgram(better, self._costs, self._program)
            if self._proof() is not None:
                break
        raise NoOptimum("the paths did not become short")

    @property
    def _room(self) -> Floats:
        return np.asarray(self._capacities * (1 + self._slacks[0]))

    def _proof(self) -> Floats | None:
        """Route the rates, or find link prices under which they cost more than the capacity (Farkas's lemma)."""
        choices, last = self._choices, math.inf
        for _ in range(_ROUNDS):
            if not (overflow := self._solve()):
                return None
            prices = np.zeros(len(choices.problem.network.capacities))
            prices[: len(self._room)] = own = self._program.overflow_prices()
            if choices.lengths(prices)[choices.active_flows] @ self._rates - own @ self._room >= overflow / 2:
                return np.asarray(prices / prices.max())
            if better := self._better(self._program.solution()):
                self._program = _MasterProgram(better, self._costs, self._program)
            elif self._penalty == _DEAREST:
                return prices
            if not better or overflow > _SLOW * last:
                self._penalty = min(_RAISE * self._penalty, _DEAREST)
            last = overflow
        raise NoOptimum("the choice of paths did not settle")

    def _solve(self) -> float:
        """The overflow that the paths in hand leave."""
        for _ in range(_STARTS):
            self._pulse.beat()
            if not (fault := self._program.solve(self._rates, self._room, self._penalty, self._pulse)):
                return self._program.overflow
            self._start(self._program.candidates)
        raise NoOptimum(fault)

    def _start(self, candidates: _CandidatePaths) -> None:
        self._costs, self._least = 1 + _JITTER * self._chance.random(len(self._capacities)), 0.0
        self._program = _MasterProgram(candidates, self._costs)

    def _better(self, candidates: _CandidatePaths) -> _CandidatePaths | None:
        """With new paths that would lower the cost, if there are any.

        Prices swing from round to round, so paths that are cheap at their running mean are tried first.
        """
        latest = self._program.prices
        self._lately, costs = (self._lately + latest) / 2, self._costs + latest
        to_beat = candidates.mains.sums(costs) - 2 * TOLERANCE * self._penalty
        for prices in (self._lately, latest):
            least, flows, paths = candidates.cheapest(self._costs + prices)
            self._least = max(self._least, float(least @ self._rates - prices @ self._room))
            if len(gaining := np.flatnonzero((paths.sums(costs) < to_beat[flows]) & (self._rates[flows] > 0))):
                return candidates.offered(flows[gaining], paths[gaining])
        return None
