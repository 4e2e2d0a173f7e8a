"""The `max-throughput` policy."""

import numpy as np

from fairmeter import Allocation, Allocator, Problem
from fairmeter.plugins.max_throughput._evidence import Prices
from fairmeter.plugins.max_throughput._packing import pack


class MaxThroughput(Allocator):
    """The largest total rate on fixed paths, however unfair."""

    def allocate(self, problem: Problem) -> Allocation:
        routing, network = problem.routing, problem.network
        # The solver sees flows and links in the order of their names, so a file's order cannot decide a tie.
        names = [problem.flows[owner].name for owner in routing.owners.tolist()]
        paths = np.array(sorted(range(len(routing)), key=names.__getitem__), dtype=np.intp)
        crossed = np.unique(routing.incidence.indices)
        arcs = np.array(sorted(crossed[np.isfinite(network.capacities[crossed])], key=network.ends), dtype=np.intp)

        rates, prices = np.zeros(len(routing)), np.zeros(len(network.capacities))
        rates[paths], prices[arcs] = pack(
            routing.incidence[paths][:, arcs], network.capacities[arcs], problem.demands[routing.owners[paths]]
        )
        weighted = len(np.unique(problem.weights)) > 1
        warnings = ("max-throughput counts every Mbit/s alike, so the flows' weights have no effect",) * weighted
        return Allocation(routing, rates, Prices(prices), warnings)
