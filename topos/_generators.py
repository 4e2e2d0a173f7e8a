"""The usual shapes of network. `capacity` is for every link, unless `access` sets the hosts' links apart."""

from __future__ import annotations

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import wraps
from itertools import pairwise, product
from typing import TypeVar

from fairmeter._errors import InputError
from fairmeter._model import Flow, Host, Link, Network, parse_rate, parse_time
from fairmeter._policies import suggest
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


def five_to_one() -> Generated:
    """Five sources and one sink (Wu and Chien, Table I)."""
    return Generated(
        (Edge("left", "right", 100.0),),
        hosts=(*(Host(name, "left", 10.0) for name in "abcde"), Host("sink", "right", 10.0)),
        flows=tuple(Flow(f"f{n}", name, "sink", float(n)) for n, name in enumerate("abcde", 1)),
    )


def three_users() -> Generated:
    """Three users whose fair shares depend on the routing (Rétvári, Bíró and Cinkler, Figure 1a)."""
    edges = tuple(Edge(f"s{a}", f"s{b}", 12.0, directed=True) for a, b in ("14", "24", "34", "35", "45"))
    return Generated(edges, flows=tuple(Flow(f"f{n}", f"s{n}", "s5") for n in (1, 2, 3)))


def three_users_pinned() -> Generated:
    """The three users, with the third held to the link that the others need."""
    free = three_users()
    return replace(free, flows=(*free.flows[:2], replace(free.flows[2], path=("s3", "s4", "s5"))))


def gma_example() -> Generated:
    """The path π₂ with its allocation matrices (Giuliari, Wyss, Legner and Perrig, Figure 1)."""
    return _gma_path(1)


def gma_example_raised() -> Generated:
    """The path π₂, with the middle switch's pair allocation raised from 1 to 9."""
    return _gma_path(9)


def token_ring() -> Generated:
    """Six flows on a ring with a chord (Byers and Raz, section 4.1)."""
    edges = tuple(Edge(pair[0], pair[1], 9.0) for pair in ("ab", "bc", "cd", "de", "ea", "da"))
    return Generated(edges, flows=_pinned(f12="abc", f23="bcd", f34="cde", f45="dea", f51="eab", f136="cdab"))


def tokens_below_maxmin() -> Generated:
    """A triangle on which the token game carries less than max-min, against Byers and Raz's Theorem 1."""
    edges = (Edge("a", "b", 5.0), Edge("b", "c", 2.0), Edge("c", "a", 2.0))
    return Generated(edges, flows=_pinned(f1="cab", f2="ab", f3="abc", f4="bca", f5="bca"))


def _gma_path(middle: float) -> Generated:
    matrices = {
        "B": {"local": {"A": 2}, "C": {"A": 2}},
        "A": {"B": {"A1": middle, "local": 1}, "local": {"A1": 1}},
        "A1": {"A": {"local": 1}},
    }
    edges = (Edge("C", "B", 10.0), Edge("B", "A", 10.0), Edge("A", "A1", 10.0))
    return Generated(edges, flows=(Flow("pi2", "B", "A1"),), options={"gma": {"matrices": matrices}})


def _pinned(**paths: str) -> tuple[Flow, ...]:
    return tuple(Flow(name, path[0], path[-1], path=tuple(path)) for name, path in paths.items())


T = TypeVar("T")
_MAKERS: dict[str, Callable[..., Generated]] = {
    "dumbbell": dumbbell,
    "parkinglot": parking_lot,
    "ring": ring,
    "fattree": fat_tree,
    "leafspine": leaf_spine,
    "lambda": lambda_network,
    "barabasi-albert": scale_free,
    "five-to-one": five_to_one,
    "three-users": three_users,
    "three-users-pinned": three_users_pinned,
    "gma-example": gma_example,
    "gma-example-raised": gma_example_raised,
    "token-ring": token_ring,
    "tokens-below-maxmin": tokens_below_maxmin,
}


def split_call(text: str) -> tuple[str, list[str], dict[str, str]]:
    """The name, in lower case, the plain arguments and the named ones."""
    name, *parts = (part.strip() for part in text.split(","))
    plain: list[str] = []
    named: dict[str, str] = {}
    for part in parts:
        key, equals, value = (each.strip() for each in part.partition("="))
        if key in named:
            raise InputError(f"{name}: {key} is given twice")
        if equals:
            named[key] = value
        elif named:
            raise InputError(f"{name}: {part!r} needs a name, since it follows a named value; write decimals as 2.5")
        else:
            plain.append(part)
    return name.lower(), plain, named


def from_words(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """`function`, taking its arguments as text or numbers, and naming itself and the argument in its errors.

    An `int` parameter is a whole number, `delay` is a time, and any other is a rate. `bw` stands for `capacity`.
    """
    parameters = inspect.signature(function).parameters
    places = [key for key, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]

    @wraps(function)
    def call(*plain: object, **named: object) -> T:
        try:
            if len(plain) > len(places):
                takes = f"only {' and '.join(places)} may go" if places else "it takes no value"
                raise InputError(f"too many values; {takes} without a name")
            given = dict(zip(places, plain, strict=False))
            for word, value in named.items():
                key = "capacity" if word == "bw" else word
                if key not in parameters:
                    raise InputError(f"unknown parameter {word!r}; {suggest(word, parameters)}")
                if key in given:
                    raise InputError(f"{key} is given twice")
                given[key] = value
            return function(**{key: _value(parameters[key], value) for key, value in given.items()})
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    return call


def _value(parameter: inspect.Parameter, given: object) -> float:
    try:
        if str(parameter.annotation).startswith("int"):
            if not re.fullmatch(r"[0-9]{1,20}", str(given)):
                raise InputError(f"expected a whole number, not {given!r}")
            return int(str(given))
        if parameter.name == "delay":
            return parse_time(given)
        if not (rate := parse_rate(given)):
            raise InputError("must be above zero")
        return rate
    except InputError as error:
        raise InputError(f"{parameter.name}: {error}") from None


GENERATORS = {name: from_words(name, maker) for name, maker in _MAKERS.items()}
"""Each takes text or numbers, as `mn --topo` passes them, and raises `InputError` for bad ones."""


def _bare(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower().replace("á", "a"))


_SPELLINGS = {_bare(name): name for name in GENERATORS} | {"ba": "barabasi-albert", "barabasi": "barabasi-albert"}


def is_generator(source: str) -> bool:
    """Whether `source` starts with a generator's name, in any letter case and with or without hyphens."""
    return _bare(source.partition(",")[0]) in _SPELLINGS


def generator_called(name: str) -> Callable[..., Generated]:
    """The generator for a `name` that `is_generator`."""
    return GENERATORS[_SPELLINGS[_bare(name)]]


def generator_hint(source: str) -> str:
    """The end of an error message about a `source` that may be a generator's name misspelt, or else nothing."""
    close = get_close_matches(_bare(source.partition(",")[0]), _SPELLINGS, 1, 0.75)
    return f"did you mean {_SPELLINGS[close[0]]}?" if close else ""


def generate(source: str) -> Generated:
    """The topology for a `source` that `is_generator`.

    >>> len(generate("fattree,4").hosts)
    16
    """
    name, plain, named = split_call(source)
    return generator_called(name)(*plain, **named)
