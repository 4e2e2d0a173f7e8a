"""The `maxmin-multipath` policy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field

from fairmeter import Allocation, AllocationError, Allocator, Problem, Routing
from fairmeter.plugins.maxmin_multipath._choices import Choices, Confined, Path
from fairmeter.plugins.maxmin_multipath._evidence import Bottlenecks, PathLimit
from fairmeter.plugins.maxmin_multipath._levels import fair_rates
from fairmeter.plugins.maxmin_multipath._paths import PathProgram
from fairmeter.plugins.maxmin_multipath._program import NoOptimum
from fairmeter.plugins.maxmin_multipath._routing import route

_REROUTES = 3  # how often the flows within the path limit may move to make up for those that were cut down to it


class MultipathMaxMin(Allocator):
    """Max-min fair over every possible routing, with flows split over several paths."""

    shares_leftovers = False

    max_paths: int | None = Field(
        default=None, ge=1, strict=True, description="The most paths of one flow; by default as many as fairness needs."
    )

    def allocate(self, problem: Problem) -> Allocation:
        allocation = _fairest(problem, {})
        return allocation if self.max_paths is None else _limited(allocation, self.max_paths)


def _fairest(problem: Problem, confined: Confined) -> Allocation:
    """The allocation, but only if its evidence holds: a solver's word is not taken for it."""
    choices = Choices(problem, confined)
    try:
        paths = PathProgram(choices)
        rates, bottlenecks = fair_rates(paths)
        splits = route(paths)
    except NoOptimum as error:
        raise _refusal(problem, str(error)) from error
    routes: list[list[Path]] = [[] for _ in problem.flows]
    path_rates = []
    for flow, default in choices.default.items():
        split = splits.get(flow) or {default: 1.0}
        routes[flow] = sorted(split, key=lambda path: (-split[path], len(path), path))
        path_rates += [rates[flow] * (split[path] / sum(split.values())) for path in routes[flow]]
    evidence = Bottlenecks(tuple(bottlenecks), confined)
    allocation = Allocation(Routing.from_paths(problem, routes), np.array(path_rates), evidence)
    if faults := evidence.check(allocation):
        raise _refusal(problem, faults[0])
    return allocation


def _refusal(problem: Problem, cause: str) -> AllocationError:
    sizes = np.append(problem.network.capacities, problem.demands)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return AllocationError(
        f"maxmin-multipath cannot prove its answer in floating-point arithmetic ({cause}). Capacities and demands "
        f"run from {sizes.min():g} to {sizes.max():g} Mbit/s, and weights from {problem.weights.min():g} to "
        f"{problem.weights.max():g}; bring them closer together, or use the policy maxmin"
    )


def _limited(unlimited: Allocation, most: int) -> Allocation:
    """Confine flows with too many paths to their widest ones, and share the network again."""
    allocation, rounds = unlimited, 0
    confined: dict[int, list[Path]] = {}
    while any(len(share.paths) > most for share in allocation.flows):
        for flow, share in enumerate(allocation.flows):
            if flow not in confined and len(share.paths) > (most if rounds < _REROUTES else 0):
                confined[flow] = [path.arcs for path in share.paths[:most]]
        allocation, rounds = _fairest(unlimited.problem, confined), rounds + 1
    assert isinstance(allocation.evidence, Bottlenecks)
    limit = PathLimit(most, unlimited.rates)
    return replace(allocation, evidence=replace(allocation.evidence, limit=limit), warnings=limit.warnings(allocation))
