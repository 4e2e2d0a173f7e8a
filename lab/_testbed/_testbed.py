"""The wiring of a running Mininet network, the state of its links, and the shaping that it asks of the controller."""

from __future__ import annotations

import threading
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Network
from typing import Any

from fairmeter._model import Network
from fairmeter.controller._intent import Impairment, Shaping
from fairmeter.controller._qdiscs._shaping import MIN_SHARED_QUEUE_PACKETS, UNLIMITED, LinkSizing
from fairmeter.controller._rules._fabric import Attachment, Fabric, Forwarding, Port
from fairmeter.system import ip, tc
from fairmeter.system.ovs import queued_packet_limit

_MIN_DELAY = 1e-6  # seconds; netem takes a packet off its sender's socket only if it delays it
_CONNECTING_QUEUE_PACKETS = 1000  # packets of best effort, while streams connect
_MIN_LINK_QUEUE = 4  # packets


def least_impairment(datapath: str) -> Impairment | None:
    """Return what netem does on a port whose link has no delay, jitter or loss.

    On the kernel datapath a queued packet still counts against its sender's socket, so without netem a full link would
    hold senders back instead of dropping.
    """
    return Impairment(delay=_MIN_DELAY) if datapath == "kernel" and tc.has_netem() else None


@dataclass(eq=False)
class Endpoint:
    """A Mininet host: the process that holds its namespace, its interface, and the switch's end of its link.

    While traffic is measured, `uplink` is what a user has stated for the link's direction away from the host.
    """

    pid: int
    device: str
    address: str
    mac: str
    switch_device: str
    capacity: float | None
    uplink: Impairment = field(default_factory=Impairment)


@dataclass(frozen=True)
class Wiring:
    """Mininet's objects for the parts of a network.

    Attributes:
        switches: the nodes, by name.
        ports: the interface by which each switch-to-switch arc leaves.
        access: each host's interface and the switch's end of its link. A switch's name stands for a host on it.
        addresses: the prefixes behind each host's port, if they are not just its interface's address.
        edges: the switches' other ports, each as a switch's name and a number.
        port_numbers: the OpenFlow numbers that Open vSwitch chose, by device. Others are as Mininet asked.
    """

    network: Network
    switches: Mapping[str, Any]
    ports: Sequence[Any]
    access: Mapping[str, tuple[Any, Any]]
    addresses: Mapping[str, tuple[Any, ...]] | None = None
    edges: Sequence[tuple[str, int]] = ()
    forwarding: Forwarding = "fairmeter"
    port_numbers: Mapping[str, int] = field(default_factory=dict)

    @property
    def switch_interfaces(self) -> list[Any]:
        """The switches' ends of all links."""
        return [*self.ports, *(switch_end for _, switch_end in self.access.values())]

    def port_of(self, interface: Any) -> Port:
        """Return the datapath id and the OpenFlow number of a switch's interface."""
        number = self.port_numbers.get(interface.name, interface.node.ports[interface])
        return int(interface.node.dpid, 16), number

    def fabric(self) -> Fabric:
        """Return the wiring as the controller knows it."""
        attachments = {}
        for name, (host_end, switch_end) in self.access.items():
            addresses = self.addresses[name] if self.addresses else (IPv4Network(host_end.IP()),)
            _, number = self.port_of(switch_end)
            attachments[name] = Attachment(self.network.switch_of(name), number, addresses, host_end.MAC().lower())
        dpids = {name: int(switch.dpid, 16) for name, switch in self.switches.items()}
        edges = tuple((dpids[switch], number) for switch, number in self.edges)
        return Fabric(dpids, tuple(map(self.port_of, self.ports)), attachments, edges, self.forwarding)


def _prepare_endpoint(interface: Any, switch_end: Any, capacity: float | None) -> Endpoint:
    """Make a Mininet host's interface fit to send through meters, and describe it."""
    pid = interface.node.pid
    # The userspace datapath does not fill in checksums, and a meter passes or drops a merged packet whole.
    ip.disable_offloads(interface.name, "tx", "gro", pid=pid)
    ip.run("link", "set", "dev", interface.name, "gso_max_segs", 1, pid=pid)
    return Endpoint(pid, interface.name, interface.IP(), interface.MAC(), switch_end.name, capacity)


