"""Verifies that the matrices are those that the network and the options give. It calls none of their makers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from fairmeter import Floats, Problem
from fairmeter.plugins.gma._matrices import LOCAL, Matrix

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
