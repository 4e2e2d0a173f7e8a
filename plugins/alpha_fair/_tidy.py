"""Puts the flows' rates on few and short paths. The interior-point method leaves them on all that are as cheap."""

from __future__ import annotations

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array, diags, vstack

from fairmeter.plugins._highs import TOLERANCE, failure, simplex
from fairmeter.plugins.alpha_fair._answer import Answer


def tidied(answer: Answer) -> Answer:
    """The same totals on the same paths or fewer, with the fewest hops. Links that have a price keep their load."""
    market, used = answer.market, np.flatnonzero(answer.rates)
    totals = market.per_path(market.per_flow(answer.rates))[used]
    flows, rows = np.unique(market.owners[used], return_inverse=True)
    if len(flows) == len(used):
        return answer
    # The unknowns are shares of flows, and loads are shares of capacities, since HiGHS's tolerances are absolute.
    loading = csr_array(diags(1 / market.room) @ market.crossing[used].T @ diags(totals))
    loads = np.where(answer.prices > 0, loading @ (answer.rates[used] / totals) - 10 * TOLERANCE, 0.0)
    columns = csc_array(vstack([loading, csr_array((np.ones(len(used)), (rows, np.arange(len(used)))))]))
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = columns.shape
    program.col_cost_ = np.diff(market.routing.offsets)[market.paths[used]] * totals / totals.max()
    program.col_lower_, program.col_upper_ = np.zeros(len(used)), np.ones(len(used))
    program.row_lower_, program.row_upper_ = np.append(loads, np.ones(len(flows))), np.ones(columns.shape[0])
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    solver = simplex()
    solver.passModel(program)
    if failure(solver):
        return answer
    rates, shares = np.zeros(len(answer.rates)), np.array(solver.getSolution().col_value)
    rates[used] = np.where(shares > TOLERANCE, shares, 0.0) * totals
    return answer._replace(rates=market.fitted(rates))
