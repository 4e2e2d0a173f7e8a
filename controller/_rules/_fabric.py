"""How a network is wired, and which packets belong to a flow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Network

from fairmeter._network import Network

Port = tuple[int, int]  # a datapath id and a port number

FULL_FRAME = 1514
FASTEST = 10_000.0  # Mbit/s that a queue can shape
TCP_BURST = 1.0  # seconds; with a tenth of this, TCP gets about half of a meter's rate
UDP_BURST = 0.1  # a switch that stalls for longer than this loses the flow the rest of the stall


@dataclass(frozen=True)
class Attachment:
    """Where a host is plugged in, and the addresses that lie behind that port."""

    switch: str
    port: int
    addresses: tuple[IPv4Network, ...]
    mac: str | None = None


@dataclass(frozen=True)
class Fabric:
    """The datapath id of each switch, the port by which each switch-to-switch arc leaves, and the hosts.

    `attachments` is keyed by the name that flows use: a host's, or that of a switch standing for a host.
    """

    dpids: Mapping[str, int]
    ports: tuple[Port, ...]
    attachments: Mapping[str, Attachment]

    @cached_property
    def names(self) -> Mapping[int, str]:
        """Each switch's name, by datapath id."""
        return {dpid: name for name, dpid in self.dpids.items()}

    def port_of(self, node: str) -> Port:
        """The switch port that faces a host."""
        attachment = self.attachments[node]
        return self.dpids[attachment.switch], attachment.port

    def limits(self, network: Network) -> dict[Port, float]:
        """What each limited port can send, in kbit/s."""
        limits = {port: 1000 * float(network.capacities[arc]) for arc, port in enumerate(self.ports)}
        for host in network.hosts:
            if host.capacity and host.name in self.attachments:
                limits[self.port_of(host.name)] = 1000 * host.capacity
        return limits


@dataclass(frozen=True)
class Selector:
    """Narrows a flow, which is otherwise all IPv4 from its source to its destination, and sizes its burst.

    Ports are (value, mask) and need a `protocol`. The meter's burst is `burst` seconds of its rate, and never
    less than three frames of `frame` bytes, because a frame larger than the burst would never pass.
    """

    src: IPv4Network | None = None
    dst: IPv4Network | None = None
    protocol: str | None = None
    src_port: tuple[int, int] | None = None
    dst_port: tuple[int, int] | None = None
    burst: float = TCP_BURST
    frame: int = FULL_FRAME


def kbps(rate: float) -> int:
    """A rate in Mbit/s as a meter takes it: the nearest whole kbit/s."""
    return round(rate * 1000)


def port_block(lanes: int) -> int:
    """How many consecutive source ports it takes to reach each of a flow's lanes.

    The lane is chosen by the bits above the lowest, since Linux gives connections even ports.
    """
    return 2 << (lanes - 1).bit_length()


def lane_port(lane: int) -> int:
    """The offset, in a flow's block of source ports, of a port that leads into `lane`."""
    return lane << 1
