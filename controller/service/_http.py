"""Serves an ASGI application so that idle and slow clients cannot shut others out.

uvicorn speaks HTTP, but it accepts connections without limit, and waits for ever for a request or for a client to
read. So connections are accepted here. Each has a deadline whenever it is the client's turn, and when there are too
many, the one that has kept us waiting longest is closed.
"""

from __future__ import annotations

import asyncio
import logging
import resource
import socket
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from fairmeter.controller._listener import ConnectionDeadlines, ListenAddress

REQUEST_TIMEOUT = 10.0  # seconds from connecting to the end of the request's headers
TRANSFER_TIMEOUT = 30.0  # seconds to send a body; or to read a reply, and send the next request's headers
MAX_CONNECTIONS = 512
_MAX_SHARE_OF_FILES = 0.5  # of the process's limit on open files, so that the store can still be written
_SHUTDOWN_TIMEOUT = 1.0  # seconds for the requests under way at a stop
_SWEEP_INTERVAL = 1.0  # seconds between checks of the deadlines
_ACCEPT_RETRY = 0.1  # seconds
_LOG = logging.getLogger("fairmeter.service")


@contextmanager
def serve_http(
    app: ASGIApp,
    bound: socket.socket,
    listener: ListenAddress,
    *,
    background: Callable[[], Coroutine[None, None, None]] | None = None,
    on_exit: Callable[[], None] = lambda: None,
) -> Iterator[None]:
    """Serve `app` from a thread, where uvicorn leaves signals alone.

    Args:
        bound: the socket that `listener` has opened.
        background: runs on the server's event loop for as long as it serves.
        on_exit: is called when the server has ended, for whatever reason.
    """
    server = _Server(app, bound, listener)

    async def serve_with_background() -> None:
        task = asyncio.create_task(background()) if background else None
        await server.serve()
        if task:
            task.cancel()

    def run() -> None:
        try:
            asyncio.run(serve_with_background())
        finally:
            on_exit()

    thread = threading.Thread(target=run, name="fairmeter-http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.stop()
        thread.join(_SHUTDOWN_TIMEOUT)


class _Server:
    """Accepts connections, hands them to uvicorn, and keeps their deadlines."""

    def __init__(self, app: ASGIApp, bound: socket.socket, listener: ListenAddress) -> None:
        self._app = app
        self._bound = bound
        self._tls = listener.tls()
        settings = uvicorn.Config(
            self._handle_request,
            interface="asgi3",
            log_config=None,
            access_log=False,  # so that no token can reach the log
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
        )
        self._uvicorn = uvicorn.Server(settings)
        self._deadlines = ConnectionDeadlines()
        self._connections: set[socket.socket] = set()
        self._handshakes: set[asyncio.Task[None]] = set()  # asyncio keeps only weak references to tasks
        max_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._max_connections = min(MAX_CONNECTIONS, int(max_files * _MAX_SHARE_OF_FILES))

    async def serve(self) -> None:
        """Serve until `stop` is called."""
        self._bound.setblocking(False)
        self._bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
        loops = (self._uvicorn.serve(sockets=[]), self._accept(), self._sweep())
        ended, running = await asyncio.wait(map(asyncio.create_task, loops), return_when=asyncio.FIRST_COMPLETED)
        for task in running:
            task.cancel()
        for task in ended:
            task.result()

    def stop(self) -> None:
        """Have `serve` return, once the requests under way are answered. Any thread may call this."""
        self._uvicorn.should_exit = True

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._make_room()
            try:
                connection, _ = await loop.sock_accept(self._bound)
            except OSError as error:
                _LOG.warning("cannot accept an HTTP client: %s", error)
                await asyncio.sleep(_ACCEPT_RETRY)
                continue
            self._connections.add(connection)
            self._deadlines.set(connection, REQUEST_TIMEOUT)
            task = asyncio.create_task(self._hand_over(connection))
            self._handshakes.add(task)
            task.add_done_callback(self._handshakes.discard)
            await asyncio.sleep(0)  # accepting does not yield while clients are queued

    async def _make_room(self) -> None:
        """Return once there is room for a connection. Only one that waits for its client is closed for that."""
        if len(self._connections) >= self._max_connections:
            self._forget_closed()
        while len(self._connections) >= self._max_connections:
            if closed := self._deadlines.close_oldest():
                _LOG.warning("there are %d HTTP connections, so idle ones are closed early", self._max_connections)
                self._connections.discard(closed)
            else:
                await asyncio.sleep(_ACCEPT_RETRY)
                self._forget_closed()

    async def _hand_over(self, connection: socket.socket) -> None:
        """Make the TLS handshake, if any, and give a connection to uvicorn."""
        server = self._uvicorn
        protocol = partial(H11Protocol, server.config, server.server_state, app_state={"connection": connection})
        try:
            await asyncio.get_running_loop().connect_accepted_socket(protocol, connection, ssl=self._tls)
        except OSError:  # the client has gone, or does not speak TLS
            connection.close()

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_INTERVAL)
            self._deadlines.close_overdue()
            self._forget_closed()

    def _forget_closed(self) -> None:
        for connection in [connection for connection in self._connections if connection.fileno() < 0]:
            self._connections.remove(connection)
            self._deadlines.clear(connection)

    async def _handle_request(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Call the application. There is no deadline from the end of the request to the start of the reply."""
        connection = scope["state"]["connection"]

        async def receive_in_time() -> Message:
            self._deadlines.set(connection, TRANSFER_TIMEOUT)
            message = await receive()
            self._deadlines.clear(connection)
            return message

        async def send_in_time(message: Message) -> None:
            self._deadlines.set(connection, TRANSFER_TIMEOUT)
            await send(message)

        self._deadlines.clear(connection)
        await self._app(scope, receive_in_time, send_in_time)
