"""Sends changes to the switches, and knows what is on them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from fairmeter.controller._rules import GRACE, Change, Meter, MeterKey, Port, Rule, RuleKey, Tables, diff
from fairmeter.controller._status import MeterCount, PortCount, Reading
from fairmeter.controller._switches import _openflow as openflow
from fairmeter.controller._switches._channel import Answer, Channel
from fairmeter.controller._switches._ledger import Ledger
from fairmeter.controller._switches._runtime import threading

_REVIEW = 0.1  # seconds between looks at the meters that are not at their nominal settings
_RESTING_REVIEW = 0.5  # the same, once nothing has changed for a while


class Refusal(NamedTuple):
    """A change that a switch refused or, with no reason, never confirmed."""

    change: Change
    reason: str | None


class Installer:
    """Applies updates through a channel. One thread calls it, except for `counters` and `reading`.

    Meters are known here at their nominal settings; the ledger decides what the switches are really sent.
    """

    def __init__(self, channel: Channel) -> None:
        self.sent = 0  # changes so far
        self._channel = channel
        self._rules: dict[RuleKey, Rule] = {}
        self._meters: dict[MeterKey, Meter] = {}
        self._meterless: set[int] = set()
        self._garbage: dict[Change, float] = {}
        self._ledger = Ledger()
        self._metering = threading.RLock()  # no reading may straddle a modification
        self._reviewed = self._modified = 0.0

    @property
    def installed(self) -> Tables:
        """What the switches hold, as far as they have confirmed it."""
        return Tables(dict(self._rules), dict(self._meters))

    def read_switches(self, dpids: Iterable[int]) -> set[int]:
        """Replace what is known of some switches by what they say that they hold. Returns those that did not say."""
        answers = self._channel.exchange(dict.fromkeys(dpids, openflow.state_requests))
        for dpid, answer in answers.items():
            if not answer.confirmed:
                continue
            rules, meters, has_meters = openflow.decode_state(dpid, answer.bodies)
            self._rules = {key: rule for key, rule in self._rules.items() if key.dpid != dpid} | rules
            with self._metering:
                self._meters = {key: meter for key, meter in self._meters.items() if key[0] != dpid}
                self._meters.update(self._ledger.found(dpid, meters))
            (self._meterless.discard if has_meters else self._meterless.add)(dpid)
        return {dpid for dpid, answer in answers.items() if not answer.confirmed}

    def install(self, installed: Tables, wanted: Tables, limits: Mapping[Port, float]) -> list[Refusal]:
        """Send the difference, stage by stage. It stops at the first stage that has a refusal."""
        update = diff(installed, wanted, limits)
        with self._metering:
            self._ledger.assign(wanted.uses)
        waiting, self._garbage = self._garbage, {}
        for stage in update.stages:
            if refusals := self._apply(stage):
                return refusals
        due = time.monotonic() + GRACE
        self._garbage = {change: waiting.get(change, due) for change in update.garbage}
        return []

    @property
    def next_tidy(self) -> float:
        """When `tidy` next has something to do."""
        dues = list(self._garbage.values())
        if self._ledger.adjusted():
            dues.append(self._reviewed + (_REVIEW if self._reviewed < self._modified + 2 else _RESTING_REVIEW))
        return min(dues, default=float("inf"))

    def tidy(self) -> None:
        """Delete the labels whose grace has passed, and bring meters back towards their nominal settings."""
        now = self._reviewed = time.monotonic()
        expired = [change for change, due in self._garbage.items() if due <= now]
        self._garbage = {change: due for change, due in self._garbage.items() if due > now}
        self._apply(expired + [Change("modify", meter) for meter in self._ledger.adjusted()])

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """When the meters were read, on the monotonic clock, and each metered flow's counters."""
        with self._metering:
            when = self._read({dpid for dpid, _ in list(self._meters)})
            return when, dict(self._ledger.totals)

    def reading(self) -> Reading:
        """The counters of all meters, and of every connected switch's ports."""
        answers = self._channel.exchange(dict.fromkeys(self._channel.connected, openflow.port_requests))
        ports = {
            (dpid, stats.port_no): PortCount(answer.times[0], stats.rx_bytes, stats.tx_bytes)
            for dpid, answer in answers.items()
            for stats in answer.bodies[0]
        }
        return Reading(*self.counters(), ports)

    def _read(self, dpids: Iterable[int]) -> float:
        before = time.monotonic()
        for dpid, answer in self._channel.exchange(dict.fromkeys(dpids, openflow.meter_requests)).items():
            self._take_counts(dpid, answer)
        return (before + time.monotonic()) / 2

    def _take_counts(self, dpid: int, answer: Answer) -> None:
        for stats in answer.bodies[0]:
            self._ledger.read((dpid, stats.meter_id), openflow.decode_count(stats), answer.times[0])

    def _apply(self, stage: list[Change]) -> list[Refusal]:
        with self._metering:
            now = time.monotonic()
            modified = (c.entry for c in stage if c.action == "modify" and isinstance(c.entry, Meter))
            self._read({meter.key[0] for meter in modified if self._ledger.needs_reading(meter.key, now)})
            batches: dict[int, list[tuple[Change, Change]]] = defaultdict(list)  # as meant, and as sent
            for change in sorted(stage, key=lambda change: change.action != "modify"):
                actual: Rule | Meter | None = change.entry
                if isinstance(actual, Meter) and change.action == "modify":
                    actual = self._ledger.setting(actual)
                if actual:
                    batches[change.dpid].append((change, Change(change.action, actual)))
                else:
                    self._record(change, None)
            return self._send(batches)

    def _send(self, batches: Mapping[int, list[tuple[Change, Change]]]) -> list[Refusal]:
        refusals = []
        answers = self._channel.exchange({dpid: partial(_encode, batch) for dpid, batch in batches.items()})
        for dpid, answer in answers.items():
            self._take_counts(dpid, answer)
            for position, (change, sent) in enumerate(batches[dpid], bool(_ending(batches[dpid]))):
                if not answer.confirmed:
                    refusals.append(Refusal(change, None))
                elif reason := answer.errors.get(position):
                    meterless = dpid in self._meterless and isinstance(change.entry, Meter)
                    refusals.append(Refusal(change, "it has no support for meters" if meterless else reason))
                else:
                    self._record(change, sent.entry)
            self.sent += len(batches[dpid])
        return refusals

    def _record(self, change: Change, sent: Any) -> None:
        entry = change.entry
        if isinstance(entry, Rule):
            if change.action == "delete":
                self._rules.pop(entry.key, None)
            else:
                self._rules[entry.key] = entry
        elif change.action == "delete":
            self._meters.pop(entry.key, None)
            self._ledger.close(entry.key)
        else:
            now = time.monotonic()
            self._modified = now if sent else self._modified
            self._meters[entry.key] = entry
            self._ledger.settle(entry, sent, now)


def _ending(batch: list[tuple[Change, Change]]) -> list[int]:
    """The ids of the meters whose counters a batch ends."""
    return [sent.entry.key[1] for _, sent in batch if isinstance(sent.entry, Meter) and sent.action != "add"]


def _encode(batch: list[tuple[Change, Change]], datapath: Any) -> list[Any]:
    """The changes as messages, after a last reading of the counters that they end."""
    ending = _ending(batch)
    reading = openflow.meter_requests(datapath, ending[0] if len(ending) == 1 else None) if ending else []
    return [*reading, *(openflow.encode(datapath, sent) for _, sent in batch)]
