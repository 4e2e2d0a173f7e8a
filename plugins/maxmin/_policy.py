"""The `maxmin` policy."""

from fairmeter._allocation import Allocation
from fairmeter._allocator import Allocator
from fairmeter._problem import Problem
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._filling import fill


class MaxMin(Allocator):
    """Max-min fair on fixed paths, with demands and weights."""

    def allocate(self, problem: Problem) -> Allocation:
        routing = problem.routing
        rates, bottlenecks = fill(
            routing.incidence,
            problem.network.capacities,
            problem.demands[routing.owners],
            problem.weights[routing.owners],
        )
        return Allocation(routing, rates, Bottlenecks(bottlenecks))
