"""The certificate of max-min fairness, and what it says of each flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmeter import Allocation, Evidence, Ints, Routing
from fairmeter.plugins.maxmin._check import TOLERANCE, Splits, faults
from fairmeter.plugins.maxmin._filling import DEMAND, LIMIT


class _Crowds(NamedTuple):
    """For each arc: how many flows cross it, whether their weights differ, and whether any has several paths;
    whether any is in a group or `held` at its minimum; and the highest priority that has more than its minimum."""

    sizes: list[int]
    unequal: list[bool]
    split: list[bool]
    grouped: list[bool]
    held: list[bool]
    first_served: list[float]

    @classmethod
    def of(cls, allocation: Allocation) -> _Crowds:
        problem, routing = allocation.problem, allocation.routing
        size, hops = len(problem.network.capacities), routing.incidence.tocoo()
        flows, arcs = np.divmod(np.unique(routing.owners[hops.row] * size + hops.col), size)
        weights, some_weight = problem.weights[flows], np.zeros(size)
        some_weight[arcs] = weights
        above = (allocation.rates > problem.minimums * (1 + TOLERANCE))[flows]
        is_split = routing.counts > 1
        is_split[routing.owners[hops.row[hops.data < 1]]] = True
        first_served = np.full(size, -np.inf)
        np.maximum.at(first_served, arcs[above], problem.priorities[flows[above]].astype(np.float64))

        def anywhere(per_hop: NDArray[np.bool_]) -> list[bool]:
            return [count > 0 for count in np.bincount(arcs, per_hop, size).tolist()]

        return cls(
            np.bincount(arcs, minlength=size).tolist(),
            anywhere(weights != some_weight[arcs]),
            anywhere(is_split[flows]),
            anywhere(problem.memberships[flows] >= 0),
            anywhere(~above & (problem.minimums[flows] > 0)),
            first_served.tolist(),
        )


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """For each path, the arc that holds its flow back, or else `DEMAND` or `LIMIT`.

    Feasible rates are max-min fair exactly when each flow has its demand, or crosses a full arc on which
    no flow gets more for its weight. A split flow counts with its whole rate on every arc that it crosses.
    With minimums, priorities and groups, no flow there that is above its minimum may have risen later in the filling.
    `splits` holds the share of each of its paths as the user stated it, by the flow's name.
    """

    arcs: Ints
    splits: Splits = field(default_factory=dict)
    _crowds: dict[Routing, _Crowds] = field(default_factory=dict, init=False, repr=False)

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem, owners = allocation.problem, allocation.routing.owners
        arcs = [*map(problem.network.arc_name, range(len(problem.network.capacities))), "demand"]
        labels = np.full(len(problem.flows), "no route", dtype=object)
        labels[owners] = np.array(arcs, dtype=object)[np.maximum(self.arcs, DEMAND)]
        for owner in owners[self.arcs == LIMIT].tolist():
            labels[owner] = f"group {problem.flows[owner].group}"
        names = dict(zip([flow.name for flow in problem.flows], labels.tolist(), strict=True))
        if not problem.uses:
            return {"bottlenecks": names}
        causes = dict.fromkeys(problem.index, "no route")
        for owner, arc in zip(owners.tolist(), self.arcs.tolist(), strict=True):
            causes[problem.flows[owner].name] = self._cause(allocation, owner, arc)
        return {"bottlenecks": names, "set_by": causes}

    def _crowds_in(self, allocation: Allocation) -> _Crowds:
        if allocation.routing not in self._crowds:
            self._crowds[allocation.routing] = _Crowds.of(allocation)
        return self._crowds[allocation.routing]

    def _cause(self, allocation: Allocation, flow: int, arc: int) -> str:
        """What set a rate: `demand`, `minimum`, `group limit`, `priority` or `bottleneck`."""
        problem, rate = allocation.problem, allocation.rates[flow]
        if arc < 0 and arc != LIMIT:
            return "demand"
        if 0 < rate <= problem.minimums[flow] * (1 + TOLERANCE):
            return "minimum"
        if arc == LIMIT:
            return "group limit"
        return "priority" if not rate and self._is_outranked(allocation, flow, arc) else "bottleneck"

    def _is_outranked(self, allocation: Allocation, flow: int, arc: int) -> bool:
        return self._crowds_in(allocation).first_served[arc] > allocation.problem.flows[flow].priority

    def explain(self, allocation: Allocation, flow: int) -> str:
        paths = allocation.routing.paths_of(flow)
        if not paths:
            return "It gets nothing: every path of its split has a link down."
        return self._reason(allocation, flow, int(self.arcs[paths[0]])) + self._split_in_words(allocation, flow)

    def _reason(self, allocation: Allocation, number: int, arc: int) -> str:
        problem, rate = allocation.problem, allocation.rates[number]
        flow, cause = problem.flows[number], self._cause(allocation, number, arc)
        if cause == "demand":
            return f"It gets its whole demand, {rate:g} Mbit/s."
        if arc == LIMIT:
            full = f"group {flow.group} has reached its limit of {problem.groups[flow.group or ''].limit:g} Mbit/s"
        else:
            link = f"{problem.network.arc_name(arc)} ({problem.network.capacities[arc]:g} Mbit/s)"
            full = f"{link} is full"
        if cause == "minimum":
            kept = "what is left of its minimum" if flow.name in problem.cuts else "its minimum"
            return f"It gets {kept}, {rate:g} Mbit/s: {full}, and its share would be no more than that."
        gets = f"It gets {rate:g} Mbit/s" if rate else "It gets nothing"
        if cause == "group limit":
            return f"{gets}: {full}."
        crowds = self._crowds_in(allocation)
        if crowds.sizes[arc] == 1:
            return f"{gets}: it fills {link} alone."
        outranked = self._is_outranked(allocation, number, arc)
        takers = [*["minimums"] * crowds.held[arc], *["higher priorities"] * outranked]
        ranked = f" (its priority is {flow.priority})" if outranked else ""
        if takers and not rate:
            return f"{gets}: {full}, and {' and '.join(takers)} take all of it{ranked}."
        if not problem.uses:
            measure = " in all" * crowds.split[arc] + " for its weight" * crowds.unequal[arc]
            return f"{gets}: {full}, and none of the {crowds.sizes[arc]} flows there gets more{measure}."
        whole = f"what {' and '.join(takers)} leave{ranked}" if takers else "it"
        reason = f"{gets}: its bottleneck {full}, and that is its fair share of {whole}."
        if flow.group is not None:
            return f"{reason} It has that as a part of group {flow.group}, whose flows count as one."
        return f"{reason} A group there counts as one flow." if crowds.grouped[arc] else reason

    def _split_in_words(self, allocation: Allocation, flow: int) -> str:
        name = allocation.problem.flows[flow].name
        if name not in self.splits:
            return ""
        stated, used = self.splits[name], [path.nodes for path in allocation[name].paths]
        total = sum(stated[nodes] for nodes in used)
        parts = ", ".join(f"{100 * stated[nodes] / total:.3g}% over {' '.join(nodes)}" for nodes in used)
        down = "".join(f"; {' '.join(nodes)} is down" for nodes in stated if nodes not in used)
        return f" Its fixed split sends {parts}{down}."

    def check(self, allocation: Allocation) -> list[str]:
        return faults(allocation, self.arcs, self.splits)
