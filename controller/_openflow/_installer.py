"""Applies updates to the switches, keeps track of what they hold, and reads their counters."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import partial
from typing import Any, NamedTuple

from fairmeter.controller._openflow._channel import Channel, Reply
from fairmeter.controller._openflow._contents import SwitchContents, content_requests
from fairmeter.controller._openflow._ledger import MeterLedger
from fairmeter.controller._openflow._messages import (
    ALL_METERS,
    decode_count,
    encode,
    meter_features_request,
    meter_stats_requests,
    port_stats_requests,
)
from fairmeter.controller._openflow._runtime import threading
from fairmeter.controller._rules._diff import Change, diff
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._rules._postponed import Postponed
from fairmeter.controller._rules._tables import ALTERED, Meter, MeterKey, Rule, RuleKey, Tables
from fairmeter.controller._status import MeterCount, PortCount, TrafficSnapshot
from fairmeter.system.netlink import read_qdiscs

# Seconds between reviews of the meters that are not at their nominal settings:
_REVIEW_INTERVAL = 0.1
_IDLE_REVIEW_INTERVAL = 0.5
_IDLE_AFTER = 2.0  # seconds without a change to any meter
_MAX_SHARE_READ_SINGLY = 0.02  # of all meters; for more, one request for all is quicker
_DATAPATH_FAILED = "OFPMMFC_UNKNOWN(0)"  # how Open vSwitch refuses a meter that it accepts, and its datapath does not
_RULES, _METERS, _METER_FEATURES = range(3)  # positions in the batch of `_state_requests`


class Refusal(NamedTuple):
    """A change that a switch refused. With no `reason`, the switch never confirmed it."""

    change: Change
    reason: str | None


class _Write(NamedTuple):
    """A change as it was planned, and as it is sent. They differ if the ledger adjusts a meter."""

    nominal: Change
    actual: Change


class Installer:
    """Applies updates through a channel. One thread calls it, but any may read the counters.

    Meters are known here at their nominal settings; the ledger decides what the switches are really sent.

    Attributes:
        sent: how many changes it has sent.
        foreign: the rules of others in table 0.
    """

    def __init__(self, channel: Channel) -> None:
        self.sent = 0
        self.foreign: frozenset[RuleKey] = frozenset()
        self._channel = channel
        self._rules: dict[RuleKey, Rule] = {}
        self._meters: dict[MeterKey, Meter] = {}
        self._contents: dict[int, SwitchContents] = {}
        self._meterless: set[int] = set()  # the switches that have no support for meters
        self._in_sync: set[int] = set()  # those that were read, and have confirmed every change since
        self._written: set[int] = set()  # those that were sent changes since they were last read
        self._drift: list[tuple[int, str]] = []
        self._garbage: Postponed[Change] = Postponed()
        self._ledger = MeterLedger()
        self._meter_lock = threading.RLock()  # no reading may straddle a modification
        self._reviewed_at = 0.0
        self._meter_set_at = 0.0

    # Tables.

    @property
    def installed(self) -> Tables:
        """What the switches hold, as far as they have confirmed it."""
        return Tables(dict(self._rules), dict(self._meters))

    def read_switches(self, dpids: Iterable[int]) -> set[int]:
        """Read the tables and features of some switches. Returns those that did not reply."""
        silent = set()
        for dpid, reply in self._channel.exchange(dict.fromkeys(dpids, _state_requests)).items():
            if not reply.confirmed:
                silent.add(dpid)
                continue
            self._record_contents(dpid, reply)
            if any(features.max_meter for features in reply.bodies[_METER_FEATURES]):
                self._meterless.discard(dpid)
            else:
                self._meterless.add(dpid)
        return silent

    def mark_unknown(self, dpids: Iterable[int]) -> None:
        """Record that some switches were disconnected, so that whatever they hold now does not count as drift."""
        self._in_sync.difference_update(dpids)

    def poll(self, dpids: Set[int]) -> None:
        """Read the tables of some switches again, to find drift. It costs little while they stay as they are."""
        for dpid, reply in self._channel.exchange(dict.fromkeys(dpids & self._in_sync, content_requests)).items():
            if reply.confirmed and _RULES not in reply.errors:
                self._record_contents(dpid, reply)

    def take_drift(self) -> list[tuple[int, str]]:
        """Return the drift found since the last call: a datapath id and a description for each finding."""
        drift = self._drift
        self._drift = []
        return drift

    def _record_contents(self, dpid: int, reply: Reply) -> None:
        contents = self._contents.setdefault(dpid, SwitchContents(dpid))
        was_in_sync = dpid in self._in_sync
        old_foreign = contents.foreign
        changed = contents.read(reply.bodies[_RULES], reply.bodies[_METERS])
        if was_in_sync and not changed and dpid not in self._written:
            return
        self._in_sync.add(dpid)
        self._written.discard(dpid)
        self.foreign = (self.foreign - old_foreign) | contents.foreign

        expected = {key: rule for key, rule in self._rules.items() if key.dpid == dpid}
        with self._meter_lock:
            differences = _describe_differences("rule", expected, contents.rules)
            differences += _describe_differences("meter", self._ledger.actual(dpid), contents.meters)
            if not differences:
                return
            self._rules = {key: rule for key, rule in self._rules.items() if key.dpid != dpid}
            self._rules.update(_mark_altered(expected, contents.rules) if was_in_sync else contents.rules)
            self._meters = {key: meter for key, meter in self._meters.items() if key[0] != dpid}
            self._meters.update(self._ledger.adopt(dpid, contents.meters))
        if was_in_sync:
            self._drift.append((dpid, " and ".join(differences)))

    # Updates.

    def install(
        self, installed: Tables, wanted: Tables, limits: Mapping[Port, float], queued: Set[str] = frozenset()
    ) -> list[Refusal]:
        """Send the difference between two tables, stage by stage. Stops at a stage with refusals, and returns them.

        `limits` is what each port can send, in kbit/s, and `queued` names the flows that have queues too.
        """
        update = diff(installed, wanted, limits)
        with self._meter_lock:
            self._ledger.assign(wanted.uses, queued)
        for stage in update.stages:
            if refusals := self._apply(stage):
                self._garbage.drop()
                return refusals
        self._garbage.replace(update.garbage, time.monotonic())
        return []

    def remove(self, dpids: Set[int]) -> None:
        """Delete all our rules and meters on some switches."""
        self._garbage.drop()
        self._apply([Change("delete", rule) for key, rule in self._rules.items() if key.dpid in dpids])
        self._apply([Change("delete", meter) for key, meter in self._meters.items() if key[0] in dpids])

    @property
    def next_cleanup(self) -> float:
        """When `run_due_work` next has something to do, on the monotonic clock."""
        if not self._ledger.adjusted():
            return self._garbage.next_due
        is_idle = self._reviewed_at >= self._meter_set_at + _IDLE_AFTER
        interval = _IDLE_REVIEW_INTERVAL if is_idle else _REVIEW_INTERVAL
        return min(self._garbage.next_due, self._reviewed_at + interval)

    def run_due_work(self) -> None:
        """Delete the labels whose packets have arrived, and bring meters back towards their nominal settings."""
        self._reviewed_at = time.monotonic()
        deletions = self._garbage.take_due(self._reviewed_at)
        self._apply(deletions + [Change("modify", meter) for meter in self._ledger.adjusted()])

    def _apply(self, stage: Sequence[Change]) -> list[Refusal]:
        """Send one stage, and wait for its barriers. Meters are modified first, while their readings are fresh."""
        modified = [change.entry for change in stage if change.action == "modify" and isinstance(change.entry, Meter)]
        batches: dict[int, list[_Write]] = defaultdict(list)
        with self._meter_lock:
            self._refresh_readings(modified)
            for meter in modified:
                setting = self._ledger.choose_setting(meter)
                if setting:
                    batches[meter.key[0]].append(_Write(Change("modify", meter), Change("modify", setting)))
                else:
                    self._record_meter(meter, None)
            for change in stage:
                if change.action != "modify":
                    batches[change.dpid].append(_Write(change, change))
            return self._send(batches)

    def _send(self, batches: Mapping[int, list[_Write]]) -> list[Refusal]:
        """Send each switch its batch, after requests for the counters that the batch resets."""
        reads = {dpid: self._ids_to_request(_meters_reset_by(batch)) for dpid, batch in batches.items()}
        builders = {dpid: partial(_encode_batch, reads[dpid], batch) for dpid, batch in batches.items()}
        refusals = []
        for dpid, reply in self._channel.exchange(builders).items():
            batch = batches[dpid]
            self.sent += len(batch)
            self._written.add(dpid)
            self._record_counts(dpid, reply)
            if not reply.confirmed:
                self._in_sync.discard(dpid)
                refusals += [Refusal(write.nominal, None) for write in batch]
                continue
            for position, write in enumerate(batch, start=len(reads[dpid])):
                error = reply.errors.get(position)
                if error is None or (error == _DATAPATH_FAILED and self._recreate_meter(write.actual)):
                    self._record_write(write)
                elif dpid in self._meterless and isinstance(write.nominal.entry, Meter):
                    refusals.append(Refusal(write.nominal, "it has no support for meters"))
                else:
                    refusals.append(Refusal(write.nominal, error))
        return refusals

    def _recreate_meter(self, change: Change) -> bool:
        """Make a change to a meter by deleting and adding it, with its rules. Returns whether that worked.

        The kernel datapath halves its table once most meters have gone. One with a high id may then find its place
        taken, and is lost if it was being modified. A meter that is added gets a low id there.
        """
        meter = change.entry
        if not isinstance(meter, Meter) or change.action == "delete":
            return False
        rules = [Change("add", rule) for rule in self._rules.values() if rule.meter_key == meter.key]
        changes = [Change("delete", meter), Change("add", meter), *rules]
        replies = self._channel.exchange({change.dpid: lambda datapath: [encode(datapath, each) for each in changes]})
        self.sent += len(changes)
        reply = replies[change.dpid]
        return reply.confirmed and not reply.errors

    def _record_write(self, write: _Write) -> None:
        action, entry = write.nominal
        if isinstance(entry, Rule):
            if action == "delete":
                self._rules.pop(entry.key, None)
            else:
                self._rules[entry.key] = entry
        elif action == "delete":
            self._meters.pop(entry.key, None)
            self._ledger.record_deletion(entry.key)
        else:
            assert isinstance(write.actual.entry, Meter)
            self._record_meter(entry, write.actual.entry)

    def _record_meter(self, nominal: Meter, actual: Meter | None) -> None:
        now = time.monotonic()
        self._meters[nominal.key] = nominal
        self._ledger.record_setting(nominal, actual, now)
        if actual:
            self._meter_set_at = now

    # Counters.

    def read_meters(self) -> tuple[float, dict[str, MeterCount]]:
        """Read all meters. Returns the time, on the monotonic clock, and each metered flow's counters."""
        with self._meter_lock:
            read_at = self._read_meters({dpid: ALL_METERS for dpid, _ in list(self._meters)})
            return read_at, dict(self._ledger.totals)

    def last_counts(self) -> dict[str, MeterCount]:
        """Return the counters of the flows that have had a meter deleted since the last call, as they were then."""
        with self._meter_lock:
            counts = dict(self._ledger.last_counts)
            self._ledger.last_counts.clear()
        return counts

    def read_traffic(self) -> TrafficSnapshot:
        """Read the counters of all meters and ports, and of the qdiscs on this machine."""
        ports = self._read_ports()
        qdisc_time, by_device = read_qdiscs()
        qdiscs = {port: by_device[device] for port, device in self._channel.devices().items() if device in by_device}
        with self._meter_lock:
            read_at, flows = self.read_meters()
            meters = self._ledger.meter_totals()
        return TrafficSnapshot(read_at, flows, meters, ports, qdisc_time, qdiscs)

    def _read_ports(self) -> dict[Port, PortCount]:
        ports = {}
        for dpid, reply in self._channel.exchange(dict.fromkeys(self._channel.connected, port_stats_requests)).items():
            for stats in reply.bodies[0]:
                ports[dpid, stats.port_no] = PortCount(reply.times[0], received=stats.rx_bytes, sent=stats.tx_bytes)
        return ports

    def _refresh_readings(self, meters: Iterable[Meter]) -> None:
        """Read those of some meters whose last reading is too old to choose a setting by."""
        now = time.monotonic()
        stale: dict[int, list[int]] = defaultdict(list)
        for meter in meters:
            if self._ledger.needs_reading(meter.key, now):
                dpid, meter_id = meter.key
                stale[dpid].append(meter_id)
        self._read_meters({dpid: self._ids_to_request(meter_ids) for dpid, meter_ids in stale.items()})

    def _ids_to_request(self, meter_ids: Sequence[int]) -> Sequence[int]:
        """Choose between asking for some of a switch's meters one by one, and asking for all."""
        if len(meter_ids) <= max(1, _MAX_SHARE_READ_SINGLY * len(self._meters)):
            return meter_ids
        return ALL_METERS

    def _read_meters(self, meter_ids: Mapping[int, Sequence[int]]) -> float:
        """Read some meters of each switch into the ledger. Returns the middle of the time that this took."""
        start = time.monotonic()
        builders = {dpid: partial(meter_stats_requests, meter_ids=ids) for dpid, ids in meter_ids.items()}
        for dpid, reply in self._channel.exchange(builders).items():
            self._record_counts(dpid, reply)
        return (start + time.monotonic()) / 2

    def _record_counts(self, dpid: int, reply: Reply) -> None:
        for position, body in list(reply.bodies.items()):
            for stats in body:
                self._ledger.record_reading((dpid, stats.meter_id), decode_count(stats), reply.times[position])


