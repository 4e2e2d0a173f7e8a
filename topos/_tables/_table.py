"""Rows of cells, and the search for the header at which a table starts among them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._units import unit_kind
from fairmeter.topos._input._diagnostics import Location, abbreviate
from fairmeter.topos._input._files import Source, is_same_unit
from fairmeter.topos._input._headings import END_COLUMNS, Columns, Confidence, is_unit, read_headings, split_unit
from fairmeter.topos._tables._numbers import is_missing, is_rate

MAX_TOP_ROWS = 50  # that are searched for a header
SAMPLED_CELLS = 100  # of a row, that are examined to tell what kind of row it is
_SAMPLED_CHARACTERS = 300  # of a title or a heading, that are searched for a unit
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}
_TOTAL = re.compile(r"(grand |sub-?|row |column )?(totals?|sum)\b.{0,20}|Σ", re.IGNORECASE)
_CUT_THOUSANDS = re.compile(r"[1-9]\d{0,2},0\d\d(\.\d+)?( ?[^\d\s.]\D*)?")

RowTest = Callable[[Sequence[str]], bool]


class Row(NamedTuple):
    """The cells of a row that starts on `line`, trimmed, and without the empty ones at its end."""

    line: int
    cells: list[str]
    height: int = 1  # lines

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """One way to cut a file into cells: by a `delimiter`, or as a workbook's `sheet`.

    `top` has the first rows, and `comments` the comments among them. `rows_from` reads the rows from a line on. It
    parses a text anew on each call, so that a large file is never held as cells.
    """

    source: Source
    top: Sequence[Row]
    rows_from: Callable[[int], Iterator[Row]]
    comments: Sequence[Row] = ()
    delimiter: str = ""
    sheet: str = ""

    @property
    def name(self) -> str:
        return f"{self.source.path}[{self.sheet}]" if self.sheet else str(self.source.path)

    @property
    def is_space_separated(self) -> bool:
        return self.delimiter == " "

    def at(self, line: int | None = None) -> Location:
        return Location(self.name, line)

    def refuse_line_choice(self) -> None:
        """Refuse the choice `line=`, for traffic that has turned out not to be a series."""
        if self.sheet:
            self.source.allow("sheet", "unit")
        else:
            self.source.allow("unit")


@dataclass(frozen=True)
class Table:
    """The rows of a grid from `first_line` on, under a `header`."""

    grid: Grid
    header: Row
    first_line: int

    def rows(self) -> Iterator[Row]:
        """Yield the rows, skipping repeats of the header, which joined files have."""
        return (row for row in self.grid.rows_from(self.first_line) if row.cells != self.header.cells)

    def at(self, row: Row) -> Location:
        return self.grid.at(row.line)

    def error(self, row: Row, cause: object) -> InputError:
        return self.at(row).error(cause)

    def check_width(self, row: Row) -> None:
        """Refuse a row with more cells than the header."""
        width = len(self.header.cells)
        if len(row.cells) > width:
            cause = f"it has {len(row.cells)} cells, but line {self.header.line} has {width}"
            if self.grid.delimiter == ",":
                cause += "; quote a value that holds a comma, and write decimals as 2.5"
            raise self.error(row, cause)

    def check_thousands(self, row: Row, column: int) -> None:
        """Refuse a number such as `1,000` that starts in `column`, and that the delimiter has cut in two."""
        following = row.cell(column + 1)
        if self.grid.delimiter != "," or not following.startswith("0"):
            return
        number = f"{row.cells[column]},{following}"
        if _CUT_THOUSANDS.fullmatch(number):
            advice = f"write {number.replace(',', '')} for one number, or drop the leading zero for two"
            raise self.error(row, f"{number} is cut into two cells at its comma; {advice}")

    def split_unit_row(self) -> tuple[Table, dict[int, str]]:
        """Take a row of units off the table, if one follows the header. Return the rest, and the units by column."""
        row = next(self.rows(), None)
        if row is None or any(map(str.isdigit, "".join(row.cells))):
            return self, {}
        texts = [cell.strip("()[] ") for cell in row.cells]
        units = {column: text for column, text in enumerate(texts) if not is_missing(text)}
        # A link from `s` to `t`, or from `ms` to `us`, is no row of units.
        are_short = all(len(unit) <= 2 and "/" not in unit for unit in units.values())
        is_link = len(units) > 1 and are_short and row.cells[0] != ""
        if is_link or not all(map(is_unit, units.values())):
            return self, {}
        return Table(self.grid, self.header, row.line + 1), units


def trim_cells(cells: Sequence[str]) -> list[str]:
    """Strip the space around each cell, and drop the empty cells at the end."""
    trimmed = [cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def first_filled(cells: Sequence[str]) -> int:
    """Find the column of the first cell that is not empty."""
    return next(column for column, cell in enumerate(cells) if cell)


def is_total(cell: str) -> bool:
    """Tell whether a cell is the label of a row or a column of sums."""
    return bool(_TOTAL.fullmatch(cell))


def is_triple(cells: Sequence[str]) -> bool:
    """Tell whether a row is two names and a rate."""
    return len(cells) == 3 and all(cells) and is_rate(cells[2])


def is_header(cells: Sequence[str], confidence: Confidence = Confidence.LOOSE) -> bool:
    """Tell whether a row has headings for both ends of a link or a flow, with at least this confidence."""
    sample = cells[:SAMPLED_CELLS]
    if any(map(is_rate, sample)):  # it may be a link between switches called `source` and `sink`
        return False
    headings = read_headings(sample, END_COLUMNS).values()
    return {heading.key for heading in headings if heading.confidence >= confidence} == END_COLUMNS.keys()


def find_row(grids: Sequence[Grid], *tests: RowTest) -> tuple[Grid, Row] | None:
    """Find the first top row that passes one of `tests`, in the grid that cuts it into most cells."""
    candidates = []
    for grid in grids:
        for row in grid.top:
            if any(test(row.cells) for test in tests):
                candidates.append((grid, row))
                break

    def rank(candidate: tuple[Grid, Row]) -> tuple[bool, int, int]:
        grid, row = candidate
        # Spaces come last, since a title such as "Links from A to B" can pass for a header.
        return grid.is_space_separated, row.line, -len(row.cells)

    return min(candidates, key=rank, default=None)


def find_headed_table(grids: Sequence[Grid], unless: RowTest = lambda cells: False) -> Table | None:
    """Find the table under the surest header of links or flows. A row that passes `unless` is no such header."""

    def is_candidate(confidence: Confidence, cells: Sequence[str]) -> bool:
        return is_header(cells, confidence) and not unless(cells)

    # Spaces also separate the words of one heading, so they are the last resort.
    delimited = [grid for grid in grids if not grid.is_space_separated]
    attempts = ((delimited, Confidence.WITH_FILLERS), (delimited, Confidence.LOOSE), (grids, Confidence.WITH_FILLERS))
    for searched, confidence in attempts:
        if found := find_row(searched, partial(is_candidate, confidence)):
            grid, header = found
            below = next((row for row in grid.top if row.line > header.line), header)
            is_title = grid.is_space_separated and is_candidate(confidence, below.cells)
            return table_under(grid, below if is_title else header)
    for grid in grids:
        comment = _commented_header(grid)
        if comment and not unless(comment.cells):
            note_skipped_rows(grid, comment)
            return Table(grid, comment, comment.line + 1)
    return None


def _commented_header(grid: Grid) -> Row | None:
    """Find a header among the comments above the rows, where NumPy and SNAP write theirs."""
    width = max((len(row.cells) for row in grid.top), default=0)
    if width <= 1:
        return None
    for row in reversed(grid.comments):
        if row.line >= grid.top[0].line:
            continue
        is_prose = ":" in row.cells[0] or (grid.is_space_separated and len(row.cells) > width + 1)
        if not is_prose and is_header(row.cells, Confidence.WITH_FILLERS):
            return row
    return None


def table_under(grid: Grid, top_row: Row) -> Table:
    """Make the table whose header is one of a grid's top rows."""
    header = next(grid.rows_from(top_row.line))  # read again, since a top row may be cut short
    note_skipped_rows(grid, header)
    return Table(grid, header, header.line + header.height)


