"""The checkers of the policies on fixed paths find every answer that is wrong_rates at random."""

import pytest
from fields_oracle import FIELDS, with_fields
from mutants import VISIBLE, undetected, wrong_problems, wrong_rates

from fairmeter import AllocationError, allocate
from fairmeter._feasibility import check_feasible


def worse_total(right, wrong):
    """Say whether rates do not fit, or change the highest priority's total. Many rates have the largest total."""
    try:
        check_feasible(wrong)
    except AllocationError:
        return True
    top = right.problem.priorities == right.problem.priorities.max()
    return abs(right.rates[top].sum() - wrong.rates[top].sum()) > VISIBLE * right.rates.max()


@pytest.mark.parametrize(
    ("policy", "fields", "options"),
    [
        ("maxmin", (), {}),
        ("maxmin", FIELDS, {}),
        ("maxmin", ("minimum", "group"), {}),
        ("maxmin-adaptive", (), {"alpha": 0.6, "beta": 0.6}),
        ("maxmin-adaptive", ("priority",), {"alpha": 0.6, "beta": 0.6}),
        ("tokens", (), {}),
        ("tokens", (), {"budgets": "path-length"}),
        ("tokens", ("minimum",), {"budgets": "equal"}),
        ("tokens", FIELDS[:2], {}),
        ("max-throughput", (), {}),
        ("max-throughput", FIELDS[:2], {}),
    ],
)
def test_spoiled_answers_are_found(policy, fields, options):
    differs = worse_total if policy == "max-throughput" else None
    tried = 0
    for seed in range(6):
        problem = with_fields(seed, fields)
        right = allocate(problem.network, problem.flows, policy, groups=problem.groups, **options)
        assert not right.evidence.check(right)
        wrongs = [*wrong_rates(right, seed, differs=differs), *wrong_problems(right, seed, differs=differs, **options)]
        assert not undetected(wrongs), seed
        tried += len(wrongs)
    assert tried > 60
