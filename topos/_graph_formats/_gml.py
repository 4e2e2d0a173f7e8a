"""GML, as the Topology Zoo, NetworkX and yEd write it."""

import html
import re
from collections.abc import Iterator

from fairmeter.topos._graph_formats._attributes import attributes_of
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._input import Source, check_marks
from fairmeter.topos._topology import Topology

_ITEMS = re.compile(rb'"[^"]*"|#[^\n]*|e(?P<links>dge\s*\[)|n(?P<nodes>ode\s*\[)')
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(source: Source) -> Topology:
    """The file's one graph. Keys may repeat, and links may be parallel whatever `multigraph` says."""
    source.allow("unit", "delay_unit", "directed")
    check_marks(source.path, source.data, _ITEMS.finditer(source.data))
    tokens = Tokens(source, skip=r"\s+|#[^\n]*", word=r'"[^"]*"|[\[\]]|[^\s\[\]"]+')
    graph = None
    while tokens.next:
        if graph and tokens.next.lower() == "graph":
            raise tokens.error("a second graph starts here; keep one in a file")
        if tokens.accept("graph"):
            graph = _graph(tokens, Graph(source))
        else:
            list(_entry(tokens, 1))
    if graph is None:
        raise tokens.unexpected("graph [")
    return graph.topology()


def _graph(tokens: Tokens, graph: Graph) -> Graph:
    directed = False
    edges: list[tuple[int, dict[str, str]]] = []
    tokens.expect("[")
    while not tokens.accept("]"):
        line = tokens.line
        if tokens.accept("node"):
            node = attributes_of(_block(tokens, 2))
            graph.add_node(line, node.get("id"), node)
        elif tokens.accept("edge"):
            graph.check_room(line, len(edges), "links")
            edges.append((line, attributes_of(_block(tokens, 2))))
        elif tokens.accept("directed"):
            directed = tokens.take("0 or 1", "[]").strip('"').lower() in ("1", "true")
        else:
            graph.state_units(line, attributes_of(_entry(tokens, 2)))
    for line, edge in edges:  # only now, since `directed` may come last
        graph.add_link(line, edge.get("source"), edge.get("target"), edge, directed)
    return graph


def _block(tokens: Tokens, depth: int) -> Iterator[tuple[str, str]]:
    tokens.check_depth(depth)
    tokens.expect("[")
    while not tokens.accept("]"):
        yield from _entry(tokens, depth + 1)


def _entry(tokens: Tokens, depth: int) -> Iterator[tuple[str, str]]:
    """A key and its value. Of a nested list, only the coordinates under `graphics` matter."""
    if not (tokens.next[:1].isalpha() or tokens.next[:1] == "_"):
        raise tokens.unexpected("a key or ]" if depth > 1 else "a key")
    key = tokens.take("a key")
    if tokens.next == "[":
        yield from (pair for pair in _block(tokens, depth) if key == "graphics" and pair[0] in ("x", "y"))
    else:
        value = tokens.take(f"a value for {key[:40]}", "]").strip('"')
        yield key, _ENTITY.sub(lambda entity: html.unescape(entity[0]), value)
