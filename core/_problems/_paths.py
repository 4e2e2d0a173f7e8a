"""Finding paths for many flows at once: pinned paths, the fewest hops, and ECMP.

Paths are returned in columns, as an array of lengths and one array of all their arcs.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from fairmeter._model._arrays import Ints, offsets_of, ranges
from fairmeter._model._flow import Flow
from fairmeter._model._network import Network

MAX_TABLE_CELLS = 1 << 22  # bounds the memory of the tables and search trees that are held at once
_TRACE_BATCH = 1 << 15  # paths that are traced together; the arcs of so many stay in the CPU's cache


def path_fault(network: Network, flow: Flow, path: Sequence[str]) -> str | None:
    """Say why a list of switches cannot be a flow's path, whichever links are up. Returns None if it can."""
    ends = network.switch_of(flow.src), network.switch_of(flow.dst)
    for node in path:
        if node not in network.index or network.switch_of(node) != node:
            return f"{node} is not a switch"
    if not path or (path[0], path[-1]) != ends:
        return f"it must lead from {ends[0]} to {ends[1]}"
    if len(set(path)) < len(path):
        return "it visits a switch twice"
    return None


class HopTable:
    """The arc to take between neighbouring switches: of parallel ones the widest, then the first listed."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._size = len(network.switches)
        capacities = network.capacities[: network.switch_arcs]
        usable = np.flatnonzero(capacities > 0)
        usable = usable[np.argsort(-capacities[usable], kind="stable")]
        self._keys, first = np.unique(self._key(network.tails[usable], network.heads[usable]), return_index=True)
        self.arcs: Ints = usable[first]

    def _key(self, tails: Ints, heads: Ints) -> Ints:
        return tails * self._size + heads

    @cached_property
    def _table(self) -> Ints:
        table = np.full(self._size**2, -1, dtype=np.intp)
        table[self._keys] = self.arcs
        return table

    def between(self, tails: Ints, heads: Ints) -> Ints:
        """Return the arc for each pair of switch numbers, or -1 where there is none."""
        if not len(self.arcs):
            return np.full(len(tails), -1, dtype=np.intp)
        keys = self._key(tails, heads)
        if self._size**2 <= MAX_TABLE_CELLS:
            return self._table[keys]
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, self.arcs[found], -1)

    def along_names(self, paths: Sequence[Sequence[str]]) -> tuple[Ints, Ints]:
        """Follow lists of switch names. Returns each path's length and all their arcs, -1 for a gap."""
        sizes = np.fromiter(map(len, paths), np.intp, len(paths))
        nodes = np.fromiter(map(self._network.index.__getitem__, chain.from_iterable(paths)), np.intp)
        return self.along_numbers(nodes, offsets_of(sizes))

    def along_numbers(self, nodes: Ints, offsets: Ints) -> tuple[Ints, Ints]:
        """Follow lists of switch numbers. Path `i` is `nodes[offsets[i] : offsets[i + 1]]`, which is not empty."""
        hops = self.between(nodes[:-1], nodes[1:])
        across_paths = offsets[1:-1] - 1  # from one path's last switch to the next path's first
        return np.diff(offsets) - 1, np.delete(hops, across_paths)

    def fewest_hops(self, sources: Ints, targets: Ints) -> tuple[Ints, Ints]:
        """Find a path of the fewest hops for each pair. Returns their lengths (-1 for no route) and all their arcs.

        Ties go to the path whose switches' names sort first, so the order of a file makes no difference.
        """
        # Number the switches by name, so that a breadth-first search breaks ties by name.
        size = self._size
        by_name = np.array(sorted(range(size), key=self._network.switches.__getitem__), dtype=np.intp)
        rank = np.argsort(by_name)
        ends = rank[self._network.tails[self.arcs]], rank[self._network.heads[self.arcs]]
        graph = csr_array((np.ones(len(self.arcs)), ends), shape=(size, size))
        graph.sort_indices()

        is_source = np.bincount(sources, minlength=size) > 0
        roots = rank[is_source]
        tree_of_pair = (np.cumsum(is_source) - 1)[sources]
        lengths = np.zeros(len(sources), dtype=np.intp)
        batches = []
        batch_size = max(1, MAX_TABLE_CELLS // max(1, size))
        for first in range(0, len(roots), batch_size):
            # A cell is one switch in one search tree.
            predecessors = _search_trees(graph, roots[first : first + batch_size])
            children = np.flatnonzero(predecessors >= 0)
            heads = children % size
            tails = predecessors[children]
            parents = np.arange(len(predecessors))
            parents[children] = children - heads + tails
            parent_arcs = np.zeros(len(predecessors), dtype=np.intp)
            parent_arcs[children] = self.between(by_name[tails], by_name[heads])

            pairs = np.flatnonzero((tree_of_pair >= first) & (tree_of_pair < first + batch_size))
            target_cells = (tree_of_pair[pairs] - first) * size + rank[targets[pairs]]
            lengths[pairs] = _depths(parents)[target_cells]
            batches.append((pairs, _trace_from_roots(parents, parent_arcs, target_cells, lengths[pairs])))

        if len(batches) == 1:
            arcs = batches[0][1]
        else:
            offsets = offsets_of(lengths)
            arcs = np.empty(offsets[-1], dtype=np.intp)
            for pairs, batch_arcs in batches:
                arcs[ranges(offsets[pairs], lengths[pairs])] = batch_arcs
        unreachable = (lengths == 0) & (sources != targets)
        return np.where(unreachable, -1, lengths), arcs


def _depths(parents: Ints) -> Ints:
    """Return each cell's depth in its tree, by pointer jumping. A root is its own parent."""
    depths: Ints = (parents != np.arange(len(parents))).astype(np.intp)
    ancestors = parents
    while depths[ancestors].any():
        depths = depths + depths[ancestors]
        ancestors = ancestors[ancestors]
    return depths


def _trace_from_roots(parents: Ints, parent_arcs: Ints, cells: Ints, depths: Ints) -> Ints:
    """Return the arcs from its tree's root down to each of `cells`, one path after another."""
    offsets = offsets_of(depths)
    arcs = np.empty(offsets[-1], dtype=np.intp)
    for first in range(0, len(cells), _TRACE_BATCH):
        # Climb from all cells together, filling each path from its end. The deepest come first, so the paths that
        # are unfinished are always a prefix.
        order = first + np.argsort(-depths[first : first + _TRACE_BATCH])
        current = cells[order]
        positions = offsets[order + 1]
        unfinished_by_step = len(order) - np.bincount(depths[order]).cumsum()[:-1]
        for unfinished in unfinished_by_step.tolist():
            current = current[:unfinished]
            positions = positions[:unfinished] - 1
            arcs[positions] = parent_arcs[current]
            current = parents[current]
    return arcs


def _search_trees(graph: csr_array, roots: Ints) -> Ints:
    """Return each node's predecessor in a breadth-first search, or a negative number, for one root after another."""
    from scipy.sparse.csgraph import breadth_first_order

    return np.concatenate([breadth_first_order(graph, root)[1] for root in roots])
