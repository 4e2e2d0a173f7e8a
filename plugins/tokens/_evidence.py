"""The token game's evidence: where each flow's tokens lie, and how the game converged."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Ints
from fairmeter.plugins.tokens._check import find_faults

_MAX_SAMPLES = 200
_PRINT_PRECISION = 1e-6  # relative; rates this close are printed alike
_MIN_NAMED_STAKE = 1e-3  # of a flow's largest stake; explanations leave smaller ones out
_EXACT_GAP = 1e-6  # with a larger gap, the rates are too rough to say which links have no price
_FULL = 0.99  # of a capacity; at equilibrium, a link with less load has no price


@dataclass(frozen=True)
class GapHistory:
    """The number of rounds, the last one's gap, and the gaps of every `stride`-th round from the first."""

    rounds: int = 0
    gap: float = 1.0
    stride: int = 1
    samples: tuple[float, ...] = ()

    def add(self, gap: float) -> GapHistory:
        """Return the history one round later. Samples are thinned out, so an endless game takes bounded memory."""
        stride = self.stride
        samples = self.samples
        if self.rounds % stride == 0:
            samples = (*samples, gap)
        if len(samples) >= _MAX_SAMPLES:
            stride *= 2
            samples = samples[::2]
        return GapHistory(self.rounds + 1, gap, stride, samples)

    def points(self) -> list[list[float]]:
        """Return pairs of a round and its gap, the last round included."""
        gaps = {1 + index * self.stride: gap for index, gap in enumerate(self.samples)}
        gaps[self.rounds] = self.gap
        return [[number, gap] for number, gap in gaps.items()]


@dataclass(frozen=True, eq=False)
class TokenPlacement(Evidence):
    """Each path's budget, and where it lies: path `paths[k]` has `tokens[k]` on arc `arcs[k]`, in order of path.

    The rates are tight (Definition 1) if no token is wasted, and at equilibrium (Definition 2) if also every flow has
    placed all its tokens or has its demand. The prices then prove that the rates maximise Σ budget × log rate. A flow
    at its minimum may place more than its budget. `budget_rule` is the policy's option `budgets`.
    """

    budget_rule: str
    budgets: Floats
    paths: Ints
    arcs: Ints
    tokens: Floats
    method: str
    tolerance: float
    history: GapHistory

    @cached_property
    def _arc_tokens(self) -> Floats:
        return np.bincount(self.arcs, self.tokens).astype(np.float64)

    def binding_arcs(self, allocation: Allocation) -> Ints | None:
        if self.history.gap > _EXACT_GAP:
            return None
        return np.flatnonzero(allocation.loads > _FULL * allocation.problem.network.capacities)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        network = allocation.problem.network
        flow_names = [allocation.problem.flows[owner].name for owner in allocation.routing.owners.tolist()]
        arc_names = {arc: network.arc_name(arc) for arc in np.unique(self.arcs).tolist()}
        tokens_by_flow: dict[str, dict[str, float]] = {name: {} for name in flow_names}
        for path, arc, tokens in self._hops():
            tokens_by_flow[flow_names[path]][arc_names[arc]] = tokens
        return {
            "method": self.method,
            "rounds": self.history.rounds,
            "converged": self.history.gap <= self.tolerance,
            "tight": self._is_tight(allocation),
            "gap": self.history.gap,
            "tolerance": self.tolerance,
            "convergence": {"label": "gap to equilibrium", "points": self.history.points()},
            "budgets": dict(zip(flow_names, self.budgets.tolist(), strict=True)),
            "prices": {name: float(self._arc_tokens[arc] / network.capacities[arc]) for arc, name in arc_names.items()},
            "tokens": tokens_by_flow,
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem = allocation.problem
        network = problem.network
        rate = allocation.rates[flow]
        demand = problem.demands[flow]
        if rate >= demand * (1 - _PRINT_PRECISION):
            return f"It gets its whole demand, {rate:g} Mbit/s."
        if rate >= demand * (1 - self.tolerance):
            return f"It gets {rate:g} Mbit/s, which is within the tolerance of its demand, {demand:g} Mbit/s."

        path = allocation.routing.paths_of(flow)[0]
        budget = self.budgets[path]
        if 0 < rate <= problem.minimums[flow] * (1 + _PRINT_PRECISION):
            return f"It gets its minimum, {rate:g} Mbit/s: its budget of {budget:g} would win no more than that."
        start, end = np.searchsorted(self.paths, [path, path + 1])
        if start == end:
            arcs = allocation.routing.incidence[[path]].indices
            fullest = arcs[np.argmax(allocation.loads[arcs] / network.capacities[arcs])]
            return f"It gets nothing: minimums take all that is left of {network.arc_name(int(fullest))}."

        min_tokens = _MIN_NAMED_STAKE * self.tokens[start:end].max()
        stakes = [
            f"{tokens:.4g} of the {self._arc_tokens[arc]:.4g} on {network.arc_name(arc)} "
            f"({network.capacities[arc]:g} Mbit/s)"
            for arc, tokens in zip(self.arcs[start:end].tolist(), self.tokens[start:end].tolist(), strict=True)
            if tokens >= min_tokens
        ]
        if self.history.gap > self.tolerance:
            ending = f"It takes the least of its shares; after round {self.history.rounds} the game has not settled."
        elif len(stakes) > 1:
            ending = "Each of these shares gives the same rate, so moving a token would only lower it."
        else:
            ending = "It has no tokens to spare for a larger share."
        return (
            f"It gets {rate:g} Mbit/s: links are shared in proportion to tokens, and with a budget of {budget:g} "
            f"it holds {' and '.join(stakes)}. {ending}"
        )

    def check(self, allocation: Allocation) -> list[str]:
        return find_faults(
            allocation,
            self._hops(),
            budgets=self.budgets.tolist(),
            budget_rule=self.budget_rule,
            tolerance=self.tolerance,
        )

    def _hops(self) -> list[tuple[int, int, float]]:
        return list(zip(self.paths.tolist(), self.arcs.tolist(), self.tokens.tolist(), strict=True))

    def _is_tight(self, allocation: Allocation) -> bool:
        """Tell whether no flow wastes more than the tolerance of its budget."""
        capacities = allocation.problem.network.capacities
        needed = allocation.path_rates[self.paths] * self._arc_tokens[self.arcs] / capacities[self.arcs]
        if allocation.problem.ecmp and len(needed):
            needed *= np.ravel(allocation.routing.incidence[self.paths, self.arcs])
        path_count = len(allocation.routing)
        wasted = np.bincount(self.paths, self.tokens - needed, path_count)
        scales = np.maximum(self.budgets, np.bincount(self.paths, needed, path_count))
        return bool(np.all(wasted / scales <= self.tolerance))
