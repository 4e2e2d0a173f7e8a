"""A policy of your own. Try: fairmeter policies --check examples/allocator/equal_split.py"""

import numpy as np
from pydantic import Field

from fairmeter import Allocation, Allocator, Problem


class EqualSplit(Allocator):
    """Each link is split equally among its flows, and a flow gets its smallest part."""

    reserve: float = Field(0.0, ge=0, lt=1, description="the share of each link that is left unused")

    def allocate(self, problem: Problem) -> Allocation:
        routing = problem.routing  # one path for each flow that has a route
        users = routing.incidence.sum(axis=0)  # how many paths cross each arc
        parts = problem.network.capacities * (1 - self.reserve) / np.maximum(users, 1)
        return Allocation(routing, np.minimum(routing.least(parts), problem.demands[routing.owners]))
