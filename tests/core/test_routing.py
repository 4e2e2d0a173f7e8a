"""Shortest, ECMP and k shortest paths by each metric, against NetworkX, and the policies that choose among them."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import linprog

from fairmeter import (
    Allocation,
    AllocationError,
    Allocator,
    Flow,
    InputError,
    Link,
    Network,
    Problem,
    Scenario,
    allocate,
    make_allocator,
    network_from_graph,
)
from fairmeter._scenario import for_comparison, without_unused_weights
from fairmeter._solve import solve_round
from fairmeter.cli import main
from fairmeter.topos import load_scenario, scenario_from_dict

each_metric = pytest.mark.parametrize("by", ["hops", "delay", "weight"])
DETOUR = Network([Link("a", "b", 10, 0.05, weight=5), Link("a", "c", 4, 0.001), Link("c", "b", 4, 0.001)])
CHOOSERS = [("maxmin-multipath", {}), ("alpha-fair", {"paths": "any"}), ("reroute", {})]


def random_network(seed):
    """Seven switches, with links that are parallel, directed, down, or weigh differently each way."""
    rng = random.Random(seed)
    links = [
        Link(
            *rng.sample("abcdefg", 2),
            capacity=rng.randint(1, 9),
            delay=rng.choice([0.1, 0.2, 0.3]),
            directed=rng.random() < 0.2,
            up=rng.random() < 0.9,
            weight=rng.randint(1, 3),
            reverse_weight=rng.choice([None, 1, 2]),
        )
        for _ in range(rng.randint(6, 13))
    ]
    return Network(links)


def all_pairs(network, demand=None):
    return [Flow(src + dst, src, dst, demand) for src, dst in permutations(network.switches, 2)]


def exact_cost(network, by, arcs):
    def cost(arc):
        link = network.links[arc // 2]
        weight = link.reverse_weight if arc % 2 and link.reverse_weight else link.weight
        return {"hops": 1, "delay": Fraction(str(link.delay)), "weight": weight}[by]

    return sum(map(cost, arcs))


def simple_paths(network, flow):
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(network.switches)
    graph.add_edges_from((*network.ends(arc), arc, {}) for arc in np.flatnonzero(network.capacities).tolist())
    return [tuple(arc for _, _, arc in path) for path in nx.all_simple_edge_paths(graph, flow.src, flow.dst)]


@each_metric
@pytest.mark.parametrize("seed", range(12))
def test_paths_agree_with_networkx(seed, by):
    network = random_network(seed)
    problem = Problem(network, all_pairs(network), by=by)
    ecmp, fractions = replace(problem, ecmp=True).fixed_paths
    found = problem.routing.arcs_by_flow(), ecmp.arcs_by_flow(), problem.shortest_paths(5).arcs_by_flow()
    for number, (flow, single, equal, five) in enumerate(zip(problem.flows, *found, strict=True)):
        costs = {path: exact_cost(network, by, path) for path in simple_paths(network, flow)}
        shortest = [path for path, cost in costs.items() if cost == min(costs.values())]
        assert sorted(equal) == sorted(shortest)
        assert [costs[path] for path in five] == sorted(costs.values())[:5] and len(set(five)) == len(five)
        assert single == five[:1]
        if not costs:
            continue
        names = [[network.ends(arc)[1] for arc in path] for path in (*single, *shortest)]
        assert single[0] in shortest and names[0] == min(names)
        next_hops = {switch: set() for switch in network.switches}
        for arc in {arc for path in shortest for arc in path}:
            next_hops[network.ends(arc)[0]].add(arc)
        shares = [np.prod([1 / len(next_hops[network.ends(arc)[0]]) for arc in path]) for path in equal]
        assert fractions[ecmp.paths_of(number)] == pytest.approx(shares)


def test_links_without_delay_make_no_loops():
    links = [Link(*ends, 1) for ends in ("ab", "bc", "ca")] + [Link("a", "z", 1, 0.01), Link("c", "z", 1, 0.002)]
    for routing in "shortest", "ecmp":
        share = allocate(Network(links), [("a", "z")], routing=f"{routing},by=delay").flows[0]
        assert [path.nodes for path in share.paths] == [("a", "c", "z")]


@pytest.mark.parametrize("policy", ["maxmin", "maxmin-adaptive", "max-throughput", "alpha-fair", "tokens", "gma"])
@pytest.mark.parametrize("routing", ["shortest,by=delay", "shortest,by=weight", "ksp,k=2,by=weight"])
def test_policies_on_fixed_paths_take_the_shortest(policy, routing):
    allocation = allocate(DETOUR, [("a", "b")], policy, routing=routing)
    assert [path.nodes for path in allocation.flows[0].paths] == [("a", "c", "b")]
    assert not allocation.evidence.check(allocation)


def largest_common_rate(problem):
    """The most that all flows with a route can have at once on their allowed paths, by one linear program."""
    allowed = problem.allowed_paths
    routed = np.unique(allowed.owners)
    loads = np.column_stack([allowed.incidence.T.toarray(), np.zeros(len(problem.network.capacities))])
    totals = np.column_stack([routed[:, None] == allowed.owners, -np.ones(len(routed))])
    costs = np.append(np.zeros(len(allowed)), -1)
    return -linprog(costs, loads, problem.network.capacities, totals, np.zeros(len(routed))).fun


@pytest.mark.parametrize(("policy", "options"), CHOOSERS)
@pytest.mark.parametrize("seed", range(6))
def test_policies_choose_among_the_k_shortest(seed, policy, options):
    network = random_network(seed)
    flows = all_pairs(network, demand=50)[::3]
    allocation = allocate(network, flows, policy, routing=f"ksp,k={1 + seed % 3},by=weight", **options)
    allowed = allocation.problem.allowed_paths
    for taken, among in zip(allocation.routing.arcs_by_flow(), allowed.arcs_by_flow(), strict=True):
        assert set(taken) <= set(among)
    assert not allocation.evidence.check(allocation)
    if policy != "alpha-fair":
        lowest = allocation.rates[allowed.counts > 0].min()
        assert lowest == pytest.approx(
            largest_common_rate(allocation.problem), rel=0.01 if policy == "reroute" else 1e-6
        )


@pytest.mark.parametrize(("policy", "options"), CHOOSERS)
def test_k_sets_the_rate_of_a_lone_flow(policy, options):
    network = Network([Link(*ends, 1) for middle in "cdef" for ends in (("a", middle), (middle, "b"))])
    rates = [allocate(network, [("a", "b", 9)], policy, routing=f"ksp,k={k}", **options).rates[0] for k in (1, 3, 9)]
    assert rates == pytest.approx([1, 3, 4], rel=0.01)


def test_live_rounds_leave_a_path_that_is_no_longer_allowed():
    flows = [Flow("x", "a", "b", 20)]
    reroute = make_allocator("reroute")
    before = allocate(DETOUR, flows, "reroute")
    after = solve_round("reroute", reroute, Problem(DETOUR, flows, k=1), before, None)
    assert (len(before.routing), len(after.routing)) == (2, 1)


def test_a_policy_that_leaves_the_allowed_paths_is_refused():
    class Longest(Allocator):
        def allocate(self, problem):
            return Allocation(problem.shortest_paths(2), [0, 1])

    assert allocate(DETOUR, [("a", "b")], Longest(), routing="ksp,k=2").rates.tolist() == [1]
    with pytest.raises(AllocationError, match="other than its 1 shortest"):
        allocate(DETOUR, [("a", "b")], Longest(), routing="ksp,k=1")


@pytest.mark.parametrize(
    "routing", ["ksp,k=0", "ksp,k=2.5", "ksp,k=257", "ksp,4", "ecmp,k=2", "shortest,by=km", "ecmp,by=hops,by=delay", ""]
)
def test_bad_routings_are_refused_with_their_place(routing):
    with pytest.raises(InputError) as caught:
        scenario_from_dict({"topology": {"source": "ring"}, "routing": routing})
    assert caught.value.place == ("routing",)
    result = CliRunner().invoke(main, ["allocate", "ring", "--routing", str(routing)])
    assert result.exit_code == 2 and caught.value.cause in result.output


def test_routings_and_weights_are_stored_only_where_used():
    plain = Scenario(Network([Link("a", "b", 1)]), [Flow("x", "a", "b")], routing="shortest, by=hops")
    assert "routing" not in plain.to_dict() and "weight" not in str(plain.to_dict())
    weighted = replace(plain, network=Network([Link("a", "b", 1, weight=2, reverse_weight=3)]))
    assert without_unused_weights(weighted) == plain
    routed = replace(weighted, routing="ksp,by=weight")
    assert routed.routing == "ksp,k=4,by=weight"
    assert scenario_from_dict(without_unused_weights(routed).to_dict()) == routed
    assert for_comparison(replace(plain, policy="reroute", routing="ecmp,by=delay")).routing == "shortest,by=delay"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("x.csv,directed=true", "from,to,capacity,IGP metric\na,b,1,2\nb,a,1,3"),
        ("x.dot", "digraph { a -> b [capacity=1, cost=2]; b -> a [capacity=1, cost=3] }"),
        ("x.edgelist", "a b {'weight': 2}\nb a {'weight': 3.0}"),
        ("weights.intra", "a b 2\nb a 3"),
        ("x.graph", "NODES 2\na 0 0\nb 1 1\nEDGES 2\ne 0 1 2 1000 500\nf 1 0 3 1000 500"),
        (
            "x.xml",
            '<domain><topology><nodes><node id="a"/><node id="b"/></nodes><links>'
            '<link id="e"><from node="a"/><to node="b"/></link><link id="f"><from node="b"/><to node="a"/></link>'
            '</links></topology><igp><links><link id="e"><static><metric>2</metric></static></link>'
            '<link id="f"><static><metric>3</metric></static></link></links></igp></domain>',
        ),
    ],
)
def test_files_carry_a_weight_for_each_direction(tmp_path, name, text):
    (tmp_path / name.partition(",")[0]).write_text(text)
    [link] = load_scenario(tmp_path / name).network.links
    assert (link.directed, link.weight, link.reverse_weight) == (False, 2, 3)


@pytest.mark.parametrize(
    ("name", "text"), [("x.csv", "from,to,weight\na,b,0"), ("x.dot", "graph { a -- b [weight=x] }")]
)
def test_a_weight_that_cannot_be_routed_by_is_named(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    scenario = load_scenario(tmp_path / name)
    assert scenario.network.links[0].weight == 1 and "count as 1" in scenario.warnings[0]


def test_graphs_carry_weights():
    graph = nx.Graph([(1, 2, {"weight": 2.5}), (2, 3, {"weight": -1})])
    assert [link.weight for link in network_from_graph(graph, 1).links] == [2.5, 1]
