"""Read GML, as the Topology Zoo, NetworkX and yEd write it."""

import html
import re

from fairmeter.topos._graph_formats._attributes import collect_attributes
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._input._files import Source
from fairmeter.topos._topology import Topology

_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(source: Source) -> Topology:
    """Read the file's one graph. Keys may repeat, and links may be parallel whatever `multigraph` says."""
    source.allow("unit", "delay_unit", "directed")
    tokens = Tokens(source, skip=r"(?:\s+|#[^\n]*){1,100}", token=r'"[^"]*"|[\[\]]|[^\s\[\]"]+')
    builder = None
    while tokens.next:
        if tokens.next.lower() != "graph":
            _read_entry(tokens, depth=1)  # such as `Creator "yEd"`
        elif builder:
            raise tokens.error("a second graph starts here; keep one in a file")
        else:
            builder = GraphBuilder(source)
            _read_graph(tokens, builder)
    if builder is None:
        raise tokens.unexpected("graph [")
    return builder.build()


def _read_graph(tokens: Tokens, builder: GraphBuilder) -> None:
    directed = False
    edges: list[tuple[int, dict[str, str]]] = []  # added at the end, since `directed` may come last
    tokens.expect("graph")
    tokens.expect("[")
    while not tokens.accept("]"):
        line = tokens.line
        if tokens.accept("node"):
            node = collect_attributes(_read_list(tokens, depth=2))
            builder.add_node(line, node.get("id"), node)
        elif tokens.accept("edge"):
            edges.append((line, collect_attributes(_read_list(tokens, depth=2))))
            builder.check_limit(line, len(edges), "links")
        elif tokens.accept("directed"):
            directed = tokens.take("0 or 1", excluding="[]").strip('"').lower() in ("1", "true")
        else:
            builder.set_units(line, collect_attributes(_read_entry(tokens, depth=2)))
    for line, edge in edges:
        builder.add_link(line, edge.get("source"), edge.get("target"), edge, directed=directed)


def _read_list(tokens: Tokens, depth: int) -> list[tuple[str, str]]:
    """Read the keys and values between `[` and `]`."""
    tokens.check_depth(depth)
    tokens.expect("[")
    pairs = []
    while not tokens.accept("]"):
        pairs += _read_entry(tokens, depth + 1)
    return pairs


def _read_entry(tokens: Tokens, depth: int) -> list[tuple[str, str]]:
    """Read a key and its value. Of a nested list, keep only the coordinates under `graphics`."""
    if not (tokens.next[:1].isalpha() or tokens.next.startswith("_")):
        raise tokens.unexpected("a key or ]" if depth > 1 else "a key")
    key = tokens.take("a key")
    if tokens.next == "[":
        nested = _read_list(tokens, depth)
        if key != "graphics":
            return []
        return [(axis, value) for axis, value in nested if axis in ("x", "y")]
    value = tokens.take(f"a value for {key[:40]}", excluding="]").strip('"')
    return [(key, _ENTITY.sub(lambda entity: html.unescape(entity[0]), value))]
