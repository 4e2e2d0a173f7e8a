"""Turns a table's rows into the entries that a scenario file would list, so that one schema checks both."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import paired
from fairmeter.topos._input import (
    FLOW_COLUMNS,
    LINK_COLUMNS,
    Columns,
    Document,
    Fit,
    Heading,
    Place,
    Source,
    is_bare,
    is_same_unit,
    near_miss,
    note,
    note_cases,
    note_look_alikes,
    read_heading,
    read_headings,
    with_unit,
)
from fairmeter.topos._limits import MAX_NODES, MOST, too_many
from fairmeter.topos._schema import validate
from fairmeter.topos._tables._grids import grids_of, no_header
from fairmeter.topos._tables._numbers import Numbers, check_not_error, is_nothing, is_unknown
from fairmeter.topos._tables._table import (
    Grid,
    Row,
    Table,
    first_row,
    headed_table,
    is_header,
    is_total,
    is_triple,
    table_of_triples,
)
from fairmeter.topos._topology import BOTH_WAYS, Edge, Topology

_OF_UNITS = re.compile(r"(.*?)[\W_]*units?", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Entries(Document):
    """A table's rows as a list in a document. `lines` has each one's line."""

    lines: Sequence[int] = ()

    def error(self, place: Place, cause: object) -> InputError:
        at = next(number for number, key in enumerate(place) if isinstance(key, int))
        column = "".join(f"{key}: " for key in place[at + 1 : at + 2])
        return InputError(f"{self.name}:{self.lines[int(place[at])]}: {column}{cause}")


def entries(table: Table, columns: Columns, what: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row's line, and its cells under the keys of `columns`. Empty cells are left out. `what` the rows are."""
    table, units = table.without_units()
    if line := table.grid.line_past(table.first, MOST[what]):
        raise InputError(f"{table.grid.where(line)}: {too_many(what)}")
    reader = _RowReader(table, columns, units)
    count = 0
    for row in table.rows():
        table.check_width(row)
        if count > 1 and reader.is_of_totals(row):
            note(f"{table.where(row)}: this row of totals is skipped")
            continue
        count += 1
        if count > MOST[what]:
            raise table.error(row, too_many(what))
        yield row.line, reader.entry(row)
    if not count:
        raise table.error(table.header, f"there are no {what} below the header")
    reader.note_omissions()


class _RowReader:
    """What a header says of the rows below it. `units` are those of a row of units, by position."""

    def __init__(self, table: Table, columns: Columns, units: dict[int, str]) -> None:
        self._table, self._columns = table, columns
        self._known = read_headings(table.header.cells[:1000], columns)
        self._ends = [at for at, heading in self._known.items() if columns[heading.key].kind == "node"]
        quantities = [at for at, heading in self._known.items() if columns[heading.key].is_quantity]
        self._units = {at: self._unit(self._known[at], units.get(at, "")) for at in quantities}
        self._unit_columns = self._find_unit_columns()
        self._check_headings()
        self._numbers = Numbers((row.cell(at) for row in table.rows() for at in quantities), table.grid.delimiter)
        # The first column often has no heading, and holds the rows' numbers.
        self._unheaded = [at for at, cell in enumerate(table.header.cells) if at and not cell]
        self._filled: set[int] = set()
        self._unknown: list[tuple[Row, str]] = []

    def entry(self, row: Row) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for at, (key, _, _) in self._known.items():
            cell, kind = row.cell(at), self._columns[key].kind
            if kind in ("rate", "label") and is_unknown(cell):
                self._unknown.append((row, f"{key} {cell}"))
            if not cell or (kind not in ("node", "name") and is_nothing(cell)):
                continue
            if at in self._units:
                self._table.check_thousands(row, at)
            try:
                check_not_error(cell)
                found[key] = self._quantity(row, at) if at in self._units else _word(kind, cell)
            except InputError as error:
                raise self._table.error(row, f"{key}: {error}") from None
        if not found.keys() & {"to", "dst"}:
            raise self._table.error(row, "it names no destination; remove the row if it holds totals, units or notes")
        self._filled.update(at for at in self._unheaded if row.cell(at))
        return found

    def is_of_totals(self, row: Row) -> bool:
        return not all(row.cell(at) for at in self._ends) and any(map(is_total, row.cells))

    def note_omissions(self) -> None:
        """Warn of the columns and the cells that were not used."""
        table = self._table
        if ignored := [*self._other_headings(), *(f"number {at + 1}" for at in sorted(self._filled))]:
            what = f"these columns are ignored: {', '.join(ignored)}; the known ones are {', '.join(self._columns)}"
            note(f"{table.where(table.header)}: {what}")
        if self._unknown:
            row, cell = self._unknown[0]
            what = "groups" if cell.startswith("group ") else "rates"
            note_cases(table.where(row), f"{what} that are not known count as not given", cell, len(self._unknown))

    def _quantity(self, row: Row, at: int) -> str:
        own = row.cell(self._unit_columns[at]) if at in self._unit_columns else ""
        return with_unit(self._numbers.plain(row.cells[at]), self._units[at] if is_nothing(own) else own)

    def _unit(self, heading: Heading, below: str) -> str:
        table, kind = self._table, self._columns[heading.key].kind
        if heading.unit and below and not is_same_unit(heading.unit, below):
            raise table.error(table.header, f"{heading.key} is in {heading.unit} here, but in {below} in the next row")
        if kind == "rate" or heading.key in ("delay", "jitter"):
            return table.grid.source.unit_for(kind, heading.unit or below, table.where(table.header))
        return heading.unit or below

    def _find_unit_columns(self) -> dict[int, int]:
        """For a quantity's position, that of a column such as `capacity unit`, or `unit` just after it."""
        found = {}
        for at, cell in enumerate(self._table.header.cells):
            if at not in self._known and (match := _OF_UNITS.fullmatch(cell[:200])):
                named = read_heading(match[1], self._columns)
                for other in self._units:
                    if (named and named.key == self._known[other].key) or (not match[1] and other == at - 1):
                        found[other] = at
        return found

    def _other_headings(self) -> list[str]:
        used = {*self._known, *self._unit_columns.values()}
        return [" ".join(cell.split()) for at, cell in enumerate(self._table.header.cells) if cell and at not in used]

    def _check_headings(self) -> None:
        table = self._table
        texts: dict[str, str] = {}
        for at, heading in self._known.items():
            text = table.header.cells[at]
            if twin := texts.get(heading.key):
                raise table.error(
                    table.header, f"the columns {twin!r} and {text!r} both give {heading.key}; remove one"
                )
            texts[heading.key] = text
            if heading.fit == Fit.LOOSE:
                note(f"{table.where(table.header)}: the column {text!r} is read as {heading.key}")
        absent = {key: column for key, column in self._columns.items() if key not in texts}
        for text in self._other_headings()[:1000]:
            if key := near_miss(text, absent):
                raise table.error(table.header, f"unknown column {text!r}; did you mean {key}?")


