"""From an interior point to rates and prices that lie on their bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.alpha_fair._interior import Interior
from fairmeter.plugins.alpha_fair._market import Market

_FINEST = 5e-11  # of what a flow pays; rounding hides a smaller waste


class Answer(NamedTuple):
    """Feasible `rates` for a market's paths, above their floors, and its links' `prices` at a `unit` of rate."""

    market: Market
    rates: Floats
    prices: Floats
    unit: float


def rounded(point: Interior, tolerance: float) -> Answer:
    """What is within the tolerance of zero or of a demand is put there, and only full links keep a price."""
    market, totals = point.market, point.totals
    sizes = market.per_path(totals) if point.alpha >= 1 else np.maximum(market.per_path(totals), _reach(market))
    unwanted = (point.rates < tolerance / 100 * sizes) & (
        point.premiums > market.per_path(point.flow_prices) * tolerance
    )
    rates = np.where(unwanted, 0.0, point.rates)
    above = market.per_flow(rates)
    content = above > market.wanted * (1 - tolerance / 10)
    factors = np.divide(market.wanted, above, out=np.ones(len(above)), where=content)
    rates = market.fitted(rates * market.per_path(factors))
    is_full = market.room - market.crossed_by @ rates < market.room * tolerance / 2
    return Answer(market, rates, point.prices * is_full, point.unit)


def _reach(market: Market) -> Floats:
    return np.minimum(market.narrowest, market.per_path(market.wanted))


def is_optimal(answer: Answer, alpha: float, cheapest: Floats | None, tolerance: float) -> bool:
    """Whether each flow has what it would buy, on its cheapest paths. `cheapest` is their price, if others exist."""
    market = answer.market
    path_prices = market.crossing @ answer.prices
    prices = path_prices if cheapest is None else cheapest
    above = market.per_flow(answer.rates)
    totals = market.floors + above
    leeway = tolerance * (totals + (alpha < 1) * market.per_flow(_reach(market), np.minimum) / 10)

    def worth(rates: Floats) -> Floats:
        return np.asarray(market.weights * (rates / answer.unit) ** -alpha, dtype=np.float64)

    with np.errstate(all="ignore"):
        wants_more = (above + leeway < market.wanted) & (worth(totals + leeway) > prices * (1 + tolerance))
        wants_less = (above > leeway) & (worth(totals - leeway) < prices * (1 - tolerance))
    dearer = path_prices - market.per_path(prices)
    strays = market.per_flow(answer.rates * (dearer > market.per_path(prices) * tolerance)) > leeway
    if cheapest is not None and alpha >= 1:
        # A detour that is nothing to a flow that pays much can take a whole link from one that pays little.
        allowed = np.maximum(tolerance * (totals * worth(totals)).min(), _FINEST * totals * prices)
        strays |= market.per_flow(answer.rates * dearer) > allowed
    return not np.any(wants_more | wants_less | strays)
