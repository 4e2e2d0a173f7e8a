"""The flows' queues and filters as plain values, and the changes that lead from one set of them to another."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from fairmeter.controller._rules._fabric import FULL_FRAME, Port, QueueKey
from fairmeter.controller._rules._packet_words import Words

SHARED_QUEUE = 0x10  # the number of the flows' class on a port, and of the queue that they share in it
QUEUE_NUMBERS = range(0x100, 0x8000)
FILTER_SLOTS = range(8190)  # for each port and priority
LABEL_FILTER_PRIORITY = 1999  # above that of any flow's rule


class Queue(NamedTuple):
    """An htb class that is assured of `rate` Mbit/s, and may borrow up to `ceiling` from its `parent`, if it has one.

    It holds `limit` packets; with 0 it is an inner class, which only lends. Bursts are bytes. The borrowers with the
    lowest `prio` go first, and are served in round robin, `quantum` bytes at a time.
    """

    rate: float
    ceiling: float
    burst: int
    limit: int
    parent: int = 0
    quantum: int = FULL_FRAME
    prio: int = 0
    ceiling_burst: int = 0


class FilterKey(NamedTuple):
    """The packets that a `u32` filter matches at a port. Its `priority` is that of their rule, if they have no label.

    A filter that `admits` packets chooses between the flows and best effort. Any other picks a queue among the flows'.
    """

    port: Port
    priority: int
    words: Words
    admits: bool = False


class Filter(NamedTuple):
    """The number of the queue that a filter leads to, and its slot among the filters of its port and priority."""

    queue: int
    slot: int


@dataclass(frozen=True)
class Queues:
    """Our queues and filters on all ports. A queue comes after its parent.

    Compiled ones also hold each flow's queues in `uses`, and name the flows whose queues were `truncated` to fit the
    datapath's buffer.
    """

    queues: dict[QueueKey, Queue] = field(default_factory=dict)
    filters: dict[FilterKey, Filter] = field(default_factory=dict)
    uses: dict[str, tuple[QueueKey, ...]] = field(default_factory=dict, compare=False)
    truncated: set[str] = field(default_factory=set, compare=False)


class QueueChange(NamedTuple):
    """A queue or a filter to set or delete."""

    action: Literal["set", "delete"]
    key: QueueKey | FilterKey
    entry: Queue | Filter


class QueueUpdate(NamedTuple):
    """Changes by when they are made: `before` those of rules and meters, `after` them, and once queues have drained."""

    before: list[QueueChange]
    after: list[QueueChange]
    garbage: list[QueueChange]


def diff_queues(installed: Queues, wanted: Queues) -> QueueUpdate:
    """Return the changes from `installed` to `wanted`.

    Every decrease comes before any increase. No queue is shortened or deleted at once, so no packet is lost.
    """
    lowered, added, raised, shortened = [], [], [], []
    for key, queue in wanted.queues.items():
        old = installed.queues.get(key)
        if old is None:
            added.append(QueueChange("set", key, queue))
            continue
        if old == queue:
            continue
        unshortened = queue._replace(limit=max(old.limit, queue.limit))
        current = old
        if queue.rate < old.rate or queue.ceiling < old.ceiling:
            current = unshortened._replace(rate=min(old.rate, queue.rate), ceiling=min(old.ceiling, queue.ceiling))
            lowered.append(QueueChange("set", key, current))
        if unshortened != current:
            raised.append(QueueChange("set", key, unshortened))
        if unshortened != queue:
            shortened.append(QueueChange("set", key, queue))
    new_filters = [
        QueueChange("set", key, entry) for key, entry in wanted.filters.items() if installed.filters.get(key) != entry
    ]
    unused_filters = [
        QueueChange("delete", key, entry) for key, entry in installed.filters.items() if key not in wanted.filters
    ]
    unused_queues = [
        QueueChange("delete", key, queue) for key, queue in installed.queues.items() if key not in wanted.queues
    ]
    unused_queues.reverse()  # children first
    return QueueUpdate(
        before=lowered + added + new_filters, after=unused_filters + raised, garbage=shortened + unused_queues
    )
