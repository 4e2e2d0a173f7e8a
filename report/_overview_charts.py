"""Charts that set the policies side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fairmeter._results import final_flows, rate_of
from fairmeter.report._comparison import Run
from fairmeter.report._metrics import Metric, basis
from fairmeter.report._style import MARKERS, caption, colours_of, legible, new_figure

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


def rate_axis(axes: Axes, rates: Sequence[float], which: str = "y") -> None:
    """Scale the axes named in `which` from zero: evenly or, if the rates span decades, by their logarithm."""
    positive = [rate for rate in rates if rate > 0] or [1.0]
    least = 10 ** np.floor(np.log10(max(min(positive), max(positive) / 1e5)))
    wide = max(positive) > 30 * np.percentile(positive, 25)
    for name in which:
        if wide:
            getattr(axes, f"set_{name}scale")("symlog", linthresh=least, linscale=0.4)
            getattr(axes, f"{name}axis").set_major_formatter("{x:g}")
        getattr(axes, f"set_{name}lim")(0, max(positive) * (1.4 if wide else 1.06))
