"""Verifies GMA's evidence. It reads the matrices and the grants as data, and calls none of the allocator's code."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fairmeter import Allocation, Floats, Network, Routing

if TYPE_CHECKING:
    from fairmeter.plugins.gma._formulas import Grant
    from fairmeter.plugins.gma._graph import AllocationMatrix

    Matrices = Mapping[str, AllocationMatrix]

_TOLERANCE = 1e-9  # relative
_LOCAL = -1  # the local interface's row and column

Route = tuple[str, ...]  # a path's switches


class GmaOptions(NamedTuple):
    """The policy's options as the user stated them, before any scaling."""

    paths: int
    matrices: Mapping[str, Mapping[str, Mapping[str, float]]]
    threshold: float


def find_faults(allocation: Allocation, grants: Sequence[Grant], matrices: Matrices, options: GmaOptions) -> list[str]:
    """List what is wrong with the paths, the matrices, the paths' allocations or the flows' shares of them."""
    routing = allocation.routing
    network = allocation.problem.network
    routes = [routing.nodes_of(path) for path in range(len(routing))]
    has_matrices = all(switch in matrices for route in routes for switch in route)
    if routes != [grant.nodes for grant in grants] or not has_matrices:
        return ["the evidence is for other paths"]
    if route_faults := list(_route_faults(routing, routes, options.paths)):
        return route_faults
    expected = {route: _equation_10(matrices, route) for route in set(routes)}
    return [
        *_matrix_faults(network, matrices, options),
        *_capacity_faults(routing, matrices),
        *_access_faults(network, matrices, expected, options),
        *_grant_faults(grants, matrices, expected, options.threshold * network.scale),
        *_share_faults(allocation, grants, matrices, options),
    ]


def _at_most(value: float, limit: float) -> bool:
    return value <= limit * (1 + _TOLERANCE)


def _route_faults(routing: Routing, routes: Sequence[Route], count: int) -> Iterator[str]:
    """Yield the flows whose paths are not their default one, and then the next shortest up to `count`."""
    import networkx as nx

    problem = routing.problem
    if problem.by != "hops" or problem.k is not None:
        expected = problem.shortest_paths(min(count, problem.k or count)).arcs_by_flow()
        for flow, paths, shortest in zip(problem.flows, routing.arcs_by_flow(), expected, strict=True):
            if paths != shortest:
                yield f"flow {flow.name}: it must take the shortest paths of its routing"
        return
    network = problem.network
    graph = nx.DiGraph([network.ends(arc) for arc in range(network.switch_arcs) if network.capacities[arc] > 0])

    @cache
    def shortest_lengths(source: str, target: str) -> list[int]:
        return [len(path) for path in islice(nx.shortest_simple_paths(graph, source, target), count)]

    for number, flow in enumerate(problem.flows):
        taken = [routes[path] for path in routing.paths_of(number)]
        default = [problem.routing.nodes_of(path) for path in problem.routing.paths_of(number)]
        if count == 1 or flow.path or not default or len(default[0]) == 1:
            if taken != default:
                yield f"flow {flow.name}: it must take its fixed path if it has one, and no other"
            continue
        lengths = sorted(len(route) for route in set(taken))
        are_shortest = lengths == shortest_lengths(default[0][0], default[0][-1])
        are_working = all(graph.has_edge(*ends) for route in taken for ends in pairwise(route))
        if not (taken[:1] == default and are_shortest and are_working):
            yield f"flow {flow.name}: it must take its {count} shortest paths, or all that it has"


def _matrix_faults(network: Network, matrices: Matrices, options: GmaOptions) -> Iterator[str]:
    """Yield the matrices that are not those of the options, or else the proportional ones of this network."""
    built: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    working: defaultdict[tuple[str, str], float] = defaultdict(float)
    for link in network.links:
        backward = 0.0 if link.directed else link.line_rates[1]
        for tail, head, capacity in (link.src, link.dst, link.capacity), (link.dst, link.src, backward):
            built[tail][head] = max(built[tail][head], capacity)
            if link.up:
                working[tail, head] = max(working[tail, head], capacity)
    access_capacities = defaultdict(list)
    for host in network.hosts:
        access_capacities[host.switch].append(math.inf if host.capacity is None else host.capacity)

    for switch, matrix in matrices.items():
        neighbours = sorted(built[switch])
        if switch in options.matrices:
            entries = options.matrices[switch]
            names = [*neighbours, "local"]
            rows = [[entries.get(ingress, {}).get(egress, 0.0) for egress in names] for ingress in names]
            pairs = np.array(rows) * network.scale
            internal = pairs[_LOCAL, _LOCAL]
            origin = "that was given"
        else:
            inward = [built[name][switch] for name in neighbours]
            outward = [built[switch][name] for name in neighbours]
            pairs, internal = _proportional_recipe(inward, outward, access_capacities[switch])
            origin = "that its links and hosts give"

        usable = pairs.copy()
        usable[_LOCAL] *= matrix.local_fraction
        usable[:, _LOCAL] *= matrix.local_fraction
        for column, name in enumerate(neighbours):
            if working[switch, name]:
                usable[:, column] *= working[switch, name] / built[switch][name]
        if not (
            list(matrix.neighbours) == neighbours
            and np.allclose(matrix.pairs, pairs, rtol=_TOLERANCE, atol=0)
            and np.allclose(matrix.usable, usable, rtol=_TOLERANCE, atol=0)
            and math.isclose(matrix.internal, internal, rel_tol=_TOLERANCE)
        ):
            yield f"the matrix of {switch} is not the one {origin}"


