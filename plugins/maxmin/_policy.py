"""The `maxmin` policy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy.sparse import csr_array

from fairmeter import Allocation, Allocator, Floats, Flow, InputError, Network, Problem, Routing, path_fault
from fairmeter.plugins.maxmin._event_filling import share
from fairmeter.plugins.maxmin._evidence import Bottlenecks

_SHARES = 1e-12, 1e12  # bounds that keep their sums and ratios far from overflow and underflow


class Branch(BaseModel):
    """One path of a split. Its share counts relative to those of the flow's other paths."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    path: tuple[str, ...]
    share: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _has_its_keys(cls, given: object) -> object:
        if not isinstance(given, Mapping) or not {"path"} <= set(given) <= {"path", "share"}:
            raise ValueError(f"must be {{path: [switches], share: number}}, not {given!r}")
        return given


def route(problem: Problem, splits: Mapping[str, Sequence[Branch]]) -> tuple[Routing, Floats, list[str]]:
    """Every flow's paths, the part of its flow's rate that each carries, and warnings.

    A flow with no split keeps its fixed paths. A path with a link down leaves its share to the flow's others.
    """
    default, default_parts = problem.fixed_paths
    paths: list[list[Sequence[int]]] = [[] for _ in problem.flows]
    parts: list[list[float]] = [[] for _ in problem.flows]
    for path, (owner, part) in enumerate(zip(default.owners.tolist(), default_parts.tolist(), strict=True)):
        paths[owner].append(default.arcs_of(path))
        parts[owner].append(part)
    wires = {(link.src, link.dst) for link in problem.network.links}
    wires |= {(link.dst, link.src) for link in problem.network.links if not link.directed}
    warnings = []
    for name, branches in splits.items():
        place = f"options.maxmin.splits.{name}"
        if (owner := problem.index.get(name, -1)) < 0:
            warnings.append(f"{place}: the split is not used while there is no flow of that name")
            continue
        _vet(problem.network, wires, problem.flows[owner], branches, place)
        followed = problem.arcs_along([branch.path for branch in branches])
        paths[owner], shares = [], []
        for branch, arcs in zip(branches, followed, strict=True):
            if arcs is not None:
                paths[owner].append(arcs)
                shares.append(branch.share)
            else:
                warnings.append(f"{place}: {' '.join(branch.path)} is not used while a link on it is down")
        parts[owner] = [share / sum(shares) for share in shares]
    return Routing.from_paths(problem, paths), np.array([part for own in parts for part in own]), warnings


def _vet(network: Network, wires: set[tuple[str, str]], flow: Flow, branches: Sequence[Branch], place: str) -> None:
    if flow.path is not None:
        raise InputError(f"{place}: the flow is pinned by its own `path`; give it either that or a split")
    if not branches:
        raise InputError(f"{place}: it must list at least one path")
    seen = set()
    for number, branch in enumerate(branches):
        fault = path_fault(network, flow, branch.path)
        for hop in pairwise(branch.path):
            if not fault and hop not in wires:
                fault = f"no link leads from {hop[0]} to {hop[1]}"
        if fault or branch.path in seen:
            raise InputError(f"{place}.{number}.path: {fault or 'it is listed twice'}")
        if not _SHARES[0] <= branch.share <= _SHARES[1]:
            raise InputError(f"{place}.{number}.share: must be from {_SHARES[0]:g} to {_SHARES[1]:g}")
        seen.add(branch.path)


class MaxMin(Allocator):
    """Max-min fair on fixed paths, with demands and weights."""

    honours = frozenset({"minimum", "priority", "group", "ecmp"})

    splits: dict[str, list[Branch]] = Field(
        {}, description="FLOW: [{path: [switches], share: number}], to send fixed shares of a flow over several paths"
    )

    def allocate(self, problem: Problem) -> Allocation:
        if self.splits:
            return self._allocate_split(problem)
        routing = problem.routing
        rates, bottlenecks = share(problem, routing.owners, routing.incidence)
        return Allocation(routing, rates, Bottlenecks(bottlenecks))

    def minimums_fitted_by(self) -> Allocator | None:
        return self if self.splits else None

    def _allocate_split(self, problem: Problem) -> Allocation:
        """Fill with one row for each flow: the sum of its paths' rows, each times its part of the flow."""
        routing, parts, warnings = route(problem, self.splits)
        routed, rows = np.unique(routing.owners, return_inverse=True)
        mixing = csr_array((parts, (rows, np.arange(len(routing)))), shape=(len(routed), len(routing)))
        rates, bottlenecks = share(problem, routed, mixing @ routing.incidence)
        stated = {name: {branch.path: branch.share for branch in own} for name, own in self.splits.items()}
        return Allocation(routing, rates[rows] * parts, Bottlenecks(bottlenecks[rows], stated), tuple(warnings))
