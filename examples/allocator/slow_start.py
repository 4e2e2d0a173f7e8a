"""A policy that plays rounds against the live network, and says why each flow gets its rate."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Evidence, IterativeAllocator, Observation, Problem, make_allocator


@dataclass(frozen=True)
class Ceilings(Evidence):
    """Each flow's max-min share, by name."""

    shares: dict[str, float]

    def details(self, allocation: Allocation) -> dict[str, object]:
        return {"ceilings_mbps": self.shares}

    def explain(self, allocation: Allocation, flow: int) -> str:
        return f"It may grow to its max-min share of {self.shares[allocation.problem.flows[flow].name]:g} Mbit/s."


class SlowStart(IterativeAllocator):
    """A flow's rate doubles from what it last used, up to its max-min share."""

    first: float = Field(0.5, gt=0, description="the rate that a flow starts from, in Mbit/s")

    def allocate(self, problem: Problem) -> Allocation:
        """Where the rounds end if every flow keeps sending."""
        fair = make_allocator("maxmin").allocate(problem)
        return Allocation(fair.routing, fair.path_rates, Ceilings({s.flow.name: s.rate for s in fair.flows}))

    def step(self, problem: Problem, previous: Allocation | None, observed: Observation | None) -> Allocation:
        end = self.allocate(problem)
        allowed = {share.flow.name: share.rate for share in previous.flows} if previous else {}
        used = observed.passed if observed else allowed
        first = self.first * problem.network.scale  # an option that is a rate scales with the network
        limits = np.array([max(first, 2 * used.get(flow.name, 0)) for flow in problem.flows])
        return Allocation(end.routing, np.minimum(end.path_rates, limits[end.routing.owners]), end.evidence)
