"""The rounds of rerouting, and the state that is carried from one to the next.

- `paper_round` follows Figures 3 and 4 with the constants of the proof, and needs millions of rounds.
- `concurrent_round` keeps the rules of section 5.1, with steps as large as stay stable.
- `batched_round` moves a batch of agents at a time, and updates the billboard in between.
- `multiplier_round` does the same with a multiplier on each arc's cost, for inputs on which the others are slow.

Cost: the last three run Dijkstra's algorithm once for each destination, and are otherwise linear in the total length of
the paths in use. `paper_round` runs it at least once for each agent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Allocation, Floats, InputError, Ints, Network, Observation
from fairmeter.plugins._paths import Paths, sum_by_index
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.reroute._agents import Agents, Billboard, PathShares, Splits, argmin_by_owner

_MAX_EPSILON = 0.5  # that of the first round, and of the round after a large change
_EPSILON_PER_JUMP = 3.0  # ε rises to this many times a jump in a link's load, taken as a share of the congestion
_BACKGROUND_SMOOTHING = 0.5  # the weight of the newest observation
_COUNTER_NOISE = 0.02  # of the flows' load on an arc; this much background is put down to the counters

_INERTIA = 1 / 4  # times ε
_MAX_DRAIN = 0.05  # times ε / log m
_TOLL = 0.1  # times ε / m of the fullest arc's cost, so that all tolls together stay small beside it
_BACKGROUND_TOLLS = 10.0  # further tolls on an arc that background load alone would make the fullest
_ROUNDING = 1e-12  # relative; a path that seems cheaper by less may be one that the agent has

_BATCHES = 64
_STEP_SIZES = np.append(0.0, 3.0 ** np.arange(-12, 3))  # the share of its demand that an agent moves, over the saving

_MIN_MULTIPLIER_BATCHES = 4
_MULTIPLIER_BATCH_SIZE = 4000  # Newton steps allow for the batch's other moves, so it can be large
_NEWTON_STEP_SIZES = np.append(0.0, 2.0 ** np.arange(-10, 5))
_MULTIPLIER_GAIN = 4.0  # a round lowers the log of a multiplier by this times the arc's slack below the congestion
_MIN_LOG_MULTIPLIER = -7.0  # the highest is zero


@dataclass(frozen=True, eq=False)
class RoutingState:
    """The agents' splits and the ε that decide the next round, and a record of the rounds so far.

    `loads` are the splits' at full demand, and `background` is the load that no flow accounts for, both in Mbit/s.
    `mean_costs` is a running mean of the billboard's costs, for the lower bound. `history` has pairs of a round and
    its congestion. `log_multipliers` is None until rounds with multipliers begin.
    """

    agents: Agents
    splits: Splits
    loads: Floats
    background: Floats
    mean_costs: Floats
    epsilon: float = _MAX_EPSILON
    rounds: int = 0
    history: tuple[tuple[int, float], ...] = ()
    log_multipliers: Floats | None = None

    @classmethod
    def initial(cls, agents: Agents) -> RoutingState:
        """Start with every demand on its default path."""
        splits = agents.default_splits()
        size = len(agents.capacities)
        return cls(agents, splits, agents.loads(splits), background=np.zeros(size), mean_costs=np.zeros(size))

    def with_splits(self, splits: Splits) -> RoutingState:
        """Replace the splits, and the loads that follow from them."""
        return replace(self, splits=splits, loads=self.agents.loads(splits))

    def with_multipliers(self) -> RoutingState:
        """Give every arc a multiplier of one, and go back to the first round's ε."""
        return replace(self, epsilon=_MAX_EPSILON, log_multipliers=np.zeros(len(self.loads)))

    @property
    def scaled_background(self) -> Floats:
        """The background, enlarged by the factor by which the demands must shrink, so that it compares with `loads`."""
        return self.background / self.agents.scale(self.loads)

    @property
    def utilizations(self) -> Floats:
        """Each arc's utilization at full demand, background included."""
        return self.agents.utilizations(self.loads + self.scaled_background)

    @property
    def congestion(self) -> float:
        """The highest of those."""
        return float(self.utilizations.max(initial=0.0))


