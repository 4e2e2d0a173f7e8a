"""A sweep's means and differences as tables of text, which the terminal, the page and LaTeX each lay out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rich.text import Text

from fairmeter._statistics import CONFIDENCE, Estimate
from fairmeter.report._csv import csv_text
from fairmeter.report._metrics import Metric
from fairmeter.report._sweep import Row, SweepReport
from fairmeter.report._sweep_table import format_margin
from fairmeter.report._terminal import aligned, printable

INCOMPLETE_MARK = "\N{DAGGER}"
INCOMPLETE_NOTE = f"{INCOMPLETE_MARK} Leaves out runs that are not valid or missing."
_BASES = {"measured": "Measured with traffic.", "allocated": "Computed from allocations, not measured."}
_MAX_LISTED_FAULTS = 8


class Number(NamedTuple):
    """An estimate as text. A part that it lacks is empty. It `differs` if it is a difference whose interval omits 0."""

    sign: str = ""
    value: str = ""
    margin: str = ""
    differs: bool = False


class TableRow(NamedTuple):
    """A `row` as text: the `names` that tell it from the others, and a number for each metric."""

    row: Row
    names: list[str]
    numbers: list[Number]


@dataclass(frozen=True)
class Table:
    """A table of means or of differences. Each of the `headings` of its `metrics` is a title and a unit."""

    ending: str  # of its file's name
    name_headings: list[str]
    metrics: Sequence[Metric]
    headings: list[tuple[str, str]]
    rows: list[TableRow]
    notes: list[str]


def tables_of(sweep: SweepReport, *, paired: bool) -> list[Table]:
    """Return a table for each group of metrics: of the means or, if `paired`, of the differences from the baseline."""
    rows = sweep.differences if paired else sweep.means
    if not rows:
        return []
    keys = [key for key, values in sweep.axes.items() if len(values) > 1]
    is_scaled = len({row.scale for row in rows}) > 1
    name_headings = list(map(sweep.label, [*keys, "policy"]))
    if is_scaled:
        name_headings.append("scale")

    def names(row: Row) -> list[str]:
        texts = [sweep.value_label(key, value) for key, value in row.setting if key in keys]
        texts.append(sweep.series_label(row.series))
        return [*texts, f"{row.scale:g}"] if is_scaled else texts

    tables = []
    for ending, metrics in sweep.metric_groups.items():
        texts = [
            TableRow(row, names(row), [_number(metric, row.estimates[metric.field], paired) for metric in metrics])
            for row in rows
        ]
        headings = [heading_of(sweep, metric) for metric in metrics]
        tables.append(Table(ending, name_headings, metrics, headings, texts, list(_notes(sweep, texts, paired))))
    return tables


def heading_of(sweep: SweepReport, metric: Metric) -> tuple[str, str]:
    """Return a metric's title and unit. The user's label stands for both."""
    if metric.field in sweep.labels:
        return sweep.labels[metric.field], ""
    return metric.title, metric.unit


def _number(metric: Metric, estimate: Estimate | None, paired: bool) -> Number:
    if estimate is None:
        return Number()
    mean, margin = estimate
    sign = ""
    if mean < 0:
        sign = "\N{MINUS SIGN}"
    elif paired and mean > 0:
        sign = "+"
    if margin is None:
        return Number(sign, metric.format(abs(mean)))
    return Number(sign, metric.format(abs(mean)), format_margin(metric, margin), paired and abs(mean) > margin)


def _notes(sweep: SweepReport, texts: Sequence[TableRow], paired: bool) -> Iterator[str]:
    """Yield what a reader must know of a table, in lines that fit a paper's column."""
    rows = [text.row for text in texts]
    numbers = [number for text in texts for number in text.numbers]
    yield _BASES[sweep.basis]
    if partial := {sweep.covers(row, paired=paired) for row in rows} - {"run", ""}:
        yield f"Some figures cover: {'; '.join(sorted(partial))}."
    if scale := scale_note(rows):
        yield scale
    if paired:
        yield f"Paired differences from {sweep.series_label(sweep.baseline)}."
        if any(number.value.endswith("%") for number in numbers):
            yield "Those of percentages are in points."
    if any(number.margin for number in numbers):
        kinds = sorted({text.row.kind for text in texts if any(number.margin for number in text.numbers)})
        yield f"± is the {CONFIDENCE:.0%} confidence interval over n {' or '.join(kinds)}."
    if any(number.value and not number.margin for number in numbers):
        yield "No ±: n is 1, or all samples are the same."
    if any(row.left_out for row in rows):
        yield INCOMPLETE_NOTE


def scale_note(rows: Sequence[Row]) -> str:
    """Return a sentence if some rows' rates are not their scenario's own, and otherwise nothing."""
    scales = sorted({row.scale for row in rows})
    if all(scale == 1 for scale in scales):
        return ""
    return f"Rates are scaled by {' or '.join(f'{scale:g}' for scale in scales)}."


def terminal_text(sweep: SweepReport) -> Text:
    """Lay out all the tables for the terminal, and then whatever went wrong."""
    parts = []
    for table in [*tables_of(sweep, paired=False), *tables_of(sweep, paired=True)]:
        parts.append(_terminal_table(table).append("\n" + " ".join(map(printable, table.notes))))
    if not sweep.sound:
        lines = [f"INCOMPLETE: the means leave out {sweep.left_out} of {sweep.cell_count} cells."]
        lines += [f"  - {printable(fault)}" for fault in sweep.faults[:_MAX_LISTED_FAULTS]]
        if more := sweep.faults[_MAX_LISTED_FAULTS:]:
            lines.append(f"  - and {len(more)} more, on the page")
        parts.append(Text("\n".join(lines), style="red"))
    return Text("\n\n").join(parts)


def _terminal_table(table: Table) -> Text:
    columns = {}
    for position, heading in enumerate(table.name_headings):
        columns[heading] = [text.names[position] for text in table.rows]
    numbers = {"n": [f"{INCOMPLETE_MARK if text.row.left_out else ''}{text.row.n}" for text in table.rows]}
    for position, metric in enumerate(table.metrics):
        cells = [text.numbers[position] for text in table.rows]
        margins = [f" ± {cell.margin}" if cell.margin else "" for cell in cells]
        width = max(map(len, margins))
        numbers[metric.heading] = [
            f"{cell.sign}{cell.value or '-'}{margin:{width}}" for cell, margin in zip(cells, margins, strict=True)
        ]
    return aligned(columns | numbers, right=numbers)


def estimates_csv(sweep: SweepReport, *, paired: bool) -> str:
    """Write the means or the differences as CSV, with a row for each point and figure."""
    shared = {"basis": sweep.basis}
    if paired:
        shared["baseline"] = sweep.baseline.name
    statistics = ["figure", "mean", "low", "high", "n", "over", "left_out", "covers"]
    lines: list[Sequence[object]] = [[*sweep.axes, "policy", "options", *shared, "scale", *statistics]]
    for row in sweep.differences if paired else sweep.means:
        point = [*dict(row.setting).values(), *row.series, *shared.values(), row.scale]
        covers = sweep.covers(row, paired=paired)
        for name, estimate in row.estimates.items():
            bounds = estimate.bounds if estimate else (None, None)
            lines.append([*point, name, estimate and estimate.mean, *bounds, row.n, row.kind, row.left_out, covers])
    return csv_text(lines)
