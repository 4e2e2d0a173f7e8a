"""Charts of one run: enforcement, throughput, delay and loss, and convergence.

Each function that is named for a chart returns None if there is no data for it. A series is a list of points, each
the end of an interval in seconds and the value over that interval.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fairmeter._arrays import Floats, Ints
from fairmeter._phases import main_events, main_phases
from fairmeter._result import FlowResult, Result
from fairmeter._summary import enforcement_error
from fairmeter.report._metrics import has_floors
from fairmeter.report._style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    LEGEND_BESIDE,
    SHADING,
    SMALL_FONT,
    VERMILION,
    chart_label,
    new_figure,
    power_of_ten_below,
    scale_rate_axes,
    scatter_flows,
    tag,
    with_nans,
)
from fairmeter.report._timeline_chart import shade_failures

_MAX_NAMED_FLOWS = 24  # that get a row or, as transfers, a line each
_MAX_COLOURED_FLOWS = 7  # that get a colour and a place in the legend
_MAX_LEGEND_NAME = 18  # characters
_MAX_LISTED_EVENTS = 5  # that are spelt out under a chart
_MAX_RATE_STEPS = 240  # of a line; a longer series is averaged
_MAX_DELAY_STEPS = 300
_MAX_MARKED_ROUNDS = 40
_DEFAULT_RESOLUTION = 0.5  # seconds, for a result that records none
_GUIDE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8}

_Series = Sequence[tuple[float, float]]
_GappySeries = Sequence[tuple[float, float | None]]  # with None where the value is unknown
_IndexedFlows = Mapping[int, FlowResult]  # by their position in the result, which tags their marks


# Enforcement


class _Enforcement(NamedTuple):
    """Each flow's rates in Mbit/s and its error in percent, or NaN. `allocated_label` names the allocation."""

    allocated: Floats
    measured: Floats
    errors: Floats
    allocated_label: str

    @property
    def is_metered(self) -> bool:
        return bool(np.isfinite(self.errors).any())

    @property
    def error_limits(self) -> tuple[float, float]:
        limit = 1.15 * max(1.0, np.nanmax(np.abs(self.errors)))
        return -limit, limit


def enforcement_chart(result: Result) -> Figure | None:
    """Draw allocated against measured for every flow, and beside it the error."""
    flows = result.flows
    if all(flow.measured_mbps is None for flow in flows):
        return None
    data = _Enforcement(
        allocated=with_nans([flow.allocated_mbps for flow in flows]),
        measured=with_nans([flow.measured_mbps for flow in flows]),
        errors=100 * with_nans([enforcement_error(flow) for flow in flows]),
        allocated_label="floor" if has_floors(flows) else "allocated",
    )
    if len(flows) <= _MAX_NAMED_FLOWS:
        return _enforcement_bars(data, [flow.name for flow in flows])
    if data.is_metered:
        return _enforcement_scatter(data)
    return _measured_ranking(data.measured)


def _enforcement_bars(data: _Enforcement, names: Sequence[str]) -> Figure:
    figure = new_figure(1.0 + 0.2 * max(len(names), 4))
    widths = [5, 2] if data.is_metered else [5]
    [panels] = figure.subplots(1, len(widths), squeeze=False, sharey=True, width_ratios=widths)
    rate_axes = panels[0]
    rows = np.arange(len(names), dtype=float)
    bars = rate_axes.barh(rows, np.nan_to_num(data.measured), height=0.62, color=BLUE, label="measured")
    for index, bar in enumerate(bars):
        bar.set_url(tag("flow", index))
    for row in rows[np.isnan(data.measured)]:
        rate_axes.text(0, row, " not measured", color=VERMILION, va="center")
    rate_axes.set_yticks(rows, [chart_label(name) for name in names])
    rate_axes.set(xlabel="Mbit/s", ylim=(len(names) - 0.4, -0.6))
    if data.is_metered:
        rate_axes.scatter(
            data.allocated, rows, s=130, c=INK, marker="|", linewidths=1.8, label=data.allocated_label, zorder=3
        )
        error_axes = panels[1]
        error_axes.axvline(0, **_GUIDE_LINE)
        scatter_flows(error_axes, data.errors, rows)
        error_axes.set(xlabel="error, %", xlim=data.error_limits)
        error_axes.tick_params(left=False)
    figure.legend(loc="outside upper right", ncols=2)
    for axes in panels:
        axes.grid(axis="x")
    return figure


