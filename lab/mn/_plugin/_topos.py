"""Whatever the other commands take as a SCENARIO, as a topology for `--topo`."""

from __future__ import annotations

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

from mininet.node import Host
from mininet.topo import Topo
from mininet.util import buildTopo

from fairmeter._errors import InputError, name_some
from fairmeter._model import Network
from fairmeter._scenarios import Scenario
from fairmeter.lab.mn._network import Hint
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.lab.mn._plugin._patches import LONGEST_NAME
from fairmeter.lab.mn._topologies import ROUTER, find_topo
from fairmeter.report._terminal import warn
from fairmeter.topos import load_scenario
from fairmeter.topos._generators import GENERATORS
from fairmeter.topos._scenarios import read_document, resolve_source
from fairmeter.topos._topology import DEFAULT_CAPACITY, Edge, Generated, Topology

_FIT_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]*")  # Mininet puts names into shell commands
_RESERVED = {"lo", "c0", "c1"}


class ScenarioTopo(Topo):  # type: ignore[misc]
    """A topology of ours, with the flows and the policy of a `scenario`.

    Links of unknown capacity have no `bw`, so that `--link tc,bw=...` gives them one. If it has no hosts, each
    switch gets one whose link is no limit: `h1` on `s1`, `ha` on `a`. So does a switch at which a flow ends.
    """

    def build(self, topology: Topology, scenario: Scenario) -> None:
        self._places = count()
        network = topology.network(DEFAULT_CAPACITY)
        self.renamed = _fit_names(network)
        for place, name in enumerate(network.switches):
            self.addSwitch(self._fit(name), dpid=f"{place + 1:x}", fairmeter=Hint(place))
        for host in topology.hosts:
            name = self.addHost(self._fit(host.name))
            if host.capacity or isinstance(topology, Generated):
                self._join(Edge(name, host.switch, host.capacity))
            else:
                self._plug_in(name, self._fit(host.switch))
        ends = {end for flow in scenario.flows for end in (flow.src, flow.dst)}
        bare = {self._fit(switch) for switch in network.switches if switch in ends or not topology.hosts}
        stand_ins = {switch: self._stand_in(switch) for switch in self.switches() if switch in bare}
        for edge in topology.edges:
            self._join(edge)
        flows, seen = [], Counter[tuple[str, str]]()
        for flow in scenario.flows:
            src, dst = (stand_ins.get(end, end) for end in map(self._fit, (flow.src, flow.dst)))
            seen[src, dst] += 1
            if seen[src, dst] > 1 and self._fit(flow.src) in stand_ins:  # or they could not be told apart
                src = self._stand_in(self._fit(flow.src))
            path = flow.path and tuple(map(self._fit, flow.path))
            flows.append(replace(flow, src=src, dst=dst, path=path, start=0.0, stop=None))
        options = self._fit_all(scenario.options)
        self.fairmeter_scenario = replace(scenario, flows=tuple(flows), options=options, events=(), warnings=())

    def _fit(self, name: str) -> str:
        return self.renamed.get(name, name)

    def _fit_all(self, value: Any) -> Any:
        """Policies' options, which may name nodes."""
        if isinstance(value, Mapping):
            return {self._fit_all(key): self._fit_all(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self._fit_all, value))
        return self._fit(value) if isinstance(value, str) else value

    def _join(self, edge: Edge) -> None:
        stated = {
            "bw": edge.capacity,
            "delay": edge.delay and f"{edge.delay * 1000:g}ms",
            "jitter": edge.jitter and f"{edge.jitter * 1000:g}ms",
            "loss": edge.loss * 100,
        }
        hint = Hint(next(self._places), edge.directed, DEFAULT_CAPACITY, edge.up)
        options = {key: value for key, value in stated.items() if value}
        self.addLink(self._fit(edge.src), self._fit(edge.dst), fairmeter=hint, **options)

    def _plug_in(self, host: str, switch: str) -> None:
        self.addLink(host, switch, bw=None, fairmeter=Hint(next(self._places), fallback=math.inf))

    def _stand_in(self, switch: str) -> str:
        stem = ("h" + re.sub(r"^s(?=\d)", "", switch))[: LONGEST_NAME - len("-eth0")]
        name = _free_name(stem, LONGEST_NAME - len("-eth0"), lambda each: each in self.g.node)
        self._plug_in(self.addHost(name), switch)
        return name


