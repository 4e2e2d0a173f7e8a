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
Path = tuple[int, ...]  # arcs, in order

_MIN_SPARSE_ENTRIES = 5000  # with fewer hops in all, setting up a sparse matrix takes longer than it saves


def sum_by_index(index: Ints, values: Floats, size: int) -> Floats:
    """Sum the values by their `index`, into an array of length `size`."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Paths:
    """Path `p` crosses `arcs[offsets[p]:offsets[p + 1]]`, in order, in a network of `size` arcs."""

    offsets: Ints
    arcs: Ints
    size: int

    @classmethod
    def of(cls, paths: Sequence[Path], size: int) -> Paths:
        """Pack a list of paths, in a network of `size` arcs."""
        lengths = np.fromiter(map(len, paths), np.intp, len(paths))
        return cls(offsets_of(lengths), np.fromiter(chain.from_iterable(paths), np.intp), size)

    @classmethod
    def joined(cls, parts: Iterable[Paths]) -> Paths:
        """Concatenate several sets of paths in one network."""
        lengths, arcs, sizes = zip(*((part.lengths, part.arcs, part.size) for part in parts), strict=True)
        return cls(offsets_of(np.concatenate(lengths)), np.concatenate(arcs), sizes[0])

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, chosen: Ints) -> Paths:
        if len(self.arcs) >= _MIN_SPARSE_ENTRIES:
            matrix = self.matrix[chosen]
            paths = Paths(np.asarray(matrix.indptr, np.intp), np.asarray(matrix.indices, np.intp), self.size)
            vars(paths)["matrix"] = matrix  # fills the cached property
            return paths
        lengths = self.lengths[chosen]
        offsets = offsets_of(lengths)
        positions = np.arange(offsets[-1]) + (self.offsets[chosen] - offsets[:-1]).repeat(lengths)
        return Paths(offsets, self.arcs[positions], self.size)

    @cached_property
    def lengths(self) -> Ints:
        """Each path's number of hops."""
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
        """Sum `per_arc` along each path."""
        if len(self.arcs) < _MIN_SPARSE_ENTRIES:
            return sum_by_index(self.numbers, per_arc[self.arcs], len(self))
        return np.asarray(self.matrix @ per_arc)

    def loads(self, rates: Floats) -> Floats:
        """Return each arc's load when the paths carry these rates."""
        if len(self.arcs) < _MIN_SPARSE_ENTRIES:
            return sum_by_index(self.arcs, rates[self.numbers], self.size)
        return np.asarray(rates @ self.matrix)

    def least(self, per_entry: Floats) -> Floats:
        """Return each path's minimum of values that are laid out like `arcs`; infinite for an empty path."""
        has_arcs = self.lengths > 0
        minimums = np.full(len(self), np.inf)
        minimums[has_arcs] = np.minimum.reduceat(per_entry, self.offsets[:-1][has_arcs])
        return minimums

    def listed(self) -> list[Path]:
        """Unpack the paths into tuples."""
        arcs = self.arcs.tolist()
        return [tuple(arcs[start:end]) for start, end in pairwise(self.offsets.tolist())]
