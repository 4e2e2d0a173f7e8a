"""The `gma` policy: it computes every path's allocation, and divides each among the flows on that path.

Cost: linear in the total length of the paths, once the matrices of the switches on them are built.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from fairmeter import (
    Allocation,
    Allocator,
    Floats,
    InputError,
    Ints,
    Network,
    Problem,
    Routing,
    Subject,
    offsets_of,
    parse_rate,
)
from fairmeter.plugins.gma._check import GmaOptions
from fairmeter.plugins.gma._evidence import Guarantees, LazyGrants
from fairmeter.plugins.gma._graph import AllocationGraph, AllocationMatrix, as_divisors

_MAX_NAMES = 5  # in a warning

_Rate = Annotated[float, BeforeValidator(parse_rate)]


class Gma(Allocator):
    """Global myopic allocation: a guarantee for each path, whatever is sent on the others."""

    shares_leftovers = False

    paths: int = Field(1, ge=1, description="how many shortest paths a flow uses, unless it is pinned")
    matrices: dict[str, dict[str, dict[str, _Rate]]] = Field(
        {}, description="SWITCH.FROM.TO: rate, by neighbour or `local`; other switches get the proportional matrix"
    )
    threshold: _Rate = Field(0.0, description="a path whose allocation falls below this rate is dropped")

    def allocate(self, problem: Problem) -> Allocation:
        graph = AllocationGraph(problem.network, self.matrices)
        threshold = self.threshold * problem.network.scale
        routing = self._route(problem, graph)
        matrices = {switch: graph._matrix(switch) for switch in _switches_on(routing)}
        allocations = _path_allocations(routing, matrices, threshold)
        if reduced := _make_room_for_lone_hosts(routing, allocations, graph):
            graph._matrices |= reduced
            matrices |= reduced
            allocations = _path_allocations(routing, matrices, threshold)

        options = GmaOptions(self.paths, self.matrices, self.threshold)
        limits, limiting_hosts = _host_limits(routing, allocations, graph)
        rates = _divide_among_flows(routing, allocations, limits)
        held_by = {subflow: host for subflow, host in limiting_hosts.items() if rates[subflow] >= limits[subflow]}
        evidence = Guarantees(LazyGrants(routing, graph, threshold), matrices, threshold, options, held_by)
        warnings = (*_starvation_warnings(routing, allocations), *_lone_host_warnings(matrices))
        return Allocation(routing, rates, evidence, warnings)

    def _route(self, problem: Problem, graph: AllocationGraph) -> Routing:
        if problem.by != "hops" or problem.k is not None:
            return _widest_links_only(problem.shortest_paths(min(self.paths, problem.k or self.paths)))
        default = problem.routing
        if self.paths == 1 or not len(default):
            return default
        shortest_paths = cache(graph.paths)
        paths: list[list[list[int]]] = [[] for _ in problem.flows]
        for path, owner in enumerate(default.owners.tolist()):
            nodes = default.nodes_of(path)
            routes = [nodes] if problem.flows[owner].path else shortest_paths(nodes[0], nodes[-1], self.paths)
            paths[owner] = [arcs for arcs in problem.arcs_along(routes) if arcs is not None]
        return Routing.from_paths(problem, paths)


def _widest_links_only(routing: Routing) -> Routing:
    """Refuse a path over the narrower of parallel links, since a switch has one interface to each neighbour."""
    problem = routing.problem
    widest = problem.arcs_along([routing.nodes_of(path) for path in range(len(routing))])
    for path, arcs in enumerate(widest):
        if tuple(arcs or ()) != routing.arcs_of(path):
            cause = "gma uses only the widest of parallel links, and `routing` gives this flow another; use shortest"
            raise InputError(cause, subject=Subject("flow", problem.flows[routing.owners[path]].name))
    return routing


def _switches_on(routing: Routing) -> list[str]:
    network = routing.problem.network
    sources = routing.problem.terminals[0, routing.owners]
    arcs = np.flatnonzero(np.bincount(routing.arcs))
    return [network.switches[switch] for switch in np.union1d(sources, network.heads[arcs])]


class _StackedMatrices:
    """Some switches' matrices in flat arrays. Their interfaces are numbered one switch after another."""

    def __init__(self, network: Network, matrices: Mapping[str, AllocationMatrix]) -> None:
        sizes = np.array([len(matrix.pairs) for matrix in matrices.values()])
        first_interfaces = offsets_of(sizes)[:-1]
        first = dict(zip(matrices, first_interfaces.tolist(), strict=True))

        self.egresses = np.zeros(network.switch_arcs, dtype=np.intp)  # each arc's interface at its tail
        self.ingresses = np.zeros(network.switch_arcs, dtype=np.intp)  # and at its head
        for arc in range(network.switch_arcs):
            tail, head = network.ends(arc)
            if tail in matrices and head in matrices:
                self.egresses[arc] = first[tail] + matrices[tail].index[head]
                self.ingresses[arc] = first[head] + matrices[head].index[tail]

        self.local = np.zeros(len(network.switches), dtype=np.intp)  # each switch's local interface
        self.internal = np.zeros(len(network.switches))
        for switch, matrix in matrices.items():
            self.local[network.index[switch]] = first[switch] + matrix.index[None]
            self.internal[network.index[switch]] = matrix.internal

        self.divergents = as_divisors(np.concatenate([matrix.divergents for matrix in matrices.values()]))
        self.convergents = as_divisors(np.concatenate([matrix.convergents for matrix in matrices.values()]))
        self._entries: Floats = np.concatenate([matrix.usable.ravel() for matrix in matrices.values()])
        row_starts = offsets_of(sizes.repeat(sizes))[:-1]
        self._row_offsets = row_starts - first_interfaces.repeat(sizes)

    def pairs(self, ingresses: Ints, egresses: Ints) -> Floats:
        """Return the usable entry for each ingress and egress of one switch."""
        return np.asarray(self._entries[self._row_offsets[ingresses] + egresses])


