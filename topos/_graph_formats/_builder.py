"""Collects what a reader finds in a file, and tidies it into a `Topology`, in the same way for every format."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Host, paired, parse_rate
from fairmeter.topos._graph_formats._attributes import AXES, Attributes, cleaned, link_values
from fairmeter.topos._input import Source, is_error_value, note_cases, note_look_alikes, with_unit
from fairmeter.topos._limits import MOST, check_name, too_many
from fairmeter.topos._topology import BOTH_WAYS, Edge, Topology

_LONGEST_SHARED = 200  # characters; a default label is copied into every name
_IMPLAUSIBLE = 1e7  # Mbit/s: more likely a rate in bit/s that has no unit
_VERY_FAST = "bare rates are read as Mbit/s, which makes links very fast; for bit/s, add ,unit=bit/s to the file's name"
_AS_ARCS = (
    "every link is listed both ways, so each entry is read as one direction; "
    "for parallel links, add ,directed=false to the file's name"
)


class Graph:
    """Nodes, links and demands under the file's own ids.

    Each comes with its place: a line of the `source`, or whatever `locate` turns into text.
    """

    def __init__(self, source: Source, locate: Callable[[Any], str] | None = None) -> None:
        self._source = source
        self._locate = locate or (lambda line: f"{source.path}:{line}")
        self._units = {"capacity": source.unit, "delay": source.delay_unit}
        self._nodes: dict[str, Attributes] = {}
        self._places: dict[str, object] = {}
        self._edges: list[tuple[object, Edge]] = []
        self._demands: list[tuple[object, str, str, float]] = []
        self._first_cases: dict[str, tuple[object, str]] = {}
        self._counts: Counter[str] = Counter()

    def error(self, place: object, cause: object) -> InputError:
        """An error such as `x.gml:7: cause`."""
        return InputError(f"{self._locate(place)}: {cause}")

    def note(self, place: object, what: str, case: str) -> None:
        """Count a case of `what` had to be assumed. One warning will show the first."""
        self._first_cases.setdefault(what, (place, case))
        self._counts[what] += 1

    def check_room(self, place: object, count: int, what: str) -> None:
        """Refuse one more of `what` if there are as many as the limit already."""
        if count >= MOST[what]:
            raise self.error(place, too_many(what))

    def state_units(self, place: object, attributes: Attributes) -> None:
        """Take the units of bare numbers from the whole graph's `capacity_unit` and `delay_unit`."""
        for key, kind in (("capacity", "rate"), ("delay", "time")):
            if stated := attributes.get(f"{key}_unit"):
                self._units[key] = self._source.unit_for(kind, stated, self._locate(place))

    def add_node(self, place: object, node: str | None, attributes: Attributes) -> None:
        self.check_room(place, len(self._nodes), "nodes")
        if not node:
            raise self.error(place, "a node needs an id")
        if node in self._nodes:
            raise self.error(place, f"another node has the id {node}")
        self._nodes[node] = attributes
        self._places[node] = place

    def add_link(
        self, place: object, src: str | None, dst: str | None, attributes: Attributes, directed: bool = False
    ) -> None:
        self.check_room(place, len(self._edges), "links")
        if not (src and dst):
            raise self.error(place, "a link needs a source and a target")
        try:
            capacity, delay, doubts = link_values(attributes, self._units, self._source)
        except InputError as error:
            raise self.error(place, error) from None
        for what, case in doubts:
            self.note(place, what, case)
        chosen = self._source.directed
        self._edges.append((place, Edge(src, dst, capacity, delay, directed if chosen is None else chosen)))

    def add_demand(self, place: object, src: str | None, dst: str | None, rate: str, times: float = 1.0) -> None:
        self.check_room(place, len(self._demands), "demands")
        if not (src and dst):
            raise self.error(place, "a demand needs a source and a target")
        try:
            demand = parse_rate(with_unit(rate, self._units["capacity"])) * times
        except InputError as error:
            raise self.error(place, f"demand: {error}") from None
        if not math.isfinite(demand):
            raise self.error(place, "demand: it is too large")
        self._demands.append((place, src, dst, demand))

    def topology(self, opposites_are_arcs: bool = False) -> Topology:
        """Everything that was added, under the names that users see.

        A format that cannot mark a direction may have it that `opposites_are_arcs`, if every link has one.
        """
        if not self._edges and not self._demands:  # SNDlib's traffic matrices have nodes and demands only
            raise InputError(f"{self._source.path}: there are no links in it")
        of_links, self._first_cases = self._first_cases, {}
        names = self._names()
        self._first_cases |= of_links  # what concerns the nodes is said first
        self._places = {names[node]: place for node, place in self._places.items()}
        edges = paired(self._named_edges(names, opposites_are_arcs))
        demands = tuple(self._named_demands(names))
        hosts, edges = self._hosts(names, edges)
        ways = {(e.src, e.dst) for e in edges} | {(e.dst, e.src) for e in edges if not e.directed}
        for place, edge in self._edges:
            src, dst = names[edge.src], names[edge.dst]
            if (src, dst) in ways and (dst, src) not in ways:
                self.note(place, "links lead one way only", f"{src} → {dst}")
        positions = self._positions(names)
        for what, (place, case) in self._first_cases.items():
            note_cases(self._locate(place), what, case, self._counts[what])
        note_look_alikes(self._places, lambda name: self._locate(self._places[name]))
        switches = tuple(name for name in names.values() if name not in hosts)
        return Topology(tuple(edges), switches, tuple(hosts.values()), positions, demands)

    def _ends(self, place: object, names: Mapping[str, str], src: str, dst: str) -> tuple[str, str]:
        for node in (src, dst):
            if node not in names:
                raise self.error(place, f"no node has the id {node}")
        return names[src], names[dst]

    def _named_edges(self, names: Mapping[str, str], opposites_are_arcs: bool) -> Iterator[Edge]:
        ways = Counter((edge.src, edge.dst) for _, edge in self._edges if not edge.directed and edge.src != edge.dst)
        is_doubled = self._source.directed is None and all(ways[dst, src] == n for (src, dst), n in ways.items())
        for place, edge in self._edges:
            src, dst = self._ends(place, names, edge.src, edge.dst)
            if src == dst:
                self.note(place, "links from a node to itself are left out", src)
                continue
            if is_doubled and not edge.directed and src < dst:
                self.note(place, _AS_ARCS if opposites_are_arcs else BOTH_WAYS, f"{src} - {dst}")
            if (edge.capacity or 0) >= _IMPLAUSIBLE and not self._units["capacity"]:
                self.note(place, _VERY_FAST, f"{edge.capacity:g} Mbit/s")
            yield replace(edge, src=src, dst=dst, directed=edge.directed or (is_doubled and opposites_are_arcs))

    def _named_demands(self, names: Mapping[str, str]) -> Iterator[tuple[str, str, float]]:
        for place, src, dst, rate in self._demands:
            src, dst = self._ends(place, names, src, dst)
            if src != dst:
                yield src, dst, rate
            elif rate:
                self.note(place, "demands from a node to itself are left out", src)

    def _names(self) -> dict[str, str]:
        """Each node's label, or `label@id` where several have the same."""
        names = {}
        for node, given in self._nodes.items():
            names[node] = cleaned(given.get("label") or given.get("name") or node) or ascii(node)
        uses = Counter(names.values())
        taken = set(uses)
        for node, name in names.items():
            if is_error_value(name):
                raise self.error(self._places[node], f"{name} is a spreadsheet's error value, not a name")
            if uses[name] > 1:
                name = f"{name[:_LONGEST_SHARED]}@{cleaned(node)}"
                while name in taken:
                    name = f"{name}@{cleaned(node)}"
                taken.add(name)
                self.note(self._places[node], "nodes that share a label get their id added", name)
                names[node] = name
            try:
                check_name(name)
            except InputError as error:
                raise self.error(self._places[node], error) from None
        return names

    def _hosts(self, names: Mapping[str, str], edges: list[Edge]) -> tuple[dict[str, Host], list[Edge]]:
        """The nodes of type host that hang on one switch, and the links that remain."""
        wires: dict[str, list[Edge]] = {names[n]: [] for n, given in self._nodes.items() if given.get("type") == "host"}
        for edge in edges:
            for end in {edge.src, edge.dst} & wires.keys():
                wires[end].append(edge)
        hosts = {}
        for name, own in wires.items():
            if len(own) == 1 and (switch := own[0].dst if own[0].src == name else own[0].src) not in wires:
                hosts[name] = Host(name, switch, own[0].capacity)
                if own[0].delay:
                    self.note(self._places[name], "the delays of hosts' links are left out", name)
            else:
                self.note(self._places[name], "hosts without just one link to a switch become switches", name)
        return hosts, [edge for edge in edges if edge.src not in hosts and edge.dst not in hosts]

    def _positions(self, names: Mapping[str, str]) -> dict[str, tuple[float, float]]:
        positions = {}
        for node, given in self._nodes.items():
            texts = next(([given[x], given[y]] for x, y in AXES if x in given and y in given), None)
            if texts := texts or re.findall(r"[^\s,;!()\[\]]+", given.get("pos", ""))[:2]:
                try:
                    x, y = (float(text.replace(",", ".")) for text in texts)
                except ValueError:
                    x = y = math.nan
                if math.isfinite(x) and math.isfinite(y):
                    positions[names[node]] = x, y
                else:
                    self.note(self._places[names[node]], "coordinates that are not numbers are left out", names[node])
        return positions
