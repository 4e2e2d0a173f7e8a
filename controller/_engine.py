"""The control loop: when the intent, a switch or a port changes, or a round is due, allocate and install."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

from fairmeter._errors import FairmeterError, RunError
from fairmeter._model import links_down
from fairmeter._policies import Observation
from fairmeter.controller._delta import Delta, delta, patched
from fairmeter.controller._drift import DriftDetector
from fairmeter.controller._enforce import enforce
from fairmeter.controller._intent import Intent
from fairmeter.controller._planner import Plan, observe, plan
from fairmeter.controller._queues import Device, QdiscManager
from fairmeter.controller._rules import Compiled, Port
from fairmeter.controller._status import MeterCount, Reading, Status
from fairmeter.controller._switches import Channel, Installer, threading
from fairmeter.system.watchdog import running_policy

_LOG = logging.getLogger("fairmeter.controller")
_RETRY = 1.0  # seconds until what a switch refused is tried again


class Engine:
    """Enforces the latest intent from a thread of its own, so that no allocator holds up the switches' channel.

    Whatever happens during a pass is dealt with together in the next one.
    """

    dials = True  # whether it may connect to this machine's bridges by itself

    def __init__(self) -> None:
        self.channel = Channel()
        self._installer = Installer(self.channel)
        self._qdiscs = QdiscManager()
        self._drift_detector = DriftDetector(self.channel, self._installer, self._qdiscs, dials=self.dials)
        self._changed = threading.Condition()
        # Shared with other threads:
        self._intent: Intent | None = None
        self._version = 0
        self._noticed: float | None = None  # when the oldest change that no pass has seen came in
        self._unread: set[int] = set()
        self._live_ports: dict[int, Set[int]] = {}
        self._status = Status()
        self._busy_since = math.inf
        self._told: Status | None = None
        self._plan: Plan | None = None
        self._looks_asked = self._looks_done = 0
        self._leaving = False
        # The loop's own:
        self._reading: Reading | None = None
        self._compiled: Compiled | None = None
        self._next_round = self._next_retry = math.inf
        self._thread = threading.Thread(target=self._loop, name="fairmeter-engine", daemon=True)
        self._thread.start()

    def pulse(self) -> float:
        """For how many seconds the loop has been at its present work. It answers at once, whatever that is."""
        with self._changed:
            if not self._thread.is_alive():
                raise RunError("the controller's loop has ended")
            return max(0.0, time.monotonic() - self._busy_since)

    def inherit(self, earlier: Status) -> None:
        """Learn what an earlier controller left on the switches, for the flows that cannot be changed yet."""
        self._status = Status(rates=earlier.rates, subflows=earlier.subflows)
        self._drift_detector.inherit(earlier)

    def submit(self, change: Delta, version: int) -> None:
        """Replace the intent, by its change from the last one."""
        with self._changed:
            self._intent, self._version = patched(self._intent, change), version
            self._wake()

    def follow(self, passes: int, timeout: float) -> Delta:
        """The status once there have been more than so many passes, or as it is at the timeout.

        It is given as the change from the last one that this returned, so it is for one caller only.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._status.passes > passes, timeout)
            before, self._told = self._told, self._status
        return delta(before, self._told)

    def verify(self, timeout: float) -> int:
        """Look for drift now, and mend it. Returns how many passes there have been by then."""
        with self._changed:
            self._looks_asked = asked = self._looks_asked + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._looks_done >= asked, timeout)
            return self._status.passes

    def withdraw(self, timeout: float) -> None:
        """Take our rules, meters and queues off the switches, and enforce nothing more."""
        with self._changed:
            self._leaving = True
        self.verify(timeout)

    def counters(self) -> tuple[float, dict[str, MeterCount]]:
        """When the meters were read, on the monotonic clock, and each metered flow's counters. They never reset."""
        return self._installer.counters()

    def last_counts(self) -> dict[str, MeterCount]:
        """See `Installer.last_counts`. A flow may come and go between two calls of `counters`."""
        return self._installer.last_counts()

    def reading(self) -> Reading:
        """The counters of all meters and ports."""
        return self._installer.reading()

    def describe(self) -> dict[str, Any]:
        """The last good allocation, as `allocate --json` prints it, with each flow's reason."""
        if self._plan is None:
            raise RunError("there is no allocation yet")
        return self._plan.describe()

    def switch_connected(self, datapath: Any, live_ports: Set[int]) -> None:
        """A switch has connected, with tables that are unknown until they are read."""
        with self._changed:
            self.channel.attach(datapath)
            self._unread.add(datapath.id)
            self._live_ports[datapath.id] = live_ports
            self._wake()

    def ports_changed(self, dpid: int, live_ports: Set[int]) -> None:
        """A switch has told of a change to a port."""
        with self._changed:
            if self._live_ports.get(dpid) != live_ports:
                self._live_ports[dpid] = live_ports
                self._wake()

    def switch_left(self, datapath: Any) -> None:
        """A switch's connection has ended. Its links are known by their other ends from now on."""
        with self._changed:
            self.channel.detach(datapath)
            if datapath.id not in self.channel.connected:
                self._live_ports.pop(datapath.id, None)
            self._wake()

    def _wake(self) -> None:
        self._noticed = self._noticed or time.monotonic()
        self._changed.notify_all()

    def _loop(self) -> None:
        while True:
            next_pass = min(self._next_round, self._next_retry)
            next_tidy = min(self._installer.next_cleanup, self._qdiscs.installer.next_tidy)
            with self._changed:
                self._busy_since = math.inf
                pause = min(min(next_pass, next_tidy, self._drift_detector.next_poll) - time.monotonic(), 60)
                self._changed.wait_for(lambda: self._noticed or self._looks_asked > self._looks_done, pause)
                asked, leaving, self._busy_since = self._looks_asked, self._leaving, time.monotonic()
                noticed, self._noticed = self._noticed, None
                intent, version, live_ports = self._intent, self._version, dict(self._live_ports)
            now = time.monotonic()
            try:
                if leaving:
                    intent = None
                    self._withdraw()
                hurried = asked > self._looks_done
                if (
                    (hurried or now >= self._drift_detector.next_poll)
                    and self._plan
                    and self._look(self._plan.intent, hurried)
                ):
                    noticed = noticed or now
                if intent and (noticed or now >= next_pass):
                    self._publish(self._pass(intent, live_ports), version, noticed or now)
                if now >= next_tidy:
                    self._installer.clean_up()
                    self._qdiscs.installer.tidy()
            except Exception as error:
                if not isinstance(error, FairmeterError):
                    _LOG.exception("the controller failed")
                self._next_round, self._next_retry = math.inf, now + _RETRY
                failed = replace(self._status, errors=(f"the controller failed: {error}",), disconnected=())
                self._publish(failed, version, noticed or now)
            with self._changed:
                if asked > self._looks_done:
                    self._looks_done = asked
                    self._changed.notify_all()

    def _look(self, intent: Intent, hurried: bool) -> bool:
        with self._changed:
            dpids = intent.fabric.names.keys() - self._unread
        calls_for_pass = self._drift_detector.poll(intent, dpids, hurried=hurried)
        if calls_for_pass and self._drift_detector.drift:  # mending much takes a while
            self._publish(self._drift_detector.annotate(self._status), self._status.version, time.monotonic())
        return calls_for_pass

    def _publish(self, status: Status, version: int, noticed: float) -> None:
        with self._changed:
            status = replace(status, version=version, passes=self._status.passes + 1, changes=self._installer.sent)
            self._status = replace(status, noticed=noticed, time=time.monotonic())
            self._changed.notify_all()

    def _pass(self, intent: Intent, live_ports: Mapping[int, Set[int]]) -> Status:
        fabric, errors = intent.fabric, []
        with self._changed:
            unread = self._unread & fabric.names.keys()
            self._unread -= unread
        self._installer.mark_unknown(unread)
        away = self._installer.read_switches(unread) | (fabric.names.keys() - live_ports.keys())
        latest, intent = self._plan, self._drift_detector.complete_intent(intent, live_ports, again=bool(unread))
        try:
            observed = self._observe()
            with running_policy():
                latest = plan(intent, live_ports, latest, observed)
        except FairmeterError as error:
            errors.append(str(error))
        if latest is None:
            return self._drift_detector.annotate(Status(errors=tuple(errors)))
        if not latest.iterates:
            self._next_round, self._reading = math.inf, None
        elif self._next_round == math.inf:
            self._next_round = time.monotonic()

        self._qdiscs.survey(latest.intent, self._devices(away), again=bool(unread))
        outcome = enforce(self._installer, self._qdiscs, latest.allocation, latest.intent, away, self._compiled)
        self._plan, self._compiled = latest, outcome.compiled
        self._next_retry = time.monotonic() + _RETRY if outcome.errors else math.inf
        allocation, before = latest.allocation, self._status
        rates = dict(zip([flow.name for flow in allocation.problem.flows], allocation.rates.tolist(), strict=True))
        rates, subflows = rates if allocation.metered else dict.fromkeys(rates), dict(outcome.subflows)
        for name in outcome.pending:
            if name in before.rates:
                rates[name], subflows[name] = before.rates[name], before.subflows[name]
            else:
                del rates[name], subflows[name]
        status = Status(
            policy=allocation.policy,
            rates=rates,
            subflows=subflows,
            warnings=(*latest.warnings, *self._qdiscs.warnings),
            unmet=latest.unmet,
            errors=(*errors, *outcome.errors),
            disconnected=tuple(name for name, dpid in latest.intent.fabric.dpids.items() if dpid in outcome.away),
            pending=outcome.pending,
            queues=self._qdiscs.wanted.uses,
            acks=latest.acks,
            cut_off=latest.cut_off,
            down=links_down(latest.scenario.network),
        )
        return self._drift_detector.after_reconcile(status, latest.intent, latest.scenario.network)

    def _devices(self, away: Set[int]) -> dict[Port, Device]:
        return {port: Device(*each) for port, each in self.channel.devices().items() if port[0] not in away}

    def _withdraw(self) -> None:
        """Whatever a switch refuses, or misses by being away, stays."""
        last, self._plan, self._drift_detector.next_poll = self._plan, None, math.inf
        self._next_round = self._next_retry = math.inf
        away = self._installer.read_switches(self.channel.connected & last.intent.fabric.names.keys() if last else ())
        self._installer.remove(self.channel.connected - away)
        if last:
            self._qdiscs.withdraw(last.intent, self._devices(away))

    def _observe(self) -> Observation | None:
        """What the switches counted since the last round, if the next one is due."""
        if self._plan is None or not self._plan.intent.live or time.monotonic() < self._next_round:
            return None
        before, self._reading = self._reading, self.reading()
        self._next_round = self._reading.time + self._plan.intent.live
        return before and observe(before, self._reading, self._plan.scenario.network, self._plan.intent.fabric)
