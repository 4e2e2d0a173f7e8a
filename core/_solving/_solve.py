"""Runs a policy on a problem and checks what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Set
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fairmeter._blame import blaming
from fairmeter._errors import AllocationError, InputError, name_some
from fairmeter._model import FlowLike, Network, as_flows, network_from_graph
from fairmeter._policies import (
    Allocator,
    IterativeAllocator,
    Observation,
    allocator_class,
    make_allocator,
    named_allocator,
)
from fairmeter._problems import Allocation, Evidence, Problem, is_ecmp
from fairmeter._solving._classes import by_class, keeps_to_default_paths, last_round
from fairmeter._solving._ecmp import split, unsplit
from fairmeter._solving._feasibility import check_feasible
from fairmeter._solving._minimums import fit_default_paths, fitted, require_room_in_groups

if TYPE_CHECKING:
    import networkx as nx

_LEAST, _MOST = 1e-50, 1e50  # within these, products and quotients of a few stay far from overflow


def allocate(
    network: Network | nx.Graph[Any], flows: Iterable[FlowLike], policy: str | Allocator = "maxmin", **options: Any
) -> Allocation:
    """Share `network` among `flows` by a policy. The result has passed the feasibility check.

    A NetworkX graph needs a `capacity` on each edge, in Mbit/s. A flow is a `Flow`, `(src, dst)` or
    `(src, dst, demand)`. A policy is an installed one's name, `FILE.py[:Class]` or an allocator.
    `groups={name: Group(...)}` gives the flows' groups their weights and limits, and `routing="ecmp"` splits flows
    over their shortest paths. The rest are the policy's options.

    >>> import networkx as nx
    >>> graph = nx.Graph([(1, 2, {"capacity": 10}), (2, 3, {"capacity": 4})])
    >>> allocate(graph, [(1, 2), (1, 3), (2, 3, 1)]).rates.tolist()
    [7.0, 3.0, 1.0]
    """

    def ours(key: str) -> Any:
        is_option = key in options and isinstance(policy, str) and key in allocator_class(policy).model_fields
        return None if is_option else options.pop(key, None)

    groups, ecmp = ours("groups") or {}, is_ecmp(ours("routing") or "shortest")
    network = network if isinstance(network, Network) else network_from_graph(network)
    problem = Problem(network, as_flows(flows), groups, ecmp=ecmp)
    return solve(*named_allocator(policy, options), problem)


def solve(policy: str, allocator: Allocator, problem: Problem, *, cut: bool = False) -> Allocation:
    """The policy's checked answer, with every minimum, priority and group either honoured or refused.

    Minimums that do not fit are cut if links that are down are the cause, or with `cut` whatever the cause is.
    """
    return _honouring(policy, allocator, admitted(policy, allocator, problem, cut=cut), allocator.allocate)


def solve_round(
    policy: str,
    allocator: IterativeAllocator,
    problem: Problem,
    previous: Allocation | None,
    observed: Observation | None,
) -> Allocation:
    """As `solve`, for one round on a live network, where minimums are always cut to fit."""

    def play(part: Problem) -> Allocation:
        return allocator.step(part, *last_round(part, previous and unsplit(previous), observed))

    return _honouring(policy, allocator, admitted(policy, allocator, problem, cut=True), play)


def admitted(policy: str, allocator: Allocator, problem: Problem, *, cut: bool = False) -> Problem:
    """The problem with minimums that fit. Raises `InputError` for those that cannot, and for a field refused."""
    if problem.ecmp and (allocator.chooses_paths() or "ecmp" not in allocator.honours):
        raise _no_ecmp(policy, allocator)
    for field in refused_fields(allocator, problem.uses):
        raise _refusal(policy, problem, field)
    if "minimum" not in problem.uses:
        return problem
    _require_range(problem)
    require_room_in_groups(problem)
    with blaming(policy):
        fitter = allocator.minimums_fitted_by()
    if fitter is None and fit_default_paths(problem):
        return problem
    return fitted(problem, partial(solve, policy, fitter or make_allocator("maxmin")), cut)


def refused_fields(allocator: Allocator, fields: Set[str]) -> list[str]:
    """Those of some fields of flows that a policy neither honours itself nor can have done for it."""
    in_classes = allocator.shares_leftovers and not allocator.chooses_paths()
    kept = allocator.honours | ({"priority"} if in_classes else set())
    if "minimum" in fields and allocator.chooses_paths() and allocator.minimums_fitted_by() is None:
        kept -= {"minimum"}  # nothing could say whether they fit
    return sorted(set(fields) - kept)


def _no_ecmp(policy: str, allocator: Allocator) -> InputError:
    cause = ", since it chooses its own paths" if allocator.chooses_paths() else ""
    return InputError(
        f"policy {policy} cannot honour `routing: ecmp`{cause}; "
        "set routing to shortest, or choose a policy that can, such as maxmin"
    )


def _refusal(policy: str, problem: Problem, field: str) -> InputError:
    flow = next(flow for flow in problem.flows if getattr(flow, field))
    return InputError(
        f"policy {policy} cannot honour `{field}`, which flow {flow.name} has; "
        "remove it, or choose a policy that can, such as maxmin"
    )


def _honouring(
    policy: str, allocator: Allocator, problem: Problem, compute: Callable[[Problem], Allocation]
) -> Allocation:
    def one_class(part: Problem) -> Allocation:
        try:
            allocation = checked(policy, part, compute)
        except AllocationError as error:
            raise AllocationError(f"{error} (for the flows of `priority` {part.flows[0].priority})") from error
        if not keeps_to_default_paths(allocation):
            raise _refusal(policy, problem, "priority")
        return allocation

    in_classes = "priority" in problem.uses - allocator.honours
    allocation = checked(policy, problem, partial(by_class, compute=one_class) if in_classes else compute)
    if problem.ecmp and allocation.routing is problem.routing:
        allocation = split(allocation)
    if not problem.cuts or not (unmet := list(allocation.unmet)):
        return allocation
    warning = f"the minimums no longer all fit, and are not met for {name_some(unmet)}"
    return replace(allocation, warnings=(*allocation.warnings, warning))


def checked(policy: str, problem: Problem, compute: Callable[[Problem], Allocation]) -> Allocation:
    """Call a policy's code, so that whatever goes wrong in it becomes one of our errors."""
    _require_limits(problem)
    _require_range(problem)
    with blaming(policy):
        return _vetted(policy, problem, compute(problem))


