"""Distributions of transfers' sizes: by name, or as a table of a CDF."""

from __future__ import annotations

import math
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from fairmeter._errors import InputError
from fairmeter._model import MOST_SIZE, parse_number, parse_size
from fairmeter._policies import suggest
from fairmeter.topos._generators import split_call
from fairmeter.topos._input import Source
from fairmeter.topos._tables import read_cdf


class Sizes(NamedTuple):
    """A distribution's mean, and the size below which a share of the transfers are. Sizes are bytes."""

    mean: float
    quantile: Callable[[float], float]


def sizes_of(given: Any, folder: Path) -> Sizes:
    """The distribution that a size, a name with its values, a file or a list of points stands for."""
    if isinstance(given, list):
        if not all(isinstance(point, list | tuple) and len(point) == 2 for point in given):
            raise InputError("each point must be [size, the share of transfers that are no larger]")
        return _table([(f"point {number}", str(size), str(share)) for number, (size, share) in enumerate(given, 1)])
    text = str(given).strip()
    if source := Source.find(text, folder):
        return _table(read_cdf(source))
    if re.search(r"\.[a-z]{3,4}$", text.partition(",")[0]):
        raise InputError(f"{folder / os.path.expanduser(text)}: no such file")
    if not text[:1].isalpha():
        return _fixed(parse_size(given))
    name, plain, named = split_call(text)
    if name not in _NAMED:
        raise InputError(f"must be a size, a distribution or a file, not {text!r}; {suggest(name, _NAMED)}")
    make, keys = _NAMED[name]
    if len(plain) > len(keys) or (unknown := next((key for key in named if key not in keys[len(plain) :]), None)):
        what = "too many values" if len(plain) > len(keys) else f"{unknown!r} is unknown, or given twice"
        raise InputError(f"{name}: {what}; it takes {', '.join(keys)}")
    words, values = dict(zip(keys, plain, strict=False)) | named, {}
    if keys[0] not in words:
        raise InputError(f"{name}: it needs a {keys[0]}, as in {name},{keys[0]}=100kB")
    for key, word in words.items():
        try:
            values[key.replace("max", "most")] = parse_number(word) if key == "shape" else parse_size(word)
        except InputError as error:
            raise InputError(f"{name}: {key}: {error}") from None
    return make(**values)


def _fixed(size: float) -> Sizes:
    return Sizes(size, lambda _: size)


def _exponential(mean: float) -> Sizes:
    return Sizes(mean, lambda share: -mean * math.log1p(-share))


def _pareto(mean: float, shape: float = 1.5, most: float = MOST_SIZE) -> Sizes:
    if shape <= 1:
        raise InputError(f"pareto: shape: must be above 1, or there is no mean, not {shape:g}")
    if most < mean:
        raise InputError("pareto: max: must not be below the mean")
    least = mean * (shape - 1) / shape
    cut_off = least * (least / most) ** (shape - 1) / (shape - 1)
    return Sizes(mean - cut_off, lambda share: min(least * (1 - share) ** (-1 / shape), most))


_NAMED: dict[str, tuple[Callable[..., Sizes], tuple[str, ...]]] = {
    "fixed": (_fixed, ("size",)),
    "exponential": (_exponential, ("mean",)),
    "pareto": (_pareto, ("mean", "shape", "max")),
}


def _table(rows: Sequence[tuple[str, str, str]]) -> Sizes:
    """Each row is a place, a size and a cumulative share. Sizes are spread evenly between one row and the next."""
    if not rows:
        raise InputError("a CDF needs at least one point")
    sizes: list[float] = []
    shares: list[float] = []
    for where, size, share in rows:
        try:
            sizes.append(0 if re.fullmatch(r"0+([.,]0*)?\D*", size) else parse_size(size))
            shares.append(parse_number(share.removesuffix("%")) / (100 if share.endswith("%") else 1))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if sizes[-1] < max(sizes[-2:]) or shares[-1] < max(shares[-2:]):
            raise InputError(f"{where}: neither the sizes nor the cumulative shares may fall from row to row")
    if not any(math.isclose(shares[-1], whole, rel_tol=1e-3) for whole in (1, 100)):
        raise InputError(f"{rows[-1][0]}: a CDF must end at 1 or 100%, not {rows[-1][2]}")
    points = list(zip([sizes[0], *sizes], [0.0, *(share / shares[-1] for share in shares)], strict=True))
    edges = [share for _, share in points]

    def quantile(share: float) -> float:
        above = bisect_right(edges, share)
        (low, before), (high, after) = points[above - 1], points[above]
        return low + (high - low) * (share - before) / (after - before)

    mean = sum((low + high) / 2 * (after - before) for (low, before), (high, after) in pairwise(points))
    if mean < 1:
        raise InputError(f"{rows[-1][0]}: the sizes must be bytes, above zero")
    return Sizes(mean, quantile)
