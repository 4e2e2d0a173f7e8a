"""Gathers all that a run is judged by: counters, timed packets and the receivers' reports."""

from __future__ import annotations

import statistics
import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import TypeVar

from fairmeter.controller._interface import Port, Status
from fairmeter.controller._queues import FLOW_QUEUE, OTHER_QUEUE, SUBFLOW_QDISC, own_losses
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._guest import stalled_seconds
from fairmeter.lab._machine import cpu_times, receiver_drops, thread_seconds
from fairmeter.lab._measurement._delay_and_loss import transit_of
from fairmeter.lab._measurement._figures import Observations, Reception, reception
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._recording import Recording
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._taps import TransitTap
from fairmeter.lab._traffic import SOURCE_PORTS, FlowPlan, Traffic
from fairmeter.system.tc import QueueCount

_Reading = TypeVar("_Reading")
_TRIES = 3
_SLOWER, _SLACK = 1.5, 0.004  # a reading was held up if it took so many times the usual, and so many seconds more


class ReadingTimer:
    """Times one kind of reading by a `clock`.

    Nothing tells when, within a reading, the counters were read. A pause of 50 ms in it would move a rate over 5 s by
    up to 1%, and show as lost packets against the other counters. So a reading that was held up is taken again.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._recent: deque[float] = deque(maxlen=9)  # the seconds that readings took

    def read(self, take: Callable[[], _Reading]) -> tuple[_Reading, float]:
        """A reading, and the middle of the time that it took. Of several tries it is the quickest."""
        usual = statistics.median_low(self._recent or [0.0])
        tries: list[tuple[float, _Reading, float]] = []
        for _ in range(_TRIES):
            before = self._clock()
            reading = take()
            took = self._clock() - before
            tries.append((took, reading, before + took / 2))
            if took <= _SLOWER * usual + _SLACK:
                break
        took, reading, when = min(tries, key=lambda each: each[0])
        self._recent.append(took)
        return reading, when


class CounterPoller:
    """Fills a `recording`, whose clock starts now, every `interval` seconds."""

    def __init__(self, client: ControllerClient, traffic: Traffic, interval: float) -> None:
        self.recording = Recording()
        self._client, self._traffic, self._interval = client, traffic, interval
        self._stopping = threading.Event()
        self._drops: dict[tuple[str, Port, int], int] = {}  # of each flow's queues, at the last reading
        self._dropped: Counter[str] = Counter()
        self._owners: dict[tuple[Port, int], str] = {}  # of queues, which outlast their flows for a moment
        self._noted: deque[Status] = deque()  # since the last reading
        self._meters, self._senders, self._queues = (ReadingTimer(self.recording.now) for _ in range(3))
        self.sample()
        self.recording.restart()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def note(self, status: Status) -> None:
        """Learn whose the queues are. A transfer may come and go between two readings."""
        self._noted.append(status)

    def stop(self) -> None:
        """Take a last reading."""
        self._stopping.set()
        self._thread.join()
        self.sample()

    def sample(self) -> None:
        """Read everything once."""
        recording, testbed = self.recording, self._client.testbed
        (when, meters), _ = self._meters.read(self._client.counters)  # the controller knows the time better
        recording.add("meter", self._client.last_counts() | meters, when - recording.origin)
        recording.add("sent", *self._senders.read(self._traffic.sent))
        queues, now = self._queues.read(testbed.tc.queues)
        hosts = testbed.endpoints.items()
        for kind, handle in (("link", SUBFLOW_QDISC), ("link queue", FLOW_QUEUE)):
            recording.add(kind, {arc: queues[device, handle] for arc, device in enumerate(testbed.devices)}, now)
        for kind, handle in (("delivered", SUBFLOW_QDISC), ("host queue", FLOW_QUEUE)):
            recording.add(kind, {name: queues[host.switch_device, handle] for name, host in hosts}, now)
        others = {device: count for (device, handle), count in queues.items() if handle == OTHER_QUEUE}
        recording.add("other", others, now)
        recording.add("own queues", self._own_drops(queues), now)
        self._own_losses(queues, now)
        self._traffic.read_sockets()
        recording.add("unread", {name: [receiver_drops(host.pid)] for name, host in hosts}, now)
        recording("cpu").add(now, cpu_times())
        recording("stalled").add(now, [stalled_seconds()])
        recording("switch").add(now, [thread_seconds(testbed.daemon)])

    def _own_drops(self, queues: Mapping[tuple[str, int], QueueCount]) -> dict[str, list[int]]:
        """The packets that each flow's own queues have dropped, those that it no longer has included."""
        device_of, before, self._drops = self._client.testbed.device_of, self._drops, {}
        current = _owners_in(self._client.status)
        while self._noted:
            self._owners |= _owners_in(self._noted.popleft())
        for (port, number), name in (self._owners | current).items():
            if count := queues.get((device_of[port], number)):
                self._drops[name, port, number] = count.dropped_packets
                self._dropped[name] += max(0, count.dropped_packets - before.get((name, port, number), 0))
        self._owners = {(port, number): name for name, port, number in self._drops} | current
        return {name: [self._dropped[name]] for name, _, _ in self._drops}

    def _own_losses(self, queues: Mapping[tuple[str, int], QueueCount], now: float) -> None:
        testbed, uplinks = self._client.testbed, self._traffic.uplinks()
        for arc, device in enumerate(testbed.devices):
            if device in testbed.lossy:
                self.recording("link loss", arc).add(now, own_losses(queues, device))
        for name, host in testbed.endpoints.items():
            if host.switch_device in testbed.lossy:
                self.recording("host loss", name).add(now, own_losses(queues, host.switch_device))
            if host in uplinks:
                self.recording("uplink loss", name).add(now, own_losses(uplinks[host], host.device))

    def _beat(self) -> None:
        while not self._stopping.wait(self._interval - self.recording.now() % self._interval):
            self.sample()


