"""Checks whether the policy or the emulator made a window's figures.

A shortfall is a finding if meters, queues, lossy links or TCP account for it. It is a problem, and the run is not
valid, if a sender fell short, if its own buffers held it back, if packets vanished anywhere else, or if the CPUs were
saturated while flows were off their allocation.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from fairmeter._errors import name_some
from fairmeter._model import Network
from fairmeter._result import FlowResult
from fairmeter.controller._rules._compile import Subflow
from fairmeter.controller._rules._fabric import MAX_SHAPED_MBPS, kbps
from fairmeter.controller._status import Status
from fairmeter.lab._machine._calibration import Machine
from fairmeter.lab._machine_model import FlowLoad, packet_load
from fairmeter.lab._measurement._delay_and_loss import link_loss, ports_on_path
from fairmeter.lab._measurement._figures import one_frame_mbps
from fairmeter.lab._measurement._recording import Curve, Recording, Window, length, total_growth
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._flow_plans import SendRate, StreamKey, flow_offers

# Shares of a flow's rate.
_TOLERANCE = 0.02  # that it may fall short by
_PRECISION = 0.01  # that a measurement should reach
_FAR_SHORT = 0.1  # a shortfall that TCP behind a queue does not have by itself
_MIN_OVERRUN = 1.1  # a sender that offers this multiple of its meter's rate tests the meter, even if it fell short

# Among so many UDP flows or more, one in so many may be further than `_PRECISION` from its rate.
_SCATTER_FLOWS = 20
_SCATTER_SECONDS = 0.05  # of its rate, which a flow may also be off by: the wider bound in a short window

# What the edges of a window can gain or lose.
_EDGE_FRAMES = 3  # for each subflow
_EDGE_SECONDS = 0.01  # how well receivers' clocks and readings of counters are placed in time
_SIGMAS = 4  # standard deviations allowed for a random loss

# Shares of the packets delivered.
_MAX_UNCOUNTED_DROPS = 0.01  # that no meter, queue or lossy link accounts for
_MAX_RECEIVER_DROPS = 0.001  # that receivers' sockets drop, beyond `_FREE_RECEIVER_DROPS` packets
_FREE_RECEIVER_DROPS = 2
_MAX_ACK_DROPS = 0.02  # of the best-effort packets; with more, lost ACKs are taken to explain TCP's shortfall

# Shares of the CPUs' time above which they count as saturated. TCP backs off before a CPU is quite full.
_SATURATED = 0.95
_SATURATED_FOR_TCP_ON_ONE_CPU = 0.85
_SATURATED_FOR_TCP_FAR_SHORT = 0.75
_MIN_BATCHED_PACKET_RATE = 15_000  # a second; with fewer, a switch can look busy only because it wakes for each one

# Shares of the time for which a guest kernel stood still.
_NOTED_STALL = 0.005  # worth a note if there is TCP
_MAX_STALL_IF_OFF = 0.01  # if a flow is off its rate, or there is another problem
_MAX_STALL = 0.2

_MAX_HOST_LIMITED = 0.05  # the share of the time for which its own ends may hold back TCP that is off its rate
_AT_SHAPER_LIMIT = 0.95 * MAX_SHAPED_MBPS
_MIN_SENDER_MBPS = 0.00099  # just under the 1 kbit/s that a host's shaper can be set to


@dataclass(frozen=True, kw_only=True)
class WindowCheck:
    """The figures of one window, with what was in force and what was counted in it."""

    window: Window
    flows: Sequence[FlowResult]
    network: Network
    status: Status  # with the window's mean allocations
    send_rates: Mapping[StreamKey, SendRate]  # the window's means
    recording: Recording
    settings: ResolvedSettings
    machine: Machine
    has_link_failure: bool = False  # within the window, which accounts for missing packets

    @property
    def cpu_busy(self) -> float:
        """The share of the CPUs' time that was used."""
        total_ticks = self.recording.cpu_total_ticks.growth(self.window)
        return self.recording.cpu_busy_ticks.growth(self.window) / max(1.0, total_ticks)

    def problems(self) -> list[str]:
        """Return every reason to distrust the figures."""
        problems = [*self._check_senders(), *self._check_tcp_buffers(), *self._check_shaper_limit()]
        # A failed link loses packets, and a foreign rule takes them past our counters.
        if not self.has_link_failure and not self.status.foreign:
            short_receivers = list(self._check_receivers())
            problems += short_receivers
            if not short_receivers:
                problems += self._check_scatter()
            problems += self._check_receiver_drops()
            problems += self._check_packet_conservation()
        return [*problems, *self.check_saturation(suspect=bool(problems))]

    def notes(self) -> Iterator[str]:
        """Yield what limits the figures' precision."""
        allocations = [(flow, flow.allocated_mbps) for flow in self.flows if flow.allocated_mbps]
        if coarse := [flow.name for flow, rate in allocations if self._one_frame(flow) > _PRECISION * rate]:
            yield f"{name_some(coarse)}: too slow to measure within {_PRECISION:.0%} in this time; run for longer"
        if rounded := [flow.name for flow, rate in allocations if abs(self._enforced(flow) / rate - 1) > _PRECISION]:
            yield f"{name_some(rounded)}: meters take whole kbit/s, which moves the rate by more than {_PRECISION:.0%}"
        if too_slow := [name for name, offer in self._offers.items() if 0 < offer < _MIN_SENDER_MBPS]:
            yield f"{name_some(too_slow)}: a sender cannot send less than 1 kbit/s, so it offered more than was asked"
        if self._stalled_share > _NOTED_STALL and self._has_tcp:
            yield f"the guest kernel stood still for {self._stalled_share:.1%} of the time, which a TCP flow may lack"
        yield from self._ack_room_notes()
        yield from self._tcp_shortfall_notes()

    def check_saturation(self, *, suspect: bool) -> Iterator[str]:
        """Yield the signs of a machine at its limit. They count if a flow is off its rate or the run is `suspect`."""
        if self.machine.virtual:  # its clock waits for the CPU
            return
        off_rate = [flow for flow in self.flows if self._is_off_rate(flow)]
        suspect = suspect or bool(off_rate)
        if self._stalled_share > (_MAX_STALL_IF_OFF if suspect else _MAX_STALL):
            yield (
                f"the guest kernel stood still for {self._stalled_share:.0%} of the time; "
                "the host is busy, or the rates too high"
            )
        tcp = [flow for flow in off_rate if flow.protocol == "tcp"]
        threshold = self._saturation_threshold(tcp)
        if suspect and self.cpu_busy > threshold:
            yield f"the CPUs were saturated ({self.cpu_busy:.0%} busy)"
        elif starved := self._limited_by_machine(tcp):
            yield f"{name_some(starved)}: TCP was not held by the network, at rates beyond what this machine carries"
        elif tcp:  # it backs off before anything is dropped
            switch_busy = self.recording.switch_cpu_seconds.growth(self.window) / self._seconds
            switched = self._growth(port.flows.sent_packets for port in self.recording.ports)
            if switch_busy > threshold and switched > _MIN_BATCHED_PACKET_RATE * self._seconds:
                yield f"Open vSwitch's forwarding thread was saturated ({switch_busy:.0%} busy)"

    # The checks.

    def _check_senders(self) -> Iterator[str]:
        """Each UDP sender must send its offer, unless its host's link is full or it overran its meter anyway."""
        full_hosts = self._full_hosts()
        short = [
            flow
            for flow in self.flows
            if flow.protocol == "udp"
            and flow.src not in full_hosts
            and not flow.problem
            and self._falls_short(flow, flow.offered_mbps, self._offers[flow.name])
            and not _overran_its_meter(flow)
        ]
        if short:
            names = name_some([flow.name for flow in short])
            worst = min(_or_zero(flow.offered_mbps) / self._offers[flow.name] for flow in short)
            yield f"{names}: the sender fell short, to {worst:.0%} of its offer at worst"

    def _check_tcp_buffers(self) -> Iterator[str]:
        """Only the network may hold TCP back: not its receiver's window, its sender's buffer or a late write."""
        shares = {}
        for flow in self.flows:
            curves = [self.recording.host_limited[flow.name, subflow.number] for subflow in self._subflows(flow)]
            share = max((curve.growth(self.window) for curve in curves), default=0.0) / self._seconds
            if share > _MAX_HOST_LIMITED and self._is_off_rate(flow):
                shares[flow.name] = min(share, 1.0)
        if shares:
            yield (
                f"{name_some(list(shares))}: TCP was held back by its own window or buffers, and not by the network, "
                f"for {max(shares.values()):.0%} of the time at worst"
            )

    def _check_shaper_limit(self) -> Iterator[str]:
        """No port passes more than `MAX_SHAPED_MBPS`, so that must not hold back flows whose links would carry more."""
        groups: dict[tuple[str, str | int], list[FlowResult]] = defaultdict(list)  # by the port that they share
        for flow in self.flows:
            arcs = {arc for subflow in self._subflows(flow) for arc in subflow.path.arcs}
            groups["from", flow.src].append(flow)
            groups["to", flow.dst].append(flow)
            for arc in arcs:
                groups["arc", arc].append(flow)
        limited: dict[str, None] = {}
        for flows in groups.values():
            is_full = sum(_or_zero(flow.measured_mbps) for flow in flows) > _AT_SHAPER_LIMIT
            if is_full and self._could_exceed_shapers(flows):
                limited |= dict.fromkeys(flow.name for flow in flows)
        if limited:
            yield f"{name_some(list(limited))}: held to {MAX_SHAPED_MBPS:g} Mbit/s, the most that a port here can pass"

    def _check_receivers(self) -> Iterator[str]:
        """Metered UDP must get through, unless TCP's bursts overflowed a queue on its way."""
        short = []
        for flow in self.flows:
            if flow.protocol != "udp" or not flow.allocated_mbps:
                continue
            surviving = _or_zero(flow.offered_mbps) * (1 - self._link_losses[flow.name])
            is_short = self._falls_short(flow, flow.measured_mbps, min(self._expected(flow), surviving))
            if is_short and not (self._has_tcp and self._crossed_full_queue(flow)):
                short.append(flow)
        if short:
            worst = min(_or_zero(flow.measured_mbps) / self._expected(flow) for flow in short)
            yield (
                f"{name_some([flow.name for flow in short])}: less arrived than was sent and allowed, "
                f"{worst:.0%} at worst; the switches or the receiver did not keep up"
            )

    def _check_scatter(self) -> Iterator[str]:
        """Among many metered UDP flows, an overworked machine shows first as small errors in either direction."""
        if len(self.flows) < _SCATTER_FLOWS or self._has_tcp:
            return
        scattered = [flow.name for flow in self.flows if self._is_scattered(flow)]
        if len(scattered) > len(self.flows) / _SCATTER_FLOWS:
            yield f"{name_some(scattered)}: over {_PRECISION:.0%} from the meter's rate; the switches did not keep time"

    def _check_receiver_drops(self) -> Iterator[str]:
        """Receivers must read their datagrams before their sockets overflow."""
        dropped = self._growth(self.recording.receiver_drops.values())
        if dropped > _MAX_RECEIVER_DROPS * self._delivered_packets + _FREE_RECEIVER_DROPS:
            yield f"receivers were too slow to read {dropped:.0f} datagrams"

    def _check_packet_conservation(self) -> Iterator[str]:
        """Every packet sent must be delivered, be waiting, or have been dropped by a meter, a queue or a lossy link."""
        recording = self.recording
        meters = [recording.meters[flow.name] for flow in self.flows if self._enforced(flow) or flow.ceiling_mbps]
        if not all(meter.covers(self.window) for meter in meters):
            return  # it cannot be checked
        # A flow with no subflow is dropped by a rule, which keeps no count.
        streams = [(name, subflow) for name, subflow in self.send_rates if self.status.subflows.get(name)]
        sent = self._growth(recording.senders[key].sent_packets for key in streams)
        accounted = (
            self._delivered_packets
            + self._growth(port.flows.waiting_packets for port in recording.ports)
            + self._growth(port.flows.dropped_packets for port in recording.ports)
            + self._growth(port.random_loss.dropped_packets for port in recording.ports)
            + self._growth(meter.dropped_packets for meter in meters)
        )
        # The streams' errors at the two edges are independent, so they add up as a square root.
        at_edges = sent * 2 * _EDGE_SECONDS / self._seconds + _EDGE_FRAMES * math.sqrt(len(self.send_rates))
        if sent - accounted > _MAX_UNCOUNTED_DROPS * self._delivered_packets + at_edges:
            yield f"{(sent - accounted) / sent:.1%} of the packets were dropped outside meters and link queues"

    def _could_exceed_shapers(self, flows: Sequence[FlowResult]) -> bool:
        """Tell whether some flows' allocations, or else their narrowest links, add up to more than a port can pass."""
        if all(flow.allocated_mbps is not None for flow in flows):
            return sum(_or_zero(flow.allocated_mbps) for flow in flows) > MAX_SHAPED_MBPS
        capacities = self.network.capacities
        paths = [subflow.path.arcs for flow in flows for subflow in self._subflows(flow)]
        if not all(paths):  # one crosses no link
            return True
        bottlenecks = {min(arcs, key=capacities.__getitem__) for arcs in paths}
        return bool(capacities[list(bottlenecks)].sum() > MAX_SHAPED_MBPS)

    def _saturation_threshold(self, tcp_off_rate: Sequence[FlowResult]) -> float:
        has_queues = self.settings.enforce != "meter"
        metered = [flow for flow in tcp_off_rate if flow.allocated_mbps is not None]
        if has_queues and any(map(self._lacks_network_limit, metered)):
            return _SATURATED_FOR_TCP_FAR_SHORT
        if tcp_off_rate and len(os.sched_getaffinity(0)) == 1:
            return _SATURATED_FOR_TCP_ON_ONE_CPU
        return _SATURATED

    def _limited_by_machine(self, tcp_off_rate: Sequence[FlowResult]) -> list[str]:
        """Name the TCP flows that nothing in the network held back, if the flows asked for more than the machine has.

        A sender and its receiver wait for each other, so a CPU that holds them back need not look busy.
        """
        unexplained = dict.fromkeys(flow.name for flow in tcp_off_rate if self._lacks_network_limit(flow))
        if not unexplained:
            return []
        loads = []
        for flow in self.flows:
            if not flow.frame_bytes:
                continue
            wanted_more = flow.name in unexplained and flow.allocated_mbps
            rate = self._expected(flow) if wanted_more else _or_zero(flow.measured_mbps)
            switches = max((len(path.nodes) for path in flow.paths), default=0)
            loads.append(FlowLoad(rate * switches, flow.frame_bytes, flow.protocol, flow.allocated_mbps))
        return list(unexplained) if packet_load(loads, self.machine) > self.machine.packet_limit else []

    def _ack_room_notes(self) -> Iterator[str]:
        all_subflows = [subflow for subflows in self.status.subflows.values() for subflow in subflows]
        used_arcs = {arc for subflow in all_subflows for arc in subflow.path.arcs}
        capacities = self.network.capacities
        shares = [
            mbps / capacities[arc] for arc, mbps in self.status.acks.items() if arc in used_arcs and capacities[arc]
        ]
        largest = max(shares, default=0)
        if largest > self.settings.headroom / 2:
            yield f"besides half the headroom, up to {largest:.1%} of a link's capacity is kept for TCP's ACKs"

    def _tcp_shortfall_notes(self) -> Iterator[str]:
        tcp = [flow for flow in self.flows if flow.protocol == "tcp" and flow.allocated_mbps]
        short = [flow.name for flow in tcp if self._falls_short(flow, flow.measured_mbps, self._expected(flow))]
        if not short:
            return
        queues = self.recording.best_effort_queues.values()
        dropped = self._growth(queue.dropped_packets for queue in queues)
        sent = self._growth(queue.sent_packets for queue in queues)
        if dropped > _MAX_ACK_DROPS * sent:
            yield "TCP fell short while full links dropped its ACKs; a larger --headroom leaves them more room"
        elif self.settings.enforce != "meter":
            yield f"{name_some(short)}: TCP itself sent over {_TOLERANCE:.0%} less than its queue would have passed"

    # Questions about one flow.

    def _falls_short(self, flow: FlowResult, rate: float | None, expected: float) -> bool:
        """Tell whether a rate is below what is expected by more than the tolerance, the edges and chance allow."""
        if rate is None:
            return False
        edge_frames = _EDGE_FRAMES * max(1, len(flow.paths))
        allowance = edge_frames * self._one_frame(flow) + self._random_loss_allowance(flow, expected)
        return rate < expected * (1 - _TOLERANCE - _EDGE_SECONDS / self._seconds) - allowance

    def _is_scattered(self, flow: FlowResult) -> bool:
        if not flow.allocated_mbps or flow.measured_mbps is None:
            return False
        expected = self._expected(flow)
        deviation = expected - flow.measured_mbps
        if flow.floor_mbps is None:  # one that may borrow is right to be above its rate
            deviation = abs(deviation)
        allowance = max(_PRECISION, _SCATTER_SECONDS / self._seconds) * expected
        allowance += (len(flow.paths) - 0.5) * self._one_frame(flow)  # for counting whole frames on each path
        allowance += self._random_loss_allowance(flow, expected)
        return deviation > allowance

    def _is_off_rate(self, flow: FlowResult) -> bool:
        """Tell whether a flow may have got less than the network would give it.

        UDP that is unmetered or borrows has no rate to be held to, but all its packets are accounted for.
        """
        if flow.protocol == "tcp" and (flow.allocated_mbps is None or self._could_borrow_more(flow)):
            return True
        return self._falls_short(flow, flow.measured_mbps, self._expected(flow))

    def _could_borrow_more(self, flow: FlowResult) -> bool:
        """Tell whether a flow is below its ceiling, with no full queue of its own to show what held it there."""
        is_below = self._falls_short(flow, flow.measured_mbps, _or_zero(flow.ceiling_mbps))
        return is_below and not self.recording.flow_queue_drops[flow.name].growth(self.window)

    def _lacks_network_limit(self, flow: FlowResult) -> bool:
        """Tell whether TCP on lossless links got far less than its rate or, if it has none, filled no queue."""
        if self._link_losses[flow.name]:
            return False
        if flow.allocated_mbps is None:
            return not self._crossed_full_queue(flow)
        return self._falls_short(flow, flow.measured_mbps, (1 - _FAR_SHORT) * self._expected(flow))

    def _crossed_full_queue(self, flow: FlowResult) -> bool:
        ports = [self.recording.host_ports[flow.dst]]
        for subflow in self._subflows(flow):
            ports += ports_on_path(self.recording, subflow, flow.dst)
        return any(port.shared_queue.dropped_packets.growth(self.window) for port in ports)

    def _enforced(self, flow: FlowResult) -> float:
        """Return the Mbit/s that a flow is really held to. Meters take whole kbit/s, and queues are finer."""
        rates = [subflow.path.rate for subflow in self._subflows(flow)]
        return sum(map(kbps, rates)) / 1000 if self.settings.enforce == "meter" else sum(rates)

    def _expected(self, flow: FlowResult) -> float:
        """Return the Mbit/s that should arrive of a flow."""
        allowed = min(self._enforced(flow), self._offers[flow.name])
        return allowed if flow.expected_mbps is None else min(allowed, flow.expected_mbps)

    def _random_loss_allowance(self, flow: FlowResult, rate: float) -> float:
        """Return the Mbit/s that a flow at some rate may lose on lossy links by bad luck, beyond the mean loss."""
        loss = self._link_losses[flow.name] + self._uplink_loss(flow)
        return _SIGMAS * math.sqrt(loss * rate * self._one_frame(flow)) if loss else 0.0

    def _uplink_loss(self, flow: FlowResult) -> float:
        return self.recording.uplink_losses[flow.src].dropped_share(self.window)

    def _one_frame(self, flow: FlowResult) -> float:
        return one_frame_mbps(flow, self.window)

    def _subflows(self, flow: FlowResult) -> Sequence[Subflow]:
        return self.status.subflows.get(flow.name, ())

    # Figures of the whole window.

    def _growth(self, counters: Iterable[Curve]) -> float:
        return total_growth(counters, self.window)

    def _full_hosts(self) -> set[str]:
        """Name the hosts whose own link is full, and which have so sent all that they can."""
        full = set()
        for host in self.network.hosts:
            if host.capacity:
                sent = sum(_or_zero(flow.offered_mbps) for flow in self.flows if flow.src == host.name)
                if sent > host.capacity * (1 - _TOLERANCE):
                    full.add(host.name)
        return full

    @property
    def _seconds(self) -> float:
        return length(self.window)

    @cached_property
    def _has_tcp(self) -> bool:
        return any(flow.protocol == "tcp" for flow in self.flows)

    @cached_property
    def _stalled_share(self) -> float:
        return self.recording.stalled_seconds.growth(self.window) / self._seconds

    @cached_property
    def _delivered_packets(self) -> float:
        return self._growth(port.flows.sent_packets for port in self.recording.host_ports.values())

    @cached_property
    def _offers(self) -> dict[str, float]:
        """The Mbit/s of each flow that should reach its first switch."""
        offers = flow_offers(self.send_rates)
        for flow in self.flows:
            offers[flow.name] *= 1 - self._uplink_loss(flow)
        return offers

    @cached_property
    def _link_losses(self) -> dict[str, float]:
        return {
            flow.name: link_loss(self.recording, self._subflows(flow), flow.dst, self.window) for flow in self.flows
        }


def _overran_its_meter(flow: FlowResult) -> bool:
    if flow.allocated_mbps is None:
        return False
    meter_rate = flow.ceiling_mbps if flow.ceiling_mbps else flow.allocated_mbps
    return _or_zero(flow.offered_mbps) >= _MIN_OVERRUN * meter_rate


def _or_zero(rate: float | None) -> float:
    return 0.0 if rate is None else rate
