"""The API's replies about flows, groups, the policy and health, made from the desired state and the engine's status.

The docstrings of the classes appear in /openapi.json.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

from pydantic import BaseModel, Field

from fairmeter._model import Group
from fairmeter.controller._status import Status
from fairmeter.controller.service._desired import DesiredState
from fairmeter.controller.service._schema import FlowSpec
from fairmeter.controller.service._service import RESTARTING, Commit, Service, find_flow

Origin = Literal["config", "api"]


class Error(BaseModel):
    """Why a request was refused. It changed nothing."""

    error: str


class FlowView(FlowSpec):
    """A flow as it was given, with its state on the switches."""

    origin: Origin
    rate_mbps: float | None = Field(description="The rate that the switches confirmed. Null if none, or unmetered.")
    pending: bool = Field(description="Whether its latest rate or path has yet to reach the switches.")
    yields_to: list[str] = Field(description="The narrower flows that take some of the packets that it matches.")


class FlowList(BaseModel):
    """All flows."""

    revision: int
    flows: list[FlowView]


class GroupView(BaseModel):
    """A group, with its flows and their total rate."""

    name: str
    weight: float
    limit: float | None
    origin: Origin | None = Field(description="Null for a group that flows name and that is not listed.")
    flows: list[str]
    rate_mbps: float = Field(description="The sum of the rates that the switches confirmed for its flows.")


class GroupList(BaseModel):
    """All groups."""

    revision: int
    groups: list[GroupView]


class PolicyView(BaseModel):
    """The policy in force."""

    name: str
    options: dict[str, Any]
    origin: Origin


class SyncState(BaseModel):
    """How far the switches are in step with what is stored."""

    revision: int = Field(description="Rises with every change.")
    confirmed: bool = Field(description="Whether every switch has confirmed all that is stored.")
    away: list[str] = Field(description="The switches that are not connected.")
    pending: list[str] = Field(description="The flows whose latest rate or path has yet to reach the switches.")
    errors: list[str] = Field(description="What the switches or the policy are refusing, and faults of the wiring.")
    warnings: list[str]
    unmet_minimums: list[str] = Field(description="The flows that a failure has left below their minimum.")


class Receipt(SyncState):
    """A write that is stored durably."""

    flow: FlowView | None = None
    group: GroupView | None = None
    policy: PolicyView


class Health(SyncState):
    """The controller's state."""

    links_down: list[tuple[str, str]]
    reload_error: str | None = Field(description="Why the last SIGHUP was refused, if it was.")
    store_error: str | None = Field(description="Why the store cannot be written, while writes are refused for it.")
    drift: list[str] = Field(description="Changes by others to its rules, meters and queues, until they are repaired.")
    drifts: int = Field(description="How often such changes have been found.")
    foreign_rules: list[str] = Field(description="The rules of others that take packets of flows.")
    restarts: int = Field(description="How often the OpenFlow process has been started again.")


def flow_views(desired: DesiredState, status: Status | None, names: Iterable[str]) -> list[FlowView]:
    """Describe the named flows, which must exist. `status` is None while the OpenFlow process restarts."""
    configured = desired.configured_flows
    status = status or Status()
    pending = set(status.pending)
    return [
        FlowView.model_construct(
            **dict(find_flow(desired, name)),
            origin="config" if name in configured else "api",
            rate_mbps=status.rates.get(name),
            pending=name not in status.rates or name in pending,
            yields_to=desired.yields_to.get(name, []),
        )
        for name in names
    ]


def group_views(desired: DesiredState, status: Status | None) -> dict[str, GroupView]:
    """Describe the groups that are listed, and then those that only flows name."""
    members: dict[str, list[str]] = {name: [] for name in desired.groups}
    for flow in desired.flows.values():
        if flow.group:
            members.setdefault(flow.group, []).append(flow.name)
    origins: dict[str, Origin] = dict.fromkeys(desired.stored.groups, "api")
    origins |= dict.fromkeys(desired.config.file.groups, "config")
    rates = status.rates if status else {}

    views = {}
    for name, flows in members.items():
        group = desired.intent.scenario.groups.get(name, Group())
        views[name] = GroupView(
            name=name,
            weight=group.weight,
            limit=group.limit,
            origin=origins.get(name),
            flows=flows,
            rate_mbps=sum(filter(None, map(rates.get, flows))),
        )
    return views


def policy_view(desired: DesiredState) -> PolicyView:
    """Describe the policy in force."""
    origin: Origin = "api" if desired.stored.policy else "config"
    return PolicyView(name=desired.policy.name, options=desired.policy.options, origin=origin)


def receipt(commit: Commit, *, flow: str | None = None, group: str | None = None) -> Receipt:
    """Describe a write, with the `flow` or the `group` that it wrote."""
    _, desired, status = commit
    return Receipt(
        **dict(_sync_state(desired, status)),
        flow=flow_views(desired, status, [flow])[0] if flow else None,
        group=group_views(desired, status)[group] if group else None,
        policy=policy_view(desired),
    )


def health(service: Service) -> Health:
    """Describe the controller's state. During an outage no switch counts as connected, since none can be seen."""
    desired = service.desired
    status = service.supervisor.status
    outage = service.outage
    if outage or status is None:
        status = Status(errors=(outage or RESTARTING,), disconnected=tuple(desired.config.fabric.dpids))
    status = replace(status, warnings=(*status.warnings, *service.warnings))
    links = desired.config.network.links
    return Health(
        **dict(_sync_state(desired, status)),
        links_down=[(link.src, link.dst) for index, link in enumerate(links) if index in status.links_down],
        drift=list(status.drift),
        drifts=service.supervisor.drifts,
        foreign_rules=list(status.foreign),
        reload_error=service.reload_error,
        store_error=service.store_error,
        restarts=service.supervisor.restarts,
    )


def _sync_state(desired: DesiredState, status: Status) -> SyncState:
    return SyncState(
        revision=desired.stored.revision,
        confirmed=not (status.disconnected or status.pending or status.errors or status.miswired or status.drift),
        away=list(status.disconnected),
        pending=list(status.pending),
        errors=[*status.errors, *status.miswired],
        warnings=list(status.warnings),
        unmet_minimums=list(status.unmet),
    )
