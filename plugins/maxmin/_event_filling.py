"""Progressive filling with minimums, priorities and groups, from one event to the next.

Every flow starts at its minimum, and each priority is one filling, the highest first. At time t of a filling:

- A flow with no group has its weight times t, but no less than its minimum.
- A group's total is the group's weight times t, but no less than the sum of its minimums. Each of its flows has its
  own weight times the group's *level*, but no less than its minimum.
- A flow stops when it reaches its demand or one of its links is full. A group's limit is one more link.

So all rates are linear in time between events: a link fills, a group starts to rise, a flow leaves its minimum, or a
flow reaches its demand. This is textbook progressive filling, under the rule of docs/policies/promises.md.

There are at most two events for each flow, and one for each link and each group. An event costs a few vector
operations over the links and the groups, whatever the number of flows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, hstack

from fairmeter import Floats, InputError, Ints, Problem, Subject
from fairmeter.plugins.maxmin._check import DEMAND, LIMIT
from fairmeter.plugins.maxmin._filling import RESUM_BELOW, TIE, fill

_MAX_WEIGHT_RATIO = 1e12  # within a group
_RESIDUE = 4e-11  # of a capacity; if minimums and higher priorities leave less, that is rounding

_WAITING, _RISING, _STOPPED = range(3)  # a flow waits at its minimum, rises with its group's level, and stops


def fill_by_priority(problem: Problem, flows: Ints, incidence: csr_array) -> tuple[Floats, Ints]:
    """Return the rates of `flows`, which are the rows of `incidence`, and for each an arc, `DEMAND` or `LIMIT`."""
    _require_close_weights(problem)
    incidence, capacities = _with_group_limits(problem, flows, incidence)
    rates = problem.minimums[flows]
    bottlenecks = np.empty(len(flows), dtype=np.intp)
    spare = capacities - incidence.T @ rates

    priorities = problem.priorities[flows]
    order = np.argsort(-priorities, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(priorities[order])) + 1):
        members = flows[rows]
        minimums = problem.minimums[members]
        crossings = incidence[rows]
        spare[spare < _RESIDUE * capacities] = 0
        if minimums.any() or np.any(problem.memberships[members] >= 0):
            rates[rows], bottlenecks[rows] = _EventFilling(problem, members, crossings, spare).run()
        else:
            rates[rows], bottlenecks[rows] = fill(crossings, spare, problem.demands[members], problem.weights[members])
        spare -= crossings.T @ (rates[rows] - minimums)
    bottlenecks[bottlenecks >= len(problem.network.capacities)] = LIMIT
    return rates, bottlenecks


def _with_group_limits(problem: Problem, flows: Ints, incidence: csr_array) -> tuple[csr_array, Floats]:
    """Return the incidence and the capacities with one more link for each group's limit, which its flows cross."""
    groups = list(problem.used_groups.values())
    limited = [number for number, group in enumerate(groups) if group.limit is not None]
    limits = np.array([groups[number].limit for number in limited], dtype=np.float64)
    memberships = problem.memberships[flows]
    rows = np.flatnonzero(np.isin(memberships, limited))
    columns = np.searchsorted(limited, memberships[rows])
    crossings = csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(flows), len(limited)))
    return csr_array(hstack([incidence, crossings], format="csr")), np.append(problem.network.capacities, limits)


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
    breakpoints: list[tuple[float, int]]
    """Each level at which a flow leaves its minimum or reaches its demand, with that flow; the lowest is last."""
    rising_weight: int = 0
    """The total weight of its rising flows, in the unit of `_as_integers`."""


