"""A round with practical constants: section 5.1's rules, with steps as large as stay stable."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._splits import Splits

_TOLL = 0.1  # times ε / m of the fullest arc's cost, so that all tolls together stay small beside it
_FOREIGN_TOLL = 10.0  # further tolls on an arc that background load alone would make the fullest
_ROUNDING = 1e-12  # relative; a path that seems cheaper by less may be one that the agent has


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


@dataclass(frozen=True, eq=False)
class Bids:
    """Where some agents would move flow. The `pool` is their paths, and then the new ones that they would open, empty.

    `targets` has each agent's cheapest path in the pool. `savings` has, for each old path, the share of its cost that
    a move would save.
    """

    pool: Splits
    targets: Ints
    savings: Floats


def bids(agents: Agents, batch: Ints, own: Splits, costs: Floats, inertia: float, most_paths: int) -> Bids:
    """The bids of a `batch` of agents. In `own` and in the answer, an agent is known by its place in the batch."""
    owners, wants = own.owners, agents.demands[batch] > 0
    paid = own.paths.sums(costs) * (1 + inertia * (1 - own.shares))
    targets, (offers, trace) = least_of_each(owners, paid, len(batch)), agents.offers(costs, batch)
    offers *= 1 + inertia
    opens = (offers < paid[targets] * (1 - _ROUNDING)) & (np.bincount(owners) < most_paths) & wants
    least = np.where(opens, offers, paid[targets])[owners]
    savings = 1 - np.divide(least, paid, out=np.ones(len(paid)), where=(paid > least) & wants[owners])
    if not len(openers := np.flatnonzero(opens)):
        return Bids(own, targets, savings)
    targets[openers] = len(owners) + np.arange(len(openers))
    paths, shares = Paths.joined([own.paths, trace(openers)]), np.append(own.shares, np.zeros(len(openers)))
    return Bids(Splits(np.append(owners, openers), paths, shares), targets, savings)


def practical_round(
    agents: Agents, splits: Splits, board: Billboard, epsilon: float, background: Floats, most_paths: int
) -> Splits:
    """Every agent at once moves flow to its cheapest path, from each dearer one in proportion to the saving."""
    if not board.congestion:
        return splits
    limits, count = Limits.at(epsilon, board), len(agents)
    costs = board.costs + tolls(agents, board, epsilon, background)
    bid = bids(agents, np.arange(count), splits, costs, limits.inertia, most_paths)
    if not len(dear := np.flatnonzero(bid.savings)):
        return splits

    payers, shares = splits.owners[dear], splits.shares[dear]
    taken = limits.down * shares * bid.savings[dear]
    smallest = least_of_each(payers, shares, count)
    movers = np.flatnonzero(smallest >= 0)
    taken[smallest[movers]] += limits.drain
    taken = np.minimum(taken, shares)
    wanted, granted, targets = total(payers, taken, count), np.zeros(count), bid.targets[movers]
    granted[movers] = np.minimum(1, _room(agents, splits, movers, bid.pool.paths[targets], limits) / wanted[movers])
    after = bid.pool.shares.copy()
    after[dear] -= taken * granted[payers]
    after[targets] += (wanted * granted)[movers]
    return Splits(bid.pool.owners, bid.pool.paths, after).settled()


def tolls(agents: Agents, board: Billboard, epsilon: float, background: Floats) -> Floats:
    """A small fixed cost for each arc. Far below the congestion, it keeps flows on one short, quiet path."""
    per_capacity = (
        _TOLL * epsilon / board.arcs * (1 + _FOREIGN_TOLL * agents.utilizations(background) / board.congestion)
    )
    return agents.utilizations(per_capacity)


def least_of_each(owners: Ints, values: Floats, count: int) -> Ints:
    """For each owner, the position of its least value; -1 if it has none."""
    least, positions = np.full(count, np.inf), np.full(count, -1, dtype=np.intp)
    np.minimum.at(least, owners, values)
    ties = np.flatnonzero(values == least[owners])
    np.maximum.at(positions, owners[ties], ties)
    return positions


def _room(agents: Agents, splits: Splits, movers: Ints, targets: Paths, limits: Limits) -> Floats:
    """The share of its demand that each mover may add to its target path."""
    demands = agents.demands[movers]
    parts = np.maximum(demands / agents.demands.sum(), 1 / len(agents))
    seeds = agents.capacities[targets.arcs] * (limits.seed * parts / demands).repeat(targets.lengths)
    return targets.least(limits.up * splits.shares_on(movers, targets) + seeds)
