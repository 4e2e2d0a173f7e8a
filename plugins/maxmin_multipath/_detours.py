"""A linear program with a row for each link, whose columns move flows from their main paths to others."""

from __future__ import annotations

import highspy
import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from fairmeter import Floats, Ints, offsets_of
from fairmeter.plugins._highs import TOLERANCE, bound_rows, failure, simplex
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._candidates import Candidates, Flags

_PATIENCE = 3.0  # seconds for a step, which usually takes under a thousandth of one


class Detours:
    """The least sum of arcs' `costs` that carries given rates on the candidates. An arc may overflow, at a penalty.

    A flow with one other path needs only a bound on its column, and the dual simplex method flips thousands of such
    bounds in a step. Flows that make the same detour share a column.

    Columns: the detours, then each arc's overflow. Rows: each arc's load, then each flow with several other paths.
    """

    def __init__(self, candidates: Candidates, costs: Floats, before: Detours | None = None) -> None:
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

    def _start_from(self, before: Detours) -> None:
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

    def solution(self) -> Candidates:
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
