"""The `reroute` policy's answers, against known ones and a linear program."""

import random
from dataclasses import replace
from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from multipath_oracle import all_pairs, random_case
from mutants import undetected, wrong_problems, wrong_rates
from scipy.optimize import linprog

from fairmeter import Flow, Host, InputError, Link, Network, allocate
from fairmeter.plugins.reroute import Reroute
from fairmeter.topos import load_scenario

TRIANGLE = Network([Link("a", "b", 10), Link("a", "c", 10), Link("c", "b", 10)])
FIGURE = Network([Link(a, b, 12, directed=True) for a, b in ("14", "24", "34", "35", "45")])


def solved(network, flows, **options):
    allocation = allocate(network, flows, "reroute", **options)
    assert allocation.evidence.check(allocation) == []
    return allocation


def fan(capacities):
    """Paths of two hops from s to t."""
    return Network([Link(*ends, c) for n, c in enumerate(capacities) for ends in (("s", f"m{n}"), (f"m{n}", "t"))])


def optimum(network, flows, max_hops):
    """The least congestion, by a linear program over every path."""
    graph = nx.MultiDiGraph()
    graph.add_edges_from((*network.ends(arc), arc, {}) for arc in np.flatnonzero(network.capacities))
    paths = [(flow, p) for flow in flows for p in nx.all_simple_edge_paths(graph, flow.src, flow.dst, max_hops)]
    loads = np.zeros((len(network.capacities), len(paths) + 1))
    loads[:, -1] = -network.capacities
    for column, (flow, path) in enumerate(paths):
        loads[[arc for *_, arc in path], column] = flow.demand
    whole = [[owner is flow for owner, _ in paths] + [0] for flow in flows]
    return linprog([0] * len(paths) + [1], loads, np.zeros(len(loads)), whole, np.ones(len(flows))).fun


@pytest.mark.parametrize("moves", ["together", "in-turn"])
@pytest.mark.parametrize("seed", range(10))
def test_random_networks_end_near_the_optimum(seed, moves):
    rng, names = random.Random(seed), "abcdef"
    ends = [*zip(names, names[1:] + names[0], strict=True), *(rng.sample(names, 2) for _ in range(4))]
    network = Network([Link(a, b, rng.uniform(5, 50)) for a, b in ends])
    flows = [Flow(f"f{n}", *rng.sample(names, 2), rng.uniform(1, 30)) for n in range(rng.randint(1, 8))]
    max_hops = 3 if seed % 2 else None
    details, best = solved(network, flows, max_hops=max_hops, moves=moves).details, optimum(network, flows, max_hops)
    assert details["lower_bound"] <= best * (1 + 1e-7)
    assert best * (1 - 1e-7) <= details["congestion"] <= best * 1.01


def test_three_users_are_scaled_by_one_factor():
    """Each asks for 12, and users 1 and 2 share one link of 12 whatever the routing."""
    allocation = solved(FIGURE, [Flow(f"f{n}", str(n), "5") for n in (1, 2, 3)])
    assert allocation.rates == pytest.approx([6, 6, 6])
    assert "scaled by 0.5 to fit 4 → 5" in allocation.explain("f3")


def test_three_pinned_users():
    flows = [Flow(f"f{n}", str(n), "5", path=f"{n}45") for n in (1, 2, 3)]
    assert solved(FIGURE, flows).rates == pytest.approx([4, 4, 4])


def test_one_flow_fills_three_unequal_paths():
    allocation = solved(fan([2, 5, 11]), [Flow("x", "s", "t", 100)])
    assert sorted(path.rate for path in allocation["x"].paths) == pytest.approx([2, 5, 11], rel=0.05)
    assert allocation["x"].rate == pytest.approx(18, rel=0.01)
    assert allocation.details["converged"] and not allocation.warnings
    assert (allocation.details["moves"], allocation.details["bound_method"]) == ("together", "link-costs")


