"""A throughput polytope of two or three flows as a picture, with the way that water-filling takes through it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from fairmeter._errors import InputError
from fairmeter._model import Floats, Flow
from fairmeter.report._style import COLOURS, FAINT, GREY, INK, legible

_NAMED_FACES = 10


class Drawable(Protocol):
    """What is needed of a polytope."""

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


def draw_polytope(figure: Figure, polytope: Drawable) -> None:
    """Draw on an empty figure. Each inequality's face has its own colour."""
    size, corners = len(polytope.flows), polytope.vertices
    check_drawable(size)
    largest = corners.max(axis=0)
    axes: Any = figure.add_subplot(**({"projection": "3d", "computed_zorder": False} if size == 3 else {}))
    if size == 2:
        axes.fill(*_in_order(corners, largest).T, color=FAINT)
    else:
        for axis in range(3):
            wall = _in_order(corners[corners[:, axis] == 0], largest)
            axes.add_collection3d(Poly3DCollection([wall], facecolor=FAINT, edgecolor=GREY, linewidth=0.5, alpha=0.4))
        axes.view_init(elev=22, azim=25)
        axes.set_box_aspect(None, zoom=0.9)
    faces = zip(polytope.coefficients, polytope.bounds, polytope.inequalities(), strict=True)
    for number, (row, bound, text) in enumerate(faces):
        face = corners[np.abs(corners @ row / bound - 1) < 1e-7]
        colour = COLOURS[number % (len(COLOURS) - 2)]  # neither the black of the way, nor faint yellow
        label = f" {legible(text, 60)}" if len(polytope.bounds) <= _NAMED_FACES else None  # a leading _ would hide it
        if size == 2:
            axes.plot(*face.T, color=colour, linewidth=2.5, label=label, clip_on=False)
        else:
            outline = [_in_order(face, largest)]
            axes.add_collection3d(Poly3DCollection(outline, facecolor=colour, edgecolor=colour, alpha=0.4, label=label))
    way = polytope.water_fill()
    axes.plot(*way.T, "--.", color=INK, label=" water-filling", zorder=5)
    fair = ", ".join(f"{rate:.4g}" for rate in way[-1])
    axes.plot(*way[-1:].T, "o", color=INK, label=f" max-min fair: ({fair})", zorder=6)
    for letter, flow, most in zip("xyz", polytope.flows, largest, strict=False):
        axes.set(**{f"{letter}label": f"{legible(flow.name)} (Mbit/s)", f"{letter}lim": (0, 1.05 * most)})
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle("The rates that some routing can carry")


def _in_order(corners: Floats, largest: Floats) -> Floats:
    """The corners of a flat, convex polygon, in order round it."""
    centred = (corners - corners.mean(axis=0)) / largest
    across, along = np.linalg.svd(centred)[2][:2] @ centred.T
    ordered: Floats = corners[np.argsort(np.arctan2(along, across))]
    return ordered
