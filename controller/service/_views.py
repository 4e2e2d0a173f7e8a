"""What the API answers."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, Field

from fairmeter._model import Group
from fairmeter.controller._status import Status
from fairmeter.controller.service._desired import Desired
from fairmeter.controller.service._schema import FlowSpec
from fairmeter.controller.service._service import RESTARTING, Outcome, Service, find_flow

Origin = Literal["config", "api"]


class Error(BaseModel):
    """Why a request was refused. It changed nothing."""

    error: str


class FlowView(FlowSpec):
    """A flow as it was stated, and how it stands."""

    origin: Origin
    rate_mbps: float | None = Field(description="The rate that the switches confirmed. Null if none, or unmetered.")
    pending: bool = Field(description="Whether its latest rate or path has yet to reach the switches.")
    yields_to: list[str] = Field(description="The narrower flows that take some of the packets that it matches.")


class FlowList(BaseModel):
    """All flows."""

    revision: int
    flows: list[FlowView]


class GroupView(BaseModel):
    """A group, and how it stands."""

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


class Standing(BaseModel):
    """How the switches stand to what is stored."""

    revision: int = Field(description="Rises with every change.")
    confirmed: bool = Field(description="Whether every switch has confirmed all that is stored.")
    away: list[str] = Field(description="The switches that are not connected.")
    pending: list[str] = Field(description="The flows whose latest rate or path has yet to reach the switches.")
    errors: list[str] = Field(description="What the switches or the policy are refusing.")
    warnings: list[str]
    unmet_minimums: list[str] = Field(description="The flows that a failure has left below their minimum.")


class Receipt(Standing):
    """A write that is stored durably."""

    flow: FlowView | None = None
    group: GroupView | None = None
    policy: PolicyView


class Health(Standing):
    """The controller's state."""

    links_down: list[tuple[str, str]]
    reload_error: str | None = Field(description="Why the last SIGHUP was refused, if it was.")
    store_error: str | None = Field(description="Why the store cannot be written, while writes are refused for it.")
    drift: list[str] = Field(description="What others have done to our rules, meters and queues, until it is mended.")
    drifts: int = Field(description="How often such changes have been found.")
    foreign_rules: list[str] = Field(description="The rules of others that take packets of flows.")
    restarts: int = Field(description="How often the OpenFlow process has been started again.")


def flow_views(desired: Desired, status: Status | None, names: list[str]) -> list[FlowView]:
    """Some flows, which must exist."""
    configured, rates, pending = desired.configured, status.rates if status else {}, status.pending if status else ()
    return [
        FlowView.model_construct(
            **dict(find_flow(desired, name)),
            origin="config" if name in configured else "api",
            rate_mbps=rates.get(name),
            pending=name not in rates or name in pending,
            yields_to=desired.yields_to.get(name, []),
        )
        for name in names
    ]


def group_views(desired: Desired, status: Status | None) -> dict[str, GroupView]:
    """The groups that are listed, then the others that have flows."""
    members: dict[str, list[str]] = {name: [] for name in desired.groups}
    for flow in desired.flows.values():
        if flow.group:
            members.setdefault(flow.group, []).append(flow.name)
    origins: dict[str, Origin] = dict.fromkeys(desired.stored.groups, "api")
    origins |= dict.fromkeys(desired.config.entry.groups, "config")
    rates, groups, unlisted = status.rates if status else {}, desired.intent.scenario.groups, Group()
    return {
        name: GroupView(
            name=name,
            weight=groups.get(name, unlisted).weight,
            limit=groups.get(name, unlisted).limit,
            origin=origins.get(name),
            flows=flows,
            rate_mbps=sum(rates.get(flow) or 0.0 for flow in flows),
        )
        for name, flows in members.items()
    }


def policy_view(desired: Desired) -> PolicyView:
    """The policy in force."""
    return PolicyView(**dict(desired.policy), origin="api" if desired.stored.policy else "config")


def receipt(outcome: Outcome, name: str | None, group: str | None = None) -> Receipt:
    """The answer to a write, with the flow or the group that it wrote."""
    _, desired, status = outcome
    flow = flow_views(desired, status, [name])[0] if name else None
    written = group_views(desired, status)[group] if group else None
    return Receipt(**_standing(desired, status), flow=flow, group=written, policy=policy_view(desired))


def health(service: Service) -> Health:
    """The controller's state."""
    desired, status = service.desired, service.supervisor.status
    if (outage := service.outage) or status is None:
        status = Status(errors=(outage or RESTARTING,), disconnected=tuple(desired.config.fabric.dpids))
    down = [(link.src, link.dst) for number, link in enumerate(desired.config.network.links) if number in status.down]
    return Health(
        **_standing(desired, status),
        links_down=down,
        drift=list(status.drift),
        drifts=service.supervisor.drifts,
        foreign_rules=list(status.foreign),
        reload_error=service.reload_error,
        store_error=service.store_error,
        restarts=service.supervisor.restarts,
    )


def _standing(desired: Desired, status: Status) -> dict[str, Any]:
    lists = {key: list(getattr(status, key)) for key in ("pending", "errors", "warnings")}
    lists["away"] = list(status.disconnected)
    confirmed = not (status.disconnected or status.pending or status.errors or status.drift)
    return {"revision": desired.stored.revision, "confirmed": confirmed, "unmet_minimums": list(status.unmet), **lists}
