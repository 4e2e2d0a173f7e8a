"""The certificate of max-min fairness, and what it says of each flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairmeter import Allocation, Evidence, Ints, Routing
from fairmeter.plugins.maxmin._check import DEMAND, LIMIT, TOLERANCE, Splits, faults


class _ArcSummary:
    """What explanations say of the flows on each arc. It is computed once for all flows."""

    def __init__(self, allocation: Allocation) -> None:
        problem, routing = allocation.problem, allocation.routing
        size = len(problem.network.capacities)
        hops = routing.incidence.tocoo()
        # One entry for each flow and arc that it crosses, on however many paths.
        flows, arcs = np.divmod(np.unique(routing.owners[hops.row] * size + hops.col), size)

        def any_on_arc(per_entry: NDArray[np.bool_]) -> NDArray[np.bool_]:
            return np.bincount(arcs, per_entry, size) > 0

        self.flow_counts = np.bincount(arcs, minlength=size)
        self.has_group = any_on_arc(problem.memberships[flows] >= 0)

        one_weight = np.zeros(size)
        one_weight[arcs] = problem.weights[flows]
        self.has_unequal_weights = any_on_arc(problem.weights[flows] != one_weight[arcs])

        is_split = routing.counts > 1
        is_split[routing.owners[hops.row[hops.data < 1]]] = True
        self.has_split_flow = any_on_arc(is_split[flows])

        above_minimum = (allocation.rates > problem.minimums * (1 + TOLERANCE))[flows]
        self.has_flow_at_minimum = any_on_arc(~above_minimum & (problem.minimums[flows] > 0))
        self.top_priority = np.full(size, -np.inf)  # among the flows above their minimums
        priorities = problem.priorities[flows[above_minimum]].astype(np.float64)
        np.maximum.at(self.top_priority, arcs[above_minimum], priorities)


@dataclass(frozen=True, eq=False)
class Bottlenecks(Evidence):
    """For each path, the arc that holds its flow back, or else `DEMAND` or `LIMIT`.

    Feasible rates are max-min fair exactly when each flow has its demand, or crosses a full arc on which
    no flow gets more for its weight. A split flow counts with its whole rate on every arc that it crosses.
    With minimums, priorities and groups, no flow there that is above its minimum may have risen later in the filling.
    """

    arcs: Ints
    splits: Splits = field(default_factory=dict)
    _summaries: dict[Routing, _ArcSummary] = field(default_factory=dict, init=False, repr=False)

    def check(self, allocation: Allocation) -> list[str]:
        return faults(allocation, self.arcs, self.splits)

    def binding_arcs(self, allocation: Allocation) -> Ints:
        return np.unique(self.arcs[self.arcs >= 0])

    def details(self, allocation: Allocation) -> dict[str, Any]:
        problem, owners = allocation.problem, allocation.routing.owners
        # `DEMAND` is -1, and so indexes the last of these.
        arc_names = [*map(problem.network.arc_name, range(len(problem.network.capacities))), "demand"]
        labels = np.full(len(problem.flows), "no route", dtype=object)
        labels[owners] = np.array(arc_names, dtype=object)[np.maximum(self.arcs, DEMAND)]
        for flow in owners[self.arcs == LIMIT].tolist():
            labels[flow] = f"group {problem.flows[flow].group}"
        bottlenecks = dict(zip([flow.name for flow in problem.flows], labels.tolist(), strict=True))
        if not problem.uses:
            return {"bottlenecks": bottlenecks}
        causes = dict.fromkeys(problem.index, "no route")
        for flow, arc in zip(owners.tolist(), self.arcs.tolist(), strict=True):
            causes[problem.flows[flow].name] = self._cause(allocation, flow, arc)
        return {"bottlenecks": bottlenecks, "set_by": causes}

    def explain(self, allocation: Allocation, flow: int) -> str:
        paths = allocation.routing.paths_of(flow)
        if not paths:
            return "It gets nothing: every path of its split has a link down."
        return self._explain_rate(allocation, flow, int(self.arcs[paths[0]])) + self._explain_split(allocation, flow)

    def _summary(self, allocation: Allocation) -> _ArcSummary:
        if allocation.routing not in self._summaries:
            self._summaries[allocation.routing] = _ArcSummary(allocation)
        return self._summaries[allocation.routing]

    def _cause(self, allocation: Allocation, flow: int, arc: int) -> str:
        """Name what set a rate: `demand`, `minimum`, `group limit`, `priority` or `bottleneck`."""
        rate = allocation.rates[flow]
        if arc < 0 and arc != LIMIT:
            return "demand"
        if 0 < rate <= allocation.problem.minimums[flow] * (1 + TOLERANCE):
            return "minimum"
        if arc == LIMIT:
            return "group limit"
        if not rate and self._is_outranked(allocation, flow, arc):
            return "priority"
        return "bottleneck"

    def _is_outranked(self, allocation: Allocation, flow: int, arc: int) -> bool:
        return bool(self._summary(allocation).top_priority[arc] > allocation.problem.flows[flow].priority)

    def _explain_rate(self, allocation: Allocation, number: int, arc: int) -> str:
        problem, rate = allocation.problem, allocation.rates[number]
        flow = problem.flows[number]
        cause = self._cause(allocation, number, arc)
        if cause == "demand":
            return f"It gets its whole demand, {rate:g} Mbit/s."
        if arc == LIMIT:
            assert flow.group is not None
            full = f"group {flow.group} has reached its limit of {problem.groups[flow.group].limit:g} Mbit/s"
        else:
            link = f"{problem.network.arc_name(arc)} ({problem.network.capacities[arc]:g} Mbit/s)"
            full = f"{link} is full"
        if cause == "minimum":
            kept = "what is left of its minimum" if flow.name in problem.cuts else "its minimum"
            return f"It gets {kept}, {rate:g} Mbit/s: {full}, and its share would be no more than that."
        gets = f"It gets {rate:g} Mbit/s" if rate else "It gets nothing"
        if cause == "group limit":
            return f"{gets}: {full}."
        if self._summary(allocation).flow_counts[arc] == 1:
            return f"{gets}: it fills {link} alone."
        return f"{gets}: {self._explain_sharing(allocation, number, arc, full)}"

    def _explain_sharing(self, allocation: Allocation, number: int, arc: int, full: str) -> str:
        """Say how a flow shares its bottleneck with others. `full` is the clause that names that link."""
        flow = allocation.problem.flows[number]
        summary = self._summary(allocation)
        if not allocation.problem.uses:
            measure = " in all" if summary.has_split_flow[arc] else ""
            if summary.has_unequal_weights[arc]:
                measure += " for its weight"
            return f"{full}, and none of the {summary.flow_counts[arc]} flows there gets more{measure}."

        served_first = []
        priority_note = ""
        if summary.has_flow_at_minimum[arc]:
            served_first.append("minimums")
        if self._is_outranked(allocation, number, arc):
            served_first.append("higher priorities")
            priority_note = f" (its priority is {flow.priority})"
        others = " and ".join(served_first)
        if others and not allocation.rates[number]:
            return f"{full}, and {others} take all of it{priority_note}."
        shared = f"what {others} leave{priority_note}" if others else "it"
        reason = f"its bottleneck {full}, and that is its fair share of {shared}."
        if flow.group is not None:
            return f"{reason} It has that as a part of group {flow.group}, whose flows count as one."
        if summary.has_group[arc]:
            return f"{reason} A group there counts as one flow."
        return reason

    def _explain_split(self, allocation: Allocation, flow: int) -> str:
        name = allocation.problem.flows[flow].name
        if name not in self.splits:
            return ""
        shares = self.splits[name]
        used = [path.nodes for path in allocation[name].paths]
        total = sum(shares[nodes] for nodes in used)
        parts = ", ".join(f"{100 * shares[nodes] / total:.3g}% over {' '.join(nodes)}" for nodes in used)
        down = "".join(f"; {' '.join(nodes)} is down" for nodes in shares if nodes not in used)
        return f" Its fixed split sends {parts}{down}."