def _proportional_recipe(
    inward: list[float], outward: list[float], access_capacities: list[float]
) -> tuple[Floats, float]:
    """Follow section 5.1, column by column and then row by row. Also return what is left within the switch."""
    degree = len(inward)
    widest = max(inward + outward, default=0.0)
    access, *slower = sorted(access_capacities, reverse=True) or [math.inf]
    local = min(widest, access)
    if slower and access < math.inf:
        local = min(widest, access - slower[0] / (degree + 1))
    inward = [*inward, local]
    outward = [*outward, local]

    pairs = np.zeros((degree + 1, degree + 1))
    for egress, capacity in enumerate(outward):
        weights = np.array(inward) if egress < degree else np.sign(inward)
        weights[egress] = 0
        if weights.any():
            pairs[:, egress] = capacity * weights / math.fsum(weights)
    for row, capacity in zip(pairs, inward, strict=True):
        total = math.fsum(row)
        if total > capacity:
            row *= capacity / total
    internal = access - local if access > local else access / (degree + 1)
    return pairs, internal


def _capacity_faults(routing: Routing, matrices: Matrices) -> Iterator[str]:
    """Yield the arcs in use of which the matrix at either end promises too much."""
    network = routing.problem.network
    for arc in sorted(set(routing.arcs.tolist())):
        tail, head = network.ends(arc)
        egress = matrices[tail].neighbours.index(head)
        ingress = matrices[head].neighbours.index(tail)
        promised = max(math.fsum(matrices[tail].pairs[:, egress]), math.fsum(matrices[head].pairs[ingress]))
        if not _at_most(promised * matrices[tail].working_fractions[egress], network.capacities[arc]):
            yield f"the matrices promise more than {network.arc_name(arc)} carries"


def _access_faults(
    network: Network, matrices: Matrices, expected: Mapping[Route, float], options: GmaOptions
) -> Iterator[str]:
    """Yield matrices that do not fit an access link, and paths that give up more or less than a lone host needs."""
    threshold = options.threshold * network.scale
    kept = {route: rate for route, rate in expected.items() if len(route) > 1 and rate >= threshold}
    local_fractions = dict.fromkeys(matrices, 1.0)
    slower_hosts = _slower_hosts(network, options)
    for host in network.hosts:
        if not host.capacity or host.switch not in matrices or host.name in slower_hosts:
            continue
        matrix = matrices[host.switch]
        external = max(math.fsum(matrix.pairs[_LOCAL, :_LOCAL]), math.fsum(matrix.pairs[:_LOCAL, _LOCAL]))
        reserved = matrix.internal if host.switch in options.matrices else 0.0
        if not _at_most(external + reserved, host.capacity):
            yield f"the matrix of {host.switch} promises more than host {host.name}'s access link carries"

        has_internal_flow = (host.switch,) in expected
        if has_internal_flow and not _at_most(external + matrix.internal, host.capacity):
            sent = math.fsum(rate for route, rate in kept.items() if route[0] == host.switch)
            received = math.fsum(rate for route, rate in kept.items() if route[-1] == host.switch)
            if load := max(sent, received):
                fraction = (host.capacity - matrix.internal) / load
                local_fractions[host.switch] = min(local_fractions[host.switch], fraction)
    for switch, fraction in local_fractions.items():
        if not math.isclose(matrices[switch].local_fraction, fraction, rel_tol=_TOLERANCE):
            yield f"the paths at {switch} do not yield just what the flows within it need"


def _equation_10(matrices: Matrices, route: Route) -> float:
    """Compute a route's allocation by the direct formula, in logarithms, before any `local_fraction`."""
    if len(route) == 1:
        return matrices[route[0]].internal
    log_pairs = []
    log_divergents = []
    log_convergents = []
    for hop, switch in enumerate(route):
        matrix = matrices[switch]
        row = matrix.neighbours.index(route[hop - 1]) if hop > 0 else _LOCAL
        column = matrix.neighbours.index(route[hop + 1]) if hop + 1 < len(route) else _LOCAL
        pair = matrix.pairs[row, column]
        if pair <= 0:
            return 0.0
        if column != _LOCAL:
            pair *= matrix.working_fractions[column]
        log_pairs.append(math.log(pair))
        log_divergents.append(math.log(matrix.pairs[row].sum()))
        log_convergents.append(math.log(matrix.pairs[:, column].sum()))
    log_divisors = [math.fsum(log_convergents[:hop] + log_divergents[hop + 1 :]) for hop in range(len(route))]
    return math.exp(math.fsum(log_pairs) - max(log_divisors))


