"""A point strictly inside all bounds, with prices, and Newton's step from it towards

    a path's price = its flow's price + the path's premium
    a flow's price + its demand's price = weight × (rate / unit)^-α
    slack × price = barrier × scale, for each link, path and demand

The second is taken in logarithms. Each scale follows the prices around it, since at a large α one flow's price may
be 10^100 times another's, and each must be right for its own size.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csc_array, csr_array, identity
from scipy.sparse.linalg import splu

from fairmeter import Floats, Ints, Routing

FILLED = 1e-9  # of a capacity: minimums that leave no more than this leave nothing


class Market:
    """Flows, paths and links are numbered afresh; `flows`, `paths` and `arcs` give their numbers in the routing.

    A path's rate counts from its flow's floor, so `room` and `wanted` are what the minimums leave of capacities and
    demands. A flow with a minimum has one path. With `every_link`, links that no path crosses yet are included.
    """

    def __init__(self, routing: Routing, every_link: bool) -> None:
        self.routing, self.every_link = routing, every_link
        problem, incidence = routing.problem, routing.incidence
        capacities = problem.network.capacities
        demands, floors = problem.demands[routing.owners], problem.minimums[routing.owners]
        room = capacities - incidence.T @ floors
        room[room < FILLED * capacities] = 0
        narrowest = routing.least(room)
        self.uncontested = np.minimum(demands, floors + narrowest)
        self.paths: Ints = np.flatnonzero((self.uncontested > floors) & np.isfinite(narrowest))
        rows = incidence if len(self.paths) == len(routing) else incidence[self.paths]
        used = room > 0 if every_link else np.bincount(rows.indices, minlength=len(room)) > 0
        self.arcs: Ints = np.flatnonzero(used & np.isfinite(room))
        self.crossing: csr_array = rows[:, self.arcs]
        self.crossed_by = self.crossing.T.tocsr()
        self.room, self.capacities, self.narrowest = room[self.arcs], capacities[self.arcs], narrowest[self.paths]

        is_first = np.diff(routing.owners[self.paths], prepend=-1) > 0
        self.starts, self.owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self.flows: Ints = routing.owners[self.paths[self.starts]]
        self.is_split = len(self.flows) < len(self.paths)
        self.floors, self.weights = problem.minimums[self.flows], problem.weights[self.flows]
        self.wanted = problem.demands[self.flows] - self.floors
        self.capped: Ints = np.flatnonzero(np.isfinite(self.wanted))

    def per_flow(self, per_path: Floats, combine: np.ufunc = np.add) -> Floats:
        """The sum, or another combination, of some values over each flow's paths."""
        return combine.reduceat(per_path, self.starts) if self.is_split else per_path

    def per_path(self, per_flow: Floats) -> Floats:
        """Each flow's value, for each of its paths."""
        return per_flow[self.owners] if self.is_split else per_flow

    def least(self, per_link: Floats) -> Floats:
        """For each path, the least of some values on its links."""
        return np.minimum.reduceat(per_link.take(self.crossing.indices), self.crossing.indptr[:-1])

    def fitted(self, rates: Floats, share: float = 1.0) -> Floats:
        """The paths' rates, each lowered until its links are filled to no more than `share` of their room."""
        loads = self.crossed_by @ rates
        return rates * self.least(share * self.room / np.maximum(loads, share * self.room))


_DENSE = 2500  # links; up to so many, a dense factorisation is the faster
_RIDGES = 1e-15, 1e-12, 1e-9  # relative; links that the same flows cross make the system singular
_FEW_LINKS, _MOST_GRADIENTS = 100, 150


