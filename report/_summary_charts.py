"""Charts that set the policies side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from fairmeter._results import Result, completion_of, final_flows, rate_of, slowdown_of, transfers_of
from fairmeter.report._comparison import Run
from fairmeter.report._metrics import Metric, basis, completion_error
from fairmeter.report._style import (
    BLUE,
    GREY,
    INK,
    MARKERS,
    caption,
    colours_of,
    flow_dots,
    legible,
    new_figure,
    rate_axis,
)

_MOST_BARS = 8  # flows; with more, names give way to ranks
_DASHES = "-", "--", "-.", ":"


def summary_chart(runs: Sequence[Run], metrics: Sequence[Metric]) -> Figure:
    """A panel of bars for each of some figures."""
    colours = colours_of(runs)
    figure = new_figure(0.8 + 0.27 * len(runs))
    for axes, metric in zip(figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0], metrics, strict=True):
        bars = axes.barh(
            range(len(runs)),
            [metric.value(run) or 0 for run in runs],
            height=0.68,
            color=[colours[run.label] if run.sound else "white" for run in runs],
            edgecolor=list(colours.values()),
            hatch=["" if run.sound else "////" for run in runs],
        )
        axes.bar_label(bars, [metric.text(run) for run in runs], padding=3, fontsize=7.5)
        axes.set_title(f"{metric.title}\n({metric.unit})", loc="left", fontsize=8)
        axes.set(xlim=(0, 1.75 * metric.reach(runs)), xticks=[], ylim=(len(runs) - 0.4, -0.6))
        axes.set_yticks(range(len(runs)), map(caption, runs))
        axes.tick_params(left=False)
        axes.spines["bottom"].set_visible(False)
    figure.supxlabel(f"Rates are {basis(runs)}.", fontsize=7.5, x=0.99, ha="right")
    return figure


def rates_chart(runs: Sequence[Run]) -> Figure | None:
    """What each flow gets under each policy: by name if they are few, or else from the worst off to the best."""
    colours = colours_of(runs)
    rates = {
        run.label: {f.name: rate for f in final_flows(run.result) if (rate := rate_of(run.result, f)) is not None}
        for run in runs
    }
    if not (runs := [run for run in runs if rates[run.label]]):
        return None
    names = list(dict.fromkeys(name for own in rates.values() for name in own))
    figure = new_figure(3.1)
    axes = figure.subplots()
    handles: list[Any] = []
    for number, run in enumerate(runs):
        own, colour = rates[run.label], colours[run.label]
        if len(names) <= _MOST_BARS:
            width = 0.8 / max(len(runs), 2)
            places = np.array([names.index(name) for name in own]) + (number - (len(runs) - 1) / 2) * width
            look: dict[str, Any] = (
                {"color": colour} if run.sound else {"color": "white", "edgecolor": colour, "hatch": "////"}
            )
            handles.append(axes.bar(places, list(own.values()), 0.9 * width, **look))
        else:
            handles += axes.plot(
                range(1, len(own) + 1),
                sorted(own.values()),
                color=colour,
                linestyle=_DASHES[number % len(_DASHES)],
                linewidth=1.4,
                marker=MARKERS[number % len(MARKERS)],
                markersize=3.5,
                markevery=max(1, len(own) // 20),
                clip_on=False,
            )
    if len(names) <= _MOST_BARS:
        axes.set_xticks(range(len(names)), [legible(name, 96 // len(names)) for name in names])
    else:
        axes.set_xlabel("flows, from the worst off to the best off under each policy")
        axes.locator_params(axis="x", integer=True)
        rate_axis(axes, [rate for own in rates.values() for rate in own.values()])
    axes.set_ylabel(f"Mbit/s, {basis(runs)}")
    axes.grid(axis="y")
    figure.legend(handles, [caption(run) for run in runs], loc="outside right upper")
    return figure


_MOST_CORNERS = 400

Curve = tuple[Result, dict[str, Any]]  # a result, and how its line looks


def completions_chart(result: Result) -> Figure | None:
    """The distributions of one run's completion times and slowdowns, measured and predicted."""
    curves = [(result, {"color": BLUE, "label": "measured"})] if result.traffic else []
    predicted = result.model_copy(update={"traffic": False})
    return _distributions(
        [*curves, (predicted, {"color": INK, "label": "predicted", "linestyle": "--", "linewidth": 1})]
    )


