"""The certificate of max-min fairness, and its checker."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fairmeter._allocation import Allocation, Evidence
from fairmeter._arrays import Ints

_TOLERANCE = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """For each path, the arc that holds its flow back, or a negative number if its demand does.

    Feasible rates are max-min fair exactly when each flow has its demand, or crosses a full arc on which
    no flow gets more for its weight.
    """

    arcs: Ints

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem = allocation.problem
        arc_name = cache(problem.network.arc_name)
        names = dict.fromkeys(problem.index, "no route")
        for owner, arc in zip(allocation.routing.owners.tolist(), self.arcs.tolist(), strict=True):
            names[problem.flows[owner].name] = "demand" if arc < 0 else arc_name(arc)
        return {"bottlenecks": names}

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate = allocation.problem, allocation.rates[flow]
        arc = int(self.arcs[allocation.routing.paths_of(flow)[0]])
        if arc < 0:
            return f"It gets its whole demand, {rate:g} Mbit/s."
        sharing = allocation.routing.owners[allocation.routing.incidence[:, [arc]].nonzero()[0]]
        link = f"{problem.network.arc_name(arc)} ({problem.network.capacities[arc]:g} Mbit/s)"
        if len(sharing) == 1:
            return f"It gets {rate:g} Mbit/s: it fills {link} alone."
        measure = " for its weight" if np.ptp(problem.weights[sharing]) else ""
        return (
            f"It gets {rate:g} Mbit/s: {link} is full, and none of the {len(sharing)} flows there gets more{measure}."
        )

    def check(self, allocation: Allocation) -> list[str]:
        problem, routing = allocation.problem, allocation.routing
        network = problem.network
        if routing.owners.tolist() != problem.routing.owners.tolist() or len(self.arcs) != len(routing):
            return ["every flow that has a route must have one path and one bottleneck"]
        flows = [problem.flows[owner] for owner in routing.owners]
        rates = allocation.path_rates.tolist()
        crossing: defaultdict[int, set[int]] = defaultdict(set)
        for path, owner in enumerate(routing.owners):
            for arc in (*routing.arcs_of(path), *problem.access_arcs[:, owner].tolist()):
                if arc >= 0:
                    crossing[arc].add(path)
        load = {arc: math.fsum(rates[path] for path in paths) for arc, paths in crossing.items()}
        best = {arc: max(rates[p] / flows[p].weight for p in paths) for arc, paths in crossing.items()}

        faults = [
            f"{network.arc_name(arc)} is overloaded"
            for arc in load
            if load[arc] > network.capacities[arc] * (1 + _TOLERANCE)
        ]
        for path, (flow, rate, arc) in enumerate(zip(flows, rates, self.arcs.tolist(), strict=True)):
            demand = math.inf if flow.demand is None else flow.demand
            if not 0 <= rate <= demand * (1 + _TOLERANCE):
                faults.append(f"flow {flow.name}: its rate is not between zero and its demand")
            elif arc < 0:
                if rate < demand * (1 - _TOLERANCE):
                    faults.append(f"flow {flow.name}: it has less than its demand, and no bottleneck")
            elif path not in crossing[arc]:
                faults.append(f"flow {flow.name}: its bottleneck is not on its path")
            elif load[arc] < network.capacities[arc] * (1 - _TOLERANCE):
                faults.append(f"flow {flow.name}: its bottleneck {network.arc_name(arc)} is not full")
            elif rate / flow.weight < best[arc] * (1 - _TOLERANCE):
                faults.append(f"flow {flow.name}: another flow gets more of {network.arc_name(arc)}")
        return faults
