"""A round in which the agents take turns, a batch at a time, and the billboard is brought up to date in between.

Thousands of agents that move at once all make for the same cheap links, so their steps must be tiny. A batch is a small
part of the traffic, and can go as far as helps.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._practical import bids, tolls
from fairmeter.plugins.reroute._splits import Splits

_BATCHES = 64
_PACES = np.append(0.0, 3.0 ** np.arange(-12, 3))  # the share of its demand that an agent moves, over the saving


def round_in_turn(
    agents: Agents, splits: Splits, epsilon: float, background: Floats, most_paths: int, pulse: Pulse | None
) -> Splits:
    """Agents with the same sinks go together, since one search serves them all."""
    loads = agents.loads(splits) + background
    movers = agents.free[agents.demands[agents.free] > 0]
    batches = np.array_split(movers[np.argsort(agents.sink_of[movers], kind="stable")], _BATCHES)
    turn_of = np.full(len(agents), -1)
    for turn, batch in enumerate(batches):
        turn_of[batch] = turn
    turns = turn_of[splits.owners]
    parts = [splits[np.flatnonzero(turns < 0)]]
    for turn in np.unique(turns[turns >= 0]).tolist():
        own = splits[np.flatnonzero(turns == turn)]
        board = Billboard(agents, loads, epsilon)
        part, shift = _turn(agents, own, board, tolls(agents, board, epsilon, background), epsilon / 4, most_paths)
        parts.append(part)
        loads = loads + shift
        if pulse:
            pulse.beat()
    return Splits.joined(parts)


def _turn(
    agents: Agents, own: Splits, board: Billboard, toll: Floats, inertia: float, most_paths: int
) -> tuple[Splits, Floats]:
    """A batch moves flow to its cheapest paths, at the pace that leaves the least potential; and how loads shift."""
    batch, owners = np.unique(own.owners, return_inverse=True)
    bid = bids(agents, batch, Splits(owners, own.paths, own.shares), board.costs + toll, inertia, most_paths)
    pool, count = bid.pool, len(owners)
    taken = np.minimum(own.shares[:, None], bid.savings[:, None] * _PACES)
    to_targets = csr_array((np.ones(count), bid.targets[owners], np.arange(count + 1)), (count, len(pool.shares)))
    changes = to_targets.T @ taken
    changes[:count] -= taken
    shifts = (pool.paths.matrix.T @ (changes * agents.demands[batch[pool.owners], None])).T
    pace = int(np.argmin(board.potential(shifts) + shifts @ toll))
    return Splits(batch[pool.owners], pool.paths, pool.shares + changes[:, pace]), shifts[pace]
