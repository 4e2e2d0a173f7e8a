"""The commodities: what each asks for, and the cheapest path that it may take."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, InputError, Ints, Problem, offsets_of
from fairmeter.plugins.reroute._splits import NO_ARC, Splits, rows_of, total, widened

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
        self.shortest = rows_of(routing)
        self.fewest_hops: Ints = np.diff(routing.offsets)
        longest = len(network.switches) - 1
        self.hop_bounds: Ints = np.maximum(self.fewest_hops, min(max_hops or longest, longest))
        is_pinned = np.array([problem.flows[flow].path is not None for flow in self.flows.tolist()], dtype=bool)
        self.free = np.flatnonzero(~is_pinned & (self.fewest_hops > 0))
        self._sources, self._sinks = problem.terminals[:, self.flows]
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
            raise InputError(f"flow {name}: demand: {span}, not {self.demands[agent]:g}")

    def on_shortest_paths(self) -> Splits:
        """Every demand whole on its pinned path, or that of the fewest hops."""
        return Splits(np.arange(len(self)), self.shortest, np.ones(len(self)))

    def loads(self, splits: Splits) -> Floats:
        """What each arc carries, access links included, if every demand is sent in full."""
        return splits.loads(self.demands, len(self.capacities)) + self.access_loads

    def utilizations(self, loads: Floats) -> Floats:
        """Each arc's load over its capacity; zero where it is down or is no limit."""
        utilizations = np.zeros(len(loads))
        utilizations[self.limited] = loads[self.limited] / self.capacities[self.limited]
        return utilizations

    def scale(self, loads: Floats) -> float:
        """The one factor, at most 1, by which all demands must shrink for these loads to fit."""
        return 1 / float(self.utilizations(loads).max(initial=1.0))

    def cheapest(self, costs: Floats) -> Ints:
        """A row for each agent: its cheapest path within its hop bound, or its pinned one."""
        found = self.search(costs, self.free)
        rows = widened(self.shortest, found.shape[1])
        rows[self.free] = widened(found, rows.shape[1])
        return rows

    def search(self, costs: Floats, agents: Ints) -> Ints:
        """The cheapest paths of some free agents. An infinite cost bars an arc; with no path, a row is empty."""
        if not len(agents):
            return np.empty((0, 1), dtype=np.intp)
        network = self.problem.network
        arcs = self.limited[(self.limited < network.switch_arcs) & np.isfinite(costs[self.limited])]
        rows = self._by_dijkstra(costs, arcs, agents)
        too_long = np.count_nonzero(rows > NO_ARC, axis=1) > self.hop_bounds[agents]
        if too_long.any():
            rows[too_long] = widened(self._by_hops(costs, arcs, agents[too_long]), rows.shape[1])
        return rows

    def _by_dijkstra(self, costs: Floats, arcs: Ints, agents: Ints) -> Ints:
        """Searches from the sinks against the arcs, so that a tree gives a path from its first arc on."""
        network, size = self.problem.network, len(self.problem.network.switches)
        arcs = arcs[np.argsort(costs[arcs], kind="stable")]
        keys, cheapest = np.unique(network.heads[arcs] * size + network.tails[arcs], return_index=True)
        arcs = arcs[cheapest]
        starts = offsets_of(np.bincount(network.heads[arcs], minlength=size)).astype(np.int32)
        graph = csr_array((costs[arcs], network.tails[arcs].astype(np.int32), starts), shape=(size, size))
        roots, trees = np.unique(self._sinks[agents], return_inverse=True)
        nexts = dijkstra(graph, indices=roots, return_predecessors=True)[1].astype(np.intp)
        leaving = np.full(nexts.shape, NO_ARC, dtype=np.intp)
        leaving[nexts >= 0] = arcs[np.searchsorted(keys, (nexts * size + np.arange(size))[nexts >= 0])]
        columns = [leaving[trees, self._sources[agents]]]
        while (last := columns[-1]).max() > NO_ARC:
            columns.append(np.where(last > NO_ARC, leaving[trees, network.heads[last.clip(0)]], NO_ARC))
        return np.stack(columns[:-1] or columns, axis=1)

    def _by_hops(self, costs: Floats, arcs: Ints, agents: Ints) -> Ints:
        """Bellman and Ford's search, a layer for each hop. A layer counts only if it gains, so no path loops."""
        network, bounds = self.problem.network, self.hop_bounds[agents]
        roots, trees = np.unique(self._sinks[agents], return_inverse=True)
        distances = np.full((len(network.switches), len(roots)), np.inf)
        distances[roots, np.arange(len(roots))] = 0
        tails, layers = network.tails[arcs], []
        for _ in range(bounds.max()):
            offers = distances[network.heads[arcs]] + costs[arcs, None]
            best = distances.copy()
            np.minimum.at(best, tails, offers)
            winners, tree = np.nonzero((offers == best[tails]) & (offers < distances[tails]))
            layers.append(np.full(distances.shape, NO_ARC, dtype=np.intp))
            layers[-1][tails[winners], tree] = arcs[winners]
            distances = best
        rows = np.full((len(agents), len(layers)), NO_ARC, dtype=np.intp)
        at, lengths = self._sources[agents], np.zeros(len(agents), dtype=np.intp)
        for hops in range(len(layers), 0, -1):
            arc = layers[hops - 1][at, trees]
            moving = np.flatnonzero((arc > NO_ARC) & (bounds >= hops))
            rows[moving, lengths[moving]], at[moving] = arc[moving], network.heads[arc[moving]]
            lengths[moving] += 1
        return rows
