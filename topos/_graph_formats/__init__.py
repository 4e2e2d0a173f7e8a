"""Reads other programs' graph files, one module a format, and the networks of the topohub package."""

from fairmeter.topos._graph_formats._detection import READERS, reader_of
from fairmeter.topos._graph_formats._line_formats import read_pair
from fairmeter.topos._graph_formats._node_link import from_document, named_topology
from fairmeter.topos._graph_formats._unsupported import refuse_p4

__all__ = ["READERS", "from_document", "named_topology", "read_pair", "reader_of", "refuse_p4"]
