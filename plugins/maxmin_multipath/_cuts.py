"""Finds overloaded cuts by local search. Most bottlenecks are cuts, and this takes far less than a linear program.

The search is hill climbing from random sets of switches, one switch in or out at a time. Its time and memory grow
with the square of the switches, so it runs on the network's 2-core only.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from fairmeter import Floats, Ints
from fairmeter.plugins._paths import Paths
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths

_STARTS_OF_EACH_KIND = 100
_BATCH = 30  # cuts or links at a time, the worst first; the rest may fit once those hold flows back
_MAX_SWITCH_PAIRS_PER_FLOW = 1000  # with more, the search would take more time and memory than it saves
_NOISE = 1e-9  # of the largest capacity or traffic between two switches


class _TwoCore:
    """The part of a network in which paths can differ: what is left without the trees that hang from it.

    `switches` and `arcs` hold numbers in the network. `tails` and `heads` have, for each of `arcs`, a position in
    `switches`. So have `entries` and `exits` for each flow; they are equal for a flow that never enters.
    """

    def __init__(self, allowed: AllowedPaths) -> None:
        self._allowed = allowed
        network, working = allowed.problem.network, allowed.working_arcs
        tails, heads = network.tails[working], network.heads[working]
        ends = list(zip(tails.tolist(), heads.tolist(), strict=True))
        roots = np.array(_tree_roots(len(network.switches), ends))
        self.switches, positions = np.unique(roots, return_inverse=True)
        self.arcs: Ints = working[roots[tails] != roots[heads]]
        self.tails, self.heads = positions[network.tails[self.arcs]], positions[network.heads[self.arcs]]
        self.entries, self.exits = positions[allowed.problem.terminals]

    def graph(self) -> csr_array:
        """Return the whole network's graph, with a cost of 1 on `arcs` and no way over the others."""
        costs = np.full(self._allowed.problem.network.switch_arcs, np.inf)
        costs[self.arcs] = 1
        return self._allowed.graph(costs)


