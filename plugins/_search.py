"""The cheapest paths to some sinks. Costs come first; only the paths that are wanted are traced."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Ints, Network, offsets_of
from fairmeter.plugins._paths import NO_ARC, Paths


class Trees:
    """The least `costs` from each of the `sources` to its one of the `sinks`, over these `arcs`."""

    def __init__(self, network: Network, costs: Floats, arcs: Ints, sources: Ints, sinks: Ints) -> None:
        self._network, size = network, len(network.switches)
        arcs = arcs[np.argsort(costs[arcs], kind="stable")]
        self._keys, cheapest = np.unique(network.heads[arcs] * size + network.tails[arcs], return_index=True)
        self._arcs = arcs = arcs[cheapest]
        starts = offsets_of(np.bincount(network.heads[arcs], minlength=size)).astype(np.int32)
        backwards = csr_array((costs[arcs], network.tails[arcs].astype(np.int32), starts), shape=(size, size))
        is_sink = np.bincount(sinks, minlength=size) > 0
        distances, self._nexts = dijkstra(backwards, indices=np.flatnonzero(is_sink), return_predecessors=True)
        self._starts = (np.cumsum(is_sink) - 1)[sinks] * size + sources
        self.costs: Floats = distances.ravel()[self._starts]

    def paths(self, chosen: Ints) -> Paths:
        """The paths of the sources in these places; an empty one if there is none."""
        network, size = self._network, len(self._network.switches)
        nexts = self._nexts.ravel().astype(np.intp)
        inner = np.flatnonzero(nexts >= 0)
        leaving, onward = np.full(len(nexts), NO_ARC, dtype=np.intp), np.arange(len(nexts))
        leaving[inner] = self._arcs[np.searchsorted(self._keys, nexts[inner] * size + inner % size)]
        onward[inner] += nexts[inner] - inner % size
        at, going = self._starts[chosen], np.arange(len(chosen))
        steps: list[tuple[Ints, Ints]] = []
        lengths = np.zeros(len(chosen), dtype=np.intp)
        while len(moving := np.flatnonzero((arcs := leaving[at]) > NO_ARC)):
            at, going = onward[at[moving]], going[moving]
            steps.append((going, arcs[moving]))
            lengths[going] = len(steps)
        offsets = offsets_of(lengths)
        found = np.empty(offsets[-1], dtype=np.intp)
        for hop, (going, arcs) in enumerate(steps):
            found[offsets[going] + hop] = arcs
        return Paths(offsets, found, len(network.capacities))


def within_hops(network: Network, costs: Floats, arcs: Ints, sources: Ints, sinks: Ints, bounds: Ints) -> Paths:
    """Bellman and Ford's search, a layer for each hop. A layer counts only if it gains, so no path loops."""
    roots, trees = np.unique(sinks, return_inverse=True)
    distances = np.full((len(network.switches), len(roots)), np.inf)
    distances[roots, np.arange(len(roots))] = 0
    tails, layers = network.tails[arcs], []
    for _ in range(bounds.max()):
        offers = distances[network.heads[arcs]] + costs[arcs, None]
        best = distances.copy()
        np.minimum.at(best, tails, offers)
        winners, tree = np.nonzero((offers == best[tails]) & (offers < distances[tails]))
        layers.append(np.full(distances.shape, NO_ARC, dtype=np.intp))
        layers[-1][tails[winners], tree] = arcs[winners]
        distances = best
    rows = np.full((len(sources), len(layers)), NO_ARC, dtype=np.intp)
    at, lengths = sources.copy(), np.zeros(len(sources), dtype=np.intp)
    for hops in range(len(layers), 0, -1):
        arc = layers[hops - 1][at, trees]
        moving = np.flatnonzero((arc > NO_ARC) & (bounds >= hops))
        rows[moving, lengths[moving]], at[moving] = arc[moving], network.heads[arc[moving]]
        lengths[moving] += 1
    return Paths(offsets_of(lengths), rows[rows > NO_ARC], len(network.capacities))
