"""The limits of what senders offer. They depend on the scenario alone, so every policy meets the same traffic.

A UDP flow offers its demand, as far as its first link could carry it. One without a demand is a *flood*: it offers the
most that any policy could give it, which is the maximum flow between its ends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fairmeter._model import Flow, Network, all_up
from fairmeter._scenario import Scenario, apply_link_event

if TYPE_CHECKING:
    import networkx as nx

PROBE_MBPS = 0.05  # the offer of a flow that can get nothing, to show that it is dropped
_BITS_PER_MBIT = 10**6


class OfferLimits(NamedTuple):
    """The most that a flow's sender offers, in Mbit/s, with a demand and without one."""

    first_link: float
    flood: float

    def offer(self, demand: float | None) -> float:
        """Return what a UDP sender with some demand offers."""
        return self.flood if demand is None else min(demand, self.first_link)


def offer_limits(scenario: Scenario) -> list[OfferLimits]:
    """Return each flow's limits, with every link up and at the highest capacity that the events give it."""
    network = all_up(scenario.network)
    highest = network.capacities
    for event in scenario.events:
        if event.link:
            highest = np.maximum(highest, apply_link_event(network, event, event.link).capacities)
    graph = _capacity_graph(network, tuple(highest.tolist()))
    return [graph.limits(flow) for flow in scenario.flows]


class _CapacityGraph:
    """A network's switches and hosts, with `capacities` for its arcs. Parallel links count as one."""

    def __init__(self, network: Network, capacities: tuple[float, ...]) -> None:
        import networkx as nx  # slow to load, and a lab gets here only if its caller changes the scenario

        self._network = network
        self._capacity: dict[tuple[str, str], float] = defaultdict(float)
        for arc, capacity in enumerate(capacities):
            self._capacity[network.ends(arc)] += capacity
        self._switches: nx.Graph[str] = nx.Graph()
        self._switches.add_nodes_from(network.switches)
        for link in network.links:
            wider = max(self._capacity[link.src, link.dst], self._capacity[link.dst, link.src])
            bits = math.ceil(round(wider * _BITS_PER_MBIT, 3))  # minimum cuts are exact only in whole numbers
            self._switches.add_edge(link.src, link.dst, capacity=bits)
        self._parts_without: dict[str, list[set[str]]] = {}

    def limits(self, flow: Flow) -> OfferLimits:
        """Return a flow's limits. If a host's link has no capacity, the first link is the next that has one."""
        first, last = self._network.switch_of(flow.src), self._network.switch_of(flow.dst)
        if flow.path:
            core = [self._capacity[hop] for hop in pairwise(flow.path)]
        elif first != last:
            leaving = math.fsum(self._capacity[first, after] for after in self._neighbours_towards(first, last))
            entering = math.fsum(self._capacity[before, last] for before in self._neighbours_towards(last, first))
            core = [leaving, self._min_cut(first, last), entering]
        else:
            core = []
        stages = [
            self._capacity.get((flow.src, first), math.inf),
            *core,
            self._capacity.get((last, flow.dst), math.inf),
        ]
        first_link = next((capacity for capacity in stages if 0 < capacity < math.inf), math.inf)
        narrowest = min(stages)  # infinite if nothing limits the flow, which no policy accepts without a demand
        return OfferLimits(first_link, narrowest if 0 < narrowest < math.inf else PROBE_MBPS)

    def _neighbours_towards(self, switch: str, target: str) -> set[str]:
        """Return the neighbours of a switch that have a way to `target` without passing that switch."""
        import networkx as nx

        if switch not in self._parts_without:
            others = nx.restricted_view(self._switches, [switch], [])
            self._parts_without[switch] = list(nx.connected_components(others))
        part = next(part for part in self._parts_without[switch] if target in part)
        return part.intersection(self._switches[switch])

    def _min_cut(self, one: str, other: str) -> float:
        """Return the maximum flow between two switches, if each link had its wider direction's capacity both ways."""
        import networkx as nx

        tree = self._cut_tree
        bits: int = min(tree.edges[edge]["weight"] for edge in pairwise(nx.shortest_path(tree, one, other)))
        return bits / _BITS_PER_MBIT

    @cached_property
    def _cut_tree(self) -> nx.Graph[str]:
        """The Gomory-Hu tree, which gives the minimum cuts of all pairs for one maximum flow per switch."""
        import networkx as nx

        tree: nx.Graph[str] = nx.gomory_hu_tree(self._switches)
        return tree


_capacity_graph = lru_cache(maxsize=8)(_CapacityGraph)  # a run is planned many times over
