"""The HTTP API."""

from __future__ import annotations

import asyncio
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, SkipValidation
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from fairmeter._errors import FairmeterError, InputError
from fairmeter.controller.service import _views as views
from fairmeter.controller.service._entries import (
    FlowBatch,
    FlowChange,
    FlowSet,
    FlowSpec,
    GroupChange,
    NamedGroup,
    PolicySpec,
    first_fault,
    validate,
)
from fairmeter.controller.service._guard import MAX_BATCH_BODY, MAX_BODY, Guard, refusal
from fairmeter.controller.service._metrics import MEDIA_TYPE, Metrics
from fairmeter.controller.service._sampler import Sampler
from fairmeter.controller.service._service import (
    ConflictError,
    MissingError,
    Outcome,
    RefusedError,
    Service,
    StoreError,
    find_group,
)
from fairmeter.topos._input import Document

_STATUSES = {MissingError: 404, ConflictError: 409, InputError: 422, RefusedError: 502, StoreError: 507}
_BODIES: dict[str, type[BaseModel]] = {"policy": PolicySpec, "groups": NamedGroup}
_Responses = dict[int | str, dict[str, Any]]
_ERRORS: _Responses = {
    kind: {"model": views.Error, "description": "Refused; nothing changed."} for kind in ("4XX", "5XX")
}
_WRITE: _Responses = {202: {"model": views.Receipt, "description": "Stored, but not every switch has confirmed it."}}


def make_api(service: Service, sampler: Sampler) -> ASGIApp:
    """The application. It serves no documentation page, which would need scripts from elsewhere."""
    app = FastAPI(
        title="fairmeter",
        version=version("fairmeter"),
        description=f"Flows and their rates, in Mbit/s on the wire. A body is JSON of at most {MAX_BODY} bytes, "
        f"or {MAX_BATCH_BODY} in a write of many flows.",
        docs_url=None,
        redoc_url=None,
        responses=_ERRORS,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (FairmeterError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _explain)
    _add_reads(app, service, sampler)
    _add_writes(app, service)
    _add_groups(app, service)
    description = app.openapi()  # kept by the app
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    description["security"] = [{"token": []}, {}]
    return Guard(app, lambda: service.desired.config.token)


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        cause = f"{error.detail.lower()}: {request.method} {request.url.path}; see /openapi.json"
        return refusal(error.status_code, cause, dict(error.headers or {}))
    if isinstance(error, RequestValidationError):
        faults = [{**fault, "loc": fault["loc"][1:]} for fault in error.errors()]
        error = first_fault(_BODIES.get(request.url.path.split("/")[1], FlowSpec), Document(None), faults)
    return refusal(next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 503), error)


def _add_reads(app: FastAPI, service: Service, sampler: Sampler) -> None:
    """Reads are coroutines, so that writers queuing for FastAPI's threads do not hold them up.

    Those that grow with the flows work in asyncio's threads, so that they do not hold up /health in turn.
    """
    metrics = Metrics(service, sampler)

    @app.get("/flows")
    async def list_flows() -> views.FlowList:
        """The configuration's flows, then the API's."""
        desired = service.desired
        flows = await asyncio.to_thread(views.flow_views, desired, service.supervisor.status, list(desired.flows))
        return views.FlowList(revision=desired.stored.revision, flows=flows)

    @app.get("/flows/{name}")
    async def get_flow(name: str) -> views.FlowView:
        """One flow."""
        return views.flow_views(service.desired, service.supervisor.status, [name])[0]

    @app.get("/policy")
    async def get_policy() -> views.PolicyView:
        """The policy in force."""
        return views.policy_view(service.desired)

    @app.get("/allocation")
    def get_allocation() -> dict[str, Any]:
        """The allocation on the links that are up, as `fairmeter allocate --json` prints it, with explanations."""
        described = service.supervisor.engine.describe()
        for flow in described["flows"]:
            flow["explanation"] = flow.pop("reason")
        return described

    @app.get("/counters")
    async def get_counters() -> views.Counters:
        """What the switches counted over the last interval."""
        return await asyncio.to_thread(views.counters, service, sampler.sample)

    @app.get("/health", responses={503: {"model": views.Health, "description": "Not all is confirmed."}})
    async def get_health(response: Response) -> views.Health:
        """Whether the switches hold what is stored."""
        health = views.health(service)
        response.status_code = 200 if health.confirmed else 503
        return health

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def get_metrics() -> Response:
        """Metrics for Prometheus."""
        return Response(await asyncio.to_thread(metrics.text), media_type=MEDIA_TYPE)


