"""Minimums, priorities and groups under each policy on fixed paths, against programs that share no code with it."""

import random
from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from fields_oracle import FIELDS, Region, default_paths, fair_rates, minimums_of, with_fields
from support import one_link, triangle

from fairmeter import Flow, Group, InputError, Link, Network, allocate

RED, BLUE = {"group": "red"}, {"group": "blue"}


@pytest.mark.parametrize(
    ("flows", "red", "rates"),
    [
        ([{"minimum": 6}, {}, {}], {}, [6, 3, 3]),
        ([{"minimum": 2}, {}, {}], {}, [4, 4, 4]),
        ([{"minimum": 6, "demand": 1}, {}], {}, [1, 11]),
        ([{"priority": 1}, {"minimum": 2}, {}], {}, [10, 2, 0]),
        ([{"priority": -1}, {"demand": 5}], {}, [7, 5]),
        ([RED] * 50 + [BLUE] * 2, {}, [0.12] * 50 + [3, 3]),
        ([RED, {**RED, "weight": 3}, {}], {"weight": 2}, [2, 6, 4]),
        ([RED, {**RED, "demand": 1}, {"weight": 2}], {}, [3, 1, 8]),
        ([RED, RED, {}], {"limit": 2}, [1, 1, 10]),
        ([RED, {}], {"limit": 0}, [0, 12]),
        ([{**RED, "minimum": 8}, RED, {}], {}, [8, 0, 4]),
        ([{**RED, "priority": 1}, {**RED, "minimum": 1}, {}], {"limit": 5}, [4, 1, 7]),
    ],
)
def test_maxmin_on_one_link(flows, red, rates):
    allocation = one_link(*flows, capacity=12, groups={"red": red}).allocate()
    assert allocation.rates == pytest.approx(rates, rel=1e-12) and not allocation.evidence.check(allocation)


@pytest.mark.parametrize("seed", range(16))
def test_maxmin_agrees_with_linear_programs(seed):
    problem = with_fields(seed, FIELDS if seed < 8 else ("minimum", "group"))
    assert allocate(problem.network, problem.flows, groups=problem.groups).rates == pytest.approx(
        fair_rates(problem), abs=1e-5
    )


@pytest.mark.parametrize("seed", range(12))
def test_maxmin_s_evidence_holds_on_larger_networks_with_far_apart_numbers(seed):
    rng = random.Random(seed)
    spread = [0.3, 2, 5][seed % 3]

    def number():
        return 10 ** rng.uniform(-spread, spread)

    names = [f"s{n}" for n in range(40)]
    network = Network([Link(name, names[(n + gap) % 40], number()) for n, name in enumerate(names) for gap in (1, 7)])
    minimum = min(link.capacity for link in network.links) / 200
    groups = {f"g{n}": Group(number(), rng.choice([None, 300 * minimum + number()])) for n in range(3 ** (seed % 5))}
    flows = [
        Flow(
            f"f{n}",
            *rng.sample(names, 2),
            demand=rng.choice([None, number() / 20]),
            weight=number(),
            minimum=rng.choice([None, minimum]),
            priority=rng.choice([0, 0, 0, 0, seed % 2]),
            group=rng.choice([None, *groups]),
        )
        for n in range(300)
    ]
    allocation = allocate(network, flows, groups=groups)
    assert allocation.evidence.check(allocation) == []


def test_maxmin_refuses_weights_that_a_group_cannot_resolve():
    with pytest.raises(InputError, match="flow f1: weights in group red must be within"):
        one_link(RED, {**RED, "weight": 1e13}).allocate()


def test_a_split_flow_s_minimum_spreads_over_its_paths():
    options = {"maxmin": {"splits": {"f1": [{"path": ["a", "b"]}, {"path": ["a", "c", "b"]}]}}}
    allocation = triangle({"minimum": 10}, {"priority": 1}, options=options).allocate()
    assert allocation.rates == pytest.approx([10, 1]) and not allocation.evidence.check(allocation)
    with pytest.raises(InputError, match=r"a → b and a → c can carry 12 Mbit/s, and 13 are promised to f1"):
        triangle({"minimum": 13}, options=options).allocate()


