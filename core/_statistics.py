"""Means over the runs of a sweep, and paired differences, with Student's t intervals.

An interval needs independent *samples*. The repeats of a seed share its network and demands, and the seeds of a file
share that file. So a sample is the mean over one file if there are several, else over one seed, and else one repeat.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Literal, NamedTuple

from scipy.special import stdtrit

CONFIDENCE = 0.95
_ROUNDING = 1e-9  # values that differ by a smaller share differ only by a solver's rounding

SampleKind = Literal["files", "seeds", "repeats"]


class Draw(NamedTuple):
    """What tells a run from the others of its mean. Runs of two policies with the same draw are a pair."""

    files: str
    seed: int
    repeat: int


class Estimate(NamedTuple):
    """A mean, and half the width of its confidence interval if it has one."""

    mean: float
    margin: float | None

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The ends of the interval."""
        if self.margin is None:
            return None, None
        return self.mean - self.margin, self.mean + self.margin


def estimate(samples: Sequence[float]) -> Estimate:
    """Estimate the mean of independent samples.

    One sample says nothing of the spread, and nor do copies of it.

    >>> round(estimate([1, 2, 3]).margin, 3), estimate([2, 2, 2]).margin
    (2.484, None)
    """
    if math.isclose(min(samples), max(samples), rel_tol=_ROUNDING):
        return Estimate(fmean(samples), None)
    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return Estimate(fmean(samples), quantile * stdev(samples) / math.sqrt(len(samples)))


def sample_kind(draws: Collection[Draw]) -> SampleKind:
    """Return what the samples of a mean are, given the draws of all its runs, valid or not."""
    if len({draw.files for draw in draws}) > 1:
        return "files"
    return "seeds" if len({draw.seed for draw in draws}) > 1 else "repeats"


def count_samples(draws: Iterable[Draw], kind: SampleKind) -> int:
    """Count the samples that some runs make."""
    return len({_sample_of(draw, kind) for draw in draws})


def estimate_runs(values: Mapping[Draw, float | None], kind: SampleKind) -> Estimate | None:
    """Estimate a figure's mean from its value in each valid run. There is none if one lacks it: it may be the worst."""
    samples: dict[str | int, list[float]] = defaultdict(list)
    for draw, value in values.items():
        if value is None:
            return None
        samples[_sample_of(draw, kind)].append(value)
    return estimate([fmean(runs) for runs in samples.values()]) if samples else None


def difference(value: float | None, baseline: float | None) -> float | None:
    """Subtract one run's figure from its partner's. What is only rounding is zero, and an unknown one gives None."""
    if value is None or baseline is None:
        return None
    return 0.0 if math.isclose(value, baseline, rel_tol=_ROUNDING) else value - baseline


def _sample_of(draw: Draw, kind: SampleKind) -> str | int:
    if kind == "files":
        return draw.files
    return draw.seed if kind == "seeds" else draw.repeat
