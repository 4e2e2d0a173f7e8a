"""The tree of qdiscs that makes a switch port behave as its link: its sizes and its `tc` commands.

    2:   netem                      only if the link has delay, jitter or loss
    1:   htb, with class 1:1 at the link's capacity
         1:10  flows                assured of the rest of the capacity; `u32` filters send labelled packets here
               fa1e:  htb
                      fa1e:10       the queue `10:`, shared by the flows that have none of their own on this port
                      fa1e:100 ...  the flows' own queues
         1:20  best effort          assured of the headroom and of what is set aside for ACKs, with the queue `20:`

Either class may use what the other leaves. The flows' queues are inside the link's shaper, so the link keeps its
capacity whatever they are set to.

A full queue drops its oldest packet. Refusing the newest would make the userspace datapath discard the rest of its
batch too, uncounted and whatever their class.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._intent import Impairment, PortShape
from fairmeter.controller._qdiscs._model import SHARED_QUEUE
from fairmeter.controller._rules._fabric import FULL_FRAME, MAX_SHAPED_MBPS, UDP_BURST_SECONDS
from fairmeter.controller._rules._packet_words import MAX_TAGS, Words, source_mac_offset, tag_words
from fairmeter.controller._rules._tables import LABEL_PREFIX
from fairmeter.system.tc import Qdisc, QueueCount

# The major numbers of the qdiscs' handles. A leaf has the minor number of its class.
LINK_QDISC = 1
NETEM_QDISC = 2
BEST_EFFORT_QUEUE = 0x20  # best effort
SUBFLOW_QDISC = 0xFA1E
_PLACEHOLDER_QDISC = 0xFFF  # the root of a device that is about to be shaped
_LINK_CLASS = 1

# Two values by which our root qdiscs are recognised. `r2q` has no effect where every class has a quantum.
_SIGNATURE_R2Q = 0xFA1E
_NETEM_LIMIT = 1_000_000  # packets
_FIRST_HALF = 16  # the shift to the first two bytes of a word

UNLIMITED = MAX_SHAPED_MBPS  # Mbit/s
USER_QUEUE_PACKETS = 64  # packets, for best effort that carries a user's TCP as well as ACKs
MIN_SHARED_QUEUE_PACKETS = 20  # packets
_LINK_QUEUE_TIME = 0.1  # seconds of the capacity
_BEST_EFFORT_QUEUE_TIME = 0.02  # seconds of the headroom
_BEST_EFFORT_BURST = 32768  # bytes; lets connections be set up quickly across a full link
_SHORT_BURST_TIME = 0.01  # seconds
_MIN_BURST = 3 * FULL_FRAME
_MAX_BURST_TIME = 30  # seconds; the kernel holds a burst as a time, of about a minute at most
_MIN_RATE = 1000  # bit/s
_ACK_SIZE = 66  # bytes


@dataclass(frozen=True)
class LinkSizing:
    """The rules by which a network's ports are sized."""

    headroom: float
    frame: float = FULL_FRAME  # bytes in an average packet
    max_shared_limit: int = 100_000  # packets, in the queue that flows share
    min_best_effort_limit: int = 4  # packets, in the queue for best effort
    burst: float = UDP_BURST_SECONDS  # seconds of its capacity that a link may send at once

    def port_shape(self, device: str, capacity: float, impairment: Impairment | None = None) -> PortShape:
        """Size the burst and the queues of a port of `capacity` Mbit/s."""
        shared_limit = max(round(bytes_in(capacity, _LINK_QUEUE_TIME) / self.frame), MIN_SHARED_QUEUE_PACKETS)
        # On a full link ACKs can outgrow the headroom. TCP tolerates their loss, but not their delay.
        best_effort_limit = round(bytes_in(capacity * self.headroom, _BEST_EFFORT_QUEUE_TIME) / _ACK_SIZE)
        return PortShape(
            device=device,
            capacity=capacity,
            headroom=self.headroom,
            # The burst matches the meters', so what their full buckets let through leaves no backlog.
            burst=max(bytes_in(capacity, self.burst), _MIN_BURST),
            shared_limit=min(shared_limit, self.max_shared_limit),
            best_effort_limit=max(best_effort_limit, self.min_best_effort_limit),
            impairment=impairment if impairment and any(impairment) else None,
        )


def bytes_in(rate: float, seconds: float) -> int:
    """Return how many bytes pass in `seconds` at `rate` Mbit/s. No emulated port is faster than `UNLIMITED`."""
    return round(min(rate, UNLIMITED) * BYTES_PER_MBIT * seconds)


