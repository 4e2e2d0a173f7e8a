"""The throughput polytope: every combination of rates that some routing can carry (the paper's section III)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from fairmeter import AllocationError, Floats, Flow, InputError, Network, Problem, Subject
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths
from fairmeter.plugins.maxmin_multipath._evidence import term
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum, PathProgram

MOST_FLOWS = 6
_MOST_POINTS = 3000
_BATCH = 16  # new points between one hull and the next; neighbouring faces often find the same one
_WIDEST_RANGE = 1e5  # between the flows' largest rates
_DIGITS = 9  # of a rate as a share of the flow's largest
_FLAT = 10.0**-_DIGITS


@dataclass(frozen=True, eq=False)
class Polytope:
    """The rates ≥ 0 with `coefficients` @ rates ≤ `bounds`, in Mbit/s. No inequality follows from the others.

    `coefficients` and `vertices` have a column for each of `flows`.
    """

    flows: tuple[Flow, ...]
    coefficients: Floats
    bounds: Floats
    vertices: Floats

    def inequalities(self) -> list[str]:
        """Each inequality as people read it, such as `f1 + 2·f2 ≤ 12`."""
        return [
            " + ".join(term(each, flow.name) for each, flow in zip(row, self.flows, strict=True) if each)
            + f" ≤ {bound:g}"
            for row, bound in zip(self.coefficients.tolist(), self.bounds.tolist(), strict=True)
        ]

    def water_fill(self) -> Floats:
        """The points at which water-filling turns, a row each: the first is zero and the last is max-min fair."""
        points, pace = [np.zeros(len(self.flows))], np.array([flow.weight for flow in self.flows], dtype=np.float64)
        while pace.any():
            speeds, room = self.coefficients @ pace, self.bounds - self.coefficients @ points[-1]
            times = np.divide(room, speeds, out=np.full(len(room), np.inf), where=speeds > 0)
            points.append(points[-1] + times.min() * pace)
            pace[self.coefficients[times <= times.min() * (1 + _FLAT)].any(axis=0)] = 0
        return np.array(points)

    def to_dict(self) -> dict[str, Any]:
        """What `fairmeter polytope --json` prints."""
        return {
            "flows": [flow.name for flow in self.flows],
            "inequalities": [
                {"coefficients": row, "bound_mbps": bound}
                for row, bound in zip(self.coefficients.tolist(), self.bounds.tolist(), strict=True)
            ],
            "vertices_mbps": self.vertices.tolist(),
            "water_filling_mbps": self.water_fill().tolist(),
        }


def throughput_polytope(network: Network, flows: Iterable[Flow]) -> Polytope:
    """The polytope of at most six flows, within their demands and on their pinned paths.

    It grows from the inside: a linear program pushes each face of the hull so far outwards, until none gives way.

    >>> from fairmeter import Link
    >>> throughput_polytope(Network([Link("a", "b", 9)]), [Flow("x", "a", "b", 4), Flow("y", "a", "b")]).inequalities()
    ['x ≤ 4', 'x + y ≤ 9']
    """
    problem = Problem(network, tuple(flows))
    if not 1 <= len(problem.flows) <= MOST_FLOWS:
        raise InputError(
            f"the polytope takes 1 to {MOST_FLOWS} flows, not {len(problem.flows)}: its faces can grow "
            "exponentially with the flows, so choose a few"
        )
    for flow in problem.flows:
        for field in ("minimum", "priority", "group"):
            if getattr(flow, field):
                raise InputError(
                    f"flow {flow.name}: a polytope's water-filling cannot honour `{field}`; "
                    "remove it, or leave the flow out"
                )
    try:
        farthest = _oracle(problem)
        largest = np.array([farthest(axis) @ axis for axis in np.eye(len(problem.flows))])
        if largest.max() > _WIDEST_RANGE * largest.min():
            raise InputError(
                f"the flows' largest rates run from {largest.min():g} to {largest.max():g} Mbit/s; "
                f"the polytope needs them within a factor of {_WIDEST_RANGE:g}"
            )
        normals, vertices = _grow(lambda normal: farthest(normal / largest) / largest, len(largest))
    except (NoOptimum, QhullError) as error:
        cause = str(error).splitlines()[0]
        raise AllocationError(f"the polytope is beyond floating-point precision ({cause})") from error
    rows = normals / largest
    least = np.where(rows > 0, rows, np.inf).min(axis=1)
    rows, bounds = _tidy(rows / least[:, None]), _tidy(1 / least)
    order = sorted(range(len(rows)), key=lambda row: (np.count_nonzero(rows[row]), (-rows[row]).tolist()))
    arrays = rows[order], bounds[order], _tidy(vertices * largest)
    for array in arrays:
        array.setflags(write=False)
    return Polytope(problem.flows, *arrays)


def _oracle(problem: Problem) -> Callable[[Floats], Floats]:
    """A function that gives the feasible rates that lie farthest in a direction."""
    pulse = Pulse("polytope")
    pulse.beat("looking for faces")
    paths = PathProgram(AllowedPaths(problem, {}), pulse)
    for number, flow in enumerate(problem.flows):
        if not problem.routing.paths_of(number) or flow.demand == 0:
            raise InputError(
                "with no route or a demand of zero, it has no part in a polytope", subject=Subject("flow", flow.name)
            )
        if number not in paths.flows:
            raise InputError(
                "it crosses no link with a capacity, so it has no part in a polytope",
                subject=Subject("flow", flow.name),
            )
    columns = [paths.draw(np.array([flow]), np.ones(1)) for flow in paths.flows]
    paths.program.upper[columns] = problem.demands

    def farthest(direction: Floats) -> Floats:
        paths.program.costs[columns] = -direction / np.sqrt(direction.max() * direction[direction > 0].min())
        paths.solve()
        return paths.program.values[columns]

    return farthest


def _grow(farthest: Callable[[Floats], Floats], size: int) -> tuple[Floats, Floats]:
    """The faces, as normal · x ≤ 1, and the vertices of a polytope that reaches exactly 1 on each axis."""
    if size == 1:
        return np.ones((1, 1)), np.array([[0.0], [1.0]])
    shadows = np.array(list(product((0.0, 1.0), repeat=size)))  # a flow can always send nothing instead
    points = np.vstack([np.zeros(size), np.eye(size)])
    firm: set[tuple[float, ...]] = set()
    while True:
        hull = ConvexHull(points, qhull_options="Qx Q12 C-1e-11")
        points, planes = points[hull.vertices], _distinct(hull.equations)
        if len(points) > _MOST_POINTS:
            raise InputError(f"the polytope grew past {_MOST_POINTS} corners; choose fewer flows")
        planes = planes[planes[:, -1] < -_FLAT]  # the others say that a rate is not negative
        normals = planes[:, :-1] / -planes[:, -1:]
        normals[normals < _FLAT] = 0
        found: list[Floats] = []
        for normal in normals:
            if len(found) < _BATCH and (key := tuple(normal.round(_DIGITS))) not in firm:
                if normal @ (point := farthest(normal)) > 1 + 10 * _FLAT:
                    found.append(point * shadows)
                else:
                    firm.add(key)
        if not found:
            return _faces_and_corners(normals, points)
        points = _distinct(np.vstack([points, *found]))


def _faces_and_corners(normals: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Drop what rounding left: a face that another contains, and a point that lies within a face or an edge."""
    touches = np.abs(normals @ points.T - 1) < 10 * _FLAT
    on_planes = np.vstack([touches, points.T < _FLAT])
    return normals[_maximal(touches)], points[_maximal(on_planes.T)]


def _maximal(sets: np.typing.NDArray[np.bool_]) -> list[int]:
    """The rows that no other row contains; of equal ones, the first."""
    kept: list[int] = []
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        if not sets[kept][:, sets[row]].all(axis=1).any():
            kept.append(row)
    return sorted(kept)


def _distinct(rows: Floats) -> Floats:
    return rows[np.unique(rows.round(_DIGITS) + 0.0, axis=0, return_index=True)[1]]


def _tidy(values: Floats) -> Floats:
    return np.array([float(f"{value:.12g}") for value in values.flat]).reshape(values.shape)
