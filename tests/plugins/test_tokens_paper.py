import math
from itertools import islice

import numpy as np

from fairmeter.plugins.tokens import Tokens
from fairmeter.reproduce import _tokens as tokens
from fairmeter.reproduce._study import Study


def test_the_papers_examples_are_reproduced():
    study = Study()
    tokens._ring(study)
    tokens._long_flows(study)
    assert [claim.judgement.verdict.value for claim in study.claims] == ["agrees"] * 5


def test_rounds_count_until_the_error_stays_low():
    errors = np.array([0.5, 0.05, 0.2, 0.05, 0.02])
    assert [tokens._rounds_until(errors, epsilon) for epsilon in (1, 0.1, 0.01)] == [1, 4, math.inf]


def test_the_quick_rounds_are_the_policys():
    problem = tokens.random_problem(np.random.default_rng(0), 8, 10)
    for rates, allocation in islice(
        zip(tokens._synchronous_rates(problem), tokens._play(problem, Tokens()), strict=False), 10
    ):
        assert np.array_equal(rates, allocation.rates)


def test_flows_that_update_at_different_times_are_judged_by_whether_they_get_there(monkeypatch):
    monkeypatch.setattr(tokens, "_SIZES", [(6, 5), (10, 15)])
    for max_rounds, verdict in (300, "agrees"), (1, "disagrees"):
        monkeypatch.setattr(tokens, "_MAX_ROUNDS", max_rounds)
        study = Study(seed_count=3)
        tokens._asynchronous(study)
        assert study.claims[-1].judgement.verdict.value == verdict


def test_to_miss_our_bar_for_quickly_is_no_disagreement():
    study = Study()
    tokens._judge_rounds(study, 200, [[140, 141, 150]] * 3)
    (claim,) = study.claims
    assert not any(claim.judgement.held) and claim.judgement.is_our_threshold
    assert claim.judgement.verdict.value == "cannot be decided"
