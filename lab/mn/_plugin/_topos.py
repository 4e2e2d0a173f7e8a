"""Makes a Mininet `Topo` of whatever the other commands take as a SCENARIO, for `--topo`."""

from __future__ import annotations

import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Container, Mapping
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

from mininet.node import Host
from mininet.topo import Topo
from mininet.util import buildTopo

from fairmeter._errors import InputError, name_some
from fairmeter._model import Flow, Network
from fairmeter._scenario import Scenario, at_first_step
from fairmeter.lab.mn._network._network import Hint
from fairmeter.lab.mn._plugin._options import split_call
from fairmeter.lab.mn._plugin._session import exit_on_error
from fairmeter.lab.mn._topologies._find import find_topo
from fairmeter.lab.mn._topologies._miniedit import ROUTER
from fairmeter.report._terminal import warn
from fairmeter.topos import load_scenario
from fairmeter.topos._generators import GENERATORS
from fairmeter.topos._input._files import MissingFileError
from fairmeter.topos._scenarios._load import read_document
from fairmeter.topos._scenarios._sources import resolve_source
from fairmeter.topos._topology import DEFAULT_CAPACITY, Edge, GeneratedTopology, Topology

MAX_INTERFACE_NAME = 15  # characters that Linux allows
_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]*")  # Mininet puts names into shell commands
_RESERVED_NAMES = {"lo", "c0", "c1"}


class ScenarioTopo(Topo):  # type: ignore[misc]
    """One of fairmeter's topologies. `fairmeter_scenario` holds its flows and policy, under the nodes' new names.

    Links of unknown capacity have no `bw`, so that `--link tc,bw=...` gives them one. If there are no hosts, each
    switch gets one on an unlimited link: `h1` on `s1`, `ha` on `a`. So does a switch at which a flow ends.
    """

    def build(self, topology: Topology, scenario: Scenario) -> None:
        """Add the nodes and links."""
        self._link_numbers = count()
        network = topology.network(DEFAULT_CAPACITY)
        self.renamed = _safe_names(network)
        for number, switch in enumerate(network.switches):
            self.addSwitch(self._name(switch), dpid=f"{number + 1:x}", fairmeter=Hint(number))
        for host in topology.hosts:
            name = self.addHost(self._name(host.name))
            if host.capacity or isinstance(topology, GeneratedTopology):
                self._add_edge(Edge(name, host.switch, host.capacity))
            else:
                self._add_unlimited_link(name, self._name(host.switch))

        endpoints = {node for flow in scenario.flows for node in (flow.src, flow.dst)}
        need_host = {self._name(switch) for switch in network.switches if switch in endpoints or not topology.hosts}
        added_hosts = {switch: self._add_host_on(switch) for switch in self.switches() if switch in need_host}
        for edge in topology.edges:
            self._add_edge(edge)
        self.fairmeter_scenario = replace(
            scenario,
            flows=self._flows_between_hosts(at_first_step(scenario).flows, added_hosts),
            options=self._rename_within(scenario.options),
            events=(),
            series=None,
            warnings=(),
        )

    def _flows_between_hosts(self, flows: tuple[Flow, ...], added_hosts: Mapping[str, str]) -> tuple[Flow, ...]:
        """Move the flows that end at a switch to the host that was added to it."""
        moved = []
        pairs = set()
        for flow in flows:
            src_node, dst_node = self._name(flow.src), self._name(flow.dst)
            src = added_hosts.get(src_node, src_node)
            dst = added_hosts.get(dst_node, dst_node)
            if (src, dst) in pairs and src_node in added_hosts:  # its own host tells it from the earlier flow
                src = self._add_host_on(src_node)
            pairs.add((src, dst))
            path = tuple(map(self._name, flow.path)) if flow.path else None
            moved.append(replace(flow, src=src, dst=dst, path=path, start=0.0, stop=None))
        return tuple(moved)

    def _name(self, node: str) -> str:
        return self.renamed.get(node, node)

    def _rename_within(self, value: Any) -> Any:
        """Rename the nodes that a policy's options name, at any depth."""
        if isinstance(value, Mapping):
            return {self._rename_within(key): self._rename_within(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self._rename_within, value))
        return self._name(value) if isinstance(value, str) else value

    def _add_edge(self, edge: Edge) -> None:
        if edge.reverse_capacity and not edge.directed:  # a link of Mininet's has one `bw`, so it takes two
            forward = replace(edge, directed=True, reverse_capacity=None, reverse_weight=None)
            weight = edge.reverse_weight or edge.weight
            self._add_edge(forward)
            self._add_edge(replace(forward, src=edge.dst, dst=edge.src, capacity=edge.reverse_capacity, weight=weight))
            return
        params: dict[str, object] = {}
        if edge.capacity:
            params["bw"] = edge.capacity
        if edge.delay:
            params["delay"] = f"{edge.delay * 1000:g}ms"
        if edge.jitter:
            params["jitter"] = f"{edge.jitter * 1000:g}ms"
        if edge.loss:
            params["loss"] = edge.loss * 100
        if edge.weight != 1:
            params["weight"] = edge.weight
        hint = Hint(
            next(self._link_numbers),
            directed=edge.directed,
            fallback=DEFAULT_CAPACITY,
            up=edge.up,
            reverse_weight=edge.reverse_weight,
        )
        self.addLink(self._name(edge.src), self._name(edge.dst), fairmeter=hint, **params)

    def _add_unlimited_link(self, host: str, switch: str) -> None:
        self.addLink(host, switch, bw=None, fairmeter=Hint(next(self._link_numbers), fallback=math.inf))

    def _add_host_on(self, switch: str) -> str:
        stem = "h" + re.sub(r"^s(?=\d)", "", switch)
        name = _unused_name(stem, MAX_INTERFACE_NAME - len("-eth0"), taken=self.g.node)
        self._add_unlimited_link(self.addHost(name), switch)
        return name


