"""The allocation graph: a matrix at every switch, and the shortest paths between switches.

Cost: a matrix is quadratic in its switch's degree, and is built when it is first needed.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Host, InputError, Network, parse_rate, suggest
from fairmeter.plugins.gma._formulas import LOCAL, Hop

_ROUNDING = 1e-12  # relative

RankPath = tuple[int, ...]  # switches, by their ranks in the order of names
Successors = Sequence[Sequence[int]]  # for each rank, in rising order, the ranks that it can send to


@dataclass(frozen=True, eq=False)
class Interfaces:
    """A switch's neighbours, the capacity from and to each of them as built, and its hosts.

    `working_fractions` is what is left of each outward capacity where a narrower link stands in for a failed one.
    """

    switch: str
    neighbours: tuple[str, ...]
    inward: Floats
    outward: Floats
    working_fractions: Floats
    hosts: tuple[Host, ...]

    @cached_property
    def _access_capacities(self) -> list[float]:
        return sorted((host.capacity or math.inf for host in self.hosts), reverse=True)

    @property
    def access_capacity(self) -> float:
        """The capacity of the widest access link, which bounds the local interface."""
        return self._access_capacities[0] if self.hosts else math.inf

    @property
    def slowest_host(self) -> Host | None:
        """The first host with the narrowest access link, if any has a capacity."""
        return min((host for host in self.hosts if host.capacity), key=lambda host: host.capacity or 0, default=None)

    @property
    def max_capacity(self) -> float:
        """The largest capacity to or from a neighbour."""
        return float(max(self.inward.max(initial=0.0), self.outward.max(initial=0.0)))

    @property
    def local_capacity(self) -> float:
        """The local interface's capacity. The widest access link keeps room for the next widest host's traffic."""
        access = self.access_capacity
        if len(self.hosts) > 1 and access < math.inf:
            access -= self._access_capacities[1] / (len(self.neighbours) + 1)
        return min(self.max_capacity, access)

    def host_capacity(self, host: Host) -> float:
        """Return what a slower host's own interface may pass to and from other switches.

        Traffic among hosts counts as one more neighbour on its access link.
        """
        degree = len(self.neighbours)
        return min(self.local_capacity, (host.capacity or math.inf) * degree / (degree + 1))


@dataclass(frozen=True, eq=False)
class AllocationMatrix:
    """Pair allocations in Mbit/s, with a row for each ingress and a column for each egress. The local one is last.

    `internal` is the allocation for traffic between the switch's own hosts, which may be infinite.
    `working_fractions` scales the paths that leave for each neighbour, and `local_fraction` those that start or end
    here.
    """

    neighbours: tuple[str, ...]
    pairs: Floats
    internal: float
    working_fractions: Floats
    local_fraction: float = 1.0

    def __post_init__(self) -> None:
        self.pairs.setflags(write=False)

    @cached_property
    def index(self) -> Mapping[str | None, int]:
        """Each interface's row and column. `None` is the local one."""
        return {name: index for index, name in enumerate((*self.neighbours, None))}

    @cached_property
    def usable(self) -> Floats:
        """The entries scaled by both fractions. The sums stay those of `pairs`, so that no other path is affected."""
        if self.local_fraction == 1 and np.all(self.working_fractions == 1):
            return self.pairs
        usable: Floats = self.pairs * np.append(self.working_fractions, self.local_fraction)
        usable[-1] *= self.local_fraction
        return usable

    @cached_property
    def divergents(self) -> Floats:
        """The sum of each row."""
        sums: Floats = self.pairs.sum(axis=1)
        sums.setflags(write=False)
        return sums

    @cached_property
    def convergents(self) -> Floats:
        """The sum of each column."""
        sums: Floats = self.pairs.sum(axis=0)
        sums.setflags(write=False)
        return sums

    def hop(self, ingress: str | None, egress: str | None) -> Hop:
        """Return the numbers for a path through two interfaces."""
        if ingress is None and egress is None:
            return Hop(self.internal, self.internal, self.internal)
        row = self.index[ingress]
        column = self.index[egress]
        return Hop(self.usable.item(row, column), self.divergents.item(row), self.convergents.item(column))


