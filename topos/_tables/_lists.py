"""Read tables that have a link or a flow in each row."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fairmeter._errors import InputError, Place
from fairmeter.topos._input._diagnostics import Location, note_similar_names
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import Source, is_same_unit
from fairmeter.topos._input._headings import (
    FLOW_COLUMNS,
    LINK_COLUMNS,
    Columns,
    Confidence,
    Heading,
    is_bare,
    misspelt_column,
    read_heading,
    read_headings,
    with_unit,
)
from fairmeter.topos._limits import MAX_COUNTS, MAX_NODES, too_many
from fairmeter.topos._schema import SUSPECT_BARE_LOSS, listed_edges, validate
from fairmeter.topos._tables._grids import read_grids
from fairmeter.topos._tables._numbers import NumberFormat, is_missing, is_unknown, refuse_error_value
from fairmeter.topos._tables._table import (
    SAMPLED_CELLS,
    Grid,
    Row,
    Table,
    find_headed_table,
    find_row,
    headerless_table,
    is_header,
    is_total,
    is_triple,
    missing_header_error,
)
from fairmeter.topos._topology import BAD_WEIGHTS, Edge, Topology, parse_weight

_MAX_HEADINGS = 1000
_UNIT_HEADING = re.compile(r"(?P<quantity>.{0,200}?)[\W_]{0,20}units?", re.IGNORECASE | re.DOTALL)

RowEntry = tuple[int, dict[str, Any]]
"""A line, and the link or the flow on it as a scenario file would list it."""


@dataclass(frozen=True)
class TableDocument(Document):
    """A document whose one list comes from a table. `lines` has the line of each item."""

    lines: Sequence[int] = ()

    def locate(self, place: Place) -> Location:
        """Locate a place such as `("flows", 2, "demand")` by the item's line and the column's key."""
        for depth, key in enumerate(place):
            if isinstance(key, int):
                return Location(self.name, self.lines[key], place[depth + 1 : depth + 2])
        return Location(self.name)


def read_entries(table: Table, columns: Columns, items: str) -> Iterator[RowEntry]:
    """Read each row's cells under the keys of `columns`, leaving out empty ones. `items` is "links" or "flows"."""
    table, unit_row = table.split_unit_row()
    limit = MAX_COUNTS[items]
    reader = _RowReader(table, columns, unit_row, max_rows=limit)
    count = 0
    for row in table.rows():
        table.check_width(row)
        if count > 1 and reader.is_totals_row(row):
            table.at(row).note("this row of totals is skipped")
            continue
        count += 1
        if count > limit:
            raise table.error(row, too_many(items))
        yield row.line, reader.read(row)
    if not count:
        raise table.error(table.header, f"there are no {items} below the header")
    reader.note_omissions()


