"""Renders a comparison: as one HTML page that loads nothing, and as image files. Both show the same charts."""

from __future__ import annotations

import base64
import hashlib
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from matplotlib import rc_context
from matplotlib.figure import Figure

from fairmeter._phases import main_events
from fairmeter._result import FlowResult, LinkResult, Result, title_of
from fairmeter._summary import (
    enforcement_error,
    flow_rate,
    group_totals,
    is_averaged,
    link_names,
    load_of,
    rate_of,
    transfers_of,
)
from fairmeter.report._comparison import Comparison, PolicyRun, folder_name, repeat_command
from fairmeter.report._metrics import (
    compared_phases,
    control_delay_note,
    demand_metrics,
    describe_basis,
    describe_coverage,
    describe_scale,
    failure_lines,
    has_floors,
    main_metrics,
    qos_columns,
    qos_metrics,
    sender_notes,
    transfer_columns,
)
from fairmeter.report._run_charts import convergence_chart, delay_chart, enforcement_chart, throughput_chart
from fairmeter.report._style import VERMILION, freeze_layout, report_style, run_colours
from fairmeter.report._summary_charts import (
    compared_completions_chart,
    completions_chart,
    prediction_chart,
    rates_chart,
    summary_chart,
)
from fairmeter.report._terminal import rate_cell
from fairmeter.report._timeline_chart import timeline_chart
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
_COMPARISON_CHARTS = {"rates": rates_chart, "completions": compared_completions_chart, "timeline": timeline_chart}
_TEMPLATE_FILTERS = {
    "rate": rate_cell,
    "error": enforcement_error,
    "control_delay_note": control_delay_note,
    "groups": group_totals,
    "has_floors": has_floors,
    "is_averaged": is_averaged,
    "main_events": main_events,
    "qos_columns": qos_columns,
    "sender_notes": sender_notes,
    "transfers": transfers_of,
    "transfer_columns": transfer_columns,
}
_STAMP_STYLE: dict[str, Any] = {"fontsize": 40, "fontweight": "bold", "color": VERMILION, "alpha": 0.3, "rotation": 10}
# Without a date, the same results give the same file.
_UNDATED_METADATA: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}

# Matplotlib escapes the angle brackets in users' names, so these patterns match only its own markup.
_SVG_TAG_LINK = re.compile(r'<a xlink:href="#(flow|link|node)-(\d+)"[^>]*>')
_SVG_GROUP_ID = re.compile(r'<g id="([^"]*)">')
_SVG_PATH_DATA = re.compile(r'<path d="[^"]*"')
_NEEDLESS_DIGITS_AND_SPACE = re.compile(r"(\.\d\d)\d+|\s(?=\s)")


