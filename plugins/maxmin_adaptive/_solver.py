"""The local rule of a source, a sink or a link, and its simulation in synchronous and asynchronous time.

The reference is Wu and Chien, "A Distributed Algorithm for Max-min Fair Bandwidth Sharing". An arc knows its capacity
and its flows' rates and weights, and no more. Demands only limit what the simulated senders send. A synchronous round
costs one sort of the flows, and is otherwise linear in their hops.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from fairmeter import Floats, InputError, Ints, Problem, Routing, Subject, offsets_of
from fairmeter.plugins.maxmin._check import DEMAND, UNSETTLED

TICK = 0.001
"""The asynchronous model's resolution in seconds."""

_TIE = 1e-10  # relative; a rate that misses its target only by rounding must not take another step
_SETTLED = 1 - 5e-10  # the fraction of a capacity, a demand or a level that counts as all of it
_MAX_IN_FLIGHT = 10**8  # bounds the memory of the messages on their way
_LONG_RUN = 64  # values; a longer run is worth a call of its own


class Crossings:
    """The places where paths cross arcs that have a capacity, sorted by arc. Arrays have an entry for each crossing.

    Rates are those of whole flows. `fractions` says how much of each the arc carries: under ECMP, maybe not all.
    """

    def __init__(
        self, paths: Ints, arcs: Ints, weights: Floats, capacities: Floats, fractions: Floats | None = None
    ) -> None:
        self.paths = paths
        self.arcs = arcs
        self.weights = weights
        self.capacities = capacities
        self.fractions = np.ones(len(arcs)) if fractions is None else fractions
        self._arc_starts = np.flatnonzero(np.diff(arcs, prepend=-1))
        self._arc_sizes = np.diff(self._arc_starts, append=len(arcs))
        self._from_first = _RunningTotals(self._arc_sizes)
        self._from_last = _RunningTotals(self._arc_sizes[::-1])

    @classmethod
    def of(cls, routing: Routing, *, ends_only: bool = False) -> Crossings:
        """Return the crossings of every arc, or with `ends_only` those of the hosts' access links."""
        problem = routing.problem
        capacities = problem.network.capacities
        by_arc = routing.incidence.tocsc()
        arcs = np.arange(len(capacities)).repeat(np.diff(by_arc.indptr))
        kept = np.isfinite(capacities[arcs])
        if ends_only:
            kept &= arcs >= problem.network.switch_arcs
        paths, arcs = by_arc.indices[kept].astype(np.intp), arcs[kept]
        return cls(paths, arcs, problem.weights[routing.owners[paths]], capacities[arcs], by_arc.data[kept])

    def subset(self, chosen: Ints) -> Crossings:
        """Return some of the crossings, whose numbers are given in rising order."""
        paths, arcs = self.paths[chosen], self.arcs[chosen]
        return Crossings(paths, arcs, self.weights[chosen], self.capacities[chosen], self.fractions[chosen])

    def expected(self, rates: Floats, alpha: float, beta: float) -> Floats:
        """Return the rate that each arc expects of each flow next, given the one it sees now (Algorithms 2 and 3).

        A flow below its target x_f closes α of the gap, and at least α·β·x_f. The others get the target.
        """
        order = np.lexsort((rates / self.weights, self.arcs))
        expected = np.empty(len(rates))
        expected[order] = self._expected_in_order(rates[order], self.weights[order], self.fractions[order], alpha, beta)
        return expected

    def next_rates(self, path_rates: Floats, demands: Floats, alpha: float, beta: float) -> Floats:
        """Return each path's rate after a round in which every arc sees `path_rates`: the least that any expects."""
        paths, weights, fractions = self._slowest_first(path_rates)
        rates = demands.copy()
        np.minimum.at(rates, paths, self._expected_in_order(path_rates[paths], weights, fractions, alpha, beta))
        return rates

    def min_per_path(self, values: Floats, ceilings: Floats) -> Floats:
        """Return for each path the minimum of its ceiling and of `values` at its crossings (equation 5)."""
        minimums = ceilings.copy()
        np.minimum.at(minimums, self.paths, values)
        return minimums

    def sum_per_arc(self, values: Floats) -> Floats:
        """Return at each crossing the sum of `values` over its arc, each times its fraction."""
        return np.add.reduceat(values * self.fractions, self._arc_starts).repeat(self._arc_sizes)

    def fit(self, path_rates: Floats) -> Floats:
        """Cut the highest rates on each overloaded arc to the one level at which they fit, and return all paths'."""
        paths, weights, fractions = self._slowest_first(path_rates)
        targets, _ = self._targets(path_rates[paths], weights, fractions)
        rates = path_rates.copy()
        np.minimum.at(rates, paths, targets)
        return rates

    def bottlenecks(self, path_rates: Floats, demands: Floats) -> Ints:
        """Return for each path `DEMAND`, a full arc on which no flow has more for its weight, or `UNSETTLED`."""
        rates = path_rates[self.paths]
        levels = rates / self.weights
        top_levels = np.maximum.reduceat(levels, self._arc_starts).repeat(self._arc_sizes)
        is_full = self.sum_per_arc(rates) >= self.capacities * _SETTLED
        is_bottleneck = is_full & (levels >= top_levels * _SETTLED)
        arcs = np.full(len(path_rates), UNSETTLED, dtype=np.intp)
        arcs[self.paths[is_bottleneck]] = self.arcs[is_bottleneck]
        arcs[path_rates >= demands * _SETTLED] = DEMAND
        return arcs

    @cached_property
    def _by_path(self) -> tuple[csr_array, Floats]:
        """The fractions, with a row for each path up to the last that has a crossing; and each such path's weight."""
        shape = self.paths.max(initial=-1) + 1, self.arcs.max(initial=0) + 1
        weights = np.ones(shape[0])
        weights[self.paths] = self.weights
        return csr_array((self.fractions, (self.paths, self.arcs)), shape=shape), weights

    def _slowest_first(self, path_rates: Floats) -> tuple[Ints, Floats, Floats]:
        """Return the crossings' paths, weights and fractions, with each arc's from the slowest for its weight."""
        fractions, weights = self._by_path
        order = np.argsort(path_rates[: len(weights)] / weights, kind="stable")
        by_arc = fractions[order].tocsc()  # keeps the order of the rows within each column
        paths = order[by_arc.indices]
        return paths, weights[paths], by_arc.data

    def _expected_in_order(
        self, rates: Floats, weights: Floats, fractions: Floats, alpha: float, beta: float
    ) -> Floats:
        targets, is_below = self._targets(rates, weights, fractions)
        return np.where(is_below, rates + alpha * np.maximum(targets - rates, beta * targets), targets)

    def _targets(self, rates: Floats, weights: Floats, fractions: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Return each flow's target (equation 4), and whether it is below it.

        Each arc's flows are given from the slowest for its weight. A target is the flow's share of what the slower ones
        leave. The first flow to have reached its target fixes the level of all that follow.
        """
        previous_loads = np.roll(rates * fractions, 1)
        previous_loads[self._arc_starts] = 0
        slower_load = self._from_first.accumulate(previous_loads)
        remaining_weight = self._from_last.accumulate((weights * fractions)[::-1])[::-1]
        levels = np.maximum(self.capacities - slower_load, 0.0) / remaining_weight

        # The last entry stands for an arc on which no flow has reached its target.
        at_target = np.append(np.flatnonzero(rates >= levels * weights * (1 - _TIE)), len(rates))
        first_at_target = at_target[np.searchsorted(at_target, self._arc_starts)].repeat(self._arc_sizes)
        positions = np.arange(len(rates))
        return levels[np.minimum(positions, first_at_target)] * weights, positions < first_at_target


class _RunningTotals:
    """Running totals that restart with each run of the given `sizes`. One long sum would lose the small runs."""

    def __init__(self, sizes: Ints) -> None:
        offsets = offsets_of(sizes)
        is_long = sizes > _LONG_RUN
        self._long_runs = [slice(offsets[run], offsets[run + 1]) for run in np.flatnonzero(is_long)]
        self._in_short_runs = np.flatnonzero(~is_long.repeat(sizes))
        self._ranks = self._in_short_runs - offsets[:-1][~is_long].repeat(sizes[~is_long])

    def accumulate(self, values: Floats) -> Floats:
        """Replace `values` by their running totals, and return them."""
        for run in self._long_runs:
            np.add.accumulate(values[run], out=values[run])
        # The short runs are summed together, in strides that double.
        totals = values[self._in_short_runs]
        max_rank = self._ranks.max(initial=0)
        stride = 1
        while stride <= max_rank:
            totals[stride:] += totals[:-stride] * (self._ranks[stride:] >= stride)
            stride *= 2
        values[self._in_short_runs] = totals
        return values


def synchronous(
    problem: Problem, *, alpha: float = 0.1, beta: float = 0.1, start: ArrayLike = 0.0, ends_only: bool = False
) -> Iterator[Floats]:
    """Yield every flow's rate in slot 0, which is `start`, and in each later slot, without end.

    These are the paper's rates, which may overload a link on the way. With `ends_only`, only hosts decide.

    >>> from fairmeter import Flow, Link, Network
    >>> slots = synchronous(Problem(Network([Link("a", "b", 10)]), [Flow("x", "a", "b")]), alpha=0.5)
    >>> [next(slots).item() for _ in range(3)]
    [0.0, 5.0, 7.5]
    """
    routing = problem.routing
    _validate_steps(alpha, beta)
    crossings, demands, rates = _initial_state(routing, start, ends_only=ends_only)
    while True:
        yield _per_flow(routing, rates)
        rates = crossings.next_rates(rates, demands, alpha, beta)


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
    """Yield every flow's rate at time 0 and after each `TICK`, without end (section IV-D). Times are seconds.

    Each host and link draws a control interval from the range `intervals`, and an offset. It sees a rate, and
    its answer reaches the sender, after the delay between the two. That is the links' delay or, if each
    flow's `round_trips` are given, none at the source and half the round trip elsewhere. A flow is silent
    and unknown to the network until it `joins`.
    """
    routing = problem.routing
    _validate_steps(alpha, beta)
    crossings, demands, rates = _initial_state(routing, start, ends_only=ends_only)
    if not TICK <= intervals[0] <= intervals[1] < np.inf:
        raise InputError(f"intervals must be a shortest and a longest time of at least {TICK} s, not {intervals}")

    # From here on, times are ticks.
    rng = np.random.default_rng(seed)
    periods = _to_ticks(rng.uniform(*intervals, len(problem.network.capacities)))
    offsets = rng.integers(periods)
    delays = _to_ticks(_delays(routing, crossings, round_trips))
    join_times = _to_ticks(_per_path(routing, joins, "joins"))
    known_from = join_times[crossings.paths] + delays
    depth = int(delays.max(initial=0)) + 1
    if depth * len(delays) > _MAX_IN_FLIGHT:
        raise InputError(f"a delay of {depth * TICK:g} s is too long to simulate asynchronously for these flows")

    allowed = rates[crossings.paths]  # each crossing's last answer to have reached its sender
    rates = np.where(join_times > 0, 0.0, rates)
    # Ring buffers, by tick: the rates that were sent, and the answers that will arrive.
    sent = np.tile(rates, (depth, 1))
    answers = np.full((depth, len(delays)), np.nan)
    for now in count(1):
        yield _per_flow(routing, rates)
        sent[now % depth] = rates
        due = np.flatnonzero((now % periods == offsets)[crossings.arcs] & (now >= known_from))
        if len(due):
            seen = sent[(now - delays[due]) % depth, crossings.paths[due]]
            answers[(now + delays[due]) % depth, due] = crossings.subset(due).expected(seen, alpha, beta)
        arriving = answers[now % depth]
        np.copyto(allowed, arriving, where=~np.isnan(arriving))
        arriving.fill(np.nan)
        rates = crossings.min_per_path(allowed, np.where(now >= join_times, demands, 0.0))


def longest_round_trip(routing: Routing) -> float:
    """Return twice the delay of the slowest path in seconds, with a `TICK` more for each hop to cover rounding."""
    arc_delays = np.repeat([link.delay + TICK for link in routing.problem.network.links], 2)
    path_delays = _subflow_paths(routing).incidence[:, : len(arc_delays)] @ arc_delays
    return 2 * float(np.max(path_delays, initial=0.0))


def _validate_steps(alpha: float, beta: float) -> None:
    if not (0 < alpha < 1 and 0 < beta < 1):
        raise InputError(f"alpha and beta must be between 0 and 1, not {alpha} and {beta}")


def _initial_state(routing: Routing, start: ArrayLike, *, ends_only: bool) -> tuple[Crossings, Floats, Floats]:
    """Return the crossings that decide, and each path's demand and first rate."""
    crossings = Crossings.of(routing, ends_only=ends_only)
    demands = routing.problem.demands[routing.owners]
    unlimited = routing.owners[np.isinf(crossings.min_per_path(crossings.capacities, demands))]
    if len(unlimited):
        cause = "nothing limits it at its ends" if ends_only else "nothing limits it"
        raise InputError(
            f"{cause}; give it a demand, or give a host a capacity",
            subject=Subject("flow", routing.problem.flows[unlimited[0]].name),
        )
    return crossings, demands, np.minimum(_per_path(routing, start, "start"), demands)


def _delays(routing: Routing, crossings: Crossings, round_trips: ArrayLike | None) -> Floats:
    """Return the one-way delay in seconds from the sender to each crossing, by the slowest way there."""
    at_source = crossings.arcs == routing.problem.access_arcs[0, routing.owners[crossings.paths]]
    if round_trips is not None:
        return np.where(at_source, 0.0, _per_path(routing, round_trips, "round_trips")[crossings.paths] / 2)
    links = routing.problem.network.links
    subflows = _subflow_paths(routing)
    to_arc: dict[tuple[int, int], float] = {}
    to_sink = [0.0] * len(routing)
    for row, flow in enumerate(routing.owners.tolist()):
        for path in subflows.paths_of(flow):
            delay = 0.0
            for arc in subflows.arcs_of(path):
                to_arc[row, arc] = max(delay, to_arc.get((row, arc), 0.0))
                delay += links[arc // 2].delay
            to_sink[row] = max(delay, to_sink[row])
    pairs = zip(crossings.paths.tolist(), crossings.arcs.tolist(), strict=True)
    return np.where(at_source, 0.0, [to_arc.get((row, arc), to_sink[row]) for row, arc in pairs])


def _subflow_paths(routing: Routing) -> Routing:
    """Return the paths that traffic takes. Under ECMP, one row of `routing` stands for several."""
    return routing if routing.spread is None else routing.problem.fixed_paths[0]


def _to_ticks(seconds: Floats) -> Ints:
    return np.rint(seconds / TICK).astype(np.intp)


def _per_path(routing: Routing, given: ArrayLike, name: str) -> Floats:
    """Validate the argument `name`, which is one number or one for each flow, and return its value for each path."""
    values = np.asarray(given, dtype=np.float64)
    flows = len(routing.problem.flows)
    if values.shape not in ((), (flows,)) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} must be one number, or one for each of the {flows} flows, finite and not negative")
    return np.broadcast_to(values, flows)[routing.owners]


def _per_flow(routing: Routing, path_rates: Floats) -> Floats:
    rates = np.zeros(len(routing.problem.flows))
    rates[routing.owners] = path_rates
    return rates