class _EventFilling:
    """The filling of one priority. Flows are numbered by their rows of `incidence`; `spare` excludes minimums."""

    def __init__(self, problem: Problem, flows: Ints, incidence: csr_array, spare: Floats) -> None:
        self._minimums = problem.minimums[flows]
        self._demands = problem.demands[flows]
        self._weights = problem.weights[flows]
        self._integer_weights, self._weight_unit = _as_integers(self._weights)
        self._states = np.where(self._minimums < self._demands, _WAITING, _STOPPED).tolist()
        self._final_levels = np.full(len(flows), np.inf)
        self._bottlenecks = np.full(len(flows), DEMAND, dtype=np.intp)

        numbers, group_of = np.unique(problem.memberships[flows], return_inverse=True)
        stated_weights = {number: group.weight for number, group in enumerate(problem.used_groups.values())}
        self._groups = [_FlowGroup(stated_weights.get(number), []) for number in numbers.tolist()]
        self._group_of: list[int] = group_of.tolist()
        self._list_breakpoints()
        self._links = _LinkLoads(incidence, spare, self._weights, group_of)

        # A group waits until its share covers its minimums. Until then its level counts that time up to zero.
        reserved = np.bincount(group_of, self._minimums).tolist()
        self._levels = np.zeros(len(self._groups))
        for number, group in enumerate(self._groups):
            if group.weight is not None:
                self._levels[number] = -reserved[number] / group.weight
        self._speeds = np.ones(len(self._groups))  # of the levels
        self._next_levels = np.zeros(len(self._groups))  # at which each group has its next event

    def _list_breakpoints(self) -> None:
        levels = np.append(self._minimums / self._weights, self._demands / self._weights)
        flows = np.tile(np.arange(len(self._weights)), 2)
        order = np.argsort(-levels, kind="stable")
        for level, flow in zip(levels[order].tolist(), flows[order].tolist(), strict=True):
            if level < math.inf:
                self._groups[self._group_of[flow]].breakpoints.append((level, flow))

    def run(self) -> tuple[Floats, Ints]:
        """Play every event, and return the rates and each flow's bottleneck: a link's number, or `DEMAND`."""
        self._stop_flows_on(self._links.advance(0.0))
        with np.errstate(divide="ignore", over="ignore"):  # what does not move takes for ever
            while True:
                group_waits = (self._next_levels - self._levels) / self._speeds
                first = int(group_waits.argmin())
                group_wait = max(group_waits[first], 0.0)  # rounding can carry a level past its event
                step = min(group_wait, self._links.time_to_next_full())
                if step == math.inf:
                    break
                self._levels += self._speeds * step
                changed = self._stop_flows_on(self._links.advance(step))
                if step == group_wait:
                    self._levels[first] = self._next_levels[first]
                    changed.add(first)
                for number in changed:
                    self._update_group(number)

        rates = np.maximum(self._weights * self._final_levels, self._minimums)
        has_demand = (self._bottlenecks == DEMAND) | (rates >= self._demands * (1 - TIE))
        return np.where(has_demand, self._demands, rates), np.where(has_demand, DEMAND, self._bottlenecks)

    def _stop_flows_on(self, full_links: list[int]) -> set[int]:
        """Stop the flows that cross these links, and return their groups."""
        groups = set()
        for link in reversed(full_links):  # in a tie, a group's limit is named before a link
            for flow in self._links.flows_on(link):
                if self._states[flow] != _STOPPED:
                    self._stop(flow)
                    self._bottlenecks[flow] = link
                    groups.add(self._group_of[flow])
        return groups

    def _update_group(self, number: int) -> None:
        """Pass the breakpoints that a group has reached, and set its speed and its next event."""
        group = self._groups[number]
        level = float(self._levels[number])
        if level < 0:  # it has not started
            return
        self._next_levels[number] = math.inf
        while group.breakpoints:
            next_level, flow = group.breakpoints[-1]
            state = self._states[flow]
            if state != _STOPPED and next_level > level:
                if group.rising_weight or group.weight is None:
                    self._next_levels[number] = next_level
                    break
                # The group's total must keep rising, so the level jumps to the first flow that waits at its minimum.
                level = self._levels[number] = next_level
            group.breakpoints.pop()
            if state == _WAITING:
                self._start(flow)
            elif state == _RISING:
                self._stop(flow)

        if group.weight is None:
            speed = 1.0
        elif group.rising_weight:
            speed = group.weight / (group.rising_weight * self._weight_unit)
        else:
            speed = 0.0
        self._speeds[number] = speed
        self._links.set_group_speed(number, speed)

    def _start(self, flow: int) -> None:
        self._states[flow] = _RISING
        self._groups[self._group_of[flow]].rising_weight += self._integer_weights[flow]
        self._links.add_flow(flow, sign=1)

    def _stop(self, flow: int) -> None:
        number = self._group_of[flow]
        if self._states[flow] == _RISING:
            self._groups[number].rising_weight -= self._integer_weights[flow]
            self._links.add_flow(flow, sign=-1)
        self._states[flow] = _STOPPED
        self._final_levels[flow] = self._levels[number]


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
