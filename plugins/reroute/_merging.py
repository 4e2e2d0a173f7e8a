"""Makes the agents' splits fit for switches, where each subflow costs a meter: few paths, and no tiny ones.

This step is central, and does not feed back into the rounds. There are two methods:

- `greedy` takes one agent at a time and tries every merge of its smallest path, at O(paths × arcs) a merge.
- `batched` does that only for heavy agents. Light ones pool their small paths on their cheapest one, many at a time.
  It is used when thousands of agents have small paths.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints
from fairmeter.plugins._paths import Path, sum_by_index
from fairmeter.plugins.reroute._agents import PathShares, Splits, argmin_by_owner
from fairmeter.plugins.reroute._rounds import RoutingState

MergeMethod = Literal["none", "greedy", "batched"]

_MAX_SMALL_FRACTION = 0.005  # of a flow's widest path; a faster subflow is never too small, however slow the network
_UNREACHABLE_SHARE = 2.0  # as the minimum share of an idle agent, it makes all its paths small
_SHARPNESS = 300.0  # of the smooth maximum that judges a merge
_TIE = 1e-5  # of the congestion; within it the first merge tried wins, so that rounds agree
_MAX_GREEDY_AGENTS = 2000
_MAX_LIGHT_IMPACT = 2e-3  # of the congestion; what a light agent's small paths may add to any arc
_BATCH_IMPACT = 1e-2  # the same, summed over a batch


def merge_small_paths(state: RoutingState, max_paths: int, min_rate: float) -> tuple[Splits, MergeMethod]:
    """Leave each agent at most `max_paths` paths, none below `min_rate` Mbit/s, adding least to the congestion."""
    agents = state.agents
    splits = state.splits
    owners = splits.owners
    count = len(agents)
    bottlenecks = splits.paths.least(agents.capacities[splits.paths.arcs])
    widest = np.zeros(count)
    np.maximum.at(widest, owners, bottlenecks)
    rates = agents.demands * agents.scale(state.loads)
    min_rates = np.minimum(min_rate, _MAX_SMALL_FRACTION * widest)
    min_shares = np.divide(min_rates, rates, out=np.full(count, _UNREACHABLE_SHARE), where=rates > 0)
    is_small = (splits.shares < min_shares[owners]) | (_size_ranks(splits) >= max_paths)
    to_merge = np.unique(owners[is_small & (np.bincount(owners)[owners] > 1)])
    if not len(to_merge):
        return splits, "none"

    # An arc's level is its utilization over the congestion. The levels follow each merge.
    congestion = state.congestion if state.congestion else 1.0
    levels = state.utilizations / congestion
    level_per_mbps = agents.utilizations(np.ones(len(levels))) / congestion
    small_totals = sum_by_index(owners, splits.shares * is_small, count)
    narrowest = bottlenecks[argmin_by_owner(owners, bottlenecks, count)]
    impacts = small_totals * agents.demands / congestion / narrowest
    is_light = (impacts[to_merge] < _MAX_LIGHT_IMPACT) & (len(to_merge) > _MAX_GREEDY_AGENTS)
    heavy = to_merge[~is_light]
    light = to_merge[is_light]

    is_heavy_path = np.isin(owners, heavy)
    merged = splits[np.flatnonzero(is_heavy_path)].to_dict()
    for agent in heavy[np.argsort(-rates[heavy], kind="stable")].tolist():
        level_per_share = level_per_mbps * agents.demands[agent]
        merged[agent] = _merge_greedily(merged[agent], max_paths, min_shares[agent], levels, level_per_share)

    shares = np.where(is_heavy_path, 0.0, splits.shares)
    large_counts = np.bincount(owners[~is_small], minlength=count)
    pool_may_stand_alone = (large_counts == 0) | ((small_totals >= min_shares) & (large_counts < max_paths))
    may_take_pool = ~is_small | pool_may_stand_alone[owners]
    for paths in _batches(owners, light, impacts):
        batch = splits[paths]
        costs = np.exp(_SHARPNESS * (levels - levels.max())) * level_per_mbps
        shares[paths] = _pool_small_shares(batch, is_small[paths], may_take_pool[paths], costs)
        levels += batch.paths.loads((shares[paths] - batch.shares) * agents.demands[batch.owners]) * level_per_mbps

    parts = [Splits(owners, splits.paths, shares), Splits.from_dict(merged, len(levels))]
    return Splits.concatenate(parts), "batched" if len(light) else "greedy"


def _size_ranks(splits: Splits) -> Ints:
    """Rank each path among its agent's, from 0 for the largest."""
    order = np.lexsort((-splits.shares, splits.owners))
    sorted_owners = splits.owners[order]
    ranks = np.empty(len(order), dtype=np.intp)
    ranks[order] = np.arange(len(order)) - np.searchsorted(sorted_owners, sorted_owners)
    return ranks


