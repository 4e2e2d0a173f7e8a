"""A network built in Mininet, with shaped links."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from typing import Any

from mininet.link import Link
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from fairmeter._network import Network
from fairmeter.controller._fabric import Attachment, Fabric
from fairmeter.lab import _ovs as ovs
from fairmeter.lab._commands import execute, succeeds
from fairmeter.lab._shaping import SHORT_QUEUE, UNLIMITED, Shaper
from fairmeter.lab._tc import Tc

OPENFLOW_PORT = 6653
_PACKET_CHARGE = 2304  # bytes that the kernel charges a socket for a full frame


@dataclass(eq=False)
class Endpoint:
    """A Mininet host: the process that holds its namespace, its interface, and the switch's end of its link."""

    pid: int
    device: str
    address: str
    mac: str
    switch_device: str
    capacity: float | None


def endpoint_of(interface: Any, switch_interface: Any, capacity: float | None) -> Endpoint:
    """Describe a Mininet host's interface, and make it fit to send through meters."""
    pid = interface.node.pid
    # The userspace datapath does not fill in checksums, and a meter passes or drops a merged packet whole.
    execute("ethtool", "-K", interface.name, "tx", "off", "gro", "off", pid=pid)
    execute("ip", "link", "set", interface.name, "gso_max_segs", "1", pid=pid)
    return Endpoint(pid, interface.name, interface.IP(), interface.MAC(), switch_interface.name, capacity)


class _LabController(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Switches keep trying, so the controller need not be listening yet."""


class Testbed:
    """The switches, hosts and links of a network, inside the sandbox. They end with the sandbox.

    Mininet's names, addresses and datapath ids are made up here, so that the user's names can be anything.
    `endpoints` names the hosts to create; a switch's name stands for a host on it.
    """

    def __init__(self, network: Network, endpoints: Collection[str], datapath: str, shaper: Shaper) -> None:
        self.notes: list[str] = []
        self.datapath = ovs.choose_datapath(datapath)
        self.daemon = ovs.start_daemons()
        setLogLevel("error")
        Mininet.inited = True  # or it would raise limits of the whole machine
        net = Mininet(link=Link, controller=None, build=False)
        net.addController(_LabController("c0", port=OPENFLOW_PORT))
        self.switches = {
            name: net.addSwitch(f"s{number}", OVSSwitch, datapath=self.datapath, protocols="OpenFlow13", batch=True)
            for number, name in enumerate(network.switches, 1)
        }
        wires = [net.addLink(self.switches[link.src], self.switches[link.dst]) for link in network.links]
        ports = [end for wire in wires for end in (wire.intf1, wire.intf2)]
        self.devices: list[str] = [port.name for port in ports]  # by arc
        access = {
            name: net.addLink(
                net.addHost(f"h{number}", ip=f"{IPv4Address('10.0.0.0') + number}/8"),
                self.switches[network.switch_of(name)],
                addr1=f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}",
            )
            for number, name in enumerate(endpoints, 1)
        }
        net.build()
        net.start()
        capacities = {host.name: host.capacity for host in network.hosts}
        self.endpoints = {
            name: endpoint_of(wire.intf1, wire.intf2, capacities.get(name)) for name, wire in access.items()
        }
        self.fabric = Fabric(
            {name: int(switch.dpid, 16) for name, switch in self.switches.items()},
            tuple((int(port.node.dpid, 16), port.node.ports[port]) for port in ports),
            {
                name: Attachment(
                    network.switch_of(name),
                    wire.intf2.node.ports[wire.intf2],
                    (IPv4Network(wire.intf1.IP()),),
                )
                for name, wire in access.items()
            },
        )
        self.tc = Tc()
        self._down: set[str] = set()
        self._shaper = self._fit_queues(shaper, network.switch_arcs, next(iter(access.values())).intf2.node.name)
        self._shape(network)

    def introduce(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Give the hosts of each pair each other's MAC address for good: the kernel's ARP cache is small."""
        peers: dict[Endpoint, set[Endpoint]] = {}
        for names in pairs:
            one, other = (self.endpoints[name] for name in names)
            peers.setdefault(one, set()).add(other)
            peers.setdefault(other, set()).add(one)
        for host, known in peers.items():
            entries = (f"neigh replace {peer.address} lladdr {peer.mac} dev {host.device}\n" for peer in known)
            execute("ip", "-batch", "-", pid=host.pid, stdin="".join(entries))

    def _fit_queues(self, shaper: Shaper, arcs: int, bridge: str) -> Shaper:
        """Shorten the links' queues, if need be, so that all of them fit in the datapath's send buffer."""
        if self.datapath == "kernel":
            return shaper
        packets = ovs.widen_sockets(self.daemon, bridge) // _PACKET_CHARGE
        longest = min(max(packets // max(1, arcs), 4), shaper.longest_queue)
        if longest < SHORT_QUEUE:
            self.notes.append(
                f"link queues hold only {longest} packets, to fit Open vSwitch's socket buffer; "
                "run as root or raise net.core.wmem_max for longer ones"
            )
        return replace(shaper, longest_queue=longest)

    def set_capacities(self, network: Network) -> None:
        """Give the ports a network's capacities, and their queues their final lengths."""
        for host in network.hosts:
            self.endpoints[host.name].capacity = host.capacity
        ports = self._ports(network)
        self.tc.run(command for device, capacity, _ in ports for command in self._shaper.capacity(device, capacity))

    def set_link_states(self, network: Network) -> None:
        """Take down the interfaces of a network's failed links, and bring up the others."""
        down = {device for arc, device in enumerate(self.devices) if not network.links[arc // 2].up}
        if changed := down ^ self._down:
            commands = (f"link set {device} {'down' if device in down else 'up'}\n" for device in changed)
            execute("ip", "-batch", "-", stdin="".join(commands))
        self._down = down

    def _ports(self, network: Network) -> list[tuple[str, float, float]]:
        """Each switch port's device, capacity and delay."""
        links = [(device, network.links[arc // 2]) for arc, device in enumerate(self.devices)]
        return [
            *((device, link.capacity, link.delay) for device, link in links),
            *((host.switch_device, host.capacity or UNLIMITED, 0.0) for host in self.endpoints.values()),
        ]

    def _shape(self, network: Network) -> None:
        delays = any(link.delay for link in network.links)
        if delays and not succeeds("tc", "qdisc", "replace", "dev", self.devices[0], "root", "netem"):
            self.notes.append("this kernel has no netem, so the links' delays were not applied")
            delays = False
        patient = replace(self._shaper, shortest_other_queue=1000)  # iperf3 gives up if a handshake is lost
        for device, capacity, delay in self._ports(network):
            self.tc.run(patient.port(device, capacity, delay * delays))
