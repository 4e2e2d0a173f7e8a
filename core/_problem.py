"""What a policy is asked: a network and its flows, and the paths that those flows take."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

from fairmeter._arrays import Floats, Ints, frozen, offsets_of
from fairmeter._errors import InputError
from fairmeter._flow import Flow
from fairmeter._network import Network
from fairmeter._paths import Hops


@dataclass(frozen=True)
class Problem:
    """A network and the flows that share it. Its arrays have one entry for each flow, in order."""

    network: Network
    flows: tuple[Flow, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(self.flows))
        if len({flow.name for flow in self.flows}) < len(self.flows):
            name = Counter(flow.name for flow in self.flows).most_common(1)[0][0]
            raise InputError(f"flow {name}: two flows have that name")

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each flow's position, by name."""
        return {flow.name: number for number, flow in enumerate(self.flows)}

    @cached_property
    def demands(self) -> Floats:
        """Each flow's demand, infinite where it has none."""
        demands = [math.inf if flow.demand is None else flow.demand for flow in self.flows]
        return frozen(np.array(demands, dtype=np.float64))

    @cached_property
    def weights(self) -> Floats:
        """Each flow's weight."""
        return frozen(np.array([flow.weight for flow in self.flows], dtype=np.float64))

    @cached_property
    def _endpoints(self) -> Ints:
        index = self.network.index
        try:
            ends = [index[flow.src] for flow in self.flows], [index[flow.dst] for flow in self.flows]
        except KeyError as error:
            flow = next(flow for flow in self.flows if error.args[0] in (flow.src, flow.dst))
            raise InputError(f"flow {flow.name}: no host or switch is called {error.args[0]}") from None
        return np.array(ends, dtype=np.intp)

    @cached_property
    def terminals(self) -> Ints:
        """Two rows: the number of each flow's first switch, and of its last."""
        network = self.network
        switch_of = np.concatenate([np.arange(len(network.switches)), network.heads[network.switch_arcs :: 2]])
        return frozen(switch_of[self._endpoints])

    @cached_property
    def access_arcs(self) -> Ints:
        """Two rows: the arc up from each flow's source host, and down to its destination; -1 at a switch."""
        host = self._endpoints - len(self.network.switches)
        return frozen(np.where(host >= 0, self.network.switch_arcs + 2 * host + [[0], [1]], -1))

    @cached_property
    def routing(self) -> Routing:
        """One path for each flow: its pinned one, or else the fewest hops. A flow with no route has none."""
        hops = Hops(self.network)
        is_pinned = np.array([flow.path is not None for flow in self.flows], dtype=bool)
        lengths = np.zeros(len(self.flows), dtype=np.intp)
        lengths[is_pinned], pinned_arcs = self._follow_pins(hops, np.flatnonzero(is_pinned))
        lengths[~is_pinned], found_arcs = hops.fewest(*self.terminals[:, ~is_pinned])
        flow_of_arc = np.repeat(np.arange(len(self.flows)), np.maximum(lengths, 0))
        arcs = np.empty(len(flow_of_arc), dtype=np.intp)
        on_pin = is_pinned[flow_of_arc]
        arcs[on_pin], arcs[~on_pin] = pinned_arcs, found_arcs
        routed = lengths >= 0
        routed[flow_of_arc[arcs < 0]] = False
        return Routing(self, np.flatnonzero(routed), offsets_of(lengths[routed]), arcs[routed[flow_of_arc]])

    def _follow_pins(self, hops: Hops, pinned: Ints) -> tuple[Ints, Ints]:
        switches = set(self.network.switches)
        paths = [flow.path for flow in self.flows if flow.path is not None]
        for number, path, first, last in zip(pinned.tolist(), paths, *self.terminals[:, pinned].tolist(), strict=True):
            ends = self.network.switches[first], self.network.switches[last]
            if not switches.issuperset(path):
                fault = f"{next(node for node in path if node not in switches)} is not a switch"
            elif not path or (path[0], path[-1]) != ends:
                fault = f"it must lead from {ends[0]} to {ends[1]}"
            elif len(set(path)) < len(path):
                fault = "it visits a switch twice"
            else:
                continue
            raise InputError(f"flow {self.flows[number].name}: path: {fault}")
        return hops.along(paths)


@dataclass(frozen=True, eq=False)
class Routing:
    """The paths of a problem's flows, held in columns so that 100,000 of them are cheap.

    Path `p` belongs to flow `owners[p]` and crosses the switch-to-switch arcs
    `arcs[offsets[p]:offsets[p + 1]]`. A flow may have no path or several; `owners` never decreases.
    """

    problem: Problem
    owners: Ints
    offsets: Ints
    arcs: Ints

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
    def _first_paths(self) -> Ints:
        return offsets_of(np.bincount(self.owners, minlength=len(self.problem.flows)))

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
        return (first, *(network.switches[network.heads[arc]] for arc in self.arcs_of(path)))

    @cached_property
    def incidence(self) -> csr_array:
        """A row for each path and a column for each arc: 1 where it is crossed, access links included."""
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
        """For each path, the least of `per_arc` along it, access links included; infinite if it has no arc."""
        starts, ends = self.incidence.indptr[:-1], self.incidence.indptr[1:]
        least = np.full(len(self), np.inf)
        least[ends > starts] = np.minimum.reduceat(per_arc[self.incidence.indices], starts[ends > starts])
        return least
