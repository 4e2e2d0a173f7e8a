"""Builds the network of a run in Mininet, inside the sandbox. It ends with the sandbox."""

from __future__ import annotations

import resource
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address

from fairmeter._model import Network
from fairmeter.controller._intent import Impairment
from fairmeter.controller._qdiscs._shaping import LinkSizing
from fairmeter.lab._machine._ovs import choose_datapath, start_daemons, wait_for_upcall_handlers
from fairmeter.lab._testbed._testbed import Testbed, Wiring
from fairmeter.system import ip

OPENFLOW_PORT = 6653
_SUBNET = IPv4Address("10.0.0.0")
_SPARE_DESCRIPTORS = 128
_DESCRIPTORS_PER_NODE = 3


@contextmanager
def _low_descriptor_limit(nodes: int) -> Iterator[None]:
    """Lower the limit on open files. Mininet starts a node by closing each possible one, which is slow in a guest."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = _SPARE_DESCRIPTORS + _DESCRIPTORS_PER_NODE * nodes
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(soft, needed), hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def build_testbed(network: Network, endpoints: Collection[str], datapath: str, sizing: LinkSizing) -> Testbed:
    """Start the switches, hosts and links of a network. Its ports are shaped once a controller has its intent.

    Mininet's names, addresses and datapath ids are made up here, so that the user's names can be anything.
    `endpoints` names the hosts to create; a switch's name stands for a host on it.
    """
    from mininet.link import Link
    from mininet.log import setLogLevel
    from mininet.net import Mininet
    from mininet.node import OVSSwitch, RemoteController

    class LabController(RemoteController):  # type: ignore[misc]
        def checkListening(self) -> None:
            """Skip the check. Switches keep trying, so the controller need not be listening yet."""

    datapath = choose_datapath(datapath)
    daemon = start_daemons()
    setLogLevel("error")
    Mininet.inited = True  # or it would raise limits of the whole machine
    net = Mininet(link=Link, controller=None, build=False)
    net.addController(LabController("c0", port=OPENFLOW_PORT))
    with _low_descriptor_limit(len(network.switches) + len(endpoints)):
        switches = {
            name: net.addSwitch(f"s{number}", OVSSwitch, datapath=datapath, protocols="OpenFlow13", batch=True)
            for number, name in enumerate(network.switches, 1)
        }
        hosts = [net.addHost(f"h{number}", ip=f"{_SUBNET + number}/8") for number in range(1, len(endpoints) + 1)]
    ports, impairments = [], {}
    for link in network.links:
        trunk = net.addLink(switches[link.src], switches[link.dst], params1={"up": None}, params2={"up": None})
        for interface in (trunk.intf1, trunk.intf2):
            ports.append(interface)
            impairments[interface.name] = Impairment(link.delay, link.jitter, 100 * link.loss)
    ip.batch(f"link set dev {interface.name} up" for interface in ports)  # Mininet would start a process for each
    access = {}
    for number, (name, host) in enumerate(zip(endpoints, hosts, strict=True), 1):
        host.cmd("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")  # or its multicast would be flooded
        mac = "02:00:00:00:" + number.to_bytes(2, "big").hex(":")
        host_link = net.addLink(host, switches[network.switch_of(name)], addr1=mac)
        access[name] = host_link.intf1, host_link.intf2
    net.build()
    net.start()
    testbed = Testbed(Wiring(network, switches, ports, access), datapath, daemon)
    testbed.shape(sizing, impairments)
    if datapath == "kernel":
        wait_for_upcall_handlers()
    return testbed
