"""Each flow's bottleneck inequality and separating edge set, and what a limit on paths cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fairmeter import Allocation, Evidence, Floats, Flow, Ints
from fairmeter.plugins._pins import pinned_parallel_arcs
from fairmeter.plugins.maxmin_multipath._check import TOLERANCE, Bottleneck, Confined, faults

_MAX_NAMED = 6  # links or terms in an explanation


@dataclass(frozen=True, eq=False)
class PathLimit:
    """The most paths that a flow may have, and the rates without that limit."""

    max_paths: int
    unlimited_rates: Floats

    def cost(self, allocation: Allocation) -> dict[str, Any]:
        """Return what the limit cost, as plain JSON values."""
        rates, unlimited = allocation.rates, self.unlimited_rates
        names = list(allocation.problem.index)
        lowered = np.flatnonzero(rates < unlimited * (1 - TOLERANCE)).tolist()
        return {
            "max_paths": self.max_paths,
            "total_mbps": float(rates.sum()),
            "unlimited_total_mbps": float(unlimited.sum()),
            "unlimited_mbps": dict(zip(names, unlimited.tolist(), strict=True)),
            "losses": {names[flow]: float(1 - rates[flow] / unlimited[flow]) for flow in lowered},
        }

    def warnings(self, allocation: Allocation) -> tuple[str, ...]:
        """Return the cost as a warning, if the limit lowered any flow."""
        cost = self.cost(allocation)
        losses = cost["losses"]
        if not losses:
            return ()
        worst = max(losses, key=losses.get)
        return (
            f"max_paths={self.max_paths} lowers {len(losses)} of {len(self.unlimited_rates)} flows, {worst} the most, "
            f"by {100 * losses[worst]:.3g}%; the total is {cost['total_mbps']:g} Mbit/s, against "
            f"{cost['unlimited_total_mbps']:g} with no limit",
        )


class _BottleneckSummary:
    """What explanations say of a bottleneck's links and flows. It is computed once for all the flows that it stops."""

    def __init__(self, allocation: Allocation, bottleneck: Bottleneck) -> None:
        problem = allocation.problem
        flows = np.flatnonzero(bottleneck.coefficients)
        self.edges: list[int] = np.flatnonzero(bottleneck.prices).tolist()
        self.bound = _bound(allocation, bottleneck)
        self.flow_count = len(flows)
        self.first_flows: list[int] = flows[:_MAX_NAMED].tolist()
        self.has_unequal_weights = bool(np.ptp(problem.weights[flows]))
        self.has_group = bool(np.any(problem.memberships[flows] >= 0))

        minimums = problem.minimums[flows]
        above_minimum = allocation.rates[flows] > minimums * (1 + TOLERANCE)
        self.has_flow_at_minimum = bool(np.any(~above_minimum & (minimums > 0)))
        priorities = problem.priorities[flows[above_minimum]].astype(np.float64)
        self.top_priority = float(priorities.max(initial=-np.inf))  # among the flows above their minimums

        self.has_pin = any(problem.flows[flow].path for flow in flows.tolist())
        self.pinned_parallel_arc: int | None = None
        if self.has_pin:
            self.pinned_parallel_arc = min(set(self.edges).intersection(pinned_parallel_arcs(problem)), default=None)

    def explain_sharing(self, flow: Flow, rate: float, cause: str) -> str:
        """Say how the links are shared, as one of the flows sees it."""
        if cause == "minimum":
            return "its share of them would be no more than that"
        served_first = []
        priority_note = ""
        if self.has_flow_at_minimum:
            served_first.append("minimums")
        if self.top_priority > flow.priority:
            served_first.append("higher priorities")
            priority_note = f" (its priority is {flow.priority})"
        others = " and ".join(served_first)
        if others and not rate:
            return f"{others} take all of them{priority_note}"
        if not others and not self.has_group:
            measure = " for its weight" if self.has_unequal_weights else ""
            return f"no flow that they cut off gets more{measure}"
        shared = f"what {others} leave of them" if others else "them"
        text = f"that is its fair share of {shared}{priority_note}"
        if flow.group is not None:
            return f"{text}, as a part of group {flow.group}, whose flows count as one"
        if self.has_group:
            return f"{text}, where a group counts as one flow"
        return text


