"""The streams of an experiment: for each subflow of each flow, an iperf3 pair or a stream of the built-in source.

Each stream has a class in its host's shaper, which sets exactly what it sends and can change while it runs.
UDP streams connect beforehand and wait behind a closed gate, so that no handshake crosses a busy network
and all start together.
"""

from __future__ import annotations

import random
import signal
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import count

from fairmeter._errors import RunError
from fairmeter.controller._interface import subflow_port
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._source import End
from fairmeter.lab._testbed import Endpoint
from fairmeter.lab._traffic import _iperf as iperf
from fairmeter.lab._traffic._builtin import BuiltinSource, BuiltinStream, offers_congestion
from fairmeter.lab._traffic._flow_plans import FlowPlan
from fairmeter.lab._traffic._stream import (
    Reporter,
    SendRate,
    Stream,
    StreamKey,
    class_command,
    host_classes,
    host_commands,
    queue,
    removal_commands,
    stream_commands,
)
from fairmeter.system.tc import QueueCount, Tc

_SERVER_PORTS = range(2048, 16384)  # below the flows' source ports
_FILTER_SLOTS = range(1, 0x800)  # below those that `tc` gives out


class Traffic:
    """Starts, paces and ends the streams. `retired` are those of transfers that have ended, which `listener` hears."""

    def __init__(self, endpoints: Mapping[str, Endpoint], settings: ResolvedSettings) -> None:
        self.streams: list[Stream] = []
        self.retired: list[Stream] = []
        self.listener: Callable[[list[str]], None] = lambda _: None
        self._made: set[StreamKey] = set()
        self._handles, self._free_handles = count(0x100), list[int]()
        self._slots: dict[Endpoint, list[int]] = defaultdict(lambda: list(_FILTER_SLOTS))
        self._endpoints, self._settings = endpoints, settings
        self._servers: Counter[str] = Counter()
        self._listener = iperf.Listener()
        self._pump: BuiltinSource | None = None
        self._shapers: dict[Endpoint, Tc] = {}
        self._paces: Mapping[StreamKey, SendRate] = {}
        self._lock = threading.RLock()

    def prepare(self, plans: Iterable[FlowPlan]) -> None:
        """Start the processes that some flows' streams will need, which is too slow to leave until they arrive."""
        for plan in plans:
            if plan.congestion and self._is_pumped(plan) and not offers_congestion(plan.congestion):
                cause = f"this kernel does not offer the congestion control {plan.congestion}"
                raise RunError(f"flow {plan.flow.name}: {cause}")
            if not self._pump and self._is_pumped(plan):
                self._pump = BuiltinSource(self._settings, lambda names: self.listener(names))
            if plan.reachable and (host := self._endpoints[plan.flow.src]) not in self._shapers:
                with self._lock:
                    self._shapers[host] = Tc(host.pid)
                    self._shapers[host].run(host_commands(host, self._settings.headroom))

    def connect(self, subflows: Sequence[tuple[FlowPlan, int]]) -> None:
        """Start some subflows' receivers, and connect their UDP senders. Each then sends at its pace, if it has one."""
        self.prepare(plan for plan, _ in subflows)
        commands: dict[Endpoint, list[str]] = defaultdict(list)
        streams = self._make_streams(random.Random(self._settings.seed).sample(subflows, len(subflows)))
        for stream in streams:
            commands[stream.host] += stream_commands(stream)
        for host, own in commands.items():
            self._shapers[host].run(own)
        with self._lock:
            self.streams += streams
        for stream in streams:
            _await(stream, stream.receiver, stream.receiver.listening)
        datagrams = [stream for stream in streams if stream.plan.flow.protocol == "udp" and not stream.sender]
        for start in range(0, len(datagrams), 16):  # few enough for a slow link's best-effort queue
            for stream, sender in [(each, self._start_sender(each)) for each in datagrams[start : start + 16]]:
                _await(stream, sender, sender.connected)
                sender.send(signal.SIGSTOP)
        with self._lock:
            for stream in streams:
                stream.ready = True
            self.set_paces(self._paces)

    def connect_missing(self, plans: Mapping[str, FlowPlan], coming: Iterable[StreamKey] = ()) -> None:
        """Connect the subflows that have a pace, or are `coming`, and no stream."""
        if missing := {*self._paces, *coming} - self._made:
            self.connect([(plans[name], subflow) for name, subflow in sorted(missing)])

    def lacks_streams(self) -> bool:
        """Whether a subflow has a pace and no stream."""
        return not self._made.issuperset(self._paces)

    def retire(self, names: Container[str]) -> None:
        """Count what some transfers have sent, and take their classes off the hosts. They must have no pace."""
        with self._lock:
            ended = [stream for stream in self.streams if stream.plan.flow.name in names]
            self.streams = [stream for stream in self.streams if stream.plan.flow.name not in names]
            self.retired += ended
        commands: dict[Endpoint, list[str]] = defaultdict(list)
        for stream, sent in self._sent(ended).items():
            stream.sent_before = sent
            commands[stream.host] += removal_commands(stream)
            if stream.slot is not None:
                self._slots[stream.host].append(stream.slot)
                self._free_handles.append(stream.handle)
        for host, own in commands.items():
            self._shapers[host].run(own)

    def set_paces(self, paces: Mapping[StreamKey, SendRate]) -> None:
        """Change what the streams send. Those left out, or with a limit of zero, fall silent."""
        with self._lock:
            commands: dict[Endpoint, list[str]] = defaultdict(list)
            self._paces, opening = paces, []
            active = (each for each in self.streams if each.ready and not each.receiver.completed)
            changed = [each for each in active if each.pace != paces.get(each.key, SendRate())]
            closing = [s for s in changed if s.pace.limit and not paces.get(s.key, SendRate()).limit]
            for stream, sent in self._sent(closing).items():
                stream.sent_before = sent
                if stream.sender:
                    stream.sender.send(signal.SIGSTOP)
                commands[stream.host] += [
                    f"qdisc del {queue(stream)}",
                    f"qdisc add {queue(stream)} pfifo limit 0",
                ]
            for stream in changed:
                before = class_command(stream)
                was_open, stream.pace = stream.pace.limit, paces.get(stream.key, SendRate())
                if stream.pace.limit and not (was_open and class_command(stream) == before):
                    commands[stream.host].append(class_command(stream))
                    if not was_open:
                        commands[stream.host].append(f"qdisc replace {queue(stream)} pfifo limit 100000")
                        stream.opened = min(stream.opened, time.monotonic())
                        opening.append(stream)
            for host, own in commands.items():
                self._shapers[host].run(own)
            if self._pump:
                told = (each for each in changed if each.plan.flow.protocol == "udp" or each in opening)
                limits = ((stream.sender, stream.pace.limit) for stream in told)
                self._pump.set_rates({sender: limit for sender, limit in limits if isinstance(sender, BuiltinStream)})
            for stream in opening:
                (stream.sender or self._start_sender(stream)).send(signal.SIGCONT)

    def throttle(self) -> None:
        """Slow every stream to next to nothing. Silencing would lose count of a packet that leaves just then."""
        self.set_paces({stream.key: SendRate(1e-9) for stream in self.streams if stream.pace.limit})

    def refit_hosts(self) -> None:
        """Give the hosts' shapers the capacities that their links have now."""
        with self._lock:
            for host, shaper in self._shapers.items():
                own = (class_command(stream) for stream in self.streams if stream.host is host)
                shaper.run([*host_classes(host, self._settings.headroom), *own])

    def sent(self) -> dict[StreamKey, QueueCount]:
        """What each stream's host has put on the wire for it."""
        with self._lock:
            return {stream.key: sent for stream, sent in self._sent(self.streams).items()}

    def read_sockets(self) -> None:
        """Have each TCP sender note its socket's state."""
        for stream in list(self.streams):
            if stream.sender and stream.plan.flow.protocol == "tcp":
                stream.sender.read_socket(stream.source_port)

    def uplinks(self) -> dict[Endpoint, Mapping[tuple[str, int], QueueCount]]:
        """The counters of the queues of each sending host whose own link loses packets."""
        with self._lock:
            return {host: shaper.queues() for host, shaper in self._shapers.items() if host.uplink.loss}

    def await_reports(self, until: float) -> None:
        """Wait, briefly, for every receiver that runs to report up to a time on the monotonic clock."""
        deadline = time.monotonic() + 2 * self._settings.resolution + 0.5
        for receiver in (stream.receiver for stream in self.streams):
            while (
                receiver.connected.is_set()
                and not (receiver.ended or receiver.completed)
                and time.monotonic() < deadline
            ):
                if receiver.intervals and receiver.origin + receiver.intervals[-1].end >= until:
                    break
                time.sleep(0.01)

    def close(self) -> None:
        """End every process, and take the shapers off the hosts."""
        processes = [each for stream in self.streams for each in (stream.receiver, stream.sender) if each]
        for process in processes:
            process.send(signal.SIGKILL)
        for process in processes:
            process.reap()
        self._listener.close()
        if self._pump:
            self._pump.close()
        with self._lock:
            for host, shaper in self._shapers.items():
                shaper.run([f"qdisc del dev {host.device} root"])
                shaper.close()

    def _make_streams(self, subflows: Sequence[tuple[FlowPlan, int]]) -> list[Stream]:
        streams = []
        for plan, subflow in subflows:
            handle = self._free_handles.pop() if self._free_handles else next(self._handles)
            flow, source, target = plan.flow, self._endpoints[plan.flow.src], self._endpoints[plan.flow.dst]
            if self._servers[flow.dst] == len(_SERVER_PORTS):
                raise RunError(f"flow {flow.name}: {flow.dst} has more streams than ports for them")
            port = _SERVER_PORTS[self._servers[flow.dst]]
            self._servers[flow.dst] += 1
            self._made.add((flow.name, subflow))
            if self._pump and self._is_pumped(plan):
                slot = self._slots[source].pop() if flow.size and self._slots[source] else None
                own = source.address, plan.first_source_port + subflow_port(subflow)
                pumped = self._pump.open(plan, End(source.pid, own), End(target.pid, (target.address, port)))
                streams.append(Stream(plan, subflow, source, handle, port, pumped, pumped, slot))
            else:
                command = iperf.receiver_command(target.address, port, self._settings.resolution)
                receiver = self._listener.start(target.pid, command, plan.payload)
                streams.append(Stream(plan, subflow, source, handle, port, receiver))
        return streams

    def _is_pumped(self, plan: FlowPlan) -> bool:
        return self._settings.source == "builtin" or bool(plan.flow.size)

    def _start_sender(self, stream: Stream) -> Reporter:
        target = self._endpoints[stream.plan.flow.dst].address
        command = iperf.sender_command(stream.plan, stream.subflow, stream.host.address, target, stream.port)
        stream.sender = self._listener.start(stream.host.pid, command, stream.plan.payload)
        return stream.sender

    def _sent(self, streams: Sequence[Stream]) -> dict[Stream, QueueCount]:
        queues = {host: self._shapers[host].queues() for host in dict.fromkeys(s.host for s in streams)}
        counts = {}
        for stream in streams:
            now, before = queues[stream.host][stream.host.device, stream.handle], stream.sent_before
            counts[stream] = QueueCount(before.sent_bytes + now.sent_bytes, before.sent_packets + now.sent_packets)
        return counts


def _await(stream: Stream, process: Reporter, event: threading.Event) -> None:
    if not event.wait(20) or process.ended:
        cause = process.last_words or "no answer"
        raise RunError(f"flow {stream.plan.flow.name}: iperf3 could not start: {cause}")
