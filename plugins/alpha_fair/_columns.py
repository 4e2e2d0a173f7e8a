"""Finds the paths that are worth adding: each flow's cheapest, at the links' prices."""

from __future__ import annotations

import numpy as np

from fairmeter import Floats, Ints, Routing, offsets_of
from fairmeter.plugins._search import Trees
from fairmeter.plugins.alpha_fair._market import Market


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
