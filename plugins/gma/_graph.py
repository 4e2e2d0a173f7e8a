"""A network with an allocation matrix at every switch, and the paths through it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Host, InputError, Network, suggest
from fairmeter.plugins.gma._formulas import Hop
from fairmeter.plugins.gma._matrices import LOCAL, Interfaces, Matrix, given, proportional
from fairmeter.plugins.gma._shortest import between


class AllocationGraph:
    """The paper's allocation graph. `matrices[switch][from][to]` is as the policy's option of that name.

    A switch has one interface for each neighbour, on the widest link to it, and a local one for its hosts.
    A link that is down keeps its entries, so that a failure changes no allocation on another path. If a narrower
    link stands in for it, the paths over that one lose in proportion.
    """

    def __init__(
        self, network: Network, matrices: Mapping[str, Mapping[str, Mapping[str, float | str]]] | None = None
    ) -> None:
        self.network = network
        self._names = sorted(network.switches)
        self._ranks = {name: rank for rank, name in enumerate(self._names)}
        # The widest link from each switch to each neighbour: of all, and of those that are up.
        self._wires: dict[str, dict[str, tuple[float, float]]] = {name: {} for name in self._names}
        for link in network.links:
            backward = 0.0 if link.directed else link.capacity
            for tail, head, capacity in (link.src, link.dst, link.capacity), (link.dst, link.src, backward):
                built, working = self._wires[tail].get(head, (0.0, 0.0))
                self._wires[tail][head] = max(built, capacity), max(working, capacity * link.up)
        self._hosts: defaultdict[str, list[Host]] = defaultdict(list)
        for host in network.hosts:
            self._hosts[host.switch].append(host)
        self._given = frozenset(matrices or ())
        self._matrices: dict[str, Matrix] = {}
        for switch, entries in (matrices or {}).items():
            self._require([switch], f"options.gma.matrices.{switch}")
            self._matrices[switch] = given(self._interfaces(switch), entries, network.scale)

    def matrix(self, switch: str) -> dict[str, dict[str, float]]:
        """A switch's pair allocations as `[from][to]`, in Mbit/s."""
        self._require([switch], "matrix")
        matrix = self._matrix(switch)
        names = [*matrix.neighbours, LOCAL]
        rows = (dict(zip(names, row, strict=True)) for row in matrix.pairs.tolist())
        return dict(zip(names, rows, strict=True))

    def hops(self, path: Sequence[str]) -> list[Hop]:
        """What the formulas need of a path of switches, from local interface to local interface. It may loop."""
        self._require(path, "path")
        for tail, head in pairwise(path):
            if head not in self._wires[tail]:
                raise InputError(f"path: no link joins {tail} and {head}")
        around = [None, *path, None]
        return [self._matrix(switch).hop(around[at], around[at + 2]) for at, switch in enumerate(path)]

    def paths(self, src: str, dst: str, count: int = 1) -> list[tuple[str, ...]]:
        """The `count` loop-free paths of the fewest hops, or all that exist.

        Ties go to the path whose switches' names sort first, so the first path is every policy's default.
        """
        self._require([src, dst], "paths")
        if count < 1:
            raise InputError(f"paths: the count must be at least 1, not {count}")
        found = between(self._successors, self._ranks[src], self._ranks[dst], count)
        return [tuple(self._names[rank] for rank in path) for path in found]

    def _require(self, switches: Sequence[str], where: str) -> None:
        for name in switches:
            if name not in self._ranks:
                raise InputError(f"{where}: no switch is called {name}; {suggest(str(name), self._names)}")

    def _interfaces(self, switch: str) -> Interfaces:
        neighbours = tuple(sorted(self._wires[switch]))
        inward = np.array([self._wires[name][switch][0] for name in neighbours], dtype=np.float64)
        outward, working = np.array([self._wires[switch][name] for name in neighbours]).reshape(-1, 2).T
        remaining = np.divide(working, outward, out=np.ones(len(neighbours)), where=working > 0)
        return Interfaces(switch, neighbours, inward, outward, tuple(self._hosts[switch]), remaining)

    def _matrix(self, switch: str) -> Matrix:
        if switch not in self._matrices:
            self._matrices[switch] = proportional(self._interfaces(switch))
        return self._matrices[switch]

    @cached_property
    def _working(self) -> csr_array:
        """Who can send to whom. Switches are numbered by name, so the order of a file breaks no tie."""
        ranks = self._ranks
        ends = [(ranks[tail], ranks[head]) for tail, own in self._wires.items() for head in own if own[head][1]]
        tails, heads = np.array(ends, dtype=np.int32).reshape(-1, 2).T
        working = csr_array((np.ones(len(ends)), (tails, heads)), shape=(len(ranks), len(ranks)))
        working.sort_indices()
        return working

    @cached_property
    def _successors(self) -> list[list[int]]:
        heads, starts = self._working.indices.tolist(), self._working.indptr.tolist()
        return [heads[start:end] for start, end in pairwise(starts)]
