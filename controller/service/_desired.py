"""Builds the desired state from the configuration and the store, and describes how two such states differ.

Building it is a dry run: the policy and the compiler run, with every link up and without any switch. Whatever they
refuse is reported at the configuration's line or at the API's flow that caused it.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

from fairmeter._allocation import Allocation
from fairmeter._errors import AllocationError, InputError, Place, Subject
from fairmeter._model import Flow, Group
from fairmeter._policy import is_policy_file, suggest
from fairmeter._problem import Problem
from fairmeter._scenario import Scenario
from fairmeter.controller._intent import DEFAULT_ROUND_INTERVAL, Intent
from fairmeter.controller._planner import question_for
from fairmeter.controller._policy_process import PolicyProcess
from fairmeter.controller._rules._compile import compile_tables
from fairmeter.controller._rules._fabric import LOCAL, TCP_BURST_SECONDS, UDP_BURST_SECONDS, Selector, kbps
from fairmeter.controller._rules._tables import Tables
from fairmeter.controller.service._config import Config
from fairmeter.controller.service._overlaps import MatchError, narrower_flows
from fairmeter.controller.service._schema import FlowSpec, GroupSpec, Match, PolicySpec, port_bits
from fairmeter.controller.service._store import StateSummary, StoredState, check_not_mislaid, read_state, state_file
from fairmeter.topos._input._documents import Document
from fairmeter.topos._scenarios._flows import listed_flows
from fairmeter.topos._schema import FlowEntry

_SCENARIO_FIELDS = ("name", "src", "dst", "demand", "weight", "path", "minimum", "priority", "group")  # of a flow
_SUMMARIZED_SETTINGS = {"headroom", "frame", "enforce", "routing", "forwarding", "live", "interval"}
_DERIVED_FIELDS = ("rules", "meters", "rate", "via", "yields_to")  # those of a summary that no user gives
_MAX_LOGGED_CHANGES = 4
_MATCH_ALL = Match.model_construct()
_BLANK_ENTRY = FlowEntry.model_construct()  # to copy, which is much quicker than constructing each


@dataclass(frozen=True)
class DesiredState:
    """Everything that the controller should enforce.

    `flows` has the configuration's flows and then the API's, by name. `yields_to` has, for each flow that has any,
    the narrower flows that take some of its packets. `allocation` is that with every link up.
    """

    config: Config
    stored: StoredState
    flows: Mapping[str, FlowSpec]
    yields_to: Mapping[str, list[str]]
    intent: Intent
    allocation: Allocation

    @cached_property
    def tables(self) -> Tables:
        """The rules and meters with every link up. Raises `InputError` if the compiler refuses a flow."""
        intent = self.intent
        with _placing_errors(_flow_document(self.config, self.stored), self.config, self.stored):
            return compile_tables(self.allocation, intent.fabric, intent.selectors, Tables(), intent.enforce)[0]

    @property
    def policy(self) -> PolicySpec:
        """The policy in force."""
        return self.stored.policy or self.config.policy

    @property
    def groups(self) -> Mapping[str, GroupSpec]:
        """The groups that are listed: the configuration's, then the API's."""
        return {**self.config.file.groups, **self.stored.groups}

    @property
    def configured_flows(self) -> set[str]:
        """The names of the flows that come from the configuration."""
        return {flow.name for flow in self.config.file.flows}

    @property
    def warnings(self) -> list[str]:
        """What the operator should know, although the state is accepted."""
        warnings = [*self.config.warnings, *self.allocation.warnings]
        empty_groups = self.config.file.groups.keys() - self.allocation.problem.used_groups.keys()
        warnings += [f"no flow is in group {name} yet" for name in sorted(empty_groups)]
        if self.policy != self.config.policy:
            warnings.append(
                f"the policy set through the API, {self.policy.name}, overrides the file's until DELETE /policy"
            )
        return warnings

    def summarize(self) -> StateSummary:
        """Return what is to be enforced, as JSON values under titles such as `flow video`."""
        entries = [*_summarize_settings(self), *_summarize_network(self), *_summarize_flows(self)]
        return {title: {key: value for key, value in fields.items() if value is not None} for title, fields in entries}

    def with_revision(self) -> DesiredState:
        """Return the state as it is to be stored: with its summary, and a new revision if that has changed."""
        summary = self.summarize()
        if summary == self.stored.applied:
            return self
        stored = self.stored.model_copy(update={"revision": self.stored.revision + 1, "applied": summary})
        return replace(self, stored=stored)


def load_desired_state(config: Config) -> DesiredState:
    """Build the desired state of a configuration and its store. This writes nothing and takes no lock."""
    check_not_mislaid(config)
    stored = read_state(config.state)
    try:
        return build_desired_state(config, stored)
    except InputError as error:
        if error.file == config.document.name:
            raise
        advice = "change that through the API under the old configuration, or edit this file while no controller runs"
        raise InputError(f"{error} ({advice})", file=str(state_file(config.state))) from None


def build_desired_state(config: Config, stored: StoredState) -> DesiredState:
    """Check a configuration together with a stored state, and run the policy and the compiler on them."""
    desired = allocate_desired_state(config, stored)
    _ = desired.tables
    return desired


def allocate_desired_state(config: Config, stored: StoredState) -> DesiredState:
    """Like `build_desired_state`, but leave the compiler until the `tables` are read."""
    if stored.policy and is_policy_file(stored.policy.name):
        raise InputError("a policy in a file is code, so only the configuration may name one")
    file = config.file
    round_interval = file.interval if "interval" in file.model_fields_set else DEFAULT_ROUND_INTERVAL
    document = _flow_document(config, stored)
    specs = document.specs
    flows = _make_flows(document, config)
    selectors = {spec.name: _make_selector(spec, file.frame) for spec in specs}
    try:
        yields_to = narrower_flows(flows, selectors, config.fabric)
    except MatchError as error:
        raise document.error_at_flow(error.flows, ("match",), error) from None

    policy = stored.policy or config.policy
    scenario = Scenario(
        config.network,
        flows,
        policy=policy.name,
        options={policy.name: policy.options},
        groups=_make_groups(config, stored),
        routing=file.routing,
    )
    _check_admission(scenario, config, stored)
    intent = Intent(
        scenario,
        config.fabric,
        selectors=selectors,
        headroom=file.headroom,
        round_interval=round_interval if file.live else None,
        enforce=file.enforce,
        policy_timeout=file.policy_timeout,
    )
    policies = PolicyProcess(file.policy_timeout)
    with _placing_errors(document, config, stored):
        dry_run = policies.ask_packed(question_for(intent, up_ports={}))
    return DesiredState(
        config=config,
        stored=stored,
        flows={spec.name: spec for spec in specs},
        yields_to=yields_to,
        intent=replace(intent, dry_run=dry_run),
        allocation=policies.unpack(dry_run).allocation,
    )


@contextmanager
def _placing_errors(document: _FlowDocument, config: Config, stored: StoredState) -> Iterator[None]:
    """Raise what the policy or the compiler refuses as an `InputError` at its flow, or else at the policy."""
    try:
        yield
    except (InputError, AllocationError) as error:
        subject = error.subject
        if subject and subject.kind == "flow" and any(spec.name == subject.name for spec in document.specs):
            raise document.error_at_flow([subject.name], error.place, error.cause) from None
        if stored.policy:
            raise InputError(error) from None
        raise config.document.error(("policy",), error) from None


def _flow_document(config: Config, stored: StoredState) -> _FlowDocument:
    specs = [*config.file.flows, *stored.flows]
    source = config.document
    return _FlowDocument(None, source.name, source.text, specs=specs, configured=len(config.file.flows))


@dataclass(frozen=True)
class _FlowDocument(Document):
    """All flows as one document, for placing errors.

    The first `configured` of the `specs` have lines in the configuration. The rest are the API's, and have only names.
    """

    specs: Sequence[FlowSpec] = field(default_factory=list)
    configured: int = 0

    def error(self, place: Place, cause: object) -> InputError:
        """Return an error at a place that starts with `"flows"` and an index."""
        index = int(place[1])
        if index < self.configured:
            return super().error(place, cause)
        within_flow = InputError(cause, place=place[2:])
        return InputError(within_flow, subject=Subject("API flow", self.specs[index].name))

    def error_at_flow(self, names: Collection[str], keys: Place, cause: object) -> InputError:
        """Return an error at the `keys` of one of the named flows: the last that has a line, or else the last."""
        indices = [index for index, spec in enumerate(self.specs) if spec.name in names]
        with_line = [index for index in indices if index < self.configured]
        return self.error(("flows", max(with_line or indices), *keys), cause)


def _make_flows(document: _FlowDocument, config: Config) -> tuple[Flow, ...]:
    """Turn the specs into a scenario's flows. Each must have a name of its own, two hosts and a route."""
    hosts = config.fabric.attachments
    api_names = {spec.name for spec in document.specs[document.configured :]}
    for index, spec in enumerate(document.specs):
        if index < document.configured and spec.name in api_names:
            raise document.error(("flows", index, "name"), f"a flow added through the API is called {spec.name}")
        for key, host in (("src", spec.src), ("dst", spec.dst)):
            if host not in hosts:
                raise document.error(("flows", index, key), f"no host is called {host}; {suggest(host, hosts)}")

    entries = [_make_entry(spec) for spec in document.specs]
    flows = tuple(listed_flows(document, entries, config.network))
    routed = set(Problem(config.network, flows).routing.owners.tolist())
    for index, flow in enumerate(flows):
        if index not in routed:
            raise document.error(("flows", index), f"there is no route from {flow.src} to {flow.dst}")
    return flows


