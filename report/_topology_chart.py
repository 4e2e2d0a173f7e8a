"""The network as a map, with an arrow for each direction of each link. Points are complex numbers."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from fairmeter._result import LinkResult, Result
from fairmeter._summary import is_averaged, load_of
from fairmeter.report._layout import Positions, place_nodes
from fairmeter.report._style import (
    BLUE,
    GREY,
    INK,
    SKY_BLUE,
    SMALL_FONT,
    VERMILION,
    WIDTH,
    chart_label,
    freeze_layout,
    new_figure,
    tag,
)

_BOTTLENECK_LOAD = 0.98  # of the capacity that is left after headroom
_MAX_NAMES = 60
_MAX_LARGE_NAMES = 25
_MAX_NAME_LENGTH = 14
_CROSS: dict[str, Any] = {"marker": "X", "linestyle": "none", "color": INK, "markeredgecolor": "white"}
_CROSS_PLACE = 0.4  # of the way along a link; at its middle, other links often cross it
_CROSS_SIZE = 2400  # points, for a link as wide as the map
_LOAD_COLOURS = LinearSegmentedColormap.from_list("load", ["#dde5ec", SKY_BLUE, BLUE, "#003f66"])

_Ends = Sequence[tuple[str, str]]  # of each link


def switches_of(result: Result) -> list[str]:
    """List the switches, in the order in which the chart tags them."""
    declared = result.scenario.get("topology", {}).get("switches", ())
    linked = [end for link in result.links for end in (link.src, link.dst)]
    return list(dict.fromkeys([*declared, *linked]))


def is_bottleneck(result: Result, link: LinkResult) -> bool:
    """Tell whether a link is as good as full."""
    load = load_of(result, link)
    return load is not None and load >= _BOTTLENECK_LOAD * (1 - result.headroom)


def topology_chart(result: Result) -> Figure | None:
    """Draw the links coloured by their load, with the bottlenecks picked out. Return None if there are no links."""
    if not result.links:
        return None
    ends = [(link.src, link.dst) for link in result.links]
    positions = place_nodes(switches_of(result), ends, result.scenario.get("topology", {}).get("positions", {}))
    height = max(position.imag for position in positions.values())
    arrow_width = min(0.0075, 0.05 / math.sqrt(len(result.links)))
    figure = new_figure(0.9 + max(0.9, WIDTH * 0.8 * height))
    axes = figure.subplots()
    _draw_links(axes, result, positions, arrow_width)
    _mark_failures(axes, result, positions, arrow_width)
    draw_nodes(axes, positions, ends, arrow_width)
    _add_key(figure, result)
    finish_map(figure, axes, positions)
    return figure


def finish_map(figure: Figure, axes: Axes, positions: Positions) -> None:
    """Fit the axes around the nodes and lay the figure out. Nothing may be added to it afterwards."""
    width = max(position.real for position in positions.values())
    height = max(position.imag for position in positions.values())
    axes.set(aspect="equal", xlim=(-0.11, width + 0.11), ylim=(-0.05, height + 0.05))
    axes.set_axis_off()
    freeze_layout(figure)
    _hide_overlapping_names(axes)


def _draw_links(axes: Axes, result: Result, positions: Positions, arrow_width: float) -> None:
    parallel: Counter[tuple[str, str]] = Counter()
    arrows = []
    for link in result.links:
        width = 1.35 * arrow_width if is_bottleneck(result, link) else arrow_width
        arrows.append(_half_arrow(positions[link.src], positions[link.dst], width, parallel[link.src, link.dst]))
        parallel[link.src, link.dst] += 1
    collection = PolyCollection(
        arrows,
        facecolors=[_link_colour(result, link) for link in result.links],
        edgecolors=[GREY if load_of(result, link) is None else "none" for link in result.links],
        linewidths=0.6,
        linestyles=["-" if link.capacity_mbps else ":" for link in result.links],
    )
    collection.set_urls([tag("link", index) for index in range(len(arrows))])
    axes.add_collection(collection)


def _has_failed(link: LinkResult) -> bool:
    return bool(link.down) or not link.capacity_mbps


def _mark_failures(axes: Axes, result: Result, positions: Positions, arrow_width: float) -> None:
    """Put a cross on each link that was down at any time. Its arrows keep the colour of their mean load."""
    failed = {tuple(sorted((link.src, link.dst))) for link in result.links if _has_failed(link)}
    points = np.array(
        [positions[one] + _CROSS_PLACE * (positions[other] - positions[one]) for one, other in sorted(failed)]
    )
    if len(points):
        size = _CROSS_SIZE * arrow_width
        axes.plot(points.real, points.imag, markersize=size, zorder=5, **_CROSS)


def _link_colour(result: Result, link: LinkResult) -> Any:
    load = load_of(result, link)
    if load is None:
        return "white"
    return VERMILION if is_bottleneck(result, link) else _LOAD_COLOURS(load)


def _half_arrow(start: complex, end: complex, width: float, parallel_index: int) -> list[tuple[float, float]]:
    """Return the corners of an arrow on the right of the line from `start` to `end`. Parallel links lie further out."""
    length = max(abs(end - start), 1e-9)
    tail = min(1.3 * width, length / 5)
    tip = length - tail
    neck = tip - min(3.6 * width, length / 3)
    inner = width * (0.12 + 2.2 * parallel_index)
    outline = [(tail, inner), (tip, inner), (neck, inner + 2 * width), (neck, inner + width), (tail, inner + width)]
    corners = [start + complex(along, -aside) * (end - start) / length for along, aside in outline]
    return [(corner.real, corner.imag) for corner in corners]


def draw_nodes(axes: Axes, positions: Positions, ends: _Ends, size: float) -> None:
    """Draw a dot for each node, and its name if they are few. `size` is that of a link, as a share of the width."""
    points = np.array(list(positions.values()))
    diameter = 1250 * size  # points
    dots = axes.scatter(points.real, points.imag, s=diameter**2, c="white", edgecolors=INK, linewidths=140 * size)
    dots.set_zorder(4)  # above the names' backgrounds
    dots.set_urls([tag("node", index) for index in range(len(points))])
    if len(positions) <= _MAX_NAMES:
        _name_switches(axes, ends, positions)


def _name_switches(axes: Axes, ends: _Ends, positions: Positions) -> None:
    """Put each name in the widest gap between its switch's links."""
    font_size = 8 if len(positions) <= _MAX_LARGE_NAMES else 5.5
    link_angles = defaultdict(set)
    for src, dst in ends:
        for here, there in ((src, dst), (dst, src)):
            link_angles[here].add(float(np.angle(positions[there] - positions[here])))
    for name, position in positions.items():
        angle = _middle_of_widest_gap(link_angles[name])
        x = math.cos(angle)
        y = math.sin(angle)
        axes.annotate(
            chart_label(name, _MAX_NAME_LENGTH),
            xy=(position.real, position.imag),
            xytext=(font_size * x, font_size * y),
            textcoords="offset points",
            ha=_alignment(x, if_positive="left", if_negative="right"),
            va=_alignment(y, if_positive="bottom", if_negative="top"),
            fontsize=font_size,
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5},
        )


