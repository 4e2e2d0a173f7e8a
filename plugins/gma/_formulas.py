"""The paper's equations: a path's allocation, from three numbers of each switch on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from fairmeter import InputError

LOCAL = "local"  # the name of the interface behind which a switch's hosts are


class Hop(NamedTuple):
    """What a path reads from one switch's matrix, in Mbit/s.

    `pair` is the entry for its ingress and egress (the paper's M), `divergent` the sum of that entry's row (DIV) and
    `convergent` the sum of its column (CON).
    """

    pair: float
    divergent: float
    convergent: float


@dataclass(frozen=True)
class Grant:
    """A path's switches, what it read from each, and its allocation after each until it was dropped."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    preliminary: tuple[float, ...]

    @property
    def allocation(self) -> float:
        """The Mbit/s that the path's flows share."""
        return self.preliminary[-1]

    @property
    def deciding_hop(self) -> int:
        """The index of the switch that dropped the path, or else of the one that minimises equation 10."""
        if not self.allocation:
            return len(self.preliminary) - 1
        terms = hop_limits(self.hops)
        return terms.index(min(terms))

    def interfaces(self, hop: int) -> tuple[str, str]:
        """Return the path's ingress and egress at the switch with this index."""
        names = LOCAL, *self.nodes, LOCAL
        return names[hop], names[hop + 2]


def a1(hops: Sequence[Hop]) -> float:
    """Compute the paper's first attempt (equation 2). It over-allocates if a convergent exceeds the next divergent."""
    _validate(hops)
    if _is_blocked(hops):
        return 0.0
    return hops[0].pair * math.prod(hop.pair / hop.divergent for hop in hops[1:])


def a2(hops: Sequence[Hop]) -> float:
    """Compute the paper's second attempt (equation 4). It never over-allocates, but raising an entry can lower it."""
    _validate(hops)
    if _is_blocked(hops):
        return 0.0
    factors = (hop.pair / max(previous.convergent, hop.divergent) for previous, hop in pairwise(hops))
    return hops[0].pair * math.prod(factors)


def direct(hops: Sequence[Hop]) -> float:
    """Compute a path's allocation by equation 10, in time quadratic in its length.

    >>> direct([Hop(2, 2, 4), Hop(1, 2, 2), Hop(1, 1, 1)])
    0.25
    """
    return min(hop_limits(hops))


def hop_limits(hops: Sequence[Hop]) -> list[float]:
    """Return the path's share of each switch's pair allocation: the terms whose minimum is equation 10."""
    _validate(hops)
    if _is_blocked(hops):
        return [math.inf if hop.pair else 0.0 for hop in hops]
    merging = [hop.pair / hop.convergent for hop in hops]
    splitting = [hop.pair / hop.divergent for hop in hops]
    return [math.prod(merging[:index]) * hop.pair * math.prod(splitting[index + 1 :]) for index, hop in enumerate(hops)]


def hop_by_hop(hops: Sequence[Hop]) -> float:
    """Compute a path's allocation by equations 8 and 9, in linear time. It equals `direct`."""
    return preliminary(hops)[-1]


def preliminary(hops: Sequence[Hop], threshold: float = 0.0) -> list[float]:
    """Return the allocation after each switch, which never rises (appendix F).

    The first switch at which it is zero or below `threshold` Mbit/s drops the request: the list ends there, with zero.
    """
    _validate(hops)
    allocations: list[float] = []
    allocation = 0.0
    scaled_convergent = 0.0  # the last switch's, times its scaling factor f
    for pair, divergent, convergent in hops:
        if allocations and pair:
            allocation *= pair / max(scaled_convergent, divergent)
            scaled_convergent = convergent * min(1.0, scaled_convergent / divergent)
        else:
            allocation = float(pair)
            scaled_convergent = convergent
        if allocation == 0 or allocation < threshold:
            return [*allocations, 0.0]
        allocations.append(allocation)
    return allocations


def _validate(hops: Sequence[Hop]) -> None:
    """Refuse numbers that no matrix can give."""
    if not hops:
        raise InputError("a path needs at least one hop")
    for number, hop in enumerate(hops, 1):
        if not (0 <= hop.pair <= hop.divergent and hop.pair <= hop.convergent):
            raise InputError(f"hop {number}: the pair allocation must lie between zero and both sums, unlike {hop}")


def _is_blocked(hops: Sequence[Hop]) -> bool:
    return any(hop.pair == 0 for hop in hops)