def test_maxmin_says_what_set_each_rate():
    flows = [{"minimum": 5}, {"priority": 1, "demand": 1}, {"priority": 1, **RED}, {"priority": 1}, {}]
    allocation = one_link(*flows, capacity=12, groups={"red": Group(limit=2)}).allocate()
    assert list(allocation.details["set_by"].values()) == ["minimum", "demand", "group limit", "bottleneck", "priority"]
    words = [
        "its minimum, 5",
        "whole demand",
        "red has reached its limit of 2",
        "bottleneck a → b",
        "higher priorities",
    ]
    for flow, expected in zip(allocation.problem.flows, words, strict=True):
        assert expected in allocation.explain(flow.name)


def by_class(problem, rates):
    """Yield each class's flows, and the constraints on them, given what the higher classes really got."""
    region = Region(problem, default_paths(problem))
    minimums = minimums_of(problem)
    routed = region.totals.any(axis=1)
    for priority in set(problem.priorities):
        members = (problem.priorities == priority) & routed
        others = np.where(problem.priorities > priority, rates, minimums) * ~members
        rows = region.rows @ region.totals.T
        yield members, rows[:, members], region.limits - rows @ others, minimums[members]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # where minimums fill a link, nothing is inside
@pytest.mark.parametrize("method", ["newton", "game"])
@pytest.mark.parametrize("seed", range(8))
def test_tokens_agrees_with_a_convex_program(seed, method):
    problem = with_fields(seed, FIELDS[: 1 + seed // 4])
    allocation = allocate(problem.network, problem.flows, "tokens", method=method, tolerance=1e-7)
    assert not allocation.warnings and not allocation.evidence.check(allocation)
    for members, rows, spare, minimums in by_class(problem, allocation.rates):
        shut_out = (minimums == 0) & rows[spare - rows @ minimums < 1e-4].any(axis=0)
        rates = cvxpy.Variable(members.sum())
        utility = problem.weights[members] @ cvxpy.log(rates + shut_out)
        cvxpy.Problem(cvxpy.Maximize(utility), [rows @ rates <= spare + 1e-9, rates >= minimums]).solve(cvxpy.CLARABEL)
        assert allocation.rates[members] == pytest.approx(rates.value, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("seed", range(8))
def test_max_throughput_agrees_with_a_linear_program(seed):
    problem = with_fields(seed, FIELDS[:2])
    allocation = allocate(problem.network, problem.flows, "max-throughput")
    classes = {entry["priority"]: entry for entry in allocation.details["classes"]}
    for members, rows, spare, minimums in by_class(problem, allocation.rates):
        rates = cvxpy.Variable(members.sum())
        best = cvxpy.Problem(
            cvxpy.Maximize(cvxpy.sum(rates)), [rows @ rates <= spare + 1e-9, rates >= minimums]
        ).solve()
        bound = classes[problem.priorities[members][0]]["upper_bound_mbps"]
        assert [allocation.rates[members].sum(), bound] == pytest.approx([best, best], abs=1e-5)


def test_tokens_says_what_set_a_rate():
    allocation = one_link({"minimum": 5}, {"priority": 1}, {}, policy="tokens").allocate()
    assert "its minimum, 5 Mbit/s" in allocation.explain("f1") and "goes first" in allocation.explain("f2")
    assert "minimums take all that is left of a → b" in allocation.explain("f3")


def test_tokens_does_not_call_a_rate_within_a_loose_tolerance_the_whole_demand():
    scenario = one_link({"demand": 5.4}, {}, capacity=10, policy="tokens")
    reason = replace(scenario, options={"tokens": {"tolerance": 0.1}}).allocate().explain("f1")
    assert "its demand, 5.4" in reason and "whole" not in reason
