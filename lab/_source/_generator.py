"""The built-in traffic generator: one process that sends and counts every stream.

It wakes about a hundred times a second, where iperf3 wakes a receiver for each packet. Its packets so reach the
switches in batches, which they handle far more cheaply.
"""

from __future__ import annotations

import ctypes
import os
import select
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fairmeter.lab._source._tcp import TcpConnection, TcpConnections, sender_state
from fairmeter.system.ovs import enlarge_buffers
from fairmeter.system.rpc import serve

_TICK = 0.01  # seconds, on average
# Each tick is drawn between these multiples of that. Ticks of one length would lock in phase with a full queue, which
# would then favour some streams.
_TICK_SPREAD = 0.4, 1.6
_MIN_SLEEP = 0.001  # seconds, so that RPC calls get the lock when the loop is behind
_MAX_CATCH_UP = 0.05  # seconds' worth that a stream may send at once after a stall

# Socket buffers, as multiples of a stream's `buffer_bytes`. A UDP receiver must never be the one that drops.
_UDP_RECEIVER_BUFFER = 8
_TCP_BUFFER = 4
_TCP_BACKLOG = 1 / 4  # that a sender keeps waiting to go

_CLONE_NEWNET = 0x40000000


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


class GeneratorReport(NamedTuple):
    """The state of some streams, by their numbers, at a `time` on the monotonic clock."""

    time: float
    arrived_bytes: dict[int, int]  # of payload, since the stream was opened
    # For TCP streams only:
    idle_seconds: dict[int, float]  # since the last segment came
    errors: dict[int, str]
    tcp_senders: dict[int, tuple[float, int]]  # see `sender_state`
    # If set, this is the last report of that transfer's streams, and `time` is when its last byte arrived.
    completed_transfer: str | None = None


@dataclass(eq=False)
class _TransferProgress:
    transfer: Transfer
    streams: list[int] = field(default_factory=list)
    arrived_bytes: int = 0
    completed: bool = False


class _Completion(NamedTuple):
    name: str
    streams: list[int]
    surplus_share: float  # of what arrived since the last check, the part beyond the transfer's size


class _TransferTracker:
    """Tells when each transfer's last byte has arrived.

    Each of a transfer's streams may send all of it. It completes when together they have delivered its size, so no
    byte is stranded on a path that has lost its rate.
    """

    def __init__(self) -> None:
        self._by_name: dict[str, _TransferProgress] = {}
        self._by_stream: dict[int, _TransferProgress] = {}
        self._started: set[_TransferProgress] = set()

    def add_stream(self, transfer: Transfer, number: int) -> bool:
        """Give a transfer another stream. Return False if it has already completed."""
        progress = self._by_name.setdefault(transfer.name, _TransferProgress(transfer))
        if progress.completed:
            return False
        progress.streams.append(number)
        self._by_stream[number] = progress
        return True

    def has_stream(self, number: int) -> bool:
        """Tell whether a stream belongs to a transfer."""
        return number in self._by_stream

    def start(self, number: int) -> None:
        """Watch the transfer of a stream that has begun to send."""
        self._started.add(self._by_stream[number])

    def completions(self, delivered: Callable[[int], int]) -> Iterator[_Completion]:
        """Yield the transfers that have completed since the last call, by the bytes that each stream `delivered`."""
        for progress in list(self._started):
            before = progress.arrived_bytes
            progress.arrived_bytes = sum(map(delivered, progress.streams))
            surplus = progress.arrived_bytes - progress.transfer.size
            if surplus < 0:
                continue
            progress.completed = True
            self._started.remove(progress)
            for number in progress.streams:
                del self._by_stream[number]
            yield _Completion(progress.transfer.name, progress.streams, surplus / (progress.arrived_bytes - before))


class _UdpStream(NamedTuple):
    sender: socket.socket
    receiver: socket.socket
    datagram: bytes