def _make_entry(spec: FlowSpec) -> FlowEntry:
    fields = {key: getattr(spec, key) for key in _SCENARIO_FIELDS}
    return _BLANK_ENTRY.model_copy(update={key: value for key, value in fields.items() if value is not None})


def _make_selector(spec: FlowSpec, frame: int) -> Selector:
    match = spec.match or _MATCH_ALL
    default_burst = UDP_BURST_SECONDS if match.protocol == "udp" else TCP_BURST_SECONDS
    return Selector(
        src=match.src,
        dst=match.dst,
        protocol=match.protocol,
        src_port=_port_match(match.src_port),
        dst_port=_port_match(match.dst_port),
        burst=default_burst if spec.burst is None else spec.burst,
        frame=frame,
    )


def _port_match(ports: int | str | None) -> tuple[int, int] | None:
    """Return the value and the mask for some ports, or None if every port matches."""
    if ports is None:
        return None
    value, mask = port_bits(ports)
    return (value, mask) if mask else None


def _make_groups(config: Config, stored: StoredState) -> dict[str, Group]:
    if clashes := config.file.groups.keys() & stored.groups.keys():
        name = min(clashes)
        raise config.document.error(("groups", name), f"a group added through the API is called {name}")
    specs = {**config.file.groups, **stored.groups}
    return {name: Group(**spec.given_fields()) for name, spec in specs.items()}


