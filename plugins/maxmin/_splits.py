"""Fixed splits: a flow that sends set shares of its rate over several paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from fairmeter import Floats, Flow, InputError, Network, Problem, Routing, path_fault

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
