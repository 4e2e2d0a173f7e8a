"""Turns charts into files for papers, and into SVG for the page. Both show the same drawings."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from fairmeter.report._comparison import Comparison, Run, folder_name
from fairmeter.report._completion_charts import completions_chart, completions_overview, prediction_chart
from fairmeter.report._delay_chart import delay_chart
from fairmeter.report._metrics import felt_metrics, scaling, shown_metrics
from fairmeter.report._overview_charts import rates_chart, summary_chart
from fairmeter.report._run_charts import convergence_chart, enforcement_chart, throughput_chart
from fairmeter.report._style import VERMILION, report_style, settle
from fairmeter.report._topology_chart import topology_chart

_RUN_CHARTS = {
    "topology": topology_chart,
    "enforcement": enforcement_chart,
    "throughput": throughput_chart,
    "delay": delay_chart,
    "completions": completions_chart,
    "prediction": prediction_chart,
    "convergence": convergence_chart,
}
_UNDATED: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_TAG = re.compile(r'<a xlink:href="#(flow|link|node)-(\d+)"[^>]*>')


def run_figures(run: Run) -> Iterator[tuple[str, Figure]]:
    """The charts that a run has data for. Those of an unsound run are stamped."""
    for name, draw in _RUN_CHARTS.items():
        if figure := draw(run.result):
            if not run.sound:
                look: dict[str, Any] = {"fontsize": 40, "fontweight": "bold", "color": VERMILION, "alpha": 0.3}
                figure.text(0.5, 0.5, run.status, ha="center", va="center", rotation=10, gid="stamp", **look)
            yield name, figure


def pictures(comparison: Comparison, kinds: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Every chart in each format, with its file's name."""
    with report_style():
        for name, figure in _all_figures(comparison.runs):
            if figure:
                figure.text(0.005, 0.005, scaling(comparison.runs), fontsize=6.5, va="bottom")
                _drop_tags(figure)
                settle(figure)
                for kind in kinds:
                    picture = io.BytesIO()
                    figure.savefig(picture, format=kind, metadata=_UNDATED[kind])
                    yield f"{name}.{kind}", picture.getvalue()


def _all_figures(runs: Sequence[Run]) -> Iterator[tuple[str, Figure | None]]:
    if runs:
        yield "summary", summary_chart(runs, shown_metrics(runs))
        yield "summary-felt", summary_chart(runs, felt) if (felt := felt_metrics(runs)) else None
        yield "completions", completions_overview(runs)
        yield "rates", rates_chart(runs)
    for run in runs:
        yield from ((f"{folder_name(run.label)}-{name}", figure) for name, figure in run_figures(run))


def _drop_tags(figure: Figure) -> None:
    for axes in figure.axes:
        for collection in axes.collections:
            collection.set_urls([None])
        for mark in (*axes.patches, *axes.collections):
            mark.set_url(None)


def inline_svg(figure: Figure, key: str) -> str:
    """A chart as markup whose text is text, whose ids depend on `key`, and whose tagged marks have `data-` numbers."""
    text = io.StringIO()
    settle(figure)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": key}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    # Matplotlib escapes the angle brackets in users' names, so these patterns match only its own markup.
    svg = _TAG.sub(r'<g data-\1="\2">', text.getvalue()).replace("</a>", "</g>")
    svg = re.sub(r'<g id="[^"]*">', lambda found: '<g class="stamp">' if "stamp" in found[0] else "<g>", svg)
    svg = re.sub(r'<path d="[^"]*"', lambda found: re.sub(r"(\.\d\d)\d+|\s(?=\s)", r"\1", found[0]), svg)
    return svg[svg.index("<svg") :]
