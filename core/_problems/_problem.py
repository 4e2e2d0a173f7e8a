"""What a policy is asked: a network and its flows, and the paths that those flows take."""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from operator import attrgetter

import numpy as np
from scipy.sparse import csr_array

from fairmeter._errors import InputError, Subject
from fairmeter._model import Floats, Flow, Group, Ints, Network, as_groups, frozen, offsets_of, ranges
from fairmeter._problems._equal_cost import equal_cost_paths
from fairmeter._problems._paths import Hops
from fairmeter._problems._single_paths import single_paths

ROUTINGS = "shortest", "ecmp"


def is_ecmp(routing: object) -> bool:
    """Whether a `routing` that a user states is ECMP. Any but the two that there are is refused."""
    if routing not in ROUTINGS:
        raise InputError(f"routing: must be {' or '.join(ROUTINGS)}, not {routing!r}")
    return routing == "ecmp"


def _floats(values: list[float]) -> Floats:
    """A read-only array. `struct` converts a long list faster than NumPy does."""
    return np.frombuffer(struct.pack(f"{len(values)}d", *values), np.float64)


def _ints(values: list[int]) -> Ints:
    return np.frombuffer(struct.pack(f"{len(values)}n", *values), np.intp)


@dataclass(frozen=True)
class Problem:
    """A network and the flows that share it. Its arrays have one entry for each flow, in order.

    `groups` need list only those with a weight or a limit. `cuts` is what a failure has left of minimums, by flow.
    With `ecmp`, a flow that is not pinned is split equally among the next hops of its shortest paths.
    """

    network: Network
    flows: tuple[Flow, ...]
    groups: Mapping[str, Group] = field(default_factory=dict, hash=False)
    cuts: Mapping[str, float] = field(default_factory=dict, hash=False)
    ecmp: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        object.__setattr__(self, "groups", as_groups(self.groups))
        if len({flow.name for flow in self.flows}) < len(self.flows):
            name = Counter(flow.name for flow in self.flows).most_common(1)[0][0]
            raise InputError("two flows have that name", subject=Subject("flow", name))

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
        if not any(True for flow in self.flows if flow.minimum or flow.priority or flow.group):
            return frozenset()
        return frozenset(name for name in ("minimum", "priority", "group") if any(map(attrgetter(name), self.flows)))

    @cached_property
    def minimums(self) -> Floats:
        """What each flow must get: its minimum, or its demand or its cut if that is less. Zero if it has none."""
        if "minimum" not in self.uses:
            return frozen(np.zeros(len(self.flows)))
        floors = np.minimum(_floats([flow.minimum or 0.0 for flow in self.flows]), self.demands)
        for name, left in self.cuts.items():
            if name in self.index:
                floors[self.index[name]] = min(left, floors[self.index[name]])
        return frozen(floors)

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
        """The sum of some values over the flows of each of `used_groups`."""
        if not self.used_groups:
            return np.zeros(0)
        return np.bincount(self.memberships + 1, per_flow)[1:].astype(np.float64)

    @cached_property
    def _endpoints(self) -> Ints:
        index = self.network.index
        try:
            ends = [index[flow.src] for flow in self.flows], [index[flow.dst] for flow in self.flows]
        except KeyError as error:
            flow = next(flow for flow in self.flows if error.args[0] in (flow.src, flow.dst))
            raise InputError(
                f"no host or switch is called {error.args[0]}", subject=Subject("flow", flow.name)
            ) from None
        return np.stack([_ints(end) for end in ends])

    @cached_property
    def terminals(self) -> Ints:
        """Two rows: the number of each flow's first switch, and of its last."""
        network = self.network
        switch_of = np.concatenate([np.arange(len(network.switches)), network.heads[network.switch_arcs :: 2]])
        return frozen(switch_of[self._endpoints])

    @cached_property
    def access_arcs(self) -> Ints:
        """Two rows: the arc up from each flow's source host, and down to its destination; -1 at a switch."""
        if not self.network.hosts:
            return frozen(np.full((2, len(self.flows)), -1, dtype=np.intp))
        host = self._endpoints - len(self.network.switches)
        return frozen(np.where(host >= 0, self.network.switch_arcs + 2 * host + [[0], [1]], -1))

    @cached_property
    def routing(self) -> Routing:
        """One path for each flow: its pinned one, or else the fewest hops. A flow with no route has none.

        With `ecmp` that path stands for all the flow's `fixed_paths`, and `incidence` has its part on each arc.
        """
        if not self.ecmp:
            return self._single_paths
        single, (routing, parts) = self._single_paths, self.fixed_paths
        rows = offsets_of(routing.counts[single.owners])
        mixing = csr_array((parts, np.arange(len(parts)), rows), shape=(len(single), len(parts)))
        spread = mixing @ routing.incidence
        spread.data[spread.data > 1 - 1e-12] = 1  # an arc that all its paths cross
        spread.sort_indices()
        return replace(single, spread=spread)

    @cached_property
    def fixed_paths(self) -> tuple[Routing, Floats]:
        """Every path that `routing` stands for, and the part of its flow's rate that each carries."""
        single = self._single_paths
        if not self.ecmp:
            return single, frozen(np.ones(len(single)))
        is_free = np.array([self.flows[owner].path is None for owner in single.owners.tolist()], dtype=bool)
        free, lengths = single.owners[is_free], np.diff(single.offsets)
        sources, targets = self.terminals[:, free]
        pairs, sizes, arcs, parts = equal_cost_paths(
            self.network, sources, targets, lambda pair: f"flow {self.flows[free[pair]].name}"
        )
        owners, sizes = np.append(free[pairs], single.owners[~is_free]), np.append(sizes, lengths[~is_free])
        arcs, parts = np.append(arcs, single.arcs[~is_free.repeat(lengths)]), np.append(parts, np.ones(sum(~is_free)))
        order = np.argsort(owners, kind="stable")
        arcs = arcs[ranges(offsets_of(sizes)[order], sizes[order])]
        return Routing(self, owners[order], offsets_of(sizes[order]), arcs), frozen(parts[order])

    @cached_property
    def _single_paths(self) -> Routing:
        return Routing(self, *single_paths(self.network, self.flows, self.terminals))

    @cached_property
    def _hops(self) -> Hops:
        return Hops(self.network)

    def arcs_along(self, paths: Sequence[Sequence[str]]) -> list[list[int] | None]:
        """The arcs of each list of switches, the widest of parallel ones. None for a path with a link down."""
        lengths, arcs = self._hops.along(paths)
        steps = arcs.tolist()
        found = [steps[start:end] for start, end in pairwise(offsets_of(lengths).tolist())]
        return [None if -1 in path else path for path in found]


