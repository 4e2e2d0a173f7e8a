"""Reads a network from Mininet's own objects, so that nothing is described twice."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fairmeter._errors import InputError, name_some
from fairmeter._model import Host, Link, Network, parse_number
from fairmeter.controller._interface import Forwarding
from fairmeter.controller._queues import Impairment
from fairmeter.lab._testbed import Wiring
from fairmeter.lab.mn._network._database import Database, read_database
from fairmeter.lab.mn._network._hosts import read_addressing
from fairmeter.lab.mn._network._limits import read_limits
from fairmeter.lab.mn._topologies import AMPLE, MOST_LOSS, link_rates, netem_seconds
from fairmeter.topos._topology import DEFAULT_CAPACITY

_RESERVED_PORTS = 0xFF00  # the first of them
QUEUE_PARAMETERS = ("max_queue_size", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red", "speedup")


class Hint(NamedTuple):
    """What our own topologies know and Mininet cannot say. It travels as the parameter `fairmeter`.

    `place` is a link's or switch's place in the original, by which ties are broken. `fallback` is the capacity
    of a link without `bw`; infinite for no limit. A link that is not `up` is to start down.
    """

    place: float = math.inf
    directed: bool = False
    fallback: float | None = None
    up: bool = True


@dataclass(frozen=True)
class Reading:
    """A Mininet network's wiring, the impairment of each interface by its name, and what was assumed.

    Two readings have equal `marks` if nothing that matters has changed. It is `shaped` if our shapers are all in place.
    `neighbours` holds the MAC address of each IP address.
    """

    wiring: Wiring
    impairments: Mapping[str, Impairment]
    notes: tuple[str, ...]
    neighbours: Mapping[str, str]
    marks: object
    shaped: bool


def read_network(net: Any, capacity: float | None, forwarding: Forwarding = "fairmeter") -> Reading:
    """Read a network. `capacity` is for links without `bw`."""
    switches = {switch.name: switch for switch in sorted(net.switches, key=lambda each: _hint(each).place)}
    for switch in switches.values():
        if not hasattr(switch, "vsctl") or switch.inNamespace:
            raise InputError(f"switch {switch}: meters need an OVSSwitch in Mininet's own namespace")
    database = read_database()
    wires = sorted((wire for wire in net.links if wire.intf1 and wire.intf2), key=lambda wire: _hint(wire.intf1).place)
    wires = [wire for wire in wires if {wire.intf1.node.name, wire.intf2.node.name} & switches.keys()]
    for wire in wires:
        _check_wire(wire, switches)
    if started := {name: switch for name, switch in switches.items() if name in database.bridges}:
        wires = [wire for wire in wires if _is_plugged_in(wire, switches, database)]
        switches = started
    ends = [end for wire in wires for end in (wire.intf1, wire.intf2)]
    for end in (end for end in ends if end.node.name in started):
        end.ofport = max(0, database.number_of(end.name))  # with none yet, it will get the one that Mininet asked for
    host_ends = [end for end in ends if end.node.name not in switches]
    addressing, names = read_addressing(dict.fromkeys(end.node for end in host_ends)), _host_names(host_ends)
    limits, shaped = read_limits(ends, database)
    params = {end: {**end.params, **limits[end].values} for end in ends}
    impairments = {end.name: _impairment(end, params[end]) for end in ends}
    stated = {wire: _bandwidths(wire, params) for wire in wires}
    some_stated = any(stated.values())
    links, hosts, ports = [], [], []
    access: dict[str, tuple[Any, Any]] = {}
    assumed: dict[float, list[str]] = {}
    for wire in wires:
        near, far = sorted((wire.intf1, wire.intf2), key=lambda end: end.node.name in switches)
        is_trunk = near.node.name in switches
        rate = min(stated[wire], default=None)
        if rate is None:
            # Beside links with a limit, one without is meant to be none.
            usual = (AMPLE if is_trunk else math.inf) if some_stated else DEFAULT_CAPACITY
            fallback = _hint(near).fallback or usual
            rate = fallback if math.isinf(_hint(near).fallback or 0) else capacity or fallback
            if rate < math.inf and not capacity:
                assumed.setdefault(rate, []).append(_name(wire))
        if is_trunk:
            delay, jitter, loss = impairments[near.name]
            loss = min(loss / 100, MOST_LOSS)
            links.append(Link(near.node.name, far.node.name, rate, delay, _hint(near).directed, True, loss, jitter))
            ports += [near, far]
        else:
            hosts.append(Host(names[near], far.node.name, rate if rate < math.inf else None))
            access[names[near]] = near, far
    if not access:
        raise InputError("this network has no host on a switch")
    notes = [
        f"no bw on {name_some(own, 'link')}, so the capacity is {rate:g} Mbit/s; set bw, or fairmeter's `capacity`"
        for rate, own in assumed.items()
    ]
    notes += [text for end in ends for text in limits[end].notes]
    if uneven := [_name(wire) for wire in wires if len(stated[wire]) > 1]:
        notes.append(f"the two ends of {name_some(uneven, 'link')} differ in bw, so the lower holds both ways")
    if ignored := [key for key in QUEUE_PARAMETERS if any(end.params.get(key) for end in ends)]:
        notes.append(f"fairmeter's own queues replace the links', so {', '.join(ignored)} has no effect")
    _check_addresses(host_ends)
    behind = {name: addressing.behind(near) for name, (near, _) in access.items()}
    network = Network(tuple(links), tuple(hosts), tuple(switches))
    wiring = Wiring(network, switches, ports, access, behind, _other_ports(net, started, database), forwarding)
    neighbours = {address: end.MAC() for end in host_ends for address in addressing.addresses.get(end, ())}
    rows = [database.bridges.get(name, {}).get("_uuid") for name in switches]
    rows += [database.ports.get(end.name, {}).get("_uuid") for end in ends]
    marks = wiring.network, wiring.fabric(), impairments, neighbours, notes, rows
    return Reading(wiring, impairments, tuple(notes), neighbours, marks, shaped)


def fail_stated_links(net: Any) -> None:
    """Take down the links that one of our topologies has as down."""
    for end in (end for wire in net.links for end in (wire.intf1, wire.intf2) if end and not _hint(end).up):
        end.ifconfig("down")


def _check_wire(wire: Any, switches: Mapping[str, Any]) -> None:
    on_switches = [end for end in (wire.intf1, wire.intf2) if end.node.name in switches]
    if type(wire.intf1).__name__ == "OVSIntf":
        raise InputError(f"link {_name(wire)}: a patch port cannot be shaped; use Link or TCLink in place of OVSLink")
    for end in on_switches:
        if not 0 < (port := end.node.ports.get(end, 1)) < _RESERVED_PORTS:
            raise InputError(
                f"link {_name(wire)}: it is on port {port} of {end.node}, and OpenFlow's ports are numbered from 1 "
                f"to {_RESERVED_PORTS - 1}"
            )


def _is_plugged_in(wire: Any, switches: Mapping[str, Any], database: Database) -> bool:
    return all(database.holds(end) for end in (wire.intf1, wire.intf2) if end.node.name in switches)


def _hint(part: Any) -> Hint:
    return part.params.get("fairmeter") or Hint()


def _name(wire: Any) -> str:
    return f"{wire.intf1.node} - {wire.intf2.node}"


def _other_ports(net: Any, switches: Mapping[str, Any], database: Database) -> list[tuple[str, int]]:
    """The ports that are no end of a link of Mininet's, such as hardware, tunnels and internal ones."""
    known = {end.name for wire in net.links for end in (wire.intf1, wire.intf2) if end}
    numbers = ((switch, name, database.number_of(name)) for switch in switches for name in database.ports_of(switch))
    return [(switch, number) for switch, name, number in numbers if name not in known and 0 < number < _RESERVED_PORTS]


