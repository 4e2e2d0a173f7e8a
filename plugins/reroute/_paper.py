"""A round exactly as in Figures 3 and 4, with the constants of the proof."""

from __future__ import annotations

import math

import numpy as np

from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._splits import Splits


def paper_round(agents: Agents, splits: Splits, board: Billboard, epsilon: float) -> Splits:
    """Each agent pushes flow onto its cheapest unsaturated paths, and pulls it from all its paths in proportion."""
    log_m = math.log2(board.arcs)
    inertia = epsilon / (40 * log_m)  # α
    speed = inertia * epsilon / log_m  # β
    seeds = agents.capacities * board.mu / log_m / ((1 + speed) * max(len(agents), 1)) * math.log2(1 + inertia / 8)
    held = splits.held()
    for agent in agents.free[agents.demands[agents.free] > 0].tolist():
        own, demand = held[agent], agents.demands[agent]
        flow = np.zeros(len(seeds))
        for path, share in own.items():
            flow[list(path)] += share * demand
        push = (1 + speed) * np.maximum(flow, seeds) - flow  # Δ⁺
        pull = demand * speed / (4 * agents.hop_bounds[agent])  # Δ⁻, summed over the arcs that leave the source
        while pull > 0:
            path = agents.search(np.where(push > 0, board.costs, np.inf), np.array([agent])).listed()[0]
            arcs = list(path)
            if not arcs or demand * (1 + inertia) * board.costs[arcs].sum() >= flow @ board.costs:
                break
            moved = min(push[arcs].min(), pull)  # δ
            flow *= 1 - moved / demand
            flow[arcs] += moved
            push[arcs] -= moved
            pull -= moved
            own = {each: share * (1 - moved / demand) for each, share in own.items()}
            own[path] = own.get(path, 0.0) + moved / demand
        held[agent] = own
    return Splits.of(held, len(seeds))
