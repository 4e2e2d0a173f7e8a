"""Priorities for any policy on fixed paths: it is asked once for each class, with what the others leave."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairmeter._model import Floats, Ints, frozen, offsets_of
from fairmeter._policies import Observation
from fairmeter._problems import TOLERANCE, Allocation, Evidence, Problem, Routing


def by_class(problem: Problem, compute: Callable[[Problem], Allocation]) -> Allocation:
    """Have `compute` share out each class's part, the highest priority first. It must keep to the default paths."""
    rates = problem.minimums[problem.routing.owners]
    parts = {}
    for priority, paths, part in _parts(problem, rates):
        parts[priority] = compute(part)
        rates[paths] = parts[priority].rates
    warnings = dict.fromkeys(warning for part in parts.values() for warning in part.warnings)
    checks = all(type(part.evidence).check is not Evidence.check for part in parts.values())
    evidence = _CheckedClasses(parts) if checks else _Classes(parts)
    return Allocation(problem.routing, rates, evidence, tuple(warnings))


def last_round(
    part: Problem, previous: Allocation | None, observed: Observation | None
) -> tuple[Allocation | None, Observation | None]:
    """What a class knows of the round before: its own allocation, and the loads without those of other classes."""
    if previous is None or not isinstance(previous.evidence, _Classes):
        return previous, observed
    own = previous.evidence.parts.get(part.flows[0].priority) if part.flows else None
    if own is None or observed is None:
        return own, None
    names = [previous.problem.flows[owner].name for owner in previous.routing.owners.tolist()]
    others = np.array([0.0 if name in part.index else observed.passed.get(name, 0.0) for name in names])
    return own, replace(observed, loads=np.maximum(observed.loads - previous.routing.incidence.T @ others, 0.0))


def _parts(problem: Problem, rates: Floats) -> Iterator[tuple[int, Ints, Problem]]:
    """Each priority, its paths, and its own problem. The caller may fill in `rates` as it goes."""
    routing, capacities = problem.routing, problem.network.capacities
    floors, priorities = problem.minimums[routing.owners], problem.priorities[routing.owners]
    spare = capacities - routing.incidence.T @ floors
    for priority in np.unique(priorities)[::-1].tolist():
        paths = np.flatnonzero(priorities == priority)
        crossed_by = routing.incidence[paths].T
        spare[spare < capacities * TOLERANCE] = 0  # a solver's rounding is not worth sharing
        yield priority, paths, _part(problem, paths, spare + crossed_by @ floors[paths])
        spare -= crossed_by @ (rates[paths] - floors[paths])


def _part(problem: Problem, paths: Ints, capacities: Floats) -> Problem:
    """The flows of some paths, on the same paths, with other capacities. One that is shut out has no route.

    Links cannot state a capacity for each direction, and a full link would move the default paths. So both
    are put where `Network.capacities` and `Problem.routing` keep what they have worked out.
    """
    routing, network = problem.routing, copy(problem.network)
    vars(network)["capacities"] = frozen(capacities)
    part = replace(problem, network=network, flows=tuple(problem.flows[flow] for flow in routing.owners[paths]))
    is_open = routing.least(capacities)[paths] > 0
    numbers = np.full(len(problem.flows), -1)  # of the flows that have a route in the part
    numbers[routing.owners[paths[is_open]]] = np.flatnonzero(is_open)
    vars(part)["routing"] = _kept(routing, part, numbers)
    if problem.ecmp:
        fixed, parts = problem.fixed_paths
        vars(part)["fixed_paths"] = _kept(fixed, part, numbers), parts[numbers[fixed.owners] >= 0]
    else:
        vars(part)["fixed_paths"] = part.routing, np.ones(len(part.routing))
    return part


def _kept(routing: Routing, part: Problem, numbers: Ints) -> Routing:
    """The paths of those flows that have a number in the part."""
    owners, lengths = numbers[routing.owners], np.diff(routing.offsets)
    kept = owners >= 0
    spread = None if routing.spread is None else routing.spread[np.flatnonzero(kept)]
    return Routing(part, owners[kept], offsets_of(lengths[kept]), routing.arcs[kept.repeat(lengths)], spread)


@dataclass(frozen=True, eq=False)
class _Classes(Evidence):
    """The policy's own answer for each priority, the highest first."""

    parts: Mapping[int, Allocation]

    def details(self, allocation: Allocation) -> dict[str, Any]:
        classes = [{"priority": priority, **part.details} for priority, part in self.parts.items()]
        details: dict[str, Any] = {"classes": classes}
        if settled := [each["converged"] for each in classes if "converged" in each]:
            details["converged"] = all(settled)
        return details

    def explain(self, allocation: Allocation, flow: int) -> str:
        stated = allocation.problem.flows[flow]
        part = self.parts[stated.priority]
        if not part.problem.routing.paths_of(part.problem.index[stated.name]):
            network, path = part.problem.network, allocation.routing.paths_of(flow)[0]
            arcs = allocation.routing.incidence[[path]].indices.tolist()
            full = next(arc for arc in arcs if not network.capacities[arc])
            takers = "higher priorities and minimums" if allocation.problem.minimums.any() else "higher priorities"
            return f"It gets nothing: its priority is {stated.priority}, and {takers} fill {network.arc_name(full)}."
        if stated.priority == max(self.parts):
            return f"{part.explain(stated.name)} Its priority, {stated.priority}, goes first."
        return f"{part.explain(stated.name)} At priority {stated.priority}, it shares what higher priorities leave."


class _CheckedClasses(_Classes):
    """Classes whose evidence has a checker."""

    def check(self, allocation: Allocation) -> list[str]:
        """Put each class's rates to the policy's checker, on what the rates of the other classes really leave."""
        problem, rates = allocation.problem, allocation.path_rates
        if not same_paths(allocation.routing, problem.routing):
            return ["every flow that has a route must take its fixed path"]
        faults: list[str] = []
        for priority, paths, part in _parts(problem, rates):
            given, owners = self.parts.get(priority), part.routing.owners
            if given is None or not same_paths(given.routing, part.routing):
                return [*faults, f"priority {priority}: the evidence is for other flows than those that have room"]
            if np.delete(rates[paths], owners).any():
                faults.append(f"priority {priority}: a flow has a rate where higher priorities leave nothing")
            own = replace(given, routing=part.routing, path_rates=rates[paths][owners])
            faults += [f"priority {priority}: {fault}" for fault in own.evidence.check(own)]
        return faults


def same_paths(one: Routing, other: Routing) -> bool:
    """Whether two routings give the same flows the same paths."""
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in ("owners", "offsets", "arcs"))


def keeps_to_default_paths(allocation: Allocation) -> bool:
    """Whether an answer can be one class of several."""
    return allocation.metered and same_paths(allocation.routing, allocation.problem.routing)
