"""Speed, scaling and memory of `fairmeter.allocate` under `maxmin`, beside textbook progressive filling.

Usage: python benchmarks/maxmin.py [--fields]

The public call is timed whole: reading the flows, routing, filling and the feasibility check. The baseline is
handed its sparse matrix and its arrays ready made. The calls take turns, so that a machine whose speed drifts
affects them alike, and each figure is the median over the turns. With --fields, the same call is timed with
minimums, priorities and groups, and without.
"""

from __future__ import annotations

import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from fairmeter import Flow, Group, Link, Network, Problem, allocate
from fairmeter.plugins.maxmin._filling import fill

SWITCHES, LINKS, FLOWS = 500, 2_000, 100_000
SPEED_UP, TIME_GROWTH, MEMORY_GROWTH, FIELDS_COST = 10, 15, 12, 3  # the targets
TURNS = 7


def textbook(incidence: csr_array, capacities: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """One bottleneck a round, and one sparse product to count the flows that still rise on each link.

    All demands below the tightest link's share are met in one round, as in Wu and Chien's global algorithm.
    """
    by_link = incidence.T.tocsr()
    rates, rising, spare = np.zeros(len(demands)), np.ones(len(demands)), capacities.copy()
    unmet, any_demand = demands.copy(), np.isfinite(demands).any()
    sharing = by_link @ rising
    while sharing.any():
        shares = np.divide(spare, sharing, out=np.full(len(spare), np.inf), where=sharing > 0)
        link = shares.argmin()
        if any_demand and len(done := np.flatnonzero(unmet <= shares[link])):
            rates[done] = demands[done]
            spare -= incidence[done].T @ rates[done]
            rising[done], unmet[done] = 0, np.inf
            sharing = by_link @ rising
        else:
            done = by_link.indices[by_link.indptr[link] : by_link.indptr[link + 1]]
            done = done[rising[done] > 0]
            rates[done], rising[done], unmet[done] = shares[link], 0, np.inf
            before, sharing = sharing, by_link @ rising
            spare -= shares[link] * (before - sharing)
    return rates


def workload(count: int, demands: bool, pinned: bool) -> tuple[Network, list[Flow]]:
    """Flows between random switches of a random regular graph with capacities from 100 to 1,000 Mbit/s."""
    rng = np.random.default_rng(0)
    graph = nx.random_regular_graph(2 * LINKS // SWITCHES, SWITCHES, seed=0)
    names = [f"s{number}" for number in range(SWITCHES)]
    network = Network([Link(names[a], names[b], rng.uniform(100, 1000)) for a, b in graph.edges])
    sources = rng.integers(SWITCHES, size=count)
    targets = (sources + rng.integers(1, SWITCHES, size=count)) % SWITCHES
    wants = (rng.exponential(10 * FLOWS / count, count)).tolist() if demands else [None] * count
    flows = [Flow(f"f{n}", names[sources[n]], names[targets[n]], wants[n]) for n in range(count)]
    if pinned:
        routing = Problem(network, flows).routing
        flows = [replace(flow, path=routing.nodes_of(number)) for number, flow in enumerate(flows)]
    return network, flows


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def measure(title: str, demands: bool, pinned: bool) -> None:
    large, small = (partial(allocate, *workload(count, demands, pinned)) for count in (FLOWS, FLOWS // 10))
    allocation = large()
    problem = allocation.problem
    arrays = problem.routing.incidence, problem.network.capacities, problem.demands
    baseline, filling = partial(textbook, *arrays), partial(fill, *arrays, problem.weights)
    np.testing.assert_allclose(allocation.rates, baseline(), rtol=1e-9)
    turns = [[seconds(call) for call in (small, large, baseline, filling)] for _ in range(TURNS)]
    tenth, ours, theirs, alone = np.transpose(turns)
    peak, ratios = peak_bytes(large), theirs / ours
    faster, slower, bigger = np.median(ratios), np.median(ours / tenth), peak / peak_bytes(small)
    print(
        f"{title}: {np.median(ours):.3f} s and {peak / 2**20:.0f} MiB; the baseline {np.median(theirs):.3f} s\n"
        f"  {faster:.1f} times faster, from {ratios.min():.1f} to {ratios.max():.1f} "
        f"(target {SPEED_UP}: {verdict(faster >= SPEED_UP)}); "
        f"the filling alone, on the baseline's arrays, {np.median(theirs / alone):.1f} times\n"
        f"  against a tenth of the flows, {slower:.1f} times the time (at most {TIME_GROWTH}: "
        f"{verdict(slower <= TIME_GROWTH)}) and {bigger:.1f} times the memory (at most {MEMORY_GROWTH}: "
        f"{verdict(bigger <= MEMORY_GROWTH)})"
    )


def with_fields(flows: list[Flow], tenants: int, classes: int) -> tuple[list[Flow], dict[str, Group]]:
    """Every flow gets a group and a priority, and a tenth get a minimum. Every other group gets a limit."""
    rng = np.random.default_rng(1)
    limits = rng.uniform(2, 8, tenants) * len(flows) / tenants
    groups = {f"g{n}": Group(rng.uniform(1, 3), limits[n] if n % 2 else None) for n in range(tenants)}
    minimums = (rng.uniform(0, 4, len(flows)) * (rng.random(len(flows)) < 0.1)).tolist()
    priorities, names = rng.integers(classes, size=len(flows)).tolist(), rng.choice(list(groups), len(flows)).tolist()
    stated = zip(flows, minimums, priorities, names, strict=True)
    return [replace(flow, minimum=low or None, priority=rank, group=name) for flow, low, rank, name in stated], groups


def measure_fields(title: str, demands: bool) -> None:
    network, flows = workload(FLOWS, demands, pinned=False)
    plain = partial(allocate, network, flows)
    for tenants, classes in ((10, 3), (100, 3), (10_000, 3)):
        stated, groups = with_fields(flows, tenants, classes)
        full = partial(allocate, network, stated, groups=groups)
        allocation = full()
        assert not allocation.evidence.check(allocation)
        ours, base = np.transpose([[seconds(call) for call in (full, plain)] for _ in range(TURNS)])
        slower = np.median(ours / base)
        print(
            f"{title}, with minimums, {classes} priorities and {tenants:,} groups: {np.median(ours):.3f} s, "
            f"{slower:.1f} times as long as with none (at most {FIELDS_COST}: {verdict(slower <= FIELDS_COST)})"
        )


if __name__ == "__main__":
    print(f"{FLOWS:,} flows on {LINKS:,} links")
    if "--fields" in sys.argv:
        measure_fields("no demands", demands=False)
        measure_fields("demands", demands=True)
    else:
        measure("no demands", demands=False, pinned=False)
        measure("demands", demands=True, pinned=False)
        measure("no demands, pinned paths", demands=False, pinned=True)
