"""Writes a folder's report and exports. Matplotlib loads only when it is needed."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fairmeter._errors import InputError

if TYPE_CHECKING:
    from fairmeter.report._comparison import Comparison

REPORT_FILE = "report.html"
EXPORT_FOLDER = "export"
FORMATS = "png", "svg", "pdf", "csv"


def write_report(folder: str | os.PathLike[str], export: Iterable[str] = ()) -> Path:
    """Write `report.html` from the results of a comparison or of one run, and return its path.

    `export` names any of `png`, `svg`, `pdf` and `csv`, or `all`; those files go into `export/` beside the page.
    """
    from fairmeter.report._comparison import Comparison

    formats = chosen_formats(export)
    return write_comparison(Comparison.load(Path(folder)), formats)


def chosen_formats(words: Iterable[str]) -> list[str]:
    """The formats that some words name. A word may list several, with commas."""
    names = {
        name.strip().lower() for word in ([words] if isinstance(words, str) else words) for name in word.split(",")
    }
    if unknown := sorted(names - {*FORMATS, "all"}):
        raise InputError(f"cannot export as {unknown[0]!r}; choose from {', '.join(FORMATS)} and all")
    return [name for name in FORMATS if names & {name, "all"}]


def write_comparison(comparison: Comparison, formats: list[str]) -> Path:
    """Write the page and the exports into the comparison's folder."""
    from fairmeter._files import write_file
    from fairmeter.report._csv import tables
    from fairmeter.report._page import page, pictures

    folder = comparison.folder
    write_file(folder / REPORT_FILE, page(comparison))
    if "csv" in formats:
        for name, text in tables(comparison):
            write_file(folder / EXPORT_FOLDER / name, text)
    if kinds := [kind for kind in formats if kind != "csv"]:
        for name, picture in pictures(comparison, kinds):
            write_file(folder / EXPORT_FOLDER / name, picture)
    return folder / REPORT_FILE
