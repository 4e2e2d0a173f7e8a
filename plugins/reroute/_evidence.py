"""The certificate of a routing's congestion, and its checker, which shares no code with the solver."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Network, Problem

_ROUNDING = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class CongestionBound(Evidence):
    """Every flow gets `scale` times what it asks for, and `costs` prove that no routing beats `lower_bound`.

    The `congestion` is the highest utilization, `background` load included, divided by the scale. If it `is_final`,
    and not one round of many, it must also be within the `tolerance` of that bound. `moves`, `merge_method` and
    `bound_method` name the methods that ran, and `multipliers_after` the round after which link costs got multipliers.
    """

    scale: float
    congestion: float
    lower_bound: float
    costs: Floats
    background: Floats
    max_hops: int | None
    tolerance: float
    epsilon: float
    rounds: int
    history: tuple[tuple[int, float], ...]
    moves: str
    merge_method: str
    bound_method: str = "link-costs"
    lowered_min_rate: float | None = None
    multipliers_after: int | None = None
    is_final: bool = False

    @property
    def converged(self) -> bool:
        """Whether the congestion is proved to be within the tolerance of the least."""
        return self.congestion <= self.lower_bound * (1 + self.tolerance)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        network = allocation.problem.network
        details: dict[str, Any] = {
            "congestion": self.congestion,
            "lower_bound": self.lower_bound,
            "scale": self.scale,
            "rounds": self.rounds,
            "converged": self.converged,
            "tolerance": self.tolerance,
            "epsilon": self.epsilon,
            "moves": self.moves,
            "merge_method": self.merge_method,
            "bound_method": self.bound_method,
        }
        if self.lowered_min_rate is not None:
            details["lowered_min_rate_mbps"] = self.lowered_min_rate
        if self.multipliers_after is not None:
            details["multipliers_after"] = self.multipliers_after
        details["convergence"] = {"label": "congestion", "points": [list(point) for point in self.history]}
        details["costs"] = _nonzero_by_arc(network, self.costs)
        details["background"] = _nonzero_by_arc(network, self.background)
        return details

    def explain(self, allocation: Allocation, flow: int) -> str:
        rate = allocation.rates[flow]
        if not rate:
            return "It asks for nothing."
        problem = allocation.problem
        has_demand = problem.flows[flow].demand is not None
        path_count = len(allocation.routing.paths_of(flow))
        if problem.flows[flow].path:
            route = "its pinned path"
        elif path_count == 1:
            route = "one path"
        else:
            route = f"{path_count} paths"

        routing = "routing" if problem.k is None else f"routing over each flow's {problem.k} shortest paths"
        if self.scale == 1:
            request = "its demand" if has_demand else "what it asks for"
            text = (
                f"It gets {request}, {rate:g} Mbit/s, on {route}. The busiest link is {self.congestion:.1%} full, "
                f"and no {routing} gets that below {self.lower_bound:.1%}."
            )
        else:
            capacities = problem.network.capacities
            fullest = int(np.argmax(allocation.loads / np.where(capacities > 0, capacities, np.inf)))
            request = f"its demand, {rate / self.scale:g}" if has_demand else f"{rate / self.scale:g}"
            text = (
                f"It gets {rate:g} Mbit/s on {route}: it asks for {request}, and all flows are scaled by "
                f"{self.scale:.4g} to fit {problem.network.arc_name(fullest)}. The congestion is "
                f"{self.congestion:.5g}, and no {routing} gets that below {self.lower_bound:.5g}."
            )
        if path_count > 1 and self.lowered_min_rate is not None:
            text += " Paths thinner than min_rate are kept, since merging them would cost more than the tolerance."
        if not has_demand:
            text += f" {_explain_missing_demand(problem, flow)}"
        return text

    def check(self, allocation: Allocation) -> list[str]:
        if not all(0 <= cost < math.inf for cost in self.costs.tolist()) or not 0 < self.scale <= 1:
            return ["costs must be finite and not negative, and the scale above 0 and at most 1"]
        if not np.all(allocation.path_rates >= 0):
            return ["rates must not be negative"]
        checker = _BoundChecker(allocation, self)
        return [*checker.flow_faults(), *checker.load_faults(), *checker.bound_faults()]


def _nonzero_by_arc(network: Network, values: Floats) -> dict[str, float]:
    return {network.arc_name(arc): float(values[arc]) for arc in np.flatnonzero(values).tolist()}


def _access_arcs(problem: Problem, flow: int) -> list[int]:
    return [arc for arc in problem.access_arcs[:, flow].tolist() if arc >= 0]


def _default_path(problem: Problem, flow: int) -> tuple[int, ...]:
    return problem.routing.arcs_of(problem.routing.paths_of(flow)[0])


def _narrowest_arc(problem: Problem, flow: int) -> int:
    """Return the narrowest arc of a flow's default path, access links included."""
    arcs = [*_default_path(problem, flow), *_access_arcs(problem, flow)]
    return min(arcs, key=lambda arc: problem.network.capacities[arc])


def _explain_missing_demand(problem: Problem, flow: int) -> str:
    arc = _narrowest_arc(problem, flow)
    kind = "pinned" if problem.flows[flow].path else "shortest"
    return (
        f"It has no demand, so it asks for only the narrowest capacity on its {kind} path: "
        f"{problem.network.capacities[arc]:g} Mbit/s, that of {problem.network.arc_name(arc)}. "
        "Give it a demand to ask for more."
    )


