"""Each flow's bottleneck inequality and separating edge set, and what a limit on paths cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Flow
from fairmeter.plugins._pins import pinned_parallel_arcs
from fairmeter.plugins.maxmin_multipath._allowed_paths import Confined
from fairmeter.plugins.maxmin_multipath._check import TOLERANCE, faults
from fairmeter.plugins.maxmin_multipath._filling import Bottleneck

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


@dataclass(frozen=True)
class _Crowd:
    """A bottleneck's links and flows, and what must be said of them. It is worked out once for all that it stops.

    `members` are the first of `count` flows. `first_served` is the highest priority that has more than its minimums,
    and `held` says whether any flow has only its minimum. `twin` is an edge that pins take, with another beside it.
    """

    edges: list[int]
    members: list[int]
    count: int
    bound: float
    unequal: bool
    grouped: bool
    held: bool
    pinned: bool
    first_served: float
    twin: int | None

    @classmethod
    def of(cls, allocation: Allocation, bottleneck: Bottleneck) -> _Crowd:
        problem, members = allocation.problem, np.flatnonzero(bottleneck.coefficients)
        edges, floors = np.flatnonzero(bottleneck.prices).tolist(), problem.minimums[members]
        risen = allocation.rates[members] > floors * (1 + TOLERANCE)
        pinned = any(problem.flows[flow].path for flow in members.tolist())
        return cls(
            edges=edges,
            members=members[:_NAMED].tolist(),
            count=len(members),
            bound=_bound(allocation, bottleneck),
            unequal=bool(np.ptp(problem.weights[members])),
            grouped=bool(np.any(problem.memberships[members] >= 0)),
            held=bool(np.any(~risen & (floors > 0))),
            pinned=pinned,
            first_served=float(problem.priorities[members[risen]].astype(np.float64).max(initial=-np.inf)),
            twin=min(set(edges).intersection(pinned_parallel_arcs(problem)), default=None) if pinned else None,
        )

    def sharing(self, flow: Flow, rate: float, cause: str) -> str:
        """How the links are shared, as one of the flows sees it."""
        if cause == "minimum":
            return "its share of them would be no more than that"
        is_outranked = self.first_served > flow.priority
        takers = ["minimums"] * self.held + ["higher priorities"] * is_outranked
        ranked = f" (its priority is {flow.priority})" * is_outranked
        if takers and not rate:
            return f"{' and '.join(takers)} take all of them{ranked}"
        if not takers and not self.grouped:
            return "no flow that they cut off gets more" + " for its weight" * self.unequal
        whole = f"what {' and '.join(takers)} leave of them" if takers else "them"
        text = f"that is its fair share of {whole}{ranked}"
        if flow.group is not None:
            return f"{text}, as a part of group {flow.group}, whose flows count as one"
        return text + ", where a group counts as one flow" * self.grouped


@dataclass(frozen=True, eq=False)
class BottleneckInequalities(Evidence):
    """Rates are max-min fair exactly when each flow has its demand or a bottleneck (Theorems 1 and 2).

    A group's limit may stand in for the bottleneck. Flows at their minimums or of higher priority may have more.
    Under a `limit`, the proof covers the routings in which the `confined` flows keep to their paths.
    """

    bottlenecks: tuple[Bottleneck, ...]
    confined: Confined
    limit: PathLimit | None = None
    _crowds: dict[tuple[Allocation, int], _Crowd] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _position(self) -> dict[int, int]:
        return {flow: number for number, each in enumerate(self.bottlenecks) for flow in each.flows.tolist()}

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem, names = allocation.problem, np.array(list(allocation.problem.index), dtype=object)
        details: dict[str, Any] = {
            "paths": len(allocation.routing),
            "bottleneck_of": {name: self._position.get(flow) for flow, name in enumerate(names)},
            "bottlenecks": [
                {
                    "level_mbps": each.level,
                    "coefficients": _named(each.coefficients, names),
                    "bound_mbps": _bound(allocation, each),
                    "edge_set": {
                        problem.network.arc_name(arc): float(each.prices[arc])
                        for arc in np.flatnonzero(each.prices).tolist()
                    },
                }
                for each in self.bottlenecks
            ],
        }
        if problem.uses:
            details["set_by"] = {name: self._cause(allocation, flow) for flow, name in enumerate(names)}
        if self.limit:
            details["path_limit"] = {**self.limit.cost(allocation), "confined": [names[n] for n in self.confined]}
        return details

    def _crowd(self, allocation: Allocation, flow: int) -> _Crowd:
        key = allocation, self._position[flow]
        if key not in self._crowds:
            self._crowds[key] = _Crowd.of(allocation, self.bottlenecks[key[1]])
        return self._crowds[key]

    def _cause(self, allocation: Allocation, flow: int) -> str:
        """What set a rate: `no route`, `demand`, `minimum`, `group limit`, `priority` or `bottleneck`."""
        problem, rate = allocation.problem, allocation.rates[flow]
        if not allocation.routing.paths_of(flow):
            return "no route"
        if flow not in self._position and rate >= problem.demands[flow] * (1 - TOLERANCE):
            return "demand"
        if 0 < rate <= problem.minimums[flow] * (1 + TOLERANCE):
            return "minimum"
        if flow not in self._position:
            return "group limit"
        is_starved = not rate and self._crowd(allocation, flow).first_served > problem.priorities[flow]
        return "priority" if is_starved else "bottleneck"

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate = allocation.problem, allocation.rates[flow]
        own, cause = problem.flows[flow], self._cause(allocation, flow)
        count = len(allocation.routing.paths_of(flow))
        gets = f"{rate:g} Mbit/s" + f" over {count} paths" * (count > 1) if rate else "nothing"
        if cause == "demand":
            return f"It gets its whole demand, {gets if rate else '0 Mbit/s'}."
        if cause == "minimum":
            gets = f"{'what is left of ' * (own.name in problem.cuts)}its minimum, {gets}"
        if flow not in self._position:
            limit = problem.used_groups[own.group or ""].limit
            return f"It gets {gets}: group {own.group} has reached its limit of {limit:g} Mbit/s."
        crowd, bottleneck = self._crowd(allocation, flow), self.bottlenecks[self._position[flow]]
        crossed = {arc for path in allocation.routing.paths_of(flow) for arc in allocation.routing.arcs_of(path)}
        crossed.update(problem.access_arcs[:, flow].tolist())
        edges = sorted(crowd.edges, key=lambda arc: arc not in crossed)
        links = [problem.network.arc_name(arc) for arc in edges[:_NAMED]]
        shown = sorted([flow, *[other for other in crowd.members if other != flow][: _NAMED - 1]])
        terms = [term(bottleneck.coefficients[other], problem.flows[other].name) for other in shown]
        routings = "Every routing" + " of the paths that max_paths left" * bool(self.confined)
        text = (
            f"It gets {gets}: the full links {{{_some(links, len(edges), ', ')}}} cut every path that it may take, "
            f"and {crowd.sharing(own, rate, cause)}. {routings}{' that keeps the pins' * crowd.pinned} obeys "
            f"{_some(terms, crowd.count, ' + ')} ≤ {crowd.bound:g}, which leaves nothing to spare."
        )
        if crowd.twin is not None:
            text += f" A pin takes one link, {problem.network.arc_name(crowd.twin)}, and not those parallel to it."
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


def _named(values: Floats, names: np.typing.NDArray[np.object_]) -> dict[str, float]:
    places = np.flatnonzero(values)
    return dict(zip(names[places].tolist(), values[places].tolist(), strict=True))
