"""How `fairmeter reproduce` judges a figure that differs from seed to seed."""

import math

import pytest

from fairmeter.reproduce._verdicts import above, at_most


@pytest.mark.parametrize(
    ("values", "verdict", "opposite"),
    [
        ([60, 62, 64], "agrees", "disagrees"),
        ([90, 92, 94], "disagrees", "agrees"),
        ([90, 92, math.inf], "disagrees", "agrees"),
        ([10, 10, 10, 10, 10, 10, 10, 81], "cannot be decided", "cannot be decided"),
        ([70, 77, 79], "cannot be decided", "cannot be decided"),  # all pass, but the next seed might not
        ([60, 62], "cannot be decided", "cannot be decided"),
    ],
)
def test_a_verdict_takes_enough_seeds_all_clear_of_the_limit(values, verdict, opposite):
    assert at_most(80, values, "slots").verdict.value == verdict
    assert above(80, values, "slots").verdict.value == opposite
