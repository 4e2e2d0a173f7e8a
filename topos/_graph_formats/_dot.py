"""Graphviz's DOT, as YATES writes it: typed nodes, and an arc with a capacity for each direction."""

import re
from dataclasses import dataclass
from itertools import pairwise, product

from fairmeter.topos._graph_formats._attributes import attributes_of, is_meaningful
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._input import Source, check_marks
from fairmeter.topos._topology import Topology

_MARKS = "{}[]=;,:"
_ARROWS = ("->", "--")
_SKIP = r"\s+|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)"
_WORD = r'"[^"\\]*(?:\\.[^"\\]*)*"|<[^<>]*(?:<[^<>]*>[^<>]*)*>|->|--|[{}\[\]=;,:]|-?[\w.]+(?:(?<=\d[eE])[-+]\d+)?'
_ITEMS = re.compile(
    rb'"[^"\\]*(?:\\.[^"\\]*)*"|<[^<>]*(?:<[^<>]*>[^<>]*)*>|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)|-(?P<links>[->])',
    re.DOTALL,
)


@dataclass
class _Arcs:
    """A statement's links from each of `tails` to each of `heads`, which are spelt out once all are counted."""

    line: int
    tails: list[str]
    heads: list[str]
    defaults: dict[str, str]
    attributes: dict[str, str]


def read_dot(source: Source) -> Topology:
    """The file's one graph. A node's name is its id, whatever its label."""
    source.allow("unit", "delay_unit", "directed")
    check_marks(source.path, source.data, _ITEMS.finditer(source.data))
    return _Parser(source).topology()


class _Parser:
    def __init__(self, source: Source) -> None:
        self._tokens = Tokens(source, _SKIP, _WORD)
        self._graph = Graph(source)
        self._nodes: dict[str, tuple[int, dict[str, str]]] = {}
        self._arcs: list[_Arcs] = []
        self._stated = 0
        self._strict = self._tokens.accept("strict")
        self._directed = self._tokens.accept("digraph")

    def topology(self) -> Topology:
        tokens, graph = self._tokens, self._graph
        if not (self._directed or tokens.accept("graph")):
            raise tokens.unexpected("graph or digraph")
        if tokens.next != "{":
            self._name()
        self._body({}, {}, 1)
        tokens.accept(";")
        if tokens.next:
            raise tokens.unexpected("the end of the file")
        for node, (line, attributes) in self._nodes.items():
            graph.add_node(line, node, attributes | {"label": node})
        links: dict[object, tuple[int, tuple[str, str], dict[str, str]]] = {}
        for arcs in self._arcs:
            for ends in product(arcs.tails, arcs.heads):
                # A strict graph has one link between two nodes, which later statements amend.
                key = (ends if self._directed else frozenset(ends)) if self._strict else len(links)
                links.setdefault(key, (arcs.line, ends, dict(arcs.defaults)))[2].update(arcs.attributes)
        for line, ends, attributes in links.values():
            directed = self._directed and attributes.get("dir") not in ("both", "none")
            graph.add_link(line, *ends, attributes, directed)
        return graph.topology()

    def _body(self, for_nodes: dict[str, str], for_edges: dict[str, str], depth: int) -> list[str]:
        """Read the statements between braces, under the given defaults. Returns the nodes that they name."""
        tokens = self._tokens
        tokens.check_depth(depth)
        tokens.expect("{")
        named: dict[str, None] = {}
        while not tokens.accept("}"):
            if tokens.accept("node"):
                for_nodes = for_nodes | self._attributes()
            elif tokens.accept("edge"):
                for_edges = for_edges | self._attributes()
            elif tokens.accept("graph"):
                self._graph.state_units(tokens.line, self._attributes())
            elif not tokens.accept(";"):
                named |= dict.fromkeys(self._statement(for_nodes, for_edges, depth))
        return list(named)

    def _statement(self, for_nodes: dict[str, str], for_edges: dict[str, str], depth: int) -> list[str]:
        tokens, line = self._tokens, self._tokens.line
        groups = [self._group(for_nodes, for_edges, depth)]
        while tokens.next in _ARROWS:
            tokens.expect("->" if self._directed else "--")
            groups.append(self._group(for_nodes, for_edges, depth))
        attributes = self._attributes()
        for node in groups[0] if len(groups) == 1 else ():
            self._nodes[node][1].update(attributes)
        for tails, heads in pairwise(groups):
            self._stated += len(tails) * len(heads)
            self._graph.check_room(line, self._stated - 1, "links")
            self._arcs.append(_Arcs(line, tails, heads, for_edges, attributes))
        return [node for group in groups for node in group]

    def _group(self, for_nodes: dict[str, str], for_edges: dict[str, str], depth: int) -> list[str]:
        """A subgraph's nodes, or a list of nodes. An assignment such as `rankdir=LR` has none."""
        tokens = self._tokens
        if tokens.accept("subgraph") and tokens.next != "{":
            self._name()
        if tokens.next == "{":
            return self._body(for_nodes, for_edges, depth + 1)
        nodes: list[str] = []
        while not nodes or tokens.accept(","):
            line, node = tokens.line, self._name()
            if tokens.accept("="):
                self._name()
                break
            while tokens.accept(":"):  # a port
                self._name()
            if node not in self._nodes:
                self._graph.check_room(line, len(self._nodes), "nodes")
                self._nodes[node] = line, dict(for_nodes)
            nodes.append(node)
        return nodes

    def _attributes(self) -> dict[str, str]:
        tokens, pairs = self._tokens, []
        while tokens.accept("["):
            while not tokens.accept("]"):
                key = self._name()
                tokens.expect("=")
                pairs.append((key, self._name()))
                if not tokens.accept(","):
                    tokens.accept(";")
        return {key: value for key, value in attributes_of(pairs).items() if is_meaningful(key)}

    def _name(self) -> str:
        if self._tokens.next in _ARROWS:
            raise self._tokens.unexpected("a name")
        word = self._tokens.take("a name", _MARKS)
        return word[1:-1].replace("\\\n", "").replace('\\"', '"') if word[0] in '"<' else word
