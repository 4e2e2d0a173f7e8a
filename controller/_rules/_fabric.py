"""How a network is wired, and which packets belong to a flow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from itertools import pairwise
from typing import Literal, NamedTuple

from fairmeter._model import Flow, Network

Port = tuple[int, int]  # a datapath id and a port number
Prefix = IPv4Network | IPv6Network
Forwarding = Literal["fairmeter", "existing"]

LOCAL = 0xFFFFFFFE  # the port that has its bridge's name
FULL_FRAME = 1514
FASTEST = 10_000.0  # Mbit/s that a queue can shape
TCP_BURST = 1.0  # seconds; with a tenth of this, TCP gets about half of a meter's rate
UDP_BURST = 0.1  # a switch that stalls for longer than this loses the flow the rest of the stall


@dataclass(frozen=True)
class Attachment:
    """Where a host is plugged in, and the addresses that lie behind that port. Its `mac` is in lower case."""

    switch: str
    port: int
    addresses: tuple[Prefix, ...]
    mac: str | None = None


class Vlan(NamedTuple):
    """A port's VLAN settings, as Open vSwitch has them. With no `trunks`, a trunk carries all."""

    mode: str = "trunk"
    tag: int | None = None
    trunks: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Fabric:
    """The datapath id of each switch, the port by which each switch-to-switch arc leaves, and the hosts.

    `attachments` is keyed by the name that flows use: a host's, or that of a switch standing for a host.
    `edges` are other ports to be bridged, which lead to no switch. With `existing` forwarding we only meter and
    queue. The controller finds the `vlans` out by itself.
    """

    dpids: Mapping[str, int]
    ports: tuple[Port, ...]
    attachments: Mapping[str, Attachment]
    edges: tuple[Port, ...] = ()
    forwarding: Forwarding = "fairmeter"
    vlans: Mapping[Port, Vlan] = field(default_factory=dict)

    @cached_property
    def names(self) -> Mapping[int, str]:
        """Each switch's name, by datapath id."""
        return {dpid: name for name, dpid in self.dpids.items()}

    @cached_property
    def shortcuts(self) -> tuple[str, ...]:
        """The hosts to which best effort takes a shortest path. That would lead past the bridges' checks of VLANs."""
        counts = Counter(host.mac for host in self.attachments.values())
        known = (name for name, host in self.attachments.items() if host.mac and counts[host.mac] == 1)
        return () if self.vlans or self.forwarding == "existing" else tuple(known)

    def nested(self, src: str, dst: str) -> tuple[Prefix, ...]:
        """The prefixes within those of host `dst` that belong to another, and not to `src`."""
        return tuple([prefix for name, prefix in self._nested[dst] if name != src])

    @cached_property
    def _nested(self) -> Mapping[str, list[tuple[str, Prefix]]]:
        owned = [(name, prefix) for name, host in self.attachments.items() for prefix in host.addresses]
        nested: dict[str, list[tuple[str, Prefix]]] = {name: [] for name in self.attachments}
        for name, wide in owned:
            for other, prefix in owned if wide.num_addresses > 1 else ():
                if other != name and prefix != wide and is_within(prefix, wide):
                    nested[name].append((other, prefix))
        return nested

    def port_of(self, node: str) -> Port:
        """The switch port that faces a host."""
        attachment = self.attachments[node]
        return self.dpids[attachment.switch], attachment.port

    def exits(self, arcs: Sequence[int], dst: str) -> tuple[Port, ...]:
        """The ports by which a path to a host leaves its switches."""
        return (*[self.ports[arc] for arc in arcs], self.port_of(dst))

    def failed_links(self, live_ports: Mapping[int, Set[int]]) -> set[int]:
        """Return the numbers of the links that have a port down at either end. See `is_down` for `live_ports`."""
        return {arc // 2 for arc, port in enumerate(self.ports) if is_down(port, live_ports)}

    def limits(self, network: Network) -> dict[Port, float]:
        """What each limited port can send, in kbit/s."""
        limits = {port: 1000 * float(network.capacities[arc]) for arc, port in enumerate(self.ports)}
        for host in network.hosts:
            if host.capacity and host.name in self.attachments:
                limits[self.port_of(host.name)] = 1000 * host.capacity
        return limits


@dataclass(frozen=True)
class Selector:
    """Narrows a flow, which is otherwise all IP from its source to its destination, and sizes its burst.

    Ports are (value, mask) and need a `protocol`. The meter's burst is `burst` seconds of its rate, and never
    less than three frames of `frame` bytes, because a frame larger than the burst would never pass. A flow
    that is known to send no `fragments` is spared the rules for them. Its queue passes `queue_burst` seconds of its
    rate at once, if that is given.
    """

    src: Prefix | None = None
    dst: Prefix | None = None
    protocol: str | None = None
    src_port: tuple[int, int] | None = None
    dst_port: tuple[int, int] | None = None
    burst: float = TCP_BURST
    frame: int = FULL_FRAME
    fragments: bool = True
    queue_burst: float | None = None


def is_down(port: Port, live_ports: Mapping[int, Set[int]]) -> bool:
    """Tell whether a port is known to be down. `live_ports` holds the ports that are up on each connected switch."""
    dpid, number = port
    return dpid in live_ports and number not in live_ports[dpid]


def is_within(prefix: Prefix, wide: Prefix) -> bool:
    """Whether all the addresses of one prefix are in another."""
    return prefix.prefixlen >= wide.prefixlen and prefix.network_address in wide


def kbps(rate: float) -> int:
    """A rate in Mbit/s as a meter takes it: the nearest whole kbit/s."""
    return round(rate * 1000)


def port_block(subflows: int) -> int:
    """How many consecutive source ports it takes to reach each of a flow's subflows.

    The subflow is chosen by the bits above the lowest, since Linux gives connections even ports.
    """
    return 2 << (subflows - 1).bit_length()


def subflow_port(subflow: int) -> int:
    """The offset, in a flow's block of source ports, of a port that leads into `subflow`."""
    return subflow << 1


_TRUNK = Vlan()


def may_label(fabric: Fabric, ends: tuple[str, str], arcs: Sequence[int]) -> bool:
    """Whether the bridges themselves would take a host's frames along a path, and deliver them as they were sent."""
    if not fabric.vlans:
        return True
    ports: list[Port] = [fabric.port_of(ends[0])]
    ports += [fabric.ports[end] for arc in arcs for end in (arc, arc ^ 1)]
    first, *between, last = (fabric.vlans.get(port, _TRUNK) for port in (*ports, fabric.port_of(ends[1])))
    if first.mode == "trunk":
        return all(each == _TRUNK for each in (first, *between, last))
    links = list(pairwise(between))[::2]
    return first.mode == "access" and first == last and all(_carries(*link, first) for link in links)


def _carries(near: Vlan, far: Vlan, access: Vlan) -> bool:
    return near == far == access or all(
        end.mode == "trunk" and (not end.trunks or access.tag in end.trunks) for end in (near, far)
    )


def vlan_warnings(fabric: Fabric, flows: Sequence[Flow], paths: Mapping[str, list[tuple[int, ...]]]) -> list[str]:
    """A line for each flow that may not be sent along one of its `paths`."""
    return [
        f"flow {flow.name}: its ports are not all in one VLAN, so it is metered and then left to the bridges. They "
        "may drop it, or take it along the spanning tree instead of its allocated path"
        for flow in flows
        if not all(may_label(fabric, (flow.src, flow.dst), arcs) for arcs in paths.get(flow.name, ()))
    ]
