"""Barabási-Albert graphs and their covers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fairmeter import Floats, Ints, Network
from fairmeter.plugins.gma import AllocationGraph, all_pairs, cover
from fairmeter.plugins.gma._all_pairs import path_allocations
from fairmeter.topos import barabasi_albert

ALPHA = 1e-4
SIZES = [2**power for power in range(3, 12)]
SMALL, LARGE = 64, 1024


@dataclass(frozen=True, eq=False)
class Graph:
    """`covers` has every node's single-path cover, and `sampled` a row of the sample's for 1, 2 and 3 paths."""

    attachment: int
    seed: int
    diameter: int
    degrees: Ints
    covers: Floats
    sampled: Floats

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def name(self) -> str:
        return f"{self.size:,} nodes, attachment {self.attachment}"

    @property
    def median(self) -> float:
        return float(np.median(self.covers))

    def gain(self, paths: int) -> float:
        """How far more paths raise the median cover of the same sources, in percent."""
        return gain(self.sampled, paths)


def measure(size: int, attachment: int, seed: int, sample: int) -> Graph:
    """A random graph, with more paths than one for a `sample` of its sources."""
    network = barabasi_albert(size, attachment, seed)
    graph = AllocationGraph(network)
    covers, sources = cover(all_pairs(graph), ALPHA), np.random.default_rng(seed).permutation(size)[:sample]
    sampled = np.tile(covers[sources], (3, 1))
    if attachment > 1:  # a tree has no second path, and a source that covers everything needs none
        short = covers[sources] < 1
        sampled[:, short] = _covers_by_paths(network, graph, sources[short])
    links = csr_array((np.ones(len(network.tails)), (network.tails.astype(np.int32), network.heads.astype(np.int32))))
    diameter = int(shortest_path(links, unweighted=True).max())
    return Graph(attachment, seed, diameter, np.bincount(network.tails), covers, sampled)


def sample_only(size: int, attachment: int, seed: int, sample: int) -> Floats:
    """What `measure` gives as `sampled`, without the work for all pairs."""
    network = barabasi_albert(size, attachment, seed)
    return _covers_by_paths(network, AllocationGraph(network), np.random.default_rng(seed).permutation(size)[:sample])


def gain(sampled: Floats, paths: int) -> float:
    """The rise in percent from the median of the first row to that of the row for so many paths."""
    return float(100 * (np.median(sampled[paths - 1]) / np.median(sampled[0]) - 1))


def _covers_by_paths(network: Network, graph: AllocationGraph, sources: Ints) -> Floats:
    covers = np.zeros((3, len(sources)))
    if len(sources):
        for place, each in enumerate(path_allocations(graph, [network.switches[source] for source in sources], 3)):
            covers[:, place] = (each.cumsum(axis=0) > ALPHA).sum(axis=1) / (len(network.switches) - 1)
    return covers
