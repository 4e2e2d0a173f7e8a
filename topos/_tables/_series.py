"""Read every matrix of a table that holds a series. A row becomes an array at once, since there may be 100,000."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, product
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fairmeter._arrays import Floats
from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter._units import parse_rate
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import ARRAY_SUFFIXES, Source
from fairmeter.topos._input._headings import FLOW_COLUMNS, Column, read_headings, with_unit
from fairmeter.topos._tables._arrays import load_array
from fairmeter.topos._tables._lists import read_entries
from fairmeter.topos._tables._matrices import (
    NodeNames,
    SeriesLayout,
    bare_layout,
    is_numeric_row,
    is_pair_header,
    note_order,
    pair_layout,
)
from fairmeter.topos._tables._numbers import NumberFormat, NumericCell, is_missing, is_unknown, refuse_error_value
from fairmeter.topos._tables._table import SAMPLED_CELLS, Grid, Row, Table, is_total, note_skipped_rows, table_under
from fairmeter.topos._tables._traffic import find_traffic, traffic_grids

Pair = tuple[str, str]

_TIMED_COLUMNS = {key: FLOW_COLUMNS[key] for key in ("src", "dst", "demand")} | {
    "time": Column("name", "time t step timestamp date datetime interval epoch slot snapshot matrix hour")
}
_SAMPLED_ROWS = 50  # that show a table's decimal mark
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_DECIMAL = re.compile(r"[0-9]+(\.[0-9]+)?")
_YEAR_FIRST = re.compile(r"[0-9]{4}[-/.]?[0-9]")
_STARTS_AS_TIME = re.compile(r"[0-9]")
_UNKNOWN_AS_ZERO = "demands that are not known count as zero"


class Matrix(NamedTuple):
    """One step: the demands of some `pairs` in Mbit/s. The matrices of one table share one object for `pairs`."""

    pairs: Sequence[Pair]
    demands: Floats


def natural_order(text: str) -> list[tuple[int, str]]:
    """Make a sort key by which `tm2` comes before `tm10`."""
    parts = re.split(r"([0-9]{1,18})", text)
    return [(int(part), "") if number % 2 else (0, part) for number, part in enumerate(parts)]


def read_matrices(source: Source, nodes: NodeNames) -> Iterator[Matrix] | None:
    """Read a series from a table or an array. Return None if the file holds one matrix, or a plain list of flows."""
    if source.suffix in ARRAY_SUFFIXES:
        return _array_matrices(source, nodes)
    found = find_traffic(traffic_grids(source, nodes), nodes)
    if isinstance(found, Table):
        headings = read_headings(found.header.cells[:SAMPLED_CELLS], _TIMED_COLUMNS)
        return _timed_list(found, nodes) if any(heading.key == "time" for heading in headings.values()) else None
    grid, first = found
    if is_pair_header(first.cells, nodes):
        return _line_matrices(pair_layout(table_under(grid, first), nodes))
    if not is_numeric_row(first.cells):
        return None
    table = Table(grid, Row(first.line, []), first.line)
    if layout := bare_layout(table, first, nodes.orders()):
        note_skipped_rows(grid, first)
        return _line_matrices(layout)
    return _stacked_squares(table, first, nodes)


def _array_matrices(source: Source, nodes: NodeNames) -> Iterator[Matrix] | None:
    array = load_array(source)
    table = array.reshape(len(array), -1)
    names = next((names for names in nodes.orders() if len(names) ** 2 == table.shape[1]), None)
    if names is None:
        return None
    note_order(source.at(), names, source.unit)
    pairs = list(product(names, names))
    factor = _unit_factor(source.unit)

    def matrices() -> Iterator[Matrix]:
        unknown = []
        for number, row in enumerate(table, 1):
            demands = np.asarray(row, dtype=np.float64)
            if not _are_demands(demands):
                demands = np.where(np.isnan(demands), 0.0, demands)
                unknown.append(number)
            if not _are_demands(demands):
                raise source.at().error(f"matrix {number} has a demand that is negative or infinite")
            yield Matrix(pairs, demands if factor == 1 else demands * factor)
        if unknown:
            source.at().note_cases(_UNKNOWN_AS_ZERO, f"in matrix {unknown[0]}", len(unknown))

    return matrices()


def _line_matrices(layout: SeriesLayout) -> Iterator[Matrix]:
    """Read a matrix from each line."""
    table = layout.table
    reader = _RowReader(table, list(layout.pairs), layout.unit)
    pairs = list(layout.pairs.values())
    for row in table.rows():
        label = "" if 0 in layout.pairs else row.cells[0]
        if is_total(label):
            table.at(row).note("this row of totals is skipped")
            continue
        if len(row.cells) == 1 and label and not _STARTS_AS_TIME.match(label):
            raise table.error(row, "it has no demands; remove the row if it is a note, or write 0 for a quiet step")
        if layout.width is None:
            table.check_width(row)
        elif len(row.cells) != layout.width:
            raise table.error(row, f"it has {len(row.cells)} cells, but the first matrix has {layout.width}")
        yield Matrix(pairs, reader.read(row))


def _stacked_squares(table: Table, first: Row, nodes: NodeNames) -> Iterator[Matrix] | None:
    """Read squares of numbers that stand one below the other. Return None unless there are two or more."""
    size = len(first.cells)
    names = next((names for names in nodes.orders() if len(names) == size), None)
    if names is None or len(list(islice(table.rows(), 2 * size))) < 2 * size:
        return None
    note_skipped_rows(table.grid, first)
    unit = table.grid.source.unit
    note_order(table.at(first), names, unit)
    reader = _RowReader(table, range(size), unit)
    pairs = list(product(names, names))

    def matrices() -> Iterator[Matrix]:
        rows = table.rows()
        while square := list(islice(rows, size)):
            if len(square) < size:
                raise table.error(square[0], f"the last matrix has only {len(square)} of its {size} rows")
            for row in square:
                if len(row.cells) != size:
                    raise table.error(row, f"it has {len(row.cells)} numbers, but other rows have {size}")
            yield Matrix(pairs, np.concatenate([reader.read(row) for row in square]))

    return matrices()


class _RowReader:
    """Reads some `columns` of a table's rows as demands. A row of plain numbers takes one call of NumPy."""

    def __init__(self, table: Table, columns: Sequence[int], unit: str) -> None:
        self._table = table
        self._columns = columns
        self._select = itemgetter(*columns, columns[0])  # with two or more, it always gives a tuple
        self._last_column = max(columns)
        self._unit = unit
        self._factor = _unit_factor(unit)
        sample = (row.cell(column) for row in islice(table.rows(), _SAMPLED_ROWS) for column in columns)
        self._format = NumberFormat(sample, table.grid.delimiter)
        self._has_noted_unknown = False

    def read(self, row: Row) -> Floats:
        demands = self._read_plain(row) if len(row.cells) > self._last_column else None
        if demands is None:
            return np.array([self._read_cell(row, column) for column in self._columns], dtype=np.float64)
        return demands * self._factor

    def _read_plain(self, row: Row) -> Floats | None:
        cells = self._select(row.cells)[:-1]
        text = "".join(cells)
        if not _PLAIN_NUMBERS.fullmatch(text):
            return None
        if "." in text and not (self._format.has_decimal_point or all(type(cell) is NumericCell for cell in cells)):
            return None
        try:
            demands = np.array(cells, dtype=np.float64)
        except ValueError:
            return None
        return demands if _are_demands(demands) else None

    def _read_cell(self, row: Row, column: int) -> float:
        text = row.cell(column)
        if is_unknown(text) and not self._has_noted_unknown:
            self._has_noted_unknown = True
            self._table.at(row).note(f"{_UNKNOWN_AS_ZERO}, here and below")
        if is_missing(text):
            return 0.0
        self._table.check_thousands(row, column)
        try:
            refuse_error_value(text)
            return parse_rate(with_unit(self._format.normalize(text), self._unit))
        except InputError as error:
            raise self._table.error(row, f"column {self._table.header.cell(column) or column + 1}: {error}") from None


