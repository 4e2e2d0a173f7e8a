"""Where the rerouting stands between two rounds, and how it goes on when the problem changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fairmeter import Allocation, Floats, InputError, Observation
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._splits import Held, Splits

COARSEST = 0.5  # the ε of the opening round, and of the round after an upset
_SMOOTHING = 0.5  # the weight of the newest observation
_COUNTER_NOISE = 0.02  # of the flows' own load on an arc; so much background is put down to the counters
_UPSET = 3.0  # ε rises to this many times a jump in a link's load, taken as a share of the congestion


@dataclass(frozen=True, eq=False)
class Standing:
    """The agents' flows and the billboard's ε, which decide the next round, and a record of the rounds so far.

    `background` is the load in Mbit/s that no flow accounts for. `costs` is a running mean, for the lower bound.
    """

    agents: Agents
    splits: Splits
    background: Floats
    costs: Floats
    epsilon: float = COARSEST
    rounds: int = 0
    history: tuple[tuple[int, float], ...] = ()

    @classmethod
    def opening(cls, agents: Agents) -> Standing:
        """Every demand on its shortest path."""
        return cls(agents, agents.on_shortest_paths(), *np.zeros((2, len(agents.capacities))))

    def loads(self) -> tuple[Floats, Floats]:
        """The agents' loads at their full demands, and the background enlarged to match if those must shrink."""
        loads = self.agents.loads(self.splits)
        return loads, self.background / self.agents.scale(loads)

    def utilizations(self) -> Floats:
        """What the billboard shows."""
        return self.agents.utilizations(np.add(*self.loads()))


def resumed(agents: Agents, previous: Allocation, observed: Observation | None) -> Standing:
    """Go on from any policy's allocation. The more the loads have jumped since, the coarser the next steps."""
    old, new = previous.problem.network, agents.problem.network
    if [old.nodes[node] for node in old.tails] != [new.nodes[node] for node in new.tails]:
        return Standing.opening(agents)
    before = previous.state if isinstance(previous.state, Standing) else None
    standing = before or Standing.opening(agents)
    background = standing.background
    if observed is not None:
        background = background + _SMOOTHING * (_unexplained(previous, observed, background) - background)
    background = np.where(agents.capacities > 0, background, 0.0)
    if before is None:
        splits = _carried(agents, previous, _paths_of(previous), background)
        return replace(standing, splits=splits, background=background)

    splits = before.splits
    if agents is not before.agents:
        held = {int(before.agents.flows[agent]): own for agent, own in splits.held().items()}
        splits = _carried(agents, previous, held, background)
    standing = replace(before, agents=agents, splits=splits, background=background)
    jump = np.abs(_profile(standing) - _profile(before)).max(initial=0.0)
    if np.any(agents.capacities > before.agents.capacities):  # an empty link that comes up changes no load
        jump = 1.0
    return replace(standing, epsilon=max(before.epsilon, min(COARSEST, _UPSET * float(jump))))


def _profile(standing: Standing) -> Floats:
    """Each arc's utilization as a share of the highest. Scaling all demands alike leaves it as it is."""
    utilizations = standing.utilizations()
    return utilizations / (utilizations.max(initial=0.0) or 1.0)


def _unexplained(previous: Allocation, observed: Observation, otherwise: Floats) -> Floats:
    """Each arc's counted load, less what the flows' own meters let through."""
    counted = np.asarray(observed.loads, dtype=np.float64)
    if counted.shape != otherwise.shape:
        raise InputError(f"observation: loads has {counted.size} entries, but the network has {len(otherwise)} arcs")
    rates = previous.rates
    passed = np.array([observed.passed.get(flow.name, np.nan) for flow in previous.problem.flows])
    used = np.divide(passed, rates, out=np.ones(len(rates)), where=np.isfinite(passed) & (rates > 0))
    own = previous.routing.incidence.T @ (previous.path_rates * used[previous.routing.owners])
    return np.where(np.isfinite(counted), np.maximum(counted - (1 + _COUNTER_NOISE) * own, 0), otherwise)


def _paths_of(previous: Allocation) -> dict[int, Held]:
    held: dict[int, Held] = {}
    for path in np.flatnonzero(previous.path_rates > 0).tolist():
        flow, arcs = int(previous.routing.owners[path]), previous.routing.arcs_of(path)
        own = held.setdefault(flow, {})
        own[arcs] = own.get(arcs, 0.0) + float(previous.path_rates[path] / previous.rates[flow])
    return held


def _carried(agents: Agents, previous: Allocation, before: dict[int, Held], background: Floats) -> Splits:
    """Flows keep the paths that are still allowed. A newcomer, or a lost path's share, takes the cheapest path."""
    problem, old = agents.problem, previous.problem
    usable, held = (agents.capacities > 0).tolist(), agents.on_shortest_paths().held()
    ends, old_ends = problem.terminals.T.tolist(), old.terminals.T.tolist()
    homeless: dict[int, float] = {}
    fixed = np.isin(np.arange(len(agents)), agents.free, invert=True).astype(np.float64)
    loads = agents.loads(replace(agents.on_shortest_paths(), shares=fixed))
    for agent in agents.free.tolist():
        flow = agents.flows[agent]
        number = old.index.get(problem.flows[flow].name, -1)
        own = before.get(number, {}) if number >= 0 and old_ends[number] == ends[flow] else {}
        held[agent] = {
            path: share
            for path, share in own.items()
            if len(path) <= agents.hop_bounds[agent] and all(usable[arc] for arc in path)
        }
        for path, share in held[agent].items():
            loads[list(path)] += share * agents.demands[agent]
        if not own or len(held[agent]) < len(own):
            homeless[agent] = sum(share for path, share in own.items() if path not in held[agent]) or 1.0
    costs = Billboard(agents, loads + background / agents.scale(loads), COARSEST).costs
    found = agents.search(costs, np.array(list(homeless), dtype=np.intp))
    for (agent, share), path in zip(homeless.items(), found.listed(), strict=True):
        held[agent][path] = held[agent].get(path, 0.0) + share
    return Splits.of(held, len(loads))
