"""A sweep's records as a table for the terminal, and as CSV."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from rich.text import Text

from fairmeter.report._allocation_table import aligned
from fairmeter.report._csv import csv_text
from fairmeter.report._metrics import FELT_METRICS, METRICS, Metric

Record = Mapping[str, Any]

_PLACE = ("scenario", "policy", "options")
_LEFT_OUT = {"invalid": "NOT VALID", "failed": "FAILED", "pending": "not run"}
_MOST_TROUBLES = 8


def records_csv(records: Sequence[Record]) -> str:
    """Records with the same keys, one a row."""
    return csv_text([records[0].keys(), *(record.values() for record in records)])


def cell_line(cell: Record) -> str:
    """Which cell a record is about, and what became of it."""
    place = " ".join(filter(None, (cell[key] for key in _PLACE)))
    repeat = f", repeat {cell['repeat']}" * (cell["basis"] == "measured")
    outcome = ": ".join(filter(None, [_LEFT_OUT.get(cell["status"], "done"), cell["problems"]]))
    line = f"{place}, seed {cell['seed']}{repeat}: {outcome}"
    return line if line.isprintable() else repr(line)


def sweep_table(means: Sequence[Record], cells: Sequence[Record]) -> Text:
    """A row of means for each scenario, policy and set of options; then how to read them, and what they leave out."""
    points: dict[tuple[str, ...], dict[str, Record]] = defaultdict(dict)
    for mean in means:
        points[tuple(mean[key] for key in _PLACE)][mean["figure"]] = mean
    rows = [figures[METRICS[0].field] for figures in points.values()]
    measured = rows[0]["basis"] == "measured"
    metrics = METRICS if measured else METRICS[:-1]
    numbers = {"n": [str(row["n"]) for row in rows]}
    if scaled := any(row["scale"] != 1 for row in rows):
        numbers["scale"] = [f"{row['scale']:g}" for row in rows]
    numbers |= {each.short: _column(each, [figures[each.field] for figures in points.values()]) for each in metrics}
    words = {key: [row[key] for row in rows] for key in _PLACE if any(row[key] for row in rows)}
    left_out = [", ".join(f"{row[key]} {word}" for key, word in _LEFT_OUT.items() if row[key]) for row in rows]
    table = aligned(words | numbers | ({"left out": left_out} if any(left_out) else {}), right=numbers)
    known = {mean["figure"] for mean in means if mean["mean"] is not None}
    if more := [each for each in FELT_METRICS if each.field in known]:
        felt = {each.short: _column(each, [figures[each.field] for figures in points.values()]) for each in more}
        table.append("\n\n").append(aligned(words | felt, right=felt))

    table.append(f"\n\nRates are Mbit/s, {'measured at the receivers' if measured else 'allocated, not measured'}.")
    if scaled:
        table.append(" They are the scenario's times the scale.", style="yellow")
    shown = [figures[each.field] for figures in points.values() for each in (*metrics, *more)]
    if over := {mean["over"] for mean in shown if mean["low"] is not None}:
        table.append(f"\n± is the 95% confidence interval of the mean over n {' or '.join(sorted(over))}.")
    if any(mean["mean"] is not None and mean["low"] is None for mean in shown):
        table.append("\nA figure without ± has no interval: n is 1, or its samples are all the same.")
    troubles = [cell for cell in cells if cell["status"] in ("invalid", "failed")]
    if missing := sum(cell["status"] != "valid" for cell in cells):
        table.append(f"\nINCOMPLETE: the means leave out {missing} of {len(cells)} cells.", style="bold red")
    for cell in troubles[:_MOST_TROUBLES]:
        table.append(f"\n  - {cell_line(cell)}", style="red")
    if len(troubles) > _MOST_TROUBLES:
        table.append(f"\n  - and {len(troubles) - _MOST_TROUBLES} more, in cells.csv", style="red")
    return table


def _column(metric: Metric, means: Sequence[Record]) -> list[str]:
    """Each as `mean ± margin`, with the means under one another."""
    margins = ["" if mean["low"] is None else f" ± {_margin(metric, mean['high'] - mean['mean'])}" for mean in means]
    width = max(map(len, margins))
    texts = ("-" if mean["mean"] is None else metric.write(mean["mean"]) for mean in means)
    return [text + margin.ljust(width) for text, margin in zip(texts, margins, strict=True)]


def _margin(metric: Metric, margin: float) -> str:
    """Rounded up, so that no interval looks tighter than it is, and none looks like zero."""
    text = metric.write(margin).removeprefix("<")
    if "e" in text:
        return text
    step = 10.0 ** -(len(text.rstrip("%").partition(".")[2]) + 2 * text.endswith("%"))
    return metric.write(math.ceil(margin / step) * step)
