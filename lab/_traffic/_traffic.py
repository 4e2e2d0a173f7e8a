"""Drives the streams of a run, one for each subflow, through their traffic sources and their hosts' shapers.

Streams are opened beforehand and wait behind a closed FIFO, so that no UDP handshake crosses a busy network and all
start together.
"""

from __future__ import annotations

import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fairmeter._errors import RunError
from fairmeter._model import Flow
from fairmeter.lab._settings import ResolvedSettings, Source
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._builtin import BuiltinSource
from fairmeter.lab._traffic._flow_plans import FlowPlan, SendRate, StreamKey
from fairmeter.lab._traffic._host_shaper import HostShaper
from fairmeter.lab._traffic._iperf import Iperf3Source
from fairmeter.lab._traffic._stream import Stream, StreamEnds, TrafficSource
from fairmeter.system.tc import QueueCount

SOURCES: dict[Source, type[TrafficSource[Any]]] = {"builtin": BuiltinSource, "iperf3": Iperf3Source}
TRANSFER_SOURCE: Source = "builtin"  # sends every transfer, since it can tell when the last byte arrives

_RECEIVER_PORTS = range(2048, 16384)  # below the flows' source ports
_TRICKLE = SendRate(limit=1e-9)
_REPORT_TIMEOUT = 0.5  # seconds, beyond two of the receivers' intervals


