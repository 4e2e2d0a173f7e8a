"""All that was observed in a run, and a flow's figures from it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fairmeter._errors import name_some
from fairmeter._model import Flow, Network
from fairmeter._problems import TOLERANCE
from fairmeter._results import FlowResult, LinkResult, MeterRates, PathResult
from fairmeter.controller._interface import Status
from fairmeter.lab._measurement._delay_and_loss import (
    DROPPED_PACKETS,
    METER_DROPPED_BYTES,
    SENT_PACKETS,
    Transit,
    dropped_share,
    felt_figures,
    felt_series,
    link_loss,
    socket_figures,
)
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._recording import Curve, Recording, Window
from fairmeter.lab._traffic import FlowPlan, Stream

_KEPT = 0.98  # of a guarantee


@dataclass(frozen=True)
class Reception:
    """What one stream's receiver got, in wire bytes. It is known up to `until`; `fault` says why no further.

    `socket` is a TCP sender's round trip and retransmissions. It was `opened` when it was first let send, and
    `completed` when its transfer's last byte came.
    """

    subflow: int
    curve: Curve
    until: float
    fault: str | None
    socket: Curve = field(default_factory=Curve)
    opened: float = math.inf
    completed: float = math.inf


def reception(stream: Stream, origin: float, last: int = 0) -> Reception:
    """Place a receiver's reports, or only the `last` so many, on the run's clock, which started at `origin`."""
    receiver, curve, total = stream.receiver, Curve(), 0.0
    start = receiver.origin - origin
    for interval in receiver.intervals[-last:]:
        if not curve.times:
            curve.add(start + interval.start, [0.0])
        total += interval.payload_bytes * stream.plan.frame / stream.plan.payload
        curve.add(start + interval.end, [total])
    until = curve.times[-1] if curve.times else 0.0
    socket = Curve()
    for when, *state in stream.sender.readings[-last:] if stream.sender else ():
        if not socket.times:
            socket.add(min(stream.opened, when) - origin - 1e-6, [state[0], 0.0])
        socket.add(when - origin, state)
    times = stream.opened - origin, (receiver.completed or math.inf) - origin
    ends = (("receiver", receiver), ("sender", stream.sender))
    if ended := [(each.ended, role, each.last_words) for role, each in ends if each and each.ended]:
        when, role, words = min(ended)
        fault = f"its {receiver.program} {role} ended at {when - origin:.1f} s{': ' + words if words else ''}"
        return Reception(stream.subflow, curve, min(until, when - origin), fault, socket, *times)
    if stream.sender is None or receiver.completed or (stream.plan.flow.size and stream.opened == math.inf):
        return Reception(stream.subflow, curve, math.inf, None, socket, *times)  # it never started, or is over
    fault = f"its {receiver.program} {'receiver stopped reporting' if curve.times else 'stream never connected'}"
    return Reception(stream.subflow, curve, until, fault, socket, *times)


def measure_flow(
    plan: FlowPlan, received: Sequence[Reception], recording: Recording, status: Status, window: Window
) -> FlowResult:
    """A flow's figures over a window in which `status` held."""
    flow = plan.flow
    faults = [each.fault for each in received if each.until < window[1]]
    by_subflow = {each.subflow: each.curve.mbps(window) for each in received if each.until >= window[1]}
    measured = None if faults else sum(by_subflow.values())
    allocated = status.rates.get(flow.name, 0.0)
    counted, meter = recording("meter", flow.name), None
    subflows = status.subflows.get(flow.name, ())
    floor = allocated if plan.borrows else None
    if counted.covers(window) and any(subflow.meter for subflow in subflows):
        offered = counted.mbps(window)
        meter = MeterRates(offered_mbps=offered, passed_mbps=offered - counted.mbps(window, METER_DROPPED_BYTES))
    return FlowResult(
        name=flow.name,
        src=flow.src,
        dst=flow.dst,
        protocol=flow.protocol,
        allocated_mbps=allocated,
        offered_mbps=sum(recording("sent", (flow.name, each.subflow)).mbps(window) for each in received),
        measured_mbps=measured,
        goodput_mbps=None if measured is None else measured * plan.payload / plan.frame,
        meter=meter,
        frame_bytes=plan.frame,
        paths=tuple(
            PathResult(
                nodes=subflow.path.nodes,
                allocated_mbps=None if allocated is None else subflow.path.rate,
                measured_mbps=by_subflow.get(subflow.number),
            )
            for subflow in subflows
        ),
        problem=faults[0] if faults else None,
        window=window,
        congestion=plan.congestion,
        floor_mbps=floor,
        ceiling_mbps=None if floor is None else sum(subflow.ceiling for subflow in subflows),
        borrowed_mbps=None if floor is None or measured is None else max(0.0, measured - floor),
    )


