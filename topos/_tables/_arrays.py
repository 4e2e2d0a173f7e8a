"""Read the arrays that NumPy saves, as grids of numbers. A pickled array is refused, and never loaded."""

import io
import math
import zlib
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fairmeter._errors import InputError
from fairmeter._policy import suggest
from fairmeter.topos._input._files import PICKLE_REFUSAL, Source, read_bytes
from fairmeter.topos._limits import MAX_FLOWS
from fairmeter.topos._tables._numbers import NumericCell
from fairmeter.topos._tables._table import Grid, Row

_NUMBER_KINDS = "iuf"  # of NumPy's types: integers and floats
_SPARSE_MEMBERS = {"format", "shape", "data"}  # of what `scipy.sparse.save_npz` writes
_SERIES_DIMENSIONS = 3
_TOP_ROWS = 2  # enough to show that a series has other lines


def load_array(source: Source) -> NDArray[Any]:
    """Read a matrix, or a series of them along the first axis."""
    data = read_bytes(source.path, source.max_bytes)
    if source.suffix == ".npz":
        source.allow("sheet", "line", "unit")
        data = _unpack(source, data)
    else:
        source.allow("line", "unit")
    array = np.atleast_2d(_parse(source, data))
    if array.ndim > _SERIES_DIMENSIONS or not array.size or len(set(array.shape[1:])) > 1:
        raise source.at().error(f"expected a matrix or a series of them, not an array of the shape {array.shape}")
    return array


def read_array(source: Source) -> Grid:
    """Make a row of each entry along an array's first axis, so that `line=` counts the matrices of a series."""
    array = load_array(source)
    table = array.reshape(len(array), -1)
    if table.shape[1] > MAX_FLOWS:
        raise source.at().error(f"its rows have more numbers than the limit of {MAX_FLOWS:,}")

    def rows_from(first_line: int) -> Iterator[Row]:
        for line in range(first_line, len(table) + 1):
            # As floats, no row can be taken for the columns' numbers.
            yield Row(line, [NumericCell(repr(float(value))) for value in table[line - 1].tolist()])

    top = [row for _, row in zip(range(_TOP_ROWS), rows_from(1), strict=False)]
    return Grid(source, top=top, rows_from=rows_from, sheet=source.sheet or "")


def _unpack(source: Source, data: bytes) -> bytes:
    """Take the archive's only array, or the one that the choice `sheet=` names."""
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist()}
            if members.keys() >= _SPARSE_MEMBERS:
                raise source.at().error("this is a sparse matrix of SciPy's; save its toarray() with numpy.save")
            if source.sheet is None and len(members) == 1:
                [member] = members.values()
            elif source.sheet in members:
                member = members[str(source.sheet)]
            else:
                hint = suggest(source.sheet or "", members)
                raise source.at().error(f"add ,sheet=NAME to the file's name for one of its arrays; {hint}")
            with archive.open(member) as file:
                unpacked = file.read(source.max_bytes + 1)
    except (BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise source.at().error(f"cannot unpack it: {error}") from None
    if len(unpacked) > source.max_bytes:
        raise source.at().error(f"it is larger than the limit of {source.max_bytes // 2**20} MiB")
    return unpacked


def _parse(source: Source, data: bytes) -> NDArray[Any]:
    """Parse a `.npy` file. Its header is checked first, since NumPy allocates whatever that asks for."""
    file = io.BytesIO(data)
    try:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran_order, dtype = read_header(file)
        if dtype.hasobject:
            raise source.at().error(PICKLE_REFUSAL)
        if dtype.kind not in _NUMBER_KINDS:
            raise source.at().error(f"expected an array of numbers, not of {dtype}")
        if math.prod(shape) * dtype.itemsize > len(data) - file.tell():
            raise source.at().error(f"it is cut short: its header promises an array of the shape {shape}")
        values = np.frombuffer(data, dtype, math.prod(shape), file.tell())  # `np.load` would copy a year of them
        return values.reshape(shape, order="F" if is_fortran_order else "C")
    except InputError:
        raise
    except (ValueError, EOFError, TokenError, SyntaxError) as error:
        raise source.at().error(f"not an array of NumPy's: {error}") from None
