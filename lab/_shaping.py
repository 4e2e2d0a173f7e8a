"""The `tc` commands that give a switch port its capacity and delay.

A port has two classes. Packets that carry a path label belong to flows, and are assured of all the capacity
but the headroom. Everything else is best effort, and is assured of the headroom. Either may use what the
other leaves.

A full queue drops its oldest packet. Refusing the newest would make the userspace datapath discard the rest
of its batch too, uncounted and whatever their class.
"""

from __future__ import annotations

from dataclasses import dataclass

from fairmeter.controller._fabric import FULL_FRAME, UDP_BURST
from fairmeter.controller._tables import LABEL_PREFIX

FLOW_QUEUE, OTHER_QUEUE = 0x10, 0x20  # the handles of a port's two queues
UNLIMITED = 10_000.0  # Mbit/s
SHORT_QUEUE = 20  # packets
_ACK = 66  # bytes
_QUEUE_TIME = 0.1  # seconds of capacity
_OTHER_BURST = 32768  # bytes; lets connections be set up quickly across a full link


def bytes_in(rate: float, seconds: float) -> int:
    """How many bytes pass in `seconds` at `rate` Mbit/s."""
    return round(rate * 125_000 * seconds)


def htb_class(device: str, parent: int, number: int, rate: float, ceiling: float, burst: int, prio: int = 0) -> str:
    """The command that makes or changes a class. Rates are Mbit/s, and `burst` is bytes."""
    rates = [max(1000, round(1e6 * value)) for value in (rate, ceiling)]
    # The kernel holds a burst as a time, and a minute is the most that it takes.
    bursts = [min(burst, 30 * bits // 8) for bits in rates]
    return (
        f"class replace dev {device} parent 1:{parent:x} classid 1:{number:x} htb rate {rates[0]}bit "
        f"ceil {rates[1]}bit burst {bursts[0]} cburst {bursts[1]} quantum {FULL_FRAME} prio {prio}"
    )


def root_commands(device: str, delay: float = 0.0) -> list[str]:
    """Commands that give a bare port its root, under which its classes go."""
    if not delay:
        return [f"qdisc replace dev {device} root handle 1: htb default {OTHER_QUEUE:x}"]
    return [
        f"qdisc replace dev {device} root handle 2: netem delay {round(delay * 1e6)}us limit 1000000",
        f"qdisc replace dev {device} parent 2:1 handle 1: htb default {OTHER_QUEUE:x}",
    ]


@dataclass(frozen=True)
class Shaper:
    """How a network's ports are shaped. Queues are sized for frames of `frame` bytes, up to `longest_queue`."""

    headroom: float
    frame: float = FULL_FRAME
    longest_queue: int = 100_000
    shortest_other_queue: int = 4

    def port(self, device: str, capacity: float, delay: float = 0.0) -> list[str]:
        """Commands that shape a bare port."""
        source_mac = -8  # from the IP header
        return [
            *root_commands(device, delay),
            *self.capacity(device, capacity),
            f"filter add dev {device} parent 1: protocol ip prio 1 u32 "
            f"match u16 {LABEL_PREFIX:#x} 0xffff at {source_mac} flowid 1:{FLOW_QUEUE:x}",
        ]

    def capacity(self, device: str, capacity: float) -> list[str]:
        """Commands that set or change a port's capacity."""
        # The shaper's burst matches the meters', so what full buckets let through leaves no standing queue.
        burst = max(bytes_in(capacity, UDP_BURST), 3 * FULL_FRAME)
        length = min(max(round(bytes_in(capacity, _QUEUE_TIME) / self.frame), SHORT_QUEUE), self.longest_queue)
        # On a full link ACKs can outgrow the headroom. TCP shrugs off their loss, but not their delay.
        other = max(round(bytes_in(capacity * self.headroom, 0.02) / _ACK), self.shortest_other_queue)
        return [
            htb_class(device, 0, 1, capacity, capacity, burst),
            htb_class(device, 1, FLOW_QUEUE, capacity * (1 - self.headroom), capacity, burst),
            htb_class(device, 1, OTHER_QUEUE, capacity * self.headroom, capacity, _OTHER_BURST, prio=1),
            *(
                f"qdisc replace dev {device} parent 1:{queue:x} handle {queue:x}: pfifo_head_drop limit {limit}"
                for queue, limit in ((FLOW_QUEUE, length), (OTHER_QUEUE, other))
            ),
        ]
