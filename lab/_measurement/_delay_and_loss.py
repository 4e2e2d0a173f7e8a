"""A flow's one-way delay, jitter and loss from its timed packets; where the loss was; and what TCP's sockets say."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from fairmeter._arrays import Floats
from fairmeter._model import Flow
from fairmeter._result import Delay, LossCauses
from fairmeter.controller._rules._compile import Subflow
from fairmeter.lab._measurement._history import DropRule
from fairmeter.lab._measurement._recording import Curve, PortCurves, QueueCurves, Recording, Window, length
from fairmeter.lab._taps._transit import TimedPackets
from fairmeter.lab._testbed._testbed import Endpoint
from fairmeter.lab._traffic._flow_plans import FlowPlan

# Counters are read at other times than a window's edges, so they may gain or lose so many packets, and so many
# seconds' worth of a flow's losses.
_EDGE_PACKETS, _EDGE_SECONDS = 2, 0.02
_SIGMAS = 4  # standard deviations by which a flow's loss on links may exceed that of all their packets
_MIN_WEIGHT = 1e-12  # so that subflows with no allocated rate count equally

# What a window is: a steady one, one whose edges may be changes of rate, or the whole life of a flow.
Span = Literal["steady", "changing", "life"]


@dataclass(frozen=True)
class FlowPackets:
    """A flow's timed packets, in the order of sending. Times are seconds."""

    sent: Floats  # when each entered the first switch
    delay: Floats  # NaN if it was lost
    delay_change: Floats  # how far that is from the delay of the packet before it on the same path
    uplink_loss: float = 0.0  # the share of what its host sent that was lost before the switch, and is not here
    sampled_share: float = 1.0  # of the packets that are here, in a run too long to keep all
    unlabelled: tuple[float, ...] = ()  # when the first of those that had no label arrived, in the whole run

    def during(self, window: Window) -> FlowPackets:
        """Return those that were sent in a window."""
        part = slice(*np.searchsorted(self.sent, window).tolist())
        return replace(self, sent=self.sent[part], delay=self.delay[part], delay_change=self.delay_change[part])

    @property
    def entered(self) -> float:
        """The number of packets that entered the first switch, those outside the sample included."""
        return len(self.sent) / self.sampled_share

    @property
    def lost(self) -> float:
        """The number of those that never arrived."""
        return float(np.isnan(self.delay).sum()) / self.sampled_share

    @property
    def loss(self) -> float | None:
        """The share of what the host sent that never arrived."""
        if not len(self.delay):
            return None
        return self.uplink_loss + (1 - self.uplink_loss) * float(np.isnan(self.delay).mean())

    @property
    def delay_ms(self) -> Delay | None:
        """The delay of those that arrived. Each quantile is some packet's own, with no interpolation."""
        delays = np.sort(self.delay[~np.isnan(self.delay)])
        if not len(delays):
            return None
        median, p99 = (_ms(delays[math.ceil(quantile * len(delays)) - 1]) for quantile in (0.5, 0.99))
        return Delay(median=median, p99=p99)

    @property
    def jitter_ms(self) -> float | None:
        """The mean change in delay: RFC 3550's jitter without its smoothing."""
        changes = self.delay_change[~np.isnan(self.delay_change)]
        return _ms(changes.mean()) if len(changes) else None


def flow_packets(
    plan: FlowPlan, hosts: Mapping[str, Endpoint], timed: TimedPackets, recording: Recording
) -> FlowPackets:
    """Pick out a flow's packets, and put them on the run's clock."""
    src, dst = hosts[plan.flow.src], hosts[plan.flow.dst]
    rows, sampled_share = timed.sent_from(src.address, plan.source_ports)
    # While traffic is measured, a host's link has the delay of both its directions on the way to the host.
    correction = src.uplink.delay - dst.uplink.delay
    return FlowPackets(
        sent=rows["sent"] - recording.origin,
        delay=rows["delay"] + correction,
        delay_change=rows["delay_change"].copy(),
        uplink_loss=recording.uplink_losses[plan.flow.src].dropped_share((0.0, recording.now())),
        sampled_share=sampled_share,
        unlabelled=tuple(when - recording.origin for when in timed.unlabelled_from(src.address, plan.source_ports)),
    )


def packet_figures(
    flow: Flow,
    subflows: Sequence[Subflow],
    drop_rules: Sequence[DropRule],
    packets: FlowPackets,
    recording: Recording,
    window: Window,
    *,
    span: Span,
) -> dict[str, Any]:
    """Return the fields of a `FlowResult` for delay, jitter and loss."""
    packets = packets.during(window)
    loss = packets.loss
    if loss is None:
        return {}
    sent = packets.entered / (1 - packets.uplink_loss)
    cut_off = sum(packets.during(rule.window).lost for rule in drop_rules if rule.has_failure)
    starved = sum(packets.during(rule.window).lost for rule in drop_rules if not rule.has_failure)
    on_paths = (packets.lost - cut_off - starved) / sent
    causes = loss_causes(flow, subflows, recording, window, sent=sent, loss=on_paths, span=span)
    causes = LossCauses(
        meter=causes.meter + starved / sent,
        queue=causes.queue,
        link=causes.link + packets.uplink_loss,
        other=causes.other + cut_off / sent,
    )
    return {"delay_ms": packets.delay_ms, "jitter_ms": packets.jitter_ms, "loss": loss, "loss_by": causes}


