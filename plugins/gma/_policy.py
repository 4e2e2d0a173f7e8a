"""The `gma` policy."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from fairmeter import Allocation, Allocator, Problem, Routing, parse_rate
from fairmeter.plugins.gma._evidence import Guarantees
from fairmeter.plugins.gma._formulas import preliminary
from fairmeter.plugins.gma._grant import Grant
from fairmeter.plugins.gma._graph import AllocationGraph

_Rate = Annotated[float, BeforeValidator(parse_rate)]


class Gma(Allocator):
    """Global myopic allocation: a guarantee for each path, whatever is sent on the others."""

    shares_leftovers = False

    paths: int = Field(1, ge=1, description="how many shortest paths a flow uses, unless it is pinned")
    matrices: dict[str, dict[str, dict[str, _Rate]]] = Field(
        {}, description="SWITCH.FROM.TO: rate, by neighbour or `local`; other switches get the proportional matrix"
    )
    threshold: _Rate = Field(0.0, description="a path whose allocation falls below this rate is dropped")

    def allocate(self, problem: Problem) -> Allocation:
        graph = AllocationGraph(problem.network, self.matrices)
        threshold = self.threshold * problem.network.scale
        routing = self._route(problem, graph)

        @cache
        def grant(nodes: tuple[str, ...]) -> Grant:
            hops = graph.hops(nodes)
            return Grant(nodes, tuple(hops), tuple(preliminary(hops, threshold)))

        grants = tuple(grant(routing.nodes_of(path)) for path in range(len(routing)))
        matrices = {switch: graph._matrix(switch) for each in grants for switch in each.nodes}
        empty = [problem.flows[flow].name for flow in np.setdiff1d(routing.owners, _served(routing, grants))]
        warnings = []
        if empty:
            names = ", ".join(empty[:5]) + f" and {len(empty) - 5} more" * (len(empty) > 5)
            warnings.append(f"gma allocates nothing to {names}: a matrix entry is zero or the threshold is not met")
        return Allocation(
            routing, np.array(_rates(routing, grants)), Guarantees(grants, matrices, threshold), tuple(warnings)
        )

    def _route(self, problem: Problem, graph: AllocationGraph) -> Routing:
        default = problem.routing
        if self.paths == 1 or not len(default):
            return default
        shortest = cache(graph.paths)
        paths: list[list[list[int]]] = [[] for _ in problem.flows]
        for path, owner in enumerate(default.owners.tolist()):
            nodes = default.nodes_of(path)
            own = [nodes] if problem.flows[owner].path else shortest(nodes[0], nodes[-1], self.paths)
            paths[owner] = [arcs for arcs in problem.arcs_along(own) if arcs is not None]
        return Routing.from_paths(problem, paths)


def _served(routing: Routing, grants: Sequence[Grant]) -> list[int]:
    return [owner for owner, grant in zip(routing.owners.tolist(), grants, strict=True) if grant.allocation]


def _rates(routing: Routing, grants: Sequence[Grant]) -> list[float]:
    """Divide each path's allocation among its flows: max-min fair by weight, up to their demands.

    A demand is spread over its flow's paths in proportion to their allocations. That depends on no other
    flow, so a change on one path cannot spill over to another.
    """
    problem, owners = routing.problem, routing.owners.tolist()
    totals = np.bincount(routing.owners, [grant.allocation for grant in grants]).tolist()
    demands, weights = problem.demands.tolist(), problem.weights.tolist()
    claims: defaultdict[tuple[str, ...], list[tuple[int, float, float]]] = defaultdict(list)
    rates = [0.0] * len(grants)
    for path, (owner, grant) in enumerate(zip(owners, grants, strict=True)):
        if math.isinf(grant.allocation):
            rates[path] = demands[owner]
        elif grant.allocation:
            claims[grant.nodes].append((path, demands[owner] * (grant.allocation / totals[owner]), weights[owner]))
    for sharing in claims.values():
        sharing.sort(key=lambda claim: claim[1] / claim[2])
        left = grants[sharing[0][0]].allocation
        waiting = list(accumulate(weight for _, _, weight in reversed(sharing)))
        for path, demand, weight in sharing:
            rates[path] = min(demand, left * (weight / waiting.pop()))
            left -= rates[path]
    return rates
