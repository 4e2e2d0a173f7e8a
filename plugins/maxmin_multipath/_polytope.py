"""The throughput polytope: every combination of rates that some routing can carry (the paper's section III).

It is grown from the inside: a linear program pushes each face of the convex hull so far outwards, until none gives
way. That costs a program for each face and each vertex, and their number can grow exponentially with the flows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from fairmeter import AllocationError, Floats, Flow, InputError, Network, Problem, Subject
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths
from fairmeter.plugins.maxmin_multipath._evidence import format_term
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum, PathProgram

MAX_FLOWS = 6
_MAX_VERTICES = 3000
_MAX_RATE_RATIO = 1e5  # between the flows' largest rates
_BATCH = 16  # new points between one hull and the next; neighbouring faces often find the same one
_DIGITS = 9  # of a rate as a fraction of the flow's largest
_EPSILON = 10.0**-_DIGITS
_ON_FACE = 10 * _EPSILON  # a point this near to a face lies on it

_SupportFunction = Callable[[Floats], Floats]  # from a direction to the feasible point that lies farthest in it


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
        """Write each inequality as people read it, such as `f1 + 2·f2 ≤ 12`."""
        lines = []
        for row, bound in zip(self.coefficients.tolist(), self.bounds.tolist(), strict=True):
            terms = [format_term(value, flow.name) for value, flow in zip(row, self.flows, strict=True) if value]
            lines.append(f"{' + '.join(terms)} ≤ {bound:g}")
        return lines

    def water_fill(self) -> Floats:
        """Return the points at which water-filling bends, a row each: the first is zero and the last max-min fair."""
        points = [np.zeros(len(self.flows))]
        direction = np.array([flow.weight for flow in self.flows], dtype=np.float64)
        while direction.any():
            speeds = self.coefficients @ direction
            slack = self.bounds - self.coefficients @ points[-1]
            times = np.divide(slack, speeds, out=np.full(len(slack), np.inf), where=speeds > 0)
            points.append(points[-1] + times.min() * direction)
            is_tight = times <= times.min() * (1 + _EPSILON)
            direction[self.coefficients[is_tight].any(axis=0)] = 0
        return np.array(points)

    def to_dict(self) -> dict[str, Any]:
        """Return what `fairmeter polytope --json` prints."""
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
    """Compute the polytope of at most six flows, within their demands and on their pinned paths.

    >>> from fairmeter import Link
    >>> throughput_polytope(Network([Link("a", "b", 9)]), [Flow("x", "a", "b", 4), Flow("y", "a", "b")]).inequalities()
    ['x ≤ 4', 'x + y ≤ 9']
    """
    problem = Problem(network, tuple(flows))
    _validate_flows(problem.flows)
    try:
        farthest = _support_function(problem)
        max_rates = np.array([farthest(axis) @ axis for axis in np.eye(len(problem.flows))])
        if max_rates.max() > _MAX_RATE_RATIO * max_rates.min():
            raise InputError(
                f"the flows' largest rates run from {max_rates.min():g} to {max_rates.max():g} Mbit/s; "
                f"the polytope needs them within a factor of {_MAX_RATE_RATIO:g}"
            )
        normals, vertices = _grow_hull(lambda normal: farthest(normal / max_rates) / max_rates, len(max_rates))
    except NoOptimum as error:
        raise AllocationError(f"the polytope is beyond floating-point precision ({error.cause})") from error
    except QhullError as error:
        raise AllocationError("the polytope is beyond floating-point precision (Qhull found no hull)") from error

    # Scale each inequality so that its smallest coefficient is 1, and list those with the fewest flows first.
    rows = normals / max_rates
    smallest = np.where(rows > 0, rows, np.inf).min(axis=1)
    rows = _rounded(rows / smallest[:, None])
    bounds = _rounded(1 / smallest)
    order = sorted(range(len(rows)), key=lambda row: (np.count_nonzero(rows[row]), (-rows[row]).tolist()))
    polytope = Polytope(problem.flows, rows[order], bounds[order], _rounded(vertices * max_rates))
    for array in (polytope.coefficients, polytope.bounds, polytope.vertices):
        array.setflags(write=False)
    return polytope


def _validate_flows(flows: tuple[Flow, ...]) -> None:
    if not 1 <= len(flows) <= MAX_FLOWS:
        raise InputError(
            f"the polytope takes 1 to {MAX_FLOWS} flows, not {len(flows)}: its faces can grow "
            "exponentially with the flows, so choose a few"
        )
    for flow in flows:
        for field in ("minimum", "priority", "group"):
            if getattr(flow, field):
                raise InputError(
                    f"a polytope's water-filling cannot honour `{field}`; remove it, or leave the flow out",
                    subject=Subject("flow", flow.name),
                )


def _support_function(problem: Problem) -> _SupportFunction:
    """Return a function that finds the feasible rates that lie farthest in a direction."""
    progress = ProgressLogger("polytope")
    progress.update("looking for faces")
    program = PathProgram(AllowedPaths(problem, {}), progress)
    for number, flow in enumerate(problem.flows):
        subject = Subject("flow", flow.name)
        if not problem.routing.paths_of(number) or flow.demand == 0:
            raise InputError("with no route or a demand of zero, it has no part in a polytope", subject=subject)
        if number not in program.flows:
            raise InputError("it crosses no link with a capacity, so it has no part in a polytope", subject=subject)
    columns = [program.add_demand_column(np.array([flow]), np.ones(1)) for flow in program.flows]
    program.lp.upper[columns] = problem.demands

    def farthest(direction: Floats) -> Floats:
        scale = np.sqrt(direction.max() * direction[direction > 0].min())  # centres the costs on 1
        program.lp.costs[columns] = -direction / scale
        program.solve()
        return program.lp.values[columns]

    return farthest


def _grow_hull(farthest: _SupportFunction, dimensions: int) -> tuple[Floats, Floats]:
    """Return the faces, as normal · x ≤ 1, and the vertices of a polytope that reaches exactly 1 on each axis."""
    if dimensions == 1:
        return np.ones((1, 1)), np.array([[0.0], [1.0]])
    projections = np.array(list(product((0.0, 1.0), repeat=dimensions)))  # a flow can always send nothing instead
    points = np.vstack([np.zeros(dimensions), np.eye(dimensions)])
    confirmed_faces: set[tuple[float, ...]] = set()
    while True:
        hull = ConvexHull(points, qhull_options="Qx Q12 C-1e-11")  # merges faces that differ only by rounding
        points = points[hull.vertices]
        if len(points) > _MAX_VERTICES:
            raise InputError(f"the polytope grew past {_MAX_VERTICES} corners; choose fewer flows")
        planes = _distinct(hull.equations)
        planes = planes[planes[:, -1] < -_EPSILON]  # the others say that a rate is not negative
        normals = planes[:, :-1] / -planes[:, -1:]
        normals[normals < _EPSILON] = 0

        new_points: list[Floats] = []
        for normal in normals:
            if len(new_points) == _BATCH:
                break
            face = tuple(normal.round(_DIGITS))
            if face in confirmed_faces:
                continue
            point = farthest(normal)
            if normal @ point > 1 + _ON_FACE:
                new_points.append(point * projections)
            else:
                confirmed_faces.add(face)
        if not new_points:
            return _without_redundancy(normals, points)
        points = _distinct(np.vstack([points, *new_points]))


def _without_redundancy(normals: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Drop what rounding left: a face that another contains, and a point that lies within a face or an edge."""
    on_face = np.abs(normals @ points.T - 1) < _ON_FACE
    on_any_plane = np.vstack([on_face, points.T < _EPSILON])
    return normals[_maximal_rows(on_face)], points[_maximal_rows(on_any_plane.T)]


def _maximal_rows(sets: NDArray[np.bool_]) -> list[int]:
    """Return the rows that no other row contains; of equal ones, the first."""
    kept: list[int] = []
    for row in np.argsort(-sets.sum(axis=1), kind="stable").tolist():
        if not sets[kept][:, sets[row]].all(axis=1).any():
            kept.append(row)
    return sorted(kept)


def _distinct(rows: Floats) -> Floats:
    keys = rows.round(_DIGITS) + 0.0  # the sum makes -0.0 into 0.0
    return rows[np.unique(keys, axis=0, return_index=True)[1]]


def _rounded(values: Floats) -> Floats:
    """Round to 12 significant digits, so that whole numbers show as such."""
    return np.array([float(f"{value:.12g}") for value in values.flat]).reshape(values.shape)
