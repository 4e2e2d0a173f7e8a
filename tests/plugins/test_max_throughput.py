import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import linprog

from fairmeter import Flow, Link, Network, allocate
from fairmeter.plugins.max_throughput._evidence import DualPrices
from fairmeter.topos import load_scenario


def random_case(rng, orders):
    def size():
        return rng.randint(1, 4) * 10.0 ** rng.choice([0, orders, rng.uniform(0, orders)]) / 1000

    names = [f"s{number}" for number in range(rng.randint(3, 12))]
    links = [Link(*ends, size()) for ends in pairwise([*names, names[0]])]
    links += [Link(*rng.sample(names, 2), size()) for _ in range(rng.randint(0, 4))]
    flows = [
        Flow(f"f{number}", *rng.sample(names, 2), demand=rng.choice([None, None, size(), 0]))
        for number in range(rng.randint(1, 60))
    ]
    return links, flows


def solve(links, flows):
    return allocate(Network(links), flows, "max-throughput")


@pytest.fixture
def line():
    flows = [Flow("long", "a", "c"), Flow("left", "a", "b"), Flow("right", "b", "c")]
    return solve([Link("a", "b", 4), Link("b", "c", 6)], flows)


def test_the_long_flow_starves(line):
    assert line.rates.tolist() == [0, 4, 6]
    assert line.details == {"total_mbps": 10, "upper_bound_mbps": 10, "link_prices": {"a → b": 1, "b → c": 1}}
    assert "nothing: a → b and b → c are full" in line.explain("long") and "at least 2 Mbit/s" in line.explain("long")
    assert "4 Mbit/s: a → b is full" in line.explain("left")


def test_agrees_with_an_interior_point_solver():
    rng = random.Random(1)
    for _ in range(20):
        allocation = solve(*random_case(rng, 1))
        problem = allocation.problem
        best = linprog(
            -np.ones(len(problem.flows)),
            problem.routing.incidence.T,
            problem.network.capacities,
            bounds=[(0, flow.demand) for flow in problem.flows],
            method="highs-ipm",
        )
        assert allocation.rates.sum() == pytest.approx(-best.fun)


@pytest.mark.parametrize("orders", [0, 3, 9, 15])
def test_is_certified_whatever_the_range_of_capacities(orders):
    rng = random.Random(orders)
    for _ in range(40):
        allocation = solve(*random_case(rng, orders))
        assert allocation.evidence.check(allocation) == []
        assert allocation.details["upper_bound_mbps"] == pytest.approx(allocation.rates.sum(), rel=1e-9)


def test_a_narrow_link_is_exact_beside_a_wide_one():
    links = [Link("a", "b", 1e6), Link("b", "c", 1e-4), Link("c", "d", 3e-4)]
    flows = [Flow(src + dst, src, dst) for src, dst in ("ab", "ad", "bc", "cd")]
    assert solve(links, flows).rates == pytest.approx([1e6, 0, 1e-4, 3e-4], rel=1e-12, abs=0)


def test_the_order_of_a_file_decides_no_tie():
    rng = random.Random(2)
    for _ in range(20):
        links, flows = random_case(rng, 0)
        assert solve(links[::-1], flows[::-1]).rates[::-1].tolist() == solve(links, flows).rates.tolist()


def test_beats_maxmin_on_abilene():
    scenario = load_scenario("sndlib/abilene")
    assert scenario.allocate("max-throughput").rates.sum() > scenario.allocate("maxmin").rates.sum()


def test_says_that_weights_have_no_effect(line):
    assert not line.warnings
    assert "weights" in solve([Link("a", "b", 1)], [Flow("x", "a", "b", weight=2), Flow("y", "a", "b")]).warnings[0]


@pytest.mark.parametrize(
    ("rates", "prices", "fault"),
    [
        ([2, 2, 4], [1, 0, 1, 0], "long: its path costs 2"),
        ([0, 4, 5], [1, 0, 1, 0], "b → c has a price but is not full"),
        ([0, 4, 5], [1, 0, 0, 0], "right: its path costs only 0"),
        ([0, 5, 6], [1, 0, 1, 0], "a → b is overloaded"),
        ([-1, 5, 7], [1, 0, 1, 0], "between zero and its demand"),
        ([0, 4, 6], [1, -1, 1, 0], "not negative"),
    ],
)
def test_the_checker_refuses_false_evidence(line, rates, prices, fault):
    assert fault in " ".join(DualPrices(np.array(prices, dtype=float)).check(replace(line, path_rates=rates)))
