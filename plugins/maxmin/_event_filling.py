"""Progressive filling with minimums, priorities and groups, from one event to the next.

Every flow starts at its minimum, and each priority is one filling, the highest first. At time t of a filling:

- A flow with no group has its weight times t, but no less than its minimum.
- A group's total is the group's weight times t, but no less than the sum of its minimums. Each of its flows has its
  own weight times the group's *level*, but no less than its minimum.
- A flow stops when it reaches its demand, one of its links is full, or its group reaches its limit.

So all rates are linear in time between events: a link fills, a group starts to rise or reaches its limit, or a flow
leaves its minimum or reaches its demand. This is textbook progressive filling, under the rule of
docs/policies/promises.md.

There are at most two events for each flow and each group, and one for each link. An event costs a few vector operations
over the links, whatever the number of flows and groups. Time is counted in *ticks*, whole numbers that are fine enough
for any float, so that a short step after a long one loses no digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins.maxmin._check import DEMAND, LIMIT
from fairmeter.plugins.maxmin._filling import RESUM_BELOW, TIE, fill

_MAX_WEIGHT_RATIO = 1e12  # within a group
_RESIDUE = 4e-11  # of a capacity; if minimums and higher priorities leave less, that is rounding
_TICKS_PER_UNIT = 2**1074  # every float is a whole multiple of 2 ** -1074

_WAITING, _RISING, _STOPPED = range(3)  # a flow waits at its minimum, rises with its group's level, and stops


def fill_by_priority(problem: Problem, flows: Ints, incidence: csr_array) -> tuple[Floats, Ints]:
    """Return the rates of `flows`, which are the rows of `incidence`, and for each an arc, `DEMAND` or `LIMIT`."""
    _require_close_weights(problem)
    capacities = problem.network.capacities
    # These have an entry for each group. The last is for the flows that have none.
    limits = np.array([math.inf if group.limit is None else group.limit for group in problem.used_groups.values()])
    limits = np.append(limits, math.inf)
    group_of = problem.memberships[flows] % len(limits)
    rates = problem.minimums[flows]
    bottlenecks = np.empty(len(flows), dtype=np.intp)
    spare = capacities - incidence.T @ rates
    allowances = limits - np.bincount(group_of, rates, len(limits))

    priorities = problem.priorities[flows]
    order = np.argsort(-priorities, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(priorities[order])) + 1):
        members = flows[rows]
        minimums = problem.minimums[members]
        crossings = incidence[rows]
        spare[spare < _RESIDUE * capacities] = 0
        allowances[allowances < _RESIDUE * limits] = 0
        if minimums.any() or np.any(problem.memberships[members] >= 0):
            rates[rows], bottlenecks[rows] = _EventFilling(problem, members, crossings, spare, allowances).run()
        else:
            rates[rows], bottlenecks[rows] = fill(crossings, spare, problem.demands[members], problem.weights[members])
        spare -= crossings.T @ (rates[rows] - minimums)
        allowances -= np.bincount(group_of[rows], rates[rows] - minimums, len(limits))
    return rates, bottlenecks


def _require_close_weights(problem: Problem) -> None:
    grouped = np.flatnonzero(problem.memberships >= 0)
    groups = problem.memberships[grouped]
    heaviest = np.zeros(len(problem.used_groups))
    np.maximum.at(heaviest, groups, problem.weights[grouped])
    too_light = grouped[problem.weights[grouped] * _MAX_WEIGHT_RATIO < heaviest[groups]]
    if len(too_light):
        flow = problem.flows[too_light[0]]
        raise InputError(
            f"weights in group {flow.group} must be within {_MAX_WEIGHT_RATIO:g} times",
            subject=Subject("flow", flow.name),
        )


@dataclass(slots=True)
class _FlowGroup:
    """Flows that share a level. Those with no group are one of these too: it has no `weight`, and its level is time."""

    weight: float | None
    flows: list[int] = field(default_factory=list)
    breakpoints: list[tuple[float, int]] = field(default_factory=list)
    """Each level at which a flow leaves its minimum or reaches its demand, with that flow; the lowest is last."""
    rising_weight: int = 0
    """The total weight of its rising flows, in the unit of `_as_integers`."""
    level: float = 0.0
    """Its level at the tick `updated`. While its share does not cover its minimums, this counts up to zero."""
    updated: int = 0
    speed: float = 1.0
    next_level: float = 0.0
    """The level of its next event, which it reaches at the tick `due`."""
    due: int | None = None

    def catch_up(self, now: int) -> None:
        """Bring the level to the tick `now`."""
        if now == self.due:
            self.level = self.next_level
            self.due = None
        elif now != self.updated:
            self.level += self.speed * ((now - self.updated) / _TICKS_PER_UNIT)
        self.updated = now


class _Limit(NamedTuple):
    """A group reaches its limit at the tick `due`. From the tick `tied` on, only rounding keeps it from there."""

    tied: int
    due: int
    group: int


class _EventFilling:
    """The filling of one priority. Flows are numbered by their rows of `incidence`.

    `spare` is what each link has left, and `allowances` what each of the problem's groups has. Both exclude minimums.
    """

    def __init__(self, problem: Problem, flows: Ints, incidence: csr_array, spare: Floats, allowances: Floats) -> None:
        self._minimums = problem.minimums[flows]
        self._demands = problem.demands[flows]
        self._weights = problem.weights[flows]
        self._integer_weights, self._weight_unit = _as_integers(self._weights)
        self._states = np.where(self._minimums < self._demands, _WAITING, _STOPPED).tolist()
        self._final_levels = np.full(len(flows), np.inf)
        self._bottlenecks = np.full(len(flows), DEMAND, dtype=np.intp)

        numbers, group_of = np.unique(problem.memberships[flows], return_inverse=True)
        stated_weights = {number: group.weight for number, group in enumerate(problem.used_groups.values())}
        self._groups = [_FlowGroup(stated_weights.get(number)) for number in numbers.tolist()]
        self._group_of: list[int] = group_of.tolist()
        for flow, number in enumerate(self._group_of):
            self._groups[number].flows.append(flow)
        self._list_breakpoints()
        self._links = _LinkLoads(incidence, spare, self._weights, group_of)

        self._now = 0
        self._events: list[tuple[int, int]] = []  # a heap of ticks and groups; one that is not `due` then is stale
        self._limits: list[_Limit] = []  # the earliest is last
        self._schedule_groups(np.bincount(group_of, self._minimums).tolist(), allowances[numbers].tolist())

    def _list_breakpoints(self) -> None:
        levels = np.append(self._minimums / self._weights, self._demands / self._weights)
        flows = np.tile(np.arange(len(self._weights)), 2)
        order = np.argsort(-levels, kind="stable")
        for level, flow in zip(levels[order].tolist(), flows[order].tolist(), strict=True):
            if level < math.inf:
                self._groups[self._group_of[flow]].breakpoints.append((level, flow))

    def _schedule_groups(self, reserved: list[float], allowances: list[float]) -> None:
        """Set when each group starts, given the sum of its minimums, and when it would reach its limit."""
        for number, group in enumerate(self._groups):
            if group.weight is not None:
                group.level = -reserved[number] / group.weight
                rise = allowances[number] / group.weight
                if rise < math.inf:
                    due = _ticks(-group.level) + _ticks(rise) if rise else 0
                    self._limits.append(_Limit(due - _ticks(TIE * rise), due, number))
            self._schedule(number, 0.0)
        self._limits.sort(reverse=True)

    def _schedule(self, number: int, next_level: float) -> None:
        group = self._groups[number]
        group.next_level = next_level
        group.due = None
        wait = (next_level - group.level) / group.speed if group.speed else math.inf
        if wait < math.inf:
            group.due = self._now + _ticks(wait)
            heappush(self._events, (group.due, number))

    def run(self) -> tuple[Floats, Ints]:
        """Play every event, and return the rates and each flow's bottleneck: a link's number, `LIMIT` or `DEMAND`."""
        with np.errstate(divide="ignore", over="ignore"):  # what does not move takes for ever
            tick: int | None = 0
            while tick is not None:
                self._advance_to(tick)
                tick = self._next_tick()

        rates = np.maximum(self._weights * self._final_levels, self._minimums)
        has_demand = (self._bottlenecks == DEMAND) | (rates >= self._demands * (1 - TIE))
        return np.where(has_demand, self._demands, rates), np.where(has_demand, DEMAND, self._bottlenecks)

    def _next_tick(self) -> int | None:
        """Return the tick of the next event, or None if there is none."""
        events = self._events
        while events and self._groups[events[0][1]].due != events[0][0]:
            heappop(events)
        ticks = [events[0][0]] if events else []
        if self._limits:
            ticks.append(self._limits[-1].due)
        link_wait = self._links.time_to_next_full()
        if link_wait < math.inf:
            ticks.append(self._now + _ticks(link_wait))
        return min(ticks, default=None)

    def _advance_to(self, tick: int) -> None:
        """Let time pass, and play every event of that tick."""
        full_links = self._links.advance((tick - self._now) / _TICKS_PER_UNIT)
        self._now = tick
        changed = set()
        while self._limits and self._limits[-1].tied <= tick:  # in a tie, a group's limit is named before a link
            changed |= self._hold(self._groups[self._limits.pop().group].flows, LIMIT)
        for link in reversed(full_links):
            changed |= self._hold(self._links.flows_on(link), link)
        while self._events and self._events[0][0] == tick:
            changed.add(heappop(self._events)[1])
        for number in changed:
            self._update_group(number)

    def _hold(self, flows: list[int], bottleneck: int) -> set[int]:
        """Stop those of these flows that have not stopped yet, and return their groups."""
        groups = set()
        for flow in flows:
            if self._states[flow] != _STOPPED:
                self._stop(flow)
                self._bottlenecks[flow] = bottleneck
                groups.add(self._group_of[flow])
        return groups

    def _update_group(self, number: int) -> None:
        """Pass the breakpoints that a group has reached, and set its speed and its next event."""
        group = self._groups[number]
        group.catch_up(self._now)
        if group.level < 0:  # it has not started
            return
        next_event = math.inf
        while group.breakpoints:
            next_level, flow = group.breakpoints[-1]
            state = self._states[flow]
            if state != _STOPPED and next_level > group.level:
                if group.rising_weight or group.weight is None:
                    next_event = next_level
                    break
                # The group's total must keep rising, so the level jumps to the first flow that waits at its minimum.
                group.level = next_level
            group.breakpoints.pop()
            if state == _WAITING:
                self._start(flow)
            elif state == _RISING:
                self._stop(flow)

        if group.weight is None:
            group.speed = 1.0
        elif group.rising_weight:
            group.speed = group.weight / (group.rising_weight * self._weight_unit)
        else:
            group.speed = 0.0
        self._links.set_group_speed(number, group.speed)
        self._schedule(number, next_event)

    def _start(self, flow: int) -> None:
        self._states[flow] = _RISING
        self._groups[self._group_of[flow]].rising_weight += self._integer_weights[flow]
        self._links.add_flow(flow, sign=1)

    def _stop(self, flow: int) -> None:
        group = self._groups[self._group_of[flow]]
        group.catch_up(self._now)
        if self._states[flow] == _RISING:
            group.rising_weight -= self._integer_weights[flow]
            self._links.add_flow(flow, sign=-1)
        self._states[flow] = _STOPPED
        self._final_levels[flow] = group.level


class _LinkLoads:
    """Each link's spare capacity, and its *slope*: how fast its load rises.

    A *pair* is a group and a link that the group crosses. Its slope is the speed of the group's level times the weight
    of the group's rising flows on that link. So a change of speed costs one operation over the group's links, however
    many flows it has.
    """

    def __init__(self, incidence: csr_array, spare: Floats, weights: Floats, group_of: Ints) -> None:
        self._by_link = incidence.tocsc()
        self._spare = spare.copy()
        self._full_below = np.where(np.isfinite(spare), TIE * spare, 0.0)
        self._slopes = np.zeros(len(spare))
        self._resum_below = np.zeros(len(spare))

        # A hop is an entry of `incidence`: one flow on one link.
        hop_flows = np.arange(len(weights)).repeat(np.diff(incidence.indptr))
        keys, hop_pairs = np.unique(group_of[hop_flows] * len(spare) + incidence.indices, return_inverse=True)
        self._hop_offsets: list[int] = incidence.indptr.tolist()
        self._hop_pairs: list[int] = hop_pairs.tolist()
        self._hop_weights, self._weight_unit = _as_integers(weights[hop_flows] * incidence.data)

        pair_groups, self._pair_links = np.divmod(keys, len(spare))
        self._pair_integer_weights = [0] * len(keys)
        self._pair_weights = np.zeros(len(keys))
        self._pair_slopes = np.zeros(len(keys))
        group_offsets = np.searchsorted(pair_groups, np.arange(group_of.max() + 2))
        self._pairs_of_group = [slice(start, end) for start, end in pairwise(group_offsets.tolist())]
        link_ends = np.bincount(self._pair_links, minlength=len(spare)).cumsum()
        self._pairs_of_link = np.split(np.argsort(self._pair_links), link_ends[:-1])

    def flows_on(self, link: int) -> list[int]:
        """Return the flows that cross a link."""
        start, end = self._by_link.indptr[link : link + 2]
        flows: list[int] = self._by_link.indices[start:end].tolist()
        return flows

    def add_flow(self, flow: int, sign: int) -> None:
        """Add a flow's weight to its pairs, or with a `sign` of -1 remove it. `set_group_speed` must follow."""
        for hop in range(self._hop_offsets[flow], self._hop_offsets[flow + 1]):
            pair = self._hop_pairs[hop]
            self._pair_integer_weights[pair] += sign * self._hop_weights[hop]
            self._pair_weights[pair] = self._pair_integer_weights[pair] * self._weight_unit

    def set_group_speed(self, group: int, speed: float) -> None:
        """Update the slopes of a group's links, given the speed of its level."""
        pairs = self._pairs_of_group[group]
        slopes = self._pair_weights[pairs] * speed
        self._slopes[self._pair_links[pairs]] += slopes - self._pair_slopes[pairs]
        self._pair_slopes[pairs] = slopes

    def time_to_next_full(self) -> float:
        """Return the time in which the first link fills at the present slopes; infinite if none does."""
        # Subtracting a steep slope from a running total loses the gentle ones.
        for link in (self._slopes < self._resum_below).nonzero()[0].tolist():
            self._slopes[link] = self._pair_slopes[self._pairs_of_link[link]].sum()
            self._resum_below[link] = 0
        np.maximum(self._resum_below, self._slopes * RESUM_BELOW, out=self._resum_below)
        return float((self._spare / self._slopes).min(initial=math.inf))

    def advance(self, step: float) -> list[int]:
        """Let time pass, and return the links that have become full."""
        self._spare -= self._slopes * step
        full: list[int] = (self._spare <= self._full_below).nonzero()[0].tolist()
        for link in full:
            self._spare[link] = math.inf  # it has no rising flows from now on, and must not fill again
        return full


def _as_integers(weights: Floats) -> tuple[list[int], float]:
    """Return weights as whole multiples of one unit, and that unit. Their running totals are then exact."""
    unit = math.ulp(weights.min(initial=1.0))
    return list(map(int, (weights / unit).tolist())), unit


def _ticks(time: float) -> int:
    numerator, denominator = time.as_integer_ratio()
    return numerator << (_TICKS_PER_UNIT.bit_length() - denominator.bit_length())
