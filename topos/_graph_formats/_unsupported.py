"""Formats that we know and do not read, so that a refusal can name them."""

import re

from fairmeter._errors import InputError
from fairmeter.topos._input import Document, Source

_CURE = "which fairmeter does not read; list its links in a table with the columns from, to and capacity"
_SAVED_OTHERWISE = {".xls": "an Excel 97 workbook", ".xlsb": "a binary workbook", ".ods": "an OpenDocument workbook"}
_BY_FIRST_LINES = {
    r"Topology:\s*\(\s*\d+\s+Nodes|Nodes:\s*\(\s*\d+\s*\)": "a BRITE topology",
    r"router[ \t]*\n": "an ndnSIM annotated topology",
    r"\[nodes\][ \t]*\n": "a Mini-NDN topology",
}
_SNDLIB_PART = re.compile(r"\?SNDlib native format;\s*type:\s*(model|solution)")


def refuse_by_suffix(source: Source) -> None:
    if source.suffix == ".brite":
        raise InputError(f"{source.path}: this is a BRITE topology, {_CURE}")
    if kind := _SAVED_OTHERWISE.get(source.suffix):
        raise InputError(f"{source.path}: this is {kind}, which fairmeter does not read; save it as .xlsx or CSV")


def refuse_by_start(source: Source, line: int, start: str) -> None:
    """Refuse a text that has `start` on `line`, after its comments."""
    for pattern, kind in _BY_FIRST_LINES.items():
        if re.match(pattern, start):
            raise InputError(f"{source.path}:{line}: this is {kind}, {_CURE}")
    if part := _SNDLIB_PART.match(start):
        raise InputError(f"{source.path}:{line}: this is an SNDlib {part[1]} file; give the network's file instead")


def refuse_p4(document: Document) -> None:
    """Refuse the `topology.json` of the P4 tutorials, and the `p4app.json` that holds one."""
    data = document.data
    if not isinstance(data, dict) or "nodes" in data:
        return
    topology = data.get("topology", data)
    links = topology.get("links") if isinstance(topology, dict) else None
    if links and isinstance(links, list) and isinstance(links[0], list) and topology.keys() & {"hosts", "switches"}:
        raise InputError(f"{document.name}: this is a P4 topology.json, {_CURE}")
