"""Shortest paths for many pairs of switches at once, with or without a bound on their hops."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Ints, Network, Problem, Routing, offsets_of
from fairmeter.plugins._paths import NO_ARC, Paths

_TIE = 1e-6  # of the cheapest arc's cost; paths that differ by less are equally short
_TICKETS = 2**16


class ShortestPathTrees:
    """A shortest-path tree towards each sink, by Dijkstra's algorithm. Paths are traced only on request.

    Pair `i` leads from `sources[i]` to `sinks[i]`, over the given `arcs` alone. The argument `costs` has an entry for
    each arc of the network, and the attribute `costs` has each pair's least total.
    """

    def __init__(self, network: Network, costs: Floats, arcs: Ints, sources: Ints, sinks: Ints) -> None:
        self._network = network
        self._usable_arcs, self._usable_costs = arcs, costs[arcs]
        size = len(network.switches)
        # Keep the cheapest of parallel arcs, sorted by head and then by tail.
        by_cost = arcs[np.argsort(costs[arcs], kind="stable")]
        self._arc_keys, cheapest = np.unique(network.heads[by_cost] * size + network.tails[by_cost], return_index=True)
        self._arcs = by_cost[cheapest]
        offsets = offsets_of(np.bincount(network.heads[self._arcs], minlength=size)).astype(np.int32)
        tails = network.tails[self._arcs].astype(np.int32)
        reversed_graph = csr_array((costs[self._arcs], tails, offsets), shape=(size, size))

        is_sink = np.bincount(sinks, minlength=size) > 0
        self._distances, self._next_switches = dijkstra(
            reversed_graph, indices=np.flatnonzero(is_sink), return_predecessors=True
        )
        # A node is a switch in one tree, numbered tree * size + switch.
        trees = (np.cumsum(is_sink) - 1)[sinks]
        self._source_nodes = trees * size + sources
        self.costs: Floats = self._distances.ravel()[self._source_nodes]

    def paths(self, chosen: Ints, seed: int | None = None) -> Paths:
        """Trace the paths of the pairs with these numbers. A pair with no path gets an empty one.

        With a `seed`, each tree breaks its ties at random, which spreads the load. Every cost must then be positive.
        """
        arc_out, next_node = self._successors() if seed is None else self._random_successors(seed)
        nodes = self._source_nodes[chosen]
        pairs = np.arange(len(chosen))
        lengths = np.zeros(len(chosen), dtype=np.intp)
        hops: list[tuple[Ints, Ints]] = []  # for each hop, the pairs that are still on their way, and their arcs
        while True:
            arcs = arc_out[nodes]
            moving = np.flatnonzero(arcs != NO_ARC)
            if not len(moving):
                break
            nodes = next_node[nodes[moving]]
            pairs = pairs[moving]
            hops.append((pairs, arcs[moving]))
            lengths[pairs] = len(hops)

        offsets = offsets_of(lengths)
        path_arcs = np.empty(offsets[-1], dtype=np.intp)
        for hop, (pairs, arcs) in enumerate(hops):
            path_arcs[offsets[pairs] + hop] = arcs
        return Paths(offsets, path_arcs, len(self._network.capacities))

    def _successors(self) -> tuple[Ints, Ints]:
        """Return for each node its arc towards the sink, or `NO_ARC`, and the node that this leads to."""
        size = len(self._network.switches)
        next_switches = self._next_switches.ravel().astype(np.intp)
        nodes = np.flatnonzero(next_switches >= 0)
        tails, heads = nodes % size, next_switches[nodes]
        arc_out = np.full(len(next_switches), NO_ARC, dtype=np.intp)
        arc_out[nodes] = self._arcs[np.searchsorted(self._arc_keys, heads * size + tails)]
        next_node = np.arange(len(next_switches))
        next_node[nodes] += heads - tails
        return arc_out, next_node

    def _random_successors(self, seed: int) -> tuple[Ints, Ints]:
        """As `_successors`, with any of the arcs that start a shortest path."""
        arcs, costs, distances = self._usable_arcs, self._usable_costs, self._distances
        tails, heads = self._network.tails[arcs], self._network.heads[arcs]
        tie = _TIE * costs.min(initial=np.inf)
        trees, tight = np.nonzero(distances[:, heads] + (costs - tie) < distances[:, tails])
        # In each tree every arc draws a ticket, whose remainder says which arc it is. At each node the highest wins.
        draws = np.random.default_rng(seed).integers(_TICKETS, size=(len(distances), len(arcs)), dtype=np.uint16)
        tickets = draws[trees, tight].astype(np.intp) * len(arcs) + tight
        winners = np.full(distances.size, -1)
        np.maximum.at(winners, trees * distances.shape[1] + tails[tight], tickets)
        nodes = np.flatnonzero(winners >= 0)
        chosen = winners[nodes] % len(arcs)
        arc_out = np.full(distances.size, NO_ARC, dtype=np.intp)
        arc_out[nodes] = arcs[chosen]
        next_node = np.arange(distances.size)
        next_node[nodes] += heads[chosen] - tails[chosen]
        return arc_out, next_node


class CheapestAllowedPaths:
    """As `ShortestPathTrees`, for `flows` that have a route and may take only their paths of the routing `allowed`.

    With `hop_limits`, which has an entry for each of `flows`, longer paths are left out.
    """

    def __init__(
        self, allowed: Routing, costs: Floats, arcs: Ints, flows: Ints, hop_limits: Ints | None = None
    ) -> None:
        counts = allowed.counts[flows]
        starts = offsets_of(counts)
        owners = np.arange(len(flows)).repeat(counts)
        rows = np.searchsorted(allowed.owners, flows)[owners] + np.arange(len(owners)) - starts[owners]
        lengths = allowed.offsets[rows + 1] - allowed.offsets[rows]
        offsets = offsets_of(lengths)
        positions = np.arange(offsets[-1]) + (allowed.offsets[rows] - offsets[:-1]).repeat(lengths)
        # One more path, which is empty, stands for none.
        arc_count = len(allowed.problem.network.capacities)
        self._paths = Paths(np.append(offsets, offsets[-1]), allowed.arcs[positions], arc_count)

        usable_costs = np.full(arc_count, np.inf)
        usable_costs[arcs] = costs[arcs]
        path_costs = self._paths.sums(usable_costs)[:-1]
        if hop_limits is not None:
            path_costs[lengths > hop_limits[owners]] = np.inf
        cheapest = np.lexsort((path_costs, owners))[starts[:-1]]  # of equally cheap paths, the shortest
        self.costs: Floats = path_costs[cheapest]
        self._cheapest = np.where(np.isfinite(self.costs), cheapest, len(rows))

    def paths(self, chosen: Ints) -> Paths:
        """Return the paths of the flows at these positions. A flow with no path gets an empty one."""
        return self._paths[self._cheapest[chosen]]


def search_paths(problem: Problem, costs: Floats, arcs: Ints, flows: Ints) -> ShortestPathTrees | CheapestAllowedPaths:
    """Search over `arcs` for the cheapest path that the routing allows each of these flows, which are not pinned."""
    if problem.allowed_paths is not None:
        return CheapestAllowedPaths(problem.allowed_paths, costs, arcs, flows)
    sources, sinks = problem.terminals[:, flows]
    return ShortestPathTrees(problem.network, costs, arcs, sources, sinks)


def hop_bounded_paths(network: Network, costs: Floats, arcs: Ints, sources: Ints, sinks: Ints, bounds: Ints) -> Paths:
    """Return each pair's cheapest path of at most `bounds` hops. The other arguments are those of `ShortestPathTrees`.

    This is the Bellman-Ford algorithm, with a layer for each hop. A layer records only strict gains, so no path loops.
    """
    roots, tree_of = np.unique(sinks, return_inverse=True)
    distances = np.full((len(network.switches), len(roots)), np.inf)
    distances[roots, np.arange(len(roots))] = 0
    tails = network.tails[arcs]
    layers = []  # for each number of hops, by switch and tree: the arc by which that many hops gain on fewer
    for _ in range(bounds.max()):
        via_arc = distances[network.heads[arcs]] + costs[arcs, None]
        best = distances.copy()
        np.minimum.at(best, tails, via_arc)
        gaining, trees = np.nonzero((via_arc == best[tails]) & (via_arc < distances[tails]))
        layer = np.full(distances.shape, NO_ARC, dtype=np.intp)
        layer[tails[gaining], trees] = arcs[gaining]
        layers.append(layer)
        distances = best

    path_arcs = np.full((len(sources), len(layers)), NO_ARC, dtype=np.intp)
    switches = sources.copy()
    lengths = np.zeros(len(sources), dtype=np.intp)
    for hops in range(len(layers), 0, -1):
        next_arcs = layers[hops - 1][switches, tree_of]
        moving = np.flatnonzero((next_arcs != NO_ARC) & (bounds >= hops))
        path_arcs[moving, lengths[moving]] = next_arcs[moving]
        switches[moving] = network.heads[next_arcs[moving]]
        lengths[moving] += 1
    return Paths(offsets_of(lengths), path_arcs[path_arcs != NO_ARC], len(network.capacities))
