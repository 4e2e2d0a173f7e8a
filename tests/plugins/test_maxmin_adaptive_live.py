import math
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


INTERVAL, TICK, FRAME = 0.2, 0.01, 0.012  # seconds, seconds and Mbit


class Tcp:
    """A fluid model of Reno behind a flow's queue. Its application writes `block` Mbit in every `period`."""

    def __init__(self, start=0.0, stop=math.inf, block=math.inf, period=math.inf, round_trip=TICK):
        self.next_write, self.stop, self.block, self.period, self.round_trip = start, stop, block, period, round_trip
        self.window, self.threshold = 10 * FRAME, math.inf
        self.unsent = self.backlog = 0.0

    def tick(self, now, limit):
        """Return the Mbit that reach its meter, and those that leave its queue."""
        if now >= self.next_write:
            self.unsent += self.block
            self.next_write += self.period
        if now >= self.stop:
            self.unsent = 0.0
        allowed = max(0.0, self.window - self.backlog) * TICK / self.round_trip
        offered = min(allowed, self.unsent)
        self.unsent -= offered
        delivered = min(self.backlog + offered, limit * TICK)
        self.backlog += offered - delivered
        lost = self.backlog - max(8 * FRAME, limit * self.round_trip / 2)
        if lost > 0:
            self.backlog -= lost
            self.unsent += lost
            self.window = self.threshold = max(0.7 * self.window, 2 * FRAME)
        elif offered == allowed:
            self.window += delivered if self.window < self.threshold else FRAME * delivered / self.window
        return offered, delivered


def downloads(senders, seconds, protocol):
    """Return what each sender gets in each round, among six flows on a link of 10 Mbit/s."""
    network, problem = SimulatedNetwork(), link(*[None] * 6, protocol=protocol)
    limits, received = network.step(problem), []
    for begin in np.arange(0, seconds, INTERVAL):
        offered, backlog = dict.fromkeys(problem.index, 0.0), {}
        received.append([])
        for name, sender, limit in zip(problem.index, senders, limits.tolist(), strict=False):
            ticks = [sender.tick(begin + tick * TICK, limit) for tick in range(round(INTERVAL / TICK))]
            offered[name], delivered = np.sum(ticks, axis=0) / INTERVAL
            backlog[name] = round(sender.backlog * 1e6 / 8)
            received[-1].append(delivered)
        limits = network.step(problem, Observation(offered, offered, network.allocation.loads, backlog))
    return lambda start, end: np.mean(received[round(start / INTERVAL) : round(end / INTERVAL)], axis=0)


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


@pytest.mark.parametrize(("protocol", "round_trip"), [("tcp", 0.01), ("udp", 0.01), ("udp", 0.04)])
def test_downloads_beside_idle_flows_take_the_link_share_it_and_free_it(protocol, round_trip):
    """A flow of all IP has the default protocol, `udp`, whatever it carries."""
    senders = [Tcp(start=1, round_trip=round_trip), Tcp(start=4, stop=8, round_trip=round_trip)]
    mean = downloads(senders, 11, protocol)
    assert mean(3, 4)[0] > 9.8
    assert mean(6, 8) == pytest.approx([5, 5], rel=0.02)
    assert mean(10, 11)[0] > 9.8


@pytest.mark.parametrize(("period", "least_left"), [(TICK, 7.85), (0.5, 7.3), (1, 7.3)])
def test_an_application_that_writes_2_mbps_keeps_them_and_leaves_the_rest(period, least_left):
    download, light = downloads([Tcp(), Tcp(start=1, block=2 * period, period=period)], 12, "udp")(6, 12)
    assert light == pytest.approx(2, rel=0.05)
    assert download > least_left


def test_a_download_soon_after_another_of_the_same_flow_is_not_taken_for_a_burst():
    mean = downloads([Tcp(), Tcp(start=1, block=10, period=4.2)], 7, "udp")
    assert mean(4.8, 5.2) == pytest.approx([10, 0], abs=0.5)
    assert mean(6.2, 6.8) == pytest.approx([5, 5], rel=0.02)


def test_a_backlog_ends_the_tight_limit_of_a_sender_that_was_constant():
    network, problem = SimulatedNetwork(noise=0), link(2, 20)
    network.run(problem, 50)
    for _ in range(5):
        offered = {"f0": network.allocation.rates[0], "f1": 20}
        passed = dict(zip(offered, network.allocation.rates, strict=True))
        network.step(problem, Observation(offered, passed, network.allocation.loads, {"f0": 10_000}))
    assert network.allocation.rates == pytest.approx([5, 5], rel=0.03)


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
