"""The part of a network in which paths can differ: what is left without the trees that hang from it."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints
from fairmeter.plugins.maxmin_multipath._choices import Choices, Path


class Mesh:
    """Its `switches` and working `arcs`, by their numbers in the network.

    `tails` and `heads` have, for each of `arcs`, a place in `switches`. So have `firsts` and `lasts` for each flow:
    where it enters and leaves, or the same place twice if it never does.
    """

    def __init__(self, choices: Choices) -> None:
        self._choices, network, usable = choices, choices.problem.network, choices.usable
        ends = list(zip(network.tails[usable].tolist(), network.heads[usable].tolist(), strict=True))
        anchors = np.array(_anchors(len(network.switches), ends))
        self.switches, places = np.unique(anchors, return_inverse=True)
        self.arcs: Ints = usable[anchors[network.tails[usable]] != anchors[network.heads[usable]]]
        self.tails, self.heads = places[network.tails[self.arcs]], places[network.heads[self.arcs]]
        self.firsts, self.lasts = places[choices.problem.terminals]
        self._own = set(self.arcs.tolist())

    def graph(self, costs: Floats) -> csr_array:
        """The whole network, with these costs on `arcs` and no way over the others."""
        prices = np.full(self._choices.problem.network.switch_arcs, np.inf)
        prices[self.arcs] = costs
        return self._choices.graph(prices)

    def fringes(self, path: Path) -> Path:
        """The arcs of a path before the mesh and after it. Every path with the same ends has them."""
        start, end = 0, len(path)
        while start < end and path[start] not in self._own:
            start += 1
        while end > start and path[end - 1] not in self._own:
            end -= 1
        return path[:start] + path[end:]


def _anchors(size: int, ends: list[tuple[int, int]]) -> list[int]:
    """For each switch, the one of the mesh that it hangs from, or itself. Parallel links are a choice, and stay."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for tail, head in ends:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    staying = {switch for pair, count in Counter(ends).items() if count > 1 for switch in pair}
    hanging, candidates = [], list(range(size))
    while candidates:
        switch = candidates.pop()
        if len(neighbours[switch]) == 1 and switch not in staying:
            parent = neighbours[switch].pop()
            neighbours[parent].remove(switch)
            hanging.append((switch, parent))
            candidates.append(parent)
    anchors = list(range(size))
    for switch, parent in reversed(hanging):
        anchors[switch] = anchors[parent]
    return anchors
