"""Decides the allocation for an intent, given the ports that are up and the counters that the switches report."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fairmeter._allocation import Allocation
from fairmeter._errors import AllocationError, InputError, name_some
from fairmeter._model import Network
from fairmeter._policy import IterativeAllocator, Observation, make_allocator
from fairmeter._problem import Routing
from fairmeter._scenario import Scenario
from fairmeter._solve import solve, solve_round
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._intent import Intent, Question
from fairmeter.controller._rules._acks import ack_loads, reserve_both_ways, reserve_for_acks, reserved_shares
from fairmeter.controller._rules._fabric import Fabric, Port, QueueKey, is_down
from fairmeter.controller._status import TrafficSnapshot

_LOAD_TOLERANCE = 1e-9  # of a capacity


class Answer(NamedTuple):
    """A policy's allocation, and whether the policy plays live rounds."""

    allocation: Allocation
    iterates: bool


Ask = Callable[[Question, Allocation | None, Observation | None], Answer]


@dataclass(frozen=True)
class Plan:
    """An allocation, and what it answers.

    Attributes:
        scenario: the intent's, as the policy saw it: less the headroom, the failed links and the hosts `cut_off`.
        cut_off: the hosts whose port is down.
        iterates: whether the policy plays live rounds.
        acks: the Mbit/s that TCP's acknowledgements add to each arc.
        ack_shares: the share of each port's capacity that is left to them, beyond the headroom.
    """

    intent: Intent
    scenario: Scenario
    allocation: Allocation
    cut_off: frozenset[str]
    iterates: bool
    acks: Mapping[int, float] = field(default_factory=dict)
    ack_shares: Mapping[Port, float] = field(default_factory=dict)

    @property
    def stranded(self) -> list[str]:
        """The flows that have a minimum, and a host that is cut off. The policy is told that they want nothing."""
        return [
            flow.name
            for flow in self.intent.scenario.flows
            if flow.minimum and flow.demand != 0 and self.cut_off & {flow.src, flow.dst}
        ]

    @property
    def unmet(self) -> tuple[str, ...]:
        """The flows that get less than their minimum."""
        return (*self.allocation.unmet, *self.stranded)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The allocation's warnings, and one for the flows that are stranded."""
        stranded = self.stranded
        if not stranded:
            return self.allocation.warnings
        return (*self.allocation.warnings, f"a host's link is down, so minimums are not met for {name_some(stranded)}")

    def explain(self, name: str) -> str:
        """Say why a flow has its rate."""
        problem = self.allocation.problem
        flow = problem.flows[problem.index[name]]
        cut_off = [host for host in (flow.src, flow.dst) if host in self.cut_off]
        if cut_off:
            return f"It gets nothing: the link to {cut_off[0]} is down."
        return self.allocation.explain(name)

    def describe(self) -> dict[str, Any]:
        """Return the allocation as `allocate --json` prints it, with each flow's reason."""
        described = self.allocation.to_dict()
        described["details"] = json.loads(json.dumps(described["details"]))  # a policy's own classes may not pickle
        for flow in described["flows"]:
            flow["reason"] = self.explain(flow["name"])
        if self.unmet:
            described["unmet_minimums"] = list(self.unmet)
            described["warnings"] = list(self.warnings)
        return described


def question_for(intent: Intent, up_ports: Mapping[int, Set[int]]) -> Question:
    """Return what an intent's policy is to be asked, given the ports that are up on each connected switch."""
    fabric = intent.fabric
    scenario = _usable_scenario(intent, fabric.failed_links(up_ports), _cut_off(fabric, up_ports))
    return _question(intent, scenario)


def ask_policy(question: Question, last_round: Allocation | None, observed: Observation | None) -> Answer:
    """Run a policy in this process. A live one goes on from its `last_round`, and what was `observed` since."""
    policy = _PolicyRun(question, last_round, observed)
    if question.tcp_flows:
        return Answer(policy.allocate_around_acks(question.tcp_flows), policy.iterates)
    return Answer(policy.allocate(question.scenario.network), policy.iterates)


