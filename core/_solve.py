"""Runs a policy on a problem and checks what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fairmeter._allocation import Allocation, Evidence
from fairmeter._decomposition import (
    allocate_by_priority,
    previous_round_of_class,
    same_paths,
    split_over_ecmp_paths,
    unsplit,
)
from fairmeter._errors import AllocationError, InputError, Subject, blaming, name_some
from fairmeter._feasibility import check_feasible
from fairmeter._minimums import cut_minimums, minimums_fit_default_paths, require_room_in_groups
from fairmeter._model import FlowLike, Group, Network, as_flows, as_groups, network_from_graph
from fairmeter._policy import Allocator, IterativeAllocator, Observation, make_allocator, named_allocator
from fairmeter._problem import Problem
from fairmeter._routing_rule import RoutingRule

if TYPE_CHECKING:
    import networkx as nx

# Within these, the products and quotients of a few quantities stay far from overflow.
_MIN_QUANTITY = 1e-50
_MAX_QUANTITY = 1e50


def allocate(
    network: Network | nx.Graph[Any],
    flows: Iterable[FlowLike],
    policy: str | Allocator = "maxmin",
    *,
    groups: Mapping[str, Group | Mapping[str, Any]] | None = None,
    routing: str | None = None,
    **options: Any,
) -> Allocation:
    """Share `network` among `flows` by a policy. The result has passed the feasibility check.

    A NetworkX graph needs a `capacity` on each edge, in Mbit/s. A flow is a `Flow`, `(src, dst)` or
    `(src, dst, demand)`. A policy is an installed one's name, `FILE.py[:Class]` or an allocator.
    `groups={name: Group(...)}` gives the flows' groups their weights and limits, and `routing` is as in a scenario,
    such as `"ecmp,by=weight"`. The rest are the policy's options.

    >>> import networkx as nx
    >>> graph = nx.Graph([(1, 2, {"capacity": 10}), (2, 3, {"capacity": 4})])
    >>> allocate(graph, [(1, 2), (1, 3), (2, 3, 1)]).rates.tolist()
    [7.0, 3.0, 1.0]
    """
    if not isinstance(network, Network):
        network = network_from_graph(network)
    rule = RoutingRule.parse(routing or "shortest")
    problem = Problem(network, as_flows(flows), as_groups(groups or {}), **rule._asdict())
    name, allocator = named_allocator(policy, options)
    return solve(name, allocator, problem)


def solve(policy: str, allocator: Allocator, problem: Problem, *, cut: bool = False) -> Allocation:
    """Run a policy and check its answer. Every minimum, priority and group is either honoured or refused.

    Minimums that do not fit are cut if links that are down are the cause, or with `cut` whatever the cause is.
    """
    problem = admit_problem(policy, allocator, problem, cut=cut)
    return _solve_admitted(policy, allocator, problem, allocator.allocate)


def solve_round(
    policy: str,
    allocator: IterativeAllocator,
    problem: Problem,
    previous: Allocation | None,
    observed: Observation | None,
) -> Allocation:
    """Like `solve`, for one round on a live network, where minimums are always cut to fit."""
    previous_unsplit = None if previous is None else unsplit(previous)

    def step(subproblem: Problem) -> Allocation:
        return allocator.step(subproblem, *previous_round_of_class(subproblem, previous_unsplit, observed))

    problem = admit_problem(policy, allocator, problem, cut=True)
    return _solve_admitted(policy, allocator, problem, step)


def admit_problem(policy: str, allocator: Allocator, problem: Problem, *, cut: bool = False) -> Problem:
    """Apply admission control, and return the problem with minimums that fit.

    Raises `InputError` for minimums that cannot fit, and for anything that the policy cannot honour.
    """
    if problem.ecmp and (allocator.chooses_paths() or "ecmp" not in allocator.honours):
        raise _ecmp_refusal(policy, allocator)
    refused = refused_fields(allocator, problem.uses)
    if refused:
        raise _field_refusal(policy, problem, refused[0])
    if "minimum" not in problem.uses:
        return problem
    _require_sane_magnitudes(problem)
    require_room_in_groups(problem)
    with blaming(policy):
        fitter = allocator.minimums_fitted_by()
    if fitter is None and minimums_fit_default_paths(problem):
        return problem
    share = partial(solve, policy, fitter or make_allocator("maxmin"))
    return cut_minimums(problem, share, always=cut)


def refused_fields(allocator: Allocator, fields: Set[str]) -> list[str]:
    """Return those of the flow `fields` that a policy does not honour, and that cannot be applied around it."""
    supported = set(allocator.honours)
    if allocator.shares_leftovers and not allocator.chooses_paths():
        supported.add("priority")
    if "minimum" in fields and allocator.chooses_paths() and allocator.minimums_fitted_by() is None:
        supported.discard("minimum")  # nothing could say whether they fit
    return sorted(set(fields) - supported)


def _ecmp_refusal(policy: str, allocator: Allocator) -> InputError:
    cause = ", since it chooses its own paths" if allocator.chooses_paths() else ""
    return InputError(
        f"policy {policy} cannot honour `routing: ecmp`{cause}; "
        "set routing to shortest, or choose a policy that can, such as maxmin"
    )


def _field_refusal(policy: str, problem: Problem, field: str) -> InputError:
    flow = next(flow for flow in problem.flows if getattr(flow, field))
    return InputError(
        f"policy {policy} cannot honour `{field}`, which flow {flow.name} has; "
        "remove it, or choose a policy that can, such as maxmin"
    )


def _solve_admitted(
    policy: str, allocator: Allocator, problem: Problem, compute: Callable[[Problem], Allocation]
) -> Allocation:
    """Call `compute`, once for each priority if the policy needs that, and split its answer under ECMP."""

    def compute_class(subproblem: Problem) -> Allocation:
        try:
            allocation = call_policy(policy, subproblem, compute)
        except AllocationError as error:
            raise AllocationError(f"{error} (for the flows of `priority` {subproblem.flows[0].priority})") from error
        if not (allocation.metered and same_paths(allocation.routing, subproblem.routing)):
            raise _field_refusal(policy, problem, "priority")
        return allocation

    if "priority" in problem.uses and "priority" not in allocator.honours:
        allocation = call_policy(policy, problem, partial(allocate_by_priority, compute=compute_class))
    else:
        allocation = call_policy(policy, problem, compute)
    if problem.ecmp and allocation.routing is problem.routing:
        allocation = split_over_ecmp_paths(allocation)
    if problem.cuts and allocation.unmet:
        warning = f"the minimums no longer all fit, and are not met for {name_some(list(allocation.unmet))}"
        allocation = replace(allocation, warnings=(*allocation.warnings, warning))
    return allocation


def call_policy(policy: str, problem: Problem, compute: Callable[[Problem], Allocation]) -> Allocation:
    """Call a policy's code and check that its answer is feasible. Any failure becomes a `FairmeterError`."""
    _require_bounded_flows(problem)
    _require_sane_magnitudes(problem)
    with blaming(policy):
        allocation: object = compute(problem)
        if not isinstance(allocation, Allocation) or allocation.problem is not problem:
            raise AllocationError(f"policy {policy} did not return an Allocation for the problem that it was given")
        if not isinstance(allocation.evidence, Evidence):
            raise AllocationError(f"policy {policy} returned evidence that is not a fairmeter.Evidence")
        allocation = replace(allocation, policy=policy)
        check_feasible(allocation)
        return allocation


