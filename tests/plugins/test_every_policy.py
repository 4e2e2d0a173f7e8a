"""What every installed policy owes its callers, and what the built-in ones promise beyond the conformance check."""

from dataclasses import replace

import numpy as np
import pytest

from fairmeter import Flow, Host, InputError, allocate, check_policy, make_allocator, policies
from fairmeter._conformance import TRIANGLE, cases
from fairmeter._policy import allocator_class

pytestmark = pytest.mark.parametrize("policy", policies())


def test_it_conforms(policy):
    assert check_policy(policy) == []


def test_it_fits_by_another_sum(policy):
    """Loads are summed here from the public view of each path, apart from the library's own check."""
    problem = cases()["hosts"][-1]
    network = problem.network
    allocation = allocate(problem.network, problem.flows, policy)
    loads = np.zeros(len(network.capacities))
    for share in allocation.flows:
        flow = share.flow
        assert 0 <= share.rate <= (np.inf if flow.demand is None else flow.demand * (1 + 1e-6))
        assert share.rate == pytest.approx(sum(path.rate for path in share.paths))
        for path in share.paths:
            assert (path.nodes[0], path.nodes[-1]) == (network.switch_of(flow.src), network.switch_of(flow.dst))
            loads[list(path.arcs)] += path.rate
    assert np.all(loads <= network.capacities * (1 + 1e-6))
    for host in network.hosts:
        for end in ("src", "dst"):
            total = sum(share.rate for share in allocation.flows if getattr(share.flow, end) == host.name)
            assert host.capacity is None or total <= host.capacity * (1 + 1e-6)


def test_the_checker_can_fail(policy):
    allocation = allocate(TRIANGLE, [Flow("x", "a", "b"), Flow("y", "a", "c")], policy)
    for factor in (0.5, 4):
        wrong = replace(allocation, path_rates=allocation.path_rates * factor)
        assert bool(wrong.evidence.check(wrong)) == allocation.metered


def test_it_says_why_a_flow_gets_nothing(policy):
    network = replace(TRIANGLE, links=[replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]])
    flows = [Flow("cut", "a", "c", path="abc"), Flow("lost", "a", "island"), Flow("around", "a", "b")]
    allocation = allocate(network, flows, policy)
    assert "is down" in allocation.explain("cut") and "no route" in allocation.explain("lost")
    assert allocation.explain("around").endswith(".")


def test_a_pinned_flow_is_not_starved(policy):
    allocation = allocate(TRIANGLE, [Flow("x", "a", "c"), Flow("detour", "a", "c", path="abc")], policy)
    assert (allocation["detour"].rate > 0) == allocation.metered


@pytest.mark.parametrize(
    ("path", "fault"),
    [("axc", "x is not a switch"), ("ab", "must lead from a to c"), ("", "must lead"), ("abac", "twice")],
)
def test_a_bad_pin_is_refused(policy, path, fault):
    with pytest.raises(InputError, match=f"flow bad: path: .*{fault}"):
        allocate(TRIANGLE, [Flow("good", "a", "b", path="ab"), Flow("bad", "a", "c", path=path)], policy)


def test_a_flow_that_nothing_limits_is_refused(policy):
    with pytest.raises(InputError, match="nothing limits it"):
        allocate(replace(TRIANGLE, hosts=[Host("free", "a")]), [Flow("x", "free", "a")], policy)


@pytest.mark.parametrize("others", [[], [Flow("x", "a", "b")]])
def test_an_idle_flow_costs_the_others_nothing(policy, others):
    allocation = allocate(TRIANGLE, [Flow("idle", "a", "b", demand=0), *others], policy)
    assert allocation.rates[1:] == pytest.approx(allocate(TRIANGLE, others, policy).rates, rel=1e-3)


def test_bad_options_are_refused_by_name(policy):
    with pytest.raises(InputError, match=f"options.{policy}.no_such: unknown option"):
        make_allocator(policy, {"no_such": 1})
    for option in allocator_class(policy).model_fields:
        for value in (-1, float("nan"), "nonsense"):
            with pytest.raises(InputError, match=f"options.{policy}.{option}"):
                make_allocator(policy, {option: value})
