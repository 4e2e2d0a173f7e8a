"""Converts the controller's status to the public values: an `Allocation`, and each flow's meters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairmeter._allocation import Allocation, Evidence
from fairmeter._problem import Problem, Routing
from fairmeter.controller._rules._fabric import kbps
from fairmeter.controller._status import MeterCount, Status


class FlowMeters(NamedTuple):
    """A flow's meters on its first `switch`: each one's rate in Mbit/s by its id, and what they have counted."""

    switch: str
    rates: Mapping[int, float]
    passed_bytes: int
    dropped_bytes: int


@dataclass(frozen=True)
class _ReportedEvidence(Evidence):
    """The details and reasons that the controller gave, in place of the evidence that stays with it."""

    described: Mapping[str, Any]

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return dict(self.described["details"])

    def explain(self, allocation: Allocation, flow: int) -> str:
        return str(self.described["flows"][flow]["reason"])

    def check(self, allocation: Allocation) -> list[str]:
        return ["the evidence stays with the controller; allocate the same problem here to check it"]


def installed_allocation(problem: Problem, status: Status, described: Mapping[str, Any]) -> Allocation:
    """Return the allocation whose subflows are on the switches. A flow with none shows its usual path, at zero."""
    paths, rates = [], []
    for number, flow in enumerate(problem.flows):
        pairs = [(subflow.path.arcs, subflow.path.rate) for subflow in status.subflows.get(flow.name, ())]
        if not pairs:
            pairs = [(problem.routing.arcs_of(path), 0.0) for path in problem.routing.paths_of(number)]
        paths.append([arcs for arcs, _ in pairs])
        rates += [rate for _, rate in pairs]
    routing = Routing.from_paths(problem, paths)
    metered = None not in status.rates.values()
    evidence = _ReportedEvidence(described)
    return Allocation(routing, np.array(rates), evidence, status.warnings, metered, policy=status.policy)


def installed_meters(status: Status, counts: Mapping[str, MeterCount]) -> dict[str, FlowMeters]:
    """Return the meters of each flow that has any."""
    meters = {}
    for name, subflows in status.subflows.items():
        rates = {subflow.meter[1]: kbps(subflow.path.rate) / 1000 for subflow in subflows if subflow.meter}
        if rates:
            count = counts.get(name, MeterCount())
            meters[name] = FlowMeters(subflows[0].path.nodes[0], rates, count.passed_bytes, count.dropped_bytes)
    return meters
