"""Every shortest path between switches, and the part of a flow that ECMP sends over each."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from fairmeter._errors import InputError
from fairmeter._model import Floats, Ints, Network, offsets_of, ranges

MOST_HOPS = 50_000_000  # of all paths together; they take about 2 GB
_CELLS = 1 << 22  # bounds the memory of the distances that are held at once


def equal_cost_paths(
    network: Network, sources: Ints, targets: Ints, name: Callable[[int], str]
) -> tuple[Ints, Ints, Ints, Floats]:
    """For pairs of switches that have a route: each path's pair and length, all their arcs, and each one's part.

    Each link that leads a hop nearer is a next hop, parallel ones too. A pair's paths are in the order of their
    switches' names. `name` says what to call a pair in an error.
    """
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    hops = 0
    for pairs, nearer, trees, lengths in _batches(network, sources, targets):
        for length in np.unique(lengths).tolist():
            own = np.flatnonzero(lengths == length)
            at, parts, arcs = sources[pairs[own]], np.ones(len(own)), np.zeros((len(own), 0), np.intp)
            for _ in range(length):
                rows = trees[own] + at
                counts = np.diff(nearer.indptr)[rows].astype(np.intp)
                if hops + counts.sum() * length > MOST_HOPS:
                    worst = int(pairs[np.bincount(own, counts).argmax()])
                    raise InputError(
                        f"routing: ecmp would need paths of more than {MOST_HOPS:,} hops in all; "
                        f"{name(worst)} is among those with the most. Use fewer flows, or pin some"
                    )
                step = nearer.data[ranges(nearer.indptr[rows], counts)]
                own, parts, at = own.repeat(counts), (parts / counts).repeat(counts), network.heads[step]
                arcs = np.column_stack([arcs.repeat(counts, axis=0), step])
            hops += arcs.size
            found.append((pairs[own], np.full(len(own), length), arcs.ravel(), parts))
    owners, sizes, steps, shares = (np.concatenate(column) for column in zip(*found, strict=True))
    return owners, sizes, steps, shares


def _batches(network: Network, sources: Ints, targets: Ints) -> Iterator[tuple[Ints, csr_array, Ints, Ints]]:
    """For some targets at a time: their pairs, the next hops, each pair's first row of those, and its distance.

    The next hops have a row for each target and switch, whose entries are the arcs that lead nearer.
    """
    from scipy.sparse.csgraph import shortest_path

    size = len(network.switches)
    rank = np.argsort(sorted(range(size), key=network.switches.__getitem__))
    arcs = np.flatnonzero(network.capacities[: network.switch_arcs] > 0)
    arcs = arcs[np.lexsort((rank[network.heads[arcs]], network.tails[arcs]))]
    tails, heads = network.tails[arcs], network.heads[arcs]
    backward = csr_array((np.ones(len(arcs)), (heads.astype(np.int32), tails.astype(np.int32))), shape=(size, size))
    roots, root_of = np.unique(targets, return_inverse=True)
    batch = max(1, _CELLS // max(1, size, len(arcs)))
    for first in range(0, len(roots), batch):
        distances = shortest_path(backward, "D", unweighted=True, indices=roots[first : first + batch])
        trees, steps = np.nonzero((distances[:, tails] == distances[:, heads] + 1) & np.isfinite(distances[:, tails]))
        starts = offsets_of(np.bincount(trees * size + tails[steps], minlength=distances.size))
        nearer = csr_array((arcs[steps], steps, starts), shape=(distances.size, max(1, len(arcs))))
        pairs = np.flatnonzero((root_of >= first) & (root_of < first + batch))
        tree_of = root_of[pairs] - first
        yield pairs, nearer, tree_of * size, distances[tree_of, sources[pairs]].astype(np.intp)
