"""Messages and streams of bytes over the one serial line between the host and the guest."""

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
from typing import Any

TERMINAL = -1  # a stream's number is otherwise that of its file descriptor
_HEADER = struct.Struct("!BiI")  # kind, stream, length
_MESSAGE, _DATA, _TAKEN, _REFUSED = range(4)


class Line:
    """One end of the line.

    A stream sends its next `chunk` of bytes only when the last has been taken. So one that nobody reads holds up
    no other, and what is under way has a bound.
    """

    def __init__(self, descriptor: int, chunk: int = 16384) -> None:
        self._descriptor, self._chunk, self._writing = descriptor, chunk, threading.Lock()
        self._chunks: dict[int, SimpleQueue[bytes]] = defaultdict(SimpleQueue)
        self._answers: dict[int, SimpleQueue[bool]] = defaultdict(SimpleQueue)

    def say(self, *message: object) -> None:
        """Send a message: a word, and what JSON can hold."""
        self._send(_MESSAGE, 0, json.dumps(message).encode())

    def messages(self) -> Iterator[list[Any]]:
        """The other end's messages, until it goes. Streams move only while this is being read."""
        with suppress(OSError), open(self._descriptor, "rb", closefd=False) as line:
            while len(header := line.read(_HEADER.size)) == _HEADER.size:
                kind, stream, length = _HEADER.unpack(header)
                if len(body := line.read(length)) < length:
                    return
                if kind == _MESSAGE:
                    yield json.loads(body)
                elif kind == _DATA:
                    self._chunks[stream].put(body)
                else:
                    self._answers[stream].put(kind == _TAKEN)

    def send_from(self, stream: int, source: int, resumes: Callable[[], bool] = lambda: False) -> threading.Thread:
        """Start to send what a descriptor gives. A pipe is closed if the other end can take no more.

        When the descriptor gives out, `resumes` may wait and say that it will give more.
        """
        answers = self._answers[stream]

        def pump() -> None:
            while (chunk := _read(source, self._chunk)) or resumes():
                if not chunk:
                    continue
                self._send(_DATA, stream, chunk)
                if not answers.get():
                    if stat.S_ISFIFO(os.fstat(source).st_mode):
                        os.close(source)
                    return
            self._send(_DATA, stream)

        thread = threading.Thread(target=pump, daemon=True)
        thread.start()
        return thread

    def deliver_to(self, stream: int, sink: int, *, pass_end: bool = True) -> None:
        """Start to write what arrives to a descriptor. With `pass_end`, its reader learns when the stream ends."""
        chunks = self._chunks[stream]

        def pump() -> None:
            while chunk := chunks.get():
                self._send(_TAKEN if _write(sink, chunk) else _REFUSED, stream)
            if pass_end:
                _end(sink)

        threading.Thread(target=pump, daemon=True).start()

    def _send(self, kind: int, stream: int, body: bytes = b"") -> None:
        with self._writing:
            _write(self._descriptor, _HEADER.pack(kind, stream, len(body)) + body)  # `messages` sees a broken line


def _read(descriptor: int, most: int) -> bytes:
    while True:
        try:
            return os.read(descriptor, most)
        except BlockingIOError:
            select([descriptor], [], [])
        except OSError:  # as a terminal does when it has been closed
            return b""


def _write(descriptor: int, data: bytes) -> bool:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select([], [descriptor], [])
        except OSError:
            return False
    return True


def _end(descriptor: int) -> None:
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            with socket.socket(fileno=os.dup(descriptor)) as copy:
                copy.shutdown(socket.SHUT_WR)
        else:
            os.close(descriptor)
