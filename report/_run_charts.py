"""Charts of one run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fairmeter._model import Floats
from fairmeter._results import FlowResult, Result, Series, enforcement_error, main_events
from fairmeter.report._style import BLUE, COLOURS, GREY, INK, VERMILION, flow_dots, legible, new_figure, rate_axis, tag

_MOST_ROWS = 24  # flows that get a named row each
MOST_COLOURS = 7
_MOST_EVENTS = 5  # that are spelt out under the chart
_MOST_STEPS = 240  # points of a line; longer series are averaged

Rates = tuple[tuple[float, float | None], ...]


def enforcement_chart(result: Result) -> Figure | None:
    """Allocated against measured for every flow, beside the error."""
    if not any(flow.measured_mbps is not None for flow in result.flows):
        return None
    flows = result.flows
    allocated = np.array([flow.allocated_mbps for flow in flows], dtype=float)  # None becomes NaN
    measured = np.array([flow.measured_mbps for flow in flows], dtype=float)
    errors = 100 * np.array([enforcement_error(flow) for flow in flows], dtype=float)
    metered, named = bool(np.isfinite(errors).any()), len(flows) <= _MOST_ROWS
    given = "floor" if any(flow.floor_mbps is not None for flow in flows) else "allocated"
    reach = 1.15 * max(1.0, np.nanmax(np.abs(errors))) if metered else 1.0
    figure = new_figure(1.0 + 0.2 * max(len(flows), 4) if named else 3.1)
    panels = figure.subplots(
        1, 1 + metered, squeeze=False, sharey=named, width_ratios=[5, 2 if named else 5][: 1 + metered]
    )
    left, right = panels[0, 0], panels[0, -1]
    if named:
        rows = np.arange(len(flows), dtype=float)
        for number, bar in enumerate(left.barh(rows, np.nan_to_num(measured), 0.62, color=BLUE, label="measured")):
            bar.set_url(tag("flow", number))
        for row in rows[np.isnan(measured)]:
            left.text(0, row, " not measured", color=VERMILION, va="center")
        left.set_yticks(rows, [legible(flow.name) for flow in flows])
        left.set(xlabel="Mbit/s", ylim=(len(flows) - 0.4, -0.6))
        if metered:
            left.scatter(allocated, rows, 130, INK, marker="|", linewidths=1.8, label=given, zorder=3)
            right.axvline(0, color=GREY, linewidth=0.8)
            flow_dots(right, errors, rows)
            right.set(xlabel="error, %", xlim=(-reach, reach))
            right.tick_params(left=False)
        figure.legend(loc="outside upper right", ncols=2)
    elif metered:
        rates = np.nan_to_num([*allocated, *measured]).tolist()
        left.plot([0, 2 * max(rates)], [0, 2 * max(rates)], color=GREY, linewidth=0.8)
        flow_dots(left, allocated, measured)
        rate_axis(left, rates, "xy")
        left.set(xlabel=f"{given}, Mbit/s", ylabel="measured, Mbit/s")
        right.axhline(0, color=GREY, linewidth=0.8)
        flow_dots(right, allocated, errors)
        rate_axis(right, rates, "x")
        right.set(xlabel=f"{given}, Mbit/s", ylabel="error, %", ylim=(-reach, reach))
    else:
        flow_dots(left, measured.argsort().argsort().astype(float) + 1, measured)
        rate_axis(left, np.nan_to_num(measured).tolist())
        left.set(xlabel="flows, from the worst off to the best off", ylabel="measured, Mbit/s")
    for axes in panels[0]:
        axes.grid(axis="x" if named else "both")
    return figure


def throughput_chart(result: Result) -> Figure | None:
    """The total and each flow's rate over time, with events numbered and the steady windows shaded."""
    drawn = {number: flow for number, flow in enumerate(result.flows) if flow.series}
    if not drawn:
        return None
    figure = new_figure(4.0)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 3])
    step, until = float(result.settings.get("resolution") or 0), max(flow.series[-1][0] for flow in drawn.values())
    lasting = [flow for flow in result.flows if not flow.size_bytes]
    passing = [flow for flow in result.flows if flow.size_bytes]
    measured = _total([flow.series for flow in lasting] + _joined([flow.series for flow in passing], step, until))
    allocated = _total(
        [f.allocated_series for f in lasting] + _joined([f.allocated_series for f in passing], step, until)
    )
    lent = any(flow.floor_mbps is not None for flow in result.flows)
    top.plot(*_steps(measured).T, color=BLUE, linewidth=1.6, label="measured")
    if any(rate for _, rate in allocated) or (allocated and not passing):
        top.plot(*_steps(allocated).T, color=INK, linewidth=1, linestyle="--", label="floors" if lent else "allocated")
    top.set_ylabel("all flows, Mbit/s")
    top.set_ylim(0, 1.15 * max((rate for _, rate in (*measured, *allocated)), default=0) or 1)
    top.legend(loc="upper left", bbox_to_anchor=(1, 1))

    if len(passing) > _MOST_ROWS:  # they are too brief for a line each
        drawn = {number: flow for number, flow in drawn.items() if not flow.size_bytes}
    if drawn:
        _each_flow(bottom, drawn, step, lent)
    else:
        _under_way(bottom, passing, until)
    bottom.set(xlabel="seconds of traffic", xlim=(0, max([until, *(event.at for event in main_events(result))])))
    for axes in (top, bottom):
        axes.grid(axis="y")
        for window in [phase.window for phase in result.phases] or filter(None, [None if passing else result.window]):
            axes.axvspan(*window, color="#f2f5f8", zorder=0, linewidth=0)
    mark_events(top, bottom, result)
    if 0 < len(main_events(result)) <= _MOST_EVENTS:
        key = "\n".join(f"{number}: {legible(event.text, 90)}" for number, event in enumerate(main_events(result), 1))
        figure.supxlabel(key, x=0.07, ha="left", color=VERMILION, fontsize=7.5)
    return figure


