"""Fills in `page.html`. The result is one file that loads nothing."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from fairmeter._results import (
    LinkResult,
    Result,
    enforcement_error,
    group_totals,
    link_names,
    load_of,
    main_events,
    rate_of,
    title_of,
    transfers_of,
)
from fairmeter.report._comparison import Comparison, Run, folder_name, repeat_command
from fairmeter.report._metrics import (
    FELT,
    OVERDRIVEN,
    basis,
    felt_metrics,
    is_overdriven,
    scaling,
    shown_metrics,
    transfer_columns,
    with_figures,
)
from fairmeter.report._result_table import rate_cell
from fairmeter.report._run_charts import convergence_chart, delay_chart, enforcement_chart, throughput_chart
from fairmeter.report._style import VERMILION, colours_of, report_style, settle
from fairmeter.report._summary_charts import (
    completions_chart,
    completions_overview,
    prediction_chart,
    rates_chart,
    summary_chart,
)
from fairmeter.report._topology_chart import is_bottleneck, switches_of, topology_chart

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


def page(comparison: Comparison) -> str:
    """The text of `report.html`."""
    runs = comparison.runs
    with report_style():
        overview = rates_chart(runs) if len(runs) > 1 else None
        rates = overview and inline_svg(overview, "rates")
        overview = completions_overview(runs) if len(runs) > 1 else None
        completions = overview and inline_svg(overview, "completions")
        charts = [
            {name: inline_svg(figure, f"{number}-{name}") for name, figure in run_figures(run)}
            for number, run in enumerate(runs)
        ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"rate": rate_cell, "error": enforcement_error, "groups": group_totals}
    environment.filters |= {"main_events": main_events, "transfers": transfers_of, "transfer_columns": transfer_columns}
    environment.filters["felt_columns"] = lambda flows: with_figures(FELT, flows)
    environment.tests["overdriven"] = is_overdriven
    script = _asset("page.js")
    first = runs[0].result if runs else None
    # A policy that chooses its paths has no routing in its scenario.
    by_ecmp = [run for run in runs if run.result.scenario.get("routing") == "ecmp"]
    text = environment.from_string(_asset("page.html")).render(
        comparison=comparison,
        runs=runs,
        first=first,
        by_ecmp=[run.label for run in by_ecmp],
        title=title_of(first.name) if first else "No results",
        switches=len(switches_of(first)) if first else 0,
        basis=basis(runs),
        scaling=scaling(runs),
        metrics=shown_metrics(runs),
        felt=felt_metrics(runs),
        completions=completions,
        overdriven=OVERDRIVEN.replace("`", ""),
        colours=colours_of(runs),
        rates=rates,
        charts=charts,
        facts=[list(_facts(run.result)) for run in runs],
        command=repeat_command(comparison),
        scenario=first and base64.b64encode(json.dumps((by_ecmp or runs)[0].result.scenario).encode()).decode(),
        data=[_script_data(run) for run in runs],
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return text.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _asset(name: str) -> str:
    return files("fairmeter.report").joinpath(name).read_text(encoding="utf-8")


def _facts(result: Result) -> Iterator[tuple[str, str]]:
    """The settings and the environment, flattened."""
    facts = {**result.settings, "headroom": result.headroom, "scale": result.scale, **result.environment}
    for name, value in facts.items():
        for key, each in value.items() if isinstance(value, Mapping) else [(name, value)]:
            if each is not None:
                yield key.replace("_", " "), str(each)


def _script_data(run: Run) -> dict[str, Any]:
    """What the script shows when a mark is pointed at or a flow is chosen."""
    result = run.result
    flows = [
        {
            "name": flow.name,
            "allocated": rate_cell(flow.allocated_mbps),
            "measured": rate_cell(flow.measured_mbps),
            "why": " ".join(filter(None, [flow.reason, flow.problem and f"It has no measurement: {flow.problem}."])),
            "paths": [{"nodes": path.nodes, "rate": rate_cell(rate_of(result, path))} for path in flow.paths],
        }
        for flow in result.flows
    ]
    links = [
        {"from": link.src, "to": link.dst, "text": f"{name}: {_load_in_words(result, link)}"}
        for name, link in zip(link_names(result.links), result.links, strict=True)
    ]
    return {"flows": flows, "links": links, "nodes": switches_of(result)}


def _load_in_words(result: Result, link: LinkResult) -> str:
    if (load := load_of(result, link)) is None:
        return f"{link.capacity_mbps:g} Mbit/s, load unknown" if link.capacity_mbps else "down"
    return f"{load:.1%} of {link.capacity_mbps:g} Mbit/s{', a bottleneck' * is_bottleneck(result, link)}"