def _enforcement_scatter(data: _Enforcement) -> Figure:
    figure = new_figure(3.1)
    rate_axes, error_axes = figure.subplots(1, 2)
    rates = np.nan_to_num([*data.allocated, *data.measured]).tolist()
    x_label = f"{data.allocated_label}, Mbit/s"

    diagonal = [0, 2 * max(rates)]
    rate_axes.plot(diagonal, diagonal, **_GUIDE_LINE)
    scatter_flows(rate_axes, data.allocated, data.measured)
    scale_rate_axes(rate_axes, rates, "xy")
    rate_axes.set(xlabel=x_label, ylabel="measured, Mbit/s")
    rate_axes.grid()

    error_axes.axhline(0, **_GUIDE_LINE)
    scatter_flows(error_axes, data.allocated, data.errors)
    scale_rate_axes(error_axes, rates, "x")
    error_axes.set(xlabel=x_label, ylabel="error, %", ylim=data.error_limits)
    error_axes.grid()
    return figure


def _measured_ranking(measured: Floats) -> Figure:
    figure = new_figure(3.1)
    axes = figure.subplots()
    ranks = measured.argsort().argsort().astype(float) + 1
    scatter_flows(axes, ranks, measured)
    scale_rate_axes(axes, np.nan_to_num(measured).tolist())
    axes.set(xlabel="flows, from the worst off to the best off", ylabel="measured, Mbit/s")
    axes.grid()
    return figure


# Throughput


def throughput_chart(result: Result) -> Figure | None:
    """Draw the total and each flow's rate over time, with events numbered and the steady windows shaded."""
    flows = {index: flow for index, flow in enumerate(result.flows) if flow.series}
    if not flows:
        return None
    interval = _resolution(result, default=0.0)
    duration = max(flow.series[-1][0] for flow in flows.values())
    transfers = [flow for flow in result.flows if flow.size_bytes]
    events = main_events(result)
    figure = new_figure(4.0)
    total_axes, flow_axes = figure.subplots(2, sharex=True, height_ratios=[2, 3])

    _draw_totals(total_axes, result, interval, duration)
    if len(transfers) > _MAX_NAMED_FLOWS:  # they are too brief for a line each
        flows = {index: flow for index, flow in flows.items() if not flow.size_bytes}
    if flows:
        _draw_flow_rates(flow_axes, flows, interval, with_floors=has_floors(result.flows))
    else:
        _draw_active_transfers(flow_axes, transfers, duration)
    flow_axes.set(xlabel="seconds of traffic", xlim=(0, max([duration, *(event.at for event in events)])))

    windows = [phase.window for phase in main_phases(result)]
    if not result.phases and not transfers and result.window:
        windows = [result.window]
    for axes in (total_axes, flow_axes):
        axes.grid(axis="y")
        for window in windows:
            axes.axvspan(*window, color=SHADING, zorder=0, linewidth=0)
    _mark_events(total_axes, flow_axes, result)
    if 0 < len(events) <= _MAX_LISTED_EVENTS:
        key = "\n".join(f"{number}: {chart_label(event.text, 90)}" for number, event in enumerate(events, 1))
        figure.supxlabel(key, x=0.07, ha="left", color=INK, fontsize=SMALL_FONT)
    return figure


def _resolution(result: Result, default: float) -> float:
    """Return the length of the intervals of a result's series, in seconds."""
    resolution = result.settings.get("resolution")
    return float(resolution) if resolution else default


def _draw_totals(axes: Axes, result: Result, interval: float, duration: float) -> None:
    def total_of(field: str) -> _Series:
        series = [getattr(flow, field) for flow in result.flows if not flow.size_bytes]
        of_transfers = [getattr(flow, field) for flow in result.flows if flow.size_bytes]
        if any(of_transfers):
            series.append(_sum_transfers(of_transfers, interval, duration))
        return _sum_series(series)

    measured = total_of("series")
    allocated = total_of("allocated_series")
    axes.plot(*_rate_steps(measured).T, color=BLUE, linewidth=1.6, label="measured")
    # Between transfers the total is zero even without meters, which alone is not worth a line.
    has_transfers = any(flow.size_bytes for flow in result.flows)
    shows_allocation = any(rate for _, rate in allocated) if has_transfers else bool(allocated)
    if shows_allocation:
        label = "floors" if has_floors(result.flows) else "allocated"
        axes.plot(*_rate_steps(allocated).T, color=INK, linewidth=1, linestyle="--", label=label)
    highest = max((rate for _, rate in (*measured, *allocated)), default=0)
    axes.set_ylabel("all flows, Mbit/s")
    axes.set_ylim(0, 1.15 * highest if highest else 1)
    axes.legend(**LEGEND_BESIDE)


