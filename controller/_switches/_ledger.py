"""Keeps meters honest across updates.

Modifying a meter refills its bucket and zeroes its counters. So the ledger follows, from the counters, the
bucket of an ideal meter that is never refilled. A modified meter gets only the burst that the ideal one
holds, or a small one. What small bursts let through beyond the ideal is a debt, repaid by a lower rate for a
moment. A meter never gets more than its nominal rate.

A queue behind the meter drops that excess. While updates go on, its own bucket makes up for the repayments. Once they
have ended, a debt that is left is written off, or the next update would take from the flow what it never got.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from fairmeter.controller._rules import Meter, MeterKey, MeterUse
from fairmeter.controller._status import MeterCount

_SMALL_BURST = 0.025  # seconds; with less, the switch's own jitter costs a flow packets
_REPAYMENT = 0.4  # seconds in which a debt is repaid
_WRITE_OFF = 1.0  # seconds since a modification
_FLOOR = 0.25  # of the nominal rate, while repaying
_FRESH, _AT_REST = 0.05, 2.0  # seconds since a reading, and since a modification
_REMEMBERED = 4096
_NEARLY_FULL = 0.9
_NOTHING = MeterCount()
_UNKNOWN_USE = MeterUse("", 1)


@dataclass
class _Account:
    nominal: Meter
    actual: Meter
    level: float  # of the ideal bucket, in kbit; below zero is debt
    time: float | None  # of the last reading
    count: MeterCount = field(default_factory=MeterCount)  # at that reading
    set_at: float = -math.inf


class MeterLedger:
    """The accounts of all our meters, and each flow's counters summed over all the meters that it has had."""

    def __init__(self) -> None:
        self.totals: dict[str, MeterCount] = {}
        self.last_counts: deque[tuple[str, MeterCount]] = deque(maxlen=_REMEMBERED)  # the totals at each deletion
        self._accounts: dict[MeterKey, _Account] = {}
        self._uses: dict[MeterKey, MeterUse] = {}
        self._queued: Set[str] = frozenset()

    def assign(self, uses: Mapping[MeterKey, MeterUse], queued: Set[str] = frozenset()) -> None:
        """Learn whom meters serve, and which flows are `queued`. The totals of flows with no meter left are dropped."""
        self._queued = queued
        ended = [self._uses.pop(key).flow for key in self._uses.keys() - self._accounts.keys()]
        ended += [old.flow for key, use in uses.items() if (old := self._uses.get(key, use)).flow != use.flow]
        self._uses.update(uses)
        for use in uses.values():
            self.totals.setdefault(use.flow, _NOTHING)
        for flow in set(ended).difference(use.flow for use in self._uses.values()) if ended else ():
            del self.totals[flow]

    def found(self, dpid: int, meters: Mapping[MeterKey, Meter]) -> dict[MeterKey, Meter]:
        """Take what a switch says that it holds, and return those meters at their nominal settings."""
        for key in [key for key in self._accounts if key[0] == dpid]:
            if self._accounts[key].actual != meters.get(key):
                del self._accounts[key]
        return {key: self._accounts.setdefault(key, _Account(m, m, 0.0, None)).nominal for key, m in meters.items()}

    def actual(self, dpid: int) -> dict[MeterKey, Meter]:
        """A switch's meters as they were last set."""
        return {key: account.actual for key, account in self._accounts.items() if key[0] == dpid}

    def read(self, key: MeterKey, count: MeterCount, now: float) -> None:
        """Take a reading of a meter's counters."""
        if (account := self._accounts.get(key)) is None:
            return
        # Counters fall only if someone else has modified the meter.
        new = count.minus(account.count) if count.offered_bytes >= account.count.offered_bytes else count
        if account.time is not None:
            nominal = account.nominal
            level = account.level + nominal.rate * (now - account.time) - new.passed_bytes / 125
            account.level = min(max(level, -nominal.rate - 8 * self._small(nominal)), nominal.burst)
        account.time, account.count = now, count
        if use := self._uses.get(key):
            self.totals[use.flow] = self.totals[use.flow].plus(new)
            if use.flow in self._queued and now > account.set_at + _WRITE_OFF:
                account.level = max(account.level, 0.0)

    def needs_reading(self, key: MeterKey, now: float) -> bool:
        """Whether a meter must be read before it is set. One that has long been left alone need not be: if its
        last reading misleads, the debt is found and repaid.
        """
        account = self._accounts[key]
        if account.time is None:
            return True
        restless = account.actual != account.nominal or now < account.set_at + _AT_REST
        return restless and now > account.time + _FRESH

    def setting(self, nominal: Meter) -> Meter | None:
        """What a meter should be set to so as to act as `nominal`, or None if it is best left as it is."""
        account, small = self._accounts[nominal.key], self._small(nominal)
        actual, level = account.actual, account.level
        if level >= _NEARLY_FULL * min(account.nominal.burst, nominal.burst):
            return None if actual == nominal else nominal
        burst = min(max(small, math.floor(level)), nominal.burst)
        if actual.rate == nominal.rate:
            return nominal._replace(burst=burst) if burst >= 2 * actual.burst else None
        floor = math.ceil(_FLOOR * nominal.rate)
        rate = max(round(nominal.rate + (level - small) / _REPAYMENT), floor) if level < -1.5 * small else nominal.rate
        if nominal.rate == account.nominal.rate and level < -0.5 * small:
            return None  # it is still repaying
        if rate == floor and actual.rate <= nominal.rate / 2:
            return None  # another burst would only deepen the debt
        return Meter(nominal.key, rate, burst)

    def settle(self, nominal: Meter, actual: Meter | None, now: float) -> None:
        """Note that a meter was added or modified to `actual`, or left as it was, so as to act as `nominal`."""
        account = self._accounts.setdefault(nominal.key, _Account(nominal, nominal, nominal.burst, now))
        if account.level >= _NEARLY_FULL * account.nominal.burst:
            account.level = nominal.burst
        account.nominal = nominal
        if actual:
            account.actual, account.count, account.time = actual, MeterCount(), account.time or now
            account.set_at = now

    def close(self, key: MeterKey) -> None:
        """Note that a meter was deleted."""
        self._accounts.pop(key, None)
        if (use := self._uses.get(key)) and use.flow in self.totals:
            self.last_counts.append((use.flow, self.totals[use.flow]))

    def adjusted(self) -> list[Meter]:
        """The nominal settings of the meters that are set otherwise for now."""
        return [account.nominal for account in self._accounts.values() if account.actual != account.nominal]

    def _small(self, nominal: Meter) -> int:
        least = self._uses.get(nominal.key, _UNKNOWN_USE).least_burst
        return min(max(math.ceil(_SMALL_BURST * nominal.rate), least), nominal.burst)
