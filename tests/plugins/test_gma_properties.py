"""The paper's theorems, on random allocation graphs."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from fairmeter import Host, Link, Network, allocate
from fairmeter.plugins.gma import AllocationGraph, a1, a2, all_pairs, direct, hop_by_hop, preliminary
from fairmeter.plugins.gma._formulas import hop_limits
from fairmeter.topos import barabasi_albert

SEEDS = range(25)


def random_matrix(rng, interfaces, zeros):
    """U-turns are allowed, so that paths loop."""
    return {i: {j: 0 if rng.random() < zeros else 10 ** rng.uniform(-1, 1) for j in interfaces} for i in interfaces}


def random_case(rng, size=4, zeros=0.0):
    """Each switch's neighbours, and its matrix."""
    names = [f"s{n}" for n in range(size)]
    graph = nx.path_graph(names)
    graph.add_edges_from(pair for pair in combinations(names, 2) if rng.random() < 0.4)
    return graph, {name: random_matrix(rng, [*graph[name], "local"], zeros) for name in names}


def tight(graph, matrices):
    """The allocation graph whose links are as narrow as its matrices allow."""

    def needed(a, b):
        return max(sum(row.get(b, 0) for row in matrices[a].values()), sum(matrices[b].get(a, {}).values()), 1e-3)

    links = [Link(a, b, needed(a, b), directed=True) for ends in graph.edges for a, b in (ends, ends[::-1])]
    return AllocationGraph(Network(links), matrices)


def walks(graph, longest):
    level = [(name,) for name in graph]
    for _ in range(longest):
        yield from level
        level = [(*walk, step) for walk in level for step in graph[walk[-1]]]


def crossings(path):
    return zip(path, ("local", *path), (*path[1:], "local"), strict=False)


def worst_use(graph, allocation_graph, formula):
    """With every walk in use, the highest load of a link or an interface pair, as a share of its limit."""
    pairs, links = Counter(), Counter()
    for walk in walks(graph, 6):
        if rate := formula(allocation_graph.hops(walk)):
            for crossing in crossings(walk):
                pairs[crossing] += rate
            for ends in pairwise(walk):
                links[ends] += rate
    uses = [
        load / allocation_graph.matrix(at)[i][j] for (at, i, j), load in pairs.items() if (i, j) != ("local", "local")
    ]
    return max(uses + [links[link.src, link.dst] / link.capacity for link in allocation_graph.network.links])


@pytest.mark.parametrize("formula", [direct, a2])
def test_nothing_is_over_allocated_when_all_paths_are_used(formula):
    for seed in range(12):
        graph, matrices = random_case(random.Random(seed), zeros=0.3)
        assert 0 < worst_use(graph, tight(graph, matrices), formula) <= 1 + 1e-12


def test_the_same_audit_catches_a1():
    graph, matrices = random_case(random.Random(0), zeros=0.3)
    assert worst_use(graph, tight(graph, matrices), a1) > 1.1


def test_proportional_matrices_over_allocate_nothing():
    for seed in range(8):
        rng = random.Random(seed)
        graph, _ = random_case(rng)
        allocation_graph = AllocationGraph(Network([Link(a, b, 10 ** rng.uniform(-2, 2)) for a, b in graph.edges]))
        assert 0 < worst_use(graph, allocation_graph, hop_by_hop) <= 1 + 1e-12


def test_usability_extensibility_and_the_two_formulas():
    for seed in SEEDS:
        graph, matrices = random_case(random.Random(seed), zeros=0.15)
        allocation_graph = tight(graph, matrices)
        for walk in walks(graph, 4):
            hops = allocation_graph.hops(walk)
            valid = all(matrices[at][i][j] for at, i, j in crossings(walk))
            assert (direct(hops) > 0) == valid
            steps = preliminary(hops)
            assert steps == approx([direct(hops[: end + 1]) for end in range(len(steps))], rel=1e-12, abs=0)
            assert all(after <= before for before, after in pairwise(steps))
            assert hop_by_hop(hops) == approx(direct(hops), rel=1e-12, abs=0)
            assert direct(hops) >= a2(hops) * (1 - 1e-12)


def test_locality():
    for seed in SEEDS:
        rng = random.Random(seed)
        graph, matrices = random_case(rng, 7)
        allocation_graph = tight(graph, matrices)
        path = allocation_graph.paths("s0", "s2")[0]
        graph.add_edges_from((name, "new") for name in list(graph) if name not in path)
        others = {name: random_matrix(rng, [*graph[name], "local"], 0.2) for name in graph if name not in path}
        assert direct(tight(graph, matrices | others).hops(path)) == direct(allocation_graph.hops(path))


