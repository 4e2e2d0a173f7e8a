"""Progressive filling with demands and weights, on plain arrays.

This is the global algorithm of Wu and Chien (see docs/credits.md), extended to weights and to every link of a path.
A round costs one pass over the links and one over the flows of the links that it examines. There are at most as many
rounds as links and flows, and usually far fewer.
"""

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints
from fairmeter.plugins.maxmin._check import DEMAND

TIE = 1e-12  # relative; values that differ only by rounding are settled together
RESUM_BELOW = 2.0**-8  # a running total that has fallen to this fraction of itself has lost digits, and is summed anew
_MIN_WINDOW = 64  # links that a round examines


def fill(incidence: csr_array, capacities: Floats, demands: Floats, weights: Floats) -> tuple[Floats, Ints]:
    """Return the weighted max-min fair rates, and each flow's bottleneck: a link's number, or `DEMAND`.

    `incidence` stores an entry for each flow (row) and link (column) that it crosses: the fraction of the
    flow's rate that the link carries. Capacities and demands may be infinite; weights are above zero.

    A link's fair share is its spare capacity over the weight of its unsettled flows, and never falls as
    flows settle. So a round can settle every flow whose demand is within its shares, and all the flows of
    every link none of whose flows is held lower elsewhere. Only a link with a lower share can hold a flow
    lower, so a round examines only a window of the links with the lowest shares.

    >>> fill(csr_array(np.ones((2, 1))), np.array([10.0]), np.array([2, np.inf]), np.ones(2))
    (array([2., 8.]), array([-1,  0]))
    """
    filling = _Filling(incidence, capacities, demands, weights)
    window = filling.lowest_links(_MIN_WINDOW)
    while len(window):
        settled_fraction = filling.settle(window)
        growth = 0.5 + 1.5 * settled_fraction  # from half if no flow settled, to double if all did
        window = filling.lowest_links(max(_MIN_WINDOW, int(len(window) * growth)))
    return filling.rates, filling.bottlenecks


class _SparseRows:
    """Reads some rows of a sparse matrix, without the overhead of SciPy's indexing."""

    def __init__(self, matrix: csr_array) -> None:
        offsets = np.asarray(matrix.indptr, np.intp)
        self._ends = offsets[1:]
        self._sizes = np.diff(offsets)
        self.columns: Ints = np.asarray(matrix.indices, np.intp)
        self.entries: Floats = matrix.data

    def read(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return the size of each of these rows, and their positions in `columns` and `entries`."""
        sizes = self._sizes[rows]
        positions = (self._ends[rows] - sizes.cumsum()).repeat(sizes)
        positions += np.arange(len(positions))
        return sizes, positions


class _Filling:
    """The state between rounds. A flow's level is its rate over its weight."""

    def __init__(self, incidence: csr_array, capacities: Floats, demands: Floats, weights: Floats) -> None:
        self._links_of = _SparseRows(incidence)
        self._flows_of = _SparseRows(incidence.tocsc().T)

        self.rates = np.array(demands, dtype=np.float64)  # a flow has its demand until a link settles it
        self.bottlenecks = np.full(len(demands), DEMAND, dtype=np.intp)
        self._weights = weights
        self._unsettled = np.ones(len(demands), dtype=bool)
        self._levels = np.empty(len(demands))
        self._demand_levels = self.rates / weights

        self._spare = np.array(capacities, dtype=np.float64)
        self._shares = np.zeros(len(capacities))
        self._link_weights = np.where(np.isfinite(capacities), incidence.T @ weights, 0.0)  # of unsettled flows
        self._resum_below = self._link_weights * RESUM_BELOW
        self._open_links: Ints = np.flatnonzero(self._link_weights)

    def lowest_links(self, count: int) -> Ints:
        """Return the `count` links with the lowest shares, and any that tie, among those with unsettled flows."""
        self._resum_weights()
        links = self._open_links
        # Rounding in the spare capacity must not push a share below what it has already reached.
        shares = np.maximum(self._shares[links], self._spare[links] / self._link_weights[links])
        self._shares[links] = shares
        if len(links) <= count:
            return links
        highest_share = float(np.partition(shares, count)[count])
        return links[shares <= highest_share]

    def settle(self, window: Ints) -> float:
        """Settle the flows that can be settled on these links, and return the fraction of their flows that was."""
        # One entry for each crossing of a link of the window by an unsettled flow.
        sizes, positions = self._flows_of.read(window)
        flows = self._flows_of.columns[positions]
        unsettled = self._unsettled[flows].nonzero()[0]
        flows = flows[unsettled]
        links = window.repeat(sizes)[unsettled]

        shares = self._shares[links]
        demand_levels = self._demand_levels[flows]
        self._levels[flows] = demand_levels
        np.minimum.at(self._levels, flows, shares)
        levels = self._levels[flows]

        is_full = np.zeros(len(self._spare), dtype=bool)
        is_full[window] = True
        is_full[links[levels < shares * (1 - TIE)]] = False
        has_demand = levels == demand_levels
        settling = (is_full[links] | has_demand).nonzero()[0]
        # A flow may settle on several links at once; it keeps one of them.
        self.bottlenecks[flows[settling]] = links[settling]
        kept = settling[self.bottlenecks[flows[settling]] == links[settling]]

        settled = flows[kept]
        demands = self.rates[settled]
        fair_rates = np.minimum(levels[kept] * self._weights[settled], demands)
        self.rates[settled] = np.where(has_demand[kept], demands, fair_rates)
        self.bottlenecks[settled[has_demand[kept]]] = DEMAND
        self._remove(settled)
        self._open_links = self._open_links[~is_full[self._open_links]]
        return len(settling) / len(flows)

    def _remove(self, flows: Ints) -> None:
        """Mark flows as settled, and subtract their rates and weights from their links."""
        self._unsettled[flows] = False
        sizes, positions = self._links_of.read(flows)
        links = self._links_of.columns[positions]
        fractions = self._links_of.entries[positions]
        self._spare -= np.bincount(links, self.rates[flows].repeat(sizes) * fractions, len(self._spare))
        self._link_weights -= np.bincount(links, self._weights[flows].repeat(sizes) * fractions, len(self._spare))

    def _resum_weights(self) -> None:
        """Sum anew the links' weights that have fallen far: subtracting a heavy flow loses the light ones."""
        links = self._open_links
        stale = links[self._link_weights[links] < self._resum_below[links]]
        if not len(stale):
            return
        sizes, positions = self._flows_of.read(stale)
        flows = self._flows_of.columns[positions]
        weights = self._weights[flows] * self._unsettled[flows] * self._flows_of.entries[positions]
        self._link_weights[stale] = np.add.reduceat(weights, sizes.cumsum() - sizes)
        self._resum_below[stale] = self._link_weights[stale] * RESUM_BELOW
        self._open_links = links[self._link_weights[links] > 0]
