"""Finding paths for many flows at once: pinned paths, shortest ones, and ECMP.

Paths are returned in columns, as an array of lengths and one array of all their arcs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter._arrays import Floats, Ints, offsets_of, ranges
from fairmeter._errors import InputError, Subject
from fairmeter._model import Flow, Network
from fairmeter._routing_rule import Metric

MAX_TABLE_CELLS = 1 << 22  # bounds the memory of the tables and search trees that are held at once
_TRACE_BATCH = 1 << 15  # paths that are traced together; the arcs of so many stay in the CPU's cache

MAX_ECMP_HOPS = 50_000_000  # of all ECMP paths together; they take about 2 GB

_COST_TIE = 1e-14  # relative; sums that differ by less, as 0.1 + 0.2 and 0.3 do, are equal
_ZERO_COST = 1e-6  # of the lowest cost above zero
_MIN_COST = 1e-11  # of the highest cost; rounding could lose a lower one in a path's sum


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


def single_paths(network: Network, flows: Sequence[Flow], terminals: Ints, by: Metric) -> tuple[Ints, Ints, Ints]:
    """Give each flow its pinned path, or else the shortest. Returns the `owners`, `offsets` and `arcs` of a routing.

    A flow has no path if it has no route, or if a link of its pinned path is down.
    """
    table = HopTable(network)
    shortest = table.fewest_hops if by == "hops" else partial(_cheapest_paths, network, by=by)
    pinned = [flow for flow in flows if flow.path is not None]
    if pinned:
        is_pinned = np.array([flow.path is not None for flow in flows])
        lengths = np.zeros(len(flows), dtype=np.intp)
        lengths[is_pinned], pinned_arcs = table.along_numbers(*_pinned_nodes(network, pinned, terminals[:, is_pinned]))
        lengths[~is_pinned], shortest_arcs = shortest(*terminals[:, ~is_pinned])
        on_pinned_path = is_pinned.repeat(np.maximum(lengths, 0))
        arcs = np.empty(len(on_pinned_path), dtype=np.intp)
        arcs[on_pinned_path] = pinned_arcs
        arcs[~on_pinned_path] = shortest_arcs
    else:
        lengths, arcs = shortest(*terminals)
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


class NextHops(NamedTuple):
    """The ECMP forwarding tables toward a batch of targets.

    `table` has a row for each target and switch, which holds the arcs that start a shortest path to the target, and
    `distances` has that path's cost. `pairs` are those with a target in the batch. Each has the `first_rows` of its
    target's table.
    """

    table: csr_array
    distances: Floats
    pairs: Ints
    first_rows: Ints

    def first_arcs(self) -> Ints:
        """Return the first arc of each row, or -1 where there is none."""
        starts = self.table.indptr[:-1]
        has_arc = self.table.indptr[1:] > starts
        arcs = np.full(len(starts), -1, dtype=np.intp)
        arcs[has_arc] = self.table.data[starts[has_arc]]
        return arcs


def equal_cost_paths(
    network: Network, sources: Ints, targets: Ints, by: Metric, name_of: Callable[[int], str]
) -> EqualCostPaths:
    """Find all shortest paths between pairs of switches that have a route.

    Each link that starts a shortest path is a next hop, parallel ones too. A pair's paths are in the order of their
    hops, and then of their switches' names. `name_of` says what to call a pair in an error.
    """
    no_ints = np.zeros(0, np.intp)
    found = [EqualCostPaths(no_ints, no_ints, np.zeros(0), no_ints)]
    total_hops = 0
    for next_hops in next_hop_batches(network, sources, targets, by, _arcs_by_names(network)):
        table = next_hops.table
        choices = np.diff(table.indptr).astype(np.intp)
        # Grow all paths together, a hop at a time. A path forks into one for each next hop.
        members = np.arange(len(next_hops.pairs))  # each path's position in `next_hops.pairs`
        switches = sources[next_hops.pairs]
        fractions = np.ones(len(members))
        steps: list[tuple[Ints, Ints]] = []  # for each hop: each path's position before it, and the arc that it took
        while len(members):
            rows = next_hops.first_rows[members] + switches
            forks = choices[rows]
            arrived = np.flatnonzero(forks == 0)
            lengths = np.full(len(arrived), len(steps))
            arcs = _trace_back(steps, arrived)
            found.append(EqualCostPaths(next_hops.pairs[members[arrived]], lengths, fractions[arrived], arcs))
            total_hops += len(arcs)
            if total_hops + forks.sum() * (len(steps) + 1) > MAX_ECMP_HOPS:
                worst = int(next_hops.pairs[np.bincount(members, forks).argmax()])
                raise InputError(
                    f"ecmp would need paths of more than {MAX_ECMP_HOPS:,} hops in all; "
                    f"{name_of(worst)} is among those with the most. Use fewer flows, or pin some",
                    place=("routing",),
                )
            hops = table.data[ranges(table.indptr[rows], forks)]
            parents = np.arange(len(members)).repeat(forks)
            steps.append((parents, hops))
            members = members[parents]
            fractions = fractions[parents] / forks[parents]
            switches = network.heads[hops]
    return EqualCostPaths(*(np.concatenate(column) for column in zip(*found, strict=True)))


def _trace_back(steps: Sequence[tuple[Ints, Ints]], positions: Ints) -> Ints:
    """Return the arcs of the paths that have these `positions` after the last of `steps`, one path after another."""
    if not len(positions):
        return positions
    arcs = np.empty((len(steps), len(positions)), dtype=np.intp)
    for hop in reversed(range(len(steps))):
        parents, hops = steps[hop]
        arcs[hop] = hops[positions]
        positions = parents[positions]
    return arcs.T.ravel()


def _cheapest_paths(network: Network, sources: Ints, targets: Ints, by: Metric) -> tuple[Ints, Ints]:
    """Do as `HopTable.fewest_hops` does, by any metric: at each switch, take the first of the ECMP next hops."""
    lengths = np.zeros(len(sources), dtype=np.intp)
    steps = []  # a hop's number, the pairs that have that hop, and their arcs
    for next_hops in next_hop_batches(network, sources, targets, by, ranked_arcs(network, by)):
        first_arcs = next_hops.first_arcs()
        pairs, first_rows = next_hops.pairs, next_hops.first_rows
        switches = sources[pairs]
        hop = 0
        while len(pairs):
            hops = first_arcs[first_rows + switches]
            goes_on = hops >= 0
            pairs, first_rows, hops = pairs[goes_on], first_rows[goes_on], hops[goes_on]
            steps.append((hop, pairs, hops))
            switches = network.heads[hops]
            hop += 1
            lengths[pairs] = hop
    offsets = offsets_of(lengths)
    arcs = np.empty(offsets[-1], dtype=np.intp)
    for hop, pairs, hops in steps:
        arcs[offsets[pairs] + hop] = hops
    unreachable = (lengths == 0) & (sources != targets)
    return np.where(unreachable, -1, lengths), arcs


def arc_costs(network: Network, by: Metric) -> Floats:
    """Return each switch-to-switch arc's cost under a metric, as a share of the highest.

    A link with no delay gets a tiny cost, so that every hop of a shortest path leads nearer and none can loop.
    """
    costs = np.ones(network.switch_arcs)
    if by == "delay":
        costs = np.repeat([float(link.delay) for link in network.links], 2)
    elif by == "weight":
        costs = np.ravel([(float(link.weight), link.reverse_weight or link.weight) for link in network.links])
    if not costs.any():
        return np.ones(len(costs))
    costs = costs / costs.max()
    floor = max(_MIN_COST, _ZERO_COST * costs[costs > 0].min())
    return np.where(costs > floor, costs, floor)


def _arcs_by_names(network: Network, *ties: Floats) -> Ints:
    """List the working arcs by their tails and their heads' names. `ties` order parallel ones, the last key first."""
    name_rank = np.argsort(sorted(range(len(network.switches)), key=network.switches.__getitem__))
    arcs = np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
    return arcs[np.lexsort((*(tie[arcs] for tie in ties), name_rank[network.heads[arcs]], network.tails[arcs]))]


