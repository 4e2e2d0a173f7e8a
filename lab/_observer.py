"""Gathers all that a run is judged by: counters, timed packets and the receivers' reports."""

from __future__ import annotations

from collections.abc import Mapping

from fairmeter.lab._controller_client import ControllerClient
from fairmeter.lab._measurement import History, Observed, Reception, reception, transit_of
from fairmeter.lab._sampler import Sampler
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._taps import TransitTap
from fairmeter.lab._traffic import SOURCE_PORTS, FlowPlan, Traffic


class Observer:
    """Observes the flows in `plans`, which may grow, from now on. The clock of its `recording` starts now."""

    def __init__(
        self, client: ControllerClient, traffic: Traffic, plans: Mapping[str, FlowPlan], settings: ResolvedSettings
    ) -> None:
        self._hosts, self._traffic, self._plans, self._settings = client.testbed.endpoints, traffic, plans, settings
        packet_rate = sum(plan.peak * 125_000 / plan.frame for plan in plans.values())
        self._tap = TransitTap([host.switch_device for host in self._hosts.values()], SOURCE_PORTS, packet_rate)
        self.sampler = Sampler(client, traffic, settings.beat)
        self.recording = self.sampler.recording

    def recent_rates(self) -> dict[str, float | None]:
        """What each flow's receivers got in the last second that they reported."""
        found = {}
        for name, own in self._received(last=2 + round(1 / self._settings.resolution)).items():
            end = min([self.recording.now(), *(each.until for each in own)])
            start = max(end - 1, min((each.opened for each in own if self._plans[name].flow.size), default=0))
            found[name] = sum(each.curve.mbps((start, end)) for each in own) if end - start > 0.2 else None
        return found

    def finish(self, end: float, history: History) -> Observed:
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
        return Observed(plans, received, transits, recording, history, end)

    def _received(self, last: int = 0) -> dict[str, list[Reception]]:
        """All the reports of every stream, or the `last` few of those that are open."""
        streams = [*self._traffic.streams, *([] if last else self._traffic.retired)]
        received: dict[str, list[Reception]] = {name: [] for name in list(self._plans)}
        for stream in streams:
            received[stream.plan.flow.name].append(reception(stream, self.recording.origin, last))
        return received
