"""A routing for given rates: on short paths, on few, and where possible on none too thin to meter and measure."""

from __future__ import annotations

import math
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import numpy as np

from fairmeter.plugins.maxmin_multipath._choices import Path
from fairmeter.plugins.maxmin_multipath._paths import PathProgram
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

Split = dict[Path, float]  # a flow's rate on each of its paths

_THIN = 0.1  # Mbit/s. One of several paths is a sliver if it has less than this,
_THIN_SHARE = 0.01  # or less than this share of its flow
_DUST = 1e-9  # of both a path's flow and its narrowest link; the solver's rounding
_SAME = 1e-6  # a difference that does not count
_PENALTY = 1000.0  # hops
_DETOUR = 1.05  # how much more load than the least a routing may put on the network merely to save paths
_TRIALS = 300


def route(paths: PathProgram) -> dict[int, Split]:
    """Each competing flow's paths, for the rates that `paths` holds.

    The start is a vertex of least total load, which has no loops and at most one extra path for each full link.
    The fewest paths are NP-hard to find, so a local search follows. From the thinnest path of a split flow up, it
    tries to empty the path, and failing that to widen it if it is a sliver. No rate changes.
    """
    if not len(paths.flows):
        return {}
    paths.count_hops()
    paths.solve()
    search = _Search(paths)
    tried: set[tuple[int, Path]] = set()
    while len(tried) < _TRIALS and (untried := [each for each in search.split_paths() if each[1:] not in tried]):
        rate, flow, path = min(untried)
        tried.add((flow, path))
        split = search.splits[flow]
        thin = rate * (1 + _SAME) < _least_width(split)
        if (thin or rate < max(split.values())) and not search.empty(flow, path, thin) and thin:
            search.widen(flow, path)
    return search.splits


class _Search:
    def __init__(self, paths: PathProgram) -> None:
        self._paths, self._program = paths, paths.program
        self.splits = self._read()
        self._load_limit = _DETOUR * _load(self.splits)

    def split_paths(self) -> list[tuple[float, int, Path]]:
        return [(rate, flow, path) for flow, own in self.splits.items() if len(own) > 1 for path, rate in own.items()]

    def empty(self, flow: int, path: Path, look_around: bool) -> bool:
        paths = self._paths
        if look_around and flow not in paths.choices.confined:  # pricing would only find the same path again
            for arc in path:
                costs = paths.arc_costs()
                costs[arc] += _PENALTY
                paths.offer([(flow, paths.choices.cheapest(costs)[1](flow))])
        column = paths.column_of[flow, path]
        self._program.costs[column] += _PENALTY
        if not (kept := self._improves()):
            self._program.costs[column] -= _PENALTY
        return kept

    def widen(self, flow: int, path: Path) -> None:
        column, split = self._paths.column_of[flow, path], self.splits[flow]
        self._program.lower[column] = min(_least_width(split), sum(split.values()) / len(split))
        if not self._improves():
            self._program.lower[column] = 0

    def _improves(self) -> bool:
        try:
            self._paths.solve()
        except NoOptimum:
            return False
        found = self._read()
        before, after = _slivers(self.splits), _slivers(found)
        fewer = sum(map(len, found.values())) < sum(map(len, self.splits.values()))
        better = after < before - _SAME or (after < before + _SAME and fewer and _load(found) <= self._load_limit)
        if better := better and not any(self._loops(split) for split in found.values() if len(split) > 1):
            self.splits = found
        return better

    def _read(self) -> dict[int, Split]:
        splits: defaultdict[int, Split] = defaultdict(dict)
        values, capacities = self._program.values, self._paths.capacities
        for column in np.flatnonzero(values).tolist():
            flow, path = self._paths.path_at[column]
            splits[flow][path] = float(values[column])
        for split in splits.values():
            dust = _DUST * sum(split.values())
            for path in [path for path, rate in split.items() if rate < dust]:
                if split[path] < _DUST * capacities[list(path)].min():
                    del split[path]
        return dict(splits)

    def _loops(self, split: Split) -> bool:
        """Whether a flow's paths, taken together, go round in a circle."""
        network = self._paths.choices.problem.network
        order: TopologicalSorter[int] = TopologicalSorter()
        for arc in {arc for path in split for arc in path}:
            order.add(int(network.heads[arc]), int(network.tails[arc]))
        try:
            order.prepare()
        except CycleError:
            return True
        return False


def _least_width(split: Split) -> float:
    return max(_THIN, _THIN_SHARE * sum(split.values()))


def _slivers(splits: dict[int, Split]) -> float:
    """How bad the slivers are: each counts for one, and for more the thinner it is."""
    ratios = [_least_width(split) / rate for split in splits.values() if len(split) > 1 for rate in split.values()]
    return sum(1 + math.log(ratio) for ratio in ratios if ratio > 1 + _SAME)


def _load(splits: dict[int, Split]) -> float:
    return sum(rate * len(path) for split in splits.values() for path, rate in split.items())
