"""Compiles subflows to queues: sizes them, numbers them, and writes the filters that lead packets to them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmeter._errors import AllocationError
from fairmeter._model import Network
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._qdiscs._model import (
    FILTER_SLOTS,
    LABEL_FILTER_PRIORITY,
    QUEUE_NUMBERS,
    SHARED_QUEUE,
    Filter,
    FilterKey,
    Queue,
    Queues,
)
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import FULL_FRAME, UDP_BURST_SECONDS, Fabric, Port, QueueKey, Selector
from fairmeter.controller._rules._packet_words import Words, label_words, match_words
from fairmeter.controller._rules._tables import FORGERY_PRIORITY, OVERLAY, Rule, Tables, flow_id

# Seconds of its rate that a queue holds at least. A loss keeps TCP's reader waiting that long: under 2% of a second.
_QUEUE_TIME = 0.015
_BURST_TIME = 0.015  # seconds of its rate that it may send at once; with more, BBR overrates its path
_CUBIC_RTT_SHARE = 0.5  # cubic falls by 30% at a loss, and keeps its rate only if the queue held 3/7 of a round trip
_BBR_RTT_SHARE = 0.7  # BBR loses less with this share of a round trip,
_BBR_MAX_TIME = 0.028  # up to so many seconds
_MIN_LIMIT = 6  # packets
_MIN_SLOW_LIMIT = 8  # packets; with fewer, a slow flow stalls for want of duplicate ACKs
_SLOW_PACKET_RATE = 330  # packets a second: 4 Mbit/s of full frames
# A window that fits the bucket passes in one bunch, and its ACKs send the next as one. If the queue holds no more than
# the bucket, TCP loses a packet whenever its window outgrows that, is never spaced out, and leaves a longer path idle.
_BEYOND_BURST = 2  # packets that a queue holds more than its bucket,
_MIN_BUNCHING_RTT = _BURST_TIME / 2  # on a path whose round trip is over so many seconds
_MIN_TRUNCATED_LIMIT = 2  # packets
_MIN_BURST = 64  # bytes
_JUMBO_FRAME = 9216  # bytes; a larger packet is several frames that are not yet segmented

Matches = Sequence[tuple[int, Words]]  # each with its filter's priority
_ANY_PACKET: Words = (("0", 0, 0),)


@dataclass(frozen=True)
class QueuePorts:
    """The ports that can have queues. `max_packets` and `round_trips` are as in `Shaping`."""

    usable: Set[Port] = frozenset()
    max_packets: int | None = None
    round_trips: Mapping[str, float] = field(default_factory=dict)


class QueuedFlow(NamedTuple):
    """What the compiler needs of a flow."""

    src: str
    dst: str
    selector: Selector
    subflows: Sequence[Subflow]


def compile_queues(compiler: QueueCompiler) -> Queues:
    """Give each subflow a queue, at its rate, on the port by which it leaves its first switch."""
    queue_count = sum(len(flow.subflows) for flow in compiler.flows.values())
    for name, subflow, port, matches in compiler.metered_subflows():
        if port in compiler.ports.usable:
            queue = compiler.size(name, subflow, subflow.path.rate, queue_count)
            compiler.add_leaf(name, port, queue, matches)
    return compiler.wanted


class QueueCompiler:
    """Builds the `wanted` queues of some flows. Installed queues and filters keep their numbers, so few change.

    A flow that is in `tables` and not among `flows` is held: it keeps the queues that it has. Where a repair has
    removed the filters, those of the `previous` compile lead the flows back to their queues.
    """

    def __init__(
        self,
        flows: Mapping[str, QueuedFlow],
        network: Network,
        fabric: Fabric,
        tables: Tables,
        ports: QueuePorts,
        *,
        installed: Queues,
        previous: Queues,
    ) -> None:
        self.wanted = Queues()
        self.flows = flows
        self.fabric = fabric
        self.ports = ports
        self._network = network
        self._tables = tables
        self._installed = installed
        self._known_filters = previous.filters | installed.filters
        self._used_slots = {(key.port, key.priority, entry.slot) for key, entry in installed.filters.items()}
        self._untried_numbers: dict[Port, Iterator[int]] = defaultdict(lambda: iter(QUEUE_NUMBERS))
        self._untried_slots: dict[tuple[Port, int], Iterator[int]] = defaultdict(lambda: iter(FILTER_SLOTS))
        self._claimed: set[QueueKey] = set()
        self._keep_held_flows()
        if fabric.vlans or fabric.forwarding == "existing":
            self._admit_unlabelled()
        if fabric.forwarding == "existing":  # we write no labels, so what looks like one is best effort
            for port in ports.usable:
                self._add_filter(FilterKey(port, FORGERY_PRIORITY, _ANY_PACKET, admits=True), BEST_EFFORT_QUEUE)

    def metered_subflows(self) -> Iterator[tuple[str, Subflow, Port, Matches]]:
        """Yield each metered subflow, with its flow's name, the port by which it first leaves, and its matches."""
        for name, subflow, rules in self._subflow_rules():
            if subflow.meter:
                first_port = self.fabric.exits(subflow.path.arcs[:1], self.flows[name].dst)[0]
                yield name, subflow, first_port, _matches_of(rules)

    def size(self, name: str, subflow: Subflow, rate: float, queue_count: int) -> Queue:
        """Return a queue for a subflow at `rate` Mbit/s, one of `queue_count` that share the datapath's buffer."""
        flow, ports = self.flows[name], self.ports
        round_trip = ports.round_trips.get(flow.src, 0.0) + ports.round_trips.get(flow.dst, 0.0)
        round_trip += 2 * sum([self._network.links[arc // 2].delay for arc in subflow.path.arcs])
        max_limit = None
        if ports.max_packets is not None:
            max_limit = max(_MIN_TRUNCATED_LIMIT, ports.max_packets // queue_count)
        queue = _size_queue(rate, flow.selector, round_trip, max_limit)
        if queue.limit == max_limit and flow.selector.protocol != "udp":
            self.wanted.truncated.add(name)
        return queue

    def installed_ancestry(self, port: Port, matches: Matches) -> list[int]:
        """Return the number of the installed queue that some packets have at a port, then those of its parents."""
        filters = (self._known_filters.get(FilterKey(port, *match)) for match in matches)
        number = next((entry.queue for entry in filters if entry), 0)
        numbers = []
        while queue := self._installed.queues.get((port, number)):
            numbers.append(number)
            number = queue.parent
        return numbers

    def add_leaf(self, name: str, port: Port, queue: Queue, matches: Matches) -> None:
        """Add one of a flow's queues, and the filters that lead packets to it."""
        keys = [FilterKey(port, *match) for match in matches]
        known = map(self._known_filters.get, keys)
        number = self.add_class(port, queue, [entry.queue for entry in known if entry])
        for key in keys:
            self._add_filter(key, number)
        self.wanted.uses[name] = (*self.wanted.uses.get(name, ()), (port, number))

    def add_class(self, port: Port, queue: Queue, preferred: Iterable[int]) -> int:
        """Add a class under one of the `preferred` numbers, or else a free one, and return its number."""
        for number in preferred:
            old = self._installed.queues.get((port, number))
            if old and old.parent == queue.parent and (port, number) not in self._claimed:  # htb cannot move a class
                break
        else:
            number = self._free_number(port)
        self._claimed.add((port, number))
        self.wanted.queues[port, number] = queue
        return number

    def _keep_held_flows(self) -> None:
        by_flow = self._tables.by_flow
        held = by_flow.keys() - {flow_id(name) for name in self.flows}
        held_matches = {match for flow in held for match in _matches_of(by_flow[flow])}
        if not held_matches:
            return
        for key, entry in self._installed.filters.items():
            match = key.priority, key.words
            if match in held_matches:
                self.wanted.filters[key] = entry
                for number in reversed(self.installed_ancestry(key.port, [match])):
                    self.wanted.queues[key.port, number] = self._installed.queues[key.port, number]
                self._claimed.add((key.port, entry.queue))

    def _admit_unlabelled(self) -> None:
        """Add filters all along the path of each unlabelled subflow, which would otherwise be best effort."""
        for name, subflow, rules in self._subflow_rules():
            if rules[0].label:
                continue
            matches = _matches_of(rules)
            for port in self.fabric.exits(subflow.path.arcs, self.flows[name].dst):
                if port not in self.ports.usable:
                    continue
                for priority, words in matches:
                    self._add_filter(FilterKey(port, priority, words, admits=True), SHARED_QUEUE)

    def _add_filter(self, key: FilterKey, queue: int) -> None:
        old = self._installed.filters.get(key)
        self.wanted.filters[key] = Filter(queue, old.slot if old else self._free_slot(key))

    def _subflow_rules(self) -> Iterator[tuple[str, Subflow, list[Rule]]]:
        """Yield each subflow that has rules at its first switch, with its flow's name and those rules."""
        by_flow = self._tables.by_flow
        for name, flow in self.flows.items():
            cookie = flow_id(name)
            for subflow in flow.subflows:
                rules = [rule for rule in by_flow[cookie] if rule.cookie == cookie + subflow.number]
                if rules:
                    yield name, subflow, rules

    def _free_number(self, port: Port) -> int:
        for number in self._untried_numbers[port]:
            if (port, number) not in self._installed.queues:
                return number
        raise AllocationError(f"a port would need more than {len(QUEUE_NUMBERS)} queues; use enforce: meter")

    def _free_slot(self, key: FilterKey) -> int:
        for slot in self._untried_slots[key.port, key.priority]:
            if (key.port, key.priority, slot) not in self._used_slots:
                return slot
        raise AllocationError(f"a port would need more than {len(FILTER_SLOTS)} filters; use enforce: meter")


def _matches_of(rules: Sequence[Rule]) -> Matches:
    """Return what the filters for some subflows' rules match: a rule's label or, if it has none, what it matches."""
    matches = []
    for rule in rules:
        if rule.label:
            matches.append((LABEL_FILTER_PRIORITY, label_words(rule.label)))
        else:
            matches += [(rule.key.priority % OVERLAY, words) for words in match_words(rule.key.match)]
    return list(dict.fromkeys(matches))


def _size_queue(rate: float, selector: Selector, round_trip: float, max_limit: int | None) -> Queue:
    """Return a queue that keeps TCP at `rate` Mbit/s and adds little delay, of `max_limit` packets at most."""
    byte_rate = rate * BYTES_PER_MBIT
    packet_size = selector.frame if selector.frame <= _JUMBO_FRAME else 2 * FULL_FRAME
    seconds = max(_QUEUE_TIME, min(_BBR_RTT_SHARE * round_trip, _BBR_MAX_TIME), _CUBIC_RTT_SHARE * round_trip)
    min_limit = _MIN_SLOW_LIMIT if byte_rate < _SLOW_PACKET_RATE * packet_size else _MIN_LIMIT
    burst_time = selector.queue_burst or _BURST_TIME
    if selector.protocol != "udp" and round_trip > _MIN_BUNCHING_RTT:
        min_limit = max(min_limit, math.ceil(byte_rate * burst_time / packet_size) + _BEYOND_BURST)
    limit = max(min_limit, int(byte_rate * seconds / packet_size))
    truncated = False
    if max_limit is not None and max_limit < limit:
        limit = max_limit
        truncated = True
    # A frame may always go if the bucket is not in debt. Two at once, from each of many slow flows, would fill a link.
    burst = max(round(byte_rate * burst_time), _MIN_BURST)
    if selector.protocol == "udp":
        # What a meter passes at once after a stall must fit in the bucket and the queue together.
        meter_burst = byte_rate * min(selector.burst, UDP_BURST_SECONDS)
        if truncated:
            burst = round(meter_burst + 3 * packet_size)
        elif selector.queue_burst:
            burst = max(round(meter_burst - byte_rate * _QUEUE_TIME), burst)
        else:
            # Meter and queue have one rate, so what the queue's bucket lacks of the meter's would wait in it for good.
            whole_bucket = max(meter_burst, selector.min_burst_frames * packet_size)
            burst = max(round(min(whole_bucket, byte_rate * UDP_BURST_SECONDS)), burst)
    return Queue(rate, rate, burst, limit)
