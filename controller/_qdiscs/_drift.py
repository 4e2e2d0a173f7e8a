"""Tells our changes to the ports' qdiscs from those of others, by the kernel's notifications.

Reading thousands of queues back at every poll would cost far more.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from fairmeter.controller._qdiscs._ports import QdiscSnapshot
from fairmeter.controller._rules._fabric import Port
from fairmeter.system.netlink import TcEvent, TcMonitor
from fairmeter.system.tc import Tc


class MonitoredTc:
    """A `tc` process, and a monitor of what every other process does to traffic control. Both start on first use."""

    def __init__(self) -> None:
        self._process: Tc | None = None
        self._monitor: TcMonitor | None = None

    def start(self) -> Tc:
        """Start the monitor and the process, unless they are running."""
        if self._monitor is None:
            self._monitor = TcMonitor()
        if self._process is None:
            self._process = Tc()
        return self._process

    def end_process(self) -> None:
        """End the process, so that the next commands get a new one. The monitor goes on."""
        self._receive()
        if self._process:
            self._process.close()
        self._process = None

    def close(self) -> None:
        """End the process and the monitor."""
        self.end_process()
        if self._monitor:
            self._monitor.close()
        self._monitor = None

    def run(self, commands: list[str]) -> None:
        """Run commands and wait for them."""
        self.start().run(commands, between=self._receive)

    def take_events(self) -> tuple[list[TcEvent], bool]:
        """Return what others have done since the last call, and whether any of it was missed."""
        self._receive()
        return self._monitor.take() if self._monitor else ([], False)

    def _receive(self) -> None:
        if self._monitor:
            self._monitor.receive(ignored_pid=self._process.pid if self._process else None)


class QdiscDrift:
    """The ports that someone else has changed. `dirty` holds the devices that are due for repair."""

    def __init__(self) -> None:
        self.dirty: set[str] = set()
        self._waiting: dict[str, tuple[Port, float]] = {}  # devices whose root has changed, and when their grace ends
        self._findings: list[tuple[int, str]] = []

    def record(self, events: Iterable[TcEvent], ports: Mapping[str, Port], now: float, grace: float) -> None:
        """Record others' changes to the devices in `ports`. One whose root changed waits for `grace` seconds."""
        relevant = [event for event in events if event.device in ports and event.is_egress]
        for event in relevant:
            if grace and event.is_root_qdisc:
                self._waiting[event.device] = ports[event.device], now + grace
        for device in dict.fromkeys(event.device for event in relevant):
            if device not in self._waiting:
                self.dirty.add(device)
                self._report(ports[device], device)

    def release(self, now: float, snapshot: QdiscSnapshot) -> None:
        """Mark as dirty the devices whose grace has ended by `now`. A qdisc that a user added meanwhile is no drift."""
        for device, (port, deadline) in list(self._waiting.items()):
            if deadline <= now:
                del self._waiting[device]
                self.dirty.add(device)
                if device in snapshot.macs and not snapshot.foreign_kind(device):
                    self._report(port, device)

    def take_drift(self) -> list[tuple[int, str]]:
        """Return what was found since the last call, each with its switch's datapath id."""
        findings, self._findings = self._findings, []
        return findings

    def _report(self, port: Port, device: str) -> None:
        self._findings.append((port[0], f"the queues of {device} changed"))
