"""`routing: ecmp`: the split, the policies that honour it and those that refuse it, and where it can be stated."""

import json
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest
from fields_oracle import FIELDS
from mutants import other_rates, undetected, wrong_problems, wrong_rates
from pytest import approx
from scipy.optimize import linprog
from support import EXAMPLES, command

from fairmeter import Flow, Host, InputError, Link, Network, Problem, _paths, allocate, make_allocator
from fairmeter._solve import solve_round
from fairmeter.lab.sweep import Grid
from fairmeter.lab.sweep._grid import cells_of
from fairmeter.topos import load_scenario, scenario_from_dict

EXAMPLE = EXAMPLES / "ecmp.yaml"
LARGE_STEPS = {"alpha": 0.6, "beta": 0.6}


def random_problem(seed, fields=()):
    """Draw a grid, which has many shortest paths, with a host, a parallel link, a failed one and a pinned flow."""
    rng = random.Random(seed)
    links = [Link(f"s{a}{b}", f"s{c}{d}", rng.uniform(4, 12)) for (a, b), (c, d) in nx.grid_2d_graph(3, 3).edges]
    links[-1] = replace(links[-1], up=False)
    network = Network([*links, replace(rng.choice(links), capacity=5)], [Host("h", "s00", 6)])
    pairs = rng.sample([pair for pair in permutations(network.nodes, 2) if set(pair) != {"h", "s00"}], 10)
    flows = [Flow("pinned", "s00", "s11", path=("s00", "s10", "s11"))]
    for src, dst in pairs:
        extra = {"minimum": rng.choice([None, 0.6]), "priority": rng.randrange(2), "group": rng.choice([None, "red"])}
        stated = {field: extra[field] for field in fields}
        flows.append(Flow(f"{src}-{dst}", src, dst, rng.choice([None, None, 1.3]), rng.choice([1, 2]), **stated))
    return Problem(network, flows, ecmp=True)


def ecmp(problem, policy="maxmin", **options):
    """Allocate under ECMP, and check the evidence, the JSON and the explanations."""
    allocation = allocate(problem.network, problem.flows, policy, routing="ecmp", **options)
    assert allocation.evidence.check(allocation) == []
    json.dumps(allocation.to_dict(), allow_nan=False)
    assert all(allocation.explain(flow.name).endswith(".") for flow in problem.flows)
    return allocation


def test_each_switch_splits_equally_among_its_next_hops():
    for seed in range(6):
        problem = random_problem(seed)
        network, allocation = problem.network, ecmp(problem)
        graph = nx.MultiDiGraph([network.ends(arc) for arc in np.flatnonzero(network.capacities)])
        assert [path.nodes for path in allocation["pinned"].paths] == [("s00", "s10", "s11")]
        for share in allocation.flows[1:]:
            paths = list(nx.all_shortest_paths(graph, *map(network.switch_of, (share.flow.src, share.flow.dst))))
            hops = {hop: graph.number_of_edges(*hop) for path in paths for hop in pairwise(path)}
            ways = Counter(tail for (tail, _), count in hops.items() for _ in range(count))
            assert len(share.paths) == sum(np.prod([hops[hop] for hop in pairwise(path)]) for path in paths)
            for path in share.paths:
                assert list(path.nodes) in paths
                assert path.rate == approx(share.rate / np.prod([ways[node] for node in path.nodes[:-1]]))


def test_it_frees_a_fat_tree():
    scenario = scenario_from_dict({"topology": {"source": "fattree,4"}, "flows": "all-pairs"})
    single_path, spread = scenario.allocate(), replace(scenario, routing="ecmp").allocate()
    assert spread.rates.min() == approx(scenario.allocate("maxmin-multipath").rates.min())
    assert spread.rates.min() > 2 * single_path.rates.min()


@pytest.mark.parametrize(
    ("policy", "fields", "options"),
    [
        ("maxmin", (), {}),
        ("maxmin", FIELDS, {}),
        ("maxmin-adaptive", ("priority",), LARGE_STEPS),
        ("tokens", (), {"budgets": "path-length"}),
        ("tokens", FIELDS[:2], {}),
    ],
)
def test_answers_hold_and_spoiled_ones_are_found(policy, fields, options):
    def differs(right, wrong):
        return other_rates(right, wrong) or np.abs(right.path_rates - wrong.path_rates).max() > 1e-3

    for seed in range(4):
        right = ecmp(random_problem(seed, fields), policy, **options)
        assert not undetected([*wrong_rates(right, seed, differs=differs), *wrong_problems(right, seed, 4, **options)])


