"""The `maxmin-adaptive` policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, InputError, IterativeAllocator, Observation, Problem, Routing
from fairmeter.plugins.maxmin._check import UNSETTLED
from fairmeter.plugins.maxmin._filling import fill
from fairmeter.plugins.maxmin_adaptive._evidence import Convergence, format_rounds
from fairmeter.plugins.maxmin_adaptive._live import play_round
from fairmeter.plugins.maxmin_adaptive._solver import TICK, Crossings, asynchronous, longest_round_trip, synchronous

_ROUNDING = 1e-10  # relative; a smaller change of a rate counts as none
_OVERLOAD_TOLERANCE = 1e-6  # relative
_CURVE_LABEL = "distance from the max-min fair rates (Mbit/s)"


class AdaptiveMaxMin(IterativeAllocator):
    """Max-min fair on fixed paths, reached by local steps with demands unknown."""

    honours = frozenset({"ecmp"})
    discovers_demands: ClassVar[bool] = True

    alpha: float = Field(
        0.1, ge=0.001, lt=1, description="The part of the gap to its target that a flow closes a round"
    )
    beta: float = Field(0.1, ge=0.001, lt=1, description="The least step is alpha times beta times the target")
    deciders: Literal["links", "ends"] = Field(
        "links", description="Who applies the rule: every link, or only sources and sinks as in the paper"
    )
    timing: Literal["synchronous", "asynchronous"] = Field(
        "synchronous", description="Simulate common rounds, or separate control intervals and the links' delays"
    )
    min_interval: float = Field(0.01, ge=TICK, le=10, description="The shortest asynchronous control interval, seconds")
    max_interval: float = Field(0.1, ge=TICK, le=10, description="The longest, which counts as one round")
    seed: int = Field(0, ge=0, description="Draws the asynchronous control intervals")
    max_rounds: int = Field(5000, ge=1, description="Give up after this many simulated rounds")

    @model_validator(mode="after")
    def _check_intervals(self) -> AdaptiveMaxMin:
        if self.min_interval > self.max_interval:
            raise ValueError(f"min_interval ({self.min_interval:g}) is above max_interval ({self.max_interval:g})")
        return self

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        ends_only = self.deciders == "ends"
        return play_round(problem, previous, observed, alpha=self.alpha, beta=self.beta, ends_only=ends_only)

    def allocate(self, problem: Problem) -> Allocation:
        routing = problem.routing
        demands, weights = problem.demands[routing.owners], problem.weights[routing.owners]
        fair, _ = fill(routing.incidence, problem.network.capacities, demands, weights)  # only to report the distance
        rates, distances, is_steady = self._run_until_steady(problem, fair)
        if self.deciders == "ends" and is_steady:
            _require_uncongested_core(Allocation(routing, rates))

        crossings = Crossings.of(routing)
        rates = crossings.fit(rates)
        bottlenecks = crossings.bottlenecks(rates, demands)
        rounds = len(distances) - 1
        evidence = Convergence(
            arcs=bottlenecks,
            rounds=rounds,
            converged=UNSETTLED not in bottlenecks,
            label=_CURVE_LABEL,
            points=tuple(enumerate(distances)),
            seconds=rounds * self._ticks_per_round * TICK if self.timing == "asynchronous" else None,
        )
        if evidence.converged:
            return Allocation(routing, rates, evidence)
        return Allocation(routing, rates, evidence, (_not_converged(routing, rates, fair, rounds),))

    @property
    def _ticks_per_round(self) -> int:
        return round(self.max_interval / TICK)

    def _run_until_steady(self, problem: Problem, fair: Floats) -> tuple[Floats, list[float], bool]:
        """Return the last rates by path, each round's distance from the `fair` ones, and whether they are steady."""
        flows = problem.routing.owners
        trajectory, steady_after = self._simulate(problem)
        rates = next(trajectory)[flows]
        distances = [float(np.linalg.norm(rates - fair))]
        unchanged_rounds = 0
        for flow_rates in islice(trajectory, self.max_rounds):
            previous, rates = rates, flow_rates[flows]
            distances.append(float(np.linalg.norm(rates - fair)))
            is_unchanged = np.all(np.abs(rates - previous) <= _ROUNDING * rates)
            unchanged_rounds = unchanged_rounds + 1 if is_unchanged else 0
            if unchanged_rounds == steady_after:
                return rates, distances[:-unchanged_rounds], True
        return rates, distances, False

    def _simulate(self, problem: Problem) -> tuple[Iterator[Floats], int]:
        """Return the rates round by round, and after how many unchanged rounds they can no longer change."""
        ends_only = self.deciders == "ends"
        if self.timing == "synchronous":
            return synchronous(problem, alpha=self.alpha, beta=self.beta, ends_only=ends_only), 1
        intervals = self.min_interval, self.max_interval
        ticks = asynchronous(
            problem, alpha=self.alpha, beta=self.beta, ends_only=ends_only, intervals=intervals, seed=self.seed
        )
        rounds_in_flight = math.ceil(longest_round_trip(problem.routing) / (self._ticks_per_round * TICK))
        return islice(ticks, 0, None, self._ticks_per_round), 2 + rounds_in_flight


def _not_converged(routing: Routing, rates: Floats, fair: Floats, rounds: int) -> str:
    """Write the warning that names the flow furthest from its fair rate."""
    errors = np.abs(rates - fair) / np.where(fair > 0, fair, 1.0)
    worst = routing.problem.flows[routing.owners[errors.argmax()]]
    return (
        f"maxmin-adaptive did not converge in {format_rounds(rounds)}: flow {worst.name} is still "
        f"{100 * errors.max():.3g}% from its max-min fair rate; raise max_rounds, alpha or beta"
    )


def _require_uncongested_core(allocation: Allocation) -> None:
    """Refuse rates that overload a link between switches, which hosts that decide alone cannot see."""
    network = allocation.problem.network
    overloaded = np.flatnonzero(allocation.loads > network.capacities * (1 + _OVERLOAD_TOLERANCE))
    if len(overloaded):
        arc = int(overloaded[0])
        raise InputError(
            f"with ends, no link between switches may be a bottleneck, but {network.arc_name(arc)} would carry "
            f"{allocation.loads[arc]:g} of {network.capacities[arc]:g} Mbit/s; choose links",
            place=("options", "maxmin-adaptive", "deciders"),
        )
