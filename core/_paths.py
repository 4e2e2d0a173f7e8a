"""Finding paths for many flows at once: pinned paths, the fewest hops, and ECMP.

Paths are returned in columns, as an array of lengths and one array of all their arcs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter._arrays import Floats, Ints, offsets_of, ranges
from fairmeter._errors import InputError, Subject
from fairmeter._model import Flow, Network

MAX_TABLE_CELLS = 1 << 22  # bounds the memory of the tables and search trees that are held at once
_TRACE_BATCH = 1 << 15  # paths that are traced together; the arcs of so many stay in the CPU's cache

MAX_ECMP_HOPS = 50_000_000  # of all ECMP paths together; they take about 2 GB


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


def single_paths(network: Network, flows: Sequence[Flow], terminals: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each flow its pinned path, or else the fewest hops. Returns the `owners`, `offsets` and `arcs` of a routing.

    A flow has no path if it has no route, or if a link of its pinned path is down.
    """
    table = HopTable(network)
    pinned = [flow for flow in flows if flow.path is not None]
    if pinned:
        is_pinned = np.array([flow.path is not None for flow in flows])
        lengths = np.zeros(len(flows), dtype=np.intp)
        lengths[is_pinned], pinned_arcs = table.along_numbers(*_pinned_nodes(network, pinned, terminals[:, is_pinned]))
        lengths[~is_pinned], shortest_arcs = table.fewest_hops(*terminals[:, ~is_pinned])
        on_pinned_path = is_pinned.repeat(np.maximum(lengths, 0))
        arcs = np.empty(len(on_pinned_path), dtype=np.intp)
        arcs[on_pinned_path] = pinned_arcs
        arcs[~on_pinned_path] = shortest_arcs
    else:
        lengths, arcs = table.fewest_hops(*terminals)
    routed = lengths >= 0
    if np.any(arcs < 0):
        flow_of_arc = np.arange(len(flows)).repeat(np.maximum(lengths, 0))
        routed[flow_of_arc[arcs < 0]] = False
        arcs = arcs[routed[flow_of_arc]]
    return np.flatnonzero(routed), offsets_of(lengths[routed]), arcs


def _pinned_nodes(network: Network, pinned: list[Flow], terminals: Ints) -> tuple[Ints, Ints]:
    """Validate the pinned paths all at once. Returns the numbers of all their switches, and each path's offset."""
    paths = [flow.path or () for flow in pinned]
    numbers = {name: number for number, name in enumerate(network.switches)}
    sizes = np.fromiter(map(len, paths), np.intp, len(paths))
    offsets = offsets_of(sizes)
    nodes = np.fromiter(map(numbers.get, chain.from_iterable(paths), repeat(-1)), np.intp, offsets[-1])
    if not sizes.all() or nodes.min() < 0:
        _raise_for_bad_path(network, pinned)
    visits = csr_array((np.ones(len(nodes), dtype=bool), nodes, offsets), (len(paths), len(numbers)), copy=True)
    visits.sum_duplicates()
    ends = nodes[offsets[:-1]], nodes[offsets[1:] - 1]
    if visits.nnz < len(nodes) or not np.array_equal(ends, terminals):
        _raise_for_bad_path(network, pinned)
    return nodes, offsets


def _raise_for_bad_path(network: Network, pinned: list[Flow]) -> None:
    for flow in pinned:
        fault = path_fault(network, flow, flow.path or ())
        if fault:
            raise InputError(f"path: {fault}", subject=Subject("flow", flow.name))


class EqualCostPaths(NamedTuple):
    """Paths in columns: each one's pair of switches, length and fraction of the pair's traffic, and all their arcs."""

    pairs: Ints
    lengths: Ints
    fractions: Floats
    arcs: Ints


class _NextHops(NamedTuple):
    """The ECMP forwarding tables toward a batch of targets.

    `table` has a row for each target and switch, which holds the arcs that lead nearer to the target. `pairs` are those
    with a target in the batch. Each has the `first_rows` of its target's table, and its `distances` in hops.
    """

    table: csr_array
    pairs: Ints
    first_rows: Ints
    distances: Ints


