"""Every policy meets the same senders."""

import math
import random
from dataclasses import replace

import networkx as nx
import pytest
from pytest import approx
from support import one_link, triangle

from fairmeter import Event, Flow, Host, InputError, Link, Network, Scenario
from fairmeter._summary import summarize
from fairmeter.lab import Experiment, Settings
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._planning import plan_run
from fairmeter.lab._traffic._offers import PROBE_MBPS, offer_limits
from fairmeter.report._result_table import result_table

NETWORK = Network(
    [
        Link("a", "b", 10),
        Link("b", "d", 2),
        Link("a", "c", 4, reverse_capacity=1),
        Link("c", "d", 9),
        Link("a", "e", 7),
    ],
    [Host("slow", "a", 3), Host("fast", "a", 100), Host("free", "a")],
)


def offers(scenario, **settings):
    return [plan.peak for plan in plan_run(scenario, Settings(scale=1, **settings), Machine()).flow_plans]


@pytest.mark.parametrize(
    ("flow", "first_link", "flood"),
    [
        (Flow("f", "a", "d"), 14, 6),  # the link to e leads nowhere
        (Flow("f", "a", "d", path="abd"), 10, 2),
        (Flow("f", "c", "a", path="ca"), 1, 1),
        (Flow("f", "slow", "d"), 3, 3),
        (Flow("f", "fast", "d"), 100, 6),
        (Flow("f", "free", "e"), 7, 7),
        (Flow("f", "free", "slow"), 3, 3),
        (Flow("f", "free", "a"), math.inf, PROBE_MBPS),
    ],
)
def test_the_limits_of_a_sender(flow, first_link, flood):
    assert offer_limits(Scenario(NETWORK, [flow])) == [(first_link, flood)]


def test_a_flood_is_the_maximum_flow_between_its_ends():
    rng = random.Random(1)
    for seed in range(10):
        graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=seed), str)
        nx.set_edge_attributes(graph, {edge: rng.choice([0.1, 2.5, 10, 1e6]) for edge in graph.edges}, "capacity")
        network = Network([Link(*ends, capacity) for *ends, capacity in graph.edges.data("capacity")])
        flows = [Flow(f"f{n}", *rng.sample(network.switches, 2)) for n in range(5)]
        expected = [nx.maximum_flow_value(graph, flow.src, flow.dst) for flow in flows]
        assert [limits.flood for limits in offer_limits(Scenario(network, flows))] == approx(expected)


def test_a_flood_could_fill_the_links_at_their_widest():
    events = (
        Event(1, link=("a", "b"), capacity=20),
        Event(2, link=("a", "b"), capacity=1),
        Event(3, link_down=("a", "c")),
    )
    assert offers(triangle({}, events=events)) == [26]


@pytest.mark.parametrize("settings", [{}, {"live": True}, {"enforce": "lend"}, {"enforce": "meter"}])
@pytest.mark.parametrize("policy", ["maxmin", "maxmin-multipath", "gma", "tokens", "none"])
def test_no_policy_or_mode_changes_an_offer(policy, settings):
    scenario = triangle({"demand": 1}, {"demand": 8}, {"demand": 50}, {}, {"offer": 20}, policy=policy)
    assert offers(scenario, **settings) == [1, 8, 12, 12, 20]


def test_a_demand_that_is_not_offered_whole_is_warned_of():
    (warning,) = plan_run(one_link({"demand": 6}, {"demand": 7}), Settings(), Machine()).scenario.warnings
    assert warning.startswith("flow f2: the demand is more than the first link can carry")


def test_overdrive_goes_by_the_allocation_where_there_is_one():
    scenario = one_link({"demand": 1}, {}, {"demand": 1, "offer": 0.5})
    assert offers(scenario, overdrive=2, headroom=0) == approx([2, 8, 0.5])
    assert offers(replace(scenario, policy="none"), overdrive=2) == [1, 6, 0.5]


@pytest.mark.parametrize("factor", [0, -1, 101, float("nan")])
def test_a_bad_overdrive_is_refused(factor):
    with pytest.raises(InputError, match="overdrive: must be"):
        Settings(overdrive=factor)


@pytest.mark.virtual
def test_light_load_loses_nothing_under_any_policy_and_senders_follow_their_demands():
    flows = {"demand": 1}, {"demand": 1}, {"demand": 1, "protocol": "tcp"}, {"src": "b", "dst": "a"}
    events = Event(4, policy="none"), Event(7, policy="maxmin-multipath"), Event(7, flow="f1", demand=7)
    with Experiment(triangle(*flows, events=events), Settings(duration=13), clock="virtual") as experiment:
        experiment.wait_until(10)
        experiment.set_capacity("a", "b", 10)
        experiment.set_demand("f1", 13)
        result = experiment.finish()
    assert result.valid, result.problems
    expected = [1, 1, 1, 12], [1, 1, 1, 12], [7, 1, 1, 12], [13, 1, 1, 16]
    for phase, offered in zip(result.phases, expected, strict=True):
        assert [flow.offered_mbps for flow in phase.flows] == approx(offered, rel=0.01)
        assert [flow.loss for flow in phase.flows[:3]] == [0, 0, 0]
        assert [flow.flood for flow in phase.flows] == [False, False, False, True]
    assert result["f4"].loss > 0.01
    # Over the whole run the others may lose a little, while the controller catches up with a higher demand.
    assert summarize(result).mean_loss == approx(sum(flow.loss for flow in result.flows[:3]) / 3)
    assert result_table(result).plain.count("udp flood") >= len(expected)
    assert len(result.phases[-1]["f1"].paths) == 2
    assert all(flow.delay_ms.median < 1 for flow in result.phases[0].flows[:3])
