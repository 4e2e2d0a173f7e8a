"""The `tokens` policy: its options, and how a game continues when the problem changes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, Ints, IterativeAllocator, Observation, Problem, Routing
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.tokens._evidence import GapHistory, TokenPlacement
from fairmeter.plugins.tokens._solver import AsynchronousGame, Game, Round, newton_rounds

_DEFAULT_TOLERANCES = {"newton": 1e-8, "game": 1e-6}
_CAPACITY_TOLERANCE = 1e-3  # relative; what a higher priority leaves moves a little in each of its own rounds


@dataclass(frozen=True, eq=False)
class _GameState:
    """What `step` continues from."""

    game: Game
    last_round: Round
    history: GapHistory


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
    seed: int = Field(default=0, ge=0, description="Draws the asynchronous intervals and offsets.")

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
        game = Game(problem.routing, self._budgets(problem.routing))
        tolerance = self._tolerance(self.method)
        history = GapHistory()
        progress = ProgressLogger("tokens")
        for current in islice(self._rounds(game), self.max_rounds):
            history = history.add(current.gap)
            progress.update(f"round {history.rounds}; the gap to equilibrium is {current.gap:.3g}")
            if current.gap <= tolerance:
                break
        allocation = self._allocation(_GameState(game, current, history), self.method)
        if current.gap <= tolerance:
            return allocation
        return replace(allocation, warnings=(self._convergence_warning(history),))

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        """Play one round. The game needs no measurements, so `observed` plays no part."""
        game = Game(problem.routing, self._budgets(problem.routing))
        if previous is not None and isinstance(previous.state, _GameState):
            current = self._continue_game(game, previous.state)
            history = previous.state.history
        else:
            current = game.first_round()
            history = GapHistory()
        return self._allocation(_GameState(game, current, history.add(current.gap)), "game")

    def _tolerance(self, method: str) -> float:
        return _DEFAULT_TOLERANCES[method] if self.tolerance is None else self.tolerance

    def _budgets(self, routing: Routing) -> Floats:
        """Return each path's budget."""
        if self.budgets == "equal":
            return np.ones(len(routing))
        weights = routing.problem.weights[routing.owners]
        if self.budgets == "weight":
            return weights
        is_limited = np.isfinite(routing.problem.network.capacities)
        lengths: Floats = routing.incidence @ is_limited.astype(np.float64)
        return weights * np.maximum(lengths, 1.0)

    def _rounds(self, game: Game) -> Iterator[Round]:
        if self.method == "newton":
            return newton_rounds(game)
        if self.timing == "asynchronous":
            return self._asynchronous(game).rounds()
        return game.rounds()

    def _asynchronous(self, game: Game) -> AsynchronousGame:
        return AsynchronousGame(game, self.min_interval / self.max_interval, self.seed)

    def _continue_game(self, game: Game, state: _GameState) -> Round:
        """Play the next round, with the links' tokens carried over to whatever the problem has become."""
        old = state.game
        link_tokens = np.zeros(len(game.arcs))
        _, new_links, old_links = np.intersect1d(game.arcs, old.arcs, assume_unique=True, return_indices=True)
        link_tokens[new_links] = state.last_round.link_tokens[old_links]

        newcomers = _newcomers(game, old)
        is_unchanged = (
            len(newcomers) == 0
            and game.path_links.shape == old.path_links.shape
            and np.allclose(game.capacities, old.capacities, rtol=_CAPACITY_TOLERANCE, atol=0)
        )
        if not is_unchanged:
            return game.round_after_change(link_tokens, newcomers)
        if self.timing == "asynchronous" and np.array_equal(game.hop_links, old.hop_links):
            return self._asynchronous(game).next_round(state.last_round.hop_tokens(), state.history.rounds)
        return game.next_round(link_tokens)

    def _allocation(self, state: _GameState, method: str) -> Allocation:
        game = state.game
        rates = game.uncontested_rates.copy()
        rates[game.paths] = state.last_round.rates
        paths, arcs, tokens = _placement(game, state.last_round)
        evidence = TokenPlacement(
            budget_rule=self.budgets,
            budgets=self._budgets(game.routing),
            paths=paths,
            arcs=arcs,
            tokens=tokens,
            method=method,
            tolerance=self._tolerance(method),
            history=state.history,
        )
        if method == "newton":  # its steps are not rounds of the game that `step` may go on to play
            state = replace(state, history=GapHistory())
        return Allocation(game.routing, rates, evidence, state=state)

    def _convergence_warning(self, history: GapHistory) -> str:
        advice = "raise max_rounds" if history.rounds == self.max_rounds else "raise the tolerance"
        if self.method == "game" and self.timing == "synchronous":
            advice += " or use the method newton"
        return (
            f"tokens did not converge: after round {history.rounds} the gap to equilibrium is {history.gap:.3g}, "
            f"above the tolerance of {self._tolerance(self.method):g}. The rates are feasible; {advice}."
        )


def _placement(game: Game, current: Round) -> tuple[Ints, Ints, Floats]:
    """Return each hop's path, arc and tokens, in order of path.

    A flow that has only its minimum, and so does not play, is shown as paying the links' prices for it.
    """
    paths = game.paths[game.hop_players]
    arcs = game.arcs[game.hop_links]
    tokens = current.hop_tokens()
    idle = np.flatnonzero(game.idle_minimums)
    if not len(idle):
        return paths, arcs, tokens
    hops = game.routing.incidence[idle][:, game.arcs].tocoo()
    prices = current.link_tokens / game.capacities
    paths = np.append(paths, idle[hops.row])
    arcs = np.append(arcs, game.arcs[hops.col])
    tokens = np.append(tokens, game.idle_minimums[idle[hops.row]] * hops.data * prices[hops.col])
    order = np.argsort(paths, kind="stable")
    return paths[order], arcs[order], tokens[order]


def _newcomers(game: Game, old: Game) -> Ints:
    """Return the players that were not in the `old` game as they are now."""
    if game.routing is old.routing and np.array_equal(game.budgets, old.budgets):
        return np.empty(0, dtype=np.intp)
    known = set(_player_keys(old))
    return np.flatnonzero([key not in known for key in _player_keys(game)])


def _player_keys(game: Game) -> list[tuple[object, ...]]:
    """Return what identifies each player: its name, demand, minimum, budget and arcs."""
    flows = game.routing.problem.flows
    names = [flows[flow].name for flow in game.flows.tolist()]
    arcs = game.arcs[game.hop_links].tolist()
    routes = [tuple(arcs[start:end]) for start, end in pairwise(game.path_links.indptr.tolist())]
    return list(zip(names, game.demands.tolist(), game.minimums.tolist(), game.budgets.tolist(), routes, strict=True))
