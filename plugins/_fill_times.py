"""For the checkers of max-min fairness: the order in which flows reached their rates, from those rates alone."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate

from fairmeter import Allocation


def fill_times(allocation: Allocation) -> list[float]:
    """When in progressive filling each flow reached its rate: its group's total then, over the group's weight.

    By then each flow of that group and priority had as much for its weight, within its minimum and its final rate.
    """
    problem = allocation.problem
    rates, floors, weights = allocation.rates.tolist(), problem.minimums.tolist(), problem.weights.tolist()
    turns = [rate / weight for rate, weight in zip(rates, weights, strict=True)]
    members: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
    for number, flow in enumerate(problem.flows):
        if flow.group is not None and allocation.routing.paths_of(number):
            members[flow.group, flow.priority].append(number)
    for (group, _), flows in members.items():
        finals = _Split((rates[flow], weights[flow]) for flow in flows)
        minimums = _Split((floors[flow], weights[flow]) for flow in flows)
        for number in flows:
            level = turns[number]
            stopped, _, not_stopped = finals.at(level)
            _, waiting, not_started = minimums.at(level)
            total = stopped + waiting + level * (not_stopped - not_started)
            turns[number] = total / problem.used_groups[group].weight
    return turns


class _Split:
    """Pairs of a rate and a weight, to be split by the ratio of the two."""

    def __init__(self, pairs: Iterable[tuple[float, float]]) -> None:
        ordered = sorted(pairs, key=lambda pair: pair[0] / pair[1])
        self._levels = [rate / weight for rate, weight in ordered]
        self._rates_below = list(accumulate((rate for rate, _ in ordered), initial=0.0))
        self._rates_above = list(accumulate((rate for rate, _ in reversed(ordered)), initial=0.0))[::-1]
        self._weights_above = list(accumulate((weight for _, weight in reversed(ordered)), initial=0.0))[::-1]

    def at(self, level: float) -> tuple[float, float, float]:
        """The sum of the rates up to a level, of the rates above it, and of the weights above it."""
        place = bisect_right(self._levels, level)
        return self._rates_below[place], self._rates_above[place], self._weights_above[place]
