"""The built-in traffic source: one process that sends and counts every UDP stream.

It wakes a hundred times a second, where iperf3 wakes a receiver for each packet, and its packets reach the
switches in batches, which they handle far more cheaply.
"""

from __future__ import annotations

import ctypes
import os
import select
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fairmeter._child import serve
from fairmeter.lab._machine import enlarge_buffers

_TICK = 0.01  # seconds, on average
_CATCH_UP = 0.05  # seconds' worth that a stream may send at once after a stall
_CLONE_NEWNET = 0x40000000


class End(NamedTuple):
    """One end of a stream: the process that holds its host's namespace, and its address there."""

    pid: int
    address: tuple[str, int]


class Pump:
    """Streams are numbered in the order in which they are opened."""

    def __init__(self) -> None:
        self._senders: list[tuple[socket.socket, bytes]] = []
        self._receivers: dict[int, tuple[socket.socket, int]] = {}  # with the stream's number, by descriptor
        self._arrived: list[int] = []
        self._rates, self._credit = np.zeros(0), np.zeros(0)  # in datagrams
        self._readable = select.epoll()
        self._reports: list[tuple[float, list[int]]] = []
        self._changed = threading.Condition()

    def start(self, resolution: float, seed: int) -> None:
        """Begin to send, and to report every `resolution` seconds."""
        self._dice = np.random.default_rng(abs(seed))
        threading.Thread(target=self._run, args=[resolution], daemon=True).start()

    def open(self, source: End, target: End, payload: int, buffer: int) -> None:
        """Open a silent stream whose datagrams hold `payload` bytes, and whose sender can queue `buffer` bytes."""
        receiver, sender = _socket_at(target, 8 * buffer), _socket_at(source, buffer)
        sender.connect(target.address)
        with self._changed:
            self._receivers[receiver.fileno()] = receiver, len(self._senders)
            self._senders.append((sender, bytes(payload)))
            self._arrived.append(0)
            self._rates = np.append(self._rates, 0.0)
            self._credit = np.append(self._credit, self._dice.random())
        self._readable.register(receiver, select.EPOLLIN)

    def set_rates(self, rates: Mapping[int, float]) -> None:
        """Change how many datagrams a second some streams send."""
        with self._changed:
            self._rates[list(rates)] = list(rates.values())

    def reports(self) -> list[tuple[float, list[int]]]:
        """Wait for new reports: times on the monotonic clock, each with the datagrams that had arrived by then."""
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
                now = time.monotonic()
                if now >= due:
                    due = max(due + resolution, now + resolution / 2)
                    self._reports.append((now, self._arrived.copy()))
                    self._changed.notify_all()
                self._send(min(now - last, _CATCH_UP))
            last = now

    def _receive(self) -> None:
        scratch = bytearray(1)
        for descriptor, _ in self._readable.poll(0, len(self._receivers) + 1):
            receiver, number = self._receivers[descriptor]
            try:
                while True:
                    receiver.recv_into(scratch)
                    self._arrived[number] += 1
            except BlockingIOError:
                pass

    def _send(self, span: float) -> None:
        self._credit += self._rates * span
        counts = self._credit.astype(np.intp)
        self._credit -= counts
        # In a new order each time, so that a full queue favours nobody.
        for number in self._dice.permutation(np.arange(len(counts)).repeat(counts)).tolist():
            sender, payload = self._senders[number]
            with suppress(OSError):  # its host's link is full or down; the host's shaper counts what really left
                sender.send(payload)


def _socket_at(end: End, buffer: int) -> socket.socket:
    """A socket in a host's namespace. The calling thread stays there, and ends with its call."""
    with open(f"/proc/{end.pid}/ns/net") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    enlarge_buffers(made, buffer, buffer)
    made.bind(end.address)
    return made


def main() -> None:
    """Serve one pump."""
    serve(Pump())
