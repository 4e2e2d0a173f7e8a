"""Delay and loss over the course of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fairmeter._model import Floats
from fairmeter._results import Result, Series
from fairmeter.report._run_charts import MOST_COLOURS, mark_events
from fairmeter.report._style import BLUE, COLOURS, GREY, INK, legible, new_figure, tag

_MOST_POINTS = 300  # of a line


def delay_chart(result: Result) -> Figure | None:
    """Each flow's one-way delay and loss over time or, if the flows are many, how those spread among them."""
    if not any(flow.delay_series for flow in result.flows):
        return None
    figure = new_figure(3.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    # The colours are those of the chart of throughput.
    drawn = {number: flow for number, flow in enumerate(result.flows) if flow.series or flow.delay_series}
    flows, step = list(drawn.values()), float(result.settings.get("resolution") or 0.5)
    delays, tails = [flow.delay_series for flow in flows], [flow.delay_p99_series for flow in flows]
    losses = [tuple((end, 100 * loss) for end, loss in flow.loss_series) for flow in flows]
    if len(flows) <= MOST_COLOURS:
        colours = list(COLOURS[: len(flows)])
        for axes, series, width, style in ((top, tails, 0.8, ":"), (top, delays, 1.4, "-"), (bottom, losses, 1.4, "-")):
            lines = LineCollection(
                [_line(own, step) for own in series], colors=colours, linewidths=width, linestyles=style
            )
            lines.set_urls([tag("flow", number) for number in drawn])
            axes.add_collection(lines)
        handles = [*(Line2D([], [], color=colour) for colour in colours), Line2D([], [], color=GREY, linestyle=":")]
        names = [*(legible(flow.name, 18) for flow in flows), "99th percentile"]
        top.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        for axes, series in ((top, delays), (bottom, losses)):
            _spread(axes, series, step)
        worst = [(end, max(values)) for end, values in _by_time(tails).items()]
        top.plot(*_line(worst, step, np.maximum).T, color=INK, linewidth=0.8, linestyle=":", label="highest p99")
        top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    end = max(series[-1][0] for series in losses if series)
    top.set(ylabel="one-way delay, ms", xlim=(0, end), ylim=(0, 1.06 * top.dataLim.ymax or 1))
    highest = bottom.dataLim.ymax
    bottom.set(xlabel="seconds of traffic", ylabel="loss, %", ylim=(0, 1.1 * max(1, highest)))
    for axes in (top, bottom):
        axes.grid(axis="y")
    mark_events(top, bottom, result)
    return figure


def _spread(axes: Axes, series: Iterable[Series], step: float) -> None:
    values = _by_time(series)
    quantiles = np.array([np.quantile(own, [0.05, 0.25, 0.5, 0.75, 0.95]) for own in values.values()])
    lowest, low, middle, high, highest = (_line(list(zip(values, each, strict=True)), step) for each in quantiles.T)
    for under, over, alpha, label in ((lowest, highest, 0.15, "9 flows in 10"), (low, high, 0.3, "the middle half")):
        axes.fill_between(under[:, 0], under[:, 1], over[:, 1], color=BLUE, alpha=alpha, linewidth=0, label=label)
    axes.plot(*middle.T, color=BLUE, linewidth=1.4, label="the median flow")


def _by_time(series: Iterable[Series]) -> dict[float, list[float]]:
    values = defaultdict(list)
    for end, value in (point for own in series for point in own):
        values[end].append(value)
    return dict(sorted(values.items()))


def _line(points: Iterable[tuple[float, float]], step: float, merge: np.ufunc = np.add) -> Floats:
    """The corners of a line that holds each value for its interval, and breaks where there is none."""
    if not (points := list(points)):
        return np.empty((0, 2))
    ends, values = np.array(points).T
    firsts = np.arange(0, len(ends), -(-len(ends) // _MOST_POINTS))
    counts = np.diff([*firsts, len(ends)])
    values = merge.reduceat(values, firsts) / (counts if merge is np.add else 1)
    begins, ends = ends[firsts] - step, ends[firsts + counts - 1]
    corners = np.column_stack([np.column_stack([begins, ends]).ravel(), np.repeat(values, 2)])
    gaps = 2 * (1 + np.flatnonzero(begins[1:] > ends[:-1] + step / 2))
    return np.insert(corners, gaps, np.nan, axis=0)