class TrafficGenerator:
    """Sends and counts streams, which are numbered in the order in which they are opened."""

    def __init__(self) -> None:
        self._udp_streams: dict[int, _UdpStream] = {}
        self._udp_numbers: dict[int, int] = {}  # by the receiver's descriptor
        self._udp_readable = select.epoll()
        self._packet_rates = np.zeros(0)  # datagrams a second, by number
        self._credit = np.zeros(0)  # the fraction of a datagram that each is owed
        self._tcp = TcpConnections()
        self._tcp_streams: dict[int, TcpConnection] = {}
        self._tcp_starting: list[TcpConnection] = []  # that connect together at the next tick
        self._transfers = _TransferTracker()
        self._arrived_bytes: dict[int, int] = {}  # of the streams that are open
        self._reports: list[GeneratorReport] = []
        self._condition = threading.Condition()  # guards all of the above, and signals a new report

    def start(self, resolution: float, seed: int) -> None:
        """Start the loop, which reports every `resolution` seconds."""
        self._rng = np.random.default_rng(abs(seed))
        threading.Thread(target=self._run, args=[resolution], daemon=True).start()

    def open_udp(self, spec: StreamSpec) -> None:
        """Open a silent UDP stream."""
        receiver = _open_socket(spec.receiver, socket.SOCK_DGRAM, _UDP_RECEIVER_BUFFER * spec.buffer_bytes)
        sender = _open_socket(spec.sender, socket.SOCK_DGRAM, spec.buffer_bytes)
        sender.connect((spec.receiver.address, spec.receiver.port))
        with self._condition:
            number = self._new_number()
            self._udp_streams[number] = _UdpStream(sender, receiver, bytes(spec.payload_bytes))
            self._udp_numbers[receiver.fileno()] = number
            self._udp_readable.register(receiver, select.EPOLLIN)
            self._join_transfer(number, spec.transfer)

    def open_tcp(self, spec: StreamSpec, congestion: str) -> None:
        """Open a TCP stream, which connects when it is first given a rate and then sends all that it can."""
        receiver = _open_socket(spec.receiver, socket.SOCK_STREAM, _TCP_BUFFER * spec.buffer_bytes)
        sender = _open_socket(spec.sender, socket.SOCK_STREAM, _TCP_BUFFER * spec.buffer_bytes)
        with self._condition:
            connection = self._tcp.open(
                sender,
                receiver,
                segment_bytes=spec.payload_bytes,
                backlog_bytes=int(_TCP_BACKLOG * spec.buffer_bytes),
                congestion=congestion,
                size=spec.transfer.size if spec.transfer else None,
            )
            number = self._new_number()
            self._tcp_streams[number] = connection
            self._join_transfer(number, spec.transfer)

    def set_rates(self, packet_rates: Mapping[int, float]) -> None:
        """Change how many datagrams a second some streams send. Any rate above zero starts a TCP stream."""
        with self._condition:
            for number, rate in packet_rates.items():
                if number not in self._arrived_bytes:  # its transfer has just completed
                    continue
                starts_transfer = rate > 0 and self._transfers.has_stream(number)
                if starts_transfer:
                    self._transfers.start(number)
                if number in self._udp_streams:
                    self._packet_rates[number] = rate
                elif starts_transfer:
                    self._tcp.connect(self._tcp_streams[number])
                elif rate > 0:
                    self._tcp_starting.append(self._tcp_streams[number])

    def reports(self) -> list[GeneratorReport]:
        """Wait for new reports, and return them."""
        with self._condition:
            self._condition.wait_for(lambda: self._reports)
            reports = self._reports
            self._reports = []
        return reports

    def _run(self, resolution: float) -> None:
        last_tick = report_due = time.monotonic()
        while True:
            next_tick = last_tick + _TICK * self._rng.uniform(*_TICK_SPREAD)
            self._sleep_until(max(next_tick, time.monotonic() + _MIN_SLEEP))
            with self._condition:
                self._receive_udp()
                while self._tcp_starting:
                    self._tcp.connect(self._tcp_starting.pop())
                self._tcp.serve()
                now = time.monotonic()
                self._complete_transfers(now - last_tick)
                if now >= report_due:
                    report_due = max(report_due + resolution, now + resolution / 2)
                    self._publish(self._report(list(self._arrived_bytes)))
                self._send_udp(min(now - last_tick, _MAX_CATCH_UP))
            last_tick = now

    def _sleep_until(self, deadline: float) -> None:
        """Sleep, but serve the TCP transfers that connect or end meanwhile."""
        while (seconds := deadline - time.monotonic()) > 0:
            if not self._tcp.wait_for_transfer(seconds):
                return
            with self._condition:
                self._tcp.serve()
                self._complete_transfers(0.0)

    def _new_number(self) -> int:
        number = len(self._packet_rates)
        self._arrived_bytes[number] = 0
        self._packet_rates = np.append(self._packet_rates, 0.0)
        self._credit = np.append(self._credit, self._rng.random())
        return number

    def _join_transfer(self, number: int, transfer: Transfer | None) -> None:
        if transfer and not self._transfers.add_stream(transfer, number):
            self._close(number)

    def _close(self, number: int) -> None:
        del self._arrived_bytes[number]
        if number in self._tcp_streams:
            self._tcp.close(self._tcp_streams.pop(number))
            return
        self._packet_rates[number] = 0.0
        stream = self._udp_streams.pop(number)
        del self._udp_numbers[stream.receiver.fileno()]
        stream.sender.close()
        stream.receiver.close()

    def _delivered(self, number: int) -> int:
        """Return the payload that a stream's receiver has read."""
        if number in self._tcp_streams:
            return self._tcp_streams[number].read_bytes
        return self._arrived_bytes[number]

    def _complete_transfers(self, seconds: float) -> None:
        """Report and close completed transfers. What was just read is taken to have come evenly over `seconds`."""
        for name, numbers, surplus_share in self._transfers.completions(self._delivered):
            report = self._report(numbers)
            self._publish(
                report._replace(
                    time=report.time - surplus_share * seconds,
                    arrived_bytes={number: self._delivered(number) for number in numbers},
                    idle_seconds={},
                    completed_transfer=name,
                )
            )
            for number in numbers:
                self._close(number)

    def _report(self, numbers: list[int]) -> GeneratorReport:
        report = GeneratorReport(time.monotonic(), arrived_bytes={}, idle_seconds={}, errors={}, tcp_senders={})
        for number in numbers:
            if connection := self._tcp_streams.get(number):
                arrived_bytes, idle_seconds = connection.arrived()
                self._arrived_bytes[number] = max(self._arrived_bytes[number], arrived_bytes)
                report.idle_seconds[number] = idle_seconds - (time.monotonic() - report.time)
                if connection.error:
                    report.errors[number] = connection.error
                if connection.accepted:
                    report.tcp_senders[number] = sender_state(connection.sender)
            report.arrived_bytes[number] = self._arrived_bytes[number]
        return report

    def _publish(self, report: GeneratorReport) -> None:
        self._reports.append(report)
        self._condition.notify_all()

    def _receive_udp(self) -> None:
        scratch = bytearray(1)  # with MSG_TRUNC, a read gives the datagram's whole length
        # A slow stream has one datagram at most. Reading one of each, and then asking which have more, spares a call.
        for max_reads in (1, sys.maxsize):
            for descriptor, _ in self._udp_readable.poll(0, len(self._udp_numbers) + 1):
                number = self._udp_numbers[descriptor]
                receiver = self._udp_streams[number].receiver
                with suppress(BlockingIOError):
                    for _ in range(max_reads):
                        self._arrived_bytes[number] += receiver.recv_into(scratch, 0, socket.MSG_TRUNC)

    def _send_udp(self, seconds: float) -> None:
        """Send the datagrams that are due for so many seconds."""
        self._credit += self._packet_rates * seconds
        counts = self._credit.astype(np.intp)
        self._credit -= counts
        numbers = np.arange(len(counts)).repeat(counts)  # one for each datagram
        for number in self._rng.permutation(numbers).tolist():  # so that a full queue favours no stream
            sender, _, datagram = self._udp_streams[number]
            with suppress(OSError):  # its host's link is full or down; the host's shaper counts what really left
                sender.send(datagram)


def _open_socket(end: SocketAddress, kind: int, buffer_bytes: int) -> socket.socket:
    """Bind a socket in a host's network namespace. The calling thread stays there, and ends with its RPC call."""
    with open(f"/proc/{end.pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    opened = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    if kind == socket.SOCK_STREAM:  # an earlier run's connection may linger
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    enlarge_buffers(opened, buffer_bytes, buffer_bytes)
    opened.bind((end.address, end.port))
    return opened


def main() -> None:
    """Serve one generator by RPC."""
    serve(TrafficGenerator())
