"""The paths that the detour program chooses among, held so that a round costs little for the flows that stay put."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints
from fairmeter.plugins._highs import TOLERANCE
from fairmeter.plugins._paths import Paths, sum_by_index
from fairmeter.plugins._search import ShortestPathTrees
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Subflows

_Mask = NDArray[np.bool_]

# Of the alternates that carry nothing, those nearest to being used are kept.
_MAX_IDLE_PER_ARC = 60
_MAX_IDLE_DETOURS_PER_ARC = 8  # distinct ones, each of which is a column of the program


# Balancing the first paths
_MAX_BALANCED_PER_ARC = 10  # flows
_DRAWS = 8  # paths for each
_BATCHES = 48
_PASSES = 3

_MAX_PATCHED = 0.25  # of the main paths; with more replaced, they are packed anew


class MainPaths:
    """A path for each flow. Those that replace others are stored apart, so that the rest need not be copied."""

    def __init__(self, paths: Paths) -> None:
        self._pack(paths)

    def _pack(self, paths: Paths) -> None:
        self._packed = paths
        self._patch = Paths.of([], paths.size)
        self._rows = np.arange(len(paths))  # each flow's, counting through `_packed` and then `_patch`

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, flows: Ints) -> Paths:
        rows = self._rows[flows]
        is_patched = rows >= len(self)
        parts = Paths.joined([self._packed[rows[~is_patched]], self._patch[rows[is_patched] - len(self)]])
        return parts[np.argsort(np.argsort(is_patched, kind="stable"), kind="stable")]

    def replace(self, flows: Ints, paths: Paths) -> None:
        """Give these flows new paths."""
        self._rows[flows] = len(self) + len(self._patch) + np.arange(len(flows))
        self._patch = Paths.joined([self._patch, paths])
        if len(self._patch) > _MAX_PATCHED * len(self):
            self._pack(Paths.joined([self._packed, self._patch])[self._rows])

    def sums(self, per_arc: Floats) -> Floats:
        """Sum `per_arc` along each flow's path."""
        return np.append(self._packed.sums(per_arc), self._patch.sums(per_arc))[self._rows]

    def loads(self, rates: Floats) -> Floats:
        """Return each arc's load when the flows send these rates."""
        by_row = np.zeros(len(self) + len(self._patch))
        by_row[self._rows] = rates
        return self._packed.loads(by_row[: len(self)]) + self._patch.loads(by_row[len(self) :])


