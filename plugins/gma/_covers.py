"""The α-cover of chosen sources, in a network of any size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairmeter import Floats, InputError
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.gma._all_pairs import path_allocations
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._one_source import Sources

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
