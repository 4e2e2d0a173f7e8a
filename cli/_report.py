"""`fairmeter report`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fairmeter._sweep_index import is_sweep
from fairmeter.report._comparison import Comparison
from fairmeter.report._metrics import comparison_table
from fairmeter.report._terminal import printable, stdout, warn
from fairmeter.report._write import (
    COLUMN_WIDTH,
    EXPORT_FOLDER,
    REPORT_FILE,
    SWEEP_FORMATS,
    SweepChoices,
    chosen_formats,
    report_sweep,
    write_comparison,
)

_MAX_NOTES_SHOWN = 3


def export_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--export`, and call `command` with the checked `formats`."""
    return click.option(
        "--export",
        "formats",
        multiple=True,
        metavar="FORMAT",
        callback=lambda _context, _option, words: chosen_formats(words),
        help="Also write DIR/export/: png, svg, pdf, csv or all. Repeatable.",
    )(command)


def publish(folder: Path, formats: list[str]) -> Comparison:
    """Print a folder's table, write its report, and say where that is."""
    comparison = Comparison.load(folder)
    console = stdout()
    for text in comparison.warnings:
        warn(text)
    console.print(comparison_table(comparison), soft_wrap=True)
    _say_where(write_comparison(comparison, formats), formats)
    return comparison


def _say_where(page: Path, formats: list[str]) -> None:
    if formats:
        stdout().print(f"exports: {page.with_name(EXPORT_FOLDER)}", soft_wrap=True)
    stdout().print(f"report: {page}", soft_wrap=True)


def _publish_sweep(folder: Path, formats: list[str], choices: SweepChoices) -> bool:
    """Write a sweep's report, print its tables, and return whether all its cells are valid."""
    from fairmeter.report._estimate_tables import terminal_text  # loads SciPy

    sweep = report_sweep(folder, formats, choices)
    for text in sweep.notes[:_MAX_NOTES_SHOWN]:
        warn(printable(text))
    if more := sweep.notes[_MAX_NOTES_SHOWN:]:
        warn(f"and {len(more)} more, on the page")
    stdout().print(terminal_text(sweep), soft_wrap=True)
    _say_where(folder / REPORT_FILE, formats)
    return sweep.sound


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--export",
    multiple=True,
    metavar="FORMAT",
    help="Also write DIR/export/: png, svg, pdf, csv, a sweep's tables as tex, or all. Repeatable.",
)
@click.option("--baseline", metavar="POLICY", help="What a sweep's policies are compared with.  [default: the first]")
@click.option("--over", metavar="KEY", help="The axis of a sweep's charts: a key of --set or -o, or scenario.")
@click.option(
    "--figure", "figures", multiple=True, metavar="NAME", help="Show only this, as in total_mbps. Repeatable."
)
@click.option(
    "--label",
    "labels",
    multiple=True,
    metavar="NAME=TEXT",
    help="Your own words for a sweep's policy, scenario, axis, value or figure. Repeatable.",
)
@click.option("--width", metavar="LENGTH", help=f"Of a sweep's charts, in in, cm, mm or pt.  [default: {COLUMN_WIDTH}]")
def report(folder: Path, export: tuple[str, ...], **options: Any) -> None:
    """Write DIR/report.html from the results that run, compare or sweep stored there.

    A sweep's has means with confidence intervals, lines over an axis, and paired differences between policies.
    Exits with 1 if a run failed, is missing or is not valid; the page is written all the same.
    """
    choices = SweepChoices(**options)
    if is_sweep(folder):
        is_sound = _publish_sweep(folder, chosen_formats(export, SWEEP_FORMATS), choices)
    else:
        choices.refuse_any(folder)
        is_sound = publish(folder, chosen_formats(export)).sound
    if not is_sound:
        raise SystemExit(1)
