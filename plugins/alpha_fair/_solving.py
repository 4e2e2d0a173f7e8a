"""Leads an interior point to the answer: first to the α that is asked for, then to the bounds."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.alpha_fair._answer import Answer, is_optimal, rounded
from fairmeter.plugins.alpha_fair._columns import Cheapest
from fairmeter.plugins.alpha_fair._interior import Interior
from fairmeter.plugins.alpha_fair._market import Market
from fairmeter.plugins.alpha_fair._shortcut import shortcut

_LEAST_BARRIER = 1e-14
_PATIENCE = 200  # steps in which the barrier does not fall, α does not move and no path is added
_MOST_STEPS = 5000


def solve(market: Market, alpha: float, tolerance: float) -> tuple[Answer, int, bool]:
    """Feasible rates, the steps taken, and whether the rates are optimal. Paths are added if it has `every_link`."""
    if not market.every_link and (found := shortcut(market, alpha, tolerance)):
        return *found, True
    barrier = 0.1 if market.every_link else 0.01  # new paths need room to grow
    point, pulse = Interior(market, barrier), Pulse("alpha-fair")
    best, steps, deadline = rounded(point, tolerance), 0, _PATIENCE
    with np.errstate(over="raise", divide="raise", invalid="raise"), suppress(FloatingPointError):
        while steps < min(deadline, _MOST_STEPS):
            pulse.beat(f"step {steps}, {len(point.market.paths):,} paths, α {point.alpha:.3g}, barrier {barrier:.0e}")
            steps += 1
            if not point.step(max(_LEAST_BARRIER, barrier / max(1.0, point.alpha))):
                continue
            if barrier > _LEAST_BARRIER:
                deadline = steps + _PATIENCE
            if market.every_link and (wider := Cheapest(point.market, point.prices).added(max(barrier, 1e-11))):
                point.widen(*wider)
            elif point.alpha != alpha:
                point.set_alpha(min(alpha, 2 * point.alpha))
            else:
                if barrier > _LEAST_BARRIER:
                    best = rounded(point, tolerance) if barrier < tolerance or market.every_link else best
                if barrier < tolerance and _holds(answer := rounded(point, tolerance), alpha, tolerance):
                    return (tidy if _holds(tidy := _tidied(answer), alpha, tolerance) else answer), steps, True
                barrier /= 10
    return _tidied(best), steps, False


def _tidied(answer: Answer) -> Answer:
    if not answer.market.is_split:
        return answer
    from fairmeter.plugins.alpha_fair._tidy import tidied  # fixed paths need not load HiGHS

    return tidied(answer)


def _holds(answer: Answer, alpha: float, tolerance: float) -> bool:
    cheapest = Cheapest(answer.market, answer.prices).prices if answer.market.every_link else None
    return is_optimal(answer, alpha, cheapest, tolerance)
