"""One switch's allocation matrix: given and checked, or made by the proportional recipe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fairmeter import Floats, Host, InputError, parse_rate, suggest
from fairmeter.plugins.gma._formulas import Hop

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
