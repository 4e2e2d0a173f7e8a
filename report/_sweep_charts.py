"""A sweep's charts, each as wide as a paper's column: one metric over one axis, with a mark for each policy.

An axis of numbers gets lines. Any other gets dots, since nothing lies between its values. Policies differ in marker and
dashes as well as in colour, so a chart can be printed in grey.
"""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from fairmeter._arrays import Floats
from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter._units import parse_number, parse_rate, parse_size, parse_time
from fairmeter.report._estimate_tables import INCOMPLETE_MARK, INCOMPLETE_NOTE, heading_of, scale_note
from fairmeter.report._metrics import Metric
from fairmeter.report._style import COLOURS, GREY, LINE_STYLES, MARKERS, SMALL_FONT, chart_label, with_nans
from fairmeter.report._sweep import SCENARIO, Row, Series, Setting, SweepReport

_ASPECT = 0.58  # the height of a chart of lines over its width, without the legend
_MAX_PLOT_HEIGHT = 3.0  # inches, of such a chart
_FRAME_HEIGHT = 0.7  # inches that a chart of dots needs for its axis
_TEXT_HEIGHT = 0.15  # inches for a line of text
_DOT_HEIGHT = 0.11  # inches for each dot
_MAX_HEIGHT = 40.0  # inches
_CHARACTERS_PER_INCH = 14
_HANDLE_CHARACTERS = 7  # the room that a legend's mark takes
_TICK_GAP = 2  # characters between the labels of two ticks
_MAX_NAME_LINES = 3
_NAMES_SHARE = 0.4  # of the width, for the names beside a chart of dots
_FOOTNOTE_SHARE = 1.2  # of the usual characters in a line, since its font is smaller
_DODGE = 0.7  # of the distance between two values, over which their dots are spread
# Lines that have intervals are shifted sideways, so that each bar can be seen.
_BAR_STEP = 0.015  # of the axis, from one line to the next
_BARS_SHARE = 0.3  # of the distance between the closest two values, which all the lines take at most
_MIN_LOG_RATIO = 8  # of the highest value to the lowest, below which an axis is linear
_MARGIN = 1.08  # of a metric's axis, beyond its highest mark

_Rows = Mapping[str, Row]  # by the value of the axis


@dataclass(frozen=True)
class Chart:
    """One metric's means or `paired` differences, for the rows that share a `panel`: the values of the other axes."""

    metric: Metric
    paired: bool
    panel: Setting
    lines: Mapping[Series, _Rows]