def _word(kind: str, cell: str) -> str | list[str]:
    if kind == "path":
        steps = re.split(r"->|[>→,;|]", cell)
        return [step.strip() for step in steps] if len(steps) > 1 else cell.split()
    return cell.lower() if kind == "word" else str(cell)


def read_edge_list(source: Source) -> Topology:
    """The links in a table with the columns `from` and `to`, or in rows of two names and a capacity."""
    table = _table(grids_of(source, ("unit", "delay_unit", "directed"), "link|edge|topolog", _holds_links))
    rows: list[dict[str, Any]] = []
    lines: list[int] = []
    nodes: dict[str, int] = {}  # each one's first line
    for line, row in entries(table, LINK_COLUMNS, "links"):
        nodes.setdefault(row.get("from", ""), line)
        nodes.setdefault(row["to"], line)
        if len(nodes) > MAX_NODES:
            raise InputError(f"{table.grid.where(line)}: {too_many('nodes')}")
        rows.append({"directed": True} | row if source.directed else row)
        lines.append(line)
    document = Entries({"topology": {"links": rows}}, table.grid.name, lines=lines)
    edges = [Edge(**dict(link)) for link in validate(document).topology.links]
    for number, edge in enumerate(edges):
        if edge.src == edge.dst:
            raise document.error((number, "to"), "a link must join two switches")
        for key, time in (("delay", edge.delay), ("jitter", edge.jitter)):
            if time >= 1 and is_bare(rows[number][key]):
                cause = f"a bare time is seconds; write {time:g}ms or {time:g}s, or head the column {key} (ms)"
                raise document.error((number, key), cause)
    _note_bare_losses(table, rows, edges, lines)
    note_look_alikes(nodes, lambda name: table.grid.where(nodes[name]))
    if source.directed is None:
        _note_opposites(table, edges, lines)
    return Topology(tuple(paired(edges) if source.directed else edges))


def _table(grids: Sequence[Grid]) -> Table:
    if table := headed_table(grids):
        if _lists_flows(table.header.cells):
            raise table.error(table.header, "this lists flows, not links; name it under `flows` in a scenario file")
        return table
    if found := first_row(grids, is_triple):
        return table_of_triples(*found, "from", "to", "capacity")
    raise no_header(grids, "an edge list needs a row such as from,to,capacity")


def _holds_links(grid: Grid) -> bool:
    return any(is_header(row.cells) and not _lists_flows(row.cells) for row in grid.top)


def _lists_flows(header: Sequence[str]) -> bool:
    of_links = {heading.key for heading in read_headings(header[:100], LINK_COLUMNS).values()}
    of_flows = {heading.key for heading in read_headings(header[:100], FLOW_COLUMNS).values()}
    return "demand" in of_flows and "capacity" not in of_links


def _note_bare_losses(
    table: Table, rows: Sequence[dict[str, Any]], edges: Sequence[Edge], lines: Sequence[int]
) -> None:
    if high := [number for number, edge in enumerate(edges) if edge.loss >= 0.1 and is_bare(rows[number]["loss"])]:
        what, loss = "bare losses are read as shares; for percentages, head the column loss (%)", edges[high[0]].loss
        note_cases(table.grid.where(lines[high[0]]), what, f"{loss:g} as {loss:.0%}", len(high))


def _note_opposites(table: Table, edges: Sequence[Edge], lines: Sequence[int]) -> None:
    seen: set[tuple[str, str]] = set()
    opposites = []
    for line, edge in zip(lines, edges, strict=True):
        if not edge.directed:
            seen.add((edge.src, edge.dst))
            if (edge.dst, edge.src) in seen:
                opposites.append((line, f"{edge.src} - {edge.dst}"))
    if opposites:
        line, link = opposites[0]
        note_cases(table.grid.where(line), BOTH_WAYS, link, len(opposites))
