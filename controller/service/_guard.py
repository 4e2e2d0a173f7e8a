"""What every request must pass before the API sees it."""

from __future__ import annotations

import asyncio
import hashlib
import hmac
import json
import re
from collections.abc import Callable
from ipaddress import ip_address

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fairmeter._errors import InputError
from fairmeter.topos._input import parse_json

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
