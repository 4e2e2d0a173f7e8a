"""The equilibrium's prices by a primal-dual interior-point method, for when the rounds themselves do not matter.

By Theorem 2 the equilibrium maximises Σ T_j log x_j. Newton's method is applied to

    rate × (path's price + demand's price) = budget + loan
    link's price × spare capacity = barrier × its first value
    demand's price × unmet demand = barrier × budget
    loan × rate above the minimum = barrier × its first value

while the barrier falls to zero. A loan is what a flow with a minimum spends beyond its budget. Every equation is
in tokens or relative, so the scale of the capacities does not matter.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array, dia_array
from scipy.sparse.linalg import splu

from fairmeter import Floats
from fairmeter.plugins.tokens._game import Game, Round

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
