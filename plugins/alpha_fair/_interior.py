"""A point strictly inside all bounds, with prices, and Newton's step from it towards

    a path's price = its flow's price + the path's premium
    a flow's price + its demand's price = weight × (rate / unit)^-α
    slack × price = barrier × scale, for each link, path and demand

The second is taken in logarithms. Each scale follows the prices around it, since at a large α one flow's price may
be 10^100 times another's, and each must be right for its own size.
"""

from __future__ import annotations

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins.alpha_fair._market import Market
from fairmeter.plugins.alpha_fair._system import System

_FIRST_ROUNDS = 15
_STRIDE = 3.0  # the most by which a step tries to change the logarithm of a price
_NEAR = 0.6  # of a whole step
_DRAG = 1e-7  # on shifts between equally cheap paths, which would otherwise make the equations singular


class Interior:
    """It starts near the answer for α = 1. `rates` are the paths', above their floors."""

    def __init__(self, market: Market, barrier: float) -> None:
        self.market, self.alpha, self._iterate = market, 1.0, True
        even = market.least(market.room / np.maximum(np.diff(market.crossed_by.indptr), 1))
        even = np.minimum(even, market.wanted)
        self.unit = float(np.exp(np.log(market.floors + even).mean()))
        budgets = market.weights * self.unit
        spent = market.crossed_by @ (budgets / np.diff(market.crossing.indptr))
        prices = np.maximum(spent, budgets.min()) / market.capacities
        lowest = barrier * prices
        taken = market.capacities - market.room
        for _ in range(_FIRST_ROUNDS):
            bought = np.clip(budgets / (market.crossing @ prices) - market.floors, barrier * even, market.wanted)
            prices = np.maximum(prices * (taken + market.crossed_by @ bought) / market.capacities, lowest)
        self.rates = market.fitted(np.minimum(bought, (1 - barrier) * market.wanted), 1 - barrier)
        self.spare = market.room - market.crossed_by @ self.rates
        self.unmet = (market.wanted - self.rates)[market.capped]
        path_prices, worth = market.crossing @ prices, budgets / self.totals
        self.prices, self.flow_prices = prices, np.minimum(path_prices, worth)
        self.premiums = path_prices - (1 - barrier) * self.flow_prices
        self.demand_prices = (worth - (1 - barrier) * self.flow_prices)[market.capped]

    @property
    def totals(self) -> Floats:
        """Each flow's whole rate."""
        return self.market.floors + self.market.per_flow(self.rates)

    @property
    def worths(self) -> Floats:
        """What one more Mbit/s is worth to each flow, by the prices."""
        worths: Floats = self.flow_prices.copy()
        worths[self.market.capped] += self.demand_prices
        return worths

    def step(self, barrier: float) -> bool:
        """Move as far towards the point for this barrier as the bounds allow. Returns whether that is near it."""
        market, capped, totals, worths = self.market, self.market.capped, self.totals, self.worths
        link_aim, path_aim, demand_aim = self._aims(barrier, worths)
        misfit = np.log(market.weights / worths) - self.alpha * np.log(totals / self.unit)
        misfit = np.clip(misfit, -_STRIDE, _STRIDE)
        stiffness, pull = self.alpha * worths / totals, self.flow_prices + worths * misfit
        stiffness[capped] += self.demand_prices / self.unmet
        pull[capped] += self.demand_prices - demand_aim / self.unmet
        path_prices = market.crossing @ self.prices
        pulls = market.per_path(pull) + path_aim / self.rates - path_prices
        ease = 1 / (self.premiums / self.rates + _DRAG * market.per_path(self.flow_prices / totals))
        system = System(market, ease, stiffness, self.spare / self.prices)
        excess = market.crossed_by @ (self.rates + system.moves(pulls)) + link_aim / self.prices - market.room
        d_prices = system.by_gradients(excess, self.spare) if self._iterate else None
        if d_prices is None:
            d_prices, self._iterate = system.by_factors(excess), False

        d_path_prices = market.crossing @ d_prices
        d_rates = system.moves(pulls - d_path_prices)
        d_totals = market.per_flow(d_rates)
        d_spare = (link_aim - self.spare * (self.prices + d_prices)) / self.prices
        d_premiums = (path_aim - self.premiums * (self.rates + d_rates)) / self.rates
        d_unmet = -d_totals[capped]
        d_demand_prices = (demand_aim - self.demand_prices * (self.unmet + d_unmet)) / self.unmet
        d_flow_prices = worths * (misfit - self.alpha * d_totals / totals)
        # Where the demand's price is the greater, the flow's is lost in their sum, and must come from its paths.
        by_paths = path_prices + d_path_prices - self.premiums - d_premiums
        by_paths = market.per_flow(self.rates * by_paths) / market.per_flow(self.rates) - self.flow_prices
        by_sum = d_flow_prices[capped] - d_demand_prices
        d_flow_prices[capped] = np.where(self.demand_prices > self.flow_prices[capped], by_paths[capped], by_sum)

        # The prices only shape the next step, so each is kept above zero by itself and none holds back the rates.
        primal = (self.rates, d_rates), (self.spare, d_spare), (self.unmet, d_unmet)
        steepest = max(-float((change / value).min(initial=0.0)) for value, change in primal)
        length = 0.9 / steepest if steepest > 2 else 0.99 / max(0.99, steepest)
        for value, change in primal:
            value += length * change
        for price, change, least in (
            (self.prices, d_prices, link_aim / self.spare),
            (self.premiums, d_premiums, path_aim / self.rates),
            (self.demand_prices, d_demand_prices, demand_aim / self.unmet),
            (self.flow_prices, d_flow_prices, 0.0),
        ):
            price[:] = np.maximum(price + length**0.5 * change, np.maximum(price / 20, least / 10))
        return length > _NEAR and bool(np.abs(misfit).max() < 1)

    def _aims(self, barrier: float, worths: Floats) -> tuple[Floats, Floats, Floats]:
        """What slack times price should come to, for each link, path and demand."""
        market, capped = self.market, self.market.capped
        if market.every_link:  # any flow might want any link
            cheapest: Floats | float = worths.min()
        else:
            cheapest = np.minimum.reduceat(worths[market.crossed_by.indices], market.crossed_by.indptr[:-1])
        sizes = np.minimum(market.per_path(self.totals), market.narrowest)
        return (
            barrier * market.room * (cheapest + self.prices),
            barrier * sizes * market.per_path(self.flow_prices),
            barrier * np.minimum(market.wanted, self.totals)[capped] * worths[capped],
        )

    def set_alpha(self, alpha: float) -> None:
        """Go on to another α. Each link's price changes as the worth of the flows that it holds back does."""
        market, sizes = self.market, np.log(self.totals / self.unit)
        middle = (sizes.min() + sizes.max()) / 2
        growth = self.alpha * middle + (self.alpha - alpha) * (sizes - middle)
        before = market.crossing @ self.prices
        holds = self.rates / (market.per_path(self.worths) + self.premiums)
        held = market.crossed_by @ holds
        of_links = np.divide(
            market.crossed_by @ (holds * market.per_path(growth)),
            held,
            out=np.full(len(held), growth.min()),
            where=held > 0,
        )
        self.prices *= np.exp(of_links)
        of_paths = market.crossing @ self.prices / before
        self.premiums *= of_paths
        content = market.capped[self.demand_prices > self.flow_prices[market.capped]]
        of_flows = np.exp(growth)
        self.demand_prices *= of_flows[market.capped]
        of_flows[content] = (market.per_flow(self.rates * of_paths) / market.per_flow(self.rates))[content]
        self.flow_prices *= of_flows
        self.alpha, self.unit = alpha, self.unit * float(np.exp(middle))

    def widen(self, market: Market, old: Ints) -> None:
        """Go on in a market with more paths, in which ours have the places `old`. New ones take of what is spare."""
        is_new = np.ones(len(market.paths), dtype=bool)
        is_new[old] = False
        newcomers = market.crossed_by @ is_new.astype(np.float64)
        most = self.totals
        most[market.capped] = np.minimum(most[market.capped], self.unmet)
        added = is_new * np.minimum(market.least(self.spare / np.maximum(newcomers, 1)), market.per_path(most)) / 2
        self.spare -= market.crossed_by @ added
        self.unmet -= market.per_flow(added)[market.capped]
        premiums = market.per_path(self.flow_prices).copy()
        added[old], premiums[old] = self.rates, self.premiums
        self.market, self.rates, self.premiums = market, added, premiums
