"""Makes the agents' splits fit for switches, where each path costs a meter: few paths, and no slivers."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints
from fairmeter.plugins._paths import total
from fairmeter.plugins.reroute._agents import Held, Splits
from fairmeter.plugins.reroute._rounds import Standing, least_of_each

_SLIVER = 0.005  # no more of a flow's widest path than this counts as a sliver, however slow the network
_SHARPNESS = 300.0  # of the smooth maximum that judges a merge
_INDIFFERENCE = 1e-5  # of the congestion; within it the plainest merge wins, so that rounds agree
_CROWD = 2000  # untidy agents; with more, the light ones are merged in batches
_LIGHT = 2e-3  # of the congestion; the most that a light agent's small paths add to any arc
_BATCH = 1e-2  # the same, summed over a batch


def tidied(standing: Standing, max_paths: int, min_rate: float) -> Splits:
    """Merge or top up small paths, each time in the way that adds least to the congestion."""
    agents, splits, owners = standing.agents, standing.splits, standing.splits.owners
    loads, background = standing.loads()
    widths, widest = splits.paths.least(agents.capacities[splits.paths.arcs]), np.zeros(len(agents))
    np.maximum.at(widest, owners, widths)
    rates = agents.demands * agents.scale(loads)
    least = np.divide(np.minimum(min_rate, _SLIVER * widest), rates, out=np.full(len(rates), 2.0), where=rates > 0)
    is_small = (splits.shares < least[owners]) | (_ranks(splits) >= max_paths)
    untidy = np.unique(owners[is_small & (np.bincount(owners)[owners] > 1)])
    if not len(untidy):
        return splits
    utilizations = agents.utilizations(loads + background)
    top = utilizations.max() or 1.0
    levels, per_rate = utilizations / top, agents.utilizations(np.ones(len(loads))) / top
    pooled = total(owners, splits.shares * is_small, len(agents))
    weights = pooled * agents.demands / top / widths[least_of_each(owners, widths, len(agents))]
    is_light = (weights[untidy] < _LIGHT) & (len(untidy) > _CROWD)
    heavy, light = untidy[~is_light], untidy[is_light]

    is_heavy = np.isin(owners, heavy)
    held, shares = splits[np.flatnonzero(is_heavy)].held(), np.where(is_heavy, 0.0, splits.shares)
    for agent in heavy[np.argsort(-rates[heavy], kind="stable")].tolist():
        held[agent] = _merged(held[agent], max_paths, least[agent], levels, per_rate * agents.demands[agent])
    large = np.bincount(owners[~is_small], minlength=len(agents))
    may_stand = (large == 0) | ((pooled >= least) & (large < max_paths))
    for batch in _batches(owners, light, weights) if len(light) else ():
        own, costs = splits[batch], np.exp(_SHARPNESS * (levels - levels.max())) * per_rate
        shares[batch] = _pooled(own, is_small[batch], may_stand[own.owners], costs)
        levels += own.paths.loads((shares[batch] - own.shares) * agents.demands[own.owners]) * per_rate
    return Splits.joined([Splits(owners, splits.paths, shares), Splits.of(held, len(loads))])


def _ranks(splits: Splits) -> Ints:
    """For each path, how many of its agent's come before it, the largest first."""
    order, ranks = np.lexsort((-splits.shares, splits.owners)), np.empty(len(splits.owners), dtype=np.intp)
    ranks[order] = np.arange(len(order)) - np.searchsorted(splits.owners[order], splits.owners[order])
    return ranks


def _batches(owners: Ints, agents: Ints, weights: Floats) -> list[Ints]:
    """These agents' paths, in batches of about equal weight. The lightest come last, and even out what others did."""
    agents, numbers = agents[np.argsort(-weights[agents], kind="stable")], np.full(len(weights), -1)
    numbers[agents] = np.cumsum(weights[agents]) // _BATCH
    order = np.argsort(numbers[owners], kind="stable")
    starts = np.searchsorted(numbers[owners][order], np.arange(numbers.max() + 2))
    return [order[start:end] for start, end in pairwise(starts.tolist()) if end > start]


def _pooled(own: Splits, is_small: NDArray[np.bool_], may_stand: NDArray[np.bool_], costs: Floats) -> Floats:
    """Each agent puts all its small shares on its cheapest path: a large one, or any if they `may_stand` alone."""
    agents, owners = np.unique(own.owners, return_inverse=True)
    chosen = least_of_each(owners, np.where(is_small & ~may_stand, np.inf, own.paths.sums(costs)), len(agents))
    shares = np.where(is_small, 0.0, own.shares)
    shares[chosen] += total(owners, own.shares * is_small, len(agents))
    return shares


def _merged(own: Held, max_paths: int, least: float, levels: Floats, per_share: Floats) -> Held:
    """One agent's tidy paths. `levels`, each arc's utilization over the congestion, is kept up to date."""
    own = dict(own)
    while len(own) > 1:
        *others, smallest = sorted(own, key=own.__getitem__, reverse=True)
        lacking = least - own[smallest]
        if len(own) <= max_paths and lacking <= 0:
            break
        moves = [(smallest, other, own[smallest]) for other in others]
        for other in others:
            can_spare = len(own) <= max_paths and own[other] - lacking > least
            moves.append((other, smallest, lacking if can_spare else own[other]))
        outcomes = np.zeros((len(moves), len(levels)))
        for outcome, (source, target, share) in zip(outcomes, moves, strict=True):
            outcome[list(source)] -= share
            outcome[list(target)] += share
        outcomes = levels + outcomes * per_share
        peaks = outcomes.max(axis=1)
        smooth = peaks + np.log(np.exp(_SHARPNESS * (outcomes - peaks[:, None])).sum(axis=1)) / _SHARPNESS
        choice = int(np.argmax(smooth <= smooth.min() + _INDIFFERENCE))
        source, target, share = moves[choice]
        levels[:] = outcomes[choice]
        own[source] -= share
        own[target] = math.nextafter(own[target] + share, math.inf)  # a top-up must not fall short by rounding
        if own[source] <= 0:
            del own[source]
    return own
