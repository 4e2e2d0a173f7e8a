"""The `maxmin` policy."""

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array

from fairmeter import Allocation, Allocator, Problem
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._filling import fill
from fairmeter.plugins.maxmin._splits import Branch, route


class MaxMin(Allocator):
    """Max-min fair on fixed paths, with demands and weights."""

    splits: dict[str, list[Branch]] = Field(
        {}, description="FLOW: [{path: [switches], share: number}], to send fixed shares of a flow over several paths"
    )

    def allocate(self, problem: Problem) -> Allocation:
        if self.splits:
            return self._allocate_split(problem)
        routing = problem.routing
        rates, bottlenecks = fill(
            routing.incidence,
            problem.network.capacities,
            problem.demands[routing.owners],
            problem.weights[routing.owners],
        )
        return Allocation(routing, rates, Bottlenecks(bottlenecks))

    def _allocate_split(self, problem: Problem) -> Allocation:
        """Fill with one row for each flow: the sum of its paths' rows, each times its part of the flow."""
        routing, parts, warnings = route(problem, self.splits)
        routed, rows = np.unique(routing.owners, return_inverse=True)
        mixing = csr_array((parts, (rows, np.arange(len(routing)))), shape=(len(routed), len(routing)))
        rates, bottlenecks = fill(
            mixing @ routing.incidence, problem.network.capacities, problem.demands[routed], problem.weights[routed]
        )
        stated = {name: {branch.path: branch.share for branch in own} for name, own in self.splits.items()}
        return Allocation(routing, rates[rows] * parts, Bottlenecks(bottlenecks[rows], stated), tuple(warnings))
