"""Builds a network in Mininet, inside the sandbox. It ends with the sandbox."""

from __future__ import annotations

import resource
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address

from fairmeter._model import Network
from fairmeter.controller._queues import Impairment, Shaper
from fairmeter.lab._machine import await_daemon, choose_datapath, start_daemons
from fairmeter.lab._testbed._testbed import Testbed, Wiring

OPENFLOW_PORT = 6653


@contextmanager
def _few_descriptors(nodes: int) -> Iterator[None]:
    """Mininet starts a node by closing every descriptor that it may have, one by one, which is slow in a guest."""
    usual, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(usual, 128 + 3 * nodes), most))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (usual, most))


def build_testbed(network: Network, endpoints: Collection[str], datapath: str, shaper: Shaper) -> Testbed:
    """Start the switches, hosts and shaped links of a network.

    Mininet's names, addresses and datapath ids are made up here, so that the user's names can be anything.
    `endpoints` names the hosts to create; a switch's name stands for a host on it.
    """
    from mininet.link import Link
    from mininet.log import setLogLevel
    from mininet.net import Mininet
    from mininet.node import OVSSwitch, RemoteController

    class LabController(RemoteController):  # type: ignore[misc]
        def checkListening(self) -> None:
            """Switches keep trying, so the controller need not be listening yet."""

    datapath = choose_datapath(datapath)
    daemon = start_daemons()
    setLogLevel("error")
    Mininet.inited = True  # or it would raise limits of the whole machine
    net = Mininet(link=Link, controller=None, build=False)
    net.addController(LabController("c0", port=OPENFLOW_PORT))
    with _few_descriptors(len(network.switches) + len(endpoints)):
        switches = {
            name: net.addSwitch(f"s{number}", OVSSwitch, datapath=datapath, protocols="OpenFlow13", batch=True)
            for number, name in enumerate(network.switches, 1)
        }
        hosts = [net.addHost(f"h{n}", ip=f"{IPv4Address('10.0.0.0') + n}/8") for n in range(1, len(endpoints) + 1)]
    wires = [net.addLink(switches[link.src], switches[link.dst]) for link in network.links]
    ports = [end for wire in wires for end in (wire.intf1, wire.intf2)]
    access = {}
    for number, (name, host) in enumerate(zip(endpoints, hosts, strict=True), 1):
        host.cmd("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")  # or its chatter would be flooded everywhere
        mac = f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}"
        wire = net.addLink(host, switches[network.switch_of(name)], addr1=mac)
        access[name] = wire.intf1, wire.intf2
    net.build()
    net.start()
    testbed = Testbed(Wiring(network, switches, ports, access), datapath, daemon)
    impairments = [Impairment(link.delay, link.jitter, 100 * link.loss) for link in network.links]
    testbed.shape(shaper, {port.name: impairments[arc // 2] for arc, port in enumerate(ports)})
    if datapath == "kernel":
        await_daemon()
    return testbed
