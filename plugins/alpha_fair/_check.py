"""Verifies that rates are α-fair, from the rates and the link prices alone. It shares no code with the solver."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from fairmeter import Allocation, Flow, Problem

if TYPE_CHECKING:
    import networkx as nx

_ROUNDING = 1e-12  # relative
_MIN_VISIBLE_WASTE = 1e-10  # of what a flow pays; rounding hides less
_MIN_VISIBLE_PRICE = 1e3 * _MIN_VISIBLE_WASTE  # of a path's price; below it, hidden waste could be 0.1% of a rate
_FULL_TOLERANCE = 2e-9  # of a capacity; minimums this near it, on either side, fill the link exactly
_MAX_LOG = 700  # its exponential still fits a float
_LOG_ZERO = -1e300  # finite, so that it can be multiplied by α = 0


class Certificate(NamedTuple):
    """Each arc's price for rates in multiples of `unit` Mbit/s, and the problem that they claim to solve."""

    prices: Sequence[float]
    unit: float
    alpha: float
    any_path: bool
    tolerance: float


def find_faults(allocation: Allocation, certificate: Certificate) -> list[str]:
    """List the optimality conditions that fail. Each link and each flow is judged on its own scale."""
    prices = certificate.prices
    numbers = [*prices, *allocation.path_rates.tolist()]
    if len(prices) != len(allocation.problem.network.capacities) or not all(0 <= x < math.inf for x in numbers):
        return ["every link must have a price, and prices and rates must be finite and not negative"]
    checker = _OptimalityChecker(allocation, certificate)
    faults = list(checker.link_faults())
    for number, flow in enumerate(allocation.problem.flows):
        if fault := checker.flow_fault(number):
            faults.append(f"flow {flow.name}: {fault}")
    hidden = find_hidden_price(allocation, prices) if certificate.any_path else None
    if hidden:
        faults.append(hidden)
    return faults


def find_hidden_price(allocation: Allocation, prices: Sequence[float]) -> str | None:
    """Name a link that a flow uses and could avoid, whose price is lost in the rounding of what that flow pays.

    Nothing then shows that the flow is right to take that link from the flows for which its price counts.
    """
    problem = allocation.problem
    routing = allocation.routing
    for path, owner in enumerate(routing.owners.tolist()):
        flow = problem.flows[owner]
        if flow.path is not None or not allocation.path_rates[path]:
            continue
        path_price = math.fsum(prices[arc] for arc in routing.parts_of(path))
        for arc in routing.arcs_of(path):
            if 0 < prices[arc] < _MIN_VISIBLE_PRICE * path_price and _can_avoid(problem, prices, owner, arc):
                return f"flow {flow.name}: rounding hides the price of {problem.network.arc_name(arc)} from it"
    return None


def _can_avoid(problem: Problem, prices: Sequence[float], flow: int, arc: int) -> bool:
    """Tell whether a flow may take a path without this arc."""
    import networkx as nx

    allowed = problem.allowed_paths
    if allowed is not None:
        return any(arc not in allowed.arcs_of(path) for path in allowed.paths_of(flow))
    graph = _priced_graph(problem, prices)
    graph.remove_edge(*problem.network.ends(arc), key=arc)
    return bool(nx.has_path(graph, problem.flows[flow].src, problem.flows[flow].dst))


