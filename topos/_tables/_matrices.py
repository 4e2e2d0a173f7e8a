"""Read traffic matrices: labelled with nodes' names, of bare numbers, or as a series with one matrix on each line."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

from fairmeter._errors import InputError
from fairmeter._model import Network
from fairmeter._policy import suggest
from fairmeter._units import parse_rate
from fairmeter.topos._input._diagnostics import Location, abbreviate, fold_name, is_error_value
from fairmeter.topos._input._files import parse_rate_unit
from fairmeter.topos._input._headings import END_COLUMNS, FLOW_COLUMNS, read_heading, split_unit, with_unit
from fairmeter.topos._limits import MAX_FLOWS, too_many
from fairmeter.topos._tables._lists import RowEntry
from fairmeter.topos._tables._numbers import NumberFormat, is_missing, is_rate, is_unknown, refuse_error_value
from fairmeter.topos._tables._table import (
    MAX_TOP_ROWS,
    SAMPLED_CELLS,
    Grid,
    Row,
    Table,
    first_filled,
    is_total,
    note_skipped_rows,
)

_ZERO = re.compile(r"[-–—]?0*[.,]?0*(?:[eE][+-]?\d+)?")
_CORNER_FILLERS = "/ in of the and matrix od row rows column columns node nodes switch host router site name id unit"
_PAIR_SEPARATOR = re.compile(r"\s*(?:->|→|_to_| to |[-_>:,/ ])\s*")
_TIMESTAMP = re.compile(r"\d{1,4}[-/.:]\d\d?\b.*|\d{8}[-_T]\d{4,6}")
_MAX_HEADING = 200  # characters of a corner or a pair's heading that are read
_SAMPLED_PAIRS = 19  # headings that are examined to recognize a series
_MAX_UNCUT_CELLS = 1000  # a longer row may be cut short among a grid's top rows
_MIN_SERIES_CELLS = 5  # a time, and a matrix of two nodes

# Zhang's Abilene series follows each pair's measured traffic with four estimates of it.
_ABILENE_PAIRS = 144
_ABILENE_VALUES_PER_PAIR = 5
_ABILENE_UNIT = "100bytes/5min"


class NoDemandsError(InputError):
    """A matrix has no demand above zero. In a series that is a quiet step."""


class SeriesLayout(NamedTuple):
    """A table with a matrix on each line. `pairs` has each column's, and `width` the cells of a line with no header."""

    table: Table
    pairs: dict[int, tuple[str, str]]
    unit: str
    width: int | None = None


class NodeNames:
    """A network's names, which a table may spell in another letter case."""

    def __init__(self, network: Network) -> None:
        self.network = network
        uses = Counter(map(fold_name, network.nodes))
        self._by_folded = {fold_name(node): node for node in network.nodes if uses[fold_name(node)] == 1}

    def __contains__(self, cell: str) -> bool:
        return self.resolve(cell) in self.network.index

    def resolve(self, cell: str) -> str:
        """Spell a name as the network does. An unknown name stays as it is."""
        return str(cell) if cell in self.network.index else self._by_folded.get(fold_name(cell), cell)

    def is_matrix_header(self, cells: Sequence[str]) -> bool:
        """Tell whether a row is surely a matrix's header, even if its nodes are called `source` and `sink`."""
        names = [cell for cell in cells[1:] if cell]
        if not cells[0] and len(names) > 2:  # an empty column may come before the corner
            names = names[1:]
        return len(names) > 1 and all(name in self or is_total(name) for name in names)

    def may_be_matrix_header(self, cells: Sequence[str]) -> bool:
        """Tell whether most cells of a row, other than its corner, are nodes."""
        if len(cells) < 2:
            return False
        names = [cell for cell in cells if cell and not is_total(cell)]
        known = sum(name in self for name in names)
        headings = len(names) - 1 if cells[0] else len(names)
        return known > 0 and 2 * known > headings

    def orders(self) -> list[Sequence[str]]:
        """List the sets of nodes that a matrix without names may be about: the hosts, the switches, or all.

        Each is in the order of the topology, or in numeric order if all its names are numbers.
        """
        network = self.network
        orders = [[host.name for host in network.hosts], list(network.switches), list(network.nodes)]
        for names in orders:
            if all(re.fullmatch(r"[0-9]{1,18}", name) for name in names):
                names.sort(key=int)
        return [names for names in orders if len(names) > 1] or [network.nodes]


class _Cell(NamedTuple):
    """A cell of a matrix, the pair of nodes that it is for, and the unit of a bare number in it."""

    row: Row
    column: int
    src: str
    dst: str
    unit: str


