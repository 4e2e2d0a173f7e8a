"""Build a `Topology` from what a reader finds in a graph file, in the same way for every format."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Host, paired
from fairmeter._units import parse_rate
from fairmeter.topos._graph_formats._attributes import AXES, Attributes, link_values, printable, stated_units
from fairmeter.topos._input._diagnostics import Location, is_error_value, note_similar_names
from fairmeter.topos._input._files import Source
from fairmeter.topos._input._headings import with_unit
from fairmeter.topos._limits import MAX_COUNTS, check_name, too_many
from fairmeter.topos._topology import LISTED_BOTH_WAYS, Demand, Edge, Topology

_MAX_SHARED_LABEL = 200  # characters; a default label is copied into every name
_IMPLAUSIBLE_CAPACITY = 1e7  # Mbit/s; more likely a rate in bit/s that has no unit
_VERY_FAST = "bare rates are read as Mbit/s, which makes links very fast; for bit/s, add ,unit=bit/s to the file's name"


@dataclass
class _Cases:
    """The cases of one assumption: the first, and how many there are."""

    origin: object
    example: str
    count: int = 0


class GraphBuilder:
    """Collects nodes, links and demands under the file's own ids.

    Each item comes with its `origin`: a line of `source`, or any value that `locate` turns into a `Location`.
    `locate` is called only for errors and warnings, so it may be slow.
    """

    def __init__(self, source: Source, locate: Callable[[Any], Location] | None = None) -> None:
        self._source = source
        self._locate: Callable[[Any], Location] = locate or source.at
        self._units = {"capacity": source.unit, "delay": source.delay_unit}
        self._nodes: dict[str, Attributes] = {}
        self._node_origins: dict[str, object] = {}
        self._edges: list[tuple[object, Edge]] = []
        self._demands: list[tuple[object, Demand]] = []
        self._assumptions: dict[str, _Cases] = {}

    def error(self, origin: object, cause: object) -> InputError:
        """Make an error such as `x.gml:7: cause`."""
        return self._locate(origin).error(cause)

    def note(self, origin: object, assumption: str, example: str) -> None:
        """Count a case of an assumption. One warning will show the first case."""
        self._assumptions.setdefault(assumption, _Cases(origin, example)).count += 1

    def check_limit(self, origin: object, count: int, items: str) -> None:
        """Refuse a `count` of `items`, such as "links", that is above their limit."""
        if count > MAX_COUNTS[items]:
            raise self.error(origin, too_many(items))

    def set_units(self, origin: object, attributes: Attributes) -> None:
        """Take the units of bare numbers from the whole graph's `capacity_unit` and `delay_unit`, or `unit`."""
        attributes = stated_units(attributes)
        for quantity, kind in (("capacity", "rate"), ("delay", "time")):
            if stated := attributes.get(f"{quantity}_unit"):
                self._units[quantity] = self._source.unit_for(kind, stated, self._locate(origin))

    def has_node(self, node_id: str) -> bool:
        return node_id in self._nodes

    def add_node(self, origin: object, node_id: str | None, attributes: Attributes) -> None:
        self.check_limit(origin, len(self._nodes) + 1, "nodes")
        if not node_id:
            raise self.error(origin, "a node needs an id")
        if node_id in self._nodes:
            raise self.error(origin, f"another node has the id {node_id}")
        self._nodes[node_id] = attributes
        self._node_origins[node_id] = origin

    def add_missing_nodes(self, origin: object, *node_ids: str) -> None:
        """Add those of the nodes that are new, for a format that lists only links."""
        for node_id in node_ids:
            if node_id not in self._nodes:
                self.add_node(origin, node_id, {})

    def add_link(
        self,
        origin: object,
        src: str | None,
        dst: str | None,
        attributes: Attributes,
        *,
        directed: bool = False,
        up: bool = True,
    ) -> None:
        """Add a link between two node ids. The user's choice of `directed=` overrides the file's."""
        self.check_limit(origin, len(self._edges) + 1, "links")
        if not (src and dst):
            raise self.error(origin, "a link needs a source and a target")
        try:
            values = link_values(attributes, self._units, self._source)
        except InputError as error:
            raise self.error(origin, error) from None
        for assumption, example in values.assumptions:
            self.note(origin, assumption, example)
        if self._source.directed is not None:
            directed = self._source.directed
        edge = Edge(src, dst, values.capacity, values.delay, directed=directed, up=up, weight=values.weight)
        self._edges.append((origin, edge))

    def add_demand(self, origin: object, src: str | None, dst: str | None, rate: str, *, factor: float = 1.0) -> None:
        """Add a demand of `rate` times `factor` between two node ids."""
        self.check_limit(origin, len(self._demands) + 1, "demands")
        if not (src and dst):
            raise self.error(origin, "a demand needs a source and a target")
        try:
            mbps = parse_rate(with_unit(rate, self._units["capacity"])) * factor
        except InputError as error:
            raise self.error(origin, f"demand: {error}") from None
        if not math.isfinite(mbps):
            raise self.error(origin, "demand: it is too large")
        self._demands.append((origin, (src, dst, mbps)))

    def build(self) -> Topology:
        """Make the topology, with names in place of ids, and issue the warnings."""
        earlier_assumptions = self._assumptions
        self._assumptions = {}
        names = self._name_nodes()
        self._assumptions |= earlier_assumptions  # so that warnings about names come first
        origins = {names[node_id]: origin for node_id, origin in self._node_origins.items()}

        edges = list(self._named_edges(names))
        if self._source.directed is not False:
            edges = paired(edges)
        demands = tuple(self._named_demands(names))
        hosts = self._find_hosts(names, origins, edges)
        edges = [edge for edge in edges if edge.src not in hosts and edge.dst not in hosts]
        self._note_one_way_links(names, edges)
        positions = self._positions(names)

        for assumption, cases in self._assumptions.items():
            self._locate(cases.origin).note_cases(assumption, cases.example, cases.count)
        note_similar_names(origins, lambda name: self._locate(origins[name]))
        return Topology(
            edges=tuple(edges),
            switches=tuple(name for name in names.values() if name not in hosts),
            hosts=tuple(hosts.values()),
            positions=positions,
            demands=demands,
        )

    def _name_nodes(self) -> dict[str, str]:
        """Map each node's id to its label, or to `label@id` where several nodes share a label."""
        labels = {}
        for node_id, attributes in self._nodes.items():
            label = attributes.get("label") or attributes.get("name") or node_id
            labels[node_id] = printable(label) or ascii(node_id)
        uses = Counter(labels.values())
        taken = set(uses)
        names = {}
        for node_id, label in labels.items():
            origin = self._node_origins[node_id]
            if is_error_value(label):
                raise self.error(origin, f"{label} is a spreadsheet's error value, not a name")
            name = label
            if uses[label] > 1:
                suffix = f"@{printable(node_id)}"
                name = label[:_MAX_SHARED_LABEL] + suffix
                while name in taken:
                    name += suffix
                taken.add(name)
                self.note(origin, "nodes that share a label get their id added", name)
            try:
                check_name(name)
            except InputError as error:
                raise self.error(origin, error) from None
            names[node_id] = name
        return names

    def _name_of(self, origin: object, names: Mapping[str, str], node_id: str) -> str:
        if node_id not in names:
            raise self.error(origin, f"no node has the id {node_id}")
        return names[node_id]

    def _named_edges(self, names: Mapping[str, str]) -> Iterator[Edge]:
        counts = Counter((edge.src, edge.dst) for _, edge in self._edges if not edge.directed)
        for origin, edge in self._edges:
            src = self._name_of(origin, names, edge.src)
            dst = self._name_of(origin, names, edge.dst)
            if src == dst:
                self.note(origin, "links from a node to itself are left out", src)
                continue
            is_listed_both_ways = not edge.directed and counts[edge.src, edge.dst] == counts[edge.dst, edge.src]
            if is_listed_both_ways and self._source.directed is None and src < dst:  # once for each pair
                self.note(origin, LISTED_BOTH_WAYS, f"{src} - {dst}")
            if edge.capacity and edge.capacity >= _IMPLAUSIBLE_CAPACITY and not self._units["capacity"]:
                self.note(origin, _VERY_FAST, f"{edge.capacity:g} Mbit/s")
            yield replace(edge, src=src, dst=dst)

    def _named_demands(self, names: Mapping[str, str]) -> Iterator[Demand]:
        for origin, (src_id, dst_id, rate) in self._demands:
            src = self._name_of(origin, names, src_id)
            dst = self._name_of(origin, names, dst_id)
            if src != dst:
                yield src, dst, rate
            elif rate:
                self.note(origin, "demands from a node to itself are left out", src)

    def _find_hosts(
        self, names: Mapping[str, str], origins: Mapping[str, object], edges: list[Edge]
    ) -> dict[str, Host]:
        """Find the nodes of type `host` that have exactly one link, to a switch."""
        host_edges: dict[str, list[Edge]] = {
            names[node_id]: [] for node_id, attributes in self._nodes.items() if attributes.get("type") == "host"
        }
        for edge in edges:
            for end in (edge.src, edge.dst):
                if end in host_edges:
                    host_edges[end].append(edge)
        hosts = {}
        for name, attached in host_edges.items():
            neighbours = [edge.dst if edge.src == name else edge.src for edge in attached]
            if len(neighbours) != 1 or neighbours[0] in host_edges:
                self.note(origins[name], "hosts without just one link to a switch become switches", name)
                continue
            if attached[0].reverse_capacity:
                self.note(origins[name], "hosts whose link has a capacity for each direction become switches", name)
                continue
            hosts[name] = Host(name, neighbours[0], attached[0].capacity)
            if attached[0].delay:
                self.note(origins[name], "the delays of hosts' links are left out", name)
        return hosts

    def _note_one_way_links(self, names: Mapping[str, str], edges: list[Edge]) -> None:
        arcs = {(edge.src, edge.dst) for edge in edges}
        arcs |= {(edge.dst, edge.src) for edge in edges if not edge.directed}
        for origin, edge in self._edges:
            src, dst = names[edge.src], names[edge.dst]
            if (src, dst) in arcs and (dst, src) not in arcs:
                self.note(origin, "links lead one way only", f"{src} → {dst}")

    def _positions(self, names: Mapping[str, str]) -> dict[str, tuple[float, float]]:
        positions = {}
        for node_id, attributes in self._nodes.items():
            coordinates = _coordinates(attributes)
            if not coordinates:
                continue
            name = names[node_id]
            if position := _parse_position(coordinates):
                positions[name] = position
            else:
                self.note(self._node_origins[node_id], "coordinates that are not numbers are left out", name)
        return positions


def _coordinates(attributes: Attributes) -> list[str]:
    for x, y in AXES:
        if x in attributes and y in attributes:
            return [attributes[x], attributes[y]]
    return re.findall(r"[^\s,;!()\[\]]+", attributes.get("pos", ""))[:2]


def _parse_position(coordinates: list[str]) -> tuple[float, float] | None:
    try:
        x, y = (float(text.replace(",", ".")) for text in coordinates)
    except ValueError:
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None
