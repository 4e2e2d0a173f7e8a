"""The `tokens` policy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, Ints, IterativeAllocator, Observation, Problem, Routing
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.tokens._evidence import Placement, Progress
from fairmeter.plugins.tokens._solver import Clocks, Game, Round, newton_rounds

_TOLERANCES = {"newton": 1e-8, "game": 1e-6}


@dataclass(frozen=True, eq=False)
class _Standing:
    """Where a game stands: its last round, and the rounds played so far."""

    game: Game
    played: Round
    progress: Progress


class Tokens(IterativeAllocator):
    """The token game's equilibrium: proportionally fair on fixed paths."""

    honours = frozenset({"minimum", "ecmp"})

    budgets: Literal["weight", "equal", "path-length"] = Field(
        default="weight", description="A flow's tokens: its weight, one each, or its weight for each link crossed."
    )
    method: Literal["newton", "game"] = Field(
        default="newton", description="Solve for the equilibrium, or play up to it. Live rounds are always the game's."
    )
    tolerance: float | None = Field(
        default=None,
        ge=1e-12,
        le=0.1,
        description="The gap that counts as equilibrium; by default 1e-8 for newton and 1e-6 for the game.",
    )
    max_rounds: int = Field(default=20_000, ge=1, description="The most rounds, or Newton steps, of one allocation.")
    timing: Literal["synchronous", "asynchronous"] = Field(
        default="synchronous", description="Flows update in common rounds, or each at its own times, in the game."
    )
    min_interval: float = Field(
        default=0.01, ge=0.001, le=10, description="The shortest asynchronous interval between updates, in seconds."
    )
    max_interval: float = Field(default=0.1, ge=0.001, le=10, description="The longest, which counts as one round.")
    seed: int = Field(default=0, ge=0, description="Draws the asynchronous intervals and phases.")

    @model_validator(mode="before")
    @classmethod
    def _asynchronous_means_game(cls, options: Any) -> Any:
        if isinstance(options, dict) and options.get("timing") == "asynchronous":
            return {"method": "game", **options}
        return options

    @model_validator(mode="after")
    def _check_timing(self) -> Tokens:
        if self.timing == "asynchronous" and self.method == "newton":
            raise ValueError("asynchronous timing plays the game, so method cannot be newton")
        if self.min_interval > self.max_interval:
            raise ValueError(f"min_interval ({self.min_interval:g}) is above max_interval ({self.max_interval:g})")
        return self

    def allocate(self, problem: Problem) -> Allocation:
        budgets = self._budgets(problem.routing)
        game = Game(problem.routing, budgets)
        tolerance = self.tolerance or _TOLERANCES[self.method]
        progress, pulse = Progress(), Pulse("tokens")
        for played in islice(self._rounds(game), self.max_rounds):
            progress = progress.then(played.gap)
            pulse.beat(f"round {progress.rounds}; the gap to equilibrium is {played.gap:.3g}")
            if played.gap <= tolerance:
                break
        allocation = self._allocation(problem.routing, budgets, game, played, progress, self.method)
        if played.gap <= tolerance:
            return allocation
        advice = "raise max_rounds" if progress.rounds == self.max_rounds else "raise the tolerance"
        warning = (
            f"tokens did not converge: after round {progress.rounds} the gap to equilibrium is {played.gap:.3g}, "
            f"above the tolerance of {tolerance:g}. The rates are feasible; {advice}"
            f"{' or use the method newton' * (self.method == 'game' and self.timing == 'synchronous')}."
        )
        return replace(allocation, warnings=(warning,))

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round. The game needs no measurements, so `observed` plays no part."""
        budgets = self._budgets(problem.routing)
        game = Game(problem.routing, budgets)
        if previous is None or not isinstance(standing := previous.state, _Standing):
            played, progress = game.opening(), Progress()
        else:
            played, progress = self._resume(game, problem, standing, previous.problem), standing.progress
        return self._allocation(problem.routing, budgets, game, played, progress.then(played.gap), "game")

    def _rounds(self, game: Game) -> Iterator[Round]:
        if self.method == "newton":
            return newton_rounds(game)
        return game.rounds() if self.timing == "synchronous" else self._clocks(game).rounds()

    def _clocks(self, game: Game) -> Clocks:
        return Clocks(game, self.min_interval / self.max_interval, self.seed)

    def _resume(self, game: Game, problem: Problem, standing: _Standing, before: Problem) -> Round:
        """The next round, carrying the links' tokens over to whatever the problem has become."""
        old = standing.game
        held = np.zeros(len(game.arcs))
        _, here, there = np.intersect1d(game.arcs, old.arcs, assume_unique=True, return_indices=True)
        held[here] = standing.played.held[there]
        arrived: Ints = np.empty(0, dtype=np.intp)
        if problem is not before or not np.array_equal(game.budgets, old.budgets):
            known = set(_players(old, before))
            arrived = np.flatnonzero([player not in known for player in _players(game, problem)])
        same_players = len(arrived) == 0 and len(game.paths) == len(old.paths) and len(game.arcs) == len(old.arcs)
        # What a higher priority leaves moves a little in each of its own rounds.
        if not (same_players and np.allclose(game.capacities, old.capacities, rtol=1e-3, atol=0)):
            return game.after_change(held, arrived)
        if self.timing == "asynchronous" and np.array_equal(game.hop_links, old.hop_links):
            return self._clocks(game).after(standing.played.tokens(), standing.progress.rounds)
        return game.after(held)

    def _budgets(self, routing: Routing) -> Floats:
        if self.budgets == "equal":
            return np.ones(len(routing))
        weights = routing.problem.weights[routing.owners]
        if self.budgets == "weight":
            return weights
        limited = np.isfinite(routing.problem.network.capacities).astype(np.float64)
        crossed: Floats = routing.incidence @ limited
        return weights * np.maximum(crossed, 1.0)

    def _allocation(
        self, routing: Routing, budgets: Floats, game: Game, played: Round, progress: Progress, method: str
    ) -> Allocation:
        rates = game.uncontested.copy()
        rates[game.paths] = played.rates
        tolerance = self.tolerance or _TOLERANCES[method]
        evidence = Placement(self.budgets, budgets, *_placed(routing, game, played), method, tolerance, progress)
        standing = _Standing(game, played, progress if method == "game" else Progress())
        return Allocation(routing, rates, evidence, state=standing)


