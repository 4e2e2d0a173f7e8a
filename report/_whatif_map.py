"""What `whatif` found, as a map: each link coloured by its harm or its use, and the first few numbered."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fairmeter._whatif import Change, WhatIf
from fairmeter.report._layout import Positions, place_nodes
from fairmeter.report._style import BLUE, GREY, SKY_BLUE, SMALL_FONT, VERMILION, WIDTH, chart_label, new_figure
from fairmeter.report._topology_chart import draw_nodes, finish_map

_MARKED_ROWS = 5
_PARALLEL_GAP = 0.014  # of the map's width
_COLOURS = LinearSegmentedColormap.from_list("effect", ["#d3dae1", SKY_BLUE, BLUE, "#002b47"])


def whatif_map(study: WhatIf) -> Figure:
    """Draw the links that were changed. Hosts are drawn only if their links are among those."""
    network = study.scenario.network
    ends = [(change.wire.src, change.wire.dst) for change in sorted(study.changes, key=lambda change: change.wire)]
    nodes = list(dict.fromkeys([*network.switches, *(end for pair in ends for end in pair)]))
    positions = place_nodes(nodes, ends, network.positions)
    figure = new_figure(1.2 + max(0.9, WIDTH * 0.8 * max(position.imag for position in positions.values())))
    axes = figure.subplots()
    effects = [_effect(study, change) for change in study.changes]
    colours = ScalarMappable(Normalize(min(0.0, *effects), max(effects) if max(effects) > 0 else 1.0), _COLOURS)
    _draw_changes(axes, study, positions, colours)
    draw_nodes(axes, positions, ends, size=min(0.0075, 0.035 / math.sqrt(len(ends))))
    _add_key(figure, study, colours)
    finish_map(figure, axes, positions)
    return figure


def _effect(study: WhatIf, change: Change) -> float:
    """Return the Mbit/s that a failure takes from flows, or that an upgrade adds to the total."""
    return change.figures.lost_mbps if study.kind == "fail" else study.total_gain(change)


def _draw_changes(axes: Axes, study: WhatIf, positions: Positions, colours: ScalarMappable) -> None:
    parallel: Counter[tuple[str, ...]] = Counter()
    segments = []
    for rank, change in enumerate(study.changes, 1):
        pair = tuple(sorted((change.wire.src, change.wire.dst)))
        start, end = (positions[node] for node in pair)
        aside = 1j * (end - start) / max(abs(end - start), _PARALLEL_GAP) * _PARALLEL_GAP * parallel[pair]
        parallel[pair] += 1
        segments.append([(point.real, point.imag) for point in (start + aside, end + aside)])
        if rank <= _MARKED_ROWS and (_effect(study, change) > 0 or change.figures.cut_off):
            middle = (start + end) / 2 + aside
            box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": GREY, "linewidth": 0.6}
            axes.text(
                middle.real, middle.imag, str(rank), ha="center", va="center", size=SMALL_FONT, bbox=box, zorder=5
            )

    width = min(4.0, 30 / math.sqrt(len(segments)))  # points
    cutting = [segment for segment, change in zip(segments, study.changes, strict=True) if change.figures.cut_off]
    axes.add_collection(LineCollection(cutting, colors=VERMILION, linewidths=1.8 * width))
    link_colours = colours.to_rgba(np.array([_effect(study, change) for change in study.changes]))
    axes.add_collection(LineCollection(segments[::-1], colors=link_colours[::-1], linewidths=width))


def _add_key(figure: Figure, study: WhatIf, colours: ScalarMappable) -> None:
    """Add the title, and explain the colours in half an inch at the bottom."""
    inch = 1 / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, 0.5 * inch, 1, 1 - 0.5 * inch))
    is_failure = study.kind == "fail"
    question = "If one link fails" if is_failure else "If one link is widened"
    figure.suptitle(f"{question}, under {chart_label(study.scenario.policy)}. Numbers are rows of the table.", size=9)
    strip = figure.add_axes((0.05, 0.22 * inch, 0.35, 0.08 * inch))
    figure.colorbar(colours, strip, orientation="horizontal")
    strip.set_title("Mbit/s that flows lose" if is_failure else "Mbit/s that the total gains", fontsize=8, pad=3)
    strip.tick_params(labelsize=SMALL_FONT, length=2)
    if any(change.figures.cut_off for change in study.changes):
        figure.legend(handles=[Line2D([], [], color=VERMILION, linewidth=4, label="cuts flows off")], loc="lower right")
