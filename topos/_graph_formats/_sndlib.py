"""SNDlib's networks, in XML and in its native text."""

import math
from pathlib import Path

from fairmeter.topos._graph_formats._graph import Graph, attributes_of
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._graph_formats._xml import Element
from fairmeter.topos._topology import Topology

_UNITS = {"": "", "BITPERSEC": "bit/s"} | {f"{prefix}BITPERSEC": f"{prefix}bit/s" for prefix in "KMGT"}


def from_xml(root: Element, graph: Graph) -> Topology:
    """The topology under a `<network>` element."""
    unit = _unit(graph, root.line, root.value("meta", "unit"))
    for node in root.all("networkstructure", "nodes", "node"):
        position = attributes_of((axis, node.value("coordinates", axis)) for axis in "xy")
        graph.add_node(node.line, node.attributes.get("id"), position)
    for link in root.all("networkstructure", "links", "link"):
        installed = _installed(link.value("preinstalledmodule", "capacity"), unit)
        graph.add_link(link.line, link.value("source"), link.value("target"), installed)
    for demand in root.all("demands", "demand"):
        rate = f"{demand.value('demandvalue')} {unit}".strip()
        times = _routing_unit(graph, demand.line, demand.value("routingunit") or "1")
        graph.add_demand(demand.line, demand.value("source"), demand.value("target"), rate, times)
    return graph.topology()


def read_sndlib(path: Path) -> Topology:
    """A file in the native format, whose sections are `NAME ( entries )`."""
    tokens = Tokens(path, skip=r"\s+|#[^\n]*|\?SNDlib[^\n]*", word=r"[()]|[^\s()#]+")
    graph, unit = Graph(path), ""
    if tokens.next.upper() not in ("META", "NODES"):
        raise tokens.unexpected("the NODES section of SNDlib's native format")
    while tokens.next:
        section = tokens.take("a section", "()").upper()
        tokens.expect("(")
        while not tokens.accept(")"):
            line = tokens.line
            if section == "NODES":
                node = tokens.take("a node or )", "(")
                graph.add_node(line, node, attributes_of(zip("xy", _list(tokens), strict=False)))
            elif section == "LINKS":
                src, dst = _ends(tokens)
                installed, *_ = _numbers(tokens, "capacity", "capacity cost", "routing cost", "setup cost")
                _list(tokens)  # the modules that could be bought
                graph.add_link(line, src, dst, _installed(installed, unit))
            elif section == "DEMANDS":
                src, dst = _ends(tokens)
                times, rate, _limit = _numbers(tokens, "routing unit", "demand", "longest path")
                graph.add_demand(line, src, dst, f"{rate} {unit}".strip(), _routing_unit(graph, line, times))
            elif section == "META" and tokens.accept("unit"):
                tokens.expect("=")
                unit = _unit(graph, line, tokens.take("a unit", "()") if tokens.line == line else "")
            elif section in ("META", "ADMISSIBLE_PATHS"):
                _skip(tokens, 1)
            else:
                raise tokens.error(f"unknown section {section[:40]}")
    return graph.topology()


def _ends(tokens: Tokens) -> list[str]:
    tokens.take("an id or )", "(")
    tokens.expect("(")
    ends = [tokens.take("a source", "()"), tokens.take("a target", "()")]
    tokens.expect(")")
    return ends


def _numbers(tokens: Tokens, *meanings: str) -> list[str]:
    return [tokens.take(f"the {meaning}", "()") for meaning in meanings]


def _list(tokens: Tokens) -> list[str]:
    """The words between brackets, if an opening one comes next."""
    words = []
    if tokens.accept("("):
        while not tokens.accept(")"):
            words.append(tokens.take("a number or )", "("))
    return words


def _skip(tokens: Tokens, depth: int) -> None:
    tokens.check_depth(depth)
    if tokens.take(")") == "(":
        while not tokens.accept(")"):
            _skip(tokens, depth + 1)


def _installed(capacity: str, unit: str) -> dict[str, str]:
    """SNDlib writes zero where no capacity is installed yet."""
    return {"capacity": f"{capacity} {unit}".strip()} if capacity.strip("0.,") else {}


def _unit(graph: Graph, line: int, name: str) -> str:
    if name.upper() not in _UNITS:
        raise graph.error(line, f"unknown unit {name!r}; expected one such as MBITPERSEC")
    return _UNITS[name.upper()]


def _routing_unit(graph: Graph, line: int, text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise graph.error(line, f"the routing unit must be a number above zero, not {text!r}")
