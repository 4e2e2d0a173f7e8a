"""The `reroute` policy: it plays rounds while ε falls, until a lower bound shows that the congestion is low enough."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, IterativeAllocator, Observation, Problem, Routing
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.reroute._agents import Agents, Billboard
from fairmeter.plugins.reroute._bound import (
    Bound,
    MasterProgram,
    best_bound,
    cut_candidates,
    lower_bound,
    shortcut_candidates,
)
from fairmeter.plugins.reroute._evidence import CongestionBound
from fairmeter.plugins.reroute._merging import merge_small_paths
from fairmeter.plugins.reroute._rounds import (
    RoutingState,
    SpeedLimits,
    batched_round,
    concurrent_round,
    multiplier_round,
    paper_round,
    resume,
)

_Moves = Literal["together", "in-turn"]

_DEFAULT_EPSILONS = {"practical": 0.02, "paper": 0.1}
_EPSILON_DECAY = 0.99  # ε's factor in a round
_COARSE_EPSILON = 0.2  # above it, costs favour short paths so much that ε falls faster
_COARSE_EPSILON_DECAY = 0.95
_BATCHED_EPSILON_DECAY = 0.9  # a batched round does the work of many
_MULTIPLIER_EPSILON_DECAY = 0.975
_MULTIPLIER_COARSENESS = 2.5  # times the final ε; with multipliers, ε stops falling there
_MULTIPLIER_FINENESS = 0.2  # times the final ε; with multipliers, inertia and tolls are those of this ε
_MIN_PROGRESS = 0.25  # of the downward speed limit; ε holds while the congestion falls faster
_BATCHED_COST_SMOOTHING = 0.5  # the weight of a batched round's costs in their running mean
_SPARE_PATHS = 16  # beyond max_paths, so that an agent at the limit can still find better ones
_MAX_HISTORY = 500  # points; a controller may run for days

_ROUNDS_PER_CHECK = {"together": 20, "in-turn": 5}  # between two checks of the lower bound
_ROUNDS_BEFORE_MULTIPLIERS = {"together": 600, "in-turn": 40}  # if the congestion is not close to the bound by then
_MAX_AGENTS_TOGETHER = 200  # under `auto`, more move in batches
_LARGE_PROBLEM = 2000  # agents; more get a linear program for the bound, as batches do
_ROUNDS_BEFORE_PROGRAM = 500  # after more, fewer agents get that program too
_NEARLY_FULL = 0.8  # of the congestion
_CROWDED_ARCS = 64  # a network is crowded if more arcs than this are nearly full,
_CROWDED_SHARE = 1 / 3  # and more than this share of them
_CHECKS_BEFORE_RELAXING = 5  # at which only merging was in the way, before the default min_rate is lowered
_MIN_RATE_FACTORS = 1 / 4, 1 / 16, 0


class Reroute(IterativeAllocator):
    """The least congestion, by greedy rerouting over several paths."""

    shares_leftovers = False

    constants: Literal["practical", "paper"] = Field(
        default="practical", description="Large steps, or those of the paper's proof, which take millions of rounds."
    )
    epsilon: float | None = Field(
        default=None,
        ge=1e-4,
        le=0.5,
        description="The paper's ε: smaller is more exact and slower. By default 0.02, or 0.1 for `paper`.",
    )
    tolerance: float = Field(
        default=0.01, ge=1e-6, le=1, description="Stop when the congestion is within this share of the lower bound."
    )
    max_rounds: int = Field(default=2000, ge=1, description="The most rounds of one allocation.")
    max_hops: int | None = Field(default=None, ge=1, description="The most links between switches on a path.")
    max_paths: int = Field(default=16, ge=1, description="The most paths that a flow is given.")
    min_rate: float = Field(
        default=0.03, ge=0, description="The Mbit/s below which a path is merged with another of its flow."
    )
    moves: Literal["auto", "together", "in-turn"] = Field(
        default="auto",
        description="All flows move at once, as in the paper, or in batches, as `auto` has them do if many or slow.",
    )

    @model_validator(mode="after")
    def _paper_moves_together(self) -> Reroute:
        if self.constants == "paper" and self.moves == "in-turn":
            raise ValueError("with the paper's constants the flows move together, so moves cannot be in-turn")
        return self

    def chooses_paths(self) -> bool:
        return True

    def allocate(self, problem: Problem) -> Allocation:
        agents = Agents(problem, self.max_hops)
        moves = self._choose_moves(agents)
        state = RoutingState.initial(agents)
        bound = Bound(0.0, state.mean_costs)
        program: MasterProgram | None = None
        close_checks = 0
        is_crowded = False
        multipliers_after: int | None = None
        progress = ProgressLogger("reroute")
        while True:
            for _ in range(min(_ROUNDS_PER_CHECK[moves], self.max_rounds - state.rounds)):
                state = self._play_round(state, moves, progress)
                _, congestion = state.history[-1]
                progress.update(
                    f"round {state.rounds}; the congestion is {congestion:.5g}, the lower bound {bound.value:.5g}"
                )

            bound = _update_bound(state, bound)
            is_crowded = is_crowded or (self._may_batch and _is_crowded(state))
            if congestion and not is_crowded and _needs_program(state, moves):
                if program is None:
                    program = MasterProgram(agents, congestion, progress)
                bound = program.improve(bound, state.splits, goal=congestion / (1 + self.tolerance))

            is_close = congestion <= bound.value * (1 + self.tolerance)
            is_last = state.rounds == self.max_rounds
            if is_close:
                close_checks += 1
            elif not is_last:
                is_slow = self._may_batch and not close_checks and state.rounds >= _ROUNDS_BEFORE_MULTIPLIERS[moves]
                if multipliers_after is None and (is_crowded or is_slow):
                    moves = "in-turn"
                    multipliers_after = state.rounds
                    state = state.with_multipliers()
                continue
            may_relax = is_close and (is_last or close_checks > _CHECKS_BEFORE_RELAXING)
            allocation, evidence = self._best_allocation(state, bound.costs, moves, may_relax=may_relax)
            if evidence.converged or is_last:
                warnings = [*allocation.warnings, *pin_warnings(allocation, allocation.max_utilization)]
                if not evidence.converged:
                    warnings.append(self._convergence_warning(evidence, close_before_merging=is_close))
                bound_method = "link-costs" if program is None else "linear-program"
                evidence = replace(
                    evidence, is_final=True, bound_method=bound_method, multipliers_after=multipliers_after
                )
                return replace(allocation, evidence=evidence, warnings=tuple(warnings))

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round. Observed load that no flow accounts for is remembered, and traffic moves away from it."""
        agents = self._agents_for(problem, previous)
        state = RoutingState.initial(agents) if previous is None else resume(agents, previous, observed)
        moves: _Moves = "together" if self.moves == "auto" else self.moves
        state = self._play_round(state, moves, progress=None)
        bound = best_bound(agents, cut_candidates(agents, state.mean_costs), state.scaled_background)
        allocation, _ = self._allocation(state, bound.costs, moves, self.min_rate)
        return allocation

    def _agents_for(self, problem: Problem, previous: Allocation | None) -> Agents:
        """Reuse the last round's agents if the problem is still theirs."""
        if previous is not None and isinstance(previous.state, RoutingState):
            agents = previous.state.agents
            if agents.problem is problem and agents.max_hops == self.max_hops:
                return agents
        return Agents(problem, self.max_hops)

    def _choose_moves(self, agents: Agents) -> _Moves:
        if self.moves != "auto":
            return self.moves
        if self._may_batch and len(agents) > _MAX_AGENTS_TOGETHER:
            return "in-turn"
        return "together"

    @property
    def _may_batch(self) -> bool:
        return self.constants == "practical" and self.moves != "together"

    def _play_round(self, state: RoutingState, moves: _Moves, progress: ProgressLogger | None) -> RoutingState:
        agents = state.agents
        is_paper = self.constants == "paper"
        min_epsilon = _DEFAULT_EPSILONS[self.constants] if self.epsilon is None else self.epsilon
        epsilon = min_epsilon if is_paper else max(min_epsilon, state.epsilon)
        board = Billboard(agents, state.loads + state.scaled_background, epsilon, round_mu=is_paper)
        max_paths = self.max_paths + _SPARE_PATHS
        if is_paper:
            state = state.with_splits(paper_round(state, board))
        elif moves == "together":
            state = state.with_splits(concurrent_round(state, board, max_paths))
        elif state.log_multipliers is None:
            state = state.with_splits(batched_round(state, board, max_paths, progress))
        else:
            state, board = multiplier_round(state, epsilon, min_epsilon * _MULTIPLIER_FINENESS, max_paths, progress)
            min_epsilon = min(epsilon, min_epsilon * _MULTIPLIER_COARSENESS)
        congestion = state.congestion

        capacity_cost = agents.capacity_cost(board.costs)
        costs = board.costs / capacity_cost if capacity_cost else board.costs
        smoothing = _BATCHED_COST_SMOOTHING if moves == "in-turn" else epsilon / 2
        history = state.history if len(state.history) < _MAX_HISTORY else state.history[::2]
        return replace(
            state,
            rounds=state.rounds + 1,
            epsilon=max(min_epsilon, epsilon * _epsilon_decay(state, board, moves)),
            mean_costs=state.mean_costs + (costs - state.mean_costs) * smoothing,
            history=(*history, (state.rounds + 1, congestion)),
        )

    def _best_allocation(
        self, state: RoutingState, costs: Floats, moves: _Moves, *, may_relax: bool
    ) -> tuple[Allocation, CongestionBound]:
        """Merge paths at `min_rate`. If that misses the tolerance and it `may_relax`, take a lower rate that meets it.

        Only the default is relaxed, never a rate that the user chose.
        """
        allocation, evidence = self._allocation(state, costs, moves, self.min_rate)
        if may_relax and not evidence.converged and "min_rate" not in self.model_fields_set:
            for factor in _MIN_RATE_FACTORS:
                relaxed, relaxed_evidence = self._allocation(state, costs, moves, self.min_rate * factor)
                if relaxed_evidence.converged:
                    return relaxed, relaxed_evidence
        return allocation, evidence

    def _allocation(
        self, state: RoutingState, costs: Floats, moves: _Moves, min_rate: float
    ) -> tuple[Allocation, CongestionBound]:
        """Merge small paths and scale the demands to fit. The next round continues from the unmerged `state`."""
        agents = state.agents
        scaled_min_rate = min_rate * agents.problem.network.scale
        splits, merge_method = merge_small_paths(state, self.max_paths, scaled_min_rate)
        merged = state.with_splits(splits)
        scale = agents.scale(merged.loads)
        costs = np.where(agents.capacities > 0, costs, 0.0)
        evidence = CongestionBound(
            scale=scale,
            congestion=merged.congestion,
            lower_bound=lower_bound(agents, costs, merged.scaled_background).value,
            costs=costs,
            background=state.background,
            max_hops=self.max_hops,
            tolerance=self.tolerance,
            epsilon=state.epsilon,
            rounds=state.rounds,
            history=(*state.history[:-1], (state.rounds, merged.congestion)),
            moves=moves,
            merge_method=merge_method,
            lowered_min_rate=scaled_min_rate if min_rate < self.min_rate else None,
        )
        paths = splits.paths
        routing = Routing(agents.problem, agents.flows[splits.owners], paths.offsets.copy(), paths.arcs.copy())
        rates = splits.shares * agents.demands[splits.owners] * scale
        return Allocation(routing, rates, evidence, self._hop_limit_warnings(agents), state=state), evidence

    def _hop_limit_warnings(self, agents: Agents) -> tuple[str, ...]:
        if self.max_hops is None:
            return ()
        too_far = agents.free[agents.min_hops[agents.free] > self.max_hops]
        if not len(too_far):
            return ()
        name = agents.problem.flows[agents.flows[too_far[0]]].name
        subject = f"flow {name} has" if len(too_far) == 1 else f"flow {name} and {len(too_far) - 1} more have"
        return (f"{subject} no path within max_hops of {self.max_hops}; paths of the fewest hops are used instead",)

    def _convergence_warning(self, evidence: CongestionBound, *, close_before_merging: bool) -> str:
        if close_before_merging:
            advice = "merging paths cost the difference, so raise max_paths or lower min_rate"
        elif self.constants == "paper":
            advice = "the paper's constants need millions of rounds"
        else:
            advice = "raise max_rounds and lower epsilon"
        return (
            f"reroute did not converge: after round {evidence.rounds} the congestion is {evidence.congestion:.5g}, "
            f"more than {100 * self.tolerance:g}% above the lower bound of {evidence.lower_bound:.5g}. "
            f"The rates are feasible; {advice}."
        )