def _vetted(policy: str, problem: Problem, allocation: object) -> Allocation:
    if not isinstance(allocation, Allocation) or allocation.problem is not problem:
        raise AllocationError(f"policy {policy} did not return an Allocation for the problem that it was given")
    if not isinstance(allocation.evidence, Evidence):
        raise AllocationError(f"policy {policy} returned evidence that is not a fairmeter.Evidence")
    allocation = replace(allocation, policy=policy)
    check_feasible(allocation)
    return allocation


def _require_range(problem: Problem) -> None:
    def flow(number: int) -> str:
        return f"flow {problem.flows[number].name}"

    def group(number: int) -> str:
        return f"group {list(problem.used_groups)[number]}"

    groups = problem.used_groups.values()
    for kind, values, place in (
        ("capacity", problem.network.capacities, problem.network.arc_name),
        ("demand", problem.demands, flow),
        ("weight", problem.weights, flow),
        ("minimum", problem.minimums, flow),
        ("weight", np.array([each.weight for each in groups]), group),
        ("limit", np.array([each.limit or 0.0 for each in groups]), group),
    ):
        beyond = ((values > 0) & (values < _LEAST)) | ((values > _MOST) & np.isfinite(values))
        for number in np.flatnonzero(beyond).tolist():
            raise InputError(f"{place(number)}: {kind} must be from {_LEAST:g} to {_MOST:g}, not {values[number]:g}")


def _require_limits(problem: Problem) -> None:
    routing = problem.routing
    local = routing.owners[np.diff(routing.offsets) == 0]  # every link between switches is a limit
    access = np.append(problem.network.capacities, np.inf)[problem.access_arcs[:, local]]
    for number in local[np.isinf(access).all(axis=0) & np.isinf(problem.demands[local])]:
        flow = problem.flows[number]
        raise InputError(
            f"flow {flow.name}: nothing limits it, since {flow.src} and {flow.dst} are on one switch; "
            "give it a demand, or give a host a capacity"
        )
