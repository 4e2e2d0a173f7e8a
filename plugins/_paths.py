"""Many paths in two arrays, so that a sum along all of them is one product with a sparse matrix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints, offsets_of

NO_ARC = -1
Path = tuple[int, ...]

_FEW = 5000  # arcs in all; with fewer, setting up a sparse matrix takes longer than it saves


def total(index: Ints, values: Floats, size: int) -> Floats:
    """The sum of the values at each index below `size`."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Paths:
    """Path `p` crosses `arcs[offsets[p]:offsets[p + 1]]`, in order, in a network of `size` arcs."""

    offsets: Ints
    arcs: Ints
    size: int

    @classmethod
    def of(cls, paths: Sequence[Path], size: int) -> Paths:
        lengths = np.fromiter(map(len, paths), np.intp, len(paths))
        return cls(offsets_of(lengths), np.fromiter(chain.from_iterable(paths), np.intp), size)

    @classmethod
    def joined(cls, parts: Iterable[Paths]) -> Paths:
        """One after another."""
        lengths, arcs, sizes = zip(*((part.lengths, part.arcs, part.size) for part in parts), strict=True)
        return cls(offsets_of(np.concatenate(lengths)), np.concatenate(arcs), sizes[0])

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, chosen: Ints) -> Paths:
        if len(self.arcs) >= _FEW:
            matrix = self.matrix[chosen]
            paths = Paths(np.asarray(matrix.indptr, np.intp), np.asarray(matrix.indices, np.intp), self.size)
            vars(paths)["matrix"] = matrix
            return paths
        offsets = offsets_of(lengths := self.lengths[chosen])
        places = np.arange(offsets[-1]) + (self.offsets[chosen] - offsets[:-1]).repeat(lengths)
        return Paths(offsets, self.arcs[places], self.size)

    @cached_property
    def lengths(self) -> Ints:
        return self.offsets[1:] - self.offsets[:-1]

    @cached_property
    def numbers(self) -> Ints:
        """For each entry of `arcs`, the path that it belongs to."""
        return np.arange(len(self)).repeat(self.lengths)

    @cached_property
    def matrix(self) -> csr_array:
        """A row for each path, with ones on its arcs. It shares `arcs`, so nothing may sort it."""
        return csr_array((np.ones(len(self.arcs)), self.arcs, self.offsets), shape=(len(self), self.size))

    def sums(self, per_arc: Floats) -> Floats:
        """For each path, the sum of `per_arc` along it."""
        if len(self.arcs) < _FEW:
            return total(self.numbers, per_arc[self.arcs], len(self))
        return np.asarray(self.matrix @ per_arc)

    def loads(self, rates: Floats) -> Floats:
        """What each arc carries if the paths carry these rates."""
        if len(self.arcs) < _FEW:
            return total(self.arcs, rates[self.numbers], self.size)
        return np.asarray(rates @ self.matrix)

    def least(self, per_entry: Floats) -> Floats:
        """For each path, the least of values that are laid out as `arcs` is; infinite if it has no arc."""
        least, has_arcs = np.full(len(self), np.inf), self.lengths > 0
        least[has_arcs] = np.minimum.reduceat(per_entry, self.offsets[:-1][has_arcs])
        return least

    def listed(self) -> list[Path]:
        arcs = self.arcs.tolist()
        return [tuple(arcs[start:end]) for start, end in pairwise(self.offsets.tolist())]
