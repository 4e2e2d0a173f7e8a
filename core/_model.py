"""What a user describes: networks and flows, as such or as NetworkX graphs. Rates are Mbit/s and times are seconds."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from fairmeter._arrays import Floats, Ints, frozen
from fairmeter._errors import InputError, Place, Subject
from fairmeter._units import MAX_PRIORITY, MAX_SIZE, parse_rate, parse_time, scaled_rate

if TYPE_CHECKING:
    import networkx as nx

_Capacity = TypeVar("_Capacity", bound=float | None, covariant=True)
_LinkLike = TypeVar("_LinkLike", bound="LinkFields[float | None]")

_CONGESTION_NAME = re.compile(r"\w{1,15}", re.ASCII)
_PER_DIRECTION = ("src", "dst", "capacity", "weight")  # the fields in which the directions of one link may differ

HEADERS = {"udp": 42, "tcp": 66}  # bytes of Ethernet, IPv4, and UDP or TCP with timestamps
FULL_PAYLOAD = 1448


@dataclass(frozen=True)
class LinkFields(Generic[_Capacity]):
    """The fields of a `Link`, unchecked. In a file that is being read, the capacity may still be unknown."""

    src: str
    dst: str
    capacity: _Capacity
    delay: float = 0.0
    directed: bool = False
    up: bool = True
    loss: float = 0.0
    jitter: float = 0.0
    weight: float = 1.0
    reverse_weight: float | None = None
    reverse_capacity: float | None = None


@dataclass(frozen=True)
class Link(LinkFields[float]):
    """A wire between two switches, with `capacity` in each direction.

    Allocations may use a `directed` link only from `src` to `dst`; the wire still carries replies. In a run it loses
    the share `loss` of the packets each way, at random, and each packet's delay is up to `jitter` more or less.
    Routing by weight adds up `weight`. From `dst` to `src`, a `reverse_capacity` and a `reverse_weight` count instead.
    """

    def __post_init__(self) -> None:
        subject = Subject("link", f"{self.src} - {self.dst}")
        if self.src == self.dst:
            raise InputError("a link must join two different switches", subject=subject)
        for capacity in (self.capacity, self.reverse_capacity):
            if capacity is not None and not 0 < capacity < math.inf:
                raise InputError(f"capacity must be finite and above zero, not {capacity}", subject=subject)
        if not 0 <= self.delay < math.inf:
            raise InputError(f"delay must be finite and not negative, not {self.delay}", subject=subject)
        if not 0 <= self.jitter < math.inf:
            raise InputError(f"jitter must be finite and not negative, not {self.jitter}", subject=subject)
        if not 0 <= self.loss < 1:
            raise InputError(f"loss must be a share below 1, such as 0.02 for 2%, not {self.loss}", subject=subject)
        for weight in (self.weight, self.reverse_weight):
            if weight is not None and not is_weight(weight):
                raise InputError(f"weight must be finite and above zero, not {weight!r}", subject=subject)

    @property
    def line_rates(self) -> tuple[float, float]:
        """The wire's rate from `src` to `dst` and back, whether or not it is up or directed."""
        return self.capacity, self.reverse_capacity or self.capacity

    def with_line_rates(self, forward: float, reverse: float) -> Link:
        """Return this link with other rates from `src` to `dst` and back."""
        return replace(self, capacity=forward, reverse_capacity=None if reverse == forward else reverse)


def is_weight(value: object) -> bool:
    """Return whether a value can be a link's weight."""
    return isinstance(value, Real) and 0 < float(value) < math.inf


@dataclass(frozen=True)
class Host:
    """A host on a switch. With no `capacity`, its access link is no limit."""

    name: str
    switch: str
    capacity: float | None = None

    def __post_init__(self) -> None:
        if self.capacity is not None and not 0 < self.capacity < math.inf:
            cause = f"capacity must be finite and above zero, not {self.capacity}"
            raise InputError(cause, subject=Subject("host", self.name))


