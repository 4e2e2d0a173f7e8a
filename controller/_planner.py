"""Decides the allocation for an intent, from the ports and the counters that the switches report."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fairmeter._errors import AllocationError, InputError, name_some
from fairmeter._model import Network
from fairmeter._policies import IterativeAllocator, Observation, make_allocator
from fairmeter._problems import Allocation, Routing
from fairmeter._scenarios import Scenario
from fairmeter._solving import solve, solve_round
from fairmeter.controller._intent import Intent
from fairmeter.controller._rules import Fabric, Port, ack_loads, both_ways, set_aside
from fairmeter.controller._status import PortCount, Reading


@dataclass(frozen=True)
class Plan:
    """An allocation, with the intent and the scenario that it answers. `cut_off` are the hosts whose port is down."""

    intent: Intent
    scenario: Scenario
    allocation: Allocation
    cut_off: frozenset[str]
    iterates: bool
    acks: Mapping[int, float] = field(default_factory=dict)  # what they load each arc with

    @property
    def stranded(self) -> list[str]:
        """The flows that have a minimum and a host whose port is down. The policy is told that they want nothing."""
        promised = (flow for flow in self.intent.scenario.flows if flow.minimum and flow.demand != 0)
        return [flow.name for flow in promised if self.cut_off & {flow.src, flow.dst}] if self.cut_off else []

    @property
    def unmet(self) -> tuple[str, ...]:
        """The flows that get less than their minimum."""
        return (*self.allocation.unmet, *self.stranded)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The allocation's, and one for the minimums of flows that are stranded."""
        if not (stranded := self.stranded):
            return self.allocation.warnings
        return (*self.allocation.warnings, f"a host's link is down, so minimums are not met for {name_some(stranded)}")

    def describe(self) -> dict[str, Any]:
        """The allocation as `allocate --json` prints it, with each flow's reason."""
        described = self.allocation.to_dict()
        for flow in described["flows"]:
            host = next((end for end in (flow["src"], flow["dst"]) if end in self.cut_off), None)
            reason = f"It gets nothing: the link to {host} is down." if host else self.allocation.explain(flow["name"])
            flow["reason"] = reason
        if self.unmet:
            described |= {"unmet_minimums": list(self.unmet), "warnings": list(self.warnings)}
        return described


def plan(intent: Intent, live_ports: Mapping[int, Set[int]], before: Plan | None, observed: Observation | None) -> Plan:
    """The next plan. `live_ports` holds the ports that are up on each switch that has said so.

    The policy is asked again only if its problem has changed or, live, there is something new to observe.
    """

    def is_down(port: Port) -> bool:
        return port[0] in live_ports and port[1] not in live_ports[port[0]]

    fabric, stated = intent.fabric, intent.scenario
    links = tuple(
        replace(link, up=False) if any(map(is_down, fabric.ports[2 * number : 2 * number + 2])) else link
        for number, link in enumerate(stated.network.links)
    )
    cut_off = frozenset(name for name in fabric.attachments if is_down(fabric.port_of(name)))
    flows = stated.flows
    if cut_off:
        flows = tuple(replace(f, demand=0.0) if f.src in cut_off or f.dst in cut_off else f for f in flows)
    scenario = replace(stated, network=replace(stated.network, links=links).scaled(1 - intent.headroom), flows=flows)
    if before and observed is None and _question(before.scenario, before.intent) == _question(scenario, intent):
        return replace(before, intent=intent, cut_off=cut_off)

    policy, tcp = scenario.policy, _tcp_flows(intent)
    allocator = make_allocator(policy, scenario.options.get(policy))
    if fabric.forwarding == "existing" and (allocator.chooses_paths() or scenario.routing == "ecmp"):
        raise _chooses_paths(policy if allocator.chooses_paths() else "routing: ecmp")
    iterates = bool(intent.live) and isinstance(allocator, IterativeAllocator)
    continues = before and before.scenario.policy == policy and before.intent.fabric == fabric

    def ask(network: Network) -> Allocation:
        problem = replace(scenario, network=network).problem()
        if not (iterates and isinstance(allocator, IterativeAllocator)):
            answer = solve(policy, allocator, problem, cut=True)
        elif before and continues:
            answer = solve_round(policy, allocator, problem, before.allocation, observed)
        else:
            answer = solve_round(policy, allocator, problem, None, None)
        if fabric.forwarding == "existing" and not _keeps_to(problem.routing, answer.routing):
            raise _chooses_paths(policy)
        return answer

    if not tcp:
        return Plan(intent, scenario, ask(scenario.network), cut_off, iterates)
    # A round is played only once, so it goes by the ACKs of the round before.
    allocation = before.allocation if before and continues and iterates else ask(scenario.network)
    network = set_aside(scenario.network, ack_loads(allocation, fabric, tcp), intent.headroom)
    if (iterates and continues) or (allocation.metered and (allocation.loads > network.capacities * (1 + 1e-9)).any()):
        try:
            allocation = ask(network)
        except AllocationError:  # a policy may read the links' own capacities, which are the same both ways
            allocation = ask(both_ways(network))
    acks = {arc: load for arc, load in enumerate(ack_loads(allocation, fabric, tcp).tolist()) if load}
    return Plan(intent, scenario, allocation, cut_off, iterates, acks)


