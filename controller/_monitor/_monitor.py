"""Polls the switches' counters from a thread, so that clients add no work for the switches."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from fairmeter._errors import FairmeterError
from fairmeter.controller._intent import Intent
from fairmeter.controller._monitor._history import EventLog, RateHistory
from fairmeter.controller._monitor._reading import Reading
from fairmeter.controller._monitor._sample import RateSample, next_sample
from fairmeter.controller._status import Status
from fairmeter.controller._supervisor import Supervisor

_LOG = logging.getLogger("fairmeter.service")
_MAX_DELAY = 5.0  # seconds by which a reading may be late before the last sample is out of date


class Monitor:
    """Follows what a supervisor's switches carry.

    Args:
        get_intent: returns what is to be enforced, or None before there is anything.
        get_interval: returns the seconds between two readings.
    """

    def __init__(
        self, supervisor: Supervisor, get_intent: Callable[[], Intent | None], get_interval: Callable[[], float]
    ) -> None:
        self.supervisor = supervisor
        self.get_intent = get_intent
        self.history = RateHistory()
        self.log = EventLog()
        self._get_interval = get_interval
        self._sample = RateSample()
        self._sample_expires = math.inf
        self._counted: frozenset[str] = frozenset()  # a flow stays here while it exists, since loss comes and goes
        self._closed = threading.Event()
        threading.Thread(target=self._poll, name="fairmeter-counters", daemon=True).start()

    @property
    def status(self) -> Status | None:
        """The engine's latest status, or None if there is no OpenFlow process that answers."""
        return self.supervisor.status if self.supervisor.answering else None

    @property
    def sample(self) -> RateSample:
        """The rates over the last interval. If that could not be read, only the totals."""
        sample = self._sample
        if self.supervisor.answering and time.monotonic() < self._sample_expires:
            return sample
        return RateSample(totals=sample.totals)

    def close(self) -> None:
        """Stop polling."""
        self._closed.set()

    def _poll(self) -> None:
        previous = None
        previous_restarts = None
        has_failed = False
        while not self._closed.wait(self._get_interval()):
            restarts = self.supervisor.restarts
            try:
                intent = self.get_intent()
                reading = self._read(intent)
                if self.supervisor.restarts != previous_restarts:  # two processes' counts cannot be compared
                    previous = None
                self._record(intent, next_sample(self._sample, intent, previous, reading))
                has_failed = False
            except Exception:  # the sample expires, and the next interval may do better
                if not has_failed:
                    _LOG.exception("the counters could not be turned into rates")
                has_failed = True
                reading = None
            previous = reading
            previous_restarts = restarts

    def _record(self, intent: Intent | None, sample: RateSample) -> None:
        now = time.monotonic()
        self._sample = sample
        self._sample_expires = now + self._get_interval() + _MAX_DELAY
        if intent and (self._counted or sample.to_count):
            self._count(self._counted.union(sample.to_count).intersection(flow.name for flow in intent.scenario.flows))
        self.history.record(intent, self.status, sample)
        self.log.record(intent, self.status)

    def _count(self, names: frozenset[str]) -> None:
        """Have some flows counted at their last switch. It is said again each time, since the process may be new."""
        self._counted = names
        with suppress(FairmeterError):
            self.supervisor.engine.count_flows(names)

    def _read(self, intent: Intent | None) -> Reading | None:
        """Read the counters, or return None if the OpenFlow process cannot.

        Switches whose tables have not been read yet are left out, since their meters' past would count as new.
        """
        status = self.supervisor.status
        if intent is None or status is None:
            return None
        connected = {dpid for name, dpid in intent.fabric.dpids.items() if name not in status.disconnected}
        try:
            counters = self.supervisor.engine.read_traffic()
        except FairmeterError:
            return None
        ports = {port: count for port, count in counters.ports.items() if port[0] in connected}
        return Reading(intent, status, counters._replace(ports=ports))
