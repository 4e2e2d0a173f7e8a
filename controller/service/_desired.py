"""Joins the configuration and the store into one intent, and proves that it can be enforced."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fairmeter._errors import AllocationError, InputError
from fairmeter._model import Flow, Group
from fairmeter._policies import is_policy_file, suggest
from fairmeter._problems import Allocation, Problem
from fairmeter._scenarios import Scenario, admit
from fairmeter.controller._intent import Intent
from fairmeter.controller._planner import plan
from fairmeter.controller._rules import TCP_BURST, UDP_BURST, Selector, Tables, compile_tables
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._entries import FlowSpec, GroupSpec, Match, PolicySpec, port_bits
from fairmeter.controller.service._overlaps import MatchError, narrower_flows
from fairmeter.controller.service._store import Stored, read_state, state_file
from fairmeter.topos._input import Document, Place
from fairmeter.topos._scenarios import listed_flows
from fairmeter.topos._schema import FlowEntry

_OF_A_SCENARIO = ("name", "src", "dst", "demand", "weight", "path", "minimum", "priority", "group")  # a flow's fields


@dataclass(frozen=True)
class Desired:
    """Everything that the controller should enforce. `allocation` and `tables` are those with every link up."""

    config: Config
    stored: Stored
    flows: Mapping[str, FlowSpec]
    yields_to: Mapping[str, list[str]]
    intent: Intent
    allocation: Allocation
    tables: Tables

    @property
    def policy(self) -> PolicySpec:
        """The policy in force."""
        return self.stored.policy or self.config.policy

    @property
    def groups(self) -> Mapping[str, GroupSpec]:
        """The groups that are listed: the configuration's, then the API's."""
        return {**self.config.entry.groups, **self.stored.groups}

    @property
    def configured(self) -> set[str]:
        """The names of the flows that come from the configuration."""
        return {flow.name for flow in self.config.entry.flows}


@dataclass(frozen=True)
class _Flows(Document):
    """All flows as one document. The first ones have lines in the configuration; the API's have only names."""

    specs: list[FlowSpec] = field(default_factory=list)
    configured: int = 0

    def error(self, place: Place, cause: object) -> InputError:
        if (number := int(place[1])) < self.configured:
            return super().error(place, cause)
        return InputError(f"API flow {self.specs[number].name}: {Document(None).error(place[2:], cause)}")

    def blame(self, names: tuple[str, ...], keys: Place, cause: object) -> InputError:
        """An error at one of some flows: the last that has a line, or else the last."""
        numbers = [number for number, spec in enumerate(self.specs) if spec.name in names]
        return self.error(("flows", max(numbers, key=lambda n: (n < self.configured, n)), *keys), cause)


def desire(config: Config, stored: Stored) -> Desired:
    """Check the two together, and run the policy and the compiler on them. No switch is involved."""
    entry, specs = config.entry, [*config.entry.flows, *stored.flows]
    document = _Flows(None, config.document.name, config.document.text, specs, len(entry.flows))
    if stored.policy and is_policy_file(stored.policy.name):
        raise InputError("a policy in a file is code, so only the configuration may name one")
    named = {spec.name: spec for spec in specs}
    flows = _flows(document, config)
    selectors = {spec.name: _selector(spec, entry.frame) for spec in specs}
    try:
        yields_to = narrower_flows(flows, selectors, config.fabric)
    except MatchError as error:
        raise document.blame(error.flows, ("match",), error) from None
    policy = stored.policy or config.policy
    options, groups = {policy.name: policy.options}, _groups(config, stored)
    scenario = Scenario(config.network, flows, policy.name, options, groups=groups, routing=entry.routing)
    _admit(scenario, config, stored)
    live = entry.interval if entry.live else None
    intent = Intent(scenario, config.fabric, selectors, entry.headroom, live, entry.enforce)
    try:
        allocation = plan(intent, {}, None, None).allocation
        tables, _ = compile_tables(allocation, config.fabric, selectors, Tables(), entry.enforce)
    except (InputError, AllocationError) as error:
        subject, _, cause = str(error).partition(": ")
        if (name := subject.removeprefix("flow ")) != subject and name in selectors:
            raise document.blame((name,), (), cause) from None
        raise (InputError(str(error)) if stored.policy else config.document.error(("policy",), error)) from None
    return Desired(config, stored, named, yields_to, intent, allocation, tables)


def starting_state(config: Config) -> Desired:
    """A configuration with what its store holds. It writes nothing and takes no lock."""
    stored = read_state(config.state)
    try:
        return desire(config, stored)
    except InputError as error:
        if str(error).startswith(config.document.name):
            raise
        advice = "change that through the API under the old configuration, or edit this file while no controller runs"
        raise InputError(f"{state_file(config.state)}: {error} ({advice})") from None


def _groups(config: Config, stored: Stored) -> dict[str, Group]:
    for name in sorted(config.entry.groups.keys() & stored.groups.keys()):
        raise config.document.error(("groups", name), f"a group added through the API is called {name}")
    return {name: Group(**spec.stated()) for name, spec in {**config.entry.groups, **stored.groups}.items()}


def _admit(scenario: Scenario, config: Config, stored: Stored) -> None:
    """Refuse what the policy cannot keep to. The configuration is blamed only if the API has had no part in it."""
    if not any(True for flow in scenario.flows if flow.minimum or flow.priority or flow.group):
        return
    try:
        admit(scenario, config.entry.headroom)
    except (InputError, AllocationError) as error:
        if stored.policy or stored.groups or any(flow.minimum or flow.priority or flow.group for flow in stored.flows):
            raise InputError(str(error)) from None
        raise config.document.error(("flows",), error) from None


def _flows(document: _Flows, config: Config) -> tuple[Flow, ...]:
    hosts, from_api = config.fabric.attachments, {spec.name for spec in document.specs[document.configured :]}
    for number, spec in enumerate(document.specs):
        if number < document.configured and spec.name in from_api:
            raise document.error(("flows", number, "name"), f"a flow added through the API is called {spec.name}")
        for key, host in (("src", spec.src), ("dst", spec.dst)):
            if host not in hosts:
                raise document.error(("flows", number, key), f"no host is called {host}; {suggest(host, hosts)}")
    entries = [
        FlowEntry.model_construct(**{key: value for key in _OF_A_SCENARIO if (value := getattr(spec, key)) is not None})
        for spec in document.specs
    ]
    flows = tuple(listed_flows(document, entries, config.network))
    routed = set(Problem(config.network, flows).routing.owners.tolist())
    for number, flow in enumerate(flows):
        if number not in routed:
            raise document.error(("flows", number), f"there is no route from {flow.src} to {flow.dst}")
    return flows


def _selector(spec: FlowSpec, frame: int) -> Selector:
    def bits(ports: int | str | None) -> tuple[int, int] | None:
        return None if ports is None or not port_bits(ports)[1] else port_bits(ports)

    match = spec.match or Match.model_construct()
    usual = UDP_BURST if match.protocol == "udp" else TCP_BURST
    burst = usual if spec.burst is None else spec.burst
    return Selector(match.src, match.dst, match.protocol, bits(match.src_port), bits(match.dst_port), burst, frame)