def _path_allocations(routing: Routing, matrices: Mapping[str, AllocationMatrix], threshold: float) -> Floats:
    """Compute what `preliminary` ends with, for all paths at once: they take their first hop, then their second."""
    if not len(routing):
        return np.zeros(0)
    stacked = _StackedMatrices(routing.problem.network, matrices)
    lengths = np.diff(routing.offsets)
    # With the longest paths first, those that have more than n arcs are the first `longer_than[n]`.
    order = np.argsort(-lengths, kind="stable")
    longer_than = (len(routing) - np.cumsum(np.bincount(lengths))).tolist()
    sources, targets = routing.problem.terminals[:, routing.owners[order]]
    starts = routing.offsets[order]

    allocations = stacked.internal[sources]  # which stays for the paths within one switch
    leaving = longer_than[0]
    arcs = routing.arcs[starts[:leaving]]
    allocations[:leaving] = stacked.pairs(stacked.local[sources[:leaving]], stacked.egresses[arcs])
    scaled_convergents = stacked.convergents[stacked.egresses[arcs]]
    for hop in range(1, len(longer_than)):
        arriving = longer_than[hop - 1]
        leaving = longer_than[hop]
        ingresses = stacked.ingresses[arcs]
        arcs = routing.arcs[starts[:leaving] + hop]
        egresses = np.concatenate([stacked.egresses[arcs], stacked.local[targets[leaving:arriving]]])
        divergents = stacked.divergents[ingresses]
        allocations[:arriving] *= stacked.pairs(ingresses, egresses) / np.maximum(scaled_convergents, divergents)
        scaling = np.minimum(1.0, scaled_convergents / divergents)
        scaled_convergents = (stacked.convergents[egresses] * scaling)[:leaving]

    by_path = np.empty(len(routing))
    by_path[order] = np.where(allocations < threshold, 0.0, allocations)
    return by_path


