"""Shaping on a sending host's own interface: an htb class and a FIFO for each stream.

The class sets what the stream sends, and can change while it runs. The FIFO counts what really left the host. A silent
stream's FIFO has a limit of zero packets, so that nothing waits in it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

from fairmeter.controller._intent import Impairment
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE, UNLIMITED, bytes_in, htb_class, root_commands
from fairmeter.controller._rules._acks import ACK_SHARE
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import VIRTUAL_BURST, SendRate
from fairmeter.lab._traffic._stream import Stream
from fairmeter.system.tc import QueueCount, Tc

_BURST_SECONDS = 0.03  # less than a meter's, so that a sender within its allocation loses nothing
_MIN_ROOT_BURST = 4096  # bytes
_OPEN_FIFO_PACKETS = 2_000_000  # so many that the sender's socket fills first
# TCP tries again at once when its host refuses a segment, for as long as one that it wants to resend is still in some
# queue. A virtual clock would stop for good. So there, a FIFO that closes on TCP gives way to a qdisc that also
# refuses, but now and then drops in silence. Each such drop takes a place in TCP's window, until that is full.
_CLOSED_TO_TCP = "netem limit 0 loss 0.1%"
_HANDSHAKE_BYTES = 32  # the length of the IP packet with which iperf3 opens a UDP stream
_ROOT_CLASS = 1
_FIRST_STREAM_CLASS = 0x100
_FILTER_HANDLES = range(1, 0x800)  # below those that `tc` gives out


@dataclass
class _StreamClass:
    """A stream's place in the shaper."""

    number: int  # the minor number of its class, and the handle of its FIFO
    filter_handle: int | None  # only a transfer's filter has one, by which it is deleted
    sent_earlier: QueueCount = field(default_factory=QueueCount)  # by FIFOs that have since been replaced
    has_fifo: bool = True  # or else it is `_CLOSED_TO_TCP`


