"""Reads other programs' graph files, one module a format, and the networks of the topohub package."""

from fairmeter.topos._graph_formats._foreign import refuse_p4
from fairmeter.topos._graph_formats._node_link import from_document
from fairmeter.topos._graph_formats._recognising import READERS, reader_of
from fairmeter.topos._graph_formats._repetita import read_pair
from fairmeter.topos._graph_formats._topohub import named_topology

__all__ = ["READERS", "from_document", "named_topology", "read_pair", "reader_of", "refuse_p4"]
