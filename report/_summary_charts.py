"""Charts that sum runs up: their metrics, and the distributions of rates and of flow completion times.

Each function that is named for a chart returns None if there is no data for it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from fairmeter._result import Result
from fairmeter._summary import completion_of, final_flows, flow_rate, slowdown_of, transfers_of
from fairmeter.report._comparison import PolicyRun
from fairmeter.report._metrics import Metric, completion_error, describe_basis
from fairmeter.report._style import (
    BLUE,
    GREY,
    INK,
    LINE_STYLES,
    MARKERS,
    SHADING,
    SMALL_FONT,
    chart_label,
    new_figure,
    run_caption,
    run_colours,
    scale_rate_axes,
    scatter_flows,
    with_nans,
)

_MAX_NAMED_FLOWS = 8  # with more, names give way to ranks
_AXIS_CHARACTERS = 96  # that fit side by side under a chart
_MARKERS_PER_LINE = 20
_MAX_CDF_POINTS = 400
_PREDICTION_BAND = 5  # percent of error, either way, that is shaded
_UNSOUND_HATCH = "////"

_RatesByRun = Mapping[str, Mapping[str, float]]  # by a run's label, and then by a flow's name


class _Cdf(NamedTuple):
    """A result whose transfers make one line of a distribution, and that line's properties for Matplotlib."""

    result: Result
    style: dict[str, Any]


def summary_chart(runs: Sequence[PolicyRun], metrics: Sequence[Metric]) -> Figure | None:
    """Draw a panel for each metric, with a bar for each run."""
    if not metrics:
        return None
    colours = run_colours(runs)
    rows = range(len(runs))
    figure = new_figure(0.8 + 0.27 * len(runs))
    [panels] = figure.subplots(1, len(metrics), sharey=True, squeeze=False)
    for axes, metric in zip(panels, metrics, strict=True):
        bars = axes.barh(
            rows,
            np.nan_to_num(with_nans([metric.value(run) for run in runs])),
            height=0.68,
            color=[colours[run.label] if run.sound else "white" for run in runs],
            edgecolor=list(colours.values()),
            hatch=["" if run.sound else _UNSOUND_HATCH for run in runs],
        )
        axes.bar_label(bars, [metric.text(run) for run in runs], padding=3, fontsize=SMALL_FONT)
        axes.set_title(f"{metric.title}\n({metric.unit})", loc="left", fontsize=8)
        axes.set(xlim=(0, 1.75 * metric.full_scale(runs)), xticks=[], ylim=(len(runs) - 0.4, -0.6))
        axes.set_yticks(rows, map(run_caption, runs))
        axes.tick_params(left=False)
        axes.spines["bottom"].set_visible(False)
    figure.supxlabel(f"Rates are {describe_basis(runs)}.", fontsize=SMALL_FONT, x=0.99, ha="right")
    return figure


def rates_chart(runs: Sequence[PolicyRun]) -> Figure | None:
    """Draw what each flow gets under each policy: by name if they are few, or else from the worst off to the best."""
    colours = run_colours(runs)
    rates = {run.label: _known_rates(run.result) for run in runs}
    runs = [run for run in runs if rates[run.label]]
    if not runs:
        return None
    names = list(dict.fromkeys(name for by_flow in rates.values() for name in by_flow))
    figure = new_figure(3.1)
    axes = figure.subplots()
    if len(names) <= _MAX_NAMED_FLOWS:
        handles = _draw_rate_bars(axes, runs, rates, colours, names)
    else:
        handles = _draw_ranked_rates(axes, runs, rates, colours)
    axes.set_ylabel(f"Mbit/s, {describe_basis(runs)}")
    axes.grid(axis="y")
    figure.legend(handles, [run_caption(run) for run in runs], loc="outside right upper")
    return figure


def _known_rates(result: Result) -> dict[str, float]:
    rates = {flow.name: flow_rate(result, flow) for flow in final_flows(result)}
    return {name: rate for name, rate in rates.items() if rate is not None}


