"""Gives each subflow a queue at the port by which it leaves its first switch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from fairmeter._errors import AllocationError
from fairmeter._model import Network
from fairmeter.controller._queues._model import (
    FILTER_SLOTS,
    FLOW_QUEUE,
    QUEUE_NUMBERS,
    Filter,
    FilterKey,
    Queue,
    QueueKey,
    Queues,
)
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import FULL_FRAME, UDP_BURST, Fabric, Port, Selector
from fairmeter.controller._rules._packet_words import Words, words_of
from fairmeter.controller._rules._tables import OVERLAY, Rule, Tables, flow_id

# Seconds of its rate that a queue holds. A loss keeps TCP's reader waiting that long: under 2% of a second.
_QUEUE_TIME = 0.015
_BURST_TIME = 0.015  # that it may send at once after a pause; with more, BBR overrates its path
_OF_ROUND_TRIP = 0.5  # cubic falls by 30% at a loss, and keeps its rate only if the queue held 3/7 of a round trip
_NEAR_SHARE, _NEAR_MOST = 0.7, 0.028  # BBR loses less with this share, as long as it is no more than so many seconds
# Packets. With fewer than eight, a slow flow stalls for want of duplicate ACKs. A faster one copes with six.
_SHORTEST_SLOW, _SHORTEST = 8, 6
_SLOW = 330  # packets a second: 4 Mbit/s of full frames
_LEAST_BURST = 64  # bytes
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
    subflows: Sequence[Subflow]


def compile_queues(
    flows: Mapping[str, QueuedFlow], network: Network, fabric: Fabric, tables: Tables, ports: Ports, installed: Queues
) -> Queues:
    """The queues for some flows' subflows. A flow that is in `tables` and not among them keeps the queues that it has."""
    compiler = QueueCompiler(flows, network, fabric, tables, ports, installed)
    subflows = sum(len(flow.subflows) for flow in flows.values())
    for name, subflow, port, matches in compiler.subflows():
        if port in ports.usable:
            compiler.add(name, port, compiler.size(name, subflow, subflow.path.rate, subflows), matches)
    return compiler.wanted


def _matches_of(rules: Sequence[Rule]) -> Matches:
    return [(rule.key.priority % OVERLAY, words_of(rule.key.match, rule.label)) for rule in rules]


def _size(rate: float, selector: Selector, round_trip: float, longest: int | None) -> Queue:
    """A queue for `rate` Mbit/s that keeps TCP at its rate and adds little delay, of `longest` packets at most."""
    per_second = rate * 125_000
    packet = selector.frame if selector.frame <= _JUMBO else 2 * FULL_FRAME
    seconds = max(_QUEUE_TIME, min(_NEAR_SHARE * round_trip, _NEAR_MOST), _OF_ROUND_TRIP * round_trip)
    limit = max(_SHORTEST_SLOW if per_second < _SLOW * packet else _SHORTEST, int(per_second * seconds / packet))
    cramped = longest is not None and longest < limit
    # A frame may always go if the bucket is not in debt. Two at once, from each of many slow flows, would fill a link.
    burst = max(round(per_second * (selector.queue_burst or _BURST_TIME)), _LEAST_BURST)
    if selector.protocol == "udp":
        # What a meter passes at once after a stall must fit in the bucket and the queue together.
        stall = per_second * min(selector.burst, UDP_BURST)
        burst = round(stall + 3 * packet) if cramped else max(round(stall - per_second * _QUEUE_TIME), burst)
    return Queue(rate, rate, burst, min(limit, longest or limit))


