"""What was in force over the course of a run: its phases, the allocations and the senders' rates."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

from fairmeter._model import links_down
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import kbps
from fairmeter.controller._status import Status
from fairmeter.lab._measurement._recording import Window
from fairmeter.lab._traffic._flow_plans import SendRate, StreamKey

_K = TypeVar("_K", bound=Hashable)
_V = TypeVar("_V")

_UNMETERED = -1.0  # stands for an allocation of None, since in `_StepFunctions` that means absent


class _StepFunctions(Generic[_K, _V]):
    """Values, by key, that hold from one change to the next. A key may be absent for a time."""

    def __init__(self) -> None:
        self._times: dict[_K, list[float]] = defaultdict(list)
        self._values: dict[_K, list[_V | None]] = defaultdict(list)
        self._current: Mapping[_K, _V] = {}

    def set(self, when: float, values: Mapping[_K, _V]) -> None:
        """Record that from `when` on these values hold, and no others."""
        for key in {**self._current, **values}:
            if values.get(key) != self._current.get(key):
                times = self._times[key]
                times.append(max(when, times[-1]) if times else when)
                self._values[key].append(values.get(key))
        self._current = values

    def during(self, key: _K, window: Window) -> list[tuple[float, _V]]:
        """Return a key's values in a window, each after the share of the window for which it held."""
        times = self._times.get(key, [])
        start, end = window
        held = []
        for number in range(max(bisect_right(times, start) - 1, 0), bisect_right(times, end)):
            next_change = times[number + 1] if number + 1 < len(times) else math.inf
            seconds = min(end, next_change) - max(start, times[number])
            value = self._values[key][number]
            if seconds > 0 and value is not None:
                held.append((seconds / (end - start), value))
        return held

    def changes(self, key: _K) -> list[tuple[float, _V | None]]:
        """Return each time at which a key's value changed, with the new value, or None if the key went."""
        return list(zip(self._times.get(key, []), self._values.get(key, []), strict=True))

    def all_keys(self) -> list[_K]:
        """Return every key that there has been."""
        return list(self._times)


class EventLabel(NamedTuple):
    """An event as a result names it."""

    kind: str
    text: str


class DropRule(NamedTuple):
    """A time for which a flow had no path, so that its first switch dropped all its packets."""

    window: Window
    has_failure: bool  # whether a link was down


@dataclass
class Phase:
    """A stretch of a run, from some events to the next."""

    start: float
    events: list[EventLabel]
    scenario: Scenario  # with the flows that are active in it, and the network as it is then
    version: int = 0  # of the controller's intent for it
    installed: float | None = None  # when the switches confirmed its allocation
    description: dict[str, Any] | None = None  # of its last allocation; see `ControllerClient.describe`

    @property
    def links_down(self) -> tuple[int, ...]:
        """The numbers of the links that are down."""
        return links_down(self.scenario.network)


