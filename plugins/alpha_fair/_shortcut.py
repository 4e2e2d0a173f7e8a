"""Newton's method on the prices alone, for fixed paths. It is several times faster, but need not converge."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.alpha_fair._answer import Answer, is_optimal
from fairmeter.plugins.alpha_fair._market import Market
from fairmeter.plugins.alpha_fair._system import conjugate_gradients

_ALPHAS = 0.2, 10.0  # beyond these, rates or prices swing too far for it
_FIRST_ROUNDS, _MOST_STEPS, _MOST_HALVINGS = 12, 20, 6


def shortcut(market: Market, alpha: float, tolerance: float) -> tuple[Answer, int] | None:
    """The optimal rates and the steps taken, or None."""
    if _ALPHAS[0] <= alpha <= _ALPHAS[1]:
        with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
            return _Newton(market, alpha).solve(tolerance)
    return None


class _Trade(NamedTuple):
    """At some `prices`: what each flow pays and buys above its floor, and by how much each link is overloaded."""

    prices: Floats
    path_prices: Floats
    rates: Floats
    excess: Floats


class _Newton:
    def __init__(self, market: Market, alpha: float) -> None:
        self._market, self._alpha = market, alpha
        self._unit = float(np.exp(np.log(market.capacities / np.diff(market.crossed_by.indptr)).mean()))
        self._most = np.minimum(market.wanted, 2 * market.narrowest)
        # At this price a flow buys the most already, so that none need be zero.
        self._lowest = market.weights * (self._unit / (market.floors + self._most)) ** alpha / 2

    def solve(self, tolerance: float) -> tuple[Answer, int] | None:
        market, alpha = self._market, self._alpha
        trade = self._at(
            (self._unit * (market.crossed_by @ market.weights ** (1 / alpha)) / market.capacities) ** alpha
        )
        for _ in range(round(_FIRST_ROUNDS * max(1, alpha / 2))):
            trade = self._at(trade.prices * (1 + trade.excess / market.capacities) ** alpha)
        for step in range(_MOST_STEPS):
            error = float(np.max(np.where(trade.prices > 0, np.abs(trade.excess), trade.excess) / market.room))
            if error < tolerance / 2:
                answer = Answer(market, market.fitted(trade.rates), trade.prices, self._unit)
                holds = is_optimal(answer, alpha, None, tolerance) and _are_full(answer, tolerance)
                return (answer, step) if holds else None
            if (change := self._change(trade, error, tolerance)) is None:
                return None
            trade = self._along(trade, change)
        return None

    def _at(self, prices: Floats) -> _Trade:
        market = self._market
        path_prices = np.maximum(market.crossing @ prices, self._lowest)
        rates = np.clip(self._unit * (market.weights / path_prices) ** (1 / self._alpha) - market.floors, 0, self._most)
        return _Trade(prices, path_prices, rates, market.crossed_by @ rates - market.room)

    def _change(self, trade: _Trade, error: float, tolerance: float) -> Floats | None:
        """Newton's step. A link that would not fill even if it were free loses its price."""
        market, (prices, path_prices, rates, excess) = self._market, trade
        # A flow at a bound does not respond at all, but far from the answer it soon may.
        part = np.where((rates > 0) & (rates < market.wanted), 1.0, min(error, 1) / 10)
        response = part * (market.floors + rates) / (self._alpha * path_prices)
        diagonal = market.crossed_by @ response
        is_priced = prices * diagonal + excess > 0
        if (dropped := prices * ~is_priced).any():
            excess = excess + market.crossed_by @ (response * (market.crossing @ dropped))
        allowed = market.room * max(min(0.1, 10 * error) * error, tolerance / 4)
        change = conjugate_gradients(market, response, np.zeros(len(prices)), diagonal, excess, allowed, is_priced)
        return None if change is None else np.maximum(change, -0.9 * prices) - dropped

    def _along(self, trade: _Trade, change: Floats) -> _Trade:
        """The whole change, or a part of it if the whole overshoots. The excess is the slope of the dual function."""
        for _ in range(_MOST_HALVINGS):
            after = self._at(trade.prices + change)
            if after.excess @ change >= -0.5 * abs(trade.excess @ change):
                break
            change = change / 2
        return after


def _are_full(answer: Answer, tolerance: float) -> bool:
    market = answer.market
    return bool(np.all((market.crossed_by @ answer.rates > market.room * (1 - tolerance)) | (answer.prices == 0)))
