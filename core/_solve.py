"""Runs a policy on a problem and checks what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._errors import AllocationError, FairmeterError, InputError
from fairmeter._feasibility import check_feasible
from fairmeter._flow import Flow
from fairmeter._network import Network
from fairmeter._problem import Problem
from fairmeter._registry import make_allocator


def allocate(network: Network, flows: Iterable[Flow], policy: str = "maxmin", **options: Any) -> Allocation:
    """Share `network` among `flows` by a policy. The result has passed the feasibility check.

    >>> from fairmeter import Link
    >>> network = Network([Link("a", "b", 10)])
    >>> allocate(network, [Flow("x", "a", "b", demand=2), Flow("y", "a", "b")])["y"].rate
    8.0
    """
    return checked(policy, Problem(network, tuple(flows)), make_allocator(policy, options).allocate)


def checked(policy: str, problem: Problem, compute: Callable[[Problem], Allocation]) -> Allocation:
    """Call a policy's code, so that whatever goes wrong in it becomes one of our errors."""
    _require_limits(problem)
    try:
        allocation = compute(problem)
    except FairmeterError:
        raise
    except Exception as error:
        raise AllocationError(f"policy {policy} failed: {type(error).__name__}: {error}") from error
    if not isinstance(allocation, Allocation) or allocation.problem is not problem:
        raise AllocationError(f"policy {policy} did not return an Allocation for the problem that it was given")
    allocation = replace(allocation, policy=policy)
    check_feasible(allocation)
    return allocation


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