def test_monotonicity():
    for seed in SEEDS:
        rng = random.Random(seed)
        graph, matrices = random_case(rng, 6)
        path = rng.choice(list(nx.all_simple_paths(graph, "s0", "s5")))
        for at, i, j in crossings(path):
            before = direct(tight(graph, matrices).hops(path))
            matrices[at][i][j] *= 1 + 10 ** rng.uniform(-2, 2)
            assert direct(tight(graph, matrices).hops(path)) >= before * (1 - 1e-12)


def lemma_2(matrices, path):
    """A line of copies of the path's switches, with a leaf on every other interface that matches its sums."""
    line = [f"n{position}" for position in range(len(path))]
    graph, copies = nx.path_graph(line), {}
    for position, (at, before, after) in enumerate(crossings(path)):
        copy, matrix = line[position], matrices[at]
        names = {interface: f"{copy}-{interface}" for interface in matrix} | {"local": "local"}
        names |= {before: line[position - 1]} if position else {}
        names |= {after: line[position + 1]} if after != "local" else {}
        copies[copy] = {names[i]: {names[j]: rate for j, rate in row.items()} for i, row in matrix.items()}
        for interface, leaf in names.items():
            if leaf not in (*line, "local"):
                graph.add_edge(copy, leaf)
                convergent = sum(row[interface] for row in matrix.values())
                copies[leaf] = {"local": {copy: sum(matrix[interface].values())}, copy: {"local": convergent}}
    return graph, copies, line


def test_lemma_2_fills_a_pair_exactly():
    positions = set()
    for seed in SEEDS:
        rng = random.Random(seed)
        graph, matrices = random_case(rng, 5)
        for matrix in matrices.values():  # the lemma's sums leave U-turns out
            for interface in matrix:
                matrix[interface][interface] = 0
        path = rng.choice([w for w in walks(graph, 5) if len(w) > 2 and all(i != j for _, i, j in crossings(w))])
        hops = tight(graph, matrices).hops(path)
        position = int(np.argmin(hop_limits(hops)))
        positions.add({0: "first", len(path) - 1: "last"}.get(position, "between"))
        tree, copies, line = lemma_2(matrices, path)
        allocation_graph, pair = tight(tree, copies), list(crossings(line))[position]
        assert direct(allocation_graph.hops(line)) == approx(direct(hops))
        paths = (nx.shortest_path(tree, a, b) for a, b in permutations(tree, 2))
        used = sum(direct(allocation_graph.hops(route)) for route in paths if pair in crossings(route))
        assert used == approx(hops[position].pair, rel=1e-12)
    assert positions == {"first", "between", "last"}


def sparse_network(rng, size):
    """Some links are directed or down, and the switches are not in the order of their names."""
    names = rng.sample([f"s{n}" for n in range(size)], size)
    ends = rng.sample(list(permutations(names, 2)), rng.randint(size, 2 * size))
    links = [Link(a, b, rng.uniform(1, 9), directed=rng.random() < 0.3, up=rng.random() < 0.9) for a, b in ends]
    return Network(links, switches=names)


def test_shortest_paths_are_the_first_of_all_simple_paths():
    for seed in SEEDS:
        network = sparse_network(random.Random(seed), 7)
        allocation_graph, graph = AllocationGraph(network), nx.empty_graph(network.switches, nx.DiGraph)
        graph.add_edges_from(map(network.ends, np.flatnonzero(network.capacities)))
        for a, b in permutations(graph, 2):
            every = sorted(map(tuple, nx.all_simple_paths(graph, a, b)), key=lambda path: (len(path), path))
            assert allocation_graph.paths(a, b, 4) == every[:4]


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_all_pairs_agrees_with_each_path(count):
    networks = [sparse_network(random.Random(seed), 10) for seed in range(40)]
    graphs = [AllocationGraph(network) for network in (*networks, barabasi_albert(24, 1), barabasi_albert(24, 2))]
    for allocation_graph in *graphs, tight(*random_case(random.Random(0), 7, zeros=0.3)):
        names = allocation_graph.network.switches
        expected = [
            [
                sum(direct(allocation_graph.hops(path)) for path in allocation_graph.paths(a, b, count))
                if a != b
                else 0
                for b in names
            ]
            for a in names
        ]
        np.testing.assert_allclose(all_pairs(allocation_graph, count), expected, rtol=1e-12)


def test_the_policy_agrees_with_all_pairs():
    for seed in SEEDS:
        network = sparse_network(random.Random(seed), 10)
        wider = replace(network.links[0], capacity=20, up=False)
        network = replace(network, links=[*network.links, wider], hosts=[Host("h", "s1", 2), Host("g", "s1", 3)])
        interfaces = AllocationGraph(network).matrix("s2")
        given = {"s2": {i: {j: rate / 2 for j, rate in row.items()} for i, row in interfaces.items()}}
        allocation_graph = AllocationGraph(network, given)
        table = all_pairs(allocation_graph)
        rates = allocate(network, permutations(network.switches, 2), "gma", matrices=given).rates
        np.testing.assert_allclose(rates, table[~np.eye(len(table), dtype=bool)], rtol=1e-12)
