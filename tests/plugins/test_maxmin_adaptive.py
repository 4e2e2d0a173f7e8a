import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support import EXAMPLES

from fairmeter import Flow, Host, InputError, Link, Network, Problem, allocate
from fairmeter.plugins.maxmin_adaptive import asynchronous, synchronous
from fairmeter.plugins.maxmin_adaptive._solver import Crossings
from fairmeter.reproduce._lambda_networks import TABLE_I, five_to_one, random_case
from fairmeter.topos import load_scenario

POLICY = "maxmin-adaptive"


def nth(rates, number):
    return next(islice(rates, number, None))


def fair(problem):
    return allocate(problem.network, problem.flows).rates


def mesh(rng, orders=1):
    """Draw a ring with hosts, weights, demands, delays and a flow with no route."""

    def size():
        return float(10 ** rng.uniform(-orders, orders))

    links = [Link(f"s{n}", f"s{(n + 1) % 6}", size(), delay=rng.uniform(0, 0.004)) for n in range(6)]
    network = Network(links, [Host(f"h{n}", f"s{n}", size() if n % 2 else None) for n in range(6)], ["island"])
    flows = [Flow("lost", "s0", "island")]
    for n in range(rng.integers(1, 20)):
        src, dst = rng.choice(6, 2, replace=False)
        demand = [None, None, size() / 4, 0.0][rng.integers(4)]
        flows.append(Flow(f"f{n}", f"h{src}", f"h{dst}", demand, weight=rng.uniform(0.2, 5)))
    return Problem(network, flows)


def algorithm_2(capacity, rates, alpha, beta):
    """Apply the paper's rule at one node, line by line."""
    expected = {}
    waiting = sorted(range(len(rates)), key=rates.__getitem__)
    while waiting:
        target = capacity / len(waiting)
        if rates[waiting[0]] >= target:
            break
        flow = waiting.pop(0)
        expected[flow] = rates[flow] + max(min(alpha * (target - rates[flow]), alpha * target), alpha * beta * target)
        capacity -= rates[flow]
    return [expected.get(flow, target) for flow in range(len(rates))]


def test_the_rule_is_the_papers_at_every_arc():
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 12, 200)
    capacities = 10 ** rng.uniform(-9, 9, 200)
    rates = [(rng.uniform(0, 2.5, size) * c / size).tolist() for size, c in zip(sizes, capacities, strict=True)]
    arcs = np.arange(200).repeat(sizes)
    crossings = Crossings(np.arange(len(arcs)), arcs, np.ones(len(arcs)), capacities[arcs])
    wanted = np.concatenate(
        [algorithm_2(c, arc_rates, 0.2, 0.15) for c, arc_rates in zip(capacities, rates, strict=True)]
    )
    assert crossings.expected(np.concatenate(rates), 0.2, 0.15) == pytest.approx(wanted, rel=1e-12, abs=0)


@pytest.mark.parametrize("ends_only", [True, False])
def test_every_column_of_table_i_within_its_50_slots_and_corollary_1(ends_only):
    rates = np.zeros(5)
    for demands, column in TABLE_I:
        slots = synchronous(five_to_one(demands), start=rates[: len(demands)], ends_only=ends_only)
        trajectory = np.array(list(islice(slots, 51)))
        rates = trajectory[-1]
        assert rates == pytest.approx(column, abs=5e-4)
        assert trajectory.sum(axis=1).max() <= 1.1


def test_corollary_1_holds_on_the_papers_random_networks():
    rng = np.random.default_rng(0)
    for _ in range(40):
        problem = random_case(32, rng)
        alpha, beta = rng.uniform(0.05, 0.25, 2)
        slots = synchronous(problem, alpha=alpha, beta=beta, start=rng.uniform(0, problem.demands), ends_only=True)
        assert (np.array(list(islice(slots, 1, 60))) @ problem.routing.incidence).max() <= 1 + alpha


