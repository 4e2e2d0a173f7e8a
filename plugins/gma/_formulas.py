"""A path's allocation, from three numbers of each switch on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fairmeter import InputError


class Hop(NamedTuple):
    """What a path reads from one switch's matrix.

    `pair` is the entry for its way in and out (M), `divergent` the sum of that entry's row (DIV) and
    `convergent` the sum of its column (CON).
    """

    pair: float
    divergent: float
    convergent: float


def a1(hops: Sequence[Hop]) -> float:
    """The paper's first step (equation 2). It over-allocates where a convergent exceeds the next divergent."""
    if not _is_valid(hops):
        return 0.0
    return hops[0].pair * math.prod(hop.pair / hop.divergent for hop in hops[1:])


def a2(hops: Sequence[Hop]) -> float:
    """The paper's second step (equation 4). It never over-allocates, but raising an entry can lower it."""
    if not _is_valid(hops):
        return 0.0
    return hops[0].pair * math.prod(hop.pair / max(last.convergent, hop.divergent) for last, hop in pairwise(hops))


def direct(hops: Sequence[Hop]) -> float:
    """GMA by equation 10, in time quadratic in the path's length.

    >>> direct([Hop(2, 2, 4), Hop(1, 2, 2), Hop(1, 1, 1)])
    0.25
    """
    return min(limits(hops))


def limits(hops: Sequence[Hop]) -> list[float]:
    """The path's share of each switch's pair allocation: the terms whose least is equation 10."""
    if not _is_valid(hops):
        return [math.inf if hop.pair else 0.0 for hop in hops]
    merging = [hop.pair / hop.convergent for hop in hops]
    splitting = [hop.pair / hop.divergent for hop in hops]
    return [math.prod(merging[:x]) * hop.pair * math.prod(splitting[x + 1 :]) for x, hop in enumerate(hops)]


def hop_by_hop(hops: Sequence[Hop]) -> float:
    """GMA by equations 8 and 9, in linear time. It equals `direct`."""
    return preliminary(hops)[-1]


def preliminary(hops: Sequence[Hop], threshold: float = 0.0) -> list[float]:
    """The allocation after each switch, which never rises (appendix F).

    The first switch at which it is zero or below `threshold` drops the request: the list ends there, with zero.
    """
    _is_valid(hops)
    allocations: list[float] = []
    allocation = arriving = 0.0  # `arriving` is the last convergent times its scaling factor, f
    for pair, divergent, convergent in hops:
        if allocations and pair:
            allocation *= pair / max(arriving, divergent)
            arriving = convergent * min(1.0, arriving / divergent)
        else:
            allocation, arriving = float(pair), convergent
        if allocation == 0 or allocation < threshold:
            return [*allocations, 0.0]
        allocations.append(allocation)
    return allocations


def _is_valid(hops: Sequence[Hop]) -> bool:
    """Whether every pair allocation is positive. Numbers that no matrix can give are refused."""
    if not hops:
        raise InputError("a path needs at least one hop")
    for number, hop in enumerate(hops, 1):
        if not (0 <= hop.pair <= hop.divergent and hop.pair <= hop.convergent):
            raise InputError(f"hop {number}: the pair allocation must lie between zero and both sums, unlike {hop}")
    return all(hop.pair for hop in hops)