def test_the_policies_agree_with_other_solvers():
    for seed in range(3):
        problem = random_problem(seed)
        fair = ecmp(problem)
        assert ecmp(problem, "maxmin-adaptive", timing="asynchronous", **LARGE_STEPS).rates == approx(fair.rates)
        per_unit = np.zeros((len(problem.network.capacities), len(problem.flows)))
        np.add.at(per_unit.T, fair.routing.owners, fair.routing.incidence.toarray() * fair.path_rates[:, None])
        bounds = [(0, flow.demand) for flow in problem.flows]
        best = linprog(-np.ones(len(bounds)), per_unit / fair.rates, problem.network.capacities, bounds=bounds)
        assert ecmp(problem, "max-throughput").rates.sum() == approx(-best.fun)


@pytest.mark.parametrize(("policy", "options"), [("tokens", {}), ("maxmin-adaptive", LARGE_STEPS)])
def test_live_rounds_reach_the_same_rates(policy, options):
    problem = load_scenario(EXAMPLE).problem()
    played = None
    for _ in range(100):
        played = solve_round(policy, make_allocator(policy, options), problem, played, None)
    assert played.path_rates == approx(ecmp(problem, policy).path_rates, rel=1e-3)


def test_minimums_must_fit_as_they_are_split():
    network = load_scenario(EXAMPLE).network
    assert ecmp(Problem(network, [Flow("f", "west", "east", minimum=7)])).rates == approx([8])
    with pytest.raises(InputError, match=r"can carry 4 Mbit/s, and ECMP puts 4\.5 there"):
        ecmp(Problem(network, [Flow("f", "west", "east", minimum=9)]))


def test_a_stated_split_is_kept():
    network, flows = load_scenario(EXAMPLE).network, [Flow("stated", "north", "east"), Flow("other", "west", "east")]
    allocation = ecmp(Problem(network, flows), splits={"stated": [{"path": ["north", "upper", "east"]}]})
    assert allocation.path_rates == approx([3.2, 0.8, 0.8, 1.6])
    assert not undetected(wrong_rates(allocation, 0))


@pytest.mark.parametrize(
    "policy", ["gma", "none", "reroute", "maxmin-multipath", str(EXAMPLES / "allocator" / "equal_split.py")]
)
def test_other_policies_refuse_it(policy):
    with pytest.raises(InputError, match="cannot honour `routing: ecmp`"):
        load_scenario(EXAMPLE).allocate(policy)


def test_bad_routings_and_too_many_paths_are_refused(monkeypatch):
    scenario = load_scenario(EXAMPLE)
    with pytest.raises(InputError, match="routing: must be shortest, ecmp or ksp, not 'ECMP'"):
        allocate(scenario.network, scenario.flows, routing="ECMP")
    with pytest.raises(InputError, match="routing"):
        scenario_from_dict({**scenario.to_dict(), "routing": "wcmp"})
    assert len(ecmp(Problem(scenario.network, [])).rates) == 0
    monkeypatch.setattr(_paths, "MAX_ECMP_HOPS", 5)
    with pytest.raises(InputError, match="flow bulk is among those with the most"):
        scenario.allocate()


def test_it_is_stored_and_compared(tmp_path):
    scenario = load_scenario(EXAMPLE)
    assert scenario_from_dict(scenario.to_dict()) == scenario != replace(scenario, routing="shortest")
    grid = Grid([str(EXAMPLES / "three-paths.yaml")], ["maxmin", "reroute"], traffic=False, routing="ecmp")
    assert [cell.job.scenario.routing for cell in cells_of(grid)] == ["ecmp", "shortest"]

    policies = "--policy", "maxmin-multipath", "--policy", "maxmin"
    done = command(
        "compare", EXAMPLES / "three-paths.yaml", *policies, "--routing", "ecmp", "--no-traffic", "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "maxmin" / "result.json").read_text())
    assert (stored["scenario"]["routing"], len(stored["flows"][0]["paths"])) == ("ecmp", 3)
    assert "--routing ecmp" in (tmp_path / "report.html").read_text()
