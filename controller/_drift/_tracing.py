"""Follows a packet through the bridges' rules with `ofproto/trace`, which sends nothing and teaches them nothing."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import cached_property
from ipaddress import ip_address
from typing import NamedTuple

from fairmeter._model import Flow
from fairmeter.controller._drift._bridges import openflow_port
from fairmeter.controller._rules._fabric import Fabric, Port, Prefix, Selector
from fairmeter.controller._rules._matches import ETHER_TYPES, IP_PROTOCOLS, address_pairs, protocol_number
from fairmeter.controller._rules._tables import METERED_BIT, METERED_REGISTER
from fairmeter.system.ovs_sockets import appctl

Packet = Mapping[str, str]  # its fields, as `ovs-ofctl` writes them

# What a synthetic packet has where nothing is known:
_DEFAULT_SRC_MAC = "02:fa:1e:00:00:02"
_DEFAULT_DST_MAC = "02:fa:1e:00:00:03"
_DEFAULT_PORT = 5201

# The datapath actions that matter here: an output, which is a bare number, or a change to a header.
_ACTION = re.compile(r"(?:^|,|clone\()(\d+|pop_vlan|push_vlan\([^)]*|set\((?:eth|ipv4|ipv6|tcp|udp)\([^)]*)(?=[,)]|$)")
_HEADER = re.compile(r"\b(eth|vlan|ipv4|ipv6|tcp|udp)\(([^)]*)")
_FIELD_PREFIXES = {"eth": "dl", "ipv4": "nw", "ipv6": "ipv6", "tcp": "tp", "udp": "tp"}  # by the datapath's header
_OVS_PORT_MASK = 0xFFFF  # Open vSwitch's tools take port numbers of 16 bits


class UnknownPathError(Exception):
    """A packet would not reach its host by exactly one path. The message says why."""


class _DatapathPort(NamedTuple):
    """A bridge's `port`, and its `number` in the `datapath` that the bridge shares with others."""

    datapath: str
    number: int
    port: Port


