"""How a claim is judged: over several seeds, with the spread, and with whose threshold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

_FEWEST_SEEDS = 3  # fewer have no spread to speak of
_MARGIN = 2  # standard deviations; a limit nearer the seeds' mean would be crossed by other seeds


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

    def noting(self, note: str) -> Judgement:
        """With something more that whoever quotes it should know."""
        return replace(self, notes=(*self.notes, note))

    def by_our_threshold(self, threshold: str) -> Judgement:
        """The paper leaves open what counts, and this is our choice."""
        return replace(self, is_our_threshold=True).noting(f"The threshold is ours: {threshold}.")

    def undecided(self, reason: str) -> Judgement:
        """Whatever the figures, they cannot settle the claim."""
        return replace(self, verdict=Verdict.UNDECIDED).noting(reason)


def unanimous(held: Sequence[bool], finding: str) -> Judgement:
    """A verdict needs all the readings of a claim to give the same answer."""
    if all(held):
        return Judgement(Verdict.AGREES, finding)
    return Judgement(Verdict.UNDECIDED if any(held) else Verdict.DISAGREES, finding)


def over_seeds(held: Sequence[bool], finding: str) -> Judgement:
    """A verdict needs all the seeds to give the same answer."""
    judgement = unanimous(held, f"{finding}; holds on {sum(held)} of {len(held)} seeds")
    judgement = replace(judgement, held=tuple(map(bool, held)))
    if len(held) < _FEWEST_SEEDS:
        return judgement.undecided(f"A verdict takes at least {_FEWEST_SEEDS} seeds.")
    return judgement


def at_most(limit: float, values: Sequence[float], what: str, form: str = "{:.3g}") -> Judgement:
    """The claim is that a figure, here each seed's, does not pass a limit."""
    return _against(limit, values, [value <= limit for value in values], f"{what}: {spread(values, form)}")


def above(limit: float, values: Sequence[float], what: str, form: str = "{:.3g}") -> Judgement:
    """The claim is that a figure, here each seed's, passes a limit."""
    return _against(limit, values, [value > limit for value in values], f"{what}: {spread(values, form)}")


def spread(values: Sequence[float], form: str = "{:.3g}") -> str:
    """The range and the median in words. An infinite value is a run that did not get there.

    >>> spread([3, 1, 8]), spread([2, 2]), spread([1, 2, np.inf])
    ('1 to 8, median 3', '2', '1 to unfinished, median 2')
    """
    least, median, most = (form.format(value) if value < np.inf else "unfinished" for value in quantiles(values))
    return least if least == most else f"{least} to {most}, median {median}"


def quantiles(values: Sequence[float]) -> tuple[float, float, float]:
    """The least, the median and the most."""
    return float(np.min(values)), float(np.median(values)), float(np.max(values))


def _against(limit: float, values: Sequence[float], held: Sequence[bool], finding: str) -> Judgement:
    judgement = replace(over_seeds(held, finding), values=tuple(map(float, values)))
    if judgement.verdict is Verdict.UNDECIDED or not np.all(np.isfinite(values)):
        return judgement
    if abs(np.mean(values) - limit) < _MARGIN * np.std(values, ddof=1):
        return judgement.undecided("The limit is within two standard deviations of the seeds' mean.")
    return judgement