def htb_class(
    device: str,
    parent: int,
    number: int,
    rate: float,
    ceiling: float,
    burst: int,
    prio: int = 0,
    qdisc: int = LINK_QDISC,
    quantum: int = FULL_FRAME,
    ceiling_burst: int = 0,
) -> str:
    """Return the command that adds or changes class `qdisc:number`. Rates are Mbit/s, and bursts are bytes."""
    rate_bits, burst_bytes = _token_bucket(rate, burst)
    ceiling_bits, ceiling_bytes = _token_bucket(ceiling, ceiling_burst or burst)
    return (
        f"class replace dev {device} parent {qdisc:x}:{parent:x} classid {qdisc:x}:{number:x} htb rate {rate_bits}bit "
        f"ceil {ceiling_bits}bit burst {burst_bytes} cburst {ceiling_bytes} quantum {quantum} prio {prio}"
    )


def _token_bucket(rate: float, burst: int) -> tuple[int, int]:
    """Return a rate in bit/s and a burst in bytes, within the kernel's bounds."""
    bits = max(_MIN_RATE, round(1e6 * min(rate, UNLIMITED)))
    return bits, min(burst, _MAX_BURST_TIME * bits // 8)


def leaf_command(device: str, qdisc: int, number: int, limit: int, kind: str = "pfifo_head_drop") -> str:
    """Return the command that adds or resizes the queue of class `qdisc:number`, for `limit` packets."""
    return f"qdisc replace dev {device} parent {qdisc:x}:{number:x} handle {number:x}: {kind} limit {limit}"


def clear_command(device: str) -> str:
    """Return the command that discards a device's qdiscs. Deleting the root would fail if there were none."""
    return f"qdisc replace dev {device} root handle {_PLACEHOLDER_QDISC:x}: pfifo"


def netem_command(device: str, impairment: Impairment) -> str:
    """Return the command that adds a root netem, or changes ours in place."""
    delay = round(impairment.delay * 1e6)
    jitter = round(impairment.jitter * 1e6)
    return (
        f"qdisc replace dev {device} root handle {NETEM_QDISC:x}: "
        f"netem delay {delay}us {jitter}us loss {impairment.loss:f}% limit {_NETEM_LIMIT}"
    )


def root_commands(device: str, impairment: Impairment | None = None) -> list[str]:
    """Return the commands that give a cleared device the link's htb, behind netem if it is impaired."""
    htb = f"handle {LINK_QDISC:x}: htb default {BEST_EFFORT_QUEUE:x}"
    if impairment and any(impairment):
        return [netem_command(device, impairment), f"qdisc replace dev {device} parent {NETEM_QDISC:x}:1 {htb}"]
    return [f"qdisc replace dev {device} root {htb} r2q {_SIGNATURE_R2Q}"]


def build_commands(shape: PortShape) -> list[str]:
    """Return the commands that replace a port's qdiscs by a new tree. Its packets and counters are lost."""
    device = shape.device
    inner_htb = f"handle {SUBFLOW_QDISC:x}: htb default {SHARED_QUEUE:x}"
    return [
        clear_command(device),
        *root_commands(device, shape.impairment),
        *_link_classes(shape),
        f"qdisc replace dev {device} parent {LINK_QDISC:x}:{SHARED_QUEUE:x} {inner_htb}",
        *_shared_queues(shape),
        *_label_filters(device),
    ]


def adjust_commands(shape: PortShape) -> list[str]:
    """Return the commands that give a complete tree its shape in place. Its packets and counters are kept."""
    commands = [*_link_classes(shape), *_shared_queues(shape)]
    if shape.impairment:
        commands.append(netem_command(shape.device, shape.impairment))
    return commands


def reset_filter_commands(device: str) -> list[str]:
    """Return the commands that leave a complete tree with only the filters that it was built with."""
    deletions = [f"filter del dev {device} parent {qdisc:x}:" for qdisc in (SUBFLOW_QDISC, LINK_QDISC)]
    return [*deletions, *_label_filters(device)]


def _link_classes(shape: PortShape) -> list[str]:
    device, capacity = shape.device, shape.capacity
    for_flows = capacity * (1 - shape.headroom)
    for_best_effort = capacity * shape.headroom
    return [
        htb_class(device, 0, _LINK_CLASS, rate=capacity, ceiling=capacity, burst=shape.burst),
        htb_class(device, _LINK_CLASS, SHARED_QUEUE, rate=for_flows, ceiling=capacity, burst=shape.burst),
        htb_class(
            device,
            _LINK_CLASS,
            BEST_EFFORT_QUEUE,
            rate=for_best_effort,
            ceiling=capacity,
            burst=_BEST_EFFORT_BURST,
            prio=1,
        ),
    ]


def _shared_queues(shape: PortShape) -> list[str]:
    device = shape.device
    burst = bytes_in(UNLIMITED, _SHORT_BURST_TIME)
    return [
        htb_class(device, 0, SHARED_QUEUE, rate=UNLIMITED, ceiling=UNLIMITED, burst=burst, qdisc=SUBFLOW_QDISC),
        leaf_command(device, SUBFLOW_QDISC, SHARED_QUEUE, shape.shared_limit),
        leaf_command(device, LINK_QDISC, BEST_EFFORT_QUEUE, shape.best_effort_limit),
    ]


def _label_filters(device: str) -> list[str]:
    """Return the commands that send labelled packets to the flows' class.

    The label is the source MAC address, and `u32` counts from the IP header, so VLAN tags move it. The filters try the
    most tags first, and give a frame one chance: at any other place, its sender could write what looks like a label.
    """
    choices = [(tag_words(MAX_TAGS + 1), BEST_EFFORT_QUEUE)]
    for tags in reversed(range(MAX_TAGS + 1)):
        label = (str(source_mac_offset(tags)), LABEL_PREFIX << _FIRST_HALF, 0xFFFF << _FIRST_HALF)
        choices.append(((*tag_words(tags), label), SHARED_QUEUE))
        if tags:
            choices.append((tag_words(tags), BEST_EFFORT_QUEUE))
    where = f"dev {device} parent {LINK_QDISC:x}: protocol all prio 1"
    return [f"filter add {where} u32 {u32_matches(words)} flowid {LINK_QDISC:x}:{queue:x}" for words, queue in choices]


def u32_matches(words: Words) -> str:
    """Write the part of a `u32` filter's command that selects packets."""
    return " ".join([f"match u32 {value:#x} {mask:#x} at {offset}" for offset, value, mask in words])


def uplink_commands(device: str, capacity: float | None, impairment: Impairment | None) -> list[str]:
    """Return the commands that shape a host's cleared interface for a user's programs, which share one queue."""
    rate = capacity or UNLIMITED
    limit = max(bytes_in(rate, _LINK_QUEUE_TIME) // FULL_FRAME, MIN_SHARED_QUEUE_PACKETS)
    burst = max(bytes_in(rate, _SHORT_BURST_TIME), _MIN_BURST)
    return [
        *root_commands(device, impairment),
        htb_class(device, 0, BEST_EFFORT_QUEUE, rate=rate, ceiling=rate, burst=burst),
        leaf_command(device, LINK_QDISC, BEST_EFFORT_QUEUE, limit, kind="pfifo"),
    ]


def is_fairmeter_tree(qdiscs: Sequence[Qdisc]) -> bool:
    """Return whether we made a device's qdiscs, given root first. Our netem is the user's once the user changes it."""
    if not qdiscs:
        return False
    root = qdiscs[0]
    options = root.get("options", {})
    if root["kind"] == "netem":
        return options.get("limit") == _NETEM_LIMIT and _kinds(qdiscs).get(LINK_QDISC) == "htb"
    return options.get("r2q") == _SIGNATURE_R2Q or _kinds(qdiscs) == {_PLACEHOLDER_QDISC: "pfifo"}


def is_complete_tree(qdiscs: Sequence[Qdisc], shape: PortShape) -> bool:
    """Return whether a port has all the qdiscs of a shape, so that it can be adjusted in place."""
    wanted = {
        NETEM_QDISC: "netem" if shape.impairment else None,
        LINK_QDISC: "htb",
        SUBFLOW_QDISC: "htb",
        SHARED_QUEUE: "pfifo_head_drop",
        BEST_EFFORT_QUEUE: "pfifo_head_drop",
    }
    kinds = _kinds(qdiscs)
    return is_fairmeter_tree(qdiscs) and all(kinds.get(major) == kind for major, kind in wanted.items())


def has_label_filters(printed: str) -> bool:
    """Return whether the filters that `tc` printed for a port include ours for labels, as this version writes them."""
    return all(f"{value:08x}/{mask:08x} at {offset}" in printed for offset, value, mask in tag_words(MAX_TAGS + 1))


def _kinds(qdiscs: Sequence[Qdisc]) -> dict[int, str]:
    return {int(qdisc["handle"].rstrip(":"), 16): qdisc["kind"] for qdisc in qdiscs}


def netem_losses(queues: Mapping[tuple[str, int], QueueCount], device: str) -> QueueCount:
    """Return the packets that a device's netem has let through, and those that it has lost at random."""
    netem = queues[device, NETEM_QDISC]
    queue_drops = queues[device, LINK_QDISC].dropped_packets  # netem counts its child's drops as its own
    return QueueCount(
        sent_packets=netem.sent_packets + netem.waiting_packets + queue_drops,
        dropped_packets=netem.dropped_packets - queue_drops,
    )
