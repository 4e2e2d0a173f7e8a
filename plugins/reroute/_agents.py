"""The paper's model: agents with demands, their splits over paths, and the billboard of link costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins._paths import Path, Paths, sum_by_index
from fairmeter.plugins._search import CheapestAllowedPaths, ShortestPathTrees, hop_bounded_paths, search_paths

PathShares = dict[Path, float]  # one agent's paths, each with its share of the agent's demand

_MIN_RATE = 1e-30  # Mbit/s; within this range no cost or load overflows
_MAX_RATE = 1e30
_MAX_EXPONENT = 400.0  # either way; keeps every cost finite and above zero
_MIN_ARC_COUNT = 4  # with a smaller m, log m would leave the costs all but flat
_BLOCK_CELLS = 1 << 17  # a table of this size stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Splits:
    """Path `p` of `paths` carries `shares[p]` of the demand of agent `owners[p]`.

    Once `normalised`, `owners` never decreases and an agent's shares sum to one, so flow is conserved whatever the
    demands become.
    """

    owners: Ints
    paths: Paths
    shares: Floats

    @classmethod
    def from_dict(cls, by_agent: Mapping[int, PathShares], arc_count: int) -> Splits:
        """Build normalised splits from some agents' paths and shares."""
        paths = Paths.of([path for shares in by_agent.values() for path in shares], arc_count)
        owners = [agent for agent, shares in by_agent.items() for _ in shares]
        values = [share for shares in by_agent.values() for share in shares.values()]
        return cls(np.array(owners, dtype=np.intp), paths, np.array(values, dtype=np.float64)).normalised()

    @classmethod
    def concatenate(cls, parts: Sequence[Splits]) -> Splits:
        """Join the splits of different agents, and normalise them."""
        owners = np.concatenate([part.owners for part in parts])
        shares = np.concatenate([part.shares for part in parts])
        return cls(owners, Paths.joined(part.paths for part in parts), shares).normalised()

    def __getitem__(self, paths: Ints) -> Splits:
        return Splits(self.owners[paths], self.paths[paths], self.shares[paths])

    def to_dict(self) -> dict[int, PathShares]:
        """Return each agent's paths and shares."""
        by_agent: dict[int, PathShares] = {agent: {} for agent in np.unique(self.owners).tolist()}
        for agent, path, share in zip(self.owners.tolist(), self.paths.listed(), self.shares.tolist(), strict=True):
            by_agent[agent][path] = by_agent[agent].get(path, 0.0) + share
        return by_agent

    def normalised(self) -> Splits:
        """Sort the paths by agent, drop the empty ones, and make each agent's shares sum to one."""
        order = np.argsort(self.owners, kind="stable")
        kept = order[self.shares[order] > 0]
        owners = self.owners[kept]
        shares = self.shares[kept]
        is_unchanged = np.array_equal(kept, np.arange(len(order)))
        paths = self.paths if is_unchanged else self.paths[kept]
        return Splits(owners, paths, shares / sum_by_index(owners, shares, 0)[owners])

    def shares_along(self, agents: Ints, paths: Paths) -> Floats:
        """Return, for each arc of `paths[i]`, the share of the demand of `agents[i]` that crosses it now.

        `agents` must ascend. A dense table of agents and arcs is the quickest way to add up, if it is built a block of
        agents at a time.
        """
        arc_count = self.paths.size
        agent_count = int(self.owners[-1]) + 1
        block = max(1, _BLOCK_CELLS // arc_count)
        first_paths = np.searchsorted(self.owners, np.arange(agent_count + 1))
        cells = (agents % block * arc_count).repeat(paths.lengths) + paths.arcs
        shares = np.empty(len(paths.arcs))
        for start in range(0, agent_count, block):
            bounds = first_paths[start : start + block + 1]
            block_paths = slice(bounds[0], bounds[-1])
            offsets = self.paths.offsets[bounds]
            entries = self.shares[block_paths].repeat(self.paths.lengths[block_paths])
            arcs = self.paths.arcs[offsets[0] : offsets[-1]]
            table = csr_array((entries, arcs, offsets - offsets[0]), shape=(len(bounds) - 1, arc_count)).toarray()
            first, last = paths.offsets[np.searchsorted(agents, [start, start + block])]
            shares[first:last] = table.ravel()[cells[first:last]]
        return shares


class Agents:
    """One agent for each flow that has a route: agent `i` is flow `flows[i]` of the problem.

    A *free* agent may choose its paths: it is not pinned, and its ends are on different switches. An agent with no
    demand asks for the narrowest capacity on its default path.
    """

    def __init__(self, problem: Problem, max_hops: int | None) -> None:
        if max_hops is not None and problem.by != "hops":
            cause = f"it needs routing by hops, since the shortest path by {problem.by} may have more"
            raise InputError(cause, place=("options", "reroute", "max_hops"))
        network = problem.network
        routing = problem.routing
        self.problem = problem
        self.max_hops = max_hops
        self.flows = routing.owners
        self.capacities = network.capacities
        self.limited_arcs = np.flatnonzero((self.capacities > 0) & np.isfinite(self.capacities))
        stated = problem.demands[self.flows]
        self.demands: Floats = np.where(np.isfinite(stated), stated, routing.least(self.capacities))
        self._refuse_extreme_rates()

        self.default_paths = Paths(routing.offsets.copy(), routing.arcs.copy(), len(self.capacities))
        self.min_hops: Ints = np.diff(routing.offsets)
        hop_limit = len(network.switches) - 1
        if max_hops is not None:
            hop_limit = min(max_hops, hop_limit)
        self.hop_limits: Ints = np.maximum(self.min_hops, hop_limit)

        is_pinned = np.array([problem.flows[flow].path is not None for flow in self.flows.tolist()], dtype=bool)
        self._is_free = ~is_pinned & (self.min_hops > 0)
        self.free = np.flatnonzero(self._is_free)
        self._sources, self._sinks = problem.terminals[:, self.flows]
        self.sink_numbers: Ints = np.unique(self._sinks, return_inverse=True)[1]

        # Shifted by one, since -1 stands for an end that has no access link.
        access_arcs = problem.access_arcs[:, self.flows].ravel() + 1
        self.access_loads = sum_by_index(access_arcs, np.tile(self.demands, 2), len(self.capacities) + 1)[1:]

    def __len__(self) -> int:
        return len(self.flows)

    def default_splits(self) -> Splits:
        """Put every demand whole on its pinned path, or its shortest."""
        return Splits(np.arange(len(self)), self.default_paths, np.ones(len(self)))

    def loads(self, splits: Splits) -> Floats:
        """Return the Mbit/s on each arc, access links included, if every demand is sent in full."""
        return splits.paths.loads(splits.shares * self.demands[splits.owners]) + self.access_loads

    def utilizations(self, loads: Floats) -> Floats:
        """Divide each arc's load by its capacity. Arcs that are down or unlimited get zero."""
        utilizations = np.zeros(len(loads))
        utilizations[self.limited_arcs] = loads[self.limited_arcs] / self.capacities[self.limited_arcs]
        return utilizations

    def scale(self, loads: Floats) -> float:
        """Return the one factor, at most 1, by which all demands must shrink for these loads to fit."""
        return 1 / float(self.utilizations(loads).max(initial=1.0))

    def capacity_cost(self, costs: Floats) -> float:
        """Return Σ capacity × cost over the limited arcs."""
        return float(self.capacities[self.limited_arcs] @ costs[self.limited_arcs])

    def cheapest_paths(self, costs: Floats) -> Paths:
        """Return each agent's cheapest path within its hop limit, or its pinned one."""
        return _replace_paths(self.default_paths, self.free, self.search(costs, self.free))

    def cheapest_costs(self, costs: Floats, batch: Ints) -> tuple[Floats, Callable[[Ints], Paths]]:
        """Return what the cheapest paths of a `batch` of agents cost, and a function that traces some of them.

        The function takes the positions in the batch of free agents. Tracing costs more than the search.
        """
        is_free = self._is_free[batch]
        free = batch[is_free]
        among_free = np.cumsum(is_free) - 1
        path_costs = np.zeros(len(batch)) if is_free.all() else self.default_paths.sums(costs)[batch]
        if self.max_hops:
            paths = self.search(costs, free)
            path_costs[is_free] = paths.sums(costs)
            return path_costs, lambda positions: paths[among_free[positions]]
        found = search_paths(self.problem, costs, self._usable_arcs(costs), self.flows[free])
        path_costs[is_free] = found.costs
        return path_costs, lambda positions: found.paths(among_free[positions])

    def search(self, costs: Floats, agents: Ints) -> Paths:
        """Find the cheapest paths of some free agents. An infinite cost bars an arc; with no path, one is empty."""
        network = self.problem.network
        arcs = self._usable_arcs(costs)
        sources = self._sources[agents]
        sinks = self._sinks[agents]
        limits = self.hop_limits[agents]
        if self.problem.allowed_paths is not None:
            found = CheapestAllowedPaths(self.problem.allowed_paths, costs, arcs, self.flows[agents], limits)
            return found.paths(np.arange(len(agents)))
        paths = ShortestPathTrees(network, costs, arcs, sources, sinks).paths(np.arange(len(agents)))
        too_long = np.flatnonzero(paths.lengths > limits)
        if not len(too_long):
            return paths
        shorter = hop_bounded_paths(network, costs, arcs, sources[too_long], sinks[too_long], limits[too_long])
        return _replace_paths(paths, too_long, shorter)

    def _usable_arcs(self, costs: Floats) -> Ints:
        arcs = self.limited_arcs
        return arcs[(arcs < self.problem.network.switch_arcs) & np.isfinite(costs[arcs])]

    def _refuse_extreme_rates(self) -> None:
        allowed = f"reroute takes rates from {_MIN_RATE:g} to {_MAX_RATE:g} Mbit/s"
        arc = _first_extreme(self.capacities)
        if arc is not None:
            raise InputError(f"{self.problem.network.arc_name(arc)}: capacity: {allowed}, not {self.capacities[arc]:g}")
        agent = _first_extreme(self.demands)
        if agent is not None:
            name = self.problem.flows[self.flows[agent]].name
            raise InputError(f"demand: {allowed}, not {self.demands[agent]:g}", subject=Subject("flow", name))


def _first_extreme(rates: Floats) -> int | None:
    """Return the index of the first rate that is out of range, but for zero and infinity."""
    extremes = np.flatnonzero((rates > 0) & np.isfinite(rates) & ((rates < _MIN_RATE) | (rates > _MAX_RATE)))
    return int(extremes[0]) if len(extremes) else None


def _replace_paths(paths: Paths, positions: Ints, replacements: Paths) -> Paths:
    if len(positions) == len(paths):
        return replacements
    selection = np.arange(len(paths))
    selection[positions] = len(paths) + np.arange(len(positions))
    return Paths.joined([paths, replacements])[selection]


def argmin_by_owner(owners: Ints, values: Floats, count: int) -> Ints:
    """Return, for each of `count` owners, the last index of its smallest value; -1 if it has none."""
    minimums = np.full(count, np.inf)
    np.minimum.at(minimums, owners, values)
    ties = np.flatnonzero(values == minimums[owners])
    indices = np.full(count, -1, dtype=np.intp)
    np.maximum.at(indices, owners[ties], ties)
    return indices


class Billboard:
    """What every agent reads at the start of a round: the link costs of Figure 2, up to one common factor.

    An arc costs m^(utilization / μ) / capacity, where m is `arc_count`. μ is `epsilon` times the congestion, or with
    `round_mu` the power of two below that. With `log_multipliers`, each arc's cost is multiplied by its multiplier.
    """

    def __init__(
        self,
        agents: Agents,
        loads: Floats,
        epsilon: float,
        *,
        round_mu: bool = False,
        log_multipliers: Floats | None = None,
    ) -> None:
        arcs = agents.limited_arcs
        utilizations = agents.utilizations(loads)
        self.epsilon = epsilon
        self.congestion = float(utilizations.max(initial=0.0))
        self.arc_count = max(len(arcs), _MIN_ARC_COUNT)
        self.mu = epsilon * self.congestion if self.congestion else epsilon
        if round_mu:
            self.mu = 2.0 ** math.floor(math.log2(self.mu))
        self._agents = agents
        self._steepness = math.log(self.arc_count) / self.mu
        self._exponents = (utilizations[arcs] - self.congestion) * self._steepness
        self.log_multipliers = np.zeros(len(loads)) if log_multipliers is None else log_multipliers
        if log_multipliers is not None:
            self._exponents += log_multipliers[arcs]
            self._exponents -= self._exponents.max()
        self.costs: Floats = np.zeros(len(loads))
        self.costs[arcs] = np.exp(np.maximum(self._exponents, -_MAX_EXPONENT)) / agents.capacities[arcs]

    @property
    def slopes(self) -> Floats:
        """How much each arc's cost rises for each Mbit/s of load."""
        return self._agents.utilizations(self.costs * self._steepness)  # that is, over each capacity

    def potential(self, load_changes: Floats) -> Floats:
        """Return the paper's Φ, of which the costs are the slopes, after each row of `load_changes`."""
        arcs = self._agents.limited_arcs
        exponents = self._exponents + load_changes[:, arcs] * (self._steepness / self._agents.capacities[arcs])
        return np.asarray(np.exp(np.clip(exponents, -_MAX_EXPONENT, _MAX_EXPONENT)).sum(axis=1) / self._steepness)
