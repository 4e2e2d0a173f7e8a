"""Recognize formats that fairmeter does not read, so that the refusal can name them."""

import re

from fairmeter._errors import InputError
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._documents import Document
from fairmeter.topos._input._files import PICKLE_REFUSAL, Source

_ADVICE = "which fairmeter does not read; list its links in a table with the columns from, to and capacity"
_WORKBOOKS = {".xls": "an Excel 97 workbook", ".xlsb": "a binary workbook", ".ods": "an OpenDocument workbook"}
_CONTAINERLAB = "containerlab's topology"
_PICKLE_SUFFIXES = (".pkl", ".pickle", ".gpickle")
_FORMATS_BY_SUFFIX = {
    ".brite": "a BRITE topology",
    ".gexf": "a GEXF graph",
    ".gns3": "a GNS3 project",
    ".imn": "an IMUNES or CORE topology",
}
_FORMATS_BY_FIRST_LINES = {
    r"(?i:\*(network|vertices)\s)": "a Pajek graph",
    r"Topology:\s*\(\s*\d+\s+Nodes|Nodes:\s*\(\s*\d+\s*\)": "a BRITE topology",
    r"router[ \t]*\n": "an ndnSIM annotated topology",
    r"\[nodes\][ \t]*\n": "a Mini-NDN topology",
}
_SNDLIB_NON_NETWORK = re.compile(r"\?SNDlib native format;\s*type:\s*(model|solution)")


def refuse_by_suffix(source: Source) -> None:
    if source.path.name.lower().endswith((".clab.yml", ".clab.yaml")):
        raise source.at().error(f"this is {_CONTAINERLAB}, {_ADVICE}")
    if kind := _FORMATS_BY_SUFFIX.get(source.suffix):
        raise source.at().error(f"this is {kind}, {_ADVICE}")
    if source.suffix in _PICKLE_SUFFIXES:
        raise source.at().error(PICKLE_REFUSAL)
    if kind := _WORKBOOKS.get(source.suffix):
        raise source.at().error(f"this is {kind}, which fairmeter does not read; save it as .xlsx or CSV")


def refuse_by_first_lines(location: Location, start: str) -> None:
    """Refuse a text by `start`, which is what follows its opening comments."""
    for pattern, kind in _FORMATS_BY_FIRST_LINES.items():
        if re.match(pattern, start):
            raise location.error(f"this is {kind}, {_ADVICE}")
    if match := _SNDLIB_NON_NETWORK.match(start):
        raise location.error(f"this is an SNDlib {match[1]} file; give the network's file instead")


def refuse_other_documents(document: Document) -> None:
    """Refuse the YAML or JSON in which another program describes a network."""
    if kind := _kind_of_document(document.data):
        raise InputError(f"this is {kind}, {_ADVICE}", file=document.name)


def _kind_of_document(data: object) -> str | None:
    match data:
        case {"topology": {"nodes": dict()}}:
            return _CONTAINERLAB
        case {"topology": {"nodes": list()}, "project_id": _}:
            return "a GNS3 project"
        case {"nodes": _}:
            return None
        case {"dps": dict()}:
            return "Faucet's configuration"
        case {"topology": topology}:  # a `p4app.json`, or a scenario
            data = topology
        case {"services": dict()}:
            return "a Docker Compose file"
    match data:
        case {"links": [[*_], *_], **others} if "hosts" in others or "switches" in others:
            return "a P4 topology.json"
    return None