def _middle_of_widest_gap(angles: Iterable[float]) -> float:
    """Return the direction, in radians, that is furthest from all `angles`. With none, it is up."""
    ordered = sorted(angles)
    if not ordered:
        return math.pi / 2
    gaps = np.diff([*ordered, ordered[0] + 2 * math.pi])
    return float(ordered[gaps.argmax()] + gaps.max() / 2)


def _alignment(direction: float, if_positive: str, if_negative: str) -> str:
    if abs(direction) <= 0.4:
        return "center"
    return if_positive if direction > 0 else if_negative


def _hide_overlapping_names(axes: Axes) -> None:
    """Leave out a name that would be printed over another. On the page, pointing at its switch still shows it."""
    axes.apply_aspect()
    occupied: list[Bbox] = []
    for name in axes.texts:
        box = name.get_window_extent()
        if box.count_overlaps(occupied):
            name.set_visible(False)
        else:
            occupied.append(box)


def _describe_downtime(failed: Sequence[LinkResult]) -> str:
    periods = {period for link in failed for period in link.down}
    if not any(link.capacity_mbps for link in failed):
        return "down"
    if len(periods) > 1:
        return "down for a time"
    start, end = periods.pop()
    return f"down, {start:.1f} to {end:.1f} s"


def _add_key(figure: Figure, result: Result) -> None:
    """Explain the colours, in half an inch at the bottom."""
    inch = 1 / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, 0.5 * inch, 1, 1 - 0.5 * inch))
    if any(load_of(result, link) is not None for link in result.links):
        strip = figure.add_axes((0.05, 0.22 * inch, 0.3, 0.08 * inch))
        figure.colorbar(ScalarMappable(Normalize(0, 100), _LOAD_COLOURS), strip, orientation="horizontal")
        load = "mean load" if is_averaged(result) and (result.phases or result.events) else "load"
        strip.set_title(f"{'measured' if result.traffic else 'allocated'} {load}, % of capacity", fontsize=8, pad=3)
        strip.tick_params(labelsize=SMALL_FONT, length=2)
    keys: list[Artist] = [Patch(color=VERMILION, label="bottleneck: full in this direction")]
    if failed := [link for link in result.links if _has_failed(link)]:
        keys.append(Line2D([], [], markersize=9, label=_describe_downtime(failed), **_CROSS))
    figure.legend(handles=keys, loc="lower right", ncols=2)
