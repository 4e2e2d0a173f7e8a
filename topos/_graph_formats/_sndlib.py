"""Read SNDlib's networks, from XML or from its native text."""

import math
import re

from fairmeter._units import unit_kind
from fairmeter.topos._graph_formats._attributes import collect_attributes
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._tokens import Tokens
from fairmeter.topos._graph_formats._xml import XmlFile
from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import Source
from fairmeter.topos._input._headings import with_unit
from fairmeter.topos._topology import Topology

_ZERO = re.compile(r"[0.,]*([eE][+-]?\d+)?")


def read_sndlib_xml(xml: XmlFile) -> Topology:
    """Read the topology under a `<network>` element. Tags may be in any letter case."""
    root = xml.root
    xml.source.allow("unit", "directed")
    xml.fold_tags()
    builder = GraphBuilder(xml.source, xml.locate)
    unit_element = next(root.iterfind("meta/unit"), root)
    unit = _choose_unit(xml.source, xml.text(root, "meta/unit"), xml.locate(unit_element))

    for node in root.iterfind("networkstructure/nodes/node"):
        position = collect_attributes((axis, xml.text(node, f"coordinates/{axis}")) for axis in "xy")
        builder.add_node(node, node.get("id"), position)
    for link in root.iterfind("networkstructure/links/link"):
        attributes = _link_attributes(xml.text(link, "preinstalledmodule/capacity"), unit)
        builder.add_link(link, xml.text(link, "source"), xml.text(link, "target"), attributes)
    for demand in root.iterfind("demands/demand"):
        rate = with_unit(xml.text(demand, "demandvalue"), unit)
        factor = _parse_routing_unit(xml.text(demand, "routingunit") or "1", xml.locate(demand))
        builder.add_demand(demand, xml.text(demand, "source"), xml.text(demand, "target"), rate, factor=factor)
    return builder.build()


def read_sndlib_text(source: Source) -> Topology:
    """Read a file in the native format, whose sections are `NAME ( entries )`."""
    source.allow("unit", "directed")
    return _NativeParser(source).parse()


class _NativeParser:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = Tokens(
            source, skip=r"(?:\s+|#[^\n]*|\?SNDlib[^\n]*){1,100}", token=r"[()]|(?i:unit)(?==)|=|[^\s()#]+"
        )
        self._builder = GraphBuilder(source)
        self._unit = source.unit
        # Links and demands are added at the end, since META, which has their unit, may come last.
        self._links: list[tuple[int, str, str, str]] = []
        self._demands: list[tuple[int, str, str, str, float]] = []

    def parse(self) -> Topology:
        tokens = self._tokens
        if tokens.next.upper() not in ("META", "NODES"):
            raise tokens.unexpected("the NODES section of SNDlib's native format")
        entry_readers = {
            "META": self._read_meta,
            "NODES": self._read_node,
            "LINKS": self._read_link,
            "DEMANDS": self._read_demand,
            "ADMISSIBLE_PATHS": self._skip,
        }
        while tokens.next:
            section = tokens.take("a section", excluding="()").upper()
            tokens.expect("(")
            while not tokens.accept(")"):
                if section not in entry_readers:
                    raise tokens.error(f"unknown section {section[:40]}")
                entry_readers[section]()

        for line, src, dst, capacity in self._links:
            self._builder.add_link(line, src, dst, _link_attributes(capacity, self._unit))
        for line, src, dst, rate, factor in self._demands:
            self._builder.add_demand(line, src, dst, with_unit(rate, self._unit), factor=factor)
        return self._builder.build()

    def _read_meta(self) -> None:
        tokens = self._tokens
        line = tokens.line
        if not tokens.accept("unit"):
            self._skip()
        elif tokens.accept("=") or unit_kind(tokens.next):  # otherwise `unit` is a word in a remark
            words = []
            while tokens.line == line and tokens.next not in ("(", ")", ""):
                words.append(tokens.take("a unit"))
            self._unit = _choose_unit(self._source, " ".join(words), self._source.at(line))

    def _read_node(self) -> None:
        line = self._tokens.line
        node_id = self._tokens.take("a node or )", excluding="(")
        coordinates = " ".join(self._read_optional_list())
        self._builder.add_node(line, node_id, collect_attributes([("pos", coordinates)]))

    def _read_link(self) -> None:
        line = self._tokens.line
        src, dst = self._read_ends()
        capacity, *_ = self._read_values("capacity", "capacity cost", "routing cost", "setup cost")
        self._read_optional_list()  # the modules that could be bought
        self._links.append((line, src, dst, capacity))
        self._builder.check_limit(line, len(self._links), "links")

    def _read_demand(self) -> None:
        line = self._tokens.line
        src, dst = self._read_ends()
        routing_unit, rate, _ = self._read_values("routing unit", "demand", "longest path")
        self._skip_empty_lists()
        factor = _parse_routing_unit(routing_unit, self._source.at(line))
        self._demands.append((line, src, dst, rate, factor))
        self._builder.check_limit(line, len(self._demands), "demands")

    def _read_ends(self) -> tuple[str, str]:
        """Read `ID ( SOURCE TARGET )`."""
        tokens = self._tokens
        tokens.take("an id or )", excluding="(")
        tokens.expect("(")
        src = tokens.take("a source", excluding="()")
        dst = tokens.take("a target", excluding="()")
        tokens.expect(")")
        return src, dst

    def _read_values(self, *meanings: str) -> list[str]:
        return [self._tokens.take(f"the {meaning}", excluding="()") for meaning in meanings]

    def _read_optional_list(self) -> list[str]:
        words = []
        if self._tokens.accept("("):
            while not self._tokens.accept(")"):
                words.append(self._tokens.take("a number or )", excluding="("))
        self._skip_empty_lists()
        return words

    def _skip_empty_lists(self) -> None:
        while self._tokens.accept("("):
            self._tokens.expect(")")

    def _skip(self, depth: int = 1) -> None:
        """Skip a word, or a list with all that is in it."""
        self._tokens.check_depth(depth)
        if self._tokens.take(")") == "(":
            while not self._tokens.accept(")"):
                self._skip(depth + 1)


def _link_attributes(capacity: str, unit: str) -> dict[str, str]:
    """Make a link's attributes from its pre-installed capacity, which SNDlib writes as zero if there is none."""
    return {} if _ZERO.fullmatch(capacity) else {"capacity": with_unit(capacity, unit)}


def _choose_unit(source: Source, stated: str, location: Location) -> str:
    if stated and unit_kind(stated) != "rate" and not source.unit:
        cause = "reads as bytes" if unit_kind(stated) == "bytes" else "is unknown"
        advice = "expected one such as MBITPERSEC, or ,unit= after the file's name"
        raise location.error(f"the unit {stated!r} {cause}; {advice}")
    return source.unit_for("rate", stated, location)


def _parse_routing_unit(text: str, location: Location) -> float:
    try:
        factor = float(text)
    except ValueError:
        factor = math.nan
    if not 0 < factor < math.inf:
        raise location.error(f"the routing unit must be a number above zero, not {text!r}")
    return factor
