"""Records a run while its traffic flows: polled counters, timed packets and the receivers' reports."""

from __future__ import annotations

import statistics
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, TypeVar

from fairmeter.controller._qdiscs._model import SHARED_QUEUE
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE, LINK_QDISC, SUBFLOW_QDISC, netem_losses
from fairmeter.controller._rules._fabric import Port
from fairmeter.controller._status import Status
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._guest._image import stalled_seconds
from fairmeter.lab._machine._environment import CpuTicks, receiver_drops, thread_seconds, ticks_by_cpu
from fairmeter.lab._measurement._delay_and_loss import flow_packets
from fairmeter.lab._measurement._figures import Reception, RunRecord, reception_of
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._recording import DrainedCounts, PortCurves, Recording
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._taps._transit import TransitTap
from fairmeter.lab._traffic._flow_plans import SOURCE_PORTS, FlowPlan
from fairmeter.lab._traffic._stream import Stream
from fairmeter.lab._traffic._traffic import Traffic
from fairmeter.system.tc import QueueCount

_T = TypeVar("_T")
_Qdiscs = Mapping[tuple[str, int], QueueCount]  # by device and handle

_MAX_ATTEMPTS = 3
# A reading was delayed if it took so many times the median of the last few, and so many seconds more.
_DELAYED_FACTOR, _DELAYED_SECONDS = 1.5, 0.004
_RECENT_READINGS = 9

_DRAIN_SECONDS = 0.15  # longer than a link's queue holds
_RECENT_SECONDS, _MIN_RECENT_SECONDS = 1.0, 0.2  # the span of a rate that is shown while the run goes on


class _Attempt(NamedTuple):
    seconds: float
    midpoint: float


class ReadingTimer(Generic[_T]):
    """Takes one kind of reading, and places it in time by a `clock`.

    Nothing tells when, within a call, the counters were read. A pause of 50 ms in it would move a rate over 5 s by
    up to 1%, and show as lost packets against the other counters. So a reading that was delayed is taken again.
    """

    def __init__(self, take: Callable[[], _T], clock: Callable[[], float]) -> None:
        self._take = take
        self._clock = clock
        self._recent_seconds: deque[float] = deque(maxlen=_RECENT_READINGS)

    def read(self) -> tuple[_T, float]:
        """Return a reading and the middle of the time that it took. Of several attempts it is the quickest."""
        usual = statistics.median_low(self._recent_seconds) if self._recent_seconds else 0.0
        attempts: list[tuple[_Attempt, _T]] = []
        for _ in range(_MAX_ATTEMPTS):
            began = self._clock()
            reading = self._take()
            seconds = self._clock() - began
            attempts.append((_Attempt(seconds, began + seconds / 2), reading))
            if seconds <= _DELAYED_FACTOR * usual + _DELAYED_SECONDS:
                break
        quickest, reading = min(attempts, key=lambda attempt: attempt[0].seconds)
        self._recent_seconds.append(quickest.seconds)
        return reading, quickest.midpoint


class _FlowQueueDrops:
    """Adds up the packets that each flow's own queues drop, while queues come, go and change hands."""

    def __init__(self, device_of: Mapping[Port, str]) -> None:
        self._device_of = device_of
        self._totals: Counter[str] = Counter()
        self._last_counts: dict[tuple[str, Port, int], int] = {}  # by flow, port and handle
        self._owners: dict[tuple[Port, int], str] = {}  # a queue outlasts its flow for a moment
        self._statuses: deque[Status] = deque()  # since the last update

    def add_status(self, status: Status) -> None:
        """Learn whose the queues are. A transfer may come and go between two updates."""
        self._statuses.append(status)

    def update(self, qdiscs: _Qdiscs, status: Status) -> dict[str, int]:
        """Return the total drops of each flow that still has a queue, given the counters and the status now."""
        while self._statuses:
            self._owners |= _queue_owners(self._statuses.popleft())
        current_owners = _queue_owners(status)
        counts = {}
        for (port, handle), name in (self._owners | current_owners).items():
            if qdisc := qdiscs.get((self._device_of[port], handle)):
                key = name, port, handle
                counts[key] = qdisc.dropped_packets
                self._totals[name] += max(0, qdisc.dropped_packets - self._last_counts.get(key, 0))
        self._last_counts = counts
        self._owners = {(port, handle): name for name, port, handle in counts} | current_owners
        return {name: self._totals[name] for name, _, _ in counts}


