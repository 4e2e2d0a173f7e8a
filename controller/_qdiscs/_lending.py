"""Compiles `enforce: lend`: each subflow gets a queue on every port of its path, with its allocation as a floor.

A port lends what floors leave idle. A subflow keeps its floor on every link, so nothing that was borrowed earlier can
push it out later. It has one queue on each, so its packets stay in order.

On a port the classes form a tree: one for the port, under it one for each group, and the subflows' queues as leaves.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from fairmeter._model import Flow
from fairmeter._problem import Problem
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._qdiscs._compile import Matches, QueueCompiler
from fairmeter.controller._qdiscs._model import Queue, Queues
from fairmeter.controller._rules._acks import lendable_capacities
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import FULL_FRAME, MAX_SHAPED_MBPS, Port

_MAX_QUANTUM = 128 * FULL_FRAME  # bytes
_MAX_PRIO = 7  # htb's last priority
_INNER_BURST_TIME = 0.025  # seconds
_MAX_SIZING_RATIO = 25  # in sizing a queue, a floor counts as no less than its ceiling over this


class _Borrower(NamedTuple):
    """A subflow at one port."""

    flow: Flow
    subflow: Subflow
    weight: float
    queue: Queue
    matches: Matches
    is_first_hop: bool


def compile_lending(compiler: QueueCompiler, problem: Problem) -> Queues:
    """Give the compiler's flows their queues, for the `problem` that they were allocated in."""
    flows, fabric = compiler.flows, compiler.fabric
    arc_of = fabric.limited_arcs(problem.network)
    queue_count = sum(len(subflow.path.arcs) + 1 for flow in flows.values() for subflow in flow.subflows)
    borrowers: dict[Port, list[_Borrower]] = defaultdict(list)
    for name, subflow, first_port, matches in compiler.metered_subflows():
        flow = problem.flows[problem.index[name]]
        weight = flow.weight / len(flows[name].subflows)
        queue = _leaf(compiler, name, subflow, queue_count)
        for port in fabric.exits(subflow.path.arcs, flow.dst):
            is_first_hop = port == first_port
            if port in compiler.ports.usable and (port in arc_of or is_first_hop):
                borrowers[port].append(_Borrower(flow, subflow, weight, queue, matches, is_first_hop))
    tcp_ceilings = {
        name: sum(subflow.ceiling for subflow in flow.subflows)
        for name, flow in flows.items()
        if flow.selector.protocol in (None, "tcp")
    }
    capacities = lendable_capacities(problem, fabric, tcp_ceilings)
    group_weights = {name: group.weight for name, group in problem.used_groups.items()}
    for port, at_port in borrowers.items():
        capacity = min(float(capacities[arc_of[port]]), MAX_SHAPED_MBPS) if port in arc_of else MAX_SHAPED_MBPS
        parents = _add_inner_classes(compiler, port, capacity, at_port)
        _add_leaves(compiler, port, at_port, parents, group_weights)
    return compiler.wanted


def _leaf(compiler: QueueCompiler, name: str, subflow: Subflow, queue_count: int) -> Queue:
    """Size a subflow's queue. A length that suits the ceiling would be very slow at the floor, so it is in between."""
    floor, ceiling = subflow.path.rate, subflow.ceiling
    middle = math.sqrt(max(floor, ceiling / _MAX_SIZING_RATIO) * ceiling)
    return Queue(
        rate=floor,
        ceiling=ceiling,
        burst=compiler.size(name, subflow, floor, queue_count).burst,
        limit=compiler.size(name, subflow, middle, queue_count).limit,
        ceiling_burst=compiler.size(name, subflow, ceiling, queue_count).burst,
    )


def _inner_class(rate: float, ceiling: float, parent: int) -> Queue:
    def burst(mbps: float) -> int:
        return max(round(mbps * BYTES_PER_MBIT * _INNER_BURST_TIME), 2 * FULL_FRAME)

    return Queue(rate, ceiling, burst(rate), limit=0, parent=parent, ceiling_burst=burst(ceiling))


def _add_inner_classes(
    compiler: QueueCompiler, port: Port, capacity: float, borrowers: Sequence[_Borrower]
) -> list[int]:
    """Add the classes of a port and of its groups, and return the number of each borrower's parent."""
    capacity = max(capacity, sum(borrower.queue.rate for borrower in borrowers))

    def ancestries(some: Iterable[_Borrower]) -> Iterator[list[int]]:
        return (compiler.installed_ancestry(port, borrower.matches) for borrower in some)

    old_tops = (ancestry[-1] for ancestry in ancestries(borrowers) if len(ancestry) > 1)
    top = compiler.add_class(port, _inner_class(capacity, capacity, parent=0), old_tops)

    # A group's limit is held where its flows start, so those that only pass through get a class apart.
    members: dict[tuple[str, bool], list[int]] = defaultdict(list)
    for index, borrower in enumerate(borrowers):
        if borrower.flow.group is not None:
            limited = borrower.is_first_hop and borrower.subflow.group_ceiling < math.inf
            members[borrower.flow.group, limited].append(index)

    parents = [top] * len(borrowers)
    for (_, limited), indices in members.items():
        floor = sum(borrowers[index].queue.rate for index in indices)
        ceiling = min(borrowers[indices[0]].subflow.group_ceiling, capacity) if limited else capacity
        old_ancestries = ancestries(borrowers[index] for index in indices)
        old_numbers = (ancestry[1] for ancestry in old_ancestries if len(ancestry) > 2)
        number = compiler.add_class(port, _inner_class(floor, max(floor, ceiling), parent=top), old_numbers)
        for index in indices:
            parents[index] = number
    return parents


def _add_leaves(
    compiler: QueueCompiler,
    port: Port,
    borrowers: Sequence[_Borrower],
    parents: Sequence[int],
    group_weights: Mapping[str, float],
) -> None:
    """Add the borrowers' queues, with quanta in proportion to their weights."""
    weights = _effective_weights(borrowers, group_weights)
    min_weight = min(weights)
    priorities = sorted({borrower.flow.priority for borrower in borrowers}, reverse=True)
    for borrower, parent, weight in zip(borrowers, parents, weights, strict=True):
        name = borrower.flow.name
        quantum = min(round(FULL_FRAME * weight / min_weight), _MAX_QUANTUM)
        prio = min(priorities.index(borrower.flow.priority), _MAX_PRIO)
        sized = borrower.queue
        limit = sized.limit
        if name not in compiler.wanted.truncated:
            # A queue that could not hold a whole quantum would lose the rest of it to those with small ones.
            limit += 2 * (quantum // FULL_FRAME - 1)
        queue = Queue(sized.rate, sized.ceiling, sized.burst, limit, parent, quantum, prio, sized.ceiling_burst)
        compiler.add_leaf(name, port, queue, borrower.matches)


def _effective_weights(borrowers: Sequence[_Borrower], group_weights: Mapping[str, float]) -> list[float]:
    """Return each borrower's weight. A group's flows divide its weight, so it gains nothing by having more of them."""
    totals: dict[str | None, float] = defaultdict(float)
    for borrower in borrowers:
        totals[borrower.flow.group] += borrower.weight
    weights = []
    for borrower in borrowers:
        group = borrower.flow.group
        if group is None:
            weights.append(borrower.weight)
        else:
            weights.append(group_weights[group] * borrower.weight / totals[group])
    return weights
