"""A sweep's records as a table for the terminal, and as CSV.

A *cell* is one run, and a *point* the cells with one scenario, value of each axis, policy and set of options. A record
is a row of `cells.csv` or of the table of means; the latter has a row for each point and figure.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, takewhile
from typing import Any

from rich.text import Text

from fairmeter._phases import PhaseSummary
from fairmeter.report._csv import csv_text
from fairmeter.report._metrics import (
    DEMAND_METRICS,
    ENFORCEMENT_ERROR,
    QOS_METRICS,
    RATE_METRICS,
    Metric,
    phase_columns,
)
from fairmeter.report._terminal import aligned, printable

Record = Mapping[str, Any]
_PointMeans = Mapping[str, Record]  # one point's means, by figure

_NAME_KEYS = ("scenario", "policy", "options")
EXCLUDED_STATUSES = {"invalid": "NOT VALID", "failed": "FAILED", "pending": "not run"}
_MAX_LISTED_CELLS = 8
_MAX_LISTED_PHASES = 24


def records_csv(records: Sequence[Record]) -> str:
    """Write records that have the same keys as CSV, one to a row."""
    return csv_text([records[0].keys(), *(record.values() for record in records)])


def _point_keys(record: Record) -> list[str]:
    """Return the columns that name a record's point. They come first, with the axes among them."""
    return list(takewhile(lambda key: key != "basis", record))


def cell_line(cell: Record) -> str:
    """Say which cell a record is about, and what became of it."""
    words = [cell[key] if key in _NAME_KEYS else f"{key}={cell[key]}" for key in _point_keys(cell) if cell[key]]
    line = " ".join(words)
    if cell["sample"]:
        line += f", {cell['sample']}"
    line += f", seed {cell['seed']}"
    if cell["basis"] == "measured":
        line += f", repeat {cell['repeat']}"
    line += f": {EXCLUDED_STATUSES.get(cell['status'], 'done')}"
    if cell["problems"]:
        line += f": {cell['problems']}"
    return printable(line)


def sweep_table(means: Sequence[Record], cells: Sequence[Record], phases: Sequence[Record] = ()) -> Text:
    """Show a row of means for each point, and its phases. Then say how to read them, and which cells they leave out."""
    points = _group_by_point(means)
    rows = [point[RATE_METRICS[0].field] for point in points]  # for what all of a point's records share
    is_measured = rows[0]["basis"] == "measured"
    is_scaled = any(row["scale"] != 1 for row in rows)
    main = (*RATE_METRICS, ENFORCEMENT_ERROR) if is_measured else RATE_METRICS
    known_figures = {mean["figure"] for mean in means if mean["mean"] is not None}
    others = [[metric for metric in group if metric.field in known_figures] for group in (DEMAND_METRICS, QOS_METRICS)]

    names = {key: [row[key] for row in rows] for key in _point_keys(rows[0]) if any(row[key] for row in rows)}
    numbers = {"n": [str(row["n"]) for row in rows]}
    if is_scaled:
        numbers["scale"] = [f"{row['scale']:g}" for row in rows]
    numbers |= _metric_columns(main, points)
    columns = names | numbers
    if any(row["covers"] not in ("run", "") for row in rows):
        columns["covers"] = [row["covers"] for row in rows]
    excluded = [_excluded_cell(row) for row in rows]
    if any(excluded):
        columns["left out"] = excluded
    table = aligned(columns, right=numbers)
    for metrics in filter(None, others):
        other_numbers = _metric_columns(metrics, points)
        table.append("\n\n").append(aligned(names | other_numbers, right=other_numbers))
    if 0 < len(phases) <= _MAX_LISTED_PHASES:
        table.append("\n\nSteady phases:\n").append(_phase_table(phases, list(names)))

    table.append(f"\n\nRates are Mbit/s, {'measured at the receivers' if is_measured else 'allocated, not measured'}.")
    if is_scaled:
        table.append(" They are the scenario's times the scale.", style="yellow")
    if phases and {row["covers"] for row in rows} <= {"run", ""}:
        table.append("\nFigures cover the whole run, and a flow's rate is its mean while it sends.")
    if len(phases) > _MAX_LISTED_PHASES:
        table.append("\nphases.csv has the phases.")
    _append_interval_notes(table, [point[metric.field] for point in points for metric in chain(main, *others)])
    _append_excluded_cells(table, cells)
    return table


def _phase_table(phases: Sequence[Record], name_keys: Sequence[str]) -> Text:
    numbers = phase_columns([PhaseSummary(*(phase[field] for field in PhaseSummary._fields)) for phase in phases])
    return aligned({key: [phase[key] for phase in phases] for key in name_keys} | numbers, right=numbers)


def _group_by_point(means: Sequence[Record]) -> list[_PointMeans]:
    points: dict[tuple[str, ...], dict[str, Record]] = defaultdict(dict)
    for mean in means:
        point = tuple(mean[key] for key in _point_keys(mean))
        points[point][mean["figure"]] = mean
    return list(points.values())


def _excluded_cell(row: Record) -> str:
    return ", ".join(f"{row[status]} {words}" for status, words in EXCLUDED_STATUSES.items() if row[status])


def _append_interval_notes(table: Text, means: Sequence[Record]) -> None:
    if sampled_over := {mean["over"] for mean in means if mean["low"] is not None}:
        table.append(f"\n± is the 95% confidence interval of the mean over n {' or '.join(sorted(sampled_over))}.")
    if any(mean["mean"] is not None and mean["low"] is None for mean in means):
        table.append("\nA figure without ± has no interval: n is 1, or its samples are all the same.")


def _append_excluded_cells(table: Text, cells: Sequence[Record]) -> None:
    if excluded := sum(cell["status"] != "valid" for cell in cells):
        table.append(f"\nINCOMPLETE: the means leave out {excluded} of {len(cells)} cells.", style="bold red")
    bad_cells = [cell for cell in cells if cell["status"] in ("invalid", "failed")]
    for cell in bad_cells[:_MAX_LISTED_CELLS]:
        table.append(f"\n  - {cell_line(cell)}", style="red")
    if len(bad_cells) > _MAX_LISTED_CELLS:
        table.append(f"\n  - and {len(bad_cells) - _MAX_LISTED_CELLS} more, in cells.csv", style="red")


def _metric_columns(metrics: Sequence[Metric], points: Sequence[_PointMeans]) -> dict[str, list[str]]:
    return {metric.heading: _mean_cells(metric, [point[metric.field] for point in points]) for metric in metrics}


def _mean_cells(metric: Metric, means: Sequence[Record]) -> list[str]:
    """Write each as `mean ± margin`, padded so that the means stand under one another."""
    values = ["-" if mean["mean"] is None else metric.format(mean["mean"]) for mean in means]
    margins = [
        "" if mean["low"] is None else f" ± {format_margin(metric, mean['high'] - mean['mean'])}" for mean in means
    ]
    width = max(map(len, margins))
    return [value + margin.ljust(width) for value, margin in zip(values, margins, strict=True)]


def format_margin(metric: Metric, margin: float) -> str:
    """Write a margin rounded up, so that no interval looks tighter than it is, and none looks like zero."""
    text = metric.format(margin).removeprefix("<")
    if "e" in text:
        return text
    decimals = len(text.rstrip("%").partition(".")[2])
    if text.endswith("%"):
        decimals += 2
    last_digit = 10.0**-decimals
    return metric.format(math.ceil(margin / last_digit) * last_digit)
