"""SNDlib's networks, in XML and in its native text."""

import math
import re

from fairmeter._model import unit_kind
from fairmeter.topos._graph_formats._attributes import attributes_of
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._graph_formats._xml import Element
from fairmeter.topos._input import Source, check_sections, with_unit
from fairmeter.topos._topology import Topology

_SECTION = re.compile(rb"(?:N(?P<nodes>ODES)|L(?P<links>INKS)|D(?P<demands>EMANDS)|META|ADMISSIBLE_PATHS)\s*\(")
_ROW = re.compile(rb"\n[ \t]*[^\s#()]")
_ZERO = re.compile(r"[0.,]*([eE][+-]?\d+)?")


def from_xml(root: Element, source: Source) -> Topology:
    """The topology under a `<network>` element."""
    source.allow("unit", "directed")
    graph = Graph(source)
    stated = next(root.all("meta", "unit"), root)
    unit = _unit(source, graph, stated.line, root.value("meta", "unit"))
    for node in root.all("networkstructure", "nodes", "node"):
        position = attributes_of((axis, node.value("coordinates", axis)) for axis in "xy")
        graph.add_node(node.line, node.attributes.get("id"), position)
    for link in root.all("networkstructure", "links", "link"):
        installed = _installed(link.value("preinstalledmodule", "capacity"), unit)
        graph.add_link(link.line, link.value("source"), link.value("target"), installed)
    for demand in root.all("demands", "demand"):
        rate = with_unit(demand.value("demandvalue"), unit)
        times = _routing_unit(graph, demand.line, demand.value("routingunit") or "1")
        graph.add_demand(demand.line, demand.value("source"), demand.value("target"), rate, times)
    return graph.topology(opposites_are_arcs=True)


def read_sndlib(source: Source) -> Topology:
    """A file in the native format, whose sections are `NAME ( entries )`."""
    source.allow("unit", "directed")
    check_sections(source.path, source.data, _SECTION, _ROW)
    tokens = Tokens(source, skip=r"\s+|#[^\n]*|\?SNDlib[^\n]*", word=r"[()]|(?i:unit)(?==)|=|[^\s()#]+")
    graph, unit = Graph(source), source.unit
    if tokens.next.upper() not in ("META", "NODES"):
        raise tokens.unexpected("the NODES section of SNDlib's native format")
    # These wait for their unit, since META may come last.
    links: list[tuple[int, str, str, str]] = []
    demands: list[tuple[int, str, str, str, float]] = []
    while tokens.next:
        section = tokens.take("a section", "()").upper()
        tokens.expect("(")
        while not tokens.accept(")"):
            line = tokens.line
            if section == "NODES":
                node = tokens.take("a node or )", "(")
                graph.add_node(line, node, attributes_of([("pos", " ".join(_lists(tokens)))]))
            elif section == "LINKS":
                graph.check_room(line, len(links), "links")
                src, dst = _ends(tokens)
                installed, *_ = _numbers(tokens, "capacity", "capacity cost", "routing cost", "setup cost")
                _lists(tokens)  # the modules that could be bought
                links.append((line, src, dst, installed))
            elif section == "DEMANDS":
                graph.check_room(line, len(demands), "demands")
                src, dst = _ends(tokens)
                times, rate, _limit = _numbers(tokens, "routing unit", "demand", "longest path")
                _lists(tokens, may_hold=False)
                demands.append((line, src, dst, rate, _routing_unit(graph, line, times)))
            elif section == "META" and tokens.accept("unit"):
                if tokens.accept("=") or unit_kind(tokens.next):  # or else it is a word in a remark
                    unit = _unit(source, graph, line, _rest_of_line(tokens, line))
            elif section in ("META", "ADMISSIBLE_PATHS"):
                _skip(tokens, 1)
            else:
                raise tokens.error(f"unknown section {section[:40]}")
    for line, src, dst, installed in links:
        graph.add_link(line, src, dst, _installed(installed, unit))
    for line, src, dst, rate, factor in demands:
        graph.add_demand(line, src, dst, with_unit(rate, unit), factor)
    return graph.topology(opposites_are_arcs=True)


def _rest_of_line(tokens: Tokens, line: int) -> str:
    words = []
    while tokens.line == line and tokens.next not in ("(", ")", ""):
        words.append(tokens.take("a unit"))
    return " ".join(words)


def _ends(tokens: Tokens) -> list[str]:
    tokens.take("an id or )", "(")
    tokens.expect("(")
    ends = [tokens.take("a source", "()"), tokens.take("a target", "()")]
    tokens.expect(")")
    return ends


def _numbers(tokens: Tokens, *meanings: str) -> list[str]:
    return [tokens.take(f"the {meaning}", "()") for meaning in meanings]


def _lists(tokens: Tokens, may_hold: bool = True) -> list[str]:
    """The words between the brackets that come next, if any do. The format allows empty pairs after them."""
    words = []
    while tokens.accept("("):
        while may_hold and tokens.next != ")":
            words.append(tokens.take("a number or )", "("))
        tokens.expect(")")
        may_hold = False
    return words


def _skip(tokens: Tokens, depth: int) -> None:
    tokens.check_depth(depth)
    if tokens.take(")") == "(":
        while not tokens.accept(")"):
            _skip(tokens, depth + 1)


def _installed(capacity: str, unit: str) -> dict[str, str]:
    """SNDlib writes zero where no capacity is installed yet."""
    return {} if _ZERO.fullmatch(capacity) else {"capacity": with_unit(capacity, unit)}


def _unit(source: Source, graph: Graph, line: int, name: str) -> str:
    if name and unit_kind(name) != "rate" and not source.unit:
        cause = "reads as bytes" if unit_kind(name) == "bytes" else "is unknown"
        cure = "expected one such as MBITPERSEC, or ,unit= after the file's name"
        raise graph.error(line, f"the unit {name!r} {cause}; {cure}")
    return source.unit_for("rate", name, f"{source.path}:{line}")


def _routing_unit(graph: Graph, line: int, text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise graph.error(line, f"the routing unit must be a number above zero, not {text!r}")
