"""Networks that grow while their paths stay two hops long, and Awerbuch and Khandekar's rule on them, in arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, hstack

from fairmeter import Floats, Flow, Link, Network, Problem

SPINES = 4
HOPS = 2


class LeafSpine:
    """Every leaf is linked to every spine, at 5 to 15 Mbit/s. Twice as many flows as leaves join random ones.

    `arcs` has the way up and the way down, each with a row for each flow and a column for each spine.
    """

    def __init__(self, leaves: int, rng: np.random.Generator) -> None:
        pairs = product(range(leaves), range(SPINES))
        network = Network(tuple(Link(f"l{leaf}", f"s{spine}", rng.uniform(5, 15)) for leaf, spine in pairs))
        ends = np.array([rng.choice(leaves, 2, replace=False) for _ in range(2 * leaves)])
        flows = (Flow(f"f{n}", f"l{a}", f"l{b}", rng.uniform(0.5, 1.5)) for n, (a, b) in enumerate(ends))
        self.problem = Problem(network, tuple(flows))
        links = ends.T[:, :, None] * SPINES + np.arange(SPINES)
        self.arcs = np.array([2 * links[0], 2 * links[1] + 1])
        self.capacities = network.capacities

    def least_congestion(self) -> float:
        """By a linear program over every flow's paths, which owes nothing to the policy."""
        demands, paths = self.problem.demands, np.arange(self.arcs[0].size)
        places = self.arcs.ravel(), np.tile(paths, HOPS)
        crossing = csr_array((np.ones(self.arcs.size), places), shape=(len(self.capacities), len(paths)))
        owning = csr_array((np.ones(len(paths)), (paths // SPINES, paths)), shape=(len(demands), len(paths) + 1))
        loads = hstack([crossing, csr_array(-self.capacities[:, None])])
        costs = np.append(np.zeros(len(paths)), 1)
        spare = np.zeros(len(self.capacities))
        return float(linprog(costs, loads, spare, owning, demands).fun)  # type: ignore[call-overload]  # takes sparse

    def paper_rounds(self, epsilon: float, stride: int = 1) -> Iterator[float]:
        """From shortest paths, the congestion after every `stride` rounds of `Reroute(constants="paper")`.

        A flow's paths share no link here, so all flows can go through Figure 4 together. With a stride of 1 these
        are the policy's own rounds. A longer one reads the costs once, and moves as far as so many rounds allow.
        """
        demands, routing, (up, down) = self.problem.demands, self.problem.routing, self.arcs
        log_m = math.log2(len(self.capacities))
        inertia = epsilon / (40 * log_m)
        speed = inertia * epsilon / log_m
        narrowest = self.capacities[self.arcs].min(axis=0)
        seeds = narrowest / log_m / ((1 + speed) * len(demands)) * math.log2(1 + inertia / 8)
        sent = (up == routing.arcs[::HOPS, None]) * demands[:, None]
        flows = np.arange(len(demands))
        while True:
            loads = np.bincount(self.arcs.ravel(), np.tile(sent.ravel(), HOPS), len(self.capacities))
            utilizations = loads / self.capacities
            yield (congestion := float(utilizations.max()))
            mu = 2.0 ** math.floor(math.log2(epsilon * congestion))
            arc_costs = np.exp((utilizations - congestion) * (math.log(len(loads)) / mu)) / self.capacities
            costs: Floats = arc_costs[up] + arc_costs[down]
            push = (1 + speed) ** stride * np.maximum(sent, seeds * mu) - sent
            pull = demands * (stride * speed / (4 * HOPS))
            for spines in costs.argsort(axis=1).T:
                gains = demands * (1 + inertia) * costs[flows, spines] < np.einsum("ij,ij->i", sent, costs)
                moved = np.minimum(push[flows, spines], pull) * gains
                if not moved.any():
                    break
                sent *= (1 - moved / demands)[:, None]
                sent[flows, spines] += moved
                pull -= moved