def completions_overview(runs: Sequence[Run]) -> Figure | None:
    """The same for each policy."""
    colours = colours_of(runs)
    return _distributions(
        [
            (run.result, {"color": colours[run.label], "label": caption(run), "linestyle": _DASHES[n % len(_DASHES)]})
            for n, run in enumerate(runs)
        ]
    )


def prediction_chart(result: Result) -> Figure | None:
    """Predicted against measured completion for every transfer, beside the error."""
    errors = 100 * np.array([completion_error(flow) for flow in result.flows], dtype=float)  # None becomes NaN
    if not (known := np.isfinite(errors)).any():
        return None
    predicted, measured = np.array([(f.predicted_completion_s, f.completion_s) for f in result.flows], dtype=float).T
    figure = new_figure(3.1)
    left, right = figure.subplots(1, 2)
    times = [*predicted[known], *measured[known]]
    left.plot([min(times) / 100, 2 * max(times)], [min(times) / 100, 2 * max(times)], color=GREY, linewidth=0.8)
    flow_dots(left, predicted, measured)
    _axis(left, times, "xy")
    left.set(xlabel="predicted, s", ylabel="measured, s")
    right.axhspan(-5, 5, color="#f2f5f8", zorder=0, linewidth=0)
    right.axhline(0, color=GREY, linewidth=0.8)
    flow_dots(right, predicted, errors)
    _axis(right, times, "x")
    if errors[known].max() > 100:
        right.set_yscale("symlog", linthresh=10, linscale=0.6)
        right.yaxis.set_major_formatter("{x:g}")
    reach = 1.15 * min(errors[known].min(), -5), 1.15 * max(errors[known].max(), 5)
    right.set(xlabel="predicted, s", ylabel="error, %", ylim=reach)
    for axes in (left, right):
        axes.grid()
    return figure


def _distributions(curves: Sequence[Curve]) -> Figure | None:
    """A transfer that did not end counts in the whole, so its curve stops short of 1."""
    curves = [(own, look) for own, look in curves if any(completion_of(own, flow) for flow in transfers_of(own))]
    if not curves:
        return None
    figure = new_figure(2.9)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, figure_of in zip(panels, (completion_of, slowdown_of), strict=True):
        everything = []
        for result, look in curves:
            transfers = transfers_of(result)
            if values := sorted(filter(None, (figure_of(result, flow) for flow in transfers))):
                ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_CORNERS).round().astype(int))
                corners = [values[0], *np.take(values, ranks)], [0, *(ranks + 1) / len(transfers)]
                axes.plot(*corners, drawstyle="steps-post", clip_on=False, **{"linewidth": 1.5, **look})
                everything += values
        _axis(axes, everything or [1.0], "x")
        axes.grid()
    basis = "" if any(result.traffic for result, _ in curves) else "predicted "
    panels[0].set(xlabel=f"{basis}completion time, s", ylabel="share of the transfers", ylim=(0, 1))
    panels[1].set(xlabel=f"{basis}slowdown")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def _axis(axes: Axes, values: Sequence[float], which: str) -> None:
    """Scale the axes named in `which`: evenly from zero or, if the values span a decade, by their logarithm."""
    low, high = min(values), max(values)
    for name in which:
        if wide := high > 10 * low:
            getattr(axes, f"set_{name}scale")("log")
            axis = getattr(axes, f"{name}axis")
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        getattr(axes, f"set_{name}lim")((low / 1.3, high * 1.3) if wide else (0, high * 1.06))