def _batches(owners: Ints, agents: Ints, impacts: Floats) -> list[Ints]:
    """Group these agents' paths in batches of about equal impact. The lightest come last, and even out the others."""
    agents = agents[np.argsort(-impacts[agents], kind="stable")]
    batch_of_agent = np.full(len(impacts), -1)
    batch_of_agent[agents] = np.cumsum(impacts[agents]) // _BATCH_IMPACT
    batch_of_path = batch_of_agent[owners]
    order = np.argsort(batch_of_path, kind="stable")
    starts = np.searchsorted(batch_of_path[order], np.arange(batch_of_agent.max() + 2))
    return [order[start:end] for start, end in pairwise(starts.tolist()) if end > start]


def _pool_small_shares(
    splits: Splits, is_small: NDArray[np.bool_], may_take_pool: NDArray[np.bool_], costs: Floats
) -> Floats:
    """Put all of each agent's small shares on its cheapest path that may take them. Return the new shares."""
    agents, owners = np.unique(splits.owners, return_inverse=True)
    path_costs = np.where(may_take_pool, splits.paths.sums(costs), np.inf)
    targets = argmin_by_owner(owners, path_costs, len(agents))
    shares = np.where(is_small, 0.0, splits.shares)
    shares[targets] += sum_by_index(owners, splits.shares * is_small, len(agents))
    return shares


def _merge_greedily(
    shares: PathShares, max_paths: int, min_share: float, levels: Floats, level_per_share: Floats
) -> PathShares:
    """Merge or top up one agent's smallest path until none is too small or too many. Updates `levels` in place."""
    shares = dict(shares)
    while len(shares) > 1:
        *others, smallest = sorted(shares, key=lambda path: shares[path], reverse=True)
        shortfall = min_share - shares[smallest]
        has_too_many = len(shares) > max_paths
        if not has_too_many and shortfall <= 0:
            break
        moves = [(smallest, other, shares[smallest]) for other in others]
        for other in others:
            can_top_up = not has_too_many and shares[other] - shortfall > min_share
            moves.append((other, smallest, shortfall if can_top_up else shares[other]))

        best, new_levels = _best_move(moves, levels, level_per_share)
        levels[:] = new_levels
        source, target, share = moves[best]
        shares[source] -= share
        shares[target] = math.nextafter(shares[target] + share, math.inf)  # a top-up must not fall short by rounding
        if shares[source] <= 0:
            del shares[source]
    return shares


def _best_move(moves: list[tuple[Path, Path, float]], levels: Floats, level_per_share: Floats) -> tuple[int, Floats]:
    """Pick the move of a share from one path to another that leaves the lowest smooth maximum of the levels.

    Returns its index, and the levels after it.
    """
    share_changes = np.zeros((len(moves), len(levels)))
    for row, (source, target, share) in zip(share_changes, moves, strict=True):
        row[list(source)] -= share
        row[list(target)] += share
    new_levels = levels + share_changes * level_per_share
    peaks = new_levels.max(axis=1)
    smooth_peaks = peaks + np.log(np.exp(_SHARPNESS * (new_levels - peaks[:, None])).sum(axis=1)) / _SHARPNESS
    best = int(np.argmax(smooth_peaks <= smooth_peaks.min() + _TIE))
    return best, new_levels[best]
