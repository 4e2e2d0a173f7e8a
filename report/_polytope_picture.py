"""Draws the throughput polytope of two or three flows, with the trajectory that water-filling takes through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from fairmeter._arrays import Floats
from fairmeter._errors import InputError
from fairmeter._model import Flow
from fairmeter.report._style import COLOURS, FAINT, GREY, INK, chart_label

_MAX_NAMED_FACES = 10
_FACE_COLOURS = COLOURS[:-2]  # neither the trajectory's black, nor faint yellow
_ON_FACE_TOLERANCE = 1e-7  # relative to the face's bound


class DrawablePolytope(Protocol):
    """The rates `x ≥ 0` with `coefficients @ x ≤ bounds`. The report may not import the policy that computes it."""

    @property
    def flows(self) -> Sequence[Flow]: ...
    @property
    def coefficients(self) -> Floats: ...
    @property
    def bounds(self) -> Floats: ...
    @property
    def vertices(self) -> Floats: ...
    def inequalities(self) -> list[str]: ...
    def water_fill(self) -> Floats: ...


def check_drawable(flows: int) -> None:
    """Refuse a number of flows that has no picture."""
    if flows not in (2, 3):
        raise InputError(f"a picture needs two or three flows, not {flows}")


def draw_polytope(figure: Figure, polytope: DrawablePolytope) -> None:
    """Draw a polytope on an empty figure. Each inequality's face has its own colour."""
    check_drawable(len(polytope.flows))
    extent = polytope.vertices.max(axis=0)
    draw_faces = _draw_polygon if len(polytope.flows) == 2 else _draw_polyhedron
    axes = draw_faces(figure, polytope, extent)

    trajectory = polytope.water_fill()
    axes.plot(*trajectory.T, "--.", color=INK, label=" water-filling", zorder=5)
    fair_rates = ", ".join(f"{rate:.4g}" for rate in trajectory[-1])
    axes.plot(*trajectory[-1:].T, "o", color=INK, label=f" max-min fair: ({fair_rates})", zorder=6)
    for axis, flow, highest in zip("xyz", polytope.flows, extent, strict=False):
        axes.set(**{f"{axis}label": f"{chart_label(flow.name)} (Mbit/s)", f"{axis}lim": (0, 1.05 * highest)})
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle("The rates that some routing can carry")


def _draw_polygon(figure: Figure, polytope: DrawablePolytope, extent: Floats) -> Any:
    axes = figure.add_subplot()
    axes.fill(*_sort_around_centre(polytope.vertices, extent).T, color=FAINT)
    for vertices, colour, label in _faces(polytope):
        axes.plot(*vertices.T, color=colour, linewidth=2.5, label=label, clip_on=False)
    return axes


def _draw_polyhedron(figure: Figure, polytope: DrawablePolytope, extent: Floats) -> Any:
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)

    def add_face(vertices: Floats, **style: Any) -> None:
        # Matplotlib applies keywords in order. With `alpha` last, the edges stay opaque.
        axes.add_collection3d(Poly3DCollection([_sort_around_centre(vertices, extent)], **style, alpha=0.4))

    for rates in polytope.vertices.T:  # the wall on which one flow gets nothing
        add_face(polytope.vertices[rates == 0], facecolor=FAINT, edgecolor=GREY, linewidth=0.5)
    axes.view_init(elev=22, azim=25)
    axes.set_box_aspect(None, zoom=0.9)
    for vertices, colour, label in _faces(polytope):
        add_face(vertices, facecolor=colour, edgecolor=colour, label=label)
    return axes


def _faces(polytope: DrawablePolytope) -> Iterator[tuple[Floats, str, str | None]]:
    """Yield the vertices, the colour and the legend's label of each inequality's face."""
    is_named = len(polytope.bounds) <= _MAX_NAMED_FACES
    inequalities = zip(polytope.coefficients, polytope.bounds, polytope.inequalities(), strict=True)
    for index, (coefficients, bound, text) in enumerate(inequalities):
        on_face = np.abs(polytope.vertices @ coefficients / bound - 1) < _ON_FACE_TOLERANCE
        label = f" {chart_label(text, 60)}" if is_named else None  # without the space, a leading _ would hide it
        yield polytope.vertices[on_face], _FACE_COLOURS[index % len(_FACE_COLOURS)], label


def _sort_around_centre(vertices: Floats, extent: Floats) -> Floats:
    """Put the vertices of a flat, convex polygon in order around it."""
    centred = (vertices - vertices.mean(axis=0)) / extent
    _, _, principal_axes = np.linalg.svd(centred)
    x, y = principal_axes[:2] @ centred.T
    ordered: Floats = vertices[np.argsort(np.arctan2(y, x))]
    return ordered