def as_divisors(sums: Floats) -> Floats:
    """Replace zero sums of rows or columns by one. They only ever divide entries that are zero."""
    return np.where(sums > 0, sums, 1.0)


def _proportional_matrix(interfaces: Interfaces) -> AllocationMatrix:
    """Build the matrix of section 5.1, with a zero diagonal."""
    size = len(interfaces.neighbours) + 1
    inward = np.append(interfaces.inward, interfaces.local_capacity)
    outward = np.append(interfaces.outward, interfaces.local_capacity)
    pairs = np.repeat(inward[:, None], size, axis=1)
    pairs[:, -1] = inward > 0
    np.fill_diagonal(pairs, 0)
    column_sums = pairs.sum(axis=0)
    pairs *= np.divide(outward, column_sums, out=np.zeros(size), where=column_sums > 0)
    row_sums = pairs.sum(axis=1)
    pairs *= np.divide(inward, row_sums, out=np.ones(size), where=row_sums > inward)[:, None]

    internal = interfaces.access_capacity - interfaces.local_capacity
    if internal == 0:  # a lone host; the policy makes room for this share if a flow needs it
        internal = interfaces.access_capacity / size
    return AllocationMatrix(interfaces.neighbours, pairs, internal, interfaces.working_fractions)


def _configured_matrix(
    interfaces: Interfaces, entries: Mapping[str, Mapping[str, float | str]], scale: float
) -> AllocationMatrix:
    """Build a matrix as the user wrote it, times the network's `scale`. It must fit the links and the hosts."""
    where = f"options.gma.matrices.{interfaces.switch}"
    if LOCAL in interfaces.neighbours:
        raise InputError(f"{where}: a neighbour is called {LOCAL}, like the local interface; rename that switch")
    names = [*interfaces.neighbours, LOCAL]

    def index_of(name: str, parent: str) -> int:
        if name in names:
            return names.index(name)
        if any(host.name == name for host in interfaces.hosts):
            raise InputError(f"{parent}.{name}: hosts are behind the local interface; write {LOCAL}")
        raise InputError(f"{parent}.{name}: {name} is not a neighbour of {interfaces.switch}; {suggest(name, names)}")

    pairs = np.zeros((len(names), len(names)))
    for ingress, rates in entries.items():
        row = index_of(ingress, where)
        for egress, rate in rates.items():
            pairs[row, index_of(egress, f"{where}.{ingress}")] = parse_rate(rate) * scale
    matrix = AllocationMatrix(interfaces.neighbours, pairs, pairs.item(-1, -1), interfaces.working_fractions)

    slowest = interfaces.slowest_host
    narrowest = slowest.capacity if slowest and slowest.capacity else math.inf
    for direction, sums, capacities in (
        ("from", matrix.divergents, interfaces.inward),
        ("to", matrix.convergents, interfaces.outward),
    ):
        for name, total, capacity in zip(names, sums, [*capacities, narrowest], strict=True):
            if total <= capacity * (1 + _ROUNDING):
                continue
            link = f"the link {direction} {name}"
            if name == LOCAL and slowest:
                link = f"host {slowest.name}'s access link"
            fault = f"carries only {capacity / scale:.12g}" if capacity else "is directed the other way"
            raise InputError(
                f"{where}: the entries {direction} {name} add up to {total / scale:.12g} Mbit/s, but {link} {fault}"
            )
    return matrix


class _WidestLink(NamedTuple):
    """The largest capacity from one switch to a neighbour: of all links, and of those that are up."""

    built: float = 0.0
    working: float = 0.0


