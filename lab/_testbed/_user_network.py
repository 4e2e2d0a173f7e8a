"""Reads a network from Mininet's own objects, so that nothing is described twice."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fairmeter._errors import InputError, name_some
from fairmeter._network import Host, Link, Network
from fairmeter._units import parse_number
from fairmeter.controller._queues import Impairment
from fairmeter.lab._testbed._testbed import Wiring
from fairmeter.topos._mininet import AMPLE, MOST_LOSS, link_rates, netem_seconds
from fairmeter.topos._topology import DEFAULT_CAPACITY

QUEUE_PARAMETERS = ("max_queue_size", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red", "speedup")


class Hint(NamedTuple):
    """What our own topologies know and Mininet cannot say. It travels as the parameter `fairmeter`.

    `place` is a link's or switch's place in the original, by which ties are broken. `fallback` is the capacity
    of a link without `bw`; infinite for no limit.
    """

    place: float = math.inf
    directed: bool = False
    fallback: float | None = None


@dataclass(frozen=True)
class Reading:
    """A Mininet network's wiring, the impairment of each interface by its name, and what was assumed."""

    wiring: Wiring
    impairments: Mapping[str, Impairment]
    notes: tuple[str, ...]


def read_network(net: Any, capacity: float | None) -> Reading:
    """Read a network. `capacity` is for links without `bw`."""
    switches = {switch.name: switch for switch in sorted(net.switches, key=lambda each: _hint(each).place)}
    for switch in switches.values():
        if not hasattr(switch, "vsctl") or switch.inNamespace:
            raise InputError(f"switch {switch}: meters need an OVSSwitch in Mininet's own namespace")
    wires = sorted(net.links, key=lambda wire: _hint(wire.intf1).place)
    stated = {wire: _bandwidths(wire) for wire in wires}
    some_stated = any(stated.values())
    links, hosts, ports = [], [], []
    access: dict[str, tuple[Any, Any]] = {}
    assumed: dict[float, list[str]] = {}
    for wire in wires:
        near, far = sorted((wire.intf1, wire.intf2), key=lambda end: end.node.name in switches)
        if type(near).__name__ == "OVSIntf" or far.node.name not in switches:
            raise InputError(f"link {_name(wire)}: every link must be a veth pair with a switch at one end or both")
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
            delay, jitter, loss = _impairment(near)
            loss = min(loss / 100, MOST_LOSS)
            links.append(Link(near.node.name, far.node.name, rate, delay, _hint(near).directed, True, loss, jitter))
            ports += [near, far]
        else:
            _check_host(near, access)
            hosts.append(Host(near.node.name, far.node.name, rate if rate < math.inf else None))
            access[near.node.name] = near, far
    if not access:
        raise InputError("this network has no host on a switch")
    notes = [
        f"no bw on {name_some(own, 'link')}, so the capacity is {rate:g} Mbit/s; set bw, or fairmeter's `capacity`"
        for rate, own in assumed.items()
    ]
    if uneven := [_name(wire) for wire in wires if len(stated[wire]) > 1]:
        notes.append(f"the two ends of {name_some(uneven, 'link')} differ in bw, so the lower holds both ways")
    ends = [end for wire in wires for end in (wire.intf1, wire.intf2)]
    if ignored := [key for key in QUEUE_PARAMETERS if any(end.params.get(key) for end in ends)]:
        notes.append(f"fairmeter's own queues replace the links', so {', '.join(ignored)} has no effect")
    wiring = Wiring(Network(tuple(links), tuple(hosts), tuple(switches)), switches, ports, access)
    return Reading(wiring, {end.name: _impairment(end) for end in ends}, tuple(notes))


def _hint(part: Any) -> Hint:
    return part.params.get("fairmeter") or Hint()


def _name(wire: Any) -> str:
    return f"{wire.intf1.node} - {wire.intf2.node}"


def _check_host(interface: Any, known: Mapping[str, tuple[Any, Any]]) -> None:
    host, address = interface.node.name, interface.IP()
    if host in known:
        raise InputError(f"host {host}: it has several links, and fairmeter takes a host to have one")
    if not address:
        raise InputError(f"host {host}: {interface} has no IPv4 address")
    if twin := next((name for name, (other, _) in known.items() if other.IP() == address), None):
        raise InputError(f"host {host}: {twin} has the address {address} too")


def _bandwidths(wire: Any) -> set[float]:
    try:
        return link_rates(end.params for end in (wire.intf1, wire.intf2))
    except InputError as error:
        raise InputError(f"link {_name(wire)}: bw: {error}") from None


def _impairment(interface: Any) -> Impairment:
    values = []
    for key in Impairment._fields:
        text = str(interface.params.get(key) or 0)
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
