"""Solves the packing linear program with HiGHS's simplex method, to a precision relative to each link's capacity.

HiGHS's tolerances are absolute, so one solve would overlook a link a billion times narrower than the widest. Each
pass therefore solves for a correction to the rates so far, in a finer unit and from the last basis (iterative
refinement). The cost is one solve, and a short one more for each factor of `REFINEMENT_FACTOR` between the widest link
and the narrowest. The matrix and the costs stay as they are, so prices need no such care.
"""

import math

import highspy
import numpy as np
from scipy.sparse import csr_array

from fairmeter import AllocationError, Floats
from fairmeter.plugins._highs import REFINEMENT_FACTOR, TOLERANCE, bound_rows, run_solver, simplex_solver

_FINEST_UNIT = 2.0**-8  # of the smallest capacity or demand; the last pass has this unit or a finer one
_ROUNDING = 1e-13  # relative; a smaller difference counts as none


def maximize_total(incidence: csr_array, capacities: Floats, demands: Floats) -> tuple[Floats, Floats]:
    """Return the rates with the largest total, and each link's dual price.

    `incidence` has a row for each flow and a column for each link. Capacities are finite.

    >>> maximize_total(csr_array(np.array([[1.0, 1], [1, 0], [0, 1]])), np.array([4.0, 6]), np.full(3, np.inf))
    (array([0., 4., 6.]), array([1., 1.]))
    """
    if not len(capacities):
        return demands.copy(), np.zeros(0)
    flows = np.arange(len(demands), dtype=np.int32)
    links = np.arange(len(capacities))
    scales = np.concatenate([capacities[capacities > 0], demands[np.isfinite(demands) & (demands > 0)]])
    if not len(scales):
        scales = np.ones(1)
    solver = _build_program(incidence)
    rates = np.zeros(len(flows))
    unit = 2.0 ** math.floor(math.log2(scales.max()))
    while True:
        spare = _remainder(capacities, incidence.T @ rates)
        unmet = _remainder(demands, rates)
        with np.errstate(over="ignore"):  # a bound too far away to state is no bound
            solver.changeColsBounds(len(flows), flows, -rates / unit, unmet / unit)
            bound_rows(solver, links, np.full(len(links), -np.inf), spare / unit)
        if fault := run_solver(solver):
            raise AllocationError(f"max-throughput: {fault}")
        solution = solver.getSolution()
        corrected = rates + unit * np.array(solution.col_value)
        rates = np.where(corrected > _ROUNDING * rates, np.minimum(corrected, demands), 0.0)
        if unit <= _FINEST_UNIT * scales.min():
            prices = -np.array(solution.row_dual)
            return rates, np.where(prices > TOLERANCE, prices, 0.0)
        unit /= REFINEMENT_FACTOR


def _remainder(limits: Floats, used: Floats) -> Floats:
    """Return what is left of each limit, and zero where that is only rounding."""
    remainder = limits - used
    return np.where(np.abs(remainder) > _ROUNDING * used, remainder, 0.0)


def _build_program(incidence: csr_array) -> highspy.Highs:
    """Return a solver with the program's matrix and costs. Each pass sets the bounds."""
    flows, links = incidence.shape
    by_flow = incidence.sorted_indices()
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = flows, links
    program.col_cost_ = -np.ones(flows)
    program.col_lower_, program.col_upper_ = np.zeros(flows), np.zeros(flows)
    program.row_lower_, program.row_upper_ = np.zeros(links), np.zeros(links)
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = by_flow.indptr, by_flow.indices, by_flow.data
    solver = simplex_solver()
    solver.passModel(program)
    return solver
