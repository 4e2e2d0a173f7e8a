"""Tables of a cumulative distribution of sizes."""

import re

from fairmeter._errors import InputError
from fairmeter._model import unit_kind
from fairmeter.topos._input import Source, is_bare, split_unit, with_unit
from fairmeter.topos._tables._grids import grids_of
from fairmeter.topos._tables._numbers import Numbers
from fairmeter.topos._tables._table import Grid, Row

_MOST_ROWS = 100_000
_QUANTITY = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)? ?[a-z%]*", re.IGNORECASE)
_OF_SHARES = re.compile(r"cdf|cumul|prob|share|fraction|percent|quantile|%", re.IGNORECASE)
_OF_SIZES = re.compile(r"size|byte|length|volume", re.IGNORECASE)


def read_cdf(source: Source) -> list[tuple[str, str, str]]:
    """Each row's place, size and cumulative share. A header may give their units, and put the share first."""
    grid = max(grids_of(source, (), "cdf|size", lambda grid: bool(_points(grid))), key=lambda grid: len(_points(grid)))
    if not (points := _points(grid)):
        raise InputError(f"{grid.where(grid.top[0].line)}: found no row with a size and a cumulative share")
    above = sorted(row for row in (*grid.comments, *grid.top) if row.line < points[0].line and row.cells)
    first = points[0]
    # A damaged first row must not pass for the header. A lone number at the very top is some files' mean.
    while above and above[-1] in grid.top and _quantities(above[-1]) and (len(above) > 1 or len(above[-1].cells) > 1):
        first = above.pop()
    if line := grid.line_past(first.line, _MOST_ROWS):
        raise InputError(f"{grid.where(line)}: a CDF may have {_MOST_ROWS:,} rows at most")
    rows = [row for row in grid.rows_from(first.line) if any(row.cells)]
    columns, units = _columns(grid, _header(above), points[0])
    numbers = Numbers((row.cell(at) for row in rows for at in columns), grid.delimiter)
    found = []
    for row in rows:
        try:
            if len(_quantities(row)) > len(_quantities(points[0])) and grid.delimiter == ",":
                raise InputError(f"it has more numbers than line {points[0].line}; write decimals as 2.5")
            size, share = (
                with_unit(numbers.plain(row.cell(at)), unit) for at, unit in zip(columns, units, strict=True)
            )
        except InputError as error:
            raise InputError(f"{grid.where(row.line)}: {error}") from None
        found.append((grid.where(row.line), size, share))
    return found


def _quantities(row: Row) -> list[int]:
    return [at for at, cell in enumerate(row.cells) if _QUANTITY.fullmatch(cell)]


def _points(grid: Grid) -> list[Row]:
    """The top rows that hold two quantities or more, and at most one word."""
    return [row for row in grid.top if len(_quantities(row)) >= max(2, len(list(filter(None, row.cells))) - 1)]


def _header(above: list[Row]) -> Row:
    """The last of the rows above the points, or the last two as one if that is a row of units."""
    if not above:
        return Row(1, [])
    *_, last = above
    if len(above) > 1 and all(len(cell) < 4 or unit_kind(cell.strip("()[]")) for cell in last.cells):
        return Row(last.line, [f"{cell} {last.cell(at)}" for at, cell in enumerate(above[-2].cells)])
    return last


def _columns(grid: Grid, header: Row, first: Row) -> tuple[tuple[int, int], tuple[str, str]]:
    """The positions of the sizes and of the shares, and the unit of each."""
    filled = _quantities(first)
    headings = header.cells if filled[-1] < len(header.cells) <= len(first.cells) + (grid.delimiter != " ") else []
    shares = [at for at, cell in enumerate(headings) if _OF_SHARES.search(cell)]
    sizes = [at for at, cell in enumerate(headings) if _OF_SIZES.search(cell) and at not in shares]
    if len(sizes) == len(shares) == 1:
        columns = sizes[0], shares[0]
    elif len(filled) == 2:
        columns = (filled[1], filled[0]) if shares == filled[:1] else (filled[0], filled[1])
    else:
        cause = "a CDF needs two columns, or the headings size and cdf over two of them; sizes are bytes, not packets"
        raise InputError(f"{grid.where(first.line)}: {cause}")
    of_sizes = (
        headings[columns[0]] if headings else " ".join(cell for cell in header.cells if not _OF_SHARES.search(cell))
    )
    unit = split_unit(of_sizes)[1]
    if re.search("packet|pkt|segment", of_sizes, re.IGNORECASE) and is_bare(first.cell(columns[0])):
        raise InputError(f"{grid.where(header.line)}: sizes must be bytes, not packets; a full packet holds 1448")
    percent = bool(headings) and re.search(r"%|percent\b", headings[columns[1]], re.IGNORECASE)
    return columns, (unit if unit_kind(unit) in ("bytes", "rate") else "", "%" if percent else "")