class _BoundChecker:
    """Computes the rates, the congestion and the bound again, in plain Python."""

    def __init__(self, allocation: Allocation, evidence: CongestionBound) -> None:
        self._allocation = allocation
        self._problem = allocation.problem
        self._evidence = evidence
        self._capacities: list[float] = self._problem.network.capacities.tolist()
        self._costs: list[float] = evidence.costs.tolist()
        self._routed_flows: list[int] = self._problem.routing.owners.tolist()
        self._distances: dict[int, list[dict[int, float]]] = {}

    def flow_faults(self) -> Iterator[str]:
        """Yield the flows that have the wrong rate, or a path that they may not take."""
        scale = self._evidence.scale
        for number in self._routed_flows:
            share = self._allocation.flows[number]
            name = share.flow.name
            request = self._request(number)
            hop_limit = self._hop_limit(number)
            if not math.isclose(share.rate, scale * request, rel_tol=_ROUNDING):
                yield f"flow {name}: it gets {share.rate:g} Mbit/s, not {scale:g} times {request:g}"
            if any(len(path.arcs) > hop_limit for path in share.paths):
                yield f"flow {name}: a path has more than {hop_limit} hops"
            if share.flow.path and any(path.arcs != _default_path(self._problem, number) for path in share.paths):
                yield f"flow {name}: it leaves its pinned path"

    def load_faults(self) -> Iterator[str]:
        """Yield what is wrong with the scale or the congestion."""
        evidence = self._evidence
        loads = [0.0] * len(self._capacities)
        for number in self._routed_flows:
            access_arcs = _access_arcs(self._problem, number)
            for path in self._allocation.flows[number].paths:
                for arc in (*path.arcs, *access_arcs):
                    loads[arc] += path.rate

        utilization = self._max_utilization(loads)
        if utilization > 1 + _ROUNDING:
            yield "a link is overloaded"
        if evidence.scale < 1 and utilization < 1 - _ROUNDING:
            yield "the demands are scaled down, but no link is full"
        congestion = self._max_utilization((evidence.background + loads).tolist()) / evidence.scale
        if not math.isclose(congestion, evidence.congestion, rel_tol=_ROUNDING):
            yield f"the congestion is {congestion:g}, not {evidence.congestion:g}"

    def bound_faults(self) -> Iterator[str]:
        """Yield a bound that the costs do not prove, and a final answer that is too far above it."""
        evidence = self._evidence
        traffic_cost = float(evidence.background @ evidence.costs) / evidence.scale
        for number in self._routed_flows:
            traffic_cost += self._request(number) * self._cheapest_cost(number)
        capacity_cost = math.fsum(self._capacities[arc] * cost for arc, cost in enumerate(self._costs) if cost)
        proved = traffic_cost / capacity_cost if capacity_cost else 0.0
        if evidence.lower_bound > proved * (1 + _ROUNDING):
            yield f"the costs prove a lower bound of {proved:g}, not {evidence.lower_bound:g}"
        if evidence.is_final and not evidence.converged:
            yield (
                f"it did not converge: the congestion of {evidence.congestion:.5g} is more than "
                f"{100 * evidence.tolerance:g}% above the lower bound of {evidence.lower_bound:.5g}"
            )

    def _request(self, flow: int) -> float:
        """Return the Mbit/s that a flow asks for."""
        demand = self._problem.flows[flow].demand
        return self._capacities[_narrowest_arc(self._problem, flow)] if demand is None else demand

    def _hop_limit(self, flow: int) -> int:
        if self._evidence.max_hops is None:
            return max(len(_default_path(self._problem, flow)), len(self._problem.network.switches))
        return max(len(_default_path(self._problem, flow)), self._evidence.max_hops)

    def _max_utilization(self, loads: list[float]) -> float:
        pairs = zip(loads, self._capacities, strict=True)
        return max((load / capacity for load, capacity in pairs if 0 < capacity < math.inf), default=0.0)

    def _cheapest_cost(self, flow: int) -> float:
        """Return the cost of the cheapest path that a flow may take, access links included."""
        problem = self._problem
        access_cost = sum(self._costs[arc] for arc in _access_arcs(problem, flow))
        if problem.flows[flow].path:
            return sum(self._costs[arc] for arc in _default_path(problem, flow)) + access_cost
        if problem.allowed_paths is not None:
            paths = map(problem.allowed_paths.arcs_of, problem.allowed_paths.paths_of(flow))
            short_enough = [path for path in paths if len(path) <= self._hop_limit(flow)]
            return min(sum(self._costs[arc] for arc in path) for path in short_enough) + access_cost
        source, sink = problem.terminals[:, flow].tolist()
        if source not in self._distances:
            self._distances[source] = _distances_by_hops(problem.network, self._costs, source)
        layers = self._distances[source]
        return layers[min(self._hop_limit(flow), len(layers) - 1)][sink] + access_cost


def _distances_by_hops(network: Network, costs: list[float], source: int) -> list[dict[int, float]]:
    """Return the least cost of reaching each switch in no hops, in at most one, and so on until nothing changes."""
    arcs = [
        (int(network.tails[arc]), int(network.heads[arc]), costs[arc])
        for arc in range(network.switch_arcs)
        if network.capacities[arc] > 0
    ]
    layers = [{source: 0.0}]
    while True:
        previous = layers[-1]
        layer = dict(previous)
        for tail, head, cost in arcs:
            if tail in previous and previous[tail] + cost < layer.get(head, math.inf):
                layer[head] = previous[tail] + cost
        if layer == previous:
            return layers
        layers.append(layer)
