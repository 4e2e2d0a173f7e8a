"""Priorities and ECMP for any policy on fixed paths, applied around it.

For strict priorities the policy is asked once for each class, with what higher classes leave. Under ECMP it gives
each flow one rate, which is then split over the flow's paths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairmeter._allocation import TOLERANCE, Allocation, Evidence
from fairmeter._arrays import Floats, Ints, frozen, offsets_of
from fairmeter._policy import Observation
from fairmeter._problem import Problem, Routing

_SPLIT_TOLERANCE = 1e-9  # relative


def allocate_by_priority(problem: Problem, compute: Callable[[Problem], Allocation]) -> Allocation:
    """Call `compute` on each priority class, the highest first, and join the answers.

    `compute` must keep to the default paths.
    """
    rates = problem.minimums[problem.routing.owners]
    by_priority = {}
    for priority, paths, subproblem in _priority_classes(problem, rates):
        by_priority[priority] = compute(subproblem)
        rates[paths] = by_priority[priority].rates
    warnings = dict.fromkeys(warning for allocation in by_priority.values() for warning in allocation.warnings)
    checkable = all(has_checker(allocation.evidence) for allocation in by_priority.values())
    evidence = _CheckedPriorityEvidence(by_priority) if checkable else _PriorityEvidence(by_priority)
    return Allocation(problem.routing, rates, evidence, tuple(warnings))


def previous_round_of_class(
    subproblem: Problem, previous: Allocation | None, observed: Observation | None
) -> tuple[Allocation | None, Observation | None]:
    """Narrow the last round to one priority class: its own allocation, and the loads without the other classes'."""
    if previous is None or not isinstance(previous.evidence, _PriorityEvidence):
        return previous, observed
    if not subproblem.flows:
        return None, None
    allocation = previous.evidence.by_priority.get(subproblem.flows[0].priority)
    if allocation is None or observed is None:
        return allocation, None
    names = [previous.problem.flows[owner].name for owner in previous.routing.owners.tolist()]
    other_rates = np.array([0.0 if name in subproblem.index else observed.passed.get(name, 0.0) for name in names])
    other_loads = previous.routing.incidence.T @ other_rates
    return allocation, replace(observed, loads=np.maximum(observed.loads - other_loads, 0.0))


def _priority_classes(problem: Problem, rates: Floats) -> Iterator[tuple[int, Ints, Problem]]:
    """Yield each priority, its paths and its subproblem, the highest first.

    Each class gets the capacity that the `rates` of higher classes leave. The caller may fill those in as it goes.
    """
    routing = problem.routing
    capacities = problem.network.capacities
    minimums = problem.minimums[routing.owners]
    priorities = problem.priorities[routing.owners]
    spare = capacities - routing.incidence.T @ minimums
    for priority in np.unique(priorities)[::-1].tolist():
        paths = np.flatnonzero(priorities == priority)
        arcs_by_path = routing.incidence[paths].T
        spare[spare < capacities * TOLERANCE] = 0  # a solver's rounding is not worth sharing
        yield priority, paths, _subproblem(problem, paths, spare + arcs_by_path @ minimums[paths])
        spare -= arcs_by_path @ (rates[paths] - minimums[paths])


def _subproblem(problem: Problem, paths: Ints, capacities: Floats) -> Problem:
    """Restrict a problem to the flows of `paths`, with other arc capacities. A flow behind a full arc has no route.

    Links cannot state a capacity for each direction, and a full link would move the default paths. So the capacities
    and the paths are written straight into the caches of `Network.capacities` and `Problem.routing`.
    """
    routing = problem.routing
    network = copy(problem.network)
    vars(network)["capacities"] = frozen(capacities)
    subproblem = replace(problem, network=network, flows=tuple(problem.flows[flow] for flow in routing.owners[paths]))
    has_room = routing.least(capacities)[paths] > 0
    new_numbers = np.full(len(problem.flows), -1)  # of the flows that have a route in the subproblem
    new_numbers[routing.owners[paths[has_room]]] = np.flatnonzero(has_room)
    vars(subproblem)["routing"] = _restrict_routing(routing, subproblem, new_numbers)
    if problem.ecmp:
        all_paths, fractions = problem.fixed_paths
        kept_fractions = fractions[new_numbers[all_paths.owners] >= 0]
        vars(subproblem)["fixed_paths"] = _restrict_routing(all_paths, subproblem, new_numbers), kept_fractions
    else:
        vars(subproblem)["fixed_paths"] = subproblem.routing, np.ones(len(subproblem.routing))
    return subproblem


def _restrict_routing(routing: Routing, subproblem: Problem, new_numbers: Ints) -> Routing:
    """Keep the paths of the flows that have a number in the subproblem."""
    owners = new_numbers[routing.owners]
    lengths = np.diff(routing.offsets)
    kept = owners >= 0
    spread = None if routing.spread is None else routing.spread[np.flatnonzero(kept)]
    return Routing(subproblem, owners[kept], offsets_of(lengths[kept]), routing.arcs[kept.repeat(lengths)], spread)


