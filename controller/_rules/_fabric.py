"""How a network is wired, which VLANs its ports are in, and which packets belong to a flow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple

from fairmeter._model import Flow, Network

Port = tuple[int, int]  # a datapath id and a port number
QueueKey = tuple[Port, int]  # a port, and the number of an htb class on it
Prefix = IPv4Network | IPv6Network
Forwarding = Literal["fairmeter", "existing"]

LOCAL = 0xFFFFFFFE  # the port that has its bridge's name
PROBE_MAC = "02:fa:1e:00:00:02"  # frames to it go to the controller, which checks the wiring by them
FULL_FRAME = 1514  # bytes
MAX_SHAPED_MBPS = 100_000.0  # htb times a frame in whole nanoseconds, and here a full one takes 121
KBIT_PER_MBIT = 1000
MIN_BURST_FRAMES = 3  # in a meter's bucket
TCP_BURST_SECONDS = 1.0  # seconds; with a tenth of this, TCP gets about half of a meter's rate
UDP_BURST_SECONDS = 0.1  # seconds; if a switch stalls for longer, the flow loses the rest of the stall


@dataclass(frozen=True)
class Attachment:
    """Where a host is plugged in, and the addresses that lie behind that port. Its `mac` is in lower case."""

    switch: str
    port: int
    addresses: tuple[Prefix, ...]
    mac: str | None = None


class PortState(NamedTuple):
    """What a switch says of one of its ports. `forwards` is false if it is set to drop what it sends or receives."""

    is_up: bool
    forwards: bool

    @property
    def is_usable(self) -> bool:
        """Whether traffic can pass."""
        return self.is_up and self.forwards


class Vlan(NamedTuple):
    """A port's VLAN settings, as Open vSwitch has them. A trunk with no `trunks` carries all VLANs."""

    mode: str = "trunk"
    tag: int | None = None
    trunks: frozenset[int] = frozenset()


_NO_VLAN_SETTINGS = Vlan()


