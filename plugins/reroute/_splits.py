"""Every agent's paths, and how each agent splits its demand over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from fairmeter import Floats, Ints
from fairmeter.plugins._paths import Path, Paths, total

Held = dict[Path, float]

_CELLS = 1 << 17  # of a table that stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Splits:
    """Path `p` of `paths` carries `shares[p]` of the demand of agent `owners[p]`.

    An agent's shares sum to one, so flow is conserved whatever the demands become. `owners` never decreases.
    """

    owners: Ints
    paths: Paths
    shares: Floats
    _last: list[Floats] = field(default_factory=list, init=False, repr=False)

    def __getitem__(self, chosen: Ints) -> Splits:
        return Splits(self.owners[chosen], self.paths[chosen], self.shares[chosen])

    def loads(self, demands: Floats) -> Floats:
        """What each arc carries. A round asks several times, so the last answer is kept."""
        if not self._last or self._last[0] is not demands:
            self._last[:] = demands, self.paths.loads(self.shares * demands[self.owners])
        return self._last[1]

    def shares_on(self, agents: Ints, paths: Paths) -> Floats:
        """For each arc of each agent's one of `paths`, the share of its demand that crosses it now. `agents` ascend.

        A dense table of agents and arcs is the quickest way to add up, if it is made a few rows at a time.
        """
        own, count, found = self.paths, int(self.owners[-1]) + 1, np.empty(len(paths.arcs))
        firsts, block = np.searchsorted(self.owners, np.arange(count + 1)), max(1, _CELLS // own.size)
        places = (agents % block * own.size).repeat(paths.lengths) + paths.arcs
        for start in range(0, count, block):
            rows = firsts[start : start + block + 1]
            held, offsets = slice(rows[0], rows[-1]), own.offsets[rows]
            entries = self.shares[held].repeat(own.lengths[held]), own.arcs[offsets[0] : offsets[-1]]
            table = csr_array((*entries, offsets - offsets[0]), shape=(len(rows) - 1, own.size)).toarray()
            asked = slice(*paths.offsets[np.searchsorted(agents, [start, start + block])])
            found[asked] = table.ravel()[places[asked]]
        return found

    def settled(self) -> Splits:
        """After a change: the paths in their agents' order, the empty ones closed, and the shares summing to one."""
        order = np.argsort(self.owners, kind="stable")
        kept = order[self.shares[order] > 0]
        owners, shares = self.owners[kept], self.shares[kept]
        paths = self.paths if np.array_equal(kept, np.arange(len(order))) else self.paths[kept]
        return Splits(owners, paths, shares / total(owners, shares, 0)[owners])

    @classmethod
    def joined(cls, parts: Sequence[Splits]) -> Splits:
        """The splits of different agents, together and settled."""
        owners, shares = (np.concatenate(each) for each in zip(*((p.owners, p.shares) for p in parts), strict=True))
        return cls(owners, Paths.joined(part.paths for part in parts), shares).settled()

    @classmethod
    def of(cls, held: Mapping[int, Held], arcs: int) -> Splits:
        """From some agents' paths and their shares, in a network of so many arcs."""
        paths = Paths.of([path for own in held.values() for path in own], arcs)
        owners = np.array([agent for agent, own in held.items() for _ in own], dtype=np.intp)
        shares = np.array([share for own in held.values() for share in own.values()], dtype=np.float64)
        return cls(owners, paths, shares).settled()

    def held(self) -> dict[int, Held]:
        """Each agent's paths and their shares."""
        held: dict[int, Held] = {agent: {} for agent in np.unique(self.owners).tolist()}
        for owner, path, share in zip(self.owners.tolist(), self.paths.listed(), self.shares.tolist(), strict=True):
            held[owner][path] = held[owner].get(path, 0.0) + share
        return held
