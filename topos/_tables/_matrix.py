"""Traffic matrices with names above their columns and beside their rows, and the flows in any matrix."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Network, parse_rate
from fairmeter._policies import suggest
from fairmeter.topos._input import ENDS, FLOW_COLUMNS, likeness, note, note_cases, read_heading, split_unit, with_unit
from fairmeter.topos._limits import MAX_FLOWS, too_many
from fairmeter.topos._tables._numbers import Numbers, check_not_error, is_nothing, is_rate, is_unknown
from fairmeter.topos._tables._table import Row, Table, is_total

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
