"""Reads other programs' graph files, one module a format, and the networks of the topohub package."""

from fairmeter.topos._graph_formats._dot import read_dot
from fairmeter.topos._graph_formats._gml import read_gml
from fairmeter.topos._graph_formats._graphml import read_graphml
from fairmeter.topos._graph_formats._node_link import from_document, read_node_link
from fairmeter.topos._graph_formats._repetita import read_demands, read_graph, read_pair
from fairmeter.topos._graph_formats._sndlib import read_sndlib
from fairmeter.topos._graph_formats._topohub import named_topology

__all__ = ["READERS", "from_document", "named_topology", "read_pair"]

READERS = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".txt": read_sndlib,
    ".sndlib": read_sndlib,
    ".graph": read_graph,
    ".demands": read_demands,
    ".dot": read_dot,
    ".gv": read_dot,
    ".json": read_node_link,
}
"""Each suffix's reader, which takes a path and returns a `Topology`."""
