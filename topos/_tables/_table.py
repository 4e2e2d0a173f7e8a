"""Rows of cells, from text or a workbook, and where among them a table starts."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._model import unit_kind
from fairmeter.topos._input import ENDS, Fit, Source, is_same_unit, note, note_cases, read_headings, split_unit
from fairmeter.topos._tables._numbers import is_nothing, is_rate

MOST_TITLES = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}
_TOTAL = re.compile(r"(grand |sub-?|row |column )?(totals?|sum)\b.{0,20}|Σ", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of a row that starts on `line`, trimmed, and without the empty ones at its end."""

    line: int
    cells: list[str]
    height: int = 1  # lines

    def cell(self, at: int) -> str:
        return self.cells[at] if at < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """One way to cut a file into cells: by a `delimiter`, or as a workbook's `sheet` is cut.

    `top` has the first rows, and `comments` those of the comments among them. `rows_from` reads on from a line anew
    each time, so that no file is held as cells. `line_past` counts rows from a line, and gives that of one too many.
    """

    source: Source
    top: Sequence[Row]
    rows_from: Callable[[int], Iterator[Row]]
    line_past: Callable[[int, int], int | None] = lambda line, count: None
    comments: Sequence[Row] = ()
    delimiter: str = ""
    sheet: str = ""

    def where(self, line: int) -> str:
        return f"{self.name}:{line}"

    @property
    def name(self) -> str:
        return f"{self.source.path}[{self.sheet}]" if self.sheet else str(self.source.path)


@dataclass(frozen=True)
class Table:
    """The rows of a grid from the line `first` on, under a `header`."""

    grid: Grid
    header: Row
    first: int

    def rows(self) -> Iterator[Row]:
        """Each row, but for the header, which joined files repeat."""
        return (row for row in self.grid.rows_from(self.first) if row.cells != self.header.cells)

    def where(self, row: Row) -> str:
        return self.grid.where(row.line)

    def error(self, row: Row, cause: object) -> InputError:
        return InputError(f"{self.where(row)}: {cause}")

    def check_width(self, row: Row) -> None:
        """Refuse a row with more cells than the header."""
        width = len(self.header.cells)
        if len(row.cells) > width:
            hint = "; quote a value that holds a comma, and write decimals as 2.5" * (self.grid.delimiter == ",")
            raise self.error(row, f"it has {len(row.cells)} cells, but line {self.header.line} has {width}{hint}")

    def check_thousands(self, row: Row, at: int) -> None:
        """Refuse a number such as `1,000` in the cell `at`, which the delimiter has cut in two."""
        if self.grid.delimiter == "," and (part := row.cell(at + 1))[:1] == "0" and len(part) >= 3:
            number = f"{row.cells[at]},{part}"
            if re.fullmatch(r"[1-9]\d{0,2},0\d\d(\.\d+)?( ?[^\d\s.]\D*)?", number):
                cure = f"write {number.replace(',', '')} for one number, or drop the leading zero for two"
                raise self.error(row, f"{number} is cut into two cells at its comma; {cure}")

    def without_units(self) -> tuple[Table, dict[int, str]]:
        """The table below a row of units, if one follows the header, and the units by position."""
        row = next(self.rows(), None)
        if row is None or any(map(str.isdigit, "".join(row.cells))):
            return self, {}
        units = {at: cell.strip("()[] ") for at, cell in enumerate(row.cells) if not is_nothing(cell.strip("()[] "))}
        # A link from `s` to `t`, or from `ms` to `us`, is no row of units.
        is_link = len(units) > 1 and not any("/" in unit or len(unit) > 2 for unit in units.values()) and row.cells[0]
        if is_link or not all(unit_kind(unit) or unit == "%" for unit in units.values()):
            return self, {}
        return Table(self.grid, self.header, row.line + 1), units


def trimmed(cells: Sequence[str]) -> list[str]:
    """Cells without the space around them, and without the empty ones at the end."""
    found = [cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip() for cell in cells]
    while found and not found[-1]:
        found.pop()
    return found


def is_total(cell: str) -> bool:
    """Whether a cell is the label of a row or a column of sums."""
    return bool(_TOTAL.fullmatch(cell))


def is_triple(cells: Sequence[str]) -> bool:
    """Whether a row is two names and a rate."""
    return len(cells) == 3 and all(cells) and is_rate(cells[2])


