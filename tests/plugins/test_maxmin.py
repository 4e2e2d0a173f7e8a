import json
import math
import random
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

from fairmeter import Flow, Host, Link, Network, allocate
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._filling import fill
from fairmeter.topos import load_scenario

EXAMPLES = Path(__file__).parents[2] / "examples"
EXPECTED = json.loads(Path(__file__).with_name("expected.json").read_text())


def exact_rates(paths, capacities, demands, weights):
    """Fill progressively in exact arithmetic, one flow at a time."""
    spare, weights = list(map(Fraction, capacities)), list(map(Fraction, weights))
    rates = [None] * len(paths)
    waiting = set(range(len(paths)))

    def level(flow):
        limits = [spare[link] / sum(weights[f] for f in waiting if link in paths[f]) for link in paths[flow]]
        return min(limits + ([Fraction(demands[flow]) / weights[flow]] if demands[flow] < math.inf else []))

    while waiting:
        flow = min(waiting, key=level)
        rates[flow] = level(flow) * weights[flow]
        waiting.remove(flow)
        for link in paths[flow]:
            spare[link] -= rates[flow]
    return list(map(float, rates))


@pytest.mark.parametrize("case", [case for case in EXPECTED if "maxmin" in EXPECTED[case]])
def test_known_answers(case):
    allocation = load_scenario(EXAMPLES / f"{case}.yaml").allocate("maxmin")
    assert allocation.rates == pytest.approx(EXPECTED[case]["maxmin"], abs=1e-5)
    assert allocation.evidence.check(allocation) == []


@pytest.mark.parametrize(("rate_orders", "weight_orders"), [(0, 0), (1, 1), (9, 0), (9, 3)])
def test_agrees_with_exact_filling(rate_orders, weight_orders):
    rng = random.Random(1)

    def size(orders):
        return rng.randint(1, 4) * 10 ** rng.uniform(-orders, orders)

    for _ in range(60):
        paths = [rng.sample(range(6), rng.randint(1, 4)) for _ in range(rng.randint(1, 12))]
        capacities = [3 * size(rate_orders) for _ in range(6)]
        demands = [rng.choice([math.inf, math.inf, size(rate_orders), 0.0]) for _ in paths]
        weights = [size(weight_orders) for _ in paths]
        incidence = csr_array(np.array([[float(link in path) for link in range(6)] for path in paths]))
        rates, _ = fill(incidence, *map(np.array, (capacities, demands, weights)))
        assert rates == pytest.approx(exact_rates(paths, capacities, demands, weights), rel=1e-9, abs=0)


@pytest.mark.parametrize("orders", [0, 1, 4])
def test_many_more_links_than_one_round_examines(orders):
    rng = random.Random(orders)

    def size():
        return rng.randint(1, 4) * 10 ** rng.uniform(-orders, orders)

    names = [f"s{number}" for number in range(120)]
    links = [Link(name, names[number - step], size()) for number, name in enumerate(names) for step in (1, 7, 31)]
    flows = [Flow(f"f{n}", *rng.sample(names, 2), rng.choice([None, size() / 10]), size()) for n in range(1500)]
    allocation = allocate(Network(links), flows)
    assert allocation.evidence.check(allocation) == []


def test_a_light_flow_is_not_lost_beside_a_heavy_one():
    flows = [Flow("heavy", "a", "b", demand=1, weight=1e20), Flow("light", "a", "b")]
    assert allocate(Network([Link("a", "b", 10)]), flows).rates.tolist() == [1, 9]


@pytest.mark.parametrize(("group", "rates"), [(None, [1, 8 / 11, 80 / 11, 1]), ("red", [1, 3.5, 4.5, 1])])
def test_a_light_flow_is_not_lost_beside_a_heavy_one_with_minimums_or_groups(group, rates):
    flows = [
        Flow("heavy", "a", "b", demand=1, weight=1e11 / 3, group=group),
        Flow("light", "a", "b", weight=0.1, minimum=1e-13, group=group),
        Flow("other", "a", "b", group="blue"),
        Flow("heavy too", "a", "b", demand=1, weight=1e15 / 7),
    ]
    allocation = allocate(Network([Link("a", "b", 10)]), flows)
    assert allocation.rates == pytest.approx(rates, rel=1e-12)


def test_abilene_is_certified():
    allocation = load_scenario("sndlib/abilene").allocate()
    assert allocation.evidence.check(allocation) == []
    assert allocation.max_utilization == pytest.approx(1)


@pytest.fixture
def allocation():
    network = Network([Link("a", "b", 10), Link("b", "c", 20)], [Host("h", "a")], switches=["island"])
    flows = [
        Flow("lost", "a", "island"),
        Flow("small", "a", "b", demand=1),
        Flow("one", "a", "b"),
        Flow("two", "h", "c", weight=2),
        Flow("local", "h", "a", demand=50),
    ]
    return allocate(network, flows)


def test_names_and_explains_bottlenecks(allocation):
    assert allocation.rates.tolist() == [0, 1, 3, 6, 50]
    assert list(allocation.details["bottlenecks"].values()) == [
        "no route",
        "demand",
        "a → b",
        "a → b",
        "demand",
    ]
    assert "whole demand" in allocation.explain("small")
    assert "a → b (10 Mbit/s) is full, and none of the 3 flows" in allocation.explain("two")
    assert allocation.evidence.check(allocation) == []


@pytest.mark.parametrize(
    ("rates", "arcs", "fault"),
    [
        ([1, 4, 5, 50], [-1, 0, 0, -1], "two: another flow gets more"),
        ([1, 2, 4, 50], [-1, 0, 0, -1], "is not full"),
        ([1, 4, 8, 50], [-1, 0, 0, -1], "overloaded"),
        ([1, 3, 6, 50], [-1, 2, 0, -1], "not on its path"),
        ([1, 3, 6, 50], [-1, -1, 0, -1], "less than its demand"),
        ([1, 3, 6, 51], [-1, 0, 0, -1], "between zero and its demand"),
    ],
)
def test_the_checker_refuses_false_evidence(allocation, rates, arcs, fault):
    assert fault in " ".join(Bottlenecks(np.array(arcs)).check(replace(allocation, path_rates=rates)))
