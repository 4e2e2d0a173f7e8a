"""The part of a problem that has to be solved: flows that compete, their paths, and the links that can fill."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints, Routing

FILLED = 1e-9  # of a capacity: minimums that leave no more than this leave nothing


class Market:
    """Flows, paths and links are numbered afresh; `flows`, `paths` and `arcs` give their numbers in the routing.

    A path's rate counts from its flow's floor, so `room` and `wanted` are what the minimums leave of capacities and
    demands. A flow with a minimum has one path. With `every_link`, links that no path crosses yet are included.
    """

    def __init__(self, routing: Routing, every_link: bool) -> None:
        self.routing, self.every_link = routing, every_link
        problem, incidence = routing.problem, routing.incidence
        capacities = problem.network.capacities
        demands, floors = problem.demands[routing.owners], problem.minimums[routing.owners]
        room = capacities - incidence.T @ floors
        room[room < FILLED * capacities] = 0
        narrowest = routing.least(room)
        self.uncontested = np.minimum(demands, floors + narrowest)
        self.paths: Ints = np.flatnonzero((self.uncontested > floors) & np.isfinite(narrowest))
        rows = incidence if len(self.paths) == len(routing) else incidence[self.paths]
        used = room > 0 if every_link else np.bincount(rows.indices, minlength=len(room)) > 0
        self.arcs: Ints = np.flatnonzero(used & np.isfinite(room))
        self.crossing: csr_array = rows[:, self.arcs]
        self.crossed_by = self.crossing.T.tocsr()
        self.room, self.capacities, self.narrowest = room[self.arcs], capacities[self.arcs], narrowest[self.paths]

        is_first = np.diff(routing.owners[self.paths], prepend=-1) > 0
        self.starts, self.owners = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self.flows: Ints = routing.owners[self.paths[self.starts]]
        self.is_split = len(self.flows) < len(self.paths)
        self.floors, self.weights = problem.minimums[self.flows], problem.weights[self.flows]
        self.wanted = problem.demands[self.flows] - self.floors
        self.capped: Ints = np.flatnonzero(np.isfinite(self.wanted))

    def per_flow(self, per_path: Floats, combine: np.ufunc = np.add) -> Floats:
        """The sum, or another combination, of some values over each flow's paths."""
        return combine.reduceat(per_path, self.starts) if self.is_split else per_path

    def per_path(self, per_flow: Floats) -> Floats:
        """Each flow's value, for each of its paths."""
        return per_flow[self.owners] if self.is_split else per_flow

    def least(self, per_link: Floats) -> Floats:
        """For each path, the least of some values on its links."""
        return np.minimum.reduceat(per_link.take(self.crossing.indices), self.crossing.indptr[:-1])

    def fitted(self, rates: Floats, share: float = 1.0) -> Floats:
        """The paths' rates, each lowered until its links are filled to no more than `share` of their room."""
        loads = self.crossed_by @ rates
        return rates * self.least(share * self.room / np.maximum(loads, share * self.room))
