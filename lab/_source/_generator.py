"""The built-in traffic source: one process that sends and counts every stream.

It wakes a hundred times a second, where iperf3 wakes a receiver for each packet, and its packets reach the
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

from fairmeter.lab._source._tcp import Connection, Connections, sender_state
from fairmeter.system.ovs import enlarge_buffers
from fairmeter.system.rpc import serve


class Transfer(NamedTuple):
    """A flow's name, and its bytes of payload."""

    name: str
    size: int


@dataclass(eq=False)
class _Progress:
    transfer: Transfer
    streams: list[int] = field(default_factory=list)
    arrived: int = 0
    ended: bool = False


class Transfers:
    """Each of a transfer's streams may send all of it. It ends when together they have delivered its size, so no
    byte is stranded on a path that has lost its rate.
    """

    def __init__(self) -> None:
        self._by_name: dict[str, _Progress] = {}
        self._by_stream: dict[int, _Progress] = {}
        self._started: set[_Progress] = set()

    def add(self, transfer: Transfer, stream: int) -> bool:
        """Give a transfer another stream. Returns False if it is too late for that."""
        progress = self._by_name.setdefault(transfer.name, _Progress(transfer))
        if not progress.ended:
            progress.streams.append(stream)
            self._by_stream[stream] = progress
        return not progress.ended

    def start(self, stream: int) -> bool:
        """Note that a stream sends. Returns whether it is a transfer's."""
        if progress := self._by_stream.get(stream):
            self._started.add(progress)
        return progress is not None

    def ending(self, delivered: Callable[[int], int]) -> Iterator[tuple[str, list[int], float]]:
        """The transfers that have ended since the last call, by what each stream has `delivered`.

        Each comes with its streams, and the share of what has arrived since then that it did not need.
        """
        for progress in list(self._started):
            before, progress.arrived = progress.arrived, sum(map(delivered, progress.streams))
            if (surplus := progress.arrived - progress.transfer.size) >= 0:
                progress.ended = True
                self._started.remove(progress)
                for stream in progress.streams:
                    del self._by_stream[stream]
                yield progress.transfer.name, progress.streams, surplus / (progress.arrived - before)


_TICK = 0.01  # seconds, on average
_CATCH_UP = 0.05  # seconds' worth that a stream may send at once after a stall
_CLONE_NEWNET = 0x40000000


class End(NamedTuple):
    """One end of a stream: the process that holds its host's namespace, and its address there."""

    pid: int
    address: tuple[str, int]


class Report(NamedTuple):
    """The payload that had arrived of some streams, by their numbers, at a `time` on the monotonic clock.

    For TCP streams, `idle` holds how long before that the last of it came, `faults` what
    ended them, and `senders` their round trips and retransmissions. If a transfer has `ended`, this is the last
    report of its streams.
    """

    time: float
    arrived: dict[int, int]
    idle: dict[int, float]
    faults: dict[int, str]
    senders: dict[int, tuple[float, int]]
    ended: str | None = None


