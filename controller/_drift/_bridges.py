"""The bridges as Open vSwitch's database describes them, and the upkeep of their MAC learning."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any

from fairmeter._errors import RunError
from fairmeter._model import Network
from fairmeter.controller._drift._wiring import address_probe
from fairmeter.controller._intent import Intent
from fairmeter.controller._openflow._channel import Channel
from fairmeter.controller._rules._best_effort import spanning_tree
from fairmeter.controller._rules._fabric import LOCAL, Fabric, Port, Vlan
from fairmeter.system.ovs import members
from fairmeter.system.ovs_sockets import appctl, select

_COLUMNS = {
    "Bridge": ["name", "datapath_id", "ports", "fail_mode", "controller"],
    "Port": ["interfaces", "tag", "trunks", "vlan_mode"],
    "Interface": ["ofport"],
}
_FAIL_OPEN_PRIORITY = 0xF0F0F0
_OVS_LOCAL = 0xFFFE  # the number that Open vSwitch's tools give the port `LOCAL`

_PROBE_INTERVAL = 120.0  # seconds; a bridge forgets an address after 300
_LEARNING_MAC = bytes.fromhex("02fa1e000001")  # which no rule matches, so answers to it are flooded


@dataclass(frozen=True)
class Bridges:
    """The bridges of this machine."""

    names: Mapping[int, str] = field(default_factory=dict)  # by datapath id
    vlans: Mapping[Port, Vlan] = field(default_factory=dict)  # of the ports that have such settings
    may_fail_open: frozenset[int] = frozenset()  # those that switch by themselves whenever they lose their controllers

    def only(self, dpids: Set[int]) -> Bridges:
        """Return the part that concerns some datapath ids."""
        return Bridges(
            names={dpid: name for dpid, name in self.names.items() if dpid in dpids},
            vlans={port: vlan for port, vlan in self.vlans.items() if port[0] in dpids},
            may_fail_open=self.may_fail_open.intersection(dpids),
        )


def read_bridges() -> Bridges:
    """Read the bridges from Open vSwitch's database. Raises `RunError` if it is out of reach."""
    tables = select(_COLUMNS)
    names = {}
    vlans = {}
    may_fail_open = set()
    for bridge in tables["Bridge"].values():
        if not bridge["datapath_id"]:  # it is not up yet
            continue
        dpid = int(bridge["datapath_id"], 16)
        names[dpid] = bridge["name"]
        if bridge["controller"] and bridge["fail_mode"] != "secure":
            may_fail_open.add(dpid)
        for port_uuid in members(bridge["ports"]):
            port = tables["Port"][port_uuid]
            vlan = _vlan_of(port)
            if vlan == Vlan():
                continue
            for interface_uuid in members(port["interfaces"]):
                for number in members(tables["Interface"][interface_uuid]["ofport"]):
                    vlans[dpid, openflow_port(number)] = vlan
    return Bridges(names, vlans, frozenset(may_fail_open))


def _vlan_of(port: Mapping[str, Any]) -> Vlan:
    tag = next(iter(members(port["tag"])), None)
    default_mode = "trunk" if tag is None else "access"
    mode = port["vlan_mode"] or default_mode
    if mode == "access":
        return Vlan(mode, tag)
    return Vlan(mode, None if mode == "trunk" else tag, frozenset(members(port["trunks"])))


def has_failed_open(bridge: str) -> bool:
    """Tell whether a bridge has the rule, hidden from OpenFlow, by which it switches without a controller."""
    return f"priority {_FAIL_OPEN_PRIORITY}" in appctl("ofproto/trace", bridge, "in_port=LOCAL")


def openflow_port(number: int) -> int:
    """Convert a port number that Open vSwitch's tools print to that of OpenFlow 1.3."""
    return LOCAL if number == _OVS_LOCAL else number


class MacLearning:
    """Keeps the bridges' MAC tables true, since our forwarding leaves best effort to them.

    It sends hosts an ARP probe. Their replies are flooded, and so teach every bridge.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._tree: frozenset[Port] | None = None
        self._disconnected: tuple[str, ...] | None = None
        self._next_refresh = math.inf

    def follow_tree(self, network: Network, fabric: Fabric, bridges: Bridges, disconnected: tuple[str, ...]) -> None:
        """Flush and refill the MAC tables if the spanning tree has changed, since they lead the old way."""
        if disconnected != self._disconnected:
            self._disconnected = disconnected
            self._next_refresh = time.monotonic()
        old_tree = self._tree
        self._tree = frozenset(fabric.ports[2 * link] for link in spanning_tree(network))
        if old_tree is None or old_tree == self._tree:
            return
        with suppress(RunError):
            for dpid in fabric.names.keys() & bridges.names.keys():
                appctl("fdb/flush", bridges.names[dpid])
        self._probe(fabric, fabric.attachments)

    def refresh(self, intent: Intent) -> None:
        """Probe the flows' sources, if that is due.

        A flow's packets teach the bridges nothing. They would forget a host that sends no others, and then flood all
        that is sent to it.
        """
        if time.monotonic() >= self._next_refresh:
            self._next_refresh = time.monotonic() + _PROBE_INTERVAL
            self._probe(intent.fabric, {flow.src for flow in intent.scenario.flows})

    def _probe(self, fabric: Fabric, hosts: Iterable[str]) -> None:
        frames = []
        for host in set(hosts).difference(fabric.shortcuts):
            for prefix in fabric.attachments[host].addresses:
                if isinstance(prefix.network_address, IPv4Address) and prefix.num_addresses == 1:
                    frames.append((fabric.port_of(host), address_probe(prefix.network_address, _LEARNING_MAC)))
        self._channel.send_frames(frames)
