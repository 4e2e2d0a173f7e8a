"""What a policy answers: a rate for each path of each flow."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from fairmeter._arrays import Floats, Ints, frozen
from fairmeter._errors import AllocationError, blaming
from fairmeter._model import Flow
from fairmeter._problem import Problem, Routing

TOLERANCE = 1e-6  # relative; room for a solver's rounding
_PATH_BATCH = 1024  # paths whose switch names are held at once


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
        """Return the evidence as plain JSON values."""
        return {}

    def table_details(self, allocation: Allocation) -> Mapping[str, Any]:
        """Return the details that the table reads: `bottlenecks` and `set_by`, if there are any.

        Override this if the other details are costly to compute.
        """
        return allocation.details

    def explain(self, allocation: Allocation, flow: int) -> str:
        """Say why the flow with this number, which has a route, got its rate, in a sentence or two."""
        return "The policy gives no reason."

    def check(self, allocation: Allocation) -> list[str]:
        """List what is wrong with the allocation, judged without the code that made it. Empty if the evidence holds."""
        return []

    def binding_arcs(self, allocation: Allocation) -> Ints | None:
        """Return the arcs that have a price or are a bottleneck, if the evidence holds however wide the others grow.

        `whatif --upgrade` then allocates again only for these. None, the default, rules out no arc.
        """
        return None


@dataclass(frozen=True, eq=False)
class Allocation:
    """Rates in Mbit/s, one for each path of `routing`.

    `allocation["name"]` gives one flow's share, and so does `allocation[src, dst]` if only one flow has those ends.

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
        usable = capacities > 0
        return float(np.max(self.loads[usable] / capacities[usable], initial=0.0))

    @cached_property
    def unmet(self) -> Mapping[str, float]:
        """The flows that a failure has left below their minimum, each with what it should have had."""
        problem = self.problem
        if "minimum" not in problem.uses:
            return {}
        promised = replace(problem, cuts={}).minimums if problem.cuts else problem.minimums
        short = np.flatnonzero(self.rates < promised * (1 - TOLERANCE))
        return {problem.flows[flow].name: float(promised[flow]) for flow in short}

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
        """Say why a flow got its rate, in plain words."""
        reason = self._reason(self.problem.index[name])
        if name in self.unmet:
            return f"{reason} Its minimum of {self.unmet[name]:g} Mbit/s is not met: the minimums no longer all fit."
        return reason

    def _reason(self, number: int) -> str:
        flow = self.problem.flows[number]
        if self.routing.paths_of(number) or self.problem.routing.paths_of(number):
            with blaming(self.policy):
                return self.evidence.explain(self, number)
        if flow.path:
            return "It gets nothing: a link on its pinned path is down."
        return f"It gets nothing: there is no route from {flow.src} to {flow.dst}."

    def to_dict(self) -> dict[str, Any]:
        """Return what `fairmeter allocate --json` prints. Rates are null if nothing is metered."""
        nodes = path_nodes(self.routing, self.problem.network.switches)
        rates = _rates_or_nulls(self, self.path_rates)
        paths = ({"nodes": switches, "rate_mbps": rate} for switches, rate in zip(nodes, rates, strict=True))
        columns = flow_columns(self)
        columns["paths"] = [list(islice(paths, count)) for count in self.routing.counts.tolist()]
        flows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return {**outline(self), "flows": flows}


def outline(allocation: Allocation) -> dict[str, Any]:
    """Return `Allocation.to_dict()` with an empty list for the flows."""
    problem, network = allocation.problem, allocation.problem.network
    loads = _rates_or_nulls(allocation, allocation.loads)
    document = {
        "policy": allocation.policy,
        "max_utilization": allocation.max_utilization if allocation.metered else None,
        "details": dict(allocation.details),
        "warnings": list(allocation.warnings),
        "flows": [],
        "links": [
            {
                "from": network.ends(arc)[0],
                "to": network.ends(arc)[1],
                "capacity_mbps": float(network.capacities[arc]),
                "load_mbps": loads[arc],
            }
            for arc in range(network.switch_arcs)
            if arc % 2 == 0 or not network.links[arc // 2].directed
        ],
    }
    if "minimum" in problem.uses:
        document["unmet_minimums"] = list(allocation.unmet)
    if "group" in problem.uses:
        totals = _rates_or_nulls(allocation, problem.group_totals(allocation.rates))
        document["groups"] = [
            {"name": name, "weight": group.weight, "limit_mbps": group.limit, "rate_mbps": total}
            for (name, group), total in zip(problem.used_groups.items(), totals, strict=True)
        ]
    return document


def flow_columns(allocation: Allocation) -> dict[str, list[Any]]:
    """Return the flows of `Allocation.to_dict()` as one list for each key, without `paths`."""
    problem = allocation.problem
    fields = {"name": "name", "src": "src", "dst": "dst"}
    for key, name in (("minimum_mbps", "minimum"), ("priority", "priority"), ("group", "group")):
        if name in problem.uses:
            fields[key] = name
    columns = {key: list(map(attrgetter(name), problem.flows)) for key, name in fields.items()}
    return {**columns, "rate_mbps": _rates_or_nulls(allocation, allocation.rates)}


def path_nodes(routing: Routing, names: Sequence[str]) -> Iterator[list[str]]:
    """Yield the switches of every path, taking their names from `names`. Much faster than `Routing.nodes_of`."""
    name_array = np.array(names, dtype=object)
    first_switches = routing.problem.terminals[0, routing.owners]
    heads = routing.problem.network.heads
    for batch_start in range(0, len(routing), _PATH_BATCH):
        batch_end = batch_start + _PATH_BATCH
        arc_offsets = routing.offsets[batch_start : batch_end + 1]
        later_switches = heads[routing.arcs[arc_offsets[0] : arc_offsets[-1]]]
        arc_offsets = arc_offsets - arc_offsets[0]
        switches = np.insert(later_switches, arc_offsets[:-1], first_switches[batch_start:batch_end])
        nodes = name_array.take(switches).tolist()
        node_offsets = arc_offsets + np.arange(len(arc_offsets))  # a path has one more switch than arcs
        for start, end in pairwise(node_offsets.tolist()):
            yield nodes[start:end]


def _rates_or_nulls(allocation: Allocation, rates: Floats) -> list[Any]:
    return list(rates.tolist()) if allocation.metered else [None] * len(rates)
