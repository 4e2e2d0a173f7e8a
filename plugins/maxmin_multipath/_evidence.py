"""Each flow's bottleneck inequality and separating edge set, and what a limit on paths cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats
from fairmeter.plugins.maxmin_multipath._check import TOLERANCE, faults
from fairmeter.plugins.maxmin_multipath._choices import Confined
from fairmeter.plugins.maxmin_multipath._levels import Bottleneck

_NAMED = 6  # the most links or terms in an explanation


@dataclass(frozen=True, eq=False)
class PathLimit:
    """The most paths that a flow may have, and the rates without that limit."""

    most: int
    unlimited: Floats

    def cost(self, allocation: Allocation) -> dict[str, Any]:
        """What the limit cost, as plain JSON values."""
        rates, names = allocation.rates, list(allocation.problem.index)
        losers = np.flatnonzero(rates < self.unlimited * (1 - TOLERANCE)).tolist()
        return {
            "max_paths": self.most,
            "total_mbps": float(rates.sum()),
            "unlimited_total_mbps": float(self.unlimited.sum()),
            "unlimited_mbps": dict(zip(names, self.unlimited.tolist(), strict=True)),
            "losses": {names[flow]: float(1 - rates[flow] / self.unlimited[flow]) for flow in losers},
        }

    def warnings(self, allocation: Allocation) -> tuple[str, ...]:
        """The cost in a sentence, if there is one."""
        cost = self.cost(allocation)
        if not (losses := cost["losses"]):
            return ()
        worst = max(losses, key=losses.get)
        return (
            f"max_paths={self.most} lowers {len(losses)} of {len(self.unlimited)} flows, {worst} the most, by "
            f"{100 * losses[worst]:.3g}%; the total is {cost['total_mbps']:g} Mbit/s, against "
            f"{cost['unlimited_total_mbps']:g} with no limit",
        )


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """Rates are max-min fair exactly when each flow has its demand or a bottleneck (Theorems 1 and 2).

    Under a `limit`, the proof covers the routings in which the `confined` flows keep to their paths.
    """

    bottlenecks: tuple[Bottleneck, ...]
    confined: Confined
    limit: PathLimit | None = None

    @cached_property
    def _position(self) -> dict[int, int]:
        return {flow: number for number, each in enumerate(self.bottlenecks) for flow in each.flows.tolist()}

    def details(self, allocation: Allocation) -> dict[str, Any]:
        network, names = allocation.problem.network, list(allocation.problem.index)
        links = {arc: network.arc_name(arc) for arc in np.flatnonzero(allocation.loads).tolist()}
        details: dict[str, Any] = {
            "paths": len(allocation.routing),
            "bottleneck_of": {name: self._position.get(flow) for flow, name in enumerate(names)},
            "bottlenecks": [
                {
                    "level_mbps": each.level,
                    "coefficients": {names[n]: float(each.coefficients[n]) for n in np.flatnonzero(each.coefficients)},
                    "bound_mbps": _bound(allocation, each),
                    "edge_set": {links[arc]: float(each.prices[arc]) for arc in np.flatnonzero(each.prices).tolist()},
                }
                for each in self.bottlenecks
            ],
        }
        if self.limit:
            details["path_limit"] = {**self.limit.cost(allocation), "confined": [names[n] for n in self.confined]}
        return details

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate = allocation.problem, allocation.rates[flow]
        count = len(allocation.routing.paths_of(flow))
        over = f" over {count} paths" * (count > 1)
        if flow not in self._position:
            return f"It gets its whole demand, {rate:g} Mbit/s{over}."
        bottleneck = self.bottlenecks[self._position[flow]]
        crossed = {arc for path in allocation.routing.paths_of(flow) for arc in allocation.routing.arcs_of(path)}
        crossed.update(problem.access_arcs[:, flow].tolist())
        edges = sorted(np.flatnonzero(bottleneck.prices).tolist(), key=lambda arc: arc not in crossed)
        links = [problem.network.arc_name(arc) for arc in edges[:_NAMED]]
        members = np.flatnonzero(bottleneck.coefficients).tolist()
        shown = sorted(sorted(members, key=lambda other: other != flow)[:_NAMED])
        terms = [term(bottleneck.coefficients[other], problem.flows[other].name) for other in shown]
        routings = "Every routing" + " of the paths that max_paths left" * bool(self.confined)
        weighed = " for its weight" * bool(np.ptp(problem.weights[members]))
        text = (
            f"It gets {rate:g} Mbit/s{over}: the full links {{{_some(links, len(edges), ', ')}}} cut every path that "
            f"it may take, and no flow that they cut off gets more{weighed}. {routings} obeys "
            f"{_some(terms, len(members), ' + ')} ≤ {_bound(allocation, bottleneck):g}, which leaves nothing to spare."
        )
        if self.limit and rate < self.limit.unlimited[flow] * (1 - TOLERANCE):
            text += f" With no limit on paths it would get {self.limit.unlimited[flow]:g} Mbit/s."
        return text

    def check(self, allocation: Allocation) -> list[str]:
        found = list(faults(allocation, self.bottlenecks, self.confined))
        if self.limit and np.bincount(allocation.routing.owners).max(initial=0) > self.limit.most:
            found.append(f"a flow has more paths than the limit of {self.limit.most}")
        return found


def term(coefficient: float, name: str) -> str:
    """One term of an inequality, such as `2·video`."""
    return name if f"{coefficient:g}" == "1" else f"{coefficient:g}·{name}"


def _bound(allocation: Allocation, bottleneck: Bottleneck) -> float:
    edges = np.flatnonzero(bottleneck.prices)
    return float(bottleneck.prices[edges] @ allocation.problem.network.capacities[edges])


def _some(named: Sequence[str], count: int, joint: str) -> str:
    return joint.join([*named, *[f"{count - len(named)} more"] * (count > len(named))])
