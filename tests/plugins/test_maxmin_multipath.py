from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from multipath_oracle import FIGURE_1, USERS, Oracle, random_case

from fairmeter import AllocationError, Flow, InputError, Link, Network, allocate
from fairmeter.topos import load_scenario

POLICY = "maxmin-multipath"
EXAMPLES = Path(__file__).parents[2] / "examples"


def solve(network, flows, **options):
    """Allocate, and check that no flow's paths form a cycle."""
    allocation = allocate(network, flows, POLICY, **options)
    for share in allocation.flows:
        hops = nx.DiGraph(hop for path in share.paths for hop in pairwise(path.nodes))
        assert nx.is_directed_acyclic_graph(hops)
    return allocation


def parallel_paths(*capacities):
    """Build paths from a to z, each a hop longer than the one before."""
    routes = [["a", *(f"m{n}.{hop}" for hop in range(n)), "z"] for n in range(len(capacities))]
    return Network(
        [Link(*hop, size) for nodes, size in zip(routes, capacities, strict=True) for hop in pairwise(nodes)]
    )


def split(allocation, name="x"):
    return [path.rate for path in allocation[name].paths]


@pytest.mark.parametrize(("name", "rates"), [("three-users", [6, 6, 12]), ("three-users-pinned", [4, 4, 4])])
def test_known_answers(name, rates):
    assert load_scenario(str(EXAMPLES / f"{name}.yaml")).allocate(POLICY).rates == pytest.approx(rates, rel=1e-12)


def test_figure_1_has_two_edge_sets():
    allocation = solve(FIGURE_1, USERS)
    assert allocation.details["bottleneck_of"] == {"f1": 0, "f2": 0, "f3": 1}
    low, high = allocation.details["bottlenecks"]
    assert low == {"level_mbps": 0.5, "coefficients": {"f1": 1, "f2": 1}, "bound_mbps": 1, "edge_set": {"4 → 5": 1}}
    assert high["edge_set"] == {"3 → 5": 1, "4 → 5": 1}
    assert "{3 → 5, 4 → 5}" in allocation.explain("f3") and "f1 + f2 + f3 ≤ 2," in allocation.explain("f3")


@pytest.mark.parametrize("seed", range(30))
def test_random_networks_against_the_oracle(seed):
    network, flows = random_case(seed)
    allocation, oracle = solve(network, flows), Oracle(network, flows)
    assert allocation.rates == pytest.approx(oracle.fair_rates(), rel=1e-7)
    for bottleneck in allocation.details["bottlenecks"]:
        coefficients = np.array([bottleneck["coefficients"].get(flow.name, 0) for flow in flows])
        assert oracle.maximize(coefficients @ oracle.rates) == pytest.approx(bottleneck["bound_mbps"])


def test_a_pin_among_free_flows_against_the_oracle():
    network = Network([Link(*ends, 6) for ends in ("ab", "bc", "cd", "da", "ac")])
    flows = [Flow("pinned", "a", "c", path="abc", weight=2), Flow("x", "a", "c"), Flow("y", "b", "d", demand=9)]
    assert solve(network, flows).rates == pytest.approx(Oracle(network, flows).fair_rates())


def test_flows_that_are_stuck_without_a_price_share_one_bottleneck():
    """Three separate links fill at once, and a vertex of the dual prices only one of them."""
    network = Network([Link("a", "b", 1), Link("c", "d", 1), Link("e", "f", 1), Link("g", "h", 3)])
    allocation = solve(network, [Flow(ends, *ends) for ends in ("ab", "cd", "ef", "gh")])
    assert allocation.rates.tolist() == [1, 1, 1, 3]
    assert list(allocation.details["bottleneck_of"].values()) == [0, 0, 0, 1]


@pytest.mark.parametrize("narrow", [1e-9, 1e-3, 1e3])
def test_capacities_nine_orders_apart(narrow):
    wide = narrow * 1e9
    links = [Link("t", "a", narrow), Link("t", "b", 2 * narrow), Link("a", "z", wide), Link("b", "z", wide)]
    network = Network([*links, Link("a", "b", wide)])
    flows = [Flow("x", "t", "z"), Flow("y", "t", "z", weight=2), Flow("big", "a", "z")]
    rates = solve(network, flows).rates
    assert rates == pytest.approx([narrow, 2 * narrow, 2 * wide - 3 * narrow], rel=1e-10, abs=0)


@pytest.mark.parametrize("seed", range(20))
def test_wide_ranges_give_the_same_answer_in_any_order_and_unit(seed):
    network, flows = random_case(seed, lambda rng: rng.choice([1e-3, 1e6, 10 ** rng.uniform(-3, 6)]))
    others = [replace(flow, demand=None if flow.demand is None else flow.demand * 7) for flow in flows[::-1]]
    again = solve(replace(network, links=network.links[::-1]).scaled(7), others)
    assert solve(network, flows).rates == pytest.approx(again.rates[::-1] / 7, rel=1e-8, abs=0)


