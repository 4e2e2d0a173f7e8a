"""Reconciles the qdiscs of the switches' ports with the intent: first the links' shapes, then the flows' queues."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import NamedTuple

from fairmeter._allocation import Allocation
from fairmeter._errors import FairmeterError, name_some
from fairmeter.controller._intent import Intent, Shaping
from fairmeter.controller._qdiscs._compile import QueueCompiler, QueuedFlow, QueuePorts, compile_queues
from fairmeter.controller._qdiscs._drift import MonitoredTc, QdiscDrift
from fairmeter.controller._qdiscs._installer import QueueInstaller
from fairmeter.controller._qdiscs._lending import compile_lending
from fairmeter.controller._qdiscs._model import Queues, QueueUpdate, diff_queues
from fairmeter.controller._qdiscs._ports import PortShaper, QdiscSnapshot
from fairmeter.controller._qdiscs._shaping import UNLIMITED, USER_QUEUE_PACKETS, LinkSizing
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import LOCAL, Port, Selector
from fairmeter.controller._rules._tables import Tables
from fairmeter.system.ovs import queued_packet_limit


class Device(NamedTuple):
    """A port's interface, as its switch describes it."""

    name: str
    mac: str


class QdiscManager:
    """Owns the ports' qdiscs. A port that cannot have queues is named in `errors`, and its flows have only meters.

    The engine calls `reconcile_ports`, `assure_acks` and `compile_update`, and gives the changes to `installer`.
    `poll` finds drift.
    """

    def __init__(self) -> None:
        self._tc = MonitoredTc()
        self._shaper = PortShaper(self._tc.run)
        self.installer = QueueInstaller(self._tc.run)
        self.drift = QdiscDrift()
        self.wanted = Queues()
        self._shaping = Shaping()
        self._ack_shares: Mapping[Port, float] = {}
        self._shaped_ports: dict[str, Port] = {}  # by device
        self._queue_ports = QueuePorts()
        self._port_errors: list[str] = []
        self._inputs: object = None  # of the last `reconcile_ports`
        self._devices: Mapping[Port, Device] = {}
        self._events_lost = False

    @property
    def errors(self) -> list[str]:
        """What keeps ports from their shapes, or flows from their queues."""
        return list(dict.fromkeys([*self._port_errors, *self.installer.errors]))

    @property
    def queued(self) -> Set[str]:
        """The flows that are sure to have a queue on every subflow."""
        return frozenset() if self.errors else self.wanted.uses.keys()

    @property
    def warnings(self) -> list[str]:
        """What makes the queues less good than they could be."""
        if not self.wanted.truncated:
            return []
        return [
            f"{name_some(sorted(self.wanted.truncated))}: the queue is cut short to fit the socket buffer of "
            "Open vSwitch's userspace datapath, so TCP may fall short; run as root, or use its kernel datapath"
        ]

    def poll(self, intent: Intent, *, forced: bool = False) -> bool:
        """Return whether someone else has changed the ports' qdiscs. `forced` ends every grace period now."""
        events, lost = self._tc.take_events()
        self._events_lost |= lost
        now = time.monotonic()
        self.drift.record(events, self._shaped_ports, now, intent.shaping.grace if intent.shaping else 0.0)
        self.drift.release(math.inf if forced else now, QdiscSnapshot())
        return bool(self.drift.dirty) or self._events_lost

    def reconcile_ports(self, intent: Intent, devices: Mapping[Port, Device], *, reread: bool) -> None:
        """Give the ports their shapes, and learn which queues they hold. It is cheap if nothing has changed.

        `devices` are those of the connected switches. With `reread`, every port is read, changed or not.
        """
        capacities = _capacities(intent)
        inputs = intent.enforce == "meter", intent.shaping, intent.headroom, capacities, self._ack_shares
        read_all = reread or devices != self._devices or bool(self.installer.errors)
        changed = read_all or inputs != self._inputs or bool(self._port_errors)
        drifted = self.poll(intent, forced=changed)
        if not (changed or drifted):
            return
        read_all |= self._events_lost
        self._inputs = None  # until this is done, so that any failure is tried again and stays in sight
        self._devices = devices
        self._events_lost = False
        self._port_errors = []
        stale: Set[str] = set()
        try:
            stale = self._shape_ports(intent, capacities, read_all=read_all)
        except FairmeterError as error:
            self._shaper.forget()
            self._tc.end_process()
            if intent.shaping or intent.enforce != "meter":  # meters need neither `tc` nor the right to use it
                self._port_errors.append(f"the ports could not be shaped: {error}")
        self._read_queues(stale, read_all=read_all)
        self._inputs = inputs

    def assure_acks(self, intent: Intent, shares: Mapping[Port, float]) -> None:
        """Assure best effort of some `shares` of the ports' capacities, beyond the headroom."""
        if shares != self._ack_shares:
            self._ack_shares = shares
            self.reconcile_ports(intent, self._devices, reread=False)

    def compile_update(
        self,
        intent: Intent,
        allocation: Allocation,
        subflows: Mapping[str, tuple[Subflow, ...]],
        held: Set[str],
        tables: Tables,
    ) -> QueueUpdate:
        """Return the changes to queues that go with some `tables`. The flows that are `held` keep their queues."""
        installed = self.installer.installed
        if intent.enforce == "meter" or not self._queue_ports.usable:
            self.wanted = Queues()
            return diff_queues(installed, self.wanted)
        match_all = Selector()
        flows = {
            flow.name: QueuedFlow(flow.src, flow.dst, intent.selectors.get(flow.name, match_all), subflows[flow.name])
            for flow in intent.scenario.flows
            if flow.name not in held
        }
        compiler = QueueCompiler(
            flows,
            intent.scenario.network,
            intent.fabric,
            tables,
            self._queue_ports,
            installed=installed,
            previous=self.wanted,
        )
        if intent.enforce == "lend":
            self.wanted = compile_lending(compiler, allocation.problem)
        else:
            self.wanted = compile_queues(compiler)
        return diff_queues(installed, self.wanted)

    def withdraw(self, intent: Intent, devices: Mapping[Port, Device]) -> None:
        """Remove all our qdiscs from the ports."""
        self.reconcile_ports(replace(intent, enforce="meter", shaping=None), devices, reread=True)

    def _shape_ports(self, intent: Intent, capacities: Mapping[Port, float], *, read_all: bool) -> set[str]:
        """Shape the ports that should be, and clear the others. Return the devices whose queues must be read again."""
        snapshot = QdiscSnapshot()
        dirty, self.drift.dirty = self.drift.dirty, set()
        self._shaping = intent.shaping or self._default_shaping(intent, capacities, snapshot)
        wanted = {shape.device for shape in self._shaping.ports.values()}
        if read_all or self._shaper.shaped.keys() - wanted:
            unwanted = [device for device in self._devices.values() if device.name not in wanted]
            snapshot.clear([device.name for device in unwanted if _is_local(device, snapshot)])
        if read_all:
            self._shaper.forget()
        if read_all or wanted != self._shaper.shaped.keys():
            self._tc.end_process()  # it caches devices by name, and one may have been created anew
        if wanted:
            self._tc.start()  # before the ports are read, so that no later change is missed
        else:
            self._tc.close()
        stale = self._shaper.reconcile(self._shaping_with_acks(), snapshot, dirty)
        for (dpid, _), shape in self._shaping.ports.items():
            if kind := self._shaper.foreign.get(shape.device):
                self._port_errors.append(_foreign_qdisc_error(intent, dpid, shape.device, kind))
        return stale

    def _shaping_with_acks(self) -> Shaping:
        ports = dict(self._shaping.ports)
        for port in ports.keys() & self._ack_shares.keys():
            ports[port] = replace(ports[port], headroom=ports[port].headroom + self._ack_shares[port])
        return replace(self._shaping, ports=ports)

    def _default_shaping(self, intent: Intent, capacities: Mapping[Port, float], snapshot: QdiscSnapshot) -> Shaping:
        """Return the shaping for an intent that states none: capacities alone, and only where flows need queues."""
        if intent.enforce == "meter":
            return Shaping()
        local = {}
        for port in sorted(capacities.keys() & self._devices.keys()):
            if _is_local(self._devices[port], snapshot):
                local[port] = self._devices[port].name
            else:
                self._port_errors.append(
                    f"switch {intent.fabric.names[port[0]]} is out of reach, so its flows have no queues: its "
                    "interfaces are not in this machine's network namespace; run the controller beside it, or use "
                    "enforce: meter"
                )
        bridges = [
            (self._devices[dpid, LOCAL].name, number) for dpid, number in local if (dpid, LOCAL) in self._devices
        ]
        room = queued_packet_limit(*bridges[0]) if bridges else None
        # Of the datapath's buffer, the flows' own queues may fill half, and any shared queue a quarter.
        longest = room // 4 if room else LinkSizing.max_shared_limit
        sizing = LinkSizing(
            intent.headroom, max_shared_limit=longest, min_best_effort_limit=min(USER_QUEUE_PACKETS, longest)
        )
        shapes = {port: sizing.port_shape(device, capacities[port]) for port, device in local.items()}
        return Shaping(shapes, max_packets=room // 2 if room else None)

    def _read_queues(self, stale: Set[str], *, read_all: bool) -> None:
        """Have the installer read the `stale` devices, or all. Flows get queues only on connected switches."""
        shaping = self._shaping
        shaped = {port: shape.device for port, shape in shaping.ports.items() if shape.device in self._shaper.shaped}
        self._shaped_ports = {device: port for port, device in shaped.items()}
        usable = {port: device for port, device in shaped.items() if port in self._devices}
        if read_all or usable.keys() != self._queue_ports.usable:
            self.installer.reset(usable)
        else:
            self.installer.read({port for port, device in usable.items() if device in stale})
        self._queue_ports = QueuePorts(usable.keys(), shaping.max_packets, shaping.round_trips)


def _is_local(device: Device, snapshot: QdiscSnapshot) -> bool:
    """Return whether a port's interface is in our network namespace, and not another of the same name."""
    return snapshot.macs.get(device.name) == device.mac


def _foreign_qdisc_error(intent: Intent, dpid: int, device: str, kind: str) -> str:
    switch = intent.fabric.names[dpid]
    if intent.shaping:
        return f"switch {switch}: someone has replaced the queues of {device}"
    return (
        f"switch {switch}: {device} has a queue ({kind}) that fairmeter did not make, so its flows "
        f"have none; remove it with `tc qdisc del dev {device} root`, or use enforce: meter"
    )


def _capacities(intent: Intent) -> dict[Port, float]:
    """Return the capacity in Mbit/s of every port that leads to a switch or a host."""
    fabric, network = intent.fabric, intent.scenario.network
    capacities = {port: network.line_rate(arc) for arc, port in enumerate(fabric.ports)}
    stated = {host.name: host.capacity for host in network.hosts}
    for host in fabric.attachments:
        port = fabric.port_of(host)
        if port[1] != LOCAL:  # what a bridge sends to its own port is received there, so no qdisc would see it
            capacities[port] = stated.get(host) or UNLIMITED
    return capacities
