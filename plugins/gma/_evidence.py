"""Why each path has its allocation."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fairmeter import Allocation, Evidence
from fairmeter.plugins.gma._check import Options, faults
from fairmeter.plugins.gma._grant import Grant, Grants
from fairmeter.plugins.gma._graph import Matrix


@dataclass(frozen=True, eq=False)
class Guarantees(Evidence):
    """A grant for each path of the routing, and the matrices of the switches on them.

    If the matrices fit the capacities and no path gets more than equation 10 gives it, then no link can be
    over-allocated, whichever other paths come into use (section 4.1). The checker makes the matrices again, from the
    problem and the `options`.
    """

    grants: Grants
    matrices: Mapping[str, Matrix]
    threshold: float
    options: Options

    @cached_property
    def _sharers(self) -> Counter[tuple[str, ...]]:
        return Counter(grant.nodes for grant in self.grants)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        return {
            "threshold_mbps": self.threshold,
            "paths": {
                flow.name: [self._describe(self.grants[path]) for path in allocation.routing.paths_of(number)]
                for number, flow in enumerate(allocation.problem.flows)
            },
        }

    def table_details(self, allocation: Allocation) -> Mapping[str, Any]:
        return {}  # the details describe every hop of every path, and the table shows none of that

    def _describe(self, grant: Grant) -> dict[str, Any]:
        limited = math.isfinite(grant.allocation)
        return {
            "nodes": list(grant.nodes),
            "allocation_mbps": grant.allocation if limited else None,
            "flows": self._sharers[grant.nodes],
            "decided_at": grant.nodes[grant.deciding],
            "preliminary_mbps": list(grant.preliminary) if limited else [],
            "hops": [hop._asdict() for hop in grant.hops] if limited else [],
        }

    def explain(self, allocation: Allocation, flow: int) -> str:
        rate, paths = allocation.rates[flow], allocation.routing.paths_of(flow)
        satisfied = math.isclose(rate, allocation.problem.demands[flow])
        opening = f"It gets {'its whole demand, ' * satisfied}{rate:g} Mbit/s"
        opening += f" over {len(paths)} paths." if len(paths) > 1 else "."
        return " ".join([opening, *(self._reason(self.grants[path]) for path in paths)])

    def _reason(self, grant: Grant) -> str:
        place = grant.deciding
        switch, pair, (before, after) = grant.nodes[place], grant.hops[place].pair, grant.ways(place)
        path, others = f"The path {' '.join(grant.nodes)}", self._sharers[grant.nodes] - 1
        if math.isinf(pair):
            return f"It stays within {switch}, whose hosts have no limit."
        if not pair:
            return f"{path} has nothing: {switch} allows nothing from {before} to {after}."
        if not grant.allocation:
            return f"{path} is dropped at {switch}, where it falls below the threshold of {self.threshold:g} Mbit/s."
        part = grant.allocation / pair
        rest = "" if math.isclose(part, 1) else "; the rest is kept for other paths, used or not"
        shared = f" It shares that path, by weight, with {others} other flow{'s' * (others > 1)}." if others else ""
        return (
            f"{path} is guaranteed {grant.allocation:g} Mbit/s, {100 * part:.3g}% of the {pair:g} Mbit/s "
            f"that {switch} allows from {before} to {after}{rest}.{shared}"
        )

    def check(self, allocation: Allocation) -> list[str]:
        return faults(allocation, list(self.grants), self.matrices, self.options)
