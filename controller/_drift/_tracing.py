"""Follows a packet through the bridges' rules with `ofproto/trace`, which sends nothing and teaches them nothing."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import cached_property
from ipaddress import ip_address

from fairmeter._model import Flow
from fairmeter.controller._drift._bridges import control, openflow_port
from fairmeter.controller._rules import (
    ETHER_TYPES,
    ICMPV6,
    IP_PROTOCOLS,
    METERED,
    Fabric,
    Port,
    Prefix,
    Selector,
    address_pairs,
)

Packet = Mapping[str, str]  # its fields, as `ovs-ofctl` writes them
_UNKNOWN_MACS = "02:fa:1e:00:00:02", "02:fa:1e:00:00:03"
_SOME_PORT = 5201
_ACTION = re.compile(r"(?:^|,|clone\()(\d+|pop_vlan|push_vlan\([^)]*|set\((?:eth|ipv4|ipv6|tcp|udp)\([^)]*)(?=[,)]|$)")
_HEADER = re.compile(r"\b(eth|vlan|ipv4|ipv6|tcp|udp)\(([^)]*)")
_PREFIXES = {"eth": "dl", "ipv4": "nw", "ipv6": "ipv6", "tcp": "tp", "udp": "tp"}


class UnknownPathError(Exception):
    """A packet would not reach its host by one path. The message says why."""


class Tracer:
    """Traces on the bridges as they are now. `bridges` names them by datapath id, and `dead` ports pass nothing."""

    def __init__(self, fabric: Fabric, bridges: Mapping[int, str], dead: Set[Port]) -> None:
        self._fabric, self._bridges, self._dead = fabric, bridges, dead
        self._arcs = {port: arc for arc, port in enumerate(fabric.ports)}

    def path(self, flow: Flow, packet: Packet) -> tuple[int, ...]:
        """The arcs by which a packet reaches a flow's destination. Every copy of a flooded one is followed."""
        goal, arrivals, cause = self._fabric.port_of(flow.dst), [], ""
        copies: list[tuple[Port, Packet, tuple[int, ...]]] = [(self._fabric.port_of(flow.src), packet, ())]
        crossed = set()
        for entry, fields, arcs in copies:  # grows as it is walked
            exits, fate = self._hop(entry, fields)
            cause = f"{self._fabric.names[entry[0]]} {fate}"
            for port, sent in exits:
                if port == goal:
                    arrivals.append(arcs)
                elif (arc := self._arcs.get(port)) is not None and port not in self._dead:
                    if arc in crossed:
                        raise UnknownPathError("its packets go round a loop")
                    crossed.add(arc)
                    copies.append((self._fabric.ports[arc ^ 1], sent, (*arcs, arc)))
        if len(arrivals) != 1:
            raise UnknownPathError("its packets arrive by several paths" if arrivals else cause)
        return arrivals[0]

    def made_up(self, flow: Flow, selector: Selector) -> Packet:
        """A packet of a flow, from what is known of its hosts."""
        source, target = self._fabric.attachments[flow.src], self._fabric.attachments[flow.dst]
        if not (pairs := address_pairs(source, target, selector)):
            raise UnknownPathError("its hosts have no addresses")
        (src, dst), protocol = pairs[0], selector.protocol or flow.protocol
        family = _PREFIXES[f"ipv{src.version}"]
        packet = {
            "dl_src": source.mac or _UNKNOWN_MACS[0],
            "dl_dst": target.mac or _UNKNOWN_MACS[1],
            "dl_type": str(ETHER_TYPES[src.version]),
            "nw_proto": str(_protocol_number(protocol, src.version)),
            "nw_ttl": "64",
            f"{family}_src": _within(src),
            f"{family}_dst": _within(dst),
        }
        if protocol != "icmp":
            for name, port in (("tp_src", selector.src_port), ("tp_dst", selector.dst_port)):
                packet[name] = str(port[0] if port else _SOME_PORT)
        return packet

    def seen(self, flow: Flow, selector: Selector) -> Packet | None:
        """A packet that a flow has really sent in the last seconds, as far as its first switch looked at it."""
        source, target = self._fabric.attachments[flow.src], self._fabric.attachments[flow.dst]
        for fields in self._cached.get(self._fabric.port_of(flow.src), ()):
            for src, dst in address_pairs(source, target, selector):
                if _belongs(fields, src, dst, selector):
                    packet = {**self.made_up(flow, replace(selector, src=src, dst=dst)), **fields}
                    has_ports = int(packet["nw_proto"]) in (IP_PROTOCOLS["tcp"], IP_PROTOCOLS["udp"])
                    return {name: value for name, value in packet.items() if has_ports or not name.startswith("tp_")}
        return None

    def _hop(self, entry: Port, packet: Packet) -> tuple[list[tuple[Port, Packet]], str]:
        """Where a switch sends a packet, and what to say of it if that leads nowhere."""
        if entry[0] not in self._bridges:
            raise UnknownPathError(f"{self._fabric.names[entry[0]]} is not on this machine, or not open to this user")
        transport = "tcp" if packet["nw_proto"] == str(IP_PROTOCOLS["tcp"]) else "udp"
        fields = ",".join(f"{name.replace('tp_', f'{transport}_')}={value}" for name, value in packet.items())
        described = f"in_port={entry[1] & 0xFFFF},{METERED[0]}={METERED[1]},{fields}"
        exits: list[tuple[Port, Packet]] = []
        printed = control("ofproto/trace", self._bridges[entry[0]], described)
        actions = ",".join(re.findall(r"(?m)^Datapath actions: (.*)", printed))
        for action in _ACTION.findall(actions):
            if action == "pop_vlan":
                packet = {name: value for name, value in packet.items() if name != "dl_vlan"}
            elif not action.isdigit():
                packet = {**packet, **_fields(action.replace("push_", ""))}
            elif port := self._ports.get((entry[0], int(action))):
                exits.append((port, packet))
        if "controller(" in actions:
            return exits, "has no rule for it yet, and asks its controller"
        if "hash(" in actions:
            return exits, "chooses among several by a hash"
        return exits, "sends its packets elsewhere" if exits else "drops its packets"

    @cached_property
    def _numbers(self) -> list[tuple[str, int, Port]]:
        """Each port of our bridges, after its datapath and its number there."""
        dpids = {name: dpid for dpid, name in self._bridges.items()}
        numbers: list[tuple[str, int, Port]] = []
        datapath, dpid = "", None
        for line in control("dpif/show").splitlines():
            if not line.startswith(" "):
                datapath = line.partition(":")[0]
            elif port := re.match(r" +\S+ (\d+)/(\d+):", line):
                numbers += [] if dpid is None else [(datapath, int(port[2]), (dpid, openflow_port(int(port[1]))))]
            elif bridge := re.fullmatch(r" +(\S+):", line):
                dpid = dpids.get(bridge[1])
        return numbers

    @cached_property
    def _ports(self) -> dict[tuple[int, int], Port]:
        return {(port[0], number): port for _, number, port in self._numbers}

    @cached_property
    def _cached(self) -> dict[Port, list[Packet]]:
        """The metered packets in the datapaths' caches, by the port that they came in at."""
        ports = {(datapath, number): port for datapath, number, port in self._numbers}
        found: dict[Port, list[Packet]] = {}
        for datapath in {datapath for datapath, _ in ports}:
            for number, key in _metered(control("dpctl/dump-flows", datapath)):
                if port := ports.get((datapath, number)):
                    found.setdefault(port, []).append(_fields(key))
        return found


