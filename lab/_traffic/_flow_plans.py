"""What each flow sends: its frames, ports and bursts, planned before the run, and its rates under each allocation."""

from __future__ import annotations

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fairmeter._allocation import Allocation
from fairmeter._errors import InputError
from fairmeter._model import HEADERS, Flow, all_up
from fairmeter._scenario import Scenario
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._qdiscs._shaping import UNLIMITED, USER_QUEUE_PACKETS, LinkSizing
from fairmeter.controller._rules._fabric import (
    FULL_FRAME,
    MIN_BURST_FRAMES,
    TCP_BURST_SECONDS,
    UDP_BURST_SECONDS,
    Selector,
    kbps,
    port_block,
)
from fairmeter.controller._status import Status
from fairmeter.lab._settings import ResolvedSettings
from fairmeter.lab._traffic._offers import PROBE_MBPS, OfferLimits, offer_limits

StreamKey = tuple[str, int]  # a flow's name and a subflow's number

_TCP_PEAK_FACTOR = 1.5  # the multiple of its allocation at which a metered TCP flow is taken to send at most
_PACED_SHARE = 0.998  # of its meter's rate, for a paced TCP sender

MAX_UDP_FRAME = 1490  # bytes
_MIN_FRAME = 64
_MIN_DITHER = 0.9  # an unmetered flow's frame is drawn between this share of its size and the whole

# Buckets, in seconds of their rate. A full bucket is a head start, so a transfer's are small.
_PACED_METER_BURST = 0.25
_TRANSFER_METER_BURST = 0.03  # for UDP
_TRANSFER_QUEUE_BURST = 0.01  # also of the links in its run
# In virtual time no timer is late, so there is nothing to make up for, and links and queues send evenly.
VIRTUAL_BURST = 1e-5
_VIRTUAL_TRANSFER_METER_BURST = 0.015  # for UDP: what the flow's queue holds
# What a full meter lets through at once must then wait at a link, which only the headroom drains. So an endless UDP
# flow's meter is as small as keeps its rate: switches refill it once a millisecond.
_VIRTUAL_UDP_METER_BURST = 0.003
_VIRTUAL_UDP_METER_FRAMES = 2

_UDP_WARM_UP, _TCP_WARM_UP = 1.0, 2.0  # seconds for the first bursts to drain
_WARM_UP_DIVISOR = 3  # the warm-up takes at most a third of a phase

SOURCE_PORTS = range(16384, 32768)  # below the ephemeral ports
_EVERYTHING = Selector()
_RESERVED_SUBFLOWS = 16  # a flow has source ports for this many, in case a later allocation needs them


class SamplingLevel(NamedTuple):
    """How finely UDP is measured. Smaller datagrams give more packets to count, and load the machine more."""

    packets: int  # that a flow's slowest subflow should carry in the steady window
    max_multiple: float  # of that number, which the whole flow may send to that end
    max_seconds: float = 9  # of the window that count; a longer one gains precision


# From the finest, at which one packet more or less is a quarter of a percent, to the cheapest.
SAMPLING_LEVELS = (
    SamplingLevel(400, 20),
    SamplingLevel(400, 5),
    SamplingLevel(300, 3),
    SamplingLevel(200, 2),
    SamplingLevel(150, 1.5),
    SamplingLevel(200, 1.5, max_seconds=19),
    SamplingLevel(150, 1.5, max_seconds=19),
)


@dataclass(frozen=True, kw_only=True)
class FlowPlan:
    """A flow's traffic: one stream for each subflow. Rates are Mbit/s."""

    flow: Flow
    subflows: int  # that are connected beforehand
    max_subflows: int  # that it has source ports for; 0 if no links lead to its destination
    frame: int  # bytes
    highest_allocation: float
    peak: float  # the most that it is expected to send
    limits: OfferLimits
    first_source_port: int
    burst: float  # its meter's bucket, in seconds of its rate
    queue_burst: float | None = None  # its queue's, if not the default
    min_burst_frames: int = MIN_BURST_FRAMES  # in its meter's bucket
    borrows: bool = False  # whether its allocation is only a floor
    overdrive: float | None = None  # the multiple of its allocation that it offers, if it goes by that
    congestion: str | None = None  # TCP's congestion control
    predicted: float | None = None  # a transfer's flow completion time, in seconds
    match: Selector = _EVERYTHING  # what the user has narrowed the flow to; its packets have these fields

    @property
    def reachable(self) -> bool:
        """Whether any links lead to its destination."""
        return self.max_subflows > 0

    @property
    def payload(self) -> int:
        """The bytes of a frame that count as goodput."""
        return self.frame - HEADERS[self.flow.protocol]

    @property
    def peak_packet_rate(self) -> float:
        """The most packets a second that it is expected to send."""
        return self.peak * BYTES_PER_MBIT / self.frame

    @property
    def source_ports(self) -> range:
        """The ports that are reserved for its streams."""
        return range(self.first_source_port, self.first_source_port + port_block(max(1, self.max_subflows)))

    @property
    def dst_port(self) -> int | None:
        """The port that all its streams go to, if it matches one. Other flows' streams may go there too."""
        return self.match.dst_port[0] if self.match.dst_port else None

    @property
    def selector(self) -> Selector:
        """The match by which the switches know its streams. It leaves out iperf3's control connections."""
        port_mask = 0x10000 - len(self.source_ports)
        return replace(
            self.match,
            protocol=self.flow.protocol,
            src_port=(self.first_source_port, port_mask),
            burst=self.burst,
            frame=self.frame,
            fragments=False,
            queue_burst=self.queue_burst,
            min_burst_frames=self.min_burst_frames,
        )


