"""Pick the reader for a file, by its suffix or, where that says little, by its first lines."""

import re
from collections.abc import Callable
from itertools import dropwhile, islice

from fairmeter.topos._graph_formats._gml import read_gml
from fairmeter.topos._graph_formats._line_formats import (
    read_caida,
    read_repetita_demands,
    read_repetita_graph,
    read_rocketfuel_cch,
    read_rocketfuel_intra,
)
from fairmeter.topos._graph_formats._networkx_lists import NODE, read_adjlist, read_edgelist
from fairmeter.topos._graph_formats._node_link import read_node_link
from fairmeter.topos._graph_formats._sndlib import read_sndlib_text, read_sndlib_xml
from fairmeter.topos._graph_formats._totem import read_totem_domain, read_totem_matrix
from fairmeter.topos._graph_formats._unsupported import refuse_by_first_lines, refuse_by_suffix
from fairmeter.topos._graph_formats._xml import XmlFile
from fairmeter.topos._input._files import ARRAY_SUFFIXES, WORKBOOK_SUFFIXES, Source
from fairmeter.topos._input._headings import END_COLUMNS, read_heading
from fairmeter.topos._topology import Topology

Reader = Callable[[Source], Topology]

_SNIFFED_LINES = 3
_SNIFFED_WIDTH = 1000  # characters of each
_READERS_BY_ROOT = {"network": read_sndlib_xml, "domain": read_totem_domain, "trafficmatrixfile": read_totem_matrix}
_EDGE_LIST_SUFFIXES = (".edgelist", ".edges")
_BARE_EDGES = re.compile(rf"(?:(?:{NODE})[ \t]+(?:{NODE})[ \t]*(?:\n\s*|$))+")


def _read_xml(source: Source) -> Topology:
    """Read GraphML, SNDlib's XML or TOTEM's, whichever the root element shows."""
    source.allow("unit", "delay_unit", "directed")
    xml = XmlFile(source)
    tag = xml.root.tag.lower()
    if tag in _READERS_BY_ROOT:
        return _READERS_BY_ROOT[tag](xml)
    if tag != "graphml":
        raise xml.locate(xml.root).error(f"expected <graphml> or SNDlib's <network>, or a file of TOTEM's, not <{tag}>")
    from fairmeter.topos._graph_formats._graphml import read_graphml  # NetworkX is slow to import

    return read_graphml(xml)


def _read_dot(source: Source) -> Topology:
    from fairmeter.topos._graph_formats._dot import read_dot  # pydot is slow to import

    return read_dot(source)


READERS_BY_SUFFIX: dict[str, Reader] = {
    ".graphml": _read_xml,
    ".xml": _read_xml,
    ".gml": read_gml,
    ".sndlib": read_sndlib_text,
    ".graph": read_repetita_graph,
    ".demands": read_repetita_demands,
    ".dot": _read_dot,
    ".gv": _read_dot,
    ".json": read_node_link,
    ".cch": read_rocketfuel_cch,
    ".intra": read_rocketfuel_intra,
    ".as-rel": read_caida,
    ".as-rel2": read_caida,
    ".adjlist": read_adjlist,
}
_READERS_BY_FIRST_LINES: dict[str, Reader] = {
    r"\?SNDlib|(?i:META|NODES)\s*\(": read_sndlib_text,
    r"NODES[ \d]*\n\s*label x y": read_repetita_graph,
    r"(?!0\|)\d+\|\d+\|(-1|0)(\|[a-z,]*)?\s*(\n|$)": read_caida,  # `0|` starts a matrix with bars between its cells
    r"\d+\s+@\S*\s.*->.*=": read_rocketfuel_cch,
    r"[^{\n]+[\s,;|]\{\s*(\}|['\"][^'\"]*['\"]\s*:)": read_edgelist,
}


def find_reader(source: Source) -> Reader | None:
    """Find the reader of a graph file. Return None if it may be a table, and refuse a known but unsupported format."""
    refuse_by_suffix(source)
    if source.suffix in READERS_BY_SUFFIX:
        return READERS_BY_SUFFIX[source.suffix]
    if source.suffix in (*WORKBOOK_SUFFIXES, *ARRAY_SUFFIXES):
        return None
    lines = list(islice(dropwhile(_is_blank_or_comment, source.lines()), _SNIFFED_LINES))
    start = "".join(text[:_SNIFFED_WIDTH] for _, text in lines).lstrip()
    if lines:
        first_line, _ = lines[0]
        refuse_by_first_lines(source.at(first_line), start)
    for pattern, reader in _READERS_BY_FIRST_LINES.items():
        if re.match(pattern, start):
            return reader
    if source.suffix in _EDGE_LIST_SUFFIXES and _BARE_EDGES.fullmatch(start) and not _has_header(start):
        return read_edgelist
    return read_caida if ".as-rel" in source.path.name.lower() else None


def _has_header(start: str) -> bool:
    """Tell whether a text's first two words are headings, such as `source target`."""
    return all(read_heading(word, END_COLUMNS) for word in start.split()[:2])


def _is_blank_or_comment(line: tuple[int, str]) -> bool:
    _, text = line
    return text.lstrip()[:1] in ("", "#")
