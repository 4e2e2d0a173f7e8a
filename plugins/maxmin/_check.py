"""Verifies that rates are max-min fair, from the rates and the bottlenecks alone. It uses no code of the solvers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from fairmeter import Allocation, Ints
from fairmeter.plugins._fill_times import fill_times

# A bottleneck is an arc's number, or one of these.
DEMAND = -1  # the flow gets all that it asks for
UNSETTLED = -2  # nothing holds the flow back yet; only `maxmin-adaptive` stops that early
LIMIT = -3  # the flow's group has reached its limit

TOLERANCE = 1e-9  # relative

Splits = Mapping[str, Mapping[tuple[str, ...], float]]  # by flow name, the share of each path as the user stated it
_Resource = int | str  # an arc, or the name of a group that has a limit


def faults(allocation: Allocation, bottlenecks: Ints, splits: Splits) -> list[str]:
    """List what keeps `bottlenecks`, one for each path, from proving the allocation max-min fair."""
    routing = allocation.routing
    if len(bottlenecks) != len(routing):
        return ["every path must have one bottleneck"]
    if found := _routing_faults(allocation, splits):
        return found
    checker = _Checker(allocation)
    found = checker.overloads()
    for flow, bottleneck in dict.fromkeys(zip(routing.owners.tolist(), bottlenecks.tolist(), strict=True)):
        if fault := checker.flow_fault(flow, bottleneck):
            found.append(f"flow {allocation.problem.flows[flow].name}: {fault}")
    return found


class _Checker:
    """Holds the load and the flows of each resource in use, and judges flows against them."""

    def __init__(self, allocation: Allocation) -> None:
        problem, routing = allocation.problem, allocation.routing
        self._problem = problem
        self._rates: list[float] = allocation.rates.tolist()
        self._minimums: list[float] = problem.minimums.tolist()
        self._times = fill_times(allocation)
        self._capacities: dict[_Resource, float] = dict(enumerate(problem.network.capacities.tolist()))
        for name, group in problem.groups.items():
            if group.limit is not None:
                self._capacities[name] = group.limit

        self._flows: defaultdict[_Resource, set[int]] = defaultdict(set)
        carried: defaultdict[_Resource, list[float]] = defaultdict(list)
        for path, (flow, rate) in enumerate(zip(routing.owners.tolist(), allocation.path_rates.tolist(), strict=True)):
            for resource, fraction in (*routing.parts_of(path).items(), (problem.flows[flow].group, 1.0)):
                if resource in self._capacities:
                    self._flows[resource].add(flow)
                    carried[resource].append(rate * fraction)
        self._loads = {resource: math.fsum(rates) for resource, rates in carried.items()}
        self._last_served = {resource: self._last_to_rise(flows) for resource, flows in self._flows.items()}

    def _last_to_rise(self, flows: set[int]) -> tuple[float, float]:
        """Return the priority and the fill time of the flow that was served last.

        A flow at its minimum has taken nothing from the others, and does not count.
        """
        served = [
            (self._problem.flows[flow].priority, self._times[flow])
            for flow in flows
            if self._rates[flow] > self._minimums[flow] * (1 + TOLERANCE)
        ]
        return max(served, key=lambda pair: (-pair[0], pair[1]), default=(math.inf, 0.0))

    def _name(self, resource: _Resource) -> str:
        if isinstance(resource, str):
            return f"the limit of group {resource}"
        return self._problem.network.arc_name(resource)

    def overloads(self) -> list[str]:
        """List the resources that carry more than their capacity."""
        return [
            f"{self._name(resource)} is overloaded"
            for resource, load in self._loads.items()
            if load > self._capacities[resource] * (1 + 2 * TOLERANCE)
        ]

    def flow_fault(self, number: int, bottleneck: int) -> str | None:
        """Say why this bottleneck does not justify a flow's rate, if it does not."""
        flow, rate = self._problem.flows[number], self._rates[number]
        demand = math.inf if flow.demand is None else flow.demand
        if not 0 <= rate <= demand * (1 + TOLERANCE):
            return "its rate is not between zero and its demand"
        if rate < self._minimums[number] * (1 - TOLERANCE):
            return "it has less than its minimum"
        if bottleneck < 0 and bottleneck != LIMIT:
            return "it has less than its demand, and no bottleneck" if rate < demand * (1 - TOLERANCE) else None

        resource = flow.group if bottleneck == LIMIT else bottleneck
        if resource is None or number not in self._flows.get(resource, ()):
            return "its bottleneck is not on its path"
        is_full = self._loads[resource] >= self._capacities[resource] * (1 - TOLERANCE)
        if not is_full:
            return f"its bottleneck {self._name(resource)} is not full"
        last_priority, last_time = self._last_served[resource]
        if last_priority < flow.priority:
            return f"a flow of lower priority takes from {self._name(resource)}"
        if last_priority == flow.priority and last_time > self._times[number] / (1 - TOLERANCE):
            return f"another flow gets more of {self._name(resource)}"
        return None


def _routing_faults(allocation: Allocation, splits: Splits) -> list[str]:
    """List the flows that are not on their fixed paths in the right proportions."""
    problem, network = allocation.problem, allocation.problem.network
    working = {network.ends(arc) for arc in range(network.switch_arcs) if network.capacities[arc] > 0}
    found = []
    for number, flow in enumerate(problem.flows):
        if flow.name in splits:
            shares = {path: share for path, share in splits[flow.name].items() if working.issuperset(pairwise(path))}
            if fault := _split_fault(allocation, flow.name, shares):
                found.append(f"flow {flow.name}: {fault}")
        elif problem.ecmp and allocation.routing.spread is None:
            if not _is_split_equally(allocation, number):
                found.append(f"flow {flow.name}: it must be split equally at each switch")
        elif len(allocation.routing.paths_of(number)) != len(problem.routing.paths_of(number)):
            found.append(f"flow {flow.name}: it must have one path if it has a route")
    return found


def _split_fault(allocation: Allocation, name: str, shares: Mapping[tuple[str, ...], float]) -> str | None:
    """Say how a flow departs from the `shares` of those of its split's paths that are up, if it does."""
    allocated = allocation[name]
    if sorted(path.nodes for path in allocated.paths) != sorted(shares):
        return "its paths are not those of its split that are up"
    total = sum(shares.values())
    for path in allocated.paths:
        if not math.isclose(path.rate, allocated.rate * (shares[path.nodes] / total), rel_tol=TOLERANCE):
            return "its paths' rates are not in the proportions of its split"
    return None


def _is_split_equally(allocation: Allocation, flow: int) -> bool:
    fixed, fractions = allocation.problem.fixed_paths
    expected = {fixed.arcs_of(path): allocation.rates[flow] * fractions[path] for path in fixed.paths_of(flow)}
    paths = allocation[allocation.problem.flows[flow].name].paths
    if [path.arcs for path in paths] != list(expected):
        return False
    return all(math.isclose(path.rate, expected[path.arcs], rel_tol=TOLERANCE) for path in paths)