def is_header(cells: Sequence[str], fit: Fit = Fit.LOOSE) -> bool:
    """Whether a row has headings for both ends of a link or a flow."""
    if any(map(is_rate, cells[:100])):  # a link between switches called `source` and `sink`
        return False
    return len({heading.key for heading in read_headings(cells[:100], ENDS).values() if heading.fit >= fit}) == 2


def first_row(grids: Sequence[Grid], *tests: Callable[[Sequence[str]], bool]) -> tuple[Grid, Row] | None:
    """The first row that passes one of `tests`, in the grid that cuts it into most cells."""
    found = []
    for grid in grids:
        if row := next((row for row in grid.top if any(test(row.cells) for test in tests)), None):
            found.append((grid, row))
    # A title such as "Links from A to B" can pass for a header with spaces between its cells.
    return min(found, key=lambda each: (each[0].delimiter == " ", each[1].line, -len(each[1].cells)), default=None)


def headed_table(grids: Sequence[Grid], unless: Callable[[Sequence[str]], bool] = lambda cells: False) -> Table | None:
    """The table under the surest header of links or flows."""

    def fits(fit: Fit, cells: Sequence[str]) -> bool:
        return is_header(cells, fit) and not unless(cells)

    # Spaces also part the words of one heading, so they are the last resort.
    firm = [grid for grid in grids if grid.delimiter != " "]
    for among, fit in ((firm, Fit.WORDY), (firm, Fit.LOOSE), (grids, Fit.WORDY)):
        if found := first_row(among, partial(fits, fit)):
            grid, header = found
            below = next((row for row in grid.top if row.line > header.line), header)
            is_title = grid.delimiter == " " and fits(fit, below.cells)
            return table_under(grid, below if is_title else header)
    for grid in grids:
        if grid.top and (row := _commented_header(grid)) and not unless(row.cells):
            note_titles(grid, row)
            return Table(grid, row, row.line + 1)
    return None


def _commented_header(grid: Grid) -> Row | None:
    """NumPy and SNAP write their header as the last comment above the rows. A comment that describes them is prose."""
    above = [row for row in grid.comments if row.line < grid.top[0].line]
    widest = max(len(row.cells) for row in grid.top)
    for row in reversed(above):
        is_prose = ":" in row.cells[0] or (grid.delimiter == " " and len(row.cells) > widest + 1)
        if is_header(row.cells, Fit.WORDY) and not is_prose and widest > 1:
            return row
    return None


def table_under(grid: Grid, header: Row) -> Table:
    """The table whose header is one of a grid's top rows."""
    whole = next(grid.rows_from(header.line))  # a top row may be cut short
    note_titles(grid, whole)
    return Table(grid, whole, whole.line + whole.height)


def table_of_triples(grid: Grid, first: Row, *headings: str) -> Table:
    """The table that starts with the row `first` and has no header, with one."""
    above = "; the lines above it are skipped" * (first.line > 1 + sum(row.line < first.line for row in grid.comments))
    note(f"{grid.where(first.line)}: there is no known header, so the columns are read as {', '.join(headings)}{above}")
    note_titles(grid, first)
    return Table(grid, Row(first.line, list(headings)), first.line)


def note_titles(grid: Grid, header: Row) -> None:
    """Warn of what is lost with the rows above a table: a unit, or data."""
    source = grid.source
    applied = ["Mbit/s", "s", source.unit, source.delay_unit]
    applied += [split_unit(cell)[1] for cell in header.cells[:100] if len(cell) < 100]
    for title in (*grid.comments, *grid.top):
        if title.line < header.line:
            unit = split_unit(" ".join(title.cells)[:300])[1]
            if len(unit) > 1 and unit_kind(unit) and not any(is_same_unit(unit, each) for each in applied):
                choice = "delay_unit" if unit_kind(unit) == "time" else "unit"
                cure = f"put it in a heading, or add ,{choice}={unit.replace(' ', '')} to the file's name"
                note(f"{grid.where(title.line)}: {unit} in a title is not applied; {cure}")
    commented = [row for row in grid.comments if len(row.cells) == len(header.cells) and grid.delimiter != " "]
    data = sorted(row for row in (*commented, *grid.top) if row.line < header.line and _is_like_data(row))
    if data:
        what = f"rows above line {header.line} are skipped"
        note_cases(grid.where(data[0].line), what, ", ".join(data[0].cells[:6]), len(data))


def _is_like_data(row: Row) -> bool:
    return len([cell for cell in row.cells if cell]) > 2 and any(map(is_rate, row.cells[:100]))