def _read_flows(table: Table, cells: Iterable[_Cell]) -> list[RowEntry]:
    """Make a flow of each cell above zero."""
    omitted: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)  # lines and examples, by the reason
    # All numbers are collected first, since any of them may show the decimal mark. Rows are not kept.
    numbers: list[tuple[int, int, str, str, str, str]] = []
    zero_spellings: set[str] = set()
    flow_count = 0
    for row, column, src, dst, unit in cells:
        text = row.cell(column)
        if is_unknown(text) and src != dst:
            omitted["demands that are not known are left out"].append((row.line, f"{src} → {dst}"))
        if text == "0" or is_missing(text) or (src == dst and text in ("x", "X")):
            continue
        table.check_thousands(row, column)
        if _ZERO.fullmatch(text):
            if text in zero_spellings:
                continue
            zero_spellings.add(text)
        elif src != dst:
            flow_count += 1
            if flow_count > MAX_FLOWS:
                raise table.error(row, too_many("flows"))
        numbers.append((row.line, column, src, dst, unit, text))

    number_format = NumberFormat((text for *_, text in numbers), table.grid.delimiter)
    flows: list[RowEntry] = []
    for line, column, src, dst, unit, text in numbers:
        try:
            refuse_error_value(text)
            demand = with_unit(number_format.normalize(text), unit)
            if parse_rate(demand) == 0:
                continue
        except InputError as error:
            heading = table.header.cell(column) or str(column + 1)
            raise table.grid.at(line).error(f"column {heading}: {error}") from None
        if src == dst:
            omitted["traffic from a node to itself, on the diagonal, is left out"].append((line, src))
        else:
            flows.append((line, {"src": src, "dst": dst, "demand": demand}))

    for reason, cases in omitted.items():
        line, example = cases[0]
        table.grid.at(line).note_cases(reason, example, len(cases))
    if not flows:
        cause = "there are no flows: no demand in this matrix is above zero"
        raise NoDemandsError(cause, file=table.grid.name, line=table.header.line)
    return flows


# Matrices with names above their columns and beside their rows.


def read_labelled_matrix(table: Table, nodes: NodeNames) -> list[RowEntry]:
    """Read flows from each row's node to each column's, or the reverse if the corner says so."""
    table, unit_row = table.split_unit_row()
    top = list(islice(table.rows(), MAX_TOP_ROWS))
    if not top:
        raise table.error(table.header, "there are no rows below the header")
    label_column = _find_label_column(table.header, top, nodes)
    if label_column is not None:
        table = _with_corner(table, label_column, top, nodes)
    if label_column is None or table.header.cells[label_column] in nodes:
        cause = "a matrix needs an empty corner and a name at the start of each row, and a list needs a header"
        raise table.error(table.header, f"{cause} such as src,dst,demand")
    corner_unit, columns_send = _read_corner(table, table.header.cells[label_column])
    column_nodes = _read_column_nodes(table, label_column, top, nodes)
    units = {
        column: table.grid.source.unit_for("rate", unit_row.get(column, corner_unit), table.at(table.header))
        for column in column_nodes
    }

    def cells() -> Iterator[_Cell]:
        labels = _LabelChecker(table, nodes, "row")
        for row in table.rows():
            table.check_width(row)
            label = row.cell(label_column)
            if is_total(label) and label not in nodes:
                table.at(row).note("this row of totals is skipped")
                continue
            row_node = labels.resolve(row, label)
            for column, column_node in column_nodes.items():
                src, dst = (column_node, row_node) if columns_send else (row_node, column_node)
                yield _Cell(row, column, src, dst, units[column])

    return _read_flows(table, cells())


def _find_label_column(header: Row, top: Sequence[Row], nodes: NodeNames) -> int | None:
    """Find the column with the rows' names: the first that is filled, unless only a later one holds nodes."""
    first = min(first_filled(row.cells) for row in top)
    if top[0].cell(first) not in nodes:
        for column, cell in enumerate(top[0].cells):
            if cell in nodes and header.cell(column) not in nodes:
                return column
    return first if len(header.cells) > first + 1 else None


def _with_corner(table: Table, label_column: int, top: Sequence[Row], nodes: NodeNames) -> Table:
    """Give the header a cell above the rows' names if it has none, as when R has written it."""
    cells = list(table.header.cells)
    is_short = max(len(row.cells) for row in top) > len(cells)
    if label_column == 0 and cells[0] in nodes and is_short:
        cells.insert(0, "")
    while len(cells) <= label_column:
        cells.append("")
    return replace(table, header=Row(table.header.line, cells))


