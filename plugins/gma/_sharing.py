"""Divides the paths' allocations among their flows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from fairmeter import Floats, Routing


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
