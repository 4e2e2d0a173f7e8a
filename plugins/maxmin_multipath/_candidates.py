"""The few paths that each of very many flows has in hand, and the search for better ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fairmeter import Floats, Ints
from fairmeter.plugins._highs import TOLERANCE
from fairmeter.plugins._paths import Paths, total
from fairmeter.plugins._search import Trees
from fairmeter.plugins.maxmin_multipath._choices import Choices, Split

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each claimant's main path, and `others`, which belong to `owners` and carry `amounts`. The main one has the rest.

    A claimant is known by its place among them. Those that are not `free` have all their paths from the start.
    `in_basis` marks the others that were in the solver's last basis.
    """

    choices: Choices
    free: Flags
    mains: Paths
    others: Paths
    owners: Ints
    amounts: Floats
    in_basis: Flags

    @classmethod
    def first(cls, choices: Choices) -> Candidates:
        """Each flow on its default path, or on the first that it is confined to."""
        flows, confined, arcs = choices.claimants.tolist(), choices.confined, choices.problem.network.switch_arcs
        mains = Paths.of([confined[flow][0] if flow in confined else choices.default[flow] for flow in flows], arcs)
        rest = [(place, path) for place, flow in enumerate(flows) if flow in confined for path in confined[flow][1:]]
        others, owners = Paths.of([path for _, path in rest], arcs), np.array([place for place, _ in rest], np.intp)
        free = ~np.isin(choices.claimants, list(confined))
        return cls(choices, free, mains, others, owners, np.zeros(len(rest)), np.zeros(len(rest), dtype=bool))

    def carrying(self, rates: Floats, amounts: Floats, in_basis: Flags) -> Candidates:
        """With new amounts, and with each flow's fullest path as its main one."""
        owners, amounts, in_basis = self.owners, amounts.copy(), in_basis.copy()
        rest = rates - total(owners, amounts, len(rates))
        order = np.argsort(-amounts, kind="stable")
        fullest = order[np.unique(owners[order], return_index=True)[1]]
        risen = fullest[amounts[fullest] > rest[owners[fullest]]]
        flows = owners[risen]
        mains, others = np.arange(len(rates)), np.arange(len(owners)) + len(rates)
        mains[flows], others[risen], amounts[risen] = others[risen], flows, rest[flows]
        in_basis[risen] &= (np.bincount(owners)[flows] == 1) | (rest[flows] > TOLERANCE)
        paths = Paths.joined([self.mains, self.others])
        return Candidates(self.choices, self.free, paths[mains], paths[others], owners, amounts, in_basis)

    def cheapest(self, costs: Floats) -> tuple[Floats, Ints, Paths]:
        """Each flow's least sum of `costs` on any path that it may take; those who lack that path; and the paths."""
        choices, least = self.choices, self.mains.sums(costs)
        np.minimum.at(least, self.owners, self.others.sums(costs))
        trees = Trees(choices.problem.network, costs, choices.usable, *choices.problem.terminals[:, choices.claimants])
        flows = np.flatnonzero(self.free & (trees.costs < least * (1 - TOLERANCE)))
        least[flows], paths = trees.costs[flows], trees.paths(flows)
        return least, flows, Paths(paths.offsets, paths.arcs, self.mains.size)

    def offered(self, flows: Ints, paths: Paths) -> Candidates:
        """With a new path for each of these flows. An idle path stays only if its flow would else have no other."""
        owners = self.owners
        needed = self.in_basis | (self.amounts > TOLERANCE) | ~self.free[owners]
        served = np.bincount(np.append(owners[needed], flows), minlength=len(self.mains)) > 0
        newest = len(owners) - 1 - np.unique(owners[::-1], return_index=True)[1]
        kept = np.union1d(np.flatnonzero(needed), newest[~served[owners[newest]]])
        return Candidates(
            self.choices,
            self.free,
            self.mains,
            Paths.joined([self.others[kept], paths]),
            np.append(owners[kept], flows),
            np.append(self.amounts[kept], np.zeros(len(flows))),
            np.append(self.in_basis[kept], np.zeros(len(flows), dtype=bool)),
        )

    def splits(self, rates: Floats, places: Ints) -> dict[int, Split]:
        """The paths of some claimants, by the flows' own numbers."""
        flows, rest = self.choices.claimants, rates - total(self.owners, self.amounts, len(rates))
        mains = zip(flows[places].tolist(), self.mains[places].listed(), rest[places].tolist(), strict=True)
        splits = {flow: {path: rate} for flow, path, rate in mains}
        used = np.flatnonzero((self.amounts > TOLERANCE) & np.isin(self.owners, places))
        owners, amounts = flows[self.owners[used]].tolist(), self.amounts[used].tolist()
        for flow, path, rate in zip(owners, self.others[used].listed(), amounts, strict=True):
            splits[flow][path] = splits[flow].get(path, 0.0) + rate
        return splits

    def loop(self, rates: Floats) -> bool:
        """Whether the paths of some free flow, taken together, go round in a circle."""
        split = np.unique(self.owners[(self.amounts > TOLERANCE) & self.free[self.owners]])
        return any(map(self.choices.loops, self.splits(rates, split).values()))
