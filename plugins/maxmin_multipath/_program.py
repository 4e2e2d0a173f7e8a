"""A linear program that gains columns, is solved again from its last basis, and is precise in every row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csc_array

from fairmeter import AllocationError, Floats, offsets_of
from fairmeter.plugins._highs import TOLERANCE, ZOOM, bound_rows, failure, simplex
from fairmeter.plugins._pulse import Pulse

_PRECISION = 1e-11  # of a solution, relative to each row's own size
_ROUNDING = 1e-14  # relative; what a refining pass allows for the rounding of a row's sum
_PASSES = 6


class NoOptimum(AllocationError):
    """The program is infeasible, or beyond floating-point precision."""


class Program:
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