class AllocationGraph:
    """The paper's allocation graph. `matrices[switch][from][to]` is as the policy's option of that name.

    A switch has one interface for each neighbour, on the widest link to it, and a local one for its hosts.
    A host that is slower than another on its switch has an interface of its own, behind the local one.
    A link that is down keeps its entries, so that a failure changes no allocation on another path. If a narrower
    link stands in for it, the paths over that one lose in proportion.

    Switches are ranked by name, so that the order of a file breaks no tie. Members with a leading underscore are
    shared within this package.
    """

    def __init__(
        self, network: Network, matrices: Mapping[str, Mapping[str, Mapping[str, float | str]]] | None = None
    ) -> None:
        self.network = network
        self._names = sorted(network.switches)
        self._ranks = {name: rank for rank, name in enumerate(self._names)}
        self._links: dict[str, dict[str, _WidestLink]] = {name: {} for name in self._names}
        for link in network.links:
            self._add_arc(link.src, link.dst, link.capacity, is_up=link.up)
            self._add_arc(link.dst, link.src, 0.0 if link.directed else link.line_rates[1], is_up=link.up)
        self._hosts: defaultdict[str, list[Host]] = defaultdict(list)
        for host in network.hosts:
            self._hosts[host.switch].append(host)

        self._matrices: dict[str, AllocationMatrix] = {}
        for switch, entries in (matrices or {}).items():
            self._require_switches([switch], f"options.gma.matrices.{switch}")
            self._matrices[switch] = _configured_matrix(self._interfaces(switch), entries, network.scale)
        self._configured = frozenset(self._matrices)

    def matrix(self, switch: str) -> dict[str, dict[str, float]]:
        """Return a switch's pair allocations as `[from][to]`, in Mbit/s."""
        self._require_switches([switch], "matrix")
        matrix = self._matrix(switch)
        names = [*matrix.neighbours, LOCAL]
        rows = (dict(zip(names, row, strict=True)) for row in matrix.pairs.tolist())
        return dict(zip(names, rows, strict=True))

    def hops(self, path: Sequence[str]) -> list[Hop]:
        """Return what the formulas need of a path of switches, from local interface to local interface. It may loop."""
        self._require_switches(path, "path")
        for tail, head in pairwise(path):
            if head not in self._links[tail]:
                raise InputError(f"path: no link joins {tail} and {head}")
        padded = [None, *path, None]
        return [self._matrix(switch).hop(padded[index], padded[index + 2]) for index, switch in enumerate(path)]

    def paths(self, src: str, dst: str, count: int = 1) -> list[tuple[str, ...]]:
        """Return the `count` loop-free paths of the fewest hops, or all that exist.

        Ties go to the path whose switches' names sort first, so the first path is every policy's default.
        """
        self._require_switches([src, dst], "paths")
        if count < 1:
            raise InputError(f"paths: the count must be at least 1, not {count}")
        paths = _k_shortest_paths(self._successors, self._ranks[src], self._ranks[dst], count)
        return [tuple(self._names[rank] for rank in path) for path in paths]

    def _add_arc(self, tail: str, head: str, capacity: float, *, is_up: bool) -> None:
        widest = self._links[tail].get(head, _WidestLink())
        working = capacity if is_up else 0.0
        self._links[tail][head] = _WidestLink(max(widest.built, capacity), max(widest.working, working))

    def _require_switches(self, names: Sequence[str], where: str) -> None:
        for name in names:
            if name not in self._ranks:
                raise InputError(f"{where}: no switch is called {name}; {suggest(str(name), self._names)}")

    def _interfaces(self, switch: str) -> Interfaces:
        links = self._links[switch]
        neighbours = tuple(sorted(links))
        outward = np.array([links[name].built for name in neighbours], dtype=np.float64)
        working = np.array([links[name].working for name in neighbours], dtype=np.float64)
        return Interfaces(
            switch=switch,
            neighbours=neighbours,
            inward=np.array([self._links[name][switch].built for name in neighbours], dtype=np.float64),
            outward=outward,
            working_fractions=np.divide(working, outward, out=np.ones(len(neighbours)), where=working > 0),
            hosts=tuple(self._hosts[switch]),
        )

    def _matrix(self, switch: str) -> AllocationMatrix:
        if switch not in self._matrices:
            self._matrices[switch] = _proportional_matrix(self._interfaces(switch))
        return self._matrices[switch]

    @cached_property
    def _adjacency(self) -> csr_array:
        """The working arcs, by rank."""
        arcs = [
            (self._ranks[tail], self._ranks[head])
            for tail, links in self._links.items()
            for head, link in links.items()
            if link.working
        ]
        tails, heads = np.array(arcs, dtype=np.int32).reshape(-1, 2).T
        size = len(self._names)
        adjacency = csr_array((np.ones(len(arcs)), (tails, heads)), shape=(size, size))
        adjacency.sort_indices()
        return adjacency

    @cached_property
    def _successors(self) -> Successors:
        heads = self._adjacency.indices.tolist()
        return [heads[start:end] for start, end in pairwise(self._adjacency.indptr.tolist())]