def _read_column_nodes(table: Table, label_column: int, top: Sequence[Row], nodes: NodeNames) -> dict[int, str]:
    """Map each column to its node, skipping columns of sums, of remarks and of the rows' numbers."""
    labels = _LabelChecker(table, nodes, "column")
    column_nodes = {}
    skipped = []
    for column, heading in enumerate(table.header.cells):
        values = [row.cell(column) for row in top if row.cell(column)]
        if column == label_column or not (heading or values):
            continue
        holds_remarks = not any(map(is_rate, values))
        holds_row_numbers = column < label_column and not heading
        if heading not in nodes and (is_total(heading) or holds_remarks or holds_row_numbers):
            skipped.append(heading or f"number {column + 1}")
        else:
            column_nodes[column] = labels.resolve(table.header, heading)
    if skipped:
        table.at(table.header).note(f"these columns are ignored, since they name no node: {', '.join(skipped)}")
    return column_nodes


class _LabelChecker:
    """Checks that the labels along one `axis` of a matrix, "row" or "column", are distinct nodes."""

    def __init__(self, table: Table, nodes: NodeNames, axis: str) -> None:
        self._table = table
        self._nodes = nodes
        self._axis = axis
        self._seen: set[str] = set()

    def resolve(self, row: Row, label: str) -> str:
        name = self._nodes.resolve(label)
        if not name:
            raise self._table.error(row, f"a {self._axis} has no name")
        if name not in self._nodes:
            hint = suggest(name, self._nodes.network.nodes)
            raise self._table.error(row, f"no host or switch is called {name}; {hint}")
        if name in self._seen:
            raise self._table.error(row, f"{name} has a second {self._axis}")
        self._seen.add(name)
        return name


def _read_corner(table: Table, corner: str) -> tuple[str, bool]:
    """Read a corner such as `from/to (Gbit/s)`. Return its unit, and whether the columns are the senders."""
    # The end that is named first is that of the rows, except in a corner such as `to → from ↓`.
    text = corner[:_MAX_HEADING]
    if re.search("→.*↓", text, re.DOTALL):
        across, _, down = text.partition("→")
        text = f"{down} {across}"
    before, unit, after = split_unit(text)
    if unit and before and re.search(r"^x?\d|thousand", before[-1]):
        raise table.error(table.header, f"the corner {corner!r} has a number before its unit; give a plain unit")

    fillers = _CORNER_FILLERS.split() + FLOW_COLUMNS["demand"].headings
    ends = []
    has_unknown_words = False
    for word in (*before, *after):
        if end := read_heading(word, END_COLUMNS):
            ends.append(end.key)
        elif word not in fillers:
            has_unknown_words = True
    columns_send = ends[:2] == ["to", "from"]
    if has_unknown_words or ends == ["to"]:
        senders = "columns" if columns_send else "rows"
        applied_unit = table.grid.source.unit or unit or "Mbit/s"
        table.at(table.header).note(
            f"the corner {corner!r} is read as saying that {senders} send, in {applied_unit}; "
            "write it as from/to (Mbit/s), or to/from, to be sure"
        )
    return unit, columns_send


# Matrices of bare numbers, and series.


def is_numeric_row(cells: Sequence[str]) -> bool:
    """Tell whether a row has nothing but numbers, perhaps after a time."""
    values = cells[:SAMPLED_CELLS]
    if len(cells) >= _MIN_SERIES_CELLS and _TIMESTAMP.fullmatch(cells[0]):
        values = values[1:]
    are_values = all(is_rate(cell) or is_missing(cell) or is_error_value(cell) for cell in values)
    return len(cells) > 1 and are_values and any(map(is_rate, values))


def is_pair_header(cells: Sequence[str], nodes: NodeNames) -> bool:
    """Tell whether a row is the header of a series, with headings such as `a->b`."""
    headings = cells[1 : 1 + _SAMPLED_PAIRS]
    if not headings:
        return False
    return all(cell not in nodes and not is_rate(cell) and _read_pair(cell, nodes) for cell in headings)