class Tracer:
    """Traces packets on the bridges as they are now.

    `bridges` names the local bridges by datapath id, and `failed_links` numbers the links that pass nothing.
    """

    def __init__(self, fabric: Fabric, bridges: Mapping[int, str], failed_links: Set[int]) -> None:
        self._fabric = fabric
        self._bridges = bridges
        self._live_arcs = {port: arc for arc, port in enumerate(fabric.ports) if arc // 2 not in failed_links}

    def path(self, flow: Flow, packet: Packet) -> tuple[int, ...]:
        """Return the arcs by which a packet reaches a flow's destination. Every copy of a flooded one is followed."""
        destination = self._fabric.port_of(flow.dst)
        copies: deque[tuple[Port, Packet, tuple[int, ...]]] = deque([(self._fabric.port_of(flow.src), packet, ())])
        arrivals = []
        crossed = set()
        last_verdict = ""
        while copies:
            in_port, fields, arcs = copies.popleft()
            outputs, verdict = self._trace_switch(in_port, fields)
            last_verdict = f"{self._fabric.names[in_port[0]]} {verdict}"
            for out_port, sent in outputs:
                if out_port == destination:
                    arrivals.append(arcs)
                elif out_port in self._live_arcs:
                    arc = self._live_arcs[out_port]
                    if arc in crossed:
                        raise UnknownPathError("its packets go round a loop")
                    crossed.add(arc)
                    copies.append((self._fabric.ports[arc ^ 1], sent, (*arcs, arc)))
        if not arrivals:
            raise UnknownPathError(last_verdict)
        if len(arrivals) > 1:
            raise UnknownPathError("its packets arrive by several paths")
        return arrivals[0]

    def synthetic_packet(self, flow: Flow, selector: Selector) -> Packet:
        """Make up a packet of a flow, from what is known of its hosts."""
        source = self._fabric.attachments[flow.src]
        target = self._fabric.attachments[flow.dst]
        pairs = address_pairs(source, target, selector)
        if not pairs:
            raise UnknownPathError("its hosts have no addresses")
        src, dst = pairs[0]
        protocol = selector.protocol or flow.protocol
        family = _FIELD_PREFIXES[f"ipv{src.version}"]
        packet = {
            "dl_src": source.mac or _DEFAULT_SRC_MAC,
            "dl_dst": target.mac or _DEFAULT_DST_MAC,
            "dl_type": str(ETHER_TYPES[src.version]),
            "nw_proto": str(protocol_number(protocol, src.version)),
            "nw_ttl": "64",
            f"{family}_src": _first_host(src),
            f"{family}_dst": _first_host(dst),
        }
        if protocol != "icmp":
            for name, port in (("tp_src", selector.src_port), ("tp_dst", selector.dst_port)):
                packet[name] = str(port[0] if port else _DEFAULT_PORT)
        return packet

    def observed_packet(self, flow: Flow, selector: Selector) -> Packet | None:
        """Find a packet that a flow has sent in the last seconds. Fields that its switch ignored are made up."""
        pairs = address_pairs(self._fabric.attachments[flow.src], self._fabric.attachments[flow.dst], selector)
        for fields in self._metered_packets.get(self._fabric.port_of(flow.src), ()):
            for src, dst in pairs:
                if not _is_selected(fields, src, dst, selector):
                    continue
                packet = {**self.synthetic_packet(flow, replace(selector, src=src, dst=dst)), **fields}
                if int(packet["nw_proto"]) not in (IP_PROTOCOLS["tcp"], IP_PROTOCOLS["udp"]):
                    packet.pop("tp_src", None)
                    packet.pop("tp_dst", None)
                return packet
        return None

    def _trace_switch(self, in_port: Port, packet: Packet) -> tuple[list[tuple[Port, Packet]], str]:
        """Return the copies that one switch sends of a packet, and what to say of the switch if none arrives."""
        dpid, number = in_port
        if dpid not in self._bridges:
            raise UnknownPathError(f"{self._fabric.names[dpid]} is not on this machine, or not open to this user")
        transport = "tcp_" if packet["nw_proto"] == str(IP_PROTOCOLS["tcp"]) else "udp_"
        fields = [f"in_port={number & _OVS_PORT_MASK}", f"{METERED_REGISTER}={METERED_BIT}"]
        fields += [f"{name.replace('tp_', transport)}={value}" for name, value in packet.items()]
        trace = appctl("ofproto/trace", self._bridges[dpid], ",".join(fields))
        actions = ",".join(re.findall(r"(?m)^Datapath actions: (.*)", trace))

        outputs: list[tuple[Port, Packet]] = []
        for action in _ACTION.findall(actions):
            if action == "pop_vlan":
                packet = {name: value for name, value in packet.items() if name != "dl_vlan"}
            elif not action.isdigit():
                packet = {**packet, **_parse_fields(action.replace("push_", ""))}
            elif out_port := self._ports_by_number.get((dpid, int(action))):
                outputs.append((out_port, packet))
        if "controller(" in actions:
            return outputs, "has no rule for it yet, and asks its controller"
        if "hash(" in actions:
            return outputs, "chooses among several by a hash"
        return outputs, "sends its packets elsewhere" if outputs else "drops its packets"

    @cached_property
    def _datapath_ports(self) -> list[_DatapathPort]:
        """The ports of our bridges. `dpif/show` lists datapaths, their bridges, and their ports, by indentation."""
        dpids = {name: dpid for dpid, name in self._bridges.items()}
        ports = []
        datapath = ""
        dpid = None
        for line in appctl("dpif/show").splitlines():
            if not line.startswith(" "):
                datapath = line.partition(":")[0]
            elif port := re.match(r" +\S+ (?P<openflow>\d+)/(?P<datapath>\d+):", line):
                if dpid is not None:
                    number = openflow_port(int(port["openflow"]))
                    ports.append(_DatapathPort(datapath, int(port["datapath"]), (dpid, number)))
            elif bridge := re.fullmatch(r" +(\S+):", line):
                dpid = dpids.get(bridge[1])
        return ports

    @cached_property
    def _ports_by_number(self) -> dict[tuple[int, int], Port]:
        """The ports of our bridges, by datapath id and their number in the datapath."""
        return {(port[0], number): port for _, number, port in self._datapath_ports}

    @cached_property
    def _metered_packets(self) -> dict[Port, list[Packet]]:
        """The metered packets in the datapaths' flow caches, by the port at which they came in."""
        ports = {(datapath, number): port for datapath, number, port in self._datapath_ports}
        packets: dict[Port, list[Packet]] = defaultdict(list)
        for datapath in {datapath for datapath, _ in ports}:
            for number, key in _metered_entries(appctl("dpctl/dump-flows", datapath)):
                if port := ports.get((datapath, number)):
                    packets[port].append(_parse_fields(key))
        return packets


def _metered_entries(dump: str) -> Iterator[tuple[int, str]]:
    """Yield the input port and the key of each cache entry that has a meter. Those in use come first."""
    lines = [line for line in dump.splitlines() if "meter(" in line]
    for line in sorted(lines, key=lambda line: "used:never" in line):
        if in_port := re.search(r"in_port\((\d+)\)", line):
            yield int(in_port[1]), line.partition("actions:")[0]


def _parse_fields(text: str) -> dict[str, str]:
    """Parse a datapath's notation, such as `eth(src=…,dst=…),ipv4(dst=…/255.0.0.0,proto=6)`."""
    fields = {}
    for header, content in _HEADER.findall(text):
        for name, value, masked in re.findall(r"(\w+)=([^,/]+)(/?)", content):
            if name in ("src", "dst") and not (masked and header == "eth"):
                fields[f"{_FIELD_PREFIXES[header]}_{name}"] = value
            elif name == "vid" and not masked:
                fields["dl_vlan"] = value
            elif name == "proto" and not masked:
                fields["nw_proto"] = value
    return fields


def _is_selected(fields: Packet, src: Prefix, dst: Prefix, selector: Selector) -> bool:
    """Tell whether a packet goes from `src` to `dst`, with the selector's protocol and ports."""
    family, other_family = ("nw", "ipv6") if src.version == 4 else ("ipv6", "nw")
    if f"{other_family}_src" in fields or f"{other_family}_dst" in fields:
        return False
    for name, prefix in ((f"{family}_src", src), (f"{family}_dst", dst)):
        if prefix.prefixlen and (name not in fields or ip_address(fields[name]) not in prefix):
            return False
    if selector.protocol and fields.get("nw_proto") != str(protocol_number(selector.protocol, src.version)):
        return False
    for name, port in (("tp_src", selector.src_port), ("tp_dst", selector.dst_port)):
        if port:
            value, mask = port
            if int(fields.get(name, 0)) & mask != value:
                return False
    return True


def _first_host(prefix: Prefix) -> str:
    return str(prefix[min(1, prefix.num_addresses - 1)])
