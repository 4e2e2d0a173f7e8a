"""The fair rates: fill over the known inequalities, and learn more of them until the rates can be routed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fairmeter import Floats, Ints, Problem
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths

_EPSILON = 1e-11  # of a bound; what earlier priorities and minimums seem to leave of one that they have filled


class RateCurve:
    """The rates of the growing `flows` as a function of time, while all others keep their `rates`.

    A flow with no group has its weight times the time, within its minimum and its demand. A group's total in this
    priority is its weight times the time, within its minimums and its limit, and is divided likewise among its flows.
    `ends` holds when each flow stops for its demand or its group's limit. From `late` on, nothing else is to start.
    """

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights, self._floors = problem.weights[flows], problem.minimums[flows]
        self._demands = problem.demands[flows]
        self._starts, self.ends = self._floors / self._weights, self._demands / self._weights
        self._grouped = np.flatnonzero(problem.memberships[flows] >= 0)
        if len(self._grouped):
            self._groups = _Groups(problem, flows[self._grouped], rates)
            self._starts[self._grouped], self.ends[self._grouped] = self._groups.starts, self._groups.ends
        self.end = float(self.ends.max())
        self.late = float(max(self._starts.max(), self.ends.max(initial=0, where=np.isfinite(self.ends))))

    def at(self, time: float) -> tuple[Floats, Floats]:
        """The rates, and how fast they are rising."""
        rates = np.where(time < self.ends, np.maximum(self._weights * time, self._floors), self._demands)
        pace = self._weights.copy()
        if len(self._grouped):
            rates[self._grouped], pace[self._grouped] = self._groups.at(time)
        return rates, np.where((self._starts <= time) & (time < self.ends), pace, 0.0)


class _Groups:
    """Growing flows that have a group. `starts` and `ends` say, for each flow, when its group's total moves."""

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights, self._floors = problem.weights[flows], problem.minimums[flows]
        self._demands = problem.demands[flows]
        numbers, self._labels = np.unique(problem.memberships[flows], return_inverse=True)
        listed = list(problem.used_groups.values())
        groups = [listed[number] for number in numbers.tolist()]
        others = rates.copy()
        others[flows] = 0
        peers = others * (problem.priorities == problem.priorities[flows[0]])
        limits = np.array([np.inf if group.limit is None else group.limit for group in groups])
        taken = problem.group_totals(others)[numbers][self._labels]
        room = limits[self._labels] - taken
        self._speeds = np.array([group.weight for group in groups])[self._labels]
        self._settled = problem.group_totals(peers)[numbers][self._labels]
        self._least, self._wanted = self._sums(self._floors), self._sums(self._demands)
        self._most = np.where(room - self._least > _EPSILON * taken, np.minimum(room, self._wanted), self._least)
        self.starts = (self._settled + self._least) / self._speeds
        self.ends = (self._settled + self._most) / self._speeds

    def _sums(self, values: Floats) -> Floats:
        """For each flow, the sum over its group."""
        return np.bincount(self._labels, values).astype(np.float64, copy=False)[self._labels]

    def at(self, time: float) -> tuple[Floats, Floats]:
        """Divide each total by weight. Where bounds are broken, those of the side that is broken more are final."""
        totals = np.where(time < self.ends, np.maximum(self._speeds * time - self._settled, self._least), self._most)
        rates = np.where(totals >= self._wanted, self._demands, self._floors)
        loose = (time >= self.starts) & (totals < self._wanted)
        while True:
            weights = self._weights * loose
            parts = np.divide(weights, self._sums(weights), out=np.zeros(len(weights)), where=loose)
            shares = parts * (totals - self._sums(np.where(loose, 0.0, rates)))
            rates = np.where(loose, np.clip(shares, self._floors, self._demands), rates)
            bends = np.where(loose, rates - shares, 0.0)
            final = (bends != 0) & (bends * self._sums(bends) >= 0)
            if not final.any():
                return rates, parts * self._speeds
            loose &= ~final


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
class _FillState:
    """A moment of the filling. The `waiting` flows may still rise; the highest priority has reached `time`."""

    choices: AllowedPaths
    rates: Floats
    waiting: Ints
    known: Inequalities
    time: float = 0.0
    stops: tuple[Stop, ...] = ()

    @classmethod
    def opening(cls, choices: AllowedPaths) -> _FillState:
        """Every flow at its minimum, and one inequality that bounds all that cross a link with a capacity."""
        problem, waiting = choices.problem, choices.active_flows
        rates, capacities = np.zeros(len(problem.flows)), problem.network.capacities
        rates[waiting] = problem.minimums[waiting]
        everywhere = (np.isfinite(capacities) & (capacities > 0)).astype(np.float64)
        return cls(choices, rates, waiting, _inequalities(choices, [everywhere], rates, waiting))

    def learning(self, prices: Sequence[Floats], later: _FillState) -> _FillState:
        """This moment, knowing also those of these inequalities that a later one breaks. If there are none, itself."""
        new = _inequalities(self.choices, prices, self.rates, self.waiting)
        excess = new.coefficients @ (later.rates - self.rates)[self.waiting] - new.spare
        broken = excess > 10 * _ROUNDING * new.bounds
        return replace(self, known=self.known + new.rows(broken)) if broken.any() else self

    def advanced(self) -> _FillState:
        """The next moment at which an inequality becomes tight, or at which a priority has all that it may have."""
        problem, known = self.choices.problem, self.known
        priorities = problem.priorities[self.waiting]
        priority = int(priorities.max())
        growing = priorities == priority
        flows, coefficients = self.waiting[growing], known.coefficients[:, growing]
        rows = np.flatnonzero(coefficients.any(axis=1))
        rise, before = RateCurve(problem, flows, self.rates), self.rates[flows]
        crumbs = (known.spare <= _EPSILON * known.bounds) & bool(problem.uses)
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
        return _FillState(self.choices, rates, self.waiting[still], known, time, (*self.stops, *stops))


