"""Times `maxmin-multipath` and `reroute` on all pairs of a backbone, such as the Topology Zoo's GtsCe.

The baseline is one linear program: the least congestion of the same gravity demands, with flows aggregated by
destination, by HiGHS's interior-point method. A policy's time is CPU time for the public call and its `details`.

Parallel links are merged, and each gets 1,000 Mbit/s. A gravity demand is the product of two exponential weights,
scaled so that fewest-hop routing fills the mean link. `--uneven` draws capacities from 155 to 10,000 Mbit/s and weights
from 1 to 3.5, and pins one flow in twenty. The cases `gravity` and `open` are `maxmin-multipath` with and without the
demands. It exits with 1 if any evidence does not hold.

Usage: python benchmarks/all_pairs.py TOPOLOGY [--uneven] [--only gravity|open|reroute]...
"""

from __future__ import annotations

import argparse
import resource
import sys
import time
from dataclasses import replace
from itertools import permutations

import numpy as np
from backbone import CAPACITY, linked_pairs
from reroute import optimal_congestion

from fairmeter import Flow, Link, Network, Problem, allocate

POLICIES = {"gravity": "maxmin-multipath", "reroute": "reroute", "open": "maxmin-multipath"}  # by case
UNEVEN_CAPACITIES = [155, 622, 1000, 2500, 10000]
UNEVEN_WEIGHTS = [1, 2, 3.5]
PIN_EVERY = 20


def gravity_problem(topology: str, *, uneven: bool) -> Problem:
    rng = np.random.default_rng(0)
    capacities = UNEVEN_CAPACITIES if uneven else [CAPACITY]
    network = Network([Link(src, dst, float(rng.choice(capacities))) for src, dst in linked_pairs(topology)])
    mass = dict(zip(network.switches, rng.exponential(size=len(network.switches)).tolist(), strict=True))
    flows = [Flow(f"{src}>{dst}", src, dst, mass[src] * mass[dst]) for src, dst in permutations(mass, 2)]
    unscaled = Problem(network, flows)
    scale = float(network.capacities.sum() / (unscaled.routing.incidence.T @ unscaled.demands).sum())
    flows = [replace(flow, demand=flow.demand * scale) for flow in flows]
    if uneven:
        for number, flow in enumerate(flows):
            path = unscaled.routing.nodes_of(number) if number % PIN_EVERY == 0 else None
            flows[number] = replace(flow, weight=float(rng.choice(UNEVEN_WEIGHTS)), path=path)
    return Problem(network, flows)


def measure(case: str, problem: Problem, baseline_seconds: float, optimum: float) -> bool:
    """Time one case, and return whether its evidence holds."""
    flows = [replace(flow, demand=None) for flow in problem.flows] if case == "open" else problem.flows
    start = time.process_time()
    allocation = allocate(problem.network, flows, POLICIES[case])
    details = allocation.details
    seconds = time.process_time() - start
    mebibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    faults = allocation.evidence.check(allocation)
    if case == "reroute":
        excess = details["congestion"] / optimum - 1
        summary = f"{details['rounds']} rounds, {excess:.2%} above the optimum with no pins"
    else:
        summary = f"{len(details['bottlenecks'])} levels"
    print(
        f"{case}: {seconds:.1f} s, {seconds / baseline_seconds:.2f} times the linear program; "
        f"{len(allocation.routing):,} paths, {summary}; this process has held {mebibytes:.0f} MiB at most.",
        *faults,
        flush=True,
    )
    return not faults


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("--uneven", action="store_true")
    parser.add_argument("--only", action="append", choices=POLICIES)
    arguments = parser.parse_args()
    problem = gravity_problem(arguments.topology, uneven=arguments.uneven)
    start = time.process_time()
    optimum = optimal_congestion(problem, "highs-ipm")
    seconds = time.process_time() - start
    print(f"{len(problem.flows):,} flows on {len(problem.network.links)} links; the program takes {seconds:.1f} s.")
    are_right = [measure(case, problem, seconds, optimum) for case in arguments.only or POLICIES]
    return all(are_right)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
