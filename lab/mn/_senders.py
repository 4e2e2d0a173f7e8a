"""Makes a measurement's senders send what the user's flows match, so that they take the same paths and rules.

Where they cannot, they send something else only if fairmeter alone forwards it, since then it goes the same way.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

from fairmeter._errors import InputError, Subject
from fairmeter._model import Flow
from fairmeter.controller._rules._fabric import Selector
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import SOURCE_PORTS, FlowPlan
from fairmeter.lab.mn._flows import describe_selector
from fairmeter.system.ports import ports_in_use

_Protocol = Literal["udp", "tcp"]
_PROTOCOLS: tuple[_Protocol, ...] = ("udp", "tcp")
_EVERYTHING = Selector()


class Senders:
    """Chooses the protocol and the ports of each flow's senders.

    Args:
        selectors: what the user has narrowed some of the `flows` to, by name.
        has_other_rules: whether someone else's rules may decide where the flows' packets go.

    Attributes:
        flows: each with the protocol that it is to send.
        notes: name the flows whose senders differ from what they match.
        taken_ports: by host, the ports that its programs have or that flows to it match. No other flow may use them.
    """

    def __init__(
        self,
        flows: Sequence[Flow],
        selectors: Mapping[str, Selector],
        endpoints: Mapping[str, Endpoint],
        *,
        has_other_rules: bool,
    ) -> None:
        self.notes: list[str] = []
        self._has_other_rules = has_other_rules
        self._matches = {flow.name: selectors.get(flow.name, _EVERYTHING) for flow in flows}
        hosts = {end: endpoints[end] for flow in flows for end in (flow.src, flow.dst)}
        self._in_use = {name: ports_in_use(host.pid, host.address) for name, host in hosts.items()}
        self.taken_ports = {name: {port for _, port in ports} for name, ports in self._in_use.items()}
        self._whole_protocols: dict[tuple[str, str], set[str]] = defaultdict(set)  # that a flow takes, by its hosts
        for flow in flows:
            match = self._matches[flow.name]
            if match.dst_port:
                self.taken_ports[flow.dst].add(match.dst_port[0])
            elif match.protocol:
                self._whole_protocols[flow.src, flow.dst].add(match.protocol)
        self.flows = tuple(self._with_protocol(flow) for flow in flows)
        for flow in self.flows:
            self._check_port(flow)

    @property
    def has_fixed_ports(self) -> bool:
        """Whether any flow is to be sent to a port that it matches."""
        return any(match.dst_port for match in self._matches.values())

    def complete(self, plans: Sequence[FlowPlan]) -> list[FlowPlan]:
        """Give each plan its flow's match, and move its source ports off those that are taken."""
        unusable = {host: set(ports) for host, ports in self.taken_ports.items()}
        for plan in plans:
            unusable[plan.flow.src].update(plan.source_ports)
        completed = []
        for plan in plans:
            first_port = plan.first_source_port
            if not self.taken_ports[plan.flow.src].isdisjoint(plan.source_ports):
                first_port = _reserve_block(plan, unusable[plan.flow.src])
            completed.append(replace(plan, match=self._matches[plan.flow.name], first_source_port=first_port))
        return completed

    def _with_protocol(self, flow: Flow) -> Flow:
        """Return a flow with a protocol that it takes, and no narrower flow does: its own, if that is one."""
        match = self._matches[flow.name]
        if match.protocol:
            usable = [protocol for protocol in _PROTOCOLS if protocol == match.protocol]
        else:
            usable = [protocol for protocol in _PROTOCOLS if protocol not in self._whole_protocols[flow.src, flow.dst]]
        if flow.protocol in usable:
            return flow
        if usable:
            return replace(flow, protocol=usable[0], congestion=None)
        cause = "it takes neither TCP nor UDP, and a measurement sends nothing else"
        self._substitute(flow, cause, sent=f"as {flow.protocol.upper()}", remedy="remove the flow for the measurement")
        return flow

    def _check_port(self, flow: Flow) -> None:
        """Leave a flow's port alone if a program has it, since that would get the traffic."""
        match = self._matches[flow.name]
        if match.dst_port and (flow.protocol, match.dst_port[0]) in self._in_use[flow.dst]:
            cause = f"it takes {describe_selector(match)}, and a program on {flow.dst} has that port"
            self._substitute(flow, cause, sent="to another port", remedy="stop that program for the measurement")
            self._matches[flow.name] = replace(match, dst_port=None)

    def _substitute(self, flow: Flow, cause: str, *, sent: str, remedy: str) -> None:
        """Note that a flow is `sent` otherwise than it matches, or refuse if that could change what is measured."""
        if self._has_other_rules:
            message = f"{cause}; sent {sent}, it might go another way under your rules, so {remedy}"
            raise InputError(message, subject=Subject("flow", flow.name))
        self.notes.append(f"flow {flow.name}: {cause}, so it is sent {sent}, by the same path, meter and queue")


def _reserve_block(plan: FlowPlan, unusable: set[int]) -> int:
    """Find an aligned block of source ports for a plan, add it to the `unusable`, and return its first port."""
    size = len(plan.source_ports)
    for first in SOURCE_PORTS[::size]:
        block = range(first, first + size)
        if unusable.isdisjoint(block):
            unusable.update(block)
            return first
    raise InputError(f"{plan.flow.src} has more streams than ports for them", subject=Subject("flow", plan.flow.name))
