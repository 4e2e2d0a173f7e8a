"""The paths that each flow may take, and the cheapest of them at given link prices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from fairmeter import Floats, Ints, Problem, Routing, offsets_of

Path = tuple[int, ...]  # switch-to-switch arcs
Split = dict[Path, float]  # a flow's rate on each of its paths
Confined = Mapping[int, Sequence[Path]]  # by flow number, the only paths that it may take

_TIE = 1e-13  # a hop's cost as a share of the highest price, so that of equally cheap paths the shortest wins
_MANY_SOURCES = 50


class AllowedPaths:
    """A flow may take any path, unless it is pinned or `confined`.

    The `active_flows` are the flows that have a route and want something. `usable` are the working arcs between switches.
    """

    def __init__(self, problem: Problem, confined: Confined) -> None:
        self.problem = problem
        routing, network = problem.routing, problem.network
        arcs, spans = routing.arcs.tolist(), pairwise(routing.offsets.tolist())
        self.default = dict(zip(routing.owners.tolist(), (tuple(arcs[a:b]) for a, b in spans), strict=True))
        pins = {flow: [path] for flow, path in self.default.items() if problem.flows[flow].path is not None}
        self.confined: Confined = {**confined, **pins}
        self.active_flows: Ints = routing.owners[problem.demands[routing.owners] > 0]
        self._sources, self._tree_of = np.unique(problem.terminals[0], return_inverse=True)
        self._cells = self._tree_of * len(network.switches) + problem.terminals[1]  # among the sources' distances
        if self.confined:
            self._allowed = Routing.from_paths(problem, (self.confined.get(n, ()) for n in range(len(problem.flows))))

        size, usable = len(network.switches), np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
        keys = network.tails[usable] * size + network.heads[usable]
        order = np.argsort(keys, kind="stable")
        self.usable: Ints = usable[order]
        keys, self._parallels = np.unique(keys[order], return_index=True)
        starts = offsets_of(np.bincount(keys // size, minlength=size)).astype(np.int32)
        self._graph = csr_array((np.ones(len(keys)), (keys % size).astype(np.int32), starts), shape=(size, size))
        self._between: dict[tuple[int, int], list[int]] = {}
        for arc in usable.tolist():
            self._between.setdefault((int(network.tails[arc]), int(network.heads[arc])), []).append(arc)

    def graph(self, prices: Floats) -> csr_array:
        """The switches, with the cheapest of parallel arcs between them. It is good until the next call."""
        if len(self.usable):
            self._graph.data = np.minimum.reduceat(prices[self.usable], self._parallels)
        return self._graph

    def _arc_between(self, tail: int, head: int, prices: Sequence[float]) -> int:
        """The cheapest working arc from one switch to the next, and of those the first."""
        arcs = self._between[tail, head]
        return arcs[0] if len(arcs) == 1 else min(arcs, key=prices.__getitem__)

    def lengths(self, prices: Floats) -> Floats:
        """Each claimant's least sum of `prices`, access links included; zero for other flows."""
        costs = self._costs(self._distances(self.graph(prices)), prices)
        lengths = np.zeros(len(costs))
        lengths[self.active_flows] = costs[self.active_flows]
        return lengths

    def _distances(self, graph: csr_array) -> Floats:
        """From each source. Few links have a price, and sources that reach each other for nothing share a search."""
        if len(self._sources) < _MANY_SOURCES:
            return np.asarray(dijkstra(graph, indices=self._sources))
        is_free = graph.data == 0
        starts = offsets_of(is_free)[graph.indptr].astype(np.int32)
        free = csr_array((np.ones(starts[-1]), graph.indices[is_free], starts), shape=graph.shape)
        regions = connected_components(free, connection="strong")[1][self._sources]
        _, firsts, search_of = np.unique(regions, return_index=True, return_inverse=True)
        return np.asarray(dijkstra(graph, indices=self._sources[firsts])[search_of])

    def cheapest(self, prices: Floats) -> tuple[Floats, Callable[[int], Path]]:
        """Each flow's least sum of `prices`, a little more for each hop, and a function that traces such a path."""
        (firsts, lasts), listed = self.problem.terminals, prices.tolist()
        graph = self.graph(prices + _TIE * (prices.max(initial=0) or 1))
        distances, parents = dijkstra(graph, indices=self._sources, return_predecessors=True)

        def trace(flow: int) -> Path:
            if flow in self.confined:
                _, path = min((float(prices[list(path)].sum()), path) for path in self.confined[flow])
                return tuple(path)
            tree, first, at, backwards = parents[self._tree_of[flow]].tolist(), int(firsts[flow]), int(lasts[flow]), []
            while at != first:
                backwards.append(self._arc_between(tree[at], at, listed))
                at = tree[at]
            return tuple(reversed(backwards))

        return self._costs(distances, prices), trace

    def _costs(self, distances: Floats, prices: Floats) -> Floats:
        costs: Floats = distances.take(self._cells)
        if self.problem.network.hosts:
            costs += np.append(prices, 0.0)[self.problem.access_arcs].sum(axis=0)
        if self.confined:
            costs[self._allowed.owners] = np.inf
            np.minimum.at(costs, self._allowed.owners, self._allowed.incidence @ prices)
        return costs

    def loops(self, split: Split) -> bool:
        """Whether a flow's paths, taken together, go round in a circle."""
        network = self.problem.network
        order: TopologicalSorter[int] = TopologicalSorter()
        for arc in {arc for path in split for arc in path}:
            order.add(int(network.heads[arc]), int(network.tails[arc]))
        try:
            order.prepare()
        except CycleError:
            return True
        return False
