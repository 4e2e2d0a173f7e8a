"""What a policy that chooses paths must tell of pins: they name switches, and take only one of parallel links."""

from __future__ import annotations

from collections import Counter

from fairmeter import Allocation, Problem


def pinned_parallel_arcs(problem: Problem) -> dict[int, int]:
    """The arcs on pinned paths that have a working arc beside them, each with the first flow that is pinned to it."""
    network, routing = problem.network, problem.routing
    ends = list(zip(network.tails.tolist(), network.heads.tolist(), strict=True))
    counts = Counter(pair for pair, capacity in zip(ends, network.capacities.tolist(), strict=True) if capacity > 0)
    found: dict[int, int] = {}
    if max(counts.values(), default=0) > 1:
        for path, flow in enumerate(routing.owners.tolist()):
            for arc in routing.arcs_of(path) if problem.flows[flow].path else ():
                if counts[ends[arc]] > 1:
                    found.setdefault(arc, flow)
    return found


def pin_warnings(allocation: Allocation, utilization: float) -> tuple[str, ...]:
    """A warning if pins crowd one of several parallel links up to this utilization."""
    problem, network = allocation.problem, allocation.problem.network
    for arc, flow in pinned_parallel_arcs(problem).items():
        if allocation.loads[arc] >= utilization * network.capacities[arc] * (1 - 1e-6) > 0:
            return (
                f"a pin takes one link of parallel ones, the widest and then the first listed, so flow "
                f"{problem.flows[flow].name} keeps to {network.arc_name(arc)}; without its path it could use them all",
            )
    return ()
