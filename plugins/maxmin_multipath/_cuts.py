"""Finds overloaded cuts by local search. Most bottlenecks are cuts, and this takes far less than a linear program."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Ints, Routing
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Path


class TwoCore:
    """Its `switches` and working `arcs`, by their numbers in the network.

    `tails` and `heads` have, for each of `arcs`, a place in `switches`. So have `firsts` and `lasts` for each flow:
    where it enters and leaves, or the same place twice if it never does.
    """

    def __init__(self, choices: AllowedPaths) -> None:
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


_STARTS = 300
_MOST = 30  # cuts or links at a time, the worst first; the rest may fit once those hold flows back
_NOISE = 1e-9  # of the largest capacity or traffic between two switches


class CutSearch:
    """A search that may miss cuts, and that finds the same ones in every run."""

    def __init__(self, choices: AllowedPaths, mesh: TwoCore) -> None:
        problem, confined, capacities = choices.problem, choices.confined, choices.problem.network.capacities
        fixed = {flow: mesh.fringes(path) for flow, path in choices.default.items()}
        fixed.update({flow: paths[0] if len(paths) == 1 else () for flow, paths in confined.items()})
        self._fixed = Routing.from_paths(problem, ([fixed.get(flow, ())] for flow in range(len(problem.flows))))
        self._has_choice = ~np.isin(self._fixed.owners, [flow for flow in confined if len(confined[flow]) == 1])
        self._mesh, self._arcs, self._size = mesh, len(capacities), len(mesh.switches)
        self._tails, self._heads, self._capacities = mesh.tails, mesh.heads, capacities[mesh.arcs]
        hops = dijkstra(mesh.graph(np.ones(len(mesh.arcs))), directed=False, indices=mesh.switches)[:, mesh.switches]
        self._hops = np.where(np.isfinite(hops), hops, self._size)
        self._radius = int(hops[np.isfinite(hops)].max()) // 2
        self._chance = np.random.default_rng(0)

    def overloaded(self, rates: Floats) -> Iterator[list[Floats]]:
        """Prices of 1: on single links that flows with no way round them overload, and then on cuts."""
        loads, capacities = self._fixed.incidence.T @ rates, self._fixed.problem.network.capacities
        links = np.flatnonzero(loads > capacities)
        links = links[np.argsort(capacities[links] / loads[links], kind="stable")]
        for start in range(0, len(links), _MOST):
            yield list((links[start : start + _MOST, None] == np.arange(self._arcs)).astype(np.float64))
        if cuts := self._search(rates * self._has_choice, loads):
            yield cuts

    def _search(self, rates: Floats, loads: Floats) -> list[Floats]:
        """For sets of switches that send more than can leave them, worst first, a price of 1 on the arcs out.

        Flows with no choice count by their `loads`, and not in `rates`, since they may cross a cut again and again.
        """
        firsts, lasts, room = self._mesh.firsts, self._mesh.lasts, self._capacities - loads[self._mesh.arcs]
        excess = self._matrix(firsts, lasts, rates) - self._matrix(self._tails, self._heads, room)
        np.fill_diagonal(excess, 0)
        noise = _NOISE * np.abs(excess).max()
        inside = _improved(self._starts(), excess, noise)
        inside = inside[_leaving(inside, excess) > noise]
        inside = inside[list({row.tobytes(): number for number, row in enumerate(inside)}.values())]
        crossing = inside[:, self._tails] * (1 - inside[:, self._heads])
        worst = np.argsort((crossing @ self._capacities) / _leaving(inside, excess), kind="stable")[:_MOST]
        prices = np.zeros((len(worst), self._arcs))
        prices[:, self._mesh.arcs] = crossing[worst]
        return list(prices)

    def _matrix(self, firsts: Ints, lasts: Ints, values: Floats) -> Floats:
        sums = np.bincount(firsts * self._size + lasts, values, self._size**2)
        return sums.astype(np.float64, copy=False).reshape(self._size, self._size)

    def _starts(self) -> Floats:
        """A row of ones and zeros for each set: the switches nearer to one than to another, balls, and their rests."""
        one, other, centres = self._hops[self._chance.integers(self._size, size=(3, _STARTS // 3))]
        balls = centres <= self._chance.integers(self._radius + 1, size=(len(centres), 1))
        return np.vstack([one < other, balls, ~balls]).astype(np.float64)


def _leaving(inside: Floats, excess: Floats) -> Floats:
    """For each set, the sum of `excess` from within it to outside it."""
    return np.asarray(((inside @ excess) * (1 - inside)).sum(axis=1))


def _improved(inside: Floats, excess: Floats, noise: float) -> Floats:
    """In all sets at once, move the switch in or out that adds most to what leaves, until none adds anything."""
    both_ways = excess + excess.T
    gains, sets = excess.sum(axis=1) - inside @ both_ways, np.arange(len(inside))
    while len(sets):
        signed = gains[sets] * (1 - 2 * inside[sets])
        better = signed.max(axis=1) > noise
        sets, switches = sets[better], signed.argmax(axis=1)[better]
        signs = 1 - 2 * inside[sets, switches]
        inside[sets, switches] += signs
        gains[sets] -= signs[:, None] * both_ways[switches]
    return inside
