"""The paper's two models of time. Demands appear only here, as a limit on what the simulated senders send."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fairmeter import Floats, InputError, Ints, Problem, Routing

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


TICK = 0.001
"""The asynchronous model's resolution in seconds."""

_MOST_IN_FLIGHT = 10**8  # bounds the memory of the messages on their way


def synchronous(
    problem: Problem, *, alpha: float = 0.1, beta: float = 0.1, start: ArrayLike = 0.0, ends_only: bool = False
) -> Iterator[Floats]:
    """Every flow's rate in slot 0, which is `start`, and in each later slot, without end.

    These are the paper's rates, which may overload a link on the way. With `ends_only`, only hosts decide.

    >>> from fairmeter import Flow, Link, Network
    >>> slots = synchronous(Problem(Network([Link("a", "b", 10)]), [Flow("x", "a", "b")]), alpha=0.5)
    >>> [next(slots).item() for _ in range(3)]
    [0.0, 5.0, 7.5]
    """
    routing = problem.routing
    crossings, demands, rates = _prepare(routing, alpha, beta, start, ends_only)
    while True:
        yield _by_flow(routing, rates)
        rates = crossings.least(crossings.expected(rates[crossings.paths], alpha, beta), demands)


def asynchronous(
    problem: Problem,
    *,
    alpha: float = 0.1,
    beta: float = 0.1,
    start: ArrayLike = 0.0,
    ends_only: bool = False,
    intervals: tuple[float, float] = (0.01, 0.1),
    round_trips: ArrayLike | None = None,
    joins: ArrayLike = 0.0,
    seed: int = 0,
) -> Iterator[Floats]:
    """Every flow's rate at time 0 and after each `TICK`, without end (section IV-D). Times are seconds.

    Each host and link draws a control interval from the range `intervals`, and a phase. It sees a rate, and
    its answer reaches the sender, after the delay between the two. That is the links' delay or, if each
    flow's `round_trips` are given, none at the source and half the round trip elsewhere. A flow is silent
    and unknown to the network until it `joins`.
    """
    routing = problem.routing
    crossings, demands, rates = _prepare(routing, alpha, beta, start, ends_only)
    if not TICK <= intervals[0] <= intervals[1] < np.inf:
        raise InputError(f"intervals must be a shortest and a longest time of at least {TICK} s, not {intervals}")
    paths, size, random = crossings.paths, len(crossings.paths), np.random.default_rng(seed)
    periods = _ticks(random.uniform(*intervals, len(problem.network.capacities)))
    phases = random.integers(periods)
    lags = _ticks(_delays(routing, crossings, round_trips))
    begins = _ticks(_by_path(routing, joins, "joins"))
    known_from = begins[paths] + lags
    depth = int(lags.max(initial=0)) + 1
    if depth * size > _MOST_IN_FLIGHT:
        raise InputError(f"a delay of {depth * TICK:g} s is too long to simulate asynchronously for these flows")
    heard = rates[paths]
    rates = np.where(begins > 0, 0.0, rates)
    sent, answers = np.tile(rates, (depth, 1)), np.full((depth, size), np.nan)
    for now in count(1):
        yield _by_flow(routing, rates)
        sent[now % depth] = rates
        if len(due := np.flatnonzero((now % periods == phases)[crossings.arcs] & (now >= known_from))):
            seen = sent[(now - lags[due]) % depth, paths[due]]
            answers[(now + lags[due]) % depth, due] = crossings.only(due).expected(seen, alpha, beta)
        arriving = answers[now % depth]
        np.copyto(heard, arriving, where=~np.isnan(arriving))
        arriving.fill(np.nan)
        rates = crossings.least(heard, np.where(now >= begins, demands, 0.0))


def longest_round_trip(routing: Routing) -> float:
    """Twice the delay of the slowest path, with each hop rounded up to a `TICK`."""
    hops = np.repeat([link.delay + TICK for link in routing.problem.network.links], 2)
    return 2 * float(np.max(_real_paths(routing).incidence[:, : len(hops)] @ hops, initial=0.0))


def _prepare(
    routing: Routing, alpha: float, beta: float, start: ArrayLike, ends_only: bool
) -> tuple[Crossings, Floats, Floats]:
    """The crossings, and each path's demand and opening rate."""
    if not (0 < alpha < 1 and 0 < beta < 1):
        raise InputError(f"alpha and beta must be between 0 and 1, not {alpha} and {beta}")
    crossings, demands = Crossings.of(routing, ends_only=ends_only), routing.problem.demands[routing.owners]
    for owner in routing.owners[np.isinf(crossings.least(crossings.capacities, demands))]:
        raise InputError(
            f"flow {routing.problem.flows[owner].name}: nothing limits it{' at its ends' * ends_only}; "
            "give it a demand, or give a host a capacity"
        )
    return crossings, demands, np.minimum(_by_path(routing, start, "start"), demands)


def _delays(routing: Routing, crossings: Crossings, round_trips: ArrayLike | None) -> Floats:
    """The one-way delay from the sender to each crossing, by the slowest way there."""
    at_source = crossings.arcs == routing.problem.access_arcs[0, routing.owners[crossings.paths]]
    if round_trips is not None:
        return np.where(at_source, 0.0, _by_path(routing, round_trips, "round_trips")[crossings.paths] / 2)
    links, whole = routing.problem.network.links, [0.0] * len(routing)
    until: dict[tuple[int, int], float] = {}
    real = _real_paths(routing)
    for row, owner in enumerate(routing.owners.tolist()):
        for path in real.paths_of(owner):
            delay = 0.0
            for arc in real.arcs_of(path):
                until[row, arc] = max(delay, until.get((row, arc), 0.0))
                delay += links[arc // 2].delay
            whole[row] = max(delay, whole[row])
    places = zip(crossings.paths.tolist(), crossings.arcs.tolist(), strict=True)
    return np.where(at_source, 0.0, [until.get(place, whole[place[0]]) for place in places])


def _real_paths(routing: Routing) -> Routing:
    return routing if routing.spread is None else routing.problem.fixed_paths[0]


def _ticks(seconds: Floats) -> Ints:
    return np.rint(seconds / TICK).astype(np.intp)


def _by_path(routing: Routing, given: ArrayLike, name: str) -> Floats:
    values, flows = np.asarray(given, dtype=np.float64), len(routing.problem.flows)
    if values.shape not in ((), (flows,)) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} must be one number, or one for each of the {flows} flows, finite and not negative")
    return np.broadcast_to(values, flows)[routing.owners]


def _by_flow(routing: Routing, rates: Floats) -> Floats:
    spread = np.zeros(len(routing.problem.flows))
    spread[routing.owners] = rates
    return spread