class Testbed:
    """A network whose switches have started. It writes no qdisc of a switch: `shaping` goes into the next intent.

    Attributes:
        daemon: the process id of `ovs-vswitchd`.
        devices: the device by which each switch-to-switch arc leaves.
        lossy: the impairments that include loss, by device.
        has_netem: False once a link has needed netem and the kernel lacks it.
        tc: for reading the queues' counters.
    """

    def __init__(self, wiring: Wiring, datapath: str, daemon: int) -> None:
        self.notes: list[str] = []
        self.datapath = datapath
        self.daemon = daemon
        self.fabric = wiring.fabric()
        self.devices: list[str] = [interface.name for interface in wiring.ports]
        self.device_of: dict[Port, str] = {wiring.port_of(end): end.name for end in wiring.switch_interfaces}
        capacities = {host.name: host.capacity for host in wiring.network.hosts}
        self.endpoints = {name: _prepare_endpoint(*ends, capacities.get(name)) for name, ends in wiring.access.items()}
        self.lossy: dict[str, Impairment] = {}
        self.has_netem = True
        self.shaping = Shaping()
        self._network = wiring.network
        self._sizing = LinkSizing(headroom=0.0)
        self._impairments: Mapping[str, Impairment] = {}
        self._connecting = True
        self._down: set[str] = set()
        self._link_state_lock = threading.Lock()
        if datapath != "kernel":
            _, any_port = next(iter(wiring.access.values()))
            self.shaping = Shaping(max_packets=queued_packet_limit(any_port.node.name, wiring.port_of(any_port)[1]))
        self._max_link_queue = self._fit_link_queues()
        self.tc = tc.Tc()

    def add_static_arp(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Give the hosts of each pair each other's MAC address for good, since the kernel's ARP cache is small."""
        peers: dict[Endpoint, set[Endpoint]] = {}
        for names in pairs:
            one, other = (self.endpoints[name] for name in names)
            peers.setdefault(one, set()).add(other)
            peers.setdefault(other, set()).add(one)
        for host, known in peers.items():
            entries = [f"neigh replace {peer.address} lladdr {peer.mac} dev {host.device}" for peer in known]
            ip.batch(entries, pid=host.pid)

    def check_netem(self, impairments: Collection[Impairment]) -> None:
        """Clear `has_netem`, with a note for the user, if some impairments need netem and the kernel lacks it."""
        if self.has_netem and any(map(any, impairments)) and not tc.has_netem():
            has_loss = any(impairment.loss for impairment in impairments)
            lacking = "delays and losses" if has_loss else "delays"
            self.notes.append(f"this kernel has no netem, so the links' {lacking} were not applied")
            self.has_netem = False

    def shape(self, sizing: LinkSizing, impairments: Mapping[str, Impairment]) -> None:
        """State how the switches' ports are to be shaped. `impairments` is keyed by device.

        Until `finish_shaping` the best-effort queues stay long and no link has its loss, since iperf3 gives up if a
        handshake is lost.
        """
        impaired = {device: impairment for device, impairment in impairments.items() if any(impairment)}
        self.check_netem(impaired.values())
        self._impairments = impaired if self.has_netem else {}
        self.lossy = {device: impairment for device, impairment in self._impairments.items() if impairment.loss}
        self._sizing = replace(sizing, max_shared_limit=min(sizing.max_shared_limit, self._max_link_queue))
        self._connecting = True
        round_trips = {
            name: 2 * impairments.get(host.switch_device, Impairment()).delay for name, host in self.endpoints.items()
        }
        self.shaping = replace(self.shaping, round_trips=round_trips)
        self._update_port_shapes()

    def finish_shaping(self) -> None:
        """State the queues' final lengths, and the links' loss."""
        self._connecting = False
        self._update_port_shapes()

    def set_capacities(self, network: Network) -> None:
        """State a network's capacities for the ports, and give the endpoints those of their hosts."""
        before = self._capacities()
        self._network = network
        for host in network.hosts:
            self.endpoints[host.name].capacity = host.capacity
        if self._capacities() != before:
            self._update_port_shapes()

    def set_link_states(self, network: Network) -> None:
        """Take down the interfaces of a network's failed links, and bring up the others."""
        down = {device for arc, device in enumerate(self.devices) if not network.links[arc // 2].up}
        with self._link_state_lock:
            commands = [f"link set dev {device} down" for device in down - self._down]
            commands += [f"link set dev {device} up" for device in self._down - down]
            if commands:
                ip.batch(commands)
            self._down = down

    def read_link_states(self) -> tuple[Network, frozenset[str]]:
        """Return the network with its links up or down as they really are, and the hosts whose own link is down."""
        with self._link_state_lock:
            live = {link["ifname"] for link in ip.query("link") if "LOWER_UP" in link["flags"]}
            self._down = set(self.devices) - live
        links = [replace(link, up=self.devices[2 * number] in live) for number, link in enumerate(self._network.links)]
        cut_off = frozenset(name for name, host in self.endpoints.items() if host.switch_device not in live)
        return replace(self._network, links=tuple(links)), cut_off

    def _update_port_shapes(self) -> None:
        sizing = self._sizing
        if self._connecting:
            sizing = replace(sizing, min_best_effort_limit=_CONNECTING_QUEUE_PACKETS)
        capacities = self._capacities()
        shapes = {
            port: sizing.port_shape(device, capacities[device], self._impairment_of(device))
            for port, device in self.device_of.items()
        }
        self.shaping = replace(self.shaping, ports=shapes)

    def _impairment_of(self, device: str) -> Impairment | None:
        """Return what a port's netem should do now. A lossy link has one from the start, to change in place."""
        stated = self._impairments.get(device)
        if stated is None:
            return least_impairment(self.datapath)
        if not stated.loss:
            return stated
        return stated._replace(delay=max(stated.delay, _MIN_DELAY), loss=0.0 if self._connecting else stated.loss)

    def _capacities(self) -> dict[str, float]:
        """Return each switch port's capacity in Mbit/s, by device."""
        capacities = {device: self._network.line_rate(arc) for arc, device in enumerate(self.devices)}
        for host in self.endpoints.values():
            capacities[host.switch_device] = host.capacity or UNLIMITED
        return capacities

    def _fit_link_queues(self) -> int:
        """Return the most packets that a link's queue may hold, if all are to fit in the datapath's send buffer."""
        if self.shaping.max_packets is None:
            return LinkSizing.max_shared_limit
        limit = max(self.shaping.max_packets // max(1, len(self.devices)), _MIN_LINK_QUEUE)
        if limit < MIN_SHARED_QUEUE_PACKETS:
            self.notes.append(
                f"link queues hold only {limit} packets, to fit Open vSwitch's socket buffer; "
                "run as root or raise net.core.wmem_max for longer ones"
            )
        return limit