def _is_crowded(state: RoutingState) -> bool:
    """Return whether many arcs are nearly as full as the fullest, which slows plain rounds and the bound's program."""
    nearly_full = np.count_nonzero(state.utilizations > _NEARLY_FULL * state.congestion)
    return bool(nearly_full > max(_CROWDED_ARCS, _CROWDED_SHARE * state.agents.problem.network.switch_arcs))


def _needs_program(state: RoutingState, moves: _Moves) -> bool:
    return len(state.agents) > _LARGE_PROBLEM or moves == "in-turn" or state.rounds > _ROUNDS_BEFORE_PROGRAM


def _update_bound(state: RoutingState, bound: Bound) -> Bound:
    """Try the costs that the agents have seen, and variants of them, against the best `bound` so far."""
    candidates = list(cut_candidates(state.agents, state.mean_costs))
    candidates += shortcut_candidates(state.agents, state.splits, candidates[0], state.congestion)
    if state.log_multipliers is not None:
        candidates.append(state.agents.utilizations(np.exp(state.log_multipliers)))  # that is, over each capacity
    return best_bound(state.agents, [bound.costs, *candidates], state.background)


def _epsilon_decay(state: RoutingState, board: Billboard, moves: _Moves) -> float:
    """Return ε's factor after a round that began with this `board` and ended in this `state`."""
    if state.log_multipliers is not None:
        return _MULTIPLIER_EPSILON_DECAY
    if moves == "in-turn":
        return _BATCHED_EPSILON_DECAY
    if state.congestion < board.congestion * (1 - _MIN_PROGRESS * SpeedLimits.for_board(board).down):
        return 1.0
    return _COARSE_EPSILON_DECAY if board.epsilon > _COARSE_EPSILON else _EPSILON_DECAY
