"""A stream: what its two ends have said, and the class in its host's shaper that sets and counts what it sends."""

from __future__ import annotations

import math
import signal
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter.controller._interface import subflow_port
from fairmeter.controller._queues import OTHER_QUEUE, UNLIMITED, Impairment, bytes_in, htb_class, root_commands
from fairmeter.lab._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.system.tc import QueueCount

StreamKey = tuple[str, int]  # a flow's name and a subflow's number

_SENDER_BURST = 0.03  # seconds; less than a meter's, so that a sender within its allocation loses nothing
_HANDSHAKE_LENGTH = 32  # of the IP packet with which iperf3 opens a UDP stream


class SendRate(NamedTuple):
    """What a stream may send, and what it is assured of when its host's link is full, in Mbit/s."""

    limit: float = 0.0
    assured: float = 0.0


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
        self.readings: list[tuple[float, float, int]] = []  # of a TCP sender: time, round trip, retransmissions
        self.origin = float("inf")  # when its own clock started, on the monotonic one
        self.ended: float | None = None
        self.completed: float | None = None  # when its transfer's last byte arrived
        self.last_words = ""

    def send(self, number: signal.Signals) -> None:
        """Send it a signal, if it is a process of its own that still runs."""

    def read_socket(self, port: int) -> None:
        """Add a reading of its TCP socket at a local port, if it is a process of its own."""

    def reap(self) -> None:
        """Wait for it to end, if it is a process of its own."""


@dataclass(eq=False)
class Stream:
    """One subflow's sender and receiver."""

    plan: FlowPlan
    subflow: int
    host: Endpoint
    handle: int
    port: int
    receiver: Reporter
    sender: Reporter | None = None
    slot: int | None = None  # of its filter, if that is to be deleted
    ready: bool = False  # its receiver listens, and a UDP sender has connected
    opened: float = math.inf  # when it was first let send, on the monotonic clock
    pace: SendRate = field(default_factory=SendRate)
    sent_before: QueueCount = field(default_factory=QueueCount)  # by queues that have since been emptied

    @property
    def key(self) -> StreamKey:
        """The flow's name and the subflow's number."""
        return self.plan.flow.name, self.subflow

    @property
    def source_port(self) -> int:
        """The port that it is sent from, which leads into its subflow."""
        return self.plan.first_source_port + subflow_port(self.subflow)


def queue(stream: Stream) -> str:
    """A stream's queue, as `tc` names it."""
    return f"dev {stream.host.device} parent 1:{stream.handle:x} handle {stream.handle:x}:"


def host_classes(host: Endpoint, headroom: float) -> list[str]:
    """Commands that set or change a host's capacity."""
    capacity = host.capacity or UNLIMITED
    burst = max(bytes_in(capacity, _SENDER_BURST), 4096)
    return [
        htb_class(host.device, 0, 1, capacity, capacity, burst),
        htb_class(host.device, 1, OTHER_QUEUE, capacity * headroom, capacity, burst, prio=1),
    ]


def host_commands(host: Endpoint, headroom: float) -> list[str]:
    """Commands that shape a bare host."""
    return [
        *root_commands(host.device, Impairment(loss=host.uplink.loss)),
        *host_classes(host, headroom),
        f"filter add dev {host.device} parent 1: protocol ip prio 1 u32 "
        f"match u16 {_HANDSHAKE_LENGTH} 0xffff at 2 flowid 1:{OTHER_QUEUE:x}",
    ]


def removal_commands(stream: Stream) -> list[str]:
    """Commands that take a stream's filter and class away, if it has a slot."""
    if stream.slot is None:
        return []
    return [f"filter del {_filter(stream)}", f"class del dev {stream.host.device} classid 1:{stream.handle:x}"]


def _filter(stream: Stream) -> str:
    handle = "" if stream.slot is None else f"handle 800::{stream.slot:x} "
    return f"dev {stream.host.device} parent 1: protocol ip prio 1 {handle}u32"


def stream_commands(stream: Stream) -> list[str]:
    """Commands that give a stream its class, closed."""
    return [
        class_command(stream),
        f"qdisc add {queue(stream)} pfifo limit 0",
        f"filter add {_filter(stream)} match ip sport {stream.source_port} 0xffff flowid 1:{stream.handle:x}",
    ]


def class_command(stream: Stream) -> str:
    """The command that sets a stream's class to its pace."""
    self_paced = stream.receiver is stream.sender and stream.plan.flow.protocol == "udp"  # the built-in source
    limit = min(UNLIMITED if self_paced else stream.pace.limit, stream.host.capacity or UNLIMITED)
    assured = min(stream.pace.assured, limit) if stream.host.capacity else limit
    burst = max(bytes_in(limit, _SENDER_BURST), stream.plan.frame)
    return htb_class(stream.host.device, 1, stream.handle, assured, limit, burst)
