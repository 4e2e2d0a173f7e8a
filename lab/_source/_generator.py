"""The built-in traffic generator: one process that sends and counts every stream.

For UDP it wakes about a hundred times a second, where iperf3 wakes a receiver for each packet. In real time its packets
so reach the switches in batches, which they handle far more cheaply. In virtual time it sends a little ahead, and the
hosts' shapers space the packets evenly. TCP has a thread of its own, which sleeps until a socket needs it.
"""

from __future__ import annotations

import ctypes
import itertools
import math
import os
import random
import select
import socket
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._errors import RunError
from fairmeter.lab._source._datagrams import DatagramBatches
from fairmeter.lab._source._tcp import MAX_BATCH_BYTES, MAX_BUFFER_BYTES, TcpConnection, TcpConnections, TcpState
from fairmeter.system.ovs import enlarge_buffers
from fairmeter.system.rpc import serve

_TICK = 0.01  # seconds, on average
# Each tick is drawn between these multiples of that. Ticks of one length would lock in phase with a full queue, which
# would then favour some streams.
_TICK_SPREAD = 0.4, 1.6
_MIN_SLEEP = 0.001  # seconds, so that RPC calls get the lock when the loop is behind
_MAX_CATCH_UP = 0.05  # seconds' worth that a stream may send at once after a stall
_LEAD = 0.02  # seconds' worth by which a shaped stream is ahead: more than the longest tick

# Multiples of a stream's `buffer_bytes`.
_UDP_RECEIVER_BUFFER = 8  # it must never be the one that drops
_TCP_BATCH = 1 / 4

_CLONE_NEWNET = 0x40000000
_LIBC = ctypes.CDLL(None, use_errno=True)


class SocketAddress(NamedTuple):
    """One end of a stream."""

    pid: int  # of the process that holds its host's network namespace
    address: str
    port: int


class Transfer(NamedTuple):
    """A flow's name, and its bytes of payload."""

    name: str
    size: int


class StreamSpec(NamedTuple):
    """A stream to be opened."""

    sender: SocketAddress
    receiver: SocketAddress
    payload_bytes: int  # of each packet
    buffer_bytes: int  # that the sender can queue
    transfer: Transfer | None
    shares_port: bool = False  # whether others may send to the receiver's port, so that it must tell its sender


class GeneratorReport(NamedTuple):
    """The state of some streams, by their numbers, at a `time` on the monotonic clock."""

    time: float
    arrived_bytes: dict[int, int]  # of payload, since the stream was opened
    # For TCP streams only:
    errors: dict[int, str]
    tcp_states: dict[int, TcpState]  # once they have connected
    # If set, this is the last report of that transfer's streams, and `time` is when its last byte arrived.
    completed_transfer: str | None = None


@dataclass(eq=False)
class _TransferProgress:
    """A transfer's streams. Each may send all of it, and it completes when together they have delivered its size.

    So no byte is stranded on a path that has lost its rate.
    """

    transfer: Transfer
    streams: list[int] = field(default_factory=list)
    arrived_bytes: int = 0
    completed: bool = False


@dataclass(eq=False)
class _UdpStream:
    sender: socket.socket
    receiver: socket.socket
    datagram: bytes
    credit: float  # the datagrams that it is owed
    packet_rate: float = 0.0  # datagrams a second

    def take_due(self, seconds: float) -> int:
        """Return how many datagrams are due after so many more seconds, and count them as sent."""
        count, self.credit = divmod(self.credit + self.packet_rate * seconds, 1)
        return int(count)


