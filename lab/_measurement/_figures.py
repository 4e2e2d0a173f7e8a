"""Turns what the receivers and counters recorded into each flow's figures over a window."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from fairmeter._errors import name_some
from fairmeter._model import Flow
from fairmeter._result import FlowResult, MeterRates, PathResult
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._status import Status
from fairmeter.lab._measurement._delay_and_loss import (
    FlowPackets,
    Span,
    TcpCurves,
    delay_and_loss_series,
    link_loss,
    packet_figures,
    tcp_figures,
)
from fairmeter.lab._measurement._held_back import HeldBack, with_held_back
from fairmeter.lab._measurement._history import History
from fairmeter.lab._measurement._recording import Curve, Recording, Window
from fairmeter.lab._traffic._flow_plans import FlowPlan, flow_offers
from fairmeter.lab._traffic._stream import Stream

_EPSILON = 1e-9  # against rounding in times


@dataclass(frozen=True, kw_only=True)
class Reception:
    """What one stream's ends reported, on the run's clock."""

    subflow: int
    wire_bytes: Curve  # that had arrived
    until: float  # up to when that is known; infinite if nothing more was sent
    problem: str | None  # why it is not known further
    tcp: TcpCurves
    started: float  # when it was first allowed to send; infinite if never
    completed: float  # when its transfer's last byte arrived; infinite if never


def reception_of(stream: Stream, origin: float, last: int | None = None) -> Reception:
    """Put a stream's reports, or only the `last` so many, on the run's clock, which started at `origin`."""
    recent = slice(None) if last is None else slice(-last, None)
    offset = stream.clock_origin - origin
    started = stream.started - origin
    wire_bytes = Curve()
    total = 0.0
    for interval in stream.intervals[recent]:
        if not wire_bytes.times:
            wire_bytes.add(offset + interval.start, 0.0)
        if offset + interval.start < started < offset + interval.end:  # all that it reports came after the start
            wire_bytes.add(started, total)
        total += interval.payload_bytes * stream.plan.frame / stream.plan.payload
        wire_bytes.add(offset + interval.end, total)

    tcp = TcpCurves()
    for reading in stream.tcp_readings[recent]:
        if not tcp.rtt.times:  # nothing had been retransmitted when the stream started
            before_start = min(stream.started, reading.time) - origin - 1e-6
            tcp.rtt.add(before_start, reading.rtt)
            tcp.retransmits.add(before_start, 0.0)
        tcp.rtt.add(reading.time - origin, reading.rtt)
        tcp.retransmits.add(reading.time - origin, reading.retransmits)

    until, problem = _known_until(stream, origin, wire_bytes)
    return Reception(
        subflow=stream.subflow,
        wire_bytes=wire_bytes,
        until=until,
        problem=problem,
        tcp=tcp,
        started=started,
        completed=math.inf if stream.completed is None else stream.completed - origin,
    )


def _known_until(stream: Stream, origin: float, wire_bytes: Curve) -> tuple[float, str | None]:
    """Return up to when a stream's arrivals are known, and why no further."""
    last_report = wire_bytes.times[-1] if wire_bytes.times else 0.0
    if failure := stream.failure:
        failed_at = failure.time - origin
        problem = f"its {stream.tool} {failure.role} ended at {failed_at:.1f} s"
        if failure.message:
            problem += f": {failure.message}"
        return min(last_report, failed_at), problem
    is_waiting_transfer = stream.plan.flow.size and stream.started == math.inf
    if stream.completed or is_waiting_transfer or not stream.has_sender:
        return math.inf, None
    if wire_bytes.times:
        return last_report, f"its {stream.tool} receiver stopped reporting"
    return last_report, f"its {stream.tool} stream never connected"


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """All that was observed in a run. The mappings are by flow."""

    plans: Mapping[str, FlowPlan]
    receptions: Mapping[str, Sequence[Reception]]
    packets: Mapping[str, FlowPackets]  # empty if the packets came too fast to be timed
    recording: Recording
    history: History
    end: float  # of the traffic

    @cached_property
    def held_back(self) -> HeldBack:
        """What the hosts' full links kept from being sent."""
        streams = {name: [reception.subflow for reception in own] for name, own in self.receptions.items()}
        return HeldBack(self.plans, streams, self.recording, self.history)

    def measure_flow(self, name: str, status: Status, window: Window, *, span: Span = "steady") -> FlowResult:
        """Return a flow's figures over a window in which `status` held."""
        plan, receptions = self.plans[name], self.receptions[name]
        flow, allocated, subflows = plan.flow, status.rates[name], status.subflows[name]
        problems = [reception.problem for reception in receptions if reception.until < window[1]]
        by_subflow = {
            reception.subflow: reception.wire_bytes.mbps(window)
            for reception in receptions
            if reception.until >= window[1]
        }
        measured = None if problems else sum(by_subflow.values())
        senders = [self.recording.senders[name, reception.subflow] for reception in receptions]
        floor = allocated if plan.borrows else None
        tcp = tcp_figures([reception.tcp for reception in receptions], window)
        figures = FlowResult(
            name=name,
            src=flow.src,
            dst=flow.dst,
            protocol=flow.protocol,
            allocated_mbps=allocated,
            expected_mbps=self._expected_rate(flow, allocated, subflows, window),
            offered_mbps=sum(sender.sent_bytes.mbps(window) for sender in senders),
            measured_mbps=measured,
            goodput_mbps=None if measured is None else measured * plan.payload / plan.frame,
            meter=self._meter_rates(name, subflows, window),
            frame_bytes=plan.frame,
            paths=tuple(
                PathResult(
                    nodes=subflow.path.nodes,
                    allocated_mbps=None if allocated is None else subflow.path.rate,
                    measured_mbps=by_subflow.get(subflow.number),
                )
                for subflow in subflows
            ),
            problem=problems[0] if problems else None,
            window=window,
            congestion=plan.congestion,
            rtt_ms=tcp.rtt_ms,
            retransmits=tcp.retransmits,
            floor_mbps=floor,
            ceiling_mbps=None if floor is None else sum(subflow.ceiling for subflow in subflows),
            borrowed_mbps=None if floor is None or measured is None else max(0.0, measured - floor),
        )
        if name not in self.packets:
            return figures
        drop_rules = self.history.drop_rules(name)
        timed = packet_figures(flow, subflows, drop_rules, self.packets[name], self.recording, window, span=span)
        return figures.model_copy(update=with_held_back(timed, self.held_back.share(name, window)))

    def with_series(self, flow: FlowResult, step: float) -> FlowResult:
        """Add a flow's series, at `step` seconds, and its lost packets. A transfer's series cover only its window."""
        first, last = 0, int(self.end / step + _EPSILON)
        if flow.size_bytes:
            start, end = flow.window or (0, 0)
            first = int(start / step)
            last = min(last, math.ceil(end / step))
        edges = [round(number * step, 3) for number in range(first, last + 1)]
        windows = list(pairwise(edges))
        receptions = self.receptions[flow.name]
        allocated = tuple((window[1], self.history.mean_allocation(flow.name, window)) for window in windows)
        sockets = [reception.tcp for reception in receptions]
        held_share = partial(self.held_back.share, flow.name)
        return flow.model_copy(
            update={
                "series": _rate_series(receptions, edges),
                "allocated_series": allocated,
                "lost_packets": self._lost_packets(flow.name),
                **delay_and_loss_series(self.packets.get(flow.name), sockets, windows, held_share),
            }
        )

    def missing_figure_notes(self, flows: Sequence[FlowResult]) -> Iterator[str]:
        """Yield why figures are missing, and how to get them."""
        if not self.packets:
            yield "packets came too fast to be timed, so there is no delay, jitter or loss; try --clock virtual"
        timed = [flow for flow in flows if flow.loss is not None and flow.delay_ms is None]
        if held := [flow.name for flow in timed if self.held_back.share(flow.name, (0.0, self.end))]:
            yield (
                f"{name_some(held)}: the sending host's link was full. What it held back counts as lost in a queue, "
                "and delay and jitter are withheld, since the wait in a host is not timed"
            )
        if cut_off := [flow.name for flow in flows if flow.loss is None and flow.loss_series]:
            yield f"{name_some(cut_off)}: TCP sends next to nothing while it has no path, so its loss is withheld"
        tcp = [flow for flow in flows if flow.protocol == "tcp" and flow.measured_mbps]
        if unread := [flow.name for flow in tcp if flow.retransmits is None]:
            yield (
                f"{name_some(unread)}: this system does not let us read iperf3's socket, so there is no round trip "
                "or count of retransmissions; --source builtin gives them"
            )

    def _expected_rate(
        self, flow: Flow, allocated: float | None, subflows: Sequence[Subflow], window: Window
    ) -> float | None:
        """Return what should have arrived of a metered flow. UDP, unlike TCP, does not resend what links lose."""
        if allocated is None:
            return None
        expected = self.history.mean_expected(flow.name, window)
        if flow.protocol != "udp" or not allocated or not expected:
            return expected
        if uplink_loss := self.recording.uplink_losses[flow.src].dropped_share(window):
            offer = flow_offers(self.history.mean_send_rates(window))[flow.name]
            expected = min(expected, offer * (1 - uplink_loss))
        return expected * (1 - link_loss(self.recording, subflows, flow.dst, window))

    def _meter_rates(self, name: str, subflows: Sequence[Subflow], window: Window) -> MeterRates | None:
        meter = self.recording.meters[name]
        if not meter.covers(window) or not any(subflow.meter for subflow in subflows):
            return None
        offered = meter.offered_bytes.mbps(window)
        return MeterRates(offered_mbps=offered, passed_mbps=offered - meter.dropped_bytes.mbps(window))

    def _lost_packets(self, name: str) -> int | None:
        """Count the datagrams that left a UDP flow's host and never arrived, if the network was drained for that."""
        plan, drained = self.plans[name], self.recording.drained
        if plan.flow.protocol != "udp":
            return None
        sent_packets = 0
        arrived_bytes = 0.0
        for reception in self.receptions[name]:
            key = name, reception.subflow
            if drained is None or key not in drained.sent or reception.until <= drained.time:
                return None
            sent_packets += drained.sent[key].sent_packets
            arrived_bytes += reception.wire_bytes.total()
        return round(sent_packets - arrived_bytes / plan.frame)


def _rate_series(receptions: Sequence[Reception], edges: Sequence[float]) -> tuple[tuple[float, float], ...]:
    """Return a flow's rate between each edge and the next, for as long as all its receivers reported."""
    until = min((reception.until for reception in receptions), default=math.inf)
    times = np.array([edge for edge in edges if edge <= until + _EPSILON])
    totals = np.zeros(len(times))
    for reception in receptions:
        totals += reception.wire_bytes.at(times)
    totals[:1] = 0  # nothing was sent before the first edge, so all of a report that spans it came after it
    rates = np.diff(totals) / BYTES_PER_MBIT / np.diff(times)
    return tuple(zip(times[1:].tolist(), rates.round(6).tolist(), strict=True))


def unstarted_flow(plan: FlowPlan) -> FlowResult:
    """Return the figures of a flow that the run did not get to."""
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