def headerless_table(grid: Grid, first: Row, headings: list[str], columns: Columns) -> Table:
    """Make the table that starts with the row `first`, and give it `headings`, which are keys of `columns`.

    Refuse it if the row above names any of its columns as another.
    """
    above = [row for row in grid.top if row.line < first.line]
    if above and len(above[-1].cells) == len(headings):
        keys = _sure_keys(above[-1].cells, columns)
        if any(key != headings[index] for index, key in keys.items()):
            raise _missing_end_error(grid, above[-1], columns)
    assumption = f"there is no known header, so the columns are read as {', '.join(headings)}"
    comments_above = sum(row.line < first.line for row in grid.comments)
    if first.line - 1 > comments_above:
        assumption += "; the lines above it are skipped"
    grid.at(first.line).note(assumption)
    note_skipped_rows(grid, first)
    return Table(grid, Row(first.line, headings), first.line)


def _sure_keys(cells: Sequence[str], columns: Columns) -> dict[int, str]:
    """Find the cells of a row that are surely headings of `columns`. Return their keys by index."""
    sample = cells[:SAMPLED_CELLS]
    if any(map(is_rate, sample)):
        return {}
    headings = read_headings(sample, columns)
    return {index: heading.key for index, heading in headings.items() if heading.confidence > Confidence.LOOSE}