def _inequalities(choices: AllowedPaths, prices: Sequence[Floats], rates: Floats, waiting: Ints) -> Inequalities:
    capacities, stacked = choices.problem.network.capacities, np.array(prices)
    lengths = np.array([choices.lengths(each) for each in prices])
    bounds = stacked @ np.where(np.isfinite(capacities), capacities, 0.0)
    # NumPy's sum is pairwise, so it rounds less than a product of matrices does.
    return Inequalities(stacked, lengths[:, waiting], bounds, np.maximum(bounds - (lengths * rates).sum(axis=1), 0))


def _first_tight(
    rise: RateCurve, time: float, before: Floats, coefficients: Floats, spare: Floats, bounds: Floats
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


_TIE = 1e-9  # relative; levels this close are one
_LEAST_STRIDE = 4  # levels in a trial; with fewer, most runs of the program only confirm what is known


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """The inequality `coefficients` · rates ≤ `prices` · capacities, which stops `flows` at `level` times their weight.

    It is the paper's βθ ≤ wu (Theorem 1), and the arcs that have a price are its separating edge set (equation 8).
    """

    level: float
    flows: Ints
    coefficients: Floats
    prices: Floats


class Router(Protocol):
    """A linear program that tries to route given rates."""

    looks_ahead: bool
    """Whether it is quicker to ask about several levels at once than about each."""

    def separate(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """Link prices whose inequalities the rates may break. If it is run to its end, it has routed the rates."""


def fair_rates(choices: AllowedPaths, router: Router, pulse: Pulse) -> tuple[Floats, list[Bottleneck]]:
    """Each flow's max-min fair rate, and the bottlenecks from the lowest up. `router` is left holding those rates.

    Every inequality holds under all routings. So if the rates that some of them allow can be routed, each flow that
    they stopped is really stuck, and the rest of the polytope is never needed.
    """
    least = _LEAST_STRIDE if router.looks_ahead else 1
    sure, stride = _FillState.opening(choices), least
    while len(sure.waiting):
        trial, count = sure, len(choices.active_flows)
        for _ in range(stride):
            pulse.beat(f"{count - len(sure.waiting):,} of {count:,} flows have their rates")
            trial = trial.advanced() if len(trial.waiting) else trial
        for prices in router.separate(trial.rates):
            if (wiser := sure.learning(prices, trial)) is not sure:
                sure, stride = wiser, max(least, stride // 2)
                break
        else:
            sure, stride = trial, 2 * stride if router.looks_ahead else 1
    return sure.rates, _bottlenecks(choices, sure.stops)


def _bottlenecks(choices: AllowedPaths, stops: Sequence[Stop]) -> list[Bottleneck]:
    """Theorem 1 wants every lower flow in an inequality, so one that lacks any takes in the one before."""
    bottlenecks: list[Bottleneck] = []
    for number, stop in enumerate(stops):
        level, flows, lengths = stop.time, stop.flows, choices.lengths(stop.prices)
        unit = lengths[flows].min()
        prices, coefficients = stop.prices / unit, lengths / unit
        if bottlenecks:
            last = bottlenecks[-1]
            if np.any((last.coefficients > 0) & (coefficients == 0)):
                prices, coefficients = prices + last.prices, coefficients + last.coefficients
            if stop.priority == stops[number - 1].priority and level <= last.level * (1 + _TIE):
                level, flows = last.level, np.union1d(bottlenecks.pop().flows, flows)
        bottlenecks.append(Bottleneck(level, flows, coefficients, prices))
    return bottlenecks
