"""What one path is granted."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fairmeter import Routing
from fairmeter.plugins.gma._formulas import Hop, limits, preliminary
from fairmeter.plugins.gma._graph import LOCAL, AllocationGraph


@dataclass(frozen=True)
class Grant:
    """A path's switches, what it read from each, and its allocation after each until it was dropped."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    preliminary: tuple[float, ...]

    @property
    def allocation(self) -> float:
        """What the path's flows share."""
        return self.preliminary[-1]

    @property
    def deciding(self) -> int:
        """The place of the switch that dropped the path, or else of the one that minimises equation 10."""
        if not self.allocation:
            return len(self.preliminary) - 1
        terms = limits(self.hops)
        return terms.index(min(terms))

    def ways(self, place: int) -> tuple[str, str]:
        """The interfaces by which the path enters and leaves a switch."""
        around = LOCAL, *self.nodes, LOCAL
        return around[place], around[place + 2]


class Grants:
    """The grant of each path of a routing. Each is worked out when it is first read, since most never are."""

    def __init__(self, routing: Routing, graph: AllocationGraph, threshold: float) -> None:
        self._routing, self._graph, self._threshold = routing, graph, threshold
        self._made: dict[tuple[str, ...], Grant] = {}

    def __getitem__(self, path: int) -> Grant:
        nodes = self._routing.nodes_of(path)
        if nodes not in self._made:
            hops = self._graph.hops(nodes)
            self._made[nodes] = Grant(nodes, tuple(hops), tuple(preliminary(hops, self._threshold)))
        return self._made[nodes]

    def __iter__(self) -> Iterator[Grant]:
        return map(self.__getitem__, range(len(self._routing)))