def _state_requests(datapath: Any) -> list[Any]:
    return [*content_requests(datapath), meter_features_request(datapath)]


def _meters_reset_by(batch: Sequence[_Write]) -> list[int]:
    """Return the ids of the meters that a batch modifies or deletes, which ends their counters."""
    changes = [write.actual for write in batch]
    return [entry.key[1] for action, entry in changes if isinstance(entry, Meter) and action != "add"]


def _encode_batch(meter_ids: Sequence[int], batch: Sequence[_Write], datapath: Any) -> list[Any]:
    return [*meter_stats_requests(datapath, meter_ids), *(encode(datapath, write.actual) for write in batch)]


def _describe_differences(noun: str, expected: Mapping[Any, object], found: Mapping[Any, object]) -> list[str]:
    """Say how some entries differ from what was expected, such as `3 rules deleted`."""
    if expected == found:
        return []
    counts = {
        "deleted": len(expected.keys() - found.keys()),
        "altered": sum(expected[key] != found[key] for key in expected.keys() & found.keys()),
        "added": len(found.keys() - expected.keys()),
    }
    return [f"{count} {noun if count == 1 else noun + 's'} {verb}" for verb, count in counts.items() if count]


def _mark_altered(expected: Mapping[RuleKey, Rule], found: Mapping[RuleKey, Rule]) -> dict[RuleKey, Rule]:
    """Return the rules that were found, with those that someone else wrote marked `ALTERED`.

    The meter and the label of such a rule are not believed, or the compiler would keep them for its flow.
    """
    rules = {}
    for key, rule in found.items():
        if key not in expected:
            rules[key] = Rule(key, rule.cookie, ALTERED)
        elif expected[key] != rule:
            rules[key] = expected[key]._replace(output=ALTERED)
        else:
            rules[key] = rule
    return rules
