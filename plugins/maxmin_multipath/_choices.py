"""The paths that each flow may take, and the cheapest of them at given link prices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Problem

Path = tuple[int, ...]  # switch-to-switch arcs
Confined = Mapping[int, Sequence[Path]]  # by flow number, the only paths that it may take

_TIE = 1e-13  # a hop's cost as a share of the highest price, so that of equally cheap paths the shortest wins


class Choices:
    """A flow may take any path, unless it is pinned or `confined`."""

    def __init__(self, problem: Problem, confined: Confined) -> None:
        self.problem = problem
        routing, network = problem.routing, problem.network
        self.default = {flow: routing.arcs_of(path) for path, flow in enumerate(routing.owners.tolist())}
        pins = {flow: [path] for flow, path in self.default.items() if problem.flows[flow].path is not None}
        self.confined = {**confined, **pins}
        self._usable = np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
        self._sources, self._tree_of = np.unique(problem.terminals[0], return_inverse=True)

    def cheapest(self, prices: Floats) -> tuple[Floats, Callable[[int], Path]]:
        """Each flow's least sum of `prices`, access links included, and a function that traces such a path."""
        network, (firsts, lasts) = self.problem.network, self.problem.terminals
        size = len(network.switches)
        arcs = self._usable[np.argsort(prices[self._usable], kind="stable")]
        arcs = arcs[np.unique(network.tails[arcs] * size + network.heads[arcs], return_index=True)[1]]
        tails, heads = network.tails[arcs], network.heads[arcs]
        between = dict(zip(zip(tails.tolist(), heads.tolist(), strict=True), arcs.tolist(), strict=True))
        graph = csr_array((prices[arcs] + _TIE * (prices.max(initial=0) or 1), (tails, heads)), shape=(size, size))
        distances, parents = dijkstra(graph, indices=self._sources, return_predecessors=True)
        costs, listed = distances[self._tree_of, lasts], prices.tolist()
        chosen = {}
        for flow, paths in self.confined.items():
            costs[flow], chosen[flow] = min((sum(listed[arc] for arc in path), path) for path in paths)

        def trace(flow: int) -> Path:
            if flow in chosen:
                return chosen[flow]
            tree, at, backwards = parents[self._tree_of[flow]], int(lasts[flow]), []
            while at != firsts[flow]:
                before = int(tree[at])
                backwards.append(between[before, at])
                at = before
            return tuple(reversed(backwards))

        return costs + np.append(prices, 0.0)[self.problem.access_arcs].sum(axis=0), trace
