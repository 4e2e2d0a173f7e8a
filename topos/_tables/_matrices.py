"""Traffic matrices with names above their columns and beside their rows, and the flows in any matrix."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Network, parse_rate
from fairmeter._policies import suggest
from fairmeter.topos._input import (
    ENDS,
    FLOW_COLUMNS,
    is_error_value,
    likeness,
    note,
    note_cases,
    rate_unit,
    read_heading,
    split_unit,
    with_unit,
)
from fairmeter.topos._limits import MAX_FLOWS, too_many
from fairmeter.topos._tables._numbers import Numbers, check_not_error, is_nothing, is_rate, is_unknown
from fairmeter.topos._tables._table import Grid, Row, Table, is_total, note_titles

Listed = list[tuple[int, dict[str, Any]]]
"""Flows as a scenario would list them, each after its line."""

Cell = tuple[Row, int, str, str]
"""A row, a position in it, and the source and the destination that the two stand for."""

_ZERO = re.compile(r"[-–—]?0*[.,]?0*(?:[eE][+-]?\d+)?")
_IN_A_CORNER = "/ in of the and matrix od row rows column columns node nodes switch host router site name id unit"


class Nodes:
    """A network's names, which a table may spell in another letter case."""

    def __init__(self, network: Network) -> None:
        self.network = network
        uses = Counter(map(likeness, network.nodes))
        self._spellings = {likeness(node): node for node in network.nodes if uses[likeness(node)] == 1}

    def __contains__(self, cell: str) -> bool:
        return self.spelt(cell) in self.network.index

    def spelt(self, cell: str) -> str:
        return str(cell) if cell in self.network.index else self._spellings.get(likeness(cell), cell)

    def follow_a_corner(self, cells: Sequence[str]) -> bool:
        """Whether a row is surely a matrix's header, even if its nodes are called `source` and `sink`."""
        names = [cell for cell in cells[1:] if cell]
        names = names[1:] if not cells[0] and len(names) > 2 else names  # an empty column may come first
        return len(names) > 1 and all(name in self or is_total(name) for name in names)

    def are_most_of(self, cells: Sequence[str]) -> bool:
        """Whether a row could be a matrix's header."""
        names = [cell for cell in cells if cell and not is_total(cell)]
        return len(cells) > 1 and 2 * sum(name in self for name in names) > max(len(names) - (cells[0] != ""), 0)


def labelled_matrix(table: Table, nodes: Nodes) -> Listed:
    """A flow for each cell above zero, from the row's name to the column's, unless the corner says otherwise."""
    table, units = table.without_units()
    top = list(islice(table.rows(), 50))
    if not top:
        raise table.error(table.header, "there are no rows below the header")
    labels = _label_column(table.header, top, nodes)
    header = table.header.cells
    if labels == 0 and header[0] in nodes and max(len(row.cells) for row in top) > len(header):
        header = ["", *header]  # R leaves the corner out
    header = header + [""] * ((labels or 0) + 1 - len(header))
    table = replace(table, header=Row(table.header.line, header))
    if labels is None or header[labels] in nodes:
        cause = "a matrix needs an empty corner and a name at the start of each row, and a list needs a header"
        raise table.error(table.header, f"{cause} such as src,dst,demand")
    unit, is_transposed = _corner(table, header[labels])
    columns = _columns(table, labels, top, nodes)

    def cells() -> Iterator[Cell]:
        seen: set[str] = set()
        for row in table.rows():
            table.check_width(row)
            if is_total(row.cell(labels)) and row.cell(labels) not in nodes:
                note(f"{table.where(row)}: this row of totals is skipped")
                continue
            name = _node(table, row, row.cell(labels), "row", nodes, seen)
            for at, other in columns.items():
                yield (row, at, other, name) if is_transposed else (row, at, name, other)

    where = table.where(table.header)
    source = table.grid.source
    column_units = {at: source.unit_for("rate", units.get(at, unit), where) for at in columns}
    return flows_in(table, cells, column_units.__getitem__)


