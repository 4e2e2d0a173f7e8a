"""`maxmin-multipath` with minimums, priorities and groups, and by either of its programs."""

import random
from dataclasses import replace
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from fields_oracle import FIELDS, cut_minimums, fair_rates, with_fields
from multipath_oracle import Oracle, all_pairs, every_path, random_case
from mutants import undetected, wrong_problems, wrong_rates

from fairmeter import Flow, Group, InputError, Link, Network, Problem, allocate
from fairmeter.plugins._highs import STALLED, run_solver
from fairmeter.plugins.maxmin_multipath import _detour_program, _path_program, _policy
from fairmeter.topos import load_scenario

POLICY = "maxmin-multipath"
TRIANGLE = Network([Link(*ends, 6) for ends in ("ab", "ac", "cb")])


def solve(problem, **options):
    return allocate(problem.network, problem.flows, POLICY, groups=problem.groups, **options)


def from_a_to_b(*flows, network=TRIANGLE, **options):
    return allocate(network, [Flow(f"f{n}", "a", "b", **fields) for n, fields in enumerate(flows)], POLICY, **options)


@pytest.fixture
def force_detours(monkeypatch):
    """Return a function that makes even a small problem take the detour program, with no fallback or tidying."""

    def force():
        monkeypatch.setattr(_policy, "_MAX_SIZE_FOR_PATH_PROGRAM", 0)
        monkeypatch.setattr(_policy, "PathProgram", None)
        monkeypatch.setattr(_path_program, "_TIDYING_WORK", 0)

    return force


@pytest.mark.parametrize(
    ("flows", "rates", "causes"),
    [
        ([{"minimum": 6}, {}, {}], [6, 3, 3], ["minimum", "bottleneck", "bottleneck"]),
        ([{"minimum": 2}, {}, {}], [4, 4, 4], ["bottleneck"] * 3),
        ([{"minimum": 9, "demand": 8}, {}], [8, 4], ["demand", "bottleneck"]),
        ([{"priority": 1}, {"minimum": 1}, {}], [11, 1, 0], ["bottleneck", "minimum", "priority"]),
        ([{"group": "red"}, {"group": "red", "weight": 2}, {}], [2, 4, 6], ["bottleneck"] * 3),
        ([{"group": "capped"}, {"group": "capped"}, {}], [1.5, 1.5, 9], ["group limit", "group limit", "bottleneck"]),
    ],
)
def test_two_paths_are_shared_as_one_link(flows, rates, causes):
    allocation = from_a_to_b(*flows, groups={"capped": Group(limit=3)})
    assert allocation.rates == pytest.approx(rates, rel=1e-12, abs=0)
    assert list(allocation.details["set_by"].values()) == causes
    words = {"minimum": "its minimum", "priority": "higher priorities take all", "group limit": "limit of 3 Mbit/s"}
    for name, cause in allocation.details["set_by"].items():
        assert {"demand": "whole demand", "bottleneck": "nothing to spare", **words}[cause] in allocation.explain(name)


@pytest.mark.parametrize("seed", range(16))
def test_random_networks_against_an_independent_program(seed, force_detours):
    problem = with_fields(seed, [FIELDS, FIELDS, FIELDS, ["group"], ["minimum", "priority"]][seed % 5])
    expected = fair_rates(problem, every_path(problem))
    assert solve(problem).rates == pytest.approx(expected, abs=1e-5)
    force_detours()
    assert solve(problem).rates == pytest.approx(expected, abs=1e-5)


def test_minimums_may_need_every_path_but_no_more():
    assert from_a_to_b({"minimum": 7}, {"minimum": 5}, {}).rates.tolist() == pytest.approx([7, 5, 0], abs=0)
    with pytest.raises(InputError, match=r"can carry 12 Mbit/s, and 13 are promised to f0 \(7\), f1 \(6\)"):
        from_a_to_b({"minimum": 7}, {"minimum": 6})


@pytest.mark.parametrize("seed", range(8))
def test_a_failure_cuts_minimums_as_an_independent_program_does(seed):
    network, flows = random_case(seed)
    whole = allocate(network, flows, POLICY)
    flows = [replace(s.flow, minimum=s.rate if s.rate else None, priority=n % 2) for n, s in enumerate(whole.flows)]
    links = list(network.links)
    busiest = int(np.argmax(whole.loads[: network.switch_arcs])) // 2
    links[busiest] = replace(links[busiest], up=False)
    allocation = allocate(replace(network, links=links), flows, POLICY)
    stated = replace(allocation.problem, cuts={})
    assert allocation.problem.minimums == pytest.approx(cut_minimums(stated, every_path(stated)), abs=1e-5)
    assert allocation.evidence.check(allocation) == []


