"""Means with Student's t intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit

CONFIDENCE = 0.95
_DUST = 1e-9  # a solver's rounding, as a share of the values


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval if it has one."""

    mean: float
    margin: float | None


def estimate(samples: Sequence[float]) -> Estimate:
    """The mean of independent samples. One sample says nothing of the spread, and nor do copies of it.

    >>> round(estimate([1, 2, 3]).margin, 3), estimate([2, 2, 2]).margin
    (2.484, None)
    """
    if math.isclose(min(samples), max(samples), rel_tol=_DUST):
        return Estimate(fmean(samples), None)
    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return Estimate(fmean(samples), quantile * stdev(samples) / math.sqrt(len(samples)))
