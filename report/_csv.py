"""Results as tidy tables: one observation to a row, and an empty cell for what is unknown.

Users' programs read these tables, so a new column goes at the end.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, fields

from fairmeter._result import FlowResult, Result
from fairmeter._summary import Summary, enforcement_error, is_averaged, link_names, load_of, slowdown_of
from fairmeter.report._comparison import Comparison
from fairmeter.report._run_charts import convergence_of

_Row = dict[str, object]  # cells by column; one that is missing is empty

# Columns that have the name of a field of `FlowResult`.
_RATE_FIELDS = "src dst protocol allocated_mbps offered_mbps measured_mbps goodput_mbps"
_MEAN_FIELDS = "mean_allocated_mbps mean_mbps sending_s guarantee_met"
_TRANSFER_FIELDS = "size_bytes arrived_bytes finished start_s waited_s completion_s predicted_completion_s"
_TIMELINE_FIELDS = "total_mbps demanded_mbps satisfied_mbps demand_utilization continued_mbps rerouted_mbps"
_QOS_COLUMNS = (
    "delay_ms delay_p99_ms jitter_ms loss loss_meter loss_queue loss_link loss_other rtt_ms retransmits congestion"
)
_SERIES_BY_COLUMN = {
    "allocated_mbps": "allocated_series",
    "measured_mbps": "series",
    "delay_ms": "delay_series",
    "delay_p99_ms": "delay_p99_series",
    "jitter_ms": "jitter_series",
    "loss": "loss_series",
    "rtt_ms": "rtt_series",
    "retransmits": "retransmits_series",
}


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Write rows as CSV. Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_escape_formula, row) for row in rows)
    return text.getvalue()


def _escape_formula(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    if cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def _flow_cells(flow: FlowResult) -> _Row:
    """Return a flow's fields under their own names, with those that are nested or derived."""
    cells: _Row = {**dict(flow), "flow": flow.name, "error": enforcement_error(flow)}
    if flow.delay_ms:
        cells["delay_ms"] = flow.delay_ms.median
        cells["delay_p99_ms"] = flow.delay_ms.p99
    if flow.loss_by:
        cells |= {f"loss_{cause}": share for cause, share in flow.loss_by}
    return cells


def _flow_rows(result: Result) -> Iterator[_Row]:
    for flow in result.flows:
        yield {**_flow_cells(flow), "slowdown": slowdown_of(result, flow)}


def _phase_rows(result: Result) -> Iterator[_Row]:
    for phase in result.phases:
        for flow in phase.flows:
            yield {**_flow_cells(flow), "start_s": phase.start, "end_s": phase.end}


def _path_rows(result: Result) -> Iterator[_Row]:
    for flow in result.flows:
        for path in flow.paths:
            yield {**dict(path), "flow": flow.name, "path": " → ".join(path.nodes)}


def _link_rows(result: Result) -> Iterator[_Row]:
    for name, link in zip(link_names(result.links), result.links, strict=True):
        cells = {**dict(link), "link": name, "from": link.src, "to": link.dst, "load": load_of(result, link)}
        yield cells | {"down_s": sum(end - start for start, end in link.down) if is_averaged(result) else None}


def _series_rows(result: Result) -> Iterator[_Row]:
    for flow in result.flows:
        series = {column: dict(getattr(flow, field)) for column, field in _SERIES_BY_COLUMN.items()}
        for end, _ in flow.series:
            cells = {column: values.get(end) for column, values in series.items()}
            yield {"flow": flow.name, "end_s": end, "flood": flow.flood, **cells}


def _event_rows(result: Result) -> Iterator[_Row]:
    for event in result.events:
        yield {
            "at_s": event.at,
            "kind": event.kind,
            "event": event.text,
            "installed_after_s": event.installed_after,
            "settled_after_s": event.settled_after,
            "outage_s": event.outage,
        }


def _timeline_rows(result: Result) -> Iterator[_Row]:
    columns = dict(result.timeline or {})
    for values in zip(*columns.values(), strict=True):
        row = dict(zip(columns, values, strict=True))
        yield row | {"start_s": row["start"], "end_s": row["end"]}


def _convergence_rows(result: Result) -> Iterator[_Row]:
    if curve := convergence_of(result):
        for round_number, value in curve.points.tolist():
            yield {"quantity": curve.label, "round": f"{round_number:.15g}", "value": value}


_TABLES: dict[str, tuple[str, Callable[[Result], Iterator[_Row]]]] = {
    "flows": (
        f"flow {_RATE_FIELDS} error problem reason {_QOS_COLUMNS} {_TRANSFER_FIELDS} slowdown flood {_MEAN_FIELDS}",
        _flow_rows,
    ),
    "phases": (f"start_s end_s flow {_RATE_FIELDS} error {_QOS_COLUMNS} flood", _phase_rows),
    "paths": ("flow path allocated_mbps measured_mbps", _path_rows),
    "links": (
        "link from to capacity_mbps allocated_mbps measured_mbps load dropped_packets loss flows_mbps down_s",
        _link_rows,
    ),
    "series": (f"flow end_s {' '.join(_SERIES_BY_COLUMN)} flood", _series_rows),
    "events": ("at_s kind event installed_after_s settled_after_s outage_s", _event_rows),
    "timeline": (f"start_s end_s {_TIMELINE_FIELDS}", _timeline_rows),
    "convergence": ("quantity round value", _convergence_rows),
}


def tables(comparison: Comparison) -> Iterator[tuple[str, str]]:
    """Yield each file's name and text. Every row says whether it is valid, since rows get copied out alone."""
    yield "summary.csv", _summary_table(comparison)
    for name, (columns, rows_of) in _TABLES.items():
        rows = (
            {"policy": run.label, "valid": run.sound, **row} for run in comparison.runs for row in rows_of(run.result)
        )
        yield f"{name}.csv", _table_text(columns.split(), rows)


def _summary_table(comparison: Comparison) -> str:
    columns = ["scale", *(field.name for field in fields(Summary))]
    columns.insert(columns.index("worst_error") + 1, "problems")
    rows: list[_Row] = [
        {
            **asdict(run.summary),
            "policy": run.label,
            "valid": run.sound,
            "scale": run.result.scale,
            "unmeasured": len(run.summary.unmeasured),
            "problems": "; ".join(run.result.problems),
        }
        for run in comparison.runs
    ]
    rows += [{"policy": label, "valid": False, "problems": reason} for label, reason in comparison.failures.items()]
    return _table_text(columns, rows)


def _table_text(columns: Iterable[str], rows: Iterable[_Row]) -> str:
    headings = ["policy", "valid", *columns]
    return csv_text([headings, *([row.get(heading) for heading in headings] for row in rows)])
