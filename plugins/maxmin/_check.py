"""Verifies that rates are max-min fair, from the rates and the bottlenecks alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from fairmeter import Allocation, Ints
from fairmeter.plugins._fill_times import fill_times
from fairmeter.plugins.maxmin._filling import LIMIT

TOLERANCE = 1e-9  # relative

Splits = Mapping[str, Mapping[tuple[str, ...], float]]
_Bound = int | str  # an arc, or the name of a group that has a limit


def faults(allocation: Allocation, bottlenecks: Ints, splits: Splits) -> list[str]:
    """What is wrong, given each path's bottleneck and the splits that the user stated."""
    problem, routing = allocation.problem, allocation.routing
    if len(bottlenecks) != len(routing):
        return ["every path must have one bottleneck"]
    if found := _routing_faults(allocation, splits):
        return found
    bounds, floors, rates = _Bounds(allocation), problem.minimums.tolist(), allocation.rates.tolist()
    turns = fill_times(allocation)
    # A flow at its minimum has taken nothing from the others. Of the rest, the last to rise has the lowest priority.
    latest = {
        bound: max(
            ((-problem.flows[f].priority, turns[f]) for f in flows if rates[f] > floors[f] * (1 + TOLERANCE)),
            default=(-math.inf, 0.0),
        )
        for bound, flows in bounds.flows.items()
    }
    found = [f"{bounds.name(bound)} is overloaded" for bound in bounds.flows if bounds.is_overloaded(bound)]
    for owner, arc in dict.fromkeys(zip(routing.owners.tolist(), bottlenecks.tolist(), strict=True)):
        flow, rate = problem.flows[owner], rates[owner]
        demand = math.inf if flow.demand is None else flow.demand
        bound = flow.group or "" if arc == LIMIT else arc
        if not 0 <= rate <= demand * (1 + TOLERANCE):
            found.append(f"flow {flow.name}: its rate is not between zero and its demand")
        elif rate < floors[owner] * (1 - TOLERANCE):
            found.append(f"flow {flow.name}: it has less than its minimum")
        elif arc < 0 and arc != LIMIT:
            if rate < demand * (1 - TOLERANCE):
                found.append(f"flow {flow.name}: it has less than its demand, and no bottleneck")
        elif owner not in bounds.flows.get(bound, ()):
            found.append(f"flow {flow.name}: its bottleneck is not on its path")
        elif not bounds.is_full(bound):
            found.append(f"flow {flow.name}: its bottleneck {bounds.name(bound)} is not full")
        elif latest[bound][0] > -flow.priority:
            found.append(f"flow {flow.name}: a flow of lower priority takes from {bounds.name(bound)}")
        elif latest[bound] > (-flow.priority, turns[owner] / (1 - TOLERANCE)):
            found.append(f"flow {flow.name}: another flow gets more of {bounds.name(bound)}")
    return found


class _Bounds:
    """The arcs and the groups' limits that are in use, each with its `flows`."""

    def __init__(self, allocation: Allocation) -> None:
        problem, routing = allocation.problem, allocation.routing
        limits = {name: group.limit for name, group in problem.groups.items() if group.limit is not None}
        self._network = problem.network
        self._sizes: dict[_Bound, float] = dict([*enumerate(problem.network.capacities.tolist()), *limits.items()])
        self.flows: defaultdict[_Bound, set[int]] = defaultdict(set)
        carried: defaultdict[_Bound, list[float]] = defaultdict(list)
        for path, (owner, rate) in enumerate(zip(routing.owners.tolist(), allocation.path_rates.tolist(), strict=True)):
            for bound, part in (*routing.parts_of(path).items(), (problem.flows[owner].group, 1.0)):
                if bound in self._sizes:
                    self.flows[bound].add(owner)
                    carried[bound].append(rate * part)
        self._loads = {bound: math.fsum(own) for bound, own in carried.items()}

    def name(self, bound: _Bound) -> str:
        return f"the limit of group {bound}" if isinstance(bound, str) else self._network.arc_name(bound)

    def is_full(self, bound: _Bound) -> bool:
        return self._loads[bound] >= self._sizes[bound] * (1 - TOLERANCE)

    def is_overloaded(self, bound: _Bound) -> bool:
        return self._loads[bound] > self._sizes[bound] * (1 + 2 * TOLERANCE)


def _is_split_equally(allocation: Allocation, flow: int) -> bool:
    fixed, parts = allocation.problem.fixed_paths
    due = {fixed.arcs_of(path): allocation.rates[flow] * parts[path] for path in fixed.paths_of(flow)}
    given = allocation[allocation.problem.flows[flow].name].paths
    return [path.arcs for path in given] == list(due) and all(
        math.isclose(path.rate, due[path.arcs], rel_tol=TOLERANCE) for path in given
    )


def _routing_faults(allocation: Allocation, splits: Splits) -> list[str]:
    """Flows that do not have one path, or else the working paths of their split in its proportions."""
    problem, network = allocation.problem, allocation.problem.network
    working = {network.ends(arc) for arc in range(network.switch_arcs) if network.capacities[arc] > 0}
    found = []
    for number, flow in enumerate(problem.flows):
        if flow.name not in splits:
            if problem.ecmp and allocation.routing.spread is None:
                if not _is_split_equally(allocation, number):
                    found.append(f"flow {flow.name}: it must be split equally at each switch")
            elif len(allocation.routing.paths_of(number)) != len(problem.routing.paths_of(number)):
                found.append(f"flow {flow.name}: it must have one path if it has a route")
            continue
        shares = {path: own for path, own in splits[flow.name].items() if working.issuperset(pairwise(path))}
        given, total = allocation[flow.name], sum(shares.values())
        if sorted(path.nodes for path in given.paths) != sorted(shares):
            found.append(f"flow {flow.name}: its paths are not those of its split that are up")
        elif not all(
            math.isclose(path.rate, given.rate * (shares[path.nodes] / total), rel_tol=TOLERANCE)
            for path in given.paths
        ):
            found.append(f"flow {flow.name}: its paths' rates are not in the proportions of its split")
    return found
