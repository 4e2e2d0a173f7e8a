"""The allocations of every pair of switches at once, and the α-cover."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from fairmeter import Floats, InputError, Ints, offsets_of
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._shortest import from_source

_CELLS = 1 << 21  # bounds the memory of the search trees that are held at once


def all_pairs(graph: AllocationGraph, paths: int = 1) -> Floats:
    """What each switch (row) is allocated towards each other (column), in the order of `network.switches`.

    It is the sum over the pair's `paths` shortest paths, and zero on the diagonal. One path is computed along
    search trees, in constant time a pair. More take a search in Python for each source, which is far slower.
    """
    if paths < 1:
        raise InputError(f"all_pairs: paths must be at least 1, not {paths}")
    switches = graph.network.switches
    size = len(switches)
    table = np.zeros((size, size))
    if size and paths > 1:
        for row, each in zip(table, path_allocations(graph, switches, paths), strict=True):
            row[:] = each.sum(axis=0)
    elif size:
        trees = _Trees(graph)
        for roots in np.array_split(np.arange(size), min(size, -(-size * size // _CELLS))):
            trees.fill(table, roots)
    return table


def path_allocations(graph: AllocationGraph, sources: Iterable[str], paths: int) -> Iterator[Floats]:
    """For each source, the allocation of its first, second, … path (row) to each switch (column), or zero."""
    trees, size = _Trees(graph), len(graph.network.switches)
    for source in sources:
        table, used = np.zeros((paths, size)), [0] * size
        for level in from_source(graph._successors, graph._ranks[source], paths):
            rows = []
            for path in level:
                rows.append(used[path[-1]])
                used[path[-1]] += 1
            nodes = np.array(level, dtype=np.intp).T
            table[rows, trees.numbers[nodes[-1]]] = trees.along(nodes)
        yield table


def cover(allocations: Floats, alpha: float) -> Floats:
    """For each row of `all_pairs`, the share of the other switches to which it has more than `alpha` Mbit/s."""
    if allocations.ndim != 2 or not 2 <= allocations.shape[0] == allocations.shape[1]:
        raise InputError(f"cover: needs a square table of at least two switches, not the shape {allocations.shape}")
    if not alpha >= 0:
        raise InputError(f"cover: alpha must not be negative, not {alpha}")
    above = allocations > alpha
    return np.asarray((above.sum(axis=1) - above.diagonal()) / (len(above) - 1), dtype=np.float64)


class _Trees:
    """Equation 10 along many breadth-first trees in step.

    A path that has reached a switch carries two numbers: `merged`, the product of its M / CON so far, and `share`,
    the part of the next pair allocation that it will get. A child's follow from its parent's.
    """

    def __init__(self, graph: AllocationGraph) -> None:
        self.working = graph._working
        names = graph._names
        matrices = [graph._matrix(name) for name in names]
        self.numbers = np.array([graph.network.index[name] for name in names])
        self.pairs = np.concatenate([matrix.usable.ravel() for matrix in matrices])
        widths = np.array([len(matrix.pairs) for matrix in matrices])
        firsts, cells = offsets_of(widths), offsets_of(widths**2)
        self.local_rows = cells[1:] - widths

        tails, heads = self.working.nonzero()
        ends = list(zip(tails.tolist(), heads.tolist(), strict=True))
        self.arc_between = np.zeros((len(names), len(names)), dtype=np.int32)
        self.arc_between[heads, tails] = np.arange(len(ends))
        ways_in = np.array([matrices[head].places[names[tail]] for tail, head in ends], dtype=np.intp)
        # For each arc: its column at its tail, and where its row at its head starts in `pairs`.
        self.columns = np.array([matrices[tail].places[names[head]] for tail, head in ends], dtype=np.intp)
        self.rows = cells[heads] + ways_in * widths[heads]
        self.exits = self.pairs[self.rows + widths[heads] - 1]
        self.targets = self.numbers[heads]
        divergents = np.concatenate([matrix.divergents for matrix in matrices])[firsts[heads] + ways_in]
        convergents = np.concatenate([matrix.convergents for matrix in matrices])[firsts[tails] + self.columns]
        # An empty row or column only ever divides entries that are zero.
        self.divergents, self.convergents = (np.where(sums > 0, sums, 1.0) for sums in (divergents, convergents))

    def along(self, nodes: Ints) -> Floats:
        """The allocations of paths of one length, a column of `nodes` each."""
        share = merged = np.ones(nodes.shape[1])
        rows, arcs = self.local_rows[nodes[0]], self.arc_between[nodes[1:], nodes[:-1]]
        for arc in arcs:
            pair = self.pairs[rows + self.columns[arc]]
            merged = merged * pair / self.convergents[arc]
            share = np.minimum(share * pair / self.divergents[arc], merged)
            rows = self.rows[arc]
        return np.asarray(share * self.exits[arcs[-1]], dtype=np.float64)

    def fill(self, table: Floats, roots: Ints) -> None:
        """Write the rows of `table` for some sources."""
        size, count = len(table), len(roots)
        # By tree and by place in its search order. Past a tree's end, these hold zeros whose results go unused.
        arcs, parents = np.zeros((2, count, size), dtype=np.int32)
        steps = np.arange(size)
        starts, places, reached = steps * size, np.zeros(size, dtype=np.intp), []
        for tree, root in enumerate(roots.tolist()):
            found, before = breadth_first_order(self.working, root)
            order = found[1:].astype(np.intp)
            above = before.take(order).astype(np.intp)
            places[root], places[order] = 0, steps[1 : len(found)]
            arcs[tree, 1 : len(found)] = self.arc_between.take(starts.take(order) + above)
            parents[tree, 1 : len(found)] = places.take(above)
            reached.append(len(found))

        share, merged = np.empty((2, size, count))
        rows = np.empty((size, count), dtype=np.intp)
        share[0], merged[0], rows[0] = 1.0, 1.0, self.local_rows[roots]
        trees = np.arange(count)
        for place in range(1, max(reached)):
            arc, parent = arcs[:, place].astype(np.intp), parents[:, place] * np.intp(count) + trees
            pair = self.pairs.take(rows.take(parent) + self.columns.take(arc), mode="clip")
            np.multiply(merged.take(parent), pair / self.convergents.take(arc), out=merged[place])
            np.minimum(share.take(parent) * pair / self.divergents.take(arc), merged[place], out=share[place])
            rows[place] = self.rows.take(arc)

        for tree, (source, end) in enumerate(zip(self.numbers[roots].tolist(), reached, strict=True)):
            arc = arcs[tree, 1:end].astype(np.intp)
            table[source][self.targets.take(arc)] = share[1:end, tree] * self.exits.take(arc)
