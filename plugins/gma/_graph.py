"""A network with an allocation matrix at every switch, and the paths through it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Host, InputError, Network, parse_rate, suggest
from fairmeter.plugins.gma._formulas import Hop

Path = tuple[int, ...]
Successors = Sequence[Sequence[int]]


def between(successors: Successors, source: int, target: int, count: int) -> list[Path]:
    """The best `count` paths of one pair, or all that exist, by Yen's algorithm."""
    first = (source,) if source == target else _completed(successors, (source,), target, set())
    found: list[Path] = []
    waiting = {first} if first else set()
    while waiting:
        best = min(waiting, key=lambda path: (len(path), path))
        waiting.remove(best)
        found.append(best)
        if len(found) == count:
            break
        for end in range(1, len(best)):
            taken = {path[end] for path in found if path[:end] == best[:end]}
            if detour := _completed(successors, best[:end], target, taken):
                waiting.add(detour)
    return found


def _completed(successors: Successors, start: Path, target: int, taken: set[int]) -> Path | None:
    """The best path that begins with `start` and goes on to none of `taken` next."""
    seen = set(start)
    queue = [(*start, node) for node in successors[start[-1]] if node not in seen and node not in taken]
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


def from_source(successors: Successors, source: int, count: int) -> Iterator[list[Path]]:
    """What `between` gives for every other node, as lists of paths of one length, shortest first.

    One breadth-first search keeps `count` paths for each node. A path that a full node refuses can still matter
    to its successor, but only if two of the kept ones reach that successor the same way: otherwise they give it
    `count` better paths of its own. Those few successors are handed to `between`.
    """
    kept: list[list[Path]] = [[] for _ in successors]
    unfilled = set(range(len(successors))) - {source}
    handed: defaultdict[int, list[Path]] = defaultdict(list)
    level: list[Path] = [(source,)]
    length = 1
    while level or handed:
        length += 1
        longer = handed.pop(length, [])
        for path in level:
            for node in unfilled.intersection(successors[path[-1]]):
                if node not in path:
                    longer.append((*path, node))
                    kept[node].append(longer[-1])
                    if len(kept[node]) == count:
                        unfilled.remove(node)
        level = sorted(longer)
        for node in {path[-1] for path in level} - unfilled:
            for doubtful in _forks(kept[node], unfilled):
                if doubtful in successors[node]:
                    unfilled.remove(doubtful)
                    kept[doubtful] = between(successors, source, doubtful, count)
                    for path in kept[doubtful]:
                        if len(path) > length:
                            handed[len(path)].append(path)
        if level:
            yield level


def _forks(paths: Sequence[Path], among: set[int]) -> set[int]:
    """The nodes of `among` that two of the paths reach the same way."""
    starts = [path[:end] for path in paths for end, node in enumerate(path, 1) if node in among]
    return {start[-1] for start in starts if starts.count(start) > 1}


LOCAL = "local"
_ROUNDING = 1e-12  # relative


@dataclass(frozen=True, eq=False)
class Interfaces:
    """A switch's neighbours, the capacity from and to each of them as built, and its hosts.

    `remaining` is the part of each outward capacity that is left where a narrower link stands in for a failed one.
    """

    switch: str
    neighbours: tuple[str, ...]
    inward: Floats
    outward: Floats
    hosts: tuple[Host, ...]
    remaining: Floats

    @property
    def access(self) -> float:
        """The narrowest access link. Any one host may use all of the local interface, so this bounds it."""
        return min((host.capacity or math.inf for host in self.hosts), default=math.inf)

    @property
    def widest(self) -> float:
        """The largest capacity to or from a neighbour."""
        return float(max(self.inward.max(initial=0.0), self.outward.max(initial=0.0)))

    @property
    def local(self) -> float:
        """The local interface's capacity. Traffic among hosts counts as one more neighbour on their access links."""
        degree = len(self.neighbours)
        return min(self.widest, self.access * (degree / (degree + 1) if degree and len(self.hosts) > 1 else 1))


