"""Delimited text as people and spreadsheets save it: finds the delimiter, the header and the decimal mark."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter.topos._input import note, read_text

_DELIMITERS = ",;\t| "
_MOST_TITLES = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}
_NOTHING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_DIGITS = re.compile(r"[+-]?([\d.,]*\d)(.*)", re.DOTALL)
_OTHER_UNIT = re.compile(r"\b(?:[kgt]?(?:bps|bits?/s|b/s)|[kgt]bits?|[kmgt]?bytes?|(?-i:MB))\b", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d+)?") for mark, other in (".,", ",.")}


@dataclass(frozen=True)
class Row:
    """The cells of a row that starts on `line`, trimmed, and without the empty ones at its end."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A file's `rows` below its `header`, which is the first of them if the file has none."""

    path: Path
    delimiter: str
    header: Row
    rows: list[Row]

    def error(self, row: Row, cause: object) -> InputError:
        return InputError(f"{self.path}:{row.line}: {cause}")

    def check_widths(self) -> None:
        """Refuse a row with more cells than the header."""
        for row in self.rows:
            if len(row.cells) > len(self.header.cells):
                hint = "; quote a value that holds a comma, and write decimals as 2.5" * (self.delimiter == ",")
                width = len(self.header.cells)
                raise self.error(row, f"it has {len(row.cells)} cells, but line {self.header.line} has {width}{hint}")


def read_table(path: Path, *tests: Callable[[Sequence[str]], bool]) -> tuple[Table, int] | None:
    """The table that starts at the first row to pass one of `tests`, and that test's number. Rows above are titles."""
    text = read_text(path)
    tops = {delimiter: _top(text, delimiter, path) for delimiter in _DELIMITERS}
    found = [
        (row.line, number, -len(row.cells), delimiter, row)
        for delimiter, rows in tops.items()
        for row in rows
        for number, test in enumerate(tests)
        if test(row.cells)
    ]
    # A title such as "Links from A to B" can pass for a header with spaces between its cells.
    found = [each for each in found if each[3] != " "] or found
    if not found:
        return None
    _, number, _, delimiter, header = min(found, key=lambda each: each[:3])
    for title in tops[delimiter]:
        if title.line < header.line and (unit := _OTHER_UNIT.search(" ".join(title.cells))):
            note(f"{path}:{title.line}: {unit[0]} in a title is not applied; a unit belongs in a heading or a cell")
    rows = [row for row in _rows(text, delimiter, path, header.line) if row.line > header.line]
    return Table(path, delimiter, header, rows), number


def _top(text: str, delimiter: str, path: Path) -> list[Row]:
    """The first rows, each line read alone, so that a stray quote in a title does no harm."""
    rows: list[Row] = []
    lines = ((number, line) for number, line in enumerate(io.StringIO(text), 1) if line.strip(_DELIMITERS + "\n"))
    for number, line in islice(lines, _MOST_TITLES):
        try:
            rows += [Row(number, row.cells) for row in _rows(line.lstrip("#"), delimiter, path)][:1]
        except InputError:
            continue
        if line.startswith("#") and rows and rows[-1].line == number and any(map(_DIGITS.match, rows[-1].cells)):
            rows.pop()  # NumPy writes its header as a comment, but a row that is commented out is no header
    return rows


def _rows(text: str, delimiter: str, path: Path, first: int = 1) -> Iterator[Row]:
    lines = ("\n" if each.startswith("#") else each for each in islice(io.StringIO(text), first - 1, None))
    trimmed = (re.sub(r'" +(?=[,;|\t]|$)', '"', each) if '" ' in each else each for each in lines)
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for raw in reader:
            cells = [cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}:{line}: a quote is out of place or not closed ({error})") from None


def is_nothing(cell: str) -> bool:
    """Whether a cell that should hold a value says that there is none."""
    return cell.lower() in _NOTHING


class Numbers:
    """Rewrites a table's numbers with a decimal point. `1,500` is read by the mark that the other numbers use."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        marks = {_decimal_mark(match[1]) for cell in cells if (match := _DIGITS.match(cell))} - {None}
        self._mark = marks.pop() if len(marks) == 1 else None
        self._commas_part_cells = delimiter == ","

    def plain(self, cell: str) -> str:
        """The cell with no thousands separators and no decimal comma."""
        if not (match := _DIGITS.match(cell)) or (digits := match[1]).isdigit():
            return cell
        mark = _decimal_mark(digits) or ("." if match[2][:1] in ("e", "E") and "." in digits else self._mark)
        if mark is None and "," not in digits and self._commas_part_cells:
            mark = "."
        if mark is None and _is_grouped(digits):
            whole, part = re.split("[.,]", digits)
            raise InputError(f"{digits} is ambiguous; write {whole}{part} or {whole}.{part}0")
        thousands = "." if mark == "," else ","
        if _GROUPED[thousands].fullmatch(digits):
            digits = digits.replace(thousands, "")
        return cell[: match.start(1)] + digits.replace(",", ".") + match[2]


def _is_grouped(digits: str) -> bool:
    return any(pattern.fullmatch(digits) for pattern in _GROUPED.values())


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that a number shows by itself, if it does."""
    marks: list[str] = re.findall("[.,]", digits)
    if not _is_grouped(digits):
        return marks[0] if len(marks) == 1 else None
    if len(marks) == 1:
        return None
    return "," if marks[0] == "." else "."
