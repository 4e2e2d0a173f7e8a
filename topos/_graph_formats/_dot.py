"""Read Graphviz's DOT with pydot. YATES writes it with typed nodes, and an arc with a capacity for each direction.

pydot keeps no line numbers, so errors and warnings about meaning name the node or the link instead.
"""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any, NamedTuple

from pyparsing import ParseBaseException

from fairmeter._errors import Subject
from fairmeter.topos._graph_formats._attributes import collect_attributes, is_meaningful, stated_units
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._input._files import Source, line_at
from fairmeter.topos._topology import Topology

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # pydot uses names that pyparsing has deprecated
    from pydot.dot_parser import GraphParser

# pydot takes up to a millisecond for a name or a brace, which is the unit of cost here. It also backtracks: it may
# parse a subgraph four times for each time that it parses the graph around it.
_MAX_CHARACTERS = 1_000_000
_MAX_COST = 15_000
_SUBGRAPH_FACTOR = 4
_CHARACTER_COST = 0.001
_ATTRIBUTE_COST = 0.1  # of a key or a value
_COPY_COST = 0.001  # pydot copies an attribute to every edge of a chain such as `a -- b -- c`
_TOO_COSTLY = (
    f"it is too large or nested too deeply: DOT has a limit of {_MAX_CHARACTERS:,} characters and about "
    f"{_MAX_COST:,} mentions of nodes, fewer within subgraphs; use GraphML, GML or a table of links"
)

_OPERATORS = ("--", "->")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_HTML = r"<[^<>]*(?:<[^<>]*>[^<>]*)*>"
_COMMENT = r"//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z)"
_WORD = r"-?[\w.]+(?:(?<=\d[eE])[-+]\d+)?"
_TOKEN = re.compile(rf"{_QUOTED}|{_HTML}|(?P<comment>{_COMMENT})|->|--|(?P<word>{_WORD})|\s+|.", re.DOTALL)
_ID = re.compile(rf"{_QUOTED}|{_HTML}|\w+", re.DOTALL)

_Statement = Mapping[str, Any]
"""The `obj_dict` of one of pydot's graphs, nodes or edges."""


def read_dot(source: Source) -> Topology:
    """Read the file's one graph. A node's name is its id, whatever its label."""
    source.allow("unit", "delay_unit", "directed")
    _check_cost(source)
    text = _normalize(source)
    try:
        graphs = GraphParser.parser.parse_string(text, parse_all=True)  # pydot's own functions print their errors
    except ParseBaseException as error:
        raise source.at(error.lineno).error("not valid DOT: cannot read the statement here") from None
    if len(graphs) > 1:
        raise source.at().error("there is a second graph in it; keep one in a file")
    return _DotGraph(source, graphs[0].obj_dict).build()


def _check_cost(source: Source) -> None:
    """Refuse a file that would take pydot too long."""
    if len(source.text) > _MAX_CHARACTERS:
        raise source.at().error(_TOO_COSTLY)
    cost = 0.0
    depth = 0
    in_attributes = False
    previous = ""
    chain_lengths: Counter[int] = Counter()  # edges since the last list of attributes, by depth
    for match in _TOKEN.finditer(source.text):
        token = match[0]
        is_blank = token.isspace() or token == ";" or match["comment"] is not None
        token_cost = len(token) * _CHARACTER_COST
        if not is_blank and token not in (*_OPERATORS, "=", ",", "[", "]"):
            attribute_cost = _ATTRIBUTE_COST + chain_lengths[depth] * _COPY_COST
            token_cost += attribute_cost if in_attributes else 1
        cost += token_cost * _SUBGRAPH_FACTOR ** max(depth - 1, 0)
        if cost > _MAX_COST:
            raise source.at(line_at(source.text, match.start())).error(_TOO_COSTLY)
        if token in ('"', "<"):
            raise source.at(line_at(source.text, match.start())).error("a quotation is not closed")
        if is_blank:
            continue

        if previous == "]" and token != "[":
            chain_lengths[depth] = 0
        previous = token
        if token in ("[", "]"):
            in_attributes = token == "["
        elif token in _OPERATORS:
            chain_lengths[depth] += 1
        elif token == "{":
            depth += 1
        elif token == "}":
            depth -= 1


def _normalize(source: Source) -> str:
    """Rewrite a file's text so that pydot reads it right, keeping its lines.

    Bare words are quoted, since pydot reads `delay=2ms` as `delay=2`. Semicolons, which are optional, are dropped,
    since pydot allows none between attributes. A wrong edge operator is refused, since pydot takes both alike.
    """
    tokens = []
    operator = "--"
    for match in _TOKEN.finditer(source.text):
        token = match[0]
        if token.lower() == "digraph":
            operator = "->"
        elif token in _OPERATORS and token != operator:
            raise source.at(line_at(source.text, match.start())).error(f"expected {operator}, not {token!r}")
        elif token == ";":
            token = " "
        elif match["comment"]:
            token = " " + "\n" * token.count("\n")  # pydot would parse it many times over
        elif match["word"] and token.lower() not in _KEYWORDS:
            token = f'"{token}"'
        tokens.append(token)
    return "".join(tokens)