def _host_names(ends: Sequence[Any]) -> dict[Any, str]:
    """A host's first interface goes by the host's name, and any other by its own."""
    names, seen = {}, set()
    for end in sorted(ends, key=lambda each: each.node.ports.get(each, 0)):
        names[end] = end.name if end.node in seen else end.node.name
        seen.add(end.node)
    repeated = {name for name, count in Counter(names.values()).items() if count > 1}  # such as eth1
    return {end: f"{end.node}-{name}" if name in repeated else name for end, name in names.items()}


def _check_addresses(ends: Sequence[Any]) -> None:
    owners: dict[str, Any] = {}
    for end in ends:
        if end.IP() and (twin := owners.setdefault(end.IP(), end.node)) is not end.node:
            raise InputError(f"host {end.node}: {twin} has the address {end.IP()} too")


def _bandwidths(wire: Any, params: Mapping[Any, Mapping[str, Any]]) -> set[float]:
    try:
        return link_rates(params[end] for end in (wire.intf1, wire.intf2))
    except InputError as error:
        raise InputError(f"link {_name(wire)}: bw: {error}") from None


def _impairment(interface: Any, params: Mapping[str, Any]) -> Impairment:
    values = []
    for key in Impairment._fields:
        text = str(params.get(key) or 0)
        try:
            if key == "loss":
                values.append(parse_number(text))
                if values[-1] > 100:
                    raise InputError(f"must be a percentage, not {text}")
            else:
                values.append(netem_seconds(text))
        except InputError as error:
            raise InputError(f"link {_name(interface.link)}: {key}: {error}") from None
    return Impairment(*values)
