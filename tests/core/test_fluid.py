"""The fluid model against hand arithmetic, and against small steps of time."""

import math
import random
from dataclasses import replace

import pytest
from pytest import approx
from support import one_link, triangle

from fairmeter import Event, Flow, InputError, policies, predict_completions
from fairmeter._planned import planned_result
from fairmeter._summary import summarize
from fairmeter.topos import load_scenario

SECOND = {"protocol": "tcp", "size": 500 * 1448}  # on 6.056 Mbit/s, since 500 frames of 1514 bytes are 6.056 Mbit


def times(*flows, **more):
    return list(predict_completions(one_link(*flows, capacity=6.056, **more)).values())


def test_headers_count():
    assert times(SECOND) == approx([1])
    assert times(SECOND | {"protocol": "udp"}) == approx([1490 / 1514])
    assert times({"protocol": "tcp", "size": 1449}) == approx([(1449 + 2 * 66) * 8 / 6.056e6])


@pytest.mark.parametrize(
    ("flows", "events", "expected"),
    [
        ([SECOND, SECOND], [], [2, 2]),
        ([SECOND, SECOND | {"start": 0.5}], [], [1.5, 1.5]),
        ([SECOND, SECOND | {"weight": 3}], [], [2, 4 / 3]),
        ([SECOND, SECOND | {"start": 0.5, "priority": 1}], [], [2, 1]),
        ([SECOND | {"start": 7}, {"stop": 8}], [], [1.5]),
        ([SECOND | {"demand": 3.028}], [], [2]),
        ([{"size": 500 * 1448, "offer": 2.98}], [], [2]),
        ([SECOND], [Event(0.5, link=("a", "b"), capacity=3.028)], [1.5]),
        ([SECOND], [Event(0.5, link_down=("a", "b")), Event(3, link_up=("a", "b"))], [3.5]),
        ([SECOND], [Event(0.5, link_down=("a", "b"))], [None]),
        ([SECOND | {"stop": 0.5}, SECOND], [], [None, 1.25]),
        ([SECOND | {"stop": 0.5}], [Event(2, start="f1")], [2.5]),
        ([SECOND | {"start": 1.5}, SECOND | {"start": 1}], [Event(0, start="f1")], [1, 1]),
        ([SECOND, {"priority": 1}], [], [None]),
    ],
)
def test_by_hand(flows, events, expected):
    assert times(*flows, events=events) == approx(expected)


@pytest.mark.parametrize("policy", sorted(policies()))
def test_every_policy(policy):
    scenario = triangle(SECOND, SECOND | {"start": 0.2}, policy=policy)
    first, second = predict_completions(scenario).values()
    if policy == "none":
        assert (first, second) == (None, None)
    else:
        alone, together = (replace(scenario, flows=scenario.flows[:n]).allocate().rates for n in (1, 2))
        needs = [left / rate for left, rate in zip((6.056 - 0.2 * alone[0], 6.056), together, strict=True) if rate]
        assert min(first - 0.2, second) == approx(min(needs))


@pytest.mark.parametrize("seed", range(2))
def test_it_agrees_with_small_steps(seed):
    dice, network = random.Random(seed), load_scenario("ring,4,capacity=8").network
    flows = [
        Flow(
            f"f{n}", *dice.sample(network.switches, 2), start=dice.randrange(20) / 10, size=1448 * dice.randint(50, 600)
        )
        for n in range(10)
    ]
    scenario = replace(one_link(), network=network, flows=flows)
    left, ends, rates = {flow.name: flow.size / 1448 * 1490 * 8e-6 for flow in flows}, {}, {}
    for now in (step / 2000 for step in range(20_000)):
        sending = tuple(flow for flow in flows if flow.start <= now and flow.name not in ends)
        if sending not in rates:
            rates[sending] = replace(scenario, flows=sending).allocate().rates
        for flow, rate in zip(sending, rates[sending], strict=True):
            left[flow.name] -= rate / 2000
            if left[flow.name] <= 0:
                ends[flow.name] = now - flow.start
    assert predict_completions(scenario) == approx(ends, abs=0.005)


def test_scaling_keeps_the_times():
    scenario = one_link({"size": 10**9}, {"size": 3 * 10**9, "start": 0.5, "demand": 4000}, capacity=10_000)
    scaled = scenario.scaled(0.001)
    assert [flow.size for flow in scaled.flows] == [10**6, 3 * 10**6]
    assert predict_completions(scaled) == approx(predict_completions(scenario), rel=1e-4)


def test_a_result_without_traffic_has_predictions_and_no_measurement():
    result = planned_result(one_link(SECOND, SECOND, capacity=6.056))
    assert [(flow.predicted_completion_s, flow.completion_s) for flow in result.flows] == [(approx(2), None)] * 2
    assert (summarize(result).mean_completion_s, summarize(result).mean_slowdown) == approx((2, 2))
    stuck = summarize(planned_result(one_link(SECOND, SECOND | {"stop": 0.1})))
    assert (stuck.unfinished, stuck.mean_completion_s) == (1, None)


@pytest.mark.parametrize("size", [0, -1, 0.5, 10.5, math.nan, math.inf, True, "5MB", pytest.param(10**400, id="huge")])
def test_a_size_with_no_meaning(size):
    with pytest.raises(InputError, match="flow f: size must be a whole number of bytes"):
        Flow("f", "a", "b", size=size)
