"""The `maxmin` policy."""

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array

from fairmeter import Allocation, Allocator, Problem
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._sharing import share
from fairmeter.plugins.maxmin._splits import Branch, route


class MaxMin(Allocator):
    """Max-min fair on fixed paths, with demands and weights."""

    honours = frozenset({"minimum", "priority", "group", "ecmp"})

    splits: dict[str, list[Branch]] = Field(
        {}, description="FLOW: [{path: [switches], share: number}], to send fixed shares of a flow over several paths"
    )

    def allocate(self, problem: Problem) -> Allocation:
        if self.splits:
            return self._allocate_split(problem)
        routing = problem.routing
        rates, bottlenecks = share(problem, routing.owners, routing.incidence)
        return Allocation(routing, rates, Bottlenecks(bottlenecks))

    def minimums_fitted_by(self) -> Allocator | None:
        return self if self.splits else None

    def _allocate_split(self, problem: Problem) -> Allocation:
        """Fill with one row for each flow: the sum of its paths' rows, each times its part of the flow."""
        routing, parts, warnings = route(problem, self.splits)
        routed, rows = np.unique(routing.owners, return_inverse=True)
        mixing = csr_array((parts, (rows, np.arange(len(routing)))), shape=(len(routed), len(routing)))
        rates, bottlenecks = share(problem, routed, mixing @ routing.incidence)
        stated = {name: {branch.path: branch.share for branch in own} for name, own in self.splits.items()}
        return Allocation(routing, rates[rows] * parts, Bottlenecks(bottlenecks[rows], stated), tuple(warnings))