def render_page(comparison: Comparison) -> str:
    """Return the text of `report.html`."""
    runs = comparison.runs
    with report_style():
        comparison_charts = _inline_comparison_charts(runs)
        run_charts = [_inline_run_charts(run, index) for index, run in enumerate(runs)]
    first = runs[0].result if runs else None
    script = read_asset("page.js")
    text = load_template("page.html").render(
        comparison=comparison,
        runs=runs,
        first=first,
        ecmp_labels=[run.label for run in runs if run.uses_ecmp],
        title=title_of(first.name) if first else "No results",
        switch_count=len(switches_of(first)) if first else 0,
        basis=describe_basis(runs),
        coverage=describe_coverage(runs),
        failures=failure_lines(first) if first else [],
        phases=compared_phases(runs),
        scale_note=describe_scale(runs),
        sender_notes=sender_notes([flow for run in runs for flow in run.result.flows]),
        main_metrics=main_metrics(runs),
        demand_metrics=demand_metrics(runs),
        qos_metrics=qos_metrics(runs),
        colours=run_colours(runs),
        comparison_charts=comparison_charts,
        run_charts=run_charts,
        facts=[list(_settings_and_environment(run.result)) for run in runs],
        command=repeat_command(comparison),
        scenario=_scenario_download(runs),
        data=[_script_data(run.result) for run in runs],
        style=read_asset("page.css"),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )
    return text.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def render_figures(comparison: Comparison, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the file name and the contents of every chart, in each of the `formats`."""
    with report_style():
        for name, figure in _all_figures(comparison.runs):
            if figure is None:
                continue
            figure.text(0.005, 0.005, describe_scale(comparison.runs), fontsize=6.5, va="bottom")
            _remove_tags(figure)
            yield from image_files(figure, name, formats)


def image_files(figure: Figure, stem: str, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the file name and the contents of a chart, in each of the `formats`."""
    freeze_layout(figure)
    for suffix in formats:
        image = io.BytesIO()
        figure.savefig(image, format=suffix, metadata=_UNDATED_METADATA[suffix])
        yield f"{stem}.{suffix}", image.getvalue()


def _all_figures(runs: Sequence[PolicyRun]) -> Iterator[tuple[str, Figure | None]]:
    if not runs:
        return
    yield "summary", summary_chart(runs, main_metrics(runs))
    yield "summary-felt", summary_chart(runs, qos_metrics(runs))
    for name, draw in _COMPARISON_CHARTS.items():
        yield name, draw(runs)
    for run in runs:
        for name, figure in _run_figures(run):
            yield f"{folder_name(run.label)}-{name}", figure


def _run_figures(run: PolicyRun) -> Iterator[tuple[str, Figure]]:
    """Draw the charts that a run has data for. Those of an unsound run are stamped with its status."""
    for name, draw in _RUN_CHARTS.items():
        figure = draw(run.result)
        if figure is None:
            continue
        if not run.sound:
            figure.text(0.5, 0.5, run.status, ha="center", va="center", gid="stamp", **_STAMP_STYLE)
        yield name, figure


def _remove_tags(figure: Figure) -> None:
    """Remove the URLs that tag marks for the page, since in a file they would be dead links."""
    for axes in figure.axes:
        for collection in axes.collections:
            collection.set_urls([None])
        for mark in (*axes.patches, *axes.collections):
            mark.set_url(None)


def _inline_comparison_charts(runs: Sequence[PolicyRun]) -> dict[str, str]:
    if len(runs) < 2:
        return {}
    figures = {name: draw(runs) for name, draw in _COMPARISON_CHARTS.items()}
    return {name: inline_svg(figure, salt=name) for name, figure in figures.items() if figure}


def _inline_run_charts(run: PolicyRun, index: int) -> dict[str, str]:
    return {name: inline_svg(figure, salt=f"{index}-{name}") for name, figure in _run_figures(run)}


def inline_svg(figure: Figure, salt: str) -> str:
    """Return a chart as SVG for the page. Its text stays text, and each tagged mark gets a `data-` attribute.

    `salt` must differ between the charts of a page, to keep their ids apart.
    """
    buffer = io.StringIO()
    freeze_layout(figure)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": salt}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    svg = buffer.getvalue()
    svg = svg[svg.index("<svg") :]
    svg = _SVG_TAG_LINK.sub(r'<g data-\1="\2">', svg).replace("</a>", "</g>")
    svg = _SVG_GROUP_ID.sub(lambda group: '<g class="stamp">' if group[1] == "stamp" else "<g>", svg)
    return _SVG_PATH_DATA.sub(lambda path: _NEEDLESS_DIGITS_AND_SPACE.sub(r"\1", path[0]), svg)


def load_template(name: str) -> Template:
    """Load a page's template, which escapes all text and may import the macros of `page.macros.html`."""
    environment = Environment(
        loader=FunctionLoader(read_asset),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(_TEMPLATE_FILTERS)
    return environment.get_template(name)


def read_asset(name: str) -> str:
    """Read a template, a style sheet or a script of this package."""
    return files("fairmeter.report").joinpath(name).read_text(encoding="utf-8")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _scenario_download(runs: Sequence[PolicyRun]) -> str:
    """Return the scenario as JSON in Base64. It is that of a run with ECMP if there is one, since others lack it."""
    if not runs:
        return ""
    run = next((run for run in runs if run.uses_ecmp), runs[0])
    return _base64(json.dumps(run.result.scenario).encode())


def _settings_and_environment(result: Result) -> Iterator[tuple[str, str]]:
    """Yield the name and the value of each setting and each fact about the machine. Nested ones are flattened."""
    facts = {**result.settings, "headroom": result.headroom, "scale": result.scale, **result.environment}
    for name, fact in facts.items():
        members = fact if isinstance(fact, Mapping) else {name: fact}
        for key, value in members.items():
            if value is not None:
                yield key.replace("_", " "), str(value)


def _script_data(result: Result) -> dict[str, Any]:
    """Return what `page.js` shows when a mark is pointed at or a flow is chosen, in the order of the tags."""
    flows = [
        {
            "name": flow.name,
            "allocated": rate_cell(flow.mean_allocated_mbps if is_averaged(result) else flow.allocated_mbps),
            "measured": rate_cell(flow_rate(result, flow) if result.traffic else None),
            "why": _describe_rate(result, flow),
            "paths": [{"nodes": path.nodes, "rate": rate_cell(rate_of(result, path))} for path in flow.paths],
        }
        for flow in result.flows
    ]
    links = [
        {"from": link.src, "to": link.dst, "text": f"{name}: {_describe_load(result, link)}"}
        for name, link in zip(link_names(result.links), result.links, strict=True)
    ]
    return {"flows": flows, "links": links, "nodes": switches_of(result)}


def _describe_rate(result: Result, flow: FlowResult) -> str:
    if flow.problem:
        return f"{flow.reason} It has no measurement: {flow.problem}.".lstrip()
    if is_averaged(result) and flow.window and flow.window != result.window and not flow.size_bytes:
        start, end = flow.window
        steady = f"From {start:.1f} to {end:.1f} s it got {rate_cell(flow.measured_mbps)}, on the paths below."
        return f"These are its means while it sent. {steady} {flow.reason}".rstrip()
    return flow.reason


def _describe_load(result: Result, link: LinkResult) -> str:
    if not link.capacity_mbps:
        return "down"
    load = load_of(result, link)
    if load is None:
        parts = [f"{link.capacity_mbps:g} Mbit/s, load unknown"]
    else:
        parts = [f"{load:.1%} of {link.capacity_mbps:g} Mbit/s"]
    if is_bottleneck(result, link):
        parts.append("a bottleneck")
    if link.flows_mbps is not None:
        parts.append(f"the flows' part is {link.flows_mbps / link.capacity_mbps:.1%}")
    parts += [f"down from {start:.1f} to {end:.1f} s" for start, end in link.down]
    return ", ".join(parts)