def test_demands_that_fit_are_met_and_not_exceeded():
    allocation = solved(TRIANGLE, [Flow("x", "a", "b", 12)])
    assert allocation["x"].rate == pytest.approx(12)
    assert allocation.max_utilization == pytest.approx(0.6, rel=0.01)


def test_no_demand_asks_for_the_narrowest_capacity():
    network = replace(TRIANGLE, hosts=[Host("h", "c", 3)])
    assert solved(network, [Flow("x", "a", "b"), Flow("y", "h", "a")]).rates == pytest.approx([10, 3])


def test_the_hop_bound():
    flows = [Flow("x", "a", "b", 30)]
    assert [path.nodes for path in solved(TRIANGLE, flows, max_hops=1)["x"].paths] == [("a", "b")]
    far = solved(fan([4, 4]), [Flow("x", "s", "t", 6)], max_hops=1)
    assert far["x"].rate == pytest.approx(6) and "flow x has no path within max_hops" in far.warnings[0]


def test_the_path_limit_says_what_it_cost():
    allocation = allocate(fan([1] * 20), [Flow("x", "s", "t", 40)], "reroute", max_rounds=500)
    assert len(allocation["x"].paths) == 16 and not allocation.details["converged"]
    assert "raise max_paths" in allocation.warnings[0]


def test_too_few_rounds_are_reported():
    allocation = allocate(TRIANGLE, [Flow("x", "a", "b", 30)], "reroute", max_rounds=1)
    assert allocation.details["rounds"] == 1 and "did not converge" in allocation.warnings[0]
    (fault,) = allocation.evidence.check(allocation)
    assert "did not converge" in fault


def shortcut(around):
    return Network([Link("a", "b", 1), Link("a", "c", around), Link("c", "b", around)])


@pytest.mark.parametrize("around", [40, 100, 1000])
def test_a_thin_shortcut_does_not_keep_it_from_converging(around):
    allocation = solved(shortcut(around), [Flow("f", "a", "b")])
    assert not allocation.warnings and allocation.details["rounds"] < 1000
    assert allocation.max_utilization <= 1.01 / (1 + around)
    assert "no demand, so it asks for only the narrowest capacity" in allocation.explain("f")
    assert "1 Mbit/s, that of a → b" in allocation.explain("f")
    assert ("thinner than min_rate" in allocation.explain("f")) == (len(allocation["f"].paths) > 1)


def test_a_min_rate_that_was_asked_for_is_not_lowered():
    allocation = allocate(shortcut(40), [Flow("f", "a", "b")], "reroute", min_rate=0.03, max_rounds=540)
    assert allocation.path_rates.min() >= 0.03 and "lower min_rate" in allocation.warnings[0]


def test_it_says_that_a_pin_takes_one_of_parallel_links():
    allocation = solved(Network([Link("a", "b", 10)] * 2), [Flow(name, "a", "b", 10, path="ab") for name in "fg"])
    assert "a pin takes one link" in allocation.warnings[0]


@pytest.mark.parametrize(
    ("scale", "options"), [(1, {}), (0.01, {}), (1, {"max_paths": 2}), (1, {"max_hops": 8}), (1, {"moves": "together"})]
)
def test_thousands_of_flows_end_near_the_optimum_and_fit_for_switches(scale, options):
    network, flows = all_pairs(0, size=50)
    allocation = solved(network.scaled(scale), flows, **options)
    counts = np.bincount(allocation.routing.owners)
    assert allocation.details["moves"] == options.get("moves", "in-turn")
    assert allocation.details["bound_method"] == "linear-program"
    assert allocation.details["converged"] and counts.max() <= options.get("max_paths", 16)
    assert allocation.path_rates[counts[allocation.routing.owners] > 1].min() > 0.029 * scale


def test_a_network_whose_links_all_fill_converges_by_multipliers():
    graph = nx.random_regular_graph(4, 40, seed=0)
    nx.set_edge_attributes(graph, 1000, "capacity")
    pairs = random.Random(0).sample(list(permutations(graph, 2)), 1000)
    allocation = solved(graph, pairs)
    assert allocation.details["multipliers_after"] <= 30 and allocation.details["rounds"] < 300
    assert Reroute().step(allocation.problem, allocation, None).state.log_multipliers is None


