"""What was in force over the course of a run: events, allocations and senders' paces."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from fairmeter._model import links_down
from fairmeter._scenarios import Scenario
from fairmeter.controller._interface import Status, Subflow, kbps
from fairmeter.lab._measurement._recording import Window
from fairmeter.lab._traffic import SendRate, StreamKey

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class Steps(Generic[_Key, _Value]):
    """Values, by key, that hold from one change to the next. A key may be absent for a time."""

    def __init__(self) -> None:
        self._times: dict[_Key, list[float]] = defaultdict(list)
        self._values: dict[_Key, list[_Value | None]] = defaultdict(list)
        self._now: Mapping[_Key, _Value] = {}

    def set(self, when: float, values: Mapping[_Key, _Value]) -> None:
        """From `when` on these values hold, and no others."""
        for key in {**self._now, **values}:
            if values.get(key) != self._now.get(key):
                self._times[key].append(max([when, *self._times[key][-1:]]))
                self._values[key].append(values.get(key))
        self._now = values

    def during(self, key: _Key, window: Window) -> list[tuple[float, _Value]]:
        """A key's values in a window, each with the share of the window for which it held."""
        times, (start, end) = self._times.get(key, []), window
        found = []
        for number in range(max(bisect_right(times, start) - 1, 0), bisect_right(times, end)):
            span = min([end, *times[number + 1 : number + 2]]) - max(times[number], start)
            if span > 0 and (value := self._values[key][number]) is not None:
                found.append((span / (end - start), value))
        return found

    def changes(self, key: _Key) -> list[tuple[float, _Value | None]]:
        """Each time at which a key's value changed, with the new one, or None if it went."""
        return list(zip(self._times.get(key, []), self._values.get(key, []), strict=True))

    def keys(self) -> list[_Key]:
        """Every key that there has been."""
        return list(self._times)


@dataclass
class Phase:
    """A time at which something happened, and what stood from then on. `happened` holds (kind, text) pairs.

    `installed` is when the switches confirmed what followed, and `described` the allocation at the turn's end.
    """

    at: float
    happened: list[tuple[str, str]]
    standing: Scenario
    version: int = 0
    installed: float | None = None
    described: dict[str, Any] | None = None

    @property
    def down(self) -> tuple[int, ...]:
        """The numbers of the links that are down."""
        return links_down(self.standing.network)


_UNMETERED = -1.0


@dataclass
class History:
    """The run so far. `errors` and `warnings` hold the time at which the controller first gave each."""

    turns: list[Phase] = field(default_factory=list)
    errors: dict[str, float] = field(default_factory=dict)
    warnings: dict[str, float] = field(default_factory=dict)
    _status: Status | None = None
    _rates: Steps[str, float] = field(default_factory=Steps)
    _subflows: Steps[StreamKey, Subflow] = field(default_factory=Steps)
    _subflow_numbers: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    _paces: Steps[StreamKey, SendRate] = field(default_factory=Steps)
    _acks: Steps[int, float] = field(default_factory=Steps)
    _expected: Steps[str, float] = field(default_factory=Steps)

    def note_status(self, when: float, status: Status) -> None:
        """Note what the controller has installed."""
        self._rates.set(when, {name: _UNMETERED if rate is None else rate for name, rate in status.rates.items()})
        self._subflows.set(
            when, {(name, subflow.number): subflow for name, own in status.subflows.items() for subflow in own}
        )
        for name, own in status.subflows.items():
            self._subflow_numbers[name].update(subflow.number for subflow in own)
        self._acks.set(when, status.acks)
        drift, self._status = status.drift_since(self._status or status), status
        for text in (*status.errors, *status.foreign, *drift):
            self.errors.setdefault(text, when)
        for text in status.warnings:
            if text not in status.foreign:
                self.warnings.setdefault(text, when)
        latest = self.turns[-1]
        if (
            status.version >= latest.version
            and not status.disconnected
            and (status.errors or status.down == latest.down)
        ):
            for turn in reversed(self.turns):
                if turn.installed is not None:
                    break
                turn.installed = max(when, turn.at)

    def note_paces(self, when: float, paces: Mapping[StreamKey, SendRate], expected: Mapping[str, float]) -> None:
        """Note what the senders may send, and what should therefore arrive of each metered flow."""
        self._paces.set(when, paces)
        self._expected.set(when, expected)

    def rate(self, name: str, window: Window) -> float | None:
        """A flow's mean allocation, or None if it was not metered throughout."""
        rates = self._rates.during(name, window)
        return None if any(rate == _UNMETERED for _, rate in rates) else _mean(rates)

    def admission(self, name: str) -> tuple[float, float | None] | None:
        """When a flow was first installed, if it was, and at what rate."""
        return next(iter(self._rates.changes(name)), None)

    def stopped(self, name: str) -> float:
        """When a flow was last removed, unless it is still there."""
        return next((when for when, rate in self._rates.changes(name)[-1:] if rate is None), math.inf)

    def was_shut_out(self, name: str) -> bool:
        """Whether a flow was ever allocated too little for a meter."""
        return any(rate is not None and not kbps(rate) for _, rate in self._rates.changes(name))

    def expected(self, name: str, window: Window) -> float:
        """The mean of what should have arrived."""
        return _mean(self._expected.during(name, window))

    def status(self, names: list[str], window: Window) -> Status:
        """Some flows' mean allocations, and their subflows at their mean rates, on their last paths."""
        subflows: dict[str, list[Subflow]] = {name: [] for name in names}
        for key in ((name, number) for name in subflows for number in sorted(self._subflow_numbers[name])):
            if held := self._subflows.during(key, window):
                last, rate = held[-1][1], _mean([(share, subflow.path.rate) for share, subflow in held])
                ceiling = _mean([(share, subflow.ceiling) for share, subflow in held])
                subflows[key[0]].append(replace(last, path=replace(last.path, rate=rate), ceiling=ceiling))
        return Status(
            rates={name: self.rate(name, window) for name in names},
            subflows={name: tuple(own) for name, own in subflows.items()},
            acks={arc: _mean(self._acks.during(arc, window)) for arc in self._acks.keys()},  # noqa: SIM118
        )

    def paces(self, window: Window) -> dict[StreamKey, SendRate]:
        """The mean limit of each stream that had one."""
        held = {key: self._paces.during(key, window) for key in self._paces.keys()}  # noqa: SIM118
        return {key: SendRate(_mean([(share, pace.limit) for share, pace in own])) for key, own in held.items() if own}


def _mean(held: list[tuple[float, float]]) -> float:
    return sum((share * value for share, value in held), 0.0)
