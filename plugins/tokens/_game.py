"""The rules of the token game: place, divide, take the minimum, reclaim."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints, Routing

FILLED = 1e-9  # of a capacity: minimums that leave no more than this leave nothing to play for
_FLOOR = 1e-14  # of the smallest budget: what a link is always taken to hold, so that it can be bid for again
_RESTART = 1e-2  # the same just after a change, so that a link that has become scarce is soon priced


@dataclass(frozen=True, eq=False)
class Round:
    """The tokens `held` on each link (w_i), and the rates (F_j) that they win.

    `tokens` gives those on each hop (t_ij), which few rounds are asked for.
    `gap` is the distance from equilibrium: the largest share of a budget that is wasted, or by which a rate
    misses what the flow wants at the links' prices.
    """

    tokens: Callable[[], Floats]
    held: Floats
    rates: Floats
    gap: float


class Game:
    """The paths that have something to compete for, and the limited arcs that they cross.

    Players and links are numbered afresh; `paths` and `arcs` give their numbers in the routing. A hop is
    one entry of `crossing`, which has a row for each player and a column for each link. Under ECMP an entry is
    the part of the flow that crosses the link, and its tokens there are in proportion.

    A player with a minimum, its floor, is lent whatever tokens beyond its budget that takes. The `capacities` are
    less the minimums of flows that do not play, and `room` is less all minimums.
    """

    def __init__(self, routing: Routing, budgets: Floats) -> None:
        problem, incidence = routing.problem, routing.incidence
        capacities = problem.network.capacities
        demands, floors = problem.demands[routing.owners], problem.minimums[routing.owners]
        room = capacities - incidence.T @ floors
        narrowest = routing.least(np.where(room < FILLED * capacities, 0.0, room))
        self.uncontested = np.minimum(demands, floors + narrowest)
        playing = (self.uncontested > floors) & np.isfinite(narrowest)
        self.paths: Ints = np.flatnonzero(playing)
        rows = incidence[self.paths]
        crossed = np.bincount(rows.indices, minlength=len(capacities)) > 0
        self.arcs: Ints = np.flatnonzero(crossed & np.isfinite(capacities))
        self.crossing: csr_array = rows[:, self.arcs]
        self.crossed_by = self.crossing.T.tocsr()
        self.capacities = (capacities - incidence.T @ (floors * ~playing))[self.arcs]
        self.demands, self.floors, self.budgets = demands[self.paths], floors[self.paths], budgets[self.paths]
        self.room = room[self.arcs]
        self._any_floor = bool(self.floors.any())
        self.lengths: Floats = self.crossing @ np.ones(len(self.arcs))
        self.hop_players = np.repeat(np.arange(len(self.paths)), np.diff(self.crossing.indptr))
        self.hop_links = self.crossing.indices.astype(np.intp)
        self.parts: Floats = self.crossing.data
        self._smallest_budget = float(self.budgets.min(initial=np.inf))

    def opening(self) -> Round:
        """The first round, in which each flow spreads its tokens evenly."""
        if self._any_floor:
            return self.after(self.crossed_by @ (self.budgets / self.lengths))
        return self._divide(self.budgets / self.lengths, np.ones(len(self.arcs)), self.budgets)

    def after(self, held: Floats) -> Round:
        """The round that follows one in which the links held these tokens.

        A flow needed F_j w_i / c_i tokens on link i and wasted the rest. Scaling the needed ones up to its
        budget (section 6) cancels F_j, and leaves them in proportion to the prices w_i / c_i. It scales
        no further than its demand needs.
        """
        prices = self.prices(held)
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

    def as_placed(self, tokens: Floats) -> Round:
        """The round with these tokens on the hops, which flows may have placed at different prices."""
        held, links = self.held(tokens), self.hop_links
        shares = tokens / self.parts * (self.capacities / held)[links]
        bids = np.maximum(shares - self.floors[self.hop_players], 0)
        bidden = self.held(bids * self.parts)
        least = np.full(len(self.paths), np.inf)
        np.minimum.at(least, self.hop_players, bids * self._per_bid(bidden)[links])
        rates = np.minimum(self.demands, self.floors + least)
        placed = np.bincount(self.hop_players, tokens, len(self.paths)).astype(np.float64)
        return Round(tokens.copy, held, rates, self._gap(placed, rates, self.crossing @ (held / self.capacities)))

    def held(self, per_hop: Floats) -> Floats:
        """For each link, the sum over its hops."""
        return np.bincount(self.hop_links, per_hop, len(self.arcs)).astype(np.float64)

    def prices(self, held: Floats) -> Floats:
        """What flows take each link's price to be."""
        prices: Floats = np.maximum(held, _FLOOR * self._smallest_budget) / self.capacities
        return prices

    def wanted(self, path_prices: Floats) -> Floats:
        """The rate that each flow would buy at its path's price."""
        return np.minimum(self.demands, np.maximum(self.budgets / path_prices, self.floors))

    def _divide(self, stakes: Floats, pulls: Floats, placed: Floats) -> Round:
        """The round in which each flow has `placed` so many tokens. A link's pull cancels from the shares of it."""
        staked = self.crossed_by @ stakes
        held = staked * pulls
        path_prices = self.crossing @ (held / self.capacities)
        if self._any_floor:
            return self._divide_room(stakes, pulls, held, path_prices)
        rates = np.minimum(self.demands, stakes * self.least(self.capacities / staked))
        wasted = (placed - rates * path_prices) / self.budgets
        missed = 1 - rates / self.wanted(path_prices)
        return Round(
            partial(self._tokens, stakes, pulls), held, rates, float(np.maximum(wasted, missed).max(initial=0.0))
        )

    def _divide_room(self, stakes: Floats, pulls: Floats, held: Floats, path_prices: Floats) -> Round:
        """So that no round breaks a minimum, only the room is divided, by the tokens that bid for more than one."""
        bids = stakes - self.floors
        rates = np.minimum(self.demands, self.floors + bids * self.least(self._per_bid(self.crossed_by @ bids)))
        gap = self._gap(stakes * (self.crossing @ pulls), rates, path_prices)
        return Round(partial(self._tokens, stakes, pulls), held, rates, gap)

    def _tokens(self, stakes: Floats, pulls: Floats) -> Floats:
        """When all flows see the same prices, a flow's tokens on a link are its stake times the link's pull."""
        return stakes[self.hop_players] * pulls[self.hop_links] * self.parts

    def _per_bid(self, bidden: Floats) -> Floats:
        return np.asarray(np.divide(self.room, bidden, out=np.zeros(len(bidden)), where=bidden > 0))

    def _gap(self, placed: Floats, rates: Floats, path_prices: Floats) -> float:
        needed = rates * path_prices
        wasted = np.abs(placed - needed) / np.maximum(self.budgets, needed)
        missed = np.abs(1 - rates / self.wanted(path_prices))
        return float(np.maximum(wasted, missed).max(initial=0.0))

    def least(self, per_link: Floats) -> Floats:
        """For each player, the least of some values on its links."""
        least = np.full(len(self.paths), np.inf)
        np.minimum.at(least, self.hop_players, per_link[self.hop_links])
        return least