@pytest.mark.parametrize("seed", range(12))
def test_the_checker_finds_every_spoiled_answer(seed):
    right = solved(*random_case(seed))
    wrongs = [*wrong_rates(right, seed, 40), *wrong_problems(right, seed, 4, differs=differs_beyond_tolerance)]
    assert len(wrongs) > 10 and not undetected(wrongs)


def differs_beyond_tolerance(right, wrong):
    """Any routing within the tolerance is right, and the common factor with it."""
    return not np.allclose(wrong.rates, right.rates, rtol=0.011, atol=0)


@pytest.mark.parametrize("name", ["sndlib/abilene", "examples/abilene.yaml"])
def test_abilene_is_fit_for_switches(name, request):
    scenario = load_scenario(name if name.startswith("sndlib") else request.config.rootpath / name)
    allocation = solved(scenario.network, scenario.flows)
    assert allocation.details["converged"] and len(allocation.routing) <= 250
    assert min(path.rate for share in allocation.flows if len(share.paths) > 1 for path in share.paths) > 0.029


@pytest.mark.parametrize(("direct", "around"), [(1e-4, 1e5), (1e5, 1e-4)])
def test_capacities_nine_orders_apart(direct, around):
    links = [Link("a", "b", direct), Link("a", "c", around), Link("c", "b", around), Link("b", "d", 1e-4)]
    allocation = solved(Network(links), [Flow("big", "a", "b", 2e5), Flow("small", "a", "d", 1e-4)])
    assert allocation.rates == pytest.approx([1e5, 5e-5], rel=0.01)
    assert allocation.details["converged"]


@pytest.mark.parametrize("seed", [0, 1, 10, 19])
def test_idle_narrow_links_do_not_weaken_the_bound(seed):
    rng, names = random.Random(seed), "abcdefg"

    def rate():
        return 10 ** rng.uniform(-3.5, 5.5)

    ends = [*zip(names, names[1:] + names[0], strict=True), *(rng.sample(names, 2) for _ in range(6))]
    network = Network([Link(a, b, rate()) for a, b in ends])
    flows = [Flow(f"f{n}", *rng.sample(names, 2), rng.choice([None, rate()])) for n in range(rng.randint(1, 8))]
    assert solved(network, flows).details["converged"]


def test_a_narrow_corner_of_a_wide_network_is_balanced():
    network = Network([*fan([1e-4, 3e-4]).links, Link("t", "u", 1e5)])
    allocation = solved(network, [Flow("small", "s", "t", 8e-4), Flow("big", "t", "u", 1e5)])
    assert allocation.rates == pytest.approx([4e-4, 5e4], rel=0.01)


def test_the_papers_constants_do_not_move_in_batches():
    with pytest.raises(InputError, match="moves cannot be in-turn"):
        solved(TRIANGLE, [Flow("x", "a", "b")], constants="paper", moves="in-turn")


def test_rates_beyond_arithmetic_are_refused():
    with pytest.raises(InputError, match="flow x: demand: reroute takes rates from"):
        solved(TRIANGLE, [Flow("x", "a", "b", 1e40)])
    with pytest.raises(InputError, match="s → m0: capacity"):
        solved(fan([1e-40]), [Flow("x", "s", "t", 1)])


@pytest.mark.parametrize(
    ("forgery", "fault"),
    [
        ({"lower_bound": 1.6}, "prove a lower bound"),
        ({"congestion": 1.0}, "the congestion is"),
        ({"scale": 0.5}, "not 0.5 times 30"),
        ({"max_hops": 1}, "more than 1 hops"),
        ({"costs": np.array([1.0, 0, 0, 0, 0, 0])}, "prove a lower bound of 0"),
    ],
)
def test_forged_evidence_is_caught(forgery, fault):
    allocation = solved(TRIANGLE, [Flow("x", "a", "b", 30)])
    assert fault in " ".join(replace(allocation.evidence, **forgery).check(allocation))
