"""The generator's TCP streams: real connections, kept full and counted by the receiver's kernel.

Only the network may limit a connection. Its buffers are as large as TCP can use, and take memory only for what they
hold. Low-water marks wake us for large reads and writes, and at no other time.
"""

from __future__ import annotations

import select
import socket
import struct
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from fairmeter.system.ovs import force_buffers

_TCP_NOTSENT_LOWAT = 25
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER, with no time: nothing is sent after the socket is closed
MAX_BUFFER_BYTES = (1 << 30) - 1  # the most that Linux takes, and TCP's largest window
MAX_BATCH_BYTES = 8 << 20


class _TcpInfo(NamedTuple):
    """Some fields of the kernel's `struct tcp_info`."""

    last_data_sent: int  # ms since
    last_data_recv: int  # ms since a segment came in order
    last_ack_recv: int  # ms; a segment out of order also sets this
    rtt: int  # µs
    total_retrans: int
    bytes_received: int
    notsent_bytes: int
    data_segs_in: int
    rwnd_limited: int  # µs for which the receiver's window held the sender back
    sndbuf_limited: int  # µs for which its own buffer did
    bytes_sent: int
    bytes_retrans: int
    dsack_dups: int

    @property
    def buffer_limited_seconds(self) -> float:
        """For how long the buffer of either end has held the sender back."""
        return (self.rwnd_limited + self.sndbuf_limited) / 1e6


_TCP_INFO_LAYOUT = struct.Struct("=44xI4xII8xI28xI24xQ8xI4xI20xQQ8xQQI")


def _tcp_info(end: socket.socket) -> _TcpInfo:
    data = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_LAYOUT.size)
    return _TcpInfo(*_TCP_INFO_LAYOUT.unpack(data.ljust(_TCP_INFO_LAYOUT.size, b"\0")))  # an old kernel's is shorter


def sender_state(sender: socket.socket) -> tuple[float, int, float]:
    """Return the `rtt`, `retransmits` and `host_limited_seconds` of a `TcpState`, for another program's sender."""
    info = _tcp_info(sender)
    return info.rtt / 1e6, info.total_retrans, info.buffer_limited_seconds


class TcpState(NamedTuple):
    """What the kernel says of a connection. Totals are since it connected."""

    arrived_bytes: int  # of payload
    idle_seconds: float  # since the last of them did
    rtt: float  # smoothed, in seconds; 0 before there is one
    retransmits: int  # segments
    host_limited_seconds: float  # for which a window, a buffer or a late write held the sender back


@dataclass(eq=False)
class TcpConnection:
    """Both ends of a TCP stream."""

    sender: socket.socket
    receiver: socket.socket  # the listening socket until it has `accepted`
    segment_bytes: int  # of payload
    batch_bytes: int  # that the sender keeps waiting to go, and that the receiver reads at a time
    unsent_bytes: int | None  # of a transfer; None for an endless stream
    shared_port: Hashable | None = None  # names its receiver's host and port, if others may connect to that too
    read_bytes: int = 0
    starved_seconds: float = 0.0  # for which the sender had nothing to send
    started: bool = False
    accepted: bool = False
    error: str = ""

    def state(self) -> TcpState:
        """Read the state of a connection that has been `accepted`.

        A loss keeps what follows it from the reader, so this counts segments as they come, less the duplicates.
        """
        receiver, sender = _tcp_info(self.receiver), _tcp_info(self.sender)
        segments = (receiver.data_segs_in - sender.dsack_dups) % 2**32
        # A short segment counts as a full one, but never beyond what was sent.
        counted_bytes = min(segments * self.segment_bytes, sender.bytes_sent - sender.bytes_retrans)
        return TcpState(
            arrived_bytes=max(counted_bytes, receiver.bytes_received),
            idle_seconds=min(receiver.last_data_recv, receiver.last_ack_recv) / 1000,
            rtt=sender.rtt / 1e6,
            retransmits=sender.total_retrans,
            host_limited_seconds=sender.buffer_limited_seconds + self.starved_seconds,
        )

    def wake_after(self, size: int) -> None:
        """Have the receiver wake us once `size` bytes wait, or a batch if that is less.

        Below this mark Linux also sends its ACKs on time, though unread data shrinks the window.
        """
        self.receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(size, self.batch_bytes))


