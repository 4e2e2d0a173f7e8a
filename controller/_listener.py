"""Listening sockets, plain or with TLS, for the switches and for the HTTP API."""

from __future__ import annotations

import os
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple, TypeVar

from fairmeter._errors import InputError, PrerequisiteError

_T = TypeVar("_T")
_HANDSHAKE_TIMEOUT = 10.0  # seconds
_BACKLOG = 1024  # connections


class ListenAddress(NamedTuple):
    """An address to listen on. With a `certificate` and its `key` it speaks TLS; with a `ca`, peers need one too."""

    host: str
    port: int
    certificate: str | None = None
    key: str | None = None
    ca: str | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach it."""
        return ip_address(self.host).is_loopback

    def open(self) -> socket.socket:
        """Start listening."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family, backlog=_BACKLOG)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error  # its own text repeats the address
            raise PrerequisiteError(f"cannot listen on {self}: {reason}") from None

    def tls(self) -> ssl.SSLContext | None:
        """Load the server's TLS context. Returns None if there is no certificate."""
        if self.certificate is None:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        files = f"{self.certificate} and {self.key} as a PEM certificate and its unencrypted key"
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
            if self.ca:
                files = f"{self.ca} as PEM certificates"
                context.load_verify_locations(self.ca)
                context.verify_mode = ssl.CERT_REQUIRED
        except OSError as error:
            raise InputError(f"cannot use {files}: {error.strerror}") from None
        return context


class ConnectionDeadlines:
    """The connections on which we wait for the peer, each with the time at which to give up. Any thread may use it.

    Giving up only shuts a connection down. Whoever serves it then sees its end, and closes it.
    """

    def __init__(self) -> None:
        self._deadlines: dict[socket.socket, float] = {}  # on the monotonic clock, in the order they were set

    def __len__(self) -> int:
        return len(self._deadlines)

    def set(self, connection: socket.socket, seconds: float) -> None:
        """Give a connection so many seconds from now."""
        self.clear(connection)
        self._deadlines[connection] = time.monotonic() + seconds

    def clear(self, connection: socket.socket) -> None:
        """Take away a connection's deadline, if it has one."""
        self._deadlines.pop(connection, None)

    def close_overdue(self) -> None:
        """Give up on the connections whose time has passed."""
        now = time.monotonic()
        for connection, deadline in self._deadlines.copy().items():
            if deadline <= now:
                self._give_up(connection)

    def close_oldest(self) -> socket.socket | None:
        """Give up on the connection that has waited longest, and return it. Returns None if none waits."""
        oldest = next(iter(self._deadlines.copy()), None)
        if oldest:
            self._give_up(oldest)
        return oldest

    def _give_up(self, connection: socket.socket) -> None:
        self.clear(connection)
        with suppress(OSError):  # it has ended already
            connection.shutdown(socket.SHUT_RDWR)


class SharedTls:
    """A TLS connection that one thread reads while another writes, which OpenSSL alone does not allow."""

    def __init__(self, context: ssl.SSLContext, plain: socket.socket) -> None:
        plain.settimeout(_HANDSHAKE_TIMEOUT)
        self._socket = context.wrap_socket(plain, server_side=True)
        self._socket.setblocking(False)
        self._lock = threading.Lock()
        self._timeout: float | None = None
        self.setsockopt = self._socket.setsockopt
        self.getpeername = self._socket.getpeername

    def settimeout(self, seconds: float | None) -> None:
        """Limit how long `recv` and `sendall` wait."""
        self._timeout = seconds

    def recv(self, size: int) -> bytes:
        """Wait for data, and return up to `size` bytes."""
        return self._when_ready(partial(self._socket.recv, size))

    def sendall(self, data: bytes) -> None:
        """Send all of `data`."""
        rest = memoryview(data)
        while rest:
            sent = self._when_ready(partial(self._socket.send, rest))
            rest = rest[sent:]

    def shutdown(self, how: int) -> None:
        """Shut down the underlying socket. `SSLSocket.shutdown` would carry on without TLS."""
        socket.socket.shutdown(self._socket, how)

    def close(self) -> None:
        """Close the connection."""
        with self._lock:
            self._socket.close()

    def _when_ready(self, attempt: Callable[[], _T]) -> _T:
        """Retry an operation until it does not block. The lock is not held while waiting."""
        while True:
            try:
                with self._lock:
                    return attempt()
            except ssl.SSLWantReadError:
                self._wait(selectors.EVENT_READ)
            except ssl.SSLWantWriteError:
                self._wait(selectors.EVENT_WRITE)
            except ssl.SSLError as error:  # which Ryu would retry for ever
                raise ConnectionError(str(error)) from error

    def _wait(self, event: int) -> None:
        with selectors.DefaultSelector() as selector:
            try:
                selector.register(self._socket, event)
            except ValueError:
                raise ConnectionError("the connection is closed") from None
            if not selector.select(self._timeout):
                raise TimeoutError
