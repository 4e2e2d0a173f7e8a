"""Verifies GMA's evidence. It reads the matrices' entries and calls none of the allocator's code."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from fairmeter import Allocation, Floats, Problem, Routing
from fairmeter.plugins.gma._grant import Grant
from fairmeter.plugins.gma._graph import LOCAL, Matrix

TOLERANCE = 1e-9  # relative

Stated = Mapping[str, Mapping[str, Mapping[str, float]]]


def matrix_faults(problem: Problem, matrices: Mapping[str, Matrix], stated: Stated) -> Iterator[str]:
    """The matrices that are not the `stated` ones, or else the proportional ones, of this problem."""
    network = problem.network
    built: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    working: defaultdict[tuple[str, str], float] = defaultdict(float)
    for link in network.links:
        for tail, head, allowed in (link.src, link.dst, True), (link.dst, link.src, not link.directed):
            built[tail][head] = max(built[tail][head], link.capacity * allowed)
            working[tail, head] = max(working[tail, head], link.capacity * allowed * link.up)
    speeds = defaultdict(list)
    for host in network.hosts:
        speeds[host.switch].append(host.capacity or math.inf)

    for switch, matrix in matrices.items():
        neighbours = sorted(built[switch])
        outward = [built[switch][name] for name in neighbours]
        if switch in stated:
            ways = [*neighbours, LOCAL]
            due = np.array([[stated[switch].get(i, {}).get(j, 0.0) for j in ways] for i in ways]) * network.scale
            inside = due[-1, -1]
        else:
            inward = [built[name][switch] for name in neighbours]
            due, inside = _recipe(inward, outward, speeds[switch])
        left = [working[switch, name] / built[switch][name] if working[switch, name] else 1 for name in neighbours]
        usable = due * np.outer([1] * len(left) + [matrix.local_part], [*left, matrix.local_part])
        if list(matrix.neighbours) != neighbours or not (
            np.allclose(matrix.pairs, due, rtol=TOLERANCE, atol=0)
            and np.allclose(matrix.usable, usable, rtol=TOLERANCE, atol=0)
            and math.isclose(matrix.inside, inside, rel_tol=TOLERANCE)
        ):
            origin = "that was given" if switch in stated else "that its links and hosts give"
            yield f"the matrix of {switch} is not the one {origin}"


def _recipe(inward: list[float], outward: list[float], speeds: list[float]) -> tuple[Floats, float]:
    """Section 5.1, column by column and then row by row; and what is left for traffic within the switch."""
    degree, widest, access = len(inward), max(inward + outward, default=0.0), min(speeds, default=math.inf)
    local = min(widest, access)
    if len(speeds) > 1:
        local = min(widest, access * degree / (degree + 1) if degree else 0.0)
    inward, outward = [*inward, local], [*outward, local]
    pairs = np.zeros((degree + 1, degree + 1))
    for way_out, capacity in enumerate(outward):
        claims = np.array(inward) if way_out < degree else np.sign(inward)
        claims[way_out] = 0
        if claims.any():
            pairs[:, way_out] = capacity * claims / math.fsum(claims)
    for row, capacity in zip(pairs, inward, strict=True):
        if (total := math.fsum(row)) > capacity:
            row *= capacity / total
    return pairs, access - local if access > local else access / (degree + 1)


class Options(NamedTuple):
    """The policy's options as the user stated them, before any scaling."""

    paths: int
    matrices: Stated
    threshold: float


def faults(
    allocation: Allocation, grants: Sequence[Grant], matrices: Mapping[str, Matrix], options: Options
) -> list[str]:
    """What is wrong with the paths, the matrices, the paths' allocations or the flows' shares of them."""
    routing = allocation.routing
    paths = [routing.nodes_of(path) for path in range(len(routing))]
    if paths != [grant.nodes for grant in grants] or not all(switch in matrices for path in paths for switch in path):
        return ["the evidence is for other paths"]
    if found := list(_path_faults(routing, paths, options.paths)):
        return found
    found = list(matrix_faults(allocation.problem, matrices, options.matrices))
    found += _capacity_faults(matrices, allocation)
    threshold = options.threshold * allocation.problem.network.scale
    dues = {nodes: _equation_10(matrices, nodes) for nodes in set(paths)}
    found += _access_faults(allocation, matrices, dues, options)
    for grant in dict.fromkeys(grants):
        due = dues[grant.nodes]
        if len(grant.nodes) > 1:
            due *= matrices[grant.nodes[0]].local_part * matrices[grant.nodes[-1]].local_part
        kept = _at_most(threshold, due) and math.isclose(grant.allocation, due, rel_tol=TOLERANCE)
        dropped = grant.allocation == 0 and _at_most(due, threshold)
        if not (kept or dropped):
            found.append(f"path {' '.join(grant.nodes)}: its allocation does not follow from the matrices")
    return found + list(_share_faults(grants, allocation))