@dataclass(frozen=True, eq=False)
class Matrix:
    """Pair allocations, a row for each way in and a column for each way out. The local interface is last.

    `inside` is the allocation for traffic between the switch's own hosts, which may be infinite.
    `remaining` is as for `Interfaces`, and `local_part` is the like for paths that start or end here.
    """

    neighbours: tuple[str, ...]
    pairs: Floats
    inside: float
    remaining: Floats
    local_part: float = 1.0

    def __post_init__(self) -> None:
        self.pairs.setflags(write=False)

    @cached_property
    def places(self) -> Mapping[str | None, int]:
        """Each interface's row and column. `None` is the local one."""
        return {name: place for place, name in enumerate((*self.neighbours, None))}

    @cached_property
    def usable(self) -> Floats:
        """The entries that paths get. The sums stay those of `pairs`, so that no other path is affected."""
        if self.local_part == 1 and np.all(self.remaining == 1):
            return self.pairs
        usable: Floats = self.pairs * np.append(self.remaining, self.local_part)
        usable[-1] *= self.local_part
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

    def hop(self, before: str | None, after: str | None) -> Hop:
        """The numbers for a path that comes from one interface and leaves by another."""
        if before is None and after is None:
            return Hop(self.inside, self.inside, self.inside)
        row, column = self.places[before], self.places[after]
        return Hop(self.usable.item(row, column), self.divergents.item(row), self.convergents.item(column))


def proportional(own: Interfaces) -> Matrix:
    """The recipe of section 5.1, with a zero diagonal."""
    degree, local = len(own.neighbours), own.local
    inward, outward = np.append(own.inward, local), np.append(own.outward, local)
    pairs = np.repeat(inward[:, None], degree + 1, axis=1)
    pairs[:, -1] = inward > 0
    np.fill_diagonal(pairs, 0)
    columns = pairs.sum(axis=0)
    pairs *= np.divide(outward, columns, out=np.zeros(degree + 1), where=columns > 0)
    rows = pairs.sum(axis=1)
    pairs *= np.divide(inward, rows, out=np.ones(degree + 1), where=rows > inward)[:, None]
    inside = own.access - local or own.access / (degree + 1)  # for a lone host, see _lone_hosts.py
    return Matrix(own.neighbours, pairs, inside, own.remaining)


def given(own: Interfaces, entries: Mapping[str, Mapping[str, float | str]], scale: float) -> Matrix:
    """A matrix as the user wrote it, times `scale`. It must fit the links and the hosts."""
    where = f"options.gma.matrices.{own.switch}"
    if LOCAL in own.neighbours:
        raise InputError(f"{where}: a neighbour is called {LOCAL}, like the local interface; rename that switch")
    names = [*own.neighbours, LOCAL]

    def place(name: str, within: str) -> int:
        if name in names:
            return names.index(name)
        if any(host.name == name for host in own.hosts):
            raise InputError(f"{within}.{name}: hosts are behind the local interface; write {LOCAL}")
        raise InputError(f"{within}.{name}: {name} is not a neighbour of {own.switch}; {suggest(name, names)}")

    pairs = np.zeros((len(names), len(names)))
    for before, rates in entries.items():
        row = place(before, where)
        for after, rate in rates.items():
            pairs[row, place(after, f"{where}.{before}")] = parse_rate(rate) * scale
    matrix = Matrix(own.neighbours, pairs, pairs.item(-1, -1), own.remaining)
    for way, sums, links in ("from", matrix.divergents, own.inward), ("to", matrix.convergents, own.outward):
        for name, total, capacity in zip(names, sums, [*links, own.access], strict=True):
            if total > capacity * (1 + _ROUNDING):
                limit = f"the link {way} {name}"
                if name == LOCAL:
                    limit = f"host {next(host.name for host in own.hosts if host.capacity == capacity)}'s access link"
                fault = f"carries only {capacity / scale:.12g}" if capacity else "is directed the other way"
                raise InputError(
                    f"{where}: the entries {way} {name} add up to {total / scale:.12g} Mbit/s, but {limit} {fault}"
                )
    return matrix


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
