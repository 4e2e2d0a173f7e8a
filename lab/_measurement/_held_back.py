"""The part of a UDP flow's offer that its host's full link kept from being sent.

Such a sender blocks, where a switch would drop. So that part counts as lost in a queue. The wait in the host is not
timed, so the flow's delay and jitter are withheld.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from typing import Any

from fairmeter._result import LossCauses
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.lab._measurement._applicability import _is_flood
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._recording import Curve, Recording, Window, length, overlap
from fairmeter.lab._traffic._flow_plans import FlowPlan

_FULL_SHARE = 0.9  # of its capacity; a link that carries this much between two readings counts as full
_SLACK_SHARE, _SLACK_FRAMES = 0.01, 2  # by which a stream that nothing holds back may miss its offer


class HeldBack:
    """What hosts held back of the endless UDP flows that have a demand or an offer. `streams` are by flow."""

    def __init__(
        self,
        plans: Mapping[str, FlowPlan],
        streams: Mapping[str, Sequence[int]],
        recording: Recording,
        history: History,
    ) -> None:
        self._streams, self._recording, self._history = streams, recording, history
        full = {host: list(self._full_times(host, sent)) for host, sent in recording.uplink_bytes.items()}
        names = {
            flow.name
            for phase in history.phases
            for flow in phase.scenario.flows
            if flow.protocol == "udp" and not flow.size and not _is_flood(flow, plans[flow.name].overdrive)
        }
        self._times = {
            name: [window for window in full.get(plans[name].flow.src, ()) if self._falls_short(plans[name], window)]
            for name in names
        }

    def offered_mbit(self, name: str, window: Window) -> float:
        """Return what a flow's sender was set to send in a window."""
        rates = (self._history.mean_send_rate((name, number), window) for number in self._streams[name])
        return sum(rates) * length(window)

    def held_mbit(self, name: str, window: Window) -> float:
        """Return the part of that which its host's full link held back."""
        times = (held for held in self._times.get(name, ()) if overlap(held, window))
        parts = ((max(start, window[0]), min(end, window[1])) for start, end in times)
        return max(0.0, sum(self._unsent_mbit(name, part) for part in parts if length(part) > 0))

    def share(self, name: str, window: Window) -> float:
        """Return the share of a flow's offer that was held back in a window."""
        held = self.held_mbit(name, window)
        return held / self.offered_mbit(name, window) if held else 0.0

    def _unsent_mbit(self, name: str, window: Window) -> float:
        sent = sum(self._recording.senders[name, number].sent_bytes.growth(window) for number in self._streams[name])
        return self.offered_mbit(name, window) - sent / BYTES_PER_MBIT

    def _falls_short(self, plan: FlowPlan, window: Window) -> bool:
        name = plan.flow.name
        edges = _SLACK_FRAMES * len(self._streams[name]) * plan.frame / BYTES_PER_MBIT
        return self._unsent_mbit(name, window) > _SLACK_SHARE * self.offered_mbit(name, window) + edges

    def _full_times(self, host: str, sent_bytes: Curve) -> Iterator[Window]:
        """Yield each stretch of time for which a host's link was full."""
        phases = self._history.phases
        capacities = [{each.name: each.capacity for each in phase.scenario.network.hosts}.get(host) for phase in phases]
        starts = [phase.start for phase in phases]

        def is_full(step: Window) -> bool:
            capacity = capacities[max(0, bisect_right(starts, step[0]) - 1)]
            return capacity is not None and sent_bytes.mbps(step) >= _FULL_SHARE * capacity

        for was_full, alike in groupby((step for step in pairwise(sent_bytes.times) if length(step) > 0), is_full):
            if was_full:
                steps = list(alike)
                yield steps[0][0], steps[-1][1]


def with_held_back(figures: dict[str, Any], share: float) -> dict[str, Any]:
    """Restate the `packet_figures` of a flow whose host held back a `share` of its offer."""
    if not share:
        return figures
    causes = {cause: (1 - share) * part for cause, part in figures.get("loss_by", LossCauses())}
    causes["queue"] += share
    loss = share + (1 - share) * figures.get("loss", 0.0)
    return {"delay_ms": None, "jitter_ms": None, "loss": loss, "loss_by": LossCauses(**causes)}
