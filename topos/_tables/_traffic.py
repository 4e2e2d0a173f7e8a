"""Finds out whether a table of traffic is a list of flows or a matrix, and reads a list."""

from collections.abc import Sequence

from fairmeter._model import Network
from fairmeter.topos._input import FLOW_COLUMNS, LINK_COLUMNS, Source, read_headings
from fairmeter.topos._tables._grids import grids_of, no_header
from fairmeter.topos._tables._lists import Entries, entries
from fairmeter.topos._tables._matrices import (
    Listed,
    Nodes,
    bare_matrix,
    is_numbers,
    is_of_pairs,
    labelled_matrix,
    matrix_under_names,
    series_of_pairs,
)
from fairmeter.topos._tables._table import (
    Grid,
    Row,
    Table,
    first_row,
    headed_table,
    is_header,
    is_triple,
    table_of_triples,
    table_under,
)


def read_traffic(source: Source, network: Network) -> Entries:
    """The flows in a list, a matrix or a series of matrices, as a document that lists them."""
    nodes = Nodes(network)
    grids = grids_of(source, ("line", "unit"), "flow|demand|traffic|matri", lambda grid: _holds_traffic(grid, nodes))
    grid, listed = _read(grids, nodes)
    flows = [flow for _, flow in listed]
    return Entries({"topology": {}, "flows": flows}, grid.name, lines=[line for line, _ in listed])


def _read(grids: Sequence[Grid], nodes: Nodes) -> tuple[Grid, Listed]:
    table = headed_table(grids, unless=nodes.follow_a_corner)
    if table and table.grid.delimiter != " ":
        return table.grid, _list(table, nodes)
    found = first_row(grids, nodes.are_most_of, is_numbers, is_triple, lambda cells: is_of_pairs(cells, nodes))
    if table and not (found and _outdoes(*found, table)):
        return table.grid, _list(table, nodes)
    if found is None:
        needs = "a list of flows needs a row such as src,dst,demand, and a matrix a row of this network's names"
        raise no_header(grids, f"{needs}, such as ,{','.join(nodes.network.nodes[:3])}")
    grid, first = found
    if is_of_pairs(first.cells, nodes):
        return grid, series_of_pairs(table_under(grid, first), nodes)
    rows = [row for row in grid.top if row.line >= first.line][:4]
    if _are_triples(rows, nodes):
        return grid, _list(table_of_triples(grid, first, "src", "dst", "demand"), nodes)
    if is_numbers(first.cells) and not _are_labelled(rows, nodes):
        return grid, bare_matrix(grid, first, nodes)
    _refuse_line(grid)
    table = table_under(grid, first)
    return grid, matrix_under_names(table, nodes) or labelled_matrix(table, nodes)


def _outdoes(grid: Grid, first: Row, spaced: Table) -> bool:
    """Whether what passes for a header with spaces between its cells is the title or the corner of another table."""
    if grid.delimiter == " ":
        return False
    same_line = [row for row in spaced.grid.top if row.line == first.line]
    return first.line <= spaced.header.line or all(len(first.cells) >= len(row.cells) for row in same_line)


def _are_triples(rows: Sequence[Row], nodes: Nodes) -> bool:
    """Where nodes have numbers for names, three columns may also be a matrix, with or without names."""
    first = rows[0].cells
    if not is_triple(first):
        return False
    if not is_numbers(first):
        return first[2] not in nodes or (first[0] in nodes and first[1] in nodes)
    has_empty_diagonal = len(rows) == 3 and not any(row.cell(at).strip("0.,-") for at, row in enumerate(rows))
    has_ends = all(row.cells[0] != row.cell(1) and row.cells[0] in nodes and row.cell(1) in nodes for row in rows)
    return has_ends and not has_empty_diagonal


def _are_labelled(rows: Sequence[Row], nodes: Nodes) -> bool:
    """Whether rows of nothing but numbers have nodes' names above and beside them."""
    header, *below = rows
    has_corner = not header.cells[0]
    lacks_corner = any(len(row.cells) > len(header.cells) for row in below)
    names = [*(cell for cell in header.cells if cell), *(next(filter(None, row.cells)) for row in below)]
    return bool(below) and (has_corner or lacks_corner) and all(name in nodes for name in names)


def _list(table: Table, nodes: Nodes) -> Listed:
    _refuse_line(table.grid)
    listed = list(entries(table, FLOW_COLUMNS, "flows"))
    for _, flow in listed:
        for key in flow.keys() & {"src", "dst"}:
            flow[key] = nodes.spelt(flow[key])
        if "path" in flow:
            flow["path"] = [nodes.spelt(step) for step in flow["path"]]
    return listed


def _refuse_line(grid: Grid) -> None:
    grid.source.allow(*["sheet"] * bool(grid.sheet), "unit")


def _holds_traffic(grid: Grid, nodes: Nodes) -> bool:
    for row in grid.top:
        if is_header(row.cells):
            of_links = read_headings(row.cells[:100], LINK_COLUMNS).values()
            of_flows = read_headings(row.cells[:100], FLOW_COLUMNS).values()
            return len(of_flows) >= len(of_links)
    return any(nodes.are_most_of(row.cells) or is_numbers(row.cells) for row in grid.top)
