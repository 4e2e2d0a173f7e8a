"""Turns a Mininet `Topo` into a `Topology`, by the rules that the plugin applies to a running network."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fairmeter._errors import InputError, Subject, name_some
from fairmeter._model import Host
from fairmeter._units import parse_number, parse_rate, parse_time
from fairmeter.topos._topology import Edge, GeneratedTopology, Topology, parse_weight

UNLIMITED_LINK_MBPS = 1000.0  # Mbit/s for a link that is meant to be no limit; the most that Mininet shapes a link to
MAX_LOSS = 0.999999  # stands for Mininet's 100%, since a link's loss is below 1

LinkInfo = Mapping[str, Any]  # a link of a `Topo`: `node1`, `node2` and its parameters


class _LinkParams(NamedTuple):
    rate: float | None  # Mbit/s
    delay: float  # seconds
    jitter: float  # seconds
    loss: float  # a share


def link_rates(ends: Iterable[Mapping[str, Any]]) -> set[float]:
    """Return the values of `bw`, in Mbit/s, in the parameters of a link's ends."""
    rates = {parse_rate(end["bw"]) for end in ends if end.get("bw") is not None}
    if 0 in rates:
        raise InputError("must be above zero")
    return rates


def link_weight(params: Mapping[str, Any]) -> float:
    """Return the `weight` in a link's parameters, which Mininet itself ignores, or 1 if there is none to route by."""
    return parse_weight(str(params.get("weight"))) or 1.0


def netem_seconds(value: object) -> float:
    """Parse a delay as `tc` does, for which a bare number is microseconds."""
    if not value:
        return 0.0
    text = str(value)
    is_bare_number = re.fullmatch(r"[\d.]+", text)
    return parse_time(f"{text}us" if is_bare_number else text)


def topology_of(topo: Any, source: str) -> Topology:
    """Return the topology that `mn` would build from a `Topo`. `source` names it in errors."""
    links = [info for _, _, info in topo.links(sort=True, withInfo=True)]
    _check_links(topo, links, source)
    end_hosts, warnings = _end_hosts(topo, links)
    link_params = [_parse_link(link, source) for link in links]
    some_have_bw = any(params.rate for params in link_params)

    edges = []
    hosts = []
    without_bw = []
    dropped_keys: set[str] = set()
    for link, params in zip(links, link_params, strict=True):
        near, far = sorted((link["node1"], link["node2"]), key=lambda node: node not in end_hosts)
        if near in end_hosts:
            hosts.append(Host(str(near), str(far), params.rate))
            dropped_keys.update(key for key in ("delay", "jitter", "loss") if getattr(params, key))
            continue
        rate = params.rate
        if rate is None and some_have_bw:  # beside links with a limit, one without is meant to be no limit
            rate = UNLIMITED_LINK_MBPS
            without_bw.append(f"{near} - {far}")
        edges.append(
            Edge(
                str(near),
                str(far),
                rate,
                params.delay,
                loss=params.loss,
                jitter=params.jitter,
                weight=link_weight(link),
            )
        )
    if without_bw:
        warnings.append(f"no bw on {name_some(without_bw, 'link')}, so the capacity is {UNLIMITED_LINK_MBPS:g} Mbit/s")
    if dropped_keys:
        keys = " or ".join(sorted(dropped_keys))
        warnings.append(f"a scenario cannot hold the {keys} of hosts' links; `fairmeter mn` keeps what is stated")

    linked = {node for link in links for node in (link["node1"], link["node2"])}
    routers = [host for host in topo.hosts() if host in linked and host not in end_hosts]
    switches = tuple(map(str, [*topo.switches(), *routers]))
    positions = {str(node): point for node, point in getattr(topo, "fairmeter_positions", {}).items() if node in linked}
    topology_class = Topology if some_have_bw else GeneratedTopology
    return topology_class(tuple(edges), switches, tuple(hosts), positions, warnings=tuple(warnings))


def _check_links(topo: Any, links: Sequence[LinkInfo], source: str) -> None:
    if not links:
        raise InputError("the topology has no links", file=source)
    nodes = set(topo.nodes())
    for link in links:
        if link["node1"] == link["node2"] or not {link["node1"], link["node2"]} <= nodes:
            raise InputError("it must join two of the topology's nodes", file=source, subject=_subject(link))


def _end_hosts(topo: Any, links: Sequence[LinkInfo]) -> tuple[set[str], list[str]]:
    """Return the hosts that have a single link, to a switch, and warnings about the other hosts."""
    switches = set(topo.switches())
    degree = Counter[str]()
    on_switch = set()
    for link in links:
        for near, far in (link["node1"], link["node2"]), (link["node2"], link["node1"]):
            degree[near] += 1
            if far in switches:
                on_switch.add(near)
    end_hosts = {host for host in topo.hosts() if degree[host] == 1 and host in on_switch}
    warnings = []
    if routers := [str(host) for host in topo.hosts() if degree[host] and host not in end_hosts]:
        warnings.append(
            f"{name_some(routers, 'host')}: a host with several links, or with none to a switch, is taken for a "
            "switch, so flows may pass through it"
        )
    if unlinked := [str(host) for host in topo.hosts() if not degree[host]]:
        warnings.append(f"{name_some(unlinked, 'host')}: a host with no link is left out")
    return end_hosts, warnings


def _parse_link(link: LinkInfo, source: str) -> _LinkParams:
    """Parse a link's parameters. Its rate is the lower of its two ends', and the rest is its first end's."""
    ends = [{**(link.get(key) or {}), **link} for key in ("params1", "params2")]

    def parse(key: str, parser: Any, value: object) -> Any:
        try:
            return parser(value)
        except InputError as error:
            raise InputError(f"{key}: {error}", file=source, subject=_subject(link)) from None

    rates = parse("bw", link_rates, ends)
    delay = parse("delay", netem_seconds, ends[0].get("delay"))
    jitter = parse("jitter", netem_seconds, ends[0].get("jitter"))
    percent = parse("loss", parse_number, ends[0]["loss"]) if ends[0].get("loss") else 0.0
    return _LinkParams(min(rates, default=None), delay, jitter, loss=min(percent / 100, MAX_LOSS))


def _subject(link: LinkInfo) -> Subject:
    return Subject("link", f"{link['node1']} - {link['node2']}")
