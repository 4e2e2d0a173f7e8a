"""The certificate of max-min fairness, and its checker."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from fairmeter._allocation import Allocation, Evidence
from fairmeter._arrays import Ints

_TOLERANCE = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """For each path, the arc that holds its flow back, or a negative number if its demand does.

    Feasible rates are max-min fair exactly when each flow has its demand, or crosses a full arc on which
    no flow gets more for its weight. A split flow counts with its whole rate on every arc that it crosses.
    `splits` holds the share of each of its paths as the user stated it, by the flow's name.
    """

    arcs: Ints
    splits: Mapping[str, Mapping[tuple[str, ...], float]] = field(default_factory=dict)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem = allocation.problem
        arc_name = cache(problem.network.arc_name)
        names = dict.fromkeys(problem.index, "no route")
        for owner, arc in zip(allocation.routing.owners.tolist(), self.arcs.tolist(), strict=True):
            names[problem.flows[owner].name] = "demand" if arc < 0 else arc_name(arc)
        return {"bottlenecks": names}

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, routing, rate = allocation.problem, allocation.routing, allocation.rates[flow]
        if not routing.paths_of(flow):
            return "It gets nothing: every path of its split has a link down."
        arc = int(self.arcs[routing.paths_of(flow)[0]])
        if arc < 0:
            return f"It gets its whole demand, {rate:g} Mbit/s.{self._split_in_words(allocation, flow)}"
        sharing = np.unique(routing.owners[routing.incidence[:, [arc]].nonzero()[0]])
        link = f"{problem.network.arc_name(arc)} ({problem.network.capacities[arc]:g} Mbit/s)"
        measure = " for its weight" if np.ptp(problem.weights[sharing]) else ""
        if any(len(routing.paths_of(other)) > 1 for other in sharing):
            measure = f" in all{measure}"
        crowded = f"{link} is full, and none of the {len(sharing)} flows there gets more{measure}"
        cause = f"it fills {link} alone" if len(sharing) == 1 else crowded
        return f"It gets {rate:g} Mbit/s: {cause}.{self._split_in_words(allocation, flow)}"

    def _split_in_words(self, allocation: Allocation, flow: int) -> str:
        name = allocation.problem.flows[flow].name
        if name not in self.splits:
            return ""
        stated, used = self.splits[name], [path.nodes for path in allocation[name].paths]
        total = sum(stated[nodes] for nodes in used)
        parts = ", ".join(f"{100 * stated[nodes] / total:.3g}% over {' '.join(nodes)}" for nodes in used)
        down = "".join(f"; {' '.join(nodes)} is down" for nodes in stated if nodes not in used)
        return f" Its fixed split sends {parts}{down}."

    def check(self, allocation: Allocation) -> list[str]:
        problem, routing = allocation.problem, allocation.routing
        network = problem.network
        if len(self.arcs) != len(routing):
            return ["every path must have one bottleneck"]
        if faults := self._routing_faults(allocation):
            return faults
        owners, rates = routing.owners.tolist(), allocation.rates.tolist()
        crossing: defaultdict[int, set[int]] = defaultdict(set)
        carried: defaultdict[int, list[float]] = defaultdict(list)
        for path, (owner, rate) in enumerate(zip(owners, allocation.path_rates.tolist(), strict=True)):
            for arc in (*routing.arcs_of(path), *problem.access_arcs[:, owner].tolist()):
                if arc >= 0:
                    crossing[arc].add(owner)
                    carried[arc].append(rate)
        load = {arc: math.fsum(own) for arc, own in carried.items()}
        best = {arc: max(rates[f] / problem.flows[f].weight for f in flows) for arc, flows in crossing.items()}

        faults = [
            f"{network.arc_name(arc)} is overloaded"
            for arc in load
            if load[arc] > network.capacities[arc] * (1 + _TOLERANCE)
        ]
        for owner, arc in dict.fromkeys(zip(owners, self.arcs.tolist(), strict=True)):
            flow, rate = problem.flows[owner], rates[owner]
            demand = math.inf if flow.demand is None else flow.demand
            if not 0 <= rate <= demand * (1 + _TOLERANCE):
                faults.append(f"flow {flow.name}: its rate is not between zero and its demand")
            elif arc < 0:
                if rate < demand * (1 - _TOLERANCE):
                    faults.append(f"flow {flow.name}: it has less than its demand, and no bottleneck")
            elif owner not in crossing[arc]:
                faults.append(f"flow {flow.name}: its bottleneck is not on its path")
            elif load[arc] < network.capacities[arc] * (1 - _TOLERANCE):
                faults.append(f"flow {flow.name}: its bottleneck {network.arc_name(arc)} is not full")
            elif rate / flow.weight < best[arc] * (1 - _TOLERANCE):
                faults.append(f"flow {flow.name}: another flow gets more of {network.arc_name(arc)}")
        return faults

    def _routing_faults(self, allocation: Allocation) -> list[str]:
        """Flows that do not have one path, or else the working paths of their split in its proportions."""
        problem, network = allocation.problem, allocation.problem.network
        working = {network.ends(arc) for arc in range(network.switch_arcs) if network.capacities[arc] > 0}
        faults = []
        for number, flow in enumerate(problem.flows):
            if flow.name not in self.splits:
                if len(allocation.routing.paths_of(number)) != len(problem.routing.paths_of(number)):
                    faults.append(f"flow {flow.name}: it must have one path if it has a route")
                continue
            shares = {path: own for path, own in self.splits[flow.name].items() if working.issuperset(pairwise(path))}
            given, total = allocation[flow.name], sum(shares.values())
            if sorted(path.nodes for path in given.paths) != sorted(shares):
                faults.append(f"flow {flow.name}: its paths are not those of its split that are up")
            elif not all(
                math.isclose(path.rate, given.rate * (shares[path.nodes] / total), rel_tol=_TOLERANCE)
                for path in given.paths
            ):
                faults.append(f"flow {flow.name}: its paths' rates are not in the proportions of its split")
        return faults
