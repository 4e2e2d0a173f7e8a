"""GMA's evidence: the matrices, and what each path read from them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fairmeter import Allocation, Evidence, Routing
from fairmeter.plugins.gma._check import GmaOptions, find_faults
from fairmeter.plugins.gma._formulas import Grant, preliminary
from fairmeter.plugins.gma._graph import AllocationGraph, AllocationMatrix


class LazyGrants:
    """The grant of each path of a routing. Each is computed when it is first read, since most never are."""

    def __init__(self, routing: Routing, graph: AllocationGraph, threshold: float) -> None:
        self._routing = routing
        self._graph = graph
        self._threshold = threshold
        self._cache: dict[tuple[str, ...], Grant] = {}

    def __getitem__(self, path: int) -> Grant:
        nodes = self._routing.nodes_of(path)
        if nodes not in self._cache:
            hops = self._graph.hops(nodes)
            self._cache[nodes] = Grant(nodes, tuple(hops), tuple(preliminary(hops, self._threshold)))
        return self._cache[nodes]

    def __iter__(self) -> Iterator[Grant]:
        return (self[path] for path in range(len(self._routing)))


@dataclass(frozen=True, eq=False)
class Guarantees(Evidence):
    """A grant for each path of the routing, and the matrices of the switches on them.

    If the matrices fit the capacities and no path gets more than equation 10 gives it, then no link can be
    over-allocated, whichever other paths come into use (section 4.1). The checker builds the matrices again, from the
    problem and the `options`. `threshold` is in Mbit/s, after scaling.
    `held_by` names the slower host whose own interface limits a path, by the path's number.
    """

    grants: LazyGrants
    matrices: Mapping[str, AllocationMatrix]
    threshold: float
    options: GmaOptions
    held_by: Mapping[int, str] = field(default_factory=dict)

    @cached_property
    def _flows_per_route(self) -> Counter[tuple[str, ...]]:
        return Counter(grant.nodes for grant in self.grants)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return {
            "threshold_mbps": self.threshold,
            "paths": {
                flow.name: [self._grant_details(self.grants[path]) for path in allocation.routing.paths_of(number)]
                for number, flow in enumerate(allocation.problem.flows)
            },
        }

    def table_details(self, allocation: Allocation) -> Mapping[str, Any]:
        return {}  # the details describe every hop of every path, and the table shows none of that

    def explain(self, allocation: Allocation, flow: int) -> str:
        rate = allocation.rates[flow]
        paths = allocation.routing.paths_of(flow)
        amount = f"{rate:g} Mbit/s"
        if math.isclose(rate, allocation.problem.demands[flow]):
            amount = f"its whole demand, {amount}"
        if len(paths) > 1:
            amount += f" over {len(paths)} paths"
        reasons = [self._explain_grant(self.grants[path]) for path in paths]
        hosts = dict.fromkeys(self.held_by[path] for path in paths if path in self.held_by)
        reasons += [f"The access link of {host} has room for only a part of that." for host in hosts]
        return " ".join([f"It gets {amount}.", *reasons])

    def check(self, allocation: Allocation) -> list[str]:
        return find_faults(allocation, list(self.grants), self.matrices, self.options)

    def _grant_details(self, grant: Grant) -> dict[str, Any]:
        is_limited = math.isfinite(grant.allocation)
        return {
            "nodes": list(grant.nodes),
            "allocation_mbps": grant.allocation if is_limited else None,
            "flows": self._flows_per_route[grant.nodes],
            "decided_at": grant.nodes[grant.deciding_hop],
            "preliminary_mbps": list(grant.preliminary) if is_limited else [],
            "hops": [hop._asdict() for hop in grant.hops] if is_limited else [],
        }

    def _explain_grant(self, grant: Grant) -> str:
        hop = grant.deciding_hop
        switch = grant.nodes[hop]
        pair = grant.hops[hop].pair
        ingress, egress = grant.interfaces(hop)
        path = f"The path {' '.join(grant.nodes)}"
        if math.isinf(pair):
            return f"It stays within {switch}, whose hosts have no limit."
        if not pair:
            return f"{path} has nothing: {switch} allows nothing from {ingress} to {egress}."
        if not grant.allocation:
            return f"{path} is dropped at {switch}, where it falls below the threshold of {self.threshold:g} Mbit/s."

        fraction = grant.allocation / pair
        text = (
            f"{path} is guaranteed {grant.allocation:g} Mbit/s, {100 * fraction:.3g}% of the {pair:g} Mbit/s "
            f"that {switch} allows from {ingress} to {egress}"
        )
        text += "." if math.isclose(fraction, 1) else "; the rest is kept for other paths, used or not."
        others = self._flows_per_route[grant.nodes] - 1
        if others:
            noun = "flow" if others == 1 else "flows"
            text += f" It shares that path, by weight, with {others} other {noun}."
        return text
