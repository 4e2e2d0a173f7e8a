"""Keeps the flows' queues in step with their meters, on the ports that can have them."""

from __future__ import annotations

from collections.abc import Mapping, Set
from contextlib import suppress
from dataclasses import replace

from fairmeter._errors import FairmeterError, name_some
from fairmeter._problems import Allocation
from fairmeter.controller._intent import Intent
from fairmeter.controller._queues._compile import Ports, QueuedFlow, compile_queues
from fairmeter.controller._queues._drift import Damage
from fairmeter.controller._queues._installer import QueueInstaller
from fairmeter.controller._queues._lending import compile_lending
from fairmeter.controller._queues._model import Queues, QueueUpdate, diff_queues
from fairmeter.controller._queues._ports import Device, QdiscSnapshot
from fairmeter.controller._queues._shaping import UNLIMITED, USER_QUEUE, Shaper
from fairmeter.controller._rules import LOCAL, Port, Selector, Subflow, Tables
from fairmeter.system.ovs import queue_room


class QdiscManager:
    """A port that cannot have queues is named in `errors`, and its flows are held by their meters alone."""

    def __init__(self) -> None:
        self.installer = QueueInstaller()
        self.damage = Damage()
        self.wanted = Queues()
        self._ports = Ports()
        self._room: int | None = None  # for the packets in all queues, where we shape the ports
        self._faults: list[str] = []
        self._surveyed: object = None

    @property
    def errors(self) -> list[str]:
        """What keeps flows from their queues."""
        return list(dict.fromkeys([*self._faults, *self.installer.errors]))

    @property
    def queued(self) -> Set[str]:
        """The flows that are sure to have a queue on every subflow."""
        return frozenset() if self.errors else self.wanted.uses.keys()

    @property
    def warnings(self) -> list[str]:
        """What makes the queues less good than they could be."""
        if not self.wanted.cramped:
            return []
        return [
            f"{name_some(sorted(self.wanted.cramped))}: the queue is cut short to fit the socket buffer of "
            "Open vSwitch's userspace datapath, so TCP may fall short; run as root, or use its kernel datapath"
        ]

    def look(self, intent: Intent, *, hurried: bool = False) -> bool:
        """Returns whether someone else has changed queues, so that the ports must be surveyed again."""
        if self.damage.look(*self.installer.notices(), in_lab=bool(intent.shaped), hurried=hurried):
            self._surveyed = None
        return bool(self.damage.spoilt) or self._surveyed is None

    def survey(self, intent: Intent, devices: Mapping[Port, Device], *, again: bool) -> None:
        """Look at the connected switches' ports if anything about them has changed, or else only `again`."""
        self.look(intent)
        capacities = _capacities(intent)
        shaping = intent.shaped or (capacities, intent.headroom)
        state = intent.enforce == "meter", shaping, capacities.keys(), devices
        again = again or state != self._surveyed or bool(self.installer.errors)
        if not (again or self._faults or self.damage.spoilt):
            return
        self._surveyed, self._faults, usable = state, [], {}
        if intent.enforce != "meter":
            try:
                usable = self._prepare(intent, devices, capacities, again=again)
            except FairmeterError as error:
                self._faults.append(f"the ports could not be shaped: {error}")
        elif devices and not intent.shaped:
            with suppress(FairmeterError):  # meters need neither `tc` nor the right to use it
                survey = QdiscSnapshot()
                survey.clear([device.name for device in devices.values() if survey.reaches(device)])
        spoilt, self.damage.spoilt = self.damage.spoilt, {}
        if not again and usable.keys() == self._ports.usable:
            self.installer.read_again(spoilt.keys())
            return
        self.installer.read(usable)
        self.damage.forget()
        if intent.shaped:
            self._ports = Ports(usable.keys(), intent.shaped.room, intent.shaped.round_trips)
        else:
            self._ports = Ports(usable.keys(), self._room and self._room // 2)

    def update(
        self,
        intent: Intent,
        allocation: Allocation,
        subflows: Mapping[str, tuple[Subflow, ...]],
        held: Set[str],
        tables: Tables,
    ) -> QueueUpdate:
        """The changes that go with some `tables`. The flows that are `held` keep their queues."""
        if not self._ports.usable:
            self.wanted = Queues()
            return QueueUpdate([], [], [])
        everything = Selector()
        flows = {
            flow.name: QueuedFlow(
                (flow.src, flow.dst), intent.selectors.get(flow.name, everything), subflows[flow.name]
            )
            for flow in intent.scenario.flows
            if flow.name not in held
        }
        installed = self.installer.installed
        if intent.enforce == "lend":
            self.wanted = compile_lending(flows, allocation, intent.fabric, tables, self._ports, installed)
        else:
            self.wanted = compile_queues(flows, intent.scenario.network, intent.fabric, tables, self._ports, installed)
        return diff_queues(installed, self.wanted)

    def withdraw(self, intent: Intent, devices: Mapping[Port, Device]) -> None:
        """Remove the flows' queues, and the shaping too if it is ours."""
        if intent.shaped:
            update = diff_queues(self.installer.installed, Queues())
            self.installer.apply([*update.after, *update.garbage])
        self.survey(replace(intent, enforce="meter"), devices, again=True)

    def _prepare(
        self, intent: Intent, devices: Mapping[Port, Device], capacities: Mapping[Port, float], *, again: bool
    ) -> dict[Port, str]:
        """The device of each port that can have queues, once it is shaped. Those that are may be shaped `again`."""
        survey, usable = QdiscSnapshot(), {}
        survey.reset(self.damage.spoilt.values(), whole=not intent.shaped)
        if intent.shaped and intent.shaped.commands:
            spoilt = {name: capacities[port] for port, name in self.damage.spoilt.items() if port in capacities}
            survey.restore(spoilt, intent.shaped.commands)
        for port in sorted(capacities.keys() & devices.keys()):
            device, switch = devices[port], intent.fabric.names[port[0]]
            if not survey.reaches(device):
                self._faults.append(
                    f"switch {switch} is out of reach, so its flows have no queues: its interfaces are not in this "
                    "machine's network namespace; run the controller beside it, or use enforce: meter"
                )
            elif intent.shaped and device.name not in survey.shaped:
                self._faults.append(f"switch {switch}: someone has replaced the queues of {device.name}")
            elif not intent.shaped and (kind := survey.foreign_queue(device.name)):
                self._faults.append(
                    f"switch {switch}: {device.name} has a queue ({kind}) that fairmeter did not make, so its flows "
                    f"have none; remove it with `tc qdisc del dev {device.name} root`, or use enforce: meter"
                )
            else:
                usable[port] = device.name
        if not intent.shaped:
            survey.clear([each.name for port, each in devices.items() if port not in usable and survey.reaches(each)])
            bridges = [(devices[dpid, LOCAL].name, number) for dpid, number in usable if (dpid, LOCAL) in devices]
            self._room = queue_room(*bridges[0]) if bridges else None
            longest = self._room // 4 if self._room else Shaper.longest_queue
            shaper = Shaper(intent.headroom, longest_queue=longest, shortest_other_queue=min(USER_QUEUE, longest))
            due = {name: capacities[port] for port, name in usable.items() if again or name not in survey.shaped}
            survey.shape(due, shaper)
        return usable


def _capacities(intent: Intent) -> dict[Port, float]:
    """Of every port that leads to a switch or a host, in Mbit/s."""
    fabric, network = intent.fabric, intent.scenario.network
    stated = {host.name: host.capacity for host in network.hosts}
    trunks = {port: network.links[arc // 2].capacity for arc, port in enumerate(fabric.ports)}
    access = {fabric.port_of(name): stated.get(name) or UNLIMITED for name in fabric.attachments}
    # What a bridge sends to its own port is received there, so no queue would see it.
    return trunks | {port: capacity for port, capacity in access.items() if port[1] != LOCAL}
