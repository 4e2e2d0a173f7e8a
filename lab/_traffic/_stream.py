"""The interface of traffic sources: a `TrafficSource` opens and drives `Stream`s, which hold what they reported.

Times are seconds on the monotonic clock, unless they are said to be on a receiver's own.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, TypeVar

from fairmeter.controller._rules._fabric import subflow_port
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import FlowPlan, SendRate, StreamKey


class StreamEnds(NamedTuple):
    """The hosts of a stream, and the port at which its receiver listens."""

    src: Endpoint
    dst: Endpoint
    dst_port: int


class Interval(NamedTuple):
    """One report of a receiver: a span on the receiver's own clock, and the payload that arrived in it."""

    start: float
    end: float
    payload_bytes: float


class TcpReading(NamedTuple):
    """The state of a TCP sender's socket."""

    time: float
    rtt: float  # smoothed, in seconds; 0 before there is one
    retransmits: int  # segments, since it connected
    host_limited_seconds: float  # for which a window, a buffer or a late write has held it back


class StreamFailure(NamedTuple):
    """The early end of a stream's sender or receiver."""

    time: float
    role: Literal["receiver", "sender"]
    message: str  # may be empty


class Overload(NamedTuple):
    """Why a run is probably too much for a machine, in words for a warning."""

    cause: str  # a plural, such as "these rates"
    remedy: str


class Stream(ABC):
    """The sender and receiver of one subflow, and what they have reported so far."""

    tool: ClassVar[str]  # the source's name in messages

    def __init__(self, plan: FlowPlan, subflow: int, ends: StreamEnds) -> None:
        self.plan = plan
        self.subflow = subflow
        self.ends = ends
        # Set by `Traffic`:
        self.rate = SendRate()
        self.started = math.inf  # when it was first allowed to send
        # Set by its source:
        self.intervals: list[Interval] = []
        self.clock_origin = math.inf  # when the receiver's own clock started
        self.tcp_readings: list[TcpReading] = []
        self.completed: float | None = None  # when its transfer's last byte arrived

    @property
    def key(self) -> StreamKey:
        """The flow's name and the subflow's number."""
        return self.plan.flow.name, self.subflow

    @property
    def source_port(self) -> int:
        """The port that it is sent from, by which the switches know its subflow."""
        return self.plan.first_source_port + subflow_port(self.subflow)

    @property
    @abstractmethod
    def paces_itself(self) -> bool:
        """Whether its sender keeps to its rate. If not, its host's shaper must hold it to that."""

    @property
    @abstractmethod
    def has_sender(self) -> bool:
        """Whether its sender has been created."""

    @property
    @abstractmethod
    def is_reporting(self) -> bool:
        """Whether more reports of its receiver are to be expected."""

    @property
    @abstractmethod
    def failure(self) -> StreamFailure | None:
        """The first of its ends to have ended early, if one has."""


_S = TypeVar("_S", bound=Stream)


class TrafficSource(ABC, Generic[_S]):
    """A tool that sends and counts streams. Each method gets only streams that this source opened.

    `on_completion` is called, from any thread, with the names of transfers whose last byte has arrived.
    """

    def __init__(self, settings: ResolvedSettings, on_completion: Callable[[list[str]], None]) -> None:
        self._settings = settings
        self._on_completion = on_completion

    @staticmethod
    def overload(plans: Sequence[FlowPlan], machine: Machine) -> Overload | None:
        """Say why this source would probably overload a machine with some flows, if it would."""
        return None

    def check(self, plan: FlowPlan) -> None:
        """Raise `RunError` if it is known beforehand that a flow cannot be sent."""

    @abstractmethod
    def open(self, plan: FlowPlan, subflow: int, ends: StreamEnds) -> _S:
        """Open a silent stream, without sending a packet."""

    def connect(self, streams: Sequence[_S]) -> None:
        """Do the handshakes of new streams, and return once each could send. Their hosts' shapers are set up."""

    def pause(self, streams: Sequence[_S]) -> None:
        """Prepare some streams for their hosts' shapers to close. `set_rates` follows, with a rate of zero."""

    @abstractmethod
    def set_rates(self, rates: Mapping[_S, float]) -> None:
        """Apply the streams' new limits, in Mbit/s, which their hosts' shapers already have."""

    def poll(self) -> None:
        """Take the readings that the streams do not report by themselves."""

    @abstractmethod
    def close(self) -> None:
        """End every stream and process."""
