"""Joins the configuration and the store into one intent, and proves that it can be enforced."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter, itemgetter
from typing import Any

from fairmeter._errors import AllocationError, InputError
from fairmeter._model import Flow, Group
from fairmeter._policies import is_policy_file, suggest
from fairmeter._problems import Allocation, Problem
from fairmeter._scenarios import Scenario, admit
from fairmeter.controller._intent import Intent
from fairmeter.controller._planner import plan
from fairmeter.controller._rules import LOCAL, TCP_BURST, UDP_BURST, Selector, Tables, compile_tables, kbps
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._overlaps import MatchError, narrower_flows
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, Match, PolicySpec, port_bits
from fairmeter.controller.service._store import Stored, Summary, read_state, state_file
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


_DERIVED = ("rules", "meters", "rate", "via", "yields_to")  # the fields that nobody states
_DEFAULTS = {"enforce": "meter", "routing": "shortest", "forwarding": "fairmeter"}  # which a summary leaves out


def summarise(desired: Desired) -> Summary:
    """What is to be enforced, as JSON values under titles such as `flow video`."""
    config, entry, allocation = desired.config, desired.config.entry, desired.allocation
    rules = Counter(map(attrgetter("dpid"), desired.tables.rules))
    meters = Counter(map(itemgetter(0), desired.tables.meters))
    summary: Summary = {
        "listeners": {"openflow": str(config.openflow), "http": str(config.http)},
        "settings": entry.model_dump(include={"headroom", "frame", "live", "interval"})
        | {key: getattr(entry, key) for key, default in _DEFAULTS.items() if getattr(entry, key) != default},
        "policy": {"name": desired.policy.name, "options": desired.policy.options or None},
    }
    for name, dpid in config.fabric.dpids.items():
        summary[f"switch {name}"] = {"dpid": f"{dpid:016x}", "rules": rules[dpid], "meters": meters[dpid]}
    for link in entry.links:
        title = f"link {link.src}:{link.from_port} - {link.dst}:{link.to_port}"
        summary[title] = {"capacity": link.capacity, "delay": link.delay or None, "directed": link.directed or None}
    for host in entry.hosts:
        summary[f"host {host.name}"] = host.model_dump(mode="json", exclude={"name"})
        if host.port == LOCAL:
            summary[f"host {host.name}"]["port"] = "LOCAL"
    for name, group in desired.groups.items():
        summary[f"group {name}"] = {"weight": 1.0, **group.stated()}
    summary = {title: _stated(fields) for title, fields in summary.items()}
    for share in allocation.flows:
        name = share.flow.name
        derived = {
            "name": None,
            "rate": kbps(share.rate) / 1000 if allocation.metered else "unmetered",
            "via": [" ".join(path.nodes) for path in share.paths],
            "yields_to": desired.yields_to.get(name),
        }
        summary[f"flow {name}"] = _stated(desired.flows[name].stated() | derived)
    return summary


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def changes(before: Summary, after: Summary) -> Iterator[str]:
    """A line for each thing that is added (+), changed (~) or removed (-)."""
    for title, new in after.items():
        if (old := before.get(title)) is None:
            yield f"+ {title}: {', '.join(f'{key} {_show(value)}' for key, value in new.items())}"
        elif keys := [key for key in old | new if old.get(key) != new.get(key)]:
            old, new = _DEFAULTS | old, _DEFAULTS | new
            yield f"~ {title}: {', '.join(f'{key} {_show(old.get(key))} -> {_show(new.get(key))}' for key in keys)}"
    yield from (f"- {title}" for title in before if title not in after)


def brief(before: Summary, after: Summary) -> str:
    """The first few changes that were asked for, without what follows from them."""

    def stated(summary: Summary, other: Summary) -> Summary:
        own = [(title, fields) for title, fields in summary.items() if fields != other.get(title)]
        return {title: {key: fields[key] for key in fields if key not in _DERIVED} for title, fields in own}

    old, new = stated(before, after), stated(after, before)
    lines = list(islice(changes(old, new), 4)) or ["nothing changed"]
    more = sum(old.get(title) != new.get(title) for title in old | new) - len(lines)
    return "; ".join(lines) + (f"; and {more} more" if more > 0 else "")


def notes(desired: Desired) -> list[str]:
    """What the operator should know about a state that is accepted."""
    found = [*desired.config.warnings, *desired.allocation.warnings]
    for name in sorted(desired.config.entry.groups.keys() - desired.allocation.problem.used_groups.keys()):
        found.append(f"no flow is in group {name} yet")
    if desired.policy != desired.config.policy:
        found.append(
            f"the policy set through the API, {desired.policy.name}, overrides the file's until DELETE /policy"
        )
    return found


def _show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "none" if value is None else json.dumps(value, ensure_ascii=False).replace('"', "")
