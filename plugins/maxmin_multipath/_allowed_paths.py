"""The paths that each flow may take, and the cheapest of them at given link prices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from fairmeter import Floats, Ints, Problem, Routing, offsets_of
from fairmeter.plugins._paths import Path, Paths, sum_by_index
from fairmeter.plugins.maxmin_multipath._check import Confined

Split = dict[Path, float]  # a flow's rate on each of its paths

_HOP_COST = 1e-13  # of the highest price, so that of equally cheap paths the shortest wins
_MIN_SOURCES_TO_MERGE = 50  # with fewer, a search from each source is quicker than finding which can share one


class Subflows(NamedTuple):
    """Flow `owners[i]` sends `amounts[i]` Mbit/s along `paths[i]`."""

    owners: Ints
    paths: Paths
    amounts: Floats

    @classmethod
    def of(cls, splits: Mapping[int, Split], arc_count: int) -> Subflows:
        """Pack the splits of some flows."""
        listed = [(flow, path) for flow, split in splits.items() for path in sorted(split)]
        return cls(
            owners=np.array([flow for flow, _ in listed], dtype=np.intp),
            paths=Paths.of([path for _, path in listed], arc_count),
            amounts=np.array([splits[flow][path] for flow, path in listed], dtype=np.float64),
        )

    def splits(self) -> dict[int, Split]:
        """Unpack them by flow. This undoes `of`."""
        splits: dict[int, Split] = {}
        for flow, path, amount in zip(self.owners.tolist(), self.paths.listed(), self.amounts.tolist(), strict=True):
            splits.setdefault(flow, {})[path] = amount
        return splits


class AllowedPaths:
    """A flow may take any path, unless it is pinned, `confined` or under `ksp`. Paths list only arcs between switches.

    `active_flows` are those that have a route and want something. `working_arcs` are the arcs between switches that
    are up, sorted by their ends.
    """

    def __init__(self, problem: Problem, confined: Confined) -> None:
        self.problem = problem
        routing, network = problem.routing, problem.network
        size = len(network.switches)
        self.active_flows: Ints = routing.owners[problem.demands[routing.owners] > 0]

        pinned = (number for number, flow in enumerate(problem.flows) if flow.path is not None)
        pins = {flow: [routing.arcs_of(path)] for flow in pinned for path in routing.paths_of(flow)}
        shortest = {}
        if problem.allowed_paths is not None:
            shortest = {flow: paths for flow, paths in enumerate(problem.allowed_paths.arcs_by_flow()) if paths}
        self.confined: Confined = {**shortest, **confined, **pins}
        if self.confined:
            by_flow = (self.confined.get(flow, ()) for flow in range(len(problem.flows)))
            self._confined_routing = Routing.from_paths(problem, by_flow)

        self._sources, self._source_of = np.unique(problem.terminals[0], return_inverse=True)
        self._distance_index = self._source_of * size + problem.terminals[1]  # in a matrix of sources by switches

        working = np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
        keys = network.tails[working] * size + network.heads[working]
        order = np.argsort(keys, kind="stable")
        self.working_arcs: Ints = working[order]
        keys, self._parallel_starts = np.unique(keys[order], return_index=True)
        offsets = offsets_of(np.bincount(keys // size, minlength=size)).astype(np.int32)
        self._graph = csr_array((np.ones(len(keys)), (keys % size).astype(np.int32), offsets), shape=(size, size))
        self._arcs_between: dict[tuple[int, int], list[int]] = {}
        for arc in working.tolist():
            self._arcs_between.setdefault((int(network.tails[arc]), int(network.heads[arc])), []).append(arc)

    @property
    def size(self) -> int:
        """The active flows times the working arcs, by which a program with a row for each of them grows slow."""
        return len(self.active_flows) * len(self.working_arcs)

    def first_paths(self, flow: int) -> Sequence[Path]:
        """Return the paths that a flow with a route is confined to, or else its fixed one."""
        routing = self.problem.routing
        return self.confined.get(flow) or [routing.arcs_of(routing.paths_of(flow)[0])]

    def routed(self, rates: Floats, subflows: Subflows) -> tuple[Routing, Floats]:
        """Divide each flow's rate as its subflows do, with its widest path first.

        A flow with no subflow gets nothing, or no link limits it. It takes the first path that it may.
        """
        problem = self.problem
        others = np.setdiff1d(problem.routing.owners, subflows.owners)
        other_paths = Paths.of([self.first_paths(flow)[0] for flow in others.tolist()], subflows.paths.size)
        owners = np.append(subflows.owners, others)
        amounts = np.append(subflows.amounts, np.ones(len(others)))
        paths = Paths.joined([subflows.paths, other_paths])
        path_rates = rates[owners] * (amounts / sum_by_index(owners, amounts, len(rates))[owners])
        order = np.lexsort((paths.lengths, -amounts, owners))
        paths = paths[order]
        return Routing(problem, owners[order], paths.offsets, paths.arcs), path_rates[order]

    def graph(self, prices: Floats) -> csr_array:
        """Return the switches' graph, with the cheapest of parallel arcs. The next call overwrites it."""
        if len(self.working_arcs):
            self._graph.data = np.minimum.reduceat(prices[self.working_arcs], self._parallel_starts)
        return self._graph

    def lengths(self, prices: Floats) -> Floats:
        """Return the price of each active flow's cheapest path, access links included, and zero for other flows."""
        costs = self._flow_costs(self._distances(self.graph(prices)), prices)
        lengths = np.zeros(len(costs))
        lengths[self.active_flows] = costs[self.active_flows]
        return lengths

    def cheapest(self, prices: Floats) -> tuple[Floats, Callable[[int], Path]]:
        """Return the price of each flow's cheapest path, and a function that traces that path for a flow."""
        sources, sinks = self.problem.terminals
        price_list = prices.tolist()
        highest = prices.max(initial=0)
        hop_cost = _HOP_COST * highest if highest else _HOP_COST
        distances, parents = dijkstra(self.graph(prices + hop_cost), indices=self._sources, return_predecessors=True)

        def trace(flow: int) -> Path:
            if flow in self.confined:
                _, path = min((float(prices[list(path)].sum()), path) for path in self.confined[flow])
                return tuple(path)
            parent_of = parents[self._source_of[flow]].tolist()
            source, switch = int(sources[flow]), int(sinks[flow])
            backwards = []
            while switch != source:
                backwards.append(self._cheapest_arc(parent_of[switch], switch, price_list))
                switch = parent_of[switch]
            return tuple(reversed(backwards))

        return self._flow_costs(distances, prices), trace

    def has_cycle(self, split: Split) -> bool:
        """Say whether a flow's paths, taken together, form a directed cycle."""
        network = self.problem.network
        sorter: TopologicalSorter[int] = TopologicalSorter()
        for arc in {arc for path in split for arc in path}:
            sorter.add(int(network.heads[arc]), int(network.tails[arc]))
        try:
            sorter.prepare()
        except CycleError:
            return True
        return False

    def _cheapest_arc(self, tail: int, head: int, prices: Sequence[float]) -> int:
        return min(self._arcs_between[tail, head], key=prices.__getitem__)

    def _distances(self, graph: csr_array) -> Floats:
        """Return the distances from each source. Those that reach each other at no cost share one search."""
        if len(self._sources) < _MIN_SOURCES_TO_MERGE:
            return np.asarray(dijkstra(graph, indices=self._sources))
        is_free = graph.data == 0
        offsets = offsets_of(is_free)[graph.indptr].astype(np.int32)
        free_graph = csr_array((np.ones(offsets[-1]), graph.indices[is_free], offsets), shape=graph.shape)
        _, components = connected_components(free_graph, connection="strong")
        _, representatives, search_of = np.unique(components[self._sources], return_index=True, return_inverse=True)
        return np.asarray(dijkstra(graph, indices=self._sources[representatives])[search_of])

    def _flow_costs(self, distances: Floats, prices: Floats) -> Floats:
        """Convert distances from the sources into each flow's cost, with its access links and its confinement."""
        costs: Floats = distances.take(self._distance_index)
        if self.problem.network.hosts:
            costs += np.append(prices, 0.0)[self.problem.access_arcs].sum(axis=0)  # -1 stands for no access link
        if self.confined:
            routing = self._confined_routing
            costs[routing.owners] = np.inf
            np.minimum.at(costs, routing.owners, routing.incidence @ prices)
        return costs
