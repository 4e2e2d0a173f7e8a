import json
import math
import random
from dataclasses import replace
from itertools import pairwise

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from support import EXAMPLES, ROOT

from fairmeter import Flow, Host, InputError, Link, Network, Problem, allocate
from fairmeter.plugins.tokens import Tokens
from fairmeter.topos import load_scenario

EXPECTED = json.loads((ROOT / "tests/plugins/expected.json").read_text())
ASYNCHRONOUS = {"timing": "asynchronous"}
both_methods = pytest.mark.parametrize("method", ["newton", "game"])


def ring(**options):
    scenario = load_scenario(EXAMPLES / "token-ring.yaml")
    return allocate(scenario.network, scenario.flows, "tokens", **options)


def random_case(rng, orders=0.5, weight_orders=0.5, demands=True, switches=8, flows=14):
    def size(orders):
        return 10 ** rng.uniform(-orders, orders)

    graph = nx.connected_watts_strogatz_graph(switches, 4, 0.5, seed=rng.randrange(10**6))
    hosts = [Host(f"h{n}", f"s{n}", size(orders)) for n in range(2)]
    network = Network([Link(f"s{a}", f"s{b}", size(orders)) for a, b in graph.edges], hosts)
    drawn = []
    for n in range(rng.randint(flows // 2, flows)):
        demand = rng.choice([None, None, None, size(orders) / 3, size(orders) / 3, 0]) if demands else None
        drawn.append(Flow(f"f{n}", *rng.sample(network.nodes, 2), demand, size(weight_orders)))
    return network, drawn


def chain(capacities, long=1):
    """Section 3's example: `long` flows cross every link, and each link has one flow of its placed."""
    hops = list(pairwise(f"s{n}" for n in range(len(capacities) + 1)))
    network = Network([Link(a, b, capacity) for (a, b), capacity in zip(hops, capacities, strict=True)])
    crossing = [Flow(f"cross{n}", a, b) for n, (a, b) in enumerate(hops)]
    return network, [*(Flow(f"long{n}", "s0", hops[-1][1]) for n in range(long)), *crossing]


def assert_converged(allocation):
    assert allocation.warnings == ()
    assert allocation.details["converged"] and allocation.details["tight"]
    assert allocation.evidence.check(allocation) == []


def assert_fits(allocation):
    assert np.all(allocation.loads <= allocation.problem.network.capacities * (1 + 1e-12))
    assert np.all((allocation.rates >= 0) & (allocation.rates <= allocation.problem.demands))


def play(problem, rounds, previous=None):
    for _ in range(rounds):
        previous = Tokens().step(problem, previous, None)
        assert_fits(previous)
    return previous


@both_methods
@pytest.mark.parametrize("case", [case for case in EXPECTED if "tokens" in EXPECTED[case]])
def test_known_answers(case, method):
    scenario = load_scenario(EXAMPLES / f"{case}.yaml")
    allocation = allocate(scenario.network, scenario.flows, "tokens", method=method)
    assert allocation.rates == pytest.approx(EXPECTED[case]["tokens"], abs=1e-4)
    assert_converged(allocation)


@both_methods
def test_the_rings_tokens_and_prices(method):
    allocation = ring(method=method)
    details = json.loads(json.dumps(allocation.to_dict(), allow_nan=False))["details"]
    assert details["tokens"]["f51"] == pytest.approx({"a → b": 3 / 4, "e → a": 1 / 4}, abs=1e-5)
    assert details["tokens"]["f136"] == pytest.approx({"c → d": 1 / 2, "d → a": 0, "a → b": 1 / 2}, abs=1e-5)
    assert details["prices"]["a → b"] == pytest.approx(9 / 4 / 9, abs=1e-5)
    assert details["convergence"]["points"][-1] == [details["rounds"], details["gap"]]
    assert "0.75 of the 2.25 on a → b" in allocation.explain("f51")


@both_methods
@pytest.mark.parametrize(("links", "long"), [(5, 1), (16, 3)])
def test_long_flows(links, long, method):
    case = chain([1] * links, long)
    for budgets, share in (("equal", 1 / (links + long)), ("path-length", 1 / (1 + long))):
        rates = allocate(*case, "tokens", budgets=budgets, method=method).rates
        assert rates == pytest.approx([share] * long + [1 - long * share] * links, rel=1e-5)


def test_budgets_follow_weights_unless_equal():
    case = Network([Link("a", "b", 8)]), [Flow("x", "a", "b", weight=3), Flow("y", "a", "b")]
    assert allocate(*case, "tokens").rates == pytest.approx([6, 2])
    assert allocate(*case, "tokens", budgets="equal").rates == pytest.approx([4, 4])


@both_methods
def test_agrees_with_a_convex_solver(method):
    rng = random.Random(1)
    for _ in range(12):
        allocation = allocate(*random_case(rng), "tokens", method=method)
        problem = allocation.problem
        active = problem.demands > 0
        rates = cp.Variable(active.sum())
        loads = allocation.routing.incidence[active].T @ rates
        limits = [loads <= problem.network.capacities, rates <= np.minimum(problem.demands[active], 100)]
        optimum = cp.Problem(cp.Maximize(problem.weights[active] @ cp.log(rates)), limits)
        optimum.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert allocation.rates[active] == pytest.approx(rates.value, rel=1e-3)
        assert_converged(allocation)


@both_methods
def test_capacities_nine_orders_apart(method):
    """The long flow's rate x solves 1/x = 1/(narrow − x) + 1/(wide − x)."""
    narrow, wide = 1e-3, 1e6
    x = narrow * wide / (narrow + wide + math.sqrt(narrow**2 - narrow * wide + wide**2))
    rates = allocate(*chain([narrow, wide]), "tokens", method=method).rates
    assert rates == pytest.approx([x, narrow - x, wide - x], rel=1e-5, abs=0)


@pytest.mark.parametrize(("orders", "weight_orders"), [(0, 0), (4.5, 0), (4.5, 2)])
@pytest.mark.parametrize(("switches", "flows", "cases"), [(8, 14, 15), (60, 300, 2)])
def test_the_evidence_holds_at_any_scale(orders, weight_orders, switches, flows, cases):
    rng = random.Random(2)
    for _ in range(cases):
        assert_converged(allocate(*random_case(rng, orders, weight_orders, switches=switches, flows=flows), "tokens"))


@both_methods
def test_flows_with_nothing_to_compete_for(method):
    network = Network([Link("a", "b", 5)], [Host("h", "a")], switches=["c"])
    flows = [Flow("idle", "a", "b", 0), Flow("cut", "a", "c"), Flow("local", "h", "a", 7)]
    for some in ([], flows):
        allocation = allocate(network, some, "tokens", method=method)
        assert allocation.rates.tolist() == [0, 0, 7][: len(some)]
        assert_converged(allocation)
    assert "whole demand" in allocation.explain("local")


@both_methods
def test_not_converging_says_how_far_it_got(method):
    allocation = ring(method=method, max_rounds=3)
    details = allocation.details
    assert (details["rounds"], details["converged"]) == (3, False)
    assert f"after round 3 the gap to equilibrium is {details['gap']:.3g}" in allocation.warnings[0]
    assert "not settled" in allocation.explain("f51")
    assert allocation.evidence.check(allocation)
    assert_fits(allocation)


@pytest.mark.parametrize("options", [{"budgets": "most"}, {"tolerance": 0}, {"max_rounds": 0}, {"rounds": 5}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ring(**options)


def test_the_checker_refuses_false_evidence():
    allocation = ring()
    rates, evidence = allocation.path_rates, allocation.evidence

    def faults(rates=rates, **changes):
        return " ".join(replace(evidence, **changes).check(replace(allocation, path_rates=rates)))

    assert "overloaded" in faults(rates * 1.001)
    assert "not tight" in faults(rates * 0.999)
    assert "tokens win" in faults(np.array([3, 3, 3, 6, 3, 3]))
    assert "more tokens than it has" in faults(tokens=evidence.tokens * 2)
    assert "no equilibrium" in faults(tokens=evidence.tokens / 2)
    assert "not on its path" in faults(arcs=evidence.arcs + 1)
    assert "not negative" in faults(tokens=-evidence.tokens)


def test_a_step_is_one_round_of_section_six():
    network, flows = random_case(random.Random(3), demands=False)
    capacity = {network.arc_name(arc): value for arc, value in enumerate(network.capacities)}
    allocation = play(Problem(network, flows), 1)
    tokens = {}
    for flow in flows:
        links = allocation.details["tokens"][flow.name]
        tokens[flow.name] = dict.fromkeys(links, flow.weight / len(links))
    for number in range(1, 11):
        held = {link: sum(placed.get(link, 0) for placed in tokens.values()) for link in capacity}
        assert allocation.details["rounds"] == number
        for flow in flows:
            placed = tokens[flow.name]
            rate = min(capacity[link] * placed[link] / held[link] for link in placed)
            assert allocation[flow.name].rate == pytest.approx(rate, rel=1e-9)
            useful = {link: rate * held[link] / capacity[link] for link in placed}
            tokens[flow.name] = {link: useful[link] * flow.weight / sum(useful.values()) for link in placed}
        allocation = play(Problem(network, list(flows)), 1, allocation)


def test_steps_go_on_from_an_allocation():
    settled = ring()
    assert play(settled.problem, 1, settled).rates == pytest.approx(settled.rates, rel=1e-8)


@pytest.mark.parametrize("orders", [0.5, 4.5])
def test_every_round_is_feasible_through_changes(orders):
    rng = random.Random(4)
    whole, everyone = random_case(rng, orders)
    allocation = None
    for _ in range(40):
        network = replace(whole, links=[replace(link, up=rng.random() > 0.2) for link in whole.links])
        problem = Problem(network, rng.sample(everyone, rng.randint(0, len(everyone))))
        allocation = play(problem, rng.choice([1, 2, 30]), allocation)
    problem = Problem(whole, everyone)
    assert play(problem, 600, allocation).rates == pytest.approx(Tokens().allocate(problem).rates, rel=1e-2, abs=0)


def test_a_link_that_lost_its_tokens_is_priced_again():
    network = Network([Link("a", "b", 4), Link("b", "c", 6)])
    long, short = Flow("long", "a", "c"), Flow("short", "b", "c")
    alone = play(Problem(network, [long]), 200)
    assert alone.details["prices"]["b → c"] < 1e-12
    assert play(Problem(network, [long, short]), 1, alone).rates.min() > 1
    assert play(Problem(network, [long, short]), 40, alone).rates == pytest.approx([3, 3], rel=1e-3)


def test_asynchronous_ring_reaches_the_papers_equilibrium_by_a_way_that_the_seed_decides():
    first, again, other = (ring(**ASYNCHRONOUS, seed=seed) for seed in (0, 0, 1))
    for allocation in first, other:
        assert_converged(allocation)
        assert allocation.rates == pytest.approx([4, 4, 3, 6, 3, 2], rel=1e-5)
    assert first.details["convergence"] == again.details["convergence"] != other.details["convergence"]


def test_an_asynchronous_flow_answers_the_tokens_of_one_that_moved_before_it():
    """With one interval for all, each flow moves once a round, yet the round is not the synchronous one."""
    asynchronous = ring(**ASYNCHRONOUS, min_interval=0.1, max_rounds=2)
    assert np.abs(asynchronous.rates - ring(method="game", max_rounds=2).rates).max() > 0.01
    assert "did not converge" in asynchronous.warnings[0] and "newton" not in asynchronous.warnings[0]


@pytest.mark.parametrize("seed", range(6))
def test_asynchronous_weights_demands_minimums_and_ecmp_give_newtons_rates(seed):
    network, flows = random_case(random.Random(seed), switches=6, flows=8)
    if seed % 2:
        flows = [replace(flow, minimum=0.1) if flow.demand is None and n < 3 else flow for n, flow in enumerate(flows)]
    routing = "ecmp" if seed % 3 == 0 else "shortest"
    allocation = allocate(network, flows, "tokens", routing=routing, **ASYNCHRONOUS, tolerance=1e-4)
    assert_converged(allocation)
    assert allocation.rates == pytest.approx(allocate(network, flows, "tokens", routing=routing).rates, rel=0.01)


def test_asynchronous_live_rounds_are_the_same_game_and_stay_feasible_when_a_flow_joins():
    scenario = load_scenario(EXAMPLES / "token-ring.yaml")
    policy = Tokens(**ASYNCHRONOUS)
    allocation = None
    for _ in range(5):
        allocation = policy.step(Problem(scenario.network, scenario.flows), allocation, None)
    assert np.array_equal(allocation.rates, ring(**ASYNCHRONOUS, max_rounds=5).rates)
    joined = Problem(scenario.network, (*scenario.flows, Flow("new", "b", "c")))
    for _ in range(60):
        allocation = policy.step(joined, allocation, None)
        assert_fits(allocation)
    assert allocation.rates == pytest.approx(Tokens().allocate(joined).rates, rel=1e-3)


def test_an_asynchronous_game_with_no_players_ends_at_once():
    network, policy = Network([Link("a", "b", 1)]), Tokens(**ASYNCHRONOUS)
    for flows in (), (Flow("idle", "a", "b", 0),):
        problem = Problem(network, flows)
        assert not policy.step(problem, policy.allocate(problem), None).rates.any()


@pytest.mark.parametrize(
    ("options", "message"), [({"method": "newton"}, "cannot be newton"), ({"min_interval": 1}, "above max_interval")]
)
def test_asynchronous_options_that_contradict_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ring(**ASYNCHRONOUS, **options)