def flows_in(table: Table, cells: Callable[[], Iterator[Cell]], unit_at: Callable[[int], str]) -> Listed:
    """A flow for each of `cells` above zero. They are counted first, so that too many are never held."""
    count = 0
    for row, at, src, dst in cells():
        cell = row.cell(at)
        count += src != dst and not _ZERO.fullmatch(cell) and not is_unknown(cell)
        if count > MAX_FLOWS:
            raise table.error(row, too_many("flows"))
    numbers = Numbers((row.cell(at) for row, at, _, _ in cells()), table.grid.delimiter)
    listed: Listed = []
    omitted: dict[str, list[tuple[Row, str]]] = {}
    for row, at, src, dst in cells():
        cell = row.cell(at)
        if is_unknown(cell) and src != dst:
            omitted.setdefault("demands that are not known are left out", []).append((row, f"{src} → {dst}"))
        if cell == "0" or is_nothing(cell) or (src == dst and cell in ("x", "X")):
            continue
        table.check_thousands(row, at)
        try:
            check_not_error(cell)
            demand = with_unit(numbers.plain(cell), unit_at(at))
            wanted = parse_rate(demand)
        except InputError as error:
            raise table.error(row, f"column {table.header.cell(at) or at + 1}: {error}") from None
        if wanted and src == dst:
            omitted.setdefault("traffic from a node to itself, on the diagonal, is left out", []).append((row, src))
        elif wanted:
            listed.append((row.line, {"src": src, "dst": dst, "demand": demand}))
    for what, cases in omitted.items():
        note_cases(table.where(cases[0][0]), what, cases[0][1], len(cases))
    if not listed:
        raise table.error(table.header, "there are no flows: no demand in this matrix is above zero")
    return listed


def _label_column(header: Row, top: Sequence[Row], nodes: Nodes) -> int | None:
    """The column with the rows' names: the first with anything in it, unless it is headed by a node and holds none."""
    first = min(next(at for at, cell in enumerate(row.cells) if cell) for row in top)
    if top[0].cell(first) not in nodes:
        for at, cell in enumerate(top[0].cells):
            if cell in nodes and header.cell(at) not in nodes:
                return at
    return first if len(header.cells) > first + 1 else None


def _columns(table: Table, labels: int, top: Sequence[Row], nodes: Nodes) -> dict[int, str]:
    """The node of each column. One of sums, of the rows' numbers or of remarks is skipped."""
    columns, skipped = {}, []
    seen: set[str] = set()
    for at, name in enumerate(table.header.cells):
        values = [row.cell(at) for row in top if row.cell(at)]
        if at == labels or not (name or values):
            continue
        if name not in nodes and (is_total(name) or not any(map(is_rate, values)) or (at < labels and not name)):
            skipped.append(name or f"number {at + 1}")
        else:
            columns[at] = _node(table, table.header, name, "column", nodes, seen)
    if skipped:
        note(f"{table.where(table.header)}: these columns are ignored, since they name no node: {', '.join(skipped)}")
    return columns


def _node(table: Table, row: Row, cell: str, kind: str, nodes: Nodes, seen: set[str]) -> str:
    name = nodes.spelt(cell)
    if not name:
        raise table.error(row, f"a {kind} has no name")
    if name not in nodes:
        raise table.error(row, f"no host or switch is called {name}; {suggest(name, nodes.network.nodes)}")
    if name in seen:
        raise table.error(row, f"{name} has a second {kind}")
    seen.add(name)
    return name


def _corner(table: Table, corner: str) -> tuple[str, bool]:
    """The unit in a corner such as `from/to (Gbit/s)`, and whether the rows are the destinations."""
    # The end that is named first is that of the rows, unless an arrow points down from the other.
    parts = corner[:200].split("→", 1) if re.search("→.*↓", corner, re.DOTALL) else [corner[:200]]
    before, unit, after = split_unit(" ".join(reversed(parts)))
    ends, unknown = [], []
    for word in (*before, *after):
        if end := read_heading(word, ENDS):
            ends.append(end.key)
        elif word not in _IN_A_CORNER.split() and word not in FLOW_COLUMNS["demand"].headings.split():
            unknown.append(word)
    if unit and any(re.search(r"^x?\d|thousand", word) for word in before[-1:]):
        raise table.error(table.header, f"the corner {corner!r} has a number before its unit; give a plain unit")
    is_transposed = ends[:2] == ["to", "from"]
    if unknown or ends == ["to"]:
        reading = f"{'columns' if is_transposed else 'rows'} send, in {table.grid.source.unit or unit or 'Mbit/s'}"
        cure = "write it as from/to (Mbit/s), or to/from, to be sure"
        note(f"{table.where(table.header)}: the corner {corner!r} is read as saying that {reading}; {cure}")
    return unit, is_transposed