class _RowReader:
    """Reads rows by their table's header. `unit_row` has the units that stand below the header, by column."""

    def __init__(self, table: Table, columns: Columns, unit_row: dict[int, str], max_rows: int) -> None:
        self._table = table
        self._columns = columns
        self._header_location = table.at(table.header)
        self._headings = read_headings(table.header.cells[:_MAX_HEADINGS], columns)
        self._end_columns = [index for index, heading in self._headings.items() if columns[heading.key].kind == "node"]
        self._units = {  # of the columns that hold quantities
            index: self._choose_unit(heading, unit_row.get(index, ""))
            for index, heading in self._headings.items()
            if columns[heading.key].is_quantity
        }
        self._unit_columns = self._find_unit_columns()
        self._check_headings()
        quantities = (row.cell(index) for row in islice(table.rows(), max_rows) for index in self._units)
        self._number_format = NumberFormat(quantities, table.grid.delimiter)
        # The first column often has no heading and holds the rows' numbers, so it needs no warning.
        self._unheaded = [index for index, cell in enumerate(table.header.cells) if index > 0 and not cell]
        self._filled_unheaded: set[int] = set()
        self._unknown_cells: list[tuple[int, str, str]] = []  # each one's line, key and text

    def read(self, row: Row) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        for index, heading in self._headings.items():
            cell = row.cell(index)
            kind = self._columns[heading.key].kind
            if kind in ("rate", "label") and is_unknown(cell):
                self._unknown_cells.append((row.line, heading.key, cell))
            is_name = kind in ("node", "name")  # a node may be called `NA`
            if not cell or (is_missing(cell) and not is_name):
                continue
            if index in self._units:
                self._table.check_thousands(row, index)
            try:
                refuse_error_value(cell)
                entry[heading.key] = self._read_quantity(row, index) if index in self._units else _read_text(kind, cell)
            except InputError as error:
                raise InputError(error, file=self._table.grid.name, line=row.line, place=(heading.key,)) from None
        if "to" not in entry and "dst" not in entry:
            raise self._table.error(row, "it names no destination; remove the row if it holds totals, units or notes")
        self._filled_unheaded.update(index for index in self._unheaded if row.cell(index))
        return entry

    def is_totals_row(self, row: Row) -> bool:
        has_both_ends = all(row.cell(index) for index in self._end_columns)
        return not has_both_ends and any(map(is_total, row.cells))

    def note_omissions(self) -> None:
        """Warn of the columns and the cells that were not used."""
        ignored = self._unknown_headings()
        ignored += [f"number {index + 1}" for index in sorted(self._filled_unheaded)]
        if ignored:
            known = ", ".join(self._columns)
            self._header_location.note(f"these columns are ignored: {', '.join(ignored)}; the known ones are {known}")
        if self._unknown_cells:
            line, key, cell = self._unknown_cells[0]
            values = "groups" if key == "group" else "rates"
            assumption = f"{values} that are not known count as not given"
            self._table.grid.at(line).note_cases(assumption, f"{key} {cell}", len(self._unknown_cells))

    def _read_quantity(self, row: Row, index: int) -> str:
        unit = self._units[index]
        if index in self._unit_columns:
            row_unit = row.cell(self._unit_columns[index])
            if not is_missing(row_unit):
                unit = row_unit
        return with_unit(self._number_format.normalize(row.cells[index]), unit)

    def _choose_unit(self, heading: Heading, unit_below: str) -> str:
        if heading.unit and unit_below and not is_same_unit(heading.unit, unit_below):
            cause = f"{heading.key} is in {heading.unit} here, but in {unit_below} in the next row"
            raise self._header_location.error(cause)
        stated = heading.unit or unit_below
        kind = self._columns[heading.key].kind
        if kind == "rate" or heading.key in ("delay", "jitter"):
            return self._table.grid.source.unit_for(kind, stated, self._header_location)
        return stated

    def _find_unit_columns(self) -> dict[int, int]:
        """Map a quantity's column to the column with its units: `capacity unit`, or `unit` just after it."""
        unit_columns = {}
        for index, cell in enumerate(self._table.header.cells):
            match = _UNIT_HEADING.fullmatch(cell)
            if match is None or index in self._headings:
                continue
            if not match["quantity"] and index - 1 in self._units:
                unit_columns[index - 1] = index
            elif named := read_heading(match["quantity"], self._columns):
                for quantity_index in self._units:
                    if self._headings[quantity_index].key == named.key:
                        unit_columns[quantity_index] = index
        return unit_columns

    def _unknown_headings(self) -> list[str]:
        used = {*self._headings, *self._unit_columns.values()}
        cells = self._table.header.cells
        return [" ".join(cell.split()) for index, cell in enumerate(cells) if cell and index not in used]

    def _check_headings(self) -> None:
        """Refuse two headings for one column, and a misspelt heading. Warn of a loose one."""
        location = self._header_location
        texts_by_key: dict[str, str] = {}
        for index, heading in self._headings.items():
            text = self._table.header.cells[index]
            if earlier := texts_by_key.get(heading.key):
                raise location.error(f"the columns {earlier!r} and {text!r} both give {heading.key}; remove one")
            texts_by_key[heading.key] = text
            if heading.confidence == Confidence.LOOSE:
                location.note(f"the column {text!r} is read as {heading.key}")
        absent = {key: column for key, column in self._columns.items() if key not in texts_by_key}
        for text in self._unknown_headings()[:_MAX_HEADINGS]:
            if key := misspelt_column(text, absent):
                raise location.error(f"unknown column {text!r}; did you mean {key}?")


