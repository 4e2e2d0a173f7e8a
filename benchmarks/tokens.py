"""`tokens` on 10,000 flows beside CVXPY with Clarabel. The target is 50 times faster, with rates within 0.1%.

Ours is the whole public call, routing and the feasibility check included. The baseline is handed the finished
routing matrix. Times are CPU times, the median of alternating turns; a baseline that takes over five seconds has
one turn. Both run with their default tolerances.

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
TURNS, TARGET = 5, 50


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
    return statistics.median(times), result


def measure(links: int) -> bool:
    network, flows = instance(links)
    program = allocate(network, flows, "tokens").routing.incidence, network.capacities
    turns = []
    for _ in range(TURNS):
        ours, allocation = timed(lambda: allocate(network, flows, "tokens"), 9)
        theirs, rates = timed(lambda: convex(*program), 1)
        turns.append((ours, theirs))
        if theirs > 5:
            break
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    optimum = convex(*program, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    error, their_error = (np.abs(x / optimum - 1).max() for x in (allocation.rates, rates))
    faults = allocation.evidence.check(allocation)
    print(
        f"{FLOWS} flows on {links} links: tokens {ours * 1e3:.0f} ms in {allocation.details['rounds']} steps, "
        f"CVXPY {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times faster (target: at least {TARGET}). "
        f"Worst rate against a tighter solve: ours {error:.1e}, CVXPY's {their_error:.1e}. "
        f"Faults in the evidence: {len(faults)}."
    )
    return theirs / ours >= TARGET and error <= 1e-3 and not faults


if __name__ == "__main__":
    met = [measure(int(links)) for links in sys.argv[1:] or [200, 1000]]
    sys.exit(0 if all(met) else 1)