class TcpConnections:
    """Sends and receives on all connections. One thread calls `wait`, and then `serve` with what that returned."""

    def __init__(self) -> None:
        self._ready = select.epoll()
        self._watched: dict[int, tuple[socket.socket, TcpConnection]] = {}  # by descriptor
        # The connections that are not yet accepted, by their `shared_port` and their sender's address:
        self._expected: dict[Hashable, dict[object, TcpConnection]] = defaultdict(dict)
        self._zeros = memoryview(bytes(2 * MAX_BATCH_BYTES))
        self._scratch = bytearray(2 * MAX_BATCH_BYTES)  # never written to

    def listener_at(self, shared_port: Hashable | None) -> socket.socket | None:
        """Return a copy of the socket that listens at a shared port, if there is one. A port can have only one."""
        connection = next(iter(self._expected[shared_port].values()), None)
        return connection.receiver.dup() if connection else None

    def open(
        self,
        sender: socket.socket,
        receiver: socket.socket,
        *,
        segment_bytes: int,
        batch_bytes: int,
        congestion: str,
        size: int | None,
        shared_port: Hashable | None = None,
    ) -> TcpConnection:
        """Listen for a sender, which will keep `batch_bytes` waiting to go until it has written its `size`."""
        for end in (sender, receiver):
            with suppress(PermissionError):  # then the kernel sizes them, beyond what a user may ask for
                force_buffers(end, MAX_BUFFER_BYTES)
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        sender.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, 2 * batch_bytes)  # it is writable below half of this
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        receiver.listen(socket.SOMAXCONN)
        connection = TcpConnection(sender, receiver, segment_bytes, batch_bytes, size, shared_port)
        if shared_port:
            self._expected[shared_port][sender.getsockname()] = connection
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
        self._expected[connection.shared_port].pop(connection.sender.getsockname(), None)
        for end in (connection.sender, connection.receiver):
            if end.fileno() in self._watched:
                self._unwatch(end)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            end.close()

    def wait(self) -> list[int]:
        """Wait until some sockets need `serve`, and return their descriptors."""
        return [descriptor for descriptor, _ in self._ready.poll()]

    def serve(self, descriptors: Iterable[int]) -> list[TcpConnection]:
        """Write to the senders that run low, and read from the receivers. Return the connections of the latter."""
        received = []
        for descriptor in descriptors:
            if descriptor in self._watched:  # it may have been closed since
                end, connection = self._watched[descriptor]
                if end is connection.receiver:
                    received.append(connection)
                self._serve_end(end, connection)
        return received

    def drain(self, connection: TcpConnection) -> None:
        """Read what a receiver holds, however little that is."""
        if connection.accepted and connection.receiver.fileno() in self._watched:
            self._serve_end(connection.receiver, connection)

    def _serve_end(self, end: socket.socket, connection: TcpConnection) -> None:
        try:
            with suppress(BlockingIOError):
                if end is connection.sender:
                    self._write(connection)
                elif connection.accepted:
                    connection.read_bytes += end.recv_into(self._scratch, 0, socket.MSG_TRUNC)
                else:
                    self._accept(connection)
        except OSError as error:
            if not connection.error:
                connection.error = error.strerror or str(error)
            self._unwatch(end)

    def _write(self, connection: TcpConnection) -> None:
        info = _tcp_info(connection.sender)
        if info.bytes_sent and not info.notsent_bytes:
            connection.starved_seconds += info.last_data_sent / 1000
        written = connection.sender.send(self._zeros[: connection.unsent_bytes])
        if connection.unsent_bytes is not None:
            connection.unsent_bytes -= written
        if connection.unsent_bytes == 0:
            connection.sender.shutdown(socket.SHUT_WR)  # so that a short last segment is not held back
            self._unwatch(connection.sender)

    def _accept(self, listener: TcpConnection) -> None:
        """Accept a sender. At a shared port it may be that of another connection, or a stranger."""
        receiver, peer = listener.receiver.accept()
        connection = self._expected[listener.shared_port].pop(peer, None) if listener.shared_port else listener
        if connection is None:
            receiver.close()
            return
        listening = connection.receiver
        connection.receiver = receiver
        connection.accepted = True
        self._unwatch(listening)
        listening.close()
        connection.receiver.setblocking(False)
        connection.wake_after(connection.batch_bytes)
        self._watch(connection.receiver, connection, select.EPOLLIN)

    def _watch(self, end: socket.socket, connection: TcpConnection, event: int) -> None:
        self._watched[end.fileno()] = end, connection
        self._ready.register(end, event)

    def _unwatch(self, end: socket.socket) -> None:
        self._ready.unregister(end)
        del self._watched[end.fileno()]
