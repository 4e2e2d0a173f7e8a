"""Finds the paths that someone else's forwarding gives the flows, so that the policy allocates for those."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from fairmeter._errors import RunError, name_some
from fairmeter._model import Flow, Network
from fairmeter.controller._drift._tracing import Packet, Tracer, UnknownPathError
from fairmeter.controller._intent import Intent
from fairmeter.controller._rules._fabric import Fabric, Selector

if TYPE_CHECKING:
    import networkx as nx

_TRACING_BUDGET = 0.03  # seconds in one poll; the next goes on from there

_Warnings = dict[str, list[str]]  # the names of the flows that each warning applies to


class _Trace(NamedTuple):
    """The outcome of tracing a flow."""

    arcs: tuple[int, ...] | None  # None if the path is unknown
    error: str = ""  # why it is unknown
    sample: Packet | None = None  # a packet that the flow was seen to send


class PathTracker:
    """Traces the flows that have more than one way to go, and pins them to the paths that it finds.

    Attributes:
        warnings: name the flows whose path is unknown, or is not the one that they are allocated.
        idle_links: the numbers of the links that the flows pass over for a parallel one.
    """

    def __init__(self) -> None:
        self.warnings: tuple[str, ...] = ()
        self.idle_links: frozenset[int] = frozenset()
        self._traces: dict[str, _Trace] = {}  # by flow name, oldest first
        self._flows: dict[str, tuple[Flow, Selector]] = {}  # those that need tracing
        self._fabric = Fabric({}, (), {})
        self._bridges: Mapping[int, str] = {}
        self._failed_links: Set[int] = frozenset()

    def pin(self, intent: Intent, bridges: Mapping[int, str], failed_links: Set[int]) -> Intent:
        """Return an intent whose flows have the paths that they really take.

        `bridges` names the local bridges by datapath id, and `failed_links` numbers the links that are down.
        """
        import networkx as nx  # slow to load, and most controllers never get here

        network = intent.scenario.network
        live_links = [link for number, link in enumerate(network.links) if number not in failed_links]
        graph: nx.MultiGraph[str] = nx.MultiGraph([(link.src, link.dst) for link in live_links])

        if (self._fabric, self._bridges, self._failed_links) != (intent.fabric, bridges, failed_links):
            self._fabric = intent.fabric
            self._bridges = bridges
            self._failed_links = failed_links
            outdated = set(self._traces)
        else:
            outdated = set()
        flows = _flows_with_a_choice(intent, graph)
        self._traces = {name: trace for name, trace in self._traces.items() if flows.get(name) == self._flows[name]}
        self._flows = flows
        tracer = Tracer(intent.fabric, bridges, failed_links)
        for name in flows:
            if name in outdated or name not in self._traces:
                self._traces[name] = self._trace(tracer, name)

        warnings: _Warnings = defaultdict(list)
        pinned = tuple(self._pin_flow(flow, network, graph, warnings) for flow in intent.scenario.flows)
        self.idle_links = self._find_idle_links(network, pinned, warnings)
        self.warnings = tuple(f"{name_some(names)}: {warning}" for warning, names in warnings.items())
        return replace(intent, scenario=replace(intent.scenario, network=self._without_idle(network), flows=pinned))

    def poll(self, bridges: Mapping[int, str]) -> bool:
        """Trace the flows with the oldest traces again, or all once one has moved. Returns whether any has."""
        tracer = Tracer(self._fabric, bridges, self._failed_links)
        deadline = time.monotonic() + _TRACING_BUDGET
        changed = False
        for name in list(self._traces):
            new = self._trace(tracer, name)
            old = self._traces.pop(name)
            self._traces[name] = new
            if new.arcs != old.arcs or new.error != old.error:
                changed = True
            if time.monotonic() > deadline and not changed:
                break
        return changed

    def _trace(self, tracer: Tracer, name: str) -> _Trace:
        """Trace a flow. Real packets are costly to find, so one is sought only if a synthetic one may mislead."""
        flow, selector = self._flows[name]
        sample = self._traces[name].sample if name in self._traces else None
        macs_known = all(self._fabric.attachments[host].mac for host in (flow.src, flow.dst))

        def trace_with(packet: Packet | None) -> _Trace:
            return _Trace(tracer.path(flow, packet or tracer.synthetic_packet(flow, selector)), sample=packet)

        try:
            if sample or macs_known:
                with suppress(UnknownPathError):
                    return trace_with(sample)
            sample = tracer.observed_packet(flow, selector) or sample
            return trace_with(sample)
        except (UnknownPathError, RunError) as error:
            return _Trace(None, str(error), sample)

    def _pin_flow(self, flow: Flow, network: Network, graph: nx.MultiGraph[str], warnings: _Warnings) -> Flow:
        # A stated path that has failed would leave the flow nothing, while its packets have found another way.
        if flow.path and not all(graph.has_edge(*hop) for hop in pairwise(flow.path)):
            flow = replace(flow, path=None)
        trace = self._traces.get(flow.name)
        if trace is None:
            return flow
        if trace.arcs is None:
            if not flow.path:
                advice = "the allocation assumes the fewest hops until it is known, or `path` states it"
                warnings[f"the path is unknown: {trace.error}; {advice}"].append(flow.name)
            return flow
        traced = (network.switch_of(flow.src), *(network.ends(arc)[1] for arc in trace.arcs))
        if not flow.path:
            return replace(flow, path=traced)
        if flow.path != traced:
            warning = f"the allocation keeps to the stated path, but the packets take {' '.join(traced)}"
            warnings[warning].append(flow.name)
        return flow

    def _find_idle_links(self, network: Network, flows: Sequence[Flow], warnings: _Warnings) -> frozenset[int]:
        """Choose the parallel links to hide from the policy: all but the slowest of those in use.

        A path names switches, so the policy could not tell which of them a flow takes.
        """
        users: dict[int, list[str]] = defaultdict(list)
        for flow in flows:
            trace = self._traces.get(flow.name)
            if trace and trace.arcs:
                for arc in trace.arcs:
                    users[arc // 2].append(flow.name)
        parallel: dict[frozenset[str], list[int]] = defaultdict(list)
        for number, link in enumerate(network.links):
            if number not in self._failed_links:
                parallel[frozenset((link.src, link.dst))].append(number)

        idle: set[int] = set()
        for ends, numbers in parallel.items():
            used = [number for number in numbers if number in users]
            if used:
                slowest = min(used, key=lambda number: network.links[number].capacity)
                idle |= set(numbers) - {slowest}
            if len(used) > 1:
                switches = " and ".join(sorted(ends))
                warning = f"several links between {switches} are in use, and only the slowest is shared"
                warnings[warning] += [name for number in used for name in users[number]]
        return frozenset(idle)

    def _without_idle(self, network: Network) -> Network:
        links = list(network.links)
        for number in self.idle_links:
            links[number] = replace(links[number], up=False)
        return replace(network, links=tuple(links))


def _flows_with_a_choice(intent: Intent, graph: nx.MultiGraph[str]) -> dict[str, tuple[Flow, Selector]]:
    """Return, by name, the flows whose ends are not joined by a single path in `graph`."""
    import networkx as nx

    network = intent.scenario.network
    cut_edges: nx.Graph[str] = nx.Graph([(edge[0], edge[1]) for edge in nx.bridges(graph)])
    cut_edges.add_nodes_from(network.switches)
    tree_of = {switch: number for number, tree in enumerate(nx.connected_components(cut_edges)) for switch in tree}
    everything = Selector()
    return {
        flow.name: (flow, intent.selectors.get(flow.name, everything))
        for flow in intent.scenario.flows
        if tree_of[network.switch_of(flow.src)] != tree_of[network.switch_of(flow.dst)]
    }
