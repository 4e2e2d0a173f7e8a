"""The certificate of the token game's equilibrium, and what it says of each flow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Ints
from fairmeter.plugins.tokens._check import faults

_MOST_POINTS = 200


@dataclass(frozen=True)
class Progress:
    """The number of rounds, the last one's gap, and the gaps of every `stride`-th round from the first."""

    rounds: int = 0
    gap: float = 1.0
    stride: int = 1
    samples: tuple[float, ...] = ()

    def then(self, gap: float) -> Progress:
        """The progress one round later. Samples thin out, so an endless game takes bounded memory."""
        samples = self.samples if self.rounds % self.stride else (*self.samples, gap)
        if len(samples) < _MOST_POINTS:
            return Progress(self.rounds + 1, gap, self.stride, samples)
        return Progress(self.rounds + 1, gap, 2 * self.stride, samples[::2])

    def points(self) -> list[list[float]]:
        """Pairs of a round and its gap, the last round included."""
        gaps = {1 + number * self.stride: gap for number, gap in enumerate(self.samples)} | {self.rounds: self.gap}
        return [[number, gap] for number, gap in gaps.items()]


_SAME = 1e-6  # relative; rates this close are printed alike
_WORTH_NAMING = 1e-3  # of a budget


@dataclass(frozen=True, eq=False)
class Placement(Evidence):
    """Each path's budget, and where it lies: path `paths[k]` has `tokens[k]` on arc `arcs[k]`, in order of path.

    The rates are tight (Definition 1) if no token is wasted, and at equilibrium (Definition 2) if also every
    flow has placed all its tokens or has its demand. The prices then prove that they maximise Σ budget × log rate.
    A flow at its minimum may place more than its budget. `rule` is the option that says what the budgets should be.
    """

    rule: str
    budgets: Floats
    paths: Ints
    arcs: Ints
    tokens: Floats
    method: str
    tolerance: float
    progress: Progress

    @cached_property
    def _held(self) -> Floats:
        return np.bincount(self.arcs, self.tokens).astype(np.float64)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem = allocation.problem
        capacities = problem.network.capacities
        names = [problem.flows[owner].name for owner in allocation.routing.owners.tolist()]
        links = {arc: problem.network.arc_name(arc) for arc in np.unique(self.arcs).tolist()}
        placed: dict[str, dict[str, float]] = {name: {} for name in names}
        for path, arc, tokens in zip(self.paths.tolist(), self.arcs.tolist(), self.tokens.tolist(), strict=True):
            placed[names[path]][links[arc]] = tokens
        needed = allocation.path_rates[self.paths] * self._held[self.arcs] / capacities[self.arcs]
        if problem.ecmp and len(needed):
            needed *= np.ravel(allocation.routing.incidence[self.paths, self.arcs])
        unused = np.bincount(self.paths, self.tokens - needed, len(names))
        wasted = unused / np.maximum(self.budgets, np.bincount(self.paths, needed, len(names)))
        return {
            "method": self.method,
            "rounds": self.progress.rounds,
            "converged": self.progress.gap <= self.tolerance,
            "tight": bool(np.all(wasted <= self.tolerance)),
            "gap": self.progress.gap,
            "tolerance": self.tolerance,
            "convergence": {"label": "gap to equilibrium", "points": self.progress.points()},
            "budgets": dict(zip(names, self.budgets.tolist(), strict=True)),
            "prices": {name: float(self._held[arc] / capacities[arc]) for arc, name in links.items()},
            "tokens": placed,
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        network, rate = allocation.problem.network, allocation.rates[flow]
        demand, floor = allocation.problem.demands[flow], allocation.problem.minimums[flow]
        if rate >= demand * (1 - _SAME):
            return f"It gets its whole demand, {rate:g} Mbit/s."
        if rate >= demand * (1 - self.tolerance):
            return f"It gets {rate:g} Mbit/s, which is within the tolerance of its demand, {demand:g} Mbit/s."
        path = allocation.routing.paths_of(flow)[0]
        budget, own = self.budgets[path], slice(*np.searchsorted(self.paths, [path, path + 1]))
        if 0 < rate <= floor * (1 + _SAME):
            return f"It gets its minimum, {rate:g} Mbit/s: its budget of {budget:g} would win no more than that."
        if own.start == own.stop:
            arcs = allocation.routing.incidence[[path]].indices
            full = arcs[np.argmax(allocation.loads[arcs] / network.capacities[arcs])]
            return f"It gets nothing: minimums take all that is left of {network.arc_name(int(full))}."
        stakes = [
            f"{tokens:.4g} of the {self._held[arc]:.4g} on {network.arc_name(arc)} ({network.capacities[arc]:g} Mbit/s)"
            for arc, tokens in zip(self.arcs[own].tolist(), self.tokens[own].tolist(), strict=True)
            if tokens >= _WORTH_NAMING * self.tokens[own].max()
        ]
        if self.progress.gap > self.tolerance:
            ending = f"It takes the least of its shares; after round {self.progress.rounds} the game has not settled."
        elif len(stakes) > 1:
            ending = "Each of these shares gives the same rate, so moving a token would only lower it."
        else:
            ending = "It has no tokens to spare for a larger share."
        return (
            f"It gets {rate:g} Mbit/s: links are shared in proportion to tokens, and with a budget of {budget:g} "
            f"it holds {' and '.join(stakes)}. {ending}"
        )

    def check(self, allocation: Allocation) -> list[str]:
        placed = zip(self.paths.tolist(), self.arcs.tolist(), self.tokens.tolist(), strict=True)
        return faults(allocation, self.rule, self.budgets.tolist(), list(placed), self.tolerance)
