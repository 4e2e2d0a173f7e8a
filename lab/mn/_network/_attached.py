"""A user's network while we are attached to it: its testbed, and its shaping in and out of measurements."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from math import hypot
from typing import Any

from fairmeter._errors import InputError, RunError
from fairmeter.controller._intent import Impairment
from fairmeter.controller._qdiscs._shaping import (
    USER_QUEUE_PACKETS,
    LinkSizing,
    clear_command,
    netem_command,
    uplink_commands,
)
from fairmeter.lab._testbed._testbed import Endpoint, Testbed
from fairmeter.lab.mn._network._database import read_database
from fairmeter.lab.mn._network._hosts import forget_neighbours
from fairmeter.lab.mn._network._limits import (
    give_back,
    restore_qdiscs,
    restore_qos,
    set_qos_aside,
    tclink_commands,
    user_qdiscs,
)
from fairmeter.lab.mn._network._network import QUEUE_PARAMETERS, NetworkState
from fairmeter.system import tc

_ARP_CACHE_SIZE = 500  # entries that all hosts together can count on
_SHAPING_PARAMETERS = ("bw", *Impairment._fields, *QUEUE_PARAMETERS)
_GRACE = 1.0  # seconds in which a user who has deleted a port's root qdisc may add another


class AttachedNetwork:
    """Has a network shaped in place of TCLink, whose single class cannot keep best effort from crowding out flows.

    The hosts' interfaces are shaped here, and the switches' ports by the controller, from the next intent on.
    An interface's `config(bw=...)` would undo that, so it is overridden: it records the values and calls `on_change`.
    """

    def __init__(
        self, state: NetworkState, datapath: str, daemon: int, headroom: float, on_change: Callable[[], object]
    ) -> None:
        self.state = state
        self._headroom = headroom
        self._on_change = on_change
        wiring = state.wiring
        self._host_ends = {name: host_end for name, (host_end, _) in wiring.access.items()}
        self._interfaces = [*wiring.switch_interfaces, *self._host_ends.values()]
        self._ports = [interface.name for interface in wiring.switch_interfaces]
        self._shaped_hosts = state.shaped.intersection(self._host_ends.values())
        set_qos_aside(self._ports, read_database())
        self.testbed = Testbed(wiring, datapath, daemon)
        self.testbed.check_netem(state.impairments.values())
        unshaped = frozenset(end.name for end in wiring.switch_interfaces if end not in state.shaped)
        self.testbed.shaping = replace(self.testbed.shaping, take_over=unshaped, grace=_GRACE)
        for interface in self._interfaces:
            interface.config = partial(self._configure, interface)
        if len(self._host_ends) ** 2 > _ARP_CACHE_SIZE:
            addressed = [name for name, interface in self._host_ends.items() if interface.IP()]
            self.testbed.add_static_arp(combinations(addressed, 2))
        self._shape_for_user()

    def end_take_over(self) -> None:
        """Let the controller replace no more qdiscs. One that the user adds later must be read first."""
        self.testbed.shaping = replace(self.testbed.shaping, take_over=frozenset())

    def is_current(self, state: NetworkState) -> bool:
        """Return whether a later state needs no action: nothing that matters differs, and our qdiscs are in place."""
        expected = self._shaped_hosts.union(self.state.wiring.switch_interfaces)
        return state.signature == self.state.signature and state.shaped == expected

    @property
    def lossy_hosts(self) -> set[str]:
        """The hosts whose own link loses what they send."""
        if not self.testbed.has_netem:
            return set()
        return {name for name, interface in self._host_ends.items() if self.state.impairments[interface].loss}

    @contextmanager
    def measuring(self, sizing: LinkSizing) -> Iterator[None]:
        """Shape the network as that of a run, for the while."""
        testbed, stated = self.testbed, self.state.impairments
        impairments = self._port_impairments()
        for name, (host_end, switch_end) in self.state.wiring.access.items():
            # A delay ahead of a sender's shaper would undo its hold on iperf3, so all of it goes on the way back.
            up, down = stated[host_end], stated[switch_end]
            impairments[switch_end.name] = Impairment(up.delay + down.delay, hypot(up.jitter, down.jitter), down.loss)
            testbed.endpoints[name].uplink = up if testbed.has_netem else Impairment()
        try:
            testbed.shape(sizing, impairments)
            self._shaped_hosts = frozenset(self._host_ends.values())
            for host in testbed.endpoints.values():
                loss = host.uplink.loss
                _reshape(host, [netem_command(host.device, Impairment(loss=loss))] if loss else [])
            yield
        finally:
            self._shape_for_user()

    def hand_over(self, state: NetworkState) -> None:
        """Close, to make way for a later state. Hosts forget the addresses whose MAC address has changed."""
        changed = [address for address, mac in self.state.neighbours.items() if state.neighbours.get(address) != mac]
        forget_neighbours({host_end.node for host_end, _ in state.wiring.access.values()}, changed)
        self._release()

    def close(self, *, keep_shaping: bool) -> None:
        """Give the interfaces back their `config` and QoS and, unless we are to `keep_shaping`, their qdiscs.

        The controller must have ended.
        """
        self._release()
        if not keep_shaping:
            give_back(self._interfaces)
        with suppress(RunError):  # Open vSwitch may have gone
            restore_qos(self._ports, read_database())

    def _release(self) -> None:
        for interface in self._interfaces:
            vars(interface).pop("config", None)
        self.testbed.tc.close()

    def _port_impairments(self) -> dict[str, Impairment]:
        return {end.name: self.state.impairments[end] for end in self.state.wiring.switch_interfaces}

    def _shape_for_user(self) -> None:
        """Shape every link, in both directions, for the user's own traffic."""
        testbed = self.testbed
        testbed.shape(LinkSizing(self._headroom, min_best_effort_limit=USER_QUEUE_PACKETS), self._port_impairments())
        testbed.finish_shaping()
        shaped = set()
        for host in self.state.wiring.network.hosts:
            interface, endpoint = self._host_ends[host.name], testbed.endpoints[host.name]
            if self._needs_our_qdiscs(interface, host.capacity):
                impairment = self.state.impairments[interface] if testbed.has_netem else None
                _reshape(endpoint, uplink_commands(endpoint.device, host.capacity, impairment))
                shaped.add(interface)
            elif interface in self._shaped_hosts:
                restore_qdiscs(interface)
        self._shaped_hosts = frozenset(shaped)

    def _needs_our_qdiscs(self, interface: Any, capacity: float | None) -> bool:
        """Return whether a host's interface must be shaped. If not, it keeps what the user's `tc` expects to find."""
        impairment = self.state.impairments[interface]
        found = user_qdiscs.get(interface)
        if found is None:
            return bool(capacity or any(impairment) or tclink_commands(interface, {}))
        has_netem = any(qdisc["kind"] == "netem" for qdisc in found.qdiscs)
        return not found.shapes_to(capacity) or (any(impairment) and not has_netem)

    def _configure(self, interface: Any, **given: Any) -> dict[str, Any]:
        """Stand in for `TCIntf.config`: record the shaping parameters, and apply the others."""
        from mininet.link import Intf

        result: dict[str, Any] = Intf.config(interface, **given)  # first, since it may refuse
        ends = interface.link.intf1, interface.link.intf2
        before = [end.params for end in ends]
        shaping = {key: given[key] for key in _SHAPING_PARAMETERS if key in given}
        if "bw" in shaping and shaping["bw"] != interface.params.get("bw"):
            for end in ends:  # a link has one capacity
                end.params = end.params | {"bw": shaping["bw"]}
        interface.params = interface.params | shaping
        overrules_user = bool(shaping) and interface in user_qdiscs
        if overrules_user:
            del user_qdiscs[interface]
            if interface in self._host_ends.values():  # where the user's qdisc may still be
                tc.batch([clear_command(interface.name)], pid=interface.node.pid)
        if overrules_user or [end.params for end in ends] != before:
            try:
                self._on_change()
            except InputError:
                ends[0].params, ends[1].params = before
                raise
        return result


def _reshape(host: Endpoint, commands: list[str]) -> None:
    tc.batch([clear_command(host.device), *commands], pid=host.pid)
