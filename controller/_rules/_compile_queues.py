"""Gives each lane a queue at the port by which it leaves its first switch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from fairmeter._errors import AllocationError
from fairmeter._network import Network
from fairmeter.controller._rules._compile import Lane
from fairmeter.controller._rules._fabric import FULL_FRAME, UDP_BURST, Port, Selector
from fairmeter.controller._rules._packet_words import Words, words_of
from fairmeter.controller._rules._queues import FILTER_SLOTS, QUEUE_NUMBERS, Filter, FilterKey, Queue, Queues
from fairmeter.controller._rules._tables import Rule, Tables, flow_id

_QUEUE_TIME = 0.025  # seconds of its rate that a queue holds, and that it may send at once after a pause
_OF_ROUND_TRIP = 0.5  # cubic falls by 30% at a loss, and keeps its rate only if the queue held 3/7 of a round trip
_SHORTEST = 8  # packets; with fewer, TCP has no duplicate ACKs to recover by
_JUMBO = 9216  # bytes; a larger packet is several frames that are not yet cut apart

Matches = Sequence[tuple[int, Words]]  # each with its priority


@dataclass(frozen=True)
class Ports:
    """The ports that can have queues. All of them together have `room` for so many packets, if there is a limit.

    `round_trips` holds what a host's own link adds, in seconds, by the host's name.
    """

    usable: Set[Port] = frozenset()
    room: int | None = None
    round_trips: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class QueuedFlow:
    """What is to be queued of a flow."""

    ends: tuple[str, str]
    selector: Selector
    lanes: Sequence[Lane]


def compile_queues(
    flows: Mapping[str, QueuedFlow], network: Network, tables: Tables, ports: Ports, installed: Queues
) -> Queues:
    """The queues for some flows' lanes. A flow that is in `tables` and not among them keeps the queues that it has."""
    compiler = QueueCompiler(installed)
    held = tables.by_flow.keys() - {flow_id(name) for name in flows}
    compiler.keep({match for flow in held for match in matches_of(tables.by_flow[flow])})
    lanes = sum(len(flow.lanes) for flow in flows.values())
    longest = None if ports.room is None else max(2, ports.room // max(1, lanes))
    for name, flow in flows.items():
        first, own = flow_id(name), []
        access = sum(ports.round_trips.get(end, 0.0) for end in flow.ends)
        for lane in flow.lanes:
            rules = [rule for rule in tables.by_flow[first] if rule.cookie == first + lane.number]
            if lane.meter and rules and (port := (lane.meter[0], rules[0].output or 0)) in ports.usable:
                round_trip = access + 2 * sum(network.links[arc // 2].delay for arc in lane.path.arcs)
                queue = size_queue(lane.path.rate, flow.selector, round_trip, longest)
                own.append((port, compiler.add(port, queue, matches_of(rules))))
                if queue.limit == longest and flow.selector.protocol != "udp" and lane is flow.lanes[0]:
                    compiler.wanted.cramped.append(name)
        compiler.wanted.uses[name] = tuple(own)
    return compiler.wanted


def matches_of(rules: Sequence[Rule]) -> Matches:
    """The packets that some rules take."""
    return [(rule.key.priority, words_of(rule.key.match, rule.label)) for rule in rules]


def size_queue(rate: float, selector: Selector, round_trip: float, longest: int | None) -> Queue:
    """A queue for `rate` Mbit/s that keeps TCP at its rate and adds little delay, of `longest` packets at most."""
    per_second = rate * 125_000
    packet = selector.frame if selector.frame <= _JUMBO else 2 * FULL_FRAME
    limit = max(_SHORTEST, int(per_second * max(_QUEUE_TIME, _OF_ROUND_TRIP * round_trip) / packet))
    cramped = longest is not None and longest < limit
    burst = max(round(per_second * _QUEUE_TIME), packet)
    if selector.protocol == "udp":
        # What a meter passes at once after a stall must fit in the bucket and the queue together.
        stall = per_second * min(selector.burst, UDP_BURST)
        burst = round(stall + 3 * packet) if cramped else max(round(stall - per_second * _QUEUE_TIME), burst)
    return Queue(rate, rate, burst, min(limit, longest or limit))


class QueueCompiler:
    """Numbers queues and filters. Those that are installed keep their numbers, so the difference is small."""

    def __init__(self, installed: Queues) -> None:
        self.wanted = Queues()
        self._installed = installed
        self._slots = {(key.port, key.priority, each.slot) for key, each in installed.filters.items()}
        self._free_numbers: dict[Port, Iterator[int]] = defaultdict(lambda: iter(QUEUE_NUMBERS))
        self._free_slots: dict[tuple[Port, int], Iterator[int]] = defaultdict(lambda: iter(FILTER_SLOTS))

    def keep(self, matches: Set[tuple[int, Words]]) -> None:
        """Leave the queues that some packets have as they are."""
        for key, each in self._installed.filters.items() if matches else ():
            if (key.priority, key.words) in matches:
                self._keep_queue(key.port, each.queue)
                self.wanted.filters[key] = each

    def add(self, port: Port, queue: Queue, matches: Matches) -> int:
        """Add a queue, and the filters that lead some packets into it. Returns its number."""
        keys = [FilterKey(port, *match) for match in matches]
        before = [self._installed.filters.get(key) for key in keys]
        number = self.place(port, queue, [each.queue for each in before if each])
        for key, old in zip(keys, before, strict=True):
            self.wanted.filters[key] = Filter(number, old.slot if old else self._slot(key))
        return number

    def place(self, port: Port, queue: Queue, preferred: Sequence[int]) -> int:
        """Add a queue under one of the `preferred` numbers, or else a free one. A class cannot change its parent."""
        for number in preferred:
            old = self._installed.queues.get((port, number))
            if old and old.parent == queue.parent and (port, number) not in self.wanted.queues:
                break
        else:
            number = next((n for n in self._free_numbers[port] if (port, n) not in self._installed.queues), 0)
        if not number:
            raise AllocationError(f"a port would need more than {len(QUEUE_NUMBERS)} queues; use enforce: meter")
        self.wanted.queues[port, number] = queue
        return number

    def _keep_queue(self, port: Port, number: int) -> None:
        if queue := self._installed.queues.get((port, number)):
            self._keep_queue(port, queue.parent)
            self.wanted.queues[port, number] = queue

    def _slot(self, key: FilterKey) -> int:
        for slot in self._free_slots[key.port, key.priority]:
            if (key.port, key.priority, slot) not in self._slots:
                return slot
        raise AllocationError(f"a port would need more than {len(FILTER_SLOTS)} filters; use enforce: meter")