def _k_shortest_paths(successors: Successors, source: int, target: int, count: int) -> list[RankPath]:
    """Find one pair's first `count` loop-free paths, by hops and then by ranks, with Yen's algorithm."""
    first = (source,) if source == target else _shortest_completion(successors, (source,), target, set())
    paths: list[RankPath] = []
    candidates = {first} if first else set()
    while candidates:
        best = min(candidates, key=lambda path: (len(path), path))
        candidates.remove(best)
        paths.append(best)
        if len(paths) == count:
            break
        for length in range(1, len(best)):
            root = best[:length]
            barred = {path[length] for path in paths if path[:length] == root}
            if detour := _shortest_completion(successors, root, target, barred):
                candidates.add(detour)
    return paths


def _shortest_completion(successors: Successors, root: RankPath, target: int, barred: set[int]) -> RankPath | None:
    """Find, breadth first, the best path that begins with `root` and whose next node is not `barred`."""
    seen = set(root)
    queue = [(*root, node) for node in successors[root[-1]] if node not in seen and node not in barred]
    for path in queue:
        if path[-1] == target:
            return path
        seen.add(path[-1])
    for path in queue:
        for node in successors[path[-1]]:
            if node == target:
                return (*path, node)
            if node not in seen:
                seen.add(node)
                queue.append((*path, node))
    return None


def k_shortest_paths_from(successors: Successors, source: int, count: int) -> Iterator[list[RankPath]]:
    """Yield the first `count` paths to every other node, as lists of paths of one length, shortest first.

    One breadth-first search keeps `count` paths for each node. A path that a full node refuses can still matter to
    its successor, but only if two of the kept ones reach that successor by the same prefix: otherwise they give it
    `count` better paths of its own. Those few successors are left to Yen's algorithm.
    """
    kept: list[list[RankPath]] = [[] for _ in successors]
    unfilled = set(range(len(successors))) - {source}
    from_yen: defaultdict[int, list[RankPath]] = defaultdict(list)  # by length
    level: list[RankPath] = [(source,)]
    length = 1
    while level or from_yen:
        length += 1
        next_level = from_yen.pop(length, [])
        for path in level:
            for node in unfilled.intersection(successors[path[-1]]):
                if node not in path:
                    extended = (*path, node)
                    next_level.append(extended)
                    kept[node].append(extended)
                    if len(kept[node]) == count:
                        unfilled.remove(node)
        level = sorted(next_level)

        for full in {path[-1] for path in level} - unfilled:
            for node in _shared_prefix_ends(kept[full], unfilled):
                if node in successors[full]:
                    unfilled.remove(node)
                    kept[node] = _k_shortest_paths(successors, source, node, count)
                    for path in kept[node]:
                        if len(path) > length:
                            from_yen[len(path)].append(path)
        if level:
            yield level


def _shared_prefix_ends(paths: Sequence[RankPath], nodes: set[int]) -> set[int]:
    """Return those of the `nodes` that two of the paths reach by the same prefix."""
    prefixes = [path[:length] for path in paths for length, node in enumerate(path, 1) if node in nodes]
    return {prefix[-1] for prefix in prefixes if prefixes.count(prefix) > 1}