def _check_admission(scenario: Scenario, config: Config, stored: StoredState) -> None:
    """Refuse minimums that do not fit, and fields that the policy cannot honour.

    The error is placed in the configuration only if the API has had no part in it.
    """
    if not _has_promises(scenario.flows):
        return
    try:
        PolicyProcess(config.file.policy_timeout).admit(scenario, config.file.headroom)
    except (InputError, AllocationError) as error:
        if stored.policy or stored.groups or _has_promises(stored.flows):
            raise InputError(error) from None
        raise config.document.error(("flows",), error) from None


def _has_promises(flows: Sequence[Flow | FlowSpec]) -> bool:
    return any(flow.minimum or flow.priority or flow.group for flow in flows)


# Summaries. The store keeps the last one, so that `--check` can say what a configuration would change.

_SummaryEntries = Iterator[tuple[str, dict[str, Any]]]


def _summarize_settings(desired: DesiredState) -> _SummaryEntries:
    config = desired.config
    yield "listeners", {"openflow": str(config.openflow), "http": str(config.http)}
    yield "settings", config.file.model_dump(include=_SUMMARIZED_SETTINGS)
    yield "policy", {"name": desired.policy.name, "options": desired.policy.options or None}


def _summarize_network(desired: DesiredState) -> _SummaryEntries:
    file = desired.config.file
    rules = Counter(key.dpid for key in desired.tables.rules)
    meters = Counter(dpid for dpid, _ in desired.tables.meters)
    for switch in file.switches:
        dpid = switch.dpid
        yield f"switch {switch.name}", {"dpid": f"{dpid:016x}", "rules": rules[dpid], "meters": meters[dpid]}
    for link in file.links:
        title = f"link {link.src}:{link.from_port} - {link.dst}:{link.to_port}"
        yield title, link.model_dump(include={"capacity", "delay", "directed"}, exclude_defaults=True)
    for host in file.hosts:
        fields = host.model_dump(mode="json", exclude={"name"})
        if host.port == LOCAL:
            fields["port"] = "LOCAL"
        yield f"host {host.name}", fields


def _summarize_flows(desired: DesiredState) -> _SummaryEntries:
    for name, group in desired.groups.items():
        yield f"group {name}", {"weight": 1.0, **group.given_fields()}
    for share in desired.allocation.flows:
        name = share.flow.name
        fields = desired.flows[name].given_fields()
        del fields["name"]
        fields["rate"] = kbps(share.rate) / 1000 if desired.allocation.metered else "unmetered"
        fields["via"] = [" ".join(path.nodes) for path in share.paths]
        fields["yields_to"] = desired.yields_to.get(name)
        yield f"flow {name}", fields


def describe_changes(before: StateSummary, after: StateSummary) -> Iterator[str]:
    """Yield a line for each thing that is added (+), changed (~) or removed (-)."""
    for title, new in after.items():
        old = before.get(title)
        if old is None:
            fields = [f"{key} {_format_value(value)}" for key, value in new.items()]
            yield f"+ {title}: {', '.join(fields)}"
        elif old != new:
            keys = [key for key in old | new if old.get(key) != new.get(key)]
            fields = [f"{key} {_format_value(old.get(key))} -> {_format_value(new.get(key))}" for key in keys]
            yield f"~ {title}: {', '.join(fields)}"
    for title in before:
        if title not in after:
            yield f"- {title}"


def describe_request(before: StateSummary, after: StateSummary) -> str:
    """Return one line for the log: the first few changes that were asked for, without those that follow from them."""
    titles = [title for title in before | after if before.get(title) != after.get(title)]
    old = {title: _without_derived(before[title]) for title in titles if title in before}
    new = {title: _without_derived(after[title]) for title in titles if title in after}
    changes = describe_changes(old, new)
    lines = list(islice(changes, _MAX_LOGGED_CHANGES))
    if remaining := sum(1 for _ in changes):
        lines.append(f"and {remaining} more")
    return "; ".join(lines) or "nothing changed"


def _without_derived(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key not in _DERIVED_FIELDS}


def _format_value(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value, ensure_ascii=False).replace('"', "")