class TrafficGenerator:
    """Streams are numbered in the order in which they are opened."""

    def __init__(self) -> None:
        self._senders: dict[int, tuple[socket.socket, bytes]] = {}  # of UDP, by the stream's number
        self._receivers: dict[int, tuple[socket.socket, int]] = {}  # with the stream's number, by descriptor
        self._tcp = Connections()
        self._connections: dict[int, Connection] = {}
        self._starting: list[Connection] = []
        self._transfers = Transfers()
        self._arrived: dict[int, int] = {}  # of the streams that are open
        self._rates, self._credit = np.zeros(0), np.zeros(0)  # in datagrams
        self._readable = select.epoll()
        self._reports: list[Report] = []
        self._changed = threading.Condition()

    def start(self, resolution: float, seed: int) -> None:
        """Begin to send, and to report every `resolution` seconds."""
        self._dice = np.random.default_rng(abs(seed))
        threading.Thread(target=self._run, args=[resolution], daemon=True).start()

    def open_udp(self, source: End, target: End, payload: int, buffer: int, transfer: Transfer | None) -> None:
        """Open a silent stream whose datagrams hold `payload` bytes, and whose sender can queue `buffer` bytes."""
        receiver = _socket_at(target, socket.SOCK_DGRAM, 8 * buffer)
        sender = _socket_at(source, socket.SOCK_DGRAM, buffer)
        sender.connect(target.address)
        with self._changed:
            number = self._add_stream()
            self._receivers[receiver.fileno()] = receiver, number
            self._senders[number] = sender, bytes(payload)
            self._readable.register(receiver, select.EPOLLIN)
            self._join(number, transfer)

    def open_tcp(
        self, source: End, target: End, payload: int, buffer: int, congestion: str, transfer: Transfer | None
    ) -> None:
        """Open a stream that connects when it is first given a rate, and then sends all that it can."""
        receiver = _socket_at(target, socket.SOCK_STREAM, 4 * buffer)
        sender = _socket_at(source, socket.SOCK_STREAM, 4 * buffer)
        with self._changed:
            size = transfer.size if transfer else None
            connection = self._tcp.open(sender, receiver, payload, buffer // 4, congestion, size)
            self._connections[number := self._add_stream()] = connection
            self._join(number, transfer)

    def set_rates(self, rates: Mapping[int, float]) -> None:
        """Change how many datagrams a second some streams send. Any rate starts a TCP stream."""
        with self._changed:
            for number, rate in rates.items():
                if number not in self._arrived:  # its transfer has just ended
                    continue
                is_transfer = bool(rate) and self._transfers.start(number)
                if number not in self._connections:
                    self._rates[number] = rate
                elif is_transfer:
                    self._tcp.start(self._connections[number])
                elif rate:
                    self._starting.append(self._connections[number])

    def reports(self) -> list[Report]:
        """Wait for new reports."""
        with self._changed:
            self._changed.wait_for(lambda: self._reports)
            reports, self._reports = self._reports, []
        return reports

    def _run(self, resolution: float) -> None:
        last = due = time.monotonic()
        while True:
            # Ticks of one length would lock in phase with a full queue, which would then favour some streams.
            tick = max(last + _TICK * self._dice.uniform(0.4, 1.6), time.monotonic() + 0.001)
            while (pause := tick - time.monotonic()) > 0 and self._tcp.wait(pause):
                with self._changed:
                    self._tcp.serve()
                    self._end_transfers(0.0)
            with self._changed:
                self._receive()
                while self._starting:
                    self._tcp.start(self._starting.pop())
                self._tcp.serve()
                now = time.monotonic()
                self._end_transfers(now - last)
                if now >= due:
                    due = max(due + resolution, now + resolution / 2)
                    self._reports.append(self._report(list(self._arrived)))
                    self._changed.notify_all()
                self._send(min(now - last, _CATCH_UP))
            last = now

    def _add_stream(self) -> int:
        self._arrived[number := len(self._rates)] = 0
        self._rates = np.append(self._rates, 0.0)
        self._credit = np.append(self._credit, self._dice.random())
        return number

    def _join(self, number: int, transfer: Transfer | None) -> None:
        if transfer and not self._transfers.add(transfer, number):
            self._close(number)

    def _close(self, number: int) -> None:
        del self._arrived[number]
        if number in self._connections:
            self._tcp.close(self._connections.pop(number))
        else:
            self._rates[number] = 0.0
            self._senders.pop(number)[0].close()
            descriptor = next(descriptor for descriptor, (_, own) in self._receivers.items() if own == number)
            self._receivers.pop(descriptor)[0].close()

    def _end_transfers(self, span: float) -> None:
        """What was read just now is taken to have come evenly over the last `span` seconds."""

        def delivered(number: int) -> int:
            return self._connections[number].read if number in self._connections else self._arrived[number]

        for name, numbers, surplus in self._transfers.ending(delivered):
            report = self._report(numbers)
            arrived = {number: delivered(number) for number in numbers}
            self._reports.append(
                report._replace(time=report.time - surplus * span, arrived=arrived, idle={}, ended=name)
            )
            self._changed.notify_all()
            for number in numbers:
                self._close(number)

    def _report(self, numbers: list[int]) -> Report:
        now, idle = time.monotonic(), {}
        connections = {number: self._connections[number] for number in numbers if number in self._connections}
        for number, connection in connections.items():
            arrived, ago = connection.arrived()
            idle[number] = ago - (time.monotonic() - now)
            self._arrived[number] = max(self._arrived[number], arrived)
        faults = {number: each.fault for number, each in connections.items() if each.fault}
        senders = {number: sender_state(each.sender) for number, each in connections.items() if each.accepted}
        return Report(now, {number: self._arrived[number] for number in numbers}, idle, faults, senders)

    def _receive(self) -> None:
        scratch = bytearray(1)
        # A slow stream has one datagram at most, so asking again which have more spares a call for each.
        for most in (1, sys.maxsize):
            for descriptor, _ in self._readable.poll(0, len(self._receivers) + 1):
                receiver, number = self._receivers[descriptor]
                with suppress(BlockingIOError):
                    for _ in range(most):
                        self._arrived[number] += receiver.recv_into(scratch, 0, socket.MSG_TRUNC)

    def _send(self, span: float) -> None:
        self._credit += self._rates * span
        counts = self._credit.astype(np.intp)
        self._credit -= counts
        # In a new order each time, so that a full queue favours nobody.
        for number in self._dice.permutation(np.arange(len(counts)).repeat(counts)).tolist():
            sender, payload = self._senders[number]
            with suppress(OSError):  # its host's link is full or down; the host's shaper counts what really left
                sender.send(payload)


def _socket_at(end: End, kind: int, buffer: int) -> socket.socket:
    """A socket in a host's namespace. The calling thread stays there, and ends with its call."""
    with open(f"/proc/{end.pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    made = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)  # an earlier run's may linger
    enlarge_buffers(made, buffer, buffer)
    made.bind(end.address)
    return made


def main() -> None:
    """Serve one pump."""
    serve(TrafficGenerator())
