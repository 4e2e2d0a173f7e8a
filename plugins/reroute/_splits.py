"""Paths as rows of arc numbers, and how each agent splits its demand over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairmeter import Floats, Ints, Routing

NO_ARC = -1  # pads a row on the right

Held = dict[tuple[int, ...], float]


def rows_of(routing: Routing) -> Ints:
    """A row for each path of a routing."""
    lengths = np.diff(routing.offsets)
    rows = np.full((len(routing), lengths.max(initial=1)), NO_ARC, dtype=np.intp)
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = routing.arcs
    return rows


def widened(rows: Ints, width: int) -> Ints:
    """A copy of the rows, padded to at least `width`."""
    wide = np.full((len(rows), max(width, rows.shape[1])), NO_ARC, dtype=np.intp)
    wide[:, : rows.shape[1]] = rows
    return wide


def along(rows: Ints, per_arc: Floats, padding: float = 0.0) -> Floats:
    """`per_arc` at each place of each row."""
    return np.append(per_arc, padding)[rows]


def total(index: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each index below `size`."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Splits:
    """Path `p` crosses the arcs `rows[p]` and carries `shares[p]` of the demand of agent `owners[p]`.

    An agent's shares sum to one, so flow is conserved whatever the demands become.
    """

    owners: Ints
    rows: Ints
    shares: Floats

    def loads(self, demands: Floats, arcs: int) -> Floats:
        """What each of so many arcs carries."""
        rates = (self.shares * demands[self.owners]).repeat(self.rows.shape[1])
        return total(self.rows.ravel() + 1, rates, arcs + 1)[1:]

    def moved(self, taken: Floats, targets: Ints, given: Floats) -> Splits:
        """Take a share from each path, and give each agent a share on its row of `targets`. Empty paths close."""
        rows, targets = widened(self.rows, targets.shape[1]), widened(targets, self.rows.shape[1])
        is_target = (rows == targets[self.owners]).all(axis=1)
        shares = self.shares - taken + is_target * given[self.owners]
        is_new = given > 0
        is_new[self.owners[is_target]] = False
        kept = shares > 0
        owners = np.concatenate([self.owners[kept], np.flatnonzero(is_new)])
        rows, shares = np.concatenate([rows[kept], targets[is_new]]), np.concatenate([shares[kept], given[is_new]])
        width = max(1, np.count_nonzero(rows.max(axis=0, initial=NO_ARC) > NO_ARC))
        return Splits(owners, rows[:, :width], shares / total(owners, shares, len(given))[owners])

    @classmethod
    def of(cls, held: Sequence[Held]) -> Splits:
        """From each agent's paths and their shares."""
        paths = [path for own in held for path in own]
        rows = np.full((len(paths), max([1, *map(len, paths)])), NO_ARC, dtype=np.intp)
        for row, path in zip(rows, paths, strict=True):
            row[: len(path)] = path
        owners = np.arange(len(held)).repeat([len(own) for own in held])
        shares = np.array([share for own in held for share in own.values()], dtype=np.float64)
        return cls(owners, rows, shares / total(owners, shares, len(held))[owners])

    def held(self) -> list[Held]:
        """Each agent's paths and their shares."""
        held: list[Held] = [{} for _ in range(self.owners.max(initial=-1) + 1)]
        lengths = np.count_nonzero(self.rows > NO_ARC, axis=1).tolist()
        for owner, row, length, share in zip(
            self.owners.tolist(), self.rows.tolist(), lengths, self.shares.tolist(), strict=True
        ):
            held[owner][tuple(row[:length])] = share
        return held


def path_in(row: Ints) -> tuple[int, ...]:
    """A row without its padding."""
    return tuple(row[row > NO_ARC].tolist())
