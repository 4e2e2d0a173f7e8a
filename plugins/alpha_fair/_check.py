"""Verifies that rates are alpha-fair, from the rates and the prices alone."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

from fairmeter import Allocation, Problem

if TYPE_CHECKING:
    import networkx as nx

_ROUNDING = 1e-12  # relative
_FINEST = 1e-10  # of what a flow pays; rounding hides a smaller waste
_VISIBLE = 1e3 * _FINEST  # of a path's price; beside a lower one, that waste could be over 0.1% of a rate
_LARGEST_LOG = 700
_FILLED = 2e-9  # of a capacity; what minimums may leave of a link, or exceed it by, and still just fill it


def faults(
    allocation: Allocation, prices: Sequence[float], unit: float, alpha: float, any_path: bool, tolerance: float
) -> list[str]:
    """What is wrong, given each arc's price. Each link and flow is judged on its own scale."""
    problem, routing = allocation.problem, allocation.routing
    capacities, rates = problem.network.capacities.tolist(), allocation.path_rates.tolist()
    if len(prices) != len(capacities) or not all(0 <= price < math.inf for price in (*prices, *rates)):
        return ["every link must have a price, and prices and rates must be finite and not negative"]
    routes = [routing.parts_of(path) for path in range(len(routing))]
    reserved = _sums(routes, problem.minimums[routing.owners].tolist())
    filled = {arc for arc, load in reserved.items() if load >= capacities[arc] * (1 - _FILLED)}
    found = list(_link_faults(problem, _sums(routes, rates), prices, tolerance))
    cheapest = _cheapest(problem, prices) if any_path else None
    least = _least_stake(allocation, unit, alpha)

    for number, flow in enumerate(problem.flows):
        paths, fixed = routing.paths_of(number), problem.routing.paths_of(number)
        is_free = bool(cheapest and flow.path is None and paths and fixed)
        if not is_free and list(map(routing.arcs_of, paths)) != list(map(problem.routing.arcs_of, fixed)):
            found.append(f"flow {flow.name}: it must take its fixed path if it has a route")
            continue
        if not paths:
            continue
        costs = {path: math.fsum(prices[arc] * part for arc, part in routes[path].items()) for path in paths}
        price = cheapest(number) if cheapest and is_free else costs[paths[0]]
        rate, floor, demand = math.fsum(rates[p] for p in paths), problem.minimums[number], problem.demands[number]
        leeway, waste = tolerance * rate, math.fsum(rates[path] * (costs[path] - price) for path in paths)
        if alpha < 1:  # the best rate may then be zero, or too small to tell from it
            widths = (capacities[arc] / part for path in paths for arc, part in routes[path].items())
            leeway += tolerance * min([demand, *widths]) / 10
        # The logarithm of what one more Mbit/s is worth, over its price, at a little less and a little more.
        less, more = (
            _log(flow.weight) - alpha * _log(each / unit) - _log(price) for each in (rate - leeway, rate + leeway)
        )
        if not floor * (1 - _ROUNDING) <= rate <= demand * (1 + _FILLED):
            fault = "its rate is not between its minimum and its demand"
        elif rate + leeway < demand and more > tolerance and filled.isdisjoint(routes[paths[0]]):
            fault = "more would be worth more to it than it costs, and it has less than its demand"
        elif rate - leeway > floor and less < -tolerance:
            fault = "its last Mbit/s costs more than it is worth"
        elif math.fsum(rates[path] for path in paths if costs[path] > price * (1 + tolerance)) > leeway:
            fault = "it uses a path that is dearer than its cheapest"
        elif is_free and waste > max(tolerance * least, _FINEST * rate * price):
            fault = "its detours cost more than is negligible for other flows"
        else:
            continue
        found.append(f"flow {flow.name}: {fault}")
    if any_path and (blind := blind_spot(allocation, prices)):
        found.append(blind)
    return found


def blind_spot(allocation: Allocation, prices: Sequence[float]) -> str | None:
    """A link that a flow uses and could avoid, at a price that is lost in the rounding of what that flow pays.

    Nothing then shows that the flow is right to take that link from those for whom its price counts.
    """
    import networkx as nx

    problem, routing, network = allocation.problem, allocation.routing, allocation.problem.network
    for path, owner in enumerate(routing.owners.tolist()):
        flow, price = problem.flows[owner], math.fsum(prices[arc] for arc in routing.parts_of(path))
        for arc in routing.arcs_of(path) if flow.path is None and allocation.path_rates[path] else ():
            if 0 < prices[arc] < _VISIBLE * price:
                graph = _graph(problem, prices)
                graph.remove_edge(*network.ends(arc), key=arc)
                if nx.has_path(graph, flow.src, flow.dst):
                    return f"flow {flow.name}: rounding hides the price of {network.arc_name(arc)} from it"
    return None


def _least_stake(allocation: Allocation, unit: float, alpha: float) -> float:
    """The least that any flow's rate is worth to it. Below α = 1 that may be nothing, and is no yardstick."""
    pairs = zip(allocation.problem.weights.tolist(), allocation.rates.tolist(), strict=True)
    stakes = [_log(weight * rate) - alpha * _log(rate / unit) for weight, rate in pairs if rate > 0 and alpha >= 1]
    return math.exp(min([*stakes, _LARGEST_LOG]))


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -1e300


def _sums(routes: Sequence[Mapping[int, float]], per_path: Sequence[float]) -> Mapping[int, float]:
    carried: defaultdict[int, list[float]] = defaultdict(list)
    for route, value in zip(routes, per_path, strict=True):
        for arc, part in route.items():
            carried[arc].append(value * part)
    return {arc: math.fsum(values) for arc, values in carried.items()}


def _link_faults(
    problem: Problem, loads: Mapping[int, float], prices: Sequence[float], tolerance: float
) -> Iterator[str]:
    for arc, capacity in enumerate(problem.network.capacities.tolist()):
        if loads.get(arc, 0.0) > capacity * (1 + _FILLED):
            yield f"{problem.network.arc_name(arc)} is overloaded"
        elif prices[arc] and loads.get(arc, 0.0) < capacity * (1 - tolerance):
            yield f"{problem.network.arc_name(arc)} has a price but is not full"


def _cheapest(problem: Problem, prices: Sequence[float]) -> Callable[[int], float]:
    """What gives the price of a flow's cheapest path, access links included."""
    import networkx as nx

    graph = _graph(problem, prices)
    distances = cache(lambda source: nx.single_source_dijkstra_path_length(graph, source))
    return lambda flow: float(distances(problem.flows[flow].src)[problem.flows[flow].dst])


def _graph(problem: Problem, prices: Sequence[float]) -> nx.MultiDiGraph[str]:
    import networkx as nx

    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    for arc, capacity in enumerate(problem.network.capacities.tolist()):
        if capacity > 0:
            graph.add_edge(*problem.network.ends(arc), key=arc, weight=prices[arc])
    return graph