def warm_up(flows: Sequence[Flow], phase_seconds: float) -> float:
    """Return the seconds from the start of a phase to the start of its steady window."""
    seconds = _TCP_WARM_UP if any(flow.protocol == "tcp" for flow in flows) else _UDP_WARM_UP
    return min(seconds, phase_seconds / _WARM_UP_DIVISOR)


def plan_flows(
    scenario: Scenario,
    settings: ResolvedSettings,
    allocations: Sequence[Allocation],
    *,
    phase_seconds: float,
    level: SamplingLevel,
    others: Sequence[FlowPlan] = (),
) -> list[FlowPlan]:
    """Plan each flow's traffic, given the allocations that the run will go through.

    `phase_seconds` is the length of the longest phase. `others` are earlier plans, whose source ports are taken.
    """
    import networkx as nx  # slow to load, and a lab gets here only if a flow is added

    window_seconds = phase_seconds - warm_up(scenario.flows, phase_seconds)
    packet_rate = level.packets / min(level.max_seconds, window_seconds)
    rng = random.Random(settings.seed)
    ports = _SourcePorts(scenario.flows, others)
    max_paths = max((int(allocation.routing.counts.max(initial=1)) for allocation in allocations), default=1)
    allocations_of: dict[str, list[Allocation]] = defaultdict(list)
    for allocation in allocations:
        for flow in allocation.problem.flows:
            allocations_of[flow.name].append(allocation)
    network = scenario.network
    components: nx.utils.UnionFind[str] = nx.utils.UnionFind()
    for link in network.links:
        components.union(link.src, link.dst)

    plans = []
    for flow, limits, bottleneck in zip(scenario.flows, offer_limits(scenario), bottlenecks(scenario), strict=True):
        rates = _foresee_rates(flow, limits, bottleneck, allocations_of[flow.name], settings)
        max_subflows = max(rates.subflows, ports.subflows_to_reserve(flow, max_paths))
        reachable = components[network.switch_of(flow.src)] == components[network.switch_of(flow.dst)]
        congestion = flow.congestion or settings.congestion
        plans.append(
            FlowPlan(
                flow=flow,
                subflows=rates.subflows if reachable else 0,
                max_subflows=max_subflows if reachable else 0,
                frame=_frame_size(flow, rates, level, packet_rate, rng),
                highest_allocation=rates.highest_allocation,
                peak=rates.offer,
                limits=limits,
                first_source_port=ports.reserve(flow, max_subflows),
                burst=_meter_burst(flow, settings),
                queue_burst=_queue_burst(flow, settings),
                min_burst_frames=_min_burst_frames(flow, settings),
                borrows=settings.enforce == "lend",
                overdrive=settings.overdrive if flow.protocol == "udp" and flow.offer is None else None,
                congestion=congestion if flow.protocol == "tcp" else None,
            )
        )
    return plans


def bottlenecks(scenario: Scenario) -> list[float]:
    """Return the least capacity on each flow's default path while all links are up, or zero if it has no path."""
    network = all_up(scenario.network)
    routing = replace(scenario.problem(), network=network).routing
    by_flow = dict(zip(routing.owners.tolist(), routing.least(network.capacities).tolist(), strict=True))
    return [by_flow.get(number, 0.0) for number in range(len(scenario.flows))]


class _ForeseenRates(NamedTuple):
    """The extremes of a flow over the allocations of a run, in Mbit/s."""

    offer: float  # the highest
    highest_allocation: float
    slowest_subflow: float  # infinite if none has a meter
    subflows: int  # the most at one time
    always_metered: bool


