"""How every figure looks, whatever the user's own Matplotlib settings."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from fairmeter._model import Floats
from fairmeter.report._comparison import Run

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Yellow is faint, so last.
COLOURS = BLUE, VERMILION, *_ = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"
INK, GREY, FAINT = "#1c2530", "#7b8590", "#e3e7eb"
MARKERS = "osD^vPX*"
WIDTH = 7.2  # inches: both columns of a paper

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
    """Figures must be both drawn and saved in this context."""
    with style.context(_SETTINGS, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(height: float) -> Figure:
    """An empty figure that belongs to no window."""
    return Figure(figsize=(WIDTH, height), layout="constrained")


def settle(figure: Figure) -> None:
    """Lay a figure out once and for all. Otherwise each save draws it twice."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def colours_of(runs: Sequence[Run]) -> dict[str, str]:
    """Each run's colour. The unmetered baseline is grey."""
    metered = [run.label for run in runs if run.result.policy != "none"]
    colours = {label: COLOURS[number % len(COLOURS)] for number, label in enumerate(metered)}
    return {run.label: colours.get(run.label, GREY) for run in runs}


def legible(name: str, most: int = 26) -> str:
    """A user's name, on one line and short enough for a chart."""
    name = "".join(letter if letter.isprintable() else "\N{REPLACEMENT CHARACTER}" for letter in name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def caption(run: Run) -> str:
    """A run's name in a chart, which travels without the page and so must carry its own warning."""
    return legible(run.label) if run.sound else f"{legible(run.label)} ({run.status})"


def tag(kind: str, number: int) -> str:
    """A link to put on a mark, by which the page's script knows it as a `flow`, `link` or `node`."""
    return f"#{kind}-{number}"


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


def flow_dots(axes: Axes, x: Floats, y: Floats) -> None:
    """A dot for each flow that has both figures."""
    known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    dots = axes.scatter(x[known], y[known], 16, BLUE, alpha=0.75, linewidths=0, zorder=3, clip_on=False)
    dots.set_urls([tag("flow", number) for number in known.tolist()])
