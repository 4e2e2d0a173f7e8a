"""The certificate of max-min fairness, and its checker."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fairmeter import Allocation, Evidence, Ints, Routing

_TOLERANCE = 1e-9  # relative


class _Crowds(NamedTuple):
    """For each arc: how many flows cross it, whether their weights differ, and whether any has several paths."""

    sizes: list[int]
    unequal: list[bool]
    split: list[bool]

    @classmethod
    def of(cls, routing: Routing) -> _Crowds:
        problem, hops = routing.problem, routing.incidence.tocoo()
        size = len(problem.network.capacities)
        flows, arcs = np.divmod(np.unique(routing.owners[hops.row] * size + hops.col), size)
        weights, some_weight = problem.weights[flows], np.zeros(size)
        some_weight[arcs] = weights
        unequal, split = weights != some_weight[arcs], np.bincount(routing.owners)[flows] > 1
        return cls(
            np.bincount(arcs, minlength=size).tolist(),
            (np.bincount(arcs, unequal, size) > 0).tolist(),
            (np.bincount(arcs, split, size) > 0).tolist(),
        )


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """For each path, the arc that holds its flow back, or a negative number if its demand does.

    Feasible rates are max-min fair exactly when each flow has its demand, or crosses a full arc on which
    no flow gets more for its weight. A split flow counts with its whole rate on every arc that it crosses.
    `splits` holds the share of each of its paths as the user stated it, by the flow's name.
    """

    arcs: Ints
    splits: Mapping[str, Mapping[tuple[str, ...], float]] = field(default_factory=dict)
    _crowds: dict[Routing, _Crowds] = field(default_factory=dict, init=False, repr=False)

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
        if routing not in self._crowds:
            self._crowds[routing] = _Crowds.of(routing)
        crowds = self._crowds[routing]
        link = f"{problem.network.arc_name(arc)} ({problem.network.capacities[arc]:g} Mbit/s)"
        measure = " for its weight" if crowds.unequal[arc] else ""
        if crowds.split[arc]:
            measure = f" in all{measure}"
        crowded = f"{link} is full, and none of the {crowds.sizes[arc]} flows there gets more{measure}"
        cause = f"it fills {link} alone" if crowds.sizes[arc] == 1 else crowded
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