def _tree_roots(size: int, ends: list[tuple[int, int]]) -> list[int]:
    """Return for each switch the one in the core that it hangs from, or itself. Parallel links stay in the core."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for tail, head in ends:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    on_parallel_link = {switch for pair, count in Counter(ends).items() if count > 1 for switch in pair}
    pruned = []
    candidates = list(range(size))
    while candidates:
        switch = candidates.pop()
        if len(neighbours[switch]) == 1 and switch not in on_parallel_link:
            parent = neighbours[switch].pop()
            neighbours[parent].remove(switch)
            pruned.append((switch, parent))
            candidates.append(parent)
    roots = list(range(size))
    for switch, parent in reversed(pruned):
        roots[switch] = roots[parent]
    return roots


class CutSearch:
    """A search that may miss cuts, and that finds the same ones in every run."""

    def __init__(self, allowed: AllowedPaths) -> None:
        problem = allowed.problem
        self._core = core = _TwoCore(allowed)
        self._size = len(core.switches)
        self._capacities = problem.network.capacities
        self._rng = np.random.default_rng(0)

        self._routing = problem.routing
        sole_paths = {flow: paths for flow, paths in allowed.confined.items() if len(paths) == 1}
        self._has_choice = np.ones(len(problem.flows), dtype=bool)
        self._has_choice[list(sole_paths)] = False
        self._sole_paths = Paths.of([paths[0] for paths in sole_paths.values()], len(self._capacities))
        self._sole_owners = np.array(list(sole_paths), dtype=np.intp)

        self._searches = self._size**2 <= _MAX_SWITCH_PAIRS_PER_FLOW * len(allowed.active_flows)
        if not self._searches:
            return
        hops = dijkstra(core.graph(), directed=False, indices=core.switches)[:, core.switches]
        self._hops = np.where(np.isfinite(hops), hops, self._size)
        self._radius = int(hops[np.isfinite(hops)].max()) // 2

    def overloaded(self, rates: Floats) -> Iterator[list[Floats]]:
        """Yield batches of prices of 1: on single links that flows with no way round overload, and then on cuts."""
        # Outside the core, every path between two ends crosses the same arcs.
        loads = rates[self._routing.owners] @ self._routing.incidence
        loads[self._core.arcs] = self._sole_paths.loads(rates[self._sole_owners])[self._core.arcs]
        links = np.flatnonzero(loads > self._capacities)
        links = links[np.argsort(self._capacities[links] / loads[links], kind="stable")]
        for start in range(0, len(links), _BATCH):
            one_hot = links[start : start + _BATCH, None] == np.arange(len(self._capacities))
            yield list(one_hot.astype(np.float64))
        if self._searches and (cuts := self._search(rates * self._has_choice, loads)):
            yield cuts

    def _search(self, rates: Floats, loads: Floats) -> list[Floats]:
        """Find sets of switches that send more than can leave them. Return prices of 1 on their arcs out, worst first.

        Flows with no choice count by their `loads`, and not in `rates`, since they may cross a cut again and again.
        """
        core = self._core
        capacities = self._capacities[core.arcs]
        traffic = self._matrix(core.entries, core.exits, rates)
        spare = self._matrix(core.tails, core.heads, capacities - loads[core.arcs])
        excess = traffic - spare
        np.fill_diagonal(excess, 0)
        noise = _NOISE * np.abs(excess).max()

        sets = _hill_climb(self._random_sets(), excess, noise)
        sets = sets[_outgoing(sets, excess) > noise]
        distinct = {row.tobytes(): number for number, row in enumerate(sets)}
        sets = sets[list(distinct.values())]
        cut_arcs = sets[:, core.tails] * (1 - sets[:, core.heads])
        worst = np.argsort((cut_arcs @ capacities) / _outgoing(sets, excess), kind="stable")[:_BATCH]
        prices = np.zeros((len(worst), len(self._capacities)))
        prices[:, core.arcs] = cut_arcs[worst]
        return list(prices)

    def _matrix(self, rows: Ints, columns: Ints, values: Floats) -> Floats:
        """Sum values into a dense matrix over the core's switches."""
        sums = np.bincount(rows * self._size + columns, values, self._size**2)
        return sums.astype(np.float64, copy=False).reshape(self._size, self._size)

    def _random_sets(self) -> Floats:
        """Draw sets, as rows of ones and zeros: the switches nearer to one than to another, balls, and complements."""
        drawn = self._rng.integers(self._size, size=(3, _STARTS_OF_EACH_KIND))
        to_first, to_second, to_centre = self._hops[drawn]
        balls = to_centre <= self._rng.integers(self._radius + 1, size=(_STARTS_OF_EACH_KIND, 1))
        return np.vstack([to_first < to_second, balls, ~balls]).astype(np.float64)


def _outgoing(sets: Floats, excess: Floats) -> Floats:
    """Return for each set the sum of `excess` from within it to outside it."""
    return np.asarray(((sets @ excess) * (1 - sets)).sum(axis=1))


def _hill_climb(sets: Floats, excess: Floats, noise: float) -> Floats:
    """In all sets at once, move the switch in or out that adds most to the outgoing excess, until none adds any."""
    both_ways = excess + excess.T
    gains_of_joining = excess.sum(axis=1) - sets @ both_ways
    climbing = np.arange(len(sets))
    while len(climbing):
        gains = gains_of_joining[climbing] * (1 - 2 * sets[climbing])  # a switch inside gains the opposite by leaving
        improves = gains.max(axis=1) > noise
        climbing = climbing[improves]
        switches = gains.argmax(axis=1)[improves]
        signs = 1 - 2 * sets[climbing, switches]
        sets[climbing, switches] += signs
        gains_of_joining[climbing] -= signs[:, None] * both_ways[switches]
    return sets
