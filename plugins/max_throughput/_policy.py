"""The `max-throughput` policy."""

import numpy as np

from fairmeter import Allocation, Allocator, Problem
from fairmeter.plugins.max_throughput._evidence import DualPrices
from fairmeter.plugins.max_throughput._solver import maximize_total


class MaxThroughput(Allocator):
    """The largest total rate on fixed paths, however unfair."""

    honours = frozenset({"minimum", "ecmp"})

    def allocate(self, problem: Problem) -> Allocation:
        routing, network = problem.routing, problem.network
        # The solver sees flows and links in the order of their names, so a file's order cannot decide a tie.
        names = [problem.flows[owner].name for owner in routing.owners.tolist()]
        paths = np.array(sorted(range(len(routing)), key=names.__getitem__), dtype=np.intp)
        crossed = np.unique(routing.incidence.indices)
        arcs = np.array(sorted(crossed[np.isfinite(network.capacities[crossed])], key=network.ends), dtype=np.intp)

        # Every Mbit/s counts alike, so minimums are simply set aside.
        rates, prices = problem.minimums[routing.owners], np.zeros(len(network.capacities))
        spare = np.maximum(network.capacities - routing.incidence.T @ rates, 0)
        wanted = problem.demands[routing.owners] - rates
        extra, prices[arcs] = maximize_total(routing.incidence[paths][:, arcs], spare[arcs], wanted[paths])
        rates[paths] += extra
        weighted = len(np.unique(problem.weights)) > 1
        warnings = ("max-throughput counts every Mbit/s alike, so the flows' weights have no effect",) * weighted
        return Allocation(routing, rates, DualPrices(prices), warnings)
