"""A topology as a source gives it, before missing capacities are filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fairmeter._network import Host, Link, Network

DEFAULT_CAPACITY = 10.0  # Mbit/s


@dataclass(frozen=True)
class Edge:
    """A link whose capacity may be unknown."""

    src: str
    dst: str
    capacity: float | None = None
    delay: float = 0.0
    directed: bool = False
    up: bool = True


@dataclass(frozen=True)
class Topology:
    """What an importer returns. `demands` are (source, destination, Mbit/s), and `warnings` say what it assumed."""

    edges: tuple[Edge, ...] = ()
    switches: tuple[str, ...] = ()
    hosts: tuple[Host, ...] = ()
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    demands: tuple[tuple[str, str, float], ...] = ()
    warnings: tuple[str, ...] = ()

    def network(self, capacity: float) -> Network:
        """The network in which links of unknown capacity have `capacity`."""
        links = tuple(
            Link(edge.src, edge.dst, edge.capacity or capacity, edge.delay, edge.directed, edge.up)
            for edge in self.edges
        )
        return Network(links, self.hosts, self.switches, self.positions)
