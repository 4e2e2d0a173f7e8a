"""What tokens.py and alpha_fair.py share: 10,000 fixed-path flows, allocated by a policy and by CVXPY with Clarabel.

A policy's time is that of the whole public call, routing and the feasibility check included. The baseline is handed
the finished routing matrix. Times are CPU times, the median of alternating repeats; a baseline that takes over five
seconds runs once. Both run with their default tolerances, and errors are against a solve with tighter ones.
"""

from __future__ import annotations

import statistics
import time

import networkx as nx
import numpy as np

from fairmeter import Flow, Link, Network, allocate

FLOWS = 10_000
REPEATS = 5
CALLS_PER_REPEAT = 9  # of the policy, which is quick
MAX_REPEATED_SECONDS = 5
MAX_ERROR = 1e-3  # relative


def instance(links: int) -> tuple[Network, list[Flow]]:
    """Draw flows between random switches of a random graph of degree four, with capacities from 100 to 1,000."""
    rng = np.random.default_rng(0)
    graph = nx.random_regular_graph(4, links // 2, seed=0)
    network = Network([Link(f"s{a}", f"s{b}", rng.uniform(100, 1000)) for a, b in graph.edges])
    ends = (rng.choice(len(graph), 2, replace=False) for _ in range(FLOWS))
    return network, [Flow(f"f{number}", f"s{a}", f"s{b}") for number, (a, b) in enumerate(ends)]


def timed(call, runs: int):
    """Return the median CPU time of some calls, and the last result."""
    times = []
    for _ in range(runs):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return statistics.median(times), result


def compare(links: int, policy: str, options: dict, baseline, *, reference_tolerance: float, steps_key: str) -> bool:
    """Time a policy beside `baseline(incidence, capacities, **settings)`, and return whether its answer is right.

    `reference_tolerance` is that of the solve that judges both. `steps_key` names the count of steps in `details`.
    """
    network, flows = instance(links)
    program = allocate(network, flows, policy, **options).routing.incidence, network.capacities
    repeats = []
    for _ in range(REPEATS):
        seconds, allocation = timed(lambda: allocate(network, flows, policy, **options), CALLS_PER_REPEAT)
        baseline_seconds, baseline_rates = timed(lambda: baseline(*program), 1)
        repeats.append((seconds, baseline_seconds))
        if baseline_seconds > MAX_REPEATED_SECONDS:
            break
    seconds, baseline_seconds = map(statistics.median, zip(*repeats, strict=True))

    optimum = baseline(*program, **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), reference_tolerance))
    error = np.abs(allocation.rates / optimum - 1).max()
    baseline_error = np.abs(baseline_rates / optimum - 1).max()
    faults = allocation.evidence.check(allocation)
    settings = "".join(f", {key} {value:g}" for key, value in options.items())
    print(
        f"{FLOWS} flows on {links} links{settings}: {policy} {seconds * 1e3:.0f} ms in "
        f"{allocation.details[steps_key]} steps, CVXPY {baseline_seconds * 1e3:.0f} ms: "
        f"{baseline_seconds / seconds:.0f} times faster. "
        f"Worst rate against a tighter solve: {policy} {error:.1e}, CVXPY {baseline_error:.1e}. "
        f"Faults in the evidence: {len(faults)}."
    )
    return error <= MAX_ERROR and not faults