def _foresee_rates(
    flow: Flow, limits: OfferLimits, bottleneck: float, allocations: Sequence[Allocation], settings: ResolvedSettings
) -> _ForeseenRates:
    offers = [0.0]
    metered_rates: list[float] = []
    highest_allocation = 0.0
    subflows = 1
    for allocation in allocations:
        share = allocation[flow.name]
        path_rates = [path.rate for path in share.paths if allocation.metered and kbps(path.rate)]
        if path_rates:
            metered_rates += path_rates
            subflows = max(subflows, len(path_rates))
            highest_allocation = max(highest_allocation, share.rate)
        allocated = share.rate if allocation.metered else None
        if flow.protocol == "udp":
            offers.append(_udp_offer(share.flow, limits, allocated, settings))
        elif allocated is None or settings.live or settings.enforce == "lend":
            offers += [min(_demand(share.flow), bottleneck), share.rate if path_rates else 0.0]
        else:
            offers.append(_TCP_PEAK_FACTOR * allocated)
    if flow.size and flow.protocol == "udp":  # a transfer may have its path to itself at any moment
        offers.append(_udp_offer(flow, limits, None, settings))
    elif flow.size:
        offers.append(min(_demand(flow), bottleneck))
    return _ForeseenRates(
        offer=float(max(offers)),
        highest_allocation=highest_allocation,
        slowest_subflow=min(metered_rates, default=math.inf),
        subflows=subflows,
        always_metered=bool(metered_rates) and all(allocation.metered for allocation in allocations),
    )


def _frame_size(flow: Flow, rates: _ForeseenRates, level: SamplingLevel, packet_rate: float, rng: random.Random) -> int:
    """Choose the bytes of a flow's frames, so that its slowest subflow sends `packet_rate` a second if it can."""
    if flow.protocol == "tcp":
        return FULL_FRAME
    if flow.size:
        return MAX_UDP_FRAME
    slowest = rates.slowest_subflow
    if rates.offer:
        slowest = min(slowest, rates.offer)
    ideal = max(slowest, rates.offer / level.max_multiple) / packet_rate * BYTES_PER_MBIT
    frame = int(min(max(ideal, _MIN_FRAME), MAX_UDP_FRAME))
    if rates.always_metered:
        return frame
    # Unmetered streams with equal periods would lock in phase, and a queue would favour one of them.
    return max(_MIN_FRAME, round(frame * rng.uniform(_MIN_DITHER, 1)))


def _queue_burst(flow: Flow, settings: ResolvedSettings) -> float | None:
    """Return the bucket of a flow's queue. The default makes up for TCP's losses, and matches UDP's meter."""
    if not flow.size:
        return None
    return VIRTUAL_BURST if settings.virtual else _TRANSFER_QUEUE_BURST


def _min_burst_frames(flow: Flow, settings: ResolvedSettings) -> int:
    if settings.virtual and flow.protocol == "udp" and not flow.size:
        return _VIRTUAL_UDP_METER_FRAMES
    return MIN_BURST_FRAMES


def _meter_burst(flow: Flow, settings: ResolvedSettings) -> float:
    if flow.protocol == "udp" and settings.virtual:
        return _VIRTUAL_TRANSFER_METER_BURST if flow.size else _VIRTUAL_UDP_METER_BURST
    if flow.protocol == "udp":
        return _TRANSFER_METER_BURST if flow.size else UDP_BURST_SECONDS
    return _PACED_METER_BURST if settings.tcp == "paced" else TCP_BURST_SECONDS


class _SourcePorts:
    """Gives each flow an aligned block of its host's source ports, which one masked match covers."""

    def __init__(self, flows: Iterable[Flow], others: Iterable[FlowPlan]) -> None:
        self._flows_from = Counter(flow.src for flow in flows)
        self._used = {plan.flow.src: plan.source_ports.stop - SOURCE_PORTS.start for plan in others}

    def subflows_to_reserve(self, flow: Flow, max_paths: int) -> int:
        """Return a generous number while that takes at most half of the host's ports, and else a tight one."""
        if self._flows_from[flow.src] * port_block(_RESERVED_SUBFLOWS) <= len(SOURCE_PORTS) / 2:
            return _RESERVED_SUBFLOWS
        return max_paths if flow.size else 1

    def reserve(self, flow: Flow, subflows: int) -> int:
        """Reserve the ports of so many subflows, and return the first."""
        block = port_block(subflows)
        offset = math.ceil(self._used.get(flow.src, 0) / block) * block
        if offset + block > len(SOURCE_PORTS):
            raise InputError(f"flow {flow.name}: {flow.src} has more streams than ports for them")
        self._used[flow.src] = offset + block
        return SOURCE_PORTS[offset]