def _queue_owners(status: Status) -> dict[tuple[Port, int], str]:
    return {queue: name for name, queues in status.queues.items() for queue in queues}


class CpuRecorder:
    """Adds readings of each CPU to a recording, as the load of all and that of the busiest."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._last: Mapping[str, CpuTicks] = {}

    def add(self, now: float, cpus: Mapping[str, CpuTicks]) -> None:
        """Add a reading. Work moves between CPUs, so the busiest is found anew each time."""
        self._recording.cpu_busy_ticks.add(now, sum(cpu.busy for cpu in cpus.values()))
        self._recording.cpu_total_ticks.add(now, sum(cpu.total for cpu in cpus.values()))
        shares = [
            (cpus[name].busy - last.busy) / max(1.0, cpus[name].total - last.total)
            for name, last in self._last.items()
            if name in cpus
        ]
        busiest = self._recording.busiest_cpu_seconds
        busiest.add(now, busiest.values[-1] + max(shares) * (now - busiest.times[-1]) if shares else 0.0)
        self._last = cpus


def _peak_packet_rate(plans: Iterable[FlowPlan]) -> float:
    """Return the most packets a second that some flows send together. Transfers between two hosts share one peak."""
    endless = 0.0
    transfers: dict[tuple[str, str], float] = {}
    for plan in plans:
        ends = plan.flow.src, plan.flow.dst
        if plan.flow.size:
            transfers[ends] = max(transfers.get(ends, 0.0), plan.peak_packet_rate)
        else:
            endless += plan.peak_packet_rate
    return endless + sum(transfers.values())


class Recorder:
    """Records the flows in `plans`, to which more may be added. The clock of its `recording` starts when it is made."""

    def __init__(
        self, client: ControllerClient, traffic: Traffic, plans: Mapping[str, FlowPlan], settings: ResolvedSettings
    ) -> None:
        self._client = client
        self._testbed = client.testbed
        self._traffic = traffic
        self._plans = plans
        self._settings = settings
        host_ports = [host.switch_device for host in self._testbed.endpoints.values()]
        self._tap = TransitTap(host_ports, SOURCE_PORTS, _peak_packet_rate(plans.values()))

        self.recording = Recording(
            host_delays={name: host.uplink.delay for name, host in self._testbed.endpoints.items()}
        )
        self._cpus = CpuRecorder(self.recording)
        self._meters = ReadingTimer(client.read_meters, self.recording.now)
        self._senders = ReadingTimer(traffic.sent, self.recording.now)
        self._qdiscs = ReadingTimer(self._testbed.tc.queues, self.recording.now)
        self._flow_queue_drops = _FlowQueueDrops(self._testbed.device_of)
        self._poll()
        self.recording.restart_clock()
        self._stopping = threading.Event()
        self._poller = threading.Thread(target=self._poll_until_stopped, daemon=True)
        self._poller.start()

    def add_status(self, status: Status) -> None:
        """Take a new status of the controller."""
        self._flow_queue_drops.add_status(status)

    def recent_rates(self) -> dict[str, float | None]:
        """Return the Mbit/s that each flow's receivers got in the last second that they reported."""
        intervals = 2 + round(_RECENT_SECONDS / self._settings.resolution)
        rates: dict[str, float | None] = {}
        for name, receptions in self._receptions(self._traffic.streams, last=intervals).items():
            end = min([self.recording.now(), *(reception.until for reception in receptions)])
            first_sent = 0.0
            if receptions and self._plans[name].flow.size:
                first_sent = min(reception.started for reception in receptions)
            start = max(end - _RECENT_SECONDS, first_sent)
            rates[name] = None
            if end - start > _MIN_RECENT_SECONDS:
                rates[name] = sum(reception.wire_bytes.mbps((start, end)) for reception in receptions)
        return rates

    def stop_polling(self) -> None:
        """Read the counters for the last time."""
        self._stopping.set()
        self._poller.join()
        self._poll()

    def finish(self, end: float, history: History) -> RunRecord:
        """End the traffic, and return what was observed up to `end`. Polling must have stopped."""
        recording, traffic = self.recording, self._traffic
        traffic.await_reports(recording.origin + end)
        if len(history.phases) > 1 or self._settings.live:  # let the network drain, to count what changes lost
            silenced = recording.now()
            traffic.throttle()
            traffic.await_reports(recording.origin + recording.now() + _DRAIN_SECONDS)
            recording.drained = DrainedCounts(silenced, traffic.sent())
        traffic.retire({stream.plan.flow.name for stream in traffic.streams if stream.completed})
        recording.transfer_totals = {stream.key: sent for stream, sent in traffic.retired.items()}
        receptions = self._receptions([*traffic.streams, *traffic.retired])
        for stream in [*traffic.streams, *traffic.retired]:
            for reading in list(stream.tcp_readings):
                recording.host_limited[stream.key].add(reading.time - recording.origin, reading.host_limited_seconds)
        traffic.close()

        packets = {}
        if timed := self._tap.finish(recording.origin + end):
            for name, plan in self._plans.items():
                packets[name] = flow_packets(plan, self._testbed.endpoints, timed, recording)
        return RunRecord(
            plans=self._plans, receptions=receptions, packets=packets, recording=recording, history=history, end=end
        )

    def _receptions(self, streams: Iterable[Stream], last: int | None = None) -> dict[str, list[Reception]]:
        """Return the reports of some streams by flow: all, or only the `last` so many."""
        receptions: dict[str, list[Reception]] = {name: [] for name in list(self._plans)}
        for stream in streams:
            receptions[stream.plan.flow.name].append(reception_of(stream, self.recording.origin, last))
        return receptions

    def _poll_until_stopped(self) -> None:
        interval = self._settings.poll_interval
        while not self._stopping.wait(interval - self.recording.now() % interval):
            self._poll()

    def _poll(self) -> None:
        """Read every counter once."""
        recording = self.recording
        (read_at, meters), _ = self._meters.read()  # the controller knows better when it read them
        for name, meter in (self._client.last_counts() | meters).items():
            recording.meters[name].add(read_at - recording.origin, meter)
        senders, now = self._senders.read()
        for key, sent in senders.items():
            recording.senders[key].add(now, sent)
        qdiscs, now = self._qdiscs.read()
        self._record_switch_ports(qdiscs, now)
        self._record_hosts(now)
        self._traffic.poll_sources()
        recording.polls.add(now, len(recording.polls.times))
        self._cpus.add(now, ticks_by_cpu())
        recording.stalled_seconds.add(now, stalled_seconds())
        recording.switch_cpu_seconds.add(now, thread_seconds(self._testbed.daemon))

    def _record_switch_ports(self, qdiscs: _Qdiscs, now: float) -> None:
        recording, testbed = self.recording, self._testbed

        def record(port: PortCurves, device: str) -> None:
            port.carried_bytes.add(now, qdiscs[device, LINK_QDISC].sent_bytes)
            port.flows.add(now, qdiscs[device, SUBFLOW_QDISC])
            port.shared_queue.add(now, qdiscs[device, SHARED_QUEUE])
            if device in testbed.lossy:
                port.random_loss.add(now, netem_losses(qdiscs, device))

        for arc, device in enumerate(testbed.devices):
            record(recording.arc_ports[arc], device)
        for name, host in testbed.endpoints.items():
            record(recording.host_ports[name], host.switch_device)
        for (device, handle), count in qdiscs.items():
            if handle == BEST_EFFORT_QUEUE:
                recording.best_effort_queues[device].add(now, count)
        for name, drops in self._flow_queue_drops.update(qdiscs, self._client.status).items():
            recording.flow_queue_drops[name].add(now, drops)

    def _record_hosts(self, now: float) -> None:
        uplinks = self._traffic.uplinks()
        for name, host in self._testbed.endpoints.items():
            if host in uplinks and host.capacity:
                self.recording.uplink_bytes[name].add(now, uplinks[host][host.device, LINK_QDISC].sent_bytes)
            if host in uplinks and host.uplink.loss:
                self.recording.uplink_losses[name].add(now, netem_losses(uplinks[host], host.device))
            self.recording.receiver_drops[name].add(now, receiver_drops(host.pid))