# Zhang's Abilene series follows each pair's measured traffic with four estimates of it.
_ABILENE_PAIRS, _ABILENE_STEP, _ABILENE_UNIT = 144, 5, "100bytes/5min"
_SURELY_WHOLE = 1000  # cells; a longer row may be cut short among a grid's top rows
_PAIR_MARK = re.compile(r"\s*(?:->|→|_to_| to |[-_>:,/ ])\s*")
_TIMESTAMP = re.compile(r"\d{1,4}[-/.:]\d\d?\b.*|\d{8}[-_T]\d{4,6}")


def is_numbers(cells: Sequence[str]) -> bool:
    """Whether a row has nothing but numbers, after a time perhaps."""
    values = cells[1:100] if len(cells) > 4 and _TIMESTAMP.fullmatch(cells[0]) else cells[:100]
    are_values = all(is_rate(cell) or is_nothing(cell) or is_error_value(cell) for cell in values)
    return len(cells) > 1 and are_values and any(map(is_rate, values))


def is_of_pairs(cells: Sequence[str], nodes: Nodes) -> bool:
    """Whether a row is the header of a series, with headings such as `a->b`."""
    headings = cells[1:20]
    return bool(headings) and all(cell not in nodes and not is_rate(cell) and _pair(cell, nodes) for cell in headings)


def bare_matrix(grid: Grid, first: Row, nodes: Nodes) -> Listed:
    """The flows in rows of numbers that start with `first`, whose shape shows how they are laid out."""
    note_titles(grid, first)
    table = Table(grid, Row(first.line, []), first.line)
    above = [row for row in grid.top if row.line < first.line and len(row.cells) >= max(len(first.cells) - 1, 3)]
    if above and not any(map(is_rate, above[-1].cells)):
        note(f"{grid.where(above[-1].line)}: these headings are ignored, since they do not name this network's nodes")
    is_counting = _are_positions(first.cells) or _are_positions(first.cells[1:])
    has_header = is_counting and grid.top[-1] is not first and grid.source.line != first.line
    orders = _orders(nodes)
    series = Table(grid, table.header, first.line + has_header)
    row = _chosen_row(series)
    for names in orders:
        size = len(names) ** 2
        if len(row.cells) in (size, size + 1) or (size, len(row.cells)) == (_ABILENE_PAIRS, _ABILENE_STEP * size):
            if len(first.cells) != len(row.cells) and len(first.cells) < _SURELY_WHOLE:
                raise table.error(row, f"it has {len(row.cells)} cells, but line {first.line} has {len(first.cells)}")
            if has_header:
                note(f"{table.where(first)}: this row counts up by one, so it is taken for the columns' numbers")
            _note_other_lines(series, row)
            return _flattened(Table(grid, Row(row.line, []), row.line), row, names)
    most = max(map(len, orders)) + 2
    widths = [len(row.cells) for row in islice(table.rows(), most)]
    for names in orders:
        sizes = len(names), len(names) + 1
        if len(widths) in sizes and max(widths) in sizes and (listed := _square(table, names, widths)):
            return listed
    size = len(orders[0])
    shape = f"{len(widths)}{' or more' * (len(widths) == most)} row{'s' * (len(widths) > 1)} of {max(widths):,} numbers"
    needs = f"a matrix of {size} nodes needs {size} rows of {size}, or {size**2:,} on a line"
    raise table.error(first, f"found no header, and {shape}; {needs}, and a list needs a header such as src,dst,demand")


def matrix_under_names(table: Table, nodes: Nodes) -> Listed | None:
    """The flows in a table, if it is a square of numbers under a row of all the nodes. Rows go as columns do."""
    names = [nodes.spelt(cell) for cell in table.header.cells]
    if sorted(names) not in map(sorted, _orders(nodes)):
        return None
    rows = islice(table.rows(), len(names) + 1)
    widths = [len(row.cells) if is_numbers(row.cells) else len(names) + 1 for row in rows]
    return _square(table, names, widths) if len(widths) == max(widths, default=0) == len(names) else None


def series_of_pairs(table: Table, nodes: Nodes) -> Listed:
    """The flows on one line of a series whose header names each column's pair."""
    pairs = {}
    for at, cell in enumerate(table.header.cells):
        if pair := _pair(cell, nodes):
            pairs[at] = pair
        elif at:  # the first column may hold the time
            raise table.error(table.header, f"the heading {cell!r} does not name one pair of this network's nodes")
    row = _chosen_row(table)
    table.check_width(row)
    _note_other_lines(table, row)
    unit = table.grid.source.unit
    return flows_in(table, lambda: ((row, at, src, dst) for at, (src, dst) in pairs.items()), lambda at: unit)


