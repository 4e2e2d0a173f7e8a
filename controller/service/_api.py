"""The HTTP API: its routes, and the checks that every request passes first.

Reads are coroutines, so that writes waiting in FastAPI's threads do not hold them up. Reads that grow with the number
of flows do their work in asyncio's threads, so that they do not hold up `/health`. The docstrings of the routes appear
in /openapi.json.
"""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import json
from collections.abc import Mapping
from importlib.metadata import version
from typing import Annotated, Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, SkipValidation
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairmeter._errors import FairmeterError, InputError
from fairmeter.controller._monitor._live import Faults, LiveView, faults_of
from fairmeter.controller._status import Status
from fairmeter.controller.service import _views as views
from fairmeter.controller.service._browsers import READ_METHODS, check_host, check_site
from fairmeter.controller.service._counters import (
    PROMETHEUS_MEDIA_TYPE,
    CountersView,
    PrometheusExporter,
    RatePoller,
    counters_view,
)
from fairmeter.controller.service._dashboard import add_dashboard_routes, page_response
from fairmeter.controller.service._schema import (
    FlowBatch,
    FlowChange,
    FlowSet,
    FlowSpec,
    GroupChange,
    NamedGroup,
    PolicySpec,
    validate,
    validation_error,
)
from fairmeter.controller.service._service import (
    Commit,
    ConflictError,
    NotFoundError,
    RefusedError,
    Service,
    StoreError,
    find_group,
)
from fairmeter.topos._input._documents import Document, parse_json

MAX_BODY = 64 << 10  # bytes
MAX_BATCH_BODY = 8 << 20  # bytes, in a write of many flows
BODY_TIMEOUT = 10.0  # seconds

# Subclasses come before their bases. Any other error of ours is 503.
_HTTP_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422, RefusedError: 502, StoreError: 507}
_BODY_MODELS: dict[str, type[BaseModel]] = {"flows": FlowSpec, "groups": NamedGroup, "policy": PolicySpec}

_Responses = dict[int | str, dict[str, Any]]
_ERROR_RESPONSES: _Responses = {
    statuses: {"model": views.Error, "description": "Refused; nothing changed."} for statuses in ("4XX", "5XX")
}
_WRITE_RESPONSES: _Responses = {
    202: {"model": views.Receipt, "description": "Stored, but not every switch has confirmed it."}
}
_PUT_RESPONSES: _Responses = {**_WRITE_RESPONSES, 201: {"model": views.Receipt, "description": "Added."}}


