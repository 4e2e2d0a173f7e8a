"""Reads a network from Mininet's objects, the kernel and Open vSwitch, so that the user describes nothing twice."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fairmeter._errors import InputError, name_some
from fairmeter._model import Host, Link, Network
from fairmeter._units import parse_number
from fairmeter.controller._intent import Impairment
from fairmeter.controller._rules._fabric import Forwarding
from fairmeter.lab._testbed._testbed import Wiring
from fairmeter.lab.mn._network._database import Database, read_database
from fairmeter.lab.mn._network._hosts import read_addressing
from fairmeter.lab.mn._network._limits import read_limits
from fairmeter.lab.mn._topologies._convert import MAX_LOSS, UNLIMITED_LINK_MBPS, link_rates, link_weight, netem_seconds
from fairmeter.system import netlink
from fairmeter.topos._topology import DEFAULT_CAPACITY

_FIRST_RESERVED_PORT = 0xFF00
QUEUE_PARAMETERS = ("max_queue_size", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red", "speedup")


class Hint(NamedTuple):
    """What our own topologies know and Mininet cannot say. It travels as the parameter `fairmeter`.

    `place` is a link's or switch's position in the original, by which ties are broken. `fallback` is the capacity
    of a link without `bw`; infinite for no limit. A link that is not `up` is to start down.
    """

    place: float = math.inf
    directed: bool = False
    fallback: float | None = None
    up: bool = True
    reverse_weight: float | None = None


@dataclass(frozen=True)
class NetworkState:
    """A Mininet network at one moment.

    Attributes:
        impairments: each interface's, by Mininet's object for it.
        notes: what was assumed, for the user.
        neighbours: the MAC address of each IP address.
        signature: equal in two states if nothing that matters differs.
        shaped: the interfaces that have our qdiscs.
    """

    wiring: Wiring
    impairments: Mapping[Any, Impairment]
    notes: tuple[str, ...]
    neighbours: Mapping[str, str]
    signature: object
    shaped: frozenset[Any]


def fingerprint(net: Any) -> object:
    """Return a value that changes whenever `read_network` may give another answer. It starts only one process."""
    switches = [(switch, switch.dpid) for switch in net.switches]
    interfaces = [end for link in net.links for end in _ends(link) if end]
    parameters = [(interface, interface.name, repr(interface.params)) for interface in interfaces]
    pids = dict.fromkeys(interface.node.pid for interface in interfaces if interface.node not in net.switches)
    return switches, parameters, read_database(), netlink.fingerprint(pids)


def read_network(net: Any, capacity: float | None, forwarding: Forwarding = "fairmeter") -> NetworkState:
    """Read a network. `capacity` is for links without `bw`, in Mbit/s."""
    switches = _switches(net)
    database = read_database()
    links = _links_at(net, switches)
    started = {name: switch for name, switch in switches.items() if name in database.bridges}
    if started:
        links = [link for link in links if _is_plugged_in(link, switches, database)]
        switches = started
    interfaces = [end for link in links for end in _ends(link)]
    host_ends = [end for end in interfaces if end.node.name not in switches]
    addressing = read_addressing(dict.fromkeys(end.node for end in host_ends))
    limits, shaped = read_limits(interfaces, database)
    params = {end: {**end.params, **limits[end].values} for end in interfaces}
    impairments = {end: _impairment(end, params[end]) for end in interfaces}
    stated = {link: _stated_rates(link, params) for link in links}

    parts = _convert_links(stated, switches, _host_names(host_ends), impairments, capacity)
    if not parts.access:
        raise InputError("this network has no host on a switch")
    _check_addresses(host_ends)
    notes = [
        f"no bw on {name_some(names, 'link')}, so the capacity is {rate:g} Mbit/s; set bw, or fairmeter's `capacity`"
        for rate, names in parts.assumed.items()
    ]
    notes += [note for end in interfaces for note in limits[end].notes]
    if uneven := [_name(link) for link in links if len(stated[link]) > 1]:
        notes.append(f"the two ends of {name_some(uneven, 'link')} differ in bw, so the lower holds both ways")
    if ignored := [key for key in QUEUE_PARAMETERS if any(end.params.get(key) for end in interfaces)]:
        notes.append(f"fairmeter's own queues replace the links', so {', '.join(ignored)} has no effect")

    wiring = Wiring(
        network=Network(tuple(parts.links), tuple(parts.hosts), tuple(switches)),
        switches=switches,
        ports=parts.ports,
        access=parts.access,
        addresses={name: addressing.prefixes_behind(host_end) for name, (host_end, _) in parts.access.items()},
        edges=_edge_ports(net, started, database),
        forwarding=forwarding,
        # A port with no number yet will get the one that Mininet asked for.
        port_numbers={name: database.number_of(name) for name in database.ports if database.number_of(name) > 0},
    )
    neighbours = {address: end.MAC() for end in host_ends for address in addressing.addresses.get(end, ())}
    row_ids = [database.bridges.get(name, {}).get("_uuid") for name in switches]  # new ones after a restart
    row_ids += [database.ports.get(end.name, {}).get("_uuid") for end in interfaces]
    signature = wiring.network, wiring.fabric(), impairments, neighbours, notes, row_ids
    return NetworkState(wiring, impairments, tuple(notes), neighbours, signature, shaped)


def fail_stated_links(net: Any) -> None:
    """Take down the links that one of our topologies has as down."""
    for link in net.links:
        for end in _ends(link):
            if end and not _hint(end).up:
                end.ifconfig("down")


@dataclass
class _Parts:
    """The pieces of a `Network` and its `Wiring`. `assumed` names the links that have no `bw`, by their capacity."""

    links: list[Link] = field(default_factory=list)
    hosts: list[Host] = field(default_factory=list)
    ports: list[Any] = field(default_factory=list)
    access: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    assumed: dict[float, list[str]] = field(default_factory=dict)


def _convert_links(
    stated: Mapping[Any, set[float]],
    switches: Mapping[str, Any],
    host_names: Mapping[Any, str],
    impairments: Mapping[Any, Impairment],
    capacity: float | None,
) -> _Parts:
    """Convert Mininet's links, each given with the rates that its ends state, to our links and hosts."""
    parts = _Parts()
    any_stated = any(stated.values())
    for link, rates in stated.items():
        near, far = sorted(_ends(link), key=lambda end: end.node.name in switches)  # a host's end first
        is_trunk = near.node.name in switches
        hint = _hint(near)
        if rates:
            rate = min(rates)
        elif capacity and hint.fallback != math.inf:
            rate = capacity
        else:
            rate = _default_capacity(hint, is_trunk=is_trunk, any_stated=any_stated)
            if rate < math.inf:
                parts.assumed.setdefault(rate, []).append(_name(link))
        if is_trunk:
            delay, jitter, percent = impairments[near]
            loss = min(percent / 100, MAX_LOSS)
            ends = near.node.name, far.node.name
            trunk = Link(*ends, rate, delay=delay, directed=hint.directed, loss=loss, jitter=jitter)
            parts.links.append(replace(trunk, weight=link_weight(near.params), reverse_weight=hint.reverse_weight))
            parts.ports += [near, far]
        else:
            parts.hosts.append(Host(host_names[near], far.node.name, rate if rate < math.inf else None))
            parts.access[host_names[near]] = near, far
    return parts