def with_guarantee(measured: FlowResult, flow: Flow) -> FlowResult:
    """A flow's figures with `guarantee_met`, if it has a minimum or a floor."""
    if (not flow.minimum and measured.floor_mbps is None) or measured.measured_mbps is None or not measured.window:
        return measured
    offer = flow.offer if flow.protocol == "udp" else None
    wanted = [rate for rate in (flow.demand, offer) if rate is not None]
    promised = min([max(flow.minimum or 0, measured.floor_mbps or 0), *wanted])
    one_frame = (measured.frame_bytes or 0) / 125_000 / (measured.window[1] - measured.window[0])
    is_cut = (measured.allocated_mbps or 0) < promised * (1 - TOLERANCE)  # however little, and whatever it borrowed
    met = measured.measured_mbps + one_frame >= _KEPT * promised and not is_cut
    return measured.model_copy(update={"minimum_mbps": flow.minimum or None, "guarantee_met": met})


def lost_packets(plan: FlowPlan, received: Sequence[Reception], recording: Recording) -> int | None:
    """The datagrams that left a UDP flow's host and never arrived, if the network was drained to count them."""
    counts = [recording("drained", (plan.flow.name, each.subflow)) for each in received]
    if plan.flow.protocol != "udp" or not all(
        c.times and e.until > c.times[0] for c, e in zip(counts, received, strict=True)
    ):
        return None
    arrived = sum(each.curve.values[-1][0] for each in received) / plan.frame
    return round(sum(count.values[0][SENT_PACKETS] for count in counts) - arrived)


def series(received: Sequence[Reception], edges: Sequence[float]) -> tuple[tuple[float, float], ...]:
    """A flow's rate between each edge and the next, for as long as all its receivers reported."""
    until = min((each.until for each in received), default=math.inf)
    times = np.array([edge for edge in edges if edge <= until + 1e-9])
    totals = sum((np.array(each.curve.at(times)) for each in received), np.zeros(len(times)))
    totals[:1] = 0  # nothing was sent before the first, so what an interval across it holds came after
    rates = np.diff(totals) / 125_000 / np.diff(times)
    return tuple(zip(times[1:].tolist(), rates.round(6).tolist(), strict=True))


def measure_links(network: Network, recording: Recording, status: Status, window: Window) -> Iterator[LinkResult]:
    """What each direction of each link carried for the flows."""
    loads = np.zeros(network.switch_arcs)
    for subflows in status.subflows.values():
        for subflow in subflows:
            loads[list(subflow.path.arcs)] += subflow.path.rate
    for arc in range(network.switch_arcs):
        if arc % 2 == 0 or not network.links[arc // 2].directed:
            src, dst = network.ends(arc)
            yield LinkResult(
                src=src,
                dst=dst,
                capacity_mbps=network.links[arc // 2].capacity,
                allocated_mbps=None if None in status.rates.values() else float(loads[arc]),
                measured_mbps=recording("link", arc).mbps(window),
                dropped_packets=round(recording("link queue", arc).growth(window, DROPPED_PACKETS)),
                ack_mbps=status.acks.get(arc, 0.0),
                loss=dropped_share(recording, "link loss", arc, window) if recording("link loss", arc).times else None,
            )


def unstarted(plan: FlowPlan) -> FlowResult:
    """The figures of a flow that the run did not get to."""
    flow = plan.flow
    return FlowResult(
        name=flow.name,
        src=flow.src,
        dst=flow.dst,
        protocol=flow.protocol,
        allocated_mbps=0.0,
        offered_mbps=None,
        measured_mbps=None,
        goodput_mbps=None,
        problem="the run ended before it started",
    )


@dataclass(frozen=True)
class Observations:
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
