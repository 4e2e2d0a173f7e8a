"""The token game, and its equilibrium by Newton's method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from scipy.sparse import csc_array, csr_array, dia_array
from scipy.sparse.linalg import splu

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


_TICKS = 100  # of a round


class Clocks:
    """Each player's own interval, between `shortest` of a round and a whole one, and its own phase.

    At its moment a player reads its links' prices and places its tokens by the usual rule. The others' stay put.
    """

    def __init__(self, game: Game, shortest: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._game = game
        self.periods = np.maximum(1, np.rint(random.uniform(shortest, 1, len(game.paths)) * _TICKS)).astype(np.intp)
        self.phases = random.integers(self.periods)

    def rounds(self) -> Iterator[Round]:
        """The game from its opening, without end."""
        played = self._game.opening()
        for number in count(1):
            yield played
            played = self.after(played.tokens(), number)

    def after(self, tokens: Floats, rounds: int) -> Round:
        """How things stand one round after so many `rounds` left these tokens on the hops."""
        game, tokens = self._game, tokens.copy()
        for now in range(rounds * _TICKS, (rounds + 1) * _TICKS):
            is_due = now % self.periods == self.phases
            if len(hops := np.flatnonzero(is_due[game.hop_players])):
                players, prices = game.hop_players[hops], game.prices(game.held(tokens))
                path_prices = game.crossing @ prices
                tokens[hops] = game.wanted(path_prices)[players] * prices[game.hop_links[hops]] * game.parts[hops]
        return game.as_placed(tokens)


_FIRST_ROUNDS = 20
_MOST_STEPS = 200
_LEAST_BARRIER = 1e-30
_MOST_GRADIENTS = 250
_RIDGE = 1e-14  # relative; links that the same flows cross would make the system singular


def newton_rounds(game: Game) -> Iterator[Round]:
    """After each Newton step, the round that the flows would play at its prices. Ends when it can do no more."""
    budgets, capacities = game.budgets, game.capacities
    prices = _first_prices(game)
    rates = _first_rates(game, prices)
    floored = np.flatnonzero(game.floors)
    above = (rates - game.floors)[floored]
    loans = np.maximum(budgets, rates * (game.crossing @ prices))[floored]
    loan_scale = loans * above
    capped = np.flatnonzero(np.isfinite(game.demands))  # only these have unmet demand, and a price on it
    spare, unmet = capacities - game.crossed_by @ rates, (game.demands - rates)[capped]
    link_scale, demand_scale = prices * spare, budgets[capped]
    demand_prices = demand_scale / unmet
    system = _PriceSystem(game)
    barrier, shrink = 1.0, 0.1
    for _ in range(_MOST_STEPS):
        yield game.after(prices * capacities)
        target = max(barrier * shrink, _LEAST_BARRIER)
        path_prices = game.crossing @ prices
        demand_target, link_target = target * demand_scale / unmet, target * link_scale / prices
        stiffness, surplus = path_prices / rates, budgets / rates - path_prices
        stiffness[capped] += demand_prices / rates[capped] + demand_prices / unmet
        surplus[capped] -= demand_target
        loan_target = target * loan_scale / above
        stiffness[floored] += loans / (above * rates[floored])
        surplus[floored] += loan_target / rates[floored]
        response = 1 / stiffness
        excess = game.crossed_by @ (rates + response * surplus) + link_target - capacities
        d_prices = system.solve(response, spare / prices, excess)
        d_rates = response * (surplus - game.crossing @ d_prices)
        d_spare, d_unmet = link_target - spare - spare / prices * d_prices, -d_rates[capped]
        d_demand_prices = demand_target - demand_prices - demand_prices / unmet * d_unmet
        d_above = d_rates[floored]
        d_loans = loan_target - loans - loans / above * d_above

        changes = [d_prices / prices, d_spare / spare, d_rates / rates, d_unmet / unmet]
        changes += [d_demand_prices / demand_prices, d_above / above, d_loans / loans]
        length = 0.99 / max(0.99, *(-float(change.min(initial=0.0)) for change in changes))
        prices, spare = prices + length * d_prices, spare + length * d_spare
        rates, unmet = rates + length * d_rates, unmet + length * d_unmet
        demand_prices = demand_prices + length * d_demand_prices
        above, loans = above + length * d_above, loans + length * d_loans
        # Measured, not predicted: where a link is both full and free, the steps fall behind their targets.
        products = prices * spare / link_scale, demand_prices * unmet / demand_scale, loans * above / loan_scale
        barrier = float(np.concatenate(products).mean())
        shrink = min(max((1 - length) ** 2, 0.01), 0.8)


def _first_prices(game: Game) -> Floats:
    """The prices after some rounds of the game, kept clear of zero. Far from equilibrium, rounds gain more cheaply."""
    prices = game.crossed_by @ (game.budgets / game.lengths) / game.capacities
    floor = 0.01 * prices
    for _ in range(_FIRST_ROUNDS):
        loads = game.crossed_by @ game.wanted(game.crossing @ prices)
        prices = np.maximum(prices * loads / game.capacities, floor)
    return np.asarray(prices, dtype=np.float64)


def _first_rates(game: Game, prices: Floats) -> Floats:
    """Rates strictly inside every bound, near those of a round at these prices."""
    rates = game.after(prices * game.capacities).rates
    if not game.floors.any():
        return 0.99 * rates
    even = game.least(game.room / np.diff(game.crossed_by.indptr))
    return game.floors + 0.8 * (rates - game.floors) + 0.1 * np.minimum(even, game.demands - game.floors)


class _PriceSystem:
    """Solves (Aᵀ diag(response) A + diag(give)) d = excess, where A has a row for each player.

    Conjugate gradients are much the faster where links are many. Once they fail, the matrix is factored.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        self._iterate = len(game.arcs) > 100

    def solve(self, response: Floats, give: Floats, excess: Floats) -> Floats:
        game = self._game
        diagonal = game.crossed_by @ response + give
        give = give + _RIDGE * diagonal
        if self._iterate:
            if (found := self._conjugate_gradients(response, give, excess, diagonal)) is not None:
                return found
            self._iterate = False
        matrix = game.crossed_by @ _diagonal(response) @ game.crossing + _diagonal(give)
        factors = splu(csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return np.asarray(factors.solve(excess), dtype=np.float64)

    def _conjugate_gradients(self, response: Floats, give: Floats, excess: Floats, diagonal: Floats) -> Floats | None:
        """Unlike SciPy's, these stop on the worst link's error for its capacity, so small links count in full."""
        game = self._game
        found, residual = np.zeros_like(excess), excess.copy()
        direction = residual / diagonal
        size = residual @ direction
        allowed = game.capacities * max(1e-2 * np.abs(excess / game.capacities).max(), 1e-15)
        for _ in range(_MOST_GRADIENTS):
            if np.all(np.abs(residual) <= allowed):
                return found
            image = game.crossed_by @ (response * (game.crossing @ direction)) + give * direction
            length = size / (direction @ image)
            found += length * direction
            residual -= length * image
            scaled = residual / diagonal
            size, last_size = residual @ scaled, size
            direction = scaled + size / last_size * direction
        return None


def _diagonal(values: Floats) -> dia_array:
    return dia_array((values[np.newaxis], [0]), shape=(len(values), len(values)))