def make_api(service: Service, poller: RatePoller) -> ASGIApp:
    """Build the ASGI application. It serves no documentation page, which would load scripts from elsewhere."""
    app = FastAPI(
        title="fairmeter",
        version=version("fairmeter"),
        description=f"Flows and their rates, in Mbit/s on the wire. A body is JSON of at most {MAX_BODY} bytes, "
        f"or {MAX_BATCH_BODY} in a write of many flows.",
        docs_url=None,
        redoc_url=None,
        responses=_ERROR_RESPONSES,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for error_type in (FairmeterError, RequestValidationError, HTTPException):
        app.add_exception_handler(error_type, _handle_error)
    _add_flow_routes(app, service)
    _add_group_routes(app, service)
    _add_policy_routes(app, service)
    _add_monitoring_routes(app, service, poller)
    add_dashboard_routes(app, LiveView(poller, lambda: _faults(service)).answer)
    openapi = app.openapi()  # the app keeps this very object
    openapi["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    openapi["security"] = [{"token": []}, {}]
    return _RequestGuard(app, service)


def _add_flow_routes(app: FastAPI, service: Service) -> None:
    @app.get("/flows")
    async def list_flows() -> views.FlowList:
        """List the configuration's flows, then the API's."""
        desired = service.desired
        flows = await asyncio.to_thread(views.flow_views, desired, service.supervisor.status, desired.flows)
        return views.FlowList(revision=desired.stored.revision, flows=flows)

    @app.get("/flows/{name}")
    async def get_flow(name: str) -> views.FlowView:
        """Show one flow."""
        return views.flow_views(service.desired, service.supervisor.status, [name])[0]

    @app.post("/flows", status_code=201, responses=_WRITE_RESPONSES)
    def add_flow(flow: FlowSpec, response: Response) -> views.Receipt:
        """Add a flow under a name that is free."""
        response.headers["Location"] = f"/flows/{flow.name}"
        return _acknowledge(response, service.add_flow(flow), flow=flow.name)

    # The next two validate their many flows themselves, in a thread. FastAPI would do it on the event loop.
    @app.put("/flows", responses=_WRITE_RESPONSES)
    def replace_flows(body: Annotated[FlowSet, SkipValidation], response: Response) -> views.Receipt:
        """Make these the API's only flows, all or nothing. It is safe to repeat."""
        flow_set = validate(FlowSet, Document(body))
        return _acknowledge(response, service.replace_flows(flow_set.flows))

    @app.patch("/flows", responses=_WRITE_RESPONSES)
    def change_flows(body: Annotated[FlowBatch, SkipValidation], response: Response) -> views.Receipt:
        """Add, replace and remove many flows, all or nothing. It is safe to repeat."""
        batch = validate(FlowBatch, Document(body))
        return _acknowledge(response, service.put_flows(batch.flows, batch.remove))

    @app.put("/flows/{name}", responses=_PUT_RESPONSES)
    def put_flow(name: str, flow: FlowChange, response: Response) -> views.Receipt:
        """Add a flow or replace it whole. It needs `src` and `dst`, and is safe to repeat."""
        commit = service.put_flow(name, flow.model_dump(exclude_unset=True), merge=False)
        return _acknowledge(response, commit, flow=name)

    @app.patch("/flows/{name}", responses=_WRITE_RESPONSES)
    def change_flow(name: str, flow: FlowChange, response: Response) -> views.Receipt:
        """Change the fields that are given."""
        commit = service.put_flow(name, flow.model_dump(exclude_unset=True), merge=True)
        return _acknowledge(response, commit, flow=name)

    @app.delete("/flows/{name}", responses=_WRITE_RESPONSES)
    def remove_flow(name: str, response: Response) -> views.Receipt:
        """Remove a flow. Its packets become best effort, or a wider flow's."""
        return _acknowledge(response, service.remove_flow(name))


def _add_group_routes(app: FastAPI, service: Service) -> None:
    @app.get("/groups")
    async def list_groups() -> views.GroupList:
        """List the configuration's groups, the API's, and those that only flows name."""
        desired = service.desired
        groups = await asyncio.to_thread(views.group_views, desired, service.supervisor.status)
        return views.GroupList(revision=desired.stored.revision, groups=list(groups.values()))

    @app.get("/groups/{name}")
    async def get_group(name: str) -> views.GroupView:
        """Show one group."""
        desired = service.desired
        find_group(desired, name)
        groups = await asyncio.to_thread(views.group_views, desired, service.supervisor.status)
        return groups[name]

    @app.post("/groups", status_code=201, responses=_WRITE_RESPONSES)
    def add_group(group: NamedGroup, response: Response) -> views.Receipt:
        """Add a group under a name that is not listed."""
        response.headers["Location"] = f"/groups/{group.name}"
        return _acknowledge(response, service.add_group(group), group=group.name)

    @app.put("/groups/{name}", responses=_PUT_RESPONSES)
    def put_group(name: str, group: GroupChange, response: Response) -> views.Receipt:
        """Add a group or replace it whole. It is safe to repeat."""
        commit = service.put_group(name, group.model_dump(exclude_unset=True), merge=False)
        return _acknowledge(response, commit, group=name)

    @app.patch("/groups/{name}", responses=_WRITE_RESPONSES)
    def change_group(name: str, group: GroupChange, response: Response) -> views.Receipt:
        """Change the fields that are given."""
        commit = service.put_group(name, group.model_dump(exclude_unset=True), merge=True)
        return _acknowledge(response, commit, group=name)

    @app.delete("/groups/{name}", responses=_WRITE_RESPONSES)
    def remove_group(name: str, response: Response) -> views.Receipt:
        """Take a group off the list. Its flows stay in it, with weight 1 and no limit."""
        return _acknowledge(response, service.remove_group(name))


def _add_policy_routes(app: FastAPI, service: Service) -> None:
    @app.get("/policy")
    async def get_policy() -> views.PolicyView:
        """Show the policy in force."""
        return views.policy_view(service.desired)

    @app.put("/policy", responses=_WRITE_RESPONSES)
    def set_policy(policy: PolicySpec, response: Response) -> views.Receipt:
        """Override the configuration's policy with an installed one."""
        return _acknowledge(response, service.set_policy(policy))

    @app.delete("/policy", responses=_WRITE_RESPONSES)
    def reset_policy(response: Response) -> views.Receipt:
        """Return to the configuration's policy."""
        return _acknowledge(response, service.set_policy(None))


def _add_monitoring_routes(app: FastAPI, service: Service, poller: RatePoller) -> None:
    exporter = PrometheusExporter(service, poller)

    @app.get("/allocation")
    def get_allocation() -> dict[str, Any]:
        """Show the allocation on the links that are up, as `fairmeter allocate --json` does, with explanations."""
        allocation = service.supervisor.engine.describe()
        for flow in allocation["flows"]:
            flow["explanation"] = flow.pop("reason")
        return allocation

    @app.get("/counters")
    async def get_counters() -> CountersView:
        """Show what the switches counted over the last interval."""
        return await asyncio.to_thread(counters_view, service, poller.sample)

    @app.get("/health", responses={503: {"model": views.Health, "description": "Not all is confirmed."}})
    async def get_health(response: Response) -> views.Health:
        """Show whether the switches hold what is stored."""
        health = views.health(service)
        response.status_code = 200 if health.confirmed else 503
        return health

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def get_metrics() -> Response:
        """Show the metrics for Prometheus."""
        return Response(await asyncio.to_thread(exporter.render), media_type=PROMETHEUS_MEDIA_TYPE)


def _faults(service: Service) -> Faults:
    """Return what the live view shows of `/health`. It has errors exactly when that is 503."""
    health = views.health(service)
    status = Status(
        errors=tuple(health.errors),
        drift=tuple(health.drift),
        disconnected=tuple(health.away),
        pending=tuple(health.pending),
        warnings=tuple(filter(None, [health.store_error, health.reload_error, *health.warnings])),
    )
    return faults_of(status)


def _acknowledge(
    response: Response, commit: Commit, *, flow: str | None = None, group: str | None = None
) -> views.Receipt:
    """Set the status of a write's `response`, and return its body. `flow` or `group` names what it wrote."""
    receipt = views.receipt(commit, flow=flow, group=group)
    added_flow = flow is not None and flow not in commit.before.flows
    added_group = group is not None and group not in commit.before.groups
    if not receipt.confirmed:
        response.status_code = 202
    elif added_flow or added_group:
        response.status_code = 201
    else:
        response.status_code = 200
    return receipt


async def _handle_error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):  # no such route or method
        cause = f"{error.detail.lower()}: {request.method} {request.url.path}; see /openapi.json"
        return _error_response(error.status_code, cause, error.headers)
    if isinstance(error, RequestValidationError) and request.method in READ_METHODS:  # it is about the query
        fault = error.errors()[0]
        return _error_response(422, f"{fault['loc'][-1]}: {fault['msg']}")
    if isinstance(error, RequestValidationError):
        collection = request.url.path.split("/")[1]
        faults = [{**fault, "loc": fault["loc"][1:]} for fault in error.errors()]  # each place starts with "body"
        error = validation_error(_BODY_MODELS[collection], Document(None), faults)
    for error_type, status in _HTTP_STATUSES.items():
        if isinstance(error, error_type):
            return _error_response(status, error)
    return _error_response(503, error)


def _error_response(status: int, cause: object, headers: Mapping[str, str] | None = None) -> Response:
    body = json.dumps({"error": str(cause)}) + "\n"
    return Response(body, status, headers, media_type="application/json")


class _RequestGuard:
    """ASGI middleware that refuses others' pages, clients without the token, and bodies that are large or not JSON."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app = app
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        is_batch = scope["path"] == "/flows" and scope["method"] in ("PUT", "PATCH")
        try:
            _check_client(scope["method"], headers, self._service)
            body = await _read_body(headers, receive, MAX_BATCH_BODY if is_batch else MAX_BODY)
            if scope["method"] in ("POST", "PUT", "PATCH"):
                await asyncio.to_thread(_check_json, headers, body)
        except HTTPException as error:
            response = _error_response(error.status_code, error.detail, error.headers)
            if error.status_code == 401 and (scope["method"], scope["path"]) == ("GET", "/"):
                response = page_response(401)
                response.headers.update(error.headers or {})
            await response(scope, receive, send)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay_body() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay_body, send)


def _check_client(method: str, headers: Headers, service: Service) -> None:
    """Refuse a client that may not make this request. A write needs the token, and a read only a configured one."""
    check_site(method, headers)
    config = service.desired.config
    token = service.token
    if token is not None and _has_token(headers, token):
        return
    is_open_read = method in READ_METHODS and config.token is None
    if is_open_read or not config.file.http.require_token:
        check_host(headers)
        return
    advice = "send the token as `Authorization: Bearer TOKEN`"
    if config.needs_own_token:
        advice += "; it is in the file `token` of the controller's state folder"
    raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})


def _has_token(headers: Headers, token: bytes) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    # Digests have one length, so the time that the comparison takes does not reveal the token's.
    given_digest = hashlib.sha256(given.strip().encode("latin-1")).digest()
    return hmac.compare_digest(given_digest, hashlib.sha256(token).digest()) and scheme.lower() == "bearer"


async def _read_body(headers: Headers, receive: Receive, limit: int) -> bytes:
    """Read a body of at most `limit` bytes. A chunked one states no length, so it is counted as it comes."""
    too_large = HTTPException(413, f"the body is larger than the limit of {limit} bytes")

    async def read_chunks() -> bytes:
        body = bytearray()
        while True:
            message = await receive()
            if message["type"] != "http.request":
                raise HTTPException(400, "the body was cut short")
            body += message.get("body", b"")
            if len(body) > limit:
                raise too_large
            if not message.get("more_body"):
                return bytes(body)

    if int(headers.get("content-length", 0)) > limit:
        raise too_large
    try:
        return await asyncio.wait_for(read_chunks(), BODY_TIMEOUT)
    except asyncio.TimeoutError:
        raise HTTPException(408, f"the body did not arrive in {BODY_TIMEOUT:g} s", {"Connection": "close"}) from None


def _check_json(headers: Headers, body: bytes) -> None:
    """Refuse a body unless it is a JSON object that could be stored and read again."""
    media_type = headers.get("content-type", "").partition(";")[0]
    if media_type.strip().lower() != "application/json":
        raise HTTPException(415, "send the body with `Content-Type: application/json`")
    try:
        data = parse_json(body.decode(), "body").data
        json.dumps(data, allow_nan=False, ensure_ascii=False).encode()  # fails on NaN and on lone surrogates
    except InputError as error:
        raise HTTPException(400, str(error)) from None
    except ValueError:
        raise HTTPException(400, "body: text must be UTF-8, and numbers finite") from None
    if not isinstance(data, dict):
        raise HTTPException(400, "body: must be a JSON object")
