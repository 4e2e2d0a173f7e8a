"""Switches, links and hosts. Rates are Mbit/s and times are seconds."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fairmeter._errors import InputError, Subject
from fairmeter._model._arrays import Floats, Ints, frozen
from fairmeter._model._units import scaled_rate

_LinkLike = TypeVar("_LinkLike", bound=Any)  # a dataclass with the fields of a Link


@dataclass(frozen=True)
class Link:
    """A wire between two switches, with `capacity` in each direction.

    Allocations may use a `directed` link only from `src` to `dst`; the wire still carries replies. In a run it loses
    the share `loss` of the packets each way, at random, and each packet's delay is up to `jitter` more or less.
    """

    src: str
    dst: str
    capacity: float
    delay: float = 0.0
    directed: bool = False
    up: bool = True
    loss: float = 0.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        subject = Subject("link", f"{self.src} - {self.dst}")
        if self.src == self.dst:
            raise InputError("a link must join two different switches", subject=subject)
        if not 0 < self.capacity < math.inf:
            raise InputError(f"capacity must be finite and above zero, not {self.capacity}", subject=subject)
        if not 0 <= self.delay < math.inf:
            raise InputError(f"delay must be finite and not negative, not {self.delay}", subject=subject)
        if not 0 <= self.jitter < math.inf:
            raise InputError(f"jitter must be finite and not negative, not {self.jitter}", subject=subject)
        if not 0 <= self.loss < 1:
            raise InputError(f"loss must be a share below 1, such as 0.02 for 2%, not {self.loss}", subject=subject)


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
            forward = link.capacity if link.up else 0.0
            rates += [forward, 0.0 if link.directed else forward]
        for host in self.hosts:
            access = math.inf if host.capacity is None else host.capacity
            rates += [access, access]
        for arc, rate in self.reserved:
            rates[arc] = max(0.0, rates[arc] - rate)
        return frozen(np.array(rates, dtype=np.float64))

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
            links=tuple(replace(link, capacity=link.capacity * factor) for link in self.links),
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


def paired(links: Iterable[_LinkLike]) -> list[_LinkLike]:
    """Join each directed link with an equal one in the other direction, since the two are one wire."""
    joined: list[_LinkLike] = []
    unpaired: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)  # positions in `joined`
    for link in links:
        properties = link.capacity, link.delay, link.loss, link.jitter
        if link.directed:
            opposites = unpaired[link.dst, link.src, properties]
            if opposites:
                number = opposites.pop()
                joined[number] = replace(joined[number], directed=False)
                continue
            unpaired[link.src, link.dst, properties].append(len(joined))
        joined.append(link)
    return joined


def arc_names(ends: Iterable[tuple[str, str]]) -> list[str]:
    """Name each pair of nodes `a → b`, and `a → b #2` when it comes again."""
    seen: Counter[str] = Counter()
    names = []
    for tail, head in ends:
        name = f"{tail} → {head}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names