def _require_sane_magnitudes(problem: Problem) -> None:
    """Refuse a quantity so large or so small that a solver could overflow."""

    def link(number: int) -> Subject:
        return Subject("", problem.network.arc_name(number))

    def flow(number: int) -> Subject:
        return Subject("flow", problem.flows[number].name)

    def group(number: int) -> Subject:
        return Subject("group", list(problem.used_groups)[number])

    groups = problem.used_groups.values()
    for field, values, subject_of in (
        ("capacity", problem.network.capacities, link),
        ("demand", problem.demands, flow),
        ("weight", problem.weights, flow),
        ("minimum", problem.minimums, flow),
        ("weight", np.array([stated.weight for stated in groups]), group),
        ("limit", np.array([stated.limit or 0.0 for stated in groups]), group),
    ):
        too_small = (values > 0) & (values < _MIN_QUANTITY)
        too_large = (values > _MAX_QUANTITY) & np.isfinite(values)
        out_of_range = too_small | too_large
        if out_of_range.any():
            number = int(out_of_range.argmax())
            cause = f"{field} must be from {_MIN_QUANTITY:g} to {_MAX_QUANTITY:g}, not {values[number]:g}"
            raise InputError(cause, subject=subject_of(number))


def _require_bounded_flows(problem: Problem) -> None:
    """Refuse a flow that has no demand and crosses no link with a capacity."""
    routing = problem.routing
    local_flows = routing.owners[np.diff(routing.offsets) == 0]  # every link between switches has a capacity
    capacities = np.append(problem.network.capacities, np.inf)  # the last stands for arc -1: no access link
    access_capacities = capacities[problem.access_arcs[:, local_flows]]
    unbounded = local_flows[np.isinf(access_capacities).all(axis=0) & np.isinf(problem.demands[local_flows])]
    if unbounded.size:
        flow = problem.flows[unbounded[0]]
        raise InputError(
            f"nothing limits it, since {flow.src} and {flow.dst} are on one switch; "
            "give it a demand, or give a host a capacity",
            subject=Subject("flow", flow.name),
        )