class History:
    """The run so far."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        # Each message, with the time at which it was first given.
        self.errors: dict[str, float] = {}
        self.warnings: dict[str, float] = {}
        self.interference: dict[str, float] = {}  # others' rules, and their changes to ours
        self.controller_outages: list[Window] = []  # for which the user had killed it; the last may have no end
        self.has_bridged_flows = False  # whether any flow was left to the bridges, which takes no label
        self._last_status: Status | None = None
        self._allocations: _StepFunctions[str, float] = _StepFunctions()
        self._subflows: _StepFunctions[StreamKey, Subflow] = _StepFunctions()
        self._subflow_numbers: dict[str, set[int]] = defaultdict(set)
        self._drop_rules: _StepFunctions[str, bool] = _StepFunctions()  # each with whether a link is down
        self._ack_rates: _StepFunctions[int, float] = _StepFunctions()  # by arc
        self._send_rates: _StepFunctions[StreamKey, SendRate] = _StepFunctions()
        self._expected_rates: _StepFunctions[str, float] = _StepFunctions()

    def add_status(self, when: float, status: Status) -> None:
        """Record what the controller has installed, and what it complains of."""
        self._allocations.set(when, {name: _UNMETERED if rate is None else rate for name, rate in status.rates.items()})
        subflows = {(name, subflow.number): subflow for name, group in status.subflows.items() for subflow in group}
        self._subflows.set(when, subflows)
        for name, number in subflows:
            self._subflow_numbers[name].add(number)
        pathless = [name for name, group in status.subflows.items() if not group]
        self._drop_rules.set(when, dict.fromkeys(pathless, bool(status.links_down)))
        self._ack_rates.set(when, status.acks)

        drift = status.drift_since(self._last_status or status)
        self._last_status = status
        self.has_bridged_flows |= bool(status.path_warnings)
        for text in status.errors:
            self.errors.setdefault(text, when)
        for text in (*status.foreign, *drift):
            self.interference.setdefault(text, when)
        for text in status.warnings:
            if text not in status.foreign:
                self.warnings.setdefault(text, when)

        if self._confirms_latest_phase(status):
            for phase in reversed(self.phases):
                if phase.installed is not None:
                    break
                phase.installed = max(when, phase.start)

    def add_send_rates(self, when: float, rates: Mapping[StreamKey, SendRate], expected: Mapping[str, float]) -> None:
        """Record what the senders may send, and what should therefore arrive of each metered flow."""
        self._send_rates.set(when, rates)
        self._expected_rates.set(when, expected)

    def set_controller_running(self, when: float, *, running: bool) -> None:
        """Record that the user has started or killed the controller."""
        is_down = bool(self.controller_outages) and self.controller_outages[-1][1] == math.inf
        if running and is_down:
            self.controller_outages[-1] = self.controller_outages[-1][0], when
        elif not running and not is_down:
            self.controller_outages.append((when, math.inf))

    def mean_allocation(self, name: str, window: Window) -> float | None:
        """Return a flow's mean allocation, or None if it was not metered throughout."""
        rates = self._allocations.during(name, window)
        if any(rate == _UNMETERED for _, rate in rates):
            return None
        return _weighted_sum(rates)

    def mean_expected(self, name: str, window: Window) -> float:
        """Return the mean rate that should have arrived of a flow."""
        return _weighted_sum(self._expected_rates.during(name, window))

    def mean_status(self, names: Iterable[str], window: Window) -> Status:
        """Return some flows' mean allocations, and their subflows at their mean rates, on their last paths."""
        subflows = {name: self._mean_subflows(name, window) for name in names}
        return Status(
            rates={name: self.mean_allocation(name, window) for name in subflows},
            subflows=subflows,
            acks={arc: _weighted_sum(self._ack_rates.during(arc, window)) for arc in self._ack_rates.all_keys()},
        )

    def mean_send_rates(self, window: Window) -> dict[StreamKey, SendRate]:
        """Return the mean limit of each stream that had one."""
        means = {}
        for key in self._send_rates.all_keys():
            if held := self._send_rates.during(key, window):
                means[key] = SendRate(_weighted_sum((share, rate.limit) for share, rate in held))
        return means

    def mean_send_rate(self, key: StreamKey, window: Window) -> float:
        """Return a stream's mean limit in a window."""
        return _weighted_sum((share, rate.limit) for share, rate in self._send_rates.during(key, window))

    def peak_send_rate(self, key: StreamKey, window: Window) -> float:
        """Return a stream's highest limit in a window."""
        return max((rate.limit for _, rate in self._send_rates.during(key, window)), default=0.0)

    def expected_changes(self, name: str) -> list[tuple[float, float | None]]:
        """Return each time at which the rate that should arrive of a flow changed, with the new one if it has any."""
        return self._expected_rates.changes(name)

    def paths_of(self, name: str) -> set[tuple[int, ...]]:
        """Return the arcs of every path that a flow has had."""
        changes = [
            change for number in self._subflow_numbers[name] for change in self._subflows.changes((name, number))
        ]
        return {subflow.path.arcs for _, subflow in changes if subflow}

    def first_installed(self, name: str) -> tuple[float, bool] | None:
        """Return when a flow was first installed, and whether it was then allocated nothing. None if it never was."""
        changes = self._allocations.changes(name)
        if not changes:
            return None
        when, rate = changes[0]
        return when, rate == 0

    def removed_at(self, name: str) -> float:
        """Return when a flow was last removed, or infinity if it is still there."""
        changes = self._allocations.changes(name)
        if not changes:
            return math.inf
        when, rate = changes[-1]
        return when if rate is None else math.inf

    def drop_rules(self, name: str) -> list[DropRule]:
        """Return the times for which a flow had no path. The last may have no end."""
        changes = pairwise([*self._drop_rules.changes(name), (math.inf, None)])
        return [
            DropRule((start, end), has_failure) for (start, has_failure), (end, _) in changes if has_failure is not None
        ]

    def was_dropped_by_rule(self, name: str, window: Window | None = None) -> bool:
        """Tell whether a flow was allocated too little for a meter: in a window, or else ever."""
        rates = self._allocations.during(name, window) if window else self._allocations.changes(name)
        return any(rate is not None and rate != _UNMETERED and not kbps(rate) for _, rate in rates)

    def _confirms_latest_phase(self, status: Status) -> bool:
        """Tell whether the controller has dealt with the latest phase: installed it, or failed to."""
        latest = self.phases[-1]
        if status.version < latest.version or status.disconnected:
            return False
        return bool(status.errors) or status.links_down == latest.links_down

    def _mean_subflows(self, name: str, window: Window) -> tuple[Subflow, ...]:
        means = []
        for number in sorted(self._subflow_numbers[name]):
            if held := self._subflows.during((name, number), window):
                _, last = held[-1]
                rate = _weighted_sum((share, subflow.path.rate) for share, subflow in held)
                ceiling = _weighted_sum((share, subflow.ceiling) for share, subflow in held)
                means.append(replace(last, path=replace(last.path, rate=rate), ceiling=ceiling))
        return tuple(means)


def _weighted_sum(held: Iterable[tuple[float, float]]) -> float:
    return sum((share * value for share, value in held), 0.0)
