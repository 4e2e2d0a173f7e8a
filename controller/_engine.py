"""The control loop: keeps the switches in line with the latest intent.

The loop is level-triggered. An event (a new intent, a switch that connects, a port that goes down) only records the
new state and wakes the loop. `Engine.reconcile` then works from the whole state: it allocates, compiles every flow,
and sends the switches the difference from what they hold. So events that arrive together cost one reconcile, and the
outcome never depends on their order.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import Any, NamedTuple

from fairmeter._errors import FairmeterError, RunError
from fairmeter._model import links_down
from fairmeter._policy import Observation
from fairmeter.controller._drift._bridges import Bridges, read_bridges
from fairmeter.controller._drift._detector import DriftDetector
from fairmeter.controller._install import InstallReport, install_allocation
from fairmeter.controller._intent import Intent
from fairmeter.controller._openflow._channel import Channel
from fairmeter.controller._openflow._datapath_cache import REVALIDATION_INTERVAL, await_revalidation
from fairmeter.controller._openflow._installer import Installer
from fairmeter.controller._openflow._runtime import threading
from fairmeter.controller._planner import Ask, Plan, allocate_intent, ask_policy, observe
from fairmeter.controller._policy_process import PolicyProcess
from fairmeter.controller._qdiscs._manager import Device, QdiscManager
from fairmeter.controller._rules._fabric import Port, Selector
from fairmeter.controller._status import MeterCount, Status, TrafficSnapshot
from fairmeter.system.watchdog import running_policy

_LOG = logging.getLogger("fairmeter.controller")
_RETRY_INTERVAL = 1.0  # seconds until what failed is tried again
_MAX_SLEEP = 60.0  # seconds
_GATHER_SECONDS = 0.0003  # that an event waits for others under a control delay, as for the other end of its link


class _Inputs(NamedTuple):
    """What other threads had told the engine when a reconcile began."""

    intent: Intent | None
    version: int
    up_ports: Mapping[int, Set[int]]
    triggered_at: float | None  # when the oldest unhandled event arrived, if there is one
    polls_requested: int
    withdrawing: bool


class Engine:
    """Enforces the latest intent. Any thread may call its methods, but only one may call `reconcile`.

    `start` gives the loop a thread of its own, so that no policy holds up the switches' channel.

    Args:
        dials: whether to connect to this machine's bridges, under someone else's forwarding.
        read_bridges: returns the bridges of this machine.
    """

    def __init__(self, *, dials: bool = True, read_bridges: Callable[[], Bridges] = read_bridges) -> None:
        self.channel = Channel()
        self._installer = Installer(self.channel)
        self._qdiscs = QdiscManager()
        self._drift_detector = DriftDetector(self.channel, self._installer, self._qdiscs, read_bridges, dials=dials)
        self._thread = threading.Thread(target=self._loop, name="fairmeter-engine", daemon=True)

        # Shared between threads, under this condition:
        self._changed = threading.Condition()
        self._intent: Intent | None = None
        self._version = 0
        self._up_ports: dict[int, Set[int]] = {}
        self._counted: frozenset[str] = frozenset()  # the flows to count at their last switch
        self._unread: set[int] = set()  # the switches whose tables were not read since they connected
        self._triggered_at: float | None = None
        self._polls_requested = 0
        self._polls_done = 0
        self._withdrawing = False
        self._closed = False
        self._busy_since = math.inf

        # Written by `reconcile` alone:
        self.status = Status()
        self._plan: Plan | None = None  # the last good one
        self._last_reading: TrafficSnapshot | None = None
        self._next_round = math.inf
        self._next_retry = math.inf

    def start(self) -> None:
        """Run the loop in a thread."""
        self._thread.start()

    def close(self) -> None:
        """End the loop, and release the callers that wait for it. The switches keep their rules and meters."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    # What the supervisor calls.

    def heartbeat(self) -> float:
        """Return the seconds spent on the reconcile that is under way, or 0. It never waits for the loop."""
        with self._changed:
            if not self._thread.is_alive():
                raise RunError("the controller's loop has ended")
            return max(0.0, time.monotonic() - self._busy_since)

    def inherit(self, earlier: Status) -> None:
        """Take over an earlier controller's last status, to report the flows that cannot be changed yet."""
        self.status = Status(rates=earlier.rates, subflows=earlier.subflows)
        self._drift_detector.inherit(earlier)

    def submit(self, intent: Intent, version: int) -> None:
        """Replace the intent. A status that answers it has this `version`."""
        with self._changed:
            self._intent = intent
            self._version = version
            self._wake()

    def next_status(self, serial: int, timeout: float) -> Status:
        """Wait for a status with a higher `serial`. After `timeout` seconds, return the present one."""
        with self._changed:
            self._changed.wait_for(lambda: self.status.serial > serial or self._closed, timeout)
            return self.status

    def verify(self, timeout: float) -> int:
        """Poll for drift now, and wait for its repair. Returns the `serial` of the status that tells of it."""
        with self._changed:
            self._polls_requested += 1
            request = self._polls_requested
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._polls_done >= request or self._closed, timeout)
            return self.status.serial

    def withdraw(self, timeout: float) -> None:
        """Remove our rules, meters and queues from the switches, and enforce nothing more."""
        with self._changed:
            self._withdrawing = True
        self.verify(timeout)

    def read_meters(self) -> tuple[float, dict[str, MeterCount]]:
        """Read the meters. Returns the time, on the monotonic clock, and each flow's counters, which never reset."""
        return self._installer.read_meters()

    def last_counts(self) -> dict[str, MeterCount]:
        """Return the final counters of deleted meters, since a flow may come and go between two readings."""
        return self._installer.last_counts()

    def read_traffic(self) -> TrafficSnapshot:
        """Read the counters of all meters, ports and qdiscs."""
        return self._installer.read_traffic()

    def count_flows(self, names: frozenset[str]) -> None:
        """Have these flows, and no others, counted at their last switch. A status then names the `counters`."""
        with self._changed:
            if names != self._counted:
                self._counted = names
                self._wake()

    def explain(self, flow: str) -> str | None:
        """Say why a flow has its rate in the last good allocation, or return None if it is not in that."""
        plan = self._plan
        if plan is None or flow not in plan.allocation.problem.index:
            return None
        return plan.explain(flow)

    def describe(self) -> dict[str, Any]:
        """Return the last good allocation as `allocate --json` prints it, with each flow's reason."""
        if self._plan is None:
            raise RunError("there is no allocation yet")
        return self._plan.describe()

    # What the OpenFlow app calls.

    def switch_connected(self, datapath: Any, up_ports: Set[int]) -> None:
        """Record a new connection to a switch, and the numbers of its ports that are up."""
        with self._changed:
            self.channel.attach(datapath)
            self._unread.add(datapath.id)
            self._up_ports[datapath.id] = up_ports
            self._wake()

    def ports_changed(self, dpid: int, up_ports: Set[int]) -> None:
        """Record which of a switch's ports are up now."""
        with self._changed:
            if self._up_ports.get(dpid) != up_ports:
                self._up_ports[dpid] = up_ports
                self._wake()

    def frame_received(self, port: Port, frame: bytes) -> None:
        """Record a frame that a switch has sent to the controller. The next poll deals with it."""
        self._drift_detector.wiring.receive(port, frame)

    def switch_disconnected(self, datapath: Any) -> None:
        """Record the end of a connection. From now on the switch's links are judged by their other ends."""
        with self._changed:
            self.channel.detach(datapath)
            if datapath.id not in self.channel.connected:
                self._up_ports.pop(datapath.id, None)
            self._wake()

    def _wake(self) -> None:
        if self._triggered_at is None:
            self._triggered_at = time.monotonic()
        self._changed.notify_all()

    # The loop.

    def _loop(self) -> None:
        while not self._closed:
            due = self.reconcile()
            with self._changed:
                self._changed.wait_for(self._has_work, min(due - time.monotonic(), _MAX_SLEEP))
            if self._triggered_at is not None and self._intent and self._intent.control_delay:
                self._pause(_GATHER_SECONDS)

    def _pause(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed, seconds)

    def _has_work(self) -> bool:
        return self._closed or self._triggered_at is not None or self._polls_requested > self._polls_done

    def reconcile(self) -> float:
        """Do all that is due: poll for drift, allocate and install, and delete what is no longer used.

        Returns when to call it again if no event comes first, on the monotonic clock.
        """
        inputs = self._take_inputs()
        now = time.monotonic()
        triggered_at = now if inputs.triggered_at is None else inputs.triggered_at
        try:
            if inputs.withdrawing:
                self._remove_everything()
            elif inputs.intent:
                drifted = self._poll(now, forced=inputs.polls_requested > self._polls_done)
                timer_expired = now >= min(self._next_round, self._next_retry)
                if drifted or timer_expired or inputs.triggered_at is not None:
                    status = self._allocate_and_install(inputs.intent, inputs.up_ports)
                    self._publish(status, inputs.version, triggered_at)
            if now >= self._next_cleanup():
                self._installer.run_due_work()
                self._qdiscs.installer.clean_up()
        except Exception as error:
            if not isinstance(error, FairmeterError):
                _LOG.exception("the controller failed")
            self._next_round = math.inf
            self._next_retry = now + _RETRY_INTERVAL
            failed = replace(self.status, errors=(f"the controller failed: {error}",), disconnected=())
            self._publish(failed, inputs.version, triggered_at)
        with self._changed:
            self._busy_since = math.inf
            self._polls_done = inputs.polls_requested
            self._changed.notify_all()
        return min(self._next_round, self._next_retry, self._next_cleanup(), self._drift_detector.next_poll)

    def _take_inputs(self) -> _Inputs:
        with self._changed:
            inputs = _Inputs(
                intent=self._intent,
                version=self._version,
                up_ports=dict(self._up_ports),
                triggered_at=self._triggered_at,
                polls_requested=self._polls_requested,
                withdrawing=self._withdrawing,
            )
            self._triggered_at = None
            self._busy_since = time.monotonic()
        return inputs

    def _next_cleanup(self) -> float:
        return min(self._installer.next_cleanup, self._qdiscs.installer.next_cleanup)

    def _publish(self, status: Status, version: int, triggered_at: float) -> None:
        with self._changed:
            self.status = replace(
                status,
                version=version,
                serial=self.status.serial + 1,
                changes=self._installer.sent,
                triggered_at=triggered_at,
                time=time.monotonic(),
            )
            self._changed.notify_all()

    def _poll(self, now: float, *, forced: bool) -> bool:
        """Poll for drift, if that is due or `forced`. Returns whether the switches must be brought into line."""
        if self._plan is None or not (forced or now >= self._drift_detector.next_poll):
            return False
        intent = self._plan.intent
        with self._changed:
            dpids = intent.fabric.names.keys() - self._unread
        changed = self._drift_detector.poll(intent, dpids, forced=forced)
        if changed and self._drift_detector.drift:  # a large repair takes a while, so report the finding first
            self._publish(self._drift_detector.annotate(self.status), self.status.version, time.monotonic())
        return changed

    def _allocate_and_install(self, intent: Intent, up_ports: Mapping[int, Set[int]]) -> Status:
        """Enforce an intent. If its policy fails, enforce the last good allocation and report the error."""
        dpids = intent.fabric.names.keys()
        with self._changed:
            reconnected = self._unread & dpids
            self._unread -= reconnected
        self._installer.mark_unknown(reconnected)
        disconnected = self._installer.read_switches(reconnected) | (dpids - up_ports.keys())
        intent = self._drift_detector.complete_intent(intent, up_ports, reread=bool(reconnected))
        # A link takes its new capacity at once. If it waited for the policy, a slow one would hide its own overload.
        self._qdiscs.reconcile_ports(intent, self._devices(disconnected), reread=bool(reconnected))

        latest = self._plan
        policy_errors: tuple[str, ...] = ()
        try:
            observed = self._observe()
            with running_policy():
                latest = allocate_intent(intent, up_ports, self._plan, observed, _asker(intent))
        except FairmeterError as error:
            policy_errors = (str(error),)
        if latest is None:
            return self._drift_detector.annotate(Status(errors=policy_errors))
        if not latest.iterates:
            self._next_round = math.inf
            self._last_reading = None
        elif self._next_round == math.inf:
            self._next_round = time.monotonic()

        report = self._install(intent, latest, disconnected)
        self._plan = latest
        self._next_retry = time.monotonic() + _RETRY_INTERVAL if report.errors else math.inf
        status = self._make_status(latest, report, policy_errors)
        return self._drift_detector.after_reconcile(status, latest.intent, latest.scenario.network)

    def _install(self, intent: Intent, latest: Plan, disconnected: Set[int]) -> InstallReport:
        """Install a plan, which takes the intent's control delay.

        Someone may be waiting to send a new flow, so with one it returns only when packets follow the new rules.
        """
        due = time.monotonic() + intent.control_delay
        local_dpids = self._drift_detector.local_dpids - disconnected
        awaits_cache = bool(local_dpids) and self._has_new_traffic(latest)
        self._pause(intent.control_delay - REVALIDATION_INTERVAL if awaits_cache else intent.control_delay)
        self._qdiscs.assure_acks(intent, latest.ack_shares)
        report = install_allocation(
            self._installer, self._qdiscs, latest.allocation, latest.intent, disconnected, self._counted
        )
        if awaits_cache:
            await_revalidation(self.channel, min(local_dpids), self._pause)
            self._pause(due - time.monotonic())
        return report

    def _has_new_traffic(self, latest: Plan) -> bool:
        """Tell whether a plan has a flow that is not installed, or that is to take other packets than it does."""
        if self._plan is None:
            return bool(latest.scenario.flows)
        installed = _traffic_by_flow(self._plan.intent)
        wanted = _traffic_by_flow(latest.intent)
        return any(name not in self.status.rates or installed.get(name) != wanted[name] for name in wanted)

    def _observe(self) -> Observation | None:
        """Return what the switches counted since the last round, if the next round is due."""
        if self._plan is None or not self._plan.intent.round_interval or time.monotonic() < self._next_round:
            return None
        previous = self._last_reading
        self._last_reading = self.read_traffic()
        self._next_round = self._last_reading.time + self._plan.intent.round_interval
        if previous is None:
            return None
        return observe(previous, self._last_reading, self._plan, self.status.queues)

    def _make_status(self, latest: Plan, report: InstallReport, policy_errors: tuple[str, ...]) -> Status:
        allocation = latest.allocation
        names = [flow.name for flow in allocation.problem.flows]
        rates: dict[str, float | None] = dict.fromkeys(names)
        if allocation.metered:
            rates.update(zip(names, allocation.rates.tolist(), strict=True))
        subflows = dict(report.subflows)
        for name in report.pending:  # it has what it had, or nothing
            if name in self.status.rates:
                rates[name] = self.status.rates[name]
                subflows[name] = self.status.subflows[name]
            else:
                del rates[name], subflows[name]
        dpids = latest.intent.fabric.dpids
        return Status(
            policy=allocation.policy,
            rates=rates,
            subflows=subflows,
            warnings=(*latest.warnings, *self._qdiscs.warnings),
            unmet=latest.unmet,
            errors=(*policy_errors, *report.errors),
            disconnected=tuple(name for name, dpid in dpids.items() if dpid in report.disconnected),
            pending=report.pending,
            queues=self._qdiscs.wanted.uses,
            counters=report.counters,
            acks=latest.acks,
            cut_off=latest.cut_off,
            links_down=links_down(latest.scenario.network),
        )

    def _devices(self, disconnected: Set[int]) -> dict[Port, Device]:
        """Return the network interface behind each port of the reachable switches."""
        devices = self.channel.devices().items()
        return {port: Device(name, mac) for port, (name, mac) in devices if port[0] not in disconnected}

    def _remove_everything(self) -> None:
        """Delete our rules, meters and queues. What a switch refuses, or misses while disconnected, stays."""
        last = self._plan
        self._plan = None
        self._next_round = self._next_retry = self._drift_detector.next_poll = math.inf
        if last is None:
            self._installer.remove(self.channel.connected)
            return
        unreachable = self._installer.read_switches(self.channel.connected & last.intent.fabric.names.keys())
        self._installer.remove(self.channel.connected - unreachable)
        self._qdiscs.withdraw(last.intent, self._devices(unreachable))


def _traffic_by_flow(intent: Intent) -> dict[str, tuple[str, str, Selector | None]]:
    """Return the source, the destination and the selector of each flow."""
    return {flow.name: (flow.src, flow.dst, intent.selectors.get(flow.name)) for flow in intent.scenario.flows}


def _asker(intent: Intent) -> Ask:
    """Return the function that asks an intent's policy: here or, if there is a deadline, in the policy's process."""
    if intent.policy_timeout is None:
        return ask_policy
    return PolicyProcess(intent.policy_timeout, threading, intent.dry_run).ask
