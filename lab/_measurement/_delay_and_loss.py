"""One-way delay, jitter and loss from the timed packets, and what TCP's sockets say."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from fairmeter._model import Floats, Flow
from fairmeter._results import Delay, LossCauses
from fairmeter.controller._interface import MeterCount, Subflow
from fairmeter.lab._measurement._recording import Curve, Recording, Window
from fairmeter.lab._taps import Packets
from fairmeter.lab._testbed import Endpoint
from fairmeter.lab._traffic import FlowPlan
from fairmeter.system.tc import QueueCount

SENT_PACKETS, DROPPED_PACKETS, WAITING_PACKETS = map(
    QueueCount._fields.index, ("sent_packets", "dropped_packets", "waiting_packets")
)
METER_DROPPED_BYTES, METER_DROPPED_PACKETS = map(MeterCount._fields.index, ("dropped_bytes", "dropped_packets"))
_EDGES = 0.02  # seconds' worth of a flow's packets that counters, read at other times, may gain or lose


def dropped_share(recording: Recording, kind: str, key: Hashable, window: Window) -> float:
    """The share of the packets that came to a queue, or to a link's own loss, and were dropped there."""
    curve = recording(kind, key)
    dropped = max(0.0, curve.growth(window, DROPPED_PACKETS))
    return dropped and dropped / (dropped + max(0.0, curve.growth(window, SENT_PACKETS)))


def link_loss(recording: Recording, subflows: Sequence[Subflow], dst: str, window: Window) -> float:
    """The share of a flow's packets that its links should lose of themselves, by what they lost of all packets."""
    return _along(recording, ("link loss", "host loss"), subflows, dst, window)


def loss_causes(
    flow: Flow, subflows: Sequence[Subflow], recording: Recording, window: Window, sent: float, loss: float, whole: bool
) -> LossCauses:
    """Split the `loss` of a flow that `sent` so many packets in a window, which may be its `whole` life.

    Its meters and its own queues count for it alone. What is left was lost on the links or in their shared queues,
    in proportion to what those dropped of all flows.
    """
    if loss <= 0 or not subflows:  # a flow that is allocated nothing has a rule in place of a meter
        return LossCauses(meter=max(loss, 0.0))
    name, dst = flow.name, flow.dst
    counters = (recording("meter", name), METER_DROPPED_PACKETS), (recording("own queues", name), 0)
    meter, queue = ((curve.total(at) if whole else curve.growth(window, at)) / sent for curve, at in counters)
    by_links = link_loss(recording, subflows, dst, window)
    by_queues = _along(recording, ("link queue", "host queue"), subflows, dst, window) * (1 - by_links)
    rest, link, other = max(0.0, loss - meter - queue), 0.0, 0.0
    slack = 2 / sent + loss * _EDGES / (window[1] - window[0])
    if flow.protocol == "tcp" and not whole:  # it loses in bursts, which two readings cannot place
        slack += sum(curve.doubt(window, at) for curve, at in counters) / sent
    if by_links or by_queues:
        link = rest * by_links / (by_links + by_queues)
        queue += rest - link
    elif not (meter or queue) or rest > slack:
        other = rest
    fit = loss / (meter + queue + link + other)
    return LossCauses(meter=meter * fit, queue=queue * fit, link=link * fit, other=other * fit)


def _along(
    recording: Recording, kinds: tuple[str, str], subflows: Sequence[Subflow], dst: str, window: Window
) -> float:
    """The share dropped by some `kinds` of counter, one for arcs and one for hosts, over all a flow's subflows."""

    def shares(subflow: Subflow) -> Iterator[float]:
        yield from (dropped_share(recording, kinds[0], arc, window) for arc in subflow.path.arcs)
        yield dropped_share(recording, kinds[1], dst, window)

    weights = [subflow.path.rate or 1e-12 for subflow in subflows]
    lost = [1 - prod(1 - share for share in shares(subflow)) for subflow in subflows]
    return sum(weight * share for weight, share in zip(weights, lost, strict=True)) / (sum(weights) or 1)


ROUND_TRIP, RETRANSMITS = 0, 1  # the columns of a socket's curve


