"""The `gma` policy."""

from __future__ import annotations

from functools import cache
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from fairmeter import Allocation, Allocator, Problem, Routing, parse_rate
from fairmeter.plugins.gma._along import allocations_along
from fairmeter.plugins.gma._check import Options
from fairmeter.plugins.gma._evidence import Guarantees
from fairmeter.plugins.gma._grant import Grants
from fairmeter.plugins.gma._graph import AllocationGraph
from fairmeter.plugins.gma._lone_hosts import yielding
from fairmeter.plugins.gma._sharing import share
from fairmeter.plugins.gma._warnings import warnings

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
        network, sources = problem.network, problem.terminals[0]
        graph = AllocationGraph(network, self.matrices)
        threshold = self.threshold * network.scale
        routing = self._route(problem, graph)
        crossed = np.flatnonzero(np.bincount(routing.arcs))
        switches = [network.switches[each] for each in np.union1d(sources[routing.owners], network.heads[crossed])]
        matrices = {switch: graph._matrix(switch) for switch in switches}
        allocations = allocations_along(routing, matrices, threshold)
        if yielded := dict(yielding(routing, allocations, graph)):
            graph._matrices |= yielded
            matrices |= yielded
            allocations = allocations_along(routing, matrices, threshold)
        options = Options(self.paths, self.matrices, self.threshold)
        evidence = Guarantees(Grants(routing, graph, threshold), matrices, threshold, options)
        return Allocation(routing, share(routing, allocations), evidence, tuple(warnings(routing, allocations, graph)))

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
