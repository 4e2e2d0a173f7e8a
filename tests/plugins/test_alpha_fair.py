"""`alpha-fair` against known answers, CVXPY and the policies at its ends; its checker; and what it refuses."""

import json
from dataclasses import replace
from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
from fields_oracle import with_fields
from multipath_oracle import all_pairs
from mutants import VISIBLE, other_rates, undetected, wrong_problems, wrong_rates
from pytest import approx
from support import EXAMPLES, command

from fairmeter import Flow, InputError, Link, Network, Problem, allocate, check_policy
from fairmeter.plugins.alpha_fair import _solver
from fairmeter.topos import barabasi_albert, load_scenario

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LINE = Problem(Network([Link("a", "b", 6), Link("b", "c", 6)]), [Flow(ends, *ends) for ends in ("ac", "ab", "bc")])


def fair(problem, **options):
    routing = "ecmp" if problem.ecmp else "shortest"
    allocation = allocate(problem.network, problem.flows, "alpha-fair", routing=routing, **options)
    assert allocation.evidence.check(allocation) == [] and allocation.details["converged"]
    json.dumps(allocation.to_dict(), allow_nan=False)
    assert all(allocation.explain(flow.name).startswith("It gets") for flow in problem.flows)
    return allocation


def convex(problem, alpha, paths):
    """The optimal rates. Over any paths, each flow has an unknown on every arc, and no path is named."""
    network, rates = problem.network, cp.Variable(len(problem.flows))
    limited, capped = np.isfinite(network.capacities), np.isfinite(problem.demands)
    rules = [rates >= problem.minimums, rates[capped] <= problem.demands[capped]]
    if paths == "fixed":
        loads = problem.routing.incidence.T @ rates
    else:
        carried = cp.Variable((len(problem.flows), len(limited)), nonneg=True)
        nodes = np.eye(len(network.nodes))
        ends = np.array([nodes[network.index[flow.src]] - nodes[network.index[flow.dst]] for flow in problem.flows])
        rules.append(carried @ (nodes[network.tails] - nodes[network.heads]) == cp.diag(rates) @ ends)
        loads = cp.sum(carried, axis=0)
    utility = cp.log(rates) if alpha == 1 else cp.power(rates, 1 - alpha) / (1 - alpha)
    program = cp.Problem(
        cp.Maximize(problem.weights @ utility), [*rules, loads[limited] <= network.capacities[limited]]
    )
    program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return rates.value


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1, 2, 30, 100])
@pytest.mark.parametrize("paths", ["fixed", "any"])
def test_a_long_flow_beside_two_short_ones(alpha, paths):
    long = 6 / (1 + 2 ** (1 / alpha))
    allocation = fair(LINE, alpha=alpha, paths=paths)
    assert allocation.rates == approx([long, 6 - long, 6 - long], rel=1e-3)
    assert allocation.details["prices"] == approx(
        dict.fromkeys(["a → b", "b → c"], (6 - long) ** -alpha), rel=1e-3, abs=0
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("alpha", [0, 0.5, 1, 3])
@pytest.mark.parametrize(("paths", "fields"), [("fixed", ()), ("fixed", ("minimum",)), ("any", ())])
def test_it_agrees_with_cvxpy(alpha, paths, fields):
    for seed in range(0, 10, 2):
        problem = replace(with_fields(seed, fields), ecmp=paths == "fixed" and seed % 4 == 0)
        rates, optimum = fair(problem, alpha=alpha, paths=paths).rates, convex(problem, alpha, paths)
        if alpha:
            assert rates == approx(optimum, rel=1e-3), seed
        else:  # many rates may have the largest total
            assert problem.weights @ rates == approx(problem.weights @ optimum, rel=1e-5), seed


def test_both_methods_agree_on_many_links(monkeypatch):
    network, rng = barabasi_albert(60, 2), np.random.default_rng(0)
    ends = (map(str, rng.choice(network.switches, 2, replace=False)) for _ in range(600))
    problem = Problem(network, [Flow(f"f{n}", *pair, 3 if n % 4 else None) for n, pair in enumerate(ends)])
    dual = fair(problem, alpha=2)
    monkeypatch.setattr(_solver, "_DUAL_MAX_STEPS", 0)
    interior = fair(problem, alpha=2)
    assert (dual.details["method"], interior.details["method"]) == ("dual-newton", "interior-point")
    assert interior.rates == approx(dual.rates, rel=1e-5)
    monkeypatch.setattr("fairmeter.plugins._interior_point._MAX_DENSE_LINKS", 0)
    monkeypatch.setattr("fairmeter.plugins._interior_point._MAX_CG_ITERATIONS", 0)
    assert fair(problem, alpha=2).rates == approx(dual.rates, rel=1e-5)


@pytest.mark.parametrize("alpha", [0.3, 1, 3])
def test_both_methods_agree_on_any_paths(alpha, monkeypatch):
    problems = [with_fields(seed, ()) for seed in range(6)] + [Problem(*all_pairs(0, 10, demands=True))]
    expected = [fair(problem, alpha=alpha, paths="any") for problem in problems]
    monkeypatch.setattr(_solver, "_MAX_SIZE_FOR_INTERIOR_POINT", 0)
    for problem, interior in zip(problems, expected, strict=True):
        cut = fair(problem, alpha=alpha, paths="any")
        assert (cut.details["method"], interior.details["method"]) == ("cutting-plane", "interior-point")
        assert cut.rates == approx(interior.rates, rel=1e-4, abs=1e-5)
    monkeypatch.setattr("fairmeter.plugins.alpha_fair._cutting_planes._MAX_ROUNDS", 0)
    assert fair(problems[0], alpha=alpha, paths="any").details["method"] == "interior-point"


def test_a_fat_tree_gets_no_prices_from_rounding():
    """Its edge switches' cuts depend on each other."""
    network = load_scenario("fattree,6").network
    edges = [switch for switch in network.switches if switch.startswith("edge")]
    allocation = fair(Problem(network, [Flow(f"{a}>{b}", a, b) for a, b in permutations(edges, 2)]), paths="any")
    assert allocation.details["method"] == "cutting-plane"
    assert allocation.rates == approx(3 * network.capacities[0] / 17, rel=1e-9)


def test_it_spans_the_other_policies():
    ring, users = (load_scenario(EXAMPLES / f"{name}.yaml") for name in ("token-ring", "three-users"))
    assert fair(ring.problem(), alpha=0).rates.sum() == approx(ring.allocate("max-throughput").rates.sum())
    assert fair(ring.problem()).rates == approx(ring.allocate("tokens").rates, rel=1e-5)
    assert fair(ring.problem(), alpha=100).rates == approx(ring.allocate("maxmin").rates, rel=0.02)
    assert fair(users.problem(), alpha=30, paths="any").rates == approx(
        users.allocate("maxmin-multipath").rates, rel=0.03
    )


def test_any_paths_are_few_and_short_and_keep_to_pins():
    network = Network([Link(*ends, 6) for ends in ("ab", "ac", "cb")])
    modest = fair(Problem(network, [Flow("f", "a", "b", demand=5)]), paths="any")
    assert [(path.nodes, path.rate) for path in modest["f"].paths] == [(("a", "b"), approx(5))]
    both = fair(Problem(network, [Flow("free", "a", "b"), Flow("pinned", "a", "b", weight=9, path="acb")]), paths="any")
    assert both.path_rates == approx([6, 6], rel=1e-5)
    assert check_policy("alpha-fair", paths="any") == []


@pytest.mark.parametrize("alpha", [0, 0.5, 1, 4])
@pytest.mark.parametrize(("paths", "fields"), [("fixed", ()), ("fixed", ("minimum", "priority")), ("any", ())])
def test_spoiled_answers_are_found(alpha, paths, fields):
    def other_total(right, wrong):
        top = right.problem.weights * (right.problem.priorities == right.problem.priorities.max())
        return abs(top @ (right.rates - wrong.rates)) > VISIBLE * right.rates.max()

    options = {"alpha": alpha, "paths": paths}
    differs = other_rates if alpha else other_total
    tried = 0
    for seed in range(4):
        right = fair(with_fields(seed, fields), **options)
        wrongs = [*wrong_rates(right, seed, differs=differs), *wrong_problems(right, seed, 4, differs, **options)]
        assert not undetected(wrongs), seed
        tried += len(wrongs)
    assert tried > 30


def test_the_answer_on_fixed_paths_does_not_pass_for_any():
    fixed = fair(load_scenario(EXAMPLES / "three-paths.yaml").problem())
    assert "more would be worth more" in replace(fixed.evidence, any_path=True).check(fixed)[0]


@pytest.mark.parametrize(
    ("paths", "field"),
    [("fixed", {"group": "g"}), ("any", {"group": "g"}), ("any", {"minimum": 1}), ("any", {"priority": 1})],
)
def test_fields_that_it_cannot_honour_are_refused(paths, field):
    with pytest.raises(InputError, match=f"cannot honour `{next(iter(field))}`"):
        allocate(LINE.network, [Flow("f", "a", "c", **field)], "alpha-fair", paths=paths)


def test_what_it_cannot_reach_it_says(monkeypatch):
    network = Network([Link("a", "b", 1), *(Link(*ends, 1000) for ends in ("bc", "bd", "dc"))])
    apart = allocate(network, [("a", "c"), ("b", "c")], "alpha-fair", alpha=4, paths="any")
    assert "too far apart" in apart.warnings[0] and "rounding hides" in apart.evidence.check(apart)[-1]
    monkeypatch.setattr(_solver, "_MAX_STEPS", 1)
    early = allocate(LINE.network, LINE.flows, "alpha-fair", alpha=50)
    assert "did not converge" in early.warnings[0] and early.evidence.check(early) and not early.details["converged"]


def test_the_command():
    done = command("allocate", EXAMPLES / "three-paths.yaml", "--policy", "alpha-fair", "-o", "paths=any", "--explain")
    assert done.returncode == 0 and "18 Mbit/s over 3 paths" in done.stdout and "it holds" in done.stdout
