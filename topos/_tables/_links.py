"""Lists of links."""

from collections.abc import Sequence
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import paired
from fairmeter.topos._input import (
    FLOW_COLUMNS,
    LINK_COLUMNS,
    Source,
    is_bare,
    note_cases,
    note_look_alikes,
    read_headings,
)
from fairmeter.topos._limits import MAX_NODES, too_many
from fairmeter.topos._schema import validate
from fairmeter.topos._tables._columns import Entries, entries
from fairmeter.topos._tables._sheets import grids_of, no_header
from fairmeter.topos._tables._table import Grid, Table, first_row, headed_table, is_header, is_triple, table_of_triples
from fairmeter.topos._topology import BOTH_WAYS, Edge, Topology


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
