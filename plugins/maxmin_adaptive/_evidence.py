"""How the rounds went, and the certificate of max-min fairness for where they ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Ints, Problem
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._filling import DEMAND
from fairmeter.plugins.maxmin_adaptive._solver import Crossings

UNSETTLED = -2  # the bottleneck of a flow that nothing holds back yet
_CLOSE = 1 - 5e-10


def find_bottlenecks(crossings: Crossings, rates: Floats, wanted: Floats) -> Ints:
    """For each path `DEMAND`, or else a full arc on which no flow has more for its weight, or else `UNSETTLED`."""
    seen = rates[crossings.paths]
    levels = seen / crossings.weights
    holds = (crossings.total(seen) >= crossings.capacities * _CLOSE) & (levels >= crossings.highest(levels) * _CLOSE)
    arcs = np.full(len(rates), UNSETTLED, dtype=np.intp)
    arcs[crossings.paths[holds]] = crossings.arcs[holds]
    arcs[rates >= wanted * _CLOSE] = DEMAND
    return arcs


@dataclass(frozen=True, eq=False)
class Convergence(Evidence):
    """Each path's bottleneck after `rounds`, and the `points` of a curve that shows the way there.

    A live round knows no demands, so it is judged against the ones that it has `learnt`, one for each path.
    `seconds` is the simulated time of the asynchronous model.
    """

    arcs: Ints
    rounds: int
    converged: bool
    label: str
    points: tuple[tuple[int, float], ...]
    learnt: Floats | None = None
    seconds: float | None = None

    def details(self, allocation: Allocation) -> dict[str, Any]:
        details = Bottlenecks(self.arcs).details(allocation)
        for owner in allocation.routing.owners[self.arcs == UNSETTLED]:
            details["bottlenecks"][allocation.problem.flows[owner].name] = "not settled"
        if self.seconds is not None:
            details["seconds"] = self.seconds
        curve = {"label": self.label, "points": [list(point) for point in self.points]}
        return {**details, "rounds": self.rounds, "converged": self.converged, "convergence": curve}

    def explain(self, allocation: Allocation, flow: int) -> str:
        arc, rate = self.arcs[allocation.routing.paths_of(flow)[0]], allocation.rates[flow]
        rounds = f"{self.rounds} round{'s' * (self.rounds != 1)}"
        if arc == UNSETTLED:
            return f"It gets {rate:g} Mbit/s so far: after {rounds}, no link holds it back yet."
        if arc == DEMAND and self.learnt is not None:
            return f"It gets {rate:g} Mbit/s, which covers what it has been sending."
        reason = Bottlenecks(self.arcs).explain(allocation, flow)
        return f"{reason} The rates {'settled within' if self.converged else 'were still moving after'} {rounds}."

    def check(self, allocation: Allocation) -> list[str]:
        """The faults that `maxmin`'s checker finds, so none only if the rates are max-min fair."""
        if self.learnt is not None:
            flows = list(allocation.problem.flows)
            for owner, demand in zip(allocation.routing.owners, self.learnt.tolist(), strict=True):
                flows[owner] = replace(flows[owner], demand=demand if demand < math.inf else None)
            problem = Problem(allocation.problem.network, tuple(flows), ecmp=allocation.problem.ecmp)
            allocation = replace(allocation, routing=replace(allocation.routing, problem=problem))
        return Bottlenecks(self.arcs).check(allocation)