class System:
    """How rates and prices move together.

    A path's rate moves by its `ease` times the pull on it, against the `stiffness` of its flow's total. A link's
    spare capacity shrinks by `give` times the rise of its price.
    """

    def __init__(self, market: Market, ease: Floats, stiffness: Floats, give: Floats) -> None:
        self._market, self._ease, self._give = market, ease, give
        total = market.per_flow(ease)
        self._parts = ease / market.per_path(total)
        self._response = 1 / (1 / total + stiffness)

    def moves(self, pulls: Floats) -> Floats:
        """Each path's change of rate: its part of its flow's change, and a shift between the flow's paths."""
        market = self._market
        if not market.is_split:
            return self._response * pulls
        # Measured from the easiest path, whose ease would otherwise multiply the rounding of the mean.
        is_easiest = self._parts == market.per_path(market.per_flow(self._parts, np.maximum))
        base = market.per_flow(np.where(is_easiest, pulls, -np.inf), np.maximum)
        above = pulls - market.per_path(base)
        mean = market.per_flow(self._parts * above)
        shifts = self._ease * (above - market.per_path(mean))
        return self._parts * market.per_path(self._response * (base + mean)) + shifts

    def by_gradients(self, excess: Floats, spare: Floats) -> Floats | None:
        """The prices' changes that remove each link's `excess`, if conjugate gradients soon find them.

        They are much the faster for many links and single paths.
        """
        market = self._market
        if market.is_split or len(excess) <= _FEW_LINKS:
            return None
        diagonal = market.crossed_by @ self._response + self._give
        every = np.ones(len(excess), dtype=bool)
        return conjugate_gradients(market, self._response, self._give, diagonal, excess, 0.05 * spare, every)

    def by_factors(self, excess: Floats) -> Floats:
        """As `by_gradients`, but exact."""
        market = self._market
        if market.is_split:
            rows = np.append(market.starts, len(market.paths))
            means = csr_array((self._parts, np.arange(len(self._parts)), rows)) @ market.crossing
            matrix = _gram(means, self._response) + _gram(market.crossing - means[market.owners], self._ease)
        else:
            matrix = _gram(market.crossing, self._response)
        scale = 1 / np.sqrt(matrix.diagonal() + self._give)  # prices may be hundreds of orders apart
        changes: Floats = scale * _solver(matrix, scale)(scale * excess)
        return changes


def conjugate_gradients(
    market: Market,
    response: Floats,
    give: Floats,
    diagonal: Floats,
    excess: Floats,
    allowed: Floats,
    moving: NDArray[np.bool_],
) -> Floats | None:
    """Changes of the `moving` links' prices that leave each no more than the `allowed` excess. None if that is slow."""
    found, residual = np.zeros_like(excess), excess * moving
    inverse = np.divide(1, diagonal, out=np.zeros_like(excess), where=moving)
    direction = residual * inverse
    size = residual @ direction
    for _ in range(_MOST_GRADIENTS):
        if np.all(np.abs(residual) <= allowed):
            return found
        image = (market.crossed_by @ (response * (market.crossing @ direction)) + give * direction) * moving
        length = size / (direction @ image)
        found += length * direction
        residual -= length * image
        scaled = residual * inverse
        size, last_size = residual @ scaled, size
        direction = scaled + size / last_size * direction
    return None


def _gram(rows: csr_array, weights: Floats) -> csr_array:
    weighted = csr_array((rows.data * weights.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape)
    return csr_array(rows.T @ weighted)


def _solver(matrix: csr_array, scale: Floats) -> Callable[[Floats], Floats]:
    """Solves with the matrix scaled on both sides, and ones on its diagonal."""
    matrix.data *= scale[matrix.indices]
    matrix.data *= scale.repeat(np.diff(matrix.indptr))
    if len(scale) > _DENSE:
        matrix.data[matrix.indices == np.arange(len(scale)).repeat(np.diff(matrix.indptr))] = 0
        whole = csc_array(matrix + (1 + _RIDGES[1]) * identity(len(scale)))
        return splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    dense = matrix.toarray()
    for ridge in _RIDGES:
        np.fill_diagonal(dense, 1 + ridge)
        try:
            factors = cho_factor(dense, check_finite=False)
        except LinAlgError:
            continue
        return lambda excess: cho_solve(factors, excess, check_finite=False)
    raise FloatingPointError("the prices' equations are singular")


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
