"""The local rule of a source, a sink or a link. It knows its capacity and its flows' rates and weights, no more."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints, Routing

_TIE = 1e-10  # relative; a rate that misses its target only by rounding must not take another step


class Crossings:
    """The places where paths cross arcs that have a limit, listed arc by arc. Each arc decides alone.

    Rates are those of whole flows. `parts` says how much of each the arc carries: under ECMP, maybe not all.
    """

    def __init__(
        self, paths: Ints, arcs: Ints, weights: Floats, capacities: Floats, parts: Floats | None = None
    ) -> None:
        self.paths, self.arcs, self.weights, self.capacities = paths, arcs, weights, capacities
        self.parts = np.ones(len(arcs)) if parts is None else parts
        self._starts = np.flatnonzero(np.diff(arcs, prepend=-1))
        self._sizes = np.diff(self._starts, append=len(arcs))
        self._before = np.arange(len(arcs)) - self._starts.repeat(self._sizes)
        self._after = self._sizes.repeat(self._sizes) - 1 - self._before

    @classmethod
    def of(cls, routing: Routing, *, ends_only: bool = False) -> Crossings:
        """The crossings of every arc, or with `ends_only` those of the hosts' access links."""
        problem, by_arc = routing.problem, routing.incidence.tocsc()
        capacities = problem.network.capacities
        arcs = np.arange(len(capacities)).repeat(np.diff(by_arc.indptr))
        kept = np.isfinite(capacities[arcs]) & (arcs >= (problem.network.switch_arcs if ends_only else 0))
        paths, arcs = by_arc.indices[kept].astype(np.intp), arcs[kept]
        return cls(paths, arcs, problem.weights[routing.owners[paths]], capacities[arcs], by_arc.data[kept])

    def only(self, chosen: Ints) -> Crossings:
        """Some of the crossings, given in rising order."""
        paths, arcs = self.paths[chosen], self.arcs[chosen]
        return Crossings(paths, arcs, self.weights[chosen], self.capacities[chosen], self.parts[chosen])

    def expected(self, rates: Floats, alpha: float, beta: float) -> Floats:
        """The rate that each arc expects of each flow next, given the one it sees now (Algorithms 2 and 3).

        A flow below its target x_f closes α of the gap, and at least α·β·x_f. The others get the target.
        """
        targets, below = self._targets(rates)
        return np.where(below, rates + alpha * np.maximum(targets - rates, beta * targets), targets)

    def trimmed(self, rates: Floats) -> Floats:
        """The rates, with the highest on each overloaded arc cut to the one level at which they fit."""
        return np.minimum(rates, self._targets(rates)[0])

    def least(self, values: Floats, ceilings: Floats) -> Floats:
        """For each path, the least of its ceiling and of `values` at its crossings (equation 5)."""
        least = ceilings.copy()
        np.minimum.at(least, self.paths, values)
        return least

    def total(self, values: Floats) -> Floats:
        """At each crossing, the sum of `values` over its arc, each times its part."""
        return np.add.reduceat(values * self.parts, self._starts).repeat(self._sizes)

    def highest(self, values: Floats) -> Floats:
        """At each crossing, the greatest of `values` on its arc."""
        return np.maximum.reduceat(values, self._starts).repeat(self._sizes)

    def _targets(self, rates: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Each flow's target (equation 4), and whether it is below it.

        Flows are taken from the slowest for its weight. A target is the flow's share of what the slower ones
        leave. The first flow to have reached its target fixes the level of all that follow.
        """
        order = np.lexsort((rates / self.weights, self.arcs))
        rates, weights, parts = rates[order], self.weights[order], self.parts[order]
        taken = _running_totals(np.where(self._before > 0, np.roll(rates * parts, 1), 0.0), self._before)
        waiting = _running_totals((weights * parts)[::-1], self._after[::-1])[::-1]
        levels = np.maximum(self.capacities - taken, 0.0) / waiting
        reached = np.where(rates >= levels * weights * (1 - _TIE), self._before, len(rates))
        first = np.minimum.reduceat(reached, self._starts).repeat(self._sizes)
        deciding = np.arange(len(rates)) - np.maximum(self._before - first, 0)
        targets, below = np.empty(len(rates)), np.empty(len(rates), dtype=bool)
        targets[order], below[order] = levels[deciding] * weights, self._before < first
        return targets, below


def _running_totals(values: Floats, places: Ints) -> Floats:
    """Running totals that restart wherever `places` is zero. One long sum would lose small arcs beside large ones."""
    totals, reach, longest = values.copy(), 1, places.max(initial=0)
    while reach <= longest:
        totals[reach:] += totals[:-reach] * (places[reach:] >= reach)
        reach *= 2
    return totals
