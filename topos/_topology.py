"""A topology as a source gives it, before missing capacities are filled in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fairmeter._model import Flow, Host, Link, Network

DEFAULT_CAPACITY = 10.0  # Mbit/s
BOTH_WAYS = (
    "links that are listed both ways become two parallel links, with twice the capacity; "
    "if each is one direction, add ,directed=true to the file's name"
)


@dataclass(frozen=True)
class Edge:
    """A link whose capacity may be unknown."""

    src: str
    dst: str
    capacity: float | None = None
    delay: float = 0.0
    directed: bool = False
    up: bool = True
    loss: float = 0.0
    jitter: float = 0.0


@dataclass(frozen=True)
class Topology:
    """What a reader or a generator returns. `demands` are (source, destination, Mbit/s).

    `flows` are those that a generated network is known for, and `options` are the policies' options for it.
    """

    edges: tuple[Edge, ...] = ()
    switches: tuple[str, ...] = ()
    hosts: tuple[Host, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    demands: tuple[tuple[str, str, float], ...] = ()
    warnings: tuple[str, ...] = ()
    flows: tuple[Flow, ...] = ()
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def network(self, capacity: float) -> Network:
        """The network in which links of unknown capacity have `capacity`."""
        links = tuple(
            Link(
                edge.src,
                edge.dst,
                edge.capacity or capacity,
                edge.delay,
                edge.directed,
                edge.up,
                edge.loss,
                edge.jitter,
            )
            for edge in self.edges
        )
        return Network(links, self.hosts, self.switches, self.positions)


class Generated(Topology):
    """What a generator returns. Its hosts' links have a limit, like all others."""

    def network(self, capacity: float) -> Network:
        hosts = tuple(replace(host, capacity=host.capacity or capacity) for host in self.hosts)
        return replace(super().network(capacity), hosts=hosts)
