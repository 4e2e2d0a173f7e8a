"""A routing for given rates: on short paths, on few, and where possible on none too thin to meter and measure."""

from __future__ import annotations

import math

import numpy as np

from fairmeter.plugins.maxmin_multipath._choices import Path, Split
from fairmeter.plugins.maxmin_multipath._paths import PathProgram
from fairmeter.plugins.maxmin_multipath._program import NoOptimum

_THIN = 0.1  # Mbit/s. One of several paths is a sliver if it has less than this,
_THIN_SHARE = 0.01  # or less than this share of its flow
_DUST = 1e-7  # of both a path's flow and its narrowest link; the solver's rounding
_SAME = 1e-6  # a difference that does not count
_PENALTY = 1000.0  # hops; what pushes traffic off a path, or draws it on
_NOVELTY = 10.0  # hops; added to paths that are not in use, so that a move disturbs little else
_DETOUR = 1.05  # how much more load than the least a routing may put on the network merely to save paths
_TRIALS = 300


def route(paths: PathProgram) -> dict[int, Split]:
    """Each competing flow's paths, for the rates that `paths` holds.

    The start is a vertex of least total load, which has no loops and at most one extra path for each full link.
    The fewest paths are NP-hard to find, so a local search follows. From the thinnest path of a split flow up, it
    tries to empty the path, and failing that, for a sliver, to give it the whole flow or to widen it.
    """
    if not len(paths.flows):
        return {}
    paths.count_hops(1)
    paths.solve()
    search = _Search(paths)
    tried: dict[tuple[int, Path], float] = {}
    for trial in range(_TRIALS):
        paths.program.pulse.beat(f"all rates are known; try {trial + 1} of at most {_TRIALS} for plainer paths")
        untried = [each for each in search.split_paths() if each[0] < tried.get(each[1:], math.inf) / 2]
        if not untried:
            break
        rate, flow, path = min(untried)
        tried[flow, path] = rate
        split = search.splits[flow]
        if rate * (1 + _SAME) < (width := _least_width(split)):
            search.look_around(flow, path)
            if not (search.empty(flow, path) or search.widen(flow, path, sum(split.values()))):
                widest = min(width, sum(split.values()) / len(split))
                if not search.widen(flow, path, widest) and 2 * rate < widest:
                    search.widen(flow, path, math.sqrt(rate * widest))
        elif rate < max(split.values()):
            search.empty(flow, path)
    return search.splits


class _Search:
    def __init__(self, paths: PathProgram) -> None:
        self._paths, self._program = paths, paths.program
        self.splits = self._read()
        self._load_limit = _DETOUR * _load(self.splits)
        self._widened: dict[tuple[int, Path], int] = {}  # a path's second column, which is paid to carry its rate

    def split_paths(self) -> list[tuple[float, int, Path]]:
        return [(rate, flow, path) for flow, own in self.splits.items() if len(own) > 1 for path, rate in own.items()]

    def look_around(self, flow: int, path: Path) -> None:
        """Offer the cheapest way round each arc of a path, since pricing would only find the same path again."""
        paths = self._paths
        for arc in () if flow in paths.choices.confined else path:
            costs = paths.arc_costs()
            costs[arc] += _PENALTY
            paths.offer([(flow, paths.choices.cheapest(costs)[1](flow))])

    def empty(self, flow: int, path: Path) -> bool:
        self._set_costs()
        self._program.costs[[self._paths.column_of[flow, path], *self._second(flow, path)]] = _PENALTY
        return self._improves()

    def widen(self, flow: int, path: Path, rate: float) -> bool:
        if (flow, path) not in self._widened:
            self._widened[flow, path] = self._paths.add([(flow, path)])[0]
        self._set_costs()
        column = self._widened[flow, path]
        self._program.costs[column], self._program.upper[column] = -_PENALTY, rate
        return self._improves()

    def _second(self, flow: int, path: Path) -> list[int]:
        return [self._widened[flow, path]] if (flow, path) in self._widened else []

    def _set_costs(self) -> None:
        """Costs that favour the best routing so far."""
        paths, program = self._paths, self._program
        paths.count_hops(1 + _NOVELTY)
        program.costs[[paths.column_of[flow, path] for flow, own in self.splits.items() for path in own]] -= _NOVELTY
        for (flow, path), column in self._widened.items():
            program.upper[column] = min(self.splits[flow].get(path, 0), _least_width(self.splits[flow]))
            program.costs[column] = -_PENALTY / 10

    def _improves(self) -> bool:
        """Solve, and keep the routing if it is better. Only one that looks better is worth making precise."""
        try:
            self._paths.approach()
            if not self._is_better(found := self._read()):
                return False
            if self._program.refine() and not self._is_better(found := self._read()):
                return False
        except NoOptimum:
            return False
        self.splits = found
        return True

    def _is_better(self, found: dict[int, Split]) -> bool:
        before, after = _slivers(self.splits), _slivers(found)
        if after > before * (1 + _SAME):
            return False
        fewer = sum(map(len, found.values())) < sum(map(len, self.splits.values()))
        if after >= before * (1 - _SAME) and not (fewer and _load(found) <= self._load_limit):
            return False
        return not any(self._paths.choices.loops(split) for split in found.values() if len(split) > 1)

    def _read(self) -> dict[int, Split]:
        splits: dict[int, Split] = {flow: {} for flow in self._paths.flows.tolist()}
        values, capacities = self._program.values, self._paths.capacities
        used = np.flatnonzero(values)
        for column, rate in zip(used.tolist(), values[used].tolist(), strict=True):
            flow, path = self._paths.path_at[column]
            splits[flow][path] = splits[flow].get(path, 0) + rate
        for split in [split for split in splits.values() if len(split) > 1]:
            dust = _DUST * sum(split.values())
            for path in [path for path, rate in split.items() if rate < dust]:
                if split[path] < _DUST * capacities[list(path)].min():
                    del split[path]
        return splits


def _least_width(split: Split) -> float:
    return max(_THIN, _THIN_SHARE * sum(split.values()))


def _slivers(splits: dict[int, Split]) -> float:
    """How bad the slivers are: each counts for as many times as it is too thin."""
    ratios = [_least_width(split) / rate for split in splits.values() if len(split) > 1 for rate in split.values()]
    return sum(ratio for ratio in ratios if ratio > 1 + _SAME)


def _load(splits: dict[int, Split]) -> float:
    return sum(rate * len(path) for split in splits.values() for path, rate in split.items())