def _draw_flow_rates(axes: Axes, flows: _IndexedFlows, interval: float, *, with_floors: bool) -> None:
    lines = [_rate_steps(flow.series, interval) for flow in flows.values()]
    if len(flows) > _MAX_COLOURED_FLOWS:
        alpha = float(np.clip(4 / math.sqrt(len(flows)), 0.15, 0.6))
        _add_flow_lines(axes, flows, lines, colors=[BLUE], linewidths=0.8, alpha=alpha)
    else:
        colours = list(COLOURS[: len(flows)])
        _add_flow_lines(axes, flows, lines, colors=colours, linewidths=1.4, alpha=1)
        extra_keys = {}
        if with_floors:
            floors = [_rate_steps(_sum_series([flow.allocated_series]), interval) for flow in flows.values()]
            axes.add_collection(LineCollection(floors, colors=colours, linewidths=1, linestyles="--"))
            extra_keys["its floor"] = Line2D([], [], color=GREY, linewidth=1, linestyle="--")
        _add_flow_legend(axes, flows, extra_keys)
    scale_rate_axes(axes, np.concatenate([line[:, 1] for line in lines]).tolist())
    axes.set_ylabel("each flow, Mbit/s")


def _add_flow_lines(axes: Axes, flows: _IndexedFlows, lines: Sequence[Floats], **style: Any) -> None:
    collection = LineCollection(lines, **style)
    collection.set_urls([tag("flow", index) for index in flows])
    axes.add_collection(collection)


def _add_flow_legend(axes: Axes, flows: _IndexedFlows, extra_keys: Mapping[str, Line2D]) -> None:
    handles = [Line2D([], [], color=colour) for colour in COLOURS[: len(flows)]]
    names = [chart_label(flow.name, _MAX_LEGEND_NAME) for flow in flows.values()]
    axes.legend([*handles, *extra_keys.values()], [*names, *extra_keys], **LEGEND_BESIDE)


def _draw_active_transfers(axes: Axes, transfers: Sequence[FlowResult], duration: float) -> None:
    """Draw how many transfers had started and not yet ended."""
    times = np.linspace(0, duration, 4 * _MAX_RATE_STEPS)
    starts = with_nans([flow.start_s for flow in transfers])

    def count_active(completion_times: Floats) -> Ints:
        # NaN sorts last, so a transfer with no completion time never ends.
        started = np.searchsorted(np.sort(starts), times, side="right")
        ended = np.searchsorted(np.sort(starts + completion_times), times)
        return started - ended

    measured = with_nans([flow.completion_s for flow in transfers])
    axes.plot(times, count_active(measured), color=BLUE, linewidth=1.2, label="measured")
    predicted = with_nans([flow.predicted_completion_s for flow in transfers])
    if np.isfinite(predicted).any():
        axes.plot(times, count_active(predicted), color=INK, linewidth=0.6, label="predicted")
    axes.set(ylabel="transfers under way", ylim=(0, None))
    axes.locator_params(axis="y", integer=True)
    axes.legend(**LEGEND_BESIDE)


def _mark_events(top: Axes, bottom: Axes, result: Result) -> None:
    """Draw a numbered line through two panels at each event. Events in the same tenth of a second share one."""
    for axes in (top, bottom):
        shade_failures(axes, result)
    numbered = enumerate(main_events(result), 1)
    for at, group in groupby(numbered, key=lambda pair: round(pair[1].at, 1)):
        numbers, events = zip(*group, strict=True)
        label = f"{numbers[0]}–{numbers[-1]}" if len(numbers) > 1 else str(numbers[0])
        is_failure = any(event.kind == "link_down" for event in events)
        colour, line_style = (VERMILION, "-") if is_failure else (GREY, ":")
        for axes in (top, bottom):
            axes.axvline(at, color=colour, linewidth=1, linestyle=line_style)
        top.text(at, 1.03, label, transform=top.get_xaxis_transform(), ha="center", color=colour, fontsize=SMALL_FONT)


