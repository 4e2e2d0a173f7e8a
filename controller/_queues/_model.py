"""The flows' queues on the switches' ports, as plain values, and the changes from one set of them to another."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from fairmeter.controller._rules._fabric import FULL_FRAME, Port
from fairmeter.controller._rules._packet_words import Words

QueueKey = tuple[Port, int]  # a port, and the number of a class on it
FLOW_QUEUE = 0x10  # the number of the flows' class on a port, and of the queue that they share in it
QUEUE_NUMBERS = range(0x100, 0x8000)
FILTER_SLOTS = range(8190)  # for each port and priority


class Queue(NamedTuple):
    """A class that is assured of `rate` Mbit/s, and may borrow up to `ceiling` from its `parent`, if it has one.

    It holds `limit` packets, or with 0 only lends. Bursts are bytes. Borrowers of the lowest `rank` go first, and
    take turns of `quantum` bytes.
    """

    rate: float
    ceiling: float
    burst: int
    limit: int
    parent: int = 0
    quantum: int = FULL_FRAME
    rank: int = 0
    ceiling_burst: int = 0


class FilterKey(NamedTuple):
    """The packets that a filter takes at a port. Its `priority` is that of their rule.

    One that `admits` them sets them apart from best effort; any other picks their queue among the flows'.
    """

    port: Port
    priority: int
    words: Words
    admits: bool = False


class Filter(NamedTuple):
    """The number of the queue that a filter leads to, and its place among those of its port and priority."""

    queue: int
    slot: int


@dataclass(frozen=True)
class Queues:
    """Our queues and filters on all ports.

    Wanted ones also hold each flow's queues in `uses`, and name the flows whose queues are too `cramped` for TCP.
    """

    queues: dict[QueueKey, Queue] = field(default_factory=dict)
    filters: dict[FilterKey, Filter] = field(default_factory=dict)
    uses: dict[str, tuple[QueueKey, ...]] = field(default_factory=dict, compare=False)
    cramped: set[str] = field(default_factory=set, compare=False)


class QueueChange(NamedTuple):
    """A queue or a filter to make, change or delete."""

    action: Literal["set", "delete"]
    key: QueueKey | FilterKey
    entry: Queue | Filter


class QueueUpdate(NamedTuple):
    """The changes that go `before` those of the rules and meters, those that go `after`, and those that must wait
    until the packets in a queue have left.
    """

    before: list[QueueChange]
    after: list[QueueChange]
    garbage: list[QueueChange]


def diff_queues(installed: Queues, wanted: Queues) -> QueueUpdate:
    """Every decrease comes before any increase. No queue is shortened or deleted at once, so no packet is lost."""
    lowered, added, after, garbage = [], [], [], []
    for key, queue in wanted.queues.items():  # parents come first
        old = installed.queues.get(key)
        if old is None:
            added.append(QueueChange("set", key, queue))
        elif old != queue:
            roomy = queue._replace(limit=max(old.limit, queue.limit))
            least = roomy._replace(rate=min(old.rate, queue.rate), ceiling=min(old.ceiling, queue.ceiling))
            falls = queue.rate < old.rate or queue.ceiling < old.ceiling
            if falls:
                lowered.append(QueueChange("set", key, least))
            if roomy != (least if falls else old):
                after.append(QueueChange("set", key, roomy))
            if roomy != queue:
                garbage.append(QueueChange("set", key, queue))
    filters = wanted.filters.items()
    added += [QueueChange("set", key, each) for key, each in filters if installed.filters.get(key) != each]
    stale = [QueueChange("delete", key, each) for key, each in installed.filters.items() if key not in wanted.filters]
    unused = [QueueChange("delete", key, each) for key, each in installed.queues.items() if key not in wanted.queues]
    return QueueUpdate(lowered + added, stale + after, garbage + unused[::-1])