class TrafficGenerator:
    """Sends and counts streams, which are numbered in the order in which they are opened."""

    def __init__(self) -> None:
        self._udp_streams: dict[int, _UdpStream] = {}
        self._udp_numbers: dict[int, int] = {}  # by the receiver's descriptor
        self._udp_readable = select.epoll()
        self._udp_opened = threading.Event()  # ends the long sleep of a generator that had no UDP stream
        self._datagrams = DatagramBatches()
        self._tcp = TcpConnections()
        self._tcp_streams: dict[int, TcpConnection] = {}
        self._tcp_numbers: dict[TcpConnection, int] = {}
        self._transfers: dict[str, _TransferProgress] = {}  # by name
        self._transfer_of: dict[int, _TransferProgress] = {}  # by stream
        self._numbers = itertools.count()
        self._arrived_bytes: dict[int, int] = {}  # of the streams that are open
        self._reports: list[GeneratorReport] = []
        self._condition = threading.Condition()  # guards all of the above, and signals a new report

    def start(self, resolution: float, seed: int, shaped: bool) -> None:
        """Start to report every `resolution` seconds. If UDP is `shaped`, its hosts' shapers hold it to its rates."""
        self._rng = random.Random(seed)
        self._shaped = shaped
        threading.Thread(target=self._tick, args=[resolution], daemon=True).start()
        threading.Thread(target=self._serve_tcp, daemon=True).start()

    def open_udp(self, spec: StreamSpec) -> None:
        """Open a silent UDP stream."""
        receiver = _open_socket(spec.receiver, socket.SOCK_DGRAM, is_shared=spec.shares_port)
        sender = _open_socket(spec.sender, socket.SOCK_DGRAM)
        enlarge_buffers(receiver, min(_UDP_RECEIVER_BUFFER * spec.buffer_bytes, MAX_BUFFER_BYTES), spec.buffer_bytes)
        enlarge_buffers(sender, spec.buffer_bytes, spec.buffer_bytes)
        sender.connect((spec.receiver.address, spec.receiver.port))
        if spec.shares_port:
            receiver.connect((spec.sender.address, spec.sender.port))
        with self._condition:
            number = self._new_number()
            self._udp_streams[number] = _UdpStream(sender, receiver, bytes(spec.payload_bytes), self._rng.random())
            self._udp_numbers[receiver.fileno()] = number
            self._udp_readable.register(receiver, select.EPOLLIN)
            self._join_transfer(number, spec.transfer)
        self._udp_opened.set()

    def open_tcp(self, spec: StreamSpec, congestion: str) -> None:
        """Open a TCP stream, which connects when it is first given a rate and then sends all that it can."""
        sender = _open_socket(spec.sender, socket.SOCK_STREAM)
        with self._condition:
            shared_port = spec.receiver if spec.shares_port else None
            receiver = self._tcp.listener_at(shared_port) or _open_socket(spec.receiver, socket.SOCK_STREAM)
            connection = self._tcp.open(
                sender,
                receiver,
                segment_bytes=spec.payload_bytes,
                batch_bytes=min(int(_TCP_BATCH * spec.buffer_bytes), MAX_BATCH_BYTES),
                congestion=congestion,
                size=spec.transfer.size if spec.transfer else None,
                shared_port=shared_port,
            )
            number = self._new_number()
            self._tcp_streams[number] = connection
            self._tcp_numbers[connection] = number
            self._join_transfer(number, spec.transfer)

    def set_rates(self, packet_rates: Mapping[int, float]) -> None:
        """Change how many datagrams a second some streams send. Any rate above zero starts a TCP stream."""
        with self._condition:
            for number, rate in packet_rates.items():
                # A stream is in neither if its transfer has just completed.
                if number in self._udp_streams:
                    self._set_udp_rate(self._udp_streams[number], rate)
                elif number in self._tcp_streams and rate > 0:
                    self._tcp.connect(self._tcp_streams[number])

    def reports(self) -> list[GeneratorReport]:
        """Wait for new reports, and return them."""
        with self._condition:
            self._condition.wait_for(lambda: self._reports)
            reports = self._reports
            self._reports = []
        return reports

    def _tick(self, resolution: float) -> None:
        """Send and receive UDP at each tick, and report when that is due."""
        last_tick = report_due = time.monotonic()
        while True:
            if not self._udp_streams:
                self._udp_opened.wait(max(0.0, report_due - time.monotonic()))
                self._udp_opened.clear()
                last_tick = time.monotonic()
            may_report = True
            if self._udp_streams:
                tick = _TICK * self._rng.uniform(*_TICK_SPREAD)
                if not self._shaped:
                    # A report counts what was sent a tick before it. If that lag varied, so would the measured rates.
                    may_report = last_tick + _TICK >= report_due
                    if may_report:
                        tick = _TICK
                time.sleep(max(last_tick + tick - time.monotonic(), _MIN_SLEEP))
            with self._condition:
                received = self._receive_udp()
                now = time.monotonic()
                self._check_transfers(received, now - last_tick)
                if may_report and now >= report_due:
                    report_due = max(report_due + resolution, now + resolution / 2)
                    self._publish(self._report(self._arrived_bytes))
                self._send_udp(min(now - last_tick, _MAX_CATCH_UP))
            last_tick = now

    def _serve_tcp(self) -> None:
        while True:
            descriptors = self._tcp.wait()
            with self._condition:
                received = self._tcp.serve(descriptors)
                self._check_transfers([self._tcp_numbers[connection] for connection in received], 0.0)

    def _new_number(self) -> int:
        number = next(self._numbers)
        self._arrived_bytes[number] = 0
        return number

    def _join_transfer(self, number: int, transfer: Transfer | None) -> None:
        if transfer is None:
            return
        progress = self._transfers.setdefault(transfer.name, _TransferProgress(transfer))
        if progress.completed:
            self._close(number)
        else:
            progress.streams.append(number)
            self._transfer_of[number] = progress

    def _close(self, number: int) -> None:
        del self._arrived_bytes[number]
        self._transfer_of.pop(number, None)
        if connection := self._tcp_streams.pop(number, None):
            del self._tcp_numbers[connection]
            self._tcp.close(connection)
            return
        stream = self._udp_streams.pop(number)
        del self._udp_numbers[stream.receiver.fileno()]
        stream.sender.close()
        stream.receiver.close()

    def _delivered(self, number: int) -> int:
        """Return the payload that a stream's receiver has read."""
        if number in self._tcp_streams:
            return self._tcp_streams[number].read_bytes
        return self._arrived_bytes[number]

    def _check_transfers(self, numbers: Iterable[int], seconds: float) -> None:
        """Update the transfers of some streams. What they have just read is taken to have come over `seconds`."""
        for progress in dict.fromkeys(self._transfer_of[number] for number in numbers if number in self._transfer_of):
            connections = [self._tcp_streams[number] for number in progress.streams if number in self._tcp_streams]
            for connection in connections:
                self._tcp.drain(connection)
            before = progress.arrived_bytes
            progress.arrived_bytes = sum(map(self._delivered, progress.streams))
            missing = progress.transfer.size - progress.arrived_bytes
            if missing <= 0:
                self._complete(progress, seconds_ago=seconds * -missing / (progress.arrived_bytes - before))
                continue
            for connection in connections:  # it cannot complete before one of them has brought its share
                connection.wake_after(math.ceil(missing / len(connections)))

    def _complete(self, progress: _TransferProgress, seconds_ago: float) -> None:
        """Report a transfer whose last byte has arrived, and close its streams."""
        progress.completed = True
        report = self._report(progress.streams)
        self._publish(
            report._replace(
                time=report.time - seconds_ago,
                arrived_bytes={number: self._delivered(number) for number in progress.streams},
                tcp_states={number: state._replace(idle_seconds=0.0) for number, state in report.tcp_states.items()},
                completed_transfer=progress.transfer.name,
            )
        )
        for number in progress.streams:
            self._close(number)

    def _report(self, numbers: Iterable[int]) -> GeneratorReport:
        report = GeneratorReport(time.monotonic(), arrived_bytes={}, errors={}, tcp_states={})
        for number in numbers:
            connection = self._tcp_streams.get(number)
            if connection and connection.error:
                report.errors[number] = connection.error
            if connection and connection.accepted:
                state = connection.state()
                self._arrived_bytes[number] = max(self._arrived_bytes[number], state.arrived_bytes)
                idle_seconds = state.idle_seconds - (time.monotonic() - report.time)
                report.tcp_states[number] = state._replace(idle_seconds=idle_seconds)
            report.arrived_bytes[number] = self._arrived_bytes[number]
        return report

    def _publish(self, report: GeneratorReport) -> None:
        self._reports.append(report)
        self._condition.notify_all()

    def _receive_udp(self) -> list[int]:
        """Empty the UDP receivers, and return the numbers of the streams that had something."""
        readable = self._udp_readable.poll(0, len(self._udp_numbers) + 1)
        numbers = [self._udp_numbers[descriptor] for descriptor, _ in readable]
        for number in numbers:
            self._arrived_bytes[number] += self._datagrams.receive(self._udp_streams[number].receiver)
        return numbers

    def _set_udp_rate(self, stream: _UdpStream, packet_rate: float) -> None:
        increase = packet_rate - stream.packet_rate
        stream.packet_rate = packet_rate
        if self._shaped and increase > 0:
            self._datagrams.send(stream.sender, len(stream.datagram), math.ceil(increase * _LEAD))

    def _send_udp(self, seconds: float) -> None:
        """Send the datagrams that are due for so many seconds. The hosts' shapers count what really leaves."""
        if self._shaped:
            for stream in self._udp_streams.values():
                self._datagrams.send(stream.sender, len(stream.datagram), stream.take_due(seconds))
            return
        turns = [stream for stream in self._udp_streams.values() for _ in range(stream.take_due(seconds))]
        self._rng.shuffle(turns)  # so that a full queue favours no stream
        for stream in turns:
            with suppress(OSError):  # its host's link is full or down
                stream.sender.send(stream.datagram)


def _open_socket(end: SocketAddress, kind: int, *, is_shared: bool = False) -> socket.socket:
    """Bind a socket in a host's network namespace. The calling thread stays there, and ends with its RPC call."""
    with open(f"/proc/{end.pid}/ns/net", "rb", buffering=0) as namespace:
        if _LIBC.setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    opened = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    if is_shared or kind == socket.SOCK_STREAM:  # an earlier run's connection may linger
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        opened.bind((end.address, end.port))
    except OSError as error:
        raise RunError(f"the traffic source cannot use port {end.port} of {end.address}: {error.strerror}") from None
    return opened


def main() -> None:
    """Serve one generator by RPC."""
    serve(TrafficGenerator())