@dataclass(frozen=True, eq=False)
class BottleneckInequalities(Evidence):
    """Rates are max-min fair exactly when each flow has its demand or a bottleneck (Theorems 1 and 2).

    A group's limit may stand in for the bottleneck. Flows at their minimums or of higher priority may have more.
    Under a `limit`, the proof covers the routings in which the `confined` flows keep to their paths.
    `method` names the linear program that gave the answer. If the other failed first, `fallback_reason` says how.
    """

    bottlenecks: tuple[Bottleneck, ...]
    confined: Confined
    method: str
    fallback_reason: str | None = None
    limit: PathLimit | None = None
    _summaries: dict[tuple[Allocation, int], _BottleneckSummary] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _bottleneck_of(self) -> dict[int, int]:
        """For each flow that a bottleneck stops, that bottleneck's position."""
        return {
            flow: number for number, bottleneck in enumerate(self.bottlenecks) for flow in bottleneck.flows.tolist()
        }

    def check(self, allocation: Allocation) -> list[str]:
        found = list(faults(allocation, self.bottlenecks, self.confined))
        if self.limit and np.bincount(allocation.routing.owners).max(initial=0) > self.limit.max_paths:
            found.append(f"a flow has more paths than the limit of {self.limit.max_paths}")
        return found

    def binding_arcs(self, allocation: Allocation) -> Ints | None:
        if self.limit:  # the paths that the limit leaves depend on every capacity
            return None
        no_prices = np.zeros(len(allocation.loads))
        return np.flatnonzero(sum((bottleneck.prices for bottleneck in self.bottlenecks), no_prices))

    def details(self, allocation: Allocation) -> dict[str, Any]:
        names = list(allocation.problem.index)
        details: dict[str, Any] = {
            "method": self.method,
            "paths": len(allocation.routing),
            "bottleneck_of": {name: self._bottleneck_of.get(flow) for flow, name in enumerate(names)},
            "bottlenecks": [_bottleneck_details(allocation, bottleneck, names) for bottleneck in self.bottlenecks],
        }
        if self.fallback_reason:
            details["fallback_reason"] = self.fallback_reason
        if allocation.problem.uses:
            details["set_by"] = {name: self._cause(allocation, flow) for flow, name in enumerate(names)}
        if self.limit:
            details["path_limit"] = {**self.limit.cost(allocation), "confined": [names[flow] for flow in self.confined]}
        return details

    def explain(self, allocation: Allocation, flow: int) -> str:
        problem, rate = allocation.problem, allocation.rates[flow]
        stated = problem.flows[flow]
        cause = self._cause(allocation, flow)
        gets = f"{rate:g} Mbit/s"
        path_count = len(allocation.routing.paths_of(flow))
        if rate and path_count > 1:
            gets += f" over {path_count} paths"
        if cause == "demand":
            return f"It gets its whole demand, {gets}."
        if not rate:
            gets = "nothing"
        elif cause == "minimum":
            kept = "what is left of its minimum" if stated.name in problem.cuts else "its minimum"
            gets = f"{kept}, {gets}"
        if flow not in self._bottleneck_of:
            assert stated.group is not None
            limit = problem.used_groups[stated.group].limit
            return f"It gets {gets}: group {stated.group} has reached its limit of {limit:g} Mbit/s."

        summary = self._summary(allocation, flow)
        sentences = [
            f"It gets {gets}: the full links {{{self._format_edges(allocation, flow)}}} cut every path that it may "
            f"take, and {summary.explain_sharing(stated, rate, cause)}.",
            self._explain_inequality(allocation, flow),
        ]
        if summary.pinned_parallel_arc is not None:
            link = problem.network.arc_name(summary.pinned_parallel_arc)
            sentences.append(f"A pin takes one link, {link}, and not those parallel to it.")
        if self.limit and rate < self.limit.unlimited_rates[flow] * (1 - TOLERANCE):
            sentences.append(f"With no limit on paths it would get {self.limit.unlimited_rates[flow]:g} Mbit/s.")
        return " ".join(sentences)

    def _summary(self, allocation: Allocation, flow: int) -> _BottleneckSummary:
        number = self._bottleneck_of[flow]
        if (allocation, number) not in self._summaries:
            self._summaries[allocation, number] = _BottleneckSummary(allocation, self.bottlenecks[number])
        return self._summaries[allocation, number]

    def _cause(self, allocation: Allocation, flow: int) -> str:
        """Name what set a rate: `no route`, `demand`, `minimum`, `group limit`, `priority` or `bottleneck`."""
        problem, rate = allocation.problem, allocation.rates[flow]
        has_bottleneck = flow in self._bottleneck_of
        if not allocation.routing.paths_of(flow):
            return "no route"
        if not has_bottleneck and rate >= problem.demands[flow] * (1 - TOLERANCE):
            return "demand"
        if 0 < rate <= problem.minimums[flow] * (1 + TOLERANCE):
            return "minimum"
        if not has_bottleneck:
            return "group limit"
        if not rate and self._summary(allocation, flow).top_priority > problem.priorities[flow]:
            return "priority"
        return "bottleneck"

    def _format_edges(self, allocation: Allocation, flow: int) -> str:
        """List the edge set of a flow's bottleneck, with the links that the flow crosses first."""
        problem, routing = allocation.problem, allocation.routing
        crossed = {arc for path in routing.paths_of(flow) for arc in routing.arcs_of(path)}
        crossed.update(problem.access_arcs[:, flow].tolist())
        edges = sorted(self._summary(allocation, flow).edges, key=lambda arc: arc not in crossed)
        return _join_some([problem.network.arc_name(arc) for arc in edges[:_MAX_NAMED]], len(edges), ", ")

    def _explain_inequality(self, allocation: Allocation, flow: int) -> str:
        summary = self._summary(allocation, flow)
        coefficients = self.bottlenecks[self._bottleneck_of[flow]].coefficients
        others = [other for other in summary.first_flows if other != flow]
        shown = sorted([flow, *others[: _MAX_NAMED - 1]])
        terms = [format_term(coefficients[number], allocation.problem.flows[number].name) for number in shown]
        routings = "Every routing"
        if self.confined:
            routings += " of the paths that max_paths left"
        elif allocation.problem.k is not None:
            routings += f" over each flow's {allocation.problem.k} shortest paths"
        if summary.has_pin:
            routings += " that keeps the pins"
        left_side = _join_some(terms, summary.flow_count, " + ")
        return f"{routings} obeys {left_side} ≤ {summary.bound:g}, which leaves nothing to spare."


