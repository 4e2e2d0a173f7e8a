"""The fair rates: fill over the known inequalities, and learn more of them until the rates can be routed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._choices import Choices
from fairmeter.plugins.maxmin_multipath._filling import Filling, Stop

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

    def obstacles(self, rates: Floats) -> Iterator[Sequence[Floats]]:
        """Link prices whose inequalities the rates may break. If it is run to its end, it has routed the rates."""


def fair_rates(choices: Choices, router: Router, pulse: Pulse) -> tuple[Floats, list[Bottleneck]]:
    """Each flow's max-min fair rate, and the bottlenecks from the lowest up. `router` is left holding those rates.

    Every inequality holds under all routings. So if the rates that some of them allow can be routed, each flow that
    they stopped is really stuck, and the rest of the polytope is never needed.
    """
    least = _LEAST_STRIDE if router.looks_ahead else 1
    sure, stride = Filling.opening(choices), least
    while len(sure.waiting):
        trial, count = sure, len(choices.claimants)
        for _ in range(stride):
            pulse.beat(f"{count - len(sure.waiting):,} of {count:,} flows have their rates")
            trial = trial.advanced() if len(trial.waiting) else trial
        for prices in router.obstacles(trial.rates):
            if (wiser := sure.learning(prices, trial)) is not sure:
                sure, stride = wiser, max(least, stride // 2)
                break
        else:
            sure, stride = trial, 2 * stride if router.looks_ahead else 1
    return sure.rates, _bottlenecks(choices, sure.stops)


def _bottlenecks(choices: Choices, stops: Sequence[Stop]) -> list[Bottleneck]:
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
