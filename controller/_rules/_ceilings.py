"""The ceiling of each subflow under `enforce: lend`, where its allocation is a floor."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fairmeter._allocation import Allocation, FlowRate, PathRate
from fairmeter.controller._rules._fabric import MAX_SHAPED_MBPS, Fabric, Port, kbps


class PathCeiling(NamedTuple):
    """A path, whose rate is its floor, and its `ceiling`, in Mbit/s: htb's `rate` and `ceil`.

    `group_ceiling` holds for all paths of its group that leave their first switch by the same port.
    """

    path: PathRate
    ceiling: float
    group_ceiling: float = math.inf


def path_ceilings(allocation: Allocation, fabric: Fabric) -> dict[str, list[PathCeiling]]:
    """Return each flow's paths that may carry anything, limited by its demand, their capacities and its group."""
    by_flow = {}
    members: dict[str | None, list[FlowRate]] = defaultdict(list)
    capacities = allocation.problem.network.capacities.tolist()
    for number, share in enumerate(allocation.flows):
        by_flow[share.flow.name] = list(_path_ceilings(allocation, number, capacities))
        members[share.flow.group].append(share)
    for name, group in allocation.problem.groups.items():
        if group.limit is not None:
            by_flow |= _divide_limit(group.limit, members[name], by_flow, fabric)
    return {name: [loan for loan in paths if kbps(loan.ceiling)] for name, paths in by_flow.items()}


def _path_ceilings(allocation: Allocation, number: int, capacities: Sequence[float]) -> Iterator[PathCeiling]:
    """Yield one flow's paths, with its demand divided as its floors are. With no floor it borrows on its first path."""
    share = allocation.flows[number]
    problem, demand = allocation.problem, share.flow.demand
    paths = [path for path in share.paths if kbps(path.rate)]
    if not paths:
        paths = list(share.paths[:1])
    if not paths:
        routing = problem.routing
        paths = [PathRate(routing.nodes_of(path), routing.arcs_of(path), 0.0) for path in routing.paths_of(number)][:1]
    access_arcs = [arc for arc in problem.access_arcs[:, number].tolist() if arc >= 0]
    total = sum(path.rate for path in paths)
    for path in paths:
        ceiling = min([MAX_SHAPED_MBPS, *[capacities[arc] for arc in (*path.arcs, *access_arcs)]])
        if demand is not None:
            fraction = path.rate / total if total else 1
            ceiling = min(ceiling, demand * fraction)
        yield PathCeiling(path, max(path.rate, ceiling))


def _divide_limit(
    limit: float, members: list[FlowRate], by_flow: dict[str, list[PathCeiling]], fabric: Fabric
) -> dict[str, list[PathCeiling]]:
    """Return the paths of a group's `members`, held to its `limit`.

    No switch sees all of a group. So each port that the group starts from gets its flows' floors, and their share by
    weight of what the limit leaves.
    """

    def first_port(share: FlowRate, loan: PathCeiling) -> Port:
        return fabric.ports[loan.path.arcs[0]] if loan.path.arcs else fabric.port_of(share.flow.dst)

    floors: dict[Port, float] = defaultdict(float)
    weights: dict[Port, float] = defaultdict(float)
    for share in members:
        paths = by_flow[share.flow.name]
        for loan in paths:
            port = first_port(share, loan)
            floors[port] += loan.path.rate
            if loan.ceiling > loan.path.rate:
                weights[port] += share.flow.weight / len(paths)
    surplus = max(0.0, limit - sum(floors.values()))
    total_weight = sum(weights.values())
    surplus_per_weight = surplus / total_weight if total_weight else 0.0

    def limited(share: FlowRate, loan: PathCeiling) -> PathCeiling:
        port = first_port(share, loan)
        group_ceiling = floors[port] + surplus_per_weight * weights[port]
        return PathCeiling(loan.path, min(loan.ceiling, group_ceiling), group_ceiling)

    return {share.flow.name: [limited(share, loan) for loan in by_flow[share.flow.name]] for share in members}
