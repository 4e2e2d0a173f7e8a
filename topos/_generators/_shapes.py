"""The usual shapes of network. `capacity` is for every link, unless `access` sets the hosts' links apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise, product

from fairmeter._errors import InputError
from fairmeter._model import Flow, Host, Link, Network
from fairmeter.topos._topology import Edge, Generated

MOST_LINKS = 100_000  # the hosts' included
_LEVELS = 10
_STEP = 40.0  # Mbit/s


def dumbbell(
    pairs: int = 3, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> Generated:
    """Senders on one switch and receivers on another, with a flow for each pair."""
    _check(2 * pairs + 1, pairs=(pairs, 1))
    hosts = _hosts(["s1", "s2"], pairs, access or capacity)
    ends = zip(hosts[:pairs], hosts[pairs:], strict=True)
    return Generated(_edges([("s1", "s2")], capacity, delay), hosts=hosts, flows=_flows(ends))


def parking_lot(
    hops: int = 3, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> Generated:
    """A chain of links, with one flow over all of them and one over each."""
    _check(3 * hops + 2, hops=(hops, 1))
    switches = _names("s", hops + 1)
    spans = [(switches[0], switches[-1]), *pairwise(switches)]
    hosts = _hosts([end for span in spans for end in span], 1, access or capacity)
    ends = zip(hosts[::2], hosts[1::2], strict=True)
    return Generated(_edges(spans[1:], capacity, delay), hosts=hosts, flows=_flows(ends))


def ring(
    switches: int = 4, hosts: int = 1, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> Generated:
    """Switches in a circle, with `hosts` on each."""
    _check(switches * (1 + hosts), switches=(switches, 3))
    names = _names("s", switches)
    edges = _edges(pairwise([*names, names[0]]), capacity, delay)
    return Generated(edges, hosts=_hosts(names, hosts, access or capacity))


def fat_tree(
    k: int = 4, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> Generated:
    """A three-level fat tree of k-port switches: k pods, and k³/4 hosts."""
    _check(3 * k**3 // 4, k=(k, 2))
    if k % 2:
        raise InputError(f"k: must be even, not {k}")
    half = k // 2
    core, middle, edge = _names("core", half * half), _names("agg", k * half), _names("edge", k * half)
    pairs = [(core[n % half * half + up], switch) for n, switch in enumerate(middle) for up in range(half)]
    pairs += [(middle[n - n % half + up], switch) for n, switch in enumerate(edge) for up in range(half)]
    return Generated(_edges(pairs, capacity, delay), (*core, *middle, *edge), _hosts(edge, half, access or capacity))


def leaf_spine(
    leaves: int = 4,
    spines: int = 2,
    hosts: int = 2,
    *,
    capacity: float | None = None,
    access: float | None = None,
    delay: float = 0.0,
) -> Generated:
    """Every leaf linked to every spine, with `hosts` on each leaf."""
    _check(leaves * (spines + hosts), leaves=(leaves, 1), spines=(spines, 1))
    upper, lower = _names("spine", spines), _names("leaf", leaves)
    edges = _edges(product(upper, lower), capacity, delay)
    return Generated(edges, (*upper, *lower), _hosts(lower, hosts, access or capacity))


def lambda_network(sources: int = 4, sinks: int = 4, *, capacity: float | None = None) -> Generated:
    """Wu and Chien's network, in which only the ends have limits, with a flow from every source to every sink."""
    _check(sources + sinks, sources=(sources, 1), sinks=(sinks, 1))
    if sources * sinks > MOST_LINKS:
        raise InputError(f"that makes {sources * sinks:,} flows, and the most is {MOST_LINKS:,}")
    hosts = lambda_hosts([capacity] * sources, [capacity] * sinks)
    return Generated(switches=("core",), hosts=hosts, flows=_flows(product(hosts[:sources], hosts[sources:])))


def lambda_hosts(sources: Sequence[float | None], sinks: Sequence[float | None]) -> tuple[Host, ...]:
    """`source1`, `source2`, … and then `sink1`, `sink2`, … of these capacities, around a core with no limit."""
    kinds = (("source", sources), ("sink", sinks))
    return tuple(Host(f"{kind}{n}", "core", rate) for kind, rates in kinds for n, rate in enumerate(rates, 1))


def scale_free(
    switches: int = 16, attachment: int = 2, seed: int = 0, *, capacity: float | None = None, delay: float = 0.0
) -> Generated:
    """A Barabási-Albert network, whose capacities grow with the degrees unless `capacity` is given."""
    _check(max(switches - attachment, 0) * attachment, switches=(switches, attachment + 1), attachment=(attachment, 1))
    network = barabasi_albert(switches, attachment, seed)
    edges = tuple(Edge(link.src, link.dst, capacity or link.capacity, delay) for link in network.links)
    return Generated(edges, network.switches)


def barabasi_albert(switches: int, attachment: int, seed: int = 0) -> Network:
    """A Barabási-Albert network of `s1`, `s2`, …, in which each new switch links to `attachment` earlier ones.

    Capacities follow degree gravity, as in the evaluation of GMA (Giuliari et al., section 5.1): the range of the
    products of the links' end degrees is cut into ten equal parts, which get 40, 80, …, 400 Mbit/s.
    """
    if not 1 <= attachment < switches:
        raise InputError(
            f"Barabási-Albert network: the attachment must be at least 1 and less than the {switches} switches, "
            f"not {attachment}"
        )
    from networkx import barabasi_albert_graph  # slow to import, and most commands do without it

    graph = barabasi_albert_graph(switches, attachment, seed)
    names = tuple(f"s{number + 1}" for number in range(switches))
    ends = [(names[a], names[b]) for a, b in graph.edges]
    links = (Link(*pair, capacity) for pair, capacity in zip(ends, degree_gravity(ends, _STEP), strict=True))
    return Network(tuple(links), switches=names)


def degree_gravity(ends: Sequence[tuple[str, str]], step: float) -> list[float]:
    """For each link one to ten times `step`, by the tenth of their range in which its ends' degrees' product lies."""
    degrees = Counter(end for pair in ends for end in pair)
    pulls = [degrees[a] * degrees[b] for a, b in ends]
    least = min(pulls, default=0)
    span = max(1, max(pulls, default=0) - least)
    return [step * min(_LEVELS, 1 + _LEVELS * (pull - least) // span) for pull in pulls]


def _check(links: int, **least: tuple[int, int]) -> None:
    for name, (value, bound) in least.items():
        if value < bound:
            raise InputError(f"{name}: must be at least {bound}, not {value}")
    if links > MOST_LINKS:
        raise InputError(f"that makes {links:,} links, and the most is {MOST_LINKS:,}")


def _names(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(1, count + 1)]


def _edges(pairs: Iterable[tuple[str, str]], capacity: float | None, delay: float) -> tuple[Edge, ...]:
    return tuple(Edge(src, dst, capacity, delay) for src, dst in pairs)


def _hosts(switches: Sequence[str], each: int, capacity: float | None) -> tuple[Host, ...]:
    return tuple(Host(f"h{n + 1}", switches[n // each], capacity) for n in range(len(switches) * each))


def _flows(ends: Iterable[tuple[Host, Host]]) -> tuple[Flow, ...]:
    return tuple(Flow(f"{src.name}→{dst.name}", src.name, dst.name) for src, dst in ends)