def _placed(routing: Routing, game: Game, played: Round) -> tuple[Ints, Ints, Floats]:
    """Paths, arcs and the tokens there. A flow that has only its minimum and does not play pays the going price."""
    paths, arcs, tokens = game.paths[game.hop_players], game.arcs[game.hop_links], played.tokens()
    floors = routing.problem.minimums[routing.owners]
    floors[game.paths] = 0
    if not len(idle := np.flatnonzero(floors)):
        return paths, arcs, tokens
    hops = routing.incidence[idle][:, game.arcs].tocoo()
    paths, arcs = np.append(paths, idle[hops.row]), np.append(arcs, game.arcs[hops.col])
    tokens = np.append(tokens, floors[idle[hops.row]] * hops.data * (played.held / game.capacities)[hops.col])
    order = np.argsort(paths, kind="stable")
    return paths[order], arcs[order], tokens[order]


def _players(game: Game, problem: Problem) -> list[tuple[object, ...]]:
    """What identifies each player: its name, demand, minimum, budget and arcs."""
    names = [problem.flows[owner].name for owner in problem.routing.owners[game.paths].tolist()]
    arcs, offsets = game.arcs[game.hop_links].tolist(), game.crossing.indptr.tolist()
    routes = [tuple(arcs[offsets[player] : offsets[player + 1]]) for player in range(len(names))]
    return list(zip(names, game.demands.tolist(), game.floors.tolist(), game.budgets.tolist(), routes, strict=True))