def _make_room_for_lone_hosts(
    routing: Routing, allocations: Floats, graph: AllocationGraph
) -> dict[str, AllocationMatrix]:
    """Return new matrices for the switches whose paths must give way to a flow between the switch and its only host.

    Such a host's access link is promised whole to other paths. To reserve room on it always would lower the guarantees
    of every such host, though few scenarios have these flows. So they use what the paths in use leave, and only if that
    is less than their share are those paths scaled down.
    """
    sources, targets = routing.problem.terminals[:, routing.owners]
    is_internal = sources == targets

    def promised(ends: Ints, switch: int) -> float:
        paths = np.flatnonzero((ends == switch) & ~is_internal).tolist()
        by_route = {routing.arcs_of(path): allocations.item(path) for path in paths}
        return sum(by_route.values())

    reduced = {}
    for switch in np.unique(sources[is_internal]).tolist():
        name = routing.problem.network.switches[switch]
        interfaces = graph._interfaces(name)
        if name in graph._configured or interfaces.local_capacity != interfaces.access_capacity:
            continue
        matrix = graph._matrix(name)
        load = max(promised(sources, switch), promised(targets, switch))
        available = interfaces.access_capacity - matrix.internal
        if load > available:
            reduced[name] = replace(matrix, local_fraction=available / load)
    return reduced


def _host_limits(routing: Routing, allocations: Floats, graph: AllocationGraph) -> tuple[Floats, dict[int, str]]:
    """Return the most that each subflow may pass through the interfaces of slower hosts, and which host says so.

    Such a host may use the same fraction of every path's allocation, so its link holds whichever paths are in use.
    """
    problem = routing.problem
    network = problem.network
    interfaces_of = cache(graph._interfaces)
    slower_hosts = {
        host.name: host
        for host in network.hosts
        if host.switch not in graph._configured
        and (host.capacity or math.inf) < interfaces_of(host.switch).access_capacity
    }
    limits = np.full(len(routing), math.inf)
    limiting_hosts: dict[int, str] = {}
    if not slower_hosts:
        return limits, limiting_hosts
    sharing: defaultdict[tuple[str, str, tuple[int, ...]], list[int]] = defaultdict(list)
    for subflow, owner in enumerate(routing.owners.tolist()):
        flow = problem.flows[owner]
        for direction, end in (("from", flow.src), ("to", flow.dst)):
            if end in slower_hosts:
                sharing[direction, end, routing.arcs_of(subflow)].append(subflow)
    demands = problem.demands[routing.owners]
    weights = dict(enumerate(problem.weights[routing.owners].tolist()))
    for (_, name, arcs), subflows in sharing.items():
        host = slower_hosts[name]
        interfaces = interfaces_of(host.switch)
        external = interfaces.host_capacity(host)
        available = (host.capacity or math.inf) - external
        if arcs:
            available = allocations.item(subflows[0]) * external / interfaces.local_capacity
        if not available:  # the path has nothing
            continue
        for subflow, share in _water_fill(available, subflows, demands, weights).rates.items():
            if share < min(limits[subflow], demands[subflow]):
                limits[subflow] = share
                limiting_hosts[subflow] = name
    return limits, limiting_hosts


def _divide_among_flows(routing: Routing, allocations: Floats, limits: Floats) -> Floats:
    """Return each subflow's rate. Those on one route share its allocation max-min fairly, by weight, up to demands.

    A demand is spread over its flow's subflows in proportion to their allocations, and what a full route cannot take
    goes to the others. No subflow gets more than its entry in `limits`.
    """
    problem = routing.problem
    owners = routing.owners
    is_limited = np.isfinite(allocations) & (allocations > 0)
    flow_totals = np.bincount(owners, allocations)[owners]
    fractions = np.divide(allocations, flow_totals, out=np.ones(len(owners)), where=is_limited)
    demands = np.minimum(problem.demands[owners] * fractions, limits)
    rates = np.minimum(demands, allocations)

    # Only flows between the same two switches can meet on a route.
    sources, targets = problem.terminals
    pair_keys = sources * len(problem.network.switches) + targets
    _, pair_of_flow, flows_per_pair = np.unique(pair_keys, return_inverse=True, return_counts=True)
    may_meet = is_limited & (flows_per_pair[pair_of_flow[owners]] > 1)
    by_pair: defaultdict[int, defaultdict[tuple[int, ...], list[int]]] = defaultdict(lambda: defaultdict(list))
    for subflow in np.flatnonzero(may_meet).tolist():
        by_pair[pair_of_flow.item(owners[subflow])][routing.arcs_of(subflow)].append(subflow)
    for by_route in by_pair.values():
        for subflow, rate in _divide_pair(routing, allocations, list(by_route.values()), demands, limits):
            rates[subflow] = rate
    return rates