class CandidatePaths:
    """Each active flow's main path, and `alternates`, which belong to `owners`. The main one carries what they do not.

    A flow that is not free is confined, and has all its paths from the start. Flows are numbered by their position
    among the active ones.
    """

    def __init__(self, allowed: AllowedPaths) -> None:
        self._allowed = allowed
        flows, arcs = allowed.active_flows, allowed.problem.network.switch_arcs
        self._terminals = allowed.problem.terminals[:, flows]
        self._arc_keys = np.random.default_rng(0).integers(-(2**63), 2**63, arcs)
        self.is_free = ~np.isin(flows, list(allowed.confined))

        confined = np.flatnonzero(~self.is_free)
        own_paths = [allowed.confined[flow] for flow in flows[confined].tolist()]
        shortest = self.trace(self.search(np.ones(arcs)), np.arange(len(flows)))
        first_paths = Paths.of([paths[0] for paths in own_paths], arcs)
        self.mains = MainPaths(shortest)
        self.mains.replace(confined, first_paths)
        self._main_keys = self._keys(shortest)
        self._main_keys[confined] = self._keys(first_paths)
        self.owners = confined.repeat([len(paths) - 1 for paths in own_paths])
        self.alternates = Paths.of([path for paths in own_paths for path in paths[1:]], arcs)
        self._alternate_keys = self._keys(self.alternates)

    @property
    def detour_keys(self) -> Ints:
        """A hash of the arcs that each alternate adds to its main path, and of those that it leaves out."""
        return self._alternate_keys - self._main_keys[self.owners]

    def _keys(self, paths: Paths) -> Ints:
        """Sum a random 64-bit number for each arc along each path. The sums may wrap round."""
        return np.diff(np.append(0, self._arc_keys[paths.arcs].cumsum())[paths.offsets])

    def search(self, costs: Floats) -> ShortestPathTrees:
        """Search for each flow's cheapest path, whether or not it is free."""
        return ShortestPathTrees(self._allowed.problem.network, costs, self._allowed.working_arcs, *self._terminals)

    def trace(self, trees: ShortestPathTrees, flows: Ints, seed: int = 0) -> Paths:
        """Return these flows' paths from a search.

        Ties fall at random, or all flows would take the same way; but alike in every round, which keeps detours short.
        """
        paths = trees.paths(flows, seed)
        return Paths(paths.offsets, paths.arcs, len(self._arc_keys))

    def balance(self, rates: Floats, capacities: Floats) -> None:
        """Spread the largest flows over equally short paths, and give each its next best as an alternate.

        That is far quicker than the simplex method, which on a fat tree is slow to undo an uneven start. Call it once,
        before `renew`.
        """
        flows = largest(rates * self.is_free, _MAX_BALANCED_PER_ARC * len(capacities))
        if not len(flows):
            return
        trees = self.search(np.ones(len(capacities)))
        drawn = Paths.joined([self.trace(trees, flows, seed) for seed in range(_DRAWS)])  # the main paths are first
        rows = np.arange(len(drawn)).reshape(_DRAWS, len(flows))
        chosen, costs = _least_loaded(drawn, rows, rates[flows], self.mains.loads(rates), capacities)
        keys = self._keys(drawn)
        self.mains.replace(flows, drawn[chosen])
        self._main_keys[flows] = keys[chosen]

        other_costs = np.where(keys[rows] == keys[chosen], np.inf, drawn.sums(costs)[rows])
        tied = np.flatnonzero(np.isfinite(other_costs.min(axis=0)))
        next_best = rows[other_costs.argmin(axis=0)[tied], tied]
        self.alternates = Paths.joined([self.alternates, drawn[next_best]])
        self.owners = np.append(self.owners, flows[tied])
        self._alternate_keys = np.append(self._alternate_keys, keys[next_best])

    def least_costs(self, costs: Floats) -> Floats:
        """Return the cost of each flow's cheapest candidate."""
        least = self.mains.sums(costs)
        np.minimum.at(least, self.owners, self.alternates.sums(costs))
        return least

    def renew(self, rates: Floats, amounts: Floats, in_basis: _Mask, costs: Floats, flows: Ints, paths: Paths) -> _Mask:
        """Make each flow's fullest path its main one, drop idle alternates, and add a path for each of `flows`.

        The alternates carry `amounts`, at these arcs' `costs`. Returns `in_basis` for the new alternates.
        """
        amounts, in_basis = amounts.copy(), in_basis.copy()
        owners = self.owners
        on_main = rates - sum_by_index(owners, amounts, len(rates))
        fuller = np.flatnonzero(amounts > on_main[owners])
        fuller = fuller[np.argsort(-amounts[fuller], kind="stable")]
        moved, first = np.unique(owners[fuller], return_index=True)
        promoted = fuller[first]
        amounts[promoted] = on_main[moved]
        in_basis[promoted] &= (np.bincount(owners)[moved] == 1) | (on_main[moved] > TOLERANCE)

        # The old main paths stand in for the alternates that were promoted.
        demoted = self.mains[moved]
        self.mains.replace(moved, self.alternates[promoted])
        self._main_keys[moved], self._alternate_keys[promoted] = self._alternate_keys[promoted], self._main_keys[moved]
        path_costs = self.alternates.sums(costs)
        path_costs[promoted] = demoted.sums(costs)

        is_kept = in_basis | (amounts > TOLERANCE) | ~self.is_free[owners]
        premiums = path_costs - self.mains.sums(costs)[owners]
        is_kept[self._spare_alternates(np.append(owners[is_kept], flows), premiums)] = True
        kept_demoted = np.flatnonzero(is_kept[promoted])
        is_kept[promoted] = False
        unchanged = np.flatnonzero(is_kept)
        self.alternates = Paths.joined([self.alternates[unchanged], demoted[kept_demoted], paths])
        kept = np.append(unchanged, promoted[kept_demoted])
        self.owners = np.append(owners[kept], flows)
        self._alternate_keys = np.append(self._alternate_keys[kept], self._keys(paths))
        return np.append(in_basis[kept], np.zeros(len(flows), dtype=bool))

    def _spare_alternates(self, served: Ints, premiums: Floats) -> Ints:
        """Choose the cheapest idle alternates: one for a flow, and none for those `served`, which would need a row."""
        is_served = np.bincount(served, minlength=len(self.mains)) > 0
        idle = np.flatnonzero(~is_served[self.owners])
        idle = idle[np.argsort(premiums[idle], kind="stable")]
        idle = idle[np.sort(np.unique(self.owners[idle], return_index=True)[1])]
        new_detours = np.sort(np.unique(self.detour_keys[idle], return_index=True)[1])
        arcs = self.alternates.size
        count = new_detours[_MAX_IDLE_DETOURS_PER_ARC * arcs :].min(initial=_MAX_IDLE_PER_ARC * arcs)
        return idle[:count]

    def subflows(self, rates: Floats, amounts: Floats, flows: Ints) -> Subflows:
        """Return the paths that carry these flows, if the alternates carry `amounts`, with the problem's numbers."""
        used = np.flatnonzero((amounts > TOLERANCE) & np.isin(self.owners, flows))
        on_alternates = sum_by_index(self.owners[used], amounts[used], len(rates))
        on_main = rates - on_alternates
        flows = flows[(on_main[flows] > TOLERANCE) | (on_alternates[flows] == 0)]
        return Subflows(
            owners=self._allowed.active_flows[np.append(flows, self.owners[used])],
            paths=Paths.joined([self.mains[flows], self.alternates[used]]),
            amounts=np.append(on_main[flows], amounts[used]),
        )


