"""`maxmin-multipath` and `reroute` on all pairs of a backbone, such as the Topology Zoo's GtsCe.

Times are in *programs*: what HiGHS's interior point method takes for the least congestion of the same gravity demands,
with flows aggregated by one end. Ours is CPU time for the whole public call, and for `maxmin-multipath` also for its
evidence as JSON values. Parallel links are merged, and each gets 1,000 Mbit/s. Gravity demands are the product of two
exponential weights, scaled so that fewest-hop routing loads the mean link fully. `--uneven` draws capacities from 155
to 10,000 Mbit/s and weights from 1 to 3.5, and pins one flow in twenty.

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
from reroute import optimum

from fairmeter import Flow, Link, Network, Problem, allocate
from fairmeter.topos import scenario_from_dict

TARGETS = {"gravity": 2, "reroute": 1.5, "open": 10}  # programs
MOST_MEBIBYTES = 2048


def gravity(source: str, uneven: bool) -> Problem:
    rng = np.random.default_rng(0)
    read = scenario_from_dict({"topology": {"source": source, "capacity": 1000}, "flows": "all-pairs"}).network
    ends = sorted({tuple(sorted((link.src, link.dst))) for link in read.links})
    network = Network(
        [Link(*pair, float(rng.choice([155, 622, 1000, 2500, 10000] if uneven else [1000]))) for pair in ends]
    )
    mass = dict(zip(network.switches, rng.exponential(size=len(network.switches)).tolist(), strict=True))
    problem = Problem(network, [Flow(f"{a}>{b}", a, b, mass[a] * mass[b]) for a, b in permutations(mass, 2)])
    scale = float(network.capacities.sum() / (problem.routing.incidence.T @ problem.demands).sum())
    flows = [replace(flow, demand=flow.demand * scale) for flow in problem.flows]
    if uneven:
        flows = [
            replace(flow, weight=float(rng.choice([1, 2, 3.5])), path=None if n % 20 else problem.routing.nodes_of(n))
            for n, flow in enumerate(flows)
        ]
    return Problem(network, flows)


def measure(work: str, problem: Problem, program: float, least: float) -> bool:
    flows = [replace(flow, demand=None) for flow in problem.flows] if work == "open" else problem.flows
    start = time.process_time()
    allocation = allocate(problem.network, flows, "reroute" if work == "reroute" else "maxmin-multipath")
    details = allocation.details
    seconds = time.process_time() - start
    mebibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    faults = allocation.evidence.check(allocation)
    if work == "reroute":
        outcome = f"{details['rounds']} rounds, {details['congestion'] / least - 1:.2%} above the optimum with no pins"
    else:
        outcome = f"{len(details['bottlenecks'])} levels"
    print(
        f"{work}: {seconds:.1f} s, {seconds / program:.2f} programs (target {TARGETS[work]}); "
        f"{len(allocation.routing):,} paths, {outcome}; this process has held {mebibytes:.0f} MiB at most.",
        *faults,
        flush=True,
    )
    return seconds <= TARGETS[work] * program and mebibytes <= MOST_MEBIBYTES and not faults


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology")
    parser.add_argument("--uneven", action="store_true")
    parser.add_argument("--only", action="append", choices=TARGETS)
    arguments = parser.parse_args()
    problem = gravity(arguments.topology, arguments.uneven)
    start = time.process_time()
    least = optimum(problem, "highs-ipm")
    program = time.process_time() - start
    print(f"{len(problem.flows):,} flows on {len(problem.network.links)} links; one program takes {program:.1f} s.")
    met = [measure(work, problem, program, least) for work in arguments.only or TARGETS]
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
