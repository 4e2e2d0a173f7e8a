"""The two ways out of a chain of switches. Backbones are mostly chains, whose switches then need no commodity."""

from __future__ import annotations

from functools import cache
from itertools import chain

import numpy as np
from scipy.sparse import csc_array

from fairmeter import Floats, Ints, offsets_of
from fairmeter.plugins.maxmin_multipath._choices import Path
from fairmeter.plugins.maxmin_multipath._mesh import Mesh

_Walk = list[tuple[int, int]]  # arcs of the network, each with its head's place in the mesh


class Exits:
    """Where flows join a commodity, given the places in the mesh of their `firsts` and `lasts`.

    A flow from a switch with just two neighbours is `forked`: it goes either way, to the chain's end or to its own.
    `ways` has the arcs of both for each such flow, and `detours` the hops by which the second is longer. `hubs` has
    two rows: where each flow's ways end, or else its first.
    """

    def __init__(self, mesh: Mesh, firsts: Ints, lasts: Ints) -> None:
        walks = _walks(mesh)
        self.forked: Ints = np.flatnonzero(np.isin(firsts, list(walks)))
        ends = [walks[first][side][-1][1] for first in np.unique(firsts[self.forked]).tolist() for side in (0, 1)]
        spared = len(np.unique(firsts)) - len({*np.delete(firsts, self.forked).tolist(), *ends})
        if spared * len(mesh.arcs) <= len(self.forked):  # a column for each flow would outweigh those of commodities
            self.forked = self.forked[:0]

        @cache
        def way(first: int, last: int, side: int) -> tuple[Path, int]:
            arcs, heads = zip(*walks[first][side], strict=True)
            length = heads.index(last) + 1 if last in heads else len(heads)
            return arcs[:length], heads[length - 1]

        pairs = list(zip(firsts[self.forked].tolist(), lasts[self.forked].tolist(), strict=True))
        found = [[way(first, last, side) for first, last in pairs] for side in (0, 1)]
        self.ways = [[arcs for arcs, _ in own] for own in found]
        self.detours = np.array([len(second) - len(first) for first, second in zip(*self.ways, strict=True)])
        self.hubs: Ints = np.stack([firsts, firsts])
        self.hubs[:, self.forked] = [[hub for _, hub in own] for own in found]

    def crossing(self, side: int, rows: int) -> csc_array:
        """A column for each forked flow, with a one in the row of each arc of its way on this side."""
        ways = self.ways[side]
        starts = offsets_of(np.fromiter(map(len, ways), np.intp, len(ways)))
        arcs = np.fromiter(chain.from_iterable(ways), np.intp, starts[-1])
        return csc_array((np.ones(len(arcs)), arcs, starts), shape=(rows, len(ways)))

    def divided(self, rates: Floats, seconds: Floats, dust: float) -> tuple[Floats, list[Path]]:
        """For `hubs`, row after row: the rate that comes there, and by which arcs. `seconds` go by second ways."""
        whole, sent = rates[self.forked], np.stack([rates, np.zeros(len(rates))])
        is_split = np.minimum(seconds, whole - seconds) > dust
        seconds = np.where(is_split, seconds, whole * (seconds > whole / 2))
        sent[:, self.forked] = whole - seconds, seconds
        leads: list[Path] = [()] * sent.size
        for side, ways in enumerate(self.ways):
            for place, way in zip((self.forked + side * len(rates)).tolist(), ways, strict=True):
                leads[place] = way
        return sent.ravel(), leads


def _walks(mesh: Mesh) -> dict[int, list[_Walk]]:
    """For each switch in a chain of two-way links, the walks to both of its ends. A bare ring has no ends."""
    leaving: list[_Walk] = [[] for _ in mesh.switches]
    entering: list[list[int]] = [[] for _ in mesh.switches]
    for arc, tail, head in zip(mesh.arcs.tolist(), mesh.tails.tolist(), mesh.heads.tolist(), strict=True):
        leaving[tail].append((arc, head))
        entering[head].append(tail)
    inner = {
        switch
        for switch, steps in enumerate(leaving)
        if len(steps) == len(entering[switch]) == len({head for _, head in steps} & set(entering[switch])) == 2
    }

    def walk(first: int, step: tuple[int, int]) -> _Walk:
        steps, before = [step], first
        while (at := steps[-1][1]) in inner and at != first:
            steps += [onward for onward in leaving[at] if onward[1] != before]
            before = at
        return steps

    walks = {switch: [walk(switch, step) for step in leaving[switch]] for switch in sorted(inner)}
    return {switch: both for switch, both in walks.items() if both[0][-1][1] != switch}
