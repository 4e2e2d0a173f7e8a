"""The allocations from one switch to all others, and the α-cover (section 5.2).

An AS graph has switches with thousands of neighbours, whose matrices would not fit in memory. But an entry of a
proportional matrix is a factor of its row times a factor of its column, so two numbers for each interface stand for it.

Equation 10 is evaluated hop by hop. A path that has reached a switch carries two numbers: `merged`, the product of its
M / CON so far, and `share`, the fraction of the next pair allocation that it will get.

Cost: memory is linear in the links. With one path a pair, a source takes one breadth-first search. More paths take a
search in Python, which is far slower.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from fairmeter import Floats, InputError, Ints, offsets_of
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.gma._graph import (
    AllocationGraph,
    AllocationMatrix,
    Interfaces,
    as_divisors,
    k_shortest_paths_from,
)


def all_pairs(graph: AllocationGraph, paths: int = 1) -> Floats:
    """Return what each switch (row) is allocated towards each other (column), in the order of `network.switches`.

    An entry is the sum over the pair's `paths` shortest paths, in Mbit/s. The diagonal is zero.
    """
    if paths < 1:
        raise InputError(f"all_pairs: paths must be at least 1, not {paths}")
    switches = graph.network.switches
    table = np.zeros((len(switches), len(switches)))
    if switches:
        factored = FactoredGraph(graph)
        for row, source in enumerate(switches):
            table[row] = factored.allocations_from(source, paths).sum(axis=0)
    return table


def covers(graph: AllocationGraph, sources: Sequence[str], alphas: Sequence[float], paths: int = 1) -> Floats:
    """Return, for each α (row) and source (column), the share of the other switches to which it has over α Mbit/s.

    A pair's allocation is the sum over its `paths` shortest paths.
    """
    others = len(graph.network.switches) - 1
    graph._require_switches(sources, "covers")
    if others < 1:
        raise InputError("a cover needs at least two switches")
    if paths < 1 or not all(alpha >= 0 for alpha in alphas):
        raise InputError(f"covers: paths must be at least 1, and no alpha negative; not {paths} and {list(alphas)}")
    factored = FactoredGraph(graph)
    table = np.zeros((len(alphas), len(sources)))
    progress = ProgressLogger("gma")
    for column, source in enumerate(sources):
        allocations = factored.allocations_from(source, paths).sum(axis=0)
        table[:, column] = [np.count_nonzero(allocations > alpha) / others for alpha in alphas]
        progress.update(f"{column + 1:,} of {len(sources):,} sources")
    return table


class _Factors(NamedTuple):
    """A matrix as five numbers for each interface, the local one last."""

    rows: Floats
    columns: Floats
    to_local: Floats  # the entry from the interface to the local one, which is no such product
    divergents: Floats
    convergents: Floats


def _proportional_factors(interfaces: Interfaces) -> _Factors:
    """Factor the matrix of section 5.1 without building it."""
    inward = np.append(interfaces.inward, interfaces.local_capacity)
    size = len(inward)
    rivals = _sums_of_others(inward)
    columns = np.divide(np.append(interfaces.outward, 0.0), rivals, out=np.zeros(size), where=rivals > 0)
    can_send = np.append(interfaces.inward > 0, False)
    to_local = np.where(can_send, interfaces.local_capacity / max(1, can_send.sum()), 0.0)
    row_sums = inward * _sums_of_others(columns) + to_local
    row_scales = np.divide(inward, row_sums, out=np.ones(size), where=row_sums > inward)
    rows = inward * row_scales
    return _Factors(
        rows=rows,
        columns=columns * np.append(interfaces.working_fractions, 1.0),
        to_local=to_local * row_scales,
        divergents=row_sums * row_scales,
        convergents=columns * _sums_of_others(rows),
    )


def _configured_factors(matrix: AllocationMatrix) -> _Factors:
    """Take the sums of a user's matrix. Its entries have no factors, and are looked up."""
    unused = np.zeros(len(matrix.pairs))
    return _Factors(unused, unused, matrix.usable[:, -1], matrix.divergents, matrix.convergents)


def _sums_of_others(values: Floats) -> Floats:
    """Return, for each value, the sum of the others. Subtracting it from the total would lose small values."""
    sums = np.zeros(len(values))
    sums[1:] += np.cumsum(values[:-1])
    sums[:-1] += np.cumsum(values[:0:-1])[::-1]
    return sums


