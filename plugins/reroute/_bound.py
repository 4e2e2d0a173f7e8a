"""Lower bounds on the congestion. They judge the agents' work and play no part in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from fairmeter._arrays import Floats
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._splits import along

_LEVELS = 0.5, 0.1, 0.01


def lower_bound(agents: Agents, costs: Floats, background: Floats) -> float:
    """A congestion that no routing beats: the least that the traffic can cost, over what all capacity costs."""
    least = agents.demands @ along(agents.cheapest(costs), costs).sum(axis=1)
    worth = agents.capacities[agents.limited] @ costs[agents.limited]
    return float((least + (agents.access_loads + background) @ costs) / worth) if worth else 0.0


def variants(agents: Agents, costs: Floats) -> Iterator[Floats]:
    """The costs, then one equal cost on the arcs that matter most, which is exact if those are the tightest cut."""
    yield costs
    worth = np.zeros(len(costs))
    worth[agents.limited] = costs[agents.limited] * agents.capacities[agents.limited]
    for level in _LEVELS:
        yield (worth > level * worth.max(initial=0.0)).astype(np.float64)


def best_bound(agents: Agents, candidates: Iterable[Floats], background: Floats) -> tuple[float, Floats]:
    """The highest of several costs' bounds, and those costs."""
    return max(((lower_bound(agents, costs, background), costs) for costs in candidates), key=lambda each: each[0])
