"""The token game: flows place tokens on links, links are divided by them, and each flow takes its smallest share.

`Game` plays synchronous rounds, `AsynchronousGame` lets each flow update at its own times, and `newton_rounds` goes
straight to the equilibrium.

Reference: Byers and Raz, *Flow Allocation Games: Pricing, Equilibria and Fast Convergence*, sections 4 and 6. The paper
assumes unit capacities; here a link's price is its tokens over its capacity.
Cost: a round is linear in the total length of the paths, and the game can take thousands. Newton's method takes tens of
steps, each of which solves one linear system over the links.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from scipy.sparse import csc_array, diags

from fairmeter import Floats, Ints, Routing
from fairmeter.plugins._interior_point import MAX_LINKS_WITHOUT_CG, PriceSystem, ReducedProblem, factorise_sparse

_MIN_TOKENS = 1e-14  # of the smallest budget; a link counts as holding this much, so that it can be bid for again
_MIN_TOKENS_AFTER_CHANGE = 1e-2  # the same just after a change, so that a link that has become scarce is soon priced
_TICKS_PER_ROUND = 100

_WARM_UP_ROUNDS = 20
_MIN_WARM_UP_PRICE = 0.01  # of a link's price in the first round
_MAX_NEWTON_STEPS = 200
_STEP_TO_BOUND = 0.99  # how much of the way to the nearest bound a step may go
_FIRST_BARRIER_FACTOR = 0.1  # by which a step aims to lower the barrier
_MIN_BARRIER_FACTOR = 0.01
_MAX_BARRIER_FACTOR = 0.8
_MIN_BARRIER = 1e-30
_RIDGE = 1e-14  # relative; links that the same flows cross would make the system singular
_MAX_CG_ITERATIONS = 250
_CG_REDUCTION = 1e-2  # of the worst link's overload, relative to its capacity
_MIN_CG_ERROR = 1e-15  # of a capacity


@dataclass(frozen=True, eq=False)
class Round:
    """The tokens on each link (the paper's w_i), and the rates that they win (F_j).

    `hop_tokens` computes the tokens on each hop (t_ij), which few rounds are asked for. `gap` is the distance from
    equilibrium: the largest fraction of a budget that is wasted, or by which a rate misses what the flow would buy at
    the links' prices.
    """

    hop_tokens: Callable[[], Floats]
    link_tokens: Floats
    rates: Floats
    gap: float


class Game(ReducedProblem):
    """The synchronous game. A *player* is a path that competes for some link, and a *hop* is one link of one player.

    `budgets` is given for every path of the routing. Under ECMP a hop carries a fraction of its flow, and tokens in
    proportion. A player with a minimum is lent whatever tokens beyond its budget that takes.
    """

    def __init__(self, routing: Routing, budgets: Floats) -> None:
        super().__init__(routing)
        self.budgets: Floats = budgets[self.paths]
        self.demands: Floats = routing.problem.demands[self.flows]
        # A flow that does not play still takes its minimum.
        self.idle_minimums: Floats = routing.problem.minimums[routing.owners]
        self.idle_minimums[self.paths] = 0
        self.capacities = self.capacities - (routing.incidence.T @ self.idle_minimums)[self.arcs]

        self.hop_players = np.repeat(np.arange(len(self.paths)), np.diff(self.path_links.indptr))
        self.hop_links = self.path_links.indices.astype(np.intp)
        self.hop_fractions: Floats = self.path_links.data
        self.first_stakes: Floats = self.budgets / (self.path_links @ np.ones(len(self.arcs)))  # tokens a link
        self._has_minimums = bool(self.minimums.any())
        self._min_budget = float(self.budgets.min(initial=np.inf))

    def rounds(self) -> Iterator[Round]:
        """Play from the first round, without end."""
        current = self.first_round()
        while True:
            yield current
            current = self.next_round(current.link_tokens)

    def first_round(self) -> Round:
        """Play the round in which each flow spreads its tokens evenly."""
        if self._has_minimums:
            return self.next_round(self.link_paths @ self.first_stakes)
        return self._divide_links(self.first_stakes, np.ones(len(self.arcs)), self.budgets)

    def next_round(self, link_tokens: Floats) -> Round:
        """Play the round that follows one in which the links held these tokens.

        A flow needed F_j w_i / c_i tokens on link i and wasted the rest. Scaling the needed ones up to its budget
        (section 6) cancels F_j, and leaves them in proportion to the prices w_i / c_i. A flow scales no further than
        its demand needs.
        """
        prices = self.prices(link_tokens)
        path_prices = self.path_links @ prices
        rates = self.desired_rates(path_prices)
        return self._divide_links(rates, prices, rates * path_prices)

    def round_after_change(self, link_tokens: Floats, newcomers: Ints) -> Round:
        """Play the next round when flows or links have changed. `newcomers` are the new or changed players.

        A link counts as holding at least their first tokens. Otherwise they would, for one round, take almost all of
        a link from the flows that had it for nothing.
        """
        stakes = np.zeros(len(self.paths))
        stakes[newcomers] = self.first_stakes[newcomers]
        link_tokens = np.maximum(link_tokens, self.link_paths @ stakes)
        return self.next_round(np.maximum(link_tokens, _MIN_TOKENS_AFTER_CHANGE * self._min_budget))

    def round_from_hops(self, hop_tokens: Floats) -> Round:
        """Divide the links by these tokens, which the flows may have placed at different prices."""
        link_tokens = self.link_sums(hop_tokens)
        shares = hop_tokens / self.hop_fractions * (self.capacities / link_tokens)[self.hop_links]
        bids = np.maximum(shares - self.minimums[self.hop_players], 0)
        won = bids * self._residual_per_bid(self.link_sums(bids * self.hop_fractions))[self.hop_links]
        rates = np.minimum(self.demands, self.minimums + np.minimum.reduceat(won, self.path_links.indptr[:-1]))
        spent = np.bincount(self.hop_players, hop_tokens, len(self.paths)).astype(np.float64)
        path_prices = self.path_links @ (link_tokens / self.capacities)
        return Round(hop_tokens.copy, link_tokens, rates, self._gap(spent, rates, path_prices))

    def link_sums(self, per_hop: Floats) -> Floats:
        """Sum values over each link's hops."""
        return np.bincount(self.hop_links, per_hop, len(self.arcs)).astype(np.float64)

    def prices(self, link_tokens: Floats) -> Floats:
        """Return each link's price as the flows see it, in tokens for each Mbit/s."""
        prices: Floats = np.maximum(link_tokens, _MIN_TOKENS * self._min_budget) / self.capacities
        return prices

    def desired_rates(self, path_prices: Floats) -> Floats:
        """Return the rate that each player would buy at its path's price."""
        return np.minimum(self.demands, np.maximum(self.budgets / path_prices, self.minimums))

    def _divide_links(self, stakes: Floats, link_factors: Floats, spent: Floats) -> Round:
        """Play the round in which a player's tokens on a link are its stake times the link's factor.

        The factor cancels from the shares of a link. `spent` is each player's tokens in all.
        """
        link_stakes = self.link_paths @ stakes
        link_tokens = link_stakes * link_factors
        path_prices = self.path_links @ (link_tokens / self.capacities)
        if self._has_minimums:
            # So that no round breaks a minimum, only the residual capacity is divided, by the stakes above minimums.
            bids = stakes - self.minimums
            won = bids * self.path_min(self._residual_per_bid(self.link_paths @ bids))
            rates = np.minimum(self.demands, self.minimums + won)
            gap = self._gap(spent, rates, path_prices)
        else:
            rates = np.minimum(self.demands, stakes * self.path_min(self.capacities / link_stakes))
            wasted = (spent - rates * path_prices) / self.budgets
            missed = 1 - rates / self.desired_rates(path_prices)
            gap = float(np.maximum(wasted, missed).max(initial=0.0))
        return Round(partial(self._hop_tokens, stakes, link_factors), link_tokens, rates, gap)

    def _hop_tokens(self, stakes: Floats, link_factors: Floats) -> Floats:
        return stakes[self.hop_players] * link_factors[self.hop_links] * self.hop_fractions

    def _residual_per_bid(self, link_bids: Floats) -> Floats:
        return np.asarray(np.divide(self.residuals, link_bids, out=np.zeros(len(link_bids)), where=link_bids > 0))

    def _gap(self, spent: Floats, rates: Floats, path_prices: Floats) -> float:
        """Return the gap of a round in which a player may also get more than its tokens pay for."""
        needed = rates * path_prices
        wasted = np.abs(spent - needed) / np.maximum(self.budgets, needed)
        missed = np.abs(1 - rates / self.desired_rates(path_prices))
        return float(np.maximum(wasted, missed).max(initial=0.0))


class AsynchronousGame:
    """The game with players that update at different times, which section 4 allows but does not analyse.

    Each player draws an interval, from `min_interval` of a round to a whole one, and an offset. When it is due it
    reads its links' prices and places its tokens by the usual rule, while the others' tokens stay where they are.
    """

    def __init__(self, game: Game, min_interval: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        ticks = rng.uniform(min_interval, 1, len(game.paths)) * _TICKS_PER_ROUND
        self._game = game
        self._intervals = np.maximum(1, np.rint(ticks)).astype(np.intp)
        self._offsets = rng.integers(self._intervals)

    def rounds(self) -> Iterator[Round]:
        """Play from the first round, without end."""
        current = self._game.first_round()
        for rounds_played in count(1):
            yield current
            current = self.next_round(current.hop_tokens(), rounds_played)

    def next_round(self, hop_tokens: Floats, rounds_played: int) -> Round:
        """Play one round, after `rounds_played` rounds have left these tokens on the hops."""
        game = self._game
        hop_tokens = hop_tokens.copy()
        first_tick = rounds_played * _TICKS_PER_ROUND
        for tick in range(first_tick, first_tick + _TICKS_PER_ROUND):
            is_due = tick % self._intervals == self._offsets
            hops = np.flatnonzero(is_due[game.hop_players])
            if len(hops):
                prices = game.prices(game.link_sums(hop_tokens))
                rates = game.desired_rates(game.path_links @ prices)
                hop_prices = prices[game.hop_links[hops]]
                hop_tokens[hops] = rates[game.hop_players[hops]] * hop_prices * game.hop_fractions[hops]
        return game.round_from_hops(hop_tokens)


def newton_rounds(game: Game) -> Iterator[Round]:
    """Yield, before each Newton step, the round that the flows would play at its prices."""
    point = _EquilibriumSearch(game)
    for _ in range(_MAX_NEWTON_STEPS):
        yield game.next_round(point.prices * game.capacities)
        point.step()


class _EquilibriumSearch:
    """A primal-dual interior-point method for the equilibrium, which maximises Σ budget × log rate (Theorem 2).

    Newton's method is applied to these equations while the barrier falls to zero:

        rate × (path price + demand price) = budget + loan
        link price × slack = barrier × its first value
        demand price × unmet demand = barrier × budget
        loan × rate above the minimum = barrier × its first value

    A loan is what a flow with a minimum spends beyond its budget. Every equation is in tokens or is relative, so the
    scale of the capacities does not matter.

    The optimum is that of `InteriorPoint` at α = 1, but that class cannot stand in for this one. Its damped steps,
    made for a large α, can stall where minimums nearly fill a link, and take two to three times as long on many links.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        self._guaranteed = np.flatnonzero(game.minimums)  # the players that have a minimum, and so a loan
        self._use_cg = len(game.arcs) > MAX_LINKS_WITHOUT_CG
        self._barrier = 1.0
        self._barrier_factor = _FIRST_BARRIER_FACTOR

        self.prices = _warm_up_prices(game)
        self._rates = _interior_rates(game, self.prices)
        self._slack = game.capacities - game.link_paths @ self._rates
        self._link_scale = self.prices * self._slack

        self._unmet = (game.demands - self._rates)[game.capped]
        self._demand_scale = game.budgets[game.capped]
        self._demand_prices = self._demand_scale / self._unmet

        self._extra_rates = (self._rates - game.minimums)[self._guaranteed]
        self._loans = np.maximum(game.budgets, self._rates * (game.path_links @ self.prices))[self._guaranteed]
        self._loan_scale = self._loans * self._extra_rates

    def step(self) -> None:
        """Take one Newton step towards a lower barrier, as far as the bounds allow."""
        moves = self._direction(max(self._barrier * self._barrier_factor, _MIN_BARRIER))
        steepest_drop = max(-float((change / value).min(initial=0.0)) for value, change in moves)
        length = _STEP_TO_BOUND / max(_STEP_TO_BOUND, steepest_drop)
        for value, change in moves:
            value += length * change

        # Measured, not predicted: where a link is both full and free, the steps fall behind their targets.
        products = (
            self.prices * self._slack / self._link_scale,
            self._demand_prices * self._unmet / self._demand_scale,
            self._loans * self._extra_rates / self._loan_scale,
        )
        self._barrier = float(np.concatenate(products).mean())
        self._barrier_factor = min(max((1 - length) ** 2, _MIN_BARRIER_FACTOR), _MAX_BARRIER_FACTOR)

    def _direction(self, barrier: float) -> list[tuple[Floats, Floats]]:
        """Return each variable with its change in a full Newton step towards `barrier`."""
        game = self._game
        capped = game.capped
        guaranteed = self._guaranteed
        rates = self._rates
        target_slack = barrier * self._link_scale / self.prices
        target_demand_prices = barrier * self._demand_scale / self._unmet
        target_loans = barrier * self._loan_scale / self._extra_rates

        path_prices = game.path_links @ self.prices
        curvature = path_prices / rates
        curvature[capped] += self._demand_prices / rates[capped] + self._demand_prices / self._unmet
        curvature[guaranteed] += self._loans / (self._extra_rates * rates[guaranteed])
        gradients = game.budgets / rates - path_prices
        gradients[capped] -= target_demand_prices
        gradients[guaranteed] += target_loans / rates[guaranteed]

        response = 1 / curvature
        slack_response = self._slack / self.prices
        overload = game.link_paths @ (rates + response * gradients) + target_slack - game.capacities
        d_prices = self._price_changes(response, slack_response, overload)
        d_rates = response * (gradients - game.path_links @ d_prices)
        d_unmet = -d_rates[capped]
        d_demand_prices = target_demand_prices - self._demand_prices - self._demand_prices / self._unmet * d_unmet
        d_extra_rates = d_rates[guaranteed]
        return [
            (self.prices, d_prices),
            (self._slack, target_slack - self._slack - slack_response * d_prices),
            (self._rates, d_rates),
            (self._unmet, d_unmet),
            (self._demand_prices, d_demand_prices),
            (self._extra_rates, d_extra_rates),
            (self._loans, target_loans - self._loans - self._loans / self._extra_rates * d_extra_rates),
        ]

    def _price_changes(self, response: Floats, slack_response: Floats, overload: Floats) -> Floats:
        """Solve the `PriceSystem`: by conjugate gradients until they first fail, and by factorisation from then on."""
        game = self._game
        slack_response = slack_response + _RIDGE * (game.link_paths @ response + slack_response)
        if self._use_cg:
            accuracy = max(_CG_REDUCTION * np.abs(overload / game.capacities).max(), _MIN_CG_ERROR)
            system = PriceSystem(game, response, slack_response)
            changes = system.solve_by_cg(overload, game.capacities * accuracy, _MAX_CG_ITERATIONS)
            if changes is not None:
                return changes
            self._use_cg = False
        matrix = game.link_paths @ diags(response) @ game.path_links + diags(slack_response)
        return factorise_sparse(csc_array(matrix))(overload)


def _warm_up_prices(game: Game) -> Floats:
    """Play some rounds, with prices kept clear of zero. Far from equilibrium, rounds gain more cheaply than steps."""
    prices = game.link_paths @ game.first_stakes / game.capacities
    min_prices = _MIN_WARM_UP_PRICE * prices
    for _ in range(_WARM_UP_ROUNDS):
        loads = game.link_paths @ game.desired_rates(game.path_links @ prices)
        prices = np.maximum(prices * loads / game.capacities, min_prices)
    return np.asarray(prices, dtype=np.float64)


def _interior_rates(game: Game, prices: Floats) -> Floats:
    """Return rates that are strictly within every bound, near those of a round at these prices."""
    rates = game.next_round(prices * game.capacities).rates
    if not game.minimums.any():
        return _STEP_TO_BOUND * rates
    # A mixture of two feasible points, whose weights sum to less than one. The second is above every minimum.
    equal_shares = game.path_min(game.residuals / np.diff(game.link_paths.indptr))
    return game.minimums + 0.8 * (rates - game.minimums) + 0.1 * np.minimum(equal_shares, game.extra_demands)
