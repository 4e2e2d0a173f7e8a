"""Keeps a flow to its rate while its meter is modified again and again.

Modifying a meter refills its token bucket and zeroes its counters. So the ledger follows, from the counters, the bucket
of an ideal meter that is never refilled. A modified meter gets only the burst that the ideal one holds, or a small one.
What small bursts let through beyond the ideal is a *debt*, which a lower rate repays in a moment. A meter is never set
above its *nominal* rate and burst, which are those that were compiled.

A queue behind the meter drops that excess. While updates go on, the queue's own bucket makes up for the repayments.
Once they have ended, any debt is written off, or the next update would take from the flow what it never got.

Rates are in kbit/s, bursts and levels in kbit, and times in seconds.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Set
from dataclasses import dataclass

from fairmeter.controller._rules._compile import BYTES_PER_KBIT
from fairmeter.controller._rules._tables import Meter, MeterKey, MeterUse
from fairmeter.controller._status import MeterCount

_SMALL_BURST_TIME = 0.025  # with less, the switch's own jitter costs a flow packets
_NEARLY_FULL = 0.9  # of a bucket
_REPAYMENT_TIME = 0.4
_MIN_RATE_SHARE = 0.25  # of the nominal rate, while repaying
# Debts, in small bursts:
_START_REPAYING = 1.5
_STOP_REPAYING = 0.5
_MAX_DEBT_BURSTS = 8  # on top of a second at the nominal rate
_WRITE_OFF_AFTER = 1.0  # since a modification
_AT_REST_AFTER = 2.0  # since a modification
_MAX_READING_AGE = 0.05
_MAX_LAST_COUNTS = 4096
_ZERO = MeterCount()


@dataclass
class _Account:
    """The state of one meter."""

    nominal: Meter
    actual: Meter  # as the switch has it
    level: float  # of the ideal bucket; below zero is debt
    read_at: float | None
    count: MeterCount = _ZERO  # at that reading
    set_at: float = -math.inf
    total: MeterCount = _ZERO  # over all its settings


class MeterLedger:
    """The accounts of all our meters.

    Attributes:
        totals: each flow's counters, summed over all the meters that it has had.
        last_counts: a flow's name and totals, for each deletion of a meter.
    """

    def __init__(self) -> None:
        self.totals: dict[str, MeterCount] = {}
        self.last_counts: deque[tuple[str, MeterCount]] = deque(maxlen=_MAX_LAST_COUNTS)
        self._accounts: dict[MeterKey, _Account] = {}
        self._uses: dict[MeterKey, MeterUse] = {}
        self._queued: Set[str] = frozenset()

    def assign(self, uses: Mapping[MeterKey, MeterUse], queued: Set[str] = frozenset()) -> None:
        """Record which flow each meter serves, and which flows have queues. Flows with no meter left lose their totals.

        A meter that is still installed keeps its old use if it has no new one, so that its last packets are counted.
        """
        self._queued = queued
        self._uses = {key: use for key, use in self._uses.items() if key in self._accounts}
        self._uses.update(uses)
        self.totals = {use.flow: self.totals.get(use.flow, _ZERO) for use in self._uses.values()}

    def adopt(self, dpid: int, meters: Mapping[MeterKey, Meter]) -> dict[MeterKey, Meter]:
        """Record the meters that a switch was found to have. Returns them at their nominal settings.

        One that is not as we last set it gets a new account, with an empty bucket.
        """
        for key, actual in self.actual(dpid).items():
            if meters.get(key) != actual:
                del self._accounts[key]
        for key, meter in meters.items():
            if key not in self._accounts:
                self._accounts[key] = _Account(nominal=meter, actual=meter, level=0.0, read_at=None)
        return {key: self._accounts[key].nominal for key in meters}

    def actual(self, dpid: int) -> dict[MeterKey, Meter]:
        """Return a switch's meters as they were last set."""
        return {key: account.actual for key, account in self._accounts.items() if key[0] == dpid}

    def meter_totals(self) -> dict[MeterKey, MeterCount]:
        """Return each meter's counters, summed over all the settings that it has had."""
        return {key: account.total for key, account in self._accounts.items()}

    def adjusted(self) -> list[Meter]:
        """Return the nominal settings of the meters that are set otherwise for now."""
        return [account.nominal for account in self._accounts.values() if account.actual != account.nominal]

    def record_reading(self, key: MeterKey, count: MeterCount, now: float) -> None:
        """Advance a meter's ideal bucket and its flow's totals, from a reading of its counters."""
        account = self._accounts.get(key)
        if account is None:
            return
        was_reset = count.offered_bytes < account.count.offered_bytes  # someone else has modified the meter
        growth = count if was_reset else count.minus(account.count)
        if account.read_at is not None:
            nominal = account.nominal
            earned = nominal.rate * (now - account.read_at)
            spent = growth.passed_bytes / BYTES_PER_KBIT
            max_debt = nominal.rate + _MAX_DEBT_BURSTS * self._small_burst(nominal)
            account.level = min(max(account.level + earned - spent, -max_debt), nominal.burst)
        account.read_at = now
        account.count = count
        account.total = account.total.plus(growth)
        if use := self._uses.get(key):
            self.totals[use.flow] = self.totals[use.flow].plus(growth)
            if use.flow in self._queued and now > account.set_at + _WRITE_OFF_AFTER:
                account.level = max(account.level, 0.0)

    def needs_reading(self, key: MeterKey, now: float) -> bool:
        """Tell whether a meter must be read before its next setting is chosen.

        One that has long been at rest need not be: if its last reading misleads, the debt is found and repaid later.
        """
        account = self._accounts[key]
        if account.read_at is None:
            return True
        at_rest = account.actual == account.nominal and now >= account.set_at + _AT_REST_AFTER
        return not at_rest and now > account.read_at + _MAX_READING_AGE

    def choose_setting(self, nominal: Meter) -> Meter | None:
        """Return what a meter should be set to so as to act as `nominal`, or None if it is best left as it is."""
        account = self._accounts[nominal.key]
        actual = account.actual
        if account.level >= _NEARLY_FULL * min(account.nominal.burst, nominal.burst):  # a refill adds little
            return None if actual == nominal else nominal

        small_burst = self._small_burst(nominal)
        burst = min(max(small_burst, math.floor(account.level)), nominal.burst)
        if actual.rate == nominal.rate:  # only the burst is short, and that is restored by doubling
            return nominal._replace(burst=burst) if burst >= 2 * actual.burst else None

        debt = -account.level
        if nominal.rate == account.nominal.rate and debt > _STOP_REPAYING * small_burst:
            return None  # it is still repaying
        min_rate = math.ceil(_MIN_RATE_SHARE * nominal.rate)
        rate = nominal.rate
        if debt > _START_REPAYING * small_burst:
            rate = max(round(nominal.rate - (debt + small_burst) / _REPAYMENT_TIME), min_rate)
        if rate == min_rate and actual.rate <= nominal.rate / 2:
            return None  # another burst would only deepen the debt
        return Meter(nominal.key, rate, burst)

    def record_setting(self, nominal: Meter, actual: Meter | None, now: float) -> None:
        """Record that a meter is to act as `nominal`, and was set to `actual`, or with None left as it was."""
        if nominal.key not in self._accounts:
            self._accounts[nominal.key] = _Account(nominal=nominal, actual=nominal, level=nominal.burst, read_at=now)
        account = self._accounts[nominal.key]
        if account.level >= _NEARLY_FULL * account.nominal.burst:
            account.level = nominal.burst
        account.nominal = nominal
        if actual:
            account.actual = actual
            account.count = _ZERO
            account.set_at = now
            if account.read_at is None:
                account.read_at = now

    def record_deletion(self, key: MeterKey) -> None:
        """Close the account of a meter that was deleted."""
        self._accounts.pop(key, None)
        if use := self._uses.get(key):
            self.last_counts.append((use.flow, self.totals[use.flow]))

    def _small_burst(self, nominal: Meter) -> int:
        use = self._uses.get(nominal.key)
        min_burst = use.min_burst if use else 1
        return min(max(math.ceil(_SMALL_BURST_TIME * nominal.rate), min_burst), nominal.burst)
