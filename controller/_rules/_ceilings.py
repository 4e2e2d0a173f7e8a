"""How much each path of a flow may carry when its allocation is a floor."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from fairmeter._problems import Allocation, FlowRate, PathRate
from fairmeter.controller._rules._fabric import FASTEST, Fabric, Port, kbps


class Loan(NamedTuple):
    """A path, whose rate is its floor, and its `ceiling`. `group_ceiling` is for all of its group's paths that
    leave their first switch by the same port.
    """

    path: PathRate
    ceiling: float
    group_ceiling: float = math.inf


def loans(allocation: Allocation, fabric: Fabric) -> dict[str, list[Loan]]:
    """Each flow's paths that may carry anything, up to its demand, their capacities and its group's limit."""
    found = {share.flow.name: list(_own(allocation, number, share)) for number, share in enumerate(allocation.flows)}
    members: dict[str | None, list[FlowRate]] = defaultdict(list)
    for share in allocation.flows:
        members[share.flow.group].append(share)
    for name, group in allocation.problem.groups.items():
        if group.limit is not None:
            _share_limit(group.limit, members[name], found, fabric)
    return {name: [loan for loan in own if kbps(loan.ceiling)] for name, own in found.items()}


def _own(allocation: Allocation, number: int, share: FlowRate) -> Iterator[Loan]:
    """A flow that is allocated nothing borrows on its usual path. A demand is divided as the floors are."""
    problem, flow = allocation.problem, share.flow
    paths = [path for path in share.paths if kbps(path.rate)] or list(share.paths[:1])
    if not paths:
        routing = problem.routing
        paths = [PathRate(routing.nodes_of(each), routing.arcs_of(each), 0.0) for each in routing.paths_of(number)][:1]
    access = [arc for arc in problem.access_arcs[:, number].tolist() if arc >= 0]
    total = sum(path.rate for path in paths)
    for path in paths:
        wanted = math.inf if flow.demand is None else flow.demand * (path.rate / total if total else 1)
        narrowest = float(problem.network.capacities[[*path.arcs, *access]].min(initial=FASTEST))
        yield Loan(path, max(path.rate, min(wanted, narrowest)))


def _share_limit(limit: float, members: list[FlowRate], found: dict[str, list[Loan]], fabric: Fabric) -> None:
    """No switch sees all of a group. So each port that the group starts from gets its flows' floors, and their
    share by weight of what the limit leaves.
    """

    def first_port(share: FlowRate, loan: Loan) -> Port:
        return fabric.ports[loan.path.arcs[0]] if loan.path.arcs else fabric.port_of(share.flow.dst)

    floors: dict[Port, float] = defaultdict(float)
    weights: dict[Port, float] = defaultdict(float)
    for share in members:
        for loan in (own := found[share.flow.name]):
            floors[first_port(share, loan)] += loan.path.rate
            weights[first_port(share, loan)] += share.flow.weight / len(own) * (loan.ceiling > loan.path.rate)
    left = max(0.0, limit - sum(floors.values())) / (sum(weights.values()) or 1)
    for share in members:
        own = found[share.flow.name]
        for place, loan in enumerate(own):
            port = first_port(share, loan)
            most = floors[port] + left * weights[port]
            own[place] = Loan(loan.path, min(loan.ceiling, most), most)
