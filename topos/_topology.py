"""A topology as its source gives it, before missing capacities are filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fairmeter._errors import InputError
from fairmeter._model import Flow, Host, Link, LinkFields, Network
from fairmeter._units import parse_number

DEFAULT_CAPACITY = 10.0  # Mbit/s
LISTED_BOTH_WAYS = (
    "a pair that is listed each way is one link, with a capacity for each direction; "
    "for parallel links, add ,directed=false to the file's name"
)
BAD_WEIGHTS = "weights that are not numbers above zero count as 1"

Demand = tuple[str, str, float]
"""A source, a destination and a rate in Mbit/s."""


def parse_weight(text: str) -> float | None:
    """Parse a link's weight in another program's file, where the word may mean anything. Return None if it is none."""
    try:
        return parse_number(text) or None
    except InputError:
        return None


@dataclass(frozen=True)
class Edge(LinkFields[float | None]):
    """A `Link` whose capacity may be unknown."""

    def link(self, default_capacity: float) -> Link:
        """Make the link, with `default_capacity` (Mbit/s) if its own is unknown."""
        return Link(**vars(replace(self, capacity=self.capacity or default_capacity)))


@dataclass(frozen=True)
class Topology:
    """What a reader or a generator returns.

    `demands` come with a file. `flows` and the policies' `options` come with a generator.
    """

    edges: tuple[Edge, ...] = ()
    switches: tuple[str, ...] = ()
    hosts: tuple[Host, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    demands: tuple[Demand, ...] = ()
    warnings: tuple[str, ...] = ()
    flows: tuple[Flow, ...] = ()
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def network(self, capacity: float) -> Network:
        """Make the network, giving `capacity` (Mbit/s) to links that have none."""
        links = tuple(edge.link(capacity) for edge in self.edges)
        return Network(links, self.hosts, self.switches, self.positions)


class GeneratedTopology(Topology):
    """A generator's topology, in which the hosts' access links get the default capacity too."""

    def network(self, capacity: float) -> Network:
        hosts = tuple(replace(host, capacity=capacity) if host.capacity is None else host for host in self.hosts)
        return replace(super().network(capacity), hosts=hosts)