def _add_writes(app: FastAPI, service: Service) -> None:
    @app.post("/flows", status_code=201, responses=_WRITE)
    def add_flow(flow: FlowSpec, response: Response) -> views.Receipt:
        """Add a flow under a name that is free."""
        response.headers["Location"] = f"/flows/{flow.name}"
        return _answer(response, service.add_flow(flow), flow.name)

    # Many flows are validated here, in a thread. FastAPI would do it on the event loop.
    @app.put("/flows", responses=_WRITE)
    def replace_flows(body: Annotated[FlowSet, SkipValidation], response: Response) -> views.Receipt:
        """Make these the API's only flows, all or nothing. It is safe to repeat."""
        return _answer(response, service.put_flows(validate(FlowSet, Document(body)).flows, None))

    @app.patch("/flows", responses=_WRITE)
    def change_flows(body: Annotated[FlowBatch, SkipValidation], response: Response) -> views.Receipt:
        """Add, replace and remove many flows, all or nothing. It is safe to repeat."""
        batch = validate(FlowBatch, Document(body))
        return _answer(response, service.put_flows(batch.flows, batch.remove))

    @app.put("/flows/{name}", responses={**_WRITE, 201: {"model": views.Receipt, "description": "Added."}})
    def put_flow(name: str, flow: FlowChange, response: Response) -> views.Receipt:
        """Add a flow or replace it whole. It needs `src` and `dst`, and is safe to repeat."""
        return _answer(response, service.put_flow(name, flow.model_dump(exclude_unset=True), merge=False), name)

    @app.patch("/flows/{name}", responses=_WRITE)
    def change_flow(name: str, flow: FlowChange, response: Response) -> views.Receipt:
        """Change the fields that are given."""
        return _answer(response, service.put_flow(name, flow.model_dump(exclude_unset=True), merge=True), name)

    @app.delete("/flows/{name}", responses=_WRITE)
    def remove_flow(name: str, response: Response) -> views.Receipt:
        """Remove a flow. Its packets become best effort, or a wider flow's."""
        return _answer(response, service.remove_flow(name))

    @app.put("/policy", responses=_WRITE)
    def set_policy(policy: PolicySpec, response: Response) -> views.Receipt:
        """Override the configuration's policy with an installed one."""
        return _answer(response, service.set_policy(policy))

    @app.delete("/policy", responses=_WRITE)
    def reset_policy(response: Response) -> views.Receipt:
        """Return to the configuration's policy."""
        return _answer(response, service.set_policy(None))


def _add_groups(app: FastAPI, service: Service) -> None:
    @app.get("/groups")
    async def list_groups() -> views.GroupList:
        """The configuration's groups, the API's, and those that only flows name."""
        desired = service.desired
        groups = await asyncio.to_thread(views.group_views, desired, service.supervisor.status)
        return views.GroupList(revision=desired.stored.revision, groups=list(groups.values()))

    @app.get("/groups/{name}")
    async def get_group(name: str) -> views.GroupView:
        """One group."""
        desired = service.desired
        find_group(desired, name)
        return (await asyncio.to_thread(views.group_views, desired, service.supervisor.status))[name]

    @app.post("/groups", status_code=201, responses=_WRITE)
    def add_group(group: NamedGroup, response: Response) -> views.Receipt:
        """List a group under a name that is not listed."""
        response.headers["Location"] = f"/groups/{group.name}"
        return _answer(response, service.add_group(group), group=group.name)

    @app.put("/groups/{name}", responses={**_WRITE, 201: {"model": views.Receipt, "description": "Added."}})
    def put_group(name: str, group: GroupChange, response: Response) -> views.Receipt:
        """Add a group or replace it whole. It is safe to repeat."""
        return _answer(response, service.put_group(name, group.model_dump(exclude_unset=True), merge=False), group=name)

    @app.patch("/groups/{name}", responses=_WRITE)
    def change_group(name: str, group: GroupChange, response: Response) -> views.Receipt:
        """Change the fields that are given."""
        return _answer(response, service.put_group(name, group.model_dump(exclude_unset=True), merge=True), group=name)

    @app.delete("/groups/{name}", responses=_WRITE)
    def remove_group(name: str, response: Response) -> views.Receipt:
        """Take a group off the list. Its flows stay in it, with weight 1 and no limit."""
        return _answer(response, service.remove_group(name))


def _answer(response: Response, outcome: Outcome, name: str | None = None, group: str | None = None) -> views.Receipt:
    receipt, before = views.receipt(outcome, name, group), outcome.before
    created = (name is not None and name not in before.flows) or (group is not None and group not in before.groups)
    response.status_code = 202 if not receipt.confirmed else 201 if created else 200
    return receipt