@dataclass(frozen=True, eq=False)
class Routing:
    """The paths of a problem's flows, held in columns so that 100,000 of them are cheap.

    Path `p` belongs to flow `owners[p]` and crosses the switch-to-switch arcs
    `arcs[offsets[p]:offsets[p + 1]]`. A flow may have no path or several; `owners` never decreases.
    Only a problem's own routing under ECMP has a `spread`, which is then its `incidence`.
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
        owned = [(flow, path) for flow, own in enumerate(paths) for path in own]
        return cls(
            problem,
            np.array([flow for flow, _ in owned], dtype=np.intp),
            offsets_of(np.array([len(path) for _, path in owned], dtype=np.intp)),
            np.fromiter(chain.from_iterable(path for _, path in owned), np.intp),
        )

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
        """The numbers of a flow's paths."""
        return range(self._first_paths[flow], self._first_paths[flow + 1])

    def arcs_of(self, path: int) -> tuple[int, ...]:
        """The switch-to-switch arcs of a path."""
        return tuple(self.arcs[self.offsets[path] : self.offsets[path + 1]].tolist())

    def nodes_of(self, path: int) -> tuple[str, ...]:
        """The switches of a path."""
        network = self.problem.network
        first = network.switches[self.problem.terminals[0, self.owners[path]]]
        later = network.heads[self.arcs[self.offsets[path] : self.offsets[path + 1]]].tolist()
        return (first, *[network.switches[node] for node in later])

    @cached_property
    def incidence(self) -> csr_array:
        """A row for each path and a column for each arc: 1 where it is crossed, access links included."""
        if self.spread is not None:
            return self.spread
        offsets, columns = self.offsets.copy(), self.arcs.copy()
        if self.problem.network.hosts:
            up, down = self.problem.access_arcs[:, self.owners]
            has_up, has_down = up >= 0, down >= 0
            offsets = offsets_of(np.diff(self.offsets) + has_up + has_down)
            columns = np.full(offsets[-1], -1, dtype=np.intp)
            columns[offsets[:-1][has_up]] = up[has_up]
            columns[offsets[1:][has_down] - 1] = down[has_down]
            columns[columns < 0] = self.arcs
        shape = len(self), len(self.problem.network.capacities)
        return csr_array((np.ones(len(columns)), columns, offsets), shape=shape)

    def least(self, per_arc: Floats) -> Floats:
        """For each path, the least of `per_arc` along it, access links included; infinite if it has no arc.

        Where a flow has only a part on an arc, the value there is divided by that part.
        """
        starts, ends = self.incidence.indptr[:-1], self.incidence.indptr[1:]
        least = np.full(len(self), np.inf)
        values = per_arc[self.incidence.indices]
        if self.spread is not None:
            values = values / self.spread.data
        least[ends > starts] = np.minimum.reduceat(values, starts[ends > starts])
        return least

    def parts_of(self, path: int) -> dict[int, float]:
        """A path's row of `incidence`: each arc, access links included, with the part of the rate that it carries."""
        row = slice(*self.incidence.indptr[path : path + 2])
        return dict(zip(self.incidence.indices[row].tolist(), self.incidence.data[row].tolist(), strict=True))
