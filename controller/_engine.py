"""The control loop: when the intent or a switch changes, allocate, compile and install."""

from __future__ import annotations

import logging
import threading
import time
from dataclasses import replace
from typing import Any

from fairmeter._allocation import Allocation
from fairmeter._errors import FairmeterError, RunError
from fairmeter.controller._channel import Channel
from fairmeter.controller._compile import compile_tables
from fairmeter.controller._installer import Installer, Refusal
from fairmeter.controller._status import Intent, MeterCount, Status
from fairmeter.controller._tables import LABEL, Meter, Tables, flow_id

_LOG = logging.getLogger("fairmeter.controller")


class Engine:
    """Enforces the latest intent from a thread of its own, so that no allocator holds up the switches' channel."""

    def __init__(self) -> None:
        self.channel = Channel()
        self._installer = Installer(self.channel)
        self._changed = threading.Condition()
        self._intent: Intent | None = None
        self._version = 0
        self._dirty = False
        self._unread: set[int] = set()
        self._allocation: Allocation | None = None
        self._status = Status()
        threading.Thread(target=self._loop, name="fairmeter-engine", daemon=True).start()

    def submit(self, intent: Intent) -> int:
        """Replace the intent. Returns its version, to `wait` for."""
        with self._changed:
            self._intent = intent
            self._version += 1
            self._wake()
            return self._version

    def wait(self, version: int, timeout: float) -> Status:
        """The status once an intent has been dealt with and every switch is there, or as it is at the timeout."""
        with self._changed:
            self._changed.wait_for(lambda: self._status.version >= version and not self._status.away, timeout)
            if self._status.version < version:
                raise RunError(f"the controller did not finish within {timeout:g} s")
            return self._status

    def counters(self) -> dict[str, MeterCount]:
        """Each metered flow's counters, summed over its lanes."""
        meters = self._installer.read_meters()
        counts: dict[str, MeterCount] = {}
        for name, lanes in self._status.lanes.items():
            for lane in lanes:
                if lane.meter in meters:
                    counts[name] = counts.get(name, MeterCount()).plus(meters[lane.meter])
        return counts

    def describe(self) -> dict[str, Any]:
        """The allocation in force, as `allocate --json` prints it, with each flow's reason."""
        allocation = self._allocation
        if allocation is None:
            raise RunError("there is no allocation yet")
        described = allocation.to_dict()
        for flow in described["flows"]:
            flow["reason"] = allocation.explain(flow["name"])
        return described

    def switch_connected(self, datapath: Any) -> None:
        """A switch has connected, with tables that are unknown until they are read."""
        with self._changed:
            self.channel.attach(datapath)
            self._unread.add(datapath.id)
            self._wake()

    def switch_left(self, datapath: Any) -> None:
        """A switch's connection has ended."""
        with self._changed:
            self.channel.detach(datapath)
            self._wake()

    def _wake(self) -> None:
        self._dirty = True
        self._changed.notify_all()

    def _loop(self) -> None:
        while True:
            with self._changed:
                sweep = self._installer.next_sweep
                dirty = self._changed.wait_for(lambda: self._dirty, sweep and sweep - time.monotonic())
                self._dirty = False
                intent, version = self._intent, self._version
            if not dirty:
                self._installer.sweep()
            elif intent:
                try:
                    status = self._enforce(intent)
                except FairmeterError as error:
                    status = replace(self._status, errors=(str(error),), away=())
                except Exception as error:
                    _LOG.exception("the controller failed")
                    status = replace(self._status, errors=(f"the controller failed: {error!r}",), away=())
                with self._changed:
                    self._status = replace(status, version=version, time=time.monotonic())
                    self._changed.notify_all()

    def _enforce(self, intent: Intent) -> Status:
        fabric, network = intent.fabric, intent.scenario.network
        with self._changed:
            if away := fabric.names.keys() - self.channel.connected:
                return replace(self._status, away=tuple(sorted(fabric.names[dpid] for dpid in away)))
            unread, self._unread = self._unread & fabric.names.keys(), set()
        self._installer.read_switches(unread)
        allocation = replace(intent.scenario, network=network.scaled(1 - intent.headroom)).allocate()
        installed = self._installer.installed
        wanted, lanes = compile_tables(allocation, fabric, intent.selectors, installed)
        refusals = self._installer.install(installed, wanted, fabric.limits(network))
        self._allocation = allocation
        return Status(
            policy=allocation.policy,
            rates={share.flow.name: share.rate if allocation.metered else None for share in allocation.flows},
            lanes=lanes,
            warnings=allocation.warnings,
            errors=tuple(dict.fromkeys(_blame(refusal, wanted, intent) for refusal in refusals)),
            changes=self._installer.sent,
        )


def _blame(refusal: Refusal, tables: Tables, intent: Intent) -> str:
    """A switch's error, against the flows that the refused change was for."""
    entry = refusal.change.entry

    def concerns(name: str) -> bool:
        rules = tables.by_flow.get(flow_id(name), ())
        if isinstance(entry, Meter):
            return any(rule.meter_key == entry.key for rule in rules)
        if entry.kind == LABEL:
            return any(("eth_src", rule.label) in entry.key.match for rule in rules)
        return entry in rules

    names = [flow.name for flow in intent.scenario.flows if concerns(flow.name)]
    switch = intent.fabric.names[refusal.change.dpid]
    what = f"{refusal.change.action} a {type(entry).__name__.lower()}"
    return f"{'flow ' + ', '.join(names) + ': ' if names else ''}switch {switch} did not {what}: {refusal.reason}"