def test_corollary_1_fails_when_many_flows_join_a_full_sink():
    load = nth(synchronous(five_to_one([1] * 5), start=[0, 0, 0, 0, 1]), 1).sum()
    assert load == pytest.approx(1 + 0.1 * (1 / 5 + 1 / 4 + 1 / 3 + 1 / 2))
    assert load > 1.1


@pytest.mark.parametrize("orders", [1, 4])
def test_converges_to_maxmin_from_random_starts(orders):
    rng = np.random.default_rng(orders)
    for _ in range(20):
        problem = mesh(rng, orders)
        slots = synchronous(problem, alpha=0.2, beta=0.2, start=rng.uniform(0, 3, len(problem.flows)))
        assert nth(slots, 200) == pytest.approx(fair(problem), rel=1e-8, abs=0)


@pytest.mark.parametrize(("timing", "cases"), [("synchronous", 25), ("asynchronous", 5)])
def test_the_policy_is_maxmin_and_proves_it(timing, cases):
    rng = np.random.default_rng(2)
    for _ in range(cases):
        problem = mesh(rng)
        allocation = allocate(
            problem.network, problem.flows, POLICY, timing=timing, min_interval=0.002, max_interval=0.01
        )
        assert allocation.rates == pytest.approx(fair(problem), rel=1e-8, abs=0)
        assert allocation.details["converged"] and not allocation.warnings
        assert allocation.evidence.check(allocation) == []
        assert allocation.details["convergence"]["points"][-1] == [
            allocation.details["rounds"],
            pytest.approx(0, abs=1e-7),
        ]


def test_the_sinks_answer_reaches_a_sender_after_a_round_trip():
    network = Network([Link("a", "b", 10, delay=0.02)], [Host("src", "a", 1), Host("dst", "b", 1)])
    problem = Problem(network, [Flow("x", "src", "dst")])
    for given, ticks in ((None, 40), (0.1, 100)):
        rates = asynchronous(problem, intervals=(0.001, 0.001), round_trips=given, joins=0.01)
        assert next(tick for tick, rate in enumerate(rates) if rate[0] > 0) == 10 + ticks


def test_explains_and_refuses_false_rates():
    allocation = load_scenario(EXAMPLES / "five-to-one.yaml").allocate(POLICY)
    assert allocation.rates == pytest.approx([1, 2, 7 / 3, 7 / 3, 7 / 3])
    assert "whole demand" in allocation.explain("f1") and "right → sink (10 Mbit/s) is full" in allocation.explain("f5")
    assert json.loads(json.dumps(allocation.to_dict()))["details"]["converged"] is True
    assert "another flow gets more" in allocation.evidence.check(replace(allocation, path_rates=[1, 2, 2, 2, 3]))[0]


def test_says_how_far_it_got():
    allocation = allocate(Network([Link("a", "b", 10)]), [Flow("x", "a", "b")], POLICY, max_rounds=2)
    assert "did not converge in 2 rounds: flow x is still 81% from" in allocation.warnings[0]
    assert allocation.details["converged"] is False and allocation.details["bottlenecks"] == {"x": "not settled"}
    assert allocation.evidence.check(allocation) and "so far" in allocation.explain("x")


@pytest.mark.parametrize("timing", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("flows", [[], [Flow("local", "h", "a", demand=3)]])
def test_flows_that_cross_no_limit(flows, timing):
    allocation = allocate(Network([], [Host("h", "a")]), flows, POLICY, timing=timing)
    assert allocation.rates.tolist() == [3] * len(flows)


@pytest.mark.parametrize(
    ("demand", "options", "message"),
    [
        (1, {"alpha": 1}, "alpha: must be less than 1"),
        (1, {"min_interval": 0.5}, "is above max_interval"),
        (None, {"deciders": "ends"}, "flow x: nothing limits it at its ends"),
        (20, {"deciders": "ends"}, "a → b would carry 20 of 10"),
    ],
)
def test_refuses(demand, options, message):
    with pytest.raises(InputError, match=message):
        allocate(Network([Link("a", "b", 10)]), [Flow("x", "a", "b", demand)], POLICY, **options)
