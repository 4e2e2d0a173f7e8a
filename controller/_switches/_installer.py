"""Sends changes to the switches, and knows what is on them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any, NamedTuple

from fairmeter.controller._rules import (
    ALTERED,
    Change,
    Meter,
    MeterKey,
    Port,
    Postponed,
    Rule,
    RuleKey,
    Tables,
    diff,
    differences,
)
from fairmeter.controller._status import MeterCount, PortCount, Reading
from fairmeter.controller._switches import _messages as openflow
from fairmeter.controller._switches._channel import Channel, Reply
from fairmeter.controller._switches._contents import SwitchContents, content_requests
from fairmeter.controller._switches._ledger import MeterLedger
from fairmeter.controller._switches._runtime import threading

_REVIEW = 0.1  # seconds between looks at the meters that are not at their nominal settings
_RESTING_REVIEW = 0.5  # the same, once nothing has changed for a while
_FEW = 0.02  # of all meters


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
        self.foreign: frozenset[RuleKey] = frozenset()  # the rules of others, in table 0
        self._channel = channel
        self._rules: dict[RuleKey, Rule] = {}
        self._meters: dict[MeterKey, Meter] = {}
        self._meterless: set[int] = set()
        self._contents: dict[int, SwitchContents] = {}  # as they were last read
        self._followed: set[int] = set()  # the switches that were read, and have confirmed every change since
        self._written: set[int] = set()  # those that were changed since they were last read
        self._drift: list[tuple[int, str]] = []
        self._garbage: Postponed[Change] = Postponed()
        self._ledger = MeterLedger()
        self._metering = threading.RLock()  # no reading may straddle a modification
        self._reviewed = self._modified = 0.0

    @property
    def installed(self) -> Tables:
        """What the switches hold, as far as they have confirmed it."""
        return Tables(dict(self._rules), dict(self._meters))

    def read_switches(self, dpids: Iterable[int]) -> set[int]:
        """Replace what is known of some switches by what they say that they hold. Returns those that did not say."""
        answers = self._channel.exchange(dict.fromkeys(dpids, _state_requests))
        for dpid, answer in answers.items():
            if answer.confirmed:
                self._take_contents(dpid, answer)
                has_meters = any(features.max_meter for features in answer.bodies[2])
                (self._meterless.discard if has_meters else self._meterless.add)(dpid)
        return {dpid for dpid, answer in answers.items() if not answer.confirmed}

    def mark_unknown(self, dpids: Iterable[int]) -> None:
        """Note that some switches were away, so that whatever they hold now is no drift."""
        self._followed.difference_update(dpids)

    def poll(self, dpids: Set[int]) -> None:
        """Read some switches again, for drift. It costs little while they stay as they are."""
        for dpid, answer in self._channel.exchange(dict.fromkeys(dpids & self._followed, content_requests)).items():
            if answer.confirmed and 0 not in answer.errors:
                self._take_contents(dpid, answer)

    def take_drift(self) -> list[tuple[int, str]]:
        """What others were found to have done to each switch, since the last call."""
        drift, self._drift = self._drift, []
        return drift

    def install(
        self, installed: Tables, wanted: Tables, limits: Mapping[Port, float], queued: Set[str] = frozenset()
    ) -> list[Refusal]:
        """Send the difference, stage by stage, until one has a refusal. The flows that are `queued` have queues too."""
        update = diff(installed, wanted, limits)
        with self._metering:
            self._ledger.assign(wanted.uses, queued)
        for stage in update.stages:
            if refusals := self._apply(stage):
                self._garbage.drop()
                return refusals
        self._garbage.replace(update.garbage, time.monotonic())
        return []

    def remove(self, dpids: Set[int]) -> None:
        """Delete all that we have on some switches."""
        self._garbage.drop()
        self._apply([Change("delete", rule) for key, rule in self._rules.items() if key.dpid in dpids])
        self._apply([Change("delete", meter) for key, meter in self._meters.items() if key[0] in dpids])

    @property
    def next_cleanup(self) -> float:
        """When `tidy` next has something to do."""
        dues = [self._garbage.next_due]
        if self._ledger.adjusted():
            dues.append(self._reviewed + (_REVIEW if self._reviewed < self._modified + 2 else _RESTING_REVIEW))
        return min(dues)

    def clean_up(self) -> None:
        """Delete the labels whose grace has passed, and bring meters back towards their nominal settings."""
        now = self._reviewed = time.monotonic()
        self._apply(self._garbage.take_due(now) + [Change("modify", meter) for meter in self._ledger.adjusted()])

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """When the meters were read, on the monotonic clock, and each metered flow's counters."""
        with self._metering:
            when = self._read({dpid: openflow.ALL_METERS for dpid, _ in list(self._meters)})
            return when, dict(self._ledger.totals)

    def last_counts(self) -> dict[str, MeterCount]:
        """The counters of the flows that have had a meter deleted since the last call, as they were then."""
        with self._metering:
            counts = dict(self._ledger.last_counts)
            self._ledger.last_counts.clear()
        return counts

    def reading(self) -> Reading:
        """The counters of all meters, and of every connected switch's ports."""
        answers = self._channel.exchange(dict.fromkeys(self._channel.connected, openflow.port_requests))
        ports = {
            (dpid, stats.port_no): PortCount(answer.times[0], stats.rx_bytes, stats.tx_bytes)
            for dpid, answer in answers.items()
            for stats in answer.bodies[0]
        }
        return Reading(*self.counters(), ports)

    def _asking_for(self, meters: Sequence[int]) -> Sequence[int]:
        """The ids with which to read some of a switch's meters. Unless they are few, reading all is quicker."""
        return meters if len(meters) <= max(1, _FEW * len(self._meters)) else openflow.ALL_METERS

    def _read(self, meters: Mapping[int, Sequence[int]]) -> float:
        before = time.monotonic()
        requests = {dpid: partial(openflow.meter_requests, meters=ids) for dpid, ids in meters.items()}
        for dpid, answer in self._channel.exchange(requests).items():
            self._take_counts(dpid, answer)
        return (before + time.monotonic()) / 2

    def _take_contents(self, dpid: int, answer: Reply) -> None:
        found = self._contents.setdefault(dpid, SwitchContents(dpid))
        foreign, followed = found.foreign, dpid in self._followed
        if not found.read(answer.bodies[0], answer.bodies[1]) and followed and dpid not in self._written:
            return
        self._followed.add(dpid)
        self._written.discard(dpid)
        if found.foreign != foreign:
            self.foreign = self.foreign - foreign | found.foreign
        known = {key: rule for key, rule in self._rules.items() if key.dpid == dpid}
        with self._metering:
            drift = [*differences("rule", known, found.rules)]
            drift += differences("meter", self._ledger.actual(dpid), found.meters)
            if drift:
                self._rules = {key: rule for key, rule in self._rules.items() if key.dpid != dpid}
                self._rules.update(_distrusted(known, found.rules) if followed else found.rules)
                self._meters = {key: meter for key, meter in self._meters.items() if key[0] != dpid}
                self._meters.update(self._ledger.found(dpid, found.meters))
        if drift and followed:
            self._drift.append((dpid, " and ".join(drift)))

    def _take_counts(self, dpid: int, answer: Reply) -> None:
        for position, body in list(answer.bodies.items()):
            for stats in body:
                self._ledger.read((dpid, stats.meter_id), openflow.decode_count(stats), answer.times[position])

    def _apply(self, stage: list[Change]) -> list[Refusal]:
        with self._metering:
            now = time.monotonic()
            modified = (c.entry for c in stage if c.action == "modify" and isinstance(c.entry, Meter))
            unread: dict[int, list[int]] = defaultdict(list)
            for dpid, number in (meter.key for meter in modified if self._ledger.needs_reading(meter.key, now)):
                unread[dpid].append(number)
            self._read({dpid: self._asking_for(numbers) for dpid, numbers in unread.items()})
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
        reads = {dpid: self._asking_for(_ending(batch)) for dpid, batch in batches.items()}
        answers = self._channel.exchange({dpid: partial(_encode, reads[dpid], batches[dpid]) for dpid in batches})
        for dpid, answer in answers.items():
            self._take_counts(dpid, answer)
            for position, (change, sent) in enumerate(batches[dpid], len(reads[dpid])):
                if not answer.confirmed:
                    refusals.append(Refusal(change, None))
                elif reason := answer.errors.get(position):
                    meterless = dpid in self._meterless and isinstance(change.entry, Meter)
                    refusals.append(Refusal(change, "it has no support for meters" if meterless else reason))
                else:
                    self._record(change, sent.entry)
            self._written.add(dpid)
            if not answer.confirmed:
                self._followed.discard(dpid)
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


def _distrusted(known: Mapping[RuleKey, Rule], found: Mapping[RuleKey, Rule]) -> dict[RuleKey, Rule]:
    """Rules as they were found, except that the meter and the label of one that someone else wrote are not believed."""
    return {
        key: rule if known.get(key) == rule else known.get(key, Rule(key, rule.cookie))._replace(output=ALTERED)
        for key, rule in found.items()
    }


def _state_requests(datapath: Any) -> list[Any]:
    return [*content_requests(datapath), *openflow.feature_requests(datapath)]


def _ending(batch: list[tuple[Change, Change]]) -> list[int]:
    """The ids of the meters whose counters a batch ends."""
    return [sent.entry.key[1] for _, sent in batch if isinstance(sent.entry, Meter) and sent.action != "add"]


def _encode(reads: Sequence[int], batch: list[tuple[Change, Change]], datapath: Any) -> list[Any]:
    """The changes as messages, after a last reading of the counters that they end."""
    return [*openflow.meter_requests(datapath, reads), *(openflow.encode(datapath, sent) for _, sent in batch)]
