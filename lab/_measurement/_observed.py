"""All that was observed in a run, and a flow's figures from it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from fairmeter._errors import name_some
from fairmeter._results import FlowResult
from fairmeter.controller._interface import Status
from fairmeter.lab._measurement._delays import Transit, felt_figures, felt_series, socket_figures
from fairmeter.lab._measurement._figures import Reception, lost_packets, measure_flow, series
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._losses import dropped_share, link_loss
from fairmeter.lab._measurement._recording import Recording, Window
from fairmeter.lab._traffic import FlowPlan


@dataclass(frozen=True)
class Observed:
    """A run whose traffic ended at `end`. `transits` is empty if packets could not be timed."""

    plans: Mapping[str, FlowPlan]
    received: Mapping[str, Sequence[Reception]]
    transits: Mapping[str, Transit]
    recording: Recording
    history: History
    end: float

    def measure(self, name: str, status: Status, window: Window, reason: str, *, whole: bool = False) -> FlowResult:
        """A flow's figures over a window in which `status` held, and which may be the `whole` of its life."""
        plan, received, recording, subflows = (
            self.plans[name],
            self.received[name],
            self.recording,
            status.subflows[name],
        )
        allocated = status.rates[name]
        expected = None if allocated is None else self.history.expected(name, window)
        if allocated and expected and plan.flow.protocol == "udp":  # TCP sends again what links lose
            offer = plan.flow.offer or math.inf
            expected = min(expected, offer * (1 - dropped_share(recording, "uplink loss", plan.flow.src, window)))
            expected *= 1 - link_loss(recording, subflows, plan.flow.dst, window)
        more = felt_figures(plan.flow, subflows, self.transits.get(name), recording, window, whole=whole)
        more |= socket_figures([each.socket for each in received], window)
        measured = measure_flow(plan, received, recording, status, window)
        return measured.model_copy(update={"reason": reason, "expected_mbps": expected, **more})

    def with_series(self, flow: FlowResult, step: float) -> FlowResult:
        """A flow's figures with its series. A transfer's cover only the intervals in which it sent."""
        received, first, last = self.received[flow.name], 0, int(self.end / step + 1e-9)
        if flow.size_bytes:
            begin, end = flow.window or (0, 0)
            first, last = int(begin / step), min(last, math.ceil(end / step))
        edges = [round(number * step, 3) for number in range(first, last + 1)]
        windows = list(pairwise(edges))
        return flow.model_copy(
            update={
                "series": series(received, edges),
                "allocated_series": tuple((window[1], self.history.rate(flow.name, window)) for window in windows),
                "lost_packets": lost_packets(self.plans[flow.name], received, self.recording),
                **felt_series(self.transits.get(flow.name), [each.socket for each in received], windows),
            }
        )

    def gaps(self, flows: Sequence[FlowResult]) -> Iterator[str]:
        """Why figures are missing, and how to get them."""
        if not self.transits:
            yield "packets came too fast to be timed, so there is no delay, jitter or loss; try a lower --scale"
        if unread := [f.name for f in flows if f.protocol == "tcp" and f.measured_mbps and f.retransmits is None]:
            yield (
                f"{name_some(unread)}: this system does not let us read iperf3's socket, so there is no round trip "
                "or count of retransmissions; --source builtin gives them"
            )