@dataclass(frozen=True, eq=False)
class _PriorityEvidence(Evidence):
    """The policy's own answer for each priority, the highest first."""

    by_priority: Mapping[int, Allocation]

    def details(self, allocation: Allocation) -> dict[str, Any]:
        classes = [{"priority": priority, **answer.details} for priority, answer in self.by_priority.items()]
        details: dict[str, Any] = {"classes": classes}
        converged = [class_details["converged"] for class_details in classes if "converged" in class_details]
        if converged:
            details["converged"] = all(converged)
        return details

    def explain(self, allocation: Allocation, flow: int) -> str:
        name = allocation.problem.flows[flow].name
        priority = allocation.problem.flows[flow].priority
        answer = self.by_priority[priority]
        subproblem = answer.problem
        if not subproblem.routing.paths_of(subproblem.index[name]):
            path = allocation.routing.paths_of(flow)[0]
            arcs = allocation.routing.incidence[[path]].indices.tolist()
            full_arc = next(arc for arc in arcs if not subproblem.network.capacities[arc])
            users = "higher priorities and minimums" if allocation.problem.minimums.any() else "higher priorities"
            link = subproblem.network.arc_name(full_arc)
            return f"It gets nothing: its priority is {priority}, and {users} fill {link}."
        if priority == max(self.by_priority):
            return f"{answer.explain(name)} Its priority, {priority}, goes first."
        return f"{answer.explain(name)} At priority {priority}, it shares what higher priorities leave."


class _CheckedPriorityEvidence(_PriorityEvidence):
    """The same, for a policy whose evidence has a checker."""

    def check(self, allocation: Allocation) -> list[str]:
        """Put each class's rates to the policy's checker, on what the rates of the other classes really leave."""
        problem, rates = allocation.problem, allocation.path_rates
        if not same_paths(allocation.routing, problem.routing):
            return ["every flow that has a route must take its fixed path"]
        faults: list[str] = []
        for priority, paths, subproblem in _priority_classes(problem, rates):
            answer = self.by_priority.get(priority)
            if answer is None or not same_paths(answer.routing, subproblem.routing):
                return [*faults, f"priority {priority}: the evidence is for other flows than those that have room"]
            with_room = subproblem.routing.owners
            if np.delete(rates[paths], with_room).any():
                faults.append(f"priority {priority}: a flow has a rate where higher priorities leave nothing")
            claimed = replace(answer, routing=subproblem.routing, path_rates=rates[paths][with_room])
            faults += [f"priority {priority}: {fault}" for fault in claimed.evidence.check(claimed)]
        return faults


def has_checker(evidence: Evidence) -> bool:
    """Return whether the evidence overrides `Evidence.check`."""
    return type(evidence).check is not Evidence.check


def same_paths(one: Routing, other: Routing) -> bool:
    """Return whether two routings give the same flows the same paths."""
    columns = ("owners", "offsets", "arcs")
    return all(np.array_equal(getattr(one, column), getattr(other, column)) for column in columns)


def split_over_ecmp_paths(whole: Allocation) -> Allocation:
    """Turn an answer with one rate for each flow into one with a rate for each equal-cost path."""
    routing, fractions = whole.problem.fixed_paths
    evidence = _CheckedEcmpEvidence(whole) if has_checker(whole.evidence) else _EcmpEvidence(whole)
    return replace(whole, routing=routing, path_rates=whole.rates[routing.owners] * fractions, evidence=evidence)


def unsplit(allocation: Allocation) -> Allocation:
    """Undo `split_over_ecmp_paths`. Any other allocation is returned as it is."""
    return allocation.evidence.whole if isinstance(allocation.evidence, _EcmpEvidence) else allocation


@dataclass(frozen=True, eq=False)
class _EcmpEvidence(Evidence):
    """The policy's own answer, for whole flows."""

    whole: Allocation

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return {**self.whole.details, "routing": "ecmp"}

    def binding_arcs(self, allocation: Allocation) -> Ints | None:
        return self.whole.evidence.binding_arcs(self.whole)

    def explain(self, allocation: Allocation, flow: int) -> str:
        reason = self.whole.evidence.explain(self.whole, flow)
        paths = len(allocation.routing.paths_of(flow))
        return f"{reason} ECMP splits it over {paths} paths." if paths > 1 else reason


class _CheckedEcmpEvidence(_EcmpEvidence):
    """The same, for a policy whose evidence has a checker."""

    def check(self, allocation: Allocation) -> list[str]:
        """Check the paths and their fractions, and put the flows' totals to the policy's checker."""
        problem = allocation.problem
        routing, fractions = problem.fixed_paths
        if not same_paths(allocation.routing, routing):
            return ["every flow that has a route must take all its equal-cost paths"]
        expected = allocation.rates[routing.owners] * fractions
        uneven = np.unique(routing.owners[~np.isclose(allocation.path_rates, expected, rtol=_SPLIT_TOLERANCE, atol=0)])
        if len(uneven):
            return [f"flow {problem.flows[flow].name}: it is not split equally at each switch" for flow in uneven]
        # Adding a flow's parts up again may round it above its demand.
        rates = allocation.rates[problem.routing.owners]
        given = self.whole.path_rates
        if rates.shape == given.shape:
            rates = np.where(np.isclose(rates, given, rtol=1e-12, atol=0), given, rates)
        whole = replace(self.whole, routing=problem.routing, path_rates=rates)
        return whole.evidence.check(whole)