def _default_capacity(hint: Hint, *, is_trunk: bool, any_stated: bool) -> float:
    """Return the capacity of a link without `bw`. Beside links that have one, it is meant to be no bottleneck."""
    if hint.fallback:
        return hint.fallback
    if not any_stated:
        return DEFAULT_CAPACITY
    return UNLIMITED_LINK_MBPS if is_trunk else math.inf


def _switches(net: Any) -> dict[str, Any]:
    switches = {switch.name: switch for switch in sorted(net.switches, key=lambda switch: _hint(switch).place)}
    for switch in switches.values():
        if not hasattr(switch, "vsctl") or switch.inNamespace:
            raise InputError(f"switch {switch}: meters need an OVSSwitch in Mininet's own namespace")
    return switches


def _links_at(net: Any, switches: Mapping[str, Any]) -> list[Any]:
    """Return Mininet's links that have an end on a switch. Raise `InputError` for one that we cannot use."""
    whole = [link for link in net.links if link.intf1 and link.intf2]
    links = [link for link in whole if _switch_ends(link, switches)]
    links.sort(key=lambda link: _hint(link.intf1).place)
    for link in links:
        if type(link.intf1).__name__ == "OVSIntf":
            raise InputError(
                f"link {_name(link)}: a patch port cannot be shaped; use Link or TCLink in place of OVSLink"
            )
        for end in _switch_ends(link, switches):
            number = end.node.ports.get(end, 1)
            if not 0 < number < _FIRST_RESERVED_PORT:
                raise InputError(
                    f"link {_name(link)}: it is on port {number} of {end.node}, and OpenFlow's ports are numbered "
                    f"from 1 to {_FIRST_RESERVED_PORT - 1}"
                )
    return links