def format_term(coefficient: float, name: str) -> str:
    """Write one term of an inequality, such as `2·video`."""
    return name if f"{coefficient:g}" == "1" else f"{coefficient:g}·{name}"


def _bound(allocation: Allocation, bottleneck: Bottleneck) -> float:
    edges = np.flatnonzero(bottleneck.prices)
    return float(bottleneck.prices[edges] @ allocation.problem.network.capacities[edges])


def _bottleneck_details(allocation: Allocation, bottleneck: Bottleneck, names: Sequence[str]) -> dict[str, Any]:
    network = allocation.problem.network
    flows = np.flatnonzero(bottleneck.coefficients)
    coefficients = zip(flows.tolist(), bottleneck.coefficients[flows].tolist(), strict=True)
    edges = np.flatnonzero(bottleneck.prices).tolist()
    return {
        "level_mbps": bottleneck.level,
        "coefficients": {names[flow]: coefficient for flow, coefficient in coefficients},
        "bound_mbps": _bound(allocation, bottleneck),
        "edge_set": {network.arc_name(arc): float(bottleneck.prices[arc]) for arc in edges},
    }


def _join_some(shown: Sequence[str], count: int, separator: str) -> str:
    """Join the first few of `count` items, and say how many more there are."""
    if count > len(shown):
        shown = [*shown, f"{count - len(shown)} more"]
    return separator.join(shown)
