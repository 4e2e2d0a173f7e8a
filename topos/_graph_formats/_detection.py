"""Tells a file's format by its suffix or, where that says little, by its first lines."""

import re
from collections.abc import Callable
from itertools import dropwhile, islice

from fairmeter.topos._graph_formats._dot import read_dot
from fairmeter.topos._graph_formats._gml import read_gml
from fairmeter.topos._graph_formats._graphml import read_graphml
from fairmeter.topos._graph_formats._line_formats import read_caida, read_cch, read_demands, read_graph, read_intra
from fairmeter.topos._graph_formats._node_link import read_node_link
from fairmeter.topos._graph_formats._sndlib import read_sndlib
from fairmeter.topos._graph_formats._unsupported import refuse_by_start, refuse_by_suffix
from fairmeter.topos._input import WORKBOOKS, Source, lines_of
from fairmeter.topos._topology import Topology

Reader = Callable[[Source], Topology]

READERS: dict[str, Reader] = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".sndlib": read_sndlib,
    ".graph": read_graph,
    ".demands": read_demands,
    ".dot": read_dot,
    ".gv": read_dot,
    ".json": read_node_link,
    ".cch": read_cch,
    ".intra": read_intra,
    ".as-rel": read_caida,
    ".as-rel2": read_caida,
}
_BY_FIRST_LINES: dict[str, Reader] = {
    r"\?SNDlib|(?i:META|NODES)\s*\(": read_sndlib,
    r"NODES[ \d]*\n\s*label x y": read_graph,
    r"\d+\|\d+\|(-1|0)(\|[a-z,]*)?\s*(\n|$)": read_caida,
    r"\d+\s+@\S*\s.*->.*=": read_cch,
}


def reader_of(source: Source) -> Reader | None:
    """The reader of a graph file. None if it may be a table. A format that we know and do not read is refused."""
    refuse_by_suffix(source)
    if source.suffix in READERS or source.suffix in WORKBOOKS:
        return READERS.get(source.suffix)
    lines = dropwhile(lambda each: each[1].lstrip()[:1] in ("", "#"), enumerate(lines_of(source.data), 1))
    first = list(islice(lines, 3))
    start = "".join(text[:1000] for _, text in first).lstrip()
    refuse_by_start(source, first[0][0] if first else 1, start)
    for pattern, read in _BY_FIRST_LINES.items():
        # A matrix with bars between its cells can start as CAIDA's files do, but only with a zero.
        if re.match(pattern, start) and not start.startswith("0|"):
            return read
    return read_caida if ".as-rel" in source.path.name.lower() else None
