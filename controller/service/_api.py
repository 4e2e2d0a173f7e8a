"""The HTTP API."""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import json
import re
from collections.abc import Callable
from importlib.metadata import version
from ipaddress import ip_address
from typing import Annotated, Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, SkipValidation
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairmeter._errors import FairmeterError, InputError
from fairmeter.controller.service import _views as views
from fairmeter.controller.service._counters import MEDIA_TYPE, Counters, Metrics, Sampler, counters
from fairmeter.controller.service._schema import (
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
from fairmeter.controller.service._service import (
    ConflictError,
    MissingError,
    Outcome,
    RefusedError,
    Service,
    StoreError,
    find_group,
)
from fairmeter.topos._input import Document, parse_json

MAX_BODY, MAX_BATCH_BODY = 65536, 8 << 20  # bytes: of any write, and of one of many flows
_BODY_TIME = 10.0  # seconds
_HOST = re.compile(r"(?:\[([0-9a-f:]+)\]|([^:]+))(?::[0-9]+)?")


def refusal(status: int, cause: object, headers: dict[str, str] | None = None) -> Response:
    """An error as the API reports it."""
    return Response(json.dumps({"error": str(cause)}) + "\n", status, headers, "application/json")


class Guard:
    """Turns away web pages, clients without the token if there is one, and bodies that are large or not JSON."""

    def __init__(self, app: ASGIApp, token: Callable[[], bytes | None]) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        try:
            _check_sender(headers, self._token())
            is_batch = scope["path"] == "/flows" and scope["method"] in ("PUT", "PATCH")
            body = await _body(headers, receive, MAX_BATCH_BODY if is_batch else MAX_BODY)
            if scope["method"] in ("POST", "PUT", "PATCH"):
                await asyncio.to_thread(_check_json, headers, body)
        except HTTPException as error:
            await refusal(error.status_code, error.detail, dict(error.headers or {}))(scope, receive, send)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send)


def _check_sender(headers: Headers, token: bytes | None) -> None:
    # We serve no page, so none has any business here. `none` is an address that the user typed.
    if "origin" in headers or headers.get("sec-fetch-site", "none") != "none":
        raise HTTPException(403, "requests from web pages are refused")
    if token is None:
        # A page can point its own name at loopback, but the browser still sends that name.
        if not _is_loopback(headers.get("host", "")):
            raise HTTPException(403, "without a token, the Host header must be localhost or a loopback address")
        return
    scheme, _, given = headers.get("authorization", "").partition(" ")
    digests = (hashlib.sha256(each).digest() for each in (given.strip().encode("latin-1"), token))  # of one length
    if not hmac.compare_digest(*digests) or scheme.lower() != "bearer":
        raise HTTPException(401, "send the token as `Authorization: Bearer TOKEN`", {"WWW-Authenticate": "Bearer"})


def _is_loopback(host: str) -> bool:
    found = _HOST.fullmatch(host.lower())
    try:
        return found is not None and (found[2] == "localhost" or ip_address(found[1] or found[2]).is_loopback)
    except ValueError:
        return False


async def _body(headers: Headers, receive: Receive, limit: int) -> bytes:
    """A chunked body states no length, so it is counted as it comes."""
    too_large = HTTPException(413, f"the body is larger than the limit of {limit} bytes")

    async def read() -> bytes:
        body, more = bytearray(), True
        while more:
            message = await receive()
            if message["type"] != "http.request":
                raise HTTPException(400, "the body was cut short")
            body += message.get("body", b"")
            more = message.get("more_body", False)
            if len(body) > limit:
                raise too_large
        return bytes(body)

    if int(headers.get("content-length", 0)) > limit:
        raise too_large
    try:
        return await asyncio.wait_for(read(), _BODY_TIME)
    except asyncio.TimeoutError:
        raise HTTPException(408, f"the body did not arrive in {_BODY_TIME:g} s", {"Connection": "close"}) from None


def _check_json(headers: Headers, body: bytes) -> None:
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "send the body with `Content-Type: application/json`")
    try:
        data = parse_json(body.decode(), "body").data
        json.dumps(data, allow_nan=False, ensure_ascii=False).encode()
    except InputError as error:
        raise HTTPException(400, str(error)) from None
    except ValueError:
        raise HTTPException(400, "body: text must be UTF-8, and numbers finite") from None
    if not isinstance(data, dict):
        raise HTTPException(400, "body: must be a JSON object")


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
    async def get_counters() -> Counters:
        """What the switches counted over the last interval."""
        return await asyncio.to_thread(counters, service, sampler.sample)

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
