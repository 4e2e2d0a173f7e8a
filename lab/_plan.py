"""Decides, before anything is built, what traffic each flow will send."""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from fairmeter._allocation import Allocation
from fairmeter._errors import InputError
from fairmeter._flow import Flow
from fairmeter._scenario import Scenario
from fairmeter.controller._compile import kbps
from fairmeter.controller._fabric import FULL_FRAME, TCP_BURST, UDP_BURST, Selector, port_block
from fairmeter.lab._settings import Settings, headroom_for

OVERDRIVE = 1.5  # a UDP sender's default offer, as a multiple of its flow's highest allocation
PROBE = 0.05  # Mbit/s; the default offer of a flow that is allocated nothing, to show that it is dropped
UDP_HEADERS, TCP_HEADERS = 42, 66  # Ethernet, IPv4, and UDP or TCP with timestamps
_SMALLEST_FRAME, _LARGEST_UDP_FRAME = 64, 1490
_PACKETS_IN_WINDOW = 400  # so that one packet more or less is a quarter of a percent
_PACED_BURST = 0.25
_SOURCE_PORTS, _SERVER_PORTS = range(16384, 32768), range(2048, 16384)  # both below the ephemeral ports


@dataclass(frozen=True)
class FlowPlan:
    """A flow's traffic: a stream for each of its `lanes`, in frames of `frame` bytes.

    Together its UDP streams send `offer` Mbit/s. `peak` is the most that it is expected to send.
    """

    flow: Flow
    lanes: int
    frame: int
    offer: float
    peak: float
    first_source_port: int
    first_server_port: int
    burst: float

    @property
    def payload(self) -> int:
        """The bytes of a frame that count as goodput."""
        return self.frame - (UDP_HEADERS if self.flow.protocol == "udp" else TCP_HEADERS)

    @property
    def selector(self) -> Selector:
        """What the switches know the flow's streams by. It leaves out iperf's control connections."""
        ports = self.first_source_port, 0x10000 - port_block(self.lanes)
        return Selector(protocol=self.flow.protocol, src_port=ports, burst=self.burst, frame=self.frame)


def warm_up(flows: Sequence[Flow], span: float) -> float:
    """How long after a change the steady window starts, if the next change comes `span` seconds later."""
    return min(2.0 if any(flow.protocol == "tcp" for flow in flows) else 1.0, span / 3)


def plan_traffic(scenario: Scenario, settings: Settings, allocations: Sequence[Allocation]) -> list[FlowPlan]:
    """The plan of each flow, given the allocations that the run will go through."""
    if not scenario.flows:
        raise InputError("flows: there are none, so there is nothing to measure")
    packet_rate = _PACKETS_IN_WINDOW / min(9.0, settings.duration - warm_up(scenario.flows, settings.duration))
    narrowest = [each.problem.routing.least(each.problem.network.capacities) for each in allocations]
    sources: Counter[str] = Counter()
    servers: Counter[str] = Counter()
    dither = random.Random(settings.seed)
    plans = []
    for flow in scenario.flows:
        offers, lane_rates, lanes, highest = [0.0], [], 1, 0.0
        for allocation, least in zip(allocations, narrowest, strict=True):
            if flow.name not in allocation.problem.index:
                continue
            share, number = allocation[flow.name], allocation.problem.index[flow.name]
            if allocation.metered:
                rates = [path.rate for path in share.paths if kbps(path.rate)]
                offers.append(OVERDRIVE * share.rate if rates else PROBE)
                lane_rates += rates
                lanes, highest = max(lanes, len(rates)), max(highest, share.rate)
            else:
                width = max((least[path] for path in allocation.problem.routing.paths_of(number)), default=0.0)
                width /= 1 - headroom_for(settings, scenario.flows)
                offers.append(width if share.flow.demand is None else share.flow.demand)
        offer = float(max(offers) if flow.offer is None else flow.offer)
        if flow.protocol == "udp":
            frame = _frame(min([*lane_rates, offer or math.inf]), offer, packet_rate)
            if not lane_rates:
                # Unmetered streams with equal periods would lock in phase, and a queue would favour one of them.
                frame = max(_SMALLEST_FRAME, round(frame * dither.uniform(0.9, 1)))
            burst = UDP_BURST
        else:
            frame = FULL_FRAME
            burst = _PACED_BURST if settings.tcp == "paced" else TCP_BURST
        block = port_block(lanes)
        source = math.ceil(sources[flow.src] / block) * block
        server = servers[flow.dst]
        sources[flow.src], servers[flow.dst] = source + block, server + lanes
        if source + block > len(_SOURCE_PORTS) or server + lanes > len(_SERVER_PORTS):
            raise InputError(f"flow {flow.name}: {flow.src} or {flow.dst} has more streams than ports for them")
        peak = max(offer, highest)
        plans.append(FlowPlan(flow, lanes, frame, offer, peak, _SOURCE_PORTS[source], _SERVER_PORTS[server], burst))
    return plans


def mean_frame(plans: Sequence[FlowPlan]) -> float:
    """The size of the run's average packet."""
    packets = sum(plan.peak / plan.frame for plan in plans)
    return sum(plan.peak for plan in plans) / packets if packets else FULL_FRAME


def _frame(slowest: float, offer: float, packet_rate: float) -> int:
    """A frame small enough to measure the slowest rate finely, unless that would swamp the machine."""
    wanted = max(slowest / packet_rate, offer / (20 * packet_rate)) * 125_000
    return int(min(max(wanted, _SMALLEST_FRAME), _LARGEST_UDP_FRAME))
