"""Clients that are idle, slow or many, against the real HTTP server; and the limit on repeats in the log."""

import asyncio
import logging
import socket
import time
from contextlib import ExitStack

import httpx
import pytest
from starlette.requests import Request
from starlette.responses import Response
from support import wait_for

from fairmeter.controller._listener import ListenAddress
from fairmeter.controller.service import _dashboard, _http, _log

LARGE = 32 << 20  # bytes, which is more than the sockets' buffers hold
REQUEST = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"


async def app(scope, receive, send):
    request = Request(scope, receive)
    await request.body()
    if request.url.path == "/slow":
        await asyncio.sleep(1)
    await Response(bytes(LARGE) if request.url.path == "/large" else b"well")(scope, receive, send)


class Server:
    def __init__(self, stack):
        self._stack = stack
        listener = ListenAddress("127.0.0.1", 0)
        bound = stack.enter_context(listener.open())
        self._address = bound.getsockname()
        stack.enter_context(_http.serve_http(app, bound, listener))

    def connect(self, sent=b""):
        client = self._stack.enter_context(socket.create_connection(self._address, timeout=5))
        client.sendall(sent)
        return client

    def get(self, path="/"):
        return httpx.get(f"http://127.0.0.1:{self._address[1]}{path}", trust_env=False).text


@pytest.fixture
def serve(monkeypatch):
    def start(**limits):
        for name, value in {"_SWEEP_INTERVAL": 0.05, **limits}.items():
            monkeypatch.setattr(_http, name, value)
        return Server(stack)

    with ExitStack() as stack:
        yield start


def read_to_end(client):
    return b"".join(iter(lambda: client.recv(1 << 20), b""))


def test_a_client_that_stalls_at_any_stage_is_closed_and_a_slow_answer_is_not(serve):
    server = serve(REQUEST_TIMEOUT=0.3, TRANSFER_TIMEOUT=0.3)
    half_a_body = b"PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"
    stalled = [server.connect(sent) for sent in (b"", REQUEST[:10], half_a_body)]
    second_request = server.connect(REQUEST + REQUEST[:10])
    not_reading = server.connect(REQUEST.replace(b"/ ", b"/large ", 1))
    assert server.get("/slow") == "well"
    assert [read_to_end(client) for client in stalled] == [b"", b"", b""]
    assert read_to_end(second_request).endswith(b"well")
    assert len(read_to_end(not_reading)) < LARGE


def test_idle_clients_make_way_for_others_but_a_request_under_way_does_not(serve):
    server = serve(MAX_CONNECTIONS=8)
    under_way = server.connect(REQUEST.replace(b"/ ", b"/slow ", 1))
    time.sleep(0.2)
    idle = [server.connect() for _ in range(40)]
    assert server.get() == "well"
    assert {client.recv(1) for client in idle[:30]} == {b""}
    assert under_way.recv(100).startswith(b"HTTP/1.1 200")


def test_the_dashboard_of_a_run_closes_idle_clients_too(monkeypatch):
    monkeypatch.setattr(_http, "REQUEST_TIMEOUT", 0.1)
    monkeypatch.setattr(_http, "_SWEEP_INTERVAL", 0.05)
    with _dashboard.serve_dashboard(0, lambda _: None) as url:
        with socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=5) as idle:
            assert read_to_end(idle) == b""
        assert httpx.get(f"{url}live", trust_env=False).status_code == 503


def test_a_repeated_error_is_counted_and_changes_of_state_all_pass(monkeypatch):
    def passed(level, message, *arguments):
        record = logging.LogRecord("fairmeter", level, "", 0, message, arguments, None)
        return record.getMessage() if limit.filter(record) else None

    monkeypatch.setattr(_log, "REPEAT_WINDOW", 1.0)
    limit = _log.RepeatLimit()
    lines = [passed(logging.ERROR, "refused port %d", 40000 + repeat) for repeat in range(105)]
    assert lines[3:6] == ["refused port 40003", "refused port 40004 (repeats are left out for up to 1 s)", None]
    assert not any(lines[5:]) and passed(logging.ERROR, "another error")
    assert all(passed(logging.INFO, "link s1:10 - s2:10 is down") for _ in range(20))
    assert "earlier repeats were left out" in wait_for(lambda: passed(logging.ERROR, "refused port 50000"))
