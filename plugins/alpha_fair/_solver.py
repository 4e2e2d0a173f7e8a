"""Leads an interior point to the answer: first to the α that is asked for, then to the bounds."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array, diags, vstack

from fairmeter import Floats, Ints, Routing, offsets_of
from fairmeter.plugins._highs import TOLERANCE, failure, simplex
from fairmeter.plugins._interior_point import Interior, Market, conjugate_gradients
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins._search import Trees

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


class Cheapest:
    """The least `prices` at which the flows of a market can be routed. A pinned flow has only its own path."""

    def __init__(self, market: Market, link_prices: Floats) -> None:
        problem, network = market.routing.problem, market.routing.problem.network
        costs = np.zeros(len(network.capacities) + 1)  # the last is for an end that has no access link
        costs[market.arcs] = link_prices
        self._market = market
        self._free = np.flatnonzero([problem.flows[flow].path is None for flow in market.flows.tolist()])
        self.known = market.per_flow(market.crossing @ link_prices, np.minimum)
        self.prices = self.known.copy()
        if len(flows := market.flows[self._free]):
            usable = market.arcs[market.arcs < network.switch_arcs]
            self._trees = Trees(network, costs, usable, *problem.terminals[:, flows])
            self.prices[self._free] = self._trees.costs + costs[problem.access_arcs[:, flows]].sum(axis=0)

    def added(self, saving: float) -> tuple[Market, Ints] | None:
        """The market with the paths that save their flows this part of the price, and the places of its old paths."""
        market, routing = self._market, self._market.routing
        chosen = np.flatnonzero((self.prices < self.known * (1 - saving))[self._free])
        if not len(chosen):
            return None
        found, owners = self._trees.paths(chosen), market.flows[self._free[chosen]]
        places, lengths = np.searchsorted(routing.owners, owners, side="right"), np.diff(found.offsets)
        wider = Routing(
            routing.problem,
            np.insert(routing.owners, places, owners),
            offsets_of(np.insert(np.diff(routing.offsets), places, lengths)),
            np.insert(routing.arcs, routing.offsets[places].repeat(lengths), found.arcs),
        )
        old = np.arange(len(market.paths)) + np.searchsorted(self._free[chosen], market.owners)
        return Market(wider, every_link=True), old


_ALPHAS = 0.2, 10.0  # beyond these, rates or prices swing too far for it
_WARM_ROUNDS, _NEWTON_STEPS, _MOST_HALVINGS = 12, 20, 6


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
        for _ in range(round(_WARM_ROUNDS * max(1, alpha / 2))):
            trade = self._at(trade.prices * (1 + trade.excess / market.capacities) ** alpha)
        for step in range(_NEWTON_STEPS):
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


def tidied(answer: Answer) -> Answer:
    """The same totals on the same paths or fewer, with the fewest hops. Links that have a price keep their load."""
    market, used = answer.market, np.flatnonzero(answer.rates)
    totals = market.per_path(market.per_flow(answer.rates))[used]
    flows, rows = np.unique(market.owners[used], return_inverse=True)
    if len(flows) == len(used):
        return answer
    # The unknowns are shares of flows, and loads are shares of capacities, since HiGHS's tolerances are absolute.
    loading = csr_array(diags(1 / market.room) @ market.crossing[used].T @ diags(totals))
    loads = np.where(answer.prices > 0, loading @ (answer.rates[used] / totals) - 10 * TOLERANCE, 0.0)
    columns = csc_array(vstack([loading, csr_array((np.ones(len(used)), (rows, np.arange(len(used)))))]))
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = columns.shape
    program.col_cost_ = np.diff(market.routing.offsets)[market.paths[used]] * totals / totals.max()
    program.col_lower_, program.col_upper_ = np.zeros(len(used)), np.ones(len(used))
    program.row_lower_, program.row_upper_ = np.append(loads, np.ones(len(flows))), np.ones(columns.shape[0])
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    solver = simplex()
    solver.passModel(program)
    if failure(solver):
        return answer
    rates, shares = np.zeros(len(answer.rates)), np.array(solver.getSolution().col_value)
    rates[used] = np.where(shares > TOLERANCE, shares, 0.0) * totals
    return answer._replace(rates=market.fitted(rates))


_LEAST_BARRIER = 1e-14
_PATIENCE = 200  # steps in which the barrier does not fall, α does not move and no path is added
_MOST_STEPS = 5000


def solve(market: Market, alpha: float, tolerance: float) -> tuple[Answer, int, bool]:
    """Feasible rates, the steps taken, and whether the rates are optimal. Paths are added if it has `every_link`."""
    if not market.every_link and (found := shortcut(market, alpha, tolerance)):
        return *found, True
    barrier = 0.1 if market.every_link else 0.01  # new paths need room to grow
    point, pulse = Interior(market, barrier), Pulse("alpha-fair")
    best, steps, deadline = rounded(point, tolerance), 0, _PATIENCE
    with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
        while steps < min(deadline, _MOST_STEPS):
            pulse.beat(f"step {steps}, {len(point.market.paths):,} paths, α {point.alpha:.3g}, barrier {barrier:.0e}")
            steps += 1
            if not point.step(max(_LEAST_BARRIER, barrier / max(1.0, point.alpha))):
                continue
            if barrier > _LEAST_BARRIER:
                deadline = steps + _PATIENCE
            if market.every_link and (wider := Cheapest(point.market, point.prices).added(max(barrier, 1e-11))):
                point.widen(*wider)
            elif point.alpha != alpha:
                point.set_alpha(min(alpha, 2 * point.alpha))
            else:
                if barrier > _LEAST_BARRIER:
                    best = rounded(point, tolerance) if barrier < tolerance or market.every_link else best
                if barrier < tolerance and _holds(answer := rounded(point, tolerance), alpha, tolerance):
                    return (tidy if _holds(tidy := _tidied(answer), alpha, tolerance) else answer), steps, True
                barrier /= 10
    return _tidied(best), steps, False


def _tidied(answer: Answer) -> Answer:
    if not answer.market.is_split:
        return answer
    return tidied(answer)


def _holds(answer: Answer, alpha: float, tolerance: float) -> bool:
    cheapest = Cheapest(answer.market, answer.prices).prices if answer.market.every_link else None
    return is_optimal(answer, alpha, cheapest, tolerance)