@dataclass(frozen=True)
class Transit:
    """A flow's packets in the order in which they were `sent`, in seconds. One that was lost has a NaN `delay`.

    `step` is how far that is from the delay of the packet before, on the same path. The share `lost_ahead` of what
    its host sent was lost on the host's own link, and is not among them.
    """

    sent: Floats
    delay: Floats
    step: Floats
    lost_ahead: float = 0.0
    share_kept: float = 1.0  # of its packets, in a run too long to keep all

    def during(self, window: Window) -> Transit:
        """Those that were sent in a window."""
        part = slice(*np.searchsorted(self.sent, window).tolist())
        return Transit(self.sent[part], self.delay[part], self.step[part], self.lost_ahead, self.share_kept)

    @property
    def loss(self) -> float | None:
        """The share that never arrived."""
        if not len(self.delay):
            return None
        return self.lost_ahead + (1 - self.lost_ahead) * float(np.isnan(self.delay).mean())

    @property
    def delay_ms(self) -> Delay | None:
        """Of those that arrived. Each figure is some packet's own."""
        if not len(delays := np.sort(self.delay[~np.isnan(self.delay)])):
            return None
        median, p99 = (_ms(delays[int(np.ceil(share * len(delays))) - 1]) for share in (0.5, 0.99))
        return Delay(median=median, p99=p99)

    @property
    def jitter_ms(self) -> float | None:
        """The mean step: RFC 3550's jitter without its smoothing."""
        steps = self.step[~np.isnan(self.step)]
        return _ms(steps.mean()) if len(steps) else None


def transit_of(plan: FlowPlan, hosts: Mapping[str, Endpoint], packets: Packets, recording: Recording) -> Transit:
    """A flow's packets, on the run's clock."""
    source, target = hosts[plan.flow.src], hosts[plan.flow.dst]
    rows, share = packets.of(source.address, plan.source_ports)
    moved = source.uplink.delay - target.uplink.delay  # a host's link has all its delay on the way to the host
    ahead = dropped_share(recording, "uplink loss", plan.flow.src, (0.0, recording.now()))
    return Transit(rows["sent"] - recording.origin, rows["delay"] + moved, rows["step"].copy(), ahead, share)


def felt_figures(
    flow: Flow,
    subflows: Sequence[Subflow],
    transit: Transit | None,
    recording: Recording,
    window: Window,
    *,
    whole: bool,
) -> dict[str, Any]:
    """A flow's delay, jitter and loss in a window, which may be the `whole` of its life."""
    if transit is None or (loss := (own := transit.during(window)).loss) is None:
        return {}
    sent = len(own.sent) / transit.share_kept / (1 - own.lost_ahead)
    causes = loss_causes(flow, subflows, recording, window, sent, loss - own.lost_ahead, whole)
    causes = causes.model_copy(update={"link": causes.link + own.lost_ahead})
    return {"delay_ms": own.delay_ms, "jitter_ms": own.jitter_ms, "loss": loss, "loss_by": causes}


def socket_figures(sockets: Sequence[Curve], window: Window) -> dict[str, Any]:
    """The median of the senders' smoothed round trips in a window, and their retransmitted segments."""
    if not (sockets := [curve for curve in sockets if curve.times]):
        return {}
    trips = [row[ROUND_TRIP] for curve in sockets for row in curve.readings(window) if row[ROUND_TRIP]]
    return {
        "rtt_ms": _ms(np.median(trips)) if trips else None,
        "retransmits": sum(round(last) - round(first) for first, last in (c.at(window, RETRANSMITS) for c in sockets)),
    }


def felt_series(transit: Transit | None, sockets: Sequence[Curve], windows: Sequence[Window]) -> dict[str, Any]:
    """A flow's series of each figure, as (end of interval, value). An interval with no figure is left out."""
    names = "delay_series", "delay_p99_series", "jitter_series", "loss_series", "rtt_series", "retransmits_series"
    series: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
    for window in windows:
        own = transit and transit.during(window)
        delay, loss, jitter = (own.delay_ms, own.loss, own.jitter_ms) if own else (None, None, None)
        tcp = {} if own and loss is None else socket_figures(sockets, window)  # a silent socket's are stale
        values = delay.median if delay else None, delay.p99 if delay else None, jitter, loss and round(loss, 5)
        for name, value in zip(names, (*values, tcp.get("rtt_ms"), tcp.get("retransmits")), strict=True):
            if value is not None:
                series[name].append((window[1], value))
    return {name: tuple(points) for name, points in series.items()}


def _ms(seconds: Any) -> float:
    return round(1000 * float(seconds), 4)