def _owners_in(status: Status) -> dict[tuple[Port, int], str]:
    return {key: name for name, own in status.queues.items() for key in own}


class Recorder:
    """Observes the flows in `plans`, which may grow, from now on. The clock of its `recording` starts now."""

    def __init__(
        self, client: ControllerClient, traffic: Traffic, plans: Mapping[str, FlowPlan], settings: ResolvedSettings
    ) -> None:
        self._hosts, self._traffic, self._plans, self._settings = client.testbed.endpoints, traffic, plans, settings
        packet_rate = sum(plan.peak * 125_000 / plan.frame for plan in plans.values())
        self._tap = TransitTap([host.switch_device for host in self._hosts.values()], SOURCE_PORTS, packet_rate)
        self.sampler = CounterPoller(client, traffic, settings.beat)
        self.recording = self.sampler.recording

    def recent_rates(self) -> dict[str, float | None]:
        """What each flow's receivers got in the last second that they reported."""
        found = {}
        for name, own in self._received(last=2 + round(1 / self._settings.resolution)).items():
            end = min([self.recording.now(), *(each.until for each in own)])
            start = max(end - 1, min((each.opened for each in own if self._plans[name].flow.size), default=0))
            found[name] = sum(each.curve.mbps((start, end)) for each in own) if end - start > 0.2 else None
        return found

    def finish(self, end: float, history: History) -> Observations:
        """End the traffic, and return what was observed up to `end`. The sampler must have stopped."""
        recording, traffic, plans = self.recording, self._traffic, self._plans
        traffic.await_reports(recording.origin + end)
        if len(history.turns) > 1 or self._settings.live:  # let the network drain, to count what was lost
            silenced = recording.now()
            traffic.throttle()
            traffic.await_reports(recording.origin + recording.now() + 0.15)
            recording.add("drained", traffic.sent(), silenced)
        traffic.retire({stream.plan.flow.name for stream in traffic.streams if stream.receiver.completed})
        recording.add("sent in all", {stream.key: stream.sent_before for stream in traffic.retired}, end)
        received = self._received()
        traffic.close()
        packets = self._tap.finish(recording.origin + end)
        transits = {name: transit_of(plan, self._hosts, packets, recording) for name, plan in plans.items() if packets}
        return Observations(plans, received, transits, recording, history, end)

    def _received(self, last: int = 0) -> dict[str, list[Reception]]:
        """All the reports of every stream, or the `last` few of those that are open."""
        streams = [*self._traffic.streams, *([] if last else self._traffic.retired)]
        received: dict[str, list[Reception]] = {name: [] for name in list(self._plans)}
        for stream in streams:
            received[stream.plan.flow.name].append(reception(stream, self.recording.origin, last))
        return received