class SweepCharts:
    """Draws a sweep's charts, `width` inches wide, `over` the key of an axis, a policy's option or `scenario`.

    By default that is the first axis of numbers, or else the first of any kind that has several values.
    """

    def __init__(self, sweep: SweepReport, over: str | None, width: float) -> None:
        self._sweep = sweep
        self._width = width
        self._characters = int(width * _CHARACTERS_PER_INCH)
        axes = dict(sweep.axes)
        scenarios = axes.pop(SCENARIO)
        options: dict[str, list[str]] = defaultdict(list)
        for key, value in dict.fromkeys(pair for series in sweep.series for pair in series.option_values.items()):
            options[key].append(value)
        choices = {**axes, **options, SCENARIO: scenarios}
        if over is not None and over not in choices:
            raise InputError(f"this sweep has no axis {over!r}; {suggest(over, choices)}", place=("over",))
        numeric = [key for key, values in choices.items() if len(values) > 1 and _numbers(values) is not None]
        varied = [key for key, values in axes.items() if len(values) > 1]
        preferred = [*(key for key in numeric if key in axes), *varied, *numeric, SCENARIO]
        self._over = over or preferred[0]
        self._values = choices[self._over]
        self._series = list(dict.fromkeys(map(self._line_of, sweep.series)))

    def charts(self, *, paired: bool) -> Iterator[Chart]:
        """Yield the charts of the means or of the differences that have something to show, panel by panel."""
        panels: dict[Setting, dict[Series, dict[str, Row]]] = defaultdict(lambda: defaultdict(dict))
        others = [key for key, values in self._sweep.axes.items() if key != self._over and len(values) > 1]
        for row in self._sweep.differences if paired else self._sweep.means:
            panel = tuple((key, value) for key, value in row.setting if key in others)
            value = (dict(row.setting) | row.series.option_values).get(self._over)
            # A policy that lacks the option on the axis is the same all along it.
            panels[panel][self._line_of(row.series)] |= dict.fromkeys(self._values if value is None else [value], row)
        for panel, lines in panels.items():
            for metric in self._sweep.metrics:
                if any(row.estimates[metric.field] for rows in lines.values() for row in rows.values()):
                    yield Chart(metric, paired, panel, lines)

    def _line_of(self, series: Series) -> Series:
        """Return a series without the option that is on the axis."""
        kept = {key: value for key, value in series.option_values.items() if key != self._over}
        return Series(series.policy, " ".join(f"{key.rpartition('.')[2]}={value}" for key, value in kept.items()))

    def describe_panel(self, chart: Chart) -> str:
        """Say which values of the other axes a chart is for."""
        sweep = self._sweep
        names = []
        for key, value in chart.panel:
            text = sweep.value_label(key, value)
            names.append(text if key == SCENARIO else f"{sweep.label(key)}: {text}")
        return ", ".join(names)

    def draw(self, chart: Chart) -> Figure:
        """Draw a chart. It travels without the page, so it carries any warning itself."""
        figure = Figure(figsize=(self._width, self._width), layout="constrained")
        axes = figure.subplots()
        axes.tick_params(labelsize=SMALL_FONT)
        positions = _numbers(self._values) if len(self._values) > 1 else None
        height = self._draw_dots(axes, chart) if positions is None else self._draw_lines(axes, chart, positions)
        if len(self._values) > 1:
            height += self._add_legend(figure, list(chart.lines))

        rows = [row for rows in chart.lines.values() for row in rows.values()]
        warnings = [scale_note(rows)]
        if any(row.left_out for row in rows):
            warnings.append(INCOMPLETE_NOTE)
        if footnote := "\n".join(self._wrap(text, share=_FOOTNOTE_SHARE) for text in warnings if text):
            figure.supxlabel(footnote, fontsize=SMALL_FONT - 1, x=0.01, ha="left")
        if title := self._wrap(self.describe_panel(chart), share=0.8):
            axes.set_title(title, fontsize=SMALL_FONT)
        height += _TEXT_HEIGHT * (len(footnote.splitlines()) + len(title.splitlines()))
        figure.set_figheight(min(height, _MAX_HEIGHT))
        return figure

    def _draw_lines(self, axes: Axes, chart: Chart, positions: Floats) -> float:
        """Draw a line for each series over the `positions` of the axis's values. Return the height that they need."""
        order = np.argsort(positions, kind="stable")
        values = [self._values[index] for index in order]
        positions = positions[order]
        is_logarithmic = _is_geometric(positions)
        places = np.log(positions) if is_logarithmic else positions
        estimates = [row.estimates[chart.metric.field] for rows in chart.lines.values() for row in rows.values()]
        has_bars = any(estimate and estimate.margin for estimate in estimates)
        step = min(_BAR_STEP * np.ptp(places), _BARS_SHARE * np.diff(places).min() / len(chart.lines))
        for number, (series, rows) in enumerate(chart.lines.items()):
            shift = (number - (len(chart.lines) - 1) / 2) * step if has_bars else 0.0
            shifted = np.exp(places + shift) if is_logarithmic else places + shift
            self._draw_marks(axes, chart.metric, list(map(rows.get, values)), shifted, "y", self._style(series))
        if is_logarithmic:
            axes.set_xscale("log")
            axes.set_xticks([], minor=True)
        labels = [chart_label(self._sweep.value_label(self._over, value)) for value in values]
        shown = _spaced_ticks(places, labels, self._characters)
        axes.set_xticks(positions[shown], [labels[index] for index in shown])
        axes.set_xlabel(self._wrap(self._sweep.label(self._over), share=0.8), fontsize=SMALL_FONT)
        height = min(_ASPECT * self._width, _MAX_PLOT_HEIGHT)
        self._scale_metric_axis(axes, chart, "y", share=height / self._width)
        return height + _TEXT_HEIGHT

    def _draw_dots(self, axes: Axes, chart: Chart) -> float:
        """Draw a group of dots for each value, or for one value a row for each series. Return the height needed."""
        count = len(chart.lines)
        is_grouped = len(self._values) > 1
        step = _DODGE / count if is_grouped else 1.0
        middle = (count - 1) / 2 if is_grouped else 0.0
        for number, (series, rows) in enumerate(chart.lines.items()):
            positions = np.arange(len(self._values), dtype=np.float64) + (number - middle) * step
            style = self._style(series) | {"linestyle": "none"}
            self._draw_marks(axes, chart.metric, [rows.get(value) for value in self._values], positions, "x", style)
        if is_grouped:
            names = [self._sweep.value_label(self._over, value) for value in self._values]
            axes.set_yticks(np.arange(len(names) - 1) + 0.5, minor=True)
            axes.grid(axis="y", which="minor")
        else:
            names = list(map(self._sweep.series_label, chart.lines))
        if is_grouped and self._over != SCENARIO:
            axes.set_ylabel(chart_label(self._sweep.label(self._over)), fontsize=SMALL_FONT)
        labels = [self._wrap(name, share=_NAMES_SHARE) for name in names]
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.tick_params(axis="y", which="both", left=False)
        axes.locator_params(axis="x", nbins=4)
        self._scale_metric_axis(axes, chart, "x", share=1 - _NAMES_SHARE)
        text_height = _TEXT_HEIGHT * max(len(label.splitlines()) for label in labels)
        dots_height = _DOT_HEIGHT * count if is_grouped else 0.0
        return _FRAME_HEIGHT + len(labels) * (max(text_height, dots_height) + _DOT_HEIGHT)

    def _style(self, series: Series) -> dict[str, Any]:
        """Return a series' look, which is the same in every chart. Markers are hollow, so that none hides another."""
        number = self._series.index(series)
        rounds = number // len(MARKERS)
        return {
            "color": GREY if series.policy == "none" else COLOURS[number % (len(COLOURS) - 1)],  # yellow is too faint
            "marker": MARKERS[number % len(MARKERS)],
            "linestyle": LINE_STYLES[(number + rounds) % len(LINE_STYLES)],
            "markerfacecolor": "none",
            "markersize": 4.5,
            "markeredgewidth": 0.9,
            "linewidth": 1.1,
        }

    @staticmethod
    def _draw_marks(
        axes: Axes,
        metric: Metric,
        rows: Sequence[Row | None],
        positions: Floats,
        along: Literal["x", "y"],
        style: dict[str, Any],
    ) -> None:
        """Draw the estimates of some rows, with the metric `along` one axis and their `positions` on the other."""
        estimates = [row.estimates[metric.field] if row else None for row in rows]
        means = with_nans([estimate.mean if estimate else None for estimate in estimates])
        margins = with_nans([estimate.margin if estimate else None for estimate in estimates])
        x, y = (means, positions) if along == "x" else (positions, means)
        bars: dict[str, Any] = {f"{along}err": margins} if np.isfinite(margins).any() else {}
        axes.errorbar(x, y, **bars, capsize=2, elinewidth=0.7, clip_on=False, zorder=3, **style)
        for row, *point in zip(rows, x, y, strict=True):
            if row and row.left_out and np.isfinite(point).all():
                axes.annotate(
                    INCOMPLETE_MARK, (point[0], point[1]), (3, 2), textcoords="offset points", size=SMALL_FONT
                )

    def _scale_metric_axis(self, axes: Axes, chart: Chart, name: Literal["x", "y"], share: float) -> None:
        """Label the metric's axis, which takes a `share` of the width, and make it reach zero."""
        sweep = self._sweep
        axis = axes.xaxis if name == "x" else axes.yaxis
        title, unit = heading_of(sweep, chart.metric)
        basis = "measured" if sweep.basis == "measured" else "computed"
        lines = [f"{title}, {basis}", f"({unit})"] if unit else [title, ""]
        if chart.paired:
            lines[1] = f"minus {sweep.series_label(sweep.baseline)} {lines[1]}"
            (axes.axvline if name == "x" else axes.axhline)(0, color="black", linewidth=0.6)
        axis.set_label_text(
            "\n".join(self._wrap(line, share=share + 0.1) for line in lines if line), fontsize=SMALL_FONT
        )
        if chart.metric.format(1).endswith("%"):
            axis.set_major_formatter(PercentFormatter(xmax=1))
        axes.grid(axis=name)
        lowest, highest = axis.get_data_interval()
        lowest, highest = min(lowest, 0.0), max(highest, 0.0)
        if lowest == highest:
            highest = chart.metric.min_axis or 1.0
            lowest = -highest if chart.paired else 0.0
        axes.set(**{f"{name}lim": (_MARGIN * lowest, _MARGIN * highest)})

    def _add_legend(self, figure: Figure, series: Sequence[Series]) -> float:
        """Put a legend above a chart, in as many columns as fit. Return its height."""
        labels = [self._wrap(self._sweep.series_label(each), share=0.8) for each in series]
        widest = max(len(line) for label in labels for line in label.split("\n"))
        columns = max(1, int(self._characters * 1.2) // (widest + _HANDLE_CHARACTERS))
        has_lines = _numbers(self._values) is not None
        handles = [Line2D([], [], **self._style(each)) for each in series]
        for handle in handles:
            handle.set_linestyle(handle.get_linestyle() if has_lines else "none")
        legend = figure.legend(
            handles,
            [""] * len(labels),
            loc="outside upper center",
            ncols=columns,
            fontsize=SMALL_FONT,
            handlelength=2.6,
            handletextpad=0.4,
            columnspacing=1,
            borderpad=0,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # only now, since a legend skips a name that starts with an underscore
        return _TEXT_HEIGHT * -(-sum(label.count("\n") + 1 for label in labels) // columns)

    def _wrap(self, text: str, share: float = 1.0) -> str:
        """Break a text into a few lines that fit a `share` of the width."""
        width = int(share * self._characters)
        return textwrap.fill(chart_label(text, _MAX_NAME_LINES * width), width)


def _parse_share(text: str) -> float:
    return parse_number(text.removesuffix("%")) / 100 if text.endswith("%") else parse_number(text)


def _numbers(values: Sequence[str]) -> Floats | None:
    """Return the numbers that an axis's values stand for, if all are quantities of one kind."""
    parsers: list[Callable[[str], float]] = [_parse_share, parse_rate, parse_time, parse_size]
    for parse in parsers:
        with suppress(ValueError):
            return np.array([parse(value) for value in values], dtype=float)
    return None


def _is_geometric(ascending: Floats) -> bool:
    """Tell whether some numbers are spread more evenly on a logarithmic axis than on a linear one."""
    if ascending[0] <= 0 or ascending[-1] < _MIN_LOG_RATIO * ascending[0]:
        return False
    logarithms = np.log(ascending)
    return bool(np.diff(logarithms).max() / np.ptp(logarithms) < np.diff(ascending).max() / np.ptp(ascending))


def _spaced_ticks(ascending: Floats, labels: Sequence[str], characters: int) -> list[int]:
    """Return the indices of the ticks whose labels fit side by side, on an axis that has room for some `characters`."""
    places = characters * (ascending - ascending[0]) / (np.ptp(ascending) or 1.0)
    shown = [0]
    for index in range(1, len(labels)):
        needed = (len(labels[index]) + len(labels[shown[-1]])) / 2 + _TICK_GAP
        if places[index] - places[shown[-1]] >= needed:
            shown.append(index)
    return shown
