"""Keeps the switches' tables equal to the wanted ones, and knows what is on them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from fairmeter.controller import _openflow as openflow
from fairmeter.controller._channel import Channel
from fairmeter.controller._diff import Change, diff
from fairmeter.controller._fabric import Port
from fairmeter.controller._runtime import parser
from fairmeter.controller._status import MeterCount
from fairmeter.controller._tables import Meter, MeterKey, Rule, RuleKey, Tables

LABEL_GRACE = 2.0  # seconds that an unused label stays, for the packets that still carry it


class Refusal(NamedTuple):
    """A change that a switch refused or never confirmed."""

    change: Change
    reason: str


class Installer:
    """Applies updates through a channel. One thread calls it, except for `read_meters`."""

    def __init__(self, channel: Channel) -> None:
        self.sent = 0  # changes so far
        self._channel = channel
        self._rules: dict[RuleKey, Rule] = {}
        self._meters: dict[MeterKey, Meter] = {}
        self._garbage: dict[Change, float] = {}

    @property
    def installed(self) -> Tables:
        """What the switches hold, as far as they have confirmed it."""
        return Tables(dict(self._rules), dict(self._meters))

    def read_switches(self, dpids: Iterable[int]) -> None:
        """Replace what is known of some switches by what they say that they hold."""
        for dpid, answer in self._channel.exchange(dict.fromkeys(dpids, openflow.state_requests)).items():
            if not answer.confirmed:
                continue
            rules = (openflow.decode_rule(dpid, stats) for stats in answer.bodies[0])
            meters = (openflow.decode_meter(dpid, config) for config in answer.bodies[1])
            self._rules = {key: rule for key, rule in self._rules.items() if key.dpid != dpid}
            self._rules.update((rule.key, rule) for rule in rules)
            self._meters = {key: meter for key, meter in self._meters.items() if key[0] != dpid}
            self._meters.update((meter.key, meter) for meter in meters if meter)

    def install(self, installed: Tables, wanted: Tables, limits: Mapping[Port, float]) -> list[Refusal]:
        """Send the difference, stage by stage. It stops at the first stage that has a refusal."""
        update = diff(installed, wanted, limits)
        for stage in update.stages:
            if refusals := self._apply(stage):
                return refusals
        due = time.monotonic() + LABEL_GRACE
        self._garbage = {change: self._garbage.get(change, due) for change in update.garbage}
        return []

    @property
    def next_sweep(self) -> float | None:
        """When `sweep` next has something to do."""
        return min(self._garbage.values(), default=None)

    def sweep(self) -> None:
        """Delete the labels whose grace has passed."""
        now = time.monotonic()
        self._apply([change for change, due in self._garbage.items() if due <= now])
        self._garbage = {change: due for change, due in self._garbage.items() if due > now}

    def read_meters(self) -> dict[MeterKey, MeterCount]:
        """Every meter's counters."""
        dpids = {dpid for dpid, _ in list(self._meters)}
        answers = self._channel.exchange(dict.fromkeys(dpids, lambda dp: [parser.OFPMeterStatsRequest(dp)]))
        return {
            (dpid, stats.meter_id): MeterCount(
                stats.byte_in_count,
                sum(band.byte_band_count for band in stats.band_stats),
                sum(band.packet_band_count for band in stats.band_stats),
            )
            for dpid, answer in answers.items()
            for stats in answer.bodies[0]
        }

    def _apply(self, stage: list[Change]) -> list[Refusal]:
        batches = defaultdict(list)
        for change in stage:
            batches[change.dpid].append(change)
        answers = self._channel.exchange({dpid: partial(_encode, batch) for dpid, batch in batches.items()})
        self.sent += len(stage)
        refusals = []
        for dpid, answer in answers.items():
            for position, change in enumerate(batches[dpid]):
                if reason := answer.errors.get(position) if answer.confirmed else "no answer":
                    refusals.append(Refusal(change, reason))
                else:
                    self._record(change)
        return refusals

    def _record(self, change: Change) -> None:
        table: dict[Any, Any] = self._meters if isinstance(change.entry, Meter) else self._rules
        if change.action == "delete":
            table.pop(change.entry.key, None)
        else:
            table[change.entry.key] = change.entry


def _encode(changes: list[Change], datapath: Any) -> list[Any]:
    return [openflow.encode(datapath, change) for change in changes]