@pytest.mark.parametrize("seed", range(30))
def test_a_path_limit_keeps_the_minimums_that_it_admits(seed):
    network, flows = random_case(seed)
    single = allocate(network, flows, POLICY, max_paths=1)
    flows = [replace(share.flow, minimum=0.9 * share.rate if share.rate else None) for share in single.flows]
    try:
        allocation = allocate(network, flows, POLICY, max_paths=1)
    except InputError as error:
        assert "the minimums do not fit" in str(error)
    else:
        assert not allocation.unmet and len(allocation.routing) <= len(flows)


@pytest.mark.parametrize("seed", range(10))
def test_the_detour_program_against_the_oracle(seed, force_detours):
    force_detours()
    network, flows = random_case(seed)
    assert allocate(network, flows, POLICY).rates == pytest.approx(Oracle(network, flows).fair_rates(), rel=1e-7)
    limited = allocate(network, flows, POLICY, max_paths=2)
    assert limited.evidence.check(limited) == []


@pytest.mark.parametrize(("seed", "demands", "fields"), [(0, True, False), (1, False, False), (2, True, True)])
def test_both_programs_agree_on_all_pairs(seed, demands, fields, force_detours):
    network, flows = all_pairs(seed, 12, demands)
    rng = random.Random(seed)
    if fields:
        flows = [
            replace(flow, minimum=rng.choice([None, 2]), priority=rng.choice([0, 0, 1]), group=flow.src)
            for flow in flows
        ]
    groups = {"s0": Group(3), "s1": Group(limit=30)}
    by_paths = allocate(network, flows, POLICY, groups=groups)
    force_detours()
    allocation = allocate(network, flows, POLICY, groups=groups)
    assert allocation.rates == pytest.approx(by_paths.rates, rel=1e-9)
    assert (by_paths.details["method"], allocation.details["method"]) == ("paths", "detours")
    assert "fallback_reason" not in {**by_paths.details, **allocation.details}
    assert len(allocation.routing) <= len(flows) + np.isclose(allocation.loads, network.capacities).sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_detour_program_needs_no_cuts_on_a_mesh(seed, force_detours, monkeypatch):
    network = Network([Link(f"s{a}", f"s{b}", 10) for a, b in nx.random_regular_graph(3, 14, seed).edges])
    flows = [Flow(f"{a}>{b}", a, b) for a, b in permutations(network.switches, 2)]
    expected = allocate(network, flows, POLICY)
    assert expected.details["method"] == "paths"
    force_detours()
    monkeypatch.setattr(_detour_program.CutSearch, "overloaded", lambda *_: iter(()))
    allocation = allocate(network, flows, POLICY)
    assert allocation.rates == pytest.approx(expected.rates, rel=1e-8)
    assert allocation.loads.sum() <= 1.01 * expected.loads.sum()
    for share in allocation.flows:
        assert nx.is_directed_acyclic_graph(nx.DiGraph([hop for path in share.paths for hop in pairwise(path.nodes)]))


@pytest.mark.parametrize("seed", range(2))
def test_small_steps_towards_a_level_give_the_same_rates(seed, force_detours, monkeypatch):
    network, flows = all_pairs(seed, 10, demands=bool(seed))
    expected = allocate(network, flows, POLICY).rates
    force_detours()
    monkeypatch.setattr(_detour_program.CutSearch, "overloaded", lambda *_: iter(()))
    monkeypatch.setattr(_detour_program, "_MAX_ITERATIONS_PER_ARC", -1)
    assert allocate(network, flows, POLICY).rates == pytest.approx(expected, rel=1e-8)


def test_a_fat_tree_is_filled_over_shortest_paths_with_few_splits():
    network = load_scenario("fattree,6").network
    edges = [switch for switch in network.switches if switch.startswith("edge")]
    capacity = network.capacities[0]
    allocation = allocate(network, permutations(edges, 2), POLICY)
    assert allocation.details["method"] == "detours"
    assert allocation.rates == pytest.approx(3 * capacity / 17, rel=1e-12)
    assert allocation.loads.sum() == pytest.approx(18 * (2 * 2 + 15 * 4) * allocation.rates[0], rel=0.01)
    assert len(allocation.routing) <= len(allocation.rates) + np.isclose(allocation.loads, capacity).sum()