@dataclass(frozen=True)
class Fabric:
    """The wiring of a network: what its switches, arcs and hosts are in OpenFlow's terms.

    Attributes:
        dpids: each switch's datapath id, by its name.
        ports: the port by which each arc between switches leaves. Arcs `2n` and `2n + 1` are those of link `n`.
        attachments: the hosts, by the name that flows use: a host's, or that of a switch that stands for a host.
        edges: other ports to be bridged, which lead to no switch.
        forwarding: who chooses paths. With `existing`, we only police and shape.
        vlans: the settings of the ports that have any. The controller fills this in.
        probed: whether to check all this against the switches, as for wiring that a user has only described.
    """

    dpids: Mapping[str, int]
    ports: tuple[Port, ...]
    attachments: Mapping[str, Attachment]
    edges: tuple[Port, ...] = ()
    forwarding: Forwarding = "fairmeter"
    vlans: Mapping[Port, Vlan] = field(default_factory=dict)
    probed: bool = False

    @cached_property
    def names(self) -> Mapping[int, str]:
        """Each switch's name, by datapath id."""
        return {dpid: name for name, dpid in self.dpids.items()}

    @cached_property
    def shortcuts(self) -> tuple[str, ...]:
        """The hosts to which best effort takes a shortest path: those with a known and unique MAC address."""
        if self.vlans or self.forwarding == "existing":  # a shortcut would bypass the bridges' checks of VLANs
            return ()
        mac_counts = Counter(host.mac for host in self.attachments.values())
        return tuple(name for name, host in self.attachments.items() if host.mac and mac_counts[host.mac] == 1)

    def nested(self, src: str, dst: str) -> tuple[Prefix, ...]:
        """Return the prefixes that lie within those of host `dst`, but belong to a host other than it and `src`."""
        return tuple([prefix for owner, prefix in self._nested[dst] if owner != src])

    @cached_property
    def _nested(self) -> Mapping[str, list[tuple[str, Prefix]]]:
        owned = [(name, prefix) for name, host in self.attachments.items() for prefix in host.addresses]
        nested: dict[str, list[tuple[str, Prefix]]] = {name: [] for name in self.attachments}
        for name, outer in owned:
            if outer.num_addresses == 1:
                continue
            for other, inner in owned:
                if other != name and inner != outer and is_within(inner, outer):
                    nested[name].append((other, inner))
        return nested

    def port_of(self, node: str) -> Port:
        """Return the switch port that faces a host."""
        attachment = self.attachments[node]
        return self.dpids[attachment.switch], attachment.port

    def link_name(self, number: int) -> str:
        """Name a link by the switches and ports at its ends, as in `s1:10 - s2:10`."""
        ends = self.ports[2 * number], self.ports[2 * number + 1]
        return " - ".join(f"{self.names[dpid]}:{port}" for dpid, port in ends)

    def exits(self, arcs: Sequence[int], dst: str) -> tuple[Port, ...]:
        """Return the ports by which a path to host `dst` leaves its switches."""
        return (*[self.ports[arc] for arc in arcs], self.port_of(dst))

    def failed_links(self, up_ports: Mapping[int, Set[int]]) -> set[int]:
        """Return the numbers of the links that have a port down at either end. See `is_down` for `up_ports`."""
        return {arc // 2 for arc, port in enumerate(self.ports) if is_down(port, up_ports)}

    def limited_arcs(self, network: Network) -> dict[Port, int]:
        """Return the arc that leaves by each port, for the ports that have a capacity."""
        arc_of = {port: arc for arc, port in enumerate(self.ports)}
        for number, host in enumerate(network.hosts):
            if host.capacity and host.name in self.attachments:
                arc_of[self.port_of(host.name)] = network.switch_arcs + 2 * number + 1
        return arc_of

    def limits(self, network: Network) -> dict[Port, float]:
        """Return what each limited port can send, in kbit/s."""
        limits = {port: KBIT_PER_MBIT * float(network.capacities[arc]) for arc, port in enumerate(self.ports)}
        for host in network.hosts:
            if host.capacity and host.name in self.attachments:
                limits[self.port_of(host.name)] = KBIT_PER_MBIT * host.capacity
        return limits

    def may_label(self, src: str, dst: str, arcs: Sequence[int]) -> bool:
        """Tell whether the bridges' VLANs would carry frames along a path, and deliver them as they were sent.

        A label takes packets past the bridges' own checks, so they are made here.
        """
        if not self.vlans:
            return True
        first = self._vlan_of(self.port_of(src))
        if self._vlan_of(self.port_of(dst)) != first:
            return False
        links = [(self._vlan_of(self.ports[arc]), self._vlan_of(self.ports[arc ^ 1])) for arc in arcs]
        if first == _NO_VLAN_SETTINGS:
            return all(near == far == _NO_VLAN_SETTINGS for near, far in links)
        return first.mode == "access" and all(_link_carries(near, far, first) for near, far in links)

    def _vlan_of(self, port: Port) -> Vlan:
        return self.vlans.get(port, _NO_VLAN_SETTINGS)


def _link_carries(near: Vlan, far: Vlan, access: Vlan) -> bool:
    """Tell whether a link, by the settings of its two ends, carries the VLAN of an `access` port."""
    if near == far == access:
        return True
    return all(end.mode == "trunk" and (not end.trunks or access.tag in end.trunks) for end in (near, far))


def vlan_warnings(fabric: Fabric, flows: Sequence[Flow], paths: Mapping[str, list[tuple[int, ...]]]) -> list[str]:
    """Warn of each flow that VLANs keep from one of its `paths`, which are given as arcs by flow name."""
    return [
        f"flow {flow.name}: its ports are not all in one VLAN, so it is metered and then left to the bridges. They "
        "may drop it, or take it along the spanning tree instead of its allocated path"
        for flow in flows
        if not all(fabric.may_label(flow.src, flow.dst, arcs) for arcs in paths.get(flow.name, ()))
    ]


@dataclass(frozen=True)
class Selector:
    """Narrows a flow, which is otherwise all IP from its source to its destination, and sizes its bursts.

    Attributes:
        src_port, dst_port: a value and a mask. They need a `protocol`.
        burst: the meter's burst, in seconds of its rate.
        frame: the largest frame, in bytes.
        fragments: False if the flow is known to send none, which spares the rules for them.
        queue_burst: what its queue passes at once, in seconds of its rate, if not the default.
        min_burst_frames: how many frames the meter's burst holds at least.
    """

    src: Prefix | None = None
    dst: Prefix | None = None
    protocol: str | None = None
    src_port: tuple[int, int] | None = None
    dst_port: tuple[int, int] | None = None
    burst: float = TCP_BURST_SECONDS
    frame: int = FULL_FRAME
    fragments: bool = True
    queue_burst: float | None = None
    min_burst_frames: int = MIN_BURST_FRAMES


def is_down(port: Port, up_ports: Mapping[int, Set[int]]) -> bool:
    """Tell whether a port is known to be down. `up_ports` holds the ports that are up on each connected switch."""
    dpid, number = port
    return dpid in up_ports and number not in up_ports[dpid]


def is_within(inner: Prefix, outer: Prefix) -> bool:
    """Tell whether all the addresses of one prefix are in another."""
    return inner.prefixlen >= outer.prefixlen and inner.network_address in outer


def kbps(rate: float) -> int:
    """Round a rate in Mbit/s to the whole kbit/s that a meter takes."""
    return round(rate * KBIT_PER_MBIT)


def port_block(subflows: int) -> int:
    """Return how many consecutive source ports it takes to reach each of so many subflows.

    The subflow is chosen by the bits above the lowest, since Linux gives connections even ports.
    """
    return 2 << (subflows - 1).bit_length()


def subflow_port(subflow: int) -> int:
    """Return the offset, in a flow's block of source ports, of a port that leads into a subflow."""
    return subflow << 1
