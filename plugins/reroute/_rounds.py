"""The three kinds of round, and the state between rounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Allocation, Floats, InputError, Ints, Observation
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.reroute._agents import Agents, Billboard, Held, Splits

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
