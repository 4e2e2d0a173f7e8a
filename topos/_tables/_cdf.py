"""Read a table of a cumulative distribution function (CDF) of sizes."""

import re
from itertools import islice
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._model import FULL_PAYLOAD
from fairmeter._units import parse_size, unit_kind
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import Source
from fairmeter.topos._input._headings import is_bare, split_unit, with_unit
from fairmeter.topos._tables._grids import read_grids
from fairmeter.topos._tables._numbers import NumberFormat
from fairmeter.topos._tables._table import Grid, Row

_MAX_ROWS = 100_000
_MAX_SYMBOL = 3  # characters of a cell in a row of units that is no known unit, such as `%` or `[-]`
_PACKET = f"{FULL_PAYLOAD} bytes"
_PACKETS_ADVICE = f"for sizes in packets of {_PACKET}, add ,unit=packets to the file's name"
_NS2_COLUMNS = 3  # ns-2's empirical distributions: a size, a count that is not used, and the share
_QUANTITY = re.compile(r"[+-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)? ?[a-z%]*", re.IGNORECASE)
_SHARE_HEADING = re.compile(r"cdf|cumul|prob|share|fraction|percent|quantile|%", re.IGNORECASE)
_SIZE_HEADING = re.compile(r"size|byte|length|volume", re.IGNORECASE)


class CdfPoint(NamedTuple):
    """A size, and the share of transfers that are no larger. Both are text, and may have units."""

    location: Location
    size: str
    share: str


class _Layout(NamedTuple):
    size_column: int
    size_unit: str
    share_column: int
    share_unit: str


def parse_size_unit(text: str) -> str:
    """Check the choice `unit=` of a CDF. `packets` becomes a multiple of bytes."""
    if text.lower() in ("packet", "packets"):
        return _PACKET
    try:
        parse_size(f"1 {text}")
    except InputError:
        raise InputError(f"expected packets, or a unit of size such as kB, not {text!r}") from None
    return text


def read_cdf(source: Source) -> list[CdfPoint]:
    """Read a point from each row. A header may give the units, and put the share first."""
    grids = read_grids(source, choices=("unit",), sheet_name="cdf|size", is_wanted=lambda grid: bool(_point_rows(grid)))
    grid = max(grids, key=lambda grid: len(_point_rows(grid)))
    point_rows = _point_rows(grid)
    if not point_rows:
        raise grid.at(grid.top[0].line).error("found no row with a size and a cumulative share")
    sample = point_rows[0]
    above = sorted(row for row in (*grid.comments, *grid.top) if row.line < sample.line and row.cells)
    first = sample
    while above and _ends_in_damaged_point(grid, above):
        first = above.pop()
    rows = list(islice(grid.rows_from(first.line), _MAX_ROWS + 1))
    if len(rows) > _MAX_ROWS:
        raise grid.at(rows[-1].line).error(f"a CDF may have {_MAX_ROWS:,} rows at most")

    layout = _find_layout(grid, _header(above), sample)
    cells = (row.cell(column) for row in rows for column in (layout.size_column, layout.share_column))
    number_format = NumberFormat(cells, grid.delimiter)
    points = []
    for row in rows:
        location = grid.at(row.line)
        if grid.delimiter == "," and len(_quantity_columns(row)) > len(_quantity_columns(sample)):
            raise location.error(f"it has more numbers than line {sample.line}; write decimals as 2.5")
        try:
            size = with_unit(number_format.normalize(row.cell(layout.size_column)), layout.size_unit)
            share = with_unit(number_format.normalize(row.cell(layout.share_column)), layout.share_unit)
        except InputError as error:
            raise location.error(error) from None
        points.append(CdfPoint(location, size, share))
    return points


def _quantity_columns(row: Row) -> list[int]:
    return [column for column, cell in enumerate(row.cells) if _QUANTITY.fullmatch(cell)]


def _point_rows(grid: Grid) -> list[Row]:
    """List the top rows that hold two quantities or more, and at most one word."""
    rows = []
    for row in grid.top:
        quantities = len(_quantity_columns(row))
        words = sum(map(bool, row.cells)) - quantities
        if quantities >= 2 and words <= 1:
            rows.append(row)
    return rows


def _ends_in_damaged_point(grid: Grid, above: list[Row]) -> bool:
    """Tell whether the last row `above` the points is a damaged point, which must not pass for the header."""
    row = above[-1]
    is_mean = len(above) == 1 and len(row.cells) == 1  # some files start with their mean, alone on a line
    return row in grid.top and bool(_quantity_columns(row)) and not is_mean


def _header(above: list[Row]) -> Row:
    """Get the last row above the points. If that is a row of units, join it to the row before."""
    if not above:
        return Row(1, [])
    last = above[-1]
    is_unit_row = all(len(cell) <= _MAX_SYMBOL or unit_kind(cell.strip("()[]")) for cell in last.cells)
    if len(above) > 1 and is_unit_row:
        return Row(last.line, [f"{cell} {last.cell(column)}" for column, cell in enumerate(above[-2].cells)])
    return last


def _find_layout(grid: Grid, header: Row, sample: Row) -> _Layout:
    """Find the columns of the sizes and of the shares, and their units, from the header and one row of points."""
    numeric = _quantity_columns(sample)
    max_headings = len(sample.cells) if grid.is_space_separated else len(sample.cells) + 1
    is_aligned = numeric[-1] < len(header.cells) <= max_headings  # otherwise the header is only a title
    headings = header.cells if is_aligned else []
    shares = [column for column, cell in enumerate(headings) if _SHARE_HEADING.search(cell)]
    sizes = [column for column, cell in enumerate(headings) if _SIZE_HEADING.search(cell) and column not in shares]
    if len(sizes) == len(shares) == 1:
        size_column, share_column = sizes[0], shares[0]
    elif len(numeric) == _NS2_COLUMNS and grid.source.unit:
        size_column, _, share_column = numeric
    elif len(numeric) != 2:
        cause = "a CDF needs two columns, or the headings size and cdf over two of them"
        if len(numeric) == _NS2_COLUMNS:
            cause += f"; ns-2's three columns need a unit: {_PACKETS_ADVICE}, or else ,unit=bytes"
        raise grid.at(sample.line).error(cause)
    elif shares == numeric[:1]:
        share_column, size_column = numeric
    else:
        size_column, share_column = numeric

    if headings:
        size_heading = headings[size_column]
        share_heading = headings[share_column]
    else:
        size_heading = " ".join(cell for cell in header.cells if not _SHARE_HEADING.search(cell))
        share_heading = ""
    are_packets = re.search("packet|pkt|segment", size_heading, re.IGNORECASE) and is_bare(sample.cell(size_column))
    if are_packets and not grid.source.unit:
        raise grid.at(header.line).error(f"sizes are read as bytes, not packets; {_PACKETS_ADVICE}")
    unit = split_unit(size_heading).unit
    stated_unit = unit if unit_kind(unit) in ("bytes", "rate") else ""
    return _Layout(
        size_column=size_column,
        size_unit=grid.source.unit_for("rate", stated_unit, grid.at(header.line)),
        share_column=share_column,
        share_unit="%" if re.search(r"%|percent\b", share_heading, re.IGNORECASE) else "",
    )
