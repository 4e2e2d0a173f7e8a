"""The generator's TCP streams: real connections, kept full and counted by the receiver's kernel."""

from __future__ import annotations

import select
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

_TCP_NOTSENT_LOWAT = 25
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER, with no time: nothing is sent after the socket is closed
_CHUNK_BYTES = 1 << 20  # the most that one call writes or reads
_WINDOW_DIVISOR = 4  # a receiver advertises a quarter of its buffer
_UNCLAMPING_SEGMENTS = 4  # during a connection's first few, a newer Linux lifts the clamp on the window


class _TcpInfo(NamedTuple):
    """Some fields of the kernel's `struct tcp_info`."""

    last_data_recv: int  # ms since a segment came in order
    last_ack_recv: int  # ms; a segment out of order also sets this
    rtt: int  # µs
    total_retrans: int
    bytes_received: int
    data_segs_in: int
    bytes_sent: int
    bytes_retrans: int
    dsack_dups: int


_TCP_INFO_LAYOUT = struct.Struct("=52xII8xI28xI24xQ16xI44xQQI")


def _tcp_info(end: socket.socket) -> _TcpInfo:
    data = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_LAYOUT.size)
    return _TcpInfo(*_TCP_INFO_LAYOUT.unpack(data.ljust(_TCP_INFO_LAYOUT.size, b"\0")))  # an old kernel's is shorter


def sender_state(sender: socket.socket) -> tuple[float, int]:
    """Return a TCP sender's smoothed round trip in seconds, or 0 before it has one, and its retransmitted segments."""
    info = _tcp_info(sender)
    return info.rtt / 1e6, info.total_retrans


def _clamp_window(receiver: socket.socket) -> None:
    """Advertise only a part of the buffer.

    Linux holds ACKs back while unread data shrinks the window. They would leave in bursts, at our ticks, and the
    bursts of data that answer them would overflow the flow's queue.
    """
    buffer_bytes = receiver.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, buffer_bytes // _WINDOW_DIVISOR)


@dataclass(eq=False)
class TcpConnection:
    """Both ends of a TCP stream."""

    sender: socket.socket
    receiver: socket.socket  # the listening socket until it has `accepted`
    segment_bytes: int  # of payload
    block: memoryview  # what the sender writes at a time
    unsent_bytes: int | None  # of a transfer; None for an endless stream
    read_bytes: int = 0
    started: bool = False
    accepted: bool = False
    error: str = ""

    def arrived(self) -> tuple[int, float]:
        """Return the bytes of payload that have arrived, and the seconds since the last of them did.

        A loss keeps what follows it from the reader, so this counts segments as they come, less the duplicates.
        """
        if not self.accepted:
            return 0, 0.0
        receiver, sender = _tcp_info(self.receiver), _tcp_info(self.sender)
        segments = (receiver.data_segs_in - sender.dsack_dups) % 2**32
        # A short segment counts as a full one, but never beyond what was sent.
        counted_bytes = min(segments * self.segment_bytes, sender.bytes_sent - sender.bytes_retrans)
        idle_ms = min(receiver.last_data_recv, receiver.last_ack_recv)
        return max(counted_bytes, receiver.bytes_received), idle_ms / 1000


class TcpConnections:
    """Sends and receives on all connections, whenever `serve` is called."""

    def __init__(self) -> None:
        self._ready = select.epoll()
        self._transfer_events = select.epoll()  # a transfer cannot wait for the next tick to connect or to end
        self._watched: dict[int, tuple[socket.socket, TcpConnection]] = {}  # by descriptor
        self._zeros = memoryview(bytes(_CHUNK_BYTES))
        self._scratch = bytearray(_CHUNK_BYTES)

    def open(
        self,
        sender: socket.socket,
        receiver: socket.socket,
        *,
        segment_bytes: int,
        backlog_bytes: int,
        congestion: str,
        size: int | None,
    ) -> TcpConnection:
        """Listen for a sender, which will keep `backlog_bytes` waiting to go until it has written its `size`."""
        low_water = 2 * backlog_bytes  # the socket is writable below half of this
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        sender.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, low_water)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        _clamp_window(receiver)
        receiver.listen(1)
        connection = TcpConnection(sender, receiver, segment_bytes, block=self._zeros[:low_water], unsent_bytes=size)
        self._watch(receiver, connection, select.EPOLLIN)
        return connection

    def connect(self, connection: TcpConnection) -> None:
        """Connect, unless that has been done. From then on only its host's shaper can hold the sender back."""
        if not connection.started:
            connection.started = True
            connection.sender.connect_ex(connection.receiver.getsockname())
            self._watch(connection.sender, connection, select.EPOLLOUT)

    def close(self, connection: TcpConnection) -> None:
        """Close both ends, and leave nothing of them in the kernel."""
        for end in (connection.sender, connection.receiver):
            if end.fileno() in self._watched:
                self._unwatch(end)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            end.close()

    def wait_for_transfer(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for a transfer to need `serve`, and return whether one does."""
        readable, _, _ = select.select([self._transfer_events], [], [], timeout)  # finer than epoll's milliseconds
        return bool(readable and self._transfer_events.poll(0))

    def serve(self) -> None:
        """Write to the senders that run low, and read from the receivers."""
        for descriptor, _ in self._ready.poll(0, len(self._watched) + 1):
            end, connection = self._watched[descriptor]
            try:
                with suppress(BlockingIOError):
                    if end is connection.sender:
                        self._write(connection)
                    elif connection.accepted:
                        self._read(connection)
                    else:
                        self._accept(connection)
            except OSError as error:
                if not connection.error:
                    connection.error = error.strerror or str(error)
                self._unwatch(end)

    def _write(self, connection: TcpConnection) -> None:
        written = _CHUNK_BYTES
        while written == _CHUNK_BYTES and connection.unsent_bytes != 0:
            written = connection.sender.send(connection.block[: connection.unsent_bytes])
            if connection.unsent_bytes is not None:
                connection.unsent_bytes -= written
        if connection.unsent_bytes == 0:
            connection.sender.shutdown(socket.SHUT_WR)  # so that the receiver wakes at the last byte
            self._unwatch(connection.sender)

    def _read(self, connection: TcpConnection) -> None:
        if connection.read_bytes < _UNCLAMPING_SEGMENTS * connection.segment_bytes:
            _clamp_window(connection.receiver)
        read = _CHUNK_BYTES
        while read == _CHUNK_BYTES:
            read = connection.receiver.recv_into(self._scratch, 0, socket.MSG_TRUNC)
            connection.read_bytes += read

    def _accept(self, connection: TcpConnection) -> None:
        with connection.receiver as listening:
            connection.receiver, _ = listening.accept()
            connection.accepted = True
            self._unwatch(listening)
        connection.receiver.setblocking(False)
        self._watch(connection.receiver, connection, select.EPOLLIN)

    def _watch(self, end: socket.socket, connection: TcpConnection, event: int) -> None:
        self._watched[end.fileno()] = end, connection
        self._ready.register(end, event)
        if connection.unsent_bytes is not None:
            urgent_event = select.EPOLLRDHUP if connection.accepted else event
            self._transfer_events.register(end, urgent_event | select.EPOLLONESHOT)

    def _unwatch(self, end: socket.socket) -> None:
        self._ready.unregister(end)
        del self._watched[end.fileno()]