class _OptimalityChecker:
    """The Karush-Kuhn-Tucker conditions, in plain Python."""

    def __init__(self, allocation: Allocation, certificate: Certificate) -> None:
        self._allocation = allocation
        self._problem = allocation.problem
        self._certificate = certificate
        self._capacities = self._problem.network.capacities.tolist()
        self._rates = allocation.path_rates.tolist()
        routing = allocation.routing
        self._routes = [routing.parts_of(path) for path in range(len(routing))]
        reserved = self._loads(self._problem.minimums[routing.owners].tolist())
        self._filled_by_minimums = {
            arc for arc, load in reserved.items() if load >= self._capacities[arc] * (1 - _FULL_TOLERANCE)
        }
        self._distances: dict[str, Mapping[str, float]] = {}

    def link_faults(self) -> Iterator[str]:
        """Yield the links that are overloaded, or have a price without being full."""
        loads = self._loads(self._rates)
        arc_name = self._problem.network.arc_name
        for arc, capacity in enumerate(self._capacities):
            load = loads.get(arc, 0.0)
            if load > capacity * (1 + _FULL_TOLERANCE):
                yield f"{arc_name(arc)} is overloaded"
            elif self._certificate.prices[arc] and load < capacity * (1 - self._certificate.tolerance):
                yield f"{arc_name(arc)} has a price but is not full"

    def flow_fault(self, number: int) -> str | None:
        """Return the first condition that a flow fails, if any."""
        problem = self._problem
        routing = self._allocation.routing
        tolerance = self._certificate.tolerance
        flow = problem.flows[number]
        paths = routing.paths_of(number)
        fixed_paths = [problem.routing.arcs_of(path) for path in problem.routing.paths_of(number)]
        may_choose = bool(self._certificate.any_path and flow.path is None and paths and fixed_paths)
        if not may_choose and [routing.arcs_of(path) for path in paths] != fixed_paths:
            return "it must take its fixed path if it has a route"
        if not paths:
            return None

        path_prices = {path: self._path_price(path) for path in paths}
        price = self._cheapest_price(flow) if may_choose else path_prices[paths[0]]
        rate = math.fsum(self._rates[path] for path in paths)
        minimum = problem.minimums[number]
        demand = problem.demands[number]
        margin = tolerance * rate
        if self._certificate.alpha < 1:  # the best rate may then be zero, or too small to tell from it
            widths = [self._capacities[arc] / part for path in paths for arc, part in self._routes[path].items()]
            margin += tolerance * min([demand, *widths]) / 10

        if not minimum * (1 - _ROUNDING) <= rate <= demand * (1 + _FULL_TOLERANCE):
            return "its rate is not between its minimum and its demand"
        can_rise = rate + margin < demand and self._filled_by_minimums.isdisjoint(self._routes[paths[0]])
        if can_rise and self._log_marginal(flow, rate + margin) - _log(price) > tolerance:
            return "more would be worth more to it than it costs, and it has less than its demand"
        can_fall = rate - margin > minimum
        if can_fall and self._log_marginal(flow, rate - margin) - _log(price) < -tolerance:
            return "its last Mbit/s costs more than it is worth"
        dearer_paths = [path for path in paths if path_prices[path] > price * (1 + tolerance)]
        if math.fsum(self._rates[path] for path in dearer_paths) > margin:
            return "it uses a path that is dearer than its cheapest"
        waste = math.fsum(self._rates[path] * (path_prices[path] - price) for path in paths)
        if may_choose and waste > max(tolerance * self._min_payment, _MIN_VISIBLE_WASTE * rate * price):
            return "its detours cost more than is negligible for other flows"
        return None

    def _loads(self, path_rates: Sequence[float]) -> dict[int, float]:
        terms: defaultdict[int, list[float]] = defaultdict(list)
        for route, rate in zip(self._routes, path_rates, strict=True):
            for arc, part in route.items():
                terms[arc].append(rate * part)
        return {arc: math.fsum(values) for arc, values in terms.items()}

    def _path_price(self, path: int) -> float:
        return math.fsum(self._certificate.prices[arc] * part for arc, part in self._routes[path].items())

    def _cheapest_price(self, flow: Flow) -> float:
        """Return the price of a flow's cheapest path of all that it may take, access links included."""
        import networkx as nx

        allowed = self._problem.allowed_paths
        if allowed is not None:
            paths = allowed.paths_of(self._problem.index[flow.name])
            return min(math.fsum(self._certificate.prices[arc] for arc in allowed.parts_of(path)) for path in paths)
        if flow.src not in self._distances:
            self._distances[flow.src] = nx.single_source_dijkstra_path_length(self._graph, flow.src)
        return float(self._distances[flow.src][flow.dst])

    def _log_marginal(self, flow: Flow, rate: float) -> float:
        """Return the logarithm of a flow's marginal utility at a rate."""
        return _log(flow.weight) - self._certificate.alpha * _log(rate / self._certificate.unit)

    @cached_property
    def _graph(self) -> nx.MultiDiGraph[str]:
        return _priced_graph(self._problem, self._certificate.prices)

    @cached_property
    def _min_payment(self) -> float:
        """The least rate × marginal utility of any flow. Below α = 1 that may be zero, so it sets no limit there."""
        logs: list[float] = [_MAX_LOG]
        if self._certificate.alpha >= 1:
            for flow, rate in zip(self._problem.flows, self._allocation.rates.tolist(), strict=True):
                if rate > 0:
                    logs.append(math.log(rate) + self._log_marginal(flow, rate))
        return math.exp(min(logs))


def _log(value: float) -> float:
    return math.log(value) if value > 0 else _LOG_ZERO


def _priced_graph(problem: Problem, prices: Sequence[float]) -> nx.MultiDiGraph[str]:
    """Build a graph of the working arcs, weighted by price and keyed by number."""
    import networkx as nx

    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    for arc, capacity in enumerate(problem.network.capacities.tolist()):
        if capacity > 0:
            graph.add_edge(*problem.network.ends(arc), key=arc, weight=prices[arc])
    return graph
