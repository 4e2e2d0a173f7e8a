"""The rules of the token game: place, divide, take the minimum, reclaim."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints, Routing

_FLOOR = 1e-14  # of the smallest budget: what a link is always taken to hold, so that it can be bid for again
_RESTART = 1e-2  # the same just after a change, so that a link that has become scarce is soon priced


@dataclass(frozen=True, eq=False)
class Round:
    """The tokens `held` on each link (w_i), and the rates (F_j) that they win.

    A flow's tokens on a link (t_ij) are its `stake` times the link's `pull`.
    `gap` is the distance from equilibrium: the largest share of a budget that is wasted, or by which a rate
    misses what the flow wants at the links' prices.
    """

    stakes: Floats
    pulls: Floats
    held: Floats
    rates: Floats
    gap: float


class Game:
    """The paths that have something to compete for, and the limited arcs that they cross.

    Players and links are numbered afresh; `paths` and `arcs` give their numbers in the routing. A hop is
    one entry of `crossing`, which has a row for each player and a column for each link.
    """

    def __init__(self, routing: Routing, budgets: Floats) -> None:
        capacities, demands = routing.problem.network.capacities, routing.problem.demands[routing.owners]
        narrowest = routing.least(capacities)
        self.uncontested = np.minimum(demands, narrowest)
        self.paths: Ints = np.flatnonzero((self.uncontested > 0) & np.isfinite(narrowest))
        rows = routing.incidence[self.paths]
        crossed = np.bincount(rows.indices, minlength=len(capacities)) > 0
        self.arcs: Ints = np.flatnonzero(crossed & np.isfinite(capacities))
        self.crossing: csr_array = rows[:, self.arcs]
        self.crossed_by = self.crossing.T.tocsr()
        self.capacities, self.demands, self.budgets = capacities[self.arcs], demands[self.paths], budgets[self.paths]
        self.lengths = np.diff(self.crossing.indptr)
        self.hop_players = np.repeat(np.arange(len(self.paths)), self.lengths)
        self.hop_links = self.crossing.indices.astype(np.intp)
        self._smallest_budget = float(self.budgets.min(initial=np.inf))

    def opening(self) -> Round:
        """The first round, in which each flow spreads its tokens evenly."""
        return self._divide(self.budgets / self.lengths, np.ones(len(self.arcs)), self.budgets)

    def after(self, held: Floats) -> Round:
        """The round that follows one in which the links held these tokens.

        A flow needed F_j w_i / c_i tokens on link i and wasted the rest. Scaling the needed ones up to its
        budget (section 6) cancels F_j, and leaves them in proportion to the prices w_i / c_i. It scales
        no further than its demand needs.
        """
        prices = np.maximum(held, _FLOOR * self._smallest_budget) / self.capacities
        path_prices = self.crossing @ prices
        wanted = self.wanted(path_prices)
        return self._divide(wanted, prices, wanted * path_prices)

    def after_change(self, held: Floats, arrived: Ints) -> Round:
        """The next round when flows or links have changed. The `arrived` players were not here as they are now.

        A link is taken to hold at least their opening tokens. Otherwise they would outbid, for one round and
        almost wholly, the flows that had it for nothing.
        """
        bids = np.zeros(len(self.paths))
        bids[arrived] = (self.budgets / self.lengths)[arrived]
        return self.after(np.maximum(np.maximum(held, self.crossed_by @ bids), _RESTART * self._smallest_budget))

    def rounds(self) -> Iterator[Round]:
        """The game from its opening, without end."""
        played = self.opening()
        while True:
            yield played
            played = self.after(played.held)

    def tokens(self, played: Round) -> Floats:
        """The tokens on each hop in a round."""
        return played.stakes[self.hop_players] * played.pulls[self.hop_links]

    def wanted(self, path_prices: Floats) -> Floats:
        """The rate that each flow would buy at its path's price."""
        return np.minimum(self.demands, self.budgets / path_prices)

    def _divide(self, stakes: Floats, pulls: Floats, placed: Floats) -> Round:
        """The round in which each flow has `placed` so many tokens. A link's pull cancels from the shares of it."""
        staked = self.crossed_by @ stakes
        held = staked * pulls
        least = np.full(len(self.paths), np.inf)
        np.minimum.at(least, self.hop_players, (self.capacities / staked)[self.hop_links])
        rates = np.minimum(self.demands, stakes * least)
        path_prices = self.crossing @ (held / self.capacities)
        wasted = (placed - rates * path_prices) / self.budgets
        missed = 1 - rates / self.wanted(path_prices)
        return Round(stakes, pulls, held, rates, float(np.maximum(wasted, missed).max(initial=0.0)))
