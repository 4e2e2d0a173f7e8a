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
    """Return the start of each of several consecutive runs, then the end of the last, as in a CSR matrix's `indptr`."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(starts: NDArray[np.integer[Any]], lengths: Ints) -> Ints:
    """Concatenate `arange(start, start + length)` for each start and length."""
    shifts = starts - offsets_of(lengths)[:-1]
    indices: Ints = shifts.repeat(lengths) + np.arange(lengths.sum())
    return indices
