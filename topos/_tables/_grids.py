"""Cut a file into cells: a text by each delimiter that people and spreadsheets use, and a workbook by its sheet."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from fairmeter._units import unit_kind
from fairmeter.topos._input._diagnostics import is_error_value
from fairmeter.topos._input._files import WORKBOOK_SUFFIXES, Source
from fairmeter.topos._limits import MAX_FLOWS
from fairmeter.topos._tables._table import MAX_TOP_ROWS, Grid, Row, trim_cells

_DELIMITERS = ",;\t| "
_MAX_TOP_LINES = 20 * MAX_TOP_ROWS  # with the comments among them
_MAX_TOP_WIDTH = 50_000  # characters of a line that are searched for the header
_MAX_HEADER_HEIGHT = 8  # lines of a header whose cells hold line breaks
_MAX_ROW_CELLS = 2 * MAX_FLOWS  # a row may be a whole matrix
_MAX_SHOWN_ROWS = 5  # in a warning
_HORIZONTAL_RULE = re.compile(r"[|+]?[ :]*[-=]{3,}[-=+|: ]*\s*")  # under a header in Markdown or a terminal
_SPACE_AFTER_QUOTE = re.compile(r'" +(?=[,;|\t]|$)')


def read_grids(
    source: Source, *, choices: Sequence[str], sheet_name: str, is_wanted: Callable[[Grid], bool]
) -> list[Grid]:
    """List the ways to read a file, which may take `choices`.

    A text gives a grid for each delimiter. A workbook gives one sheet: the first that `is_wanted`, and by preference
    one whose name matches the pattern `sheet_name`.
    """
    if source.suffix not in WORKBOOK_SUFFIXES:
        source.allow(*choices)
        lines = _top_lines(source)
        grids = [_text_grid(source, lines, delimiter) for delimiter in _DELIMITERS]
        if not any(grid.top for grid in grids):
            raise source.at(1).error("found no header, and no rows: it is empty")
        return grids
    from fairmeter.topos._tables._workbook import read_sheets  # openpyxl is slow to import

    source.allow("sheet", *choices)
    sheets = read_sheets(source)
    chosen = max(sheets, key=lambda grid: (is_wanted(grid), bool(re.search(sheet_name, grid.sheet, re.IGNORECASE))))
    if others := [grid.sheet for grid in sheets if grid is not chosen]:
        advice = "add ,sheet=NAME to the file's name to choose"
        source.at().note(f"the sheet {chosen.sheet} is read, and not {', '.join(others)}; {advice}")
    return [chosen]


def _top_lines(source: Source) -> dict[int, str]:
    """Collect the first lines that hold anything, by number. Long ones are cut short."""
    lines: dict[int, str] = {}
    row_count = 0
    for number, line in source.lines():
        if not line.strip(_DELIMITERS + "\n"):
            continue
        if not _is_comment(line):
            row_count += 1
            if row_count > MAX_TOP_ROWS:
                break
        elif len(lines) >= _MAX_TOP_LINES:
            continue
        lines[number] = line[:_MAX_TOP_WIDTH]
    return lines


def _text_grid(source: Source, top_lines: dict[int, str], delimiter: str) -> Grid:
    """Make the grid for one delimiter. Each top row is parsed alone, so that a stray quote in a title does no harm."""
    rows: list[Row] = []
    comments: list[Row] = []
    for number, line in top_lines.items():
        is_comment = _is_comment(line)
        if len(line) == _MAX_TOP_WIDTH:
            line = line.rpartition(delimiter)[0]  # its last cell is cut short
        content = line.lstrip("# ") if is_comment else line
        following = [top_lines.get(number + offset, "\n") for offset in range(1, _MAX_HEADER_HEIGHT)]
        try:
            _, cells = next(_parse_rows([content, *following], delimiter))
        except csv.Error:
            continue
        if not cells or _HORIZONTAL_RULE.fullmatch(line):
            continue
        if is_comment:
            comments.append(Row(number, cells))
        else:
            rows.append(Row(number, cells))
    rows_from = partial(_read_rows, source, delimiter)
    return Grid(source, top=rows, rows_from=rows_from, comments=comments, delimiter=delimiter)


def _is_comment(line: str) -> bool:
    """Tell whether a line starts with `#`, other than as part of an error value such as `#N/A`."""
    if not line.startswith("#"):
        return False
    first_cell = re.split(r"[,;|\s]", line, maxsplit=1)[0]
    return not (is_error_value(first_cell) and first_cell.strip("#"))


def _resembles_row(comment: str, delimiter: str) -> bool:
    """Tell whether a comment may be a row whose first cell starts with `#`, such as `#1,a,b,5`."""
    _, _, rest = comment.partition(delimiter)
    return bool(comment[1:2].strip() and rest.strip(f"#{_DELIMITERS}\n"))


def _read_rows(source: Source, delimiter: str, first_line: int) -> Iterator[Row]:
    """Yield the rows from `first_line` on. At the end, warn of comments that look like rows."""
    commented_rows: list[tuple[int, str]] = []  # each one's line and first cell

    def data_lines() -> Iterator[str]:
        """Yield every line, with comments and rules left blank so that the lines keep their numbers."""
        for number, line in source.lines(first_line):
            if line.count(delimiter) > _MAX_ROW_CELLS:
                raise source.at(number).error(f"it has more cells than the limit of {_MAX_ROW_CELLS:,}")
            is_comment = _is_comment(line)
            if is_comment and _resembles_row(line, delimiter):
                commented_rows.append((number, line.partition(delimiter)[0][:40]))
            yield "\n" if is_comment or _HORIZONTAL_RULE.fullmatch(line) else line

    row_line = first_line
    try:
        for lines_read, cells in _parse_rows(data_lines(), delimiter):
            next_line = first_line + lines_read
            if cells:
                yield Row(row_line, cells, height=next_line - row_line)
            row_line = next_line
    except csv.Error as error:
        raise source.at(row_line).error(f"a quote is out of place or not closed ({error})") from None
    if commented_rows:
        _note_commented_rows(source, commented_rows)


def _note_commented_rows(source: Source, rows: list[tuple[int, str]]) -> None:
    shown = rows[:_MAX_SHOWN_ROWS]
    examples = ", ".join(f"{first_cell} on line {line}" for line, first_cell in shown)
    assumption = "rows that start with # are skipped as comments; to have one read, put its first cell in quotes"
    first_line, _ = rows[0]
    source.at(first_line).note_cases(assumption, examples, count=1 + len(rows) - len(shown))


def _parse_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield, for each row, the number of lines read so far and the row's cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ") for line in lines)
    else:
        lines = (_SPACE_AFTER_QUOTE.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    for raw_cells in reader:
        cells = trim_cells(raw_cells)
        if delimiter == " ":
            cells = _join_units(cells)
        yield reader.line_num, cells


def _join_units(words: list[str]) -> list[str]:
    """Join `capacity (Gbit/s)` and `10 Mbps` into one cell each, in a row that spaces separate."""
    if not re.search(r"[^\d.,eE+-]", "".join(words)):
        return words
    cells = words[:1]
    for word in words[1:]:
        # The first two cells are nodes, and a node may be called `s` or `G`.
        follows_number = len(cells) > 2 and cells[-1][-1:].isdigit()
        if word.startswith(("(", "[")) or (follows_number and len(word) > 1 and unit_kind(word)):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells
