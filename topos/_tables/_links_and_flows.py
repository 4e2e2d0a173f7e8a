"""Edge lists, flow lists and traffic matrices in CSV."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter._network import Network
from fairmeter._registry import suggest
from fairmeter._units import RATE_UNITS, parse_rate
from fairmeter.topos._input import note
from fairmeter.topos._limits import MAX_FLOWS, MAX_LINKS, check_count
from fairmeter.topos._schema import validate
from fairmeter.topos._tables._columns import (
    FLOW_COLUMNS,
    LINK_COLUMNS,
    Entries,
    entries,
    heading,
    is_header,
    is_triple,
    with_unit,
)
from fairmeter.topos._tables._delimited import Numbers, Row, Table, is_nothing, read_table
from fairmeter.topos._topology import Edge, Topology


def read_edge_list(path: Path) -> Topology:
    """The links in a table with the columns `from` and `to`, or in rows of two names and a capacity."""
    found = read_table(path, is_header) or read_table(path, is_triple)
    if found is None:
        raise InputError(f"{path}:1: found no header; an edge list needs a row such as from,to,capacity")
    table = found[0] if is_header(found[0].header.cells) else _headed(found[0], "from", "to", "capacity")
    keys = {heading(cell, LINK_COLUMNS)[0] or heading(cell, FLOW_COLUMNS)[0] for cell in table.header.cells}
    if "demand" in keys and "capacity" not in keys:
        raise table.error(table.header, "this lists flows, not links; name it under `flows` in a scenario file")
    _check_rows(table, MAX_LINKS, "links")
    rows, lines = entries(table, LINK_COLUMNS)
    document = Entries({"topology": {"links": rows}}, str(path), lines=lines)
    links = validate(document).topology.links
    for number, link in enumerate(links):
        if link.src == link.dst:
            raise document.error((number, "to"), "a link must join two switches")
        if link.delay >= 1 and rows[number]["delay"][-1].isdigit():
            cause = f"a bare time is seconds; write {link.delay:g}ms or {link.delay:g}s, or head the column delay (ms)"
            raise document.error((number, "delay"), cause)
    ways = {(link.src, link.dst) for link in links if not link.directed}
    if len(ways) > 1 and all((dst, src) in ways for src, dst in ways):
        note(f"{path}: every link is listed both ways, which makes two parallel links; one row serves both ways")
    return Topology(tuple(Edge(**dict(link)) for link in links))


def read_traffic(path: Path, network: Network) -> Entries:
    """The flows in a list or a matrix, as a document that lists them."""

    folded = Counter(node.casefold() for node in network.nodes)
    spellings = {node.casefold(): node for node in network.nodes if folded[node.casefold()] == 1}

    def spelt(cell: str) -> str:
        return spellings.get(cell.casefold(), cell)

    def is_list(cells: Sequence[str]) -> bool:
        return is_header(cells) and not (len(cells) > 2 and all(cell in network.index for cell in cells[1:]))

    def is_matrix(cells: Sequence[str]) -> bool:
        names = [spelt(cell) for cell in cells if cell]
        return (
            len(cells) > 1
            and 2 * sum(name in network.index for name in names) > max(len(names) - (cells[0] != ""), 0)
            and not (is_triple(cells) and cells[2] not in network.index)
        )

    found = read_table(path, is_list) or read_table(path, is_matrix, is_triple)
    if found is None:
        raise InputError(
            f"{path}:1: found no header; a list of flows needs a row such as src,dst,demand, and a matrix a row "
            f"of this network's names, such as ,{','.join(network.nodes[:3])}"
        )
    table = found[0]
    if not is_list(table.header.cells) and found[1] == 0:
        rows, lines = _matrix(table, network, spelt)
    else:
        table = table if is_header(table.header.cells) else _headed(table, "src", "dst", "demand")
        _check_rows(table, MAX_FLOWS, "flows")
        rows, lines = entries(table, FLOW_COLUMNS)
    return Entries({"topology": {}, "flows": rows}, str(path), lines=lines)


def _headed(table: Table, *headings: str) -> Table:
    """A table that has no header, with one."""
    first = table.header
    above = "; the lines above it are skipped" * (first.line > 1)
    note(
        f"{table.path}:{first.line}: there is no known header, so the columns are read as {', '.join(headings)}{above}"
    )
    return replace(table, header=Row(first.line, list(headings)), rows=[first, *table.rows])


def _check_rows(table: Table, limit: int, what: str) -> None:
    if not table.rows:
        raise table.error(table.header, f"there are no {what} below the header")
    try:
        check_count(len(table.rows), limit, what)
    except InputError as error:
        raise table.error(table.header, error) from None


def _matrix(table: Table, network: Network, spelt: Callable[[str], str]) -> tuple[list[dict[str, str]], list[int]]:
    """A flow for each cell above zero, from the row's name to the column's."""
    _check_rows(table, MAX_FLOWS, "rows")
    header = list(map(spelt, table.header.cells))
    if header[0] in network.index and max(len(row.cells) for row in table.rows) > len(header):
        header = ["", *header]  # R leaves the corner out
        table = replace(table, header=Row(table.header.line, header))
    table.check_widths()
    labels = min(next(at for at, cell in enumerate(row.cells) if cell) for row in table.rows)
    if len(header) <= labels + 1 or header[labels] in network.index:
        cause = "a matrix needs an empty corner and a name at the start of each row, and a list needs a header"
        raise table.error(table.header, f"{cause} such as src,dst,demand")
    corner, columns = header[labels], header[labels + 1 :]
    unit = _corner_unit(corner)
    _check_names(table, [(table.header, name) for name in columns], network, "column")
    _check_names(table, [(row, spelt(row.cells[labels])) for row in table.rows], network, "row")
    numbers = Numbers((cell for row in table.rows for cell in row.cells[labels + 1 :]), table.delimiter)
    flows, lines = [], []
    for row in table.rows:
        src = spelt(row.cells[labels])
        for dst, cell in zip(columns, row.cells[labels + 1 :], strict=False):
            try:
                demand = "0" if is_nothing(cell) else with_unit(numbers.plain(cell), unit)
                wanted = parse_rate(demand)
            except InputError as error:
                raise table.error(row, f"column {dst}: {error}") from None
            if wanted and src == dst:
                note(f"{table.path}: traffic from a node to itself, on the diagonal, is left out")
            elif wanted:
                flows.append({"src": src, "dst": dst, "demand": demand})
                lines.append(row.line)
        if len(flows) > MAX_FLOWS:
            raise table.error(row, f"there are more than the limit of {MAX_FLOWS:,} flows")
    return flows, lines


def _corner_unit(corner: str) -> str:
    """The unit in a corner such as `Gbit/s` or `from/to (kbps)`. One in bytes is returned too, to be refused."""
    words = re.findall(r"[A-Za-z]+(?:/s\b)?", corner)
    return next((w for w in words if len(w) > 1 and (w.lower() in RATE_UNITS or "byte" in w.lower())), "")


def _check_names(table: Table, names: Sequence[tuple[Row, str]], network: Network, kind: str) -> None:
    seen: set[str] = set()
    for row, name in names:
        if not name:
            raise table.error(row, f"a {kind} has no name")
        if name not in network.index:
            raise table.error(row, f"no host or switch is called {name}; {suggest(name, network.nodes)}")
        if name in seen:
            raise table.error(row, f"{name} has a second {kind}")
        seen.add(name)
