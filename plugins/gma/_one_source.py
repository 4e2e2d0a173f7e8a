"""One source's allocations at a time, in memory that grows only with the links.

An AS graph has switches with thousands of neighbours, whose matrices would not fit. But a proportional matrix's entry
is a factor of its row times a factor of its column, so two numbers for each arc stand for it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from fairmeter import Floats, offsets_of
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._matrices import Interfaces, Matrix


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
