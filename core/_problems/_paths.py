"""Paths through a network, found for many flows at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from fairmeter._model import Flow, Ints, Network, offsets_of, ranges

_TREE_CELLS = 1 << 22  # bounds the memory of the search trees that are held at once
_WALKERS = 1 << 15  # paths that are traced together; the arcs of so many stay in the cache
_PLAIN_STEPS = 5000  # searches of fewer steps in all are done in Python, since SciPy's graphs are slow to import


def path_fault(network: Network, flow: Flow, path: Sequence[str]) -> str | None:
    """Why a list of switches cannot be a flow's path, whichever links are up. None if it can."""
    ends = network.switch_of(flow.src), network.switch_of(flow.dst)
    for node in path:
        if node not in network.index or network.switch_of(node) != node:
            return f"{node} is not a switch"
    if not path or (path[0], path[-1]) != ends:
        return f"it must lead from {ends[0]} to {ends[1]}"
    return "it visits a switch twice" if len(set(path)) < len(path) else None


class Hops:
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
        """The arc for each pair of switch numbers, or -1 where there is none."""
        if not len(self.arcs):
            return np.full(len(tails), -1, dtype=np.intp)
        keys = self._key(tails, heads)
        if self._size**2 <= _TREE_CELLS:
            return self._table[keys]
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[found] == keys, self.arcs[found], -1)

    def along(self, paths: Sequence[Sequence[str]]) -> tuple[Ints, Ints]:
        """Follow lists of switch names. Returns each path's length and all their arcs, -1 for a gap."""
        sizes = np.fromiter(map(len, paths), np.intp, len(paths))
        nodes = np.fromiter(map(self._network.index.__getitem__, chain.from_iterable(paths)), np.intp)
        return self.through(nodes, offsets_of(sizes))

    def through(self, nodes: Ints, offsets: Ints) -> tuple[Ints, Ints]:
        """As `along`, for switch numbers: path `i` is `nodes[offsets[i] : offsets[i + 1]]`, which is not empty."""
        return np.diff(offsets) - 1, np.delete(self.between(nodes[:-1], nodes[1:]), offsets[1:-1] - 1)

    def fewest(self, sources: Ints, targets: Ints) -> tuple[Ints, Ints]:
        """Paths of the fewest hops. Returns each one's length (-1 if there is none) and all their arcs.

        Ties go to the path whose switches' names sort first, so the order of a file makes no difference.
        """
        by_name = np.array(sorted(range(self._size), key=self._network.switches.__getitem__), dtype=np.intp)
        rank = np.argsort(by_name)
        ends = rank[self._network.tails[self.arcs]], rank[self._network.heads[self.arcs]]
        graph = csr_array((np.ones(len(self.arcs)), ends), shape=(self._size, self._size))
        graph.sort_indices()
        is_root = np.bincount(sources, minlength=self._size) > 0
        roots, tree_of = rank[is_root], (np.cumsum(is_root) - 1)[sources]
        lengths, pieces = np.zeros(len(sources), dtype=np.intp), []
        batch = max(1, _TREE_CELLS // max(1, self._size))
        for first in range(0, len(roots), batch):
            parents = _search_trees(graph, roots[first : first + batch])
            below = np.flatnonzero(parents >= 0)
            heads, tails = below % self._size, parents[below]
            above, arcs_in = np.arange(len(parents)), np.zeros(len(parents), dtype=np.intp)
            above[below], arcs_in[below] = below - heads + tails, self.between(by_name[tails], by_name[heads])
            own = np.flatnonzero((tree_of >= first) & (tree_of < first + batch))
            cells = (tree_of[own] - first) * self._size + rank[targets[own]]
            lengths[own] = _depths(above)[cells]
            pieces.append((own, _descents(above, arcs_in, cells, lengths[own])))
        if len(pieces) == 1:
            arcs = pieces[0][1]
        else:
            offsets = offsets_of(lengths)
            arcs = np.empty(offsets[-1], dtype=np.intp)
            for own, piece in pieces:
                arcs[ranges(offsets[own], lengths[own])] = piece
        return np.where((lengths == 0) & (sources != targets), -1, lengths), arcs


def _depths(above: Ints) -> Ints:
    """How deep each cell lies in its tree, given the one `above` it. A root is above itself."""
    depths: Ints = (above != np.arange(len(above))).astype(np.intp)
    while (further := depths[above]).any():
        depths, above = depths + further, above[above]
    return depths


def _descents(above: Ints, arcs_in: Ints, cells: Ints, depths: Ints) -> Ints:
    """The arcs from its tree's root down to each of some cells, one path after another."""
    offsets = offsets_of(depths)
    arcs = np.empty(offsets[-1], dtype=np.intp)
    for first in range(0, len(cells), _WALKERS):
        order = first + np.argsort(-depths[first : first + _WALKERS])  # so those still on their way come first
        at, places = cells[order], offsets[order + 1]
        for count in (len(order) - np.bincount(depths[order]).cumsum()[:-1]).tolist():
            at, places = at[:count], places[:count] - 1
            arcs[places] = arcs_in[at]
            at = above[at]
    return arcs


def _search_trees(graph: csr_array, roots: Ints) -> Ints:
    """Each node's parent in a breadth-first search, or a negative number, for one root after another."""
    size = graph.shape[0]
    if len(roots) * (size + graph.nnz) > _PLAIN_STEPS:
        from scipy.sparse.csgraph import breadth_first_order

        return np.concatenate([breadth_first_order(graph, root)[1] for root in roots])
    starts, heads = graph.indptr.tolist(), graph.indices.tolist()
    trees = []
    for root in roots.tolist():
        parents, reached = [-1] * size, [root]
        for tail in reached:  # grows as it is walked
            for head in heads[starts[tail] : starts[tail + 1]]:
                if parents[head] < 0 and head != root:
                    parents[head] = tail
                    reached.append(head)
        trees += parents
    return np.array(trees, dtype=np.intp)