def _each_flow(axes: Axes, drawn: Mapping[int, FlowResult], step: float, lent: bool) -> None:
    few = len(drawn) <= MOST_COLOURS
    colours = list(COLOURS[: len(drawn)]) if few else [BLUE]
    lines = [_steps(list(flow.series), step) for flow in drawn.values()]
    alpha = 1 if few else max(0.15, min(0.6, 4 / len(drawn) ** 0.5))
    collection = LineCollection(lines, colors=colours, linewidths=1.4 if few else 0.8, alpha=alpha)
    collection.set_urls([tag("flow", number) for number in drawn])
    axes.add_collection(collection)
    if few and lent:
        floors = [_steps(_total([flow.allocated_series]), step) for flow in drawn.values()]
        axes.add_collection(LineCollection(floors, colors=colours, linewidths=1, linestyles="--"))
    if few:
        handles = [Line2D([], [], color=colour) for colour in colours]
        names = [legible(flow.name, 18) for flow in drawn.values()]
        if lent:
            handles.append(Line2D([], [], color=GREY, linewidth=1, linestyle="--"))
            names.append("its floor")
        axes.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1))
    rate_axis(axes, np.concatenate([line[:, 1] for line in lines]).tolist())
    axes.set_ylabel("each flow, Mbit/s")


def _under_way(axes: Axes, transfers: Sequence[FlowResult], until: float) -> None:
    """How many transfers had started and not yet ended."""
    times = np.linspace(0, until, 4 * _MOST_STEPS)
    starts, took, predicted = np.array(
        [(flow.start_s, flow.completion_s, flow.predicted_completion_s) for flow in transfers], dtype=float
    ).T  # None becomes NaN, which sorts last
    for lengths, label, colour, width in ((took, "measured", BLUE, 1.2), (predicted, "predicted", INK, 0.6)):
        if lengths is took or np.isfinite(lengths).any():
            counts = np.searchsorted(np.sort(starts), times, "right") - np.searchsorted(
                np.sort(starts + lengths), times
            )
            axes.plot(times, counts, color=colour, linewidth=width, label=label)
    axes.set(ylabel="transfers under way", ylim=(0, None))
    axes.locator_params(axis="y", integer=True)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def mark_events(top: Axes, bottom: Axes, result: Result) -> None:
    """A numbered line through two panels at each event."""
    for at, together in groupby(enumerate(main_events(result), 1), lambda pair: round(pair[1].at, 1)):
        numbered = list(together)
        first = numbered[0][0]
        words = f"{first}–{numbered[-1][0]}" if len(numbered) > 1 else str(first)
        for axes in (top, bottom):
            axes.axvline(at, color=VERMILION, linewidth=1, linestyle=":")
        top.text(at, 1.03, words, transform=top.get_xaxis_transform(), ha="center", color=VERMILION, fontsize=7.5)


def _total(series: list[Rates]) -> list[tuple[float, float]]:
    """The sum in each interval for which every flow has a figure."""
    rates = defaultdict(list)
    for points in series:
        for end, rate in points:
            if rate is not None:
                rates[end].append(rate)
    return [(end, sum(each)) for end, each in sorted(rates.items()) if len(each) == len(series)]


def _joined(series: list[Rates], step: float, until: float) -> list[Rates]:
    """The series of some transfers, each of which covers only its own time, as one over all the run."""
    if not any(series):
        return []
    totals: dict[float, float | None] = {round(number * step, 3): 0.0 for number in range(1, round(until / step) + 1)}
    for end, rate in (point for points in series for point in points):
        totals[end] = None if rate is None or (total := totals.get(end)) is None else total + rate
    return [tuple(totals.items())]


def _steps(series: list[tuple[float, float]], step: float = 0.0) -> Floats:
    """The corners of a line that holds each rate for its interval. Without a `step`, the first begins at zero."""
    if not series:
        return np.empty((0, 2))
    ends, rates = np.array(series).T
    firsts = np.arange(0, len(ends), -(-len(ends) // _MOST_STEPS))
    edges = np.array([ends[0] - step if step else 0, *ends])[[*firsts, len(ends)]]
    means = np.add.reduceat(rates, firsts) / np.diff([*firsts, len(ends)])
    return np.column_stack([np.repeat(edges, 2)[1:-1], np.repeat(means, 2)])


def convergence_of(result: Result) -> tuple[str, Floats] | None:
    """What an iterative policy tracks, and its rows of round and value."""
    try:
        curve = result.details["convergence"]
        label, points = str(curve["label"]), np.array(curve["points"], dtype=float)
    except (KeyError, TypeError, ValueError):  # a policy's details are its own affair
        return None
    return (label, points) if points.shape[1:] == (2,) else None


def convergence_chart(result: Result) -> Figure | None:
    """An iterative policy's progress, round by round."""
    if not (curve := convergence_of(result)):
        return None
    label, (rounds, values) = curve[0], curve[1].T
    figure = new_figure(2.2)
    axes = figure.subplots()
    axes.plot(rounds, values, color=BLUE, marker="o" if np.size(rounds) <= 40 else "", markersize=3, clip_on=False)
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and positive.max() > 100 * positive.min():
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(positive.min(), positive.max() * 1e-12))))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.locator_params(axis="y", numticks=7)
    if not np.any(values < 0):
        axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("round")
    axes.set_title(legible(label, 100), loc="left")
    axes.grid(axis="y")
    return figure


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
