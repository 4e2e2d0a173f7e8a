"""How the level of each group rises with time, given the levels at which its flows stop."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairmeter import Floats, Ints

_SHARE_GRAIN = 2.0**-30


@dataclass(frozen=True)
class Climbers:
    """Flows that rise with their group's level, from the level `starts` until their demand at `tops`.

    A group's total rises by its weight for each unit of time, once its `delays` has passed.
    """

    groups: Ints
    weights: Floats
    starts: Floats
    tops: Floats
    group_weights: Floats
    delays: Floats


class Lines(NamedTuple):
    """For each climber, the time at which it is at `levels`, and how fast its level rises then."""

    levels: Floats
    times: Floats
    speeds: Floats


class Clock:
    """When each climber would reach its level, if the others of its group stopped at theirs.

    A group's total is linear in its level between marks: the levels at which a climber starts or stops.
    """

    def __init__(self, climbers: Climbers, length: float) -> None:
        self._time_grain, self._count = math.ldexp(1, math.frexp(length)[1] - 10), len(climbers.groups)
        groups, late = climbers.groups, np.flatnonzero(climbers.starts)
        totals = np.bincount(groups, climbers.weights, len(climbers.delays))
        self._shares = climbers.weights / totals[groups]
        self._starts, self._delays = climbers.starts, climbers.delays[groups]
        self._paces = (totals / climbers.group_weights)[groups]
        # NumPy sorts complex numbers by their real part first: here by group, and then by level.
        self._marks = np.concatenate([groups + 0j, groups[late] + 1j * climbers.starts[late]])
        self._order = np.argsort(self._marks.real, kind="stable")
        self._changes = np.concatenate([self._shares, -self._shares[late]])
        sizes = np.bincount(np.concatenate([groups, groups[late]]), minlength=len(totals))
        self._firsts, self._ends = (sizes.cumsum() - sizes).repeat(sizes), sizes.cumsum().repeat(sizes)
        self._is_first = self._firsts == np.arange(len(self._changes))
        self._sorted_paces = (totals / climbers.group_weights).repeat(sizes)

    def lines(self, levels: Floats) -> Lines:
        """Each climber's tangent at its level: from below, or from above for one that has not left its floor."""
        self._marks.imag[: self._count] = levels
        order = self._order = self._order[np.argsort(self._marks[self._order], kind="stable")]
        marks = self._marks.imag[order]
        gaps = marks.copy()
        gaps[1:] -= marks[:-1] * ~self._is_first[1:]
        coarse, fine = _running_sums(self._changes[order], _SHARE_GRAIN)
        # The share of the group's weight that rises just below each mark.
        rising = (coarse[self._ends] - coarse[:-1]) + (fine[self._ends] - fine[:-1])
        spans = np.minimum(rising * gaps * self._sorted_paces, self._time_grain / _SHARE_GRAIN)
        coarse, fine = _running_sums(spans, self._time_grain)
        tied_with = np.maximum.accumulate(np.arange(len(order)) * ((gaps > 0) | self._is_first))
        places = np.empty(len(order), dtype=np.intp)
        places[order] = tied_with
        places = places[: self._count]
        firsts = self._firsts[places]
        times = self._delays + (coarse[places + 1] - coarse[firsts]) + (fine[places + 1] - fine[firsts])
        joining = self._shares * ((levels == self._starts) & (levels > 0))
        shares = np.maximum(rising[places] + joining, self._shares)
        return Lines(levels, times, 1 / (shares * self._paces))


def _running_sums(values: Floats, grain: float) -> tuple[Floats, Floats]:
    """Sums from zero on, in two parts, so that small values survive beside large ones and beside other groups'.

    The first is of multiples of `grain`, a power of two, and so is exact. The second is of what those leave.
    """
    sums = np.zeros((2, len(values) + 1))
    rounded = np.rint(values / grain) * grain
    np.cumsum(rounded, out=sums[0, 1:])
    np.cumsum(values - rounded, out=sums[1, 1:])
    return sums[0], sums[1]
