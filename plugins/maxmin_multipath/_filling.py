"""The fair rates: fill over the known inequalities, and add more of them until the rates can be routed.

The filling is that of Rétvári, Bíró and Cinkler, "Routing-independent Fairness in Capacitated Networks". They fill
over the whole throughput polytope; here its inequalities are found only as the filling meets them (constraint
generation). Each level costs a few passes over the flows for each known inequality, and the linear programs that
confirm it cost far more.

Minimums and groups follow the rule of docs/policies/promises.md. A failed trial takes the filling back to an earlier
time, so `RateCurve` states that rule as a function of time, where `maxmin` plays it forwards event by event.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints, Problem
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths
from fairmeter.plugins.maxmin_multipath._check import Bottleneck

_RESIDUE = 1e-11  # of a bound; if minimums and higher priorities leave less, that is rounding
_ROUNDING = 4e-15  # of an inequality's bound; with no more slack than this, it is tight
_MIN_VIOLATION = 10 * _ROUNDING
_TIE = 1e-9  # relative; levels this close are one
_MIN_BATCH = 4  # levels in a trial; with fewer, most runs of the program only confirm what is known


class RoutingProgram(Protocol):
    """A linear program that tries to route given rates."""

    batches_levels: bool
    """Whether it is quicker to ask about several levels at once than about each. This may change as it runs."""

    def separate(self, rates: Floats, confirmed: Floats) -> Iterator[Sequence[Floats]]:
        """Yield link prices whose inequalities the rates may violate. Once exhausted, it has routed the rates.

        The `confirmed` rates are no higher, and are the last that were routed, or the minimums.
        """


def fair_rates(
    allowed: AllowedPaths, program: RoutingProgram, progress: ProgressLogger
) -> tuple[Floats, list[Bottleneck]]:
    """Return each flow's max-min fair rate, and the bottlenecks from the lowest up.

    Every inequality holds under all routings. So if the rates that some of them allow can be routed, each flow that
    they stopped is really stuck, and the rest of the polytope is never needed.
    """
    batch = _MIN_BATCH if program.batches_levels else 1
    count = len(allowed.active_flows)
    confirmed = _FillState.initial(allowed)
    while len(confirmed.unsettled):
        trial = confirmed
        for _ in range(batch):
            progress.update(f"{count - len(confirmed.unsettled):,} of {count:,} flows have their rates")
            if len(trial.unsettled):
                trial = trial.next_level()
        for prices in program.separate(trial.rates, confirmed.rates):
            if tightened := confirmed.with_violated(prices, trial.rates):
                confirmed = tightened
                batch = max(_MIN_BATCH, batch // 2) if program.batches_levels else 1
                break
        else:
            confirmed = trial
            batch = 2 * batch if program.batches_levels else 1
    return confirmed.rates, _bottlenecks(allowed, confirmed.stops)


def _bottlenecks(allowed: AllowedPaths, stops: Sequence[_Stop]) -> list[Bottleneck]:
    """Convert the filling's stops into bottlenecks, one for each level.

    Theorem 1 wants every lower flow in an inequality, so one that lacks any has the one before added to it.
    """
    bottlenecks: list[Bottleneck] = []
    for number, stop in enumerate(stops):
        level, flows = stop.time, stop.flows
        lengths = allowed.lengths(stop.prices)
        unit = lengths[flows].min()
        prices, coefficients = stop.prices / unit, lengths / unit
        if bottlenecks:
            last = bottlenecks[-1]
            if np.any((last.coefficients > 0) & (coefficients == 0)):
                prices = prices + last.prices
                coefficients = coefficients + last.coefficients
            if stop.priority == stops[number - 1].priority and level <= last.level * (1 + _TIE):
                bottlenecks.pop()
                level = last.level
                flows = np.union1d(last.flows, flows)
        bottlenecks.append(Bottleneck(level, flows, coefficients, prices))
    return bottlenecks


@dataclass(frozen=True, eq=False)
class _Stop:
    """The inequality with these link `prices` stopped `flows` at `time` in the filling of their `priority`."""

    priority: int
    time: float
    flows: Ints
    prices: Floats


@dataclass(frozen=True, eq=False)
class _Inequalities:
    """Under any link `prices`, the traffic at its cheapest paths' prices costs no more than all capacity, the `bounds`.

    Each has a row of `coefficients`, for the unsettled flows, and so much `slack` at the present rates.
    """

    prices: Floats
    coefficients: Floats
    bounds: Floats
    slack: Floats

    @classmethod
    def from_prices(
        cls, allowed: AllowedPaths, prices: Sequence[Floats], rates: Floats, unsettled: Ints
    ) -> _Inequalities:
        capacities = allowed.problem.network.capacities
        stacked = np.array(prices)
        lengths = np.array([allowed.lengths(row) for row in prices])
        bounds = stacked @ np.where(np.isfinite(capacities), capacities, 0.0)
        used = (lengths * rates).sum(axis=1)  # NumPy's sum is pairwise, so it rounds less than a matrix product
        return cls(stacked, lengths.take(unsettled, axis=1), bounds, np.maximum(bounds - used, 0))

    def __getitem__(self, rows: NDArray[np.bool_] | Ints) -> _Inequalities:
        return _Inequalities(self.prices[rows], self.coefficients[rows], self.bounds[rows], self.slack[rows])

    def over(self, flows: NDArray[np.bool_]) -> _Inequalities:
        """Keep the coefficients of these flows, and the inequalities that have any."""
        rows = np.flatnonzero(self.coefficients @ flows)
        columns = np.flatnonzero(flows)
        coefficients = np.empty((len(rows), len(columns)))
        for row, kept in zip(rows.tolist(), coefficients, strict=True):  # faster than indexing in two dimensions
            self.coefficients[row].take(columns, out=kept, mode="clip")
        return _Inequalities(self.prices[rows], coefficients, self.bounds[rows], self.slack[rows])

    def __add__(self, other: _Inequalities) -> _Inequalities:
        return _Inequalities(
            prices=np.concatenate([self.prices, other.prices]),
            coefficients=np.concatenate([self.coefficients, other.coefficients]),
            bounds=np.concatenate([self.bounds, other.bounds]),
            slack=np.concatenate([self.slack, other.slack]),
        )


@dataclass(frozen=True, eq=False)
class _FillState:
    """One moment of the filling. The `unsettled` flows may still rise; their highest priority has reached `time`."""

    allowed: AllowedPaths
    rates: Floats
    unsettled: Ints
    known: _Inequalities
    time: float = 0.0
    stops: tuple[_Stop, ...] = ()

    @classmethod
    def initial(cls, allowed: AllowedPaths) -> _FillState:
        """Put every flow at its minimum, under one inequality that bounds all that cross a link with a capacity."""
        problem, flows = allowed.problem, allowed.active_flows
        rates = np.zeros(len(problem.flows))
        rates[flows] = problem.minimums[flows]
        capacities = problem.network.capacities
        unit_prices = (np.isfinite(capacities) & (capacities > 0)).astype(np.float64)
        known = _Inequalities.from_prices(allowed, [unit_prices], rates, flows)
        return cls(allowed, rates, flows, known[np.asarray(known.coefficients.any(axis=1))])

    def with_violated(self, prices: Sequence[Floats], trial_rates: Floats) -> _FillState | None:
        """Add those of these prices' inequalities that `trial_rates` violate. Return None if there are none."""
        new = _Inequalities.from_prices(self.allowed, prices, self.rates, self.unsettled)
        excess = new.coefficients @ (trial_rates - self.rates)[self.unsettled] - new.slack
        is_violated = excess > _MIN_VIOLATION * new.bounds
        if not is_violated.any():
            return None
        return replace(self, known=self.known + new[is_violated])

    def next_level(self) -> _FillState:
        """Fill until an inequality becomes tight, or until the highest priority has all that it may have."""
        problem, known = self.allowed.problem, self.known
        priorities = problem.priorities[self.unsettled]
        priority = int(priorities.max())
        is_rising = priorities == priority
        flows = self.unsettled[is_rising]
        coefficients = known.coefficients if is_rising.all() else known.coefficients.compress(is_rising, axis=1)
        slack = known.slack
        if problem.uses:
            slack = np.where(slack <= _RESIDUE * known.bounds, 0.0, slack)

        curve = RateCurve(problem, flows, self.rates)
        before = self.rates[flows]
        rows = np.arange(len(slack))
        relevant = _Inequalities(known.prices, coefficients, known.bounds, slack)
        if not is_rising.all():
            rows = np.flatnonzero(coefficients.any(axis=1))
            relevant = relevant[rows]
        time, after, is_tight = _first_tight(curve, self.time, before, relevant)

        # Of inequalities that tie, the one with the fewest links makes the plainest evidence.
        stops = list(self.stops)
        is_stopped = (curve.end_times <= time) | (after >= problem.demands[flows])
        for row in sorted(rows[is_tight].tolist(), key=lambda row: np.count_nonzero(known.prices[row])):
            is_newly_stopped = (coefficients[row] > 0) & ~is_stopped
            if is_newly_stopped.any():
                stops.append(_Stop(priority, time, flows[is_newly_stopped], known.prices[row]))
                is_stopped |= is_newly_stopped

        rates = self.rates.copy()
        rates[flows] = after
        remains = ~is_rising
        remains[is_rising] = ~is_stopped
        slack = np.maximum(slack - coefficients @ (after - before), 0)
        return replace(
            self,
            rates=rates,
            unsettled=self.unsettled[remains],
            known=replace(known, slack=slack).over(remains),
            time=0.0 if is_stopped.all() else time,  # the next priority starts anew
            stops=tuple(stops),
        )


