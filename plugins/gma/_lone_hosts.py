"""Room for flows between a switch and its only host, whose access link is promised whole to other paths.

To keep room for them always would lower the guarantees of every such host, though few scenarios have these flows.
They use what the paths in use leave, and only if that is less than their share do those paths yield.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fairmeter import Floats, Routing
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._matrices import Matrix


def yielding(routing: Routing, allocations: Floats, graph: AllocationGraph) -> Iterator[tuple[str, Matrix]]:
    """The switches whose paths must yield, each with its new matrix, given what each path would have otherwise."""
    sources, targets = routing.problem.terminals[:, routing.owners]

    def promised(paths: list[int]) -> float:
        return sum({routing.arcs_of(path): allocations.item(path) for path in paths}.values())

    for number in np.unique(sources[sources == targets]).tolist():
        switch = routing.problem.network.switches[number]
        own, matrix = graph._interfaces(switch), graph._matrix(switch)
        if switch not in graph._given and own.local == own.access:
            ways = (np.flatnonzero((end == number) & (sources != targets)).tolist() for end in (sources, targets))
            most, room = max(map(promised, ways)), own.access - matrix.inside
            if most > room:
                yield switch, replace(matrix, local_part=room / most)
