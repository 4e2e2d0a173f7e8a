"""Turns a Mininet `Topo` into a `Topology`, by the rules that the plugin applies to a running network."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from fairmeter._errors import InputError, name_some
from fairmeter._model import Host, parse_number, parse_rate, parse_time
from fairmeter.topos._topology import Edge, Generated, Topology

AMPLE = 1000.0  # Mbit/s; the most that Mininet shapes a link to
MOST_LOSS = 0.999999  # stands for Mininet's 100%, since a link's loss is below 1


def link_rates(ends: Iterable[Mapping[str, Any]]) -> set[float]:
    """The `bw` that the parameters of a link's ends state."""
    rates = {parse_rate(end["bw"]) for end in ends if end.get("bw") is not None}
    if 0 in rates:
        raise InputError("must be above zero")
    return rates


def netem_seconds(given: object) -> float:
    """A delay as `tc` reads it, for which a bare number is microseconds."""
    text = str(given or 0)
    return parse_time(text + "us" * bool(re.fullmatch(r"[\d.]+", text)))


def topology_of(topo: Any, name: str) -> Topology:
    """The topology that `mn` would build. `name` is for errors."""
    wires = [info for _, _, info in topo.links(sort=True, withInfo=True)]
    plain, warnings = _plain_hosts(topo, wires, name)
    stated = [_link_values(wire, name) for wire in wires]
    some_stated = any(rate for rate, *_ in stated)
    edges, hosts, assumed, unkept = [], [], [], set()
    for wire, (rate, delay, jitter, loss) in zip(wires, stated, strict=True):
        near, far = sorted((wire["node1"], wire["node2"]), key=lambda node: node not in plain)
        if near in plain:
            hosts.append(Host(str(near), str(far), rate))
            unkept |= {key for key, value in (("delay", delay), ("jitter", jitter), ("loss", loss)) if value}
            continue
        if rate is None and some_stated:  # beside links with a limit, one without is meant to be none
            rate = AMPLE
            assumed.append(f"{near} - {far}")
        edges.append(Edge(str(near), str(far), rate, delay, loss=loss, jitter=jitter))
    if assumed:
        warnings.append(f"no bw on {name_some(assumed, 'link')}, so the capacity is {AMPLE:g} Mbit/s")
    if unkept:
        what = " or ".join(sorted(unkept))
        warnings.append(f"a scenario cannot hold the {what} of hosts' links; `fairmeter mn` keeps what is stated")
    linked = {node for wire in wires for node in (wire["node1"], wire["node2"])}
    nodes = [*topo.switches(), *(host for host in topo.hosts() if host in linked and host not in plain)]
    positions = {str(node): place for node, place in getattr(topo, "fairmeter_positions", {}).items() if node in linked}
    kind = Topology if some_stated else Generated
    return kind(tuple(edges), tuple(map(str, nodes)), tuple(hosts), positions, warnings=tuple(warnings))


def _plain_hosts(topo: Any, wires: list[dict[str, Any]], name: str) -> tuple[set[str], list[str]]:
    """The hosts that have one link, to a switch, and a word on the others."""
    if not wires:
        raise InputError(f"{name}: the topology has no links")
    nodes, switches = set(topo.nodes()), set(topo.switches())
    links, to_switches = Counter[str](), Counter[str]()
    for wire in wires:
        for near, far in (wire["node1"], wire["node2"]), (wire["node2"], wire["node1"]):
            if near not in nodes or near == far:
                raise InputError(f"{name}: link {near} - {far}: it must join two of the topology's nodes")
            links[near] += 1
            to_switches[near] += far in switches
    plain = {host for host in topo.hosts() if links[host] == to_switches[host] == 1}
    warnings = []
    if others := [str(host) for host in topo.hosts() if links[host] and host not in plain]:
        warnings.append(
            f"{name_some(others, 'host')}: a host with several links, or with none to a switch, is taken for a "
            "switch, so flows may pass through it"
        )
    if unplugged := [str(host) for host in topo.hosts() if not links[host]]:
        warnings.append(f"{name_some(unplugged, 'host')}: a host with no link is left out")
    return plain, warnings


def _ends(wire: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [{**(wire.get(own) or {}), **wire} for own in ("params1", "params2")]


def _link_values(wire: Mapping[str, Any], name: str) -> tuple[float | None, float, float, float]:
    """Its rate, delay, jitter and loss."""
    ends, key = _ends(wire), "bw"
    try:
        rate = min(link_rates(ends), default=None)
        key = "delay"
        delay = netem_seconds(ends[0].get(key))
        key = "jitter"
        jitter = netem_seconds(ends[0].get(key))
        key = "loss"
        return rate, delay, jitter, min(parse_number(ends[0].get(key) or 0) / 100, MOST_LOSS)
    except InputError as error:
        raise InputError(f"{name}: link {wire['node1']} - {wire['node2']}: {key}: {error}") from None