def _draw_rate_bars(
    axes: Axes, runs: Sequence[PolicyRun], rates: _RatesByRun, colours: Mapping[str, str], names: list[str]
) -> list[Any]:
    """Draw a cluster of bars for each of the flows' `names`."""
    width = 0.8 / max(len(runs), 2)
    handles = []
    for index, run in enumerate(runs):
        by_flow = rates[run.label]
        offset = (index - (len(runs) - 1) / 2) * width
        positions = np.array([names.index(name) for name in by_flow]) + offset
        style: dict[str, Any] = {"color": colours[run.label]}
        if not run.sound:
            style = {"color": "white", "edgecolor": colours[run.label], "hatch": _UNSOUND_HATCH}
        handles.append(axes.bar(positions, list(by_flow.values()), width=0.9 * width, **style))
    axes.set_xticks(range(len(names)), [chart_label(name, _AXIS_CHARACTERS // len(names)) for name in names])
    return handles


def _draw_ranked_rates(
    axes: Axes, runs: Sequence[PolicyRun], rates: _RatesByRun, colours: Mapping[str, str]
) -> list[Any]:
    handles: list[Any] = []
    for index, run in enumerate(runs):
        ranked = sorted(rates[run.label].values())
        handles += axes.plot(
            range(1, len(ranked) + 1),
            ranked,
            color=colours[run.label],
            linestyle=LINE_STYLES[index % len(LINE_STYLES)],
            linewidth=1.4,
            marker=MARKERS[index % len(MARKERS)],
            markersize=3.5,
            markevery=max(1, len(ranked) // _MARKERS_PER_LINE),
            clip_on=False,
        )
    axes.set_xlabel("flows, from the worst off to the best off under each policy")
    axes.locator_params(axis="x", integer=True)
    scale_rate_axes(axes, [rate for by_flow in rates.values() for rate in by_flow.values()])
    return handles


def completions_chart(result: Result) -> Figure | None:
    """Draw the distributions of one run's completion times and slowdowns, measured and predicted."""
    cdfs = []
    if result.traffic:
        cdfs.append(_Cdf(result, {"color": BLUE, "label": "measured", "linewidth": 1.5}))
    predicted = result.model_copy(update={"traffic": False})
    cdfs.append(_Cdf(predicted, {"color": INK, "label": "predicted", "linestyle": "--", "linewidth": 1}))
    return _distributions_chart(cdfs)


def compared_completions_chart(runs: Sequence[PolicyRun]) -> Figure | None:
    """Draw the distributions of completion times and slowdowns under each policy."""
    colours = run_colours(runs)
    cdfs = []
    for index, run in enumerate(runs):
        line_style = LINE_STYLES[index % len(LINE_STYLES)]
        style = {"color": colours[run.label], "label": run_caption(run), "linestyle": line_style, "linewidth": 1.5}
        cdfs.append(_Cdf(run.result, style))
    return _distributions_chart(cdfs)


def _distributions_chart(cdfs: Sequence[_Cdf]) -> Figure | None:
    cdfs = [cdf for cdf in cdfs if any(completion_of(cdf.result, flow) for flow in transfers_of(cdf.result))]
    if not cdfs:
        return None
    figure = new_figure(2.9)
    time_axes, slowdown_axes = figure.subplots(1, 2, sharey=True)
    for axes, value_of in ((time_axes, completion_of), (slowdown_axes, slowdown_of)):
        all_values = []
        for result, style in cdfs:
            transfers = transfers_of(result)
            values = sorted(filter(None, (value_of(result, flow) for flow in transfers)))
            if values:
                _draw_cdf(axes, values, len(transfers), style)
            all_values += values
        _scale_time_axes(axes, all_values, "x")
        axes.grid()
    prefix = "" if any(cdf.result.traffic for cdf in cdfs) else "predicted "
    time_axes.set(xlabel=f"{prefix}completion time, s", ylabel="share of the transfers", ylim=(0, 1))
    slowdown_axes.set(xlabel=f"{prefix}slowdown")
    figure.legend(*time_axes.get_legend_handles_labels(), loc="outside right upper")
    return figure


def _draw_cdf(axes: Axes, values: Sequence[float], population: int, style: Mapping[str, Any]) -> None:
    """Draw sorted values. Transfers that did not end count in the `population`, so the line then stops short of 1."""
    ranks = np.unique(np.linspace(0, len(values) - 1, _MAX_CDF_POINTS).round().astype(int))
    x = [values[0], *np.take(values, ranks)]
    y = [0, *(ranks + 1) / population]
    axes.plot(x, y, drawstyle="steps-post", clip_on=False, **style)


def prediction_chart(result: Result) -> Figure | None:
    """Draw predicted against measured completion time for every transfer, and beside it the error."""
    errors = 100 * with_nans([completion_error(flow) for flow in result.flows])
    known = np.isfinite(errors)
    if not known.any():
        return None
    predicted = with_nans([flow.predicted_completion_s for flow in result.flows])
    measured = with_nans([flow.completion_s for flow in result.flows])
    times = [*predicted[known], *measured[known]]
    figure = new_figure(3.1)
    time_axes, error_axes = figure.subplots(1, 2)

    diagonal = [min(times) / 100, 2 * max(times)]
    time_axes.plot(diagonal, diagonal, color=GREY, linewidth=0.8)
    scatter_flows(time_axes, predicted, measured)
    _scale_time_axes(time_axes, times, "xy")
    time_axes.set(xlabel="predicted, s", ylabel="measured, s")
    time_axes.grid()

    error_axes.axhspan(-_PREDICTION_BAND, _PREDICTION_BAND, color=SHADING, zorder=0, linewidth=0)
    error_axes.axhline(0, color=GREY, linewidth=0.8)
    scatter_flows(error_axes, predicted, errors)
    _scale_time_axes(error_axes, times, "x")
    lowest = min(errors[known].min(), -_PREDICTION_BAND)
    highest = max(errors[known].max(), _PREDICTION_BAND)
    if highest > 100:
        error_axes.set_yscale("symlog", linthresh=10, linscale=0.6)
        error_axes.yaxis.set_major_formatter("{x:g}")
    error_axes.set(xlabel="predicted, s", ylabel="error, %", ylim=(1.15 * lowest, 1.15 * highest))
    error_axes.grid()
    return figure


def _scale_time_axes(axes: Axes, values: Sequence[float], which: Literal["x", "xy"]) -> None:
    """Scale the axes named in `which`: linearly from zero or, if the values span a decade, logarithmically."""
    lowest = min(values, default=1.0)
    highest = max(values, default=1.0)
    for name in which:
        set_limits = getattr(axes, f"set_{name}lim")
        if highest <= 10 * lowest:
            set_limits(0, highest * 1.06)
            continue
        getattr(axes, f"set_{name}scale")("log")
        axis = getattr(axes, f"{name}axis")
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if highest < 100 * lowest else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
        set_limits(lowest / 1.3, highest * 1.3)
