"""Results as tidy tables: one observation a row, an empty cell for what is unknown."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, fields

from fairmeter._results import FlowResult, Result, Summary, enforcement_error, link_names, load_of, slowdown_of
from fairmeter.report._comparison import Comparison
from fairmeter.report._run_charts import convergence_of

Rows = Iterator[tuple[object, ...]]

_FLOW = "flow src dst protocol allocated_mbps offered_mbps measured_mbps goodput_mbps error"
_FELT = "delay_ms delay_p99_ms jitter_ms loss loss_meter loss_queue loss_link loss_other rtt_ms retransmits congestion"
_TRANSFER = "size_bytes arrived_bytes finished start_s waited_s completion_s predicted_completion_s"
_SERIES = {
    "delay_ms": "delay_series",
    "delay_p99_ms": "delay_p99_series",
    "jitter_ms": "jitter_series",
    "loss": "loss_series",
    "rtt_ms": "rtt_series",
    "retransmits": "retransmits_series",
}


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which text that a spreadsheet would take for a formula has an apostrophe in front."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and (cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@")))
    return f"'{cell}" if risky else cell


def _figures(flow: FlowResult) -> tuple[object, ...]:
    rates = flow.allocated_mbps, flow.offered_mbps, flow.measured_mbps, flow.goodput_mbps
    return flow.name, flow.src, flow.dst, flow.protocol, *rates, enforcement_error(flow)


def _felt(flow: FlowResult) -> tuple[object, ...]:
    delays = flow.delay_ms.model_dump().values() if flow.delay_ms else [None] * 2
    causes = flow.loss_by.model_dump().values() if flow.loss_by else [None] * 4
    return *delays, flow.jitter_ms, flow.loss, *causes, flow.rtt_ms, flow.retransmits, flow.congestion


def _flows(result: Result) -> Rows:
    for flow in result.flows:
        transfer = (getattr(flow, name) for name in _TRANSFER.split())
        yield *_figures(flow), flow.problem, flow.reason, *_felt(flow), *transfer, slowdown_of(result, flow)


def _phases(result: Result) -> Rows:
    return ((phase.start, phase.end, *_figures(flow), *_felt(flow)) for phase in result.phases for flow in phase.flows)


def _paths(result: Result) -> Rows:
    for flow in result.flows:
        yield from ((flow.name, " → ".join(p.nodes), p.allocated_mbps, p.measured_mbps) for p in flow.paths)


def _links(result: Result) -> Rows:
    for name, link in zip(link_names(result.links), result.links, strict=True):
        rates = link.capacity_mbps, link.allocated_mbps, link.measured_mbps
        yield name, link.src, link.dst, *rates, load_of(result, link), link.dropped_packets, link.loss


def _series(result: Result) -> Rows:
    for flow in result.flows:
        allocated = dict(flow.allocated_series)
        felt = [dict(getattr(flow, series)) for series in _SERIES.values()]
        for end, rate in flow.series:
            yield flow.name, end, allocated.get(end), rate, *(values.get(end) for values in felt)


def _events(result: Result) -> Rows:
    return ((e.at, e.kind, e.text, e.installed_after, e.settled_after, e.outage) for e in result.events)


def _convergence(result: Result) -> Rows:
    if curve := convergence_of(result):
        yield from ((curve[0], f"{number:.15g}", value) for number, value in curve[1].tolist())


_TABLES: dict[str, tuple[str, Callable[[Result], Rows]]] = {
    "flows": (f"{_FLOW} problem reason {_FELT} {_TRANSFER} slowdown", _flows),
    "phases": (f"start_s end_s {_FLOW} {_FELT}", _phases),
    "paths": ("flow path allocated_mbps measured_mbps", _paths),
    "links": ("link from to capacity_mbps allocated_mbps measured_mbps load dropped_packets loss", _links),
    "series": (f"flow end_s allocated_mbps measured_mbps {' '.join(_SERIES)}", _series),
    "events": ("at_s kind event installed_after_s settled_after_s outage_s", _events),
    "convergence": ("quantity round value", _convergence),
}


def tables(comparison: Comparison) -> Iterator[tuple[str, str]]:
    """Each file's name and text. Every row says whether it is valid, since rows get copied out alone."""
    names = [field.name for field in fields(Summary)]
    names.insert(names.index("worst_error") + 1, "problems")  # later columns go at the end
    rows: list[Iterable[object]] = [["policy", "valid", "scale", *names]]
    for run in comparison.runs:
        figures = asdict(run.summary) | {"unmeasured": len(run.summary.unmeasured)}
        figures["problems"] = "; ".join(run.result.problems)
        rows.append([run.label, run.sound, run.result.scale, *map(figures.get, names)])
    rows += [[label, False, None, *map({"problems": why}.get, names)] for label, why in comparison.failures.items()]
    yield "summary.csv", csv_text(rows)
    for name, (heading, rows_of) in _TABLES.items():
        rows = [(run.label, run.sound, *row) for run in comparison.runs for row in rows_of(run.result)]
        yield f"{name}.csv", csv_text([["policy", "valid", *heading.split()], *rows])