def resume(agents: Agents, previous: Allocation, observed: Observation | None) -> RoutingState:
    """Continue from any policy's allocation. The more the loads have jumped since, the coarser the next steps."""
    if _arc_tails(previous.problem.network) != _arc_tails(agents.problem.network):
        return RoutingState.initial(agents)
    old = previous.state if isinstance(previous.state, RoutingState) else None
    background = np.zeros(len(agents.capacities)) if old is None else old.background
    if observed is not None:
        measured = _measure_background(previous, observed, fallback=background)
        background = background + _BACKGROUND_SMOOTHING * (measured - background)
    background = np.where(agents.capacities > 0, background, 0.0)

    if old is None:
        splits = _carry_over(agents, previous, _shares_by_flow(previous), background)
        return replace(RoutingState.initial(agents), background=background).with_splits(splits)
    state = replace(old, agents=agents, background=background, log_multipliers=None)
    if agents is not old.agents:
        by_flow = {int(old.agents.flows[agent]): shares for agent, shares in old.splits.to_dict().items()}
        state = state.with_splits(_carry_over(agents, previous, by_flow, background))

    if np.any(agents.capacities > old.agents.capacities):  # an empty link that comes up changes no load
        jump = 1.0
    else:
        jump = float(np.abs(_load_profile(state) - _load_profile(old)).max(initial=0.0))
    return replace(state, epsilon=max(old.epsilon, min(_MAX_EPSILON, _EPSILON_PER_JUMP * jump)))


def _arc_tails(network: Network) -> list[str]:
    return [network.nodes[node] for node in network.tails]


def _load_profile(state: RoutingState) -> Floats:
    """Return each arc's utilization as a share of the highest. Scaling all demands alike leaves it as it is."""
    congestion = state.congestion
    return state.utilizations / congestion if congestion else state.utilizations


def _measure_background(previous: Allocation, observed: Observation, fallback: Floats) -> Floats:
    """Return each arc's counted load less what the flows' meters passed, or the `fallback` where it was not counted."""
    counted = np.asarray(observed.loads, dtype=np.float64)
    if counted.shape != fallback.shape:
        raise InputError(f"observation: loads has {counted.size} entries, but the network has {len(fallback)} arcs")
    rates = previous.rates
    passed = np.array([observed.passed.get(flow.name, np.nan) for flow in previous.problem.flows])
    used_fractions = np.divide(passed, rates, out=np.ones(len(rates)), where=np.isfinite(passed) & (rates > 0))
    flow_loads = previous.routing.incidence.T @ (previous.path_rates * used_fractions[previous.routing.owners])
    excess = np.maximum(counted - (1 + _COUNTER_NOISE) * flow_loads, 0)
    return np.where(np.isfinite(counted), excess, fallback)


def _shares_by_flow(allocation: Allocation) -> dict[int, PathShares]:
    by_flow: dict[int, PathShares] = {}
    for path in np.flatnonzero(allocation.path_rates > 0).tolist():
        flow = int(allocation.routing.owners[path])
        arcs = allocation.routing.arcs_of(path)
        shares = by_flow.setdefault(flow, {})
        shares[arcs] = shares.get(arcs, 0.0) + float(allocation.path_rates[path] / allocation.rates[flow])
    return by_flow


def _carry_over(agents: Agents, previous: Allocation, old_shares: dict[int, PathShares], background: Floats) -> Splits:
    """Keep the paths that are still allowed. A new flow, or a lost path's share, takes the cheapest path.

    `old_shares` is by the flows' numbers in the `previous` problem.
    """
    problem = agents.problem
    ends = problem.terminals.T.tolist()
    old_ends = previous.problem.terminals.T.tolist()
    is_up = (agents.capacities > 0).tolist()
    allowed = None if problem.allowed_paths is None else problem.allowed_paths.arcs_by_flow()
    default = agents.default_splits()
    by_agent = default.to_dict()
    fixed_shares = np.ones(len(agents))
    fixed_shares[agents.free] = 0
    loads = agents.loads(replace(default, shares=fixed_shares))

    unrouted: dict[int, float] = {}
    for agent in agents.free.tolist():
        flow = agents.flows[agent]
        old_flow = previous.problem.index.get(problem.flows[flow].name)
        shares: PathShares = {}
        if old_flow is not None and old_ends[old_flow] == ends[flow]:
            shares = old_shares.get(old_flow, {})
        kept = {
            path: share
            for path, share in shares.items()
            if len(path) <= agents.hop_limits[agent] and all(is_up[arc] for arc in path)
        }
        if allowed is not None:
            kept = {path: share for path, share in kept.items() if path in allowed[flow]}
        by_agent[agent] = kept
        for path, share in kept.items():
            loads[list(path)] += share * agents.demands[agent]
        if not shares:
            unrouted[agent] = 1.0
        elif len(kept) < len(shares):
            unrouted[agent] = sum(share for path, share in shares.items() if path not in kept)

    costs = Billboard(agents, loads + background / agents.scale(loads), _MAX_EPSILON).costs
    cheapest = agents.search(costs, np.array(list(unrouted), dtype=np.intp))
    for (agent, share), path in zip(unrouted.items(), cheapest.listed(), strict=True):
        by_agent[agent][path] = by_agent[agent].get(path, 0.0) + share
    return Splits.from_dict(by_agent, len(loads))


