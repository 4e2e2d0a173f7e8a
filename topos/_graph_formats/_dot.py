"""Graphviz's DOT, as YATES writes it: typed nodes, and an arc with a capacity for each direction."""

from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

from fairmeter.topos._graph_formats._graph import ATTRIBUTES, Graph, attributes_of
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._limits import MAX_LINKS, MAX_NODES
from fairmeter.topos._topology import Topology

_MARKS = "{}[]=;,:"
_ARROWS = ("->", "--")
_SKIP = r"\s+|//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)"
_WORD = r'"[^"\\]*(?:\\.[^"\\]*)*"|<[^<>]*(?:<[^<>]*>[^<>]*)*>|->|--|[{}\[\]=;,:]|-?[\w.]+(?:(?<=\d[eE])[-+]\d+)?'


@dataclass
class _Arc:
    line: int
    src: str
    dst: str
    attributes: dict[str, str]


def read_dot(path: Path) -> Topology:
    """The file's one graph. A node's name is its id, whatever its label."""
    return _Parser(path).topology()


class _Parser:
    def __init__(self, path: Path) -> None:
        self._tokens = Tokens(path, _SKIP, _WORD)
        self._graph = Graph(path)
        self._nodes: dict[str, tuple[int, dict[str, str]]] = {}
        self._arcs: dict[object, _Arc] = {}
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
        for arc in self._arcs.values():
            directed = self._directed and arc.attributes.get("dir") not in ("both", "none")
            graph.add_link(arc.line, arc.src, arc.dst, arc.attributes, directed)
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
                self._attributes()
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
            self._graph.check_room(line, self._stated - 1, MAX_LINKS, "links")
            for ends in product(tails, heads):
                # A strict graph has one link between two nodes, which later statements amend.
                key = (ends if self._directed else frozenset(ends)) if self._strict else len(self._arcs)
                self._arcs.setdefault(key, _Arc(line, *ends, dict(for_edges))).attributes.update(attributes)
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
                self._graph.check_room(line, len(self._nodes), MAX_NODES, "nodes")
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
        return {key: value for key, value in attributes_of(pairs).items() if key in ATTRIBUTES or key == "dir"}

    def _name(self) -> str:
        if self._tokens.next in _ARROWS:
            raise self._tokens.unexpected("a name")
        word = self._tokens.take("a name", _MARKS)
        return word[1:-1].replace("\\\n", "").replace('\\"', '"') if word[0] in '"<' else word
