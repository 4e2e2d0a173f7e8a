"""The `tc` commands that give a switch port its capacity and delay.

A port has two classes. Packets that carry a path label belong to flows, and are assured of all the capacity
but the headroom. Everything else is best effort, and is assured of the headroom. Either may use what the
other leaves. Inside the flows' class is a second shaper, to which the controller adds the flows' own queues. What
has none there shares one. So a link keeps its capacity whatever the controller does.

A full queue drops its oldest packet. Refusing the newest would make the userspace datapath discard the rest
of its batch too, uncounted and whatever their class.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fairmeter.controller._queues._model import FLOW_QUEUE
from fairmeter.controller._rules import FASTEST, FULL_FRAME, LABEL_PREFIX, UDP_BURST
from fairmeter.system.tc import QueueCount

OTHER_QUEUE = 0x20  # the handle of a port's queue for best effort
SUBFLOW_QDISC = 0xFA1E  # the handle of the inner shaper
BARE = 0xFFF  # the handle of the root of a port that is about to be shaped
SIGNATURE = 0xFA1E  # the `r2q` of our root shapers, which has no effect where every class has a quantum
USER_QUEUE = 64  # packets, for best effort that carries a user's TCP as well as ACKs
UNLIMITED = FASTEST
SHORT_QUEUE = 20  # packets
_ACK = 66  # bytes
_QUEUE_TIME = 0.1  # seconds of capacity
_OTHER_BURST = 32768  # bytes; lets connections be set up quickly across a full link


class Impairment(NamedTuple):
    """What netem does to the packets that leave a port: seconds of delay and jitter, and a percentage lost."""

    delay: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0

    def __str__(self) -> str:
        return f"netem delay {round(self.delay * 1e6)}us {round(self.jitter * 1e6)}us loss {self.loss:f}% limit 1000000"


def bytes_in(rate: float, seconds: float) -> int:
    """How many bytes pass in `seconds` at `rate` Mbit/s. No emulated port is faster than `UNLIMITED`."""
    return round(min(rate, UNLIMITED) * 125_000 * seconds)


def htb_class(
    device: str,
    parent: int,
    number: int,
    rate: float,
    ceiling: float,
    burst: int,
    prio: int = 0,
    qdisc: int = 1,
    quantum: int = FULL_FRAME,
    ceiling_burst: int = 0,
) -> str:
    """The command that makes or changes a class. Rates are Mbit/s, and `burst` is bytes."""
    rates = [max(1000, round(1e6 * min(value, UNLIMITED))) for value in (rate, ceiling)]
    # The kernel holds a burst as a time, and a minute is the most that it takes.
    bursts = [min(size, 30 * bits // 8) for size, bits in zip((burst, ceiling_burst or burst), rates, strict=True)]
    return (
        f"class replace dev {device} parent {qdisc:x}:{parent:x} classid {qdisc:x}:{number:x} htb rate {rates[0]}bit "
        f"ceil {rates[1]}bit burst {bursts[0]} cburst {bursts[1]} quantum {quantum} prio {prio}"
    )


def clear_command(device: str) -> str:
    """The command that makes a port bare. Deleting its root would fail if it were bare already."""
    return f"qdisc replace dev {device} root handle {BARE:x}: pfifo"


def root_commands(device: str, impairment: Impairment | None = None) -> list[str]:
    """Commands that give a bare port its root, under which its classes go."""
    if not any(impairment or ()):
        return [f"qdisc replace dev {device} root handle 1: htb default {OTHER_QUEUE:x} r2q {SIGNATURE}"]
    return [
        f"qdisc replace dev {device} root handle 2: {impairment}",
        f"qdisc replace dev {device} parent 2:1 handle 1: htb default {OTHER_QUEUE:x}",
    ]


def own_losses(queues: Mapping[tuple[str, int], QueueCount], device: str) -> QueueCount:
    """The packets that an impaired port has let through, and those that it has lost of itself."""
    netem, behind = queues[device, 2], queues[device, 1].dropped_packets  # netem counts its child's drops too
    return QueueCount(0, netem.sent_packets + netem.waiting_packets + behind, netem.dropped_packets - behind)


def label_commands(device: str) -> list[str]:
    """Commands that send a port's labelled packets to the flows' class.

    The source MAC address is 8 bytes before the IP header, or 12 if the userspace datapath has put a VLAN tag between.
    """
    label = f"match u16 {LABEL_PREFIX:#x} 0xffff"
    return [
        f"filter add dev {device} parent 1: protocol all prio 1 u32 {match} flowid 1:{FLOW_QUEUE:x}"
        for match in (f"{label} at -8", f"{label} at -12 match u16 0x8100 0xffff at -6")
    ]


def uplink_commands(device: str, capacity: float | None, impairment: Impairment | None) -> list[str]:
    """Commands that shape a host's bare interface for programs that are not ours. They share one queue."""
    rate = capacity or UNLIMITED
    length = max(bytes_in(rate, _QUEUE_TIME) // FULL_FRAME, SHORT_QUEUE)
    return [
        *root_commands(device, impairment),
        htb_class(device, 0, OTHER_QUEUE, rate, rate, max(bytes_in(rate, 0.01), 3 * FULL_FRAME)),
        f"qdisc replace dev {device} parent 1:{OTHER_QUEUE:x} handle {OTHER_QUEUE:x}: pfifo limit {length}",
    ]


@dataclass(frozen=True)
class Shaper:
    """How a network's ports are shaped. Queues are sized for frames of `frame` bytes, up to `longest_queue`."""

    headroom: float
    frame: float = FULL_FRAME
    longest_queue: int = 100_000
    shortest_other_queue: int = 4
    burst: float = UDP_BURST  # seconds of its capacity that a link may send at once

    def port(self, device: str, capacity: float, impairment: Impairment | None = None) -> list[str]:
        """Commands that shape a bare port."""
        return [
            *root_commands(device, impairment),
            *self._classes(device, capacity),
            f"qdisc replace dev {device} parent 1:{FLOW_QUEUE:x} handle {SUBFLOW_QDISC:x}: htb default {FLOW_QUEUE:x}",
            htb_class(device, 0, FLOW_QUEUE, UNLIMITED, UNLIMITED, bytes_in(UNLIMITED, 0.01), qdisc=SUBFLOW_QDISC),
            *self._queues(device, capacity),
            *label_commands(device),
        ]

    def port_among(self, impairments: Mapping[str, Impairment | None], device: str, capacity: float) -> list[str]:
        """Like `port`, given each device's impairment."""
        return self.port(device, capacity, impairments.get(device))

    def capacity(self, device: str, capacity: float) -> list[str]:
        """Commands that set or change a port's capacity."""
        return [*self._classes(device, capacity), *self._queues(device, capacity)]

    def _classes(self, device: str, capacity: float) -> list[str]:
        # The shaper's burst matches the meters', so what full buckets let through leaves no standing queue.
        burst = max(bytes_in(capacity, self.burst), 3 * FULL_FRAME)
        return [
            htb_class(device, 0, 1, capacity, capacity, burst),
            htb_class(device, 1, FLOW_QUEUE, capacity * (1 - self.headroom), capacity, burst),
            htb_class(device, 1, OTHER_QUEUE, capacity * self.headroom, capacity, _OTHER_BURST, prio=1),
        ]

    def _queues(self, device: str, capacity: float) -> list[str]:
        length = min(max(round(bytes_in(capacity, _QUEUE_TIME) / self.frame), SHORT_QUEUE), self.longest_queue)
        # On a full link ACKs can outgrow the headroom. TCP shrugs off their loss, but not their delay.
        other = max(round(bytes_in(capacity * self.headroom, 0.02) / _ACK), self.shortest_other_queue)
        return [
            f"qdisc replace dev {device} parent {qdisc:x}:{queue:x} handle {queue:x}: pfifo_head_drop limit {limit}"
            for qdisc, queue, limit in ((SUBFLOW_QDISC, FLOW_QUEUE, length), (1, OTHER_QUEUE, other))
        ]
