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
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fairmeter._child import serve
from fairmeter._errors import RunError
from fairmeter._vswitchd import enlarge_buffers
from fairmeter.lab._source._connections import Connection, Connections, sender_state

_TICK = 0.01  # seconds, on average
_CATCH_UP = 0.05  # seconds' worth that a stream may send at once after a stall
_CLONE_NEWNET = 0x40000000


class End(NamedTuple):
    """One end of a stream: the process that holds its host's namespace, and its address there."""

    pid: int
    address: tuple[str, int]


class Report(NamedTuple):
    """The payload that had arrived of each stream at a `time` on the monotonic clock.

    For TCP streams, by their numbers, `idle` holds how long before that the last of it came, `faults` what
    ended them, and `senders` their round trips and retransmissions.
    """

    time: float
    arrived: list[int]
    idle: dict[int, float]
    faults: dict[int, str]
    senders: dict[int, tuple[float, int]]


class Pump:
    """Streams are numbered in the order in which they are opened."""

    def __init__(self) -> None:
        self._senders: dict[int, tuple[socket.socket, bytes]] = {}  # of UDP, by the stream's number
        self._receivers: dict[int, tuple[socket.socket, int]] = {}  # with the stream's number, by descriptor
        self._tcp = Connections()
        self._connections: dict[int, Connection] = {}
        self._starting: list[Connection] = []
        self._arrived: list[int] = []
        self._rates, self._credit = np.zeros(0), np.zeros(0)  # in datagrams
        self._readable = select.epoll()
        self._reports: list[Report] = []
        self._changed = threading.Condition()

    def start(self, resolution: float, seed: int) -> None:
        """Begin to send, and to report every `resolution` seconds."""
        self._dice = np.random.default_rng(abs(seed))
        threading.Thread(target=self._run, args=[resolution], daemon=True).start()

    def open_udp(self, source: End, target: End, payload: int, buffer: int) -> None:
        """Open a silent stream whose datagrams hold `payload` bytes, and whose sender can queue `buffer` bytes."""
        receiver = _socket_at(target, socket.SOCK_DGRAM, 8 * buffer)
        sender = _socket_at(source, socket.SOCK_DGRAM, buffer)
        sender.connect(target.address)
        with self._changed:
            number = self._add_stream()
            self._receivers[receiver.fileno()] = receiver, number
            self._senders[number] = sender, bytes(payload)
        self._readable.register(receiver, select.EPOLLIN)

    def open_tcp(self, source: End, target: End, payload: int, buffer: int, congestion: str) -> None:
        """Open a stream that connects when it is first given a rate, and then sends all that it can."""
        receiver = _socket_at(target, socket.SOCK_STREAM, 4 * buffer)
        sender = _socket_at(source, socket.SOCK_STREAM, 4 * buffer)
        with self._changed:
            try:
                connection = self._tcp.open(sender, receiver, payload, buffer // 4, congestion)
            except (FileNotFoundError, PermissionError):
                raise RunError(f"this kernel does not offer the congestion control {congestion}") from None
            self._connections[self._add_stream()] = connection

    def set_rates(self, rates: Mapping[int, float]) -> None:
        """Change how many datagrams a second some streams send. Any rate starts a TCP stream."""
        with self._changed:
            for number, rate in rates.items():
                if number not in self._connections:
                    self._rates[number] = rate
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
            time.sleep(max(0.001, last + _TICK * self._dice.uniform(0.4, 1.6) - time.monotonic()))
            with self._changed:
                self._receive()
                while self._starting:
                    self._tcp.start(self._starting.pop())
                self._tcp.serve()
                now = time.monotonic()
                if now >= due:
                    due = max(due + resolution, now + resolution / 2)
                    self._reports.append(self._report())
                    self._changed.notify_all()
                self._send(min(now - last, _CATCH_UP))
            last = now

    def _add_stream(self) -> int:
        self._arrived.append(0)
        self._rates = np.append(self._rates, 0.0)
        self._credit = np.append(self._credit, self._dice.random())
        return len(self._arrived) - 1

    def _report(self) -> Report:
        now, idle = time.monotonic(), {}
        for number, connection in self._connections.items():
            arrived, ago = connection.arrived()
            idle[number] = ago - (time.monotonic() - now)
            self._arrived[number] = max(self._arrived[number], arrived)
        faults = {number: each.fault for number, each in self._connections.items() if each.fault}
        senders = {number: sender_state(each.sender) for number, each in self._connections.items() if each.accepted}
        return Report(now, self._arrived.copy(), idle, faults, senders)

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
    serve(Pump())