def _ends(link: Any) -> tuple[Any, Any]:
    return link.intf1, link.intf2


def _switch_ends(link: Any, switches: Mapping[str, Any]) -> list[Any]:
    return [end for end in _ends(link) if end.node.name in switches]


def _is_plugged_in(link: Any, switches: Mapping[str, Any], database: Database) -> bool:
    return all(map(database.is_attached, _switch_ends(link, switches)))


def _hint(part: Any) -> Hint:
    return part.params.get("fairmeter") or Hint()


def _name(link: Any) -> str:
    return f"{link.intf1.node} - {link.intf2.node}"


def _edge_ports(net: Any, switches: Mapping[str, Any], database: Database) -> list[tuple[str, int]]:
    """Return the ports that are no end of a link of Mininet's, such as hardware, tunnels and internal ones."""
    known = {end.name for link in net.links for end in _ends(link) if end}
    edges = []
    for switch in switches:
        for port in database.ports_of(switch):
            number = database.number_of(port)
            if port not in known and 0 < number < _FIRST_RESERVED_PORT:
                edges.append((switch, number))
    return edges


def _host_names(host_ends: Sequence[Any]) -> dict[Any, str]:
    """Name the hosts' interfaces: a host's first by the host's name, and any other by its own."""
    names, named_hosts = {}, set()
    for end in sorted(host_ends, key=lambda end: end.node.ports.get(end, 0)):
        names[end] = end.name if end.node in named_hosts else end.node.name
        named_hosts.add(end.node)
    repeated = {name for name, count in Counter(names.values()).items() if count > 1}  # such as eth1
    return {end: f"{end.node}-{name}" if name in repeated else name for end, name in names.items()}


def _check_addresses(host_ends: Sequence[Any]) -> None:
    owners: dict[str, Any] = {}
    for end in host_ends:
        if not end.IP():
            continue
        owner = owners.setdefault(end.IP(), end.node)
        if owner is not end.node:
            raise InputError(f"host {end.node}: {owner} has the address {end.IP()} too")


def _stated_rates(link: Any, params: Mapping[Any, Mapping[str, Any]]) -> set[float]:
    try:
        return link_rates(params[end] for end in _ends(link))
    except InputError as error:
        raise InputError(f"link {_name(link)}: bw: {error}") from None


def _impairment(interface: Any, params: Mapping[str, Any]) -> Impairment:
    values = {}
    for key, parse in (("delay", netem_seconds), ("jitter", netem_seconds), ("loss", _parse_percentage)):
        try:
            values[key] = parse(str(params.get(key) or 0))
        except InputError as error:
            raise InputError(f"link {_name(interface.link)}: {key}: {error}") from None
    return Impairment(**values)


def _parse_percentage(text: str) -> float:
    percent = parse_number(text)
    if percent > 100:
        raise InputError(f"must be a percentage, not {text}")
    return percent
