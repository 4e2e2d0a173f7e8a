"""The last minutes of the flows' rates, and the recent events. One thread writes them, and any may read."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmeter._errors import abbreviate, name_some
from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._sample import UNMEASURED, RateSample
from fairmeter.controller._status import Status

WINDOW = 300  # seconds
_MIN_SPACING = 0.9  # seconds between points; a little under the default interval, so that none of those is skipped
_MAX_EVENTS = 100
_NAMES_SHOWN = 5

Rates = tuple[float | None, float | None]  # allocated and delivered, in Mbit/s


class _Point(NamedTuple):
    """The rates at a time on the monotonic clock. `flows` has a row of `Rates` for each flow, with NaN for None."""

    time: float
    rows: Mapping[str, int]
    flows: NDArray[np.float32]
    groups: Mapping[str, Rates]
    total: Rates


class Series(NamedTuple):
    """A rate at each point of the history, or None."""

    allocated: list[float | None]
    delivered: list[float | None]


class RateHistory:
    """Each flow's and group's allocated and delivered rate, over the last `WINDOW` seconds."""

    def __init__(self) -> None:
        self.points: tuple[_Point, ...] = ()

    def record(self, intent: Intent | None, status: Status | None, sample: RateSample) -> None:
        """Add a point for now, unless the last one is recent."""
        now = time.monotonic()
        if self.points and now < self.points[-1].time + _MIN_SPACING:
            return
        flows = intent.scenario.flows if intent else ()
        allocated = status.rates if status else {}
        rows: Mapping[str, int] = {flow.name: row for row, flow in enumerate(flows)}
        if self.points and rows == self.points[-1].rows:
            rows = self.points[-1].rows  # so that it is in memory only once
        rates = [(allocated.get(name), sample.flows.get(name, UNMEASURED).delivered) for name in rows]
        groups = {
            group: (sum_known([allocated.get(name) for name in names]), sample.sum_of(names).delivered)
            for group, names in members_of(intent).items()
        }
        total = sum_known([rate for rate, _ in rates]), sum_known([rate for _, rate in rates])
        point = _Point(now, rows, np.array(rates, dtype=np.float32), groups, total)
        self.points = (*(old for old in self.points if old.time > now - WINDOW), point)


def flow_series(points: Sequence[_Point], name: str) -> Series:
    """Return a flow's rates at some points."""
    rates = [point.flows[point.rows[name]].tolist() if name in point.rows else (None, None) for point in points]
    return _series(rates)


def group_series(points: Sequence[_Point], name: str) -> Series:
    """Return a group's rates at some points."""
    return _series([point.groups.get(name, (None, None)) for point in points])


def total_series(points: Sequence[_Point]) -> Series:
    """Return the sums of all flows' known rates at some points."""
    return _series([point.total for point in points])


def _series(rates: Sequence[Sequence[float | None]]) -> Series:
    def shorten(rate: float | None) -> float | None:
        is_known = rate is not None and rate == rate  # NaN is not equal to itself
        return float(f"{rate:.5g}") if is_known else None

    return Series([shorten(allocated) for allocated, _ in rates], [shorten(delivered) for _, delivered in rates])


def sum_known(rates: Sequence[float | None]) -> float | None:
    """Add up the rates that are known. Returns None if none is."""
    known = [rate for rate in rates if rate is not None]
    return sum(known) if known else None


def members_of(intent: Intent | None) -> dict[str, list[str]]:
    """Return the names of each group's flows."""
    if intent is None:
        return {}
    members: dict[str, list[str]] = {name: [] for name in intent.scenario.groups}
    for flow in intent.scenario.flows:
        if flow.group:
            members.setdefault(flow.group, []).append(flow.name)
    return members


class Event(NamedTuple):
    """Something that happened, at a `time` on the monotonic clock."""

    time: float
    text: str
    is_fault: bool = False


class EventLog:
    """The latest `events`, oldest first. They are the differences between the statuses that it is shown."""

    def __init__(self) -> None:
        self.events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._last = Status()
        self._is_running = True

    def record(self, intent: Intent | None, status: Status | None) -> None:
        """Add what has changed since the last call. `status` is None while there is no OpenFlow process."""
        now = time.monotonic()
        is_running = status is not None
        if self._last.serial and is_running != self._is_running:
            text = "the OpenFlow process is back" if is_running else "the OpenFlow process is away"
            self.events.append(Event(now, text, not is_running))
        self._is_running = is_running
        if intent and status and status is not self._last:
            changes = _changes(self._last, status, intent)
            self.events.extend([Event(status.time, text, is_fault) for text, is_fault in changes])
            self._last = status


def _changes(old: Status, new: Status, intent: Intent) -> Iterator[tuple[str, bool]]:
    """Yield a line for each difference between two statuses, and whether it is a fault."""
    old_links, new_links = (_links_down(status, intent) for status in (old, new))
    yield from ((f"link {link} went down", True) for link in sorted(new_links - old_links))
    yield from ((f"link {link} came up", False) for link in sorted(old_links - new_links))
    old_away, new_away = set(old.disconnected), set(new.disconnected)
    if new_away - old_away:
        yield f"not connected: {abbreviate(sorted(new_away - old_away), _NAMES_SHOWN)}", True
    if old_away - new_away:
        yield f"connected: {abbreviate(sorted(old_away - new_away), _NAMES_SHOWN)}", False
    if new.policy != old.policy and new.policy:
        yield f"the policy is {new.policy}", False
    for verb, now, then in (("arrived", new.rates, old.rates), ("left", old.rates, new.rates)):
        if names := [name for name in now if name not in then]:
            yield f"{name_some(names)} {verb}", False
    if short := sorted(set(new.unmet) - set(old.unmet)):
        yield f"allocated less than the minimum: {name_some(short)}", True
    yield from ((error, True) for error in (*new.errors, *new.miswired) if error not in (*old.errors, *old.miswired))
    yield from ((finding, True) for finding in new.drift_since(old))


def _links_down(status: Status, intent: Intent) -> set[str]:
    links = intent.scenario.network.links
    names = {f"{links[number].src} - {links[number].dst}" for number in status.links_down if number < len(links)}
    hosts = intent.fabric.attachments
    return names | {f"{host} - {hosts[host].switch}" for host in status.cut_off if host in hosts}
