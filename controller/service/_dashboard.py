"""The routes of the live page, and a server that has only those, for `run --dashboard` and `mn --dashboard`."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

from fastapi import FastAPI, Query, Response
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, HTMLResponse, JSONResponse
from starlette.types import Receive, Scope, Send

from fairmeter._errors import FairmeterError
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._monitor._live import MAX_ROWS, Json, LiveQuery, Order
from fairmeter.controller.service._browsers import check_host, check_site
from fairmeter.controller.service._http import serve_http
from fairmeter.report._live_page import add_positions, live_page, plotly_file

_MAX_QUERY_TEXT = 1000  # characters


def page_response(status: int = 200) -> Response:
    """Return the page. It holds no data, so with status 401 it can also ask for the token."""
    page = live_page()
    headers = {"Content-Security-Policy": page.security_policy, "X-Content-Type-Options": "nosniff"}
    return HTMLResponse(page.text, status, headers)


def add_dashboard_routes(app: FastAPI, answer: Callable[[LiveQuery], Json | None]) -> None:
    """Add the page, its library and its data. `answer` is `LiveView.answer`, here or in another process."""

    @app.get("/", include_in_schema=False)
    async def get_page() -> Response:
        return page_response()

    @app.get("/plotly.js", include_in_schema=False)
    async def get_plotly() -> Response:
        return FileResponse(plotly_file(), media_type="text/javascript")

    def render(query: LiveQuery) -> Response:
        try:
            view = answer(query)
        except FairmeterError:  # the lab has ended
            view = None
        if view is None:
            return JSONResponse({"error": "the network is not running"}, 503)
        if query.charts:
            add_positions(view)
        return Response(json.dumps(view), headers={"Cache-Control": "no-store"}, media_type="application/json")

    @app.get("/live", include_in_schema=False)
    async def get_live(
        search: Annotated[str, Query(max_length=_MAX_QUERY_TEXT)] = "",
        order: Order = "given",
        rows: Annotated[int, Query(ge=0, le=MAX_ROWS)] = LiveQuery.rows,
        flow: Annotated[str, Query(max_length=_MAX_QUERY_TEXT)] = "",
        group: Annotated[str, Query(max_length=_MAX_QUERY_TEXT)] = "",
        charts: bool = False,
    ) -> Response:
        return await asyncio.to_thread(render, LiveQuery(search, order, rows, flow, group, charts))


@contextmanager
def serve_dashboard(port: int, answer: Callable[[LiveQuery], Json | None]) -> Iterator[str]:
    """Serve the page from a thread, on a loopback `port` or with 0 on a free one. Yields its URL."""
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    add_dashboard_routes(app, answer)

    async def guarded_app(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        try:
            check_site(scope["method"], headers)
            check_host(headers)
        except HTTPException as error:
            await JSONResponse({"error": error.detail}, error.status_code)(scope, receive, send)
        else:
            await app(scope, receive, send)

    listener = ListenAddress("127.0.0.1", port)
    with listener.open() as bound, serve_http(guarded_app, bound, listener):
        yield f"http://{ListenAddress(*bound.getsockname())}/"
