"""Reads the counters of meters, queues and CPUs at a steady beat."""

from __future__ import annotations

import threading
from collections import Counter, deque
from collections.abc import Mapping

from fairmeter.controller._interface import Port, Status
from fairmeter.controller._queues import FLOW_QUEUE, OTHER_QUEUE, SUBFLOW_QDISC, own_losses
from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._guest import stalled_seconds
from fairmeter.lab._machine import cpu_times, receiver_drops, thread_seconds
from fairmeter.lab._measurement import Recording, Stopwatch
from fairmeter.lab._traffic import Traffic
from fairmeter.system.tc import QueueCount


class Sampler:
    """Fills a `recording`, whose clock starts now, every `interval` seconds."""

    def __init__(self, client: ControllerClient, traffic: Traffic, interval: float) -> None:
        self.recording = Recording()
        self._client, self._traffic, self._interval = client, traffic, interval
        self._stopping = threading.Event()
        self._drops: dict[tuple[str, Port, int], int] = {}  # of each flow's queues, at the last reading
        self._dropped: Counter[str] = Counter()
        self._owners: dict[tuple[Port, int], str] = {}  # of queues, which outlast their flows for a moment
        self._noted: deque[Status] = deque()  # since the last reading
        self._meters, self._senders, self._queues = (Stopwatch(self.recording.now) for _ in range(3))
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
