"""What every installed policy owes its callers, whatever its rule."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from fairmeter import (
    Flow,
    Host,
    InputError,
    IterativeAllocator,
    Link,
    Network,
    Problem,
    allocate,
    make_allocator,
    policies,
)
from fairmeter._feasibility import check_feasible
from fairmeter._registry import allocator_class

pytestmark = pytest.mark.parametrize("policy", policies())

TRIANGLE = Network([Link("a", "b", 10), Link("b", "c", 6), Link("a", "c", 8)], switches=["island"])


def assert_fits(allocation):
    """Loads are summed here from the public view of each path, apart from the library's own check."""
    network = allocation.problem.network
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
            assert total <= (host.capacity or np.inf) * (1 + 1e-6)


def validated(policy, network, flows):
    allocation = allocate(network, flows, policy)
    assert allocation.policy == policy
    assert_fits(allocation)
    assert allocation.evidence.check(allocation) == []
    document = allocation.to_dict()
    assert json.loads(json.dumps(document, allow_nan=False))["details"].keys() == allocation.details.keys()
    assert [flow["name"] for flow in document["flows"]] == [flow.name for flow in flows]
    for flow in flows:
        assert allocation.explain(flow.name).endswith(".")
    return allocation


def random_case(seed):
    rng = random.Random(seed)
    switches = [f"s{number}" for number in range(rng.randint(3, 7))]
    links = [Link(name, rng.choice(switches[:n]), rng.uniform(1, 50)) for n, name in enumerate(switches) if n]
    for _ in range(3):
        links.append(Link(*rng.sample(switches, 2), rng.uniform(1, 50), directed=rng.random() < 0.3))
    hosts = [Host(f"h{n}", rng.choice(switches), rng.uniform(1, 20)) for n in range(3)]
    network = Network(links, hosts)
    flows = [
        Flow(f"f{n}", *rng.sample(network.nodes, 2), rng.choice([None, rng.uniform(0.1, 9)]), rng.choice([1, 1, 2.5]))
        for n in range(rng.randint(1, 10))
    ]
    return network, flows


@pytest.mark.parametrize("seed", range(8))
def test_random_networks(policy, seed):
    network, flows = random_case(seed)
    first = validated(policy, network, flows)
    assert first.rates.any() == first.metered
    assert allocate(network, flows, policy).to_dict() == first.to_dict()


def test_the_checker_can_fail(policy):
    allocation = validated(policy, TRIANGLE, [Flow("x", "a", "b"), Flow("y", "a", "c")])
    for factor in (0.5, 4):
        wrong = replace(allocation, path_rates=allocation.path_rates * factor)
        assert bool(wrong.evidence.check(wrong)) == allocation.metered


def test_no_flows(policy):
    assert validated(policy, TRIANGLE, []).max_utilization == 0


@pytest.mark.parametrize("others", [[], [Flow("x", "a", "b")]])
def test_an_unrouted_flow_gets_nothing(policy, others):
    allocation = validated(policy, TRIANGLE, [Flow("lost", "a", "island"), *others])
    assert (allocation["lost"].rate, allocation["lost"].paths) == (0, ())
    assert "no route" in allocation.explain("lost")


def test_a_pin_is_followed(policy):
    allocation = validated(policy, TRIANGLE, [Flow("x", "a", "c"), Flow("detour", "a", "c", path="abc")])
    assert [path.nodes for path in allocation["detour"].paths] == [("a", "b", "c")]
    assert (allocation["detour"].rate > 0) == allocation.metered


def test_a_pin_over_a_dead_link_is_not_rerouted(policy):
    network = replace(TRIANGLE, links=[replace(TRIANGLE.links[0], up=False), *TRIANGLE.links[1:]])
    allocation = validated(policy, network, [Flow("cut", "a", "c", path="abc"), Flow("around", "a", "b")])
    assert allocation["cut"].paths == () and "is down" in allocation.explain("cut")
    assert [path.nodes for path in allocation["around"].paths] == [("a", "c", "b")]


@pytest.mark.parametrize(
    ("path", "fault"),
    [("axc", "x is not a switch"), ("ab", "must lead from a to c"), ("", "must lead"), ("abac", "twice")],
)
def test_a_bad_pin_is_refused(policy, path, fault):
    with pytest.raises(InputError, match=f"flow bad: path: .*{fault}"):
        allocate(TRIANGLE, [Flow("good", "a", "b", path="ab"), Flow("bad", "a", "c", path=path)], policy)


def test_hosts(policy):
    network = replace(TRIANGLE, hosts=[Host("slow", "a", 1), Host("free", "a"), Host("far", "c", 2)])
    pairs = [("slow", "far"), ("slow", "free"), ("free", "far"), ("b", "slow"), ("free", "b")]
    flows = [*(Flow(f"{src}-{dst}", src, dst) for src, dst in pairs), Flow("local", "free", "a", demand=3)]
    allocation = validated(policy, network, flows)
    assert (allocation["local"].rate > 0) == allocation.metered


def test_a_flow_that_nothing_limits_is_refused(policy):
    with pytest.raises(InputError, match="nothing limits it"):
        allocate(replace(TRIANGLE, hosts=[Host("free", "a")]), [Flow("x", "free", "a")], policy)


@pytest.mark.parametrize("others", [[], [Flow("x", "a", "b")]])
def test_zero_demand(policy, others):
    allocation = validated(policy, TRIANGLE, [Flow("idle", "a", "b", demand=0), *others])
    assert allocation["idle"].rate == 0
    assert allocation.rates[1:] == pytest.approx(allocate(TRIANGLE, others, policy).rates, rel=1e-3)


def test_bad_options_are_refused_by_name(policy):
    with pytest.raises(InputError, match=f"options.{policy}.no_such: unknown option"):
        make_allocator(policy, {"no_such": 1})
    for option in allocator_class(policy).model_fields:
        for value in (-1, float("nan"), "nonsense"):
            with pytest.raises(InputError, match=f"options.{policy}.{option}"):
                make_allocator(policy, {option: value})


def test_it_describes_itself(policy):
    allocator = allocator_class(policy)
    assert allocator.__doc__
    assert all(field.description and not field.is_required() for field in allocator.model_fields.values())


def test_it_stays_feasible_as_flows_come_and_go(policy):
    allocator = make_allocator(policy)
    network, flows = random_case(0)
    previous = None
    for present in (flows[:2], flows, flows[1::2], [], flows):
        problem = Problem(network, present)
        for _ in range(5):
            iterative = isinstance(allocator, IterativeAllocator)
            previous = allocator.step(problem, previous, None) if iterative else allocator.allocate(problem)
            check_feasible(previous)
            assert_fits(previous)
