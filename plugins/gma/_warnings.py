"""What a user would not expect of an allocation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fairmeter import Floats, Routing
from fairmeter.plugins.gma._graph import AllocationGraph

_NAMED = 5


def warnings(routing: Routing, allocations: Floats, graph: AllocationGraph) -> Iterator[str]:
    """Flows that get nothing, and switches where something off a flow's path has lowered its guarantee."""
    problem = routing.problem
    totals = np.bincount(routing.owners, allocations, len(problem.flows))
    if empty := [problem.flows[flow].name for flow in np.flatnonzero((routing.counts > 0) & (totals == 0))]:
        yield f"gma allocates nothing to {_some(empty)}: a matrix entry is zero or the threshold is not met"
    if not problem.network.hosts:
        return
    speeds = np.append(problem.network.capacities, math.inf)[problem.access_arcs[:, routing.owners]]
    fastest = np.zeros(len(problem.network.switches))
    np.maximum.at(fastest, problem.terminals[:, routing.owners].ravel(), speeds.ravel())
    slow, split = [], []
    for number in np.flatnonzero(fastest).tolist():
        switch = problem.network.switches[number]
        own = graph._interfaces(switch)
        if graph._matrix(switch).local_part < 1:
            split.append(switch)
        elif switch not in graph._given and own.local < own.widest and own.access < fastest[number]:
            host = next(host for host in own.hosts if host.capacity == own.access)
            slow.append(f"{host.name} ({own.access:g} Mbit/s, on {switch})")
    if slow:
        yield (
            "gma holds all that starts or ends at a switch to the access link of its slowest host, idle or not: "
            f"{_some(slow)}; to spare the others, give such a host a switch of its own"
        )
    if split:
        yield (
            f"gma lowers the guarantees of the paths that start or end at {_some(split)}, "
            "to make room for a flow between such a switch and its only host"
        )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