def _keeps_to(given: Routing, taken: Routing) -> bool:
    """Whether a policy, which need not have said that it chooses paths, gave each flow its own path or none."""
    if taken is given:
        return True
    own = {owner: given.arcs_of(path) for path, owner in enumerate(given.owners.tolist())}
    return all(own.get(owner) == taken.arcs_of(path) for path, owner in enumerate(taken.owners.tolist()))


def _chooses_paths(chooser: str) -> InputError:
    return InputError(
        f"{chooser} chooses paths, and with forwarding: existing your own rules do; "
        "use a policy that keeps to them, such as maxmin with the default routing, or forwarding: fairmeter"
    )


def allocation_for(scenario: Scenario, headroom: float) -> Allocation:
    """What a controller would install for a scenario's flows, with no need of switches."""
    return plan(Intent(scenario, Fabric({}, (), {}), headroom=headroom), {}, None, None).allocation


def _tcp_flows(intent: Intent) -> frozenset[str]:
    """The flows whose ACKs need room. A match for TCP alone counts only where the ports are shaped to keep it."""
    shaped = {} if intent.enforce == "meter" else intent.selectors
    narrowed = {name for name, each in shaped.items() if each.protocol == "tcp"}
    return frozenset(flow.name for flow in intent.scenario.flows if flow.protocol == "tcp" or flow.name in narrowed)


def _question(scenario: Scenario, intent: Intent) -> tuple[object, ...]:
    return scenario, intent.live, _tcp_flows(intent), intent.fabric.forwarding, intent.fabric.shortcuts


def observe(before: Reading, after: Reading, network: Network, fabric: Fabric) -> Observation:
    """The rates between two readings. A port that is missing from either counts as idle."""

    def carried(port: Port | None, column: int) -> float:
        if port is None or port not in before.ports or port not in after.ports:
            return 0.0
        old, new = before.ports[port], after.ports[port]
        return max(0, new[column] - old[column]) / 125_000 / (new.time - old.time)

    received, sent = map(PortCount._fields.index, ("received", "sent"))
    loads = [carried(port, sent) for port in fabric.ports]
    for host in network.hosts:
        port = fabric.port_of(host.name) if host.name in fabric.attachments else None
        loads += [carried(port, received), carried(port, sent)]
    span = 125_000 * (after.time - before.time)
    counts = {name: count.minus(before.meters[name]) for name, count in after.meters.items() if name in before.meters}
    return Observation(
        offered={name: count.offered_bytes / span for name, count in counts.items() if count.offered_bytes >= 0},
        passed={name: count.passed_bytes / span for name, count in counts.items() if count.offered_bytes >= 0},
        loads=np.array(loads),
    )
