"""What tokens.py and alpha_fair.py share: 10,000 fixed-path flows, allocated by a policy and by CVXPY with Clarabel.

Ours is the whole public call, routing and the feasibility check included. The baseline is handed the finished
routing matrix. Times are CPU times, the median of alternating turns; a baseline that takes over five seconds has
one turn. Both run with their default tolerances, and errors are against a solve with tighter ones.
"""

from __future__ import annotations

import statistics
import time

import networkx as nx
import numpy as np

from fairmeter import Flow, Link, Network, allocate

FLOWS, TURNS, MOST_ERROR = 10_000, 5, 1e-3


def instance(links: int) -> tuple[Network, list[Flow]]:
    """Flows between random switches of a random graph of degree four, with capacities from 100 to 1,000."""
    rng = np.random.default_rng(0)
    graph = nx.random_regular_graph(4, links // 2, seed=0)
    network = Network([Link(f"s{a}", f"s{b}", rng.uniform(100, 1000)) for a, b in graph.edges])
    ends = (rng.choice(len(graph), 2, replace=False) for _ in range(FLOWS))
    return network, [Flow(f"f{number}", f"s{a}", f"s{b}") for number, (a, b) in enumerate(ends)]


def timed(call, runs: int):
    times = []
    for _ in range(runs):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return statistics.median(times), result


def compare(links: int, policy: str, options: dict, convex, *, target: float, tight: float, steps: str) -> bool:
    """Whether the policy is `target` times as fast as `convex(incidence, capacities, **settings)`, and agrees with it.

    `tight` is the tolerance of the solve that judges both, and `steps` the policy's count of them in its `details`.
    """
    network, flows = instance(links)
    program = allocate(network, flows, policy, **options).routing.incidence, network.capacities
    turns = []
    for _ in range(TURNS):
        ours, allocation = timed(lambda: allocate(network, flows, policy, **options), 9)
        theirs, rates = timed(lambda: convex(*program), 1)
        turns.append((ours, theirs))
        if theirs > 5:
            break
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    optimum = convex(*program, tol_gap_abs=tight, tol_gap_rel=tight, tol_feas=tight)
    error, their_error = (np.abs(x / optimum - 1).max() for x in (allocation.rates, rates))
    faults = allocation.evidence.check(allocation)
    chosen = "".join(f", {key} {value:g}" for key, value in options.items())
    print(
        f"{FLOWS} flows on {links} links{chosen}: {policy} {ours * 1e3:.0f} ms in {allocation.details[steps]} steps, "
        f"CVXPY {theirs * 1e3:.0f} ms: {theirs / ours:.0f} times faster (target: at least {target}). "
        f"Worst rate against a tighter solve: ours {error:.1e}, CVXPY's {their_error:.1e}. "
        f"Faults in the evidence: {len(faults)}."
    )
    return theirs / ours >= target and error <= MOST_ERROR and not faults
