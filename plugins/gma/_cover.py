"""The α-cover of chosen sources, in a network of any size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from fairmeter import Floats, InputError, Ints, offsets_of
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.gma._graph import AllocationGraph, Interfaces, Matrix, from_source


class _Factors(NamedTuple):
    """For each interface of a switch, the local one last: its row's and its column's factor, its entry towards the
    local interface, and its row's and its column's sum."""

    rows: Floats
    columns: Floats
    exits: Floats
    divergents: Floats
    convergents: Floats


def _proportional(own: Interfaces) -> _Factors:
    """The same matrix as `proportional` gives."""
    inward = np.append(own.inward, own.local)
    others, sends = _others(inward), np.append(own.inward > 0, False)
    columns = np.divide(np.append(own.outward, 0.0), others, out=np.zeros(len(inward)), where=others > 0)
    exits = sends * own.local / max(1, sends.sum())
    sums = inward * _others(columns) + exits
    scale = np.divide(inward, sums, out=np.ones(len(inward)), where=sums > inward)
    rows = inward * scale
    return _Factors(rows, columns * np.append(own.remaining, 1.0), exits * scale, sums * scale, columns * _others(rows))


def _given(matrix: Matrix) -> _Factors:
    """Its entries have no factors, and are looked up."""
    none = np.zeros(len(matrix.pairs))
    return _Factors(none, none, matrix.usable[:, -1], matrix.divergents, matrix.convergents)


def _others(values: Floats) -> Floats:
    """For each value, the sum of the others. Subtracting it from the total would lose small ones beside a large."""
    sums = np.zeros(len(values))
    sums[1:] += np.cumsum(values[:-1])
    sums[:-1] += np.cumsum(values[:0:-1])[::-1]
    return sums


class Sources:
    """Equation 10 along a source's breadth-first tree, level by level. Switches are numbered by name."""

    def __init__(self, graph: AllocationGraph) -> None:
        self._graph, names, ranks = graph, graph._names, graph._ranks
        own = [_given(graph._matrix(n)) if n in graph._given else _proportional(graph._interfaces(n)) for n in names]
        self._factors = _Factors(*map(np.concatenate, zip(*own, strict=True)))
        # An empty row or column only ever divides entries that are zero.
        for sums in self._factors.divergents, self._factors.convergents:
            sums[sums == 0] = 1
        self._firsts = offsets_of(np.array([len(each.rows) for each in own]))
        # Each interface's switch and neighbour as one number. They rise, since the local interface is last.
        self._width = len(names) + 1
        ways = ([*sorted(map(ranks.__getitem__, graph._wires[name])), len(names)] for name in names)
        self._keys = np.array([switch * self._width + way for switch, own in enumerate(ways) for way in own])
        switches, neighbours = np.divmod(self._keys, self._width)
        self._opposite = np.searchsorted(self._keys, neighbours * self._width + switches)
        self._given = np.array(sorted(ranks[name] for name in graph._given), dtype=np.intp)
        self._numbers = np.array([graph.network.index[name] for name in names])

    def allocations(self, source: str) -> Floats:
        """A row of `all_pairs`."""
        factors, root = self._factors, self._graph._ranks[source]
        found, before = breadth_first_order(self._graph._working, root)
        # By place in the search's order. The root's way in is its local interface.
        order = found.astype(np.intp)
        above = np.append(root, before[order[1:]])
        places = np.zeros(len(before), dtype=np.intp)
        places[order] = np.arange(len(order))
        parents = places[above]
        ways_out = np.searchsorted(self._keys, above * self._width + order)
        ways_in = self._opposite[ways_out]
        ways_in[0] = self._firsts[root + 1] - 1

        pairs = factors.rows[ways_in[parents]] * factors.columns[ways_out]
        for place in np.flatnonzero(np.isin(above[1:], self._given)) + 1:
            matrix, first = self._graph._matrix(self._graph._names[above[place]]), self._firsts[above[place]]
            pairs[place] = matrix.usable[ways_in[parents[place]] - first, ways_out[place] - first]
        merging, splitting = pairs / factors.convergents[ways_out], pairs / factors.divergents[ways_in]

        share, merged = np.ones((2, len(order)))  # as for the trees of `all_pairs`
        start = 1
        while start < len(order):
            level = slice(start, int(np.searchsorted(parents, start)))  # those whose parents are done
            merged[level] = merged[parents[level]] * merging[level]
            share[level] = np.minimum(share[parents[level]] * splitting[level], merged[level])
            start = level.stop
        row = np.zeros(len(before))
        row[self._numbers[order[1:]]] = (share * factors.exits[ways_in])[1:]
        return row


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


_MOST_ENTRIES = 100_000_000  # of the whole matrices and the table of arcs that several paths need


def covers(graph: AllocationGraph, sources: Sequence[str], alphas: Sequence[float], paths: int = 1) -> Floats:
    """For each α (row) and source (column), the share of the other switches to which it has more than α Mbit/s.

    Unlike `cover`, it needs no table of all pairs.
    """
    size = len(graph.network.switches)
    graph._require(sources, "covers")
    if size < 2:
        raise InputError("a cover needs at least two switches")
    if paths < 1 or not all(alpha >= 0 for alpha in alphas):
        raise InputError(f"covers: paths must be at least 1, and no alpha negative; not {paths} and {list(alphas)}")
    if paths == 1:
        rows = map(Sources(graph).allocations, sources)
    elif size**2 + sum((len(own) + 1) ** 2 for own in graph._wires.values()) > _MOST_ENTRIES:
        raise InputError(f"paths: this network of {size:,} switches is too large for more than one path")
    else:
        rows = map(np.add.reduce, path_allocations(graph, sources, paths))
    found, pulse = np.zeros((len(alphas), len(sources))), Pulse("gma")
    for number, row in enumerate(rows):
        found[:, number] = [np.count_nonzero(row > alpha) / (size - 1) for alpha in alphas]
        pulse.beat(f"{number + 1:,} of {len(sources):,} sources")
    return found
