"""What a policy answers: a rate for each path of each flow."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter._arrays import Floats, frozen
from fairmeter._blame import blaming
from fairmeter._errors import AllocationError
from fairmeter._flow import Flow
from fairmeter._problem import Problem, Routing


@dataclass(frozen=True)
class PathRate:
    """One path of a flow: its switches, the arcs between them, and its rate in Mbit/s."""

    nodes: tuple[str, ...]
    arcs: tuple[int, ...]
    rate: float


@dataclass(frozen=True)
class FlowRate:
    """A flow's share: its total rate in Mbit/s and the paths that carry it."""

    flow: Flow
    rate: float
    paths: tuple[PathRate, ...]


class Evidence:
    """Why an allocation is what its policy promises. A policy returns its own subclass."""

    def details(self, allocation: Allocation) -> dict[str, Any]:
        """The evidence as plain JSON values."""
        return {}

    def explain(self, allocation: Allocation, flow: int) -> str:
        """Why a flow, which has a route, got its rate, in a sentence or two."""
        return "The policy gives no reason."

    def check(self, allocation: Allocation) -> list[str]:
        """What is wrong with the evidence, judged without the code that made it. Empty if it holds."""
        return []


@dataclass(frozen=True, eq=False)
class Allocation:
    """Rates in Mbit/s, one for each path of `routing`. `allocation["name"]` gives one flow's share,
    and so does `allocation[src, dst]` if only one flow has those ends.

    If it is not `metered`, flows are routed but not limited and the rates mean nothing. `warnings` are
    shown to the user. `state` is whatever an iterative policy needs for its next round.
    """

    routing: Routing
    path_rates: Floats
    evidence: Evidence = field(default_factory=Evidence)
    warnings: tuple[str, ...] = ()
    metered: bool = True
    state: Any = None
    policy: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "path_rates", frozen(np.array(self.path_rates, dtype=np.float64)))

    @property
    def problem(self) -> Problem:
        """The network and flows that this answers."""
        return self.routing.problem

    @cached_property
    def rates(self) -> Floats:
        """Each flow's total rate, in the flows' order."""
        totals = np.bincount(self.routing.owners, self.path_rates, len(self.problem.flows))
        return frozen(totals.astype(np.float64))

    @cached_property
    def loads(self) -> Floats:
        """What each arc carries."""
        return frozen(np.asarray(self.routing.incidence.T @ self.path_rates, dtype=np.float64))

    @cached_property
    def max_utilization(self) -> float:
        """The highest load of any arc, access links included, as a share of its capacity."""
        capacities = self.problem.network.capacities
        return float(np.max(self.loads[capacities > 0] / capacities[capacities > 0], initial=0.0))

    @cached_property
    def flows(self) -> tuple[FlowRate, ...]:
        """Every flow's share, in order."""
        return tuple(map(self._share, range(len(self.problem.flows))))

    @cached_property
    def details(self) -> Mapping[str, Any]:
        """The policy's evidence as plain JSON values."""
        with blaming(self.policy):
            details = dict(self.evidence.details(self))
        try:
            json.dumps(details, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise AllocationError(f"policy {self.policy} gives details that are not plain JSON: {error}") from error
        return details

    def __getitem__(self, flow: str | tuple[Hashable, Hashable]) -> FlowRate:
        if not isinstance(flow, tuple):
            return self._share(self.problem.index[flow])
        found = self._by_ends.get(tuple(map(str, flow)), [])
        if len(found) != 1:
            raise KeyError(f"{len(found)} flows have the ends {flow}")
        return self._share(found[0])

    @cached_property
    def _by_ends(self) -> Mapping[tuple[str, ...], list[int]]:
        numbers: dict[tuple[str, ...], list[int]] = {}
        for number, flow in enumerate(self.problem.flows):
            numbers.setdefault((flow.src, flow.dst), []).append(number)
        return numbers

    def _share(self, flow: int) -> FlowRate:
        routing = self.routing
        paths = tuple(
            PathRate(routing.nodes_of(path), routing.arcs_of(path), float(self.path_rates[path]))
            for path in routing.paths_of(flow)
        )
        return FlowRate(self.problem.flows[flow], float(self.rates[flow]), paths)

    def explain(self, name: str) -> str:
        """Why a flow got its rate, in plain words."""
        number = self.problem.index[name]
        flow = self.problem.flows[number]
        if self.routing.paths_of(number) or self.problem.routing.paths_of(number):
            with blaming(self.policy):
                return self.evidence.explain(self, number)
        if flow.path:
            return "It gets nothing: a link on its pinned path is down."
        return f"It gets nothing: there is no route from {flow.src} to {flow.dst}."

    def to_dict(self) -> dict[str, Any]:
        """What `fairmeter allocate --json` prints. Rates are null if nothing is metered."""
        network = self.problem.network

        def rate(value: float) -> float | None:
            return float(value) if self.metered else None

        return {
            "policy": self.policy,
            "max_utilization": rate(self.max_utilization),
            "details": dict(self.details),
            "warnings": list(self.warnings),
            "flows": [
                {
                    "name": share.flow.name,
                    "src": share.flow.src,
                    "dst": share.flow.dst,
                    "rate_mbps": rate(share.rate),
                    "paths": [{"nodes": list(path.nodes), "rate_mbps": rate(path.rate)} for path in share.paths],
                }
                for share in self.flows
            ],
            "links": [
                {
                    "from": network.ends(arc)[0],
                    "to": network.ends(arc)[1],
                    "capacity_mbps": float(network.capacities[arc]),
                    "load_mbps": rate(self.loads[arc]),
                }
                for arc in range(network.switch_arcs)
                if arc % 2 == 0 or not network.links[arc // 2].directed
            ],
        }
