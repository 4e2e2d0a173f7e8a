"""Writes a folder's report and exports. The modules that are slow to load are imported only when they are needed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairmeter._errors import InputError

if TYPE_CHECKING:
    from fairmeter.report._comparison import Comparison
    from fairmeter.report._sweep import SweepReport

REPORT_FILE = "report.html"
EXPORT_FOLDER = "export"
IMAGE_FORMATS = ("png", "svg", "pdf")
FORMATS = (*IMAGE_FORMATS, "csv")
SWEEP_FORMATS = (*FORMATS, "tex")
COLUMN_WIDTH = "3.33in"  # in ACM's and USENIX's papers; IEEE's columns are a little wider
_LENGTH = re.compile(r"(?P<number>[0-9]*\.?[0-9]+) *(?P<unit>in|cm|mm|pt)?")
_UNITS_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4, "pt": 72.27}  # the point is TeX's
_MIN_WIDTH, _MAX_WIDTH = 2, 12  # inches


@dataclass(frozen=True)
class SweepChoices:
    """What a sweep's report shows. Each attribute is an option of `fairmeter report`."""

    baseline: str | None = None
    over: str | None = None
    figures: Sequence[str] = ()
    labels: Mapping[str, str] | Sequence[str] = ()
    width: str | float | None = None

    def refuse_any(self, folder: Path) -> None:
        """Raise `InputError` if a choice was made, for a folder that holds no sweep."""
        for choice in fields(self):
            if getattr(self, choice.name):
                option = f"--{choice.name.removesuffix('s')}"
                raise InputError(f"{option} is for a sweep's folder, and this is none", file=str(folder))


def write_report(folder: str | os.PathLike[str], export: Iterable[str] = (), **choices: Any) -> Path:
    """Write `report.html` from the results of a sweep, of a comparison or of one run, and return its path.

    `export` names any of `png`, `svg`, `pdf`, `csv` and, for a sweep, `tex`, or `all`; those files go into `export/`
    beside the page. A sweep also takes these `choices`:

    Args:
        baseline: the policy that the others are compared with.
        over: the key of the charts' axis.
        figures: the names of the figures to show, such as `total_mbps`.
        labels: the text to show in place of some names.
        width: that of the charts, in inches or as a text such as `84mm`.
    """
    from fairmeter._sweep_index import is_sweep
    from fairmeter.report._comparison import Comparison

    path = Path(folder)
    sweep_choices = SweepChoices(**choices)
    if is_sweep(path):
        report_sweep(path, chosen_formats(export, SWEEP_FORMATS), sweep_choices)
        return path / REPORT_FILE
    sweep_choices.refuse_any(path)
    formats = chosen_formats(export)
    return write_comparison(Comparison.load(path), formats)


def chosen_formats(words: Iterable[str], known: Sequence[str] = FORMATS) -> list[str]:
    """Return those of the `known` formats that some words name. A word may list several, with commas."""
    names = {name.lower() for name in _split_words(words)}
    if unknown := names - {*known, "all"}:
        name = min(unknown)
        cause = "only a sweep can be exported" if name in SWEEP_FORMATS else "cannot export"
        raise InputError(f"{cause} as {name!r}; choose from {', '.join(known)} and all")
    return [name for name in known if name in names or "all" in names]


def _split_words(words: Iterable[str]) -> list[str]:
    if isinstance(words, str):
        words = [words]
    return [name.strip() for word in words for name in word.split(",")]


def report_sweep(folder: Path, formats: Sequence[str], choices: SweepChoices) -> SweepReport:
    """Write the page and the exports of the sweep in a folder, and return what they show."""
    from fairmeter._files import write_file
    from fairmeter.report._sweep import SweepReport
    from fairmeter.report._sweep_charts import SweepCharts
    from fairmeter.report._sweep_page import render_sweep_figures, render_sweep_page, render_sweep_tables

    width = _inches(COLUMN_WIDTH if choices.width is None else choices.width)
    sweep = SweepReport(folder, baseline=choices.baseline, figures=_split_words(choices.figures), labels=choices.labels)
    charts = SweepCharts(sweep, choices.over, width)
    write_file(folder / REPORT_FILE, render_sweep_page(sweep, charts))
    for name, text in render_sweep_tables(sweep, formats):
        write_file(folder / EXPORT_FOLDER / name, text)
    if image_formats := [name for name in formats if name in IMAGE_FORMATS]:
        for name, image in render_sweep_figures(charts, image_formats):
            write_file(folder / EXPORT_FOLDER / name, image)
    return sweep


def _inches(width: str | float) -> float:
    if length := _LENGTH.fullmatch(str(width).strip()):
        inches = float(length["number"]) / _UNITS_PER_INCH[length["unit"] or "in"]
        if _MIN_WIDTH <= inches <= _MAX_WIDTH:
            return inches
    cause = f"must be from {_MIN_WIDTH} to {_MAX_WIDTH} inches, written as 3.5in, 84mm or 240pt, not {width!r}"
    raise InputError(cause, place=("width",))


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
    if image_formats := [name for name in formats if name in IMAGE_FORMATS]:
        for name, image in render_figures(comparison, image_formats):
            write_file(folder / EXPORT_FOLDER / name, image)
    return folder / REPORT_FILE