def ranked_arcs(network: Network, by: Metric) -> Ints:
    """List the working arcs as a single path prefers them: by name, and of parallel ones the cheapest, then widest."""
    return _arcs_by_names(network, -network.capacities, arc_costs(network, by))


def next_hop_batches(network: Network, sources: Ints, targets: Ints, by: Metric, arcs: Ints) -> Iterator[NextHops]:
    """Yield the next hops toward as many targets at a time as fit in memory.

    `arcs` are the working ones, sorted by their tails. A row's next hops keep that order.
    """
    from scipy.sparse.csgraph import dijkstra

    size = len(network.switches)
    tails, heads = network.tails[arcs], network.heads[arcs]
    costs = arc_costs(network, by)[arcs]
    by_cost = np.argsort(costs)
    _, first_of_parallel = np.unique((heads * size + tails)[by_cost], return_index=True)
    cheapest = by_cost[first_of_parallel]
    ends = heads[cheapest].astype(np.int32), tails[cheapest].astype(np.int32)
    reverse_graph = csr_array((costs[cheapest], ends), (size, size))
    roots, root_of_pair = np.unique(targets, return_inverse=True)
    batch_size = max(1, MAX_TABLE_CELLS // max(1, size, len(arcs)))
    for first in range(0, len(roots), batch_size):
        distances = dijkstra(reverse_graph, indices=roots[first : first + batch_size])
        before, after = distances[:, tails], distances[:, heads]
        is_next_hop = (after < before) & (after + costs <= before * (1 + _COST_TIE))
        batch_roots, hops = np.nonzero(is_next_hop)
        row_starts = offsets_of(np.bincount(batch_roots * size + tails[hops], minlength=distances.size))
        table = csr_array((arcs[hops], hops, row_starts), shape=(distances.size, max(1, len(arcs))))
        pairs = np.flatnonzero((root_of_pair >= first) & (root_of_pair < first + batch_size))
        yield NextHops(table, distances.ravel(), pairs, (root_of_pair[pairs] - first) * size)
