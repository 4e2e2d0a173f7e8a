"""Runs a policy on a problem and checks what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fairmeter._allocation import Allocation, Evidence
from fairmeter._allocator import Allocator
from fairmeter._blame import blaming
from fairmeter._errors import AllocationError, InputError
from fairmeter._feasibility import check_feasible
from fairmeter._graphs import FlowLike, as_flows, network_from_graph
from fairmeter._network import Network
from fairmeter._problem import Problem
from fairmeter._registry import named_allocator

if TYPE_CHECKING:
    import networkx as nx

_LEAST, _MOST = 1e-50, 1e50  # within these, products and quotients of a few stay far from overflow


def allocate(
    network: Network | nx.Graph[Any], flows: Iterable[FlowLike], policy: str | Allocator = "maxmin", **options: Any
) -> Allocation:
    """Share `network` among `flows` by a policy. The result has passed the feasibility check.

    A NetworkX graph needs a `capacity` on each edge, in Mbit/s. A flow is a `Flow`, `(src, dst)` or
    `(src, dst, demand)`. A policy is an installed one's name, `FILE.py[:Class]` or an allocator.

    >>> import networkx as nx
    >>> graph = nx.Graph([(1, 2, {"capacity": 10}), (2, 3, {"capacity": 4})])
    >>> allocate(graph, [(1, 2), (1, 3), (2, 3, 1)]).rates.tolist()
    [7.0, 3.0, 1.0]
    """
    problem = Problem(network if isinstance(network, Network) else network_from_graph(network), as_flows(flows))
    name, allocator = named_allocator(policy, options)
    return checked(name, problem, allocator.allocate)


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
    for kind, values, place in (
        ("capacity", problem.network.capacities, problem.network.arc_name),
        ("demand", problem.demands, lambda number: f"flow {problem.flows[number].name}"),
        ("weight", problem.weights, lambda number: f"flow {problem.flows[number].name}"),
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