def _movable_agents(agents: Agents) -> Ints:
    return agents.free[agents.demands[agents.free] > 0]


def paper_round(state: RoutingState, board: Billboard) -> Splits:
    """Have each agent push flow onto its cheapest unsaturated paths, and pull it from all its paths in proportion."""
    agents = state.agents
    log_m = math.log2(board.arc_count)
    inertia = board.epsilon / (40 * log_m)  # α
    speed = inertia * board.epsilon / log_m  # β
    # An agent that has less than this on an arc may raise its flow there as if it had this much.
    seeds = agents.capacities * board.mu / log_m / ((1 + speed) * max(len(agents), 1)) * math.log2(1 + inertia / 8)
    by_agent = state.splits.to_dict()
    for agent in _movable_agents(agents).tolist():
        shares = by_agent[agent]
        demand = agents.demands[agent]
        flow = np.zeros(len(seeds))
        for path, share in shares.items():
            flow[list(path)] += share * demand
        push = (1 + speed) * np.maximum(flow, seeds) - flow  # Δ⁺
        pull = demand * speed / (4 * agents.hop_limits[agent])  # Δ⁻, summed over the arcs that leave the source
        while pull > 0:
            (path,) = agents.search(np.where(push > 0, board.costs, np.inf), np.array([agent])).listed()
            arcs = list(path)
            if not arcs or demand * (1 + inertia) * board.costs[arcs].sum() >= flow @ board.costs:
                break
            moved = min(push[arcs].min(), pull)  # δ
            flow *= 1 - moved / demand
            flow[arcs] += moved
            push[arcs] -= moved
            pull -= moved
            shares = {old_path: share * (1 - moved / demand) for old_path, share in shares.items()}
            shares[path] = shares.get(path, 0.0) + moved / demand
        by_agent[agent] = shares
    return Splits.from_dict(by_agent, len(seeds))


@dataclass(frozen=True)
class SpeedLimits:
    """The flow control rules. In a round, an agent's flow f on an arc of capacity c may

    - rise by `up` × f + `seed` × c × the agent's part of all demand (at least an equal part), and
    - fall by `down` × f + `drain` × its demand, which lets a path close.
    """

    up: float
    seed: float
    down: float
    drain: float

    @classmethod
    def for_board(cls, board: Billboard) -> SpeedLimits:
        """Scale the limits with ε / log m, as the paper does: the change of load that multiplies a cost by e."""
        unit = board.epsilon / math.log(board.arc_count)
        drain = unit * min(_MAX_DRAIN, board.epsilon / 2)
        return cls(up=2 * unit, seed=unit * board.congestion, down=unit / 2, drain=drain)


@dataclass(frozen=True, eq=False)
class _Moves:
    """Where some agents would move flow. `candidates` are their paths, and then the new ones that they would open.

    `targets` has each agent's cheapest candidate. `savings` has, for each old path, the share of its cost that a move
    would save.
    """

    candidates: Splits
    targets: Ints
    savings: Floats


def _find_moves(agents: Agents, batch: Ints, splits: Splits, costs: Floats, inertia: float, max_paths: int) -> _Moves:
    """Find the moves of a `batch` of agents. In `splits` and in the answer, an owner is a position in the batch.

    A path with a share s of the demand seems dearer by `inertia` × (1 - s), so a move must gain that much.
    """
    owners = splits.owners
    has_demand = agents.demands[batch] > 0
    path_costs = splits.paths.sums(costs) * (1 + inertia * (1 - splits.shares))
    targets = argmin_by_owner(owners, path_costs, len(batch))
    new_costs, trace = agents.cheapest_costs(costs, batch)
    new_costs *= 1 + inertia

    is_cheaper = new_costs < path_costs[targets] * (1 - _ROUNDING)
    opens_path = is_cheaper & has_demand & (np.bincount(owners) < max_paths)
    target_costs = np.where(opens_path, new_costs, path_costs[targets])[owners]
    can_save = (path_costs > target_costs) & has_demand[owners]
    savings = 1 - np.divide(target_costs, path_costs, out=np.ones(len(owners)), where=can_save)

    openers = np.flatnonzero(opens_path)
    if not len(openers):
        return _Moves(splits, targets, savings)
    targets[openers] = len(owners) + np.arange(len(openers))
    candidates = Splits(
        owners=np.append(owners, openers),
        paths=Paths.joined([splits.paths, trace(openers)]),
        shares=np.append(splits.shares, np.zeros(len(openers))),
    )
    return _Moves(candidates, targets, savings)