class QueueCompiler:
    """Numbers queues and filters. Those that are installed keep their numbers, so the difference is small."""

    def __init__(
        self,
        flows: Mapping[str, QueuedFlow],
        network: Network,
        fabric: Fabric,
        tables: Tables,
        ports: Ports,
        installed: Queues,
    ) -> None:
        self.wanted = Queues()
        self._flows, self._network, self._tables, self._ports, self._installed = (
            flows,
            network,
            tables,
            ports,
            installed,
        )
        self._slots = {(key.port, key.priority, each.slot) for key, each in installed.filters.items()}
        self._free_numbers: dict[Port, Iterator[int]] = defaultdict(lambda: iter(QUEUE_NUMBERS))
        self._free_slots: dict[tuple[Port, int], Iterator[int]] = defaultdict(lambda: iter(FILTER_SLOTS))
        self._taken: set[QueueKey] = set()
        self._fabric = fabric
        held = tables.by_flow.keys() - {flow_id(name) for name in flows}
        kept = {match for flow in held for match in _matches_of(tables.by_flow[flow])}
        for key, each in installed.filters.items() if kept else ():
            if (key.priority, key.words) in kept:
                self.wanted.filters[key] = each
                for number in reversed(self.lineage(key.port, [(key.priority, key.words)])):
                    self.wanted.queues[key.port, number] = installed.queues[key.port, number]
                self._taken.add((key.port, each.queue))
        if fabric.vlans or fabric.forwarding == "existing":
            self._admit()

    def subflows(self) -> Iterator[tuple[str, Subflow, Port, Matches]]:
        """Each metered subflow, with its flow's name, the port by which it leaves its first switch, and its packets."""
        for name, subflow, rules in self._subflow_rules():
            if subflow.meter:
                yield (
                    name,
                    subflow,
                    self._fabric.exits(subflow.path.arcs[:1], self._flows[name].ends[1])[0],
                    _matches_of(rules),
                )

    def _subflow_rules(self) -> Iterator[tuple[str, Subflow, list[Rule]]]:
        for name, flow in self._flows.items():
            first = flow_id(name)
            for subflow in flow.subflows:
                if rules := [rule for rule in self._tables.by_flow[first] if rule.cookie == first + subflow.number]:
                    yield name, subflow, rules

    def _admit(self) -> None:
        """A port tells flows from best effort by their labels. A subflow with none needs filters all along its path."""
        for name, subflow, rules in self._subflow_rules():
            exits = () if rules[0].label else self._fabric.exits(subflow.path.arcs, self._flows[name].ends[1])
            for port in filter(self._ports.usable.__contains__, exits):
                for key in (FilterKey(port, *match, admits=True) for match in _matches_of(rules)):
                    old = self._installed.filters.get(key)
                    self.wanted.filters[key] = Filter(FLOW_QUEUE, old.slot if old else self._slot(key))

    def size(self, name: str, subflow: Subflow, rate: float, crowd: int) -> Queue:
        """A queue for a subflow at some `rate`, which shares the ports' room with a `crowd` of others."""
        flow, ports = self._flows[name], self._ports
        round_trip = sum([ports.round_trips.get(end, 0.0) for end in flow.ends])
        round_trip += 2 * sum([self._network.links[arc // 2].delay for arc in subflow.path.arcs])
        longest = None if ports.room is None else max(2, ports.room // crowd)
        queue = _size(rate, flow.selector, round_trip, longest)
        if queue.limit == longest and flow.selector.protocol != "udp":
            self.wanted.cramped.add(name)
        return queue

    def lineage(self, port: Port, matches: Matches) -> list[int]:
        """The number of the installed queue that some packets have at a port, then those of its parents."""
        filters = (self._installed.filters.get(FilterKey(port, *match)) for match in matches)
        number, numbers = next((each.queue for each in filters if each), 0), []
        while queue := self._installed.queues.get((port, number)):
            numbers.append(number)
            number = queue.parent
        return numbers

    def add(self, name: str, port: Port, queue: Queue, matches: Matches) -> None:
        """Add a queue of a flow's, and the filters that lead some of its packets there."""
        keys = [FilterKey(port, *match) for match in matches]
        before = [self._installed.filters.get(key) for key in keys]
        number = self.place(port, queue, [each.queue for each in before if each])
        for key, old in zip(keys, before, strict=True):
            self.wanted.filters[key] = Filter(number, old.slot if old else self._slot(key))
        self.wanted.uses[name] = (*self.wanted.uses.get(name, ()), (port, number))

    def place(self, port: Port, queue: Queue, preferred: Sequence[int]) -> int:
        """Add a queue under one of the `preferred` numbers, or else a free one. A class cannot change its parent."""
        for number in preferred:
            old = self._installed.queues.get((port, number))
            if old and old.parent == queue.parent and (port, number) not in self._taken:
                break
        else:
            number = next((n for n in self._free_numbers[port] if (port, n) not in self._installed.queues), 0)
        if not number:
            raise AllocationError(f"a port would need more than {len(QUEUE_NUMBERS)} queues; use enforce: meter")
        self._taken.add((port, number))
        self.wanted.queues[port, number] = queue
        return number

    def _slot(self, key: FilterKey) -> int:
        for slot in self._free_slots[key.port, key.priority]:
            if (key.port, key.priority, slot) not in self._slots:
                return slot
        raise AllocationError(f"a port would need more than {len(FILTER_SLOTS)} filters; use enforce: meter")
