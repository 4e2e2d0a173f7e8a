"""What a policy is asked: a network and its flows, and the paths that those flows take."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain, pairwise
from numbers import Integral
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fairmeter._arrays import Floats, Ints, frozen, offsets_of, ranges
from fairmeter._errors import InputError, Subject
from fairmeter._k_shortest import k_shortest_paths
from fairmeter._model import Flow, Group, Network, as_groups
from fairmeter._paths import HopTable, equal_cost_paths, single_paths
from fairmeter._routing_rule import MAX_K, Metric

_ROUTE_CACHES = ("routing", "fixed_paths", "allowed_paths", "_single_paths", "_hop_table")  # of a `Problem`


def _floats(values: list[float]) -> Floats:
    return frozen(np.fromiter(values, np.float64, len(values)))


def _ints(values: list[int]) -> Ints:
    return frozen(np.fromiter(values, np.intp, len(values)))


class _FlowsWithDemands(Sequence[Flow]):
    """Stands for the tuple of some `flows` with new demands, and makes it only if a policy looks at a flow."""

    def __init__(self, flows: Sequence[Flow], numbers: Ints, demands: Floats) -> None:
        self._all_flows = flows
        self._numbers = numbers
        self._demands = demands

    @cached_property
    def _flows(self) -> tuple[Flow, ...]:
        flows = (self._all_flows[number] for number in self._numbers.tolist())
        demands = (None if demand == math.inf else demand for demand in self._demands.tolist())
        return tuple(replace(flow, demand=demand) for flow, demand in zip(flows, demands, strict=True))

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._flows[index]

    def __iter__(self) -> Iterator[Flow]:
        return iter(self._flows)

    def __add__(self, other: Iterable[Flow]) -> tuple[Flow, ...]:
        return (*self, *other)

    def __radd__(self, other: Iterable[Flow]) -> tuple[Flow, ...]:
        return (*other, *self)

    def __eq__(self, other: object) -> bool:
        return other == self._flows

    def __hash__(self) -> int:
        return hash(self._flows)


@dataclass(frozen=True)
class Problem:
    """A network and the flows that share it. Its arrays have one entry for each flow, in order.

    `groups` need list only those with a weight or a limit. `cuts` holds, by flow, the reduced minimums after a failure.
    With `ecmp`, a flow that is not pinned is split equally among the next hops of its shortest paths. `by` says
    what makes a path short. With `k`, a policy may choose only among each flow's k shortest, the `allowed_paths`.
    """

    network: Network
    flows: tuple[Flow, ...]
    groups: Mapping[str, Group] = field(default_factory=dict, hash=False)
    cuts: Mapping[str, float] = field(default_factory=dict, hash=False)
    ecmp: bool = False
    by: Metric = "hops"
    k: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        object.__setattr__(self, "groups", as_groups(self.groups))
        if len({flow.name for flow in self.flows}) < len(self.flows):
            name = Counter(flow.name for flow in self.flows).most_common(1)[0][0]
            raise InputError("two flows have that name", subject=Subject("flow", name))

    def with_link_states(self, network: Network) -> Problem:
        """Return this problem on a network that differs only in its capacities and in which links are up.

        The arrays about flows are shared, which for many flows saves as much time as allocating takes.
        """
        problem = copy(self)
        object.__setattr__(problem, "network", network)
        for name in _ROUTE_CACHES:
            vars(problem).pop(name, None)
        return problem

    def with_demands(self, numbers: Ints, demands: Floats) -> Problem:
        """Return the problem of the flows at these rising positions, with new `demands`, infinite for none.

        Their paths are taken from this problem's, so that a series searches for them once and not at each step.
        """
        problem = object.__new__(Problem)
        known = vars(problem)
        known.update({member.name: getattr(self, member.name) for member in fields(self)})
        known.update(
            flows=_FlowsWithDemands(self.flows, numbers, demands),
            demands=frozen(demands),
            weights=frozen(self.weights[numbers]),
            _endpoints=self._endpoints[:, numbers],
            _hop_table=self._hop_table,
        )
        if not self.uses:
            known["uses"] = self.uses
        known["_single_paths"], _ = self._single_paths._restricted(problem, numbers)
        if self.ecmp:
            all_paths, fractions = self.fixed_paths
            routing, paths = all_paths._restricted(problem, numbers)
            known["fixed_paths"] = routing, frozen(fractions[paths])
        if self.allowed_paths is not None:
            known["allowed_paths"], _ = self.allowed_paths._restricted(problem, numbers)
        return problem

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each flow's position, by name."""
        return {flow.name: number for number, flow in enumerate(self.flows)}

    @cached_property
    def demands(self) -> Floats:
        """Each flow's demand, infinite where it has none."""
        demands = [math.inf if flow.demand is None else flow.demand for flow in self.flows]
        return _floats(demands)

    @cached_property
    def weights(self) -> Floats:
        """Each flow's weight."""
        return _floats([flow.weight for flow in self.flows])

    @cached_property
    def uses(self) -> frozenset[str]:
        """Those of `minimum`, `priority` and `group` that some flow states."""
        names = ("minimum", "priority", "group")
        return frozenset(name for name in names if any(map(attrgetter(name), self.flows)))

    @cached_property
    def minimums(self) -> Floats:
        """What each flow must get: its minimum, or its demand or its cut if that is less. Zero if it has none."""
        if "minimum" not in self.uses:
            return frozen(np.zeros(len(self.flows)))
        stated = _floats([flow.minimum or 0.0 for flow in self.flows])
        minimums = np.minimum(stated, self.demands)
        for name, cut in self.cuts.items():
            if name in self.index:
                number = self.index[name]
                minimums[number] = min(cut, minimums[number])
        return frozen(minimums)

    @cached_property
    def priorities(self) -> Ints:
        """Each flow's priority."""
        return _ints([flow.priority for flow in self.flows])

    @cached_property
    def used_groups(self) -> Mapping[str, Group]:
        """The groups that have flows, listed or not, in the order of their first flows."""
        names = dict.fromkeys([flow.group for flow in self.flows]) if "group" in self.uses else {}
        unlisted = Group()
        return {name: self.groups.get(name, unlisted) for name in names if name}

    @cached_property
    def memberships(self) -> Ints:
        """The position of each flow's group in `used_groups`, or -1 if it has none."""
        numbers: dict[str | None, int] = {name: number for number, name in enumerate(self.used_groups)}
        numbers[None] = -1
        return _ints([numbers[flow.group] for flow in self.flows])

    def group_totals(self, per_flow: Floats) -> Floats:
        """Sum one value for each flow over the flows of each of `used_groups`."""
        if not self.used_groups:
            return np.zeros(0)
        return np.bincount(self.memberships + 1, per_flow)[1:].astype(np.float64)

    @cached_property
    def _endpoints(self) -> Ints:
        """Two rows: the node number of each flow's source, and of its destination."""
        index = self.network.index
        try:
            sources = [index[flow.src] for flow in self.flows]
            destinations = [index[flow.dst] for flow in self.flows]
        except KeyError:
            flow, node = next((flow, end) for flow in self.flows for end in (flow.src, flow.dst) if end not in index)
            raise InputError(f"no host or switch is called {node}", subject=Subject("flow", flow.name)) from None
        return np.stack([_ints(sources), _ints(destinations)])

    @cached_property
    def terminals(self) -> Ints:
        """Two rows: the number of each flow's first switch, and of its last."""
        network = self.network
        switch_of = np.concatenate([np.arange(len(network.switches)), network.heads[network.switch_arcs :: 2]])
        return frozen(switch_of[self._endpoints])

    @cached_property
    def access_arcs(self) -> Ints:
        """Two rows: the arc up from each flow's source host, and down to its destination; -1 at a switch."""
        hosts = self._endpoints - len(self.network.switches)  # negative for a switch
        uplinks = self.network.switch_arcs + 2 * hosts
        direction = [[0], [1]]  # a host's downlink follows its uplink
        return frozen(np.where(hosts >= 0, uplinks + direction, -1))

    @cached_property
    def routing(self) -> Routing:
        """One path for each flow: its pinned one, or else the shortest. A flow with no route has none.

        With `ecmp` that path stands for all the flow's `fixed_paths`, and `incidence` has its fraction on each arc.
        """
        single = self._single_paths
        if not self.ecmp:
            return single
        all_paths, fractions = self.fixed_paths
        row_starts = offsets_of(all_paths.counts[single.owners])
        columns = np.arange(len(fractions))
        flow_to_paths = csr_array((fractions, columns, row_starts), shape=(len(single), len(fractions)))
        spread = flow_to_paths @ all_paths.incidence
        spread.data[spread.data > 1 - 1e-12] = 1  # an arc that all the flow's paths cross
        spread.sort_indices()
        return replace(single, spread=spread)

    @cached_property
    def fixed_paths(self) -> tuple[Routing, Floats]:
        """Every path that `routing` stands for, and the fraction of its flow's rate that each carries."""
        single = self._single_paths
        if not self.ecmp:
            return single, frozen(np.ones(len(single)))
        is_pinned = np.array([self.flows[owner].path is not None for owner in single.owners.tolist()], dtype=bool)
        unpinned = single.owners[~is_pinned]
        sources, targets = self.terminals[:, unpinned]
        ecmp = equal_cost_paths(
            self.network, sources, targets, self.by, lambda pair: f"flow {self.flows[unpinned[pair]].name}"
        )

        # Append the pinned paths, then sort all the paths by flow.
        single_lengths = np.diff(single.offsets)
        owners = np.append(unpinned[ecmp.pairs], single.owners[is_pinned])
        lengths = np.append(ecmp.lengths, single_lengths[is_pinned])
        arcs = np.append(ecmp.arcs, single.arcs[is_pinned.repeat(single_lengths)])
        fractions = np.append(ecmp.fractions, np.ones(is_pinned.sum()))
        order = np.argsort(owners, kind="stable")
        arcs = arcs[ranges(offsets_of(lengths)[order], lengths[order])]
        return Routing(self, owners[order], offsets_of(lengths[order]), arcs), frozen(fractions[order])

    @cached_property
    def _single_paths(self) -> Routing:
        return Routing(self, *single_paths(self.network, self.flows, self.terminals, self.by))

    def shortest_paths(self, k: int) -> Routing:
        """Find each flow's `k` shortest loop-free paths, the shortest first, or all that it has.

        A pinned flow has only its own path. Each of several parallel links makes a path.

        >>> from fairmeter import Link
        >>> triangle = Network([Link("a", "b", 1), Link("a", "c", 1), Link("c", "b", 1)])
        >>> paths = Problem(triangle, [Flow("x", "a", "b")]).shortest_paths(4)
        >>> [paths.nodes_of(path) for path in paths.paths_of(0)]
        [('a', 'b'), ('a', 'c', 'b')]
        """
        if not (isinstance(k, Integral) and 1 <= k <= MAX_K):
            raise InputError(f"k must be a whole number from 1 to {MAX_K}, not {k!r}")
        single = self._single_paths
        paths: list[list[tuple[int, ...]]] = [[] for _ in self.flows]
        unpinned = []
        for path, flow in enumerate(single.owners.tolist()):
            if self.flows[flow].path is None:
                unpinned.append(flow)
            else:
                paths[flow] = [single.arcs_of(path)]
        sources, targets = self.terminals[:, unpinned]
        for flow, found in zip(unpinned, k_shortest_paths(self.network, sources, targets, k, self.by), strict=True):
            paths[flow] = found
        return Routing.from_paths(self, paths)

    @cached_property
    def allowed_paths(self) -> Routing | None:
        """The paths that a policy may choose among under `routing: ksp`. None if it may choose any."""
        return None if self.k is None else self.shortest_paths(self.k)

    @cached_property
    def _hop_table(self) -> HopTable:
        return HopTable(self.network)

    def arcs_along(self, paths: Sequence[Sequence[str]]) -> list[list[int] | None]:
        """Convert lists of switches into lists of arcs, taking the widest of parallel links.

        A path with a link down becomes None.
        """
        lengths, arcs = self._hop_table.along_names(paths)
        all_arcs = arcs.tolist()
        arc_paths = [all_arcs[start:end] for start, end in pairwise(offsets_of(lengths).tolist())]
        return [None if -1 in path else path for path in arc_paths]