def allocate_intent(
    intent: Intent,
    up_ports: Mapping[int, Set[int]],
    previous: Plan | None,
    observed: Observation | None,
    ask: Ask = ask_policy,
) -> Plan:
    """Allocate for an intent. The policy is asked again only if its inputs have changed, or something was `observed`.

    Args:
        up_ports: the numbers of the ports that are up, for each connected switch.
        previous: the last plan. A live policy goes on from its allocation.
        observed: the rates since the last round of a live policy.
        ask: does what `ask_policy` does, perhaps in another process.
    """
    fabric = intent.fabric
    cut_off = _cut_off(fabric, up_ports)
    question = question_for(intent, up_ports)
    scenario, tcp_flows = question.scenario, question.tcp_flows
    if previous and observed is None and question.has_same_answer(_question(previous.intent, previous.scenario)):
        return replace(previous, intent=intent, cut_off=cut_off)

    last_round = None
    if previous and previous.scenario.policy == scenario.policy and previous.intent.fabric == fabric:
        last_round = previous.allocation
    allocation, iterates = ask(question, last_round, observed)
    if not tcp_flows:
        return Plan(intent, scenario, allocation, cut_off, iterates)
    loads = ack_loads(allocation, fabric, tcp_flows)
    acks = {arc: load for arc, load in enumerate(loads.tolist()) if load}
    ack_shares = reserved_shares(allocation, loads, fabric, intent.headroom)
    return Plan(intent, scenario, allocation, cut_off, iterates, acks, ack_shares)


def allocation_for(scenario: Scenario, headroom: float) -> Allocation:
    """Return what a controller would install for a scenario's flows. It needs no switches."""
    intent = Intent(scenario, Fabric({}, (), {}), headroom=headroom)
    return allocate_intent(intent, up_ports={}, previous=None, observed=None).allocation


class _PolicyRun:
    """Asks a scenario's policy for an allocation or, if it `iterates`, for the round after `last_round`."""

    def __init__(self, question: Question, last_round: Allocation | None, observed: Observation | None) -> None:
        self._question = question
        self._scenario = scenario = question.scenario
        self._allocator = make_allocator(scenario.policy, scenario.options.get(scenario.policy))
        self.iterates = question.is_live and isinstance(self._allocator, IterativeAllocator)
        self._last_round = last_round if self.iterates else None
        self._observed = None if last_round is None else observed
        self._paths_are_fixed = question.fabric.forwarding == "existing"
        if self._paths_are_fixed and self._allocator.chooses_paths():
            raise _path_choice_error(scenario.policy)
        if self._paths_are_fixed and scenario.routing != "shortest":
            raise _path_choice_error(f"routing: {scenario.routing}")

    def allocate(self, network: Network) -> Allocation:
        """Allocate the capacities of `network` to the scenario's flows."""
        name = self._scenario.policy
        problem = replace(self._scenario, network=network).problem()
        if self.iterates and isinstance(self._allocator, IterativeAllocator):
            allocation = solve_round(name, self._allocator, problem, self._last_round, self._observed)
        else:
            allocation = solve(name, self._allocator, problem, cut=True)
        if self._paths_are_fixed and not _keeps_to(problem.routing, allocation.routing):
            raise _path_choice_error(name)  # it did not declare that it chooses paths
        return allocation

    def allocate_around_acks(self, tcp_flows: frozenset[str]) -> Allocation:
        """Allocate so as to leave room for the acknowledgements of some flows."""
        if self._last_round is not None:  # a round is played only once, so it goes by the ACKs of the last
            return self._allocate_on(self._less_acks(self._last_round, tcp_flows))
        allocation = self.allocate(self._scenario.network)
        network = self._less_acks(allocation, tcp_flows)
        overloaded = allocation.metered and (allocation.loads > network.capacities * (1 + _LOAD_TOLERANCE)).any()
        return self._allocate_on(network) if overloaded else allocation

    def _less_acks(self, allocation: Allocation, tcp_flows: frozenset[str]) -> Network:
        loads = ack_loads(allocation, self._question.fabric, tcp_flows)
        return reserve_for_acks(self._scenario.network, loads, self._question.headroom)

    def _allocate_on(self, asymmetric: Network) -> Allocation:
        try:
            return self.allocate(asymmetric)
        except AllocationError:  # a policy may read the links' own capacities, which are the same both ways
            return self.allocate(reserve_both_ways(asymmetric))


