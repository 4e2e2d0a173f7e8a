"""The network as a map, with an arrow for each direction of each link."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from fairmeter._results import LinkResult, Result, load_of
from fairmeter.report._style import BLUE, GREY, INK, VERMILION, WIDTH, legible, new_figure, settle, tag

# Points are complex numbers, which makes turning and shifting them plain arithmetic.
Places = dict[str, complex]


def switches_of(result: Result) -> list[str]:
    """The switches, in the order in which the chart tags them."""
    ends = (end for link in result.links for end in (link.src, link.dst))
    return list(dict.fromkeys([*result.scenario.get("topology", {}).get("switches", ()), *ends]))


def places_of(result: Result) -> Places:
    """Where each switch goes, within a box that is 1 wide and at most 0.7 high."""
    switches = switches_of(result)
    given = result.scenario.get("topology", {}).get("positions", {})
    known = {name: complex(*given[name]) for name in switches if name in given}
    known = _fitted(known) if len(set(known.values())) > 1 else {}
    if len(known) == len(switches):
        return known
    wires = tuple((link.src, link.dst) for link in result.links)
    return _fitted(_layout(tuple(switches), wires, tuple(known.items())))


@lru_cache(maxsize=1)  # the runs of a comparison share their network
def _layout(
    switches: tuple[str, ...], wires: tuple[tuple[str, str], ...], known: tuple[tuple[str, complex], ...]
) -> Places:
    import networkx as nx

    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(switches)
    graph.add_edges_from(wires)
    if known:
        fixed = {name: (place.real, place.imag) for name, place in known}
        found = nx.spring_layout(graph, k=0.3 / math.sqrt(len(graph)), pos=fixed, fixed=list(fixed), seed=0)
        return {name: complex(*found[name]) for name in switches}
    found = (
        nx.kamada_kawai_layout(graph)
        if len(graph) <= 300 and nx.is_connected(graph)
        else nx.spring_layout(graph, seed=0)
    )
    points = np.array([complex(*found[name]) for name in switches])
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))  # lay the longest axis flat
    if points[0].real > 0:
        points = -points
    return dict(zip(switches, points.tolist(), strict=True))


def _fitted(places: Places) -> Places:
    points = np.array(list(places.values()))
    points -= complex(points.real.min(), points.imag.min())
    points /= max(points.real.max(), points.imag.max() / 0.7) or 1
    return dict(zip(places, points.tolist(), strict=True))


_FULL = 0.98  # of the capacity that a policy may use
_MOST_NAMES = 60
_LOADS = LinearSegmentedColormap.from_list("load", ["#dde5ec", "#56B4E9", BLUE, "#003f66"])


def is_bottleneck(result: Result, link: LinkResult) -> bool:
    """Whether a link is as good as full."""
    return (load_of(result, link) or 0) >= _FULL * (1 - result.headroom)


def topology_chart(result: Result) -> Figure | None:
    """Links coloured by their load, with the full ones picked out."""
    if not result.links:
        return None
    places = places_of(result)
    tall = max(place.imag for place in places.values())
    figure = new_figure(0.9 + max(0.9, WIDTH * 0.8 * tall))
    axes = figure.subplots()
    width = min(0.0075, 0.05 / math.sqrt(len(result.links)))
    seen: Counter[tuple[str, str]] = Counter()
    arrows, faces, edges = [], [], []
    for link in result.links:
        load, full = load_of(result, link), is_bottleneck(result, link)
        arrows.append(
            _arrow(places[link.src], places[link.dst], width * (1.35 if full else 1), seen[link.src, link.dst])
        )
        seen[link.src, link.dst] += 1
        faces.append("white" if load is None else VERMILION if full else _LOADS(load))
        edges.append(GREY if load is None else "none")
    dashes = ["-" if link.capacity_mbps else ":" for link in result.links]
    links = PolyCollection(arrows, facecolors=faces, edgecolors=edges, linewidths=0.6, linestyles=dashes)
    links.set_urls([tag("link", number) for number in range(len(arrows))])
    axes.add_collection(links)
    points = np.array(list(places.values()))
    nodes = axes.scatter(points.real, points.imag, (1250 * width) ** 2, "white", edgecolors=INK, linewidths=140 * width)
    nodes.set_zorder(4)  # above the names' backgrounds
    nodes.set_urls([tag("node", number) for number in range(len(points))])
    if len(places) <= _MOST_NAMES:
        _name_switches(axes, result, places)
    axes.set(aspect="equal", xlim=(-0.11, points.real.max() + 0.11), ylim=(-0.05, tall + 0.05))
    axes.set_axis_off()
    _add_key(figure, result)
    settle(figure)
    _hide_collisions(axes)
    return figure


def _add_key(figure: Figure, result: Result) -> None:
    inch = 1 / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, 0.5 * inch, 1, 1 - 0.5 * inch))
    if any(load_of(result, link) is not None for link in result.links):
        strip = figure.add_axes((0.05, 0.22 * inch, 0.3, 0.08 * inch))
        figure.colorbar(ScalarMappable(Normalize(0, 100), _LOADS), strip, orientation="horizontal")
        strip.set_title(f"{'measured' if result.traffic else 'allocated'} load, % of capacity", fontsize=8, pad=3)
        strip.tick_params(labelsize=7.5, length=2)
    keys = [Patch(color=VERMILION, label="bottleneck: full in this direction")]
    if any(not link.capacity_mbps for link in result.links):
        keys.append(Patch(facecolor="white", edgecolor=GREY, linestyle=":", label="down"))
    figure.legend(handles=keys, loc="lower right", ncols=2)


def _arrow(start: complex, end: complex, width: float, lane: int) -> list[tuple[float, float]]:
    """Half an arrow, on the right of the line from `start` to `end`. Parallel links take further lanes."""
    length = abs(end - start) or 1e-9
    gap, head = min(1.3 * width, length / 5), min(3.6 * width, length / 3)
    near, tip = width * (0.12 + 2.2 * lane), length - gap
    outline = [
        (gap, near),
        (tip, near),
        (tip - head, near + 2 * width),
        (tip - head, near + width),
        (gap, near + width),
    ]
    corners = [start + complex(along, -aside) * (end - start) / length for along, aside in outline]
    return [(corner.real, corner.imag) for corner in corners]


def _name_switches(axes: Axes, result: Result, places: Places) -> None:
    """Put each name in the widest gap between its switch's links."""
    size, bearings = 8 if len(places) <= 25 else 5.5, defaultdict(set)
    for link in result.links:
        for here, there in ((link.src, link.dst), (link.dst, link.src)):
            bearings[here].add(float(np.angle(places[there] - places[here])))
    for name, place in places.items():
        angles = sorted(bearings[name]) or [-math.pi / 2]
        gaps = np.diff([*angles, angles[0] + 2 * math.pi])
        angle = angles[gaps.argmax()] + gaps.max() / 2
        x, y = math.cos(angle), math.sin(angle)
        axes.annotate(
            legible(name, 14),
            (place.real, place.imag),
            (size * x, size * y),
            textcoords="offset points",
            ha="left" if x > 0.4 else "right" if x < -0.4 else "center",
            va="bottom" if y > 0.4 else "top" if y < -0.4 else "center",
            fontsize=size,
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5},
        )


def _hide_collisions(axes: Axes) -> None:
    """Leave out a name that would be printed over another. On the page, pointing at its switch still shows it."""
    axes.apply_aspect()
    taken: list[Bbox] = []
    for name in axes.texts:
        box = name.get_window_extent()
        if box.count_overlaps(taken):
            name.set_visible(False)
        else:
            taken.append(box)
