"""The wiring of a running Mininet network, and the shaping of its ports."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from ipaddress import IPv4Network
from itertools import count
from typing import Any

from fairmeter._model import Network
from fairmeter.controller._interface import Attachment, Fabric, Forwarding, Port, Shaped
from fairmeter.controller._queues import SHORT_QUEUE, UNLIMITED, Impairment, Shaper, clear_command
from fairmeter.system.ovs import queue_room
from fairmeter.system.programs import execute, succeeds
from fairmeter.system.tc import Tc

_TURNS = count(1)
_RELEASE = Impairment(delay=1e-6)  # netem takes a packet that it delays off its sender's socket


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
    uplink: Impairment = Impairment()  # noqa: RUF009


@dataclass(frozen=True)
class Wiring:
    """Mininet's objects for the parts of a network.

    `switches` holds the nodes by name, and `ports` the interface by which each switch-to-switch arc leaves.
    `access` holds each host's interface and the switch's end of its link; a switch's name stands for a host on it.
    `addresses` holds what lies behind each host's port, if that is not just its interface's address. `edges` are the
    switches' other ports, each as a switch's name and a number.
    """

    network: Network
    switches: Mapping[str, Any]
    ports: Sequence[Any]
    access: Mapping[str, tuple[Any, Any]]
    addresses: Mapping[str, tuple[Any, ...]] | None = None
    edges: Sequence[tuple[str, int]] = ()
    forwarding: Forwarding = "fairmeter"

    def fabric(self) -> Fabric:
        """The wiring as the controller knows it."""
        attachments = {
            name: Attachment(
                self.network.switch_of(name),
                _port(far)[1],
                self.addresses[name] if self.addresses else (IPv4Network(near.IP()),),
                near.MAC().lower(),
            )
            for name, (near, far) in self.access.items()
        }
        dpids = {name: int(switch.dpid, 16) for name, switch in self.switches.items()}
        edges = tuple((dpids[switch], number) for switch, number in self.edges)
        return Fabric(dpids, tuple(map(_port, self.ports)), attachments, edges, self.forwarding)


def _port(interface: Any) -> Port:
    """Open vSwitch chooses the number of a port that is added later, and a reading notes that as `ofport`."""
    return int(interface.node.dpid, 16), getattr(interface, "ofport", None) or interface.node.ports[interface]


def _endpoint(interface: Any, switch_interface: Any, capacity: float | None) -> Endpoint:
    """Describe a Mininet host's interface, and make it fit to send through meters."""
    pid = interface.node.pid
    # The userspace datapath does not fill in checksums, and a meter passes or drops a merged packet whole.
    execute("ethtool", "-K", interface.name, "tx", "off", "gro", "off", pid=pid)
    execute("ip", "link", "set", "dev", interface.name, "gso_max_segs", "1", pid=pid)
    return Endpoint(pid, interface.name, interface.IP(), interface.MAC(), switch_interface.name, capacity)


def _takes_netem(device: str) -> bool:
    return succeeds("tc", "qdisc", "replace", "dev", device, "root", "netem")