@dataclass(frozen=True)
class Network:
    """A topology with capacities.

    Algorithms work on *arcs*: one direction of one wire, known by its number. Link `i` has arc `2i` from
    `src` to `dst` and arc `2i + 1` back. The hosts' access links follow, each as up and then down.
    A link that fails keeps its arcs, with no capacity, so the numbers hold for a whole experiment.

    `switches` need list only those that no link or host names. `positions` holds (x, y) for drawing.
    `scale` is the factor by which the capacities differ from those that the user wrote: a policy whose
    options are rates multiplies them by it. `reserved` holds (arc, rate) pairs that are set aside for traffic
    that is not allocated, and are missing from `capacities`.
    """

    links: tuple[Link, ...]
    hosts: tuple[Host, ...] = ()
    switches: tuple[str, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    scale: float = 1.0
    reserved: tuple[tuple[int, float], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "links", tuple(self.links))
        object.__setattr__(self, "hosts", tuple(self.hosts))
        ends = (end for link in self.links for end in (link.src, link.dst))
        switches = dict.fromkeys([*self.switches, *ends, *(host.switch for host in self.hosts)])
        object.__setattr__(self, "switches", tuple(switches))
        taken = set(switches)
        for host in self.hosts:
            if host.name in taken:
                raise InputError("another host or a switch has that name", subject=Subject("host", host.name))
            taken.add(host.name)

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """Every name: the switches, then the hosts."""
        return (*self.switches, *(host.name for host in self.hosts))

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each name's position in `nodes`."""
        return {name: number for number, name in enumerate(self.nodes)}

    def switch_of(self, node: str) -> str:
        """Return the switch that a host is attached to, or a switch itself."""
        host = self.index[node] - len(self.switches)
        return node if host < 0 else self.hosts[host].switch

    @property
    def switch_arcs(self) -> int:
        """How many arcs join switches. Arcs from this number on are access links."""
        return 2 * len(self.links)

    @cached_property
    def tails(self) -> Ints:
        """For each arc, the node that it leaves."""
        ends = [(link.src, link.dst) for link in self.links]
        ends += [(host.name, host.switch) for host in self.hosts]
        return frozen(np.array([self.index[end] for pair in ends for end in pair], dtype=np.intp))

    @cached_property
    def heads(self) -> Ints:
        """For each arc, the node that it reaches."""
        return frozen(self.tails.reshape(-1, 2)[:, ::-1].flatten())

    @cached_property
    def capacities(self) -> Floats:
        """What each arc may be allocated: zero if it is down or points the wrong way, infinite if no limit."""
        rates: list[float] = []
        for link in self.links:
            forward, reverse = link.line_rates if link.up else (0.0, 0.0)
            rates += [forward, 0.0 if link.directed else reverse]
        for host in self.hosts:
            access = math.inf if host.capacity is None else host.capacity
            rates += [access, access]
        for arc, rate in self.reserved:
            rates[arc] = max(0.0, rates[arc] - rate)
        return frozen(np.array(rates, dtype=np.float64))

    def line_rate(self, arc: int) -> float:
        """Return the rate of the port from which an arc between switches leaves, whatever may be allocated on it."""
        return self.links[arc // 2].line_rates[arc % 2]

    def ends(self, arc: int) -> tuple[str, str]:
        """Return the names of the nodes that an arc leaves and reaches."""
        return self.nodes[self.tails[arc]], self.nodes[self.heads[arc]]

    def arc_name(self, arc: int) -> str:
        """Name an arc for people: `s1 → s2`, or `s1 → s2 #2` for a second, parallel link."""
        return self._arc_names[arc]

    @cached_property
    def _arc_names(self) -> list[str]:
        ends = zip(self.tails.tolist(), self.heads.tolist(), strict=True)
        return arc_names((self.nodes[tail], self.nodes[head]) for tail, head in ends)

    def scaled(self, factor: float) -> Network:
        """Return this network with every capacity multiplied by `factor`."""
        return replace(
            self,
            links=tuple(link.with_line_rates(*(rate * factor for rate in link.line_rates)) for link in self.links),
            hosts=tuple(replace(host, capacity=scaled_rate(host.capacity, factor)) for host in self.hosts),
            scale=self.scale * factor,
            reserved=tuple((arc, rate * factor) for arc, rate in self.reserved),
        )


def links_down(network: Network) -> tuple[int, ...]:
    """Return the numbers of the links that are down."""
    return tuple(number for number, link in enumerate(network.links) if not link.up)


def all_up(network: Network) -> Network:
    """Return the network with none of its links down."""
    return replace(network, links=tuple(replace(link, up=True) for link in network.links))


def paired(links: Iterable[_LinkLike], separate: Container[int] = ()) -> list[_LinkLike]:
    """Join the links that are listed once each way. The entries at the positions in `separate` stay as they are.

    Undirected entries stand for one direction each if their pair is listed as often one way as the other. Each
    direction keeps its capacity and weight. Directions that differ in anything else, such as delay, are directed links.
    """
    entries = list(links)
    two_way = {
        position: (link.src, link.dst)
        for position, link in enumerate(entries)
        if position not in separate and not (link.directed or link.reverse_capacity or link.reverse_weight)
    }
    counts = Counter(two_way.values())
    for position, (src, dst) in two_way.items():
        if counts[src, dst] == counts[dst, src]:
            entries[position] = replace(entries[position], directed=True)

    joined: list[_LinkLike] = []
    waiting: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)  # positions in `joined`
    for position, link in enumerate(entries):
        if link.directed and position not in separate:
            shared = tuple(value for name, value in vars(link).items() if name not in _PER_DIRECTION)
            if opposites := waiting[link.dst, link.src, shared]:
                number = next((other for other in opposites if joined[other].capacity == link.capacity), opposites[0])
                opposites.remove(number)
                joined[number] = _one_link(joined[number], link)
                continue
            waiting[link.src, link.dst, shared].append(len(joined))
        joined.append(link)
    return joined


def _one_link(forward: _LinkLike, reverse: _LinkLike) -> _LinkLike:
    if reverse.capacity is None and forward.capacity is not None:  # only `capacity` can be left to a default
        forward, reverse = reverse, forward
    return replace(
        forward,
        directed=False,
        reverse_capacity=None if reverse.capacity == forward.capacity else reverse.capacity,
        reverse_weight=None if reverse.weight == forward.weight else reverse.weight,
    )


def marked_parallel(links: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Mark a network's links, in a scenario file's form, where reading would otherwise join opposite ones."""
    ends = {(link["from"], link["to"]) for link in links}
    return [link | {"parallel": True} if (link["to"], link["from"]) in ends else link for link in links]


def arc_names(ends: Iterable[tuple[str, str]]) -> list[str]:
    """Name each pair of nodes `a → b`, and `a → b #2` when it comes again."""
    seen: Counter[str] = Counter()
    names = []
    for tail, head in ends:
        name = f"{tail} → {head}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


@dataclass(frozen=True, slots=True)
class Flow:
    """Traffic from `src` to `dst`, each a host or a switch. Rates are Mbit/s and times are seconds.

    - `demand`: the most that it wants. With none, it takes all that it can get.
    - `weight`: its share relative to other flows.
    - `path`: the switches that it is pinned to, under every policy.
    - `start`, `stop`: when it sends, counted from the start of traffic.
    - `offer`: what a UDP sender sends in a run.
    - `minimum`: the least that it gets, or its demand if that is less.
    - `priority`: a higher one is served first.
    - `group`: flows with the same group share as one.
    - `congestion`: a TCP flow's congestion control, in place of the run's.
    - `size`: bytes of payload. A flow with a size is a transfer, which ends when its last byte has arrived.
    """

    name: str
    src: str
    dst: str
    demand: float | None = None
    weight: float = 1.0
    path: tuple[str, ...] | None = None
    protocol: Literal["udp", "tcp"] = "udp"
    start: float = 0.0
    stop: float | None = None
    offer: float | None = None
    minimum: float | None = None
    priority: int = 0
    group: str | None = None
    congestion: str | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.path is not None:
            object.__setattr__(self, "path", tuple(self.path))
        if self.start or self.demand or self.offer or self.minimum:  # most of a backbone's pairs state none
            for name in ("demand", "offer", "start", "minimum"):
                value = getattr(self, name)
                if value is not None and not 0 <= value < math.inf:
                    raise self._error(f"{name} must be finite and not negative, not {value}")
        if not 0 < self.weight < math.inf:
            raise self._error(f"weight must be finite and above zero, not {self.weight}")
        if self.stop is not None and not self.stop > self.start:
            raise self._error("stop must come after start")
        if self.protocol not in ("udp", "tcp"):
            raise self._error(f"protocol must be udp or tcp, not {self.protocol!r}")
        if self.src == self.dst:
            raise self._error(f"src and dst are both {self.src}")
        if type(self.priority) is not int or self.priority:
            object.__setattr__(self, "priority", self._checked_priority(self.priority))
        if self.group is not None and not (isinstance(self.group, str) and self.group):
            raise self._error(f"group must be a name, not {self.group!r}")
        if self.congestion is not None:
            fault = congestion_fault(self.congestion, self.protocol)
            if fault:
                raise self._error(f"congestion {fault}")
        if self.size is not None:
            object.__setattr__(self, "size", self._checked_size(self.size))

    def _checked_priority(self, value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or abs(int(value)) > MAX_PRIORITY:
            raise self._error(f"priority must be a whole number within ±{MAX_PRIORITY:,}, not {value!r}")
        return int(value)

    def _checked_size(self, value: Any) -> int:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and 1 <= value <= MAX_SIZE and value % 1 == 0):
            raise self._error(f"size must be a whole number of bytes above zero, not {value!r}")
        return int(value)

    def _error(self, cause: str) -> InputError:
        return InputError(cause, subject=Subject("flow", self.name))


def scaled_flow(flow: Flow, factor: float) -> Flow:
    """Multiply a flow's rates by `factor`, and its size with them."""
    return replace(
        flow,
        demand=scaled_rate(flow.demand, factor),
        offer=scaled_rate(flow.offer, factor),
        minimum=scaled_rate(flow.minimum, factor),
        size=None if flow.size is None else max(1, round(flow.size * factor)),
    )


def congestion_fault(name: object, protocol: str) -> str | None:
    """Say what is wrong with the name of a flow's congestion control, or return None."""
    if not (isinstance(name, str) and _CONGESTION_NAME.fullmatch(name)):
        return f"must be a name such as cubic or bbr, not {name!r}"
    if protocol != "tcp":
        return "is for TCP; give the flow the protocol tcp"
    return None


@dataclass(frozen=True)
class Group:
    """A tenant. Its flows together rise in proportion to `weight`, and get no more than `limit` Mbit/s."""

    weight: float = 1.0
    limit: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 < self.weight < math.inf):
            raise InputError(f"weight must be finite and above zero, not {self.weight!r}")
        if self.limit is not None and not (isinstance(self.limit, Real) and 0 <= self.limit < math.inf):
            raise InputError(f"limit must be finite and not negative, not {self.limit!r}")


def as_groups(given: Mapping[str, Group | Mapping[str, Any]]) -> dict[str, Group]:
    """Return groups by name, from a mapping whose values are each a `Group` or its fields."""
    if not isinstance(given, Mapping):
        raise InputError(f"expected a mapping from names to groups, not {type(given).__name__}", place=("groups",))
    groups = {}
    for name, group in given.items():
        subject = Subject("group", str(name))
        if isinstance(group, Mapping) and set(group) <= {"weight", "limit"}:
            try:
                group = Group(**group)
            except InputError as error:
                raise InputError(error.cause, subject=subject) from None
        if not isinstance(group, Group):
            raise InputError(f"expected a Group, or its weight and limit by name, not {group!r}", subject=subject)
        groups[subject.name] = group
    return groups


class FlowNames:
    """Generates names for flows that have none: `a→b`, then `a→b#2` and so on, avoiding those that are `taken`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)
        self._uses: Counter[str] = Counter()

    def make(self, src: str, dst: str) -> str:
        """Return an unused name for a flow from `src` to `dst`, and mark it as taken."""
        name = stem = f"{src}→{dst}"
        while name in self.taken:
            self._uses[stem] += 1
            name = f"{stem}#{self._uses[stem] + 1}"
        self.taken.add(name)
        return name


def on_the_wire(size: float, protocol: str) -> float:
    """Return the bytes of the frames that carry `size` bytes of payload, all but the last of them full."""
    return size + math.ceil(size / FULL_PAYLOAD) * HEADERS[protocol]


def wire_bytes(flow: Flow) -> float:
    """Return the bytes that a transfer puts on the wire, if nothing is lost."""
    return on_the_wire(flow.size or 0, flow.protocol)


FlowLike: TypeAlias = Flow | tuple[Hashable, Hashable] | tuple[Hashable, Hashable, float | str | None]


def network_from_graph(graph: nx.Graph[Any], capacity: str | float = "capacity") -> Network:
    """Build a network from a NetworkX graph. Each node becomes a switch called `str(node)`.

    `capacity` is the edge attribute that holds the capacities, or one number of Mbit/s for all. The attributes
    `delay` and `weight` are read too, the latter if it is above zero. The edges of a directed graph lead one way, and
    loops are left out.

    >>> import networkx as nx
    >>> network_from_graph(nx.path_graph(2), capacity=10).links == (Link("0", "1", 10),)
    True
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise InputError(f"expected a fairmeter.Network or a NetworkX graph, not {type(graph).__name__}")
    nodes: dict[str, Hashable] = {}
    for node in graph:
        other = nodes.setdefault(str(node), node)
        if other is not node:
            raise InputError(f"the nodes {other!r} and {node!r} would both be called {node}; relabel one")
    names = {node: name for name, node in nodes.items()}
    links = []
    for tail, head, attributes in graph.edges(data=True):
        src, dst = names[tail], names[head]
        if src == dst:
            continue
        edge = Subject("edge", f"{src} - {dst}")
        stated_rate = attributes.get(capacity) if isinstance(capacity, str) else capacity
        if stated_rate is None:
            raise InputError(
                f"it has no attribute {capacity!r}; set it, or give another attribute or one rate for all, "
                "as in network_from_graph(graph, capacity=10)",
                subject=edge,
            )
        rate = _parse_field(parse_rate, stated_rate, "capacity", subject=edge)
        delay = _parse_field(parse_time, attributes.get("delay") or 0, "delay", subject=edge)
        weight = float(attributes["weight"]) if is_weight(attributes.get("weight")) else 1.0
        links.append(Link(src, dst, rate, delay, directed=graph.is_directed(), weight=weight))
    return Network(tuple(paired(links) if graph.is_directed() else links), switches=tuple(nodes))


def as_flows(given: Iterable[FlowLike]) -> tuple[Flow, ...]:
    """Convert flows, `(src, dst)` and `(src, dst, demand)` into flows whose nodes are names.

    A tuple becomes a flow called `src→dst`.
    """
    if isinstance(given, Mapping) and callable(given):
        given = list(given())  # `graph.edges`, without a multigraph's keys, which would be taken for demands
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        cause = f"expected a list of flows or of (src, dst) pairs, not {type(given).__name__}"
        raise InputError(cause, place=("flows",))
    items: tuple[Any, ...] = tuple(given)
    names = FlowNames(item.name for item in items if isinstance(item, Flow))
    flows = []
    for number, item in enumerate(items):
        if isinstance(item, Flow):
            flows.append(_with_named_nodes(item))
        elif isinstance(item, tuple | list) and len(item) in (2, 3):
            src, dst = str(item[0]), str(item[1])
            demand = None
            if len(item) == 3 and item[2] is not None:
                demand = _parse_field(parse_rate, item[2], "demand", place=("flows", number))
            flows.append(Flow(names.make(src, dst), src, dst, demand))
        else:
            cause = f"expected a Flow, (src, dst) or (src, dst, demand), not {item!r}"
            raise InputError(cause, place=("flows", number))
    return tuple(flows)


def _with_named_nodes(flow: Flow) -> Flow:
    """Replace the graph nodes in a flow, such as integers, by their names."""
    if type(flow.src) is str and type(flow.dst) is str and flow.path is None:
        return flow
    path = None if flow.path is None else tuple(map(str, flow.path))
    if (str(flow.src), str(flow.dst), path) == (flow.src, flow.dst, flow.path):
        return flow
    return replace(flow, src=str(flow.src), dst=str(flow.dst), path=path)


def _parse_field(
    parse: Callable[[object], float], value: object, field: str, *, place: Place = (), subject: Subject | None = None
) -> float:
    """Parse a value, naming its `field` and its owner in any error."""
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{field}: {error}", place=place, subject=subject) from None
