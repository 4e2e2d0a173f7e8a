"""The certificate of a routing's congestion, and its checker."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Network, Problem

_ROUNDING = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Congestion(Evidence):
    """Every flow gets `scale` times what it asks for, and `costs` prove that no routing beats `lower_bound`.

    The `congestion` is the highest utilization, `background` load included, divided by the scale.
    If it `is_final`, and not one round of many, it must also be within the `tolerance` of that bound.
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
    lowered_min_rate: float | None = None
    is_final: bool = False

    @property
    def converged(self) -> bool:
        """Whether the congestion is proved to be within the tolerance of the least."""
        return self.congestion <= self.lower_bound * (1 + self.tolerance)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        name = allocation.problem.network.arc_name
        return {
            "congestion": self.congestion,
            "lower_bound": self.lower_bound,
            "scale": self.scale,
            "rounds": self.rounds,
            "converged": self.converged,
            "tolerance": self.tolerance,
            "epsilon": self.epsilon,
            **({} if self.lowered_min_rate is None else {"lowered_min_rate_mbps": self.lowered_min_rate}),
            "convergence": {"label": "congestion", "points": [list(point) for point in self.history]},
            "costs": {name(arc): float(self.costs[arc]) for arc in np.flatnonzero(self.costs).tolist()},
            "background": {name(arc): float(self.background[arc]) for arc in np.flatnonzero(self.background).tolist()},
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        rate, paths = allocation.rates[flow], len(allocation.routing.paths_of(flow))
        own, network = allocation.problem.flows[flow], allocation.problem.network
        if not rate:
            return "It asks for nothing."
        route = "its pinned path" if own.path else "one path" if paths == 1 else f"{paths} paths"
        asked = "its demand" if own.demand is not None else "what it asks for"
        if self.scale == 1:
            text = (
                f"It gets {asked}, {rate:g} Mbit/s, on {route}. The busiest link is {self.congestion:.1%} full, "
                f"and no routing gets that below {self.lower_bound:.1%}."
            )
        else:
            full = int(np.argmax(allocation.loads / np.where(network.capacities > 0, network.capacities, np.inf)))
            asks = f"it asks for {'its demand, ' * (own.demand is not None)}{rate / self.scale:g}"
            text = (
                f"It gets {rate:g} Mbit/s on {route}: {asks}, and all flows are scaled by {self.scale:.4g} to fit "
                f"{network.arc_name(full)}. The congestion is {self.congestion:.5g}, "
                f"and no routing gets that below {self.lower_bound:.5g}."
            )
        if paths > 1 and self.lowered_min_rate is not None:
            text += " Paths thinner than min_rate are kept, since merging them would cost more than the tolerance."
        return text if own.demand is not None else f"{text} {_why_it_asks(allocation.problem, flow)}"

    def check(self, allocation: Allocation) -> list[str]:
        problem, shortest = allocation.problem, allocation.problem.routing
        capacities, costs = problem.network.capacities.tolist(), self.costs.tolist()
        limited = [arc for arc, capacity in enumerate(capacities) if 0 < capacity < math.inf]
        if not all(0 <= cost < math.inf for cost in costs) or not 0 < self.scale <= 1:
            return ["costs must be finite and not negative, and the scale above 0 and at most 1"]
        if not np.all(allocation.path_rates >= 0):
            return ["rates must not be negative"]
        faults = []
        loads = [0.0] * len(capacities)
        searches: dict[int, list[dict[int, float]]] = {}
        least_cost = float(self.background @ self.costs) / self.scale
        for path, owner in enumerate(shortest.owners.tolist()):
            share, direct = allocation.flows[owner], shortest.arcs_of(path)
            flow, access = share.flow, [arc for arc in problem.access_arcs[:, owner].tolist() if arc >= 0]
            asked = min(capacities[arc] for arc in (*direct, *access)) if flow.demand is None else flow.demand
            hops = max(len(direct), self.max_hops or len(problem.network.switches))
            if not math.isclose(share.rate, self.scale * asked, rel_tol=_ROUNDING):
                faults.append(f"flow {flow.name}: it gets {share.rate:g} Mbit/s, not {self.scale:g} times {asked:g}")
            if any(len(each.arcs) > hops for each in share.paths):
                faults.append(f"flow {flow.name}: a path has more than {hops} hops")
            if flow.path and any(each.arcs != direct for each in share.paths):
                faults.append(f"flow {flow.name}: it leaves its pinned path")
            for each in share.paths:
                for arc in (*each.arcs, *access):
                    loads[arc] += each.rate
            source, sink = problem.terminals[:, owner].tolist()
            if source not in searches:
                searches[source] = _distances(problem.network, costs, source)
            cheapest = sum(costs[arc] for arc in direct) if flow.path else searches[source][: hops + 1][-1][sink]
            least_cost += asked * (cheapest + sum(costs[arc] for arc in access))

        fullest = max((loads[arc] / capacities[arc] for arc in limited), default=0.0)
        if fullest > 1 + _ROUNDING:
            faults.append("a link is overloaded")
        if self.scale < 1 and fullest < 1 - _ROUNDING:
            faults.append("the demands are scaled down, but no link is full")
        seen = max(((loads[arc] + self.background[arc]) / capacities[arc] for arc in limited), default=0.0)
        if not math.isclose(seen / self.scale, self.congestion, rel_tol=_ROUNDING):
            faults.append(f"the congestion is {seen / self.scale:g}, not {self.congestion:g}")
        worth = math.fsum(capacities[arc] * cost for arc, cost in enumerate(costs) if cost)
        proved = least_cost / worth if worth else 0.0
        if self.lower_bound > proved * (1 + _ROUNDING):
            faults.append(f"the costs prove a lower bound of {proved:g}, not {self.lower_bound:g}")
        if self.is_final and not self.converged:
            faults.append(
                f"it did not converge: the congestion of {self.congestion:.5g} is more than "
                f"{100 * self.tolerance:g}% above the lower bound of {self.lower_bound:.5g}"
            )
        return faults


def _why_it_asks(problem: Problem, flow: int) -> str:
    network, default = problem.network, problem.routing
    arcs = [*default.arcs_of(default.paths_of(flow)[0]), *(arc for arc in problem.access_arcs[:, flow] if arc >= 0)]
    narrowest = min(arcs, key=lambda arc: network.capacities[arc])
    return (
        f"It has no demand, so it asks for only the narrowest capacity on its "
        f"{'pinned' if problem.flows[flow].path else 'shortest'} path: {network.capacities[narrowest]:g} Mbit/s, "
        f"that of {network.arc_name(narrowest)}. Give it a demand to ask for more."
    )


def _distances(network: Network, costs: list[float], source: int) -> list[dict[int, float]]:
    """The least cost of reaching each switch in no hops, in at most one, and so on until nothing changes."""
    arcs = [
        (int(network.tails[arc]), int(network.heads[arc]), costs[arc])
        for arc in range(network.switch_arcs)
        if network.capacities[arc] > 0
    ]
    layers = [{source: 0.0}]
    while True:
        last, layer = layers[-1], dict(layers[-1])
        for tail, head, cost in arcs:
            if tail in last and last[tail] + cost < layer.get(head, math.inf):
                layer[head] = last[tail] + cost
        if layer == last:
            return layers
        layers.append(layer)
