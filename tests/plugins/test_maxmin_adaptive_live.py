from dataclasses import replace

import numpy as np
import pytest

from fairmeter import Flow, Link, Network, Observation, Problem, allocate
from fairmeter._feasibility import check_feasible
from fairmeter.plugins.maxmin_adaptive import AdaptiveMaxMin
from fairmeter.reproduce._lambda_networks import TABLE_I, five_to_one, random_case


class SimulatedNetwork:
    """Senders behind meters that are read with noise. The policy is not told the demands."""

    def __init__(self, seed=0, noise=0.02, **options):
        self.policy = AdaptiveMaxMin(**options)
        self.rng = np.random.default_rng(seed)
        self.noise = noise
        self.allocation = None

    def step(self, problem, observed=None):
        hidden = Problem(problem.network, [replace(flow, demand=None) for flow in problem.flows])
        self.allocation = self.policy.step(hidden, self.allocation, observed)
        check_feasible(self.allocation)
        return np.minimum(self.allocation.rates, problem.demands)

    def run(self, problem, rounds):
        """Play rounds, and return what the flows get in the end. TCP stays just under its meter."""
        passed = self.step(problem)
        for _ in range(rounds):
            tcp = [flow.protocol == "tcp" for flow in problem.flows]
            offered = np.where(tcp, np.minimum(0.99 * self.allocation.rates, problem.demands), problem.demands)
            error = self.rng.normal(1, self.noise, len(passed))
            counted = [dict(zip(problem.index, rates * error, strict=True)) for rates in (offered, passed)]
            passed = self.step(problem, Observation(*counted, self.allocation.loads))
        return passed


def link(*demands, capacity=10, up=True, **fields):
    flows = [Flow(f"f{n}", "a", "b", demand, **fields) for n, demand in enumerate(demands)]
    return Problem(Network([Link("a", "b", capacity, up=up)]), flows)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("leavers_stay", [False, True])
def test_table_i_from_noisy_counters(seed, leavers_stay):
    network = SimulatedNetwork(seed, deciders=["links", "ends"][seed % 2])
    for demands, column in TABLE_I:
        idle = [0] * (5 - len(demands)) if leavers_stay else []
        problem = five_to_one([*demands, *idle])
        assert network.run(problem, 36)[: len(column)] == pytest.approx(column, rel=0.03)


@pytest.mark.parametrize("protocol", ["udp", "tcp"])
def test_an_idle_flow_gives_way_and_grows_back(protocol):
    network = SimulatedNetwork()
    assert network.run(link(0, 20, protocol=protocol), 50) == pytest.approx([0, 10], rel=0.03)
    assert network.run(link(20, 20, protocol=protocol), 40) == pytest.approx([5, 5], rel=0.03)
    assert network.run(link(0, 20, protocol=protocol), 40) == pytest.approx([0, 10], rel=0.03)
    assert network.run(link(3, 20, protocol=protocol), 40) == pytest.approx([3, 7], rel=0.05)


def test_weights_on_many_links():
    rng = np.random.default_rng(1)
    problem = random_case(16, rng)
    problem = Problem(problem.network, [replace(flow, weight=rng.uniform(0.5, 4)) for flow in problem.flows])
    network = SimulatedNetwork(noise=0)
    network.run(problem, 100)
    with_room = [replace(flow, demand=flow.demand * 1.005) for flow in problem.flows]
    assert network.allocation.rates == pytest.approx(allocate(problem.network, with_room).rates)
    assert network.allocation.details["converged"] and network.allocation.evidence.check(network.allocation) == []
    assert network.allocation.evidence.check(
        replace(network.allocation, path_rates=network.allocation.path_rates * 0.9)
    )


def test_a_round_with_no_observation_or_one_bad_sample_forgets_nothing():
    network = SimulatedNetwork()
    problem = link(2, 20)
    network.run(problem, 50)
    for sample in (None, None, 0.0, 4.0, float("nan"), -1.0):
        observed = None if sample is None else Observation({"f0": sample}, {}, network.allocation.loads)
        assert network.step(problem, observed) == pytest.approx([2, 8], rel=0.02)


def test_stays_feasible_through_changes_and_recovers():
    network = SimulatedNetwork()
    network.run(link(20), 40)
    network.run(link(*[20] * 30), 3)
    network.run(link(*[20] * 9, capacity=0.1), 3)
    assert network.run(link(20, 20, up=False), 3).tolist() == [0, 0]
    network.run(link(), 2)
    assert network.run(link(20, 20), 40) == pytest.approx([5, 5])


def test_takes_over_from_another_policy_and_keeps_to_known_demands():
    problem = link(2, None)
    allocation = AdaptiveMaxMin().step(problem, allocate(problem.network, problem.flows), None)
    assert allocation.rates == pytest.approx([2, 8])