def _free_name(stem: str, room: int, is_taken: Callable[[str], bool]) -> str:
    endings = ("x" * number if number < 3 else f"x{number}" for number in count())
    return next(name for ending in endings if not is_taken(name := stem[: room - len(ending)] + ending))


def _fit_names(network: Network) -> dict[str, str]:
    """A new name for each node whose own would not do for Mininet's shell commands and interfaces."""
    links, renamed = Counter(network.tails.tolist()), {}
    taken = {*network.nodes, *_RESERVED}
    for number, name in enumerate(network.nodes):
        room = LONGEST_NAME - len(f"-eth{links[number] + 1}")
        if len(name) > room or name in _RESERVED or not _FIT_NAME.fullmatch(name):
            stem = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))
            stem = stem if stem[:1].isalpha() else ("s" if number < len(network.switches) else "h") + stem
            renamed[name] = _free_name(stem, room, taken.__contains__)
            taken.add(renamed[name])
    return renamed


class _Router(Host):  # type: ignore[misc]
    def config(self, **params: Any) -> Any:
        self.cmd("echo 1 > /proc/sys/net/ipv4/ip_forward")
        return super().config(**params)


def _generated(name: str) -> Callable[..., Any]:
    def make(*plain: object, **named: object) -> Any:
        with exiting_on_error():
            made = GENERATORS[name](*plain, **named)
            return ScenarioTopo(made, Scenario(Network(()), made.flows, options=made.options))

    make.__name__ = name
    return make


TOPOS = {name: _generated(name) for name in GENERATORS}


def build_topo(known: Mapping[str, Any], source: str) -> Any:
    """In place of Mininet's `buildTopo`, for which a source must be among the `known`."""
    maker = known.get(source.partition(",")[0])
    is_mininets = str(getattr(maker, "__module__", "")).startswith("mininet.")
    if maker and not (is_mininets and re.search(r",(bw|capacity)=", source)):
        return buildTopo(known, source)
    with exiting_on_error(), warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        if (topo := find_topo(source, Path(), named=True)) is None:
            return _from_scenario(source, known)
        for each in notes:
            warn(str(each.message))
    for host in topo.hosts():
        if topo.nodeInfo(host).pop(ROUTER, False):
            topo.nodeInfo(host)["cls"] = _Router
    return topo


def _from_scenario(source: str, known: Mapping[str, Any]) -> ScenarioTopo:
    try:
        scenario = load_scenario(source)
    except InputError as error:
        if not re.fullmatch(r"[\w-]+", source.partition(",")[0]) or "no such file" not in str(error):
            raise
        raise InputError(f"Invalid topo name {error}. mn's are {', '.join(sorted(known))}") from None
    network, document = scenario.network, read_document(source)
    if document and isinstance(document.data, dict) and "topology" in document.data:
        edges = (Edge(**asdict(link)) for link in network.links)
        topology, notes = Topology(tuple(edges), network.switches, network.hosts), list(scenario.warnings)
    else:  # read again, to learn which capacities and flows are its own
        topology = resolve_source(source, Path())
        notes = [text for text in scenario.warnings if not text.startswith("no capacity is given")]
        scenario = scenario if topology.flows or topology.demands else replace(scenario, flows=())
    if scenario.events or any(flow.start or flow.stop is not None for flow in scenario.flows):
        notes.append("events and flows' start and stop are for `fairmeter run`; here every flow is there throughout")
    topo = ScenarioTopo(topology, scenario)
    if changes := [f"{new} for {old}" for old, new in topo.renamed.items()]:
        notes.append(f"Mininet needs short, plain names, so it has {name_some(changes, 'new name')}; `nodes` lists all")
    for text in notes:
        warn(text)
    return topo