def _timed_list(table: Table, nodes: NodeNames) -> Iterator[Matrix]:
    """Read rows of a time, a source, a destination and a demand. Each time is a step."""
    by_time: defaultdict[str, dict[Pair, float]] = defaultdict(dict)
    for line, entry in read_entries(table, _TIMED_COLUMNS, "flows"):
        location = table.grid.at(line)
        if "time" not in entry:
            raise location.error("it has no time")
        pair = _resolve_pair(entry.get("src", ""), entry["dst"], nodes, location)
        if pair in by_time[entry["time"]]:
            raise location.error(f"{pair[0]} → {pair[1]} has a second demand for the time {entry['time']}")
        try:
            by_time[entry["time"]][pair] = parse_rate(entry.get("demand", 0))
        except InputError as error:
            raise location.error(f"demand: {error}") from None
    for time in _in_order(list(by_time), table.grid):
        yield matrix_of(by_time[time].items())


def _resolve_pair(src: str, dst: str, nodes: NodeNames, location: Location) -> Pair:
    for node in (src, dst):
        if node not in nodes:
            raise location.error(f"no host or switch is called {node}; {suggest(node, nodes.network.nodes)}")
    return nodes.resolve(src), nodes.resolve(dst)


def _in_order(times: list[str], grid: Grid) -> list[str]:
    """Sort times that are numbers, or dates that start with the year. Others keep the order in which they come."""
    if all(_DECIMAL.fullmatch(time.replace(",", ".")) for time in times):
        return sorted(times, key=lambda time: float(time.replace(",", ".")))
    if all(map(_YEAR_FIRST.match, times)):
        return sorted(times, key=natural_order)
    grid.at().note(f"the times are played in the order in which they first come, from {times[0]} to {times[-1]}")
    return times


def matrix_of(demands: Iterable[tuple[Pair, float]]) -> Matrix:
    """Make a matrix of some pairs' demands."""
    listed = list(demands)
    return Matrix([pair for pair, _ in listed], np.array([demand for _, demand in listed], dtype=np.float64))


def _are_demands(values: Floats) -> bool:
    return bool(values.min() >= 0 and values.max() < math.inf)


def _unit_factor(unit: str) -> float:
    return parse_rate(with_unit("1", unit))
