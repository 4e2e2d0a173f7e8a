"""The linear program, solved by HiGHS to a precision that is relative to each link's own capacity."""

import math

import highspy
import numpy as np
from scipy.sparse import csr_array

from fairmeter import AllocationError, Floats
from fairmeter.plugins._highs import TOLERANCE, ZOOM, failure, simplex

_FINEST = 2.0**-8  # the last pass's unit, as a share of the smallest capacity or demand
_ROUNDING = 1e-13  # relative; a gap this small is no gap


def maximize_total(incidence: csr_array, capacities: Floats, demands: Floats) -> tuple[Floats, Floats]:
    """The rates with the largest total, and each link's dual price.

    `incidence` has a row for each flow and a column for each link. Capacities are finite.

    HiGHS's tolerances are absolute, so one solve would overlook a link a billion times narrower than the
    widest. Each pass therefore solves for a correction to the rates so far, in a finer unit and from the
    last basis (iterative refinement). The matrix and the costs stay as they are, so prices need no such care.

    >>> maximize_total(csr_array(np.array([[1.0, 1], [1, 0], [0, 1]])), np.array([4.0, 6]), np.full(3, np.inf))
    (array([0., 4., 6.]), array([1., 1.]))
    """
    if not len(capacities):
        return demands.copy(), np.zeros(0)
    flows, links = (np.arange(size, dtype=np.int32) for size in incidence.shape)
    sizes = np.concatenate([capacities[capacities > 0], demands[np.isfinite(demands) & (demands > 0)]])
    sizes = sizes if len(sizes) else np.ones(1)
    solver = _solver(incidence)
    rates = np.zeros(len(flows))
    unit = 2.0 ** math.floor(math.log2(sizes.max()))
    while True:
        spare, unmet = _gap(capacities, incidence.T @ rates), _gap(demands, rates)
        with np.errstate(over="ignore"):  # a bound too far away to state is no bound
            solver.changeColsBounds(len(flows), flows, -rates / unit, unmet / unit)
            for link, room in zip(links.tolist(), (spare / unit).tolist(), strict=True):
                solver.changeRowBounds(link, -math.inf, room)
        if fault := failure(solver):
            raise AllocationError(f"max-throughput: {fault}")
        solution = solver.getSolution()
        corrected = rates + unit * np.array(solution.col_value)
        rates = np.where(corrected > _ROUNDING * rates, np.minimum(corrected, demands), 0.0)
        if unit <= _FINEST * sizes.min():
            prices = -np.array(solution.row_dual)
            return rates, np.where(prices > TOLERANCE, prices, 0.0)
        unit /= ZOOM


def _gap(limits: Floats, used: Floats) -> Floats:
    gap = limits - used
    return np.where(np.abs(gap) > _ROUNDING * used, gap, 0.0)


def _solver(incidence: csr_array) -> highspy.Highs:
    """The program without its bounds."""
    flows, links = incidence.shape
    by_flow = incidence.sorted_indices()
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = flows, links
    program.col_cost_ = -np.ones(flows)
    program.col_lower_, program.col_upper_ = np.zeros(flows), np.zeros(flows)
    program.row_lower_, program.row_upper_ = np.zeros(links), np.zeros(links)
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = by_flow.indptr, by_flow.indices, by_flow.data
    solver = simplex()
    solver.passModel(program)
    return solver
