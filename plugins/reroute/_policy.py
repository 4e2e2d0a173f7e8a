"""The `reroute` policy."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, IterativeAllocator, Observation, Problem, Routing
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.reroute._agents import Agents, Billboard
from fairmeter.plugins.reroute._bound import Mixtures, best_bound, lower_bound, repairs, variants
from fairmeter.plugins.reroute._evidence import Congestion
from fairmeter.plugins.reroute._merging import tidied
from fairmeter.plugins.reroute._rounds import Limits, Standing, paper_round, practical_round, resumed, round_in_turn

_EPSILONS = {"practical": 0.02, "paper": 0.1}
_COOLING = 0.99  # ε's factor in a round
_COARSE, _QUICK_COOLING = 0.2, 0.95  # above this ε, costs favour short paths so much that it falls faster
_STILL_FALLING = 0.25  # of the downward speed limit; ε holds while the congestion falls faster
_SPARE_PATHS = 16  # beyond max_paths, so that an agent at the limit can still find better ones
_REVIEW = 20  # rounds between two looks at the lower bound
_COOLING_IN_TURN, _REVIEW_IN_TURN = 0.9, 5  # such a round does the work of many
_MANY = 2000  # agents; more of them take turns
_PATIENCE = 500  # rounds; after more, a linear program sharpens the bound for few agents too
_TRIES = 5  # looks at which only merging was in the way, before the default min_rate gives way
_GIVING_WAY = 1, 1 / 4, 1 / 16, 0
_MOST_POINTS = 500  # a controller may run for days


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
        description="All flows move at once, as in the paper, or in batches. `auto` takes turns above 2,000 flows.",
    )

    @model_validator(mode="after")
    def _paper_moves_together(self) -> Reroute:
        if self.constants == "paper" and self.moves == "in-turn":
            raise ValueError("with the paper's constants the flows move together, so moves cannot be in-turn")
        return self

    def chooses_paths(self) -> bool:
        return True

    def allocate(self, problem: Problem) -> Allocation:
        standing, pulse = Standing.opening(Agents(problem, self.max_hops)), Pulse("reroute")
        agents, costs, bound = standing.agents, standing.costs, 0.0
        is_crowd = len(agents) > _MANY
        in_turn = self.moves == "in-turn" or (self.moves == "auto" and is_crowd and self.constants == "practical")
        mixtures, close_reviews = None, 0
        while True:
            for _ in range(min(_REVIEW_IN_TURN if in_turn else _REVIEW, self.max_rounds - standing.rounds)):
                standing = self._round(standing, in_turn, pulse)
                congestion = standing.history[-1][1]
                pulse.beat(f"round {standing.rounds}; the congestion is {congestion:.5g}, the lower bound {bound:.5g}")
            candidates = list(variants(agents, standing.costs))
            candidates += repairs(agents, standing.splits, candidates[0], congestion)
            bound, costs = best_bound(agents, [costs, *candidates], standing.background)
            if congestion and (is_crowd or in_turn or standing.rounds > _PATIENCE):
                mixtures = mixtures or Mixtures(agents, congestion, pulse)
                goal = congestion / (1 + self.tolerance)
                bound, costs = mixtures.sharpened(standing.splits, bound, costs, goal)
            is_last = standing.rounds == self.max_rounds
            is_close = congestion <= bound * (1 + self.tolerance)
            close_reviews += is_close
            if is_close or is_last:
                for min_rate in self._min_rates(is_close and (is_last or close_reviews > _TRIES)):
                    allocation, evidence = self._allocation(standing, costs, min_rate)
                    if evidence.converged:
                        return _finished(allocation, evidence)
                if is_last:
                    allocation, evidence = self._allocation(standing, costs, self.min_rate)
                    return _finished(allocation, evidence, self._shortfall(evidence, is_close))

    def _min_rates(self, may_give_way: bool) -> list[float]:
        """The default gives way if only merging keeps the congestion from the bound. A user's choice does not."""
        if may_give_way and "min_rate" not in self.model_fields_set:
            return [self.min_rate * share for share in _GIVING_WAY]
        return [self.min_rate]

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round. Observed load that no flow accounts for is remembered, and traffic moves away from it."""
        before = previous.state if previous else None
        if (
            isinstance(before, Standing)
            and before.agents.problem is problem
            and before.agents.max_hops == self.max_hops
        ):
            agents = before.agents
        else:
            agents = Agents(problem, self.max_hops)
        standing = resumed(agents, previous, observed) if previous else Standing.opening(agents)
        standing = self._round(standing, self.moves == "in-turn")
        _, costs = best_bound(agents, variants(agents, standing.costs), standing.loads()[1])
        return self._allocation(standing, costs, self.min_rate)[0]

    def _round(self, standing: Standing, in_turn: bool = False, pulse: Pulse | None = None) -> Standing:
        agents, (loads, background) = standing.agents, standing.loads()
        finest = self.epsilon or _EPSILONS[self.constants]
        epsilon = finest if self.constants == "paper" else max(finest, standing.epsilon)
        board = Billboard(agents, loads + background, epsilon, dyadic=self.constants == "paper")
        if self.constants == "paper":
            splits = paper_round(agents, standing.splits, board, epsilon)
        elif in_turn and board.congestion:
            splits = round_in_turn(agents, standing.splits, epsilon, background, self.max_paths + _SPARE_PATHS, pulse)
        else:
            splits = practical_round(agents, standing.splits, board, epsilon, background, self.max_paths + _SPARE_PATHS)
        standing = replace(standing, splits=splits, rounds=standing.rounds + 1)
        congestion = float(standing.utilizations().max(initial=0.0))
        worth = board.costs[agents.limited] @ agents.capacities[agents.limited]
        costs = standing.costs + (board.costs / (worth or 1.0) - standing.costs) * (0.5 if in_turn else epsilon / 2)
        if in_turn:
            epsilon = max(finest, epsilon * _COOLING_IN_TURN)
        elif congestion >= board.congestion * (1 - _STILL_FALLING * Limits.at(epsilon, board).down):
            epsilon = max(finest, epsilon * (_QUICK_COOLING if epsilon > _COARSE else _COOLING))
        history = standing.history if len(standing.history) < _MOST_POINTS else standing.history[::2]
        return replace(standing, epsilon=epsilon, costs=costs, history=(*history, (standing.rounds, congestion)))

    def _allocation(self, standing: Standing, costs: Floats, min_rate: float) -> tuple[Allocation, Congestion]:
        agents, problem = standing.agents, standing.agents.problem
        tidy = replace(standing, splits=tidied(standing, self.max_paths, min_rate * problem.network.scale))
        splits, (loads, background) = tidy.splits, tidy.loads()
        owners, paths, scale = splits.owners, splits.paths, agents.scale(loads)
        routing = Routing(problem, agents.flows[owners], paths.offsets.copy(), paths.arcs.copy())
        costs = np.where(agents.capacities > 0, costs, 0.0)
        congestion = float(tidy.utilizations().max(initial=0.0))
        evidence = Congestion(
            scale=scale,
            congestion=congestion,
            lower_bound=lower_bound(agents, costs, background),
            costs=costs,
            background=standing.background,
            max_hops=self.max_hops,
            tolerance=self.tolerance,
            epsilon=standing.epsilon,
            rounds=standing.rounds,
            history=(*standing.history[:-1], (standing.rounds, congestion)),
            lowered_min_rate=min_rate * problem.network.scale if min_rate < self.min_rate else None,
        )
        rates = splits.shares * agents.demands[owners] * scale
        return Allocation(routing, rates, evidence, self._too_far(agents), state=standing), evidence

    def _too_far(self, agents: Agents) -> tuple[str, ...]:
        far = agents.free[agents.fewest_hops[agents.free] > (self.max_hops or np.inf)]
        if not len(far):
            return ()
        name = agents.problem.flows[agents.flows[far[0]]].name
        who = f"flow {name} has" if len(far) == 1 else f"flow {name} and {len(far) - 1} more have"
        return (f"{who} no path within max_hops of {self.max_hops}; paths of the fewest hops are used instead",)

    def _shortfall(self, evidence: Congestion, close_before_merging: bool) -> str:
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


def _finished(allocation: Allocation, evidence: Congestion, *warnings: str) -> Allocation:
    """An answer, unlike a round, claims to be within the tolerance."""
    warnings = *allocation.warnings, *pin_warnings(allocation, allocation.max_utilization), *warnings
    return replace(allocation, evidence=replace(evidence, is_final=True), warnings=warnings)
