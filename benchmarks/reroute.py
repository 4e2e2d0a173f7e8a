"""Runs `reroute` with its defaults on SNDlib's 26 networks. It exits with 1 if one is over 1% above the optimum.

Each network has its own demands and 10 Mbit/s on every link. The optimum is a linear program's, over all routings;
ECMP splits evenly at every switch over the next hops of fewest-hop paths. Congestion is worked out here from the
paths that `allocate` returns, after small ones are merged, and is printed as its excess over the optimum.

Usage: python benchmarks/reroute.py [NETWORK]...
"""

from __future__ import annotations

import sys
import time
from importlib.resources import files

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import shortest_path

from fairmeter import Problem, allocate
from fairmeter.topos import scenario_from_dict

TOLERANCE = 0.01  # the policy's default


def networks() -> list[str]:
    entries = (files("topohub") / "data" / "sndlib").iterdir()
    return sorted(entry.name.removesuffix(".json") for entry in entries if entry.name.endswith(".json"))


def instance(name: str) -> Problem:
    scenario = scenario_from_dict({"topology": {"source": f"sndlib/{name}", "capacity": 10}, "flows": "demands"})
    return Problem(scenario.network, scenario.flows)


def demand_matrix(problem: Problem) -> np.ndarray:
    """Return the demand to each switch (a row) from each switch."""
    demands = np.zeros((len(problem.network.switches),) * 2)
    np.add.at(demands, tuple(problem.terminals[::-1]), problem.demands)
    return demands


def optimal_congestion(problem: Problem, method: str = "highs") -> float:
    """Solve for the least congestion, with a commodity for each destination."""
    network = problem.network
    demands = demand_matrix(problem)
    unit = demands.max()
    arcs = np.arange(network.switch_arcs)
    supplies = (demands - np.diag(demands.sum(axis=1)))[demands.any(axis=1)] / unit
    leaving = sparse.coo_array(
        (np.repeat([1.0, -1.0], len(arcs)), (np.r_[network.tails, network.heads], np.r_[arcs, arcs]))
    )
    conservation = sparse.kron(sparse.eye(len(supplies)), leaving)
    loads = sparse.kron(np.ones((1, len(supplies))), sparse.eye(len(arcs)))
    result = linprog(
        np.r_[np.zeros(loads.shape[1]), 1],
        A_ub=sparse.hstack([loads, -network.capacities[:, None]]),
        b_ub=np.zeros(len(arcs)),
        A_eq=sparse.hstack([conservation, np.zeros((supplies.size, 1))]),
        b_eq=supplies.ravel(),
        method=method,
    )
    if not result.success:
        raise RuntimeError(result.message)
    return result.fun * unit


def ecmp_congestion(problem: Problem) -> float:
    network = problem.network
    tails = network.tails
    heads = network.heads
    loads = np.zeros(network.switch_arcs)
    hops = shortest_path(sparse.csr_matrix((np.ones(len(tails)), (heads, tails))), unweighted=True)
    for distance, waiting in zip(hops, demand_matrix(problem), strict=True):
        for switch in np.argsort(-distance)[:-1]:
            onward = np.flatnonzero((tails == switch) & (distance[heads] < distance[switch]))
            loads[onward] += waiting[switch] / len(onward)
            np.add.at(waiting, heads[onward], waiting[switch] / len(onward))
    return (loads / network.capacities).max()


def measure(name: str) -> bool:
    problem = instance(name)
    start = time.perf_counter()
    allocation = allocate(problem.network, problem.flows, "reroute")
    seconds = time.perf_counter() - start
    details = allocation.details
    routing = allocation.routing
    optimum = optimal_congestion(problem)
    rerouted = allocation.max_utilization / (allocation.rates / problem.demands).min()
    shortest = (problem.routing.incidence.T @ problem.demands / problem.network.capacities).max()
    congestions = shortest, ecmp_congestion(problem), rerouted, details["lower_bound"]
    excesses = " ".join(f"{congestion / optimum - 1:+9.2%}" for congestion in congestions)
    faults = allocation.evidence.check(allocation)
    print(
        f"{name:14}{len(problem.flows):6}{optimum:11.5g} {excesses}{details['rounds']:7}{len(routing):7}"
        f"{np.bincount(routing.owners).max():5}{seconds:8.1f}",
        *faults,
        flush=True,
    )
    return rerouted <= (1 + TOLERANCE) * optimum and not faults


if __name__ == "__main__":
    print("network        flows    optimum  shortest      ECMP   reroute     bound rounds  paths  max seconds")
    are_close = [measure(name) for name in sys.argv[1:] or networks()]
    print(f"{sum(are_close)} of {len(are_close)} within {TOLERANCE:.0%} of the optimum")
    sys.exit(0 if all(are_close) else 1)
