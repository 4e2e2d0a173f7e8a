"""What the controller says that it has installed, as the values that users know."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairmeter._problems import Allocation, Evidence, Problem, Routing
from fairmeter.controller._interface import MeterCount, Status, kbps


class FlowMeters(NamedTuple):
    """A flow's meters on its first `switch`: each one's rate in Mbit/s by its id, and what they have counted."""

    switch: str
    rates: Mapping[int, float]
    passed_bytes: int
    dropped_bytes: int


@dataclass(frozen=True)
class _Reported(Evidence):
    described: Mapping[str, Any]

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return dict(self.described["details"])

    def explain(self, allocation: Allocation, flow: int) -> str:
        return str(self.described["flows"][flow]["reason"])

    def check(self, allocation: Allocation) -> list[str]:
        return ["the evidence stays with the controller; allocate the same problem here to check it"]


def installed_allocation(problem: Problem, status: Status, described: Mapping[str, Any]) -> Allocation:
    """The allocation whose subflows are on the switches. A flow with none shows its usual path, at zero."""
    paths, rates = [], []
    for number, flow in enumerate(problem.flows):
        own = [(subflow.path.arcs, subflow.path.rate) for subflow in status.subflows.get(flow.name, ())]
        own = own or [(problem.routing.arcs_of(path), 0.0) for path in problem.routing.paths_of(number)]
        paths.append([arcs for arcs, _ in own])
        rates += [rate for _, rate in own]
    routing, metered = Routing.from_paths(problem, paths), None not in status.rates.values()
    return Allocation(routing, np.array(rates), _Reported(described), status.warnings, metered, policy=status.policy)


def installed_meters(status: Status, counts: Mapping[str, MeterCount]) -> dict[str, FlowMeters]:
    """The meters of each flow that has any."""
    found = {}
    for name, subflows in status.subflows.items():
        if rates := {subflow.meter[1]: kbps(subflow.path.rate) / 1000 for subflow in subflows if subflow.meter}:
            count = counts.get(name, MeterCount())
            found[name] = FlowMeters(subflows[0].path.nodes[0], rates, count.passed_bytes, count.dropped_bytes)
    return found
