"""The commodities: what each asks for, and the cheapest path that it may take."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins._search import Trees, within_hops
from fairmeter.plugins.reroute._splits import Splits

_RATES = 1e-30, 1e30  # Mbit/s; within these, no cost or load overflows


class Agents:
    """One agent for each flow that has a route: agent `i` is flow `flows[i]` of the problem."""

    def __init__(self, problem: Problem, max_hops: int | None) -> None:
        network, routing = problem.network, problem.routing
        self.problem, self.flows, self.max_hops = problem, routing.owners, max_hops
        self.capacities = network.capacities
        self.limited = np.flatnonzero((self.capacities > 0) & np.isfinite(self.capacities))
        stated = problem.demands[self.flows]
        self.demands: Floats = np.where(np.isfinite(stated), stated, routing.least(self.capacities))
        self._refuse_extremes()
        self.shortest = Paths(routing.offsets.copy(), routing.arcs.copy(), len(self.capacities))
        self.fewest_hops: Ints = np.diff(routing.offsets)
        longest = len(network.switches) - 1
        self.hop_bounds: Ints = np.maximum(self.fewest_hops, min(max_hops or longest, longest))
        is_pinned = np.array([problem.flows[flow].path is not None for flow in self.flows.tolist()], dtype=bool)
        self._is_free = ~is_pinned & (self.fewest_hops > 0)
        self.free = np.flatnonzero(self._is_free)
        self._sources, self._sinks = problem.terminals[:, self.flows]
        self.sink_of: Ints = np.unique(self._sinks, return_inverse=True)[1]
        access = problem.access_arcs[:, self.flows].ravel() + 1
        self.access_loads = total(access, np.tile(self.demands, 2), len(self.capacities) + 1)[1:]

    def __len__(self) -> int:
        return len(self.flows)

    def _refuse_extremes(self) -> None:
        least, most = _RATES
        span = f"reroute takes rates from {least:g} to {most:g} Mbit/s"
        for arc in self.limited[(self.capacities[self.limited] < least) | (self.capacities[self.limited] > most)]:
            raise InputError(f"{self.problem.network.arc_name(arc)}: capacity: {span}, not {self.capacities[arc]:g}")
        for agent in np.flatnonzero((self.demands > 0) & ((self.demands < least) | (self.demands > most))):
            name = self.problem.flows[self.flows[agent]].name
            raise InputError(f"demand: {span}, not {self.demands[agent]:g}", subject=Subject("flow", name))

    def on_shortest_paths(self) -> Splits:
        """Every demand whole on its pinned path, or that of the fewest hops."""
        return Splits(np.arange(len(self)), self.shortest, np.ones(len(self)))

    def loads(self, splits: Splits) -> Floats:
        """What each arc carries, access links included, if every demand is sent in full."""
        return splits.loads(self.demands) + self.access_loads

    def utilizations(self, loads: Floats) -> Floats:
        """Each arc's load over its capacity; zero where it is down or is no limit."""
        utilizations = np.zeros(len(loads))
        utilizations[self.limited] = loads[self.limited] / self.capacities[self.limited]
        return utilizations

    def scale(self, loads: Floats) -> float:
        """The one factor, at most 1, by which all demands must shrink for these loads to fit."""
        return 1 / float(self.utilizations(loads).max(initial=1.0))

    def cheapest(self, costs: Floats) -> Paths:
        """For each agent, its cheapest path within its hop bound, or its pinned one."""
        return _replaced(self.shortest, self.free, self.search(costs, self.free))

    def offers(self, costs: Floats, batch: Ints) -> tuple[Floats, Callable[[Ints], Paths]]:
        """What the cheapest paths of some agents cost, and a function that gives free ones' paths, by their places."""
        is_free = self._is_free[batch]
        least = np.zeros(len(batch)) if is_free.all() else self.shortest.sums(costs)[batch]
        free, places = batch[is_free], np.cumsum(is_free) - 1
        if self.max_hops:
            found = self.search(costs, free)
            least[is_free] = found.sums(costs)
            return least, lambda chosen: found[places[chosen]]
        trees = Trees(self.problem.network, costs, self._open_arcs(costs), self._sources[free], self._sinks[free])
        least[is_free] = trees.costs
        return least, lambda chosen: trees.paths(places[chosen])

    def search(self, costs: Floats, agents: Ints) -> Paths:
        """The cheapest paths of some free agents. An infinite cost bars an arc; with no path, one is empty."""
        network, arcs = self.problem.network, self._open_arcs(costs)
        sources, sinks, bounds = self._sources[agents], self._sinks[agents], self.hop_bounds[agents]
        found = Trees(network, costs, arcs, sources, sinks).paths(np.arange(len(agents)))
        if not len(far := np.flatnonzero(found.lengths > bounds)):
            return found
        return _replaced(found, far, within_hops(network, costs, arcs, sources[far], sinks[far], bounds[far]))

    def _open_arcs(self, costs: Floats) -> Ints:
        return self.limited[(self.limited < self.problem.network.switch_arcs) & np.isfinite(costs[self.limited])]


def _replaced(paths: Paths, places: Ints, others: Paths) -> Paths:
    if len(places) == len(paths):
        return others
    chosen = np.arange(len(paths))
    chosen[places] = len(paths) + np.arange(len(places))
    return Paths.joined([paths, others])[chosen]
