"""`tokens` on 10,000 flows beside CVXPY with Clarabel. The target is 50 times faster, with rates within 0.1%.

Ours is the whole public call, routing and the feasibility check included. The baseline is handed the finished
routing matrix. Each time is the median CPU time of its runs; a baseline that takes over five seconds runs once.
Ours is timed with its defaults, and also with a tolerance nearer the accuracy that the target asks for.

Usage: python benchmarks/tokens.py [LINKS]...
"""

from __future__ import annotations

import statistics
import sys
import time

import cvxpy as cp
import networkx as nx
import numpy as np

from fairmeter import Flow, Link, Network, allocate

FLOWS = 10_000
LOOSE = 1e-5


def instance(links: int) -> tuple[Network, list[Flow]]:
    """Flows between random switches of a random graph of degree four, with capacities from 100 to 1,000."""
    rng = np.random.default_rng(0)
    graph = nx.random_regular_graph(4, links // 2, seed=0)
    network = Network([Link(f"s{a}", f"s{b}", rng.uniform(100, 1000)) for a, b in graph.edges])
    ends = (rng.choice(len(graph), 2, replace=False) for _ in range(FLOWS))
    return network, [Flow(f"f{number}", f"s{a}", f"s{b}") for number, (a, b) in enumerate(ends)]


def convex(incidence, capacities, **settings):
    rates = cp.Variable(incidence.shape[0])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), [incidence.T @ rates <= capacities])
    problem.solve(solver=cp.CLARABEL, **settings)
    return rates.value


def timed(call, runs: int):
    times = []
    for _ in range(runs):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
        if times[-1] > 5:
            break
    return statistics.median(times), result


def measure(links: int) -> bool:
    network, flows = instance(links)
    ours, allocation = timed(lambda: allocate(network, flows, "tokens"), 9)
    loose, rough = timed(lambda: allocate(network, flows, "tokens", tolerance=LOOSE), 9)
    program = allocation.routing.incidence, network.capacities
    theirs, rates = timed(lambda: convex(*program), 3)
    optimum = convex(*program, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    error, rough_error, their_error = (np.abs(x / optimum - 1).max() for x in (allocation.rates, rough.rates, rates))
    faults = allocation.evidence.check(allocation)
    print(
        f"{FLOWS} flows on {links} links: tokens {ours * 1e3:.0f} ms in {allocation.details['rounds']} steps, "
        f"CVXPY {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times faster. Worst rate against a tighter solve: "
        f"ours {error:.1e}, CVXPY's {their_error:.1e}. Faults in the evidence: {len(faults)}. "
        f"With tolerance {LOOSE:g}: {theirs / loose:.0f} times faster, worst rate {rough_error:.1e}."
    )
    return theirs / ours >= 50 and error <= 1e-3 and not faults


if __name__ == "__main__":
    met = [measure(int(links)) for links in sys.argv[1:] or [200, 500, 1000]]
    sys.exit(0 if all(met) else 1)