@dataclass(frozen=True, eq=False)
class Routing:
    """The paths of a problem's flows, held in columns so that 100,000 of them are cheap.

    Path `p` belongs to flow `owners[p]` and crosses the switch-to-switch arcs
    `arcs[offsets[p]:offsets[p + 1]]`. A flow may have no path or several; `owners` never decreases.
    Under ECMP, `Problem.routing` has a `spread`: each flow's fraction on each arc, which replaces `incidence`.
    """

    problem: Problem
    owners: Ints
    offsets: Ints
    arcs: Ints
    spread: csr_array | None = None

    def __post_init__(self) -> None:
        for array in (self.owners, self.offsets, self.arcs):
            frozen(array)

    @classmethod
    def from_paths(cls, problem: Problem, paths: Iterable[Iterable[Sequence[int]]]) -> Routing:
        """Build a routing from each flow's paths, a path being a sequence of switch-to-switch arcs."""
        owned = [(flow, path) for flow, flow_paths in enumerate(paths) for path in flow_paths]
        return cls(
            problem,
            np.array([flow for flow, _ in owned], dtype=np.intp),
            offsets_of(np.array([len(path) for _, path in owned], dtype=np.intp)),
            np.fromiter(chain.from_iterable(path for _, path in owned), np.intp),
        )

    def _restricted(self, problem: Problem, flows: Ints) -> tuple[Routing, Ints]:
        """Return the paths of some `flows` as a routing of the `problem` that has only those, and their numbers."""
        if len(flows) == len(self.counts):
            routing = replace(self, problem=problem)
            vars(routing)["incidence"] = self.incidence
            return routing, np.arange(len(self))
        counts = self.counts[flows]
        paths = ranges(self._first_paths[flows], counts)
        lengths = np.diff(self.offsets)[paths]
        arcs = self.arcs[ranges(self.offsets[paths], lengths)]
        return Routing(problem, np.arange(len(flows)).repeat(counts), offsets_of(lengths), arcs), paths

    def __len__(self) -> int:
        return len(self.owners)

    @cached_property
    def counts(self) -> Ints:
        """How many paths each flow has."""
        return frozen(np.bincount(self.owners, minlength=len(self.problem.flows)))

    @cached_property
    def _first_paths(self) -> Ints:
        return offsets_of(self.counts)

    def paths_of(self, flow: int) -> range:
        """Return the numbers of a flow's paths."""
        return range(self._first_paths[flow], self._first_paths[flow + 1])

    def arcs_of(self, path: int) -> tuple[int, ...]:
        """Return the switch-to-switch arcs of a path."""
        return tuple(self.arcs[self.offsets[path] : self.offsets[path + 1]].tolist())

    def arcs_by_flow(self) -> list[list[tuple[int, ...]]]:
        """List each flow's paths, each as its switch-to-switch arcs. This undoes `from_paths`."""
        arcs = self.arcs.tolist()
        paths: list[list[tuple[int, ...]]] = [[] for _ in self.problem.flows]
        for owner, (start, end) in zip(self.owners.tolist(), pairwise(self.offsets.tolist()), strict=True):
            paths[owner].append(tuple(arcs[start:end]))
        return paths

    def nodes_of(self, path: int) -> tuple[str, ...]:
        """Return the switches of a path."""
        network = self.problem.network
        first = network.switches[self.problem.terminals[0, self.owners[path]]]
        later = network.heads[self.arcs[self.offsets[path] : self.offsets[path + 1]]].tolist()
        return (first, *[network.switches[node] for node in later])

    @cached_property
    def incidence(self) -> csr_array:
        """A row for each path and a column for each arc: 1 where it is crossed, access links included."""
        if self.spread is not None:
            return self.spread
        offsets = self.offsets.copy()
        columns = self.arcs.copy()
        if self.problem.network.hosts:
            up, down = self.problem.access_arcs[:, self.owners]
            has_up, has_down = up >= 0, down >= 0
            # Lengthen each row by its access arcs, put those at its ends, and fill the rest with the path.
            offsets = offsets_of(np.diff(self.offsets) + has_up + has_down)
            columns = np.full(offsets[-1], -1, dtype=np.intp)
            columns[offsets[:-1][has_up]] = up[has_up]
            columns[offsets[1:][has_down] - 1] = down[has_down]
            columns[columns < 0] = self.arcs
        shape = len(self), len(self.problem.network.capacities)
        return csr_array((np.ones(len(columns)), columns, offsets), shape=shape)

    def least(self, per_arc: Floats) -> Floats:
        """Return the minimum of `per_arc` along each path, access links included; infinite if it has no arc.

        Where a flow has only a fraction on an arc, the value there is divided by that fraction.
        """
        starts, ends = self.incidence.indptr[:-1], self.incidence.indptr[1:]
        least = np.full(len(self), np.inf)
        values = per_arc[self.incidence.indices]
        if self.spread is not None:
            values = values / self.spread.data
        least[ends > starts] = np.minimum.reduceat(values, starts[ends > starts])
        return least

    def parts_of(self, path: int) -> dict[int, float]:
        """Return each arc of a path, access links included, with the fraction of the rate that it carries."""
        row = slice(*self.incidence.indptr[path : path + 2])
        return dict(zip(self.incidence.indices[row].tolist(), self.incidence.data[row].tolist(), strict=True))
