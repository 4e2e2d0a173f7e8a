"""The `maxmin` policy, and its fixed splits: flows that send set shares of their rates over several paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator
from scipy.sparse import csr_array

from fairmeter import Allocation, Allocator, Floats, Flow, InputError, Ints, Network, Problem, Routing, path_fault
from fairmeter.plugins.maxmin._event_filling import fill_by_priority
from fairmeter.plugins.maxmin._evidence import Bottlenecks
from fairmeter.plugins.maxmin._filling import fill

# These bounds keep the shares' sums and ratios far from overflow and underflow.
_MIN_SHARE = 1e-12
_MAX_SHARE = 1e12


class Branch(BaseModel):
    """One path of a split. Its share counts relative to those of the flow's other paths."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    path: tuple[str, ...]
    share: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: object) -> object:
        if not isinstance(given, Mapping) or not {"path"} <= set(given) <= {"path", "share"}:
            raise ValueError(f"must be {{path: [switches], share: number}}, not {given!r}")
        return given


class MaxMin(Allocator):
    """Max-min fair on fixed paths, with demands and weights."""

    honours = frozenset({"minimum", "priority", "group", "ecmp"})

    splits: dict[str, list[Branch]] = Field(
        {}, description="FLOW: [{path: [switches], share: number}], to send fixed shares of a flow over several paths"
    )

    def allocate(self, problem: Problem) -> Allocation:
        if self.splits:
            return self._allocate_with_splits(problem)
        routing = problem.routing
        rates, bottlenecks = _solve(problem, routing.owners, routing.incidence)
        return Allocation(routing, rates, Bottlenecks(bottlenecks))

    def minimums_fitted_by(self) -> Allocator | None:
        return self if self.splits else None

    def _allocate_with_splits(self, problem: Problem) -> Allocation:
        """Fill with one row for each flow: the sum of its paths' rows, each times its fraction of the flow."""
        routing, fractions, warnings = _route_splits(problem, self.splits)
        flows, row_of_path = np.unique(routing.owners, return_inverse=True)
        mixing = csr_array((fractions, (row_of_path, np.arange(len(routing)))), shape=(len(flows), len(routing)))
        rates, bottlenecks = _solve(problem, flows, mixing @ routing.incidence)
        shares = {name: {branch.path: branch.share for branch in branches} for name, branches in self.splits.items()}
        evidence = Bottlenecks(bottlenecks[row_of_path], shares)
        return Allocation(routing, rates[row_of_path] * fractions, evidence, tuple(warnings))


def _solve(problem: Problem, flows: Ints, incidence: csr_array) -> tuple[Floats, Ints]:
    """Return the rates and the bottlenecks of `flows`, which are the rows of `incidence`."""
    if problem.uses:
        return fill_by_priority(problem, flows, incidence)
    return fill(incidence, problem.network.capacities, problem.demands[flows], problem.weights[flows])


def _route_splits(problem: Problem, splits: Mapping[str, Sequence[Branch]]) -> tuple[Routing, Floats, list[str]]:
    """Return every flow's paths, the fraction of its flow's rate that each carries, and warnings.

    A flow with no split keeps its fixed paths. A path with a link down leaves its share to the flow's others.
    """
    fixed, fixed_fractions = problem.fixed_paths
    paths: list[list[Sequence[int]]] = [[] for _ in problem.flows]
    fractions: list[list[float]] = [[] for _ in problem.flows]
    for path, (flow, fraction) in enumerate(zip(fixed.owners.tolist(), fixed_fractions.tolist(), strict=True)):
        paths[flow].append(fixed.arcs_of(path))
        fractions[flow].append(fraction)

    hops = {(link.src, link.dst) for link in problem.network.links}
    hops |= {(link.dst, link.src) for link in problem.network.links if not link.directed}
    warnings = []
    for name, branches in splits.items():
        option = f"options.maxmin.splits.{name}"
        if name not in problem.index:
            warnings.append(f"{option}: the split is not used while there is no flow of that name")
            continue
        flow = problem.index[name]
        _validate_split(problem.network, hops, problem.flows[flow], branches)
        paths[flow] = []
        shares = []
        for branch, arcs in zip(branches, problem.arcs_along([branch.path for branch in branches]), strict=True):
            if arcs is None:
                warnings.append(f"{option}: {' '.join(branch.path)} is not used while a link on it is down")
            else:
                paths[flow].append(arcs)
                shares.append(branch.share)
        fractions[flow] = [share / sum(shares) for share in shares]
    return Routing.from_paths(problem, paths), np.array(list(chain.from_iterable(fractions))), warnings


def _validate_split(network: Network, hops: set[tuple[str, str]], flow: Flow, branches: Sequence[Branch]) -> None:
    """Refuse a split that no state of the links could carry. `hops` has the ends of every arc, up or down."""
    place = ("options", "maxmin", "splits", flow.name)
    if flow.path is not None:
        raise InputError("the flow is pinned by its own `path`; give it either that or a split", place=place)
    if not branches:
        raise InputError("it must list at least one path", place=place)
    seen = set()
    for number, branch in enumerate(branches):
        path_place = (*place, number, "path")
        if fault := path_fault(network, flow, branch.path):
            raise InputError(fault, place=path_place)
        for tail, head in pairwise(branch.path):
            if (tail, head) not in hops:
                raise InputError(f"no link leads from {tail} to {head}", place=path_place)
        if branch.path in seen:
            raise InputError("it is listed twice", place=path_place)
        if not _MIN_SHARE <= branch.share <= _MAX_SHARE:
            raise InputError(f"must be from {_MIN_SHARE:g} to {_MAX_SHARE:g}", place=(*place, number, "share"))
        seen.add(branch.path)
