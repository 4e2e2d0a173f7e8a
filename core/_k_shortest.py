"""Each pair's k shortest loop-free paths.

This is Yen's algorithm with Lawler's partition (Management Science 17(11), 1971, and 18(7), 1972). The paths that are
not yet listed fall into sets that share a prefix. A set waits in a heap under a lower bound, which one shortest-path
tree toward the target gives, and is searched only if the tree's path from its prefix would loop.

Cost: one tree for each target. A path then costs its length times the switches' degree, and sometimes an A* search.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import islice

import numpy as np

from fairmeter._arrays import Ints
from fairmeter._errors import InputError
from fairmeter._model import Network
from fairmeter._paths import arc_costs, next_hop_batches, ranked_arcs
from fairmeter._routing_rule import Metric

_MAX_HOPS = 50_000_000  # of all pairs' paths together

_Ranks = tuple[int, ...]  # a path, as positions in `ranked_arcs`, so that paths of equal cost sort by their names


def k_shortest_paths(network: Network, sources: Ints, targets: Ints, k: int, by: Metric) -> list[list[tuple[int, ...]]]:
    """List up to `k` paths for each pair of switches, the shortest first. A path is its arcs.

    Each of several parallel links makes a path of its own. The first path is the pair's default one.
    """
    graph = _Graph(network, by)
    size = len(network.switches)
    found: list[list[tuple[int, ...]]] = [[] for _ in sources]
    total_hops = 0
    for next_hops in next_hop_batches(network, sources, targets, by, graph.arcs):
        first_arcs = next_hops.first_arcs()
        by_target = np.argsort(next_hops.first_rows, kind="stable")
        tree = None
        for pair, row in zip(
            next_hops.pairs[by_target].tolist(), next_hops.first_rows[by_target].tolist(), strict=True
        ):
            source, target = int(sources[pair]), int(targets[pair])
            if tree is None or tree.target != target:
                rows = slice(row, row + size)
                tree = _Tree(graph, target, next_hops.distances[rows].tolist(), graph.ranks[first_arcs[rows]].tolist())
                known: dict[int, list[tuple[int, ...]]] = {}  # by source, since many hosts may share a switch
            if source not in known:
                known[source] = [graph.arcs_of(path) for path in islice(tree.paths_from(source), k)]
            found[pair] = known[source]
            total_hops += sum(map(len, found[pair]))
            if total_hops > _MAX_HOPS:
                cause = f"the paths would have more than {_MAX_HOPS:,} hops in all; use a lower k, or fewer flows"
                raise InputError(cause, place=("routing",))
    return found


class _Graph:
    """The working arcs between switches, in lists that are indexed by an arc's rank."""

    def __init__(self, network: Network, by: Metric) -> None:
        self.arcs = ranked_arcs(network, by)
        self.ranks = np.full(network.switch_arcs + 1, -1)  # the last stands for arc -1, which is none
        self.ranks[self.arcs] = np.arange(len(self.arcs))
        self.heads: list[int] = network.heads[self.arcs].tolist()
        self.costs: list[float] = arc_costs(network, by)[self.arcs].tolist()
        self.leaving: list[list[int]] = [[] for _ in network.switches]
        for rank, tail in enumerate(network.tails[self.arcs].tolist()):
            self.leaving[tail].append(rank)
        self._arc_list: list[int] = self.arcs.tolist()

    def arcs_of(self, path: _Ranks) -> tuple[int, ...]:
        return tuple(self._arc_list[rank] for rank in path)


class _Tree:
    """The shortest paths toward one `target`: each switch's distance from it, and the rank of its next arc."""

    def __init__(self, graph: _Graph, target: int, distances: list[float], next_arcs: list[int]) -> None:
        self.target = target
        self._graph = graph
        self._distances = distances
        self._next_arcs = next_arcs

    def paths_from(self, source: int) -> Iterator[_Ranks]:
        """Yield every loop-free path from `source`, in order of cost."""
        heads, costs, distances = self._graph.heads, self._graph.costs, self._distances
        if distances[source] == math.inf:
            return
        # An entry is a cost, a path or a prefix, and how many of its arcs all the paths of its set share.
        heap: list[tuple[float, _Ranks, int]] = [(distances[source], (), 0)]
        while heap:
            _, prefix, shared = heappop(heap)
            visited = {source, *(heads[rank] for rank in prefix)}
            last = heads[prefix[-1]] if prefix else source
            rest = self._follow(last, visited)
            if rest is None:
                if detour := self._search(last, visited):
                    path = prefix + detour
                    heappush(heap, (sum(costs[rank] for rank in path), path, shared))
                continue
            path = prefix + rest
            yield path

            switch = source
            visited = {source}
            cost = 0.0
            for position, taken in enumerate(path):
                if position >= shared:
                    for rank in self._graph.leaving[switch]:
                        bound = cost + costs[rank] + distances[heads[rank]]
                        if rank != taken and heads[rank] not in visited and bound < math.inf:
                            heappush(heap, (bound, (*path[:position], rank), position + 1))
                cost += costs[taken]
                switch = heads[taken]
                visited.add(switch)

    def _follow(self, switch: int, visited: set[int]) -> _Ranks | None:
        """Follow the tree from a switch to the target. Return None if that leads to a `visited` switch."""
        path = []
        while switch != self.target:
            rank = self._next_arcs[switch]
            switch = self._graph.heads[rank]
            if switch in visited:
                return None
            path.append(rank)
        return tuple(path)

    def _search(self, start: int, visited: set[int]) -> _Ranks | None:
        """Find by A* the shortest path from `start` to the target that avoids the other `visited` switches."""
        graph, distances = self._graph, self._distances
        settled = visited - {start}
        heap: list[tuple[float, _Ranks, float, int]] = [(distances[start], (), 0.0, start)]
        while heap:
            _, path, cost, switch = heappop(heap)
            if switch == self.target:
                return path
            if switch in settled:
                continue
            settled.add(switch)
            for rank in graph.leaving[switch]:
                head = graph.heads[rank]
                if head not in settled and distances[head] < math.inf:
                    reached = cost + graph.costs[rank]
                    heappush(heap, (reached + distances[head], (*path, rank), reached, head))
        return None
