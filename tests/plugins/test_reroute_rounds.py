"""`reroute` round by round: the paper's rules, recovery, and a live network's noise."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from fairmeter import Allocation, Flow, InputError, Link, Network, Observation, Problem, Routing
from fairmeter._feasibility import check_feasible
from fairmeter.plugins.reroute import Reroute

TRIANGLE = Network([Link("a", "b", 10), Link("a", "c", 10), Link("c", "b", 10)])
ONE = Problem(TRIANGLE, [Flow("x", "a", "b", 6)])
SQUARE = Network([Link(a, b, 10) for a, b in ("ab", "bc", "cd", "da", "ac")])
THREE = Problem(SQUARE, [Flow("x", "a", "c", 6), Flow("y", "a", "b", 3), Flow("z", "d", "b", 0.5)])


def play(problem, rounds, previous=None, observe=lambda _: None, **options):
    policy = Reroute(**options)
    played = []
    for _ in range(rounds):
        previous = policy.step(problem, previous, previous and observe(previous))
        check_feasible(previous)
        played.append(previous)
    assert previous.evidence.check(previous) == []
    return played


def arc_flows(allocation):
    flows = np.zeros((len(allocation.flows), len(allocation.loads)))
    for row, share in zip(flows, allocation.flows, strict=True):
        for path in share.paths:
            row[list(path.arcs)] += path.rate
    return flows


def practical_limits(flows, demands, before):
    unit = before.details["epsilon"] / math.log(10)
    parts = np.maximum(demands / demands.sum(), 1 / 3)
    up = 2 * unit * flows + unit * before.max_utilization * 10 * parts
    return up, unit / 2 * flows + unit * min(0.05, before.details["epsilon"] / 2) * demands


def paper_limits(flows, demands, before):
    log_m, mu = math.log2(10), 2 ** math.floor(math.log2(0.1 * before.max_utilization))
    alpha = 0.1 / (40 * log_m)
    beta = alpha * 0.1 / log_m
    seed = mu / log_m * 10 / ((1 + beta) * 3) * math.log2(1 + alpha / 8)
    return (1 + beta) * np.maximum(flows, seed) - flows, flows * beta / (4 * 3)


@pytest.mark.parametrize(("constants", "limits"), [("practical", practical_limits), ("paper", paper_limits)])
def test_conservation_and_speed_limits_hold_in_every_round(constants, limits):
    played = play(THREE, 60, constants=constants, min_rate=0)
    demands = THREE.demands[:, None]
    nearest = 0
    ends = np.eye(4)[THREE.terminals[0]] - np.eye(4)[THREE.terminals[1]]
    for before, after in pairwise(played):
        old, new = arc_flows(before), arc_flows(after)
        assert new @ (np.eye(4)[SQUARE.tails] - np.eye(4)[SQUARE.heads]) == pytest.approx(ends * demands)
        up, down = limits(old, demands, before)
        assert np.all(new - old <= up + 1e-12) and np.all(old - new <= down + 1e-12)
        nearest = max(nearest, ((old - new)[old > 0] / down[old > 0]).max())
    assert nearest > 0.9
    assert played[-1].max_utilization < played[0].max_utilization


@pytest.mark.parametrize(("excess", "moves"), [(1e-6, False), (1e-3, True)])
def test_the_papers_inertia(excess, moves):
    problem = Problem(Network([Link("a", "b", 10)] * 2), [Flow("x", "a", "b", 8)])
    start = Allocation(Routing.from_paths(problem, [[[0], [2]]]), [4 + excess, 4 - excess])
    (after,) = play(problem, 1, start, constants="paper")
    assert (abs(after.loads[0] - start.loads[0]) > 1e-12) == moves


def test_an_agent_sees_only_loads_and_its_own_flow():
    """Two other flows swap paths, which leaves the loads as they were."""
    problem = Problem(TRIANGLE, [Flow("x", "a", "b", 5), Flow("y", "a", "b", 2), Flow("z", "a", "b", 2)])
    starts = [Routing.from_paths(problem, [[[0]], *others]) for others in ([[[0]], [[2, 4]]], [[[2, 4]], [[0]]])]
    first, second = (arc_flows(play(problem, 1, Allocation(start, [5, 2, 2]))[0])[0] for start in starts)
    assert first == pytest.approx(second) and first[0] < 5


@pytest.mark.parametrize("seed", range(2))
def test_it_recovers_from_any_flow(seed):
    paths = [[[8], [0, 2], [7, 5]], [[0], [8, 3], [7, 5, 3]], [[6, 0], [5, 3], [6, 8, 3], [5, 9, 0]]]
    rng = np.random.default_rng(seed)
    rates = np.concatenate(
        [rng.dirichlet([0.3] * len(routes)) * d for routes, d in zip(paths, THREE.demands, strict=True)]
    )
    start = Allocation(Routing.from_paths(THREE, paths), rates)
    played = play(THREE, 150, start)
    assert np.abs(played[0].loads - start.loads).max() < 1.5
    assert played[-1].max_utilization == pytest.approx(9.5 / 30, rel=0.01)  # all demand leaves a and d on three links


def test_it_follows_demands_and_links_without_a_restart():
    last = play(ONE, 120)[-1]
    doubled = Problem(TRIANGLE, [Flow("x", "a", "b", 12)])
    assert play(doubled, 1, last)[0].max_utilization == pytest.approx(0.6, rel=0.1)

    joined = Problem(TRIANGLE, [Flow("new", "a", "c", 4, path="ac"), *ONE.flows])
    last = play(joined, 60, last)[-1]
    assert last.max_utilization == pytest.approx(0.5, rel=0.05)

    cut = Problem(replace(TRIANGLE, links=[replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]]), ONE.flows)
    played = play(cut, 120, last)
    assert [(path.nodes, path.rate) for path in played[0]["x"].paths] == [(("a", "c", "b"), pytest.approx(6))]

    last = play(ONE, 30, played[-1])[-1]
    assert last.max_utilization == pytest.approx(0.3, rel=0.1) and last.details["rounds"] == 330


def test_a_flow_whose_only_path_is_lost_moves_in_the_same_round():
    before = play(ONE, 1, max_paths=1, max_hops=1)[0]
    cut = replace(TRIANGLE, links=[replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]])
    assert play(Problem(cut, ONE.flows), 1, before)[0]["x"].rate == pytest.approx(6)


def counters(background, used=1.0):
    rng = np.random.default_rng(0)

    def observe(allocation):
        loads = allocation.loads * used + np.array([background, 0, 0, 0, 0, 0])
        passed = {share.flow.name: share.rate * used for share in allocation.flows}
        return Observation(passed, passed, loads * rng.normal(1, 0.03, len(loads)))

    return observe


def test_it_avoids_load_that_it_was_never_told_about():
    settled = play(ONE, 120, observe=counters(0))
    assert all(allocation.loads[0] == pytest.approx(3, abs=0.3) for allocation in settled[30:])
    crowded = play(ONE, 60, settled[-1], counters(4))
    assert all(allocation.loads[0] == pytest.approx(1, abs=0.35) for allocation in crowded[30:])
    assert all(allocation["x"].rate == pytest.approx(6) for allocation in crowded)
    between_ticks = play(ONE, 20, crowded[-1])[-1]
    assert between_ticks.loads[0] == pytest.approx(1, abs=0.35)
    assert play(ONE, 40, between_ticks, counters(0))[-1].loads[0] == pytest.approx(3, abs=0.3)


def test_an_idle_flow_does_not_hide_background_load():
    last = play(ONE, 30, observe=counters(2, used=0))[-1]
    assert last.details["background"] == {"a → b": pytest.approx(2, rel=0.1)}


@pytest.mark.parametrize("moves", ["together", "in-turn"])
def test_a_flooded_link_is_left_altogether(moves):
    last = play(ONE, 40, observe=counters(9), moves=moves)[-1]
    assert [path.nodes for path in last["x"].paths] == [("a", "c", "b")]


def test_bad_counters():
    (first,) = play(ONE, 1)
    blind = play(ONE, 1, first, lambda _: Observation({}, {"x": math.nan}, np.full(6, math.nan)))[0]
    assert blind.details["background"] == {}
    with pytest.raises(InputError, match="loads has 2 entries"):
        play(ONE, 1, first, lambda _: Observation({}, {}, np.zeros(2)))