def _pair(cell: str, nodes: Nodes) -> tuple[str, str] | None:
    cuts = [(cell[: mark.start()], cell[mark.end() :]) for mark in _PAIR_MARK.finditer(cell[:200])]
    pairs = [(nodes.spelt(src), nodes.spelt(dst)) for src, dst in cuts if src in nodes and dst in nodes]
    return pairs[0] if len(pairs) == 1 else None


def _orders(nodes: Nodes) -> list[Sequence[str]]:
    """The lists of nodes that a matrix may be about. Nodes that have numbers for names go by those."""
    network = nodes.network
    lists = [[host.name for host in network.hosts], list(network.switches), list(network.nodes)]
    for names in lists:
        if all(re.fullmatch(r"[0-9]{1,18}", name) for name in names):
            names.sort(key=int)
    return [names for names in lists if len(names) > 1] or [network.nodes]


def _square(table: Table, names: Sequence[str], widths: Sequence[int]) -> Listed | None:
    """A matrix with a row for each node. It may have the positions 0, 1, … above it and beside it, as pandas writes."""
    source, size = table.grid.source, len(names)
    source.allow(*["sheet"] * bool(table.grid.sheet), "unit")
    top, left = len(widths) - size, max(widths) - size
    first = next(table.rows())
    if top and not _are_positions(first.cells[-size:]):
        return None
    if left and not (top and _are_positions([row.cells[0] for row in islice(table.rows(), 1, None)])):
        return None

    def cells() -> Iterator[Cell]:
        for at, row in enumerate(islice(table.rows(), top, None)):
            # Empty cells at the end of a row are not kept, so a short row is in doubt only where spaces part them.
            if table.grid.delimiter == " " and len(row.cells) != left + size:
                raise table.error(row, f"it has {len(row.cells)} numbers, but other rows have {left + size}")
            yield from ((row, left + column, names[at], dst) for column, dst in enumerate(names))

    needed = [left + size] * (len(widths) - 1) + [left + size - 1]  # the last cell of all is on the diagonal
    if short := [at for at, width in enumerate(widths) if at >= top and width < needed[at]]:
        row = next(islice(table.rows(), short[0], None))
        what = "short rows are read as if their last cells were empty"
        note_cases(table.where(row), what, f"{len(row.cells)} of {left + size} cells", len(short))
    _note_order(table, names, source.unit)
    return flows_in(table, cells, lambda at: source.unit)


def _are_positions(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(start + at) for at in range(len(cells))] for start in (0, 1))


def _flattened(table: Table, row: Row, names: Sequence[str]) -> Listed:
    """One line of a series. It has the matrix row by row, after a time or a number if it is one cell too long."""
    step, start = divmod(len(row.cells), len(names) ** 2)
    unit = table.grid.source.unit
    if start:
        note(f"{table.where(row)}: the first cell, {row.cells[0]}, is taken for the time of the matrix")
    if step == _ABILENE_STEP:
        note(f"{table.where(row)}: of each pair's five values in this Abilene series, the first is read, as measured")
        _note_order(table, names, unit or _ABILENE_UNIT)
        unit = unit or rate_unit(_ABILENE_UNIT)
    else:
        _note_order(table, names, unit)

    def cells() -> Iterator[Cell]:
        return ((row, start + step * at, src, dst) for at, (src, dst) in enumerate(product(names, repeat=2)))

    return flows_in(table, cells, lambda at: unit)


def _chosen_row(series: Table) -> Row:
    line = series.grid.source.line
    row = next(series.grid.rows_from(max(line or 1, series.first)), None)
    if line and not (row and row.line == line):
        lines = [each.line for each in series.rows()] or [series.first]
        raise InputError(
            f"{series.grid.name}: line {line} holds no matrix; the rows are lines {lines[0]} to {lines[-1]}"
        )
    if row is None:
        raise series.error(series.header, "there are no matrices below the header")
    return row


def _note_other_lines(series: Table, row: Row) -> None:
    following = next((each.line for each in series.grid.top if each.line > row.line), None)
    if following and not series.grid.source.line:
        cure = f"add ,line={following} or the like to the file's name to choose another"
        note(f"{series.where(row)}: each line holds a matrix, and only this first one is read; {cure}")


def _note_order(table: Table, names: Sequence[str], unit: str) -> None:
    order = ", ".join(names[:12]) + ", …" * (len(names) > 12)
    rates = (
        f"are in {unit}" if unit else "are read as Mbit/s; add ,unit=kbit/s or the like to the file's name otherwise"
    )
    note(f"{table.where(table.header)}: the rows name no nodes, so those go in the order {order}; its numbers {rates}")