class FactoredGraph:
    """An allocation graph with all its interfaces numbered: switch by switch, and within a switch by neighbour."""

    def __init__(self, graph: AllocationGraph) -> None:
        self._graph = graph
        self._size = len(graph._names)
        self._network_index = np.array([graph.network.index[name] for name in graph._names])  # by rank
        self._is_configured = np.array([name in graph._configured for name in graph._names])

        by_switch = []
        keys = []
        for rank, name in enumerate(graph._names):
            if name in graph._configured:
                by_switch.append(_configured_factors(graph._matrix(name)))
            else:
                by_switch.append(_proportional_factors(graph._interfaces(name)))
            neighbours = sorted(graph._ranks[neighbour] for neighbour in graph._links[name])
            keys += [rank * (self._size + 1) + neighbour for neighbour in (*neighbours, self._size)]
        self._factors = _Factors(*(np.concatenate(arrays) for arrays in zip(*by_switch, strict=True)))
        self._divergents = as_divisors(self._factors.divergents)
        self._convergents = as_divisors(self._factors.convergents)
        self._first_interfaces = offsets_of(np.array([len(factors.rows) for factors in by_switch]))

        # An interface's key holds its switch and its neighbour. Keys rise, since the local interface has the last rank.
        self._keys = np.array(keys)
        self._switches, far_switches = np.divmod(self._keys, self._size + 1)
        self._far_ends = self._interfaces_between(far_switches, self._switches)

    def allocations_from(self, source: str, paths: int) -> Floats:
        """Return the Mbit/s of a source's first, second, … path (row) to each switch (column); zero if it has none."""
        root = self._graph._ranks[source]
        table = np.zeros((paths, self._size))
        if paths == 1:
            targets, allocations = self._along_tree(root)
            table[0, self._network_index[targets]] = allocations
            return table
        counts = [0] * self._size
        for level in k_shortest_paths_from(self._graph._successors, root, paths):
            rows = []
            for path in level:
                rows.append(counts[path[-1]])
                counts[path[-1]] += 1
            nodes = np.array(level, dtype=np.intp).T
            table[rows, self._network_index[nodes[-1]]] = self._along_paths(nodes)
        return table

    def _along_tree(self, root: int) -> tuple[Ints, Floats]:
        """Return the switches that the root reaches, and its allocations to them along its breadth-first tree."""
        reached, predecessors = breadth_first_order(self._graph._adjacency, root)
        # The arrays below are in the order of the search, the root first.
        nodes = reached.astype(np.intp)
        tails = np.append(root, predecessors[nodes[1:]])
        positions = np.zeros(self._size, dtype=np.intp)
        positions[nodes] = np.arange(len(nodes))
        parents = positions[tails]
        egresses = self._interfaces_between(tails, nodes)
        ingresses = self._far_ends[egresses]
        ingresses[0] = self._first_interfaces[root + 1] - 1

        pairs = np.append(0.0, self._pairs(ingresses[parents[1:]], egresses[1:]))
        merging = pairs / self._convergents[egresses]
        splitting = pairs / self._divergents[ingresses]
        merged = np.ones(len(nodes))
        share = np.ones(len(nodes))
        start = 1
        while start < len(nodes):
            level = slice(start, int(np.searchsorted(parents, start)))  # the nodes whose parents are done
            merged[level] = merged[parents[level]] * merging[level]
            share[level] = np.minimum(share[parents[level]] * splitting[level], merged[level])
            start = level.stop
        return nodes[1:], (share * self._factors.to_local[ingresses])[1:]

    def _along_paths(self, nodes: Ints) -> Floats:
        """Return the allocations of paths of one length. `nodes` has a column of ranks for each."""
        merged = np.ones(nodes.shape[1])
        share = np.ones(nodes.shape[1])
        ingresses = self._first_interfaces[nodes[0] + 1] - 1
        for egresses in self._interfaces_between(nodes[:-1], nodes[1:]):
            pairs = self._pairs(ingresses, egresses)
            ingresses = self._far_ends[egresses]
            merged = merged * pairs / self._convergents[egresses]
            share = np.minimum(share * pairs / self._divergents[ingresses], merged)
        return np.asarray(share * self._factors.to_local[ingresses], dtype=np.float64)

    def _interfaces_between(self, switches: Ints, neighbours: Ints) -> Ints:
        return np.searchsorted(self._keys, switches * (self._size + 1) + neighbours)

    def _pairs(self, ingresses: Ints, egresses: Ints) -> Floats:
        """Return the usable entry for each ingress and egress of one switch. No egress may be local."""
        pairs = self._factors.rows[ingresses] * self._factors.columns[egresses]
        switches = self._switches[egresses]
        for index in np.flatnonzero(self._is_configured[switches]):
            matrix = self._graph._matrix(self._graph._names[switches[index]])
            first = self._first_interfaces[switches[index]]
            pairs[index] = matrix.usable[ingresses[index] - first, egresses[index] - first]
        return pairs
