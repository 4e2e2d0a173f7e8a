"""A round with practical constants: section 5.1's rules, with steps as large as stay stable."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._splits import NO_ARC, Splits, along, total, widened

_TOLL = 0.1  # times ε / m of the fullest arc's cost, so that all tolls together stay small beside it
_FOREIGN_TOLL = 10.0  # further tolls on an arc that background load alone would make the fullest


@dataclass(frozen=True)
class Limits:
    """The flow control rules. In a round, an agent's flow f on an arc of capacity c may

    - rise by `up` × f + `seed` × c × the agent's part of all demand (at least an equal part), and
    - fall by `down` × f + `drain` × its demand, which lets a path close.

    A path with a share s of the demand seems dearer by `inertia` × (1 - s), so a move must gain that much.
    """

    inertia: float
    up: float
    seed: float
    down: float
    drain: float

    @classmethod
    def at(cls, epsilon: float, board: Billboard) -> Limits:
        """As in the paper, the limits shrink with ε / log m: the change of load that multiplies a cost by e."""
        unit = epsilon / math.log(board.arcs)
        drain = unit * min(0.05, epsilon / 2)
        return cls(inertia=epsilon / 4, up=2 * unit, seed=unit * board.congestion, down=unit / 2, drain=drain)


def practical_round(
    agents: Agents, splits: Splits, board: Billboard, epsilon: float, background: Floats, most_paths: int
) -> Splits:
    """Every agent at once moves flow to its cheapest path, from each dearer one in proportion to the saving."""
    if not board.congestion:
        return splits
    limits, owners, count = Limits.at(epsilon, board), splits.owners, len(agents)
    costs = board.costs + _tolls(agents, board, epsilon, background)
    paid = along(splits.rows, costs).sum(axis=1) * (1 + limits.inertia * (1 - splits.shares))
    best, found = _least_of_each(owners, paid, count), agents.cheapest(costs)
    offers = along(found, costs).sum(axis=1) * (1 + limits.inertia)
    opens = (offers < paid[best]) & (np.bincount(owners) < most_paths)
    targets = np.where(opens[:, None], widened(found, splits.rows.shape[1]), widened(splits.rows[best], found.shape[1]))
    least = np.where(opens, offers, paid[best])[owners]
    dear = np.flatnonzero((paid > least) & (agents.demands[owners] > 0))
    if not len(dear):
        return splits

    taken = np.zeros(len(owners))
    taken[dear] = limits.down * splits.shares[dear] * (1 - least[dear] / paid[dear])
    smallest = _least_of_each(owners[dear], splits.shares[dear], count)
    movers = np.flatnonzero(smallest >= 0)
    taken[dear[smallest[movers]]] += limits.drain
    taken = np.minimum(taken, splits.shares)
    wanted, granted = total(owners, taken, count), np.zeros(count)
    granted[movers] = np.minimum(1, _room(agents, splits, movers, targets[movers], limits) / wanted[movers])
    return splits.moved(taken * granted[owners], targets, wanted * granted)


def _tolls(agents: Agents, board: Billboard, epsilon: float, background: Floats) -> Floats:
    """A small fixed cost for each arc. Far below the congestion, it keeps flows on one short, quiet path."""
    tolls = _TOLL * epsilon / board.arcs * (1 + _FOREIGN_TOLL * agents.utilizations(background) / board.congestion)
    return agents.utilizations(tolls)


def _least_of_each(owners: Ints, values: Floats, count: int) -> Ints:
    """For each owner, the position of its least value; -1 if it has none."""
    least, positions = np.full(count, np.inf), np.full(count, -1, dtype=np.intp)
    np.minimum.at(least, owners, values)
    ties = np.flatnonzero(values == least[owners])
    np.maximum.at(positions, owners[ties], ties)
    return positions


def _room(agents: Agents, splits: Splits, movers: Ints, targets: Ints, limits: Limits) -> Floats:
    """The share of its demand that each mover may add to its target path."""
    arcs, demands = len(agents.capacities), agents.demands[movers]
    paths, places = np.nonzero(np.isin(splits.owners, movers)[:, None] & (splits.rows > NO_ARC))
    keys, index = np.unique(splits.owners[paths] * arcs + splits.rows[paths, places], return_inverse=True)
    wanted = movers[:, None] * arcs + targets
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    own = total(index, splits.shares[paths], len(keys))[found] * (keys[found] == wanted)
    parts = np.maximum(demands / agents.demands.sum(), 1 / len(agents))
    seeds = along(targets, agents.capacities, np.inf) * (limits.seed * parts / demands)[:, None]
    room: Floats = (limits.up * own + seeds).min(axis=1)
    return room
