"""Tell whether a table of traffic is a list of flows, a matrix or a series, and read it as that."""

from collections.abc import Sequence
from functools import partial

from fairmeter._model import Network
from fairmeter.topos._input._files import ARRAY_SUFFIXES, Source
from fairmeter.topos._input._headings import FLOW_COLUMNS, LINK_COLUMNS, read_headings
from fairmeter.topos._tables._arrays import read_array
from fairmeter.topos._tables._grids import read_grids
from fairmeter.topos._tables._lists import RowEntry, TableDocument, read_entries
from fairmeter.topos._tables._matrices import (
    NodeNames,
    is_numeric_row,
    is_pair_header,
    read_bare_matrix,
    read_headed_square,
    read_labelled_matrix,
    read_pair_series,
)
from fairmeter.topos._tables._table import (
    SAMPLED_CELLS,
    Grid,
    Row,
    Table,
    find_headed_table,
    find_row,
    first_filled,
    headerless_table,
    is_header,
    is_triple,
    missing_header_error,
    table_under,
)

_SAMPLED_ROWS = 4  # one more than a matrix that could pass for triples has


def read_traffic(source: Source, network: Network) -> TableDocument:
    """Read the flows in a table, as a scenario document that lists them."""
    nodes = NodeNames(network)
    if source.suffix in ARRAY_SUFFIXES:
        grids = [read_array(source)]
        entries = read_bare_matrix(grids[0], grids[0].top[0], nodes)
    else:
        grids = traffic_grids(source, nodes)
        entries = _read_flows(grids, nodes)
    data = {"topology": {}, "flows": [flow for _, flow in entries]}
    return TableDocument(data, grids[0].name, lines=[line for line, _ in entries])


def traffic_grids(source: Source, nodes: NodeNames) -> list[Grid]:
    """List the ways to cut a text or a workbook of traffic into cells."""
    holds_traffic = partial(_holds_traffic, nodes=nodes)
    return read_grids(source, choices=("line", "unit"), sheet_name="flow|demand|traffic|matri", is_wanted=holds_traffic)


def _read_flows(grids: Sequence[Grid], nodes: NodeNames) -> list[RowEntry]:
    found = find_traffic(grids, nodes)
    return _read_list(found, nodes) if isinstance(found, Table) else _read_without_list_header(*found, nodes)


def find_traffic(grids: Sequence[Grid], nodes: NodeNames) -> Table | tuple[Grid, Row]:
    """Find a list of flows under its header, or else the row at which a table of another kind starts."""
    table = find_headed_table(grids, unless=nodes.is_matrix_header)
    if table and not table.grid.is_space_separated:
        return table
    found = find_row(grids, nodes.may_be_matrix_header, is_numeric_row, is_triple, partial(is_pair_header, nodes=nodes))
    if found is None:
        if table:
            return table
        needed = "a list of flows needs a row such as src,dst,demand, and a matrix a row of this network's names"
        raise missing_header_error(grids, f"{needed}, such as ,{','.join(nodes.network.nodes[:3])}", FLOW_COLUMNS)
    grid, first = found
    if table and not _is_false_header(table, grid, first):
        return table
    return found


def _read_without_list_header(grid: Grid, first: Row, nodes: NodeNames) -> list[RowEntry]:
    """Read a series, triples or a matrix, whose `first` row is its header or its first data."""
    if is_pair_header(first.cells, nodes):
        return read_pair_series(table_under(grid, first), nodes)
    rows = [row for row in grid.top if row.line >= first.line][:_SAMPLED_ROWS]
    if _are_triples(rows, nodes):
        return _read_list(headerless_table(grid, first, ["src", "dst", "demand"], FLOW_COLUMNS), nodes)
    if is_numeric_row(first.cells) and not _are_labelled(rows, nodes):
        return read_bare_matrix(grid, first, nodes)
    grid.refuse_line_choice()
    table = table_under(grid, first)
    return read_headed_square(table, nodes) or read_labelled_matrix(table, nodes)


def _is_false_header(spaced: Table, grid: Grid, first: Row) -> bool:
    """Tell whether the header of a space-separated table is only the title or the corner of a table in `grid`.

    `first` is the row at which that other table starts.
    """
    if grid.is_space_separated:
        return False
    if first.line <= spaced.header.line:
        return True
    return all(len(first.cells) >= len(row.cells) for row in spaced.grid.top if row.line == first.line)


def _are_triples(rows: Sequence[Row], nodes: NodeNames) -> bool:
    """Tell whether rows are `src, dst, demand`. Where nodes have numbers for names, they may also be a matrix."""
    first = rows[0].cells
    if not is_triple(first):
        return False
    if not is_numeric_row(first):
        src, dst, demand = first
        return demand not in nodes or (src in nodes and dst in nodes)
    has_empty_diagonal = len(rows) == 3 and not any(row.cell(index).strip("0.,-") for index, row in enumerate(rows))
    has_ends = all(row.cell(0) != row.cell(1) and row.cell(0) in nodes and row.cell(1) in nodes for row in rows)
    return has_ends and not has_empty_diagonal


def _are_labelled(rows: Sequence[Row], nodes: NodeNames) -> bool:
    """Tell whether rows of nothing but numbers have nodes' names above and beside them."""
    header, *below = rows
    if not below:
        return False
    has_empty_corner = not header.cells[0]
    omits_corner = any(len(row.cells) > len(header.cells) for row in below)
    labels = [cell for cell in header.cells if cell]
    labels += [row.cells[first_filled(row.cells)] for row in below]
    return (has_empty_corner or omits_corner) and all(label in nodes for label in labels)


def _read_list(table: Table, nodes: NodeNames) -> list[RowEntry]:
    table.grid.refuse_line_choice()
    entries = list(read_entries(table, FLOW_COLUMNS, "flows"))
    for _, flow in entries:
        for key in flow.keys() & {"src", "dst"}:
            flow[key] = nodes.resolve(flow[key])
        if "path" in flow:
            flow["path"] = [nodes.resolve(switch) for switch in flow["path"]]
    return entries


def _holds_traffic(grid: Grid, nodes: NodeNames) -> bool:
    for row in grid.top:
        if is_header(row.cells):
            link_headings = read_headings(row.cells[:SAMPLED_CELLS], LINK_COLUMNS)
            flow_headings = read_headings(row.cells[:SAMPLED_CELLS], FLOW_COLUMNS)
            return len(flow_headings) >= len(link_headings)
    return any(nodes.may_be_matrix_header(row.cells) or is_numeric_row(row.cells) for row in grid.top)