def _unused_name(stem: str, max_length: int, taken: Container[str]) -> str:
    """Return the stem, shortened to fit, with the first of the suffixes x, xx, x3, x4, ... that it needs."""
    name = stem[:max_length]
    attempt = 0
    while name in taken:
        attempt += 1
        suffix = {1: "x", 2: "xx"}.get(attempt, f"x{attempt}")
        name = stem[: max_length - len(suffix)] + suffix
    return name


def _safe_names(network: Network) -> dict[str, str]:
    """Return a new name for each node whose own would not do in Mininet's shell commands and interface names."""
    degrees = Counter(network.tails.tolist())
    taken = {*network.nodes, *_RESERVED_NAMES}
    renamed = {}
    for number, name in enumerate(network.nodes):
        max_length = MAX_INTERFACE_NAME - len(f"-eth{degrees[number] + 1}")
        if len(name) <= max_length and name not in _RESERVED_NAMES and _SAFE_NAME.fullmatch(name):
            continue
        stem = re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))
        if not stem[:1].isalpha():
            is_switch = number < len(network.switches)
            stem = f"s{stem}" if is_switch else f"h{stem}"
        renamed[name] = _unused_name(stem, max_length, taken)
        taken.add(renamed[name])
    return renamed


class _Router(Host):  # type: ignore[misc]
    """A host that forwards IP, for MiniEdit's legacy routers."""

    def config(self, **params: Any) -> Any:
        self.cmd("echo 1 > /proc/sys/net/ipv4/ip_forward")
        return super().config(**params)


def _topo_factory(generator: str) -> Callable[..., ScenarioTopo]:
    def factory(*positional: object, **named: object) -> ScenarioTopo:
        with exit_on_error():
            topology = GENERATORS[generator](*positional, **named)
            return ScenarioTopo(topology, Scenario(Network(()), topology.flows, options=topology.options))

    factory.__name__ = generator  # for `mn -h`
    return factory


TOPOS = {generator: _topo_factory(generator) for generator in GENERATORS}


def build_topo(topos: Mapping[str, Any], source: str) -> Any:
    """Build the `Topo` for the value of `--topo`. Unlike Mininet's `buildTopo`, it goes beyond the table `topos`."""
    name, _, named = split_call(source)
    if name in topos:
        is_builtin = str(getattr(topos[name], "__module__", "")).startswith("mininet.")
        gives_rate = "bw" in named or "capacity" in named  # which only `find_topo` can pass to Mininet's shapes
        if not (is_builtin and gives_rate):
            return buildTopo(topos, source)
    with exit_on_error(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        topo = find_topo(source, Path(), named=True)
        if topo is None:
            return _scenario_topo(source, topos)
        for warning in caught:
            warn(str(warning.message))
    for host in topo.hosts():
        if topo.nodeInfo(host).pop(ROUTER, False):
            topo.nodeInfo(host)["cls"] = _Router
    return topo


def _scenario_topo(source: str, topos: Mapping[str, Any]) -> ScenarioTopo:
    try:
        scenario = load_scenario(source)
    except MissingFileError as error:
        is_bare_name = re.fullmatch(r"[\w-]+", source.partition(",")[0])
        if is_bare_name and not Path(source).exists():
            raise InputError(f"Invalid topo name {error}. mn's are {', '.join(sorted(topos))}") from None
        raise
    network = scenario.network
    notes = list(scenario.warnings)
    document = read_document(source)
    if document and isinstance(document.data, dict) and "topology" in document.data:
        edges = tuple(Edge(**asdict(link)) for link in network.links)
        topology = Topology(edges, network.switches, network.hosts)
    else:  # a bare topology: read it again, without the default capacities and flows that a scenario gets
        topology = resolve_source(source, Path())
        notes = [text for text in notes if not text.startswith("no capacity is given")]
        if not (topology.flows or topology.demands):
            scenario = replace(scenario, flows=())
    if scenario.events or any(flow.start or flow.stop is not None for flow in scenario.flows):
        notes.append("events and flows' start and stop are for `fairmeter run`; here every flow is there throughout")
    if scenario.series:
        notes.append("a series is for `fairmeter run`; here the flows keep the demands of its first step")
    topo = ScenarioTopo(topology, scenario)
    if topo.renamed:
        changes = [f"{new} for {old}" for old, new in topo.renamed.items()]
        notes.append(f"Mininet needs short, plain names, so it has {name_some(changes, 'new name')}; `nodes` lists all")
    for text in notes:
        warn(text)
    return topo
