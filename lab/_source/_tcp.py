"""The built-in source's TCP streams: real connections, kept full and counted by the receiver's kernel."""

from __future__ import annotations

import os
import select
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

_TCP_NOTSENT_LOWAT = 25
_TCP_INFO = struct.Struct("=52xII8xI28xI24xQ16xI44xQQI")
_CHUNK = 1 << 20
_FIRST_SEGMENTS = 4


class _Info(NamedTuple):
    """Some fields of the kernel's `struct tcp_info`."""

    last_data_recv: int  # ms ago, in order
    last_ack_recv: int  # ms ago, which a segment out of order sets
    rtt: int  # µs
    total_retrans: int
    bytes_received: int
    data_segs_in: int
    bytes_sent: int
    bytes_retrans: int
    dsack_dups: int


def _info(end: socket.socket) -> _Info:
    known = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return _Info(*_TCP_INFO.unpack(known.ljust(_TCP_INFO.size, b"\0")))


def _clamp_window(receiver: socket.socket) -> None:
    """Offer only a part of the buffer.

    Linux holds ACKs back while unread data shrinks the window. They would leave in bursts, at our ticks, and the
    bursts of data that answer them would overflow the flow's queue.
    """
    room = receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, room // 4)


def sender_state(sender: socket.socket) -> tuple[float, int]:
    """A TCP sender's smoothed round trip in seconds, or 0 before it has one, and the segments that it has resent."""
    info = _info(sender)
    return info.rtt / 1e6, info.total_retrans


@dataclass(eq=False)
class Connection:
    """`receiver` listens until the sender has connected. `block` is what the sender writes at a time.

    A transfer's sender has `unsent` bytes left to write. `read` is what the receiver has had, in order.
    """

    sender: socket.socket
    receiver: socket.socket
    payload: int
    block: memoryview
    unsent: int | None = None
    read: int = 0
    started: bool = False
    accepted: bool = False
    fault: str = ""

    def arrived(self) -> tuple[int, float]:
        """The payload that has arrived, and how many seconds ago the last of it did.

        A loss keeps what follows it from the reader, so this counts segments as they come, less the duplicates.
        """
        if not self.accepted:
            return 0, 0.0
        here, there = _info(self.receiver), _info(self.sender)
        segments = (here.data_segs_in - there.dsack_dups) % 2**32
        # A short segment would count as a full one, but never beyond what was sent.
        counted = min(segments * self.payload, there.bytes_sent - there.bytes_retrans)
        return max(counted, here.bytes_received), min(here.last_data_recv, here.last_ack_recv) / 1000


class Connections:
    """Sends and receives on all connections, whenever `serve` is called."""

    def __init__(self) -> None:
        self._ready = select.epoll()
        self._urgent = select.epoll()  # a transfer cannot wait for the next tick to connect, or to be seen to end
        self._ends: dict[int, tuple[socket.socket, Connection]] = {}  # by descriptor
        self._zeros, self._scratch = memoryview(bytes(_CHUNK)), bytearray(_CHUNK)

    def open(
        self,
        sender: socket.socket,
        receiver: socket.socket,
        payload: int,
        ahead: int,
        congestion: str,
        size: int | None,
    ) -> Connection:
        """Listen for a sender, which will keep `ahead` bytes waiting to go until it has written its `size`."""
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        sender.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, 2 * ahead)  # it is writable below half of this
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # nothing is sent after its end
        _clamp_window(receiver)
        receiver.listen(1)
        connection = Connection(sender, receiver, payload, self._zeros[: min(2 * ahead, _CHUNK)], size)
        self._watch(receiver, connection, select.EPOLLIN)
        return connection

    def start(self, connection: Connection) -> None:
        """Connect, unless that has been done. From then on only its host's shaper can hold it back."""
        if not connection.started:
            connection.started = True
            connection.sender.connect_ex(connection.receiver.getsockname())
            self._watch(connection.sender, connection, select.EPOLLOUT)

    def close(self, connection: Connection) -> None:
        """Close both ends, and leave nothing of them in the kernel."""
        for end in (connection.sender, connection.receiver):
            if end.fileno() in self._ends:
                self._forget(end)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.close()

    def wait(self, seconds: float) -> bool:
        """Sleep, unless a transfer needs to be served sooner. Returns whether one does."""
        return bool(select.select([self._urgent], [], [], seconds)[0] and self._urgent.poll(0))

    def serve(self) -> None:
        """Fill the senders that run low, and empty the receivers."""
        for descriptor, _ in self._ready.poll(0, len(self._ends) + 1):
            end, connection = self._ends[descriptor]
            try:
                with suppress(BlockingIOError):
                    if end is connection.sender:
                        self._fill(connection)
                    elif connection.accepted:
                        self._empty(connection)
                    else:
                        self._accept(connection)
            except OSError as error:
                connection.fault = connection.fault or os.strerror(error.errno or 0)
                self._forget(end)

    def _fill(self, connection: Connection) -> None:
        written = _CHUNK
        while written == _CHUNK and connection.unsent != 0:
            written = connection.sender.send(connection.block[: connection.unsent])
            if connection.unsent is not None:
                connection.unsent -= written
        if connection.unsent == 0:
            connection.sender.shutdown(socket.SHUT_WR)  # so that the receiver wakes at the last byte
            self._forget(connection.sender)

    def _empty(self, connection: Connection) -> None:
        if connection.read < _FIRST_SEGMENTS * connection.payload:  # at which a newer Linux lifts the clamp
            _clamp_window(connection.receiver)
        read = _CHUNK
        while read == _CHUNK:
            read = connection.receiver.recv_into(self._scratch, 0, socket.MSG_TRUNC)
            connection.read += read

    def _accept(self, connection: Connection) -> None:
        with connection.receiver as listener:
            connection.receiver, connection.accepted = listener.accept()[0], True
            self._forget(listener)
        connection.receiver.setblocking(False)
        self._watch(connection.receiver, connection, select.EPOLLIN)

    def _watch(self, end: socket.socket, connection: Connection, event: int) -> None:
        self._ends[end.fileno()] = end, connection
        self._ready.register(end, event)
        if connection.unsent is not None:
            self._urgent.register(end, (select.EPOLLRDHUP if connection.accepted else event) | select.EPOLLONESHOT)

    def _forget(self, end: socket.socket) -> None:
        self._ready.unregister(end)
        del self._ends[end.fileno()]