def test_slivers_are_tidied_after_the_detour_program(monkeypatch):
    monkeypatch.setattr(_policy, "_MAX_SIZE_FOR_PATH_PROGRAM", 0)
    allocation = from_a_to_b({"demand": 6.003})
    assert allocation.details["method"] == "detours"
    assert allocation.path_rates == pytest.approx([5.903, 0.1])


def test_flows_with_the_same_detour_move_whole_but_for_the_largest(force_detours):
    force_detours()
    allocation = from_a_to_b(*({"demand": demand} for demand in (1, 1, 4, 1, 1, 1)))
    split = [path.rate for share in allocation.flows if len(share.paths) > 1 for path in share.paths]
    assert split == pytest.approx([2, 2])


def test_a_solver_that_stalls_is_replaced(monkeypatch, force_detours):
    network, flows = all_pairs(0, 8, demands=False)
    expected = allocate(network, flows, POLICY).rates
    stalls = iter([None, STALLED, None, STALLED])
    force_detours()
    monkeypatch.setattr(_detour_program, "run_solver", lambda *given: next(stalls, None) or run_solver(*given))
    assert allocate(network, flows, POLICY).rates == pytest.approx(expected, rel=1e-9)
    assert not list(stalls)


def chains(seed):
    """Build four junctions and chains between them, with a loop, parallel and one-way links, a leaf, and pins."""
    rng = random.Random(seed)
    links = []
    for number, (first, last) in enumerate(["ab", "bc", "cd", "da", "ac", "ab", "dd"]):
        inner = [f"s{number}{n}" for n in range(2 if first == last else rng.randrange(4))]
        links += [Link(*ends, rng.choice([2, 5, 10, 40])) for ends in pairwise([first, *inner, last])]
    links += [rng.choice(links), Link(rng.choice(links).src, "leaf", 7), Link("b", "d", 3, directed=True)]
    network = Network(links)
    pairs = rng.sample(list(permutations(network.switches, 2)), min(40, 3 * len(network.switches)))
    flows = [Flow(f"{a}>{b}", a, b, rng.choice([None, None, 0.5]), rng.choice([1, 2, 3.5])) for a, b in pairs]
    routing = Problem(network, flows).routing
    return network, [replace(flow, path=None if n % 9 else routing.nodes_of(n)) for n, flow in enumerate(flows)]


@pytest.mark.parametrize("seed", range(4))
def test_the_detour_program_finds_short_paths_along_chains(seed, force_detours):
    network, flows = chains(seed)
    expected = allocate(network, flows, POLICY)
    force_detours()
    allocation = allocate(network, flows, POLICY)
    assert allocation.rates == pytest.approx(expected.rates, rel=1e-8)
    assert allocation.loads.sum() <= 1.01 * expected.loads.sum()


def test_the_path_program_takes_over_if_the_other_fails_and_says_so(monkeypatch):
    monkeypatch.setattr(_policy, "_MAX_SIZE_FOR_PATH_PROGRAM", 0)
    monkeypatch.setattr(_detour_program, "_SLACKS", ())
    allocation = from_a_to_b({}, {"weight": 2})
    assert allocation.rates == pytest.approx([4, 8])
    assert allocation.details["method"] == "paths"
    assert "could not be routed" in allocation.details["fallback_reason"]


@pytest.mark.parametrize("fields", [(), FIELDS])
@pytest.mark.parametrize("seed", range(10))
def test_the_checker_finds_every_spoiled_answer(seed, fields):
    right = solve(with_fields(seed, fields))
    wrongs = [*wrong_rates(right, seed, 40), *wrong_problems(right, seed, 6)]
    assert len(wrongs) > 10 and not undetected(wrongs)


def test_it_says_that_a_pin_takes_one_of_parallel_links():
    parallel = Network([Link("a", "b", 10)] * 2)
    allocation = from_a_to_b({"path": "ab"}, {"path": "ab"}, network=parallel)
    assert "a pin takes one link" in allocation.warnings[0]
    assert "Every routing that keeps the pins obeys f0 + f1 ≤ 10" in allocation.explain("f0")
    assert "A pin takes one link, a → b," in allocation.explain("f0")
    assert not from_a_to_b({}, {}, network=parallel).warnings
