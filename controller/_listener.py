"""Listening sockets, plain or with TLS, for the switches and for the HTTP API."""

from __future__ import annotations

import os
import selectors
import socket
import ssl
import threading
from collections.abc import Callable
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
