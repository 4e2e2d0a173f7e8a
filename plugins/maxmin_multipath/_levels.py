"""The fair rates, by successive linear programs: raise the free flows together, and fix those that are stuck."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins.maxmin_multipath._paths import PathProgram
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

_TIE = 1e-9  # relative; levels this close are one
_NOISE = 1e-9  # a price this far below the highest is none


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """The inequality `coefficients` · rates ≤ `prices` · capacities, which stops `flows` at `level` times their weight.

    It is the paper's βθ ≤ wu (Theorem 1), and the arcs that have a price are its separating edge set (equation 8).
    """

    level: float
    flows: Ints
    coefficients: Floats
    prices: Floats


def fair_rates(paths: PathProgram) -> tuple[Floats, list[Bottleneck]]:
    """Each flow's max-min fair rate, and the bottlenecks from the lowest up. `paths` is left holding those rates.

    A flow with a dual price is stuck. One without may be stuck too, on a degenerate network, so nothing is
    concluded about it: the next program then fails to raise the level, and prices another flow.
    """
    problem, program = paths.choices.problem, paths.program
    rates, floors = np.zeros(len(problem.flows)), np.zeros(len(problem.flows))
    unopposed = np.setdiff1d(problem.routing.owners, paths.flows)
    rates[unopposed] = problem.demands[unopposed]
    bottlenecks: list[Bottleneck] = []
    free, level = paths.flows, 0.0
    while len(free):
        heaviest = problem.weights[free].max()
        shares = problem.weights[free] / heaviest
        rise = paths.draw(free, shares)  # from the last level, so that the last basis is still feasible
        program.costs[rise] = -shares.sum()  # so that prices are about 1
        paths.solve()
        level += program.values[rise] / heaviest
        reached = level * problem.weights[free]
        # Flows that reach their demand leave room for the rest, so the prices of that round prove nothing.
        done = reached >= problem.demands[free]
        if not done.any():
            done = paths.flow_prices[free] > _NOISE * paths.flow_prices.max()
            if not done.any():
                raise NoOptimum("no flow has a price")
            _record(bottlenecks, level, free[done], paths)
        rates[free] = floors[free] = np.minimum(reached, problem.demands[free])
        floors = np.minimum(floors, paths.carried())  # rounding must not make the next program infeasible
        paths.hold(floors)
        program.costs[rise] = program.upper[rise] = 0
        free = free[~done]
    return rates, bottlenecks


def _record(bottlenecks: list[Bottleneck], level: float, flows: Ints, paths: PathProgram) -> None:
    """Add the last solution's inequality. Theorem 1 wants every lower flow in it, so it takes in the one before."""
    prices, coefficients = (
        np.where(each > _NOISE * paths.flow_prices.max(), each, 0.0) for each in (paths.link_prices, paths.flow_prices)
    )
    unit = coefficients[flows].min()
    prices, coefficients = prices / unit, coefficients / unit
    if bottlenecks:
        last = bottlenecks[-1]
        if np.any((last.coefficients > 0) & (coefficients == 0)):
            prices, coefficients = prices + last.prices, coefficients + last.coefficients
        if level <= last.level * (1 + _TIE):
            level, flows = last.level, np.union1d(bottlenecks.pop().flows, flows)
    bottlenecks.append(Bottleneck(float(level), flows, coefficients, prices))