class Traffic:
    """Opens, paces and ends the streams. Only one thread at a time may open or retire streams.

    `taken_ports` has, by host, the ports that a stream may go to only if its flow matches them.
    """

    def __init__(
        self,
        endpoints: Mapping[str, Endpoint],
        settings: ResolvedSettings,
        taken_ports: Mapping[str, Container[int]] | None = None,
    ) -> None:
        self.streams: list[Stream] = []  # connected, and not retired
        self.retired: dict[Stream, QueueCount] = {}  # those of completed transfers, with all that each sent
        self.on_completion: Callable[[list[str]], None] = lambda _: None  # gets the names of completed transfers
        self._endpoints = endpoints
        self._settings = settings
        self._sources: dict[Source, TrafficSource[Any]] = {}
        self._shapers: dict[Endpoint, HostShaper] = {}
        self._by_key: dict[StreamKey, Stream] = {}  # those of `streams`
        self._start_order: dict[Stream, int] = {}  # as the seed decided
        self._opened: set[StreamKey] = set()
        self._taken_ports = taken_ports or {}
        self._untried_ports: dict[str, Iterator[int]] = defaultdict(lambda: iter(_RECEIVER_PORTS))  # by host
        self._rates: Mapping[StreamKey, SendRate] = {}
        self._lock = threading.RLock()

    def prepare(self, plans: Iterable[FlowPlan]) -> None:
        """Start the sources and shapers that some flows need, which is too slow to leave until they arrive."""
        for plan in plans:
            name = self._source_name(plan)
            if name not in self._sources:
                source = SOURCES[name](self._settings, lambda transfers: self.on_completion(transfers))
                with self._lock:
                    self._sources[name] = source
            self._sources[name].check(plan)
            if plan.reachable and self._endpoints[plan.flow.src] not in self._shapers:
                host = self._endpoints[plan.flow.src]
                with self._lock:
                    self._shapers[host] = HostShaper(host, self._settings)

    def connect(self, subflows: Sequence[tuple[FlowPlan, int]]) -> None:
        """Open and connect the streams of some subflows. Each then sends at its rate, if it has one."""
        self.prepare(plan for plan, _ in subflows)
        shuffled = random.Random(self._settings.seed).sample(subflows, len(subflows))
        streams = [self._open(plan, subflow) for plan, subflow in shuffled]
        for shaper, group in self._by_shaper(streams).items():
            shaper.add(group)
        for source, group in self._by_source(streams).items():
            source.connect(group)
        with self._lock:
            self.streams = [*self.streams, *streams]
            self._by_key |= {stream.key: stream for stream in streams}
            self.set_rates(self._rates)

    def connect_missing(self, plans: Mapping[str, FlowPlan], coming: Iterable[StreamKey] = ()) -> None:
        """Connect the subflows that have no stream yet, but have a rate or are `coming`."""
        if missing := {*self._rates, *coming} - self._opened:
            self.connect([(plans[name], subflow) for name, subflow in sorted(missing)])

    def lacks_streams(self) -> bool:
        """Tell whether a subflow has a rate and no stream."""
        return not self._opened.issuperset(self._rates)

    def retire(self, transfers: Container[str]) -> None:
        """Count what some transfers have sent, and take their classes off the hosts. They must be silent."""
        with self._lock:
            ended = [stream for stream in self.streams if stream.plan.flow.name in transfers]
            self.streams = [stream for stream in self.streams if stream.plan.flow.name not in transfers]
            self._by_key = {stream.key: stream for stream in self.streams}
        for shaper, group in self._by_shaper(ended).items():
            self.retired |= shaper.sent(group)
            shaper.remove(group)

    def set_rates(self, rates: Mapping[StreamKey, SendRate]) -> None:
        """Change what the streams send. Those that are left out, or have a limit of zero, fall silent."""
        with self._lock:
            # Hundreds of transfers may be waiting to start, so only the streams that have or had a rate are looked at.
            streams = [self._by_key[key] for key in {**self._rates, **rates} if key in self._by_key]
            streams.sort(key=self._start_order.__getitem__)
            self._rates = rates
            wanted = {stream: rates.get(stream.key, SendRate()) for stream in streams if not stream.completed}
            changes = {stream: rate for stream, rate in wanted.items() if rate != stream.rate}
            closing = [stream for stream, rate in changes.items() if stream.rate.limit and not rate.limit]
            for source, group in self._by_source(closing).items():
                source.pause(group)
            for stream, rate in changes.items():
                if rate.limit:
                    stream.started = min(stream.started, time.monotonic())
            for shaper, group in self._by_shaper(changes).items():
                shaper.set_rates({stream: changes[stream] for stream in group})
                for stream in group:
                    stream.rate = changes[stream]
            for source, group in self._by_source(changes).items():
                source.set_rates({stream: stream.rate.limit for stream in group})

    def throttle(self) -> None:
        """Slow every stream to next to nothing. Silencing would lose count of a packet that leaves just then."""
        self.set_rates({stream.key: _TRICKLE for stream in self.streams if stream.rate.limit})

    def update_host_capacities(self) -> None:
        """Give the hosts' shapers the capacities that their links have now."""
        with self._lock:
            for host, shaper in self._shapers.items():
                shaper.update_capacity(stream for stream in self.streams if stream.ends.src is host)

    def sent(self) -> dict[StreamKey, QueueCount]:
        """Read what each stream's host has put on the wire for it."""
        counts: dict[Stream, QueueCount] = {}
        with self._lock:
            for shaper, group in self._by_shaper(self.streams).items():
                counts |= shaper.sent(group)
        return {stream.key: sent for stream, sent in counts.items()}

    def poll_sources(self) -> None:
        """Have the sources take the readings that their streams do not report by themselves."""
        for source in list(self._sources.values()):
            source.poll()

    def uplinks(self) -> dict[Endpoint, Mapping[tuple[str, int], QueueCount]]:
        """Read the qdiscs' counters of each sending host whose own link has a capacity, or loses packets."""
        with self._lock:
            return {
                host: shaper.queues() for host, shaper in self._shapers.items() if host.capacity or host.uplink.loss
            }

    def await_reports(self, until: float) -> None:
        """Wait briefly for every running receiver to report up to a time on the monotonic clock."""
        deadline = time.monotonic() + 2 * self._settings.resolution + _REPORT_TIMEOUT
        for stream in self.streams:
            while stream.is_reporting and time.monotonic() < deadline:
                if stream.intervals and stream.clock_origin + stream.intervals[-1].end >= until:
                    break
                time.sleep(0.01)

    def close(self) -> None:
        """End every process, and take the shapers off the hosts."""
        for source in self._sources.values():
            source.close()
        with self._lock:
            for shaper in self._shapers.values():
                shaper.close()

    def _source_name(self, plan: FlowPlan) -> Source:
        if plan.dst_port:  # iperf3 needs a port for each stream, and a TCP connection to it even for UDP
            return "builtin"
        return TRANSFER_SOURCE if plan.flow.size else self._settings.source

    def _open(self, plan: FlowPlan, subflow: int) -> Stream:
        flow = plan.flow
        port = plan.dst_port or self._free_port(flow)
        self._opened.add((flow.name, subflow))
        ends = StreamEnds(self._endpoints[flow.src], self._endpoints[flow.dst], port)
        stream: Stream = self._sources[self._source_name(plan)].open(plan, subflow, ends)
        self._start_order[stream] = len(self._start_order)
        return stream

    def _free_port(self, flow: Flow) -> int:
        """Return a port of a flow's destination for one stream alone."""
        for port in self._untried_ports[flow.dst]:
            if port not in self._taken_ports.get(flow.dst, ()):
                return port
        raise RunError(f"flow {flow.name}: {flow.dst} has more streams than ports for them")

    def _by_shaper(self, streams: Iterable[Stream]) -> dict[HostShaper, list[Stream]]:
        groups = defaultdict(list)
        for stream in streams:
            groups[self._shapers[stream.ends.src]].append(stream)
        return groups

    def _by_source(self, streams: Iterable[Stream]) -> dict[TrafficSource[Any], list[Stream]]:
        """Group streams in the order of `SOURCES`, in which the quickest to start its senders comes first."""
        groups = defaultdict(list)
        for stream in streams:
            groups[self._source_name(stream.plan)].append(stream)
        return {self._sources[name]: groups[name] for name in SOURCES if name in groups}
