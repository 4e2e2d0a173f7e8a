"""Writes a folder's report and exports. The modules that are slow to load are imported only when they are needed."""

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
FORMATS = ("png", "svg", "pdf", "csv")


def write_report(folder: str | os.PathLike[str], export: Iterable[str] = ()) -> Path:
    """Write `report.html` from the results of a comparison or of one run, and return its path.

    `export` names any of `png`, `svg`, `pdf` and `csv`, or `all`; those files go into `export/` beside the page.
    """
    from fairmeter.report._comparison import Comparison

    formats = chosen_formats(export)
    return write_comparison(Comparison.load(Path(folder)), formats)


def chosen_formats(words: Iterable[str]) -> list[str]:
    """Return the formats that some words name. A word may list several, with commas."""
    if isinstance(words, str):
        words = [words]
    names = {name.strip().lower() for word in words for name in word.split(",")}
    if unknown := names - {*FORMATS, "all"}:
        raise InputError(f"cannot export as {min(unknown)!r}; choose from {', '.join(FORMATS)} and all")
    return [name for name in FORMATS if name in names or "all" in names]


def write_comparison(comparison: Comparison, formats: list[str]) -> Path:
    """Write the page and the exports into the comparison's folder, and return the page's path."""
    from fairmeter._files import write_file
    from fairmeter.report._csv import tables
    from fairmeter.report._page import render_figures, render_page

    folder = comparison.folder
    write_file(folder / REPORT_FILE, render_page(comparison))
    if "csv" in formats:
        for name, text in tables(comparison):
            write_file(folder / EXPORT_FOLDER / name, text)
    if image_formats := [name for name in formats if name != "csv"]:
        for name, image in render_figures(comparison, image_formats):
            write_file(folder / EXPORT_FOLDER / name, image)
    return folder / REPORT_FILE
