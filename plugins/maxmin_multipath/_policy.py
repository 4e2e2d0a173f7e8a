"""The `maxmin-multipath` policy: the choice of a linear program, the check of its answer, and the limit on paths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from fairmeter import Allocation, AllocationError, Allocator, Problem
from fairmeter.plugins._pins import pin_warnings
from fairmeter.plugins._progress import ProgressLogger
from fairmeter.plugins.maxmin_multipath._allowed_paths import AllowedPaths
from fairmeter.plugins.maxmin_multipath._check import Confined
from fairmeter.plugins.maxmin_multipath._detour_program import DetourProgram
from fairmeter.plugins.maxmin_multipath._evidence import BottleneckInequalities, PathLimit
from fairmeter.plugins.maxmin_multipath._filling import fair_rates
from fairmeter.plugins.maxmin_multipath._path_program import NoOptimum, PathProgram, without_slivers

_MAX_SIZE_FOR_PATH_PROGRAM = 10_000  # flows times arcs; up to here it is as quick, and gives tidier paths
_MAX_REROUTES = 3  # how often the flows within the path limit may move to make up for those that were cut down to it


class MultipathMaxMin(Allocator):
    """Max-min fair over every possible routing, with flows split over several paths."""

    honours = frozenset({"minimum", "priority", "group"})

    max_paths: int | None = Field(
        default=None, ge=1, strict=True, description="The most paths of one flow; by default as many as fairness needs."
    )

    def allocate(self, problem: Problem) -> Allocation:
        progress = ProgressLogger("maxmin-multipath")
        allocation = _solve(problem, {}, progress)
        if self.max_paths is not None:
            allocation = _limit_paths(allocation, self.max_paths, progress)
        return replace(allocation, warnings=(*allocation.warnings, *pin_warnings(allocation, 1.0)))

    def chooses_paths(self) -> bool:
        return True

    def minimums_fitted_by(self) -> Allocator:
        return self


def _solve(problem: Problem, confined: Confined, progress: ProgressLogger) -> Allocation:
    """Return the max-min fair allocation in which the `confined` flows keep to their paths."""
    allowed = AllowedPaths(problem, confined)
    fallback_reason = None
    if allowed.size > _MAX_SIZE_FOR_PATH_PROGRAM:
        try:
            with threadpool_limits(1, "blas"):  # more threads would only spin
                return _solve_with(DetourProgram(allowed, progress), allowed, confined, progress)
        except NoOptimum as error:
            fallback_reason = error.cause  # the path program is slower, but precise over a wider range
    try:
        allocation = _solve_with(PathProgram(allowed, progress), allowed, confined, progress)
    except NoOptimum as error:
        raise _precision_error(problem, error.cause) from error
    assert isinstance(allocation.evidence, BottleneckInequalities)
    return replace(allocation, evidence=replace(allocation.evidence, fallback_reason=fallback_reason))


def _solve_with(
    program: PathProgram | DetourProgram, allowed: AllowedPaths, confined: Confined, progress: ProgressLogger
) -> Allocation:
    """Find the rates and their paths with one program. Raise `NoOptimum` unless the checker accepts the answer."""
    rates, bottlenecks = fair_rates(allowed, program, progress)
    evidence = BottleneckInequalities(tuple(bottlenecks), confined, program.method)
    subflows = program.subflows(rates)
    if isinstance(program, DetourProgram):
        subflows = without_slivers(allowed, subflows, rates, progress)
    allocation = Allocation(*allowed.routed(rates, subflows), evidence)
    if faults := evidence.check(allocation):
        raise NoOptimum(faults[0])
    return allocation


def _precision_error(problem: Problem, cause: str) -> AllocationError:
    scales = np.append(problem.network.capacities, problem.demands)
    scales = scales[np.isfinite(scales) & (scales > 0)]
    return AllocationError(
        f"maxmin-multipath cannot prove its answer in floating-point arithmetic ({cause}). Capacities and demands "
        f"run from {scales.min():g} to {scales.max():g} Mbit/s, and weights from {problem.weights.min():g} to "
        f"{problem.weights.max():g}; bring them closer together, or use the policy maxmin"
    )


def _limit_paths(unlimited: Allocation, max_paths: int, progress: ProgressLogger) -> Allocation:
    """Return the fairest allocation that is found with at most `max_paths` for a flow, and with what the limit cost."""
    problem = unlimited.problem
    try:
        allocation = _confine_to_widest(unlimited, max_paths, {}, progress)
    except AllocationError:
        if "minimum" not in problem.uses:
            raise
        # The widest paths cannot carry the minimums.
        confined = _paths_for_minimums(unlimited, max_paths, progress)
        allocation = _confine_to_widest(_solve(problem, confined, progress), max_paths, confined, progress)
    assert isinstance(allocation.evidence, BottleneckInequalities)
    limit = PathLimit(max_paths, unlimited.rates)
    return replace(allocation, evidence=replace(allocation.evidence, limit=limit), warnings=limit.warnings(allocation))


def _confine_to_widest(
    allocation: Allocation, max_paths: int, confined: Confined, progress: ProgressLogger
) -> Allocation:
    """Confine flows with too many paths to their widest ones, and solve again, until none has too many."""
    confined = dict(confined)
    reroutes = 0
    while any(len(share.paths) > max_paths for share in allocation.flows):
        confine_all = reroutes >= _MAX_REROUTES
        for flow, share in enumerate(allocation.flows):
            if flow in confined or not share.paths:
                continue
            if confine_all or len(share.paths) > max_paths:
                confined[flow] = [path.arcs for path in share.paths[:max_paths]]
        allocation = _solve(allocation.problem, confined, progress)
        reroutes += 1
    return allocation


def _paths_for_minimums(unlimited: Allocation, max_paths: int, progress: ProgressLogger) -> Confined:
    """Choose paths for the flows with minimums: those on which the minimums alone fit, and then their widest."""
    problem = unlimited.problem
    uncut_minimums = replace(problem, cuts={}).minimums.tolist()
    flows = tuple(
        replace(flow, demand=minimum, weight=minimum, minimum=None, group=None)
        for flow, minimum in zip(problem.flows, uncut_minimums, strict=True)
        if minimum
    )
    admitted = _confine_to_widest(_solve(replace(problem, flows=flows), {}, progress), max_paths, {}, progress)
    confined = {}
    for share in admitted.flows:
        paths = [path.arcs for path in (*share.paths, *unlimited[share.flow.name].paths)]
        if paths:
            confined[problem.index[share.flow.name]] = list(dict.fromkeys(paths))[:max_paths]
    return confined
