"""The paths that someone else's forwarding gives the flows."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from fairmeter._errors import RunError, name_some
from fairmeter._model import Flow, Network
from fairmeter.controller._drift._tracing import Packet, Tracer, UnknownPathError
from fairmeter.controller._intent import Intent
from fairmeter.controller._rules import Fabric, Port, Selector

if TYPE_CHECKING:
    import networkx as nx

_BUDGET = 0.03  # seconds of tracing in one look; the next goes on from there


class _Trace(NamedTuple):
    """The `arcs` of a flow's path, or else the `doubt` about it. `sample` is a packet that it was seen to send."""

    arcs: tuple[int, ...] | None
    doubt: str = ""
    sample: Packet | None = None


class PathTracker:
    """Traces the flows that have more than one way to go, and pins them to what it finds.

    `warnings` name those whose path is unknown. `idle` numbers the links that are passed over for a parallel one.
    """

    def __init__(self) -> None:
        self.warnings: tuple[str, ...] = ()
        self.idle: frozenset[int] = frozenset()
        self._traces: dict[str, _Trace] = {}  # the one that has waited longest comes first
        self._flows: dict[str, tuple[Flow, Selector]] = {}
        self._fabric = Fabric({}, (), {})
        self._bridges: Mapping[int, str] = {}
        self._dead: Set[Port] = frozenset()

    def pinned(self, intent: Intent, bridges: Mapping[int, str], dead: Set[Port]) -> Intent:
        """An intent whose flows have the paths that they really take. `dead` are the ports that are down."""
        import networkx as nx  # slow to load, and most controllers never get here

        network, fabric = intent.scenario.network, intent.fabric
        down = {arc // 2 for arc, port in enumerate(fabric.ports) if port in dead}
        live = [link for number, link in enumerate(network.links) if number not in down]
        graph: nx.MultiGraph[str] = nx.MultiGraph([(link.src, link.dst) for link in live])
        sure = _without_choice(graph, network)
        before, everything = self._flows, Selector()
        self._flows = {
            flow.name: (flow, intent.selectors.get(flow.name, everything))
            for flow in intent.scenario.flows
            if sure[network.switch_of(flow.src)] != sure[network.switch_of(flow.dst)]
        }
        moved = (self._fabric, self._bridges, self._dead) != (fabric, bridges, dead)
        self._fabric, self._bridges, self._dead = fabric, bridges, dead
        self._traces = {name: each for name, each in self._traces.items() if self._flows.get(name) == before[name]}
        tracer = Tracer(fabric, bridges, dead)
        for name in self._flows:
            if moved or name not in self._traces:
                self._traces[name] = self._trace(tracer, name)

        path_warnings: dict[str, list[str]] = defaultdict(list)
        flows = tuple(self._pin(flow, network, graph, path_warnings) for flow in intent.scenario.flows)
        self.idle = self._idle_links(network, down, flows, path_warnings)
        self.warnings = tuple(f"{name_some(names)}: {doubt}" for doubt, names in path_warnings.items())
        links = tuple(replace(link, up=False) if n in self.idle else link for n, link in enumerate(network.links))
        return replace(intent, scenario=replace(intent.scenario, network=replace(network, links=links), flows=flows))

    def poll(self, bridges: Mapping[int, str]) -> bool:
        """Trace some flows again. Returns whether any has a different path."""
        tracer, deadline, changed = Tracer(self._fabric, bridges, self._dead), time.monotonic() + _BUDGET, False
        for name in list(self._traces):
            trace = self._trace(tracer, name)
            changed |= trace[:2] != self._traces.pop(name)[:2]
            self._traces[name] = trace
            if time.monotonic() > deadline and not changed:
                break
        return changed

    def _trace(self, tracer: Tracer, name: str) -> _Trace:
        """Real packets cost more to find than one that is made up, so they are sought only where that may mislead."""
        flow, selector = self._flows[name]
        sample = self._traces[name].sample if name in self._traces else None
        knows_macs = all(self._fabric.attachments[end].mac for end in (flow.src, flow.dst))
        try:
            if sample or knows_macs:
                with suppress(UnknownPathError):
                    return _Trace(tracer.path(flow, sample or tracer.made_up(flow, selector)), sample=sample)
            sample = tracer.seen(flow, selector) or sample
            return _Trace(tracer.path(flow, sample or tracer.made_up(flow, selector)), sample=sample)
        except (UnknownPathError, RunError) as error:
            return _Trace(None, str(error), sample)

    def _pin(
        self, flow: Flow, network: Network, graph: nx.MultiGraph[str], path_warnings: dict[str, list[str]]
    ) -> Flow:
        # A stated path that has failed would leave the flow nothing, while its packets have found another way.
        if flow.path and not all(graph.has_edge(*hop) for hop in pairwise(flow.path)):
            flow = replace(flow, path=None)
        if (trace := self._traces.get(flow.name)) is None:
            return flow
        if trace.arcs is None:
            if not flow.path:
                advice = "the allocation assumes the fewest hops until it is known, or `path` states it"
                path_warnings[f"the path is unknown: {trace.doubt}; {advice}"].append(flow.name)
            return flow
        path = (network.switch_of(flow.src), *(network.ends(arc)[1] for arc in trace.arcs))
        if flow.path and flow.path != path:
            path_warnings[f"the allocation keeps to the stated path, but the packets take {' '.join(path)}"].append(
                flow.name
            )
        return replace(flow, path=flow.path or path)

    def _idle_links(
        self, network: Network, down: Set[int], flows: tuple[Flow, ...], path_warnings: dict[str, list[str]]
    ) -> frozenset[int]:
        """A path names switches, so the policy is shown only that one of parallel links which the flows take."""
        users: dict[int, list[str]] = defaultdict(list)
        for flow in flows:
            for arc in (self._traces[flow.name].arcs or ()) if flow.name in self._traces else ():
                users[arc // 2].append(flow.name)
        parallel: dict[frozenset[str], list[int]] = defaultdict(list)
        for number, link in enumerate(network.links):
            if number not in down:
                parallel[frozenset((link.src, link.dst))].append(number)
        idle = set()
        for ends, numbers in parallel.items():
            if used := [number for number in numbers if number in users]:
                idle |= set(numbers) - {min(used, key=lambda number: network.links[number].capacity)}
            if len(used) > 1:
                doubt = f"several links between {' and '.join(sorted(ends))} are in use, and only the slowest is shared"
                path_warnings[doubt] += [name for number in used for name in users[number]]
        return frozenset(idle)


def _without_choice(graph: nx.MultiGraph[str], network: Network) -> dict[str, int]:
    """A number for each switch. Two have the same if there is only one path between them."""
    import networkx as nx

    only_ways: nx.Graph[str] = nx.Graph([(ends[0], ends[1]) for ends in nx.bridges(graph)])
    only_ways.add_nodes_from(network.switches)
    return {switch: number for number, part in enumerate(nx.connected_components(only_ways)) for switch in part}
