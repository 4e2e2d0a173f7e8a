"""Recognize formats that fairmeter does not read, so that the refusal can name them."""

import re

from fairmeter._errors import InputError
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import Source

_ADVICE = "which fairmeter does not read; list its links in a table with the columns from, to and capacity"
_WORKBOOKS = {".xls": "an Excel 97 workbook", ".xlsb": "a binary workbook", ".ods": "an OpenDocument workbook"}
_FORMATS_BY_FIRST_LINES = {
    r"Topology:\s*\(\s*\d+\s+Nodes|Nodes:\s*\(\s*\d+\s*\)": "a BRITE topology",
    r"router[ \t]*\n": "an ndnSIM annotated topology",
    r"\[nodes\][ \t]*\n": "a Mini-NDN topology",
}
_SNDLIB_NON_NETWORK = re.compile(r"\?SNDlib native format;\s*type:\s*(model|solution)")


def refuse_by_suffix(source: Source) -> None:
    if source.suffix == ".brite":
        raise source.at().error(f"this is a BRITE topology, {_ADVICE}")
    if kind := _WORKBOOKS.get(source.suffix):
        raise source.at().error(f"this is {kind}, which fairmeter does not read; save it as .xlsx or CSV")


def refuse_by_first_lines(location: Location, start: str) -> None:
    """Refuse a text by `start`, which is what follows its opening comments."""
    for pattern, kind in _FORMATS_BY_FIRST_LINES.items():
        if re.match(pattern, start):
            raise location.error(f"this is {kind}, {_ADVICE}")
    if match := _SNDLIB_NON_NETWORK.match(start):
        raise location.error(f"this is an SNDlib {match[1]} file; give the network's file instead")


def refuse_p4(document: Document) -> None:
    """Refuse the `topology.json` of the P4 tutorials, and a `p4app.json` that holds one."""
    data = document.data
    if not isinstance(data, dict) or "nodes" in data:
        return
    match data.get("topology", data):
        case {"links": [[*_], *_], **others} if "hosts" in others or "switches" in others:
            raise InputError(f"this is a P4 topology.json, {_ADVICE}", file=document.name)
