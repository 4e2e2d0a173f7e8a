"""A user's network while we are attached to it: its testbed, and its shaping in and out of measurements."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import combinations
from math import hypot
from typing import Any

from fairmeter._errors import InputError, RunError
from fairmeter.controller._queues import USER_QUEUE, Impairment, Shaper, clear_command, uplink_commands
from fairmeter.lab._testbed import Endpoint, Testbed
from fairmeter.lab.mn._network._database import read_database
from fairmeter.lab.mn._network._hosts import forget_neighbours
from fairmeter.lab.mn._network._limits import Limit, restore_qos, set_qos_aside
from fairmeter.lab.mn._network._network import QUEUE_PARAMETERS, Reading
from fairmeter.lab.mn._network._queues import give_back
from fairmeter.system.programs import execute

_ARP_CACHE = 500  # entries that all hosts together can count on
_SHAPING = ("bw", *Impairment._fields, *QUEUE_PARAMETERS)


class AttachedNetwork:
    """Shapes a network in place of TCLink, whose single class cannot keep best effort from crowding out flows.

    An interface's `config(bw=...)` would undo that, so it is taken over: it notes the values and calls `changed`.
    """

    def __init__(
        self, reading: Reading, datapath: str, daemon: int, headroom: float, changed: Callable[[], object]
    ) -> None:
        self.reading, self._headroom, self._changed = reading, headroom, changed
        wiring = reading.wiring
        self._interfaces = [*wiring.ports, *(end for ends in wiring.access.values() for end in ends)]
        set_qos_aside(self._interfaces, read_database())
        self.testbed = Testbed(wiring, datapath, daemon)
        for interface in self._interfaces:
            interface.config = partial(self._configure, interface)
        if len(wiring.access) ** 2 > _ARP_CACHE:
            self.testbed.add_static_arp(
                combinations((name for name, (near, _) in wiring.access.items() if near.IP()), 2)
            )
        self.shape()

    def shape(self) -> None:
        """Shape every link, in both directions, for the user's own traffic."""
        testbed = self.testbed
        shaper = Shaper(self._headroom, shortest_other_queue=USER_QUEUE)
        testbed.shape(shaper, self._at_switches())
        testbed.finish_shaping()
        for host in testbed.endpoints.values():
            impairment = self.reading.impairments[host.device] if testbed.has_netem else None
            _reshape(host, uplink_commands(host.device, host.capacity, impairment))

    @contextmanager
    def measuring(self, shaper: Shaper) -> Iterator[None]:
        """Shape the network as a run's."""
        testbed, stated = self.testbed, self.reading.impairments
        impairments = self._at_switches()
        for host in testbed.endpoints.values():  # a delay ahead of a sender's shaper would undo its hold on iperf3
            near, far = stated[host.device], stated[host.switch_device]
            impairments[host.switch_device] = Impairment(
                near.delay + far.delay, hypot(near.jitter, far.jitter), far.loss
            )
            host.uplink = near if testbed.has_netem else Impairment()
        try:
            testbed.shape(shaper, impairments)
            for host in testbed.endpoints.values():
                lossy = f"qdisc replace dev {host.device} root handle 2: {Impairment(loss=host.uplink.loss)}"
                _reshape(host, [lossy] if host.uplink.loss else [])
            yield
        finally:
            self.shape()

    @property
    def lossy_hosts(self) -> set[str]:
        """The hosts whose own link loses what they send."""
        hosts = self.testbed.endpoints.items() if self.testbed.has_netem else ()
        return {name for name, host in hosts if self.reading.impairments[host.device].loss}

    def make_way(self, reading: Reading) -> None:
        """Close, for the site of a later reading. Hosts forget the addresses that have changed."""
        changed = [
            address for address, mac in self.reading.neighbours.items() if reading.neighbours.get(address) != mac
        ]
        forget_neighbours({near.node for near, _ in reading.wiring.access.values()}, changed)
        self._let_go()

    def close(self, *, keep_shaping: bool) -> None:
        """Give the interfaces their own `config` and QoS back and, unless we are to `keep_shaping`, their queues."""
        self._let_go()
        for interface in () if keep_shaping else self._interfaces:
            with suppress(RunError):  # its host may have gone
                give_back(interface)
        with suppress(RunError):  # and so may Open vSwitch
            restore_qos(self._interfaces, read_database())

    def _let_go(self) -> None:
        for interface in self._interfaces:
            vars(interface).pop("config", None)
        self.testbed.tc.close()

    def _at_switches(self) -> dict[str, Impairment]:
        devices = [*self.testbed.devices, *(host.switch_device for host in self.testbed.endpoints.values())]
        return {device: self.reading.impairments[device] for device in devices}

    def _configure(self, interface: Any, **given: Any) -> dict[str, Any]:
        from mininet.link import Intf

        ends = interface.link.intf1, interface.link.intf2
        before = [end.params for end in ends]
        interface.params = interface.params | {key: given[key] for key in _SHAPING if key in given}
        if given.get("bw", before[ends.index(interface)].get("bw")) != before[ends.index(interface)].get("bw"):
            for end in ends:  # a link has one capacity
                end.params = end.params | {"bw": given["bw"]}
        result: dict[str, Any] = Intf.config(interface, **given)
        overruled = given.keys() & _SHAPING and vars(interface).pop("fairmeter_limit", Limit()).values
        vars(interface).pop("fairmeter_tc", None)
        if overruled or [end.params for end in ends] != before:
            try:
                self._changed()
            except InputError:
                ends[0].params, ends[1].params = before
                raise
        return result


def _reshape(host: Endpoint, commands: list[str]) -> None:
    execute("tc", "-batch", "-", pid=host.pid, stdin="\n".join([clear_command(host.device), *commands, ""]))
