"""Tells whether the policy or the emulator shaped a window's figures.

A shortfall is a finding if meters, queues, lossy links or TCP account for it. It is a problem if a sender fell short,
if packets vanished anywhere else, or if the CPUs were saturated while flows were off their allocation.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from fairmeter._errors import name_some
from fairmeter._model import Network
from fairmeter._results import FlowResult
from fairmeter.controller._interface import Status, kbps
from fairmeter.lab._machine import Machine
from fairmeter.lab._machine_model import segment_work
from fairmeter.lab._measurement._delay_and_loss import (
    DROPPED_PACKETS,
    METER_DROPPED_PACKETS,
    SENT_PACKETS,
    WAITING_PACKETS,
    dropped_share,
    link_loss,
)
from fairmeter.lab._measurement._recording import Recording, Window
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic import SendRate, StreamKey

_TOLERANCE = 0.02  # of a flow's rate
_FINE, _MANY = 0.01, 20  # the same, for more than one flow in so many
_STRAY_SHARE = 0.01  # of the packets delivered
_SATURATED = 0.95
# TCP backs off before a CPU is quite full. These count on a single CPU, and for a queued flow that is far short.
_SATURATED_ALONE, _STRAINED, _FAR_SHORT = 0.85, 0.75, 0.1
_STALLED, _STOPPED = 0.01, 0.2  # shares of the time that a guest stood still: if flows are off, and in any case
_BATCHING = 15_000  # packets a second; with fewer, a switch can look busy only because it wakes for each one
_SIGMAS = 4  # standard deviations of a random loss
_EDGE_FRAMES = 3  # for each subflow: frames that the edges of a window can gain or lose
_EDGE_TIME = 0.01  # seconds: how well receivers' clocks and readings of counters are placed


@dataclass(frozen=True)
class WindowCheck:
    """The figures of a window, beside what was in force and what was counted in it.

    In a `lossy` window a link failed, which accounts for missing packets.
    """

    flows: Sequence[FlowResult]
    network: Network
    status: Status
    paces: Mapping[StreamKey, SendRate]
    recording: Recording
    window: Window
    settings: ResolvedSettings
    machine: Machine
    lossy: bool = False

    @property
    def cpu_busy(self) -> float:
        """The share of the CPUs' time that was used."""
        cpu = self.recording("cpu")
        return cpu.growth(self.window) / max(1.0, cpu.growth(self.window, 1))

    def problems(self) -> list[str]:
        """Every reason to distrust the figures."""
        explained = self.lossy or self.status.foreign  # a foreign rule takes packets past our counters
        missing = [] if explained else [*(list(self._short_receivers()) or self._scatter()), *self._stray_drops()]
        found = [*self._short_senders(), *missing]
        return [*found, *self.saturation(bool(found))]

    def notes(self) -> Iterator[str]:
        """What limits the figures' precision."""
        coarse = [f.name for f in self.flows if f.allocated_mbps and self._frame_rate(f) > 0.01 * f.allocated_mbps]
        if coarse:
            yield f"{name_some(coarse)}: too slow to measure within 1% in this time; run for longer"
        rounded = [
            flow.name
            for flow in self.flows
            if flow.allocated_mbps and abs(self._metered(flow) / flow.allocated_mbps - 1) > 0.01
        ]
        if rounded:
            yield f"{name_some(rounded)}: meters take whole kbit/s, which moves the rate by more than 1%"
        if faint := [name for name, offer in self._offers.items() if 0 < offer < 0.00099]:
            yield f"{name_some(faint)}: a sender cannot send less than 1 kbit/s, so it offered more than was asked"
        if self._stalled > _STALLED / 2 and any(flow.protocol == "tcp" for flow in self.flows):
            yield f"the guest kernel stood still for {self._stalled:.1%} of the time, which a TCP flow may lack"
        yield from self._tcp_notes()

    def _tcp_notes(self) -> Iterator[str]:
        used = {arc for subflows in self.status.subflows.values() for subflow in subflows for arc in subflow.path.arcs}
        capacities, headroom = self.network.capacities, self.settings.headroom
        shares = [load / capacities[arc] for arc, load in self.status.acks.items() if arc in used and capacities[arc]]
        if (most := max(shares, default=0)) > headroom / 2:
            yield f"besides half the headroom, up to {most:.1%} of a link's capacity is kept for TCP's ACKs"
        tcp = [flow for flow in self.flows if flow.protocol == "tcp" and flow.allocated_mbps]
        if short := [flow.name for flow in tcp if self._falls_short(flow, flow.measured_mbps, self._expected(flow))]:
            dropped, sent = (self._total(("other",), column) for column in (DROPPED_PACKETS, SENT_PACKETS))
            if dropped > _TOLERANCE * sent:
                yield "TCP fell short while full links dropped its ACKs; a larger --headroom leaves them more room"
            elif self.settings.enforce != "meter":
                yield f"{name_some(short)}: TCP itself sent over 2% less than its queue would have passed"

    def _total(self, kinds: Sequence[str], column: int) -> float:
        return sum(curve.growth(self.window, column) for kind in kinds for curve in self.recording.all(kind))

    @cached_property
    def _span(self) -> float:
        return self.window[1] - self.window[0]

    @cached_property
    def _stalled(self) -> float:
        return self.recording("stalled").growth(self.window) / self._span

    @cached_property
    def _offers(self) -> dict[str, float]:
        offers: dict[str, float] = defaultdict(float)
        for (name, _), pace in self.paces.items():
            offers[name] += pace.limit
        for flow in self.flows:
            offers[flow.name] *= 1 - dropped_share(self.recording, "uplink loss", flow.src, self.window)
        return offers

    @cached_property
    def _link_losses(self) -> dict[str, float]:
        subflows = self.status.subflows
        return {f.name: link_loss(self.recording, subflows.get(f.name, ()), f.dst, self.window) for f in self.flows}

    def _chance(self, flow: FlowResult, rate: float) -> float:
        """The rate that a flow may lose on lossy links, beyond its due, by bad luck."""
        loss = self._link_losses[flow.name] + dropped_share(self.recording, "uplink loss", flow.src, self.window)
        return _SIGMAS * math.sqrt(loss * rate * self._frame_rate(flow)) if loss else 0.0

    def _frame_rate(self, flow: FlowResult) -> float:
        """The rate of one frame in the window."""
        return (flow.frame_bytes or 0) / 125_000 / self._span

    def _metered(self, flow: FlowResult) -> float:
        """The rate that a flow is really held to. Its queues are finer than its meters."""
        rates = [subflow.path.rate for subflow in self.status.subflows.get(flow.name, ())]
        return sum(map(kbps, rates)) / 1000 if self.settings.enforce == "meter" else sum(rates)

    def _falls_short(self, flow: FlowResult, rate: float | None, expected: float) -> bool:
        edges = _EDGE_FRAMES * max(1, len(flow.paths)) * self._frame_rate(flow) + self._chance(flow, expected)
        return rate is not None and rate < expected * (1 - _TOLERANCE - _EDGE_TIME / self._span) - edges

    def _expected(self, flow: FlowResult) -> float:
        most = min(self._metered(flow), self._offers[flow.name])
        return most if flow.expected_mbps is None else min(most, flow.expected_mbps)

    def _survivors(self, flow: FlowResult) -> float:
        """What links should leave of all that a flow sent."""
        return (flow.offered_mbps or 0) * (1 - self._link_losses[flow.name])

    def _short_senders(self) -> Iterator[str]:
        # A host whose own link is full has sent all that it can.
        full = {
            host.name
            for host in self.network.hosts
            if host.capacity
            and sum(f.offered_mbps or 0 for f in self.flows if f.src == host.name) > host.capacity * (1 - _TOLERANCE)
        }
        short = [
            flow
            for flow in self.flows
            if flow.protocol == "udp"
            and flow.src not in full
            and not flow.problem
            and self._falls_short(flow, flow.offered_mbps, self._offers[flow.name])
            # One that still overran its meter tested it all the same.
            and (
                flow.allocated_mbps is None
                or (flow.offered_mbps or 0) < 1.1 * (flow.ceiling_mbps or flow.allocated_mbps)
            )
        ]
        if short:
            worst = min((flow.offered_mbps or 0) / self._offers[flow.name] for flow in short)
            yield f"{name_some([f.name for f in short])}: the sender fell short, to {worst:.0%} of its offer at worst"

    def _short_receivers(self) -> Iterator[str]:
        """Metered UDP must get through, unless TCP's bursts overflowed a queue on its way."""
        bursty = any(flow.protocol == "tcp" for flow in self.flows)
        short = [
            flow
            for flow in self.flows
            if flow.protocol == "udp"
            and flow.allocated_mbps
            and self._falls_short(flow, flow.measured_mbps, min(self._expected(flow), self._survivors(flow)))
            and not (bursty and self._met_full_queue(flow))
        ]
        if short:
            worst = min((flow.measured_mbps or 0) / self._expected(flow) for flow in short)
            yield (
                f"{name_some([flow.name for flow in short])}: less arrived than was sent and allowed, "
                f"{worst:.0%} at worst; the switches or the receiver did not keep up"
            )

    def _scatter(self) -> Iterator[str]:
        """Among many metered UDP flows, an overworked machine shows first as small errors in either direction."""
        if len(self.flows) < _MANY or any(flow.protocol == "tcp" for flow in self.flows):
            return
        astray = [
            flow.name
            for flow in self.flows
            if flow.allocated_mbps
            and flow.measured_mbps is not None
            and self._deviation(flow)
            > max(_FINE, 5 * _EDGE_TIME / self._span) * self._expected(flow)
            + (len(flow.paths) - 0.5) * self._frame_rate(flow)
            + self._chance(flow, self._expected(flow))
        ]
        if len(astray) > len(self.flows) / _MANY:
            yield f"{name_some(astray)}: over {_FINE:.0%} from the meter's rate; the switches did not keep time"

    def _deviation(self, flow: FlowResult) -> float:
        """How far a flow is from its rate. One that may borrow is right to be above it."""
        beyond = (flow.measured_mbps or 0) - self._expected(flow)
        return abs(beyond) if flow.floor_mbps is None else max(0.0, -beyond)

    def _met_full_queue(self, flow: FlowResult) -> bool:
        subflows = self.status.subflows.get(flow.name, ())
        queues = [self.recording("link queue", arc) for subflow in subflows for arc in subflow.path.arcs]
        queues.append(self.recording("host queue", flow.dst))
        return any(queue.growth(self.window, DROPPED_PACKETS) for queue in queues)

    def _stray_drops(self) -> Iterator[str]:
        """Every packet sent must be delivered, be waiting, or have been dropped by a meter, a queue or a lossy link."""
        delivered = self._total(["delivered"], SENT_PACKETS)
        if (unread := self._total(["unread"], 0)) > _STRAY_SHARE * delivered / 10 + 2:
            yield f"receivers were too slow to read {unread:.0f} datagrams"
        limited = [flow for flow in self.flows if self._metered(flow) or flow.ceiling_mbps]
        if not all(self.recording("meter", flow.name).covers(self.window) for flow in limited):
            return
        sent = sum(
            self.recording("sent", key).growth(self.window, SENT_PACKETS)
            for key in self.paces
            if self.status.subflows.get(key[0])  # the others are dropped by rule
        )
        queued = sum(self._total(("link", "delivered"), column) for column in (DROPPED_PACKETS, WAITING_PACKETS))
        metered = sum(self.recording("meter", f.name).growth(self.window, METER_DROPPED_PACKETS) for f in limited)
        stray = sent - delivered - queued - metered - self._total(("link loss", "host loss"), DROPPED_PACKETS)
        in_flight = sent * 2 * _EDGE_TIME / self._span + _EDGE_FRAMES * len(self.paces) ** 0.5
        if stray > _STRAY_SHARE * delivered + in_flight:
            yield f"{stray / sent:.1%} of the packets were dropped outside meters and link queues"

    def _could_borrow_more(self, flow: FlowResult) -> bool:
        """Whether a flow is below its ceiling, with no full queue of its own to show what held it there."""
        below = self._falls_short(flow, flow.measured_mbps, flow.ceiling_mbps or 0)
        return below and not self.recording("own queues", flow.name).growth(self.window)

    def _is_far_short(self, flow: FlowResult) -> bool:
        """Whether TCP lacks much of a rate that its queue would pass, with no lossy link to account for that."""
        return self.settings.enforce != "meter" and flow.allocated_mbps is not None and self._is_unchecked(flow)

    def _is_unchecked(self, flow: FlowResult) -> bool:
        """Whether TCP got far less than it was allowed or, with no rate of its own, filled no queue on its way."""
        if self._link_losses[flow.name]:
            return False
        if flow.allocated_mbps is None:
            return not self._met_full_queue(flow)
        return self._falls_short(flow, flow.measured_mbps, (1 - _FAR_SHORT) * self._expected(flow))

    def _beyond_limit(self, tcp: Sequence[FlowResult]) -> list[str]:
        """Those of some TCP flows that nothing in the network held, if the machine was asked for more than its limit.

        A sender and its receiver wait for each other, so a CPU that holds them back need not look busy.
        """
        unchecked = dict.fromkeys(flow.name for flow in tcp if self._is_unchecked(flow))
        work = 0.0
        for flow in self.flows if unchecked else ():
            rate = self._expected(flow) if flow.name in unchecked and flow.allocated_mbps else flow.measured_mbps or 0
            switches = max((len(path.nodes) for path in flow.paths), default=0)
            packets = rate * 125_000 / (flow.frame_bytes or math.inf)
            work += (
                packets * switches * (segment_work(flow.allocated_mbps, self.machine) if flow.protocol == "tcp" else 1)
            )
        return list(unchecked) if work > self.machine.packet_limit else []

    def saturation(self, troubled: bool) -> Iterator[str]:
        """Signs of a machine at its limit, which count if the run is `troubled` or a flow is off its rate."""
        off = [
            flow
            for flow in self.flows
            # UDP that is unmetered or borrows has no rate to be held to, but all its packets are accounted for.
            if (flow.protocol == "tcp" and (flow.allocated_mbps is None or self._could_borrow_more(flow)))
            or self._falls_short(flow, flow.measured_mbps, self._expected(flow))
        ]
        if (stalled := self._stalled) > (_STALLED if off or troubled else _STOPPED):
            yield f"the guest kernel stood still for {stalled:.0%} of the time; the host is busy, or the rates too high"
        tcp, most = [flow for flow in off if flow.protocol == "tcp"], _SATURATED
        if any(map(self._is_far_short, tcp)):
            most = _STRAINED
        elif tcp and len(os.sched_getaffinity(0)) == 1:
            most = _SATURATED_ALONE
        if (off or troubled) and self.cpu_busy > most:
            yield f"the CPUs were saturated ({self.cpu_busy:.0%} busy)"
        elif starved := self._beyond_limit(tcp):
            yield f"{name_some(starved)}: TCP was not held by the network, at rates beyond what this machine carries"
        elif tcp:  # which backs off before anything is dropped
            busy = self.recording("switch").growth(self.window) / self._span
            if busy > most and self._total(("link", "delivered"), SENT_PACKETS) > _BATCHING * self._span:
                yield f"Open vSwitch's forwarding thread was saturated ({busy:.0%} busy)"
