"""Multipath max-min the slow, plain way: every simple path, and a fresh linear program for every question."""

import random
from dataclasses import replace
from itertools import permutations

import networkx as nx
import numpy as np
from scipy.optimize import linprog

from fairmeter import Flow, Host, Link, Network

FIGURE_1 = Network([Link(a, b, 1, directed=True) for a, b in ("14", "24", "34", "35", "45")])
USERS = [Flow(f"f{source}", source, "5") for source in "123"]


def random_case(seed, capacity=None, max_flows=7):
    """Draw a network and flows. Odd seeds have small whole capacities, so ties and degenerate programs abound."""
    rng = random.Random(seed)

    def size():
        if capacity:
            return capacity(rng)
        return rng.choice([1, 1, 2]) if seed % 2 else rng.uniform(1, 20)

    switches = [f"s{number}" for number in range(rng.randint(3, 6))]
    tree = [Link(name, rng.choice(switches[:n]), size()) for n, name in enumerate(switches) if n]
    more = [Link(*rng.sample(switches, 2), size(), directed=rng.random() < 0.3) for _ in range(rng.randint(2, 5))]
    network = Network(tree + more, [Host("h", rng.choice(switches), size())])
    flows = [
        Flow(f"f{n}", *rng.sample(network.nodes, 2), rng.choice([None, None, size()]), rng.choice([1, 1, 2]))
        for n in range(rng.randint(2, max_flows))
    ]
    return network, flows


def every_path(problem):
    """List, for each flow, the arcs of all paths that it may take."""
    network, routing = problem.network, problem.routing
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(len(network.switches)))
    for arc in np.flatnonzero(network.capacities[: network.switch_arcs]).tolist():
        graph.add_edge(int(network.tails[arc]), int(network.heads[arc]), arc)
    return [
        [routing.arcs_of(path) for path in routing.paths_of(number)]
        if flow.path or first == last
        else [tuple(arc for *_, arc in path) for path in nx.all_simple_edge_paths(graph, first, last)]
        for number, (flow, (first, last)) in enumerate(zip(problem.flows, problem.terminals.T.tolist(), strict=True))
    ]


def all_pairs(seed, size=16, demands=True):
    """Draw a ring with chords and unequal capacities, and weighted flows between all pairs, a few of them pinned."""
    rng = random.Random(seed)
    names = [f"s{number}" for number in range(size)]
    ring = list(zip(names, names[1:] + names[:1], strict=True))
    links = [Link(*ends, rng.choice([100, 250, 1000])) for ends in ring + [rng.sample(names, 2) for _ in names[::2]]]
    mass = {name: rng.expovariate(1) * 30 / size for name in names}
    flows = [
        Flow(f"{a}-{b}", a, b, mass[a] * mass[b] * 3 if demands else None, rng.choice([1, 1, 2.5]))
        for a, b in permutations(names, 2)
    ]
    return Network(links), [replace(f, path=(f.src, f.dst)) if (f.src, f.dst) in ring[::3] else f for f in flows]


class Oracle:
    """Linear programs over every simple path. The variables are each path's rate, and last a level."""

    def __init__(self, network, flows):
        arcs = [(link.src, link.dst, link.capacity) for link in network.links]
        arcs += [(link.dst, link.src, link.capacity) for link in network.links if not link.directed]
        arcs += [(*ends, h.capacity) for h in network.hosts for ends in ((h.name, h.switch), (h.switch, h.name))]
        graph = nx.MultiDiGraph((a, b, key, {}) for key, (a, b, _) in enumerate(arcs))
        paths = [
            (number, [key for *_, key in path])
            for number, flow in enumerate(flows)
            for path in nx.all_simple_edge_paths(graph, flow.src, flow.dst)
            if flow.path in (None, (flow.src, *(head for _, head, _ in path)))
        ]
        self.flows = flows
        self.rates, loads = np.zeros((len(flows), len(paths) + 1)), np.zeros((len(arcs), len(paths) + 1))
        for column, (owner, keys) in enumerate(paths):
            self.rates[owner, column] = loads[keys, column] = 1
        capped = [number for number, flow in enumerate(flows) if flow.demand is not None]
        self.rows = np.vstack([loads, self.rates[capped]])
        self.limits = [capacity for *_, capacity in arcs] + [flows[number].demand for number in capped]

    def maximize(self, gains, floors=None, direction=None):
        """Maximise `gains` · variables, with the rates at least `floors` plus `direction` times the level."""
        rate_rows = -self.rates
        zeros = np.zeros(len(self.flows))
        rate_rows[:, -1] = zeros if direction is None else direction
        floors = zeros if floors is None else floors
        return -linprog(-gains, np.vstack([self.rows, rate_rows]), [*self.limits, *(-floors * (1 - 1e-11))]).fun

    def fair_rates(self):
        """Raise all free flows together, then ask of each whether it can still rise."""
        rates = np.zeros(len(self.flows))
        direction = np.array([flow.weight for flow in self.flows], dtype=float)
        while direction.any():
            rates = rates + direction * self.maximize(np.eye(self.rates.shape[1])[-1], rates, direction)
            for flow in np.flatnonzero(direction):
                if self.maximize(self.rates[flow], rates) < rates[flow] + 1e-7:
                    direction[flow] = 0
        return rates
