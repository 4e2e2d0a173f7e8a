"""The `maxmin-multipath` policy."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from fairmeter import Allocation, AllocationError, Allocator, Floats, Problem, Routing
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins._pulse import Pulse
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths, Confined, Path, Split
from fairmeter.plugins.maxmin_multipath._detour_program import DetourProgram
from fairmeter.plugins.maxmin_multipath._evidence import BottleneckInequalities, PathLimit
from fairmeter.plugins.maxmin_multipath._filling import Bottleneck, fair_rates
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum, PathProgram, route

_REROUTES = 3  # how often the flows within the path limit may move to make up for those that were cut down to it


class MultipathMaxMin(Allocator):
    """Max-min fair over every possible routing, with flows split over several paths."""

    honours = frozenset({"minimum", "priority", "group"})

    max_paths: int | None = Field(
        default=None, ge=1, strict=True, description="The most paths of one flow; by default as many as fairness needs."
    )

    def allocate(self, problem: Problem) -> Allocation:
        pulse = Pulse("maxmin-multipath")
        allocation = _fairest(problem, {}, pulse)
        if self.max_paths is not None:
            allocation = _limited(allocation, self.max_paths, pulse)
        return replace(allocation, warnings=(*allocation.warnings, *pin_warnings(allocation, 1.0)))

    def chooses_paths(self) -> bool:
        return True

    def minimums_fitted_by(self) -> Allocator:
        return self


def _fairest(problem: Problem, confined: Confined, pulse: Pulse) -> Allocation:
    choices = AllowedPaths(problem, confined)
    if bulk := DetourProgram.if_quicker(choices, pulse):
        # The other program is slower, but precise over a wider range. More threads of BLAS would only spin.
        with suppress(NoOptimum), threadpool_limits(1, "blas"):
            return _proved(choices, confined, *fair_rates(choices, bulk, pulse), bulk.splits())
    try:
        paths = PathProgram(choices, pulse)
        return _proved(choices, confined, *fair_rates(choices, paths, pulse), route(paths))
    except NoOptimum as error:
        raise _refusal(problem, str(error)) from error


def _proved(
    choices: AllowedPaths, confined: Confined, rates: Floats, bottlenecks: list[Bottleneck], splits: dict[int, Split]
) -> Allocation:
    """The allocation, but only if its evidence holds: a solver's word is not taken for it."""
    routes: list[list[Path]] = [[] for _ in choices.problem.flows]
    path_rates = []
    for flow, default in choices.default.items():
        split = splits.get(flow) or {confined.get(flow, [default])[0]: 1.0}
        routes[flow] = sorted(split, key=lambda path: (-split[path], len(path), path))
        path_rates += [rates[flow] * (split[path] / sum(split.values())) for path in routes[flow]]
    evidence = BottleneckInequalities(tuple(bottlenecks), confined)
    allocation = Allocation(Routing.from_paths(choices.problem, routes), np.array(path_rates), evidence)
    if faults := evidence.check(allocation):
        raise NoOptimum(faults[0])
    return allocation


def _refusal(problem: Problem, cause: str) -> AllocationError:
    sizes = np.append(problem.network.capacities, problem.demands)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return AllocationError(
        f"maxmin-multipath cannot prove its answer in floating-point arithmetic ({cause}). Capacities and demands "
        f"run from {sizes.min():g} to {sizes.max():g} Mbit/s, and weights from {problem.weights.min():g} to "
        f"{problem.weights.max():g}; bring them closer together, or use the policy maxmin"
    )


def _limited(unlimited: Allocation, most: int, pulse: Pulse) -> Allocation:
    """The fairest allocation that was found with so many paths for a flow, and what the limit cost."""
    problem = unlimited.problem
    try:
        allocation = _narrowed(unlimited, most, {}, pulse)
    except AllocationError:
        if "minimum" not in problem.uses:
            raise
        confined = _paths_for_minimums(unlimited, most, pulse)
        allocation = _narrowed(_fairest(problem, confined, pulse), most, confined, pulse)
    assert isinstance(allocation.evidence, BottleneckInequalities)
    limit = PathLimit(most, unlimited.rates)
    return replace(allocation, evidence=replace(allocation.evidence, limit=limit), warnings=limit.warnings(allocation))


def _narrowed(allocation: Allocation, most: int, confined: Confined, pulse: Pulse) -> Allocation:
    """Confine flows with too many paths to their widest ones, and share the network again."""
    confined, rounds = dict(confined), 0
    while any(len(share.paths) > most for share in allocation.flows):
        for flow, share in enumerate(allocation.flows):
            if flow not in confined and len(share.paths) > (most if rounds < _REROUTES else 0):
                confined[flow] = [path.arcs for path in share.paths[:most]]
        allocation, rounds = _fairest(allocation.problem, confined, pulse), rounds + 1
    return allocation


def _paths_for_minimums(unlimited: Allocation, most: int, pulse: Pulse) -> Confined:
    """For when the widest paths cannot carry the minimums: those on which they were admitted, and then the widest."""
    problem, confined = unlimited.problem, {}
    claims = [
        replace(flow, demand=floor, weight=floor, minimum=None, group=None)
        for flow, floor in zip(problem.flows, replace(problem, cuts={}).minimums.tolist(), strict=True)
        if floor
    ]
    admitted = _narrowed(_fairest(replace(problem, flows=tuple(claims)), {}, pulse), most, {}, pulse)
    for share in admitted.flows:
        if paths := [path.arcs for path in (*share.paths, *unlimited[share.flow.name].paths)]:
            confined[problem.index[share.flow.name]] = list(dict.fromkeys(paths))[:most]
    return confined