def _path_faults(routing: Routing, paths: Sequence[tuple[str, ...]], count: int) -> Iterator[str]:
    """Flows whose paths are not their default one, and then the next shortest up to `count`."""
    import networkx as nx

    problem, network = routing.problem, routing.problem.network
    graph = nx.DiGraph([network.ends(arc) for arc in range(network.switch_arcs) if network.capacities[arc] > 0])

    @cache
    def lengths(first: str, last: str) -> list[int]:
        return [len(path) for path in islice(nx.shortest_simple_paths(graph, first, last), count)]

    for number, flow in enumerate(problem.flows):
        own = [paths[path] for path in routing.paths_of(number)]
        default = [problem.routing.nodes_of(path) for path in problem.routing.paths_of(number)]
        if count == 1 or flow.path or not default or len(default[0]) == 1:
            if own != default:
                yield f"flow {flow.name}: it must take its fixed path if it has one, and no other"
        elif (
            own[:1] != default
            or sorted(map(len, set(own))) != lengths(default[0][0], default[0][-1])
            or not all(graph.has_edge(*ends) for path in own for ends in pairwise(path))
        ):
            yield f"flow {flow.name}: it must take its {count} shortest paths, or all that it has"


def _at_most(value: float, limit: float) -> bool:
    return value <= limit * (1 + TOLERANCE)


def _capacity_faults(matrices: Mapping[str, Matrix], allocation: Allocation) -> Iterator[str]:
    network = allocation.problem.network
    for arc in sorted(set(allocation.routing.arcs.tolist())):
        tail, head = network.ends(arc)
        sending, receiving = matrices[tail], matrices[head]
        way_out, way_in = sending.neighbours.index(head), receiving.neighbours.index(tail)
        promised = max(math.fsum(sending.pairs[:, way_out]), math.fsum(receiving.pairs[way_in]))
        if not _at_most(promised * sending.remaining[way_out], network.capacities[arc]):
            yield f"the matrices promise more than {network.arc_name(arc)} carries"


def _access_faults(
    allocation: Allocation, matrices: Mapping[str, Matrix], dues: Mapping[tuple[str, ...], float], options: Options
) -> Iterator[str]:
    """Matrices that do not fit an access link, and paths that yield more or less than a lone host needs."""
    network = allocation.problem.network
    needed = dict.fromkeys(matrices, 1.0)
    for host in network.hosts:
        if not (host.capacity and (matrix := matrices.get(host.switch))):
            continue
        local = max(math.fsum(matrix.pairs[-1, :-1]), math.fsum(matrix.pairs[:-1, -1]))
        if not _at_most(local + matrix.inside * (host.switch in options.matrices), host.capacity):
            yield f"the matrix of {host.switch} promises more than host {host.name}'s access link carries"
        if (host.switch,) in dues and not _at_most(local + matrix.inside, host.capacity):
            kept = {nodes: due for nodes, due in dues.items() if nodes[1:] and due >= options.threshold * network.scale}
            for end in (0, -1):
                if promised := math.fsum(due for nodes, due in kept.items() if nodes[end] == host.switch):
                    needed[host.switch] = min(needed[host.switch], (host.capacity - matrix.inside) / promised)
    for switch, part in needed.items():
        if not math.isclose(matrices[switch].local_part, part, rel_tol=TOLERANCE):
            yield f"the paths at {switch} do not yield just what the flows within it need"


def _equation_10(matrices: Mapping[str, Matrix], nodes: tuple[str, ...]) -> float:
    """The direct formula, in logarithms, before any `local_part`."""
    if len(nodes) == 1:
        return matrices[nodes[0]].inside
    entries, rows, columns = [], [], []
    for place, switch in enumerate(nodes):
        matrix = matrices[switch]
        row = matrix.neighbours.index(nodes[place - 1]) if place else -1
        column = matrix.neighbours.index(nodes[place + 1]) if place + 1 < len(nodes) else -1
        if matrix.pairs[row, column] <= 0:
            return 0.0
        entries.append(math.log(matrix.pairs[row, column] * (matrix.remaining[column] if column >= 0 else 1)))
        rows.append(math.log(matrix.pairs[row].sum()))
        columns.append(math.log(matrix.pairs[:, column].sum()))
    return math.exp(math.fsum(entries) - max(math.fsum(columns[:x] + rows[x + 1 :]) for x in range(len(nodes))))


def _share_faults(grants: Sequence[Grant], allocation: Allocation) -> Iterator[str]:
    """A rate's level is its part of its path's allocation, for its weight.

    Each must have the highest level on a full path, or the highest of a flow that has its demand.
    """
    problem, rates = allocation.problem, allocation.path_rates.tolist()
    owners, totals = allocation.routing.owners.tolist(), allocation.rates.tolist()
    levels = [
        rate / grant.allocation / problem.flows[owner].weight if grant.allocation else 0.0
        for rate, grant, owner in zip(rates, grants, owners, strict=True)
    ]
    sharing: defaultdict[tuple[str, ...], list[int]] = defaultdict(list)
    for path, grant in enumerate(grants):
        sharing[grant.nodes].append(path)
    for nodes, paths in sharing.items():
        granted = min(grants[path].allocation for path in paths)
        used, best = math.fsum(rates[path] for path in paths), max(levels[path] for path in paths)
        if not _at_most(used, granted):
            yield f"path {' '.join(nodes)}: its flows get more than its allocation"
        for path in paths:
            flow, total = problem.flows[owners[path]], totals[owners[path]]
            demand = math.inf if flow.demand is None else flow.demand
            own_best = max(levels[each] for each in allocation.routing.paths_of(owners[path]))
            held_back = _at_most(granted, used) and _at_most(best, levels[path])
            content = _at_most(demand, total) and _at_most(own_best, levels[path])
            if not (rates[path] >= 0 and _at_most(total, demand)):
                yield f"flow {flow.name}: its rate is not between zero and its demand"
            elif not (held_back or content):
                yield f"flow {flow.name}: it gets less than its share of the path {' '.join(nodes)}"
