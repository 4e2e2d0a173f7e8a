"""`fairmeter report`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fairmeter.report._comparison import Comparison
from fairmeter.report._metrics import comparison_table
from fairmeter.report._terminal import stdout, warn
from fairmeter.report._write import EXPORT_FOLDER, chosen_formats, write_comparison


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
    path = write_comparison(comparison, formats)
    if formats:
        console.print(f"exports: {path.with_name(EXPORT_FOLDER)}", soft_wrap=True)
    console.print(f"report: {path}", soft_wrap=True)
    return comparison


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@export_option
def report(folder: Path, formats: list[str]) -> None:
    """Rebuild DIR/report.html from the results that compare or run stored there.

    Exits with 1 if a policy failed or a run is not valid; the page is written all the same.
    """
    if not publish(folder, formats).sound:
        raise SystemExit(1)
