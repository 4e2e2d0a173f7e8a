"""Warnings about pinned paths, for policies that choose paths. A pin names switches, so it takes one parallel link."""

from __future__ import annotations

from collections import Counter

from fairmeter import Allocation, Problem

_TOLERANCE = 1e-6  # relative, of a load


def pinned_parallel_arcs(problem: Problem) -> dict[int, int]:
    """Map each arc that is on a pinned path and has a working parallel arc to the first flow that is pinned to it."""
    network, routing = problem.network, problem.routing
    ends = list(zip(network.tails.tolist(), network.heads.tolist(), strict=True))
    counts = Counter(pair for pair, capacity in zip(ends, network.capacities.tolist(), strict=True) if capacity > 0)
    if max(counts.values(), default=0) <= 1:
        return {}
    found: dict[int, int] = {}
    for path, flow in enumerate(routing.owners.tolist()):
        if not problem.flows[flow].path:
            continue
        for arc in routing.arcs_of(path):
            if counts[ends[arc]] > 1:
                found.setdefault(arc, flow)
    return found


def pin_warnings(allocation: Allocation, utilization: float) -> tuple[str, ...]:
    """Return a warning if a pin holds a flow on one of several parallel links, and that link has this utilization."""
    problem, network = allocation.problem, allocation.problem.network
    for arc, flow in pinned_parallel_arcs(problem).items():
        threshold = utilization * network.capacities[arc] * (1 - _TOLERANCE)
        if 0 < threshold <= allocation.loads[arc]:
            return (
                f"a pin takes one link of parallel ones, the widest and then the first listed, so flow "
                f"{problem.flows[flow].name} keeps to {network.arc_name(arc)}; without its path it could use them all",
            )
    return ()
