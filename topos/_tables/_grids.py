"""Cuts text into cells, by each delimiter that people and spreadsheets use."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

from fairmeter._errors import InputError
from fairmeter._model import unit_kind
from fairmeter.topos._input import WORKBOOKS, Source, is_error_value, line_at, lines_of, note, note_cases
from fairmeter.topos._limits import MAX_FLOWS
from fairmeter.topos._tables._table import MOST_TITLES, Grid, Row, trimmed

_DELIMITERS = ",;\t| "
_LONGEST_TOP = 50_000  # characters of a line that are looked at to find the table
_LONGEST_WRAP = 8  # lines of a header whose cells hold line breaks
_WIDEST = 2 * MAX_FLOWS  # cells in a row, which may be a whole matrix
_RULE = re.compile(r"[|+]?[ :]*[-=]{3,}[-=+|: ]*\s*")  # under a header in Markdown or a terminal
_PERHAPS_NO_ROW = re.compile(rb"\n[#\s,;|]")
_FILLED_ROW = re.compile(rb"""\n(?![#]|[ ,;|\t"]*(?:\n|\Z))[^"\n]*(?:"[^"]*"[^"\n]*){0,100}""")


def text_grids(source: Source) -> list[Grid]:
    """The file under each delimiter. Its header will show which is right."""
    lines = _top_lines(source)
    grids = []
    for delimiter in _DELIMITERS:
        top, comments = _top(lines, delimiter)
        rows_from = partial(_rows, source, delimiter)
        grids.append(Grid(source, top, rows_from, partial(_line_past, source.data), comments, delimiter))
    return grids


def _top_lines(source: Source) -> dict[int, str]:
    lines: dict[int, str] = {}
    plain = 0
    for number, line in enumerate(lines_of(source.data), 1):
        if line.strip(_DELIMITERS + "\n"):
            plain += not _is_comment(line)
            if plain > MOST_TITLES:
                break
            if len(lines) < 20 * MOST_TITLES or not _is_comment(line):
                lines[number] = line[:_LONGEST_TOP]
    return lines


def _top(lines: dict[int, str], delimiter: str) -> tuple[list[Row], list[Row]]:
    """The first rows and comments. Each is read alone, so that a stray quote in a title does no harm."""
    rows: list[Row] = []
    comments: list[Row] = []
    for number, line in lines.items():
        is_comment = _is_comment(line)
        if len(line) == _LONGEST_TOP:
            line = line.rpartition(delimiter)[0]
        following = (lines.get(number + step, "\n") for step in range(1, _LONGEST_WRAP))
        try:
            cells = next(_cells([line.lstrip("# ") if is_comment else line, *following], delimiter))[1]
        except csv.Error:
            continue
        if cells and not _RULE.fullmatch(line):
            (comments if is_comment else rows).append(Row(number, cells))
    return rows, comments


def _is_comment(line: str) -> bool:
    if line[:1] != "#":
        return False
    first = re.split(r"[,;|\s]", line, maxsplit=1)[0]
    return not (is_error_value(first) and first.strip("#"))


def _rows(source: Source, delimiter: str, first: int) -> Iterator[Row]:
    hidden: list[int] = []

    def lines() -> Iterator[str]:
        for number, line in enumerate(lines_of(source.data, first), first):
            if len(line) > _WIDEST and line.count(delimiter) > _WIDEST:
                raise InputError(f"{source.path}:{number}: it has more cells than the limit of {_WIDEST:,}")
            if _is_comment(line):
                if (
                    line[1:2].strip()
                    and delimiter in line
                    and line.split(delimiter, 1)[1].strip("#" + _DELIMITERS + "\n")
                ):
                    hidden.append(number)
                yield "\n"
            else:
                yield "\n" if _RULE.fullmatch(line) else line

    start = first
    try:
        for count, cells in _cells(lines(), delimiter):
            if cells:
                yield Row(start, cells, first + count - start)
            start = first + count
    except csv.Error as error:
        raise InputError(f"{source.path}:{start}: a quote is out of place or not closed ({error})") from None
    if hidden:
        names = [next(lines_of(source.data, number)).split(delimiter)[0][:40] for number in hidden[:5]]
        shown = ", ".join(f"{name} on line {number}" for name, number in zip(names, hidden, strict=False))
        what = "rows that start with # are skipped as comments; to have one read, put its first cell in quotes"
        note_cases(f"{source.path}:{hidden[0]}", what, shown, len(hidden) - len(names) + 1)


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, after the count of the lines that have been read."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ") for line in lines)
    else:
        lines = (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    for raw in reader:
        cells = trimmed(raw)
        yield reader.line_num, _with_units_joined(cells) if delimiter == " " else cells


def _with_units_joined(cells: list[str]) -> list[str]:
    """Where spaces part cells, `capacity (Gbit/s)` and `10 Mbps` are one each. A node may be called `s` or `G`."""
    if not re.search(r"[^\d.,eE+-]", "".join(cells)):
        return cells
    joined = cells[:1]
    for cell in cells[1:]:
        if cell.startswith(("(", "[")) or (
            joined[-1][-1:].isdigit() and len(joined) > 2 and len(cell) > 1 and unit_kind(cell)
        ):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _line_past(data: bytes, first: int, count: int) -> int | None:
    """Far quicker than cutting the rows into cells."""
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    if lines < first + count:
        return None
    start = next(islice(re.finditer(b"\n", data), first - 2, None)).start() if first > 1 else 0
    if first > 1 and data.find(b'"', start) < 0 and not _PERHAPS_NO_ROW.search(data, start):
        return first + count
    beyond = next(islice(_FILLED_ROW.finditer(data, start), count - (first == 1), None), None)
    return line_at(data, beyond.start() + 1) if beyond else None


def grids_of(source: Source, choices: Sequence[str], title: str, holds: Callable[[Grid], bool]) -> list[Grid]:
    """The ways to read a file that takes `choices`.

    Of a workbook that is the first sheet that `holds` what is wanted, and by preference has a name like `title`.
    """
    if source.suffix not in WORKBOOKS:
        source.allow(*choices)
        grids = text_grids(source)
        if not any(grid.top for grid in grids):
            raise InputError(f"{source.path}:1: found no header, and no rows: it is empty")
        return grids
    from fairmeter.topos._tables._workbook import sheet_grids  # openpyxl is slow to import

    source.allow("sheet", *choices)
    sheets = sheet_grids(source)
    chosen = max(sheets, key=lambda grid: (holds(grid), bool(re.search(title, grid.sheet, re.IGNORECASE))))
    if others := [grid.sheet for grid in sheets if grid is not chosen]:
        cure = "add ,sheet=NAME to the file's name to choose"
        note(f"{source.path}: the sheet {chosen.sheet} is read, and not {', '.join(others)}; {cure}")
    return [chosen]


def no_header(grids: Sequence[Grid], needs: str) -> InputError:
    """The error for a file in which no table was found, at its first row."""
    grid = max((grid for grid in grids if grid.top), key=lambda grid: (grid.delimiter != " ", len(grid.top[0].cells)))
    first = grid.top[0]
    shown = ", ".join(cell[:20] for cell in first.cells[:8]) + ", …" * (len(first.cells) > 8)
    return InputError(f"{grid.where(first.line)}: found no header; the first row is {shown}, but {needs}")