def _grant_faults(
    grants: Sequence[Grant], matrices: Matrices, expected: Mapping[Route, float], threshold: float
) -> Iterator[str]:
    """Yield the paths that neither have their expected allocation nor were rightly dropped."""
    for grant in dict.fromkeys(grants):
        rate = expected[grant.nodes]
        if len(grant.nodes) > 1:
            rate *= matrices[grant.nodes[0]].local_fraction * matrices[grant.nodes[-1]].local_fraction
        is_kept = _at_most(threshold, rate) and math.isclose(grant.allocation, rate, rel_tol=_TOLERANCE)
        is_dropped = grant.allocation == 0 and _at_most(rate, threshold)
        if not (is_kept or is_dropped):
            yield f"path {' '.join(grant.nodes)}: its allocation does not follow from the matrices"


def _slower_hosts(network: Network, options: GmaOptions) -> dict[str, float]:
    """Return the capacities of the hosts that have an interface of their own, since their switch has a faster one."""
    fastest: defaultdict[str, float] = defaultdict(float)
    for host in network.hosts:
        fastest[host.switch] = max(fastest[host.switch], host.capacity or math.inf)
    return {
        host.name: host.capacity
        for host in network.hosts
        if host.capacity and host.capacity < fastest[host.switch] and host.switch not in options.matrices
    }


def _slower_host_shares(
    allocation: Allocation, grants: Sequence[Grant], matrices: Matrices, options: GmaOptions
) -> Iterator[tuple[str, float, list[int]]]:
    """Yield, for each slower host, route and direction: the host, what it may pass there, and its subflows."""
    network = allocation.problem.network
    capacities = _slower_hosts(network, options)
    groups: defaultdict[tuple[str, int, Route], list[int]] = defaultdict(list)
    for subflow, owner in enumerate(allocation.routing.owners.tolist()):
        flow = allocation.problem.flows[owner]
        for side, end in enumerate((flow.src, flow.dst)):
            if end in capacities:
                groups[end, side, grants[subflow].nodes].append(subflow)
    for (name, _, route), subflows in groups.items():
        switch = network.switch_of(name)
        degree = len(matrices[switch].neighbours)
        rates = (link.line_rates for link in network.links if switch in (link.src, link.dst))
        widest = max(map(max, rates), default=0.0)
        fastest, second = sorted(host.capacity or math.inf for host in network.hosts if host.switch == switch)[:-3:-1]
        local = widest if fastest == math.inf else min(widest, fastest - second / (degree + 1))
        external = min(local, capacities[name] * degree / (degree + 1))
        if len(route) == 1:
            yield name, capacities[name] - external, subflows
        else:
            yield name, grants[subflows[0]].allocation * external / local, subflows


def _share_faults(
    allocation: Allocation, grants: Sequence[Grant], matrices: Matrices, options: GmaOptions
) -> Iterator[str]:
    """Yield the subflows that do not have their fair share of their route.

    A subflow's level is its fraction of its route's allocation, over its weight. Each must have the highest level on a
    full route, or the highest level of a flow that has its demand, or its share by weight of a slower host's part.
    """
    flows = allocation.problem.flows
    owners = allocation.routing.owners.tolist()
    rates = allocation.path_rates.tolist()
    flow_rates = allocation.rates.tolist()
    levels = [
        rate / grant.allocation / flows[owner].weight if grant.allocation else 0.0
        for rate, grant, owner in zip(rates, grants, owners, strict=True)
    ]
    by_route: defaultdict[Route, list[int]] = defaultdict(list)
    for subflow, grant in enumerate(grants):
        by_route[grant.nodes].append(subflow)

    held_by_host = set()
    for host, available, subflows in _slower_host_shares(allocation, grants, matrices, options):
        if not _at_most(math.fsum(rates[subflow] for subflow in subflows), available):
            yield f"path {' '.join(grants[subflows[0]].nodes)}: the flows of {host} get more than its link has room for"
        total_weight = math.fsum(flows[owners[subflow]].weight for subflow in subflows)
        for subflow in subflows:
            if _at_most(available * flows[owners[subflow]].weight / total_weight, rates[subflow]):
                held_by_host.add(owners[subflow])

    for route, subflows in by_route.items():
        granted = min(grants[subflow].allocation for subflow in subflows)
        used = math.fsum(rates[subflow] for subflow in subflows)
        route_level = max(levels[subflow] for subflow in subflows)
        if not _at_most(used, granted):
            yield f"path {' '.join(route)}: its flows get more than its allocation"
        for subflow in subflows:
            owner = owners[subflow]
            flow = flows[owner]
            demand = math.inf if flow.demand is None else flow.demand
            flow_level = max(levels[sibling] for sibling in allocation.routing.paths_of(owner))
            is_bottlenecked = _at_most(granted, used) and _at_most(route_level, levels[subflow])
            is_satisfied = _at_most(demand, flow_rates[owner]) and _at_most(flow_level, levels[subflow])
            if not (rates[subflow] >= 0 and _at_most(flow_rates[owner], demand)):
                yield f"flow {flow.name}: its rate is not between zero and its demand"
            elif not (is_bottlenecked or is_satisfied or owner in held_by_host):
                yield f"flow {flow.name}: it gets less than its share of the path {' '.join(route)}"