def _least_loaded(paths: Paths, rows: Ints, rates: Floats, loads: Floats, capacities: Floats) -> tuple[Ints, Floats]:
    """Let flows move, a batch at a time, to their least loaded paths. Return each one's path, and each arc's cost.

    `rows` has a column for each flow, with the numbers of its `paths`. In `loads`, each flow is on its first.
    """
    per_capacity = np.divide(1, capacities, out=np.zeros(len(capacities)), where=capacities > 0)
    order = np.random.default_rng(0).permutation(len(rates))
    batches = [(flows, paths[rows[:, flows].ravel()]) for flows in np.array_split(order, min(_BATCHES, len(order)))]
    choices = np.zeros(len(rates), dtype=np.intp)
    draws = np.arange(len(rows))[:, None]
    for _ in range(_PASSES):
        for flows, options in batches:
            loads = loads - options.loads(np.where(draws == choices[flows], rates[flows], 0.0).ravel())
            choices[flows] = options.sums((loads * per_capacity) ** 2).reshape(len(rows), -1).argmin(axis=0)
            loads = loads + options.loads(np.where(draws == choices[flows], rates[flows], 0.0).ravel())
    return rows[choices, np.arange(len(rates))], (loads * per_capacity) ** 2


def largest(values: Floats, count: int) -> Ints:
    """Return the positions of the positive values, or of the `count` largest if there are more."""
    positive = np.flatnonzero(values > 0)
    if len(positive) <= count:
        return positive
    return np.sort(positive[np.argpartition(-values[positive], count)[:count]])
