"""The `maxmin-adaptive` policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from fairmeter import Allocation, Floats, InputError, IterativeAllocator, Observation, Problem
from fairmeter.plugins.maxmin._filling import fill
from fairmeter.plugins.maxmin_adaptive._evidence import UNSETTLED, Convergence, find_bottlenecks
from fairmeter.plugins.maxmin_adaptive._live import play_round
from fairmeter.plugins.maxmin_adaptive._solver import TICK, Crossings, asynchronous, longest_round_trip, synchronous

_STILL = 1e-10  # relative; a smaller change is rounding
_LABEL = "distance from the max-min fair rates (Mbit/s)"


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
        rounds, patience = self._simulate(problem)
        rates, quiet = next(rounds)[routing.owners], 0
        distances = [float(np.linalg.norm(rates - fair))]
        for by_flow in islice(rounds, self.max_rounds):
            before, rates = rates, by_flow[routing.owners]
            distances.append(float(np.linalg.norm(rates - fair)))
            quiet = quiet + 1 if np.all(np.abs(rates - before) <= _STILL * rates) else 0
            if quiet == patience:
                del distances[-quiet:]
                break

        links = Crossings.of(routing)
        if self.deciders == "ends" and quiet == patience:
            _require_free_core(Allocation(routing, rates))
        rates = links.least(links.trimmed(rates[links.paths]), rates)
        arcs = find_bottlenecks(links, rates, demands)
        played, converged = len(distances) - 1, UNSETTLED not in arcs
        seconds = played * round(self.max_interval / TICK) * TICK if self.timing == "asynchronous" else None
        evidence = Convergence(arcs, played, converged, _LABEL, tuple(enumerate(distances)), seconds=seconds)
        if converged:
            return Allocation(routing, rates, evidence)
        errors = np.abs(rates - fair) / np.where(fair > 0, fair, 1.0)
        warning = (
            f"maxmin-adaptive did not converge in {played} round{'s' * (played != 1)}: flow "
            f"{problem.flows[routing.owners[errors.argmax()]].name} is still {100 * errors.max():.3g}% from its "
            "max-min fair rate; raise max_rounds, alpha or beta"
        )
        return Allocation(routing, rates, evidence, (warning,))

    def _simulate(self, problem: Problem) -> tuple[Iterator[Floats], int]:
        """The rates round by round, and for how many rounds they must stand still to stay so."""
        ends_only = self.deciders == "ends"
        if self.timing == "synchronous":
            return synchronous(problem, alpha=self.alpha, beta=self.beta, ends_only=ends_only), 1
        intervals = self.min_interval, self.max_interval
        ticks = asynchronous(
            problem, alpha=self.alpha, beta=self.beta, ends_only=ends_only, intervals=intervals, seed=self.seed
        )
        length = round(self.max_interval / TICK)
        return islice(ticks, 0, None, length), 2 + math.ceil(longest_round_trip(problem.routing) / (length * TICK))


def _require_free_core(allocation: Allocation) -> None:
    network = allocation.problem.network
    for arc in np.flatnonzero(allocation.loads > network.capacities * (1 + 1e-6)):
        raise InputError(
            f"options.maxmin-adaptive.deciders: with ends, no link between switches may be a bottleneck, but "
            f"{network.arc_name(int(arc))} would carry {allocation.loads[arc]:g} of {network.capacities[arc]:g} "
            "Mbit/s; choose links"
        )
