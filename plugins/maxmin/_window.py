"""One step of filling with groups: when each link of a window fills, and how far each flow rises until then.

A flow that stops speeds up the rest of its group, on every other link, so the links cannot be settled one by one
at NumPy's pace. Their times are found together instead, by Newton's method on what is piecewise linear.
Times count from the start of the step, and levels (rates over weights) from each group's level then.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairmeter import Floats, Ints
from fairmeter.plugins.maxmin._clock import Climbers, Clock, Lines

PRECISION = 1e-11  # relative, of times and of loads
_MOST_PASSES = 24
_SHORT = 0.01  # of a link's time; a shorter leap is only keeping up with the other links
_RECOVERY = 1.4  # by which a shortened leap may grow again in each pass


@dataclass(frozen=True)
class Window:
    """Links with their `spare` capacity. Climber `flows[k]` puts the share `parts[k]` of its rise on `links[k]`."""

    flows: Ints
    links: Ints
    parts: Floats
    spare: Floats
    capacities: Floats


class Outcome(NamedTuple):
    """Each climber's last level and the link that stopped it or else -1; when each link fills; the passes taken."""

    levels: Floats
    stopped_by: Ints
    full_at: Floats
    passes: int


def climb(
    climbers: Climbers, window: Window, levels: Floats, full_at: Floats, now: float, length: float
) -> Outcome | None:
    """Play a step of this `length`, from a guess at the groups' last `levels` and the times when the links fill.

    None if the step is too long to solve.
    """
    step, clock = _Step(climbers, window, length), Clock(climbers, length)
    delays = climbers.delays[climbers.groups]
    state = step.at(Lines(np.zeros(len(delays)), delays, levels[climbers.groups] / (length - delays)), full_at)
    for passes in range(1, _MOST_PASSES + 1):
        stops, levels = state
        lines = step.pooled(clock.lines(levels), step.pools(state, full_at))
        state = step.at(lines, full_at)
        excess = step.excess(state.levels)
        on_time = np.abs(state.levels - levels) <= PRECISION * (now + stops) * lines.speeds
        if on_time.all() and not step.misses(excess, full_at).any():
            return Outcome(state.levels, step.binding(state, full_at), full_at, passes)
        full_at = step.improved(lines, state, excess, full_at)
        state = step.at(lines, full_at)
    return None


class _State(NamedTuple):
    """For each climber: when its first link fills or the step ends, and its level then."""

    stops: Floats
    levels: Floats


class _Step:
    """The links' side: when each would fill, if every climber kept to its line. `length` stands for never."""

    def __init__(self, climbers: Climbers, window: Window, length: float) -> None:
        self._climbers, self._window, self._length = climbers, window, length
        self._loading = window.parts * climbers.weights[window.flows]
        self._strides = np.full(len(window.spare), length)
        self._tried: tuple[Floats, Floats] = np.zeros(len(window.spare)), np.zeros(len(window.spare))
        # The flows of one group that one link stops are a pool, and so are those that no link stops.
        pairs = climbers.groups[window.flows] * len(window.spare) + window.links
        self._pools = len(climbers.delays) + np.unique(pairs, return_inverse=True)[1]

    def _per_link(self, per_hop: Floats) -> Floats:
        sums = np.bincount(self._window.links, self._loading * per_hop, len(self._window.spare))
        return sums.astype(np.float64, copy=False)

    def at(self, lines: Lines, full_at: Floats) -> _State:
        stops = np.full(len(lines.levels), self._length)
        np.minimum.at(stops, self._window.flows, full_at[self._window.links])
        levels = lines.levels + lines.speeds * (stops - lines.times)
        return _State(stops, np.minimum(np.maximum(levels, self._climbers.starts), self._climbers.tops))

    def pools(self, state: _State, full_at: Floats) -> Ints:
        """The number of each climber's pool."""
        hops, pools = self._binding_hops(state, full_at), self._climbers.groups.copy()
        pools[self._window.flows[hops]] = self._pools[hops]
        return pools

    def pooled(self, lines: Lines, pools: Ints) -> Lines:
        """Put each pool on the line of its lowest flow. Left apart, each would count on the others' standing still."""
        climbers, levels = self._climbers, lines.levels
        content = levels >= climbers.tops
        lowest = np.full(pools.max(initial=0) + 1, np.inf)
        np.minimum.at(lowest, pools, np.where(content, np.inf, levels))
        leaders, own = np.zeros(len(lowest), dtype=np.intp), np.arange(len(pools))
        low = np.flatnonzero(levels == lowest[pools])
        leaders[pools[low]] = low
        # A flow that has its demand learns nothing from one that has not yet left its floor.
        has_risen = np.zeros(len(lowest), dtype=bool)
        has_risen[pools[low]] = levels[low] > climbers.starts[low]
        followed = np.where(content & ~has_risen[pools], own, leaders[pools])
        return Lines(levels[followed], lines.times[followed], lines.speeds[followed])

    def excess(self, levels: Floats) -> Floats:
        """What each link would carry beyond its capacity."""
        return self._per_link((levels - self._climbers.starts)[self._window.flows]) - self._window.spare

    def misses(self, excess: Floats, full_at: Floats) -> Floats:
        """The excess of each link that is overloaded, or that stops flows without being full. Zero for the others."""
        allowed = PRECISION * self._window.capacities
        return excess * ((excess > allowed) | ((excess < -allowed) & (full_at < self._length)))

    def improved(self, lines: Lines, state: _State, excess: Floats, full_at: Floats) -> Floats:
        """A Newton step for each link. One that is overloaded starts from when the last of its flows stopped."""
        climbers, flows, links = self._climbers, self._window.flows, self._window.links
        content_at = lines.times + (climbers.tops - lines.levels) / lines.speeds
        rose_until = (np.minimum(state.stops, content_at) * (state.levels > climbers.starts))[flows]
        last = np.zeros(len(full_at))
        np.maximum.at(last, links, rose_until)
        since = np.where(excess > 0, last, full_at)
        slopes = self._per_link(lines.speeds[flows] * (rose_until >= since[links]))
        idle = np.where(self.misses(excess, full_at) < 0, self._length, full_at)
        with np.errstate(divide="ignore", invalid="ignore"):
            improved = np.where(slopes > 0, np.clip(since - excess / slopes, since / 2, self._length), idle)
        # Newton's method can leap to and fro over a bend for ever, so a long leap that overshoots shortens the next.
        tried_at, tried_excess = self._tried
        leaps = np.abs(full_at - tried_at)
        overshot = (
            (excess * tried_excess < 0) & (leaps > _SHORT * full_at) & (3 * np.abs(excess) > np.abs(tried_excess))
        )
        self._strides = np.where(overshot, leaps / 2, self._strides * _RECOVERY)
        self._tried = full_at, excess
        return np.clip(improved, since - self._strides, full_at + self._strides)

    def _binding_hops(self, state: _State, full_at: Floats) -> Ints:
        times = full_at[self._window.links]
        return np.flatnonzero((times == state.stops[self._window.flows]) & (times < self._length))

    def binding(self, state: _State, full_at: Floats) -> Ints:
        hops = self._binding_hops(state, full_at)
        stopped_by = np.full(len(state.stops), -1, dtype=np.intp)
        stopped_by[self._window.flows[hops]] = self._window.links[hops]
        return stopped_by
