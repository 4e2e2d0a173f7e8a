"""How every figure looks, whatever the user's own Matplotlib settings, and the parts that several charts share."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from fairmeter._arrays import Floats
from fairmeter.report._comparison import PolicyRun

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Yellow is faint, so last.
BLUE = "#0072B2"
VERMILION = "#D55E00"
SKY_BLUE = "#56B4E9"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", SKY_BLUE, "#000000", "#F0E442")
LINE_STYLES = ("-", "--", "-.", ":")
MARKERS = "osD^vPX*"
INK = "#1c2530"
GREY = "#7b8590"
FAINT = "#e3e7eb"
SHADING = "#f2f5f8"
WIDTH = 7.2  # inches: both columns of a paper
SMALL_FONT = 7.5  # points
LEGEND_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}

_LOG_AXIS_RATIO = 30  # of the highest rate to the lower quartile, above which an axis is logarithmic
_MAX_LOG_RANGE = 1e5  # rates below the highest by more than this factor lie in the linear part of such an axis

BASE_SETTINGS = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}
"""What the report's figures share with those that reproduce the papers."""

_SETTINGS = {
    **BASE_SETTINGS,
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 9,
    "font.size": 8.5,
    "grid.color": FAINT,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "svg.hashsalt": "fairmeter",
    "text.parse_math": False,  # a name with two dollar signs is not a formula
}


@contextmanager
def report_style() -> Iterator[None]:
    """Apply the report's settings. Figures must be both drawn and saved in this context."""
    with style.context(_SETTINGS, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(height: float) -> Figure:
    """Make an empty figure that belongs to no window. `height` is in inches."""
    return Figure(figsize=(WIDTH, height), layout="constrained")


def freeze_layout(figure: Figure) -> None:
    """Lay a figure out once and for all. Otherwise each save draws it twice."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def run_colours(runs: Sequence[PolicyRun]) -> dict[str, str]:
    """Return each run's colour, by label. The unmetered baseline is grey."""
    metered = [run.label for run in runs if run.result.policy != "none"]
    colours = {label: COLOURS[index % len(COLOURS)] for index, label in enumerate(metered)}
    return {run.label: colours.get(run.label, GREY) for run in runs}


def chart_label(name: str, max_length: int = 26) -> str:
    """Make a user's name fit for a chart: on one line, and shortened in the middle if it is long."""
    name = "".join(letter if letter.isprintable() else "\N{REPLACEMENT CHARACTER}" for letter in name)
    if len(name) <= max_length:
        return name
    half = max_length // 2
    return f"{name[:half]}…{name[1 - half :]}"


def run_caption(run: PolicyRun) -> str:
    """Name a run in a chart. A chart travels without the page, so the name carries any warning."""
    label = chart_label(run.label)
    return label if run.sound else f"{label} ({run.status})"


def tag(kind: Literal["flow", "link", "node"], index: int) -> str:
    """Return the URL to put on a mark, by which the page's script knows what the mark stands for."""
    return f"#{kind}-{index}"


def scale_rate_axes(axes: Axes, rates: Sequence[float], which: Literal["x", "y", "xy"] = "y") -> None:
    """Scale the axes named in `which` from zero: linearly or, if the rates span decades, logarithmically."""
    positive = [rate for rate in rates if rate > 0]
    if not positive:
        positive = [1.0]
    highest = max(positive)
    lowest = max(min(positive), highest / _MAX_LOG_RANGE)
    is_logarithmic = highest > _LOG_AXIS_RATIO * np.percentile(positive, 25)
    margin = 1.4 if is_logarithmic else 1.06
    for name in which:
        if is_logarithmic:
            getattr(axes, f"set_{name}scale")("symlog", linthresh=power_of_ten_below(lowest), linscale=0.4)
            getattr(axes, f"{name}axis").set_major_formatter("{x:g}")
        getattr(axes, f"set_{name}lim")(0, highest * margin)


def power_of_ten_below(value: float) -> float:
    """Round a positive number down to a power of ten."""
    return float(10 ** np.floor(np.log10(value)))


def with_nans(values: Sequence[float | None]) -> Floats:
    """Return values as an array in which an unknown one is NaN, which Matplotlib does not draw."""
    return np.array(values, dtype=float)


def scatter_flows(axes: Axes, x: Floats, y: Floats) -> None:
    """Draw a tagged dot for each flow that has both figures. The arrays are in the order of the result's flows."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    dots = axes.scatter(x[known], y[known], s=16, c=BLUE, alpha=0.75, linewidths=0, zorder=3, clip_on=False)
    dots.set_urls([tag("flow", index) for index in known.tolist()])
