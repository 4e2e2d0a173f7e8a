"""ECMP for any policy that reads `routing.incidence`: it gives each flow one rate, which is split here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairmeter._problems._allocation import Allocation, Evidence
from fairmeter._solving._classes import has_checker, same_paths

_SPLIT_TOLERANCE = 1e-9  # relative


def split_over_ecmp_paths(whole: Allocation) -> Allocation:
    """Turn an answer with one rate for each flow into one with a rate for each equal-cost path."""
    routing, fractions = whole.problem.fixed_paths
    evidence = _CheckedEcmpEvidence(whole) if has_checker(whole.evidence) else _EcmpEvidence(whole)
    return replace(whole, routing=routing, path_rates=whole.rates[routing.owners] * fractions, evidence=evidence)


def unsplit(allocation: Allocation) -> Allocation:
    """Undo `split_over_ecmp_paths`. Any other allocation is returned as it is."""
    return allocation.evidence.whole if isinstance(allocation.evidence, _EcmpEvidence) else allocation


@dataclass(frozen=True, eq=False)
class _EcmpEvidence(Evidence):
    """The policy's own answer, for whole flows."""

    whole: Allocation

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return {**self.whole.details, "routing": "ecmp"}

    def explain(self, allocation: Allocation, flow: int) -> str:
        reason = self.whole.evidence.explain(self.whole, flow)
        paths = len(allocation.routing.paths_of(flow))
        return f"{reason} ECMP splits it over {paths} paths." if paths > 1 else reason


class _CheckedEcmpEvidence(_EcmpEvidence):
    """The same, for a policy whose evidence has a checker."""

    def check(self, allocation: Allocation) -> list[str]:
        """Check the paths and their fractions, and put the flows' totals to the policy's checker."""
        problem = allocation.problem
        routing, fractions = problem.fixed_paths
        if not same_paths(allocation.routing, routing):
            return ["every flow that has a route must take all its equal-cost paths"]
        expected = allocation.rates[routing.owners] * fractions
        uneven = np.unique(routing.owners[~np.isclose(allocation.path_rates, expected, rtol=_SPLIT_TOLERANCE, atol=0)])
        if len(uneven):
            return [f"flow {problem.flows[flow].name}: it is not split equally at each switch" for flow in uneven]
        # Adding a flow's parts up again may round it above its demand.
        rates = allocation.rates[problem.routing.owners]
        given = self.whole.path_rates
        if rates.shape == given.shape:
            rates = np.where(np.isclose(rates, given, rtol=1e-12, atol=0), given, rates)
        whole = replace(self.whole, routing=problem.routing, path_rates=rates)
        return whole.evidence.check(whole)
