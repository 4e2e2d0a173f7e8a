"""Newton's method on the prices alone, for fixed paths. It is several times faster, but need not converge."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.alpha_fair._answer import Answer, is_optimal
from fairmeter.plugins.alpha_fair._market import Market
from fairmeter.plugins.alpha_fair._system import conjugate_gradients

_ALPHAS = 0.2, 10.0  # beyond these, rates or prices swing too far for it
_FIRST_ROUNDS, _MOST_STEPS = 12, 20


def shortcut(market: Market, alpha: float, tolerance: float) -> tuple[Answer, int] | None:
    """The optimal rates and the steps taken, or None."""
    if _ALPHAS[0] <= alpha <= _ALPHAS[1]:
        with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
            return _newton(market, alpha, tolerance)
    return None


def _newton(market: Market, alpha: float, tolerance: float) -> tuple[Answer, int] | None:
    taken, crowds = market.capacities - market.room, np.diff(market.crossed_by.indptr)
    unit = float(np.exp(np.log(market.capacities / crowds).mean()))
    most = np.minimum(market.wanted, 2 * market.narrowest)
    lowest = market.weights * (unit / (market.floors + most)) ** alpha / 2  # a price at which it buys the most

    def bought(prices: Floats) -> tuple[Floats, Floats]:
        """What each flow buys above its floor, and at what price."""
        path_prices = np.maximum(market.crossing @ prices, lowest)
        return np.clip(unit * (market.weights / path_prices) ** (1 / alpha) - market.floors, 0, most), path_prices

    prices = (unit * (market.crossed_by @ market.weights ** (1 / alpha)) / market.capacities) ** alpha
    for _ in range(round(_FIRST_ROUNDS * max(1, alpha / 2))):
        prices *= ((taken + market.crossed_by @ bought(prices)[0]) / market.capacities) ** alpha
    for step in range(_MOST_STEPS):
        rates, path_prices = bought(prices)
        excess = market.crossed_by @ rates - market.room
        error = float(np.max(np.where(prices > 0, np.abs(excess), excess) / market.room))
        if error < tolerance / 2:
            answer = Answer(market, market.fitted(rates), prices, unit)
            return (
                (answer, step) if is_optimal(answer, alpha, None, tolerance) and _are_full(answer, tolerance) else None
            )
        response = (market.floors + rates) / (alpha * path_prices) * ((rates > 0) & (rates < market.wanted))
        diagonal = market.crossed_by @ response
        is_priced = (prices * diagonal + excess > 0) & (diagonal > 0)
        if (dropped := prices * ~is_priced).any():
            excess += market.crossed_by @ (response * (market.crossing @ dropped))
        allowed = market.room * max(min(0.1, 10 * error) * error, tolerance / 4)
        change = conjugate_gradients(market, response, np.zeros(len(prices)), diagonal, excess, allowed, is_priced)
        if change is None:
            return None
        prices = np.maximum(prices + change, prices / 10) * is_priced
    return None


def _are_full(answer: Answer, tolerance: float) -> bool:
    market = answer.market
    return bool(np.all((market.crossed_by @ answer.rates > market.room * (1 - tolerance)) | (answer.prices == 0)))
