"""Collects what a reader finds in a file, and tidies it into a `Topology`, in the same way for every format."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._network import Host, paired
from fairmeter._units import parse_rate, parse_time
from fairmeter.topos._graph_formats._speeds import SPEED_KEYS, described_speed, stated_speed
from fairmeter.topos._limits import MAX_FLOWS, MAX_LINKS, MAX_NODES, check_name
from fairmeter.topos._topology import Edge, Topology

Attributes = Mapping[str, str]
"""A node's or a link's values, under keys in lower case."""

_AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
ATTRIBUTES = {"label", "name", "type", "pos", "delay", *SPEED_KEYS, *(axis for pair in _AXES for axis in pair)}
"""The keys that mean something here. A reader that copies defaults to every node or link keeps only these."""

_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f\ud800-\udfff]")  # they would garble a terminal
_LONGEST_SHARED = 200  # characters; a default label is copied into every name
_IMPLAUSIBLE = 1e7  # Mbit/s: more likely a rate in bit/s that has no unit


def attributes_of(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Attributes without the empty ones. The differing values of a repeated key are joined, so none is lost."""
    found: defaultdict[str, list[str]] = defaultdict(list)
    for key, value in pairs:
        if text := " ".join(_CONTROLS.sub(" ", value).split()):
            found[key.strip().lower()].append(text)
    return {key: "; ".join(texts if key == "pos" else dict.fromkeys(texts)) for key, texts in found.items()}


