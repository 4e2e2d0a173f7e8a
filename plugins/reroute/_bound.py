"""Lower bounds on the congestion. They judge the agents' work and play no part in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from fairmeter import Floats
from fairmeter.plugins._paths import total
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._splits import Splits

_REPAIRS = 12
_LEVELS = 0.5, 0.1, 0.01
_BARRIERS = 0.002  # the most of the bound that is given up to bar narrow arcs


def lower_bound(agents: Agents, costs: Floats, background: Floats) -> float:
    """A congestion that no routing beats: the least that the traffic can cost, over what all capacity costs."""
    least = agents.demands @ agents.offers(costs, np.arange(len(agents)))[0]
    worth = agents.capacities[agents.limited] @ costs[agents.limited]
    return float((least + (agents.access_loads + background) @ costs) / worth) if worth else 0.0


def variants(agents: Agents, costs: Floats) -> Iterator[Floats]:
    """The costs, then one equal cost on the arcs that matter most, which is exact if those are the tightest cut."""
    capacities = agents.capacities[agents.limited]
    worth = costs[agents.limited] * capacities
    cuts = (np.where(worth > level * worth.max(initial=0.0), 1.0, 0.0) for level in _LEVELS)
    for chosen in (costs[agents.limited], *cuts):
        # An idle, narrow arc would be a free short cut, though barring it adds next to nothing to the worth.
        barrier = np.minimum(_BARRIERS * (chosen @ capacities) / max(len(capacities), 1) / capacities, chosen.sum())
        variant = np.zeros(len(costs))
        variant[agents.limited] = np.maximum(chosen, barrier)
        yield variant


def repairs(agents: Agents, splits: Splits, costs: Floats, congestion: float) -> Iterator[Floats]:
    """Ever dearer costs on short cuts too narrow for the agents that they tempt, up to what those agents pay."""
    paid = total(splits.owners, splits.shares * splits.paths.sums(costs), len(agents))
    for _ in range(_REPAIRS):
        paths = agents.cheapest(costs)
        widths = agents.capacities[paths.arcs]
        narrowest, savings = paths.least(widths), paid - paths.sums(costs)
        tempted = (narrowest < agents.demands / (2 * congestion or 1.0)) & (savings > 0)
        if not tempted.any():
            return
        places = np.flatnonzero(tempted[paths.numbers] & (widths == narrowest[paths.numbers]))
        firsts = places[np.unique(paths.numbers[places], return_index=True)[1]]
        rises = np.zeros(len(costs))
        np.maximum.at(rises, paths.arcs[firsts], savings[tempted])
        yield (costs := costs + rises)


def best_bound(agents: Agents, candidates: Iterable[Floats], background: Floats) -> tuple[float, Floats]:
    """The highest of several costs' bounds, and those costs."""
    return max(((lower_bound(agents, costs, background), costs) for costs in candidates), key=lambda each: each[0])
