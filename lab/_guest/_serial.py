"""The protocol between the relay and the guest: the job, and messages and byte streams over one serial line."""

from __future__ import annotations

import json
import os
import socket
import stat
import struct
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import SimpleQueue
from select import select
from typing import Any, TypedDict

STDIN, STDOUT, STDERR = range(3)
TERMINAL = -1  # a stream's number is otherwise that of its file descriptor
_HEADER = struct.Struct("!BiI")  # kind, stream, length
_MESSAGE, _DATA, _ACK, _NACK = range(4)  # kinds of frame; empty data ends a stream


class GuestJob(TypedDict):
    """What the guest is to run, and in what surroundings. It is passed in a JSON file."""

    command: list[str]
    environment: dict[str, str]
    cwd: str
    umask: int
    hostname: str
    writable: list[str]  # folders
    ignored_signals: list[int]
    sockets: list[int]  # the descriptors that are inherited sockets
    terminals: list[int]  # the standard descriptors that are the terminal
    window_size: list[int]  # the bytes of a `struct winsize`
    stderr_is_stdout: bool  # then they share a stream, so that their lines keep their order
    seed: int | None  # of the random numbers in virtual time; None in real time


class SerialLine:
    """One end of the line.

    A stream sends its next `chunk_bytes` only when the last chunk is acknowledged. So a stream that nobody reads holds
    up no other, and the bytes in flight are bounded.
    """

    def __init__(self, descriptor: int, chunk_bytes: int = 16384) -> None:
        self._descriptor = descriptor
        self._chunk_bytes = chunk_bytes
        self._write_lock = threading.Lock()
        self._chunks: dict[int, SimpleQueue[bytes]] = defaultdict(SimpleQueue)
        self._acks: dict[int, SimpleQueue[bool]] = defaultdict(SimpleQueue)

    def send_message(self, name: str, *arguments: object) -> None:
        """Send a message, with arguments that JSON can hold."""
        self._send_frame(_MESSAGE, 0, json.dumps([name, *arguments]).encode())

    def messages(self) -> Iterator[list[Any]]:
        """Yield the other end's messages, until it closes. Streams move only while this is being read."""
        with suppress(OSError), open(self._descriptor, "rb", closefd=False) as line:
            while True:
                header = line.read(_HEADER.size)
                if len(header) < _HEADER.size:
                    return
                kind, stream, length = _HEADER.unpack(header)
                body = line.read(length)
                if len(body) < length:
                    return
                if kind == _MESSAGE:
                    yield json.loads(body)
                elif kind == _DATA:
                    self._chunks[stream].put(body)
                else:
                    self._acks[stream].put(kind == _ACK)

    def send_from(self, stream: int, source: int, retry: Callable[[], bool] = lambda: False) -> threading.Thread:
        """Start a thread that sends what it reads from `source`. A pipe is closed if the other end takes no more.

        When a read gives nothing, `retry` may wait and return True to have it read again.
        """
        acks = self._acks[stream]

        def copy() -> None:
            while True:
                chunk = _read(source, self._chunk_bytes)
                if not chunk and retry():
                    continue
                self._send_frame(_DATA, stream, chunk)
                if not chunk:
                    return
                if not acks.get():
                    if stat.S_ISFIFO(os.fstat(source).st_mode):
                        os.close(source)
                    return

        thread = threading.Thread(target=copy, daemon=True)
        thread.start()
        return thread

    def deliver_to(self, stream: int, sink: int, *, pass_eof: bool = True) -> None:
        """Start a thread that writes what arrives to `sink`. With `pass_eof`, its reader sees the stream end."""
        chunks = self._chunks[stream]

        def copy() -> None:
            while chunk := chunks.get():
                written = _write(sink, chunk)
                self._send_frame(_ACK if written else _NACK, stream)
            if pass_eof:
                _close_for_writing(sink)

        threading.Thread(target=copy, daemon=True).start()

    def _send_frame(self, kind: int, stream: int, body: bytes = b"") -> None:
        with self._write_lock:
            _write(self._descriptor, _HEADER.pack(kind, stream, len(body)) + body)  # `messages` sees a broken line


def _read(descriptor: int, max_bytes: int) -> bytes:
    while True:
        try:
            return os.read(descriptor, max_bytes)
        except BlockingIOError:
            select([descriptor], [], [])
        except OSError:  # as from a terminal that has been closed
            return b""


def _write(descriptor: int, data: bytes) -> bool:
    """Write all the data, and return whether that worked."""
    while data:
        try:
            written = os.write(descriptor, data)
        except BlockingIOError:
            select([], [descriptor], [])
        except OSError:
            return False
        else:
            data = data[written:]
    return True


def _close_for_writing(descriptor: int) -> None:
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            with socket.socket(fileno=os.dup(descriptor)) as duplicate:
                duplicate.shutdown(socket.SHUT_WR)
        else:
            os.close(descriptor)