def _first_tight(
    curve: RateCurve, time: float, before: Floats, inequalities: _Inequalities
) -> tuple[float, Floats, NDArray[np.bool_]]:
    """Find when an inequality is first tight, or the curve ends. Return that time, the rates, and which are tight.

    The search starts at `time`, with the rates `before`. The curve is piecewise linear, so Newton's method is exact
    once it is on the right piece. Where it would leave the bracket that holds the answer, that is bisected instead.
    """
    tolerance = _ROUNDING * inequalities.bounds
    low, high = time, math.inf
    while True:
        rates, slopes = curve.at(time)
        rates = np.maximum(rates, before)
        slack = inequalities.slack - inequalities.coefficients @ (rates - before)
        is_tight = slack <= tolerance
        if np.any(slack < -tolerance):
            high = time
        elif is_tight.any() or time >= curve.end:
            return time, rates, is_tight
        else:
            low = time
        if math.nextafter(low, math.inf) >= high:
            if time == high:
                return time, rates, is_tight
            time = high
            continue
        speeds = inequalities.coefficients @ slopes
        moving = speeds > 0
        newton_step = float((slack[moving] / speeds[moving]).min(initial=math.inf))
        time = min(time + newton_step, curve.end)
        if not low < time < high:
            time = (low + high) / 2 if high < math.inf else max(curve.last_breakpoint, 2 * low)