def _divide_pair(
    routing: Routing, allocations: Floats, routes: list[list[int]], demands: Floats, limits: Floats
) -> Iterator[tuple[int, float]]:
    """Yield the subflows of one pair of switches, with their rates. `routes` lists the subflows on each route.

    The route with the lowest level is fixed first, since no demand on it can rise any more. What it leaves unmet is
    added, in `demands`, to the same flows' other subflows.
    """
    weights = {subflow: routing.problem.weights.item(routing.owners[subflow]) for route in routes for subflow in route}
    while routes:
        fills = [_water_fill(allocations.item(route[0]), route, demands, weights) for route in routes]
        levels = [fill.level for fill in fills]
        lowest = levels.index(min(levels))
        del routes[lowest]
        pending = {subflow for route in routes for subflow in route}
        for subflow, rate in fills[lowest].rates.items():
            yield subflow, rate
            if pending and rate < demands[subflow]:
                unmet = demands[subflow] - rate
                siblings = [other for other in routing.paths_of(routing.owners.item(subflow)) if other in pending]
                demands[siblings] += unmet * (allocations[siblings] / allocations[siblings].sum())
                demands[siblings] = np.minimum(demands[siblings], limits[siblings])


class _RouteFill(NamedTuple):
    """The rates on one route, and the fraction of its allocation for a unit of weight: infinite if all are met."""

    level: float
    rates: dict[int, float]


def _water_fill(
    allocation: float, subflows: Sequence[int], demands: Floats, weights: Mapping[int, float]
) -> _RouteFill:
    """Divide one allocation max-min fairly among some subflows."""
    subflows = sorted(subflows, key=lambda subflow: demands.item(subflow) / weights[subflow])
    remaining_weights = list(accumulate(weights[subflow] for subflow in reversed(subflows)))
    level = math.inf
    remaining = allocation
    rates = {}
    for subflow in subflows:
        fair_share = remaining * (weights[subflow] / remaining_weights.pop())
        rates[subflow] = min(demands.item(subflow), fair_share)
        remaining -= rates[subflow]
        if rates[subflow] < demands[subflow]:
            level = rates[subflow] / weights[subflow] / allocation
    return _RouteFill(level, rates)


def _starvation_warnings(routing: Routing, allocations: Floats) -> Iterator[str]:
    """Warn of flows that have a path and get nothing."""
    flows = routing.problem.flows
    totals = np.bincount(routing.owners, allocations, len(flows))
    starved = [flows[flow].name for flow in np.flatnonzero((routing.counts > 0) & (totals == 0))]
    if starved:
        yield f"gma allocates nothing to {_abridge(starved)}: a matrix entry is zero or the threshold is not met"


def _lone_host_warnings(matrices: Mapping[str, AllocationMatrix]) -> Iterator[str]:
    """Warn of switches where a flow off a path has lowered that path's guarantee."""
    reduced_switches = [switch for switch, matrix in matrices.items() if matrix.local_fraction < 1]
    if reduced_switches:
        yield (
            f"gma lowers the guarantees of the paths that start or end at {_abridge(reduced_switches)}, "
            "to make room for a flow between such a switch and its only host"
        )


def _abridge(names: Sequence[str]) -> str:
    text = ", ".join(names[:_MAX_NAMES])
    if len(names) > _MAX_NAMES:
        text += f" and {len(names) - _MAX_NAMES} more"
    return text