def equal_cost_paths(network: Network, sources: Ints, targets: Ints, name_of: Callable[[int], str]) -> EqualCostPaths:
    """Find all shortest paths between pairs of switches that have a route.

    Each link that leads a hop nearer is a next hop, parallel ones too. A pair's paths are in the order of their
    switches' names. `name_of` says what to call a pair in an error.
    """
    no_ints = np.zeros(0, np.intp)
    found = [EqualCostPaths(no_ints, no_ints, np.zeros(0), no_ints)]
    total_hops = 0
    for next_hops in _next_hop_batches(network, sources, targets):
        table = next_hops.table
        choices = np.diff(table.indptr).astype(np.intp)
        for length in np.unique(next_hops.distances).tolist():
            # Grow all paths of this length together, a hop at a time. A path forks into one for each next hop.
            members = np.flatnonzero(next_hops.distances == length)  # each path's position in `next_hops.pairs`
            switches = sources[next_hops.pairs[members]]
            fractions = np.ones(len(members))
            arcs = np.zeros((len(members), 0), np.intp)
            for _ in range(length):
                rows = next_hops.first_rows[members] + switches
                forks = choices[rows]
                if total_hops + forks.sum() * length > MAX_ECMP_HOPS:
                    worst = int(next_hops.pairs[np.bincount(members, forks).argmax()])
                    raise InputError(
                        f"ecmp would need paths of more than {MAX_ECMP_HOPS:,} hops in all; "
                        f"{name_of(worst)} is among those with the most. Use fewer flows, or pin some",
                        place=("routing",),
                    )
                hops = table.data[ranges(table.indptr[rows], forks)]
                members = members.repeat(forks)
                fractions = (fractions / forks).repeat(forks)
                switches = network.heads[hops]
                arcs = np.column_stack([arcs.repeat(forks, axis=0), hops])
            total_hops += arcs.size
            lengths = np.full(len(members), length)
            found.append(EqualCostPaths(next_hops.pairs[members], lengths, fractions, arcs.ravel()))
    return EqualCostPaths(*(np.concatenate(column) for column in zip(*found, strict=True)))


def _next_hop_batches(network: Network, sources: Ints, targets: Ints) -> Iterator[_NextHops]:
    """Yield the next hops toward as many targets at a time as fit in memory."""
    from scipy.sparse.csgraph import shortest_path

    size = len(network.switches)
    name_rank = np.argsort(sorted(range(size), key=network.switches.__getitem__))
    arcs = np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
    arcs = arcs[np.lexsort((name_rank[network.heads[arcs]], network.tails[arcs]))]
    tails, heads = network.tails[arcs], network.heads[arcs]
    reverse_graph = csr_array((np.ones(len(arcs)), (heads.astype(np.int32), tails.astype(np.int32))), (size, size))
    roots, root_of_pair = np.unique(targets, return_inverse=True)
    batch_size = max(1, MAX_TABLE_CELLS // max(1, size, len(arcs)))
    for first in range(0, len(roots), batch_size):
        distances = shortest_path(reverse_graph, "D", unweighted=True, indices=roots[first : first + batch_size])
        leads_nearer = (distances[:, tails] == distances[:, heads] + 1) & np.isfinite(distances[:, tails])
        batch_roots, hops = np.nonzero(leads_nearer)
        row_starts = offsets_of(np.bincount(batch_roots * size + tails[hops], minlength=distances.size))
        table = csr_array((arcs[hops], hops, row_starts), shape=(distances.size, max(1, len(arcs))))
        pairs = np.flatnonzero((root_of_pair >= first) & (root_of_pair < first + batch_size))
        pair_roots = root_of_pair[pairs] - first
        yield _NextHops(table, pairs, pair_roots * size, distances[pair_roots, sources[pairs]].astype(np.intp))