class RateCurve:
    """The rates of some `flows` of one priority as a function of time, while all others keep their `rates`.

    A flow with no group has its weight times the time, within its minimum and its demand. A group's total in this
    priority is its weight times the time, within its minimums and its limit, and is divided likewise among its flows.
    `end_times` holds when each flow stops for its demand or its group's limit, and `end` is the last of them.
    """

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights = problem.weights[flows]
        self._minimums = problem.minimums[flows]
        self._demands = problem.demands[flows]
        self._start_times = self._minimums / self._weights
        self.end_times = self._demands / self._weights
        self._grouped = np.flatnonzero(problem.memberships[flows] >= 0)
        if len(self._grouped):
            self._group_curve = _GroupCurve(problem, flows[self._grouped], rates)
            self._start_times[self._grouped] = self._group_curve.start_times
            self.end_times[self._grouped] = self._group_curve.end_times
        self.end = float(self.end_times.max())
        last_finite_end = self.end_times.max(initial=0, where=np.isfinite(self.end_times))
        self.last_breakpoint = float(max(self._start_times.max(), last_finite_end))

    def at(self, time: float) -> tuple[Floats, Floats]:
        """Return the rates at a time, and their slopes."""
        rates = np.where(time < self.end_times, np.maximum(self._weights * time, self._minimums), self._demands)
        slopes = self._weights.copy()
        if len(self._grouped):
            rates[self._grouped], slopes[self._grouped] = self._group_curve.at(time)
        is_rising = (self._start_times <= time) & (time < self.end_times)
        return rates, np.where(is_rising, slopes, 0.0)


