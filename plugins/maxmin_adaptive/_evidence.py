"""How the rounds went, and the certificate of max-min fairness for where they ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from fairmeter import Allocation, Evidence, Floats, Ints
from fairmeter.plugins.maxmin._check import DEMAND, UNSETTLED
from fairmeter.plugins.maxmin._evidence import Bottlenecks


def format_rounds(count: int) -> str:
    """Write a number of rounds for a message."""
    return "1 round" if count == 1 else f"{count} rounds"


@dataclass(frozen=True, eq=False)
class Convergence(Evidence):
    """Each path's bottleneck after `rounds`, and the `points` of a curve that shows the way there.

    A live round knows no demands, so it is judged against its `estimated_demands`, one for each path.
    `seconds` is the simulated time of the asynchronous model.
    """

    arcs: Ints
    rounds: int
    converged: bool
    label: str
    points: tuple[tuple[int, float], ...]
    estimated_demands: Floats | None = None
    seconds: float | None = None

    def details(self, allocation: Allocation) -> dict[str, Any]:
        details = Bottlenecks(self.arcs).details(allocation)
        for flow in allocation.routing.owners[self.arcs == UNSETTLED]:
            details["bottlenecks"][allocation.problem.flows[flow].name] = "not settled"
        if self.seconds is not None:
            details["seconds"] = self.seconds
        curve = {"label": self.label, "points": [list(point) for point in self.points]}
        return {**details, "rounds": self.rounds, "converged": self.converged, "convergence": curve}

    def explain(self, allocation: Allocation, flow: int) -> str:
        arc = self.arcs[allocation.routing.paths_of(flow)[0]]
        rate = allocation.rates[flow]
        rounds = format_rounds(self.rounds)
        if arc == UNSETTLED:
            return f"It gets {rate:g} Mbit/s so far: after {rounds}, no link holds it back yet."
        if arc == DEMAND and self.estimated_demands is not None:
            return f"It gets {rate:g} Mbit/s, which covers what it has been sending."
        reason = Bottlenecks(self.arcs).explain(allocation, flow)
        if self.converged:
            return f"{reason} The rates settled within {rounds}."
        return f"{reason} The rates were still moving after {rounds}."

    def check(self, allocation: Allocation) -> list[str]:
        """List the faults that `maxmin`'s checker finds: none only if the rates are max-min fair."""
        if self.estimated_demands is not None:
            flows = list(allocation.problem.flows)
            for number, demand in zip(allocation.routing.owners, self.estimated_demands.tolist(), strict=True):
                flows[number] = replace(flows[number], demand=demand if demand < math.inf else None)
            problem = replace(allocation.problem, flows=tuple(flows), groups={}, cuts={})
            allocation = replace(allocation, routing=replace(allocation.routing, problem=problem))
        return Bottlenecks(self.arcs).check(allocation)