class _Defaults(NamedTuple):
    """The attributes that `node [...]` and `edge [...]` have set so far."""

    node: dict[str, str]
    edge: dict[str, str]


class _DotGraph:
    """Applies DOT's rules on defaults, subgraphs and strict graphs to the statements that pydot has parsed."""

    def __init__(self, source: Source, graph: _Statement) -> None:
        self._graph = graph
        self._directed = graph["type"] == "digraph"
        self._builder = GraphBuilder(source, lambda subject: source.at()._replace(subject=subject))
        self._nodes: dict[str, dict[str, str]] = {}
        self._links: dict[Hashable, tuple[str, str, dict[str, str]]] = {}
        self._stated_links = 0
        self._subgraph_nodes: dict[int, list[str]] = {}  # by `id`; the middle of `a -- {b c} -- d` is in two edges

    def build(self) -> Topology:
        self._visit_graph(self._graph, _Defaults(node={}, edge={}))
        for name, attributes in self._nodes.items():
            self._builder.add_node(Subject("node", name[:40]), name, attributes | {"label": name})
        for src, dst, attributes in self._links.values():
            directed = self._directed and attributes.get("dir") not in ("both", "none")
            self._builder.add_link(Subject("link", f"{src} - {dst}"), src, dst, attributes, directed=directed)
        return self._builder.build()

    def _visit_graph(self, graph: _Statement, defaults: _Defaults) -> list[str]:
        """Visit the statements of a graph or a subgraph. Return the nodes that they name."""
        statements = _statements(graph)
        units = stated_units(self._attributes(graph))
        for statement in statements:
            if statement["type"] == "node" and statement["name"] == "graph":
                units |= stated_units(self._attributes(statement))
        if graph is self._graph:
            self._builder.set_units(None, units)
        else:  # a subgraph's units are for its own links
            defaults = defaults._replace(edge=defaults.edge | units)

        nodes: list[str] = []
        for statement in statements:
            if statement["type"] == "edge":
                nodes += self._visit_edge(statement, defaults)
            elif statement["type"] != "node":
                nodes += self._visit_graph(statement, defaults)
            # pydot gives `node [...]`, `edge [...]` and `graph [...]` as nodes with those names.
            elif statement["name"] == "node":
                defaults = defaults._replace(node=defaults.node | self._attributes(statement))
            elif statement["name"] == "edge":
                defaults = defaults._replace(edge=defaults.edge | self._attributes(statement))
            elif statement["name"] != "graph":
                name = self._visit_node(statement["name"], defaults)
                self._nodes[name].update(self._attributes(statement))
                nodes.append(name)
        return list(dict.fromkeys(nodes))

    def _visit_node(self, node_id: str, defaults: _Defaults) -> str:
        """Add a node if it is new. Return its name, without any port."""
        match = _ID.match(node_id)
        name = _unquote(match[0] if match else node_id)
        if name not in self._nodes:
            self._nodes[name] = dict(defaults.node)
        return name

    def _visit_end(self, end: str | _Statement, defaults: _Defaults) -> list[str]:
        """Visit one end of an edge, which is a node or a subgraph. Return its nodes."""
        if isinstance(end, str):
            return [self._visit_node(end, defaults)]
        if id(end) not in self._subgraph_nodes:
            self._subgraph_nodes[id(end)] = self._visit_graph(end, defaults)
        return self._subgraph_nodes[id(end)]

    def _visit_edge(self, edge: _Statement, defaults: _Defaults) -> list[str]:
        """Link each node at one end of an edge to each at the other. Return the nodes."""
        tails, heads = (self._visit_end(end, defaults) for end in edge["points"])
        self._stated_links += len(tails) * len(heads)
        self._builder.check_limit(None, self._stated_links, "links")
        stated = self._attributes(edge)
        for src, dst in product(tails, heads):
            _, _, attributes = self._links.setdefault(self._link_key(src, dst), (src, dst, dict(defaults.edge)))
            attributes.update(stated)
        return tails + heads

    def _link_key(self, src: str, dst: str) -> Hashable:
        """Identify a link. A strict graph has one link between two nodes, which later statements amend."""
        if not self._graph["strict"]:
            return len(self._links)
        return (src, dst) if self._directed else frozenset((src, dst))

    def _attributes(self, statement: _Statement) -> dict[str, str]:
        pairs = []
        for key, value in statement["attributes"].items():
            if value is None:  # as the `Gbps` of `capacity=10 Gbps` is
                raise self._builder.error(None, f"the attribute {key[:40]} has no value; quote a value that has spaces")
            pairs.append((_unquote(key), _unquote(value)))
        return {key: value for key, value in collect_attributes(pairs).items() if is_meaningful(key)}


def _statements(graph: _Statement) -> list[_Statement]:
    """List a graph's statements in the order of the file. pydot groups them by kind and by name."""
    statements: list[_Statement] = []
    for kind in ("nodes", "edges", "subgraphs"):
        for group in graph[kind].values():
            statements.extend(group)
    return sorted(statements, key=lambda statement: statement["sequence"])


def _unquote(text: str) -> str:
    if text.startswith(('"', "<")):
        return text[1:-1].replace('\\"', '"')
    return text