def _values_by_time(all_series: Iterable[_GappySeries]) -> dict[float, list[float]]:
    """Gather the known values of each interval, in order of time."""
    values = defaultdict(list)
    for series in all_series:
        for end, value in series:
            if value is not None:
                values[end].append(value)
    return dict(sorted(values.items()))


def _sum_series(all_series: Sequence[_GappySeries]) -> _Series:
    """Add up some series, over the intervals for which each has a value."""
    by_time = _values_by_time(all_series)
    return [(end, sum(values)) for end, values in by_time.items() if len(values) == len(all_series)]


def _sum_transfers(all_series: Sequence[_GappySeries], interval: float, duration: float) -> _GappySeries:
    """Add up the series of transfers over the whole run. Each covers only its own time, and is zero outside it."""
    ends = [round(number * interval, 3) for number in range(1, round(duration / interval) + 1)]
    totals: dict[float, float | None] = dict.fromkeys(ends, 0.0)
    for series in all_series:
        for end, rate in series:
            total = totals.get(end)
            totals[end] = None if rate is None or total is None else total + rate
    return list(totals.items())


def _bin_starts(length: int, max_bins: int) -> Ints:
    """Split `length` points into at most `max_bins` runs of one size, and return the first index of each."""
    return np.arange(0, length, math.ceil(length / max_bins))


def _rate_steps(series: _Series, interval: float = 0.0) -> Floats:
    """Return the corners of a line that holds each rate until the next. Without an `interval`, it begins at zero."""
    if not series:
        return np.empty((0, 2))
    ends, rates = np.array(series).T
    begin = ends[0] - interval if interval else 0
    starts = _bin_starts(len(ends), _MAX_RATE_STEPS)
    bounds = [*starts, len(ends)]
    edges = np.array([begin, *ends])[bounds]
    means = np.add.reduceat(rates, starts) / np.diff(bounds)
    return np.column_stack([np.repeat(edges, 2)[1:-1], np.repeat(means, 2)])


# Delay and loss


def delay_chart(result: Result) -> Figure | None:
    """Draw each flow's one-way delay and loss over time or, if the flows are many, how those spread among them."""
    if not any(flow.delay_series for flow in result.flows):
        return None
    # Flows with rates alone are counted too, so that each has the colour that it has in the chart of throughput.
    flows = {index: flow for index, flow in enumerate(result.flows) if flow.series or flow.delay_series}
    interval = _resolution(result, default=_DEFAULT_RESOLUTION)
    medians = [flow.delay_series for flow in flows.values()]
    tails = [flow.delay_p99_series for flow in flows.values()]
    losses = [[(end, 100 * loss) for end, loss in flow.loss_series] for flow in flows.values()]
    figure = new_figure(3.8)
    delay_axes, loss_axes = figure.subplots(2, sharex=True, height_ratios=[2, 1])

    def add_lines(axes: Axes, all_series: Sequence[_Series], width: float, style: str) -> None:
        lines = [_broken_steps(series, interval) for series in all_series]
        _add_flow_lines(axes, flows, lines, colors=list(COLOURS[: len(flows)]), linewidths=width, linestyles=style)

    if len(flows) <= _MAX_COLOURED_FLOWS:
        add_lines(delay_axes, tails, width=0.8, style=":")
        add_lines(delay_axes, medians, width=1.4, style="-")
        add_lines(loss_axes, losses, width=1.4, style="-")
        _add_flow_legend(delay_axes, flows, {"99th percentile": Line2D([], [], color=GREY, linestyle=":")})
    else:
        _draw_quantiles(delay_axes, medians, interval)
        _draw_quantiles(loss_axes, losses, interval)
        worst = [(end, max(values)) for end, values in _values_by_time(tails).items()]
        line = _broken_steps(worst, interval, keep_peaks=True)
        delay_axes.plot(*line.T, color=INK, linewidth=0.8, linestyle=":", label="highest p99")
        delay_axes.legend(**LEGEND_BESIDE)

    duration = max(series[-1][0] for series in losses if series)
    highest_delay = delay_axes.dataLim.ymax
    delay_limit = 1.06 * highest_delay if highest_delay else 1
    delay_axes.set(ylabel="one-way delay, ms", xlim=(0, duration), ylim=(0, delay_limit))
    loss_axes.set(xlabel="seconds of traffic", ylabel="loss, %", ylim=(0, 1.1 * max(1, loss_axes.dataLim.ymax)))
    if floods := [flow.name for flow in flows.values() if flow.flood]:
        which = "all flows" if len(floods) == len(flows) else f"{len(floods)} of {len(flows)} flows"
        loss_axes.set_title(f"floods ({which}) show the delay and loss of their excess", loc="left", fontsize="small")
    for axes in (delay_axes, loss_axes):
        axes.grid(axis="y")
    _mark_events(delay_axes, loss_axes, result)
    return figure


