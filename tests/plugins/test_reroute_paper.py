"""`fairmeter reproduce reroute`, cut down to two networks and a few rounds."""

from itertools import islice

import numpy as np
import pytest

from fairmeter.plugins.reroute import Reroute
from fairmeter.reproduce import _reroute as reroute
from fairmeter.reproduce._reroute import LeafSpine
from fairmeter.reproduce._study import Study


def test_rerouting_settles_where_least_loaded_routing_swings(monkeypatch):
    monkeypatch.setattr(reroute, "_NETWORKS", ("abilene", "nobel-us"))
    monkeypatch.setattr(reroute, "_ROUNDS", 150)
    study = Study()
    reroute._convergence(study)
    # These are not the theorem's constants, so it cannot be decided.
    assert [claim.judgement.verdict.value for claim in study.claims] == ["cannot be decided", "agrees"]
    for _, number, greedy, plain, bound in study.tables["convergence"][1:]:
        assert number <= 100 or greedy <= 1.02 * bound
        assert min(greedy, plain) >= bound * (1 - 1e-9) and (number or greedy == plain)


@pytest.mark.parametrize("leaves", [3, 6])
def test_the_papers_rounds_in_arrays_are_the_policys(leaves):
    case = LeafSpine(leaves, np.random.default_rng(leaves))
    policy = Reroute(constants="paper", epsilon=0.5, max_hops=2, min_rate=0, max_rounds=30)
    expected = [congestion for _, congestion in policy.allocate(case.problem).details["convergence"]["points"]]
    start, *congestions = islice(case.paper_congestions(0.5), 31)
    assert start - np.array(congestions) == pytest.approx(start - np.array(expected), rel=1e-7)
    assert congestions[-1] < start


def test_both_rules_reach_the_optimum_of_the_linear_program_and_the_stride_hardly_counts():
    case = LeafSpine(4, np.random.default_rng(0))
    optimum = case.optimal_congestion()
    details = Reroute(max_hops=2, min_rate=0).allocate(case.problem).details
    assert details["lower_bound"] * (1 - 1e-9) <= optimum <= details["congestion"]
    assert 1 < reroute.count_practical_rounds(case, 1.02 * optimum) < 200
    fine, coarse = (reroute.count_paper_rounds(case, 1.5 * optimum, stride) for stride in (20, 100))
    assert fine == pytest.approx(coarse, rel=0.01) and 10_000 < fine < 200_000


@pytest.mark.parametrize(
    ("law", "verdict"),
    [(lambda m: np.log(m) ** 2, "agrees"), (lambda m: m, "disagrees"), (lambda m: m * np.inf, "cannot be decided")],
)
def test_rounds_in_step_with_the_size_would_disagree(law, verdict):
    study = Study()
    arcs = np.array([32.0, 128, 512, 2048])
    reroute._judge_growth(study, reroute._RULES["paper"], arcs, np.outer([9, 10, 11], law(arcs)), "")
    assert study.claims[0].judgement.verdict.value == verdict
