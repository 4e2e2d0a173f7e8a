"""Progressive filling with minimums and groups, on plain arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter import AllocationError, Floats, Ints
from fairmeter.plugins.maxmin._clock import Climbers
from fairmeter.plugins.maxmin._filling import DEMAND, Rows, transposed
from fairmeter.plugins.maxmin._window import PRECISION, Window, climb

_FIRST_WIDTH = 32  # links that a step is meant to fill
_MARGIN = 1.3  # a link is watched if it would fill were the step this much longer
_EASY, _HARD = 9, 12  # passes of a step, below which the next is wider and above which it is narrower
_FEW = 3000  # flows; fewer speed each other up so much that all their links are watched
_MOST_GROWTH = 16  # of the time, in one step
_MOST_HALVINGS = 2000  # more than floats have exponents for


class Claims(NamedTuple):
    """What flows ask for. Their `floors` fit, and each belongs to one of the groups of `group_weights`."""

    floors: Floats
    demands: Floats
    weights: Floats
    groups: Ints
    group_weights: Floats


def rise(incidence: csr_array, capacities: Floats, claims: Claims) -> tuple[Floats, Ints]:
    """As `fill`, for flows with floors and groups.

    At time t a group's total is its weight times t, or the sum of its floors if that is more. Each of its flows has
    its weight times the group's level, but no less than its floor, until it meets its demand or a full link.

    >>> claims = Claims(np.array([4.0, 0, 0]), np.full(3, np.inf), np.ones(3), np.array([0, 0, 1]), np.ones(2))
    >>> rise(csr_array(np.ones((3, 1))), np.array([12.0]), claims)
    (array([4., 2., 6.]), array([0, 0, 0]))
    """
    rising = _Rising(incidence, capacities, claims)
    width, length, waiting = _FIRST_WIDTH, 0.0, 0
    while left := rising.prepare():
        # A step that settled nothing was misled by flows that are still waiting for their turn.
        length = max(rising.time_to_fill(width), 2 * length if left == waiting else 0.0)
        waiting = left
        for _ in range(_MOST_HALVINGS):
            if passes := rising.advance(length):
                break
            length, width = length / 2, max(1, width // 2)
        else:
            raise AllocationError("maxmin cannot resolve these groups' rates; bring the weights closer together")
        if passes < _EASY:
            width = min(2 * width, len(capacities))
        elif passes > _HARD:
            width = max(1, width * 2 // 3)
    return rising.rates, rising.bottlenecks


class _Rising:
    """The state between steps. Arrays of flows hold those in `_active`, whose rates can still change.

    Levels count from each group's present one: a flow leaves its floor at the level `_starts`.
    """

    def __init__(self, incidence: csr_array, capacities: Floats, claims: Claims) -> None:
        floors, demands, weights, groups, group_weights = claims
        self.rates, self.bottlenecks = floors.copy(), np.full(len(floors), DEMAND, dtype=np.intp)
        self._crossed_by, self._flows_of = incidence.T, Rows(transposed(incidence))
        self._capacities, self._demands, self._group_weights = capacities, demands, group_weights
        self._spare = capacities - self._crossed_by @ floors
        self._open = np.isfinite(capacities)
        self._delays = np.bincount(groups, floors, len(group_weights)) / group_weights
        self._now, self._margin = 0.0, _MARGIN
        self._active, self._groups = np.arange(len(floors)), groups
        self._weights, self._starts = weights, floors / weights
        self._settled = floors >= demands

    def prepare(self) -> int:
        """Settle the flows of the links that are full, and take stock of the others. Returns their number."""
        full = np.flatnonzero(self._open & (self._spare <= 2 * PRECISION * self._capacities))
        self._open[full] = False
        flows, links, _ = self._hops(full)
        stopped = ~self._settled[flows]
        self.bottlenecks[flows[stopped]], self._settled[flows] = full[links[stopped]], True

        kept = np.flatnonzero(~self._settled[self._active])
        self._active, self._groups = self._active[kept], self._groups[kept]
        self._weights, self._starts = self._weights[kept], self._starts[kept]
        # Where only flows at their floors are left, the level leaps to the first of them.
        first = np.full(len(self._delays), np.inf)
        np.minimum.at(first, self._groups, self._starts)
        self._starts -= first[self._groups]
        self._tops = self._starts + (self._demands[self._active] - self.rates[self._active]) / self._weights
        self._pulling = self._weights * (self._starts == 0)
        self._pull = np.bincount(self._groups, self._pulling, len(self._delays))
        self._speeds = self._group_weights / np.where(self._pull > 0, self._pull, np.inf)
        return len(kept)

    def time_to_fill(self, count: int) -> float:
        """A length for the next step: about that in which `count` links would fill at the present speeds."""
        speeds, delay = self._speeds[self._groups], float(self._delays[self._groups].min())
        slopes = self._loads(self._pulling * speeds)
        filling = np.flatnonzero(self._open & (slopes > 0))
        times = self._spare[filling] / slopes[filling]
        if not len(times):
            times = (self._tops / speeds)[self._starts == 0]
        length = np.partition(times, count)[count] if len(times) > count else 2 * times.max()
        # Times are solved for to a part of the step's length, so it must not dwarf the first of them.
        return delay + float(min(length, _MOST_GROWTH * (self._now + delay + times.min())))

    def advance(self, length: float) -> int:
        """Play a step, and return the passes that it took. If it is too long to solve, do nothing and return 0."""
        reach = self._speeds * np.maximum(length - self._delays, 0)
        group_levels, loads = reach, self._loads(self._rises((self._margin * reach)[self._groups]))
        watched, full_at = self._open & (loads > self._spare), np.zeros(len(loads))
        full_at[watched] = length * np.minimum(self._margin * self._spare[watched] / loads[watched], 1)
        if len(self._active) < _FEW:
            others = self._open & ~watched & (self._loads(self._weights) > 0)
            watched, full_at[others] = watched | others, length
        while True:
            links = np.flatnonzero(watched)
            members, groups, climbers, window = self._cast(links, reach)
            if (outcome := climb(climbers, window, group_levels[groups], full_at[links], self._now, length)) is None:
                return 0
            group_levels = reach.copy()
            group_levels[groups] = 0
            np.maximum.at(group_levels, groups[climbers.groups], outcome.levels * (outcome.levels > climbers.starts))
            levels = group_levels[self._groups]
            starts = np.maximum(self._starts - levels, 0)
            levels[members] = outcome.levels[: len(members)]
            rises = self._rises(levels)
            loads = self._loads(rises)
            surprises = self._open & ~watched & (loads > self._spare + PRECISION * self._capacities)
            if not surprises.any():
                break
            # Some groups sped up more than was foreseen. Links that came close will not catch us out again.
            added = self._open & ~watched & (_MARGIN * loads > self._spare)
            full_at[links] = outcome.full_at
            full_at[added] = length * np.minimum(self._spare[added] / loads[added], 1)
            watched |= added
            self._margin = min(self._margin * _MARGIN, 4.0)

        self.rates[self._active] += rises
        self._spare -= loads
        self._starts, self._delays, self._now = starts, np.maximum(self._delays - length, 0), self._now + length
        stopped = np.flatnonzero(outcome.stopped_by >= 0)
        flows = self._active[members[stopped]]
        self.bottlenecks[flows], self._settled[flows] = links[outcome.stopped_by[stopped]], True
        flows = self._active[self.rates[self._active] >= self._demands[self._active] * (1 - PRECISION)]
        self.rates[flows], self.bottlenecks[flows], self._settled[flows] = self._demands[flows], DEMAND, True
        return outcome.passes

    def _cast(self, links: Ints, reach: Floats) -> tuple[Ints, Ints, Climbers, Window]:
        """The places in `_active` of the flows that may start or stop in a step, their groups, and its problem.

        After them comes one climber for all the flows of each of their groups that simply rise throughout.
        """
        flows, hop_links, parts = self._hops(links)
        place = np.full(len(self.rates), -1, dtype=np.intp)
        place[self._active] = np.arange(len(self._active))
        flows = place[flows]
        watched = np.zeros(len(self._active) + 1, dtype=bool)  # the extra one takes the flows that are settled
        watched[flows] = True
        # While half of a group's pull is sure to last, its level rises at most twice as fast as now.
        bounds = 2 * reach
        unwatched = (self._starts == 0) & ~watched[:-1]
        steady = unwatched & (self._tops > bounds[self._groups])
        steady_pull = np.bincount(self._groups, self._weights * steady, len(reach))
        lasts = (2 * steady_pull >= self._pull) & (steady_pull > 0)
        bounds[lasts] = reach[lasts] * self._pull[lasts] / steady_pull[lasts]
        bounds[~lasts & (reach > 0)] = np.inf
        steady = unwatched & (self._tops >= bounds[self._groups])
        steady_pull = np.bincount(self._groups, self._weights * steady, len(reach))
        members = np.flatnonzero(~steady & (self._starts < bounds[self._groups]))

        is_cast = np.zeros(len(reach), dtype=bool)
        is_cast[self._groups[members]] = True
        groups = np.flatnonzero(is_cast)
        with_rest = np.flatnonzero(steady_pull[groups])
        climbers = Climbers(
            np.concatenate([(is_cast.cumsum() - 1)[self._groups[members]], with_rest]),
            np.concatenate([self._weights[members], steady_pull[groups[with_rest]]]),
            np.concatenate([self._starts[members], np.zeros(len(with_rest))]),
            np.concatenate([self._tops[members], np.full(len(with_rest), np.inf)]),
            self._group_weights[groups],
            self._delays[groups],
        )
        number = np.full(len(watched), -1, dtype=np.intp)
        number[members] = np.arange(len(members))
        hops = np.flatnonzero(number[flows] >= 0)
        window = Window(number[flows[hops]], hop_links[hops], parts[hops], self._spare[links], self._capacities[links])
        return members, groups, climbers, window

    def _hops(self, links: Ints) -> tuple[Ints, Ints, Floats]:
        """For each crossing of one of these links: the flow, the link's place among them, and the flow's part."""
        sizes, places = self._flows_of.read(links)
        return self._flows_of.columns[places], np.arange(len(links)).repeat(sizes), self._flows_of.entries[places]

    def _rises(self, levels: Floats) -> Floats:
        return self._weights * np.maximum(np.minimum(levels, self._tops) - self._starts, 0)

    def _loads(self, per_active: Floats) -> Floats:
        per_flow = np.zeros(len(self.rates))
        per_flow[self._active] = per_active
        return np.asarray(self._crossed_by @ per_flow, dtype=np.float64)
