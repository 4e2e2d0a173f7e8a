"""What is known of one end of a stream, whichever program it is."""

from __future__ import annotations

import signal
import threading
from typing import NamedTuple


class Interval(NamedTuple):
    """One report of a receiver: its span on the receiver's own clock, and the payload that arrived."""

    start: float
    end: float
    payload_bytes: float


class Reporter:
    """A sender or a receiver, and what it has said so far."""

    program = "iperf3"

    def __init__(self) -> None:
        self.listening, self.connected = threading.Event(), threading.Event()
        self.intervals: list[Interval] = []
        self.origin = float("inf")  # when its own clock started, on the monotonic one
        self.ended: float | None = None
        self.last_words = ""

    def send(self, number: signal.Signals) -> None:
        """Send it a signal, if it is a process of its own that still runs."""

    def reap(self) -> None:
        """Wait for it to end, if it is a process of its own."""