def _read_text(kind: str, cell: str) -> str | list[str]:
    if kind == "path":
        steps = re.split(r"->|[>→,;|]", cell)
        return [step.strip() for step in steps] if len(steps) > 1 else cell.split()
    return cell.lower() if kind == "word" else str(cell)


def read_edge_list(source: Source) -> Topology:
    """Read the links in a table with the columns `from` and `to`, or in rows of two names and a capacity."""
    table = _find_link_table(source)
    grid = table.grid
    entries: list[dict[str, Any]] = []
    lines: list[int] = []
    node_lines: dict[str, int] = {}  # where each node is first named
    for line, entry in read_entries(table, LINK_COLUMNS, "links"):
        node_lines.setdefault(entry.get("from", ""), line)
        node_lines.setdefault(entry["to"], line)
        if len(node_lines) > MAX_NODES:
            raise grid.at(line).error(too_many("nodes"))
        if source.directed:
            entry.setdefault("directed", True)
        entries.append(entry)
        lines.append(line)

    _drop_bad_weights(grid, entries, lines)
    document = TableDocument({"topology": {"links": entries}}, grid.name, lines=lines)
    links = validate(document).topology.links
    edges = [link.edge() for link in links]
    _check_edges(document, entries, edges)
    note_similar_names(node_lines, lambda name: grid.at(node_lines[name]))
    return Topology(tuple(edges) if source.directed is False else listed_edges(links))


def _drop_bad_weights(grid: Grid, entries: Sequence[dict[str, Any]], lines: Sequence[int]) -> None:
    """Remove the weights that cannot be routed by, with a warning, since the column may mean something else."""
    dropped = []
    for line, entry in zip(lines, entries, strict=True):
        if "weight" in entry and parse_weight(entry["weight"]) is None:
            dropped.append((line, entry.pop("weight")))
    if dropped:
        line, text = dropped[0]
        grid.at(line).note_cases(BAD_WEIGHTS, text[:40], len(dropped))


def _find_link_table(source: Source) -> Table:
    choices = ("unit", "delay_unit", "directed")
    grids = read_grids(source, choices=choices, sheet_name="link|edge|topolog", is_wanted=_holds_links)
    if table := find_headed_table(grids):
        if _is_flow_header(table.header.cells):
            raise table.error(table.header, "this lists flows, not links; name it under `flows` in a scenario file")
        return table
    if found := find_row(grids, is_triple):
        grid, first = found
        return headerless_table(grid, first, ["from", "to", "capacity"], LINK_COLUMNS)
    raise missing_header_error(grids, "an edge list needs a row such as from,to,capacity", LINK_COLUMNS)


def _holds_links(grid: Grid) -> bool:
    return any(is_header(row.cells) and not _is_flow_header(row.cells) for row in grid.top)


def _is_flow_header(cells: Sequence[str]) -> bool:
    link_keys = {heading.key for heading in read_headings(cells[:SAMPLED_CELLS], LINK_COLUMNS).values()}
    flow_keys = {heading.key for heading in read_headings(cells[:SAMPLED_CELLS], FLOW_COLUMNS).values()}
    return "demand" in flow_keys and "capacity" not in link_keys


def _check_edges(document: TableDocument, entries: Sequence[dict[str, Any]], edges: Sequence[Edge]) -> None:
    """Refuse loops and bare times that are probably milliseconds. Warn of bare losses that are probably percentages."""
    suspect_losses = []
    for index, (entry, edge) in enumerate(zip(entries, edges, strict=True)):
        if edge.src == edge.dst:
            raise document.error((index, "to"), "a link must join two switches")
        for key, seconds in (("delay", edge.delay), ("jitter", edge.jitter)):
            if seconds >= 1 and is_bare(entry[key]):
                cause = f"a bare time is seconds; write {seconds:g}ms or {seconds:g}s, or head the column {key} (ms)"
                raise document.error((index, key), cause)
        if edge.loss >= SUSPECT_BARE_LOSS and is_bare(entry["loss"]):
            suspect_losses.append(index)
    if suspect_losses:
        first = suspect_losses[0]
        loss = edges[first].loss
        assumption = "bare losses are read as shares; for percentages, head the column loss (%)"
        document.locate((first,)).note_cases(assumption, f"{loss:g} as {loss:.0%}", len(suspect_losses))
