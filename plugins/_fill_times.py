"""For the checkers of max-min fairness: when in progressive filling each flow reached its rate, from the rates."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

from fairmeter import Allocation


def fill_times(allocation: Allocation) -> list[float]:
    """Return the time at which each flow reached its rate: its group's total then, over the group's weight.

    By then each flow of that group and priority had as much for its weight, within its minimum and its final rate.
    A flow with no group is a group by itself.
    """
    problem = allocation.problem
    rates = allocation.rates.tolist()
    minimums = problem.minimums.tolist()
    weights = problem.weights.tolist()
    times = [rate / weight for rate, weight in zip(rates, weights, strict=True)]

    members: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
    for number, flow in enumerate(problem.flows):
        if flow.group is not None and allocation.routing.paths_of(number):
            members[flow.group, flow.priority].append(number)
    for (group, _), flows in members.items():
        by_rate = _SortedByLevel((rates[number], weights[number]) for number in flows)
        by_minimum = _SortedByLevel((minimums[number], weights[number]) for number in flows)
        for number in flows:
            level = rates[number] / weights[number]
            final, initial = by_rate.split_at(level), by_minimum.split_at(level)
            # Flows below the level have stopped, those whose minimum is above it still wait, and the rest are at it.
            rising_weight = final.weight_above - initial.weight_above
            total = final.rate_below + initial.rate_above + level * rising_weight
            times[number] = total / problem.used_groups[group].weight
    return times


class _Sums(NamedTuple):
    rate_below: float
    rate_above: float
    weight_above: float


class _SortedByLevel:
    """Pairs of a rate and a weight, in the order of their level: the rate over the weight."""

    def __init__(self, pairs: Iterable[tuple[float, float]]) -> None:
        ordered = sorted(pairs, key=lambda pair: pair[0] / pair[1])
        self._levels = [rate / weight for rate, weight in ordered]
        self._rates_below = list(accumulate((rate for rate, _ in ordered), initial=0.0))
        self._rates_above = list(accumulate((rate for rate, _ in reversed(ordered)), initial=0.0))[::-1]
        self._weights_above = list(accumulate((weight for _, weight in reversed(ordered)), initial=0.0))[::-1]

    def split_at(self, level: float) -> _Sums:
        """Sum the pairs up to a level, and those above it."""
        position = bisect_right(self._levels, level)
        return _Sums(self._rates_below[position], self._rates_above[position], self._weights_above[position])