def _tolls(agents: Agents, board: Billboard, background: Floats, epsilon: float) -> Floats:
    """Return a small fixed cost for each arc. Far below the congestion, it keeps flows on one short, quiet path."""
    multiples = 1 + _BACKGROUND_TOLLS * agents.utilizations(background) / board.congestion
    return agents.utilizations(_TOLL * epsilon / board.arc_count * multiples)  # that is, over each capacity


def concurrent_round(state: RoutingState, board: Billboard, max_paths: int) -> Splits:
    """Have every agent at once move flow to its cheapest path, from each dearer one in proportion to the saving."""
    agents = state.agents
    splits = state.splits
    if not board.congestion:
        return splits
    count = len(agents)
    costs = board.costs + _tolls(agents, board, state.scaled_background, board.epsilon)
    moves = _find_moves(agents, np.arange(count), splits, costs, _INERTIA * board.epsilon, max_paths)
    donors = np.flatnonzero(moves.savings)  # the paths that give up flow
    if not len(donors):
        return splits

    limits = SpeedLimits.for_board(board)
    donor_owners = splits.owners[donors]
    donor_shares = splits.shares[donors]
    pulled = limits.down * donor_shares * moves.savings[donors]
    smallest_donors = argmin_by_owner(donor_owners, donor_shares, count)
    movers = np.flatnonzero(smallest_donors >= 0)
    pulled[smallest_donors[movers]] += limits.drain
    pulled = np.minimum(pulled, donor_shares)

    # An agent whose target cannot take all that it pulls, pulls less in proportion.
    targets = moves.targets[movers]
    pushed = sum_by_index(donor_owners, pulled, count)
    max_pushed = _max_increase(state, movers, moves.candidates.paths[targets], limits)
    fractions = np.zeros(count)
    fractions[movers] = np.minimum(1, max_pushed / pushed[movers])
    shares = moves.candidates.shares.copy()
    shares[donors] -= pulled * fractions[donor_owners]
    shares[targets] += (pushed * fractions)[movers]
    return replace(moves.candidates, shares=shares).normalised()


def _max_increase(state: RoutingState, movers: Ints, targets: Paths, limits: SpeedLimits) -> Floats:
    """Return the share of its demand that each mover may add to its target path."""
    agents = state.agents
    demands = agents.demands[movers]
    parts = np.maximum(demands / agents.demands.sum(), 1 / len(agents))
    seeds = agents.capacities[targets.arcs] * (limits.seed * parts / demands).repeat(targets.lengths)
    return targets.least(limits.up * state.splits.shares_along(movers, targets) + seeds)


def batched_round(state: RoutingState, board: Billboard, max_paths: int, progress: ProgressLogger | None) -> Splits:
    """Have the agents move a batch at a time, each batch by the loads that the last one left.

    Thousands of agents that move at once all make for the same cheap links, so their steps must be tiny. A batch is a
    small part of the traffic, and can go as far as helps. Agents with the same destination go together, since one
    search serves them all.
    """
    if not board.congestion:
        return state.splits
    return _move_in_batches(state, _BATCHES, board.epsilon, board.epsilon, max_paths, progress)


