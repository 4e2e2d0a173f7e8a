"""The `reroute` policy."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Floats, IterativeAllocator, Observation, Problem, Routing, offsets_of
from fairmeter.plugins.reroute._agents import Agents
from fairmeter.plugins.reroute._billboard import Billboard
from fairmeter.plugins.reroute._bound import best_bound, lower_bound, repairs, variants
from fairmeter.plugins.reroute._evidence import Congestion
from fairmeter.plugins.reroute._paper import paper_round
from fairmeter.plugins.reroute._practical import Limits, practical_round
from fairmeter.plugins.reroute._splits import NO_ARC
from fairmeter.plugins.reroute._standing import Standing, resumed
from fairmeter.plugins.reroute._tidy import tidied

_EPSILONS = {"practical": 0.02, "paper": 0.1}
_COOLING = 0.99  # ε's factor in a round
_COARSE, _QUICK_COOLING = 0.2, 0.95  # above this ε, costs favour short paths so much that it falls faster
_STILL_FALLING = 0.25  # of the downward speed limit; ε holds while the congestion falls faster
_SPARE_PATHS = 16  # beyond max_paths, so that an agent at the limit can still find better ones
_REVIEW = 20  # rounds between two looks at the lower bound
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

    def allocate(self, problem: Problem) -> Allocation:
        standing = Standing.opening(Agents(problem, self.max_hops))
        agents, costs = standing.agents, standing.costs
        while True:
            for _ in range(min(_REVIEW, self.max_rounds - standing.rounds)):
                standing = self._round(standing)
            congestion, candidates = standing.history[-1][1], list(variants(agents, standing.costs))
            candidates += repairs(agents, standing.splits, candidates[0], congestion)
            bound, costs = best_bound(agents, [costs, *candidates], standing.background)
            is_last = standing.rounds == self.max_rounds
            is_close = congestion <= bound * (1 + self.tolerance)
            if is_close or is_last:
                allocation, evidence = self._allocation(standing, costs)
                if evidence.converged:
                    return allocation
                if is_last:
                    return replace(allocation, warnings=(*allocation.warnings, self._shortfall(evidence, is_close)))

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
        standing = self._round(resumed(agents, previous, observed) if previous else Standing.opening(agents))
        _, costs = best_bound(agents, variants(agents, standing.costs), standing.loads()[1])
        return self._allocation(standing, costs)[0]

    def _round(self, standing: Standing) -> Standing:
        agents, (loads, background) = standing.agents, standing.loads()
        finest = self.epsilon or _EPSILONS[self.constants]
        epsilon = finest if self.constants == "paper" else max(finest, standing.epsilon)
        board = Billboard(agents, loads + background, epsilon, dyadic=self.constants == "paper")
        if self.constants == "paper":
            splits = paper_round(agents, standing.splits, board, epsilon)
        else:
            splits = practical_round(agents, standing.splits, board, epsilon, background, self.max_paths + _SPARE_PATHS)
        standing = replace(standing, splits=splits, rounds=standing.rounds + 1)
        congestion = float(standing.utilizations().max(initial=0.0))
        worth = board.costs[agents.limited] @ agents.capacities[agents.limited]
        costs = standing.costs + (board.costs / (worth or 1.0) - standing.costs) * epsilon / 2
        if congestion >= board.congestion * (1 - _STILL_FALLING * Limits.at(epsilon, board).down):
            epsilon = max(finest, epsilon * (_QUICK_COOLING if epsilon > _COARSE else _COOLING))
        history = standing.history if len(standing.history) < _MOST_POINTS else standing.history[::2]
        return replace(standing, epsilon=epsilon, costs=costs, history=(*history, (standing.rounds, congestion)))

    def _allocation(self, standing: Standing, costs: Floats) -> tuple[Allocation, Congestion]:
        agents, problem = standing.agents, standing.agents.problem
        tidy = replace(standing, splits=tidied(standing, self.max_paths, self.min_rate * problem.network.scale))
        splits, (loads, background) = tidy.splits, tidy.loads()
        order = np.argsort(splits.owners, kind="stable")
        owners, rows, scale = splits.owners[order], splits.rows[order], agents.scale(loads)
        routing = Routing(problem, agents.flows[owners], offsets_of((rows > NO_ARC).sum(axis=1)), rows[rows > NO_ARC])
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
        )
        rates = splits.shares[order] * agents.demands[owners] * scale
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
