"""The switches, links and hosts of a configuration, checked against each other."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import combinations

from fairmeter._model import Host, Link, Network
from fairmeter._policies import suggest
from fairmeter.controller._queues import UNLIMITED
from fairmeter.controller._rules import Attachment, Fabric, Port
from fairmeter.controller.service._entries import ConfigEntry
from fairmeter.topos._input import Document, Place


def wiring(document: Document, entry: ConfigEntry) -> tuple[Network, Fabric]:
    """The network that a configuration describes, and how it is plugged together."""
    owners: dict[Hashable, str] = {}
    dpids = {switch.name: switch.dpid for switch in entry.switches}

    def claim(what: str, owner: str, place: Place) -> None:
        if what in owners:
            raise document.error(place, f"{what} already belongs to {owners[what]}")
        owners[what] = owner

    def plug(switch: str, port: int, owner: str, place: Place, keys: tuple[str, str]) -> Port:
        if switch not in dpids:
            raise document.error((*place, keys[0]), f"no switch is called {switch}; {suggest(switch, dpids)}")
        claim(f"port {port} of {switch}", owner, (*place, keys[1]))
        return dpids[switch], port

    if not dpids:
        raise document.error(("switches",), "must not be empty")
    for number, switch in enumerate(entry.switches):
        claim(f"the name {switch.name}", "a switch", ("switches", number, "name"))
        claim(f"the datapath id {switch.dpid:016x}", switch.name, ("switches", number, "dpid"))
    ports = []
    for number, link in enumerate(entry.links):
        place, owner = ("links", number), f"the link {link.src} - {link.dst}"
        if link.src == link.dst:
            raise document.error((*place, "to"), "a link must join two switches")
        ports.append(plug(link.src, link.from_port, owner, place, ("from", "from_port")))
        ports.append(plug(link.dst, link.to_port, owner, place, ("to", "to_port")))
    for number, host in enumerate(entry.hosts):
        place = ("hosts", number)
        claim(f"the name {host.name}", "a host", (*place, "name"))
        plug(host.switch, host.port, host.name, place, ("switch", "port"))
        for prefix in host.addresses:
            claim(str(prefix), host.name, (*place, "addresses"))
        for one, other in combinations(host.addresses, 2):
            if one.version == other.version and one.overlaps(other):
                raise document.error((*place, "addresses"), f"{one} and {other} overlap; keep the wider one")
    capacities = {("links", number): link.capacity for number, link in enumerate(entry.links)}
    capacities |= {("hosts", number): host.capacity or 0 for number, host in enumerate(entry.hosts)}
    for place, capacity in capacities.items():
        if capacity > UNLIMITED and entry.enforce != "meter":
            raise document.error((*place, "capacity"), "queues shape up to 10 Gbit/s; use enforce: meter")
    network = Network(
        tuple(Link(link.src, link.dst, link.capacity, link.delay, link.directed) for link in entry.links),
        tuple(Host(host.name, host.switch, host.capacity) for host in entry.hosts),
        tuple(dpids),
    )
    attachments = {
        host.name: Attachment(host.switch, host.port, tuple(host.addresses), host.mac) for host in entry.hosts
    }
    return network, Fabric(dpids, tuple(ports), attachments, forwarding=entry.forwarding)