def multiplier_round(
    state: RoutingState, epsilon: float, fine_epsilon: float, max_paths: int, progress: ProgressLogger | None
) -> tuple[RoutingState, Billboard]:
    """Play a batched round of the exponential method of multipliers. Returns the next state and the last costs.

    Where most arcs are nearly as full as the fullest, only a tiny ε tells them apart, and that makes the steps tiny.
    Here each arc's cost has a multiplier, which falls after every round that leaves the arc slack, so `epsilon` can
    stay coarse. Inertia and tolls follow `fine_epsilon`.
    """
    agents = state.agents
    batch_count = max(len(agents) // _MULTIPLIER_BATCH_SIZE, _MIN_MULTIPLIER_BATCHES)
    state = state.with_splits(_move_in_batches(state, batch_count, epsilon, fine_epsilon, max_paths, progress))
    board = Billboard(agents, state.loads + state.scaled_background, epsilon, log_multipliers=state.log_multipliers)
    raised = _MULTIPLIER_GAIN * _load_profile(state) + board.log_multipliers
    return replace(state, log_multipliers=np.maximum(raised - raised.max(), _MIN_LOG_MULTIPLIER)), board


def _move_in_batches(
    state: RoutingState,
    batch_count: int,
    epsilon: float,
    fine_epsilon: float,
    max_paths: int,
    progress: ProgressLogger | None,
) -> Splits:
    agents = state.agents
    splits = state.splits
    movers = _movable_agents(agents)
    by_sink = movers[np.argsort(agents.sink_numbers[movers], kind="stable")]
    batch_of_agent = np.full(len(agents), -1)
    for number, batch in enumerate(np.array_split(by_sink, batch_count)):
        batch_of_agent[batch] = number
    batch_of_path = batch_of_agent[splits.owners]

    background = state.scaled_background
    loads = state.loads + background
    parts = [splits[np.flatnonzero(batch_of_path < 0)]]
    for number in np.unique(batch_of_path[batch_of_path >= 0]).tolist():
        board = Billboard(agents, loads, epsilon, log_multipliers=state.log_multipliers)
        tolls = _tolls(agents, board, background, fine_epsilon)
        batch_splits = splits[np.flatnonzero(batch_of_path == number)]
        moved, load_change = _move_batch(state, batch_splits, board, tolls, _INERTIA * fine_epsilon, max_paths)
        parts.append(moved)
        loads = loads + load_change
        if progress:
            progress.update()
    return Splits.concatenate(parts)


def _move_batch(
    state: RoutingState, splits: Splits, board: Billboard, tolls: Floats, inertia: float, max_paths: int
) -> tuple[Splits, Floats]:
    """Move a batch's flow to its cheapest paths, by the step size that leaves the least potential.

    Returns the batch's new splits, and the change of each arc's load.
    """
    agents = state.agents
    batch, owners = np.unique(splits.owners, return_inverse=True)
    costs = board.costs + tolls
    moves = _find_moves(agents, batch, replace(splits, owners=owners), costs, inertia, max_paths)
    candidates = moves.candidates
    candidate_agents = batch[candidates.owners]

    # These have a row for each path and a column for each step size.
    count = len(owners)
    if state.log_multipliers is None:
        steps = moves.savings[:, None] * _STEP_SIZES
    else:
        steps = (
            _newton_steps(moves, agents.demands[candidate_agents], costs, board.slopes)[:, None] * _NEWTON_STEP_SIZES
        )
    pulled = np.minimum(splits.shares[:, None], steps)
    to_targets = csr_array(
        (np.ones(count), moves.targets[owners], np.arange(count + 1)), shape=(count, len(candidates.shares))
    )
    share_changes = to_targets.T @ pulled
    share_changes[:count] -= pulled

    load_changes = (candidates.paths.matrix.T @ (share_changes * agents.demands[candidate_agents, None])).T
    best = int(np.argmin(board.potential(load_changes) + load_changes @ tolls))
    return Splits(candidate_agents, candidates.paths, candidates.shares + share_changes[:, best]), load_changes[best]


def _newton_steps(moves: _Moves, demands: Floats, costs: Floats, slopes: Floats) -> Floats:
    """Return the share of its demand whose move would use up each old path's saving, if all moved at once.

    `demands` has an entry for each candidate, and `slopes` says how fast each arc's cost rises with its load.
    """
    candidates = moves.candidates
    donors = np.flatnonzero(moves.savings)
    donor_paths = candidates.paths[donors]
    target_paths = candidates.paths[moves.targets[candidates.owners[donors]]]
    changed_arcs = abs(target_paths.matrix - donor_paths.matrix)  # those that both paths cross keep their load
    savings = moves.savings[donors] * donor_paths.sums(costs)
    rates = candidates.shares[donors] * demands[donors]
    alone = savings / np.maximum(changed_arcs @ slopes, savings / rates)  # Mbit/s, if no other path gave up flow
    cost_rises = changed_arcs @ (slopes * (changed_arcs.T @ alone))
    steps = np.zeros(len(moves.savings))
    steps[donors] = alone * savings / np.maximum(cost_rises, savings) / demands[donors]
    return steps
