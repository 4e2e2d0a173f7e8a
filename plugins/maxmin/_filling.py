"""Progressive filling on plain arrays."""

import numpy as np
from scipy.sparse import csr_array

from fairmeter._arrays import Floats, Ints

DEMAND = -1  # the bottleneck of a flow that gets all that it asks for
_TIE = 1e-12  # relative; shares that differ only by rounding are settled in the same round


def fill(incidence: csr_array, capacities: Floats, demands: Floats, weights: Floats) -> tuple[Floats, Ints]:
    """The weighted max-min fair rates, and each flow's bottleneck: a link's number, or `DEMAND`.

    `incidence` stores an entry for each flow (row) and link (column) that it crosses. Capacities and
    demands may be infinite; weights are above zero.

    A link's fair share is its spare capacity over the weight of its unsettled flows, and never falls as
    flows settle. So a round can settle every flow whose demand is within its shares, and all the flows of
    every link none of whose flows is held lower elsewhere. It costs one pass over the unsettled entries.

    >>> fill(csr_array(np.ones((2, 1))), np.array([10.0]), np.array([2, np.inf]), np.ones(2))
    (array([2., 8.]), array([-1,  0]))
    """
    rates = np.array(demands, dtype=np.float64)
    bottlenecks = np.full(len(rates), DEMAND, dtype=np.intp)
    wanted = rates / weights
    spare = np.array(capacities, dtype=np.float64)
    fair_share = np.zeros(len(spare))

    flows = np.repeat(np.arange(len(rates)), np.diff(incidence.indptr))
    links = incidence.indices.astype(np.intp)
    limiting = np.isfinite(spare)[links]
    flows, links = flows[limiting], links[limiting]

    while len(flows):
        # Summed afresh: subtracting a heavy flow's weight from a running total would lose the light ones.
        weight = np.bincount(links, weights[flows], len(spare))
        # Likewise, rounding in `spare` must not push a share below what it has already reached.
        busy = weight > 0
        fair_share[busy] = np.maximum(fair_share[busy], spare[busy] / weight[busy])

        level = wanted.copy()
        np.minimum.at(level, flows, fair_share[links])
        lowest = np.full(len(spare), np.inf)
        np.minimum.at(lowest, links, level[flows])

        settled = level == wanted
        at_tightest = np.flatnonzero((lowest >= fair_share * (1 - _TIE))[links])
        at_tightest = at_tightest[~settled[flows[at_tightest]]]
        held, first = np.unique(flows[at_tightest], return_index=True)
        rates[held] = np.minimum(level[held] * weights[held], rates[held])
        bottlenecks[held] = links[at_tightest[first]]
        settled[held] = True

        done = settled[flows]
        spare -= np.bincount(links[done], rates[flows[done]], len(spare))
        flows, links = flows[~done], links[~done]
    return rates, bottlenecks