def read_bare_matrix(grid: Grid, first: Row, nodes: NodeNames) -> list[RowEntry]:
    """Read the rows of numbers that start with `first`. Their shape shows whether they are a series or one square."""
    note_skipped_rows(grid, first)
    _note_ignored_headings(grid, first)
    table = Table(grid, Row(first.line, []), first.line)
    orders = nodes.orders()
    if layout := bare_layout(table, first, orders):
        return _read_one_line(layout)

    max_rows = max(map(len, orders)) + 2  # more than any square has, with a row of indices
    widths = [len(row.cells) for row in islice(table.rows(), max_rows)]
    for names in orders:
        sizes = (len(names), len(names) + 1)
        if len(widths) in sizes and max(widths) in sizes and (flows := _read_square(table, names, widths)):
            return flows

    if len(widths) == 1:
        height = "1 row"
    elif len(widths) == max_rows:
        height = f"{max_rows} or more rows"
    else:
        height = f"{len(widths)} rows"
    size = len(orders[0])
    raise table.error(
        first,
        f"found no header, and {height} of {max(widths):,} numbers; a matrix of {size} nodes needs {size} rows of "
        f"{size}, or {size**2:,} on a line, and a list needs a header such as src,dst,demand",
    )


def _note_ignored_headings(grid: Grid, first: Row) -> None:
    min_width = max(len(first.cells) - 1, 3)  # a narrower row is a title
    above = [row for row in grid.top if row.line < first.line and len(row.cells) >= min_width]
    if above and not any(map(is_rate, above[-1].cells)):
        grid.at(above[-1].line).note("these headings are ignored, since they do not name this network's nodes")


def read_headed_square(table: Table, nodes: NodeNames) -> list[RowEntry] | None:
    """Read a square of numbers under a row of all the nodes. Return None if the table is not one."""
    names = [nodes.resolve(cell) for cell in table.header.cells]
    if sorted(names) not in map(sorted, nodes.orders()):
        return None
    widths = []
    for row in islice(table.rows(), len(names) + 1):
        if not is_numeric_row(row.cells):
            return None
        widths.append(len(row.cells))
    if len(widths) != len(names) or max(widths) != len(names):
        return None
    return _read_square(table, names, widths)


def _read_square(table: Table, names: Sequence[str], widths: Sequence[int]) -> list[RowEntry] | None:
    """Read a matrix with a row for each of `names`. `widths` has the number of cells in each row.

    It may have the indices 0, 1, … above it and beside it, as pandas writes. Return None if its extra row or column
    holds anything else.
    """
    table.grid.refuse_line_choice()
    size = len(names)
    width = max(widths)
    index_rows = len(widths) - size
    index_columns = width - size
    if index_rows and not _are_indices(next(table.rows()).cells[-size:]):
        return None
    if index_columns:
        first_cells = [row.cells[0] for row in islice(table.rows(), 1, None)]
        if not (index_rows and _are_indices(first_cells)):
            return None
    unit = table.grid.source.unit

    def cells() -> Iterator[_Cell]:
        for src, row in zip(names, islice(table.rows(), index_rows, None), strict=True):
            # A row may end in empty cells, but spaces cannot show which of its cells are the empty ones.
            if table.grid.is_space_separated and len(row.cells) != width:
                raise table.error(row, f"it has {len(row.cells)} numbers, but other rows have {width}")
            for column, dst in enumerate(names, index_columns):
                yield _Cell(row, column, src, dst, unit)

    _note_short_rows(table, widths, index_rows)
    note_order(table.at(table.header), names, unit)
    return _read_flows(table, cells())


def _note_short_rows(table: Table, widths: Sequence[int], index_rows: int) -> None:
    width = max(widths)
    short = [index for index in range(index_rows, len(widths) - 1) if widths[index] < width]
    if widths[-1] < width - 1:  # the last cell of all is on the diagonal
        short.append(len(widths) - 1)
    if short:
        row = next(islice(table.rows(), short[0], None))
        assumption = "short rows are read as if their last cells were empty"
        table.at(row).note_cases(assumption, f"{len(row.cells)} of {width} cells", len(short))


def _are_indices(cells: Sequence[str]) -> bool:
    """Tell whether cells count up by one, from 0 or from 1."""
    return any(list(cells) == [str(start + offset) for offset in range(len(cells))] for start in (0, 1))


def read_pair_series(table: Table, nodes: NodeNames) -> list[RowEntry]:
    """Read one line of a series whose header names each column's pair."""
    return _read_one_line(pair_layout(table, nodes))


def pair_layout(table: Table, nodes: NodeNames) -> SeriesLayout:
    """Find the layout of a series whose header names each column's pair."""
    pairs = {}
    for column, cell in enumerate(table.header.cells):
        if pair := _read_pair(cell, nodes):
            pairs[column] = pair
        elif column > 0:  # the first column may hold the time
            raise table.error(table.header, f"the heading {cell!r} does not name one pair of this network's nodes")
    table, unit_row = table.split_unit_row()
    units = {unit_row.get(column, "") for column in pairs}
    if len(units) > 1:
        raise table.error(table.header, "the row below gives the pairs different units; use one for all")
    return SeriesLayout(table, pairs, table.grid.source.unit_for("rate", units.pop(), table.at(table.header)))