def _usable_scenario(intent: Intent, failed_links: Set[int], cut_off: Set[str]) -> Scenario:
    """Take the headroom and the failed links from an intent's network, and the demand from flows that are cut off."""
    stated = intent.scenario
    links = list(stated.network.links)
    for number in failed_links:
        links[number] = replace(links[number], up=False)
    network = replace(stated.network, links=tuple(links)).scaled(1 - intent.headroom)
    flows = [replace(flow, demand=0.0) if flow.src in cut_off or flow.dst in cut_off else flow for flow in stated.flows]
    return replace(stated, network=network, flows=tuple(flows))


def _question(intent: Intent, usable: Scenario) -> Question:
    return Question(usable, intent.fabric, intent.headroom, bool(intent.round_interval), _tcp_flows(intent))


def _cut_off(fabric: Fabric, up_ports: Mapping[int, Set[int]]) -> frozenset[str]:
    return frozenset(host for host in fabric.attachments if is_down(fabric.port_of(host), up_ports))


def _tcp_flows(intent: Intent) -> frozenset[str]:
    """Name the flows whose ACKs need room. A match on TCP counts only with queues, since only they can keep it."""
    names = {flow.name for flow in intent.scenario.flows if flow.protocol == "tcp"}
    if intent.enforce != "meter":
        matching_tcp = {name for name, selector in intent.selectors.items() if selector.protocol == "tcp"}
        names |= matching_tcp & {flow.name for flow in intent.scenario.flows}
    return frozenset(names)


def _keeps_to(given: Routing, taken: Routing) -> bool:
    """Tell whether each path that a policy has `taken` is the one that its flow was `given`."""
    given_arcs = {flow: given.arcs_of(path) for path, flow in enumerate(given.owners.tolist())}
    return all(given_arcs.get(flow) == taken.arcs_of(path) for path, flow in enumerate(taken.owners.tolist()))


def _path_choice_error(chooser: str) -> InputError:
    return InputError(
        f"{chooser} chooses paths, and with forwarding: existing your own rules do; "
        "use a policy that keeps to them, such as maxmin with the default routing, or forwarding: fairmeter"
    )


def observe(
    before: TrafficSnapshot, after: TrafficSnapshot, plan: Plan, queues: Mapping[str, Sequence[QueueKey]]
) -> Observation:
    """Compute the rates between two readings, in Mbit/s, and the backlog in each flow's `queues` at the second.

    A port that is missing from either reading counts as idle.
    """
    network, fabric = plan.scenario.network, plan.intent.fabric
    received: dict[Port, float] = {}
    sent: dict[Port, float] = {}
    for port in before.ports.keys() & after.ports.keys():
        old = before.ports[port]
        new = after.ports[port]
        received[port] = _mbps(max(0, new.received - old.received), new.time - old.time)
        sent[port] = _mbps(max(0, new.sent - old.sent), new.time - old.time)
    loads = [sent.get(port, 0.0) for port in fabric.ports]
    for host in network.hosts:  # each has an arc up to its switch, and one down
        if host.name in fabric.attachments:
            port = fabric.port_of(host.name)
            loads += [received.get(port, 0.0), sent.get(port, 0.0)]
        else:
            loads += [0.0, 0.0]

    offered = {}
    passed = {}
    seconds = after.time - before.time
    for name, count in after.flows.items():
        if name in before.flows and count.offered_bytes >= before.flows[name].offered_bytes:
            growth = count.minus(before.flows[name])
            offered[name] = _mbps(growth.offered_bytes, seconds)
            passed[name] = _mbps(growth.passed_bytes, seconds)
    backlog = {
        name: sum(after.qdiscs[port][number].backlog for port, number in keys if number in after.qdiscs.get(port, ()))
        for name, keys in queues.items()
    }
    return Observation(offered=offered, passed=passed, loads=np.array(loads), backlog=backlog)


def _mbps(size: int, seconds: float) -> float:
    return size / BYTES_PER_MBIT / seconds
