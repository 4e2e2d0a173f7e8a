"""Gives each subflow a queue on every port of its path, with its allocation as a floor.

A port lends what floors leave idle. Since a subflow keeps its floor on every link, nothing that was borrowed earlier can
push it out later; and since it has one queue at each, its packets stay in order.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fairmeter._model import Flow
from fairmeter._problems import Allocation
from fairmeter.controller._queues._compile import Matches, Ports, QueueCompiler, QueuedFlow
from fairmeter.controller._queues._model import Queue, Queues
from fairmeter.controller._rules._acks import lendable
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import FASTEST, FULL_FRAME, Fabric, Port
from fairmeter.controller._rules._tables import Tables

_LONGEST_TURN = 128 * FULL_FRAME  # bytes
_LOWEST_RANK = 7  # of htb's priorities
_LENDER_BURST = 0.025  # seconds


@dataclass(frozen=True)
class _Borrower:
    """A subflow at one port. It is the `first` of its path, or not."""

    flow: Flow
    subflow: Subflow
    weight: float
    queue: Queue
    matches: Matches
    first: bool


def compile_lending(
    flows: Mapping[str, QueuedFlow],
    allocation: Allocation,
    fabric: Fabric,
    tables: Tables,
    ports: Ports,
    installed: Queues,
) -> Queues:
    """Like `compile_queues`. At each port the subflows' queues are under one for their group, and one for the port."""
    problem, network = allocation.problem, allocation.problem.network
    compiler = QueueCompiler(flows, network, fabric, tables, ports, installed)
    arc_of = {port: arc for arc, port in enumerate(fabric.ports)}
    for number, host in enumerate(network.hosts):
        if host.capacity and host.name in fabric.attachments:
            arc_of[fabric.port_of(host.name)] = network.switch_arcs + 2 * number + 1
    borrowers: dict[Port, list[_Borrower]] = defaultdict(list)
    hops = sum(len(subflow.path.arcs) + 1 for flow in flows.values() for subflow in flow.subflows)
    for name, subflow, first, matches in compiler.subflows():
        flow = problem.flows[problem.index[name]]
        # A length that suits the ceiling would be very slow at the floor, so it is between the two.
        floor, ceiling = subflow.path.rate, subflow.ceiling
        middle = math.sqrt(max(floor, ceiling / 25) * ceiling)
        low, between, high = (compiler.size(name, subflow, rate, hops) for rate in (floor, middle, ceiling))
        queue = Queue(floor, ceiling, low.burst, between.limit, ceiling_burst=high.burst)
        for port in fabric.exits(subflow.path.arcs, flow.dst):
            if port in ports.usable and (port in arc_of or port == first):
                weight = flow.weight / len(flows[name].subflows)
                borrowers[port].append(_Borrower(flow, subflow, weight, queue, matches, port == first))
    may_be_tcp = {name: flow for name, flow in flows.items() if flow.selector.protocol in (None, "tcp")}
    capacities = lendable(
        problem, fabric, {name: sum(subflow.ceiling for subflow in flow.subflows) for name, flow in may_be_tcp.items()}
    )
    group_weights = {name: group.weight for name, group in problem.used_groups.items()}
    for port, own in borrowers.items():
        capacity = min(float(capacities[arc_of[port]]), FASTEST) if port in arc_of else FASTEST
        _add_port(compiler, port, capacity, own, group_weights)
    return compiler.wanted


def _lender(rate: float, ceiling: float, parent: int) -> Queue:
    burst, ceiling_burst = (max(round(each * 125_000 * _LENDER_BURST), 2 * FULL_FRAME) for each in (rate, ceiling))
    return Queue(rate, ceiling, burst, 0, parent, ceiling_burst=ceiling_burst)


def _add_port(
    compiler: QueueCompiler, port: Port, capacity: float, borrowers: Sequence[_Borrower], weights: Mapping[str, float]
) -> None:
    capacity = max(capacity, sum(each.queue.rate for each in borrowers))
    lineages = [compiler.lineage(port, each.matches) for each in borrowers]
    top = compiler.place(port, _lender(capacity, capacity, 0), [own[-1] for own in lineages if len(own) > 1])

    # A group's limit is held where its flows start, so those that only pass through are kept apart.
    teams: dict[tuple[str, bool], list[int]] = defaultdict(list)
    totals: dict[str | None, float] = defaultdict(float)
    for place, each in enumerate(borrowers):
        totals[each.flow.group] += each.weight
        if each.flow.group is not None:
            teams[each.flow.group, each.first and each.subflow.group_ceiling < math.inf].append(place)
    parents = [top] * len(borrowers)
    for (_, limited), places in teams.items():
        floor = sum(borrowers[place].queue.rate for place in places)
        ceiling = min(borrowers[places[0]].subflow.group_ceiling, capacity) if limited else capacity
        before = [lineages[place][1] for place in places if len(lineages[place]) > 2]
        number = compiler.place(port, _lender(floor, max(floor, ceiling), top), before)
        for place in places:
            parents[place] = number

    # Borrowers take turns. A group's flows divide its weight, so that it gains nothing by having more of them.
    shares = [
        each.weight if (group := each.flow.group) is None else weights[group] * each.weight / totals[group]
        for each in borrowers
    ]
    least = min(shares)
    ranks = sorted({each.flow.priority for each in borrowers}, reverse=True)
    for each, parent, share in zip(borrowers, parents, shares, strict=True):
        turn, rank = min(round(FULL_FRAME * share / least), _LONGEST_TURN), ranks.index(each.flow.priority)
        # A queue that could not hold a whole turn would lose the rest of it to those with short turns.
        limit = each.queue.limit + 2 * (turn // FULL_FRAME - 1) * (each.flow.name not in compiler.wanted.cramped)
        queue = each.queue._replace(limit=limit, parent=parent, quantum=turn, rank=min(rank, _LOWEST_RANK))
        compiler.add(each.flow.name, port, queue, each.matches)
