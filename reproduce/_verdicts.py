"""How a claim is judged: over several seeds, with the spread, and by whose threshold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from numpy.typing import NDArray

_MIN_SEEDS = 3  # fewer have no spread to speak of
_MIN_MARGIN = 2  # standard deviations; a limit nearer the seeds' mean would be crossed by other seeds


class Verdict(Enum):
    """What can be said of a claim."""

    AGREES = "agrees"
    DISAGREES = "disagrees"
    UNDECIDED = "cannot be decided"


@dataclass(frozen=True)
class Judgement:
    """A verdict and the `finding` that it rests on.

    `held` says for each seed whether the claim held, and `values` has each seed's figure, if there is one.
    Both are empty where chance plays no part.
    """

    verdict: Verdict
    finding: str
    held: tuple[bool, ...] = ()
    values: tuple[float, ...] = ()
    is_our_threshold: bool = False
    notes: tuple[str, ...] = ()

    def with_note(self, note: str) -> Judgement:
        """Add something that whoever quotes the verdict should know."""
        return replace(self, notes=(*self.notes, note))

    def by_our_threshold(self, threshold: str) -> Judgement:
        """Record that the paper leaves open what counts, and that `threshold` is our choice."""
        return replace(self, is_our_threshold=True).with_note(f"The threshold is ours: {threshold}.")

    def undecided(self, reason: str) -> Judgement:
        """Withdraw the verdict, since the figures cannot settle the claim."""
        return replace(self, verdict=Verdict.UNDECIDED).with_note(reason)


def exact(holds: bool, finding: str) -> Judgement:
    """Judge a claim in which chance plays no part."""
    return Judgement(Verdict.AGREES if holds else Verdict.DISAGREES, finding)


def unanimous(held: Sequence[bool], finding: str) -> Judgement:
    """Judge a claim that was tested several ways. It is decided only if all give the same answer."""
    if any(held) and not all(held):
        return Judgement(Verdict.UNDECIDED, finding)
    return exact(all(held), finding)


def over_seeds(held: Sequence[bool], finding: str) -> Judgement:
    """Judge a claim by whether it `held` on each seed. It is decided only if enough seeds all give the same answer."""
    judgement = unanimous(held, f"{finding}; holds on {sum(held)} of {len(held)} seeds")
    judgement = replace(judgement, held=tuple(map(bool, held)))
    if len(held) < _MIN_SEEDS:
        return judgement.undecided(f"A verdict takes at least {_MIN_SEEDS} seeds.")
    return judgement


def at_most(limit: float, values: Sequence[float], label: str, template: str = "{:.3g}") -> Judgement:
    """Judge the claim that a figure does not exceed a limit. `values` has each seed's, and `template` formats one."""
    held = [value <= limit for value in values]
    return _against_limit(limit, values, held, f"{label}: {spread(values, template)}")


def above(limit: float, values: Sequence[float], label: str, template: str = "{:.3g}") -> Judgement:
    """Judge the claim that a figure exceeds a limit. The arguments are those of `at_most`."""
    held = [value > limit for value in values]
    return _against_limit(limit, values, held, f"{label}: {spread(values, template)}")


def _against_limit(limit: float, values: Sequence[float], held: Sequence[bool], finding: str) -> Judgement:
    judgement = replace(over_seeds(held, finding), values=tuple(map(float, values)))
    if judgement.verdict is Verdict.UNDECIDED or not np.all(np.isfinite(values)):
        return judgement
    if abs(np.mean(values) - limit) < _MIN_MARGIN * np.std(values, ddof=1):
        return judgement.undecided("The limit is within two standard deviations of the seeds' mean.")
    return judgement


def spread(values: Sequence[float], template: str = "{:.3g}") -> str:
    """Put the range and the median in words. An infinite value is a run that did not finish.

    >>> spread([3, 1, 8]), spread([2, 2]), spread([1, 2, np.inf])
    ('1 to 8, median 3', '2', '1 to unfinished, median 2')
    """
    low, median, high = (template.format(x) if x < math.inf else "unfinished" for x in min_median_max(values))
    return low if low == high else f"{low} to {high}, median {median}"


def min_median_max(values: Sequence[float] | NDArray[np.float64]) -> tuple[float, float, float]:
    """Return the minimum, the median and the maximum."""
    return float(np.min(values)), float(np.median(values)), float(np.max(values))


def settling_index(is_off: NDArray[np.bool_]) -> float:
    """Return the index from which a series is never off its goal again; infinite if it ends off.

    >>> settling_index(np.array([True, False, True, False]))
    3
    """
    if is_off[-1]:
        return math.inf
    return int(np.flatnonzero(is_off).max(initial=-1)) + 1