def _missing_end_error(grid: Grid, header: Row, columns: Columns) -> InputError:
    """Make the error for a header that lacks one end of its links or flows, or both."""
    keys = _sure_keys(header.cells, columns).values()
    missing = " or ".join(f"`{key}`" for key, column in columns.items() if column.kind == "node" and key not in keys)
    shown = abbreviate([cell[:20] for cell in header.cells], limit=8)
    return grid.at(header.line).error(f"there is no column {missing}; the header is {shown}")


def missing_header_error(grids: Sequence[Grid], needed: str, columns: Columns) -> InputError:
    """Make the error for a file in which no table of `columns` was found. `needed` says what would have been read."""

    def has_one_end(cells: Sequence[str]) -> bool:
        keys = set(_sure_keys(cells, columns).values())
        return len(keys) > 1 and sum(columns[key].kind == "node" for key in keys) == 1

    if found := find_row(grids, has_one_end):
        return _missing_end_error(*found, columns)
    filled = [grid for grid in grids if grid.top]
    grid = max(filled, key=lambda grid: (not grid.is_space_separated, len(grid.top[0].cells)))
    first = grid.top[0]
    shown = abbreviate([cell[:20] for cell in first.cells], limit=8)
    return grid.at(first.line).error(f"found no header; the first row is {shown}, but {needed}")


def note_skipped_rows(grid: Grid, header: Row) -> None:
    """Warn of what is lost with the rows above a table: a unit in a title, or data."""
    _note_units_in_titles(grid, header)
    candidates = list(grid.top)
    if not grid.is_space_separated:
        candidates += [row for row in grid.comments if len(row.cells) == len(header.cells)]
    skipped = sorted(row for row in candidates if row.line < header.line and _resembles_data(row))
    if skipped:
        first = skipped[0]
        example = ", ".join(first.cells[:6])
        grid.at(first.line).note_cases(f"rows above line {header.line} are skipped", example, len(skipped))


def _note_units_in_titles(grid: Grid, header: Row) -> None:
    applied = ["Mbit/s", "s", grid.source.unit, grid.source.delay_unit]
    applied += [split_unit(cell).unit for cell in header.cells[:SAMPLED_CELLS] if len(cell) < _SAMPLED_CHARACTERS]
    for title in (*grid.comments, *grid.top):
        if title.line >= header.line:
            continue
        unit = split_unit(" ".join(title.cells)[:_SAMPLED_CHARACTERS]).unit
        if len(unit) > 1 and unit_kind(unit) and not any(is_same_unit(unit, other) for other in applied):
            choice = "delay_unit" if unit_kind(unit) == "time" else "unit"
            advice = f"put it in a heading, or add ,{choice}={unit.replace(' ', '')} to the file's name"
            grid.at(title.line).note(f"{unit} in a title is not applied; {advice}")


def _resembles_data(row: Row) -> bool:
    filled = sum(map(bool, row.cells))
    return filled > 2 and any(map(is_rate, row.cells[:SAMPLED_CELLS]))