def _metered(printed: str) -> Iterator[tuple[int, str]]:
    """Those of a dump's entries that are in use come first."""
    lines = [line for line in printed.splitlines() if "meter(" in line]
    for line in sorted(lines, key=lambda line: "used:never" in line):
        if entry := re.search(r"in_port\((\d+)\)", line):
            yield int(entry[1]), line.partition("actions:")[0]


def _fields(text: str) -> dict[str, str]:
    """The fields in a datapath's notation, such as `eth(src=…,dst=…),ipv4(dst=…/255.0.0.0,proto=6)`."""
    fields = {}
    for header, inside in _HEADER.findall(text):
        for name, value, mask in re.findall(r"(\w+)=([^,/]+)(/?)", inside):
            if name in ("src", "dst") and not (mask and header == "eth"):
                fields[f"{_PREFIXES[header]}_{name}"] = value
            elif name in ("vid", "proto") and not mask:
                fields["dl_vlan" if name == "vid" else "nw_proto"] = value
    return fields


def _belongs(fields: Packet, src: Prefix, dst: Prefix, selector: Selector) -> bool:
    family, other = ("nw", "ipv6") if src.version == 4 else ("ipv6", "nw")
    if f"{other}_src" in fields or f"{other}_dst" in fields:
        return False
    for name, prefix in ((f"{family}_src", src), (f"{family}_dst", dst)):
        if prefix.prefixlen and (name not in fields or ip_address(fields[name]) not in prefix):
            return False
    if selector.protocol and fields.get("nw_proto") != str(_protocol_number(selector.protocol, src.version)):
        return False
    ports = (("tp_src", selector.src_port), ("tp_dst", selector.dst_port))
    return all(int(fields.get(name, 0)) & port[1] == port[0] for name, port in ports if port)


def _protocol_number(protocol: str, version: int) -> int:
    return ICMPV6 if (protocol, version) == ("icmp", 6) else IP_PROTOCOLS[protocol]


def _within(prefix: Prefix) -> str:
    return str(prefix[min(1, prefix.num_addresses - 1)])