class Graph:
    """Nodes, links and demands under the file's own ids.

    Each comes with its place: a line of the file called `name`, or whatever `locate` turns into text.
    """

    def __init__(self, name: object, locate: Callable[[Any], str] | None = None) -> None:
        self._name = name
        self._locate = locate or (lambda line: f"{name}:{line}")
        self._nodes: dict[str, Attributes] = {}
        self._places: dict[str, object] = {}
        self._edges: list[tuple[object, Edge]] = []
        self._demands: list[tuple[object, str, str, float]] = []
        self._described: list[tuple[float, str]] = []
        self.warnings: list[str] = []

    def error(self, place: object, cause: object) -> InputError:
        """An error such as `x.gml:7: cause`."""
        return InputError(f"{self._locate(place)}: {cause}")

    def check_room(self, place: object, count: int, limit: int, what: str) -> None:
        """Refuse one more of `what` if there are `limit` already."""
        if count >= limit:
            raise self.error(place, f"there are more {what} than the limit of {limit:,}")

    def add_node(self, place: object, node: str | None, attributes: Attributes) -> None:
        self.check_room(place, len(self._nodes), MAX_NODES, "nodes")
        if not node:
            raise self.error(place, "a node needs an id")
        if node in self._nodes:
            raise self.error(place, f"another node has the id {node}")
        self._nodes[node] = attributes
        self._places[node] = place

    def add_link(
        self, place: object, src: str | None, dst: str | None, attributes: Attributes, directed: bool = False
    ) -> None:
        self.check_room(place, len(self._edges), MAX_LINKS, "links")
        if not (src and dst):
            raise self.error(place, "a link needs a source and a target")
        try:
            capacity = stated_speed(attributes)
        except InputError as error:
            raise self.error(place, error) from None
        if capacity is None and (described := described_speed(attributes)):
            self._described.append(described)
            capacity = described[0]
        try:
            delay = parse_time(attributes["delay"]) if "delay" in attributes else 0.0
        except InputError as error:
            raise self.error(place, f"delay: {error}") from None
        self._edges.append((place, Edge(src, dst, capacity, delay, directed)))

    def add_demand(self, place: object, src: str | None, dst: str | None, rate: str, times: float = 1.0) -> None:
        self.check_room(place, len(self._demands), MAX_FLOWS, "demands")
        if not (src and dst):
            raise self.error(place, "a demand needs a source and a target")
        try:
            demand = parse_rate(rate) * times
        except InputError as error:
            raise self.error(place, f"demand: {error}") from None
        if not math.isfinite(demand):
            raise self.error(place, "demand: it is too large")
        self._demands.append((place, src, dst, demand))

    def topology(self) -> Topology:
        """Everything that was added, under the names that users see."""
        if not self._edges and not self._demands:  # SNDlib's traffic matrices have nodes and demands only
            raise InputError(f"{self._name}: there are no links in it")
        names = self._names()

        def named(place: object, node: str) -> str:
            if node not in names:
                raise self.error(place, f"no node has the id {node}")
            return names[node]

        edges = [replace(e, src=named(place, e.src), dst=named(place, e.dst)) for place, e in self._edges]
        demands = [(named(place, src), named(place, dst), rate) for place, src, dst, rate in self._demands]
        self._note([e.src for e in edges if e.src == e.dst], "links from a node to itself are left out")
        self._note([a for a, b, rate in demands if a == b and rate], "demands from a node to itself are left out")
        self._note([f"{rate:g} Mbit/s from {text!r}" for rate, text in self._described], "speeds are read from labels")
        huge = [f"{e.capacity:g} Mbit/s" for e in edges if (e.capacity or 0) >= _IMPLAUSIBLE]
        self._note(huge, "a rate with no unit is read as Mbit/s, which makes some links very fast")
        edges = paired(edge for edge in edges if edge.src != edge.dst)
        hosts, edges = self._hosts(names, edges)
        ways = {(e.src, e.dst) for e in edges} | {(e.dst, e.src) for e in edges if not e.directed}
        self._note([f"{e.src} → {e.dst}" for e in edges if (e.dst, e.src) not in ways], "links lead one way only")
        positions = self._positions(names)
        return Topology(
            edges=tuple(edges),
            switches=tuple(name for name in names.values() if name not in hosts),
            hosts=tuple(hosts.values()),
            positions=positions,
            demands=tuple(demand for demand in demands if demand[0] != demand[1]),
            warnings=tuple(self.warnings),
        )

    def _note(self, cases: list[str], what: str) -> None:
        if cases:
            more = f" and {len(cases) - 1} more" if len(cases) > 1 else ""
            self.warnings.append(f"{what}: {cases[0]}{more}")

    def _names(self) -> dict[str, str]:
        """Each node's label, or `label@id` where several have the same."""
        names = {node: given.get("label") or given.get("name") or node for node, given in self._nodes.items()}
        uses = Counter(names.values())
        taken, renamed = set(uses), []
        for node, name in names.items():
            if uses[name] > 1:
                name = f"{name[:_LONGEST_SHARED]}@{node}"
                while name in taken:
                    name = f"{name}@{node}"
                taken.add(name)
                renamed.append(name)
                names[node] = name
            try:
                check_name(name)
            except InputError as error:
                raise self.error(self._places[node], error) from None
        self._note(renamed, "nodes that share a label get their id added")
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
        self._note(
            [name for name in wires if name not in hosts], "hosts without just one link to a switch become switches"
        )
        self._note([name for name in hosts if wires[name][0].delay], "the delays of hosts' links are left out")
        return hosts, [edge for edge in edges if edge.src not in hosts and edge.dst not in hosts]

    def _positions(self, names: Mapping[str, str]) -> dict[str, tuple[float, float]]:
        positions, unreadable = {}, []
        for node, given in self._nodes.items():
            texts = next(([given[x], given[y]] for x, y in _AXES if x in given and y in given), None)
            if texts := texts or re.findall(r"[^\s,;!()\[\]]+", given.get("pos", ""))[:2]:
                try:
                    x, y = (float(text.replace(",", ".")) for text in texts)
                except ValueError:
                    x = y = math.nan
                if math.isfinite(x) and math.isfinite(y):
                    positions[names[node]] = x, y
                else:
                    unreadable.append(names[node])
        self._note(unreadable, "coordinates that are not numbers are left out")
        return positions
