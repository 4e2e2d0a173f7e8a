"""Minimums, priorities and groups in the model, and what is done about them outside the policies."""

import json
from dataclasses import replace

import numpy as np
import pytest
from fields_oracle import FIELDS, cut_minimums, with_fields
from support import EXAMPLES, one_link, triangle

from fairmeter import (
    Allocation,
    AllocationError,
    Allocator,
    Event,
    Flow,
    Group,
    InputError,
    Link,
    Network,
    Routing,
    Scenario,
    allocate,
    make_allocator,
    policies,
)
from fairmeter._conformance import run_checks
from fairmeter._solve import solve, solve_round
from fairmeter.plugins.maxmin import MaxMin
from fairmeter.topos import scenario_from_dict

EQUAL_SPLIT = str(EXAMPLES / "allocator/equal_split.py")
STATED = {
    "minimum": ([{"minimum": 6}, {}, {}], [6, 3, 3]),
    "priority": ([{"priority": 1, "demand": 8}, {}, {}], [8, 2, 2]),
    "group": ([{}, {"group": "red"}, {"group": "red"}], [6, 3, 3]),
}


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("policy", [*policies(), EQUAL_SPLIT])
def test_every_policy_honours_a_field_or_refuses_it_by_name(policy, field):
    flows, due = STATED[field]
    try:
        allocation = one_link(*flows, capacity=12).allocate(policy)
    except InputError as error:
        assert f"policy {policy} cannot honour `{field}`, which flow f" in str(error)
        assert policy != "maxmin"
    else:
        assert allocation.rates[0] >= due[0] * (1 - 1e-6) and not allocation.evidence.check(allocation)
        assert policy == "max-throughput" or allocation.rates == pytest.approx(due, rel=1e-3)


def test_a_third_party_s_policy_gets_priorities_on_unchanged_paths():
    flows = [{"priority": 1}, {}, {"src": "b", "dst": "a"}]
    allocation = triangle(*flows).allocate(EQUAL_SPLIT)
    assert allocation.rates.tolist() == [6, 0, 6]
    assert allocation["f2"].paths[0].nodes == ("a", "b")
    assert allocation.explain("f2") == "It gets nothing: its priority is 0, and higher priorities fill a → b."


class Detour(Allocator):
    def allocate(self, problem):
        return Allocation(Routing.from_paths(problem, [[[2, 4]] for _ in problem.flows]), np.ones(len(problem.flows)))


class Boastful(Allocator):
    honours = frozenset({"minimum", "group"})

    def allocate(self, problem):
        return Allocation(problem.routing, np.ones(len(problem.routing)))


class Heir(MaxMin):
    def allocate(self, problem):
        return Allocation(problem.routing, np.ones(len(problem.routing)))


@pytest.mark.parametrize(
    ("policy", "flow", "error", "message"),
    [
        (Detour(), {"priority": 1}, InputError, "Detour cannot honour `priority`"),
        (Heir(), {"group": "red"}, InputError, "Heir cannot honour `group`"),
        (Boastful(), {"minimum": 2}, AllocationError, "f1 gets 1 Mbit/s, less than its minimum of 2"),
        (Boastful(), {"group": "red"}, AllocationError, "group red gets 1 Mbit/s, more than its limit of 0.5"),
    ],
)
def test_no_policy_gets_away_with_ignoring_a_field(policy, flow, error, message):
    scenario = triangle(flow)
    with pytest.raises(error, match=message):
        allocate(scenario.network, scenario.flows, policy, groups={"red": {"limit": 0.5}})


@pytest.mark.parametrize(
    ("field", "fault"),
    [("minimum", "less than its minimum"), ("priority", "takes from a higher"), ("group", "gains")],
)
def test_the_conformance_check_finds_a_false_claim(field, fault):
    class Even(Allocator):
        """Shares one link evenly."""

        honours = frozenset({field})

        def allocate(self, problem):
            return Allocation(problem.routing, np.ones(len(problem.routing)) / max(1, len(problem.routing)))

    assert fault in dict(run_checks(Even(), {}))["fields"]


@pytest.mark.parametrize("policy", ["maxmin", "tokens"])
def test_minimums_that_cannot_fit_are_refused_with_the_link_and_the_flows(policy):
    network = Network([Link("a", "b", 20), Link("b", "c", 10)])
    flows = [Flow("x", "a", "c", minimum=7), Flow("y", "b", "c", minimum=4), Flow("z", "a", "b", minimum=1)]
    with pytest.raises(InputError, match=r"b → c can carry 10 Mbit/s, and 11 are promised to x \(7\), y \(4\)$"):
        allocate(network, flows, policy)
    flows[0] = replace(flows[0], demand=6)
    assert allocate(network, flows, policy).rates == pytest.approx([6, 4, 14])


