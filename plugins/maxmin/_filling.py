"""Progressive filling on plain arrays."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from fairmeter import Floats, Ints

DEMAND = -1  # the bottleneck of a flow that gets all that it asks for
LIMIT = -3  # that of a flow whose group has reached its limit
_TIE = 1e-12  # relative; shares that differ only by rounding are settled in the same round
_CANCELLED = 2.0**-8  # a running total that has fallen to this part of itself is summed afresh
_MANY = 4000  # flows; for more, SciPy's loops repay what it costs to call them
_LONG = 1000  # entries; longer rows are read faster one by one
_WINDOW = 64  # the fewest links that a round looks at


def fill(incidence: csr_array, capacities: Floats, demands: Floats, weights: Floats) -> tuple[Floats, Ints]:
    """The weighted max-min fair rates, and each flow's bottleneck: a link's number, or `DEMAND`.

    `incidence` stores an entry for each flow (row) and link (column) that it crosses: the part of the
    flow's rate that the link carries. Capacities and demands may be infinite; weights are above zero.

    A link's fair share is its spare capacity over the weight of its unsettled flows, and never falls as
    flows settle. So a round can settle every flow whose demand is within its shares, and all the flows of
    every link none of whose flows is held lower elsewhere. Only a link with a lower share can hold a flow
    lower, so a round looks at a window of the lowest links alone. The window widens while that pays.

    >>> fill(csr_array(np.ones((2, 1))), np.array([10.0]), np.array([2, np.inf]), np.ones(2))
    (array([2., 8.]), array([-1,  0]))
    """
    filling = _Filling(incidence, capacities, demands, weights)
    width = _WINDOW
    while len(window := filling.lowest_links(width)):
        settled_part = filling.settle(window)
        width = max(_WINDOW, int(len(window) * min(2.0, 0.5 + 1.5 * settled_part)))
    return filling.rates, filling.bottlenecks


def transposed(incidence: csr_array) -> csr_array:
    """A row for each link. Moving the entries is most of the work, so ones are moved as bytes."""
    if np.all(incidence.data == 1):
        incidence = csr_array((np.ones(incidence.nnz, np.int8), incidence.indices, incidence.indptr), incidence.shape)
    return incidence.tocsc().T


class Rows:
    """A sparse matrix, from which some rows can be read at a cost that does not depend on the others."""

    def __init__(self, matrix: csr_array) -> None:
        starts = np.asarray(matrix.indptr, np.intp)
        self._ends, self._sizes = starts[1:], np.diff(starts)
        self.columns: Ints = np.asarray(matrix.indices, np.intp)
        self.entries: Floats = matrix.data

    def read(self, rows: Ints) -> tuple[Ints, Ints]:
        """The size of each of these rows, and their places in `columns` and `entries`."""
        sizes = self._sizes[rows]
        places = (self._ends[rows] - sizes.cumsum()).repeat(sizes)
        places += np.arange(len(places))
        return sizes, places

    def select(self, rows: Ints, wanted: NDArray[np.bool_]) -> tuple[Ints, Ints]:
        """The column and the row of each entry of these rows whose column is wanted."""
        sizes, ends = self._sizes[rows], self._ends[rows]
        if sizes.sum() > _LONG * len(rows):
            whole = (self.columns[start:end] for start, end in zip((ends - sizes).tolist(), ends.tolist(), strict=True))
            kept = [columns[wanted.take(columns)] for columns in whole]
            return np.concatenate(kept), rows.repeat([len(columns) for columns in kept])
        columns = self.columns[self.read(rows)[1]]
        found = wanted[columns].nonzero()[0]
        return columns[found], rows.repeat(sizes)[found]


class _Filling:
    """The state between rounds. A link's `weight` is that of its unsettled flows, each times its part there."""

    def __init__(self, incidence: csr_array, capacities: Floats, demands: Floats, weights: Floats) -> None:
        self._incidence, self._any_split = incidence, bool(np.any(incidence.data != 1))
        self._links_of, self._flows_of = Rows(incidence), Rows(transposed(incidence))
        self.rates = np.array(demands, dtype=np.float64)
        self.bottlenecks = np.full(len(demands), DEMAND, dtype=np.intp)
        self._weights = weights
        self._unsettled = np.ones(len(demands), dtype=bool)
        self._level = np.empty(len(demands))
        self._wanted = self.rates / weights
        self._spare = np.array(capacities, dtype=np.float64)
        self._share = np.zeros(len(capacities))
        self._weight = np.where(np.isfinite(capacities), incidence.T @ weights, 0.0)
        self._stale_below = self._weight * _CANCELLED
        self._busy = np.flatnonzero(self._weight)

    def lowest_links(self, count: int) -> Ints:
        """Of the links with unsettled flows, the `count` with the lowest shares and any that tie with them."""
        busy = self._busy
        # Subtracting a heavy flow's weight from a running total loses the light ones.
        if len(stale := busy[self._weight[busy] < self._stale_below[busy]]):
            sizes, places = self._flows_of.read(stale)
            flows, parts = self._flows_of.columns[places], self._flows_of.entries[places]
            weights = self._weights[flows] * self._unsettled[flows] * parts
            self._weight[stale] = np.add.reduceat(weights, sizes.cumsum() - sizes)
            self._stale_below[stale] = self._weight[stale] * _CANCELLED
            busy = self._busy = busy[self._weight[busy] > 0]
        # Likewise, rounding in the spare capacity must not push a share below what it has already reached.
        shares = self._share[busy] = np.maximum(self._share[busy], self._spare[busy] / self._weight[busy])
        return busy if len(busy) <= count else busy[shares <= np.partition(shares, count)[count]]

    def settle(self, window: Ints) -> float:
        """Settle what can be settled on the lowest links. Returns what part of their flows that was."""
        flows, links = self._flows_of.select(window, self._unsettled)
        shares, wanted = self._share[links], self._wanted[flows]
        self._level[flows] = wanted
        np.minimum.at(self._level, flows, shares)
        levels = self._level[flows]

        tight = np.zeros(len(self._spare), dtype=bool)
        tight[window] = True
        tight[links[levels < shares * (1 - _TIE)]] = False
        content = levels == wanted
        settling = (tight[links] | content).nonzero()[0]
        # A flow may settle on several links at once; it keeps one of them.
        self.bottlenecks[flows[settling]] = links[settling]
        once = settling[self.bottlenecks[flows[settling]] == links[settling]]
        done, content = flows[once], content[once]
        weights, demands = self._weights[done], self.rates[done]
        rates = self.rates[done] = np.where(content, demands, np.minimum(levels[once] * weights, demands))
        self.bottlenecks[done[content]] = DEMAND
        self._unsettled[done] = False

        self._take_off(done, rates, weights)
        self._busy = self._busy[~tight[self._busy]]
        return len(settling) / len(flows)

    def _take_off(self, flows: Ints, rates: Floats, weights: Floats) -> None:
        """Take settled flows' rates and weights off their links."""
        if len(flows) > _MANY:
            crossed_by = self._incidence[flows].T
            self._spare -= crossed_by @ rates
            self._weight -= crossed_by @ weights
            return
        sizes, places = self._links_of.read(flows)
        crossed, rates, weights = self._links_of.columns[places], rates.repeat(sizes), weights.repeat(sizes)
        if self._any_split:
            parts = self._links_of.entries[places]
            rates, weights = rates * parts, weights * parts
        self._spare -= np.bincount(crossed, rates, len(self._spare))
        self._weight -= np.bincount(crossed, weights, len(self._spare))
