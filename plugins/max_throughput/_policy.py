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
        names = [problem.flows[flow].name for flow in routing.owners.tolist()]
        paths = np.array(sorted(range(len(routing)), key=names.__getitem__), dtype=np.intp)
        crossed = np.unique(routing.incidence.indices)
        limited = crossed[np.isfinite(network.capacities[crossed])]
        arcs = np.array(sorted(limited, key=network.ends), dtype=np.intp)

        # Every Mbit/s counts alike, so minimums are simply set aside.
        rates = problem.minimums[routing.owners]
        spare = np.maximum(network.capacities - routing.incidence.T @ rates, 0)
        unmet = problem.demands[routing.owners] - rates
        prices = np.zeros(len(network.capacities))
        extra, prices[arcs] = maximize_total(routing.incidence[paths][:, arcs], spare[arcs], unmet[paths])
        rates[paths] += extra

        warnings = []
        if len(np.unique(problem.weights)) > 1:
            warnings.append("max-throughput counts every Mbit/s alike, so the flows' weights have no effect")
        return Allocation(routing, rates, DualPrices(prices), tuple(warnings))
