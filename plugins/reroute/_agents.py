"""The agents, their splits and the billboard."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins._paths import Path, Paths, total
from fairmeter.plugins._search import Trees, within_hops

Held = dict[Path, float]

_CELLS = 1 << 17  # of a table that stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Splits:
    """Path `p` of `paths` carries `shares[p]` of the demand of agent `owners[p]`.

    An agent's shares sum to one, so flow is conserved whatever the demands become. `owners` never decreases.
    """

    owners: Ints
    paths: Paths
    shares: Floats
    _last: list[Floats] = field(default_factory=list, init=False, repr=False)

    def __getitem__(self, chosen: Ints) -> Splits:
        return Splits(self.owners[chosen], self.paths[chosen], self.shares[chosen])

    def loads(self, demands: Floats) -> Floats:
        """What each arc carries. A round asks several times, so the last answer is kept."""
        if not self._last or self._last[0] is not demands:
            self._last[:] = demands, self.paths.loads(self.shares * demands[self.owners])
        return self._last[1]

    def shares_on(self, agents: Ints, paths: Paths) -> Floats:
        """For each arc of each agent's one of `paths`, the share of its demand that crosses it now. `agents` ascend.

        A dense table of agents and arcs is the quickest way to add up, if it is made a few rows at a time.
        """
        own, count, found = self.paths, int(self.owners[-1]) + 1, np.empty(len(paths.arcs))
        firsts, block = np.searchsorted(self.owners, np.arange(count + 1)), max(1, _CELLS // own.size)
        places = (agents % block * own.size).repeat(paths.lengths) + paths.arcs
        for start in range(0, count, block):
            rows = firsts[start : start + block + 1]
            held, offsets = slice(rows[0], rows[-1]), own.offsets[rows]
            entries = self.shares[held].repeat(own.lengths[held]), own.arcs[offsets[0] : offsets[-1]]
            table = csr_array((*entries, offsets - offsets[0]), shape=(len(rows) - 1, own.size)).toarray()
            asked = slice(*paths.offsets[np.searchsorted(agents, [start, start + block])])
            found[asked] = table.ravel()[places[asked]]
        return found

    def settled(self) -> Splits:
        """After a change: the paths in their agents' order, the empty ones closed, and the shares summing to one."""
        order = np.argsort(self.owners, kind="stable")
        kept = order[self.shares[order] > 0]
        owners, shares = self.owners[kept], self.shares[kept]
        paths = self.paths if np.array_equal(kept, np.arange(len(order))) else self.paths[kept]
        return Splits(owners, paths, shares / total(owners, shares, 0)[owners])

    @classmethod
    def joined(cls, parts: Sequence[Splits]) -> Splits:
        """The splits of different agents, together and settled."""
        owners, shares = (np.concatenate(each) for each in zip(*((p.owners, p.shares) for p in parts), strict=True))
        return cls(owners, Paths.joined(part.paths for part in parts), shares).settled()

    @classmethod
    def of(cls, held: Mapping[int, Held], arcs: int) -> Splits:
        """From some agents' paths and their shares, in a network of so many arcs."""
        paths = Paths.of([path for own in held.values() for path in own], arcs)
        owners = np.array([agent for agent, own in held.items() for _ in own], dtype=np.intp)
        shares = np.array([share for own in held.values() for share in own.values()], dtype=np.float64)
        return cls(owners, paths, shares).settled()

    def held(self) -> dict[int, Held]:
        """Each agent's paths and their shares."""
        held: dict[int, Held] = {agent: {} for agent in np.unique(self.owners).tolist()}
        for owner, path, share in zip(self.owners.tolist(), self.paths.listed(), self.shares.tolist(), strict=True):
            held[owner][path] = held[owner].get(path, 0.0) + share
        return held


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


_EXPONENT = 400.0  # at most, either way; keeps every cost finite and above zero


class Billboard:
    """The routing metric (Figure 2): an arc costs m^(utilization / μ) / capacity, up to one common factor.

    μ is `epsilon` times the congestion, or with `dyadic` the power of two below that.
    """

    def __init__(self, agents: Agents, loads: Floats, epsilon: float, *, dyadic: bool = False) -> None:
        limited, utilizations = agents.limited, agents.utilizations(loads)
        self.congestion = float(utilizations.max(initial=0.0))
        self.arcs = max(len(limited), 4)  # m; with fewer, log m would leave the costs all but flat
        self.mu = epsilon * (self.congestion or 1.0)
        if dyadic:
            self.mu = 2.0 ** math.floor(math.log2(self.mu))
        self._agents, self._steepness = agents, math.log(self.arcs) / self.mu
        self._exponents = exponents = (utilizations[limited] - self.congestion) * self._steepness
        self.costs: Floats = np.zeros(len(loads))
        self.costs[limited] = np.exp(np.maximum(exponents, -_EXPONENT)) / agents.capacities[limited]

    def potential(self, shifts: Floats) -> Floats:
        """The paper's Φ, of which the costs are the slopes, after each row of `shifts` is added to the loads."""
        limited = self._agents.limited
        exponents = self._exponents + shifts[:, limited] * (self._steepness / self._agents.capacities[limited])
        return np.asarray(np.exp(np.clip(exponents, -_EXPONENT, _EXPONENT)).sum(axis=1) / self._steepness)
