"""Verifies GMA's evidence. It reads the matrices' entries and calls none of the allocator's code."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from fairmeter import Allocation
from fairmeter.plugins.gma._grant import Grant
from fairmeter.plugins.gma._matrices import Matrix

_TOLERANCE = 1e-9  # relative


def faults(
    allocation: Allocation, grants: Sequence[Grant], matrices: Mapping[str, Matrix], threshold: float
) -> list[str]:
    """What is wrong with the matrices, the paths' allocations or the flows' shares of them."""
    routing = allocation.routing
    paths = [routing.nodes_of(path) for path in range(len(routing))]
    if paths != [grant.nodes for grant in grants]:
        return ["the evidence is for other paths"]
    if set(routing.owners.tolist()) != set(allocation.problem.routing.owners.tolist()):
        return ["every flow that has a route must have a path"]
    found = list(_capacity_faults(matrices, allocation))
    for grant in dict.fromkeys(grants):
        due = _equation_10(matrices, grant.nodes)
        kept = _at_most(threshold, due) and math.isclose(grant.allocation, due, rel_tol=_TOLERANCE)
        dropped = grant.allocation == 0 and _at_most(due, threshold)
        if not (kept or dropped):
            found.append(f"path {' '.join(grant.nodes)}: its allocation does not follow from the matrices")
    return found + list(_share_faults(grants, allocation))


def _at_most(value: float, limit: float) -> bool:
    return value <= limit * (1 + _TOLERANCE)


def _capacity_faults(matrices: Mapping[str, Matrix], allocation: Allocation) -> Iterator[str]:
    network = allocation.problem.network
    for arc in sorted(set(allocation.routing.arcs.tolist())):
        tail, head = network.ends(arc)
        sending, receiving = matrices[tail], matrices[head]
        column, row = (
            sending.pairs[:, sending.neighbours.index(head)],
            receiving.pairs[receiving.neighbours.index(tail)],
        )
        if not _at_most(max(math.fsum(column), math.fsum(row)), network.capacities[arc]):
            yield f"the matrices promise more than {network.arc_name(arc)} carries"
    for host in network.hosts:
        if host.capacity and (matrix := matrices.get(host.switch)):
            local = max(math.fsum(matrix.pairs[-1, :-1]), math.fsum(matrix.pairs[:-1, -1])) + matrix.inside
            if not _at_most(local, host.capacity):
                yield f"the matrix of {host.switch} promises more than host {host.name}'s access link carries"


def _equation_10(matrices: Mapping[str, Matrix], nodes: tuple[str, ...]) -> float:
    """The direct formula, in logarithms."""
    if len(nodes) == 1:
        return matrices[nodes[0]].inside
    entries, rows, columns = [], [], []
    for place, switch in enumerate(nodes):
        matrix = matrices[switch]
        row = matrix.neighbours.index(nodes[place - 1]) if place else -1
        column = matrix.neighbours.index(nodes[place + 1]) if place + 1 < len(nodes) else -1
        if matrix.pairs[row, column] <= 0:
            return 0.0
        entries.append(math.log(matrix.pairs[row, column]))
        rows.append(math.log(matrix.pairs[row].sum()))
        columns.append(math.log(matrix.pairs[:, column].sum()))
    return math.exp(math.fsum(entries) - max(math.fsum(columns[:x] + rows[x + 1 :]) for x in range(len(nodes))))


def _share_faults(grants: Sequence[Grant], allocation: Allocation) -> Iterator[str]:
    routing, rates = allocation.routing, allocation.path_rates.tolist()
    flows = [allocation.problem.flows[owner] for owner in routing.owners]
    sharing: defaultdict[tuple[str, ...], list[int]] = defaultdict(list)
    for path, grant in enumerate(grants):
        sharing[grant.nodes].append(path)
    for nodes, paths in sharing.items():
        granted = min(grants[path].allocation for path in paths)
        used = math.fsum(rates[path] for path in paths)
        best = max(rates[path] / flows[path].weight for path in paths)
        if not _at_most(used, granted):
            yield f"path {' '.join(nodes)}: its flows get more than its allocation"
        for path in paths:
            flow, own = flows[path], routing.paths_of(int(routing.owners[path]))
            wanted = math.inf if flow.demand is None else flow.demand
            if len(own) > 1 and granted:
                wanted *= granted / math.fsum(grants[each].allocation for each in own)
            held_back = _at_most(granted, used) and _at_most(best, rates[path] / flow.weight)
            if rates[path] < 0 or not _at_most(rates[path], wanted):
                yield f"flow {flow.name}: its rate is not between zero and its demand"
            elif not (held_back or _at_most(wanted, rates[path])):
                yield f"flow {flow.name}: it gets less than its share of the path {' '.join(nodes)}"