def _read_one_line(layout: SeriesLayout) -> list[RowEntry]:
    table = layout.table
    row = _select_row(table)
    if layout.width is None:
        table.check_width(row)
    else:
        table = replace(table, header=Row(row.line, []))
    _note_other_lines(table.grid, row)
    return _read_flows(table, (_Cell(row, column, *pair, layout.unit) for column, pair in layout.pairs.items()))


def _read_pair(heading: str, nodes: NodeNames) -> tuple[str, str] | None:
    """Split a heading such as `a->b` into two nodes, if there is exactly one way to do so."""
    pairs = []
    for separator in _PAIR_SEPARATOR.finditer(heading[:_MAX_HEADING]):
        src = heading[: separator.start()]
        dst = heading[separator.end() :]
        if src in nodes and dst in nodes:
            pairs.append((nodes.resolve(src), nodes.resolve(dst)))
    return pairs[0] if len(pairs) == 1 else None


def bare_layout(table: Table, first: Row, orders: list[Sequence[str]]) -> SeriesLayout | None:
    """Find the layout of a series without headings. Return None if a line is not as long as a whole matrix."""
    grid = table.grid
    counts_up = _are_indices(first.cells) or _are_indices(first.cells[1:])
    has_index_row = counts_up and grid.top[-1] is not first and grid.source.line != first.line
    if has_index_row:
        table = replace(table, first_line=first.line + 1)
    row = _select_row(table)
    width = len(row.cells)
    for names in orders:
        pair_count = len(names) ** 2
        is_abilene = pair_count == _ABILENE_PAIRS and width == pair_count * _ABILENE_VALUES_PER_PAIR
        if width not in (pair_count, pair_count + 1) and not is_abilene:
            continue
        if len(first.cells) != width and len(first.cells) < _MAX_UNCUT_CELLS:
            raise table.error(row, f"it has {width} cells, but line {first.line} has {len(first.cells)}")
        if has_index_row:
            table.at(first).note("this row counts up by one, so it is taken for the columns' numbers")
        return _flat_layout(table, row, names)
    return None


def _flat_layout(table: Table, row: Row, names: Sequence[str]) -> SeriesLayout:
    """Lay out lines such as `row` that hold a matrix row by row, after a time if they are one cell too long."""
    values_per_pair, first_column = divmod(len(row.cells), len(names) ** 2)
    unit = table.grid.source.unit
    if first_column:
        table.at(row).note(f"the first cell, {row.cells[0]}, is taken for the time of the matrix")
    if values_per_pair == _ABILENE_VALUES_PER_PAIR:
        table.at(row).note("of each pair's five values in this Abilene series, the first is read, as measured")
        note_order(table.at(row), names, unit or _ABILENE_UNIT)
        unit = unit or parse_rate_unit(_ABILENE_UNIT)
    else:
        note_order(table.at(row), names, unit)
    columns = range(first_column, len(row.cells), values_per_pair)
    return SeriesLayout(table, dict(zip(columns, product(names, names), strict=True)), unit, len(row.cells))


def _select_row(series: Table) -> Row:
    """Get the row that the choice `line=` names, or else the first."""
    grid = series.grid
    chosen = grid.source.line
    start = series.first_line if chosen is None else max(chosen, series.first_line)
    row = next(grid.rows_from(start), None)
    if chosen is not None and (row is None or row.line != chosen):
        lines = [other.line for other in series.rows()] or [series.first_line]
        raise grid.at().error(f"line {chosen} holds no matrix; the rows are lines {lines[0]} to {lines[-1]}")
    if row is None:
        raise series.error(series.header, "there are no matrices below the header")
    return row


def _note_other_lines(grid: Grid, row: Row) -> None:
    later_lines = [other.line for other in grid.top if other.line > row.line]
    if later_lines and grid.source.line is None:
        advice = f"add ,line={later_lines[0]} or the like to the file's name to choose another, or ,step=3s to play all"
        grid.at(row.line).note(f"each line holds a matrix, and only this first one is read; {advice}")


def note_order(location: Location, names: Sequence[str], unit: str) -> None:
    """Warn of the order and the unit that are assumed for a matrix without names."""
    assumption = f"the rows name no nodes, so those go in the order {abbreviate(names, limit=12)}"
    if unit:
        assumption += f"; its numbers are in {unit}"
    else:
        assumption += "; its numbers are read as Mbit/s; add ,unit=kbit/s or the like to the file's name otherwise"
    location.note(assumption)
