"""Traffic matrices that are numbers alone, and series with one such matrix on each line."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, product

from fairmeter._errors import InputError
from fairmeter.topos._input import is_error_value, note, note_cases, rate_unit
from fairmeter.topos._tables._matrix import Cell, Listed, Nodes, flows_in
from fairmeter.topos._tables._numbers import is_nothing, is_rate
from fairmeter.topos._tables._table import Grid, Row, Table, note_titles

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