def test_minimums_beyond_a_limit_or_with_no_route_are_refused():
    with pytest.raises(InputError, match=r"group red has a limit of 3 Mbit/s, and 4 are promised to f1 \(2\), f2"):
        one_link(*[{"minimum": 2, "group": "red"}] * 2, groups={"red": Group(limit=3)}).allocate()
    with pytest.raises(InputError, match="flow x is promised 1 Mbit/s, and has no route from b to a"):
        allocate(Network([Link("a", "b", 5, directed=True)]), [Flow("x", "b", "a", minimum=1)])


@pytest.mark.parametrize("policy", ["maxmin", "tokens", "max-throughput"])
@pytest.mark.parametrize("failure", [Event(1, link_down=("a", "b")), Event(1, link=("a", "c"), capacity=3)])
def test_after_a_failure_minimums_are_met_by_priority_and_then_in_proportion(policy, failure):
    urgent = {"minimum": 1.5, "priority": 1, "dst": "c"}
    others = [{"minimum": 4}, {"minimum": 2}] if failure.link_down else [{"minimum": m, "dst": "c"} for m in (2, 1)]
    scenario = triangle(urgent, *others, {"dst": "c"}, events=[failure], policy=policy)
    assert not scenario.at(0).allocate().unmet
    allocation = scenario.at(1).allocate()
    assert allocation.rates == pytest.approx([1.5, 3, 1.5, 0] if failure.link_down else [1.5, 1, 0.5, 0])
    assert allocation.unmet == {"f2": others[0]["minimum"], "f3": others[1]["minimum"]}
    assert allocation.to_dict()["unmet_minimums"] == ["f2", "f3"] and "f2" in allocation.warnings[-1]
    assert "is not met" in allocation.explain("f2") and not allocation.evidence.check(allocation)


def test_a_failure_excuses_no_minimum_that_never_fitted():
    with pytest.raises(InputError, match="do not fit"):
        triangle({"minimum": 7}, events=[Event(1, link_down=("a", "b"))]).at(1).allocate()
    lost = one_link({"minimum": 2}, events=[Event(1, link_down=("a", "b"))]).at(1).allocate()
    assert lost.unmet == {"f1": 2}


@pytest.mark.parametrize("seed", range(8))
def test_cuts_agree_with_linear_programs(seed):
    problem = with_fields(seed, FIELDS[:2])
    problem = replace(problem, network=problem.network.scaled(0.1))
    for policy in ("maxmin", "tokens", "max-throughput"):
        allocation = solve(policy, make_allocator(policy), problem, cut=True)
        assert not allocation.evidence.check(allocation)
    assert allocation.problem.minimums == pytest.approx(cut_minimums(problem), abs=1e-6)


@pytest.mark.parametrize(("policy", "due"), [("tokens", [5, 1, 6]), ("maxmin-adaptive", [5, 3.5, 3.5])])
def test_live_rounds_keep_to_priorities(policy, due):
    last = {"minimum": 6} if policy == "tokens" else {}
    problem, allocation = one_link({"priority": 1, "demand": 5}, {}, last, capacity=12).problem(), None
    for _ in range(300):
        allocation = solve_round(policy, make_allocator(policy), problem, allocation, None)
    assert allocation.rates == pytest.approx(due, rel=1e-3)


def test_events_change_only_what_they_name():
    events = [Event(1, flow="f1", minimum=4, group="red"), Event(2, flow="f1", priority=-1, group="", minimum=0)]
    scenario = one_link({"demand": 5}, {}, events=events)
    assert scenario.at(1).flows[0] == Flow("f1", "a", "b", 5, minimum=4, group="red")
    assert scenario.at(2).flows[0] == Flow("f1", "a", "b", 5, minimum=0, priority=-1)
    assert [event.kind for event in events] == ["minimum"] * 2
    assert str(events[0]) == "f1 gets a minimum of 4 Mbit/s and joins group red"
    assert scenario_from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario
    with pytest.raises(InputError, match="priority needs a flow"):
        Event(1, priority=0)


def test_scaling_covers_minimums_and_limits():
    flows = {"minimum": 4}, {"group": "red", "priority": 1}
    scenario = one_link(*flows, groups={"red": Group(2, 1)}, events=[Event(1, flow="f1", minimum=5.5)])
    for at in (0, 1):
        assert scenario.scaled(0.1).at(at).allocate().rates == pytest.approx(scenario.at(at).allocate().rates / 10)
    assert scenario_from_dict(scenario.to_dict()) == scenario


@pytest.mark.parametrize(
    "field", [{"minimum": -1}, {"minimum": np.inf}, {"priority": 1.5}, {"priority": True}, {"group": ""}, {"group": 1}]
)
def test_bad_fields_are_refused(field):
    with pytest.raises(InputError, match=f"flow x: {next(iter(field))} must be"):
        Flow("x", "a", "b", **field)


@pytest.mark.parametrize("group", [{"weight": 0}, {"limit": -1}, {"limit": "5M"}, {"size": 1}, 3])
def test_bad_groups_are_refused(group):
    with pytest.raises(InputError, match="group red: "):
        Scenario(Network(()), (), groups={"red": group})
