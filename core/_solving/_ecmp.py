"""ECMP for any policy that reads `routing.incidence`: it gives each flow one rate, which is split here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairmeter._problems import Allocation, Evidence
from fairmeter._solving._classes import same_paths

_ROUNDING = 1e-9  # relative


def split(whole: Allocation) -> Allocation:
    """An answer with one rate for each row of `problem.routing`, as one with a rate for each equal-cost path."""
    routing, parts = whole.problem.fixed_paths
    checks = type(whole.evidence).check is not Evidence.check
    evidence = _CheckedSplit(whole) if checks else _Split(whole)
    return replace(whole, routing=routing, path_rates=whole.rates[routing.owners] * parts, evidence=evidence)


def unsplit(allocation: Allocation) -> Allocation:
    """The answer as its policy gave it."""
    return allocation.evidence.whole if isinstance(allocation.evidence, _Split) else allocation


@dataclass(frozen=True, eq=False)
class _Split(Evidence):
    """The policy's own answer, for whole flows."""

    whole: Allocation

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return {**self.whole.details, "routing": "ecmp"}

    def explain(self, allocation: Allocation, flow: int) -> str:
        reason, paths = self.whole.evidence.explain(self.whole, flow), len(allocation.routing.paths_of(flow))
        return f"{reason} ECMP splits it over {paths} paths." if paths > 1 else reason


class _CheckedSplit(_Split):
    """A split whose evidence has a checker."""

    def check(self, allocation: Allocation) -> list[str]:
        """Check the paths and their parts, and put the flows' totals to the policy's checker."""
        problem = allocation.problem
        routing, parts = problem.fixed_paths
        if not same_paths(allocation.routing, routing):
            return ["every flow that has a route must take all its equal-cost paths"]
        due = allocation.rates[routing.owners] * parts
        uneven = np.unique(routing.owners[~np.isclose(allocation.path_rates, due, rtol=_ROUNDING, atol=0)])
        if len(uneven):
            return [f"flow {problem.flows[flow].name}: it is not split equally at each switch" for flow in uneven]
        # Adding a flow's parts up again may round it above its demand.
        rates, given = allocation.rates[problem.routing.owners], self.whole.path_rates
        if rates.shape == given.shape:
            rates = np.where(np.isclose(rates, given, rtol=1e-12, atol=0), given, rates)
        whole = replace(self.whole, routing=problem.routing, path_rates=rates)
        return whole.evidence.check(whole)
