"""The paper's water-filling, over those inequalities of the throughput polytope that are known so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins.maxmin_multipath._choices import Choices
from fairmeter.plugins.maxmin_multipath._rise import CRUMBS, Rise

_ROUNDING = 4e-15  # of an inequality's bound; with no more to spare than this, it is tight


@dataclass(frozen=True, eq=False)
class Stop:
    """The inequality with these link `prices` stopped `flows` at `time` in the turn of their `priority`."""

    priority: int
    time: float
    flows: Ints
    prices: Floats


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Under any link `prices`, the traffic at its cheapest paths' prices costs no more than all capacity, the `bounds`.

    Each has a row of `coefficients`, for the flows that are still waiting, and so much `spare` at the present rates.
    """

    prices: Floats
    coefficients: Floats
    bounds: Floats
    spare: Floats

    def rows(self, chosen: np.typing.NDArray[np.bool_]) -> Inequalities:
        return Inequalities(self.prices[chosen], self.coefficients[chosen], self.bounds[chosen], self.spare[chosen])

    def __add__(self, other: Inequalities) -> Inequalities:
        return Inequalities(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Filling:
    """A moment of the filling. The `waiting` flows may still rise; the highest priority has reached `time`."""

    choices: Choices
    rates: Floats
    waiting: Ints
    known: Inequalities
    time: float = 0.0
    stops: tuple[Stop, ...] = ()

    @classmethod
    def opening(cls, choices: Choices) -> Filling:
        """Every flow at its minimum, and one inequality that bounds all that cross a link with a capacity."""
        problem, waiting = choices.problem, choices.claimants
        rates, capacities = np.zeros(len(problem.flows)), problem.network.capacities
        rates[waiting] = problem.minimums[waiting]
        everywhere = (np.isfinite(capacities) & (capacities > 0)).astype(np.float64)
        return cls(choices, rates, waiting, _inequalities(choices, [everywhere], rates, waiting))

    def learning(self, prices: Sequence[Floats], later: Filling) -> Filling:
        """This moment, knowing also those of these inequalities that a later one breaks. If there are none, itself."""
        new = _inequalities(self.choices, prices, self.rates, self.waiting)
        excess = new.coefficients @ (later.rates - self.rates)[self.waiting] - new.spare
        broken = excess > 10 * _ROUNDING * new.bounds
        return replace(self, known=self.known + new.rows(broken)) if broken.any() else self

    def advanced(self) -> Filling:
        """The next moment at which an inequality becomes tight, or at which a priority has all that it may have."""
        problem, known = self.choices.problem, self.known
        priorities = problem.priorities[self.waiting]
        priority = int(priorities.max())
        growing = priorities == priority
        flows, coefficients = self.waiting[growing], known.coefficients[:, growing]
        rows = np.flatnonzero(coefficients.any(axis=1))
        rise, before = Rise(problem, flows, self.rates), self.rates[flows]
        crumbs = (known.spare <= CRUMBS * known.bounds) & bool(problem.uses)
        spare = np.where(crumbs, 0.0, known.spare)
        time, after, tight = _first_tight(rise, self.time, before, coefficients[rows], spare[rows], known.bounds[rows])

        stops, stopped = [], (rise.ends <= time) | (after >= problem.demands[flows])
        for row in sorted(rows[tight].tolist(), key=lambda row: np.count_nonzero(known.prices[row])):
            if (caught := (coefficients[row] > 0) & ~stopped).any():
                stops.append(Stop(priority, time, flows[caught], known.prices[row]))
                stopped |= caught
        rates, still = self.rates.copy(), ~growing
        rates[flows], still[growing] = after, ~stopped
        spare = np.maximum(spare - coefficients @ (after - before), 0)
        known = Inequalities(known.prices, known.coefficients[:, still], known.bounds, spare)
        known = known.rows(np.asarray(known.coefficients.any(axis=1)))
        time = 0.0 if stopped.all() else time
        return Filling(self.choices, rates, self.waiting[still], known, time, (*self.stops, *stops))


def _inequalities(choices: Choices, prices: Sequence[Floats], rates: Floats, waiting: Ints) -> Inequalities:
    capacities, stacked = choices.problem.network.capacities, np.array(prices)
    lengths = np.array([choices.lengths(each) for each in prices])
    bounds = stacked @ np.where(np.isfinite(capacities), capacities, 0.0)
    # NumPy's sum is pairwise, so it rounds less than a product of matrices does.
    return Inequalities(stacked, lengths[:, waiting], bounds, np.maximum(bounds - (lengths * rates).sum(axis=1), 0))


def _first_tight(
    rise: Rise, time: float, before: Floats, coefficients: Floats, spare: Floats, bounds: Floats
) -> tuple[float, Floats, np.typing.NDArray[np.bool_]]:
    """The time from `time` on at which some inequality is tight or the rise ends, the rates, and which are tight.

    The rise is made of straight pieces, so Newton's method is exact once it is on the right one. Where it would leave
    the interval that is known to hold the answer, that is halved instead.
    """
    noise, early, late = _ROUNDING * bounds, time, math.inf
    while True:
        rates, pace = rise.at(time)
        rates = np.maximum(rates, before)
        gaps, speeds = spare - coefficients @ (rates - before), coefficients @ pace
        if np.any(gaps < -noise):
            late = time
        elif np.any(gaps <= noise) or time >= rise.end:
            return time, rates, gaps <= noise
        else:
            early = time
        if math.nextafter(early, math.inf) >= late:
            if time == late:
                return time, rates, gaps <= noise
            time = late
            continue
        moving = speeds > 0
        time = min(time + float((gaps[moving] / speeds[moving]).min(initial=math.inf)), rise.end)
        if not early < time < late:
            time = (early + late) / 2 if late < math.inf else max(rise.late, 2 * early)