class Testbed:
    """A network whose switches have started. `daemon` is the id of their process."""

    def __init__(self, wiring: Wiring, datapath: str, daemon: int) -> None:
        self.notes: list[str] = []
        self.datapath, self.daemon, self.fabric = datapath, daemon, wiring.fabric()
        self.devices: list[str] = [port.name for port in wiring.ports]  # by arc
        ends = [*wiring.ports, *(far for _, far in wiring.access.values())]
        self.device_of: dict[Port, str] = {_port(end): end.name for end in ends}
        capacities = {host.name: host.capacity for host in wiring.network.hosts}
        self.endpoints = {name: _endpoint(*ends, capacities.get(name)) for name, ends in wiring.access.items()}
        self.lossy: dict[str, Impairment] = {}  # by device
        self.has_netem = True  # until it is tried
        self._network = wiring.network  # as it was last shaped
        self._down: set[str] = set()
        self._switching = threading.Lock()
        port = next(iter(wiring.access.values()))[1]
        self._room = None if datapath == "kernel" else queue_room(port.node.name, _port(port)[1])
        self._longest_queue = self._fit_queues()
        # On the kernel datapath a queued packet still counts against its sender's socket, so a full link would
        # hold senders back instead of dropping.
        self._least_impairment = _RELEASE if datapath == "kernel" and _takes_netem(port.name) else None
        self.tc = Tc()

    def add_static_arp(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Give the hosts of each pair each other's MAC address for good: the kernel's ARP cache is small."""
        peers: dict[Endpoint, set[Endpoint]] = {}
        for names in pairs:
            one, other = (self.endpoints[name] for name in names)
            peers.setdefault(one, set()).add(other)
            peers.setdefault(other, set()).add(one)
        for host, known in peers.items():
            entries = (f"neigh replace {peer.address} lladdr {peer.mac} dev {host.device}\n" for peer in known)
            execute("ip", "-batch", "-", pid=host.pid, stdin="".join(entries))

    def shape(self, shaper: Shaper, impairments: Mapping[str, Impairment]) -> None:
        """Replace whatever shapes the switches' ports. `impairments` is keyed by device.

        Until `finish_shaping` the best-effort queues stay long and no link has its loss, since iperf3 gives up if a
        handshake is lost.
        """
        self._shaper = replace(shaper, longest_queue=min(shaper.longest_queue, self._longest_queue))
        impaired = next((device for device, impairment in impairments.items() if any(impairment)), None)
        if impaired and self.has_netem and not _takes_netem(impaired):
            lacking = "delays and losses" if any(each.loss for each in impairments.values()) else "delays"
            self.notes.append(f"this kernel has no netem, so the links' {lacking} were not applied")
            self.has_netem = False
        patient = replace(self._shaper, shortest_other_queue=1000)
        self.lossy = {device: each for device, each in impairments.items() if each.loss and self.has_netem}
        final: dict[str, Impairment | None] = {}
        for device, capacity in self._ports():
            stated = impairments.get(device, Impairment())
            if stated.loss:
                stated = stated._replace(delay=max(stated.delay, _RELEASE.delay), loss=0.0)
            impairment = stated if self.has_netem and any(stated) else self._least_impairment
            final[device] = self.lossy.get(device, impairment)
            self.tc.run([clear_command(device), *patient.port(device, capacity, impairment)])
        delays = {
            name: impairments.get(host.switch_device, Impairment()).delay for name, host in self.endpoints.items()
        }
        round_trips = {name: 2 * delay for name, delay in delays.items()}
        self.shaped = Shaped(next(_TURNS), self._room, round_trips, partial(self._shaper.port_among, final))

    def finish_shaping(self) -> None:
        """Give the ports' queues their final lengths, and the links their loss."""
        self.tc.run(
            f"qdisc change dev {device} root handle 2: {each._replace(delay=max(each.delay, _RELEASE.delay))}"
            for device, each in self.lossy.items()
        )
        self.tc.run(line for device, capacity in self._ports() for line in self._shaper.capacity(device, capacity))

    def set_capacities(self, network: Network) -> None:
        """Give the ports a network's capacities, if they have others."""
        before, self._network = self._ports(), network
        if self._ports() != before:
            self.finish_shaping()

    def set_link_states(self, network: Network) -> None:
        """Take down the interfaces of a network's failed links, and bring up the others."""
        down = {device for arc, device in enumerate(self.devices) if not network.links[arc // 2].up}
        with self._switching:
            if changed := down ^ self._down:
                commands = (f"link set dev {device} {'down' if device in down else 'up'}\n" for device in changed)
                execute("ip", "-batch", "-", stdin="".join(commands))
            self._down = down

    def read_link_states(self) -> tuple[Network, frozenset[str]]:
        """The network with its links up or down as they really are, and the hosts whose own link is down."""
        with self._switching:
            interfaces = json.loads(execute("ip", "-json", "link"))
            live = {each["ifname"] for each in interfaces if "LOWER_UP" in each["flags"]}
            self._down = set(self.devices) - live
        links = tuple(replace(link, up=self.devices[2 * n] in live) for n, link in enumerate(self._network.links))
        cut_off = frozenset(name for name, host in self.endpoints.items() if host.switch_device not in live)
        return replace(self._network, links=links), cut_off

    def _fit_queues(self) -> int:
        """The longest that the links' queues may be, if all of them are to fit in the datapath's send buffer."""
        if self._room is None:
            return Shaper.longest_queue
        longest = max(self._room // max(1, len(self.devices)), 4)
        if longest < SHORT_QUEUE:
            self.notes.append(
                f"link queues hold only {longest} packets, to fit Open vSwitch's socket buffer; "
                "run as root or raise net.core.wmem_max for longer ones"
            )
        return longest

    def _ports(self) -> list[tuple[str, float]]:
        """Each switch port's device and capacity. The endpoints take on their hosts' capacities."""
        network = self._network
        for host in network.hosts:
            self.endpoints[host.name].capacity = host.capacity
        return [
            *((device, network.links[arc // 2].capacity) for arc, device in enumerate(self.devices)),
            *((host.switch_device, host.capacity or UNLIMITED) for host in self.endpoints.values()),
        ]