class HostShaper:
    """The qdiscs of one sending host.

    Traffic of no flow is assured of the headroom's share of its link, and of the room that the streams' allocations
    leave for ACKs, so that a flood cannot take that. Beyond it, all borrow on equal terms.
    """

    def __init__(self, host: Endpoint, settings: ResolvedSettings) -> None:
        self._host = host
        self._headroom = settings.headroom
        self._is_virtual = settings.virtual
        self._burst_seconds = VIRTUAL_BURST if settings.virtual else _BURST_SECONDS
        self._classes: dict[Stream, _StreamClass] = {}
        self._assured: dict[Stream, float] = {}  # Mbit/s, of those that send
        self._new_numbers = count(_FIRST_STREAM_CLASS)
        self._free_numbers: list[int] = []
        self._free_filter_handles = list(_FILTER_HANDLES)
        self._tc = Tc(host.pid)
        # A handshake must pass while its stream's FIFO is closed.
        handshakes = f"match u16 {_HANDSHAKE_BYTES} 0xffff at 2 flowid 1:{BEST_EFFORT_QUEUE:x}"
        self._tc.run(
            [
                *root_commands(host.device, Impairment(loss=host.uplink.loss)),
                *self._capacity_commands(),
                f"filter add {self._filter(None)} {handshakes}",
            ]
        )

    def add(self, streams: Iterable[Stream]) -> None:
        """Give each stream its class, with a closed FIFO."""
        commands = []
        for stream in streams:
            number = self._free_numbers.pop() if self._free_numbers else next(self._new_numbers)
            filter_handle = None
            if stream.plan.flow.size and self._free_filter_handles:
                filter_handle = self._free_filter_handles.pop()
            self._classes[stream] = _StreamClass(number, filter_handle)
            match = f"match ip sport {stream.source_port} 0xffff"
            commands += [
                self._class_command(stream, stream.rate),
                f"qdisc add {self._fifo(stream)} limit 0",
                f"filter add {self._filter(filter_handle)} {match} flowid 1:{number:x}",
            ]
        self._tc.run(commands)

    def remove(self, streams: Iterable[Stream]) -> None:
        """Forget some silent streams, and delete the classes of those whose filter can be deleted."""
        commands = []
        for stream in streams:
            removed = self._classes.pop(stream)
            if removed.filter_handle is not None:
                commands += [
                    f"filter del {self._filter(removed.filter_handle)}",
                    f"class del dev {self._host.device} classid 1:{removed.number:x}",
                ]
                self._free_filter_handles.append(removed.filter_handle)
                self._free_numbers.append(removed.number)
        self._tc.run(commands)

    def set_rates(self, rates: Mapping[Stream, SendRate]) -> None:
        """Move some streams from their present `rate` to a new one. A limit of zero closes a stream's FIFO."""
        commands = []
        closing = [stream for stream, rate in rates.items() if stream.rate.limit and not rate.limit]
        for stream, sent in self.sent(closing).items():
            self._classes[stream].sent_earlier = sent
            commands += self._close_commands(stream)
        for stream, rate in rates.items():
            if not rate.limit:
                continue
            class_command = self._class_command(stream, rate)
            if not stream.rate.limit:
                commands += [class_command, *self._open_commands(stream)]
            elif class_command != self._class_command(stream, stream.rate):
                commands.append(class_command)
        if self._host.capacity:
            self._assured = {stream: mbps for stream, mbps in self._assured.items() if stream not in rates}
            self._assured |= {stream: rate.assured for stream, rate in rates.items() if rate.limit}
            commands.append(self._best_effort_command())
        self._tc.run(commands)

    def update_capacity(self, streams: Iterable[Stream]) -> None:
        """Apply the capacity that the host's link has now, also to the classes of its `streams`."""
        stream_commands = [self._class_command(stream, stream.rate) for stream in streams]
        self._tc.run([*self._capacity_commands(), *stream_commands])

    def sent(self, streams: Sequence[Stream]) -> dict[Stream, QueueCount]:
        """Read the bytes and packets that some streams have put on the wire."""
        if not streams:
            return {}
        queues = self.queues()
        counts = {}
        for stream in streams:
            stream_class = self._classes[stream]
            earlier = stream_class.sent_earlier
            current = queues[self._host.device, stream_class.number]
            counts[stream] = QueueCount(
                sent_bytes=earlier.sent_bytes + current.sent_bytes,
                sent_packets=earlier.sent_packets + current.sent_packets,
            )
        return counts

    def queues(self) -> dict[tuple[str, int], QueueCount]:
        """Read the counters of all the host's qdiscs, by device and handle."""
        return self._tc.queues()

    def close(self) -> None:
        """Take the shaper off the host."""
        self._tc.run([f"qdisc del dev {self._host.device} root"])
        self._tc.close()

    @property
    def _capacity(self) -> float:
        return UNLIMITED if self._host.capacity is None else self._host.capacity

    @property
    def _root_burst(self) -> int:
        return max(bytes_in(self._capacity, self._burst_seconds), _MIN_ROOT_BURST)

    def _capacity_commands(self) -> list[str]:
        root = htb_class(self._host.device, 0, _ROOT_CLASS, self._capacity, self._capacity, self._root_burst)
        return [root, self._best_effort_command()]

    def _best_effort_command(self) -> str:
        capacity = self._capacity
        headroom = capacity * self._headroom
        unallocated = max(0.0, capacity - headroom - sum(self._assured.values()))
        assured = headroom + min(unallocated, capacity * ACK_SHARE)
        return htb_class(self._host.device, _ROOT_CLASS, BEST_EFFORT_QUEUE, assured, capacity, self._root_burst)

    def _class_command(self, stream: Stream, rate: SendRate) -> str:
        ceiling = min(UNLIMITED if stream.paces_itself else rate.limit, self._capacity)
        assured = min(rate.assured, ceiling) if self._host.capacity else ceiling
        burst = max(bytes_in(ceiling, self._burst_seconds), stream.plan.frame)
        return htb_class(self._host.device, _ROOT_CLASS, self._classes[stream].number, assured, ceiling, burst)

    def _close_commands(self, stream: Stream) -> list[str]:
        keeps_fifo = not (self._is_virtual and stream.plan.flow.protocol == "tcp")
        self._classes[stream].has_fifo = keeps_fifo
        qdisc = self._qdisc(stream)
        return [f"qdisc del {qdisc}", f"qdisc add {qdisc} {'pfifo limit 0' if keeps_fifo else _CLOSED_TO_TCP}"]

    def _open_commands(self, stream: Stream) -> list[str]:
        stream_class = self._classes[stream]
        commands = [] if stream_class.has_fifo else [f"qdisc del {self._qdisc(stream)}"]
        stream_class.has_fifo = True
        return [*commands, f"qdisc replace {self._fifo(stream)} limit {_OPEN_FIFO_PACKETS}"]

    def _qdisc(self, stream: Stream) -> str:
        number = self._classes[stream].number
        return f"dev {self._host.device} parent 1:{number:x} handle {number:x}:"

    def _fifo(self, stream: Stream) -> str:
        return f"{self._qdisc(stream)} pfifo"

    def _filter(self, handle: int | None) -> str:
        handle_option = "" if handle is None else f"handle 800::{handle:x} "
        return f"dev {self._host.device} parent 1: protocol ip prio 1 {handle_option}u32"
