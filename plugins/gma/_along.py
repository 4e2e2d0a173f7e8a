"""The allocations of all the paths of a routing at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fairmeter import Floats, Routing, offsets_of
from fairmeter.plugins.gma._matrices import Matrix


def allocations_along(routing: Routing, matrices: Mapping[str, Matrix], threshold: float) -> Floats:
    """What `preliminary` ends with, for each path. All paths take their first hop together, then their second."""
    network, lengths = routing.problem.network, np.diff(routing.offsets)
    if not len(routing):
        return np.zeros(0)
    # Every interface of every matrix gets a number: `ways_out` and `ways_in` for an arc's two, `local` for a switch's.
    widths = np.array([len(matrix.pairs) for matrix in matrices.values()])
    firsts = dict(zip(matrices, offsets_of(widths).tolist(), strict=False))
    ways_out, ways_in = np.zeros((2, network.switch_arcs), dtype=np.intp)
    for arc in range(network.switch_arcs):
        tail, head = network.ends(arc)
        if tail in matrices and head in matrices:
            ways_out[arc] = firsts[tail] + matrices[tail].places[head]
            ways_in[arc] = firsts[head] + matrices[head].places[tail]
    local, inside = np.zeros(len(network.switches), dtype=np.intp), np.zeros(len(network.switches))
    for switch, matrix in matrices.items():
        local[network.index[switch]] = firsts[switch] + matrix.places[None]
        inside[network.index[switch]] = matrix.inside
    pairs = np.concatenate([matrix.usable.ravel() for matrix in matrices.values()])
    rows = offsets_of(widths.repeat(widths))[:-1] - offsets_of(widths)[:-1].repeat(widths)  # plus a way out: the entry
    # An empty row or column only ever divides entries that are zero.
    divergents = _nonzero(np.concatenate([matrix.divergents for matrix in matrices.values()]))
    convergents = _nonzero(np.concatenate([matrix.convergents for matrix in matrices.values()]))

    sources, targets = routing.problem.terminals[:, routing.owners]
    order = np.argsort(-lengths, kind="stable")
    longer = len(routing) - np.cumsum(np.bincount(lengths))  # than each length; they come first in `order`
    starts, exits = routing.offsets[order[: longer[0]]], local[targets[order]]
    found, arcs = inside[sources[order]], routing.arcs[starts]
    found[: len(arcs)] = pairs[rows[local[sources[order[: len(arcs)]]]] + ways_out[arcs]]
    arriving = convergents[ways_out[arcs]]
    for step, going_on in enumerate(longer[1:].tolist(), 1):
        way_in, arcs = ways_in[arcs], routing.arcs[starts[:going_on] + step]
        way_out = np.concatenate([ways_out[arcs], exits[going_on : len(way_in)]])
        divergent = divergents[way_in]
        found[: len(way_in)] *= pairs[rows[way_in] + way_out] / np.maximum(arriving, divergent)
        arriving = (convergents[way_out] * np.minimum(1.0, arriving / divergent))[:going_on]
    allocations = np.empty(len(routing))
    allocations[order] = np.where(found < threshold, 0.0, found)
    return allocations


def _nonzero(sums: Floats) -> Floats:
    return np.where(sums > 0, sums, 1.0)
