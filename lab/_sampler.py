"""Reads the counters of meters, queues and CPUs at a steady beat."""

from __future__ import annotations

import threading

from fairmeter.controller._queues import FLOW_QUEUE, OTHER_QUEUE
from fairmeter.lab._keeper import Keeper
from fairmeter.lab._machine import cpu_times, receiver_drops, thread_seconds
from fairmeter.lab._measurement import Recording
from fairmeter.lab._traffic import Traffic


class Sampler:
    """Fills a `recording`, whose clock starts now, every `interval` seconds."""

    def __init__(self, keeper: Keeper, traffic: Traffic, interval: float) -> None:
        self.recording = Recording()
        self._keeper, self._traffic, self._interval = keeper, traffic, interval
        self._stopping = threading.Event()
        self.sample()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Take a last reading."""
        self._stopping.set()
        self._thread.join()
        self.sample()

    def sample(self) -> None:
        """Read everything once."""
        recording, testbed = self.recording, self._keeper.testbed
        when, meters = self._keeper.counters()
        recording.add("meter", meters, when - recording.origin)
        recording.read("sent", self._traffic.sent)
        queues = testbed.tc.queues()
        now = recording.now()
        recording.add("link", {arc: queues[device, FLOW_QUEUE] for arc, device in enumerate(testbed.devices)}, now)
        recording.add(
            "other", {device: count for (device, queue), count in queues.items() if queue == OTHER_QUEUE}, now
        )
        hosts = testbed.endpoints.items()
        recording.add("delivered", {name: queues[host.switch_device, FLOW_QUEUE] for name, host in hosts}, now)
        recording.add("unread", {name: [receiver_drops(host.pid)] for name, host in hosts}, now)
        recording("cpu").add(now, cpu_times())
        recording("switch").add(now, [thread_seconds(testbed.daemon)])

    def _beat(self) -> None:
        while not self._stopping.wait(self._interval - self.recording.now() % self._interval):
            self.sample()
