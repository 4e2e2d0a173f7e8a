"""Array types, and read-only arrays for immutable values."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

_Array = TypeVar("_Array", bound=NDArray[Any])


def frozen(array: _Array) -> _Array:
    """Make `array` read-only and return it."""
    array.flags.writeable = False
    return array


def offsets_of(lengths: Ints) -> Ints:
    """Where each of several consecutive runs starts, followed by where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(starts: NDArray[np.integer[Any]], lengths: Ints) -> Ints:
    """The places of several runs, one run after another."""
    places: Ints = (starts - offsets_of(lengths)[:-1]).repeat(lengths) + np.arange(lengths.sum())
    return places
