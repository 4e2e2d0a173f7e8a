"""Makes the agents' splits fit for switches, where each path costs a meter: few paths, and no slivers."""

from __future__ import annotations

import math

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.reroute._splits import Held, Splits, along
from fairmeter.plugins.reroute._standing import Standing

_SLIVER = 0.005  # no more of a flow's widest path than this counts as a sliver, however slow the network
_SHARPNESS = 300.0  # of the smooth maximum that judges a merge
_INDIFFERENCE = 1e-5  # of the congestion; within it the plainest merge wins, so that rounds agree


def tidied(standing: Standing, max_paths: int, min_rate: float) -> Splits:
    """Merge or top up small paths, each time in the way that adds least to the congestion."""
    agents, splits = standing.agents, standing.splits
    loads, background = standing.loads()
    widths = np.zeros(len(agents))
    np.maximum.at(widths, splits.owners, along(splits.rows, agents.capacities, np.inf).min(axis=1))
    rates = agents.demands * agents.scale(loads)
    least = np.divide(np.minimum(min_rate, _SLIVER * widths), rates, out=np.full(len(rates), 2.0), where=rates > 0)
    counts = np.bincount(splits.owners)[splits.owners]
    untidy = np.unique(splits.owners[(counts > max_paths) | ((counts > 1) & (splits.shares < least[splits.owners]))])
    if not len(untidy):
        return splits
    held, utilizations = splits.held(), agents.utilizations(loads + background)
    top = utilizations.max() or 1.0
    levels, per_rate = utilizations / top, agents.utilizations(np.ones(len(loads))) / top
    for agent in untidy[np.argsort(-rates[untidy], kind="stable")]:
        held[agent] = _merged(held[agent], max_paths, least[agent], levels, per_rate * agents.demands[agent])
    return Splits.of(held)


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