def test_what_cannot_be_proved_is_refused():
    with pytest.raises(AllocationError, match=r"cannot prove its answer.*run from 1e-40 to 1e\+40 Mbit/s"):
        solve(Network([Link("a", "b", 1e-40), Link("b", "c", 1e40)]), [Flow("x", "a", "c"), Flow("y", "b", "c")])


def test_a_flow_takes_the_shortest_path_that_holds_it():
    assert [path.nodes for path in solve(parallel_paths(5, 9), [Flow("x", "a", "z", 4)])["x"].paths] == [("a", "z")]


def test_a_sliver_is_avoided_by_a_longer_path():
    assert split(solve(parallel_paths(10, 20), [Flow("x", "a", "z", 10.003)])) == pytest.approx([10.003])


def test_a_sliver_that_must_stay_is_widened():
    assert split(solve(parallel_paths(10, 10), [Flow("x", "a", "z", 10.003)])) == pytest.approx([9.90297, 0.10003])


def test_fairness_is_not_given_up_to_avoid_a_sliver():
    assert split(solve(parallel_paths(10, 0.003), [Flow("x", "a", "z")])) == pytest.approx([10, 0.003])


def test_abilene_is_fairer_than_on_shortest_paths_and_has_no_slivers():
    scenario = load_scenario("sndlib/abilene")
    allocation = solve(scenario.network, scenario.flows)
    assert allocation.rates.min() > scenario.allocate("maxmin").rates.min()
    assert len(allocation.routing) <= len(scenario.flows) + 5 and allocation.path_rates.min() >= 0.1


@pytest.mark.parametrize(("max_paths", "rates"), [(1, [11]), (2, [11, 5]), (3, [11, 5, 2])])
def test_a_path_limit_reports_its_cost(max_paths, rates):
    allocation = solve(parallel_paths(2, 5, 11), [Flow("x", "a", "z")], max_paths=max_paths)
    cost = allocation.details["path_limit"]
    lost = 1 - sum(rates) / 18
    assert split(allocation) == pytest.approx(rates)
    assert cost["unlimited_mbps"] == pytest.approx({"x": 18})
    assert cost["losses"] == pytest.approx({"x": lost} if lost else {})
    assert bool(allocation.warnings) == ("would get 18 Mbit/s" in allocation.explain("x")) == bool(lost)


@pytest.mark.parametrize("seed", range(8))
def test_a_path_limit_holds_on_random_networks(seed):
    allocation = solve(*random_case(seed), max_paths=1)
    assert all(len(share.paths) == 1 for share in allocation.flows)
    assert allocation.evidence.check(allocation) == []


@pytest.mark.parametrize("max_paths", [0, 1.5, True])
def test_a_bad_path_limit_is_refused(max_paths):
    with pytest.raises(InputError, match="max_paths"):
        solve(FIGURE_1, USERS, max_paths=max_paths)


@pytest.mark.parametrize(
    ("rates", "fault"),
    [
        ([0.4, 0.6, 1], "f2 has more for its weight"),
        ([0.5, 0.5, 0.9], "not tight"),
        ([0.5, 0.5, 0.9], "3 → 5 is not filled"),
        ([0.5, 0.5, 0.2], "f3 has less for its weight"),
        ([0.6, 0.6, 1], "overloaded"),
        ([0.5, 0.5, np.nan], "finite"),
    ],
)
def test_the_checker_finds_wrong_rates(rates, fault):
    wrong = replace(solve(FIGURE_1, USERS), path_rates=np.array(rates))
    assert fault in "; ".join(wrong.evidence.check(wrong))


def test_the_checker_finds_wrong_evidence():
    allocation = solve(FIGURE_1, USERS)
    low, high = allocation.evidence.bottlenecks
    for bottlenecks, fault in (
        ((low,), "f3 has neither its demand nor a bottleneck"),
        ((low, replace(high, prices=high.prices - low.prices)), "costs less than its coefficient"),
        ((low, replace(high, prices=low.prices, coefficients=low.coefficients)), "leaves out a flow"),
    ):
        assert fault in "; ".join(replace(allocation.evidence, bottlenecks=bottlenecks).check(allocation))


def test_the_checker_rejects_what_is_fair_only_on_fixed_paths():
    network = parallel_paths(2, 5)
    pinned = solve(network, [Flow("x", "a", "z", path="az")])
    assert pinned.evidence.check(allocate(network, [Flow("x", "a", "z")], "maxmin"))
