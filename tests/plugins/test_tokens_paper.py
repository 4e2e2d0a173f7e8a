import math

import numpy as np

from fairmeter.reproduce._experiments import tokens
from fairmeter.reproduce._study import Study


def test_the_papers_examples_are_reproduced():
    study = Study()
    tokens._ring(study)
    tokens._long_flows(study)
    assert [claim.agrees for claim in study.claims] == [True] * 5


def test_rounds_count_until_the_error_stays_low():
    errors = np.array([0.5, 0.05, 0.2, 0.05, 0.02])
    assert [tokens._rounds_until(errors, epsilon) for epsilon in (1, 0.1, 0.01)] == [1, 4, math.inf]