def loss_causes(
    flow: Flow,
    subflows: Sequence[Subflow],
    recording: Recording,
    window: Window,
    *,
    sent: float,
    loss: float,
    span: Span,
) -> LossCauses:
    """Split the share `loss` of the `sent` packets of a flow by cause.

    Its meters and its own queues count for it alone. What is left was lost on the links or in their shared queues,
    in proportion to what those dropped of all flows. The links are given no more than chance can explain.
    """
    if loss <= 0 or not subflows:  # a flow that is allocated nothing has a drop rule in place of a meter
        return LossCauses(meter=max(loss, 0.0))
    counters = recording.meters[flow.name].dropped_packets, recording.flow_queue_drops[flow.name]
    drops = (counter.total() if span == "life" else counter.growth_from_zero(window) for counter in counters)
    meter, queue = (count / sent for count in drops)
    rest = max(0.0, loss - meter - queue)

    on_links = link_loss(recording, subflows, flow.dst, window)
    in_shared_queues = _path_loss(recording, subflows, flow.dst, window, lambda port: port.shared_queue)
    in_shared_queues *= 1 - on_links
    slack = _EDGE_PACKETS / sent + loss * _EDGE_SECONDS / length(window)
    # Two readings cannot place the drops between them if a rate changed there, or if TCP lost a burst.
    if span == "changing" or (span == "steady" and flow.protocol == "tcp"):
        slack += sum(counter.growth_uncertainty(window) for counter in counters) / sent

    link = other = 0.0
    if on_links:
        most = on_links + _SIGMAS * math.sqrt(on_links / sent) + _EDGE_PACKETS / sent
        link = min(rest * (on_links / (on_links + in_shared_queues)), most)
        rest -= link
    if in_shared_queues:
        queue += rest
    elif rest > slack or not (meter or queue or link):
        other = rest
    factor = loss / (meter + queue + link + other)  # so that the parts add up to the loss that was timed
    return LossCauses(meter=meter * factor, queue=queue * factor, link=link * factor, other=other * factor)


def link_loss(recording: Recording, subflows: Sequence[Subflow], dst: str, window: Window) -> float:
    """Return the share of a flow's packets that its links should lose at random, by what they lost of all packets."""
    return _path_loss(recording, subflows, dst, window, lambda port: port.random_loss)


def ports_on_path(recording: Recording, subflow: Subflow, dst: str) -> list[PortCurves]:
    """Return the switch ports that a subflow leaves by, up to the one that faces its host `dst`."""
    return [*(recording.arc_ports[arc] for arc in subflow.path.arcs), recording.host_ports[dst]]


def _path_loss(
    recording: Recording,
    subflows: Sequence[Subflow],
    dst: str,
    window: Window,
    qdisc_of: Callable[[PortCurves], QueueCurves],
) -> float:
    """Return the share that one qdisc of each port drops along a path, averaged over some subflows by their rates."""
    if not subflows:
        return 0.0
    weights = [max(subflow.path.rate, _MIN_WEIGHT) for subflow in subflows]
    weighted_loss = 0.0
    for subflow, weight in zip(subflows, weights, strict=True):
        ports = ports_on_path(recording, subflow, dst)
        survival = math.prod(1 - qdisc_of(port).dropped_share(window) for port in ports)
        weighted_loss += weight * (1 - survival)
    return weighted_loss / sum(weights)


@dataclass(frozen=True)
class TcpCurves:
    """The state of a TCP sender's socket over time. It is empty for UDP, and if the socket could not be read."""

    rtt: Curve = field(default_factory=Curve)  # smoothed, in seconds; 0 before there is one
    retransmits: Curve = field(default_factory=Curve)


class TcpFigures(NamedTuple):
    """The fields of a `FlowResult` that come from its senders' sockets."""

    rtt_ms: float | None = None  # the median
    retransmits: int | None = None


def tcp_figures(sockets: Sequence[TcpCurves], window: Window) -> TcpFigures:
    """Sum up the sockets of a flow's streams over a window."""
    sockets = [socket for socket in sockets if socket.rtt.times]
    if not sockets:
        return TcpFigures()
    rtts = [rtt for socket in sockets for rtt in socket.rtt.readings(window) if rtt]
    retransmits = 0
    for socket in sockets:
        first, last = socket.retransmits.at(window)
        retransmits += round(last) - round(first)
    return TcpFigures(_ms(np.median(rtts)) if rtts else None, retransmits)


def delay_and_loss_series(
    packets: FlowPackets | None,
    sockets: Sequence[TcpCurves],
    windows: Sequence[Window],
    held_share: Callable[[Window], float],
) -> dict[str, tuple[tuple[float, float], ...]]:
    """Return a `FlowResult`'s series of these figures, as (end of interval, value) where there is a value.

    `held_share` gives the share of the flow's offer that its host held back in a window.
    """
    series: dict[str, list[tuple[float, float]]] = {}
    for window in windows:
        values = _series_values(packets, sockets, window)
        if packets is not None and (held := held_share(window)):
            values = {"loss_series": round(held + (1 - held) * (values.get("loss_series") or 0.0), 5)}
        for name, value in values.items():
            if value is not None:
                series.setdefault(name, []).append((window[1], value))
    return {name: tuple(points) for name, points in series.items()}


def _series_values(
    packets: FlowPackets | None, sockets: Sequence[TcpCurves], window: Window
) -> dict[str, float | None]:
    values: dict[str, float | None] = {}
    if packets is not None:
        packets = packets.during(window)
        loss = packets.loss
        if loss is None:  # it sent nothing, so its sockets' figures are stale
            return {}
        values = {"loss_series": round(loss, 5), "jitter_series": packets.jitter_ms}
        if delay := packets.delay_ms:
            values |= {"delay_series": delay.median, "delay_p99_series": delay.p99}
    tcp = tcp_figures(sockets, window)
    return values | {"rtt_series": tcp.rtt_ms, "retransmits_series": tcp.retransmits}


def _ms(seconds: Any) -> float:
    return round(1000 * float(seconds), 4)