class _GroupCurve:
    """The part of a `RateCurve` for flows in groups. Every array has an entry for each flow, even if about groups."""

    def __init__(self, problem: Problem, flows: Ints, rates: Floats) -> None:
        self._weights = problem.weights[flows]
        self._minimums = problem.minimums[flows]
        self._demands = problem.demands[flows]
        memberships = problem.memberships[flows]
        numbers, self._group_of = np.unique(memberships, return_inverse=True)
        all_groups = list(problem.used_groups.values())
        groups = [all_groups[number] for number in numbers.tolist()]
        self._group_weights = np.array([group.weight for group in groups])[self._group_of]
        limits = np.array([np.inf if group.limit is None else group.limit for group in groups])[self._group_of]

        # A limit counts the group's other flows of every priority, and its weight those of this priority.
        other_rates = rates.copy()
        other_rates[flows] = 0
        taken = problem.group_totals(other_rates)[memberships]
        is_same_priority = problem.priorities == problem.priorities[flows[0]]
        self._settled_total = problem.group_totals(other_rates * is_same_priority)[memberships]

        self._min_total = self._group_sums(self._minimums)
        self._demand_total = self._group_sums(self._demands)
        room = limits - taken
        can_rise = room - self._min_total > _RESIDUE * taken
        self._max_total = np.where(can_rise, np.minimum(room, self._demand_total), self._min_total)
        self.start_times = (self._settled_total + self._min_total) / self._group_weights
        self.end_times = (self._settled_total + self._max_total) / self._group_weights

    def _group_sums(self, values: Floats) -> Floats:
        """Return for each flow the sum of `values` over its group."""
        return np.bincount(self._group_of, values).astype(np.float64, copy=False)[self._group_of]

    def at(self, time: float) -> tuple[Floats, Floats]:
        """Return the rates at a time, and their slopes.

        Each total is divided by weight. Where that breaks minimums and demands, the flows on the side that is broken
        by more are fixed at their bounds, and the rest is divided again.
        """
        rising_totals = np.maximum(self._group_weights * time - self._settled_total, self._min_total)
        totals = np.where(time < self.end_times, rising_totals, self._max_total)
        rates = np.where(totals >= self._demand_total, self._demands, self._minimums)
        is_free = (time >= self.start_times) & (totals < self._demand_total)
        while True:
            weights = self._weights * is_free
            fractions = np.divide(weights, self._group_sums(weights), out=np.zeros(len(weights)), where=is_free)
            shares = fractions * (totals - self._group_sums(np.where(is_free, 0.0, rates)))
            rates = np.where(is_free, np.clip(shares, self._minimums, self._demands), rates)
            corrections = np.where(is_free, rates - shares, 0.0)
            is_fixed = (corrections != 0) & (corrections * self._group_sums(corrections) >= 0)
            if not is_fixed.any():
                return rates, fractions * self._group_weights
            is_free &= ~is_fixed
