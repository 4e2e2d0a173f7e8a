"""Draws how the policies of a comparison meet demands that change."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fairmeter._arrays import Floats
from fairmeter._result import PhaseFigures, Result
from fairmeter.report._comparison import PolicyRun
from fairmeter.report._style import (
    GREY,
    LEGEND_BESIDE,
    SHADING,
    VERMILION,
    new_figure,
    run_caption,
    run_colours,
    with_nans,
)

_MAX_STAIRS = 400  # more phases are averaged in groups
_LINE_STYLES = ("-", "--", "-.", ":")


def timeline_chart(runs: Sequence[PolicyRun]) -> Figure | None:
    """Draw the demand that each policy satisfies, and the utilisation before throttling, over time."""
    timed = [(run, run.result.timeline) for run in runs if run.result.timeline]
    timed = [(run, phases) for run, phases in timed if len(phases.start) > 1 and any(phases.demanded_mbps)]
    if not timed:
        return None
    figure = new_figure(3.8)
    rate_axes, load_axes = figure.subplots(2, sharex=True)
    _, first = timed[0]
    rate_axes.stairs(*_stairs(first, first.demanded_mbps), fill=True, color=SHADING, zorder=0)
    handles: list[Artist] = [
        rate_axes.stairs(*_stairs(first, first.demanded_mbps), baseline=None, color=GREY, linewidth=0.6)
    ]
    colours = run_colours(runs)
    for number, (run, phases) in enumerate(timed):
        style = {"color": colours[run.label], "linestyle": _LINE_STYLES[number % len(_LINE_STYLES)], "linewidth": 1.4}
        handles.append(rate_axes.stairs(*_stairs(phases, phases.satisfied_mbps), baseline=None, **style))
        load_axes.stairs(*_stairs(phases, phases.demand_utilization), baseline=None, **style)
    labels = ["demanded", *(run_caption(run) for run, _ in timed)]
    shade_failures(load_axes, timed[0][0].result)
    if bands := shade_failures(rate_axes, timed[0][0].result):
        handles.append(bands[0])
        labels.append("a link is down")
    rate_axes.legend(handles, labels, **LEGEND_BESIDE)
    _label(rate_axes, "satisfied, Mbit/s")
    load_axes.axhline(1, color=GREY, linewidth=0.8)
    load_axes.yaxis.set_major_formatter(PercentFormatter(1))
    _label(load_axes, "busiest link\nbefore throttling")
    averaged = "; each stair is a mean of several phases" if len(first.start) > _MAX_STAIRS else ""
    load_axes.set(xlabel=f"time, s{averaged}", xlim=(0, first.end[-1]))
    return figure


def shade_failures(axes: Axes, result: Result) -> list[Artist]:
    """Draw a band over each time for which a link was down, and return the bands. An edge keeps a brief one visible."""
    periods = sorted({period for link in result.links for period in link.down})
    return [axes.axvspan(*period, color=VERMILION, alpha=0.16, linewidth=1, zorder=0.5) for period in periods]


def _stairs(phases: PhaseFigures, values: Sequence[float | None]) -> tuple[Floats, Floats]:
    """Return the heights and the edges of a figure's stairs."""
    edges = np.array([*phases.start, phases.end[-1]])
    firsts = np.arange(0, len(values), math.ceil(len(values) / _MAX_STAIRS))
    kept_edges = np.append(edges[firsts], edges[-1])
    return np.add.reduceat(with_nans(values) * np.diff(edges), firsts) / np.diff(kept_edges), kept_edges


def _label(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.set_ylim(bottom=0)
    axes.grid(axis="y")