def link_sizing_for(plans: Sequence[FlowPlan], settings: ResolvedSettings) -> LinkSizing:
    """Return how a run's links are to be shaped."""
    sizing = LinkSizing(settings.headroom, _mean_frame(plans))
    if settings.virtual:
        sizing = replace(sizing, burst=VIRTUAL_BURST)
    elif any(plan.flow.size for plan in plans):
        sizing = replace(sizing, burst=_TRANSFER_QUEUE_BURST)
    if settings.enforce != "meter" and any(plan.highest_allocation for plan in plans):
        # The flows' queues leave room for ACKs, so these should wait for it and not be dropped.
        sizing = replace(sizing, min_best_effort_limit=USER_QUEUE_PACKETS)
    return sizing


def _mean_frame(plans: Sequence[FlowPlan]) -> float:
    """Return the bytes of the run's average packet."""
    packets = sum(plan.peak / plan.frame for plan in plans)
    return sum(plan.peak for plan in plans) / packets if packets else FULL_FRAME


class SendRate(NamedTuple):
    """What a stream may send, in Mbit/s. The default is silence."""

    limit: float = 0.0
    assured: float = 0.0  # its share when its host's link is full


def send_rates(
    flows: Iterable[Flow], plans: Mapping[str, FlowPlan], status: Status, settings: ResolvedSettings
) -> dict[StreamKey, SendRate]:
    """Return the send rate of each stream of those flows that the controller has installed.

    A flow's offer is split between its subflows as its allocation is. A host's own link lies before the
    meters, so the host shares it by the allocation too.
    """
    rates = {}
    for flow in flows:
        plan = plans[flow.name]
        if flow.name not in status.rates or not plan.reachable:
            continue
        allocated = status.rates[flow.name]
        offer = _offer(flow, plan, allocated, settings)
        subflows = [subflow for subflow in status.subflows[flow.name] if subflow.number < plan.max_subflows]
        path_rates = {subflow.number: subflow.path.rate for subflow in subflows}
        is_paced = flow.protocol == "tcp" and allocated is not None and (settings.tcp == "paced" or not subflows)
        if not subflows:  # it is allocated nothing, and probes with its first stream
            path_rates = {0: 0.0}
        total = sum(path_rates.values())
        for number, path_rate in path_rates.items():
            limit = offer * (path_rate / total) if path_rate else offer
            if is_paced:
                limit = min(limit, kbps(path_rate) / 1000 * _PACED_SHARE)
            rates[flow.name, number] = SendRate(min(limit, UNLIMITED), path_rate)
    return rates


def expected_rates(flows: Iterable[Flow], rates: Mapping[StreamKey, SendRate], status: Status) -> dict[str, float]:
    """Return what should arrive of each metered flow: its allocation, unless its sender is set to send less."""
    offers = flow_offers(rates)
    expected = {}
    for flow in flows:
        allocated = status.rates.get(flow.name)
        if allocated is not None:
            sent = offers[flow.name] if flow.protocol == "udp" else _demand(flow)
            expected[flow.name] = min(allocated, sent)
    return expected


def flow_offers(rates: Mapping[StreamKey, SendRate]) -> defaultdict[str, float]:
    """Sum the streams' limits by flow. A flow with no stream offers zero."""
    offers: defaultdict[str, float] = defaultdict(float)
    for (name, _), rate in rates.items():
        offers[name] += rate.limit
    return offers


def _demand(flow: Flow) -> float:
    return math.inf if flow.demand is None else flow.demand


def _offer(flow: Flow, plan: FlowPlan, allocated: float | None, settings: ResolvedSettings) -> float:
    """Return the Mbit/s that a whole flow may send while it is `allocated` so much."""
    if flow.protocol == "tcp":
        return math.inf if settings.overdrive and allocated is not None else _demand(flow)
    if allocated is not None and not flow.size:
        allocated = max(plan.highest_allocation, allocated)
    return _udp_offer(flow, plan.limits, allocated, settings)


def _udp_offer(flow: Flow, limits: OfferLimits, allocated: float | None, settings: ResolvedSettings) -> float:
    """Return the Mbit/s that a UDP flow offers. Only under `overdrive` does that depend on what it is `allocated`."""
    if flow.offer is not None:
        return flow.offer
    if settings.overdrive is None or allocated is None:
        return limits.offer(flow.demand)
    return settings.overdrive * allocated if kbps(allocated) else PROBE_MBPS
