"""Speed, scaling and memory of `fairmeter.allocate` under `maxmin`, beside textbook progressive filling.

Usage: python benchmarks/maxmin.py

The public call is timed whole: reading the flows, routing, filling and the feasibility check. The baseline is
handed its sparse matrix and its arrays ready made. The calls alternate, so that a machine whose speed drifts
affects them alike, and each figure is the median CPU time.
"""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from fairmeter import Flow, Link, Network, Problem, allocate
from fairmeter.plugins.maxmin._filling import fill

SWITCHES = 500
LINKS = 2_000
FLOWS = 100_000
REPEATS = 7


def textbook(incidence: csr_array, capacities: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """Settle one bottleneck a round, with one sparse product to count the flows that still rise on each link.

    All demands below the tightest link's share are met in one round, as in Wu and Chien's global algorithm.
    """
    by_link = incidence.T.tocsr()
    rates = np.zeros(len(demands))
    rising = np.ones(len(demands))
    spare = capacities.copy()
    unmet = demands.copy()
    any_demand = np.isfinite(demands).any()
    sharing = by_link @ rising
    while sharing.any():
        shares = np.divide(spare, sharing, out=np.full(len(spare), np.inf), where=sharing > 0)
        link = shares.argmin()
        done = np.flatnonzero(unmet <= shares[link]) if any_demand else []
        if len(done):
            rates[done] = demands[done]
            spare -= incidence[done].T @ rates[done]
            rising[done] = 0
            unmet[done] = np.inf
            sharing = by_link @ rising
        else:
            done = by_link.indices[by_link.indptr[link] : by_link.indptr[link + 1]]
            done = done[rising[done] > 0]
            rates[done] = shares[link]
            rising[done] = 0
            unmet[done] = np.inf
            before, sharing = sharing, by_link @ rising
            spare -= shares[link] * (before - sharing)
    return rates


def workload(count: int, demands: bool, pinned: bool) -> tuple[Network, list[Flow]]:
    """Draw flows between random switches of a random regular graph with capacities from 100 to 1,000 Mbit/s."""
    rng = np.random.default_rng(0)
    graph = nx.random_regular_graph(2 * LINKS // SWITCHES, SWITCHES, seed=0)
    names = [f"s{number}" for number in range(SWITCHES)]
    network = Network([Link(names[a], names[b], rng.uniform(100, 1000)) for a, b in graph.edges])
    sources = rng.integers(SWITCHES, size=count)
    targets = (sources + rng.integers(1, SWITCHES, size=count)) % SWITCHES
    flow_demands = (rng.exponential(10 * FLOWS / count, count)).tolist() if demands else [None] * count
    flows = [Flow(f"f{n}", names[sources[n]], names[targets[n]], flow_demands[n]) for n in range(count)]
    if pinned:
        routing = Problem(network, flows).routing
        flows = [replace(flow, path=routing.nodes_of(number)) for number, flow in enumerate(flows)]
    return network, flows


def median_seconds(*calls: Callable[[], object]) -> list[float]:
    """Run the calls in alternation, and return the median CPU time of each."""
    times = np.zeros((REPEATS, len(calls)))
    for repeat in range(REPEATS):
        for number, call in enumerate(calls):
            start = time.process_time()
            call()
            times[repeat, number] = time.process_time() - start
    return np.median(times, axis=0).tolist()


def peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(title: str, *, demands: bool, pinned: bool) -> None:
    """Print the public call's time and memory, beside the textbook's time and its own on a tenth of the flows."""
    large = partial(allocate, *workload(FLOWS, demands, pinned))
    small = partial(allocate, *workload(FLOWS // 10, demands, pinned))
    allocation = large()
    problem = allocation.problem
    arrays = problem.routing.incidence, problem.network.capacities, problem.demands
    baseline = partial(textbook, *arrays)
    filling = partial(fill, *arrays, problem.weights)
    np.testing.assert_allclose(allocation.rates, baseline(), rtol=1e-9)
    small_time, large_time, baseline_time, filling_time = median_seconds(small, large, baseline, filling)
    peak = peak_bytes(large)
    print(
        f"{title}: {large_time:.3f} s and {peak / 2**20:.0f} MiB; the baseline {baseline_time:.3f} s\n"
        f"  {baseline_time / large_time:.1f} times faster; "
        f"the filling alone, on the baseline's arrays, {baseline_time / filling_time:.1f} times\n"
        f"  against a tenth of the flows, {large_time / small_time:.1f} times the time "
        f"and {peak / peak_bytes(small):.1f} times the memory"
    )


def main() -> None:
    print(f"{SWITCHES:,} switches and {LINKS:,} links")
    measure(f"{FLOWS:,} flows, no demands", demands=False, pinned=False)
    measure("demands", demands=True, pinned=False)
    measure("no demands, pinned paths", demands=False, pinned=True)


if __name__ == "__main__":
    main()