def _draw_quantiles(axes: Axes, all_series: Iterable[_Series], interval: float) -> None:
    """Draw the median of many flows' series, in bands that hold half of them and nine in ten."""
    by_time = _values_by_time(all_series)

    def quantile_line(quantile: float) -> Floats:
        series = [(end, float(np.quantile(values, quantile))) for end, values in by_time.items()]
        return _broken_steps(series, interval)

    def draw_band(low: float, high: float, alpha: float, label: str) -> None:
        times, lower = quantile_line(low).T
        _, upper = quantile_line(high).T
        axes.fill_between(times, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)

    draw_band(0.05, 0.95, alpha=0.15, label="9 flows in 10")
    draw_band(0.25, 0.75, alpha=0.3, label="the middle half")
    axes.plot(*quantile_line(0.5).T, color=BLUE, linewidth=1.4, label="the median flow")


def _broken_steps(series: _Series, interval: float, *, keep_peaks: bool = False) -> Floats:
    """Return the corners of a line that holds each value for its interval, and breaks where there is none.

    A long series is thinned to means or, with `keep_peaks`, to maxima.
    """
    if not series:
        return np.empty((0, 2))
    times, values = np.array(series).T
    starts = _bin_starts(len(times), _MAX_DELAY_STEPS)
    sizes = np.diff([*starts, len(times)])
    levels = np.maximum.reduceat(values, starts) if keep_peaks else np.add.reduceat(values, starts) / sizes
    begins = times[starts] - interval
    ends = times[starts + sizes - 1]
    corners = np.column_stack([np.column_stack([begins, ends]).ravel(), np.repeat(levels, 2)])
    after_gap = 1 + np.flatnonzero(begins[1:] > ends[:-1] + interval / 2)
    return np.insert(corners, 2 * after_gap, np.nan, axis=0)  # each step has two corners


# Convergence


class ConvergenceCurve(NamedTuple):
    """The `label` of what an iterative policy tracks, and its `points`, each a round and a value."""

    label: str
    points: Floats


def convergence_of(result: Result) -> ConvergenceCurve | None:
    """Return the curve in a result's details, or None if it has none that is well formed."""
    try:
        details = result.details["convergence"]
        curve = ConvergenceCurve(str(details["label"]), np.array(details["points"], dtype=float))
    except (KeyError, TypeError, ValueError):  # a policy may put anything in its details
        return None
    return curve if curve.points.shape[1:] == (2,) else None


def convergence_chart(result: Result) -> Figure | None:
    """Draw an iterative policy's progress, round by round."""
    curve = convergence_of(result)
    if curve is None:
        return None
    rounds, values = curve.points.T
    figure = new_figure(2.2)
    axes = figure.subplots()
    marker = "o" if len(curve.points) <= _MAX_MARKED_ROUNDS else ""
    axes.plot(rounds, values, color=BLUE, marker=marker, markersize=3, clip_on=False)
    positive = values[np.isfinite(values) & (values > 0)]
    if positive.size and positive.max() > 100 * positive.min():
        lowest = max(positive.min(), positive.max() * 1e-12)  # anything smaller is rounding
        axes.set_yscale("symlog", linthresh=power_of_ten_below(lowest))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.locator_params(axis="y", numticks=7)
    if not np.any(values < 0):
        axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("round")
    axes.set_title(chart_label(curve.label, 100), loc="left")
    axes.grid(axis="y")
    return figure
