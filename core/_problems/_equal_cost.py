"""Every shortest path between switches, and the fraction of a flow that ECMP sends over each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter._errors import InputError
from fairmeter._model._arrays import Floats, Ints, offsets_of, ranges
from fairmeter._model._network import Network
from fairmeter._problems._paths import MAX_TABLE_CELLS

MOST_HOPS = 50_000_000  # of all ECMP paths together; they take about 2 GB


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
                if total_hops + forks.sum() * length > MOST_HOPS:
                    worst = int(next_hops.pairs[np.bincount(members, forks).argmax()])
                    raise InputError(
                        f"ecmp would need paths of more than {MOST_HOPS:,} hops in all; "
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
