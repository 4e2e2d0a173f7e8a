"""Turns a table's rows into the entries that a scenario file would list, so that one schema checks both."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from fairmeter._errors import InputError
from fairmeter._units import RATE_UNITS, TIME_UNITS
from fairmeter.topos._input import Document, Place, note
from fairmeter.topos._tables._delimited import Numbers, Row, Table, is_nothing

Columns = Mapping[str, str]
"""Each key of an entry, with the headings that stand for it."""

_SRC = "from src source origin sender node1 nodea fromnode sourcenode srcnode u"
_DST = "to dst dest destination target sink receiver node2 nodeb tonode targetnode destinationnode dstnode v"
LINK_COLUMNS = {
    "from": _SRC,
    "to": _DST,
    "capacity": "capacity cap bw bandwidth speed rate linkspeed linkcapacity",
    "delay": "delay latency",
    "directed": "directed",
    "up": "up",
}
FLOW_COLUMNS = {
    "src": _SRC,
    "dst": _DST,
    "name": "name flow flowname id flowid",
    "demand": "demand rate bw bandwidth traffic",
    "weight": "weight tokens",
    "path": "path route",
    "protocol": "protocol proto",
    "start": "start starttime",
    "stop": "stop stoptime endtime",
    "offer": "offer",
}
_NAMES = ("from", "to", "src", "dst", "name")
_UNITS = dict.fromkeys(("capacity", "demand", "offer"), RATE_UNITS) | dict.fromkeys(
    ("delay", "start", "stop"), TIME_UNITS
)
_NUMBER = re.compile(r"\d[\d.,]*([eE][+-]?\d+)? ?([kKmMgGtT]?([bB](ps|its?(/s)?|/s))?)")
_WITH_UNIT = re.compile(r"(.+?)(?: ?[(\[](?:in )?(.*)[)\]]|(?: in |[ _/-])([^ _]+))", re.IGNORECASE)


@dataclass(frozen=True)
class Entries(Document):
    """A table's rows as a list in a document. `lines` has each one's line."""

    lines: Sequence[int] = ()

    def error(self, place: Place, cause: object) -> InputError:
        """An error such as `flows.csv:7: demand: cause`."""
        at = next(number for number, key in enumerate(place) if isinstance(key, int))
        column = "".join(f"{key}: " for key in place[at + 1 : at + 2])
        return InputError(f"{self.name}:{self.lines[int(place[at])]}: {column}{cause}")


def heading(cell: str, columns: Columns) -> tuple[str | None, str]:
    """The key that a heading such as `Capacity (Gbit/s)` or `delay_ms` stands for, and the unit that it gives."""

    def key_of(words: str) -> str | None:
        word = re.sub(r"[\W_]", "", words.lower())
        return next((key for key, names in columns.items() if word in names.split()), None)

    if len(cell) > 100:
        return None, ""
    if key := key_of(cell):
        return key, ""
    if (match := _WITH_UNIT.fullmatch(cell)) and (key := key_of(match[1])) in _UNITS:
        return key, (match[2] or match[3] or "").strip()
    return None, ""


def is_header(cells: Sequence[str]) -> bool:
    """Whether a row has headings for both ends of a link or a flow."""
    if any(_NUMBER.fullmatch(cell) for cell in cells):  # a link between switches called `source` and `sink`
        return False
    return {"from", "to"} <= {heading(cell, LINK_COLUMNS)[0] for cell in cells[:100]}


def is_triple(cells: Sequence[str]) -> bool:
    """Whether a row is two names and a rate."""
    return len(cells) == 3 and all(cells) and bool(_NUMBER.fullmatch(cells[2]))


def with_unit(cell: str, unit: str) -> str:
    """A bare number with its column's unit."""
    return f"{cell} {unit}" if unit and cell[-1:].isdigit() else cell


def entries(table: Table, columns: Columns) -> tuple[list[dict[str, Any]], list[int]]:
    """Each row as a mapping from the keys of `columns`, and each row's line. Empty cells are left out."""
    table.check_widths()
    known = _known_columns(table, columns)
    rows = [row for row in table.rows if row.cells != table.header.cells]  # joined files repeat their header
    counted = [at for at, (key, _) in known.items() if key in _UNITS or key == "weight"]
    numbers = Numbers((row.cells[at] for row in rows for at in counted if at < len(row.cells)), table.delimiter)

    def entry(row: Row) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for at, (key, unit) in known.items():
            cell = row.cells[at] if at < len(row.cells) else ""
            if not cell or (key not in _NAMES and is_nothing(cell)):
                continue
            try:
                found[key] = with_unit(numbers.plain(cell), unit) if at in counted else _word(key, cell)
            except InputError as error:
                raise table.error(row, f"{key}: {error}") from None
        if not found.keys() & {"to", "dst"}:
            raise table.error(row, "it names no destination; remove the row if it holds totals, units or notes")
        return found

    return [entry(row) for row in rows], [row.line for row in rows]


def _word(key: str, cell: str) -> str | list[str]:
    if key == "path":
        steps = re.split(r"->|[>→,;|]", cell)
        return [step.strip() for step in steps] if len(steps) > 1 else cell.split()
    return cell if key in _NAMES else cell.lower()


def _known_columns(table: Table, columns: Columns) -> dict[int, tuple[str, str]]:
    known: dict[int, tuple[str, str]] = {}
    ignored = []
    for at, cell in enumerate(table.header.cells):
        key, unit = heading(cell, columns)
        if key is None:
            if cell or (at and any(any(row.cells[at : at + 1]) for row in table.rows)):
                ignored.append(cell or f"number {at + 1}")
        elif twin := [table.header.cells[other] for other in known if known[other][0] == key]:
            raise table.error(table.header, f"the columns {twin[0]!r} and {cell!r} both give {key}; remove one")
        else:
            known[at] = key, unit
    absent = [key for key in columns if key not in {key for key, _ in known.values()}]
    for cell in ignored:
        if close := get_close_matches(re.split(r"[ (\[_]", cell.lower())[0], absent, 1, 0.8):
            raise table.error(table.header, f"unknown column {cell!r}; did you mean {close[0]}?")
    if ignored:
        where = f"{table.path}:{table.header.line}"
        note(f"{where}: these columns are ignored: {', '.join(ignored)}; the known ones are {', '.join(columns)}")
    return known
