"""Make topologies from a name and a few numbers, written as for `mn --topo`: `ring,6,capacity=5`.

In every generator, `capacity` (Mbit/s) is for all links, unless `access` sets the hosts' links apart, and `delay`
(seconds) is for the links between switches.
"""

from __future__ import annotations

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import wraps
from itertools import pairwise, product
from random import Random
from typing import TypeVar

from fairmeter._errors import InputError
from fairmeter._model import Flow, Host, Link, Network
from fairmeter._policy import suggest
from fairmeter._units import parse_rate, parse_time
from fairmeter.topos._topology import Edge, GeneratedTopology

T = TypeVar("T")
MAX_GENERATED_LINKS = 100_000  # with the hosts' links
_GRAVITY_LEVELS = 10
_GRAVITY_STEP = 40.0  # Mbit/s
_MIN_JELLYFISH_DEGREE = 3  # below it, a random graph is seldom connected
_TYPO_SIMILARITY = 0.75

# The usual shapes.


def dumbbell(
    pairs: int = 3, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> GeneratedTopology:
    """Put senders on one switch and receivers on another, with a flow for each pair."""
    _check_at_least("pairs", pairs, 1)
    _check_link_count(2 * pairs + 1)
    hosts = _hosts(["s1", "s2"], pairs, access, capacity)
    flows = _flows(zip(hosts[:pairs], hosts[pairs:], strict=True))
    return GeneratedTopology(_edges([("s1", "s2")], capacity, delay), hosts=hosts, flows=flows)


def parking_lot(
    hops: int = 3, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> GeneratedTopology:
    """Make a chain of links, with one flow over all of them and one over each."""
    _check_at_least("hops", hops, 1)
    _check_link_count(3 * hops + 2)
    switches = _numbered("s", hops + 1)
    links = list(pairwise(switches))
    flow_ends = [(switches[0], switches[-1]), *links]
    hosts = _hosts([switch for ends in flow_ends for switch in ends], 1, access, capacity)
    flows = _flows(zip(hosts[::2], hosts[1::2], strict=True))
    return GeneratedTopology(_edges(links, capacity, delay), hosts=hosts, flows=flows)


def ring(
    switches: int = 4, hosts: int = 1, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> GeneratedTopology:
    """Link switches in a circle, with `hosts` on each."""
    _check_at_least("switches", switches, 3)
    _check_link_count(switches * (1 + hosts))
    names = _numbered("s", switches)
    edges = _edges(pairwise([*names, names[0]]), capacity, delay)
    return GeneratedTopology(edges, hosts=_hosts(names, hosts, access, capacity))


def fat_tree(
    k: int = 4, *, capacity: float | None = None, access: float | None = None, delay: float = 0.0
) -> GeneratedTopology:
    """Make a three-level fat tree of k-port switches, with k pods and k³/4 hosts."""
    _check_at_least("k", k, 2)
    _check_link_count(3 * k**3 // 4)
    if k % 2:
        raise InputError(f"must be even, not {k}", place=("k",))
    half = k // 2
    core = _numbered("core", half * half)
    aggregation = _numbered("agg", k * half)
    edge = _numbered("edge", k * half)
    links = []
    for index, switch in enumerate(aggregation):
        first = index % half * half  # the n-th switch of each pod uses the n-th group of core switches
        links += [(upper, switch) for upper in core[first : first + half]]
    for index, switch in enumerate(edge):
        first = index // half * half  # of its pod
        links += [(upper, switch) for upper in aggregation[first : first + half]]
    hosts = _hosts(edge, half, access, capacity)
    return GeneratedTopology(_edges(links, capacity, delay), switches=(*core, *aggregation, *edge), hosts=hosts)


def leaf_spine(
    leaves: int = 4,
    spines: int = 2,
    hosts: int = 2,
    *,
    capacity: float | None = None,
    access: float | None = None,
    delay: float = 0.0,
) -> GeneratedTopology:
    """Link every leaf to every spine, with `hosts` on each leaf."""
    _check_at_least("leaves", leaves, 1)
    _check_at_least("spines", spines, 1)
    _check_link_count(leaves * (spines + hosts))
    spine_names = _numbered("spine", spines)
    leaf_names = _numbered("leaf", leaves)
    edges = _edges(product(spine_names, leaf_names), capacity, delay)
    return GeneratedTopology(
        edges, switches=(*spine_names, *leaf_names), hosts=_hosts(leaf_names, hosts, access, capacity)
    )


def jellyfish(
    switches: int = 10,
    degree: int = 3,
    hosts: int = 1,
    seed: int = 0,
    *,
    capacity: float | None = None,
    access: float | None = None,
    delay: float = 0.0,
) -> GeneratedTopology:
    """Link each switch to `degree` others at random, with `hosts` on each (Singla et al., NSDI 2012).

    The network is connected, and has no parallel links.
    """
    _check_at_least("degree", degree, _MIN_JELLYFISH_DEGREE)
    _check_at_least("switches", switches, degree + 1)
    if switches * degree % 2:
        raise InputError(f"{switches} switches of degree {degree} leave one port free; make either number even")
    _check_link_count(switches * degree // 2 + switches * hosts)
    import networkx as nx  # slow to import, and most commands do without it

    rng = Random(seed)
    is_dense = degree > switches // 2  # NetworkX is slow to draw such a graph, so it draws the missing links instead
    while True:
        graph = nx.random_regular_graph(switches - 1 - degree if is_dense else degree, switches, rng)
        if is_dense:
            graph = nx.complement(graph)
        if nx.is_connected(graph):
            break
    names = _numbered("s", switches)
    links = [(names[src], names[dst]) for src, dst in sorted(map(sorted, graph.edges))]
    edges = _edges(links, capacity, delay)
    return GeneratedTopology(edges, switches=tuple(names), hosts=_hosts(names, hosts, access, capacity))


def lambda_network(sources: int = 4, sinks: int = 4, *, capacity: float | None = None) -> GeneratedTopology:
    """Make Wu and Chien's network, in which only the ends have limits, with a flow from every source to every sink."""
    _check_at_least("sources", sources, 1)
    _check_at_least("sinks", sinks, 1)
    _check_link_count(sources + sinks)
    if sources * sinks > MAX_GENERATED_LINKS:
        raise InputError(f"that makes {sources * sinks:,} flows, and the most is {MAX_GENERATED_LINKS:,}")
    hosts = lambda_hosts([capacity] * sources, [capacity] * sinks)
    return GeneratedTopology(switches=("core",), hosts=hosts, flows=_flows(product(hosts[:sources], hosts[sources:])))


def lambda_hosts(sources: Sequence[float | None], sinks: Sequence[float | None]) -> tuple[Host, ...]:
    """Make the hosts `source1`, … and `sink1`, … on the switch `core`, with these access capacities (Mbit/s)."""
    hosts = [Host(f"source{number}", "core", capacity) for number, capacity in enumerate(sources, 1)]
    hosts += [Host(f"sink{number}", "core", capacity) for number, capacity in enumerate(sinks, 1)]
    return tuple(hosts)


def scale_free(
    switches: int = 16, attachment: int = 2, seed: int = 0, *, capacity: float | None = None, delay: float = 0.0
) -> GeneratedTopology:
    """Make a Barabási-Albert network, whose capacities grow with the degrees unless `capacity` is given."""
    _check_at_least("switches", switches, attachment + 1)
    _check_at_least("attachment", attachment, 1)
    _check_link_count((switches - attachment) * attachment)
    network = barabasi_albert(switches, attachment, seed)
    edges = [Edge(link.src, link.dst, link.capacity, delay) for link in network.links]
    if capacity is not None:
        edges = [replace(edge, capacity=capacity) for edge in edges]
    return GeneratedTopology(tuple(edges), switches=network.switches)


def barabasi_albert(switches: int, attachment: int, seed: int = 0) -> Network:
    """Make a Barabási-Albert network of `s1`, `s2`, …, in which each new switch links to `attachment` earlier ones.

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
    names = _numbered("s", switches)
    ends = [(names[src], names[dst]) for src, dst in graph.edges]
    capacities = degree_gravity(ends, _GRAVITY_STEP)
    links = [Link(src, dst, capacity) for (src, dst), capacity in zip(ends, capacities, strict=True)]
    return Network(tuple(links), switches=tuple(names))


def degree_gravity(ends: Sequence[tuple[str, str]], step: float) -> list[float]:
    """Give each link one to ten times `step`, by where the product of its ends' degrees lies in the range of all."""
    degrees = Counter(node for pair in ends for node in pair)
    products = [degrees[src] * degrees[dst] for src, dst in ends]
    lowest = min(products, default=0)
    span = max(1, max(products, default=0) - lowest)
    levels = [1 + _GRAVITY_LEVELS * (value - lowest) // span for value in products]
    return [step * min(level, _GRAVITY_LEVELS) for level in levels]


def _check_at_least(parameter: str, value: int, minimum: int) -> None:
    if value < minimum:
        raise InputError(f"must be at least {minimum}, not {value}", place=(parameter,))


def _check_link_count(links: int) -> None:
    if links > MAX_GENERATED_LINKS:
        raise InputError(f"that makes {links:,} links, and the most is {MAX_GENERATED_LINKS:,}")


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _edges(pairs: Iterable[tuple[str, str]], capacity: float | None, delay: float) -> tuple[Edge, ...]:
    return tuple(Edge(src, dst, capacity, delay) for src, dst in pairs)


def _hosts(switches: Sequence[str], per_switch: int, access: float | None, capacity: float | None) -> tuple[Host, ...]:
    """Make the hosts `h1`, `h2`, …, whose links have the rate `access`, or else `capacity`."""
    rate = capacity if access is None else access
    attachments = [switch for switch in switches for _ in range(per_switch)]
    return tuple(Host(f"h{number}", switch, rate) for number, switch in enumerate(attachments, 1))


def _flows(ends: Iterable[tuple[Host, Host]]) -> tuple[Flow, ...]:
    return tuple(Flow(f"{src.name}→{dst.name}", src.name, dst.name) for src, dst in ends)


# The papers' examples, at rates that can be emulated.


def five_to_one() -> GeneratedTopology:
    """Make five sources and one sink (Wu and Chien, Table I)."""
    sources = [Host(name, "left", 10.0) for name in "abcde"]
    flows = [Flow(f"f{number}", host.name, "sink", demand=float(number)) for number, host in enumerate(sources, 1)]
    return GeneratedTopology(
        (Edge("left", "right", 100.0),), hosts=(*sources, Host("sink", "right", 10.0)), flows=tuple(flows)
    )


def three_users() -> GeneratedTopology:
    """Make three users whose fair shares depend on the routing (Rétvári, Bíró and Cinkler, Figure 1a)."""
    arcs = [("s1", "s4"), ("s2", "s4"), ("s3", "s4"), ("s3", "s5"), ("s4", "s5")]
    edges = tuple(Edge(src, dst, 12.0, directed=True) for src, dst in arcs)
    return GeneratedTopology(edges, flows=(Flow("f1", "s1", "s5"), Flow("f2", "s2", "s5"), Flow("f3", "s3", "s5")))


def three_users_pinned() -> GeneratedTopology:
    """Make the three users, with the third pinned to the link that the others need."""
    unpinned = three_users()
    first, second, third = unpinned.flows
    return replace(unpinned, flows=(first, second, replace(third, path=("s3", "s4", "s5"))))


def gma_example() -> GeneratedTopology:
    """Make the path π₂ with its allocation matrices (Giuliari, Wyss, Legner and Perrig, Figure 1)."""
    return _gma_path(middle_allocation=1)


def gma_example_raised() -> GeneratedTopology:
    """Make the path π₂, with the middle switch's pair allocation raised from 1 to 9."""
    return _gma_path(middle_allocation=9)


def token_ring() -> GeneratedTopology:
    """Make six flows on a ring with a chord (Byers and Raz, section 4.1)."""
    links = [*pairwise("abcdea"), ("d", "a")]
    flows = _pinned_flows(f12="abc", f23="bcd", f34="cde", f45="dea", f51="eab", f136="cdab")
    return GeneratedTopology(_edges(links, capacity=9.0, delay=0.0), flows=flows)


def tokens_below_maxmin() -> GeneratedTopology:
    """Make a triangle on which the token game carries less than max-min, against Byers and Raz's Theorem 1."""
    edges = (Edge("a", "b", 5.0), Edge("b", "c", 2.0), Edge("c", "a", 2.0))
    return GeneratedTopology(edges, flows=_pinned_flows(f1="cab", f2="ab", f3="abc", f4="bca", f5="bca"))


def _gma_path(middle_allocation: float) -> GeneratedTopology:
    matrices = {
        "B": {"local": {"A": 2}, "C": {"A": 2}},
        "A": {"B": {"A1": middle_allocation, "local": 1}, "local": {"A1": 1}},
        "A1": {"A": {"local": 1}},
    }
    edges = (Edge("C", "B", 10.0), Edge("B", "A", 10.0), Edge("A", "A1", 10.0))
    return GeneratedTopology(edges, flows=(Flow("pi2", "B", "A1"),), options={"gma": {"matrices": matrices}})


def _pinned_flows(**paths: str) -> tuple[Flow, ...]:
    """Make a flow of each name, along a path that has one letter for each switch."""
    return tuple(Flow(name, path[0], path[-1], path=tuple(path)) for name, path in paths.items())


# Calling a generator by name.


def split_call(text: str) -> tuple[str, list[str], dict[str, str]]:
    """Split `Ring,6,capacity=5` into the name in lower case, the positional arguments and the named ones."""
    name, *arguments = (part.strip() for part in text.split(","))
    positional: list[str] = []
    named: dict[str, str] = {}
    for argument in arguments:
        key, equals, value = (part.strip() for part in argument.partition("="))
        if key in named:
            raise InputError(f"{name}: {key} is given twice")
        if equals:
            named[key] = value
        elif named:
            raise InputError(
                f"{name}: {argument!r} needs a name, since it follows a named value; write decimals as 2.5"
            )
        else:
            positional.append(argument)
    return name.lower(), positional, named


def with_text_arguments(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """Wrap `function`, so that it takes its arguments as text or numbers, and its errors start with `name`.

    An `int` parameter is a whole number, `delay` is a time, and any other is a rate. `bw` stands for `capacity`.
    """
    parameters = inspect.signature(function).parameters
    positional_keys = [key for key, parameter in parameters.items() if parameter.kind is not parameter.KEYWORD_ONLY]

    def bind(positional: Sequence[object], named: dict[str, object]) -> dict[str, object]:
        if len(positional) > len(positional_keys):
            allowed = f"only {' and '.join(positional_keys)} may go" if positional_keys else "it takes no value"
            raise InputError(f"too many values; {allowed} without a name")
        arguments = dict(zip(positional_keys, positional, strict=False))
        for word, value in named.items():
            key = "capacity" if word == "bw" else word
            if key not in parameters:
                raise InputError(f"unknown parameter {word!r}; {suggest(word, parameters)}")
            if key in arguments:
                raise InputError(f"{key} is given twice")
            arguments[key] = value
        return arguments

    @wraps(function)
    def wrapper(*positional: object, **named: object) -> T:
        try:
            arguments = bind(positional, named)
            return function(**{key: _parse_argument(parameters[key], value) for key, value in arguments.items()})
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    return wrapper


def _parse_argument(parameter: inspect.Parameter, value: object) -> float:
    try:
        if parameter.annotation in (int, "int"):
            if not re.fullmatch(r"[0-9]{1,20}", str(value)):
                raise InputError(f"expected a whole number, not {value!r}")
            return int(str(value))
        if parameter.name == "delay":
            return parse_time(value)
        rate = parse_rate(value)
        if rate == 0:
            raise InputError("must be above zero")
        return rate
    except InputError as error:
        raise InputError(error, place=(parameter.name,)) from None


_FUNCTIONS: dict[str, Callable[..., GeneratedTopology]] = {
    "dumbbell": dumbbell,
    "parkinglot": parking_lot,
    "ring": ring,
    "fattree": fat_tree,
    "leafspine": leaf_spine,
    "jellyfish": jellyfish,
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
GENERATORS = {name: with_text_arguments(name, function) for name, function in _FUNCTIONS.items()}
"""Each takes text or numbers, as `mn --topo` passes them, and raises `InputError` for bad ones."""


def _lookup_key(source: str) -> str:
    """Reduce the name at the start of `source` to lower case, without hyphens, underscores, spaces or an accent."""
    name = source.partition(",")[0]
    return re.sub(r"[-_ ]", "", name.lower().replace("á", "a"))


_NAMES_BY_KEY = {_lookup_key(name): name for name in GENERATORS}
_NAMES_BY_KEY |= {"ba": "barabasi-albert", "barabasi": "barabasi-albert"}


def is_generator(source: str) -> bool:
    """Tell whether `source` starts with a generator's name, in any letter case and with or without hyphens."""
    return _lookup_key(source) in _NAMES_BY_KEY


def find_generator(name: str) -> Callable[..., GeneratedTopology]:
    """Get the generator for a name that passes `is_generator`."""
    return GENERATORS[_NAMES_BY_KEY[_lookup_key(name)]]


def suggest_generator(source: str) -> str:
    """Suggest the generator whose name `source` may misspell, for the end of an error. Return "" if there is none."""
    similar = get_close_matches(_lookup_key(source), _NAMES_BY_KEY, n=1, cutoff=_TYPO_SIMILARITY)
    return f"did you mean {_NAMES_BY_KEY[similar[0]]}?" if similar else ""


def generate(source: str) -> GeneratedTopology:
    """Make the topology for a `source` that passes `is_generator`.

    >>> len(generate("fattree,4").hosts)
    16
    """
    name, positional, named = split_call(source)
    return find_generator(name)(*positional, **named)
