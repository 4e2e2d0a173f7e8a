"""Read the edge lists and adjacency lists that NetworkX writes.

NetworkX's own readers keep no line numbers, and merge parallel links in silence.
"""

import ast
import re

from fairmeter.topos._graph_formats._attributes import collect_attributes, printable
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._line_formats import content_lines
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import Source
from fairmeter.topos._topology import Topology

_MAX_EDGE_LINE = 10_000  # characters; Python's parser is not made for long literals
NODE = r"\([^()]*\)|[^\s,;|]+"  # a grid's nodes are tuples
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")  # as NumPy 2 prints one: `np.float64(2.5)`
_DELIMITERS = ",;|\t"


def read_edgelist(source: Source) -> Topology:
    """Read `write_edgelist`'s lines: two nodes, and perhaps a dictionary of attributes."""
    source.allow("unit", "delay_unit", "directed")
    builder = GraphBuilder(source)
    for line, text in content_lines(source):
        if len(text) > _MAX_EDGE_LINE:
            raise builder.error(line, f"it is longer than the limit of {_MAX_EDGE_LINE:,} characters")
        nodes, brace, rest = text.partition("{")
        ends = _split_ends(nodes)
        if len(ends) != 2:
            raise builder.error(line, f"expected two nodes, as in a b {{'capacity': 10}}, not {text[:40]!r}")
        attributes = _parse_attributes(brace + rest, source.at(line)) if brace else {}
        builder.add_missing_nodes(line, *ends)
        builder.add_link(line, ends[0], ends[1], attributes)
    return builder.build()


def read_adjlist(source: Source) -> Topology:
    """Read `write_adjlist`'s lines: a node, and then its neighbours."""
    source.allow("directed")
    builder = GraphBuilder(source)
    for line, text in content_lines(source):
        if "{" in text:
            raise builder.error(line, "an adjacency list has no attributes; write the graph with write_edgelist")
        nodes = re.findall(NODE, printable(text))
        builder.add_missing_nodes(line, *nodes)
        for neighbour in nodes[1:]:
            builder.add_link(line, nodes[0], neighbour, {})
    return builder.build()


def _split_ends(text: str) -> list[str]:
    """Split the nodes of a line. A name may hold spaces if another delimiter follows it."""
    ends: list[str] = re.findall(NODE, printable(text))
    if len(ends) == 2:
        return ends
    return [end.strip() for end in re.split(f"[{_DELIMITERS}]", text.strip(_DELIMITERS + " "))]


def _parse_attributes(text: str, location: Location) -> dict[str, str]:
    """Parse a dictionary as Python prints it. Nothing in it is run."""
    try:
        values = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", text.rstrip(_DELIMITERS + " ")))
        pairs = [(str(key), str(value)) for key, value in values.items() if value is not None]
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError, MemoryError):
        raise location.error(f"expected plain attributes, as in {{'capacity': 10}}, not {text[:40]!r}") from None
    return collect_attributes(pairs)
