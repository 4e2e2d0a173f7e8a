"""The `gma` policy."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from fairmeter import Allocation, Allocator, Floats, Problem, Routing, offsets_of, parse_rate
from fairmeter.plugins.gma._check import Options
from fairmeter.plugins.gma._evidence import Guarantees
from fairmeter.plugins.gma._grant import Grants
from fairmeter.plugins.gma._graph import AllocationGraph, Matrix


def allocations_along(routing: Routing, matrices: Mapping[str, Matrix], threshold: float) -> Floats:
    """What `preliminary` ends with, for each path. All paths take their first hop together, then their second."""
    network, lengths = routing.problem.network, np.diff(routing.offsets)
    if not len(routing):
        return np.zeros(0)
    # Every interface of every matrix gets a number: `ways_out` and `ways_in` for an arc's two, `local` for a switch's.
    widths = np.array([len(matrix.pairs) for matrix in matrices.values()])
    firsts = dict(zip(matrices, offsets_of(widths).tolist(), strict=False))
    ways_out, ways_in = np.zeros((2, network.switch_arcs), dtype=np.intp)
    for arc in range(network.switch_arcs):
        tail, head = network.ends(arc)
        if tail in matrices and head in matrices:
            ways_out[arc] = firsts[tail] + matrices[tail].places[head]
            ways_in[arc] = firsts[head] + matrices[head].places[tail]
    local, inside = np.zeros(len(network.switches), dtype=np.intp), np.zeros(len(network.switches))
    for switch, matrix in matrices.items():
        local[network.index[switch]] = firsts[switch] + matrix.places[None]
        inside[network.index[switch]] = matrix.inside
    pairs = np.concatenate([matrix.usable.ravel() for matrix in matrices.values()])
    rows = offsets_of(widths.repeat(widths))[:-1] - offsets_of(widths)[:-1].repeat(widths)  # plus a way out: the entry
    # An empty row or column only ever divides entries that are zero.
    divergents = _nonzero(np.concatenate([matrix.divergents for matrix in matrices.values()]))
    convergents = _nonzero(np.concatenate([matrix.convergents for matrix in matrices.values()]))

    sources, targets = routing.problem.terminals[:, routing.owners]
    order = np.argsort(-lengths, kind="stable")
    longer = len(routing) - np.cumsum(np.bincount(lengths))  # than each length; they come first in `order`
    starts, exits = routing.offsets[order[: longer[0]]], local[targets[order]]
    found, arcs = inside[sources[order]], routing.arcs[starts]
    found[: len(arcs)] = pairs[rows[local[sources[order[: len(arcs)]]]] + ways_out[arcs]]
    arriving = convergents[ways_out[arcs]]
    for step, going_on in enumerate(longer[1:].tolist(), 1):
        way_in, arcs = ways_in[arcs], routing.arcs[starts[:going_on] + step]
        way_out = np.concatenate([ways_out[arcs], exits[going_on : len(way_in)]])
        divergent = divergents[way_in]
        found[: len(way_in)] *= pairs[rows[way_in] + way_out] / np.maximum(arriving, divergent)
        arriving = (convergents[way_out] * np.minimum(1.0, arriving / divergent))[:going_on]
    allocations = np.empty(len(routing))
    allocations[order] = np.where(found < threshold, 0.0, found)
    return allocations


def _nonzero(sums: Floats) -> Floats:
    return np.where(sums > 0, sums, 1.0)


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


def share(routing: Routing, allocations: Floats) -> Floats:
    """Each path's rate. The flows on a path share its allocation max-min fairly, by weight and up to their demands.

    A demand is spread over its flow's paths in proportion to their allocations, and what a full path cannot
    take goes to the others.
    """
    problem, owners = routing.problem, routing.owners
    limited = np.isfinite(allocations) & (allocations > 0)
    parts = np.divide(allocations, np.bincount(owners, allocations)[owners], out=np.ones(len(owners)), where=limited)
    claims = problem.demands[owners] * parts
    rates = np.minimum(claims, allocations)

    # Only flows between the same two switches can meet on a path.
    pairs = problem.terminals[0] * len(problem.network.switches) + problem.terminals[1]
    _, pair_of, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
    crowds: defaultdict[int, defaultdict[tuple[int, ...], list[int]]] = defaultdict(lambda: defaultdict(list))
    for path in np.flatnonzero(limited & (sizes[pair_of[owners]] > 1)).tolist():
        crowds[pair_of.item(owners[path])][routing.arcs_of(path)].append(path)
    for crowd in crowds.values():
        _settle(routing, allocations, list(crowd.values()), claims, rates)
    return rates


def _settle(routing: Routing, allocations: Floats, crowds: list[list[int]], claims: Floats, rates: Floats) -> None:
    """Fill in `rates` for the paths of one pair of switches. A crowd is the paths that take the same way.

    The way that has least to give for a weight goes first, since no claim on it can rise any more.
    """
    weights = {path: routing.problem.weights.item(routing.owners[path]) for crowd in crowds for path in crowd}
    while crowds:
        offers = [_divide(allocations.item(crowd[0]), crowd, claims, weights) for crowd in crowds]
        first = min(range(len(crowds)), key=lambda number: offers[number][0])
        del crowds[first]
        waiting = {path for crowd in crowds for path in crowd}
        for path, rate in offers[first][1].items():
            rates[path] = rate
            if waiting and rate < claims[path]:
                others = [other for other in routing.paths_of(routing.owners.item(path)) if other in waiting]
                claims[others] += (claims[path] - rate) * (allocations[others] / allocations[others].sum())


def _divide(
    allocation: float, paths: Sequence[int], claims: Floats, weights: Mapping[int, float]
) -> tuple[float, dict[int, float]]:
    """The part of one allocation that a unit of weight gets, infinite if all claims are met, and the rates."""
    paths = sorted(paths, key=lambda path: claims.item(path) / weights[path])
    waiting = list(accumulate(weights[path] for path in reversed(paths)))
    level, left, rates = math.inf, allocation, {}
    for path in paths:
        rates[path] = min(claims.item(path), left * (weights[path] / waiting.pop()))
        left -= rates[path]
        if rates[path] < claims[path]:
            level = rates[path] / weights[path] / allocation
    return level, rates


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
        network, sources = problem.network, problem.terminals[0]
        graph = AllocationGraph(network, self.matrices)
        threshold = self.threshold * network.scale
        routing = self._route(problem, graph)
        crossed = np.flatnonzero(np.bincount(routing.arcs))
        switches = [network.switches[each] for each in np.union1d(sources[routing.owners], network.heads[crossed])]
        matrices = {switch: graph._matrix(switch) for switch in switches}
        allocations = allocations_along(routing, matrices, threshold)
        if yielded := dict(yielding(routing, allocations, graph)):
            graph._matrices |= yielded
            matrices |= yielded
            allocations = allocations_along(routing, matrices, threshold)
        options = Options(self.paths, self.matrices, self.threshold)
        evidence = Guarantees(Grants(routing, graph, threshold), matrices, threshold, options)
        return Allocation(routing, share(routing, allocations), evidence, tuple(warnings(routing, allocations, graph)))

    def _route(self, problem: Problem, graph: AllocationGraph) -> Routing:
        default = problem.routing
        if self.paths == 1 or not len(default):
            return default
        shortest = cache(graph.paths)
        paths: list[list[list[int]]] = [[] for _ in problem.flows]
        for path, owner in enumerate(default.owners.tolist()):
            nodes = default.nodes_of(path)
            own = [nodes] if problem.flows[owner].path else shortest(nodes[0], nodes[-1], self.paths)
            paths[owner] = [arcs for arcs in problem.arcs_along(own) if arcs is not None]
        return Routing.from_paths(problem, paths)
